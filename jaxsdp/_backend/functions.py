"""A caller's function, taken apart into its operations and the arrays that it closes over.

Functions with the same operations are equal, so a new closure of the same shapes finds the old
one's programs.
"""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsdp._backend.fingerprint import Fingerprint
from jaxsdp._backend.internals import (
    AnyJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Var,
    aval_of,
    eval_context,
    eval_jaxpr,
    open_jaxpr,
)
from jaxsdp._backend.jaxprs import (
    Rules,
    all_equations,
    apply,
    has_fixed_rule,
    has_own_rule,
    inner_jaxprs,
    is_for_debugging,
    is_inexact,
    is_key,
    run_jaxpr,
    source_of,
)
from jaxsdp._backend.precision import as_words, from_words, in_64_bits, is_wide
from jaxsdp._backend.restating import Restating
from jaxsdp._backend.tracing import Numeric, note_batched, usual_promotion, without_derivatives

_LAPACK = {
    "cholesky",
    "eig",
    "eigh",
    "geqrf",
    "householder_product",
    "lu",
    "qr",
    "schur",
    "svd",
    "triangular_solve",
}


class Closure(NamedTuple):
    """What a function closes over. It is made of plain arrays that JAX's mode leaves alone."""

    arrays: list[Numeric]  # A random key is held as its integers.
    literals: list[Numeric]  # These are Python's numbers, which have no derivatives.


class Function:
    """A traced function of a `Closure` and of its own arguments."""

    def __init__(self, jaxpr: Jaxpr, dtype: np.dtype) -> None:
        self._constants = len(jaxpr.constvars)
        self._arguments = len(jaxpr.invars)
        self._written = _with_closure_as_arguments(jaxpr)  # It holds no tracers.
        self._restating = Restating(Rules(), widens=is_wide(dtype))
        context = self._constants, self._arguments, dtype.name
        self._fingerprint = Fingerprint(self._written, self._restating.rules, context)

    @staticmethod
    def trace(
        function: Callable[..., object], *like: jax.ShapeDtypeStruct, dtype: DTypeLike | None = None
    ) -> tuple["Function", Closure]:
        """Trace a function in the present mode, on arguments of the types that its writer expects.

        Args:
            function: A JAX function of arrays.
            like: The shapes and types of its arguments.
            dtype: The precision in which it will be called, by default the first argument's.
        """
        with jax.default_matmul_precision("highest"):
            jaxpr, constants = open_jaxpr(jax.make_jaxpr(function)(*like))
        atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars if isinstance(atom, Literal)]
        literals = [np.asarray(atom.val, aval_of(atom).dtype) for atom in filter(_is_lifted, atoms)]
        closure = Closure(list(map(_as_array, constants, jaxpr.constvars)), list(literals))
        return Function(jaxpr, np.dtype(dtype or like[0].dtype)), closure

    @cached_property
    def jaxpr(self) -> Jaxpr:
        """The function as `restating.py` changes it. The closure comes before its own arguments."""
        restating = self._restating
        written = list(map(aval_of, self._written.invars))
        kinds: list[Any] = list(map(_without_key, written))
        for k in range(len(kinds) - self._arguments, len(kinds)):
            kinds[k] = kinds[k].update(dtype=restating.working_type(kinds[k].dtype))
        if kinds == written and not restating.changes(self._written):
            return self._written

        def run(*arrays: Array) -> list[Array]:
            return restating.run(self._written, list(map(_with_key, arrays, written)))

        with in_64_bits(restating.widens), usual_promotion(), eval_context():
            return jax.make_jaxpr(run)(*kinds)

    def inputs(self, closure: Closure, *arguments: Array) -> list[Array]:
        """The inputs of `jaxpr`."""
        given = (*closure.arrays, *without_derivatives(closure.literals), *arguments)
        return list(map(_restored, given, map(aval_of, self.jaxpr.invars)))

    def __call__(self, closure: Closure, *arguments: Array) -> list[Array]:
        results = run_jaxpr(self.jaxpr, self.inputs(closure, *arguments), _apply_to_products)
        return list(map(jnp.asarray, results))

    @cached_property
    def prints(self) -> bool:
        """Whether it calls `jax.debug.print` or `jax.debug.callback`, which `jaxpr` leaves out."""
        return any(map(is_for_debugging, all_equations(self._written)))

    def print_at(self, closure: Closure, *arguments: Numeric) -> None:
        """Run the function once as it was written, so that its calls of `jax.debug` take effect."""
        kinds = list(map(aval_of, self._written.invars))
        given = without_derivatives([*closure.arrays, *closure.literals, *arguments])
        arrays = map(_restored, given, map(_without_key, kinds))
        eval_jaxpr(self._written, [], *map(_with_key, arrays, kinds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._fingerprint.digest == other._fingerprint.digest

    def __hash__(self) -> int:
        return hash(self._fingerprint.digest)

    def __reduce__(self) -> tuple:
        """It is only ever pickled to name a stored program."""
        if self._fingerprint.unnamed:
            raise pickle.PicklingError("the function holds an object of this process")
        return bytes, (self._fingerprint.digest,)

    @property
    def holds_indices(self) -> list[bool]:
        """For each array of the closure, whether it is of integers or flags."""
        kinds = map(aval_of, self._written.invars[: self._constants])
        return [not is_key(kind) and kind.dtype.kind in "iub" for kind in kinds]

    @cached_property
    def largest_array(self) -> int:
        """The entries of the largest intermediate result."""
        results = (var for eqn in all_equations(self.jaxpr) for var in eqn.outvars)
        return max((math.prod(aval_of(var).shape) for var in results), default=1)

    @cached_property
    def calls_lapack(self) -> bool:
        return any(eqn.primitive.name in _LAPACK for eqn in all_equations(self.jaxpr))

    @cached_property
    def has_callers_rule(self) -> bool:
        """Whether it has a rule for a derivative that is not JAX's or jaxsdp's."""
        return any(
            has_own_rule(eqn) and not has_fixed_rule(eqn) for eqn in all_equations(self._written)
        )

    def sources(self, names: set[str]) -> tuple[str, ...]:
        """Where the caller wrote the operations of these names."""

        def walk(jaxpr: AnyJaxpr, outer: Callable[[], str]) -> Iterator[str]:
            for eqn in jaxpr.eqns:
                source = partial(lambda eqn: source_of(eqn, jaxpr, outer()), eqn)
                if eqn.primitive.name in names:
                    yield source()
                for inner in inner_jaxprs(eqn):
                    yield from walk(inner, source)

        return tuple(walk(self._written, str))


def _apply_to_products(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`apply`, which also reaches the products inside a `jit`."""
    if eqn.primitive.name == "jit":
        (inner,) = inner_jaxprs(eqn)
        if any(each.primitive.name == "dot_general" for each in all_equations(inner)):
            return run_jaxpr(inner, inputs, _apply_to_products)
    return apply(eqn, inputs)


def _with_closure_as_arguments(jaxpr: Jaxpr) -> Jaxpr:
    literals: list[Var] = []

    def lift(atom: Var | Literal) -> Var | Literal:
        if not _is_lifted(atom):
            return atom
        literals.append(Var(atom.aval))
        return literals[-1]

    eqns = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in jaxpr.eqns]
    invars = [*jaxpr.constvars, *literals, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=invars, eqns=eqns)


def _is_lifted(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and is_inexact(aval_of(atom))


def _as_array(constant: Any, var: Var) -> Numeric:
    if is_key(aval_of(var)):
        return jax.random.key_data(constant)
    if not isinstance(constant, Array):
        return np.asarray(constant, aval_of(var).dtype)
    # Behind a weakly typed tracer there may be a plain number.
    return jnp.asarray(constant, constant.dtype) if jax.typeof(constant).weak_type else constant


def _without_key(kind: ShapedArray) -> ShapedArray:
    """The type in which a closure holds an array of this type."""
    if not is_key(kind):
        return kind
    data = jax.eval_shape(jax.random.key_data, kind)
    return ShapedArray(data.shape, data.dtype)


def _with_key(array: Array, kind: ShapedArray) -> Array:
    return jax.random.wrap_key_data(array, dtype=kind.dtype) if is_key(kind) else array


def narrowed(closure: Closure) -> Closure:
    """Hold each 64-bit number as two words, so that it can pass through a 32-bit program."""
    return jax.tree.map(lambda array: as_words(array) if is_wide(array.dtype) else array, closure)


def _restored(array: Any, kind: ShapedArray) -> Array:
    if array.ndim != kind.ndim:
        return from_words(array, kind.dtype)
    return array if array.dtype == kind.dtype else lax.convert_element_type(array, kind.dtype)


def curved_results(function: Callable[[Array], Sequence[Array]], like: Array) -> list[bool]:
    """For each result, whether its derivative depends on the argument.

    `vmap` follows that through every operation.
    """
    found: list[bool] = []

    def slopes(x: Array) -> list[Array]:
        return note_batched(list(jax.jvp(function, (x,), (like,))[1]), found)

    jax.eval_shape(jax.vmap(slopes), like[None])
    return found
