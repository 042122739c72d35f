"""Collect the pairs of variables in which a function bends, and plan how to read its Hessian from few products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csr_array

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.tracing import in_chunks
from jaxsdp._minimize.jacobian import colour_columns
from jaxsdp._schur.curvature import Curvature, Hessian

_MOST_PAIRS = 2**26  # of one operation, with repeats; past that all its variables are taken to meet
_FEW_VARIABLES = 32  # that are held as a block whatever their pattern, since there the test of convexity is exact
_LONG_SHARE = 0.25  # of the variables that bend: one that meets so many is held in the block


def support(matrix: csr_array) -> np.ndarray:
    """The variables that an array depends on. Its last column is the constant."""
    return np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1])[:-1])


def _pattern(matrix: csr_array) -> csr_array:
    return csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)[
        :, :-1
    ]


class Interactions:
    def __init__(self, variables: int) -> None:
        self.variables = variables
        self._is_dense = np.zeros(variables, bool)
        self._pairs = csr_array((variables, variables), dtype=bool)

    def all_of(self, variables: np.ndarray) -> None:
        self._is_dense[variables] = True

    def pairs_of(self, first: csr_array, second: csr_array) -> None:
        """Two arrays are multiplied entry by entry."""
        every = np.union1d(support(first), support(second))
        left = _pattern(first)
        right = _pattern(second)
        counts = np.diff(left.indptr).astype(float) * np.diff(right.indptr)
        if counts.sum() > _MOST_PAIRS or counts.max(initial=0) > (len(every) ** 2 + 1) / 2:
            self.all_of(every)
        else:
            self._pairs += left.T @ right

    def curvature(self) -> Curvature:
        pairs = scipy.sparse.coo_array(self._pairs + self._pairs.T)
        counts = np.bincount(pairs.row, minlength=self.variables)
        bends = self._is_dense | (counts > 0)
        in_block = self._is_dense | (counts > max(_LONG_SHARE * bends.sum(), _FEW_VARIABLES))
        in_block = bends if bends.sum() <= _FEW_VARIABLES else in_block
        is_listed = ~(in_block[pairs.row] & in_block[pairs.col])
        return Curvature(
            np.flatnonzero(in_block), *(part[is_listed].astype(int) for part in pairs.coords)
        )


class HessianSweeps(NamedTuple):
    """Each variable of the block takes a product. The others share one if they meet no other in common."""

    variables: Array
    read: Array  # the rows of the block's products that are kept: its own, and then those that it meets
    colours: Array  # with −1 for a variable that needs none
    colour_count: int
    places: Array  # of the listed entries, among the further rows of the block's products and then the others' rows

    @staticmethod
    def of(curvature: Curvature, length: int) -> "HessianSweeps":
        variables, row, column = curvature
        number = np.full(length, -1)
        number[variables] = np.arange(len(variables))
        row, column = np.where(
            number[row] >= 0, [column, row], [row, column]
        )  # a variable of the block is the column
        is_crossing = number[column] >= 0
        neighbours, rank = np.unique(row[is_crossing], return_inverse=True)
        rest = csr_array(
            (np.ones((~is_crossing).sum()), (row[~is_crossing], column[~is_crossing])),
            (length, length),
        )
        colours = np.where(np.diff(rest.indptr) > 0, colour_columns(rest), -1)
        places = len(variables) * len(neighbours) + colours[column] * length + row
        places[is_crossing] = number[column[is_crossing]] * len(neighbours) + rank
        read = np.append(variables, neighbours)
        return HessianSweeps(
            indices(variables),
            indices(read),
            indices(colours),
            int(colours.max()) + 1,
            indices(places),
        )

    def hessian(self, product: Callable[[Array], Array], y: Array, size: int) -> Hessian:
        """`size` is that of the function's largest array."""
        count = len(self.variables)
        block = jnp.zeros((0, 0), y.dtype)
        parts = [y[:0]]
        if count:

            def column(variable: Array) -> Array:
                found = product((jnp.arange(len(y)) == variable).astype(y.dtype))
                return (
                    found[: len(self.read)]
                    if (self.read == np.arange(len(self.read))).all()
                    else take(found, self.read)
                )

            columns = in_chunks(column, jnp.asarray(self.variables), size)
            block = columns[:, :count]
            parts = [columns[:, count:].ravel()]
        if self.colour_count:
            sums = in_chunks(
                lambda k: product((self.colours == k).astype(y.dtype)),
                jnp.arange(self.colour_count),
                size,
            )
            parts.append(sums.ravel())
        return Hessian(
            block, take(jnp.concatenate(parts), self.places) if len(self.places) else y[:0]
        )
