"""A point whose X is held as a factor. X and S are formed only when they are asked for.

All blocks share one real matrix R, in which each block has its own rows:

- A real matrix block is FFᵀ for its rows F.
- A Hermitian block is FFᴴ. Its rows are the real parts of F, and then the imaginary parts.
- A nonnegative variable is the squared length of its row.
- A block of free variables is the difference of two blocks of nonnegative ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import adjoint, eigh, epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, usual_promotion
from jaxsdp._data.components import (
    ROUND_OFF_POWER,
    find_components,
    masked,
    side_by_side,
    sylvester,
    without_rotation,
)
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import (
    Structure,
    fits_in_memory,
    list_entries,
    refuse_unless_it_fits,
    spread,
)

# The components of a block get columns of their own only up to this many times the block's order.
_MOST_COLUMNS = 2


def row_starts(blocks: tuple[Block, ...]) -> np.ndarray:
    """Return each block's first row of R, and then the number of all rows."""
    counts = [block.size * (2 if block.cone in ("hermitian", "free") else 1) for block in blocks]
    return np.cumsum([0, *counts])


@pytree
class LowRankPoint:
    """A solution in the caller's units. Its arrays may have the leading axes of a batch."""

    structure: Structure = static()
    is_capped: bool = static()  # whether the caller has limited the columns of R
    R: Array
    y: Array
    C: Array  # the problem's values of C and A, from which S is formed
    A: Array

    @property
    def X(self) -> Array:
        """X as a flat vector in the caller's order."""
        refuse_unless_it_fits("X", self._dense_bytes)
        components = self.structure.planned(find_components)
        return call(_form_X, (self.structure.blocks,), self.R, components)

    @property
    def factors(self) -> tuple[Array | None, ...]:
        """The factor of each matrix block, and None for each vector block.

        Each component of a block has its own columns, unless the columns are capped, there would be
        too many, or X would not fit in memory.
        """
        blocks = self.structure.blocks
        components = self.structure.planned(find_components)
        width = self.R.shape[-1]
        has_room = not self.is_capped and fits_in_memory(self._dense_bytes)
        is_spread = tuple(
            has_room and own is not None and own.columns(width) <= _MOST_COLUMNS * block.size
            for block, own in zip(blocks, components, strict=True)
        )
        return call(_matrix_factors, (blocks, is_spread), self.R, components)

    @property
    def S(self) -> Array:
        """C − A*(y) as a flat vector in the caller's order."""
        refuse_unless_it_fits("S", self._dense_bytes)
        structure = self.structure
        row, column = list_entries(structure)
        with usual_promotion():
            C = self.C
            if structure.cost is not None:
                C = spread(structure.cost.column, C, structure.length, "S")
            terms = self.A.reshape(*self.y.shape[:-1], -1) * self.y[..., row]
            flat = C - spread(column, terms, structure.length, "S")
        return call(_as_dual_slack, (structure.blocks,), flat)

    @property
    def _dense_bytes(self) -> float:
        batch_size = np.prod(self.R.shape[:-2])
        return batch_size * float(self.structure.length) * self.C.dtype.itemsize


def as_variables(Z: Variables | LowRankPoint) -> Variables:
    return Variables(Z.X, Z.y, Z.S)


def block_parts(blocks: tuple[Block, ...], R: Array) -> tuple[Array, ...]:
    """Return the factor F of each matrix block, and the values of each vector block."""
    parts = []
    for block, start in zip(blocks, row_starts(blocks).tolist(), strict=False):
        middle = start + block.size
        first = R[..., start:middle, :]
        second = R[..., middle : middle + block.size, :]
        if block.is_matrix:
            parts.append(first + 1j * second if block.cone == "hermitian" else first)
        else:
            negative_part = (second**2).sum(-1) if block.cone == "free" else 0
            parts.append((first**2).sum(-1) - negative_part)
    return tuple(parts)


def _flat(blocks: tuple[Block, ...], parts: list[Array]) -> Array:
    """Join blocks into one real vector. A Hermitian P + iR is stored as P + R."""
    vectors = []
    for block, part in zip(blocks, parts, strict=True):
        stored = part.real + part.imag if jnp.iscomplexobj(part) else part
        batch_shape = stored.shape[: -len(block.shape)]
        vectors.append(stored.reshape(*batch_shape, -1))
    return jnp.concatenate(vectors, -1)


def _form_X(blocks: tuple[Block, ...], R: Array, components: tuple) -> Array:
    parts = []
    for block, part, own in zip(blocks, block_parts(blocks, R), components, strict=True):
        parts.append(masked(matmul(part, adjoint(part)), own) if block.is_matrix else part)
    return _flat(blocks, parts)


def _as_dual_slack(blocks: tuple[Block, ...], flat: Array) -> Array:
    """Take the Hermitian part of each matrix block, and set each free block to zero."""
    parts = []
    for block, start in zip(blocks, block_starts(blocks).tolist(), strict=False):
        part = flat[..., start : start + block.length].reshape(*flat.shape[:-1], *block.shape)
        if block.cone != "hermitian":
            part = part.real * (block.cone != "free")
        # Real values in a Hermitian block are in the stored form already.
        is_stored = block.cone == "hermitian" and not jnp.iscomplexobj(part)
        if block.is_matrix and not is_stored:
            part = (part + adjoint(part)) / 2
        parts.append(part)
    return _flat(blocks, parts)


def _matrix_factors(
    blocks: tuple[Block, ...], is_spread: tuple[bool, ...], R: Array, components: tuple
) -> tuple[Array | None, ...]:
    factors: list[Array | None] = []
    parts = block_parts(blocks, R)
    for block, part, own, spreads in zip(blocks, parts, components, is_spread, strict=True):
        if block.is_matrix:
            factor = without_rotation(part, own)
            factors.append(side_by_side(factor, own) if spreads else factor)
        else:
            factors.append(None)
    return tuple(factors)


@jax.custom_jvp
def factor_of(X: Array) -> Array:
    """Return a square R with X = RRᴴ, with its longest columns first.

    The columns for eigenvalues that are only round-off are zero.
    """
    values, basis = eigh(X)
    is_resolved = values > epsilon(values) ** ROUND_OFF_POWER * values[..., -1:]
    roots = jnp.sqrt(jnp.where(is_resolved, values, 0))
    return (adjoint(basis) * roots[..., None, :])[..., ::-1]


@factor_of.defjvp
@usual_promotion()
def _factor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A dR with no part along the rotations is ΩR for a Hermitian Ω, and then dX = ΩX + XΩ.
    (dX,) = tangents
    R = factor_of(*primals)
    return R, matmul(sylvester(matmul(R, adjoint(R)), dX), R)
