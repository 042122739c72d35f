"""Factor and solve with the short columns of a sparse Cholesky factor, row by row, on a CPU.

A strip has four pivots. The rows of all strips form one array of four columns, in which each strip
has the rows of its pivots and then those that it reaches. Each level of strips takes three stages:

    invert  finds L⁻¹ for the pivots' block LLᵀ of each strip,
    divide  multiplies each of the strip's rows by L⁻ᵀ, which gives the factor's rows,
    update  subtracts products of those rows from the later strips and panels.

The updates come in *runs*. A run belongs to the rows of a strip that are pivots of one later set of
four columns, and it updates those columns in every row from there to the strip's end.

XLA compiles a loop that touches under a kilobyte in each turn into one native function, nested
loops included. The loops here must stay that small. Each turn writes once, after all its reads, or
else XLA copies the whole array each time. That makes this way 2 to 15 times as fast on a CPU as
`strip_levels`, which accelerators need.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp._backend.indexing import indices
from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.tracing import in_turn, iterate, pytree, static
from jaxsdp._schur.costs import Prices

T = TypeVar("T")

STRIP = 4  # pivots

# These are a CPU's nanoseconds in one step. On other devices they scale with `Prices.traffic`.
_UPDATE = 10.0  # for one row of an update
_ROW = 60.0  # for one row of the factor, through the solves
_LEVEL = 1000.0  # for the loops of one level
_LEVEL_KERNELS = 160  # that `strip_levels` launches for one level, in the factor and the solves
_ROWS_PER_RUN = 3  # the usual number of a strip's rows that are pivots of the same later strip

_MOST_ROW_BYTES = 64  # of the right-hand sides in one sweep, so that a turn stays under a kilobyte
_PLANNED_AT_ONCE = 2**20  # updates, which bounds the memory of planning


@pytree
class Windows:
    """Consecutive ranges of indices, one for each turn of a loop in `strip_levels`."""

    bounds: Array
    size: int = static()  # of the longest range

    @property
    def count(self) -> int:
        return len(self.bounds) - 1


class Strips(NamedTuple):
    """The tables of all strips.

    A solve works on an array x that has a row for each slot, followed by a second row for each of
    the strips' slots. Those hold the results of the forward sweep.
    """

    ends: Array  # (levels, 3): where each level's slots, rows and runs end
    pivots: Array  # the row of each slot
    # Each run has seven numbers: its first row, the end of its rows, the offset from a row to the
    # number of its update, and the rows that stand for the four later columns.
    runs: Array
    targets: Array  # the row of the store that each update changes
    written: Array  # for each row, the row of x that the forward sweep changes
    read: Array  # for each row, the first of the four rows of x that the forward sweep reads
    # `strip_levels` takes these in the same turn of the factorisation.
    strip_windows: Windows
    row_windows: Windows
    update_windows: Windows
    sweep_windows: Windows  # of rows, for the turns of a solve


def strip_cost(heights: np.ndarray, levels: np.ndarray, prices: Prices) -> tuple[float, float]:
    """Return the time of the factor and the solves of one step, and the numbers held."""
    rows = (heights + STRIP).sum()
    updates = (heights * (heights / (2 * _ROWS_PER_RUN) + 1)).sum()
    depth = levels.max(initial=0)
    work = (_UPDATE * updates + _ROW * rows + _LEVEL * depth) * prices.traffic
    latency = (depth + 1) * _LEVEL_KERNELS * prices.launch
    return work + latency, updates / 2 + 3 * STRIP * rows


def plan_strips(
    starts: np.ndarray,
    levels: np.ndarray,
    slots: np.ndarray,
    slot_count: int,
    address: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Strips:
    """Make the tables.

    Args:
        starts: The first row of each strip, and then the count of all rows.
        levels: The level of each strip, in ascending order.
        slots: The slot of each row.
        slot_count: The slots of the whole factor, with the spare one.
        address: The map from an earlier and a later slot to the address of their entry.
    """
    strip = np.repeat(np.arange(len(levels)), np.diff(starts))  # of each row
    is_pivot = np.arange(len(slots)) - starts[strip] < STRIP
    below = np.flatnonzero(~is_pivot)

    is_in_new_strip = np.diff(below, prepend=-2) > 1
    begins_run = is_in_new_strip | (np.diff(slots[below] // STRIP, prepend=-1) != 0)
    first = below[begins_run]
    stop = starts[strip[first] + 1]
    updates_before = np.append(0, np.cumsum(stop - first))
    columns = np.full((len(first), STRIP), len(slots))  # The row past the last is zero.
    columns[np.cumsum(begins_run) - 1, slots[below] % STRIP] = below
    runs = np.column_stack([first, stop, updates_before[:-1] - first, columns])

    runs_before = np.searchsorted(first, starts)  # for each strip
    first_update = updates_before[runs_before]
    level_ends = np.cumsum(np.bincount(levels))
    ends = np.column_stack([STRIP * level_ends, starts[level_ends], runs_before[level_ends]])
    turns = _cut_into_turns(levels, work=np.diff(starts + first_update))
    sweep_turns = _cut_into_turns(levels, work=np.diff(starts))
    return Strips(
        ends=indices(ends),
        pivots=indices(np.flatnonzero(is_pivot)),
        # One more run and one more target keep these arrays from being empty.
        runs=indices(np.pad(runs, ((0, 1), (0, 0)))),
        targets=indices(np.pad(_plan_targets(first, stop, slots, address), (0, 1))),
        written=indices(np.where(is_pivot, slots + slot_count, slots)),
        read=indices(np.where(is_pivot, 0, slot_count) + STRIP * strip),
        strip_windows=_windows(turns),
        row_windows=_windows(starts[turns]),
        update_windows=_windows(first_update[turns]),
        sweep_windows=_windows(starts[sweep_turns]),
    )


def _plan_targets(
    first: np.ndarray,
    stop: np.ndarray,
    slots: np.ndarray,
    address: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the store's row for each update of the runs with these ranges of rows."""
    lengths = stop - first
    targets = []
    for runs in np.array_split(np.arange(len(first)), 1 + lengths.sum() // _PLANNED_AT_ONCE):
        counts = lengths[runs]
        rows = np.arange(counts.sum()) + np.repeat(stop[runs] - np.cumsum(counts), counts)
        first_column = np.repeat(slots[first[runs]] // STRIP * STRIP, counts)
        targets.append(address(first_column, slots[rows]) // STRIP)
    return np.concatenate(targets)


def _cut_into_turns(levels: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Return the first strip of each turn, and then the count of all strips.

    A turn takes strips of one level, up to about the mean work of a level. So there are at most
    twice as many turns as levels, and padding all turns to one size about doubles the work.
    """
    before = np.cumsum(work) - work
    within_level = before - before[np.searchsorted(levels, levels)]
    piece = within_level * (levels[-1] + 1) // work.sum()
    is_first = (np.diff(levels, prepend=-1) != 0) | (np.diff(piece, prepend=-1) != 0)
    return np.append(np.flatnonzero(is_first), len(levels))


def _windows(bounds: np.ndarray) -> Windows:
    return Windows(bounds=indices(bounds), size=max(int(np.diff(bounds).max()), 1))


def usable_pivot(pivot: Array, weight: Array) -> Array:
    """Replace a pivot that is lost in round-off by the weight of its row.

    Such a pivot belongs to a dependent row, or to padding. One that is clearly negative shows that
    errors have grown. It stays, and its root is NaN. So with weights of zero, only a definite
    matrix has a factor.
    """
    eps = epsilon(pivot)
    is_lost = (pivot <= eps * weight) & (pivot >= -(eps**0.5) * weight)
    return jnp.where(is_lost, weight, pivot)


def _at(array: Array, index: ArrayLike) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _four_rows(array: Array, first: ArrayLike) -> Array:
    return lax.dynamic_slice_in_dim(array, first, STRIP, allow_negative_indices=False)


def _put(array: Array, first: ArrayLike, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)


def _loop(
    start: ArrayLike, stop: ArrayLike, step: Callable[[Array, T], T], state: T, like: object = None
) -> tuple[Array, T]:
    """Apply `step(index, state)` over a range. Return the index after the last, and the state."""

    def proceeds(old: tuple[Array, T]) -> Array:
        index, _ = old
        return index < stop

    def turn(old: tuple[Array, T]) -> tuple[Array, T]:
        index, state = old
        return index + 1, step(index, state)

    return iterate(proceeds, turn, (jnp.int32(start), state), like)


def _mix(weights: Array, rows: Array) -> Array:
    """Return weights·rows for four rows. It is written out, so that XLA fuses it."""
    first_half = weights[0] * rows[0] + weights[1] * rows[1]
    second_half = weights[2] * rows[2] + weights[3] * rows[3]
    return first_half + second_half


class _Progress(NamedTuple):
    slot: Array  # the first of the next level, and the same for its rows and runs
    row: Array
    run: Array
    inverses: Array  # the rows of each strip's L⁻¹
    factor: Array
    store: Array  # as rows of four, after the updates so far


@in_turn
def _factor(
    store: Array,
    weights: Array,
    ends: Array,
    pivots: Array,
    runs: Array,
    targets: Array,
    read: Array,
) -> tuple[Array, Array]:
    slot_count = len(weights)

    def one_level(level: Array, old: _Progress) -> _Progress:
        def invert(slot: Array, inverses: Array) -> Array:
            """Compute one more row of L⁻¹ from the earlier ones. The later rows are still zero."""
            i = slot & (STRIP - 1)
            earlier = [_at(inverses, slot - i + j) for j in range(STRIP - 1)]
            entries = _at(old.store, _at(pivots, slot))
            lower = [_mix(entries, each) for each in earlier]  # row i of L
            pivot = _at(entries, i) - sum(entry**2 for entry in lower)
            scale = lax.rsqrt(usable_pivot(pivot, _at(weights, slot)))
            unit = (lax.iota(i.dtype, STRIP) == i).astype(entries.dtype)
            new_row = scale * (unit - sum(map(jnp.multiply, lower, earlier)))
            return _put(inverses, slot, new_row[None])

        slot_end, row_end, run_end = _at(ends, level)
        slot, inverses = _loop(old.slot, slot_end, invert, old.inverses)

        def divide(row: Array, factor: Array) -> Array:
            inverse = _four_rows(inverses, _at(read, row) - slot_count)
            return _put(factor, row, _mix(_at(old.store, row), inverse.T)[None])

        row, factor = _loop(old.row, row_end, divide, old.factor)

        def update(run: Array, store: Array) -> Array:
            first, stop, offset, *column_rows = _at(runs, run)
            columns = jnp.stack([_at(factor, each) for each in column_rows], 1)

            def update_row(row: Array, store: Array) -> Array:
                target = _at(targets, row + offset)
                new_row = _at(store, target) - _mix(_at(factor, row), columns)
                return _put(store, target, new_row[None])

            _, store = _loop(first, stop, update_row, store)
            return store

        run, updated = _loop(old.run, run_end, update, old.store)
        return _Progress(slot, row, run, inverses, factor, updated)

    zero = jnp.int32(0)
    start = _Progress(
        slot=zero,
        row=zero,
        run=zero,
        inverses=jnp.zeros((len(pivots), STRIP), store.dtype),
        factor=jnp.zeros((len(read) + 1, STRIP), store.dtype),
        store=store.reshape(-1, STRIP),
    )
    _, done = _loop(
        0, len(ends), one_level, start, like=(weights, ends, pivots, runs, targets, read)
    )
    return done.store.ravel(), done.factor.at[pivots].set(-done.inverses, mode="promise_in_bounds")


def factor_strips(store: Array, weights: Array, plan: Strips) -> tuple[Array, Array]:
    """Return the store after the strips' updates, and their rows of the factor.

    Those rows hold −L⁻¹ in place of each triangle L, so a sweep treats all rows alike.
    """
    return _factor(store, weights, plan.ends, plan.pivots, plan.runs, plan.targets, plan.read)


@in_turn
def _sweep_forward(x: Array, factor: Array, written: Array, read: Array) -> Array:
    def update(row: Array, x: Array) -> Array:
        single = _at(written, row)
        new_row = _at(x, single) - _mix(_at(factor, row), _four_rows(x, _at(read, row)))
        return _put(x, single, new_row[None])

    _, x = _loop(0, len(written), update, x, like=(factor, written))
    return x


@in_turn
def _sweep_backward(x: Array, factor: Array, written: Array, read: Array) -> Array:
    """Apply the transpose of the forward sweep, which reads where that wrote."""

    def update(turn: Array, x: Array) -> Array:
        row = len(written) - 1 - turn
        four = _at(read, row)
        new_rows = _four_rows(x, four) - _at(factor, row)[:, None] * _at(x, _at(written, row))[None]
        return _put(x, four, new_rows)

    _, x = _loop(0, len(written), update, x, like=(factor, written))
    return x


def sweep(x: Array, factor: Array, plan: Strips, is_backward: bool) -> Array:
    """Substitute forward or backward through the strips, in each column of x."""

    def sweep_columns(x: Array) -> Array:
        function = _sweep_backward if is_backward else _sweep_forward
        return function(x, factor, plan.written, plan.read)

    length, columns = x.shape
    pieces = -(-columns * x.dtype.itemsize // _MOST_ROW_BYTES)
    if pieces == 1:
        return sweep_columns(x)
    by_piece = jnp.pad(x, ((0, 0), (0, -columns % pieces))).reshape(length, pieces, -1)
    swept = lax.map(sweep_columns, by_piece.swapaxes(0, 1))
    return swept.swapaxes(0, 1).reshape(length, -1)[:, :columns]
