"""The cone of complex semidefinite matrices.

P + iR has a symmetric P and an antisymmetric R. It is stored as the real matrix P + R, which keeps
inner products.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import matmul, symmetric
from jaxsdp._cones.psd import Semidefinite


class Hermitian(Semidefinite):
    has_mirror = False

    def matrix(self, x: Array) -> Array:
        return lax.complex(symmetric(x), (x - x.mT) / 2)

    def stored(self, matrix: Array) -> Array:
        return (matrix.real + matrix.imag + (matrix.real - matrix.imag).mT) / 2

    def symmetrize(self, x: Array) -> Array:
        return x

    def compact(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-2], -1)

    def expand(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], self.size, self.size)

    def real_operator(self, x: Array) -> tuple[Callable[[Array], Array], Array]:
        P = symmetric(x)
        R = (x - x.mT) / 2
        real = jnp.concatenate([jnp.concatenate([P, -R], -1), jnp.concatenate([R, P], -1)], -2)
        return lambda vector: matmul(real, vector[..., None])[..., 0], real[..., 0]
