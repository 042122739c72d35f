"""Collect the pattern of a Hessian, and plan how to read its entries from few products."""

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

# If one operation makes more pairs than this, with repeats, all its variables are taken to meet.
_MOST_PAIRS = 2**26
# So few variables are held as a dense block whatever their pattern, since the test of convexity is
# exact on a block.
_FEW_VARIABLES = 32
# A variable that meets this share of all those in the Hessian is held in the block.
_LONG_SHARE = 0.25


def support(matrix: csr_array) -> np.ndarray:
    """Return the variables in an array's matrix, whose last column is the constant term."""
    return np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1])[:-1])


def _pattern(matrix: csr_array) -> csr_array:
    flags = csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    return flags[:, :-1]


class Interactions:
    """The pairs of variables that have met so far in an operation that is not linear."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self._is_dense = np.zeros(variables, bool)
        self._pairs = csr_array((variables, variables), dtype=bool)

    def all_of(self, variables: np.ndarray) -> None:
        """Record that each of these variables meets all the others."""
        self._is_dense[variables] = True

    def pairs_of(self, first: csr_array, second: csr_array) -> None:
        """Record that two arrays with these matrices are multiplied entry by entry."""
        every = np.union1d(support(first), support(second))
        left = _pattern(first)
        right = _pattern(second)
        counts = np.diff(left.indptr).astype(float) * np.diff(right.indptr)
        if counts.sum() > _MOST_PAIRS or counts.max(initial=0) > (len(every) ** 2 + 1) / 2:
            self.all_of(every)
        else:
            self._pairs += left.T @ right

    def curvature(self) -> Curvature:
        """Return the Hessian's pattern, as one dense block and a list of further entries."""
        pairs = scipy.sparse.coo_array(self._pairs + self._pairs.T)
        counts = np.bincount(pairs.row, minlength=self.variables)
        bends = self._is_dense | (counts > 0)
        in_block = self._is_dense | (counts > max(_LONG_SHARE * bends.sum(), _FEW_VARIABLES))
        in_block = bends if bends.sum() <= _FEW_VARIABLES else in_block
        is_listed = ~(in_block[pairs.row] & in_block[pairs.col])
        row, column = (part[is_listed].astype(int) for part in pairs.coords)
        return Curvature(np.flatnonzero(in_block), row, column)


class HessianSweeps(NamedTuple):
    """The products with the Hessian from which it is read.

    Each variable of the block takes a product. The others share one if they have no neighbour in
    common, and then they have one colour.

    Attributes:
        variables: The variables of the block.
        kept_rows: The rows that are kept of the block's products: its own, and its neighbours'.
        colours: The colour of each variable, or −1 if it needs none.
        colour_count: The count of the colours.
        places: Where the listed entries are, among the neighbours' rows of the block's products
            and then all rows of the colours' products.
    """

    variables: Array
    kept_rows: Array
    colours: Array
    colour_count: int
    places: Array

    @staticmethod
    def of(curvature: Curvature, length: int) -> "HessianSweeps":
        """Plan the products for a Hessian of this pattern and order."""
        variables, row, column = curvature
        number = np.full(length, -1)
        number[variables] = np.arange(len(variables))
        # An entry between the block and the rest is read from the block's product.
        row, column = np.where(number[row] >= 0, [column, row], [row, column])
        is_crossing = number[column] >= 0
        neighbours, rank = np.unique(row[is_crossing], return_inverse=True)
        outside = row[~is_crossing], column[~is_crossing]
        rest = csr_array((np.ones(len(outside[0])), outside), (length, length))
        colours = np.where(np.diff(rest.indptr) > 0, colour_columns(rest), -1)
        places = len(variables) * len(neighbours) + colours[column] * length + row
        places[is_crossing] = number[column[is_crossing]] * len(neighbours) + rank
        return HessianSweeps(
            variables=indices(variables),
            kept_rows=indices(np.append(variables, neighbours)),
            colours=indices(colours),
            colour_count=int(colours.max()) + 1,
            places=indices(places),
        )

    def hessian(self, product: Callable[[Array], Array], y: Array, size: int) -> Hessian:
        """Read the Hessian at y. `size` is that of the function's largest array."""
        count = len(self.variables)
        kept = self.kept_rows

        def of_variable(variable: Array) -> Array:
            column = product((jnp.arange(len(y)) == variable).astype(y.dtype))
            keeps_first = (kept == np.arange(len(kept))).all()
            return column[: len(kept)] if keeps_first else take(column, kept)

        def of_colour(colour: Array) -> Array:
            return product((self.colours == colour).astype(y.dtype))

        block = jnp.zeros((0, 0), y.dtype)
        parts = [y[:0]]
        if count:
            columns = in_chunks(of_variable, jnp.asarray(self.variables), size)
            block = columns[:, :count]
            parts = [columns[:, count:].ravel()]
        if self.colour_count:
            parts.append(in_chunks(of_colour, jnp.arange(self.colour_count), size).ravel())
        listed = take(jnp.concatenate(parts), self.places) if len(self.places) else y[:0]
        return Hessian(block, listed)
