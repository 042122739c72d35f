"""Compute a sparse Cholesky factor in pure JAX, and solve with it.

The strips come first, then the panels level by level, and then the dense tail. `elimination`
defines these terms and makes the tables, so the compiled program does not grow with the matrix.

A panel with the pivots' block UᵀU and the block B of its reach keeps U⁻ᵀ and P = U⁻ᵀB. Its update
is PᵀP. With the inverse at hand, the solves need only products.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import take
from jaxsdp._backend.linalg import cholesky, cholesky_solve, matmul, short_sum
from jaxsdp._backend.tracing import repeat
from jaxsdp._schur import strip_levels, strips
from jaxsdp._schur.elimination import Group, Sweeps
from jaxsdp._schur.strips import STRIP, usable_pivot
from jaxsdp._schur.terms import add_or_drop, lower_triangles

T = TypeVar("T")

# Below this many multiplications in one product, a library call costs more than a fused sum.
_LEAST_PRODUCT = 10_000


class SparseTriangle(NamedTuple):
    """The values of a factor."""

    strips: Array | None
    panels: list[Array]  # for each group, U⁻ᵀ beside P for every panel
    tail: Array | None

    def has_failed(self) -> Array:
        """Say whether a pivot was negative. Its NaN spreads to the last entry of its triangle."""
        witnesses = [panels[:, :, -1, panels.shape[2] - 1] for panels in self.panels]
        if self.tail is not None:
            witnesses.append(self.tail[-1, -1])
        if self.strips is not None:
            witnesses.append(self.strips)
        return ~jnp.isfinite(sum(part.sum() for part in witnesses))


def _shape(group: Group) -> tuple[int, int, int, int]:
    """Return the counts of chunks, of panels in a chunk, and of a panel's pivots and rows."""
    chunks, count, width = group.pivots.shape
    return chunks, count, width, width + group.reach.shape[2]


def _starts(sweeps: Sweeps) -> list[int]:
    """Return the first address of each group, and then that of the tail."""
    first = 0 if sweeps.strips is None else STRIP * len(sweeps.strips.read)
    return list(accumulate((math.prod(_shape(group)) for group in sweeps.groups), initial=first))


def store_size(sweeps: Sweeps) -> int:
    return _starts(sweeps)[-1] + len(sweeps.tail) * (len(sweeps.tail) + 1)


def blank_triangle(sweeps: Sweeps, dtype: np.dtype) -> SparseTriangle:
    """Return zeros in the shape of a factor."""
    strip_rows = None
    if sweeps.strips is not None:
        strip_rows = jnp.zeros((len(sweeps.strips.read) + 1, STRIP), dtype)
    order = len(sweeps.tail)
    tail = jnp.zeros((order, order), dtype) if order else None
    panels = [jnp.zeros(_shape(group), dtype) for group in sweeps.groups]
    return SparseTriangle(strips=strip_rows, panels=panels, tail=tail)


def _times(a: Array, b: Array) -> Array:
    """Multiply two stacks of matrices."""
    if a.shape[1] * b[0].size < _LEAST_PRODUCT:
        return short_sum(a[..., None] * b[:, None], 2)
    return matmul(a, b)


def _visit_chunks(
    sweeps: Sweeps,
    visit: Callable[[int, Array, T], T],
    state: T,
    like: object,
    is_backward: bool = False,
) -> T:
    """Call `visit(group's number, chunk, state)` for all chunks of panels, level by level.

    A CPU runs a loop for each group in each level. An accelerator would wait for the host to read
    the bounds of those loops. So it runs one loop with fixed bounds, and visits every group in
    every turn.
    """
    if not sweeps.groups:
        return state
    levels = len(sweeps.groups[0].bounds) - 1

    def visit_from(k: int, first: Array, turn: Array, state: T) -> T:
        return visit(k, first + turn, state)

    def one_level(turn: Array, state: T) -> T:
        level = levels - 1 - turn if is_backward else turn
        for k, group in enumerate(sweeps.groups):
            first = group.bounds[level]
            state = repeat(group.bounds[level + 1] - first, partial(visit_from, k, first), state)
        return state

    def one_turn(turn: Array, state: T) -> T:
        chunks = sweeps.turns[len(sweeps.turns) - 1 - turn if is_backward else turn]
        for k in range(len(sweeps.groups)):
            state = visit(k, chunks[k], state)
        return state

    return lax.platform_dependent(
        state,
        cpu=lambda state: repeat(levels, one_level, state, like),
        default=lambda state: repeat(len(sweeps.turns), one_turn, state, like),
    )


def _inverse_factors(blocks: Array, weights: Array) -> Array:
    """Return U⁻ᵀ for each block UᵀU, of which only the upper triangle is read.

    This is Gaussian elimination on the block beside an identity.
    """
    width = blocks.shape[1]
    row_numbers = jnp.arange(width)[:, None]

    def eliminate(j: Array, work: Array) -> Array:
        row = work[:, j] * lax.rsqrt(usable_pivot(work[:, j, j], weights[:, j]))[:, None]
        multipliers = jnp.where(row_numbers > j, row[:, :width, None], 0)
        return jnp.where(row_numbers == j, row[:, None], work - multipliers * row[:, None])

    identity = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)
    return repeat(width, eliminate, jnp.concatenate([blocks, identity], 2))[..., width:]


def _update_addresses(group: Group, chunk: Array, spare_slot: int, nowhere: int) -> Array:
    """Return the addresses of the lower triangles of a chunk's updates."""
    targets = group.targets[chunk]
    if group.owners is None:
        return targets
    reach = group.reach[chunk]
    targets = jax.vmap(take)(targets, group.owners[chunk]).mT + reach[:, None]
    return lower_triangles(jnp.where(reach[..., None] < spare_slot, targets, nowhere))


class _Progress(NamedTuple):
    store: Array  # after the updates so far
    panels: list[Array]


def factor_panels(sweeps: Sweeps, store: Array, weights: Array) -> SparseTriangle:
    """Factor the matrix in the store. `weights` are the sizes of its rows, for `usable_pivot`."""
    starts = _starts(sweeps)
    spare_slot = len(sweeps.rows) - 1
    weights = take(jnp.append(weights, jnp.ones(1, weights.dtype)), sweeps.rows)
    strip_rows = None
    if sweeps.strips is not None:
        store, strip_rows = lax.platform_dependent(
            store,
            weights,
            sweeps.strips,
            cpu=strips.factor_strips,
            default=strip_levels.factor_strips,
        )

    def factor_chunk(k: int, chunk: Array, old: _Progress) -> _Progress:
        group = sweeps.groups[k]
        _, count, width, length = _shape(group)
        size = count * width * length
        stored = lax.dynamic_slice_in_dim(old.store, starts[k] + chunk * size, size)
        blocks = stored.reshape(count, length, width).mT
        inverse = _inverse_factors(blocks[..., :width], take(weights, group.pivots[chunk]))
        part = _times(inverse, blocks[..., width:])
        addresses = _update_addresses(group, chunk, spare_slot, nowhere=len(store))
        updated = add_or_drop(old.store, addresses, -lower_triangles(_times(part.mT, part)))
        panels = list(old.panels)
        panels[k] = panels[k].at[chunk].set(jnp.concatenate([inverse, part], 2))
        return _Progress(store=updated, panels=panels)

    start = _Progress(store=store, panels=blank_triangle(sweeps, store.dtype).panels)
    done = _visit_chunks(sweeps, factor_chunk, start, like=store)
    tail = None
    order = len(sweeps.tail)
    if order:
        lower = done.store[starts[-1] : starts[-1] + order**2].reshape(order, order)
        tail = cholesky(lower.T + jnp.diag(sweeps.tail.astype(store.dtype)))
    return SparseTriangle(strips=strip_rows, panels=done.panels, tail=tail)


class _Chunk(NamedTuple):
    pivots: Array
    reach: Array
    inverse: Array  # U⁻ᵀ
    part: Array  # P


def solve_panels(sweeps: Sweeps, triangle: SparseTriangle, columns: Array) -> Array:
    """Solve with the factored matrix, for each column."""
    spare_slot = len(sweeps.rows) - 1
    strip_slots = 0 if sweeps.strips is None else len(sweeps.strips.pivots)

    def read(k: int, chunk: Array) -> _Chunk:
        group = sweeps.groups[k]
        width = group.pivots.shape[2]
        pivots = group.pivots[chunk]
        panels = triangle.panels[k][chunk]
        return _Chunk(pivots, group.reach[chunk], panels[..., :width], panels[..., width:])

    def forward(k: int, chunk: Array, x: Array) -> Array:
        panels = read(k, chunk)
        solved = _times(panels.inverse, take(x, panels.pivots))
        targets = jnp.where(panels.reach < spare_slot, panels.reach, len(x))
        x = x.at[panels.pivots].set(solved, mode="promise_in_bounds")
        return add_or_drop(x, targets, -_times(panels.part.mT, solved))

    def backward(k: int, chunk: Array, x: Array) -> Array:
        panels = read(k, chunk)
        right = take(x, panels.pivots) - _times(panels.part, take(x, panels.reach))
        return x.at[panels.pivots].set(_times(panels.inverse.mT, right), mode="promise_in_bounds")

    def through_strips(x: Array, is_backward: bool) -> Array:
        if sweeps.strips is None:
            return x
        return lax.platform_dependent(
            x,
            triangle.strips,
            sweeps.strips,
            cpu=partial(strips.sweep, is_backward=is_backward),
            default=partial(strip_levels.sweep, is_backward=is_backward),
        )

    # x has a row for each slot, and `strips` needs a second one for each of its own slots. Those
    # and the padding start at zero.
    sources = jnp.pad(sweeps.rows, (0, strip_slots), constant_values=len(columns))
    x = take(jnp.pad(columns, ((0, 1), (0, 0))), sources)
    x = through_strips(x, is_backward=False)
    x = _visit_chunks(sweeps, forward, x, like=triangle.panels)
    if triangle.tail is not None:
        tail = slice(spare_slot - len(triangle.tail), spare_slot)
        x = x.at[tail].set(cholesky_solve(triangle.tail, x[tail].T).T)
    x = _visit_chunks(sweeps, backward, x, like=triangle.panels, is_backward=True)
    x = through_strips(x.at[:strip_slots].set(0), is_backward=True)
    return take(x, sweeps.slots)
