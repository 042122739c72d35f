"""Cholesky factors of matrices that round-off may have made indefinite.

A large factor is made and held in panels of columns. Most of its work is then in XLA's products, which use every core
and are up to five times as fast as jaxlib's factorisation, and it takes half the memory.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import (
    back_solve,
    cholesky_solve,
    diagonal_of,
    divide,
    half_solve,
    matmul,
    qr_triangle,
    upper_factor,
)
from jaxsdp._backend.tracing import iterate

# The shift of a row is in proportion to its diagonal entry plus this share of a typical one, so empty rows get one too.
SHIFT_FLOOR = 1e-3
_SHIFT_GROWTH = 30.0  # after a failure, so that three span the usual range

_PANEL_ORDER = 700  # below this, panels gain less than they take to compile
_PANEL_WIDTH = (
    8.0  # times √order, which balances the solves inside a panel against the copying between panels
)
_MOST_PANELS = 10  # each compiles for a fifth of a second
_TILE = 32  # columns that a product takes at once; the rows below each panel are a multiple of it
_SOLVE_PARTS = 4  # of those rows, since jaxlib spreads only a batch of solves over the cores


class Triangle(NamedTuple):
    """The L of LLᵀ."""

    corners: tuple[
        Array, ...
    ]  # its diagonal blocks, transposed; what lies below their diagonals means nothing
    below: tuple[Array, ...]  # the rest of each panel but the last

    @staticmethod
    def of(upper: Array) -> "Triangle":
        spans = _panels(len(upper))
        return Triangle(
            tuple(upper[a:b, a:b] for a, b in spans), tuple(upper[a:b, b:].T for a, b in spans[:-1])
        )

    def solve(self, rows: Array) -> Array:
        """LLᵀx = r for each row r."""
        halves = []
        for corner, below in zip(self.corners, self.below, strict=False):
            halves.append(half_solve(corner, rows[:, : len(corner)]))
            rows = rows[:, len(corner) :] - matmul(halves[-1], below.T)
        x = cholesky_solve(self.corners[-1], rows)
        for corner, below, half in reversed(
            list(zip(self.corners, self.below, halves, strict=False))
        ):
            x = jnp.hstack([back_solve(corner, half - matmul(x, below)), x])
        return x


def _panels(order: int) -> list[tuple[int, int]]:
    count = min(int(order**0.5 / _PANEL_WIDTH), _MOST_PANELS) if order >= _PANEL_ORDER else 1
    return list(
        pairwise(
            [0, *(order - order * k // count // _TILE * _TILE for k in reversed(range(count)))]
        )
    )


def _factor(matrix: Array, added: Array) -> Triangle:
    """Of matrix + diag(added). A failure leaves NaN in the last corner."""
    order = len(matrix)
    corners = []
    below = list[Array]()
    for a, b in _panels(order):
        panel = matrix[a:, a:b]
        if below:
            done = jnp.hstack([part[a - order :] for part in below])
            panel -= matmul(done, done[: b - a].T)
        corners.append(
            upper_factor(panel[: b - a] + jnp.where(jnp.eye(b - a, dtype=bool), added[a:b], 0))
        )
        if b < order:
            copies = jnp.broadcast_to(corners[-1], (_SOLVE_PARTS, b - a, b - a))
            below.append(
                half_solve(copies, panel[b - a :].reshape(_SOLVE_PARTS, -1, b - a)).reshape(
                    -1, b - a
                )
            )
    return Triangle(tuple(corners), tuple(below))


def shift_weights(diagonal: Array, floor: float = SHIFT_FLOOR) -> Array:
    if not floor:
        return diagonal
    used = diagonal > 0
    typical = jnp.exp(
        divide(jnp.log(jnp.where(used, diagonal, 1)).sum(), used.sum(dtype=diagonal.dtype))
    )
    return diagonal + floor * typical


def shifted_gram_factor(rows: Array, shift: Array, plus: Array) -> Array:
    """The upper Cholesky factor of rows·rowsᵀ + plus·I, by QR. That keeps the condition, so the shift can be tiny."""
    return qr_triangle(
        jnp.hstack([rows, jnp.diag(jnp.sqrt(shift * shift_weights((rows**2).sum(1)) + plus))])
    )


def shifted_cholesky(
    matrix: Array,
    shift: Array,
    plus: Array | float = 0.0,
    sizes: Array | None = None,
    floor: float = SHIFT_FLOOR,
) -> tuple[Triangle, Array]:
    """Factor matrix + plus·I. Return the factor, and the shift that it took.

    The shift is relative to the diagonal, or to `sizes` where they are larger.
    """
    own = jnp.abs(diagonal_of(matrix))
    weights = shift_weights(own if sizes is None else jnp.maximum(own, sizes), floor)
    # A flat array has no layout for XLA to choose, and it would choose one that costs two transpositions.
    flat = matrix.ravel()
    shapes = jax.eval_shape(_factor, matrix, own)

    def attempt(state: tuple[Triangle, Array, Array]) -> tuple[Triangle, Array, Array]:
        shift = state[1] * _SHIFT_GROWTH
        factor = jax.tree.map(
            jnp.ravel, _factor(flat.reshape(matrix.shape), shift * weights + plus)
        )
        return factor, shift, ~jnp.isfinite(factor.corners[-1][-1]) & (shift < 1)

    start = (
        jax.tree.map(lambda part: jnp.zeros(part.size, part.dtype), shapes),
        shift / _SHIFT_GROWTH,
        jnp.array(True),
    )
    factor, shift, _ = iterate(lambda state: state[2], attempt, start, like=matrix)
    return jax.tree.map(lambda part, like: part.reshape(like.shape), factor, shapes), shift
