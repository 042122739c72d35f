"""The variables that stand for a lifted kink, and the constraint that holds them above it.

For a concave kink the constraint holds them below it. In this file u is the kink's argument, and
t the variable that stands for its value.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.internals import JaxprEqn, aval_of
from jaxsdp._backend.linalg import adjoint, divide, eigh, matmul, or_one
from jaxsdp._minimize.arrays import Packing
from jaxsdp._minimize.constraints import Rule
from jaxsdp._minimize.kinks import Kink, Operands, dilation


@dataclass(frozen=True)
class Epigraph(ABC):
    """The epigraph of one kink.

    Attributes:
        kind: What the kink computes.
        shape: The shape of its value. Its argument begins with the same axes, unless noted.
        argument_shape: The shape of its argument.
        dtype: The type of its argument.
    """

    kind: Kink
    shape: tuple[int, ...]
    argument_shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def variables(self) -> tuple[Packing, ...]:
        return (Packing(self.shape, is_complex=False),)

    @property
    @abstractmethod
    def rule(self) -> Rule:
        """The constraint that links the variables to the argument."""

    def value(self, variables: Sequence[Array]) -> Array:
        """Return what stands for the kink."""
        return variables[0]

    @abstractmethod
    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        """Return the arguments of the rule."""

    def detached_arguments(
        self, variables: Sequence[Array], operands: Operands, is_idle: Array
    ) -> list[Array]:
        """Return the same, with the argument of each idle value replaced by zero."""
        held = jnp.where(self.spread(is_idle, operands), 0, operands.argument)
        return self.arguments(variables, operands._replace(argument=held))

    @abstractmethod
    def exact(self, operands: Operands) -> Array:
        """Return the kink itself, with a first derivative that is finite and no second one."""

    def start(self, operands: Operands, margin: Array) -> list[Array]:
        """Return variables that are strictly inside the epigraph, by this share of a usual size."""
        return self._above(self.exact(operands), operands, margin)

    def _above(self, bound: Array, operands: Operands, margin: Array) -> list[Array]:
        room = margin * (jnp.abs(bound) + _usual_size(operands.argument))
        return self.with_level(bound + self.kind.sign * room)

    def with_level(self, level: Array) -> list[Array]:
        """Return variables along which `value` rises most steeply, in proportion to `level`."""
        return [level]

    def spread(self, values: Array, operands: Operands) -> Array:
        """Give an array of the value's shape the axes of the argument."""
        return values.reshape(*self.shape, *[1] * (len(self.argument_shape) - len(self.shape)))

    def gather(self, entries: Array, operands: Operands) -> Array:
        """Add up an array of the argument's shape, for each value."""
        return entries.reshape(*self.shape, -1).sum(-1)

    def widen_use(self, is_idle: Array) -> Array:
        """Return which values are idle, given those on which the model does not depend directly."""
        return is_idle

    def dropped_part(self, operands: Operands) -> Array | None:
        """Return what terms of weight zero add to the kink, to first order in their weights."""
        return None


def _usual_size(u: Array) -> Array:
    return or_one(jnp.where(jnp.isfinite(u), jnp.abs(u), 0).mean())


def _nonneg(*shape: int) -> Rule:
    return Rule("nonneg", (Packing(shape, is_complex=False),))


class _BySubgradient(Epigraph):
    """A kink is positively homogeneous, so it is the inner product of u with a subgradient."""

    @abstractmethod
    def _subgradient(self, u: Array) -> Array: ...

    def exact(self, operands: Operands) -> Array:
        u = operands.argument
        slope = self._subgradient(lax.stop_gradient(u))
        return self.gather((slope.conj() * jnp.where(slope == 0, 0, u)).real, operands)

    def _psd(self, leading: tuple[int, ...], order: int) -> Rule:
        return Rule("psd", (Packing((*leading, order, order), self.is_complex, is_matrix=True),))


class _Absolute(_BySubgradient):
    """−t ≤ u ≤ t."""

    @property
    def rule(self) -> Rule:
        return _nonneg(2, *self.shape)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        (t,) = variables
        return [jnp.stack([t - operands.argument, t + operands.argument])]

    def _subgradient(self, u: Array) -> Array:
        return jnp.sign(u)


class _Extreme(_BySubgradient):
    """t ≥ u for each entry along the last axis, or t ≤ u for a minimum."""

    @property
    def rule(self) -> Rule:
        return _nonneg(*self.argument_shape)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        bound = self.spread(variables[0], operands)
        u = operands.argument
        return [bound - u if self.kind.sign > 0 else u - bound]

    def _subgradient(self, u: Array) -> Array:
        return jax.nn.one_hot(jnp.argmax(self.kind.sign * u, -1), u.shape[-1], dtype=u.dtype)


class _Length(_BySubgradient):
    """‖u‖ ≤ t."""

    @property
    def rule(self) -> Rule:
        bound = Packing(self.shape, is_complex=False)
        return Rule("soc", (bound, Packing(self.argument_shape, self.is_complex)))

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        return [variables[0], operands.argument]

    def _subgradient(self, u: Array) -> Array:
        return u / or_one(jnp.linalg.norm(u, axis=-1, keepdims=True))

    def dropped_part(self, operands: Operands) -> Array | None:
        if operands.detail is None:
            return None
        return divide(operands.detail, 2 * self.exact(operands))


class _ExtremeEigenvalue(_BySubgradient):
    """tI ⪰ u, or tI ⪯ u for the smallest eigenvalue."""

    @property
    def rule(self) -> Rule:
        return self._psd(self.shape, self.argument_shape[-1])

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        (t,) = variables
        u = operands.argument
        bound = self.spread(t, operands) * np.eye(u.shape[-1], dtype=t.dtype)
        return [bound - u if self.kind.sign > 0 else u - bound]

    def _subgradient(self, u: Array) -> Array:
        vector = eigh(u)[1][..., -1 if self.kind.sign > 0 else 0, :]
        return vector.conj()[..., :, None] * vector[..., None, :]


class _MatrixNorm(_BySubgradient):
    """A sum of singular values is the mean trace of V and W, where [[V, u], [uᴴ, W]] ⪰ 0.

    For a Hermitian u it is the trace of one W with −W ⪯ u ⪯ W.
    """

    @property
    def _is_hermitian(self) -> bool:
        return self.kind is Kink.TRACE_NORM

    @property
    def variables(self) -> tuple[Packing, ...]:
        orders = self.argument_shape[-1 if self._is_hermitian else -2 :]
        return tuple(Packing((*self.shape, n, n), self.is_complex, is_matrix=True) for n in orders)

    @property
    def rule(self) -> Rule:
        if self._is_hermitian:
            return self._psd((2, *self.shape), self.argument_shape[-1])
        return self._psd(self.shape, sum(self.argument_shape[-2:]))

    def value(self, variables: Sequence[Array]) -> Array:
        return jnp.stack([jnp.trace(W, axis1=-2, axis2=-1).real for W in variables]).mean(0)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        u = operands.argument
        if self._is_hermitian:
            return [jnp.stack([variables[0] - u, variables[0] + u])]
        return [jnp.block([[variables[0], u], [adjoint(u), variables[1]]])]

    def _subgradient(self, u: Array) -> Array:
        values, rows = eigh(u if self._is_hermitian else dilation(u))
        sign = matmul(adjoint(rows), jnp.sign(values)[..., None] * rows)
        return sign if self._is_hermitian else sign[..., : u.shape[-2], u.shape[-2] :]

    def start(self, operands: Operands, margin: Array) -> list[Array]:
        # No singular value is above Frobenius's norm.
        return self._above(jnp.linalg.norm(operands.argument, axis=(-2, -1)), operands, margin)

    def with_level(self, level: Array) -> list[Array]:
        identities = (np.eye(each.shape[-1], dtype=level.dtype) for each in self.variables)
        return [level.reshape(*self.shape, 1, 1) * identity for identity in identities]


@dataclass(frozen=True)
class _TopSum(Epigraph):
    """The sum of the k largest entries is the least k·s + Σe, with e ≥ 0 and e ≥ u − s."""

    count: int

    @property
    def variables(self) -> tuple[Packing, ...]:
        return Packing(self.shape, is_complex=False), Packing(self.argument_shape, is_complex=False)

    @property
    def rule(self) -> Rule:
        return _nonneg(2, *self.argument_shape)

    def value(self, variables: Sequence[Array]) -> Array:
        threshold, excess = variables
        return self.count * threshold + excess.sum(-1)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        threshold, excess = variables
        return [jnp.stack([excess, excess + threshold[..., None] - operands.argument])]

    def exact(self, operands: Operands) -> Array:
        return lax.top_k(operands.argument, self.count)[0].sum(-1)

    def start(self, operands: Operands, margin: Array) -> list[Array]:
        u = operands.argument
        threshold = lax.top_k(u, self.count)[0][..., -1]
        room = margin * _usual_size(u)
        return [threshold, jnp.maximum(u - threshold[..., None], 0) + room]

    def with_level(self, level: Array) -> list[Array]:
        return [self.count * level, jnp.broadcast_to(level[..., None], self.argument_shape)]


class _RunningMax(Epigraph):
    """t ≥ u, and t does not fall along the last axis. The value has the argument's shape."""

    @property
    def rule(self) -> Rule:
        return _nonneg(*self.shape[:-1], 2 * self.shape[-1] - 1)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        (t,) = variables
        return [jnp.concatenate([t - operands.argument, t[..., 1:] - t[..., :-1]], -1)]

    def detached_arguments(
        self, variables: Sequence[Array], operands: Operands, is_idle: Array
    ) -> list[Array]:
        (t,) = variables
        u = jnp.where(is_idle, 0, operands.argument)
        before = jnp.where(is_idle[..., 1:], 0, t[..., :-1])
        return [jnp.concatenate([t - u, t[..., 1:] - before], -1)]

    def exact(self, operands: Operands) -> Array:
        u = operands.argument
        fixed = lax.stop_gradient(u)
        axis = u.ndim - 1
        records = jnp.where(fixed == lax.cummax(fixed, axis), np.arange(u.shape[-1]), 0)
        return jnp.take_along_axis(u, lax.cummax(records, axis), -1)

    def start(self, operands: Operands, margin: Array) -> list[Array]:
        ramp = np.linspace(1, 2, self.shape[-1], dtype=self.dtype)
        return [self.exact(operands) + margin * _usual_size(operands.argument) * ramp]

    def widen_use(self, is_idle: Array) -> Array:
        """A value that is used holds down all earlier ones."""
        return lax.cummin(is_idle.astype(np.int32), is_idle.ndim - 1, reverse=True) > 0


class _GroupMax(Epigraph):
    """t ≥ u for each entry of a group. The groups lie along the last axis of the value."""

    @property
    def rule(self) -> Rule:
        return _nonneg(*self.argument_shape)

    def _places(self, operands: Operands) -> Array:
        """Return the place of each entry's group among the flattened values."""
        assert operands.detail is not None
        firsts = np.arange(0, math.prod(self.shape), self.shape[-1], dtype=np.int32)
        return operands.detail + firsts.reshape(*self.shape[:-1], 1)

    def spread(self, values: Array, operands: Operands) -> Array:
        return jnp.take(values.ravel(), self._places(operands), mode="clip")

    def gather(self, entries: Array, operands: Operands) -> Array:
        sums = jnp.zeros(math.prod(self.shape), entries.dtype)
        return sums.at[self._places(operands)].add(entries).reshape(self.shape)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        return [self.spread(variables[0], operands) - operands.argument]

    def exact(self, operands: Operands) -> Array:
        u = operands.argument
        fixed = lax.stop_gradient(u)
        lowest = jnp.full(math.prod(self.shape), -np.inf, u.dtype)
        is_top = fixed == self.spread(lowest.at[self._places(operands)].max(fixed), operands)
        ties = self.gather(is_top.astype(u.dtype), operands)
        return self.gather(jnp.where(is_top, u, 0), operands) / ties

    def start(self, operands: Operands, margin: Array) -> list[Array]:
        bound = self.exact(operands)  # It is −∞ for an empty group.
        return self._above(jnp.where(bound == -np.inf, 0, bound), operands, margin)


@dataclass(frozen=True)
class States(Epigraph):
    """The states of a loop in all turns. The argument is what the caller's loop computes.

    Their equations are an epigraph of their own, since those read the states. `is_relaxed` says
    whether a lifted kink drives the states, so that they may rightly differ from the caller's.
    """

    is_relaxed: bool

    @property
    def rule(self) -> Rule:
        return Rule("zero", (Packing((0,), is_complex=False),))

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        return [jnp.zeros(0, self.dtype)]

    def exact(self, operands: Operands) -> Array:
        return operands.argument

    def start(self, operands: Operands, margin: Array) -> list[Array]:
        return [operands.argument]

    def widen_use(self, is_idle: Array) -> Array:
        return jnp.zeros_like(is_idle)


class _Dynamics(Epigraph):
    """The states equal what the loop's body makes of those before. Nothing reads the value."""

    @property
    def variables(self) -> tuple[Packing, ...]:
        return ()

    @property
    def rule(self) -> Rule:
        return Rule("zero", (Packing(self.argument_shape, is_complex=False),))

    def value(self, variables: Sequence[Array]) -> Array:
        return jnp.zeros(self.shape, self.dtype)

    def arguments(self, variables: Sequence[Array], operands: Operands) -> list[Array]:
        assert operands.detail is not None
        return [operands.detail - operands.argument]

    def detached_arguments(
        self, variables: Sequence[Array], operands: Operands, is_idle: Array
    ) -> list[Array]:
        return self.arguments(variables, operands)

    def exact(self, operands: Operands) -> Array:
        return self.value(())

    def with_level(self, level: Array) -> list[Array]:
        return []

    def widen_use(self, is_idle: Array) -> Array:
        return jnp.zeros_like(is_idle)


_CLASSES: dict[Kink, type[Epigraph]] = {
    Kink.ABSOLUTE: _Absolute,
    Kink.LARGEST: _Extreme,
    Kink.SMALLEST: _Extreme,
    Kink.BREAKPOINT: _Extreme,
    Kink.RUNNING_MAX: _RunningMax,
    Kink.GROUP_MAX: _GroupMax,
    Kink.LENGTH: _Length,
    Kink.FORM: _Length,
    Kink.HIGHEST: _ExtremeEigenvalue,
    Kink.LOWEST: _ExtremeEigenvalue,
    Kink.TRACE_NORM: _MatrixNorm,
    Kink.NUCLEAR_NORM: _MatrixNorm,
    Kink.DYNAMICS: _Dynamics,
}


def epigraph_of(kink: JaxprEqn, is_relaxed: bool = False) -> Epigraph:
    """Return the epigraph of a named kink. `is_relaxed` is for `States`."""
    kind = kink.params["kind"]
    value, argument = map(aval_of, kink.invars[:2])
    fields = kind, value.shape, argument.shape, np.dtype(argument.dtype)
    if kind is Kink.TOP_SUM:
        return _TopSum(*fields, count=kink.params["count"])
    if kind is Kink.STATES:
        return States(*fields, is_relaxed=is_relaxed)
    return _CLASSES[kind](*fields)
