"""A point whose X is held as a factor. X and S are formed only when they are asked for.

All blocks share one real matrix R, each with its own rows. A Hermitian block has its real parts and then its imaginary
parts, a nonnegative variable is the square of a row, and a free variable is the difference of two.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import adjoint, eigh, epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, usual_promotion
from jaxsdp._data.components import (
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


def row_starts(blocks: tuple[Block, ...]) -> np.ndarray:
    """Each block's first row of R, and the number of all rows."""
    return np.cumsum(
        [0, *(block.size * (1 + (block.cone in ("hermitian", "free"))) for block in blocks)]
    )


@pytree
class LowRankPoint:
    """Its methods take a batch's axes too."""

    structure: Structure = static()
    is_capped: bool = static()  # the caller has limited the columns of R
    R: Array
    y: Array
    C: Array  # the problem's values, which give S
    A: Array

    @property
    def X(self) -> Array:
        """Flat, in the caller's order."""
        refuse_unless_it_fits("X", self._dense_bytes)
        return call(
            _form_X, (self.structure.blocks,), self.R, self.structure.planned(find_components)
        )

    @property
    def factors(self) -> tuple[Array | None, ...]:
        """Of the matrix blocks. Each component has its own columns, unless those are capped or X would not fit."""
        blocks = self.structure.blocks
        components = self.structure.planned(find_components)
        has_room = not self.is_capped and fits_in_memory(self._dense_bytes)
        is_spread = tuple(
            has_room and own is not None and own.columns(self.R.shape[-1]) <= 2 * block.size
            for block, own in zip(blocks, components, strict=True)
        )
        return call(_matrix_factors, (blocks, is_spread), self.R, components)

    @property
    def S(self) -> Array:
        refuse_unless_it_fits("S", self._dense_bytes)
        with usual_promotion():
            structure = self.structure
            length = int(block_starts(self.structure.blocks)[-1])
            (row, column) = list_entries(self.structure)
            C = (
                self.C
                if structure.cost is None
                else spread(structure.cost.column, self.C, length, "S")
            )
            flat = C - spread(
                column, self.A.reshape(*self.y.shape[:-1], -1) * self.y[..., row], length, "S"
            )
        return call(_hermitian_parts, (structure.blocks,), flat)

    @property
    def _dense_bytes(self) -> float:
        return (
            np.prod(self.R.shape[:-2])
            * float(block_starts(self.structure.blocks)[-1])
            * self.C.dtype.itemsize
        )


def as_variables(Z: Variables | LowRankPoint) -> Variables:
    return Variables(Z.X, Z.y, Z.S)


def block_parts(blocks: tuple[Block, ...], R: Array) -> tuple[Array, ...]:
    """The factor of each matrix block, and the values of each vector block."""
    parts = []
    for block, start in zip(blocks, row_starts(blocks).tolist(), strict=False):
        first, second = (
            R[..., start + k * block.size : start + (k + 1) * block.size, :] for k in (0, 1)
        )
        if len(block.shape) == 2:
            parts.append(first + 1j * second if block.cone == "hermitian" else first)
        else:
            parts.append((first**2).sum(-1) - ((second**2).sum(-1) if block.cone == "free" else 0))
    return tuple(parts)


def _flat(blocks: tuple[Block, ...], parts: list[Array]) -> Array:
    stored = [part.real + part.imag if jnp.iscomplexobj(part) else part for part in parts]
    return jnp.concatenate(
        [p.reshape(*p.shape[: -len(b.shape)], -1) for b, p in zip(blocks, stored, strict=True)], -1
    )


def _form_X(blocks: tuple[Block, ...], R: Array, components: tuple) -> Array:
    parts = zip(blocks, block_parts(blocks, R), components, strict=True)
    return _flat(
        blocks,
        [
            masked(matmul(F, adjoint(F)), own) if len(block.shape) == 2 else F
            for block, F, own in parts
        ],
    )


def _hermitian_parts(blocks: tuple[Block, ...], flat: Array) -> Array:
    parts = []
    for block, start in zip(blocks, block_starts(blocks).tolist(), strict=False):
        part = flat[..., start : start + block.length].reshape(*flat.shape[:-1], *block.shape)
        is_stored = block.cone == "hermitian" and not jnp.iscomplexobj(part)
        part = part if block.cone == "hermitian" else part.real * (block.cone != "free")
        parts.append(
            (part + adjoint(part)) / 2 if len(block.shape) == 2 and not is_stored else part
        )
    return _flat(blocks, parts)


def _matrix_factors(
    blocks: tuple[Block, ...], is_spread: tuple[bool, ...], R: Array, components: tuple
) -> tuple:
    factors = []
    for block, part, own, spreads in zip(
        blocks, block_parts(blocks, R), components, is_spread, strict=True
    ):
        factor = without_rotation(part, own) if len(block.shape) == 2 else None
        factors.append(side_by_side(factor, own) if spreads else factor)  # type: ignore[arg-type]
    return tuple(factors)


@jax.custom_jvp
def factor_of(X: Array) -> Array:
    """A square R with X = RRᴴ, largest columns first. Those for eigenvalues that are round-off are zero."""
    values, basis = eigh(X)
    roots = jnp.sqrt(jnp.where(values > epsilon(values) ** 0.75 * values[..., -1:], values, 0))
    return (adjoint(basis) * roots[..., None, :])[..., ::-1]


@factor_of.defjvp
@usual_promotion()
def _factor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # With no part along the rotations dR = ΩR for a Hermitian Ω, and then dX = ΩX + XΩ.
    R = factor_of(*primals)
    return R, matmul(sylvester(matmul(R, adjoint(R)), tangents[0]), R)
