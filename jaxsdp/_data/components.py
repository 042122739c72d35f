"""The connected components of a matrix block's pattern, and the rotations that they leave free.

Nothing in a problem reads X between two components. So in a low-rank solution X = RRᴴ, each
component's rows of R can be rotated on their own. To give a definite answer, X is set to zero
between components, as the other methods find it, and the derivative of R is given no part along
these rotations.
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

# An eigenvalue below ε to this power, relative to the largest, counts as round-off.
ROUND_OFF_POWER = 0.75


@pytree
class Components:
    """The components of one block, numbered from the largest to the smallest."""

    labels: Array  # for each index of the block, the number of its component
    count: int = static()
    singles: int = static()  # the number of components with only one index

    def columns(self, width: int) -> int:
        """Return the number of columns that `side_by_side` makes of a factor of this width."""
        return width * (self.count - self.singles) + self.singles


def find_components(structure: Structure) -> tuple[Components | None, ...]:
    """Return each block's components, or None for a vector block or a connected one."""
    if structure.cost is None or structure.entries is None:  # Dense data connects everything.
        return (None,) * len(structure.blocks)
    _, A_places = list_entries(structure)
    places = np.sort(np.append(structure.cost.column, A_places))
    starts = block_starts(structure.blocks)
    bounds = np.searchsorted(places, starts)
    found = []
    for k, block in enumerate(structure.blocks):
        own_places = places[bounds[k] : bounds[k + 1]] - starts[k]
        found.append(_block_components(own_places, block.size) if block.is_matrix else None)
    return tuple(found)


def _block_components(places: np.ndarray, size: int) -> Components | None:
    """Find the components of a matrix with entries at these flat places."""
    edges = np.divmod(places, size)
    graph = scipy.sparse.coo_array((np.ones(len(places), bool), edges), (size, size))
    count, labels = connected_components(graph, directed=False)
    if count == 1:
        return None
    sizes = np.bincount(labels)
    rank_by_size = np.argsort(np.argsort(-sizes, kind="stable"))
    return Components(indices(rank_by_size[labels]), count, singles=int((sizes == 1).sum()))


def masked(X: Array, components: Components | None) -> Array:
    """Set X to zero between components."""
    if components is None:
        return X
    return jnp.where(components.labels[:, None] == components.labels, X, 0)


def side_by_side(R: Array, components: Components) -> Array:
    """Return a factor of the masked X, in which each component has columns of its own.

    A component of one index needs only one column, which holds the length of its row.
    """
    labels = components.labels[:, None]
    large_count = components.count - components.singles
    squares = (R * R.conj()).real.sum(-1)

    is_in_large = labels == jnp.arange(large_count)
    of_large = jnp.where(is_in_large[..., None], R[..., None, :], 0).reshape(*R.shape[:-1], -1)

    # The inner `where` keeps the derivative finite at a zero row.
    lengths = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    is_single = labels == large_count + jnp.arange(components.singles)
    of_singles = jnp.where(is_single, lengths[..., None], 0)
    return jnp.concatenate([of_large, of_singles], -1)


def sylvester(gram: Array, right: Array) -> Array:
    """Solve GΩ + ΩG = right for a semidefinite G. The solution has no part in G's null space."""
    values, basis = eigh(lax.stop_gradient(gram))  # The rows of `basis` are the eigenvectors.
    sums = values[..., None] + values[..., None, :]
    is_resolved = sums > epsilon(values) ** ROUND_OFF_POWER * values[..., -1:, None]
    weights = divide(1.0, jnp.where(is_resolved, sums, 0))
    rotated = matmul(basis, matmul(right, adjoint(basis)))
    return matmul(adjoint(basis), matmul(weights * rotated, basis))


@jax.custom_jvp
def without_rotation(R: Array, components: Components | None) -> Array:
    """Return R, with a derivative that has no part along the rotations that leave X unchanged."""
    return R


@without_rotation.defjvp
@usual_promotion()
def _without_rotation_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, components = primals
    dR, _ = tangents
    R = without_rotation(*primals)

    def project(R: Array, dR: Array) -> Array:
        return dR - _rotation(R, dR, components)

    return R, jnp.vectorize(project, signature="(n,w),(n,w)->(n,w)")(R, dR)


def _rotation(R: Array, dR: Array, components: Components | None) -> Array:
    """Return the projection of dR onto the rotations RΩ, with a skew Ω for each component.

    Each Ω solves RᴴR·Ω + Ω·RᴴR = RᴴdR − dRᴴR on its component's rows.
    """
    if components is None:
        overlap = matmul(adjoint(R), dR)
        return matmul(R, sylvester(matmul(adjoint(R), R), overlap - adjoint(overlap)))

    # Both products go through R one column at a time, which holds no array larger than R.
    labels = components.labels

    def products(V: Array) -> Array:
        """Return RᴴV for each component."""

        def one_row(column: Array) -> Array:
            return jax.ops.segment_sum(column.conj()[:, None] * V, labels, components.count)

        return lax.map(one_row, R.T).swapaxes(0, 1)

    def add_term(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        column, omega_rows = term
        return total + column[:, None] * omega_rows[labels], None

    overlaps = products(dR)
    omegas = sylvester(products(R), overlaps - adjoint(overlaps))
    rotation, _ = lax.scan(add_term, jnp.zeros_like(dR), (R.T, omegas.swapaxes(0, 1)))
    return rotation
