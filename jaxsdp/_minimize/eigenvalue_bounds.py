"""Read one bound on all eigenvalues of a matrix as a matrix inequality.

`nonneg(a * eigvalsh(X) + b)` holds exactly if aX + bI is semidefinite. The rows as written have
kinks wherever eigenvalues meet, and most of them are neither convex nor concave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.internals import CALLS, JaxprEqn, aval_of
from jaxsdp._backend.jaxprs import all_equations, apply, inner_jaxprs, run_jaxpr
from jaxsdp._backend.tracing import PyTree, usual_promotion
from jaxsdp._minimize.constraints import Constraint, is_constraint
from jaxsdp._minimize.operations import SAME_ENTRIES
from jaxsdp._minimize.signs import Sign
from jaxsdp._minimize.sorted_values import matrix_read_by


class _Eigenvalues(NamedTuple):
    """An array that holds all eigenvalues of a matrix, ascending if `order` is 1."""

    array: Array
    matrix: Array
    order: int


def with_matrix_inequalities(constraints: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Return `constraints(x)`, with each bound on all eigenvalues replaced by a "psd" rule."""
    jaxpr, shapes = jax.make_jaxpr(constraints, return_shape=True)(x)
    results = iter(run_jaxpr(jaxpr, [x], _follow))

    def restate(constraint: Constraint) -> Constraint:
        found = jax.tree.map(lambda _: next(results), constraint)
        first = found.arguments[0]
        if constraint.kind == "nonneg" and isinstance(first, _Eigenvalues):
            return Constraint("psd", (first.matrix,), eigenvalue_order=first.order)
        return jax.tree.map(_array_of, found, is_leaf=lambda leaf: isinstance(leaf, _Eigenvalues))

    return jax.tree.map(restate, shapes, is_leaf=is_constraint)


def _array_of(value: Any) -> Any:
    return value.array if isinstance(value, _Eigenvalues) else value


def _follow(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Run one operation, and note if its result holds all eigenvalues of some matrix."""
    name = eqn.primitive.name
    if name in CALLS:
        (inner,) = inner_jaxprs(eqn)
        if any(each.primitive.name == "eigh" for each in all_equations(inner)):
            return run_jaxpr(inner, inputs, _follow)
    results = apply(eqn, list(map(_array_of, inputs)))
    with usual_promotion():
        if name == "eigh":
            vectors, values = results
            matrix = _array_of(inputs[0])
            if eqn.params["sort_eigenvalues"] and values.shape[-1] == matrix.shape[-1]:
                return [vectors, _Eigenvalues(values, matrix_read_by(eqn, matrix), order=1)]
        elif sum(isinstance(value, _Eigenvalues) for value in inputs) == 1 and len(results) == 1:
            return [_mapped(eqn, inputs, results[0]) or results[0]]
    return results


def _mapped(eqn: JaxprEqn, inputs: list[Any], result: Array) -> _Eigenvalues | None:
    """Apply to the matrix an operation that scales or shifts all its eigenvalues alike."""
    name = eqn.primitive.name
    position = next(k for k, value in enumerate(inputs) if isinstance(value, _Eigenvalues))
    array, matrix, order = inputs[position]
    if result.shape != array.shape or not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    if name in SAME_ENTRIES:
        return _Eigenvalues(result, matrix, order)
    if name == "neg":
        return _Eigenvalues(result, -matrix, -order)
    if len(inputs) != 2 or aval_of(eqn.invars[1 - position]).shape[-1:] not in ((), (1,)):
        return None

    other = inputs[1 - position]
    number = jnp.asarray(other, result.dtype)[..., None]
    shift = number * np.eye(matrix.shape[-1], dtype=result.dtype)
    scaled_order = -order if Sign.of(other) is Sign.NEGATIVE else order
    if name == "add":
        return _Eigenvalues(result, matrix + shift, order)
    if name == "sub" and position == 0:
        return _Eigenvalues(result, matrix - shift, order)
    if name == "sub":
        return _Eigenvalues(result, shift - matrix, -order)
    if name == "mul":
        return _Eigenvalues(result, matrix * number, scaled_order)
    if name == "div" and position == 0:
        return _Eigenvalues(result, matrix / number, scaled_order)
    return None
