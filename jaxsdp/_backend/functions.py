"""A caller's function, taken apart into its operations and the arrays that it closes over.

Functions with the same operations are equal, so a new closure of the same shapes finds the old one's programs.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsdp._backend.tracing import Numeric, is_traced, note_batched

_CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd", "triangular_solve"}


class Closure(NamedTuple):
    arrays: list[Numeric]
    literals: list[Numeric]  # Python's numbers, which have no derivatives


class Function:
    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr, self._is_storable = jaxpr, True
        self._digest = hashlib.sha256(repr(list(self._describe(jaxpr, is_outermost=True))).encode()).digest()

    @staticmethod
    def trace(function: Callable[..., object], *like: jax.ShapeDtypeStruct) -> tuple["Function", Closure]:
        closed = jax.make_jaxpr(function)(*like)
        literals = [atom.val for eqn in closed.jaxpr.eqns for atom in eqn.invars if _is_lifted(atom)]
        arrays = [_as_array(part) for part in closed.consts]
        return Function(closed.jaxpr), Closure(arrays, list(map(np.asarray, literals)))

    def __call__(self, closure: Closure, *arguments: Array) -> list[Array]:
        jaxpr, given = self._lifted, (*closure.arrays, *lax.stop_gradient(closure.literals), *arguments)
        return jax.core.eval_jaxpr(jaxpr, [], *map(_restored, given, map(kind_of, jaxpr.invars)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple:
        """It is only ever pickled to name a stored program."""
        if not self._is_storable:
            raise pickle.PicklingError("the function holds an object of this process")
        return bytes, (self._digest,)

    @property
    def holds_indices(self) -> list[bool]:
        """For each array of the closure, whether it is of integers or flags."""
        return [getattr(kind_of(var).dtype, "kind", "") in ("i", "u", "b") for var in self._jaxpr.constvars]

    @cached_property
    def largest_array(self) -> int:
        """The entries of the largest intermediate result."""
        shapes = (getattr(var.aval, "shape", ()) for eqn in _all_equations(self._jaxpr) for var in eqn.outvars)
        return max((int(np.prod(shape)) for shape in shapes), default=1)

    @cached_property
    def calls_lapack(self) -> bool:
        return any(eqn.primitive.name in _LAPACK for eqn in _all_equations(self._jaxpr))

    @cached_property
    def has_custom_vjp(self) -> bool:
        """Then it has no forward derivative."""
        return any(eqn.primitive.name == "custom_vjp_call" for eqn in _all_equations(self._jaxpr))

    @cached_property
    def _lifted(self) -> Jaxpr:
        """With the closure as its first arguments."""
        literals: list[Var] = []

        def lift(atom: Var | Literal) -> Var | Literal:
            literals.extend([Var(atom.aval)] * _is_lifted(atom))
            return literals[-1] if _is_lifted(atom) else atom

        old = self._jaxpr
        eqns = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in old.eqns]
        invars = [*old.constvars, *literals, *old.invars]
        return old.replace(constvars=[], invars=invars, eqns=eqns)

    def _describe(self, jaxpr: Jaxpr, is_outermost: bool = False) -> Iterator[object]:
        numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        yield [(getattr(var.aval, "shape", ()), str(getattr(var.aval, "dtype", ""))) for var in numbers]

        def name(atom: Var | Literal, may_lift: bool) -> object:
            if not isinstance(atom, Literal):
                return numbers[atom]
            return atom.aval.str_short() if may_lift and _is_lifted(atom) else self._parameter(np.asarray(atom.val))

        for eqn in jaxpr.eqns:
            parameters = eqn.params
            if eqn.primitive.name in _CUSTOM_RULES:
                # The function determines its rule, unless the rule holds arrays of its own that go out of date.
                parameters = {key: parameters[key] for key in ("call_jaxpr", "num_consts")}
                parameters |= {"rules": object()} if parameters["num_consts"] else {}
            yield eqn.primitive.name, [name(atom, is_outermost) for atom in eqn.invars], self._parameter(parameters)
            numbers |= {var: len(numbers) + k for k, var in enumerate(eqn.outvars)}
        yield [name(atom, False) for atom in jaxpr.outvars]

    def _parameter(self, value: object) -> object:
        if isinstance(value, ClosedJaxpr):
            return list(self._describe(value.jaxpr)), self._parameter(list(value.consts))
        if isinstance(value, Jaxpr):
            return list(self._describe(value))
        if isinstance(value, dict | tuple | list):
            return list(map(self._parameter, value.items() if isinstance(value, dict) else value))
        if hasattr(value, "__array__") and not is_traced(value) and not isinstance(value, type):
            array = np.asarray(value)
            return array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).digest()
        if is_traced(value) or " at 0x" in (text := repr(value)):
            self._is_storable = False
            self._held = *getattr(self, "_held", ()), value  # so that no other object gets its address
            return id(value)
        return text


def _as_array(constant: object) -> Numeric:
    """Behind a weakly typed tracer there may be a plain number."""
    if not isinstance(constant, Array):
        return np.asarray(constant)
    return jnp.asarray(constant, constant.dtype) if jax.typeof(constant).weak_type else constant


def _is_lifted(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(kind_of(atom).dtype, jnp.inexact)


def inner_jaxprs(eqn: JaxprEqn) -> list[Jaxpr | ClosedJaxpr]:
    values = (part for value in eqn.params.values() for part in (value if isinstance(value, tuple) else (value,)))
    return [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]


def _all_equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from _all_equations(inner)


def narrowed(closure: Closure) -> Closure:
    """With each 64-bit number as two words, so that it can pass through a program that JAX holds to 32 bits."""

    def narrow(array: Numeric) -> Numeric:
        if array.dtype not in (np.float64, np.int64, np.uint64, np.complex128):
            return array
        return np.ascontiguousarray(array).view(np.uint32).reshape(*array.shape, -1, 2)

    return jax.tree.map(narrow, closure)


def _restored(array: Numeric, kind: jax.core.ShapedArray) -> Array:
    if array.ndim == kind.ndim:
        return array if array.dtype == kind.dtype else lax.convert_element_type(array, kind.dtype)  # type: ignore[return-value]
    parts = lax.bitcast_convert_type(array, np.zeros((), kind.dtype).real.dtype)
    return lax.complex(parts[..., 0], parts[..., 1]) if parts.shape[-1] == 2 else parts[..., 0]


def curved_results(function: Callable[[Array], Sequence[Array]], like: Array) -> list[bool]:
    """For each result, whether its derivative depends on the argument. `vmap` follows that through every operation."""
    found: list[bool] = []
    jax.eval_shape(jax.vmap(lambda x: note_batched(list(jax.jvp(function, (x,), (like,))[1]), found)), like[None])
    return found


def kind_of(atom: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)
