"""Find the kinks of a caller's function, and write each as one operation.

`jnp.linalg.norm` reaches a jaxpr as a square, a sum and a root, and a largest eigenvalue as a decomposition and a
slice. The function is run once more with its calls opened, and each array carries a note of what it is known to be.
"""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import batching

from jaxsdp._backend.functions import CALLS, Function, apply, aval_of, inner_jaxprs, source_of
from jaxsdp._backend.linalg import adjoint


class Kink(enum.Enum):
    """What it makes of its argument."""

    ABSOLUTE = "abs"  # of each real entry
    LARGEST = "maximum"  # these three along the last axis
    SMALLEST = "minimum"
    LENGTH = "norm"
    HIGHEST = "largest eigenvalue"  # these four of each matrix
    LOWEST = "smallest eigenvalue"
    TRACE_NORM = "sum of absolute eigenvalues"
    NUCLEAR_NORM = "nuclear norm"
    UNSUPPORTED = "order"

    @property
    def sign(self) -> int:
        """1 if it is convex, and −1 if it is concave."""
        return -1 if self in (Kink.SMALLEST, Kink.LOWEST) else 1


# Its inputs are its own value, as the caller computes it, and its argument. It only ever stands in a jaxpr.
KINK = Primitive("kink")
KINK.def_abstract_eval(lambda value, argument, **_: value)

_UNSUPPORTED = "sort", "top_k", "approx_top_k", "cummax", "cummin"
_SUSPECTS = {"abs", "max", "min", "reduce_max", "reduce_min", "sqrt", "pow", "eigh", "svd", *_UNSUPPORTED}
_RESHAPES = "reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "real", "copy"
_SELECTIONS = "slice", "dynamic_slice", "gather", "squeeze", "rev", "unstack"


class Sign(enum.IntEnum):
    """What is known of an array's entries."""

    MIXED = 0
    POSITIVE = 1  # none is negative
    NEGATIVE = -1
    HALF = 2  # it is the number 0.5

    @staticmethod
    def of(array: object) -> "Sign":
        """A traced weight is taken to be positive. If it is not, the check at the answer shows that."""
        if isinstance(array, jax.core.Tracer) or getattr(getattr(array, "dtype", None), "kind", "f") not in "fiub":
            return Sign.POSITIVE if isinstance(array, jax.core.Tracer) else Sign.MIXED
        known = np.asarray(array)
        if known.shape == () and known == 0.5:
            return Sign.HALF
        return Sign.POSITIVE if not (known < 0).any() else Sign.MIXED if (known > 0).any() else Sign.NEGATIVE


class _Value(NamedTuple):
    array: Any
    moves: bool  # with the variables
    sign: Sign = Sign.MIXED  # of one that does not
    terms: Array | None = None  # whose squares, along a last axis, add up to it
    root_of: "_Value | None" = None
    magnitude_of: Array | None = None
    conjugate_of: Array | None = None
    spectrum: "_Spectrum | None" = None


class _Spectrum(NamedTuple):
    kind: str  # "eigenvalues", "singular" or "absolute"
    matrix: Array
    numbers: np.ndarray  # of the array's entries, among the flattened values of the whole stack


def suspects(function: Function) -> tuple[str, ...]:
    """Where the caller wrote what may be a kink."""
    return function.sources(_SUSPECTS)


def with_kinks_named(jaxpr: Jaxpr, signs: Sequence[Sign]) -> ClosedJaxpr:
    """The last argument holds the variables, and the others have these signs."""

    def run(*arrays: Array) -> list[Array]:
        given = [*map(_Value, arrays, [False] * len(signs), signs), _Value(arrays[-1], True)]
        return [value.array for value in _run(jaxpr, given, "")]

    return jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(aval_of, jaxpr.invars)))


def _run(function: Jaxpr | ClosedJaxpr, arguments: Sequence[_Value], outer_source: str) -> list[_Value]:
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    known = [_Value(part, False, Sign.of(part)) for part in constants]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*known, *arguments), strict=True))

    def read(atom: object) -> _Value:
        if isinstance(atom, Literal):
            return _Value(np.asarray(atom.val, aval_of(atom).dtype), False, Sign.of(atom.val))
        return values[atom]

    for eqn in jaxpr.eqns:
        found = _apply(eqn, list(map(read, eqn.invars)), source_of(eqn, jaxpr, outer_source))
        values.update(zip(eqn.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: JaxprEqn, inputs: list[_Value], source: str) -> list[_Value]:
    name, inner, arrays = eqn.primitive.name, inner_jaxprs(eqn), [value.array for value in inputs]
    moves = any(value.moves for value in inputs) and name != "stop_gradient"
    if moves and name in CALLS and eqn.params.get("name") == "hypot":
        terms = jnp.stack(jnp.broadcast_arrays(*arrays), -1)
        return [_kink(Kink.LENGTH, apply(eqn, arrays)[0], terms, source)]
    # A function with its own derivative rule is smooth, unless it is relu.
    if name in CALLS or (name == "custom_jvp_call" and [each.params.get("name") for each in inner[0].eqns] == ["relu"]):
        return _run(inner[0], inputs, source)
    if moves and name == "scan" and (mapped := _as_vmap(eqn, inputs, source)):
        return mapped
    if not inner and all(isinstance(array, np.ndarray) and array.dtype.kind in "iub" for array in arrays) and arrays:
        with jax.core.eval_context():  # an index stays known
            return [_Value(np.asarray(result), False, Sign.of(result)) for result in apply(eqn, arrays)]
    if moves and _is_square(eqn, inputs) and (square := _square(inputs[0])):
        return [square]
    results = apply(eqn, arrays)
    if not moves:
        is_signed = name in _RESHAPES and aval_of(eqn.invars[0]).dtype.kind != "c"
        return [_Value(result, False, inputs[0].sign if is_signed else Sign.MIXED) for result in results]
    if name in ("eigh", "svd"):
        place, kind = (1, "eigenvalues") if name == "eigh" else (0, "singular")
        whole = _Spectrum(kind, arrays[0], np.arange(results[place].size).reshape(results[place].shape))
        return [_Value(result, True, spectrum=whole if k == place else None) for k, result in enumerate(results)]
    if name in _UNSUPPORTED and jnp.issubdtype(results[0].dtype, jnp.floating):
        return [_kink(Kink.UNSUPPORTED, results[0], arrays[0], f"{name} at {source}"), *map(_moving, results[1:])]
    if (spectrum := inputs[0].spectrum) and (found := _of_spectrum(eqn, spectrum, arrays, results, source)):
        return found
    if len(results) > 1 or not jnp.issubdtype(results[0].dtype, jnp.inexact):
        return [_Value(result, jnp.issubdtype(result.dtype, jnp.inexact)) for result in results]
    return [_entrywise_kink(eqn, inputs, results[0], source) or _noted(eqn, inputs, results[0])]


def _moving(array: Array) -> _Value:
    return _Value(array, True)


def _kink(kind: Kink, value: Array, argument: Array, source: str) -> _Value:
    return _moving(KINK.bind(value, argument, kind=kind, source=source))


def _as_vmap(eqn: JaxprEqn, inputs: list[_Value], source: str) -> list[_Value] | None:
    """`lax.map`, which is a scan that carries nothing."""
    (body,), length = inner_jaxprs(eqn), eqn.params["length"]
    pairs = zip((*eqn.invars, *eqn.outvars), (*body.in_avals, *body.out_avals), strict=True)
    has_axis = [aval_of(var).ndim > kind.ndim for var, kind in pairs]
    if not all(has_axis[len(inputs) :]):
        return None

    def member(*arrays: Array) -> list[Array]:
        own = [_Value(array, value.moves, value.sign) for array, value in zip(arrays, inputs, strict=True)]
        return [value.array for value in _run(body, own, source)]

    axes = tuple(0 if flag else None for flag in has_axis[: len(inputs)])
    return list(map(_moving, jax.vmap(member, axes, axis_size=length)(*(value.array for value in inputs))))


def _kinks_in_a_batch(arrays: Sequence[Array], axes: Sequence[int | None], **parameters: object) -> tuple[Array, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    return KINK.bind(*map(batching.bdim_at_front, arrays, axes, [size] * 2), **parameters), 0


batching.primitive_batchers[KINK] = _kinks_in_a_batch


def _is_square(eqn: JaxprEqn, inputs: list[_Value]) -> bool:
    name = eqn.primitive.name
    is_power = name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)
    return is_power or (name == "mul" and inputs[0].array is inputs[1].array)


def _square(value: _Value) -> _Value | None:
    """That of a magnitude or of a norm has no kink."""
    if (u := value.magnitude_of) is not None:
        return _Value((u * u.conj()).real, True, terms=u[..., None])
    return value.root_of


def _to_last_axis(array: Array, axes: Sequence[int], shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(array, axes, range(-len(axes), 0)).reshape(*shape, array.size // math.prod(shape))


def _entrywise_kink(eqn: JaxprEqn, inputs: list[_Value], result: Array, source: str) -> _Value | None:
    name, first = eqn.primitive.name, inputs[0]
    if not result.size or jnp.iscomplexobj(result):
        return None
    if name == "abs":
        kind, argument = (
            (Kink.LENGTH, first.array[..., None]) if jnp.iscomplexobj(first.array) else (Kink.ABSOLUTE, first.array)
        )
        return _kink(kind, result, argument, source)._replace(magnitude_of=first.array)
    if name in ("max", "min"):
        parts = jnp.stack([jnp.broadcast_to(value.array, result.shape) for value in inputs], -1)
        return _kink(Kink.LARGEST if name == "max" else Kink.SMALLEST, result, parts, source)
    if name in ("reduce_max", "reduce_min"):
        parts = _to_last_axis(first.array, eqn.params["axes"], result.shape)
        return _kink(Kink.LARGEST if name == "reduce_max" else Kink.SMALLEST, result, parts, source)
    if first.terms is not None and (name == "sqrt" or (name == "pow" and inputs[1].sign is Sign.HALF)):
        return _kink(Kink.LENGTH, result, first.terms, source)._replace(root_of=first)
    return None


def _noted(eqn: JaxprEqn, inputs: list[_Value], result: Array) -> _Value:
    """With its terms, if it is a sum of squares."""
    name, first, last, terms = eqn.primitive.name, inputs[0], inputs[-1], None
    is_pair = last.conjugate_of is first.array or first.conjugate_of is last.array
    is_pair |= first.array is last.array and not jnp.iscomplexobj(first.array)
    if name == "conj":
        return _Value(result, True, conjugate_of=first.array)
    if is_pair and (name == "mul" or _is_square(eqn, inputs)):
        terms = first.array[..., None]
    elif is_pair and name == "dot_general":
        (summed, others), (batch, other_batch) = eqn.params["dimension_numbers"]
        if (summed, batch) == (others, other_batch) and len(batch) == result.ndim and list(batch) == sorted(batch):
            terms = _to_last_axis(first.array, summed, result.shape)
    elif name == "add" and first.terms is not None and last.terms is not None:
        parts = (jnp.broadcast_to(part, (*result.shape, part.shape[-1])) for part in (first.terms, last.terms))
        terms = jnp.concatenate(list(parts), -1)
    elif name in ("mul", "div"):
        squares, weight = (last, first) if name == "mul" and last.terms is not None else (first, last)
        if squares.terms is not None and not weight.moves and weight.sign > 0:
            terms = squares.terms * (jnp.asarray(weight.array) ** (0.5 if name == "mul" else -0.5))[..., None]
    elif first.terms is not None and name == "reduce_sum":
        terms = _to_last_axis(first.terms, (*eqn.params["axes"], first.array.ndim), result.shape)
    elif first.terms is not None and name in _RESHAPES and result.size == first.array.size:
        terms = first.terms.reshape(*result.shape, -1)
    is_same = name in _RESHAPES and (result.shape, result.dtype) == (first.array.shape, first.array.dtype)
    return first if is_same else _Value(result, True, terms=terms)


def _of_spectrum(
    eqn: JaxprEqn, spectrum: _Spectrum, arrays: list[Any], results: list[Array], source: str
) -> list[_Value] | None:
    name, (kind, M, numbers), values = eqn.primitive.name, spectrum, arrays[0]
    order, is_whole = min(M.shape[-2:]), numbers.shape == (*M.shape[:-2], min(M.shape[-2:]))
    if name == "abs" and is_whole:
        return [
            _Value(results[0], True, spectrum=spectrum._replace(kind="absolute" if kind == "eigenvalues" else kind))
        ]
    if name == "convert_element_type":
        return [_Value(results[0], True, spectrum=spectrum)]
    if name in ("reduce_sum", "reduce_max", "reduce_min") and is_whole and values.ndim - 1 in eqn.params["axes"]:
        own = getattr(jnp, name.removeprefix("reduce_"))(values, -1)
        if (found := _spectral_kink(name, kind, own, M, source)) is None:
            return None
        rest = tuple(axis for axis in eqn.params["axes"] if axis < own.ndim)
        return _apply(eqn.replace(params=eqn.params | {"axes": rest}), [found], source) if rest else [found]
    if name not in _SELECTIONS or kind == "absolute" or not all(isinstance(index, np.ndarray) for index in arrays[1:]):
        return None
    with jax.core.eval_context():
        chosen = list(
            map(
                np.asarray,
                apply(eqn, [numbers.astype(np.int32), *arrays[1:]], **{"fill_value": 0} if name == "gather" else {}),
            )
        )

    def selected(result: Array, own: np.ndarray) -> _Value:
        for end, how in (
            ((0, "reduce_min"), (order - 1, "reduce_max")) if kind == "eigenvalues" else ((0, "reduce_max"),)
        ):
            if own.size and (own % order == end).all():
                matrices = (
                    M.reshape(-1, *M.shape[-2:])[own // order]
                    if M.ndim > 2
                    else jnp.broadcast_to(M, own.shape + M.shape)
                )
                return _spectral_kink(how, kind, result, matrices, source) or _moving(result)
        return _Value(result, True, spectrum=spectrum._replace(numbers=own))

    return list(map(selected, results, chosen))


def _spectral_kink(how: str, kind: str, value: Array, M: Array, source: str) -> _Value | None:
    if kind == "eigenvalues":
        return (
            None
            if how == "reduce_sum"
            else _kink(Kink.HIGHEST if how == "reduce_max" else Kink.LOWEST, value, M, source)
        )
    if how == "reduce_sum":
        return _kink(Kink.NUCLEAR_NORM if kind == "singular" else Kink.TRACE_NORM, value, M, source)
    if how == "reduce_min":
        return None
    corners = (jnp.zeros((*M.shape[:-2], n, n), M.dtype) for n in M.shape[-2:])
    return _kink(Kink.HIGHEST, value, jnp.block([[next(corners), M], [adjoint(M), next(corners)]]), source)
