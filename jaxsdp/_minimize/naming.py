"""Find the kinks of a caller's function, and write each as one operation.

`jnp.linalg.norm` reaches a jaxpr as a square, a sum and a root, and a largest eigenvalue as a
decomposition and a slice. So the function is run once more with its calls opened, and each array
carries notes of what it is known to be. Nothing rests on these rules being right, since the verdict
compares what was read with what the caller wrote.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.functions import Function
from jaxsdp._backend.internals import (
    CALLS,
    AnyJaxpr,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    aval_of,
    eval_context,
    open_jaxpr,
)
from jaxsdp._backend.jaxprs import (
    apply,
    has_own_rule,
    inner_jaxprs,
    is_from_library,
    is_inexact,
    is_key,
    source_of,
)
from jaxsdp._backend.linalg import adjoint
from jaxsdp._minimize.kinks import KINK, Kink, dilation
from jaxsdp._minimize.signs import Sign

_UNSUPPORTED = {"sort", "top_k", "approx_top_k", "cummax", "cummin"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
_SWITCHES = _COMPARISONS | {
    *("argmax", "argmin", "ceil", "clamp", "floor", "reduce_window_max", "reduce_window_min"),
    *("rem", "round", "scatter-max", "scatter-min", "sign"),
}
_KINKS = {"abs", "max", "min", "reduce_max", "reduce_min", "eigh", "svd"}
_NOT_SMOOTH = _KINKS | _SWITCHES | _UNSUPPORTED
_SAME_ENTRIES = "convert_element_type", "real", "copy"
_RESHAPES = "reshape", "squeeze", "broadcast_in_dim", "transpose", *_SAME_ENTRIES
_SELECTIONS = "slice", "dynamic_slice", "gather", "squeeze", "rev", "unstack"


class _Squares(NamedTuple):
    """An array as a sum of squares, along the last axis of `terms`.

    A weight w enters a term as √w, which has no derivative at zero. So `dropped` holds the weighted
    squares whose weights are zero. It is zero too, but its derivative in those weights is not.
    """

    terms: Array
    dropped: Array | None = None

    def map(self, function: Callable[[Array], Array]) -> "_Squares":
        return jax.tree.map(function, self)

    def weighted(self, weight: Array) -> "_Squares":
        weight = weight[..., None]
        is_zero = weight == 0
        root = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, weight)))
        dropped = jnp.where(is_zero, (self.terms * self.terms.conj()).real, self._dropped_or_zero())
        return _Squares(root * self.terms, weight * dropped)

    def plus(self, other: "_Squares", shape: tuple[int, ...]) -> "_Squares":
        def joined(*parts: Array) -> Array:
            spread = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
            return jnp.concatenate(spread, -1)

        terms = joined(self.terms, other.terms)
        if self.dropped is None and other.dropped is None:
            return _Squares(terms)
        return _Squares(terms, joined(self._dropped_or_zero(), other._dropped_or_zero()))

    def _dropped_or_zero(self) -> Array:
        return jnp.zeros_like(self.terms.real) if self.dropped is None else self.dropped


class _Spectrum(NamedTuple):
    """An array as some of the eigenvalues or singular values of a stack of matrices."""

    kind: str  # "eigenvalues", "singular" or "absolute"
    matrix: Array
    numbers: np.ndarray  # of the array's entries, among the flattened values of the whole stack

    @property
    def order(self) -> int:
        return min(self.matrix.shape[-2:])

    @property
    def is_whole(self) -> bool:
        """Whether the last axis holds all values of one matrix."""
        if self.numbers.shape[-1:] != (self.order,) or not self.numbers.size:
            return False
        ordered = np.sort(self.numbers, -1)
        return bool(
            (ordered == ordered[..., :1] // self.order * self.order + np.arange(self.order)).all()
        )

    def matrices_of(self, numbers: np.ndarray) -> Array:
        """The matrix that each of these values belongs to."""
        places = numbers // self.order
        if np.array_equal(
            places, np.arange(math.prod(self.matrix.shape[:-2])).reshape(self.matrix.shape[:-2])
        ):
            return self.matrix
        return self.matrix.reshape(-1, *self.matrix.shape[-2:])[places]


class _Value(NamedTuple):
    """An array, with notes of what it is."""

    array: Any
    moves: bool = True  # with the variables
    sign: Sign = Sign.MIXED  # of one that does not move
    squares: _Squares | None = None
    root_of: "_Value | None" = None
    magnitude_of: Array | None = None
    conjugate_of: Array | None = None
    spectrum: _Spectrum | None = None


def suspects(function: Function) -> tuple[str, ...]:
    """Where the caller wrote what may be a kink."""
    return function.sources(_NOT_SMOOTH | {"sqrt", "pow"})


def with_kinks_named(jaxpr: Jaxpr, signs: Sequence[Sign]) -> ClosedJaxpr:
    """Trace a function again. Its last argument holds the variables, and the others have `signs`."""

    def run(*arrays: Array) -> list[Array]:
        closure = [
            _Value(array, False, sign) for array, sign in zip(arrays[:-1], signs, strict=True)
        ]
        return [value.array for value in _run(jaxpr, [*closure, _Value(arrays[-1])], "")]

    kinds = map(aval_of, jaxpr.invars)
    return jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds))


def _run(function: AnyJaxpr, arguments: Sequence[_Value], outer_source: str) -> list[_Value]:
    jaxpr, constants = open_jaxpr(function)
    known = [_Value(part, False, Sign.of(part)) for part in constants]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*known, *arguments), strict=True))

    def read(atom: Any) -> _Value:
        if isinstance(atom, Literal):
            return _Value(np.asarray(atom.val, aval_of(atom).dtype), False, Sign.of(atom.val))
        return values[atom]

    for eqn in jaxpr.eqns:
        found = _apply(eqn, list(map(read, eqn.invars)), source_of(eqn, jaxpr, outer_source))
        values.update(zip(eqn.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: JaxprEqn, inputs: list[_Value], source: str) -> list[_Value]:
    name = eqn.primitive.name
    arrays = [value.array for value in inputs]
    moves = name != "stop_gradient" and any(value.moves for value in inputs)
    if moves and _is_hypot(eqn):
        terms = jnp.stack(jnp.broadcast_arrays(*arrays), -1)
        return [_kink(Kink.LENGTH, source, apply(eqn, arrays)[0], terms)]
    if name in CALLS or _is_relu(eqn):
        return _run(inner_jaxprs(eqn)[0], inputs, source)
    if not moves:
        return _apply_to_data(eqn, inputs)
    if name == "scan" and (mapped := _as_vmap(eqn, inputs, source)):
        return mapped
    if _is_square(eqn, inputs) and (square := _square(inputs[0])):
        return [square]

    results = apply(eqn, arrays)
    if name in ("eigh", "svd"):
        return _decomposition(eqn, arrays[0], results, source)
    if name in _UNSUPPORTED and is_inexact(results[0]):
        refused = KINK.bind(
            results[0], arrays[0], kind=Kink.UNSUPPORTED, name=f"{name} at {source}"
        )
        return list(map(_Value, [refused, *results[1:]]))
    if switches := _switches_in(eqn, source):
        kind = Kink.RULE if has_own_rule(eqn) else Kink.SWITCH
        results = [_marked(kind, switches, result) for result in results]
    if (spectrum := inputs[0].spectrum) and (
        found := _of_spectrum(eqn, spectrum, arrays, results, source)
    ):
        return found
    if len(results) != 1 or not is_inexact(results[0]):
        return [_Value(result, is_inexact(result)) for result in results]
    return [_entrywise_kink(eqn, inputs, results[0], source) or _noted(eqn, inputs, results[0])]


def _apply_to_data(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    """Run an operation that does not read the variables. An index stays known."""
    arrays = [value.array for value in inputs]
    are_indices = all(
        isinstance(array, np.ndarray) and array.dtype.kind in "iub" for array in arrays
    )
    if (
        arrays
        and are_indices
        and not inner_jaxprs(eqn)
        and not any(is_key(var.aval) for var in eqn.outvars)
    ):
        with eval_context():
            return [
                _Value(np.asarray(result), False, Sign.of(result)) for result in apply(eqn, arrays)
            ]
    keeps_sign = eqn.primitive.name in _RESHAPES and not jnp.iscomplexobj(arrays[0])
    sign = inputs[0].sign if keeps_sign else Sign.MIXED
    return [_Value(result, False, sign) for result in apply(eqn, arrays)]


def _kink(kind: Kink, source: str, value: Array, *arguments: Array) -> _Value:
    return _Value(KINK.bind(value, *arguments, kind=kind, name=f"{kind.value} at {source}"))


def _marked(kind: Kink, name: str, value: Array) -> Array:
    return KINK.bind(value, value, kind=kind, name=name)


def _switches_in(eqn: JaxprEqn, source: str) -> str:
    """Name what is not smooth in an operation that has no epigraph. The text may be empty."""

    def inside(outer: JaxprEqn, outer_source: str) -> Iterator[str]:
        for jaxpr in inner_jaxprs(outer):
            for inner in jaxpr.eqns:
                inner_source = source_of(inner, jaxpr, outer_source)
                if inner.primitive.name in _NOT_SMOOTH and is_inexact(aval_of(inner.invars[0])):
                    yield _name_of(inner, inner_source)
                if not has_own_rule(inner):
                    yield from inside(inner, inner_source)

    if eqn.primitive.name in _SWITCHES:
        return _name_of(eqn, source)
    return " or the ".join(dict.fromkeys(inside(eqn, source)))


def _name_of(eqn: JaxprEqn, source: str) -> str:
    name = eqn.primitive.name
    return f"{'comparison' if name in _COMPARISONS else name.removeprefix('reduce_')} at {source}"


def _is_relu(eqn: JaxprEqn) -> bool:
    """Its rule for the derivative only picks a slope at zero."""
    if eqn.primitive.name != "custom_jvp_call":
        return False
    return [each.params.get("name") for each in inner_jaxprs(eqn)[0].eqns] == ["relu"]


def _is_hypot(eqn: JaxprEqn) -> bool:
    """JAX's own divides by its larger argument, so its operations show no sum of squares."""
    if eqn.primitive.name not in CALLS or eqn.params.get("name") != "hypot":
        return False
    return is_from_library(inner_jaxprs(eqn)[0])


def _as_vmap(eqn: JaxprEqn, inputs: list[_Value], source: str) -> list[_Value] | None:
    """Read `lax.map`, which is a scan that carries nothing."""
    (body,) = inner_jaxprs(eqn)
    pairs = zip((*eqn.invars, *eqn.outvars), (*body.in_avals, *body.out_avals), strict=True)
    has_axis = [aval_of(var).ndim > kind.ndim for var, kind in pairs]
    if not all(has_axis[len(inputs) :]):
        return None

    def member(*arrays: Array) -> list[Array]:
        own = [
            _Value(array, value.moves, value.sign)
            for array, value in zip(arrays, inputs, strict=True)
        ]
        return [value.array for value in _run(body, own, source)]

    axes = tuple(0 if flag else None for flag in has_axis[: len(inputs)])
    mapped = jax.vmap(member, axes, axis_size=eqn.params["length"])
    return list(map(_Value, mapped(*(value.array for value in inputs))))


def _is_square(eqn: JaxprEqn, inputs: list[_Value]) -> bool:
    name = eqn.primitive.name
    is_power = name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)
    return is_power or (name == "mul" and inputs[0].array is inputs[1].array)


def _square(value: _Value) -> _Value | None:
    """The square of a magnitude or of a norm has no kink."""
    if (u := value.magnitude_of) is not None:
        return _Value((u * u.conj()).real, squares=_Squares(u[..., None]))
    return value.root_of


def _to_last_axis(array: Array, axes: Sequence[int], shape: tuple[int, ...]) -> Array:
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*shape, array.size // max(math.prod(shape), 1))


def _entrywise_kink(
    eqn: JaxprEqn, inputs: list[_Value], result: Array, source: str
) -> _Value | None:
    name = eqn.primitive.name
    first = inputs[0]
    if not result.size or jnp.iscomplexobj(result):
        return None
    if name == "abs" and jnp.iscomplexobj(first.array):
        found = _kink(Kink.LENGTH, source, result, first.array[..., None])
        return found._replace(magnitude_of=first.array)
    if name == "abs":
        return _kink(Kink.ABSOLUTE, source, result, first.array)._replace(magnitude_of=first.array)
    if name in ("max", "min"):
        parts = jnp.stack([jnp.broadcast_to(value.array, result.shape) for value in inputs], -1)
        return _kink(Kink.LARGEST if name == "max" else Kink.SMALLEST, source, result, parts)
    if name in ("reduce_max", "reduce_min"):
        parts = _to_last_axis(first.array, eqn.params["axes"], result.shape)
        return _kink(Kink.LARGEST if name == "reduce_max" else Kink.SMALLEST, source, result, parts)
    if name != "sqrt" and not (name == "pow" and inputs[1].sign is Sign.HALF):
        return None
    if first.squares is None:
        return _Value(_marked(Kink.ROOT, f"square root at {source}", result))
    terms, dropped = first.squares
    arguments = [terms] if dropped is None else [terms, dropped.sum(-1)]
    return _kink(Kink.LENGTH, source, result, *arguments)._replace(root_of=first)


def _noted(eqn: JaxprEqn, inputs: list[_Value], result: Array) -> _Value:
    """Add the notes that an operation without a kink leaves."""
    first = inputs[0]
    if eqn.primitive.name == "conj":
        return _Value(result, conjugate_of=first.array)
    if eqn.primitive.name in _SAME_ENTRIES and result.dtype == first.array.dtype:
        return first
    return _Value(result, squares=_as_squares(eqn, inputs, result))


def _as_squares(eqn: JaxprEqn, inputs: list[_Value], result: Array) -> _Squares | None:
    name = eqn.primitive.name
    first = inputs[0]
    last = inputs[-1]
    is_pair = last.conjugate_of is first.array or first.conjugate_of is last.array
    is_pair |= first.array is last.array and not jnp.iscomplexobj(first.array)
    if is_pair and (name == "mul" or _is_square(eqn, inputs)):
        return _Squares(first.array[..., None])
    if is_pair and name == "dot_general":
        (summed, other_summed), (batch, other_batch) = eqn.params["dimension_numbers"]
        keeps_batch = len(batch) == result.ndim and list(batch) == sorted(batch)
        if (summed, batch) == (other_summed, other_batch) and keeps_batch:
            return _Squares(_to_last_axis(first.array, summed, result.shape))
        return None
    if name == "mul" and last.squares is not None and _is_weight(first):
        return last.squares.weighted(jnp.asarray(first.array))
    if first.squares is None:
        return None
    if name in ("mul", "div") and _is_weight(last):
        weight = jnp.asarray(last.array)
        return first.squares.weighted(weight if name == "mul" else 1 / weight)
    if name == "add" and last.squares is not None:
        return first.squares.plus(last.squares, result.shape)
    if name == "reduce_sum":
        axes = *eqn.params["axes"], first.array.ndim
        return first.squares.map(lambda part: _to_last_axis(part, axes, result.shape))
    if name in _SAME_ENTRIES:
        return first.squares
    if name in _RESHAPES and result.size == first.array.size:
        # The operation itself moves the terms, so none of its parameters can be overlooked.
        return first.squares.map(jax.vmap(lambda part: apply(eqn, [part])[0], -1, -1))
    return None


def _is_weight(value: _Value) -> bool:
    return not value.moves and value.sign > 0


def _decomposition(eqn: JaxprEqn, matrix: Array, results: list[Array], source: str) -> list[_Value]:
    """The results of `eigh` or `svd`. Their values have kinks, whatever is made of them later."""
    is_eigh = eqn.primitive.name == "eigh"
    place = 1 if is_eigh else 0
    values = _marked(Kink.SWITCH, _name_of(eqn, source), results[place])
    found = list(map(_Value, results))
    found[place] = _Value(values)
    is_sorted = eqn.params.get("sort_eigenvalues", True)
    if not is_sorted or values.shape[-1] != min(matrix.shape[-2:]):
        return found
    if is_eigh:  # It reads only one triangle.
        is_read = np.tri(matrix.shape[-1], dtype=bool)
        matrix = jnp.where(is_read if eqn.params["lower"] else is_read.T, matrix, adjoint(matrix))
    numbers = np.arange(values.size).reshape(values.shape)
    spectrum = _Spectrum("eigenvalues" if is_eigh else "singular", matrix, numbers)
    found[place] = _Value(values, spectrum=spectrum)
    return found


def _of_spectrum(
    eqn: JaxprEqn, spectrum: _Spectrum, arrays: list[Any], results: list[Array], source: str
) -> list[_Value] | None:
    """Follow an operation on eigenvalues or singular values. None means that no rule applies."""
    name = eqn.primitive.name
    if name == "abs" and spectrum.is_whole:
        kind = "absolute" if spectrum.kind == "eigenvalues" else spectrum.kind
        return [_Value(results[0], spectrum=spectrum._replace(kind=kind))]
    if name == "convert_element_type" and is_inexact(results[0]):
        return [_Value(results[0], spectrum=spectrum)]
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        return _reduced_spectrum(eqn, spectrum, arrays[0], source)
    are_indices_known = all(isinstance(index, np.ndarray) for index in arrays[1:])
    if name not in _SELECTIONS or spectrum.kind == "absolute" or not are_indices_known:
        return None
    changes = {"fill_value": -1} if name == "gather" else {}
    with eval_context():
        chosen = apply(eqn, [spectrum.numbers.astype(np.int32), *arrays[1:]], **changes)
    return [
        _selected(spectrum._replace(numbers=np.asarray(numbers)), result, source)
        for numbers, result in zip(chosen, results, strict=True)
    ]


def _reduced_spectrum(
    eqn: JaxprEqn, spectrum: _Spectrum, values: Array, source: str
) -> list[_Value] | None:
    how = eqn.primitive.name.removeprefix("reduce_")
    if not spectrum.is_whole or values.ndim - 1 not in eqn.params["axes"]:
        return None
    of_each = getattr(jnp, how)(values, -1)
    found = _spectral_kink(
        how, spectrum.kind, of_each, spectrum.matrices_of(spectrum.numbers[..., 0]), source
    )
    if found is None:
        return None
    other_axes = tuple(axis for axis in eqn.params["axes"] if axis < of_each.ndim)
    if not other_axes:
        return [found]
    return _apply(eqn.replace(params=eqn.params | {"axes": other_axes}), [found], source)


def _selected(spectrum: _Spectrum, result: Array, source: str) -> _Value:
    """A selection is a kink if all its entries are from the same end of their spectra."""
    kind, _, numbers = spectrum
    if not numbers.size or (numbers < 0).any():
        return _Value(result)
    ends = {0: "min", spectrum.order - 1: "max"} if kind == "eigenvalues" else {0: "max"}
    for end, how in ends.items():
        if (numbers % spectrum.order == end).all():
            return _spectral_kink(
                how, kind, result, spectrum.matrices_of(numbers), source
            ) or _Value(result)
    return _Value(result, spectrum=spectrum)


def _spectral_kink(how: str, kind: str, value: Array, M: Array, source: str) -> _Value | None:
    """The kink that takes the "sum", "max" or "min" of a spectrum, if that is one."""
    if kind == "eigenvalues":
        if how == "sum":
            return None
        return _kink(Kink.HIGHEST if how == "max" else Kink.LOWEST, source, value, M)
    if how == "sum":
        return _kink(Kink.NUCLEAR_NORM if kind == "singular" else Kink.TRACE_NORM, source, value, M)
    if how == "min":
        return None
    return _kink(Kink.HIGHEST, source, value, dilation(M))
