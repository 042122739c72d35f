"""Which entries of an affine function's matrix can be nonzero, and which of them are the same for every closure.

The function's operations are run on sparse matrices, with a row for each entry of an array, a column for each variable
and a last one for the constant. NaN stands for what the closure decides. None stands for an array of which nothing is
known, so an operation that has no rule here only costs speed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from scipy.sparse import csr_array

from jaxsdp._backend.functions import inner_jaxprs, kind_of

MOST_ENTRIES = 2**24  # of one array's matrix, past which it counts as dense


class Closed(NamedTuple):
    """An array that depends on the closure alone."""


Value: TypeAlias = np.ndarray | Closed | csr_array | None

_CALLS = "jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"
# These only move entries. Each has the operands that it moves, and the others are indices.
_MOVES = dict.fromkeys(
    ("broadcast_in_dim", "copy", "dynamic_slice", "gather", "reshape", "rev", "slice", "split", "squeeze", "tile"),
    slice(0, 1),
) | {
    "transpose": slice(0, 1),
    "unstack": slice(0, 1),
    "concatenate": slice(None),
    "stack": slice(None),
    "pad": slice(None),
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
}
_ON_NUMBERS: dict[str, dict[str, object]] = {"gather": {"fill_value": 0}, "scatter": {"update_jaxpr": None}}
_SUMS: dict[str, Callable[..., csr_array]] = {
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "neg": lambda a: -a,
    "complex": lambda a, b: a + 1j * b,
    "conj": lambda a: a.conj(),
    "real": lambda a: a.real,
    "imag": lambda a: (-1j * a).real,
}


def find_matrix(function: ClosedJaxpr, variables: int) -> list[csr_array | None]:
    """The function's last argument is the vector of variables, and the others are the closure."""
    arguments = [
        *[Closed()] * (len(function.jaxpr.invars) - 1),
        scipy.sparse.eye_array(variables, variables + 1, format="csr"),
    ]
    with jax.core.eval_context(), np.errstate(all="ignore"):
        results = _run(function, arguments, variables + 1)
    return [
        _as_matrix(value, kind_of(var).shape, kind_of(var).shape, variables + 1)
        for value, var in zip(results, function.jaxpr.outvars, strict=True)
    ]


def _run(function: ClosedJaxpr | Jaxpr, arguments: Sequence[Value], width: int) -> list[Value]:
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    known = [Closed() if isinstance(part, jax.core.Tracer) else np.asarray(part) for part in constants]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*known, *arguments), strict=True))

    def read(atom: object) -> Value:
        return np.asarray(atom.val, kind_of(atom).dtype) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars)), width), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: JaxprEqn, inputs: list[Value], width: int) -> list[Value]:
    name, count = eqn.primitive.name, len(eqn.outvars)
    if name in _CALLS:
        return _run(inner_jaxprs(eqn)[0], inputs, width)
    if name == "cond" and isinstance(inputs[0], np.ndarray):
        return _run(eqn.params["branches"][int(inputs[0])], inputs[1:], width)
    if all(isinstance(value, np.ndarray) for value in inputs) and not inner_jaxprs(eqn):
        return _evaluate(eqn, inputs)
    if all(isinstance(value, np.ndarray | Closed) for value in inputs):
        return [Closed()] * count
    if any(value is None for value in inputs) or not jnp.issubdtype(kind_of(eqn.outvars[0]).dtype, jnp.inexact):
        return [None] * count
    if name in _MOVES:
        return _move(eqn, inputs, width)
    shapes, shape = [kind_of(var).shape for var in eqn.invars], kind_of(eqn.outvars[0]).shape
    if name in _SUMS:
        return [_SUMS[name](*(_as_matrix(value, own, shape, width) for value, own in zip(inputs, shapes, strict=True)))]
    if name == "convert_element_type":
        return [inputs[0] if kind_of(eqn.outvars[0]).dtype.kind == "c" else _SUMS["real"](inputs[0])]
    return [_product(eqn, inputs)] * count


def _evaluate(eqn: JaxprEqn, inputs: Sequence[Value], **changes: object) -> list[Any]:
    results = eqn.primitive.bind(*inputs, **eqn.params | changes)
    return list(map(np.asarray, results if eqn.primitive.multiple_results else [results]))


def _numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _as_matrix(value: Value, own: tuple[int, ...], shape: tuple[int, ...], width: int) -> csr_array | None:
    """Broadcast from its own shape."""
    if isinstance(value, np.ndarray | Closed):
        entries = np.broadcast_to(np.nan if isinstance(value, Closed) else value, shape).ravel()
        (row,) = np.nonzero(entries)
        return csr_array((entries[row] * np.float64(1), (row, np.full(len(row), width - 1))), (len(entries), width))
    return value if value is None or own == shape else value[np.broadcast_to(_numbers(own), shape).ravel()]


def _move(eqn: JaxprEqn, inputs: list[Value], width: int) -> list[Value]:
    """Run the operation on the numbers of the rows. Number 0 is an entry that comes from nowhere."""
    moved, numbered, rows = range(len(inputs))[_MOVES[eqn.primitive.name]], list(inputs), [csr_array((1, width))]
    if not all(k in moved or isinstance(value, np.ndarray) for k, value in enumerate(inputs)):
        return [None] * len(eqn.outvars)
    for k in moved:
        shape = kind_of(eqn.invars[k]).shape
        numbered[k] = _numbers(shape) + np.int32(sum(part.shape[0] for part in rows))
        rows.append(_as_matrix(inputs[k], shape, shape, width))
    changes = _ON_NUMBERS.get(eqn.primitive.name, {})
    stacked = scipy.sparse.vstack(rows, "csr")
    sources = [source.ravel() for source in _evaluate(eqn, numbered, **changes)]
    fits = [source.all() and np.diff(stacked.indptr)[source].sum() <= MOST_ENTRIES for source in sources]
    return [stacked[source] if fit else None for source, fit in zip(sources, fits, strict=True)]


def _product(eqn: JaxprEqn, inputs: list[Any]) -> csr_array | None:
    """An operation that multiplies one array of variables by coefficients, and adds up some of the terms."""
    name, shapes, shape = eqn.primitive.name, [kind_of(var).shape for var in eqn.invars], kind_of(eqn.outvars[0]).shape
    sides = [k for k, value in enumerate(inputs) if isinstance(value, csr_array)]
    if len(sides) > 1 or name not in ("reduce_sum", "mul", "div", "dot_general"):
        return None
    side, other = sides[0], np.ones(()) if name == "reduce_sum" else inputs[1 - sides[0]]
    other = np.broadcast_to(np.nan, shapes[1 - side]) if isinstance(other, Closed) else other
    # For each entry of the result and each of its terms, the entry that is read and its coefficient.
    source, weights = _numbers(shapes[side]), 1 / other if name == "div" else other
    if name == "reduce_sum":
        source = _terms_last(source, (), eqn.params["axes"])
    elif name == "dot_general":
        summed, batch = eqn.params["dimension_numbers"]
        source, weights = (_terms_last(part, batch[k], summed[k]) for part, k in ((source, side), (weights, 1 - side)))
        source, weights = np.expand_dims(source, 2 - side), np.expand_dims(weights, 1 + side)
    else:
        source, weights = (np.broadcast_to(part, shape)[..., None] for part in (source, weights))
    source, weights = np.broadcast_arrays(source, weights)
    if source.size * max(inputs[side].nnz / max(inputs[side].shape[0], 1), 1) > MOST_ENTRIES:
        return None
    starts = np.arange(math.prod(shape) + 1) * source.shape[-1]
    mixing = csr_array(
        (weights.ravel() * np.float64(1), source.flatten(), starts), (math.prod(shape), inputs[side].shape[0])
    )
    mixing.eliminate_zeros()
    return mixing @ inputs[side]


def _terms_last(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: the batch, what is kept and what is summed."""
    groups = batch, [axis for axis in range(array.ndim) if axis not in (*batch, *summed)], summed
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)
