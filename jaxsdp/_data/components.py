"""The connected components of a matrix block's pattern. Nothing in a problem reads X between two of them.

So a low-rank solution may turn each component's rows of R on its own. X is taken to be zero between components, as the
other methods give it, and the derivative of R has no part along these rotations.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.csgraph import connected_components

from jaxsdp._backend.indexing import indices
from jaxsdp._backend.linalg import adjoint, divide, eigh, epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, usual_promotion
from jaxsdp._data.layout import block_starts
from jaxsdp._data.structure import Structure, list_entries


@pytree
class Components:
    labels: Array  # of the block's indices. The components of several indices come first.
    count: int = static()
    singles: int = static()

    def columns(self, width: int) -> int:
        """Of `side_by_side`."""
        return width * (self.count - self.singles) + self.singles


def find_components(structure: Structure) -> tuple[Components | None, ...]:
    """For each block, or None if it is connected or a vector."""
    if structure.cost is None or structure.entries is None:
        return (None,) * len(structure.blocks)
    places = np.sort(np.append(structure.cost.column, list_entries(structure)[1]))
    starts = block_starts(structure.blocks)
    ends = np.searchsorted(places, starts)
    found: list[Components | None] = []
    for k, block in enumerate(structure.blocks):
        count = 1
        if len(block.shape) == 2:
            i, j = np.divmod(places[ends[k] : ends[k + 1]] - starts[k], block.size)
            graph = scipy.sparse.coo_array((np.ones(len(i), bool), (i, j)), block.shape)
            count, labels = connected_components(graph, directed=False)
        if count == 1:
            found.append(None)
            continue
        sizes = np.bincount(labels)
        numbers = np.argsort(np.argsort(-sizes, kind="stable"))
        found.append(Components(indices(numbers[labels]), count, int((sizes == 1).sum())))
    return tuple(found)


def masked(X: Array, components: Components | None) -> Array:
    return (
        X
        if components is None
        else jnp.where(components.labels[:, None] == components.labels, X, 0)
    )


def side_by_side(R: Array, components: Components) -> Array:
    """A factor of the masked X, in which each component has its own columns. A single index needs only one."""
    labels = components.labels[:, None]
    large = components.count - components.singles
    squares = (R * R.conj()).real.sum(-1)
    parts = jnp.where((labels == jnp.arange(large))[..., None], R[..., None, :], 0).reshape(
        *R.shape[:-1], -1
    )
    lengths = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    return jnp.concatenate(
        [parts, jnp.where(labels == large + jnp.arange(components.singles), lengths[..., None], 0)],
        -1,
    )


def sylvester(gram: Array, right: Array) -> Array:
    """The Ω with gram·Ω + Ω·gram = right, and no part in the null space of the semidefinite gram."""
    values, basis = eigh(lax.stop_gradient(gram))
    sums = values[..., None] + values[..., None, :]
    weights = divide(
        1.0, jnp.where(sums > epsilon(values) ** 0.75 * values[..., -1:, None], sums, 0)
    )
    return matmul(
        adjoint(basis), matmul(weights * matmul(basis, matmul(right, adjoint(basis))), basis)
    )


@jax.custom_jvp
def without_rotation(R: Array, components: Components | None) -> Array:
    """R, with the derivative that has no part along the rotations that leave X as it is."""
    return R


@without_rotation.defjvp
@usual_promotion()
def _without_rotation_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    R = without_rotation(*primals)
    components = primals[1]
    return R, jnp.vectorize(
        lambda R, dR: dR - _rotation(R, dR, components), signature="(n,w),(n,w)->(n,w)"
    )(R, tangents[0])


def _rotation(R: Array, dR: Array, components: Components | None) -> Array:
    """The part of dR that is RΩ, for a skew Ω in each component."""
    if components is None:
        turn = matmul(adjoint(R), dR)
        return matmul(R, sylvester(matmul(adjoint(R), R), turn - adjoint(turn)))
    labels = components.labels

    def grams(V: Array) -> Array:
        """RᴴV for each component. One column of R at a time, which holds nothing larger than R."""
        return lax.map(
            lambda column: jax.ops.segment_sum(
                column.conj()[:, None] * V, labels, components.count
            ),
            R.T,
        ).swapaxes(0, 1)

    turn = grams(dR)
    rows = sylvester(grams(R), turn - adjoint(turn)).swapaxes(0, 1)
    return lax.scan(
        lambda total, pair: (total + pair[0][:, None] * pair[1][labels], None),
        jnp.zeros_like(dR),
        (R.T, rows),
    )[0]
