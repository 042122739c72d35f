"""Read an objective as an affine function plus weighted squares of affine functions.

The form is recognised from the traced operations, never from the values. A conic program can then
hold the objective without forming or factoring a Hessian, but refuses it if a weight is negative.
Any other quadratic, such as xᵀPx, is left to the smooth part.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.functions import Closure
from jaxsdp._backend.internals import (
    CALLS,
    Jaxpr,
    JaxprEqn,
    Literal,
    aval_of,
    eval_context,
    open_jaxpr,
)
from jaxsdp._backend.jaxprs import (
    all_equations,
    apply,
    inner_jaxprs,
    is_inexact,
    needed_equations,
    run_jaxpr,
)
from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import is_traced
from jaxsdp._minimize.graph import curved_outputs
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._minimize.operations import MULTILINEAR, is_square, names

# None of these jumps or hides a derivative, so where their derivative is constant they are affine.
_SMOOTH = MULTILINEAR | names(
    "complex conj conv_general_dilated custom_linear_solve fft imag reduce_window_sum scan "
    "triangular_solve"
)
# An array is called even if all its entries are equal. These give even results from even inputs.
_EVEN = names("add add_any broadcast_in_dim convert_element_type div mul neg reshape sub")

# Takes the number of a square and its argument, and returns the array that replaces the square.
StandIn = Callable[[int, Array], Array]


class _NotSquares(Exception):
    """The objective has another form."""


class _Moving(NamedTuple):
    """An array that depends on the variables."""

    array: Array
    holds_square: bool


class Term(NamedTuple):
    """One operation that squares an array."""

    shape: tuple[int, ...]
    is_even: bool  # All entries have one weight, whatever the closure holds.
    sources: tuple[int, ...]  # the leaves of the objective's closure that its weights depend on


class Quadratic(NamedTuple):
    """The objective of a lifted model, as an affine rest plus ½ Σ w s².

    The vector s joins the arguments of all squares, which are affine in y, and w has their weights.
    """

    model: LiftedModel
    terms: tuple[Term, ...]

    @staticmethod
    def of(model: LiftedModel, like: Closures, y: jax.ShapeDtypeStruct) -> "Quadratic | None":
        """Return the objective in this form, or None if it has another.

        `like` and `y` give only shapes and types.
        """
        shapes: list[tuple[int, ...]] = []

        def parts(given: Closures, y: Array) -> list[Array]:
            value, arguments = _split(model, given, y, lambda _, u: jnp.broadcast_to(y[0], u.shape))
            shapes[:] = [u.shape for u in arguments]
            return [value, *arguments]

        try:
            is_curved = curved_outputs(parts, like, y)
        except _NotSquares:
            return None
        if any(is_curved) or not sum(map(math.prod, shapes)):
            return None
        traced = jax.make_jaxpr(partial(_weights, model, shapes))(like.objective)
        jaxpr = open_jaxpr(traced)[0]
        terms = (Term(shape, *_origin(jaxpr, k)) for k, shape in enumerate(shapes))
        return Quadratic(model, tuple(terms))

    @property
    def weight_numbers(self) -> np.ndarray:
        """For each entry of s, the place of its weight among the results of `weights`."""
        counts = [1 if term.is_even else math.prod(term.shape) for term in self.terms]
        firsts = np.cumsum([0, *counts])
        numbers = [
            np.full(math.prod(term.shape), first) if term.is_even else first + np.arange(count)
            for term, first, count in zip(self.terms, firsts, counts, strict=False)
        ]
        return np.concatenate(numbers)

    def split(self, given: Closures, y: Array) -> tuple[Array, Array]:
        """Return the objective without its squares, and the vector s of their arguments, at y."""
        value, arguments = _split(self.model, given, y, lambda _, u: jnp.zeros_like(u))
        if given.cost is not None:
            value += dot(given.cost, y)
        return value, jnp.concatenate([u.ravel() for u in arguments]).astype(y.dtype)

    def weights(self, closure: Closure) -> list[Array]:
        """Return a vector of weights for each term. It has a single entry if the term is even."""
        found = _weights(self.model, [term.shape for term in self.terms], closure)
        return [
            own.ravel()[: 1 if term.is_even else None]
            for term, own in zip(self.terms, found, strict=True)
        ]

    def is_known_convex(self, closure: Closure, is_wide: bool) -> bool:
        """Return whether the weights depend on nothing that is traced, and none is negative."""
        leaves, tree = jax.tree.flatten(closure)
        sources = {k: leaves[k] for term in self.terms for k in term.sources}
        if is_traced(sources):
            return False
        like = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        with eval_context():
            return not call(_has_negative_weight, (self, tree, like), sources, is_wide=is_wide)


def _has_negative_weight(
    quadratic: Quadratic,
    tree: jax.tree_util.PyTreeDef,
    like: tuple[jax.ShapeDtypeStruct, ...],
    sources: dict[int, Array],
) -> Array:
    leaves = [
        sources[k] if k in sources else jnp.zeros(kind.shape, kind.dtype)
        for k, kind in enumerate(like)
    ]
    return (jnp.concatenate(quadratic.weights(jax.tree.unflatten(tree, leaves))) < 0).any()


def _weights(model: LiftedModel, shapes: list[tuple[int, ...]], closure: Closure) -> list[Array]:
    """Return w for each term, as twice the objective's derivative with respect to that square."""
    y = jnp.zeros(model.length, model.outline.dtype)
    given = Closures(y, closure, Closure([], []))

    def doubled(squares: list[Array]) -> Array:
        return 2 * _split(model, given, y, lambda k, u: squares[k].astype(u.dtype))[0]

    return jax.grad(doubled)([jnp.zeros(shape, y.dtype) for shape in shapes])


def _origin(jaxpr: Jaxpr, number: int) -> tuple[bool, tuple[int, ...]]:
    """Return whether result `number` of the jaxpr is even, and the numbers of the inputs it reads.

    It counts as even only if its operations make all entries equal, whatever the inputs hold.
    """
    result = jaxpr.outvars[number]
    eqns = needed_equations(jaxpr.eqns, [result])
    even = set()

    def is_even(atom: Any) -> bool:
        return aval_of(atom).size == 1 or (not isinstance(atom, Literal) and atom in even)

    for eqn in eqns:
        if eqn.primitive.name in _EVEN and all(map(is_even, eqn.invars)):
            even.update(eqn.outvars)
    atoms = [result, *(atom for eqn in eqns for atom in eqn.invars)]
    read = {atom for atom in atoms if not isinstance(atom, Literal)}
    sources = tuple(k for k, var in enumerate(jaxpr.invars) if var in read)
    return is_even(result) and aval_of(result).size > 0, sources


def _split(
    model: LiftedModel, given: Closures, y: Array, stand_in: StandIn
) -> tuple[Array, list[Array]]:
    """Evaluate the objective at y, with each square replaced by what `stand_in` returns.

    Returns:
        That value, and the arguments of the squares in the order in which they were met.

    Raises:
        _NotSquares: If y passes through an operation that is neither a square nor in `_SMOOTH`.
    """
    arguments: list[Array] = []

    def run(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        moving = [value for value in inputs if isinstance(value, _Moving)]
        if not moving:
            return apply(eqn, inputs)
        if eqn.primitive.name in CALLS:
            return run_jaxpr(inner_jaxprs(eqn)[0], inputs, run)
        holds_square = any(value.holds_square for value in moving)
        if _is_square(eqn, inputs) and not holds_square:
            arguments.append(moving[0].array)
            square = stand_in(len(arguments) - 1, moving[0].array)
            if eqn.primitive.name == "dot_general":
                square = square.sum(eqn.params["dimension_numbers"][0][0])
            return [_Moving(square, holds_square=True)]
        if not _is_smooth(eqn):
            raise _NotSquares
        results = apply(eqn, list(map(_array_of, inputs)))
        return [_Moving(result, holds_square) for result in results]

    objective = partial(model.objective, given._replace(cost=None))
    jaxpr, constants = open_jaxpr(jax.make_jaxpr(objective)(y))
    needed = needed_equations(jaxpr.eqns, jaxpr.outvars)
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars], eqns=needed)
    (value,) = run_jaxpr(opened, [*constants, _Moving(y, False)], run)
    return _array_of(value), arguments


def _array_of(value: Any) -> Array:
    return value.array if isinstance(value, _Moving) else value


def _is_square(eqn: JaxprEqn, inputs: list[Any]) -> bool:
    """Return whether an operation squares the entries of a real array, or adds up such squares."""
    name = eqn.primitive.name
    if aval_of(eqn.outvars[0]).dtype.kind != "f":
        return False
    if name == "dot_general":
        (summed, other_summed), (batch, other_batch) = eqn.params["dimension_numbers"]
        keeps_batch = len(batch) == aval_of(eqn.outvars[0]).ndim and list(batch) == sorted(batch)
        is_aligned = summed == other_summed and batch == other_batch
        return inputs[0] is inputs[1] and is_aligned and keeps_batch
    if name == "mul":
        return inputs[0] is inputs[1]
    return is_square(eqn)


def _is_smooth(eqn: JaxprEqn) -> bool:
    """Return whether the operation and all inside it are in `_SMOOTH`, and none casts to integers.

    Only operations that read a float or complex number are checked. Inside a loop all of those are,
    since it is not known there which numbers depend on the variables.
    """
    inside = [each for inner in inner_jaxprs(eqn) for each in all_equations(inner)]
    counted = [
        each for each in (eqn, *inside) if any(is_inexact(atom.aval) for atom in each.invars)
    ]
    rounds = [each for each in counted if each.primitive.name == "convert_element_type"]
    keeps_fractions = all(is_inexact(each.outvars[0].aval) for each in rounds)
    return keeps_fractions and all(each.primitive.name in _SMOOTH for each in counted)
