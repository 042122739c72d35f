"""The short columns of a sparse Cholesky factor, four at a time and row by row, for a CPU.

XLA compiles a loop that touches under a kilobyte in each turn into one native function, nested loops included. The
loops here must stay that small. Each turn writes once, after all its reads, or XLA copies the whole array each time.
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

T = TypeVar("T")

STRIP = 4  # pivots
_UPDATE = 10.0  # nanoseconds, for one row of an update
_ROW = 60.0  # nanoseconds, for one row of the factor through the solves of a step
_LEVEL = 1000.0  # nanoseconds, for the loops of one level
_MOST_ROW_BYTES = (
    64  # of the right-hand sides in one sweep, so that a turn stays under the kilobyte
)
_ROWS_PER_RUN = 3  # of a strip's rows that are pivots of the same later strip


@pytree
class Windows:
    """Consecutive ranges of indices, one for each turn of a loop."""

    bounds: Array
    size: int = static()  # of the longest range

    @property
    def count(self) -> int:
        return len(self.bounds) - 1


def _windows(bounds: np.ndarray) -> Windows:
    return Windows(indices(bounds), max(int(np.diff(bounds).max()), 1))


def _turn_bounds(levels: np.ndarray, work: np.ndarray) -> np.ndarray:
    before = np.cumsum(work) - work
    within_level = before - before[np.searchsorted(levels, levels)]
    piece = within_level * (levels[-1] + 1) // work.sum()
    is_first = (np.diff(levels, prepend=-1) != 0) | (np.diff(piece, prepend=-1) != 0)
    return np.append(np.flatnonzero(is_first), len(levels))


class Strips(NamedTuple):
    """The rows of all strips are one array of four columns. Each strip's pivots come first, and then its reach."""

    ends: Array  # (levels, 3): of each level's slots, rows and runs. The strips of a level are independent.
    pivots: Array  # the row of each slot
    runs: Array  # (runs, 7): a range of rows, the offset of its updates, and the rows that stand for four later columns
    targets: Array  # the row of the store that each update changes
    written: Array  # for each row, the entry that a forward sweep changes
    read: Array  # and the first of the four that it reads
    strip_windows: Windows
    row_windows: Windows
    update_windows: Windows
    sweep_windows: Windows


def strip_cost(heights: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    """The time of a step, and the numbers held."""
    rows = (heights + STRIP).sum()
    updates = (heights * (heights / (2 * _ROWS_PER_RUN) + 1)).sum()
    return _UPDATE * updates + _ROW * rows + _LEVEL * levels.max(
        initial=0
    ), updates / 2 + 3 * STRIP * rows


def plan_strips(
    starts: np.ndarray,
    levels: np.ndarray,
    slots: np.ndarray,
    length: int,
    address: Callable[..., np.ndarray],
) -> Strips:
    """From each strip's first row and level, the slot of each row, and the number of all slots."""
    strip = np.repeat(np.arange(len(levels)), np.diff(starts))
    is_pivot = np.arange(len(slots)) - starts[strip] < STRIP
    below = np.flatnonzero(~is_pivot)
    is_first = (np.diff(below, prepend=-2) > 1) | (np.diff(slots[below] // STRIP, prepend=-1) != 0)
    first = below[is_first]
    stop = starts[strip[below[is_first]] + 1]
    lengths = stop - first
    columns = np.full((len(first), STRIP), len(slots))  # the row past the last is zero
    columns[np.cumsum(is_first) - 1, slots[below] % STRIP] = below
    targets = []
    for part in np.array_split(
        np.arange(len(first)), 1 + lengths.sum() // 2**20
    ):  # bounds the planning's memory
        counts = lengths[part]
        rows = np.arange(counts.sum()) + np.repeat(stop[part] - np.cumsum(counts), counts)
        targets.append(
            address(np.repeat(slots[first[part]] // STRIP * STRIP, counts), slots[rows]) // STRIP
        )
    runs = np.pad(
        np.column_stack([first, stop, np.cumsum(lengths) - stop, columns]), ((0, 1), (0, 0))
    )
    done = np.cumsum(np.bincount(levels))
    ends = np.column_stack([STRIP * done, starts[done], np.searchsorted(first, starts[done])])
    sweeps = slots + length * is_pivot, STRIP * strip + length * ~is_pivot
    first_update = np.append(0, np.cumsum(lengths))[np.searchsorted(first, starts)]
    turns = _turn_bounds(levels, np.diff(starts + first_update))
    return Strips(
        *map(
            indices,
            (ends, np.flatnonzero(is_pivot), runs, np.concatenate([*targets, [0]]), *sweeps),
        ),
        _windows(turns),
        _windows(starts[turns]),
        _windows(first_update[turns]),
        _windows(starts[_turn_bounds(levels, np.diff(starts))]),
    )


def _at(array: Array, index: ArrayLike) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _rows(array: Array, first: ArrayLike) -> Array:
    return lax.dynamic_slice_in_dim(array, first, STRIP, allow_negative_indices=False)


def _put(array: Array, first: ArrayLike, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)


def _each(
    start: ArrayLike, stop: ArrayLike, step: Callable[[Array, T], T], state: T, like: object = None
) -> tuple[Array, T]:
    def turn(old: tuple[Array, T]) -> tuple[Array, T]:
        return old[0] + 1, step(*old)

    return iterate(lambda old: old[0] < stop, turn, (jnp.int32(start), state), like)


def _mix(weights: Array, rows: Array) -> Array:
    """weights·rows, written out so that it fuses."""
    return (weights[0] * rows[0] + weights[1] * rows[1]) + (
        weights[2] * rows[2] + weights[3] * rows[3]
    )


def usable_pivot(pivot: Array, weight: Array) -> Array:
    """A pivot that round-off has eaten belongs to a dependent row, or to padding. It gets its row's weight instead.

    One that is clearly negative shows that errors have grown. It stays, and its root is NaN. So with a weight of zero,
    only a definite matrix has a factor.
    """
    is_eaten = (pivot <= epsilon(pivot) * weight) & (pivot >= -(epsilon(pivot) ** 0.5) * weight)
    return jnp.where(is_eaten, weight, pivot)


@in_turn
def _factor(store: Array, weights: Array, *plan: Array) -> tuple[Array, Array]:
    ends, pivots, runs, targets, written, read = plan
    length = len(weights)

    def level(k: Array, state: tuple) -> tuple:
        (slot, row, run), inverses, factor, work = state

        def invert(slot: Array, inverses: Array) -> Array:
            """One more row of L⁻¹, by bordering. The later rows are still zero."""
            i = slot & (STRIP - 1)
            earlier = [_at(inverses, slot - i + j) for j in range(STRIP - 1)]
            own = _at(work, _at(pivots, slot))
            lower = [_mix(own, each) for each in earlier]
            scale = lax.rsqrt(
                usable_pivot(_at(own, i) - sum(entry**2 for entry in lower), _at(weights, slot))
            )
            unit = (lax.iota(i.dtype, STRIP) == i).astype(own.dtype)
            return _put(
                inverses, slot, scale * (unit - sum(map(jnp.multiply, lower, earlier)))[None]
            )

        def divide(row: Array, factor: Array) -> Array:
            return _put(
                factor, row, _mix(_at(work, row), _rows(inverses, _at(read, row) - length).T)[None]
            )

        def spread(run: Array, work: Array) -> Array:
            first, stop, offset, *rows = _at(runs, run)
            columns = jnp.stack([_at(factor, row) for row in rows], 1)

            def update(row: Array, work: Array) -> Array:
                target = _at(targets, row + offset)
                return _put(
                    work, target, (_at(work, target) - _mix(_at(factor, row), columns))[None]
                )

            return _each(first, stop, update, work)[1]

        last_slot, last_row, last_run = _at(ends, k)
        slot, inverses = _each(slot, last_slot, invert, inverses)
        row, factor = _each(row, last_row, divide, factor)
        run, updated = _each(run, last_run, spread, work)
        return (slot, row, run), inverses, factor, updated

    blanks = (jnp.zeros((count, STRIP), store.dtype) for count in (len(pivots), len(written) + 1))
    start: tuple = (jnp.int32(0),) * 3, *blanks, store.reshape(-1, STRIP)
    _, inverses, factor, work = _each(0, len(ends), level, start, (weights, plan))[1]
    return work.ravel(), factor.at[pivots].set(-inverses, mode="promise_in_bounds")


# Both sweeps work on one array: a row for each slot, and then for the strips' slots once more, for what lies between
# the sweeps. It has a column for each right-hand side.


@in_turn
def _solve_forward(x: Array, factor: Array, written: Array, read: Array) -> Array:
    def update(a: Array, x: Array) -> Array:
        slot = _at(written, a)
        return _put(x, slot, (_at(x, slot) - _mix(_at(factor, a), _rows(x, _at(read, a))))[None])

    return _each(0, len(written), update, x, (factor, written))[1]


@in_turn
def _solve_backward(x: Array, factor: Array, read: Array, written: Array) -> Array:
    def update(turn: Array, x: Array) -> Array:
        a = len(read) - 1 - turn
        first = _at(written, a)
        return _put(
            x, first, _rows(x, first) - _at(factor, a)[:, None] * _at(x, _at(read, a))[None]
        )

    return _each(0, len(read), update, x, (factor, read))[1]


def sweep(x: Array, factor: Array, plan: Strips, is_backward: bool) -> Array:
    def solve(x: Array) -> Array:
        return (_solve_backward if is_backward else _solve_forward)(
            x, factor, plan.written, plan.read
        )

    if (pieces := -(-x.shape[1] * x.dtype.itemsize // _MOST_ROW_BYTES)) == 1:
        return solve(x)
    padded = jnp.pad(x, ((0, 0), (0, -x.shape[1] % pieces))).reshape(len(x), pieces, -1)
    return lax.map(solve, padded.swapaxes(0, 1)).swapaxes(0, 1).reshape(len(x), -1)[:, : x.shape[1]]


def factor_strips(store: Array, weights: Array, plan: Strips) -> tuple[Array, Array]:
    """The store after the strips' updates, and their rows of the factor, with −L⁻¹ for each triangle L."""
    return _factor(store, weights, *plan[:6])
