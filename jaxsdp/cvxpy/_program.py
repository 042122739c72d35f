"""CVXPY's cone program, minimise cᵀx + d subject to s = Gx + h in K, as linear functions of its parameters.

The functions work on NumPy vectors, which compiles nothing, and on JAX arrays, which can be differentiated.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp._data.layout import Block, offsets


def times(matrix: scipy.sparse.coo_array, vector: Any) -> Any:
    if isinstance(vector, np.ndarray):
        return np.atleast_1d(matrix @ vector)
    terms = matrix.data.astype(vector.dtype) * vector[matrix.col]
    return jnp.zeros(matrix.shape[0], vector.dtype).at[matrix.row].add(terms)


class Program(NamedTuple):
    """Each matrix maps the vector of parameters, which ends in a 1, to the values that it is named after."""

    c: scipy.sparse.csr_array
    d: scipy.sparse.csr_array
    G: scipy.sparse.csr_array  # to G's entries, whose rows and columns follow
    row: np.ndarray
    column: np.ndarray
    h: scipy.sparse.csr_array
    equalities: int  # the first rows, where s = 0
    blocks: tuple[Block, ...]  # the cones of the other rows


def read_program(parametric: Any, unbounded: np.ndarray) -> Program:
    """Take apart a `ParamConeProg`. The rows in `unbounded`, where h is infinite, become 1 ≥ 0."""
    dims, n = parametric.cone_dims, parametric.x.size
    blocks = [Block("nonneg", dims.nonneg)] if dims.nonneg else []
    blocks += [Block("soc", int(size)) for size in dims.soc] + [Block("psd", int(size)) for size in dims.psd]
    objective, tensor = scipy.sparse.csr_array(parametric.q), scipy.sparse.coo_array(parametric.A)
    rows, width = tensor.shape[0] // (n + 1), objective.shape[1]
    column, row = np.divmod(tensor.row.astype(np.int64), max(rows, 1))
    kept = (tensor.data != 0) & ~np.isin(row, unbounded)

    def gather(target: np.ndarray, chosen: np.ndarray, height: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((tensor.data[chosen], (target, tensor.col[chosen])), shape=(height, width))

    in_G, in_h = kept & (column < n), kept & (column == n)
    keys, entry = np.unique(row[in_G] * n + column[in_G], return_inverse=True)
    ones = np.ones(len(unbounded))
    h = gather(row[in_h], in_h, rows)
    h += scipy.sparse.csr_array((ones, (unbounded, np.full(len(ones), width - 1))), shape=h.shape)
    return Program(
        objective[:n], objective[n:], gather(entry, in_G, len(keys)), *np.divmod(keys, n), h, dims.zero, tuple(blocks)
    )


def place_rows(blocks: tuple[Block, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each of CVXPY's rows, its place in the flattened blocks and the weight of that entry in the row.

    CVXPY lists a matrix by the columns of its upper triangle, with √2 off the diagonal.
    """
    places, weights = [np.zeros(0, int)], [np.zeros(0)]
    for block, start in zip(blocks, offsets(blocks), strict=False):
        j, i = np.tril_indices(block.size) if block.cone == "psd" else (np.arange(block.size),) * 2
        places.append(start + (i * block.size + j if block.cone == "psd" else j))
        weights.append(np.where(i == j, 1, 2**0.5))
    return np.concatenate(places), np.concatenate(weights)
