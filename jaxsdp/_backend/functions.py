"""Take a caller's function apart into its operations and the values that it closes over.

Functions with the same operations are equal. So a new closure of the same shapes finds the programs
that were compiled for the old one.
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

_LAPACK_OPERATIONS = {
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
    """The values that a function closes over, as plain arrays."""

    arrays: list[Numeric]  # A random key is held as its integers.
    literals: list[Numeric]  # These are Python's numbers, which have no derivatives.


class Function:
    """A traced function of a `Closure` and of its own arguments. `trace` makes one.

    It holds no tracers and none of the closure's values, so it can be a static argument of `call`.
    """

    def __init__(self, jaxpr: Jaxpr, dtype: np.dtype) -> None:
        self._constant_count = len(jaxpr.constvars)
        self._argument_count = len(jaxpr.invars)
        self._as_written = _with_closure_as_arguments(jaxpr)
        self._restating = Restating(Rules(), widens=is_wide(dtype))
        context = self._constant_count, self._argument_count, dtype.name
        self._fingerprint = Fingerprint(self._as_written, self._restating.rules, context)

    @staticmethod
    def trace(
        function: Callable[..., object], *like: jax.ShapeDtypeStruct, dtype: DTypeLike | None = None
    ) -> tuple["Function", Closure]:
        """Trace a function in the present mode, on arguments of the types that its writer expects.

        Args:
            function: A JAX function of arrays.
            like: The shapes and types of its arguments.
            dtype: The precision in which it will be called, by default the first argument's.

        Returns:
            The traced function, and the values that it closes over.
        """
        with jax.default_matmul_precision("highest"):
            jaxpr, constants = open_jaxpr(jax.make_jaxpr(function)(*like))
        atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars if isinstance(atom, Literal)]
        literals = filter(_belongs_to_closure, atoms)
        closure = Closure(
            arrays=list(map(_as_array, constants, jaxpr.constvars)),
            literals=[np.asarray(atom.val, aval_of(atom).dtype) for atom in literals],
        )
        return Function(jaxpr, np.dtype(dtype or like[0].dtype)), closure

    @cached_property
    def jaxpr(self) -> Jaxpr:
        """The jaxpr as `restating.py` changes it. It takes the closure, and then the arguments."""
        restating = self._restating
        written_avals = list(map(aval_of, self._as_written.invars))
        avals: list[Any] = list(map(_without_key, written_avals))
        for k in range(len(avals) - self._argument_count, len(avals)):
            avals[k] = avals[k].update(dtype=restating.working_type(avals[k].dtype))
        if avals == written_avals and not restating.changes(self._as_written):
            return self._as_written

        def run(*arrays: Array) -> list[Array]:
            return restating.run(self._as_written, list(map(_with_key, arrays, written_avals)))

        with in_64_bits(restating.widens), usual_promotion(), eval_context():
            return jax.make_jaxpr(run)(*avals)

    def inputs(self, closure: Closure, *arguments: Array) -> list[Array]:
        """List the inputs of `jaxpr`, in the types that it expects."""
        given = (*closure.arrays, *without_derivatives(closure.literals), *arguments)
        return list(map(_restored, given, map(aval_of, self.jaxpr.invars)))

    def __call__(self, closure: Closure, *arguments: Array) -> list[Array]:
        results = run_jaxpr(self.jaxpr, self.inputs(closure, *arguments), _apply_to_products)
        return list(map(jnp.asarray, results))

    @cached_property
    def prints(self) -> bool:
        """Whether it calls `jax.debug.print` or `jax.debug.callback`, which `jaxpr` leaves out."""
        return any(map(is_for_debugging, all_equations(self._as_written)))

    def print_at(self, closure: Closure, *arguments: Numeric) -> None:
        """Run the function once as it was written, so that its calls of `jax.debug` take effect."""
        avals = list(map(aval_of, self._as_written.invars))
        given = without_derivatives([*closure.arrays, *closure.literals, *arguments])
        arrays = map(_restored, given, map(_without_key, avals))
        eval_jaxpr(self._as_written, [], *map(_with_key, arrays, avals))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._fingerprint.digest == other._fingerprint.digest

    def __hash__(self) -> int:
        return hash(self._fingerprint.digest)

    def __reduce__(self) -> tuple:
        """Pickle only the digest. A function is pickled to name a program, and never loaded."""
        if self._fingerprint.unnamed:
            raise pickle.PicklingError("the function holds an object of this process")
        return bytes, (self._fingerprint.digest,)

    @property
    def holds_indices(self) -> list[bool]:
        """For each array of the closure, whether it holds integers or booleans."""
        avals = map(aval_of, self._as_written.invars[: self._constant_count])
        return [not is_key(aval) and aval.dtype.kind in "iub" for aval in avals]

    @cached_property
    def largest_array(self) -> int:
        """The number of entries in the largest intermediate result."""
        results = (var for eqn in all_equations(self.jaxpr) for var in eqn.outvars)
        return max((math.prod(aval_of(var).shape) for var in results), default=1)

    @cached_property
    def calls_lapack(self) -> bool:
        return any(eqn.primitive.name in _LAPACK_OPERATIONS for eqn in all_equations(self.jaxpr))

    @cached_property
    def has_callers_rule(self) -> bool:
        """Whether it has a rule for a derivative that is not JAX's or jaxsdp's."""
        equations = all_equations(self._as_written)
        return any(has_own_rule(eqn) and not has_fixed_rule(eqn) for eqn in equations)

    def sources(self, names: set[str]) -> tuple[str, ...]:
        """Return the lines of the caller's code that hold the operations of these names."""

        # Finding a line is slow, so each is passed on as a function, and only some are called.
        def line_of(eqn: JaxprEqn, jaxpr: AnyJaxpr, outer_line: Callable[[], str]) -> str:
            return source_of(eqn, jaxpr, outer_line())

        def walk(jaxpr: AnyJaxpr, outer_line: Callable[[], str]) -> Iterator[str]:
            for eqn in jaxpr.eqns:
                line = partial(line_of, eqn, jaxpr, outer_line)
                if eqn.primitive.name in names:
                    yield line()
                for inner in inner_jaxprs(eqn):
                    yield from walk(inner, line)

        return tuple(walk(self._as_written, lambda: ""))


def _apply_to_products(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Run an operation by `apply`, and open a `jit` so that `apply` reaches its products too."""
    if eqn.primitive.name == "jit":
        (inner,) = inner_jaxprs(eqn)
        if any(each.primitive.name == "dot_general" for each in all_equations(inner)):
            return run_jaxpr(inner, inputs, _apply_to_products)
    return apply(eqn, inputs)


def _with_closure_as_arguments(jaxpr: Jaxpr) -> Jaxpr:
    """Turn a jaxpr's constants and its inexact literals into its first arguments."""
    new_variables: list[Var] = []

    def as_variable(atom: Var | Literal) -> Var | Literal:
        if not _belongs_to_closure(atom):
            return atom
        new_variables.append(Var(atom.aval))
        return new_variables[-1]

    eqns = [eqn.replace(invars=list(map(as_variable, eqn.invars))) for eqn in jaxpr.eqns]
    invars = [*jaxpr.constvars, *new_variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=invars, eqns=eqns)


def _belongs_to_closure(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and is_inexact(aval_of(atom))


def _as_array(constant: Any, var: Var) -> Numeric:
    """Convert one of a jaxpr's constants to the array that a closure holds for it."""
    if is_key(aval_of(var)):
        return jax.random.key_data(constant)
    if not isinstance(constant, Array):
        return np.asarray(constant, aval_of(var).dtype)
    # Behind a weakly typed tracer there may be a plain number.
    return jnp.asarray(constant, constant.dtype) if jax.typeof(constant).weak_type else constant


def _without_key(aval: ShapedArray) -> ShapedArray:
    """Return the type in which a closure holds an array of this type."""
    if not is_key(aval):
        return aval
    data = jax.eval_shape(jax.random.key_data, aval)
    return ShapedArray(data.shape, data.dtype)


def _with_key(array: Array, aval: ShapedArray) -> Array:
    """Turn a closure's integers back into random keys, if that is the type that they had."""
    return jax.random.wrap_key_data(array, dtype=aval.dtype) if is_key(aval) else array


def narrowed(closure: Closure) -> Closure:
    """Hold each 64-bit number as two words, so that it can pass through a 32-bit program."""
    return jax.tree.map(lambda array: as_words(array) if is_wide(array.dtype) else array, closure)


def _restored(array: Any, aval: ShapedArray) -> Array:
    """Give an array the type that a jaxpr expects. Extra axes mean that it was `narrowed`."""
    if array.ndim != aval.ndim:
        return from_words(array, aval.dtype)
    return array if array.dtype == aval.dtype else lax.convert_element_type(array, aval.dtype)


def curved_results(function: Callable[[Array], Sequence[Array]], like: Array) -> list[bool]:
    """Tell for each result of a function whether its derivative depends on the argument.

    The derivative is traced under `vmap` over the point alone. A result's derivative then gets a
    batch axis exactly if some chain of operations leads to it from the point.
    """
    is_curved: list[bool] = []

    def slopes(x: Array) -> list[Array]:
        _, tangents = jax.jvp(function, (x,), (like,))
        return note_batched(list(tangents), is_curved)

    jax.eval_shape(jax.vmap(slopes), like[None])
    return is_curved
