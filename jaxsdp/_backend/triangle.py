"""Cholesky factors of matrices that round-off may have made indefinite.

A factorisation that fails is repeated with a larger shift of the diagonal.

On a CPU a large factor is made and held in panels of columns. Most of its work is then in XLA's
products, which use every core and are up to five times as fast as jaxlib's factorisation, and it
takes half the memory. An accelerator's own factorisation needs no such help.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.devices import is_for_accelerator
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

# A row's shift is in proportion to its diagonal entry plus this share of a typical one, so that
# empty rows get a shift too.
SHIFT_FLOOR = 1e-3
_SHIFT_GROWTH = 30.0  # Three failures then span the usual range of shifts.

_PANEL_ORDER = 700  # Below this order, panels gain less time than they take to compile.
# A panel is this many √order wide, which balances the solves inside it against the copying between
# panels.
_PANEL_WIDTH = 8.0
_MOST_PANELS = 10  # Each compiles for a fifth of a second.
_TILE = 32  # A product takes so many columns at once, so the rows below a panel are a multiple.
_SOLVE_PARTS = (
    4  # Those rows are solved in parts, since jaxlib spreads only a batch over the cores.
)


class Triangle(NamedTuple):
    """The L of LLᵀ, in panels of columns."""

    corners: tuple[Array, ...]  # The upper triangles of these are its diagonal blocks, transposed.
    below: tuple[Array, ...]  # This is the rest of each panel but the last.

    @staticmethod
    def of(upper: Array) -> "Triangle":
        """Cut Lᵀ into panels."""
        spans = _panels(len(upper))
        corners = tuple(upper[start:stop, start:stop] for start, stop in spans)
        below = tuple(upper[start:stop, stop:].T for start, stop in spans[:-1])
        return Triangle(corners, below)

    def solve(self, rows: Array) -> Array:
        """Solve LLᵀx = r for each row r."""
        panels = list(zip(self.corners[:-1], self.below, strict=True))
        halves = []
        for corner, below in panels:
            half = half_solve(corner, rows[:, : len(corner)])
            rows = rows[:, len(corner) :] - matmul(half, below.T)
            halves.append(half)
        x = cholesky_solve(self.corners[-1], rows)
        for (corner, below), half in zip(reversed(panels), reversed(halves), strict=True):
            x = jnp.hstack([back_solve(corner, half - matmul(x, below)), x])
        return x


class Shifted(NamedTuple):
    """A factor, and the relative shift of the diagonal that it took."""

    triangle: Triangle
    shift: Array

    @property
    def needs_more_shift(self) -> Array:
        """Whether it has failed, which leaves NaN in its last entry, and more shift may help."""
        return ~jnp.isfinite(self.triangle.corners[-1].ravel()[-1]) & (self.shift < 1)


class ShiftedMatrix(NamedTuple):
    """The matrix + diag(plus + shift·weights), for any shift."""

    matrix: Array
    plus: Array | float
    weights: Array

    @staticmethod
    def of(
        matrix: Array, plus: Array | float, sizes: Array | None, floor: float
    ) -> "ShiftedMatrix":
        """Make the shift relative to the diagonal, or to `sizes` where those are larger."""
        diagonal = jnp.abs(diagonal_of(matrix))
        if sizes is not None:
            diagonal = jnp.maximum(diagonal, sizes)
        return ShiftedMatrix(matrix, plus, shift_weights(diagonal, floor))

    def try_shift(self, shift: Array) -> Shifted:
        return Shifted(_factor(self.matrix, shift * self.weights + self.plus), shift)

    def retried(self, first: Shifted) -> Shifted:
        """Raise the shift of a factor that has failed, until the factorisation succeeds."""
        # XLA would choose layouts for the loop that cost two transpositions. A flat array has none.
        flat_matrix = self.matrix.ravel()

        def retry(last: Shifted) -> Shifted:
            whole = self._replace(matrix=flat_matrix.reshape(self.matrix.shape))
            return _flattened(whole.try_shift(last.shift * _SHIFT_GROWTH))

        found = iterate(lambda last: last.needs_more_shift, retry, _flattened(first), self.matrix)
        return jax.tree.map(lambda part, like: part.reshape(like.shape), found, first)

    def factor(self, shift: Array) -> Shifted:
        """Factor with this shift, or with the first larger one that succeeds."""
        if len(_panels(len(self.matrix))) == 1:
            return self.retried(self.try_shift(shift))
        # Panels are slow to compile, so the loop makes the first try too, after a made-up failure.
        shapes = jax.eval_shape(self.try_shift, shift).triangle
        failure = jax.tree.map(lambda part: jnp.full(part.shape, jnp.nan, part.dtype), shapes)
        return self.retried(Shifted(failure, shift / _SHIFT_GROWTH))


def shifted_cholesky(
    matrix: Array,
    shift: Array,
    plus: Array | float = 0.0,
    sizes: Array | None = None,
    floor: float = SHIFT_FLOOR,
) -> Shifted:
    """Factor matrix + plus·I, with at least this relative shift of its diagonal."""
    return ShiftedMatrix.of(matrix, plus, sizes, floor).factor(shift)


def shifted_gram_factor(rows: Array, shift: Array, plus: Array) -> Array:
    """Return the upper Cholesky factor of rows·rowsᵀ + plus·I, by QR.

    QR does not square the condition of the rows, so the relative shift may be tiny.
    """
    added = shift * shift_weights((rows**2).sum(1)) + plus
    return qr_triangle(jnp.hstack([rows, jnp.diag(jnp.sqrt(added))]))


def shift_weights(diagonal: Array, floor: float = SHIFT_FLOOR) -> Array:
    """Return the diagonal plus the share `floor` of its positive entries' geometric mean."""
    if not floor:
        return diagonal
    is_used = diagonal > 0
    logarithms = jnp.log(jnp.where(is_used, diagonal, 1))
    typical = jnp.exp(divide(logarithms.sum(), is_used.sum(dtype=diagonal.dtype)))
    return diagonal + floor * typical


def _flattened(factor: Shifted) -> Shifted:
    return factor._replace(triangle=jax.tree.map(jnp.ravel, factor.triangle))


def _panels(order: int) -> list[tuple[int, int]]:
    """Return the start and the stop of each panel's columns."""
    if order < _PANEL_ORDER or is_for_accelerator():
        return [(0, order)]
    count = min(int(order**0.5 / _PANEL_WIDTH), _MOST_PANELS)
    rows_below = [order * later // count // _TILE * _TILE for later in reversed(range(count))]
    return list(pairwise([0, *(order - rows for rows in rows_below)]))


def _factor(matrix: Array, added: Array) -> Triangle:
    """Factor matrix + diag(added) from left to right. A failure leaves NaN in the last corner."""
    order = len(matrix)
    corners: list[Array] = []
    below: list[Array] = []
    for start, stop in _panels(order):
        width = stop - start
        panel = matrix[start:, start:stop]
        if below:
            done = jnp.hstack([part[start - order :] for part in below])
            panel -= matmul(done, done[:width].T)
        diagonal = jnp.where(jnp.eye(width, dtype=bool), added[start:stop], 0)
        corner = upper_factor(panel[:width] + diagonal)
        corners.append(corner)
        if stop < order:
            copies = jnp.broadcast_to(corner, (_SOLVE_PARTS, width, width))
            parts = panel[width:].reshape(_SOLVE_PARTS, -1, width)
            below.append(half_solve(copies, parts).reshape(-1, width))
    return Triangle(tuple(corners), tuple(below))
