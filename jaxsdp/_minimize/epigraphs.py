"""The variables that stand for a kink, and the constraint that holds them above it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import adjoint, divide, eigh, matmul, or_one
from jaxsdp._minimize.arrays import Packing
from jaxsdp._minimize.constraints import Rule
from jaxsdp._minimize.kinks import Kink, dilation

_MATRIX_NORMS = Kink.TRACE_NORM, Kink.NUCLEAR_NORM


class Epigraph(NamedTuple):
    """The epigraph of one kink, or its hypograph if the kink is concave."""

    kind: Kink
    shape: tuple[int, ...]  # of its value
    argument_shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def variables(self) -> tuple[Packing, ...]:
        """A sum of singular values is the mean trace of two matrices, or of one if it is Hermitian."""
        if self.kind not in _MATRIX_NORMS:
            return (Packing(self.shape, False),)
        orders = (
            self.argument_shape[-2:] if self.kind is Kink.NUCLEAR_NORM else self.argument_shape[-1:]
        )
        return tuple(Packing((*self.shape, n, n), self.is_complex, is_matrix=True) for n in orders)

    @property
    def rule(self) -> Rule:
        if self.kind is Kink.LENGTH:
            return Rule(
                "soc", (Packing(self.shape, False), Packing(self.argument_shape, self.is_complex))
            )
        if self.kind is Kink.ABSOLUTE:
            return Rule("nonneg", (Packing((2, *self.shape), False),))
        if self.kind in (Kink.LARGEST, Kink.SMALLEST):
            return Rule("nonneg", (Packing(self.argument_shape, False),))
        order = (
            sum(self.argument_shape[-2:])
            if self.kind is Kink.NUCLEAR_NORM
            else self.argument_shape[-1]
        )
        lead = (2, *self.shape) if self.kind is Kink.TRACE_NORM else self.shape
        return Rule("psd", (Packing((*lead, order, order), self.is_complex, is_matrix=True),))

    def value(self, variables: Sequence[Array]) -> Array:
        """What stands for the kink."""
        if self.kind not in _MATRIX_NORMS:
            return variables[0]
        return jnp.stack([jnp.trace(W, axis1=-2, axis2=-1).real for W in variables]).mean(0)

    def arguments(self, variables: Sequence[Array], u: Array) -> list[Array]:
        """The arguments of its rule."""
        t = variables[0]
        if self.kind is Kink.LENGTH:
            return [t, u]
        if self.kind in (Kink.ABSOLUTE, Kink.TRACE_NORM):
            return [jnp.stack([t - u, t + u])]
        if self.kind is Kink.NUCLEAR_NORM:
            return [jnp.block([[t, u], [adjoint(u), variables[1]]])]
        bound = self.spread(t)
        if self.kind in (Kink.HIGHEST, Kink.LOWEST):
            bound *= np.eye(u.shape[-1], dtype=t.dtype)
        return [bound - u if self.kind.sign > 0 else u - bound]

    def spread(self, values: Array) -> Array:
        """Give an array of the value's shape the axes of the argument."""
        return values.reshape(*self.shape, *[1] * (len(self.argument_shape) - len(self.shape)))

    def gather(self, entries: Array) -> Array:
        """Add up an array of the argument's shape, for each value."""
        return entries.reshape(*self.shape, -1).sum(-1)

    def exact(self, u: Array) -> Array:
        """The kink itself, with a first derivative that is finite everywhere and no second one.

        Every kink is positively homogeneous, so it is the inner product of u with a subgradient.
        """
        slope = self._subgradient(lax.stop_gradient(u))
        return self.gather((slope.conj() * jnp.where(slope == 0, 0, u)).real)

    def _subgradient(self, u: Array) -> Array:
        if self.kind is Kink.ABSOLUTE:
            return jnp.sign(u)
        if self.kind is Kink.LENGTH:
            return u / or_one(jnp.linalg.norm(u, axis=-1, keepdims=True))
        if self.kind in (Kink.LARGEST, Kink.SMALLEST):
            return jax.nn.one_hot(jnp.argmax(self.kind.sign * u, -1), u.shape[-1], dtype=u.dtype)
        matrix = dilation(u) if self.kind is Kink.NUCLEAR_NORM else u
        values, rows = eigh(matrix)
        if self.kind in (Kink.HIGHEST, Kink.LOWEST):
            vector = rows[..., -1, :] if self.kind is Kink.HIGHEST else rows[..., 0, :]
            return vector.conj()[..., :, None] * vector[..., None, :]
        sign = matmul(adjoint(rows), jnp.sign(values)[..., None] * rows)
        return sign if self.kind is Kink.TRACE_NORM else sign[..., : u.shape[-2], u.shape[-2] :]

    def start(self, u: Array, margin: Array) -> list[Array]:
        """Variables that are strictly inside, by this share of a usual size."""
        if self.kind in _MATRIX_NORMS:  # No singular value is above Frobenius's norm.
            bound = jnp.linalg.norm(u, axis=(-2, -1))
        else:
            bound = self.exact(u)
        sizes = jnp.where(jnp.isfinite(u), jnp.abs(u), 0)
        level = bound + self.kind.sign * margin * (jnp.abs(bound) + or_one(sizes.mean()))
        return self.with_level(level)

    def with_level(self, level: Array) -> list[Array]:
        """The variables, if they are numbers, or these multiples of the identity."""
        if self.kind not in _MATRIX_NORMS:
            return [level]
        identities = (np.eye(each.shape[-1], dtype=level.dtype) for each in self.variables)
        return [self.spread(level) * identity for identity in identities]

    def dropped_part(self, u: Array, dropped: Array) -> Array:
        """What the terms whose weights are zero add to a norm, to first order in those weights."""
        return divide(dropped, 2 * self.exact(u))
