"""A sparse Cholesky factor in pure JAX. Its compiled program does not grow with the matrix."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.linalg import cholesky, cholesky_solve, matmul, short_sum
from jaxsdp._backend.tracing import repeat
from jaxsdp._schur import strip_levels
from jaxsdp._schur import strips as strip_rows
from jaxsdp._schur.elimination import Group, Sweeps
from jaxsdp._schur.strips import STRIP, usable_pivot

T = TypeVar("T")
Groups = tuple[Group, ...]

_LEAST_PRODUCT = (
    10_000  # multiplications in one matrix product; below this, a call costs more than a fused sum
)


class SparseTriangle(NamedTuple):
    strips: Array | None
    panels: list[Array]  # for each, its inverse triangle beside its part of the factor
    tail: Array | None

    def has_failed(self) -> Array:
        """NaN spreads to the last entry of a panel's triangle."""
        ends = [panel[:, :, -1, panel.shape[2] - 1] for panel in self.panels]
        ends += [] if self.tail is None else [self.tail[-1, -1]]
        return ~jnp.isfinite(sum(part.sum() for part in (*ends, self.strips) if part is not None))


def _shapes(groups: Groups) -> list[tuple[int, ...]]:
    return [(*group.pivots.shape, group.pivots.shape[2] + group.reach.shape[2]) for group in groups]


def _starts(sweeps: Sweeps) -> list[int]:
    first = 0 if sweeps.strips is None else STRIP * len(sweeps.strips.read)
    return list(
        accumulate((int(np.prod(shape)) for shape in _shapes(sweeps.groups)), initial=first)
    )


def store_size(sweeps: Sweeps) -> int:
    return _starts(sweeps)[-1] + len(sweeps.tail) * (len(sweeps.tail) + 1)


def blank_triangle(sweeps: Sweeps, dtype: np.dtype) -> SparseTriangle:
    strips = sweeps.strips and jnp.zeros((len(sweeps.strips.read) + 1, STRIP), dtype)
    tail = jnp.zeros((len(sweeps.tail),) * 2, dtype) if len(sweeps.tail) else None
    return SparseTriangle(
        strips, [jnp.zeros(shape, dtype) for shape in _shapes(sweeps.groups)], tail
    )


def _times(a: Array, b: Array) -> Array:
    if a.shape[1] * b[0].size < _LEAST_PRODUCT:
        return short_sum(a[..., None] * b[:, None], 2)
    return matmul(a, b)


def _sweep(
    sweeps: Sweeps,
    visit: Callable[[int, Array, T], T],
    state: T,
    like: object,
    backwards: bool = False,
) -> T:
    """Call visit(group's number, chunk, state) on all chunks, level by level."""
    groups = sweeps.groups
    if not groups:
        return state
    levels = len(groups[0].bounds) - 1

    def one_level(turn: Array, state: T) -> T:
        level = levels - 1 - turn if backwards else turn
        for k, group in enumerate(groups):
            first = group.bounds[level]
            count = group.bounds[level + 1] - first
            state = repeat(
                count,
                lambda c, state, k=k, first=first: visit(k, first + c, state),
                state,  # type: ignore[misc]
            )
        return state

    def one_turn(turn: Array, state: T) -> T:
        chunks = sweeps.turns[len(sweeps.turns) - 1 - turn if backwards else turn]
        for k in range(len(groups)):
            state = visit(k, chunks[k], state)
        return state

    return lax.platform_dependent(
        state,
        cpu=lambda state: repeat(levels, one_level, state, like),
        default=lambda state: repeat(len(sweeps.turns), one_turn, state, like),
    )


def _inverse_factors(blocks: Array, weights: Array) -> Array:
    """U⁻ᵀ for each block UᵀU, of which only the upper triangle is read."""
    width = blocks.shape[1]
    below = jnp.arange(width)[:, None]

    def eliminate(j: Array, work: Array) -> Array:
        row = work[:, j] * lax.rsqrt(usable_pivot(work[:, j, j], weights[:, j]))[:, None]
        return jnp.where(
            below == j,
            row[:, None],
            work - jnp.where(below > j, row[:, :width, None], 0) * row[:, None],
        )

    identity = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)
    return repeat(width, eliminate, jnp.concatenate([blocks, identity], 2))[..., width:]


def factor_panels(sweeps: Sweeps, store: Array, weights: Array) -> SparseTriangle:
    """`weights` are the sizes of the matrix's rows."""
    groups = sweeps.groups
    shapes = _shapes(sweeps.groups)
    starts = _starts(sweeps)
    weights = take(jnp.append(weights, jnp.ones(1, weights.dtype)), sweeps.rows)
    strips = None
    if sweeps.strips is not None:
        store, strips = lax.platform_dependent(
            store,
            weights,
            sweeps.strips,
            cpu=strip_rows.factor_strips,
            default=strip_levels.factor_strips,
        )

    def visit(k: int, chunk: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        (store, done) = state
        (_, count, width, length) = shapes[k]
        pivots = groups[k].pivots[chunk]
        size = count * width * length
        panel = (
            lax.dynamic_slice_in_dim(store, starts[k] + chunk * size, size)
            .reshape(count, length, width)
            .mT
        )
        inverse = _inverse_factors(panel[..., :width], take(weights, pivots))
        part = _times(inverse, panel[..., width:])
        lower = indices(np.flatnonzero(np.tri(length - width)))
        targets = groups[k].targets[chunk]
        owners = groups[k].owners
        if owners is not None:
            reach = groups[k].reach[chunk]
            targets = jax.vmap(take)(targets, owners[chunk]).mT + reach[:, None]
            targets = jnp.where(reach[..., None] < len(sweeps.rows) - 1, targets, len(store))
            targets = take(targets.reshape(count, -1), lower, 1)
        update = take(_times(part.mT, part).reshape(count, -1), lower, 1)
        store = store.at[targets].add(-update, mode="drop", wrap_negative_indices=False)
        return store, [
            *done[:k],
            done[k].at[chunk].set(jnp.concatenate([inverse, part], 2)),
            *done[k + 1 :],
        ]

    store, panels = _sweep(
        sweeps, visit, (store, blank_triangle(sweeps, store.dtype).panels), store
    )
    if not (order := len(sweeps.tail)):
        return SparseTriangle(strips, panels, None)
    lower = store[starts[-1] : starts[-1] + order**2].reshape(order, order)
    return SparseTriangle(
        strips, panels, cholesky(lower.T + jnp.diag(sweeps.tail.astype(store.dtype)))
    )


def solve_panels(sweeps: Sweeps, triangle: SparseTriangle, columns: Array) -> Array:
    """Solve for each column."""
    (strips, groups, *_) = sweeps
    panels = triangle.panels
    length = len(sweeps.rows)
    pivots = 0 if strips is None else len(strips.pivots)

    def parts(k: int, chunk: Array) -> tuple[Array, Array, Array, Array]:
        pivots = groups[k].pivots[chunk]
        panel = panels[k][chunk]
        return (
            pivots,
            groups[k].reach[chunk],
            panel[..., : pivots.shape[1]],
            panel[..., pivots.shape[1] :],
        )

    def forward(k: int, chunk: Array, x: Array) -> Array:
        pivots, reach, inverse, part = parts(k, chunk)
        solved = _times(inverse, take(x, pivots))
        targets = jnp.where(reach < length - 1, reach, len(x))
        x = x.at[pivots].set(solved, mode="promise_in_bounds")
        return x.at[targets].add(-_times(part.mT, solved), mode="drop", wrap_negative_indices=False)

    def backward(k: int, chunk: Array, x: Array) -> Array:
        pivots, reach, inverse, part = parts(k, chunk)
        solved = _times(inverse.mT, take(x, pivots) - _times(part, take(x, reach)))
        return x.at[pivots].set(solved, mode="promise_in_bounds")

    def through_strips(x: Array, is_backward: bool) -> Array:
        cpu, default = (
            partial(way.sweep, is_backward=is_backward) for way in (strip_rows, strip_levels)
        )
        return (
            x
            if strips is None
            else lax.platform_dependent(x, triangle.strips, strips, cpu=cpu, default=default)
        )

    x = take(
        jnp.pad(columns, ((0, 1), (0, 0))),
        jnp.pad(sweeps.rows, (0, pivots), constant_values=len(columns)),
    )
    x = _sweep(sweeps, forward, through_strips(x, is_backward=False), panels)
    if triangle.tail is not None:
        tail = slice(length - 1 - len(triangle.tail), length - 1)
        x = x.at[tail].set(cholesky_solve(triangle.tail, x[tail].T).T)
    x = _sweep(sweeps, backward, x, panels, backwards=True)
    return take(through_strips(x.at[:pivots].set(0), is_backward=True), sweeps.slots)
