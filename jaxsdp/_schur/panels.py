"""A sparse Cholesky factor in pure JAX. Its compiled program does not grow with the matrix."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import epsilon, matmul, short_sum
from jaxsdp._backend.tracing import repeat
from jaxsdp._schur.elimination import Group

T = TypeVar("T")
Groups = tuple[Group, ...]

_LEAST_PRODUCT = 10_000  # multiplications in one matrix product; below this, a call costs more than a fused sum


def _shapes(groups: Groups) -> list[tuple[int, ...]]:
    return [(*group.pivots.shape, group.pivots.shape[2] + group.reach.shape[2]) for group in groups]


def store_size(groups: Groups) -> int:
    return 1 + sum(int(np.prod(shape)) for shape in _shapes(groups))


def blank_panels(groups: Groups, dtype: Any) -> list[Array]:
    return [jnp.zeros(shape, dtype) for shape in _shapes(groups)]


def _times(a: Array, b: Array) -> Array:
    if a.shape[1] * b[0].size < _LEAST_PRODUCT:
        return short_sum(a[..., None] * b[:, None], 2)
    return matmul(a, b)


def _sweep(groups: Groups, visit: Callable[[int, Array, T], T], state: T, like: Any, backwards: bool = False) -> T:
    """Call visit(group's number, chunk, state) on all chunks, level by level."""
    levels = len(groups[0].bounds) - 1

    def one_level(turn: Array, state: T) -> T:
        level = levels - 1 - turn if backwards else turn
        for k, group in enumerate(groups):
            first = group.bounds[level]
            count = group.bounds[level + 1] - first
            state = repeat(count, lambda c, state, k=k, first=first: visit(k, first + c, state), state)  # type: ignore[misc]
        return state

    return repeat(levels, one_level, state, like)


def _inverse_factors(blocks: Array, weights: Array) -> Array:
    """U⁻ᵀ for each block UᵀU, of which only the upper triangle is read.

    A pivot that round-off has eaten belongs to a dependent row, or to padding. It gets its row's weight instead.
    One that is clearly negative shows that errors have grown, and gives NaN.
    """
    width = blocks.shape[1]
    below = jnp.arange(width)[:, None]

    def eliminate(j: Array, work: Array) -> Array:
        pivot, weight = work[:, j, j], weights[:, j]
        usable = pivot > epsilon(blocks) * weight
        usable |= pivot < -(epsilon(blocks) ** 0.5) * weight
        row = work[:, j] * lax.rsqrt(jnp.where(usable, pivot, weight))[:, None]
        return jnp.where(below == j, row[:, None], work - jnp.where(below > j, row[:, :width, None], 0) * row[:, None])

    identity = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)
    return repeat(width, eliminate, jnp.concatenate([blocks, identity], 2))[..., width:]


def factor_panels(groups: Groups, store: Array, weights: Array) -> list[Array]:
    """For each panel, its inverse triangle beside its part of the factor. `weights` are the sizes of the rows."""
    shapes, weights = _shapes(groups), jnp.append(weights, jnp.ones(1, weights.dtype))
    starts = list(accumulate((int(np.prod(shape)) for shape in shapes), initial=0))

    def visit(k: int, chunk: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        (store, done), (_, count, width, length) = state, shapes[k]
        size = count * width * length
        panel = lax.dynamic_slice_in_dim(store, starts[k] + chunk * size, size).reshape(count, width, length)
        inverse = _inverse_factors(panel[..., :width], take(weights, groups[k].pivots[chunk]))
        part = _times(inverse, panel[..., width:])
        lower = indices(np.flatnonzero(np.tri(length - width)))
        store = add_at(store, groups[k].targets[chunk], -take(_times(part.mT, part).reshape(count, -1), lower, 1))
        return store, [*done[:k], done[k].at[chunk].set(jnp.concatenate([inverse, part], 2)), *done[k + 1 :]]

    return _sweep(groups, visit, (store, blank_panels(groups, store.dtype)), store)[1]


def solve_panels(groups: Groups, panels: list[Array], rows: Array) -> Array:
    """Solve for each row."""

    def parts(k: int, chunk: Array) -> tuple[Array, Array, Array, Array]:
        pivots, panel = groups[k].pivots[chunk], panels[k][chunk]
        return pivots, groups[k].reach[chunk], panel[..., : pivots.shape[1]], panel[..., pivots.shape[1] :]

    def forward(k: int, chunk: Array, x: Array) -> Array:
        pivots, reach, inverse, part = parts(k, chunk)
        solved = _times(inverse, take(x, pivots))
        return add_at(x.at[pivots].set(solved, mode="promise_in_bounds"), reach, -_times(part.mT, solved))

    def backward(k: int, chunk: Array, x: Array) -> Array:
        pivots, reach, inverse, part = parts(k, chunk)
        solved = _times(inverse.mT, take(x, pivots) - _times(part, take(x, reach)))
        return x.at[pivots].set(solved, mode="promise_in_bounds")

    x = _sweep(groups, forward, jnp.pad(rows.T, ((0, 1), (0, 0))), panels)
    return _sweep(groups, backward, x, panels, backwards=True)[:-1].T
