"""A caller's function, taken apart into its operations and the arrays that it closes over.

Functions with the same operations are equal, so a new closure of the same shapes finds the old one's programs.
"""

import hashlib
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsdp._backend.precision import as_words, from_words, is_wide
from jaxsdp._backend.tracing import Numeric, is_traced, note_batched

CALLS = "jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"  # by JAX's version
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd", "triangular_solve"}


class Closure(NamedTuple):
    arrays: list[Numeric]
    literals: list[Numeric]  # Python's numbers, which have no derivatives


class Function:
    def __init__(self, jaxpr: Jaxpr) -> None:
        self._is_storable, self._constants = True, len(jaxpr.constvars)
        self.jaxpr = _with_closure_as_arguments(jaxpr)  # it holds no constants, which may be tracers
        description = list(self._describe(self.jaxpr))
        if any(map(_has_callers_rule, _all_equations(jaxpr))):
            description += self._describe_rules()
        self._digest = hashlib.sha256(repr((self._constants, description)).encode()).digest()

    @staticmethod
    def trace(function: Callable[..., object], *like: jax.ShapeDtypeStruct) -> tuple["Function", Closure]:
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(function)(*like)
        literals = [atom.val for eqn in closed.jaxpr.eqns for atom in eqn.invars if _is_lifted(atom)]  # type: ignore[union-attr]
        arrays = [_as_array(part) for part in closed.consts]
        return Function(closed.jaxpr), Closure(arrays, list(map(np.asarray, literals)))

    def inputs(self, closure: Closure, *arguments: Array) -> list[Array]:
        """Of `jaxpr`."""
        given = (*closure.arrays, *lax.stop_gradient(closure.literals), *arguments)
        return list(map(_restored, given, map(aval_of, self.jaxpr.invars)))

    def __call__(self, closure: Closure, *arguments: Array) -> list[Array]:
        with jax.default_matmul_precision("highest"):  # for the rules of derivatives, which are traced now
            return jax.core.eval_jaxpr(self.jaxpr, [], *self.inputs(closure, *arguments))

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
        return [
            getattr(aval_of(var).dtype, "kind", "") in ("i", "u", "b") for var in self.jaxpr.invars[: self._constants]
        ]

    @cached_property
    def largest_array(self) -> int:
        """The entries of the largest intermediate result."""
        shapes = (getattr(var.aval, "shape", ()) for eqn in _all_equations(self.jaxpr) for var in eqn.outvars)
        return max((int(np.prod(shape)) for shape in shapes), default=1)

    @cached_property
    def calls_lapack(self) -> bool:
        return any(eqn.primitive.name in _LAPACK for eqn in _all_equations(self.jaxpr))

    @cached_property
    def has_custom_vjp(self) -> bool:
        """Then it has no forward derivative."""
        return any(eqn.primitive.name == "custom_vjp_call" for eqn in _all_equations(self.jaxpr))

    def sources(self, names: set[str]) -> tuple[str, ...]:
        """Where the caller wrote the operations of these names."""

        def walk(jaxpr: Jaxpr | ClosedJaxpr, outer: Callable[[], str]) -> Iterator[str]:
            for eqn in jaxpr.eqns:
                source = partial(lambda eqn: source_of(eqn, jaxpr, outer()), eqn)
                if eqn.primitive.name in names:
                    yield source()
                for inner in inner_jaxprs(eqn):
                    yield from walk(inner, source)

        return tuple(walk(self.jaxpr, str))

    def _describe_rules(self) -> list[object]:
        """The caller's own rules are traced only by a derivative. Those of theirs are traced by a second one."""

        def total(function: Callable[..., Sequence[Array]], *arrays: Array) -> Array:
            return sum(part.real.astype(np.float32).sum() for part in function(*arrays) if part.dtype.kind in "fc")  # type: ignore[return-value]

        kinds = list(map(aval_of, self.jaxpr.invars))
        inexact = tuple(k for k, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.inexact))
        slopes = jax.grad(partial(total, partial(jax.core.eval_jaxpr, self.jaxpr, [])), inexact)
        try:
            return [self._parameter(jax.make_jaxpr(jax.grad(partial(total, slopes), inexact))(*kinds))]
        except Exception:  # the solve may need less of them, and raises the same if it does not
            return [self._parameter(object())]

    def _describe(self, jaxpr: Jaxpr) -> Iterator[object]:
        numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        yield [(getattr(var.aval, "shape", ()), str(getattr(var.aval, "dtype", ""))) for var in numbers]

        def name(atom: Var | Literal) -> object:
            return self._parameter(np.asarray(atom.val)) if isinstance(atom, Literal) else numbers[atom]

        for eqn in jaxpr.eqns:
            parameters = eqn.params
            if eqn.primitive.name in _CUSTOM_RULES:
                # A rule may hold arrays of its own, which go out of date.
                parameters = {key: parameters[key] for key in ("call_jaxpr", "num_consts")}
                parameters |= {"rules": object()} if parameters["num_consts"] else {}
            yield eqn.primitive.name, list(map(name, eqn.invars)), self._parameter(parameters)
            numbers |= {var: len(numbers) + k for k, var in enumerate(eqn.outvars)}
        yield list(map(name, jaxpr.outvars))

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


def _with_closure_as_arguments(jaxpr: Jaxpr) -> Jaxpr:
    literals: list[Var] = []

    def lift(atom: Var | Literal) -> Var | Literal:
        literals.extend([Var(atom.aval)] * _is_lifted(atom))
        return literals[-1] if _is_lifted(atom) else atom

    eqns = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in jaxpr.eqns]
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *literals, *jaxpr.invars], eqns=eqns)


def _is_libraries(debug_info: Any) -> bool:
    """Whether a function is JAX's or ours. The name of a stored program has the versions of both."""
    return (getattr(debug_info, "func_filename", None) or "").startswith(_LIBRARIES)


def _has_callers_rule(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _CUSTOM_RULES:
        return False
    rule = eqn.params.get("jvp_jaxpr_fun") or eqn.params.get("bwd")
    parts = rule, getattr(inner := inner_jaxprs(eqn)[0], "jaxpr", inner)
    return not all(_is_libraries(getattr(part, "debug_info", None)) for part in parts)


def source_of(eqn: JaxprEqn, jaxpr: Jaxpr | ClosedJaxpr, outer: str) -> str:
    """The caller's file and line. A library's jaxpr knows only its first caller, so there it is the call's."""
    is_libraries = outer and _is_libraries(getattr(jaxpr, "jaxpr", jaxpr).debug_info)
    return outer if is_libraries else source_info_util.summarize(eqn.source_info) or outer


def apply(eqn: JaxprEqn, inputs: Sequence[object], **changes: object) -> list[Any]:
    """Run one operation."""
    with jax.default_matmul_precision("highest"):
        found = eqn.primitive.get_bind_params(eqn.params | changes)
        subfunctions, parameters = found if isinstance(found, tuple) else ((), found)
        results = eqn.primitive.bind(*subfunctions, *inputs, **parameters)
    return list(results) if eqn.primitive.multiple_results else [results]


def _as_array(constant: object) -> Numeric:
    """Behind a weakly typed tracer there may be a plain number."""
    if not isinstance(constant, Array):
        return np.asarray(constant)
    return jnp.asarray(constant, constant.dtype) if jax.typeof(constant).weak_type else constant


def _is_lifted(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(aval_of(atom).dtype, jnp.inexact)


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
    return jax.tree.map(lambda array: as_words(array) if is_wide(array.dtype) else array, closure)


def _restored(array: Numeric, kind: jax.core.ShapedArray) -> Array:
    if array.ndim == kind.ndim:
        return array if array.dtype == kind.dtype else lax.convert_element_type(array, kind.dtype)  # type: ignore[return-value]
    return from_words(array, kind.dtype)


def curved_results(function: Callable[[Array], Sequence[Array]], like: Array) -> list[bool]:
    """For each result, whether its derivative depends on the argument. `vmap` follows that through every operation."""
    found: list[bool] = []
    jax.eval_shape(jax.vmap(lambda x: note_batched(list(jax.jvp(function, (x,), (like,))[1]), found)), like[None])
    return found


def aval_of(atom: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)
