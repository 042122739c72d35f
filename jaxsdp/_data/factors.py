"""A point whose X is held as a factor. X and S are formed only when they are asked for.

All blocks share one real matrix R, each with its own rows. A Hermitian block has its real parts and then its imaginary
parts, a nonnegative variable is the square of a row, and a free variable is the difference of two.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import adjoint, divide, eigh, epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, usual_promotion
from jaxsdp._data.layout import Block, offsets
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, list_entries, refuse_unless_it_fits, spread


def row_starts(blocks: tuple[Block, ...]) -> np.ndarray:
    """Each block's first row of R, and the number of all rows."""
    return np.cumsum([0, *(block.size * (1 + (block.cone in ("hermitian", "free"))) for block in blocks)])


@pytree
class Factors:
    """Its methods take a batch's axes too."""

    structure: Structure = static()
    R: Array
    y: Array
    C: Array  # the problem's values, which give S
    A: Array

    @property
    def X(self) -> Array:
        """Flat, in the caller's order."""
        self._refuse_unless_it_fits("X")
        return call(_form_X, (self.structure.blocks,), self.R)

    @property
    def S(self) -> Array:
        self._refuse_unless_it_fits("S")
        with usual_promotion():
            structure, length, (row, column) = (
                self.structure,
                int(offsets(self.structure.blocks)[-1]),
                list_entries(self.structure),
            )
            C = self.C if structure.cost is None else spread(structure.cost.column, self.C, length, "S")
            flat = C - spread(column, self.A.reshape(*self.y.shape[:-1], -1) * self.y[..., row], length, "S")
        return call(_hermitian_parts, (structure.blocks,), flat)

    def _refuse_unless_it_fits(self, name: str) -> None:
        members = np.prod(self.R.shape[:-2])
        refuse_unless_it_fits(name, members * float(offsets(self.structure.blocks)[-1]) * self.C.dtype.itemsize)


def as_variables(Z: Variables | Factors) -> Variables:
    return Variables(Z.X, Z.y, Z.S)


def block_parts(blocks: tuple[Block, ...], R: Array) -> tuple[Array, ...]:
    """The factor of each matrix block, and the values of each vector block."""
    parts = []
    for block, start in zip(blocks, row_starts(blocks).tolist(), strict=False):
        first, second = (R[..., start + k * block.size : start + (k + 1) * block.size, :] for k in (0, 1))
        if len(block.shape) == 2:
            parts.append(first + 1j * second if block.cone == "hermitian" else first)
        else:
            parts.append((first**2).sum(-1) - ((second**2).sum(-1) if block.cone == "free" else 0))
    return tuple(parts)


def _flat(blocks: tuple[Block, ...], parts: list[Array]) -> Array:
    stored = [part.real + part.imag if jnp.iscomplexobj(part) else part for part in parts]
    return jnp.concatenate([p.reshape(*p.shape[: -len(b.shape)], -1) for b, p in zip(blocks, stored, strict=True)], -1)


def _form_X(blocks: tuple[Block, ...], R: Array) -> Array:
    parts = zip(blocks, block_parts(blocks, R), strict=True)
    return _flat(blocks, [matmul(part, adjoint(part)) if len(block.shape) == 2 else part for block, part in parts])


def _hermitian_parts(blocks: tuple[Block, ...], flat: Array) -> Array:
    parts = []
    for block, start in zip(blocks, offsets(blocks).tolist(), strict=False):
        part = flat[..., start : start + block.length].reshape(*flat.shape[:-1], *block.shape)
        is_stored = block.cone == "hermitian" and not jnp.iscomplexobj(part)
        part = part if block.cone == "hermitian" else part.real * (block.cone != "free")
        parts.append((part + adjoint(part)) / 2 if len(block.shape) == 2 and not is_stored else part)
    return _flat(blocks, parts)


def matrix_factors(blocks: tuple[Block, ...], R: Array) -> tuple[Array | None, ...]:
    parts = zip(blocks, block_parts(blocks, R), strict=True)
    return tuple(_without_rotation(part) if len(block.shape) == 2 else None for block, part in parts)


def _sylvester(R: Array, right: Array) -> Array:
    """The Ω with RᴴRΩ + ΩRᴴR = right, and no part where R's columns are zero."""
    values, basis = eigh(jax.lax.stop_gradient(matmul(adjoint(R), R)))
    sums = values[..., None] + values[..., None, :]
    weights = divide(1.0, jnp.where(sums > epsilon(values) ** 0.75 * values[..., -1:, None], sums, 0))
    return matmul(adjoint(basis), matmul(weights * matmul(basis, matmul(right, adjoint(basis))), basis))


@jax.custom_jvp
def _without_rotation(R: Array) -> Array:
    """R, with the derivative that has no part along the rotations that leave RRᴴ as it is."""
    return R


@_without_rotation.defjvp
@usual_promotion()
def _without_rotation_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    R, turn = _without_rotation(*primals), matmul(adjoint(primals[0]), tangents[0])
    return R, tangents[0] - matmul(R, _sylvester(R, turn - adjoint(turn)))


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
    return R, matmul(_sylvester(adjoint(R), tangents[0]), R)
