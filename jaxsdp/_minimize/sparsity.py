"""Find the pattern of a function's Jacobian and Hessian, and the coefficients that are constant.

The function's operations are run on sparse matrices. Such a matrix has a row for each entry of an
array, a column for each variable, and a last column for the constant term. NaN stands for a number
that the closure or the point decides. An operation that has no rule here gives a `Dense` array,
which only costs speed.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from scipy.sparse import csr_array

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
from jaxsdp._backend.jaxprs import all_equations, apply, inner_jaxprs, is_inexact, needed_equations
from jaxsdp._backend.tracing import is_traced
from jaxsdp._minimize.interactions import Interactions, support
from jaxsdp._minimize.operations import FLAT, ScanLayout, is_entrywise, names

# An array counts as dense if its matrix has more rows or entries than these.
MOST_ROWS = 2**22
MOST_ENTRIES = 2**24
_FEW_ENTRIES = 2**21  # the same limit for a product that is more than half full
_MOST_UNROLLED = 3000  # operations of a loop, each of which takes about a millisecond here
_WIDENING = 1.25  # of the variables that a dense array would seem to read, from which it is listed
_MOST_TERMS = 2**28  # of a product, with those whose coefficients are zero


class Closed(NamedTuple):
    """An array of data, which has no derivative in the variables."""

    entries: np.ndarray | None = None  # if some are known, with NaN for the others


class Dense(NamedTuple):
    """An array of which each entry may depend on each of these variables."""

    variables: np.ndarray


Value: TypeAlias = np.ndarray | Closed | csr_array | Dense

_LINEAR = names("convert_element_type cumsum fft reduce_sum reduce_window_sum scatter-add")
_REARRANGEMENTS = names(
    "broadcast_in_dim copy dynamic_slice gather reshape rev slice split squeeze tile transpose "
    "unstack"
)
# These only move entries. Each has the slice of its inputs that it moves, and the rest are indices.
_MOVES = dict.fromkeys(_REARRANGEMENTS, slice(0, 1)) | {
    "concatenate": slice(None),
    "stack": slice(None),
    "pad": slice(None),
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
}
_PRODUCTS = names("conv_general_dilated dot_general mul")
# The parameters that change when a move is applied to row numbers.
_ON_NUMBERS: dict[str, dict[str, object]] = {
    "gather": {"fill_value": 0},
    "scatter": {"update_jaxpr": None},
}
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


def find_matrix(
    function: ClosedJaxpr, variables: int, seen: Interactions | None = None
) -> list[csr_array | Dense]:
    """Return the matrix of each result of a function.

    Args:
        function: Its last argument is the vector of variables, and the others are the closure.
        variables: The length of that vector.
        seen: It is told which variables meet in an operation that is not linear.
    """
    jaxpr = open_jaxpr(function)[0]
    closure = [Closed()] * (len(jaxpr.invars) - 1)
    identity = scipy.sparse.eye_array(variables, variables + 1, format="csr")
    with eval_context(), np.errstate(all="ignore"):
        results = _run(function, [*closure, identity], seen or Interactions(variables))
    shapes = [aval_of(var).shape for var in jaxpr.outvars]
    return [
        value if isinstance(value, Dense) else _as_matrix(value, shape, shape, variables + 1)
        for value, shape in zip(results, shapes, strict=True)
    ]


def _run(function: AnyJaxpr, arguments: Sequence[Value], seen: Interactions) -> list[Value]:
    jaxpr, constants = open_jaxpr(function)
    known = [Closed() if is_traced(part) else np.asarray(part) for part in constants]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*known, *arguments), strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, Literal):
            return np.asarray(atom.val, aval_of(atom).dtype)
        return values[atom]

    for eqn in _needed(jaxpr):
        found = _apply(eqn, list(map(read, eqn.invars)), seen)
        values.update(zip(eqn.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the operations on which the results' derivatives depend.

    A flat operation loses its inputs, so whatever only feeds it is left out.
    """

    def cut_off(eqn: JaxprEqn) -> JaxprEqn:
        is_flat = eqn.primitive.name in FLAT and any(is_inexact(var.aval) for var in eqn.invars)
        return eqn.replace(invars=[]) if is_flat else eqn

    return needed_equations(list(map(cut_off, jaxpr.eqns)), jaxpr.outvars)


def _apply(eqn: JaxprEqn, inputs: list[Value], seen: Interactions) -> list[Value]:
    """Run one operation on known arrays, on unknown data, or on matrices."""
    name = eqn.primitive.name
    count = len(eqn.outvars)
    width = seen.variables + 1
    if name in CALLS:
        return _run(inner_jaxprs(eqn)[0], inputs, seen)
    if name == "cond" and isinstance(inputs[0], np.ndarray):
        return _run(eqn.params["branches"][int(inputs[0])], inputs[1:], seen)

    results = list(map(aval_of, eqn.outvars))
    is_too_large = any(kind.size > MOST_ROWS for kind in results)
    is_cut_off = name in FLAT and not inputs
    is_known = all(isinstance(value, np.ndarray) for value in inputs) and not is_cut_off
    has_key = not all(isinstance(kind.dtype, np.dtype) for kind in results)
    if is_known and not (has_key or is_too_large or inner_jaxprs(eqn)):
        return _evaluate(eqn, inputs)
    moving = [value for value in inputs if isinstance(value, csr_array | Dense)]
    if not moving or not any(map(is_inexact, results)):
        found = None if moving or is_too_large else _partly_known(eqn, inputs)
        return list(map(Closed, found or [None] * count))

    dense = Dense(reduce(np.union1d, map(_variables_of, moving)))
    if name == "scan" and not is_too_large:
        found = _unrolled(eqn, inputs, seen)
        if found is not None:
            return [dense if each is None else each for each in found]
    if name in _SUMS or name in _MOVES:
        inputs = _listed_where_worthwhile(eqn, inputs, dense, width)
    is_product = name in _PRODUCTS or (name == "div" and isinstance(inputs[1], np.ndarray | Closed))
    is_scaling = is_product and len(moving) == 1
    is_linear = name in _MOVES or name in _SUMS or name in _LINEAR or is_scaling
    has_no_pattern = is_too_large or any(isinstance(value, Dense) for value in inputs)
    found = None if has_no_pattern else _by_rule(eqn, inputs, is_linear, seen, width)
    if found is None and not is_linear:
        seen.all_of(dense.variables)
    return [dense if each is None else each for each in found or [None] * count]


def _variables_of(value: csr_array | Dense) -> np.ndarray:
    return value.variables if isinstance(value, Dense) else support(value)


def _listed_where_worthwhile(
    eqn: JaxprEqn, inputs: list[Value], together: Dense, width: int
) -> list[Value]:
    """Turn the dense inputs of a sum or a move into matrices, if a dense result would lose much."""
    counts = [len(value.variables) for value in inputs if isinstance(value, Dense)]
    has_matrix = any(isinstance(value, csr_array) for value in inputs)
    joins = has_matrix and eqn.primitive.name in ("concatenate", "stack")
    if not counts or not (joins or len(together.variables) > _WIDENING * min(counts)):
        return inputs
    if aval_of(eqn.outvars[0]).size * max(counts) > MOST_ENTRIES:
        return inputs
    return [
        filled(value, kind.size, width, kind.dtype) if isinstance(value, Dense) else value
        for value, kind in zip(inputs, map(aval_of, eqn.invars), strict=True)
    ]


def filled(dense: Dense, rows: int, width: int, dtype: DTypeLike = float) -> csr_array:
    """Return the matrix of a dense array, with a constant term in each row."""
    columns = np.append(dense.variables, width - 1)
    starts = np.arange(rows + 1) * len(columns)
    entries = np.full(starts[-1], _unknown_number(dtype))
    return csr_array((entries, np.tile(columns, rows), starts), (rows, width))


def _unrolled(eqn: JaxprEqn, inputs: list[Value], seen: Interactions) -> list[Value | None] | None:
    """Follow a short `scan` turn by turn. A stacked result is None if it is dense."""
    (body,) = inner_jaxprs(eqn)
    length = eqn.params["length"]
    if not 0 < length * sum(1 for _ in all_equations(body)) <= _MOST_UNROLLED:
        return None
    layout = ScanLayout.of(eqn)
    carried = layout.carry_count
    carry = inputs[layout.carries]
    turns = []
    entries = 0
    for turn in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        slices = [_slice(value, turn, length) for value in inputs[layout.scanned]]
        results = _run(body, [*inputs[layout.constants], *carry, *slices], seen)
        entries += sum(part.nnz for part in results if isinstance(part, csr_array))
        if entries > MOST_ENTRIES:
            return None
        carry = results[:carried]
        turns.append(results[carried:])
    if eqn.params["reverse"]:
        turns.reverse()
    shapes = [aval_of(var).shape for var in open_jaxpr(body)[0].outvars[carried:]]
    stacks = zip(zip(*turns, strict=True), shapes, strict=True)
    return [*carry, *(_stacked(parts, shape, seen.variables + 1) for parts, shape in stacks)]


def _slice(value: Value, turn: int, length: int) -> Value:
    if isinstance(value, csr_array):
        rows = value.shape[0] // length
        return value[turn * rows : (turn + 1) * rows]
    if isinstance(value, Closed) and value.entries is not None:
        return Closed(np.asarray(value.entries[turn]))
    return np.asarray(value[turn]) if isinstance(value, np.ndarray) else value


def _stacked(parts: Sequence[Value], shape: tuple[int, ...], width: int) -> Value | None:
    if any(isinstance(part, Dense) for part in parts):
        return None
    if not any(isinstance(part, csr_array) for part in parts):
        return Closed()
    return scipy.sparse.vstack([_as_matrix(part, shape, shape, width) for part in parts], "csr")


def _partly_known(eqn: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    """Return the entries of the results of an operation on real data, if some stay known."""
    name = eqn.primitive.name
    kinds = list(map(aval_of, eqn.invars))
    is_real = [jnp.issubdtype(kind.dtype, jnp.floating) for kind in kinds]
    reals = [value for value, flag in zip(inputs, is_real, strict=True) if flag]
    indices = [value for value, flag in zip(inputs, is_real, strict=True) if not flag]
    knows_indices = all(isinstance(value, np.ndarray) for value in indices)
    gives_reals = all(aval_of(var).dtype.kind == "f" for var in eqn.outvars)
    if not (knows_indices and gives_reals) or all(map(_is_unknown, reals)):
        return None
    arrays = [
        np.asarray(_entries(value, kind.shape), kind.dtype)
        for value, kind in zip(inputs, kinds, strict=True)
    ]
    if name in _MOVES:
        return _evaluate(eqn, arrays)
    if name in _SUMS:
        found = _SUMS[name](*arrays)
    elif name == "convert_element_type":
        found = arrays[0].astype(aval_of(eqn.outvars[0]).dtype)
    elif name == "mul":
        found = np.where((arrays[0] == 0) | (arrays[1] == 0), 0, arrays[0] * arrays[1])
    elif name == "div":
        found = np.where(arrays[0] == 0, 0, arrays[0] / arrays[1])
    elif name == "dot_general":
        (counts,) = _evaluate(eqn, [(array != 0).astype(array.dtype) for array in arrays])
        found = np.where(counts == 0, 0, np.nan)
    else:
        return None
    return None if np.isnan(found).all() else [found]


def _is_unknown(value: Value) -> bool:
    return isinstance(value, Closed) and value.entries is None


def _entries(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the entries of an array of data, with NaN for those that are not known."""
    if not isinstance(value, Closed):
        return value
    return np.broadcast_to(np.nan, shape) if value.entries is None else value.entries


def _by_rule(
    eqn: JaxprEqn, inputs: list[Any], is_linear: bool, seen: Interactions, width: int
) -> list | None:
    """Return the matrices of an operation's results, or None if there is no rule for it."""
    name = eqn.primitive.name
    shapes = [aval_of(var).shape for var in eqn.invars]
    result = aval_of(eqn.outvars[0])

    def spread(k: int) -> csr_array:
        return _as_matrix(inputs[k], shapes[k], result.shape, width)

    if name in _MOVES and not (name == "select_n" and isinstance(inputs[0], Closed)):
        return _move(eqn, inputs, width)
    if name in _SUMS:
        return [_SUMS[name](*map(spread, range(len(inputs))))]
    if name == "convert_element_type":
        return [inputs[0] if result.dtype.kind == "c" else inputs[0].real]
    if name == "scatter-add":
        return [_scattered(eqn, inputs, width)]
    if is_linear and name != "select_n":
        return [_product(eqn, inputs)] if name in ("reduce_sum", "div", *_PRODUCTS) else None
    if name == "dot_general":
        return _bilinear(eqn, inputs, seen)
    if not is_entrywise(eqn):
        return None
    moving = [k for k, value in enumerate(inputs) if isinstance(value, csr_array)]
    parts = [_unknown(spread(k), np.dtype(float)) for k in moving]
    total = reduce(operator.add, parts)
    if not is_linear:
        seen.pairs_of(*(parts if name == "mul" else (total, total)))
    return [_unknown(total, aval_of(var).dtype) for var in eqn.outvars]


def _bilinear(eqn: JaxprEqn, inputs: list[Any], seen: Interactions) -> list | None:
    """Return the matrix of a `dot_general` whose factors both depend on the variables."""
    left, right = inputs
    of_left = _product(eqn, [left, Closed()])
    of_right = _product(eqn, [Closed(), right])
    if of_left is None or of_right is None:
        return None
    rows = (_terms(eqn, _numbers(aval_of(var).shape), k) for k, var in enumerate(eqn.invars))
    left_rows, right_rows = np.broadcast_arrays(*rows)
    seen.pairs_of(left[left_rows.ravel()], right[right_rows.ravel()])
    return [_unknown(of_left + of_right, aval_of(eqn.outvars[0]).dtype)]


def _unknown(matrix: csr_array, dtype: np.dtype) -> csr_array:
    """Return a matrix with unknown numbers in the same places, and a constant term in each row."""
    rows, width = matrix.shape
    matrix = matrix + filled(Dense(np.zeros(0, int)), rows, width)
    entries = np.full(matrix.nnz, _unknown_number(dtype))
    return csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def _unknown_number(dtype: DTypeLike) -> complex:
    return np.nan + 1j * np.nan if np.dtype(dtype).kind == "c" else np.nan


def _evaluate(eqn: JaxprEqn, inputs: Sequence[Value], **changes: object) -> list[Any]:
    return list(map(np.asarray, apply(eqn, inputs, **changes)))


def _numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _as_matrix(value: Any, own: tuple[int, ...], shape: tuple[int, ...], width: int) -> csr_array:
    """Return the matrix of an array of the shape `own`, broadcast to `shape`."""
    if isinstance(value, np.ndarray | Closed):
        entries = np.broadcast_to(_entries(value, own), shape).ravel()
        (row,) = np.nonzero(entries)
        places = row, np.full(len(row), width - 1)
        return csr_array((entries[row] * np.float64(1), places), (len(entries), width))
    return value if own == shape else value[np.broadcast_to(_numbers(own), shape).ravel()]


def _move(eqn: JaxprEqn, inputs: list[Value], width: int) -> list[csr_array | None]:
    """Run a move on the numbers of the rows. The number 0 is an entry that comes from nowhere."""
    moved = range(len(inputs))[_MOVES[eqn.primitive.name]]
    numbered = list(inputs)
    rows = [csr_array((1, width))]
    if not all(k in moved or isinstance(value, np.ndarray) for k, value in enumerate(inputs)):
        return [None] * len(eqn.outvars)
    for k in moved:
        shape = aval_of(eqn.invars[k]).shape
        numbered[k] = _numbers(shape) + np.int32(sum(part.shape[0] for part in rows))
        rows.append(_as_matrix(inputs[k], shape, shape, width))
    changes = _ON_NUMBERS.get(eqn.primitive.name, {})
    stacked = scipy.sparse.vstack(rows, "csr")
    sources = [source.ravel() for source in _evaluate(eqn, numbered, **changes)]
    lengths = np.diff(stacked.indptr)
    return [
        stacked[source] if source.all() and lengths[source].sum() <= MOST_ENTRIES else None
        for source in sources
    ]


def _product(eqn: JaxprEqn, inputs: list[Any]) -> csr_array | None:
    """Run an operation that multiplies one moving array by data, and adds up some of the terms."""
    name = eqn.primitive.name
    shapes = [aval_of(var).shape for var in eqn.invars]
    shape = aval_of(eqn.outvars[0]).shape
    side = next(k for k, value in enumerate(inputs) if isinstance(value, csr_array))
    matrix = inputs[side]
    source = _numbers(shapes[side])
    if name == "reduce_sum":
        return _summed(matrix, _terms_last(source, (), eqn.params["axes"]), np.ones(()))
    other = inputs[1 - side]
    weights = _entries(other, shapes[1 - side])
    if name == "conv_general_dilated":
        return _convolved(eqn, matrix, weights) if side == 0 else None
    if name != "dot_general":
        weights = 1 / weights if name == "div" else weights
        source, weights = (np.broadcast_to(part, shape)[..., None] for part in (source, weights))
        return _summed(matrix, source, weights)
    source = _terms(eqn, source, side)
    if not _is_unknown(other):
        return _summed(matrix, source, _terms(eqn, weights, 1 - side))
    # All entries that read the same variables have the same pattern.
    distinct = _summed(matrix, source, np.array(np.nan))
    if distinct is None or not distinct.shape[0]:
        return distinct
    copies = math.prod(shape) // distinct.shape[0]
    is_full = 2 * distinct.nnz > distinct.shape[0] * len(support(distinct))
    if distinct.nnz * copies > (_FEW_ENTRIES if is_full else MOST_ENTRIES):
        return None
    layout = list(source.shape[:-1])
    layout[2 - side] = copies
    return distinct[np.broadcast_to(_numbers(source.shape[:-1]), layout).ravel()]


def _summed(matrix: csr_array, source: np.ndarray, weights: np.ndarray) -> csr_array | None:
    """Return weighted sums of rows, along the last axis of the row numbers and their weights."""
    is_used = weights != 0
    source, weights, used = np.broadcast_arrays(source, weights, is_used)
    count = source.size * is_used.sum() // max(is_used.size, 1)
    row_length = max(matrix.nnz / max(matrix.shape[0], 1), 1)
    if source.size > _MOST_TERMS or count * row_length > MOST_ENTRIES:
        return None
    starts = np.append(0, np.cumsum(used.sum(-1)))
    shape = len(starts) - 1, matrix.shape[0]
    return csr_array((weights[used] * np.float64(1), source[used], starts), shape) @ matrix


def _convolved(eqn: JaxprEqn, matrix: csr_array, kernel: np.ndarray) -> csr_array | None:
    """Return the matrix of a convolution of a moving image with a kernel of data."""
    image_axes, kernel_axes, result_axes = eqn.params["dimension_numbers"]
    result_shape = aval_of(eqn.outvars[0]).shape
    kernel = kernel.transpose(kernel_axes)
    term_count = math.prod(result_shape) * kernel[:1].size
    if eqn.params["batch_group_count"] != 1 or term_count > MOST_ENTRIES:
        return None
    image = _numbers(aval_of(eqn.invars[0]).shape).transpose(image_axes)
    # The terms have the result's axes, then one for the channel and those of the kernel's window.
    grids = np.indices((*result_shape, *kernel.shape[1:]), sparse=True)
    member, output, *places = (grids[axis] for axis in result_axes)
    channel, *offsets = grids[len(result_shape) :]
    group = output // (len(kernel) // eqn.params["feature_group_count"])
    index = [member, group * kernel.shape[1] + channel]
    weights = kernel[(output, channel, *offsets)]
    for axis, size in enumerate(image.shape[2:]):
        corner = places[axis] * eqn.params["window_strides"][axis] - eqn.params["padding"][axis][0]
        stretched = corner + offsets[axis] * eqn.params["rhs_dilation"][axis]
        place, remainder = np.divmod(stretched, eqn.params["lhs_dilation"][axis])
        weights = np.where((remainder == 0) & (place >= 0) & (place < size), weights, 0)
        index.append(np.clip(place, 0, size - 1))
    terms = np.broadcast_arrays(image[tuple(index)], weights)
    return _summed(matrix, *(part.reshape(math.prod(result_shape), -1) for part in terms))


def _scattered(eqn: JaxprEqn, inputs: list[Any], width: int) -> csr_array | None:
    """Return the matrix of a `scatter-add`. Its transpose tells where each update goes."""
    if not isinstance(inputs[1], np.ndarray):
        return None
    shape, _, own = (aval_of(var).shape for var in eqn.invars)

    def scatter(updates: jax.Array) -> jax.Array:
        return apply(eqn, [np.zeros(shape, dtype), inputs[1], updates])[0]

    dtype = aval_of(eqn.outvars[0]).dtype
    if jnp.finfo(dtype).eps * math.prod(shape) >= 1:  # The numbers of the entries would be rounded.
        return None
    gather = jax.linear_transpose(scatter, jax.ShapeDtypeStruct(own, dtype))
    targets = np.asarray(gather((_numbers(shape) + 1).astype(dtype))[0]).real.astype(int).ravel()
    (kept,) = np.nonzero(targets)
    places = targets[kept] - 1, kept
    adding = csr_array((np.ones(len(kept)), places), (math.prod(shape), len(targets)))
    updates = _as_matrix(inputs[2], own, own, width)
    return _as_matrix(inputs[0], shape, shape, width) + adding @ updates


def _terms(product: JaxprEqn, array: np.ndarray, side: int) -> np.ndarray:
    """Give one factor of a `dot_general` four axes.

    They are the batch, what the left factor keeps, what the right one keeps, and what is summed.
    """
    summed, batch = product.params["dimension_numbers"]
    return np.expand_dims(_terms_last(array, batch[side], summed[side]), 2 - side)


def _terms_last(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """Give an array three axes: the batch, what is kept, and what is summed."""
    groups = batch, [axis for axis in range(array.ndim) if axis not in (*batch, *summed)], summed
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)
