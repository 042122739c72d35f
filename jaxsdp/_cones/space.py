"""The product of a problem's cones. A point is one flat vector that holds the stacks one after another."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._cones.free import Free
from jaxsdp._cones.metric import Metric, Quadratic, make_metric
from jaxsdp._cones.protocol import Cone, Frame

Resolved = tuple[Any, ...]
Metrics = tuple[Metric, ...]
Frames = tuple[Frame, ...]


@dataclass(frozen=True)
class Space:
    """Unless it says otherwise, a method applies the `Cone` method of its name to every stack."""

    cones: tuple[Cone, ...]
    quadratics: tuple[Quadratic, ...]  # the form of each stack's Q

    @property
    def spans(self) -> list[slice]:
        ends = accumulate((math.prod(cone.shape) for cone in self.cones), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @property
    def degree(self) -> int:
        return sum(cone.degree for cone in self.cones)

    @property
    def free(self) -> slice:
        """Where the free variables lie whose Q may be zero. They are all in one stack."""
        return next(
            (span for cone, span in self._zip(tuple(self.spans)) if type(cone) is Free), slice(0, 0)
        )

    @property
    def needs_one_length(self) -> bool:
        """Whether the primal and the dual step must have the same length."""
        return any(self.quadratics) or not all(cone.is_symmetric for cone in self.cones)

    @property
    def is_linear_sdp(self) -> bool:
        return any(cone.is_matrix for cone in self.cones) and not self.needs_one_length

    def split(self, x: Array) -> tuple[Array, ...]:
        return tuple(
            x[..., span].reshape(*x.shape[:-1], *cone.shape)
            for cone, span in self._zip(tuple(self.spans))
        )

    def _zip(self, *arguments: Any) -> Iterator[Any]:
        """Each cone with its share of each argument, which is a flat vector or a tuple."""
        return zip(
            self.cones,
            *(a if isinstance(a, tuple) else self.split(a) for a in arguments),
            strict=True,
        )

    def without_free(self, x: Array) -> Array:
        return _join(jnp.zeros_like(part) if cone.is_free else part for cone, part in self._zip(x))

    def identity(self, dtype: DTypeLike) -> Array:
        return _join(cone.identity(dtype) for cone in self.cones)

    def symmetrize(self, x: Array) -> Array:
        """Unlike the other methods, this takes leading axes."""
        stacks = zip(self._zip(x), self.spans, strict=True)
        flat = [cone.symmetrize(part).reshape(x[..., span].shape) for (cone, part), span in stacks]
        return jnp.concatenate(flat, axis=-1)

    def block_sums(self, x: Array) -> Array:
        """One for each block, and for each variable of a separable cone."""
        return _join(
            part if cone.is_separable else part.reshape(cone.count, -1).sum(1)
            for cone, part in self._zip(x)
        )

    def from_blocks(self, values: Array) -> Array:
        """The adjoint of `block_sums`."""
        counts = [cone.count * cone.size**cone.is_separable for cone in self.cones]
        parts = zip(
            self.spans, counts, jnp.split(values, list(accumulate(counts))[:-1]), strict=True
        )
        return _join(
            jnp.broadcast_to(part[:, None], (count, (span.stop - span.start) // count))
            for span, count, part in parts
        )

    def equilibrate(self, squares: Array) -> Array:
        return _join(cone.equilibrate(part) for cone, part in self._zip(squares))

    def stretch(self, factors: Array) -> Array:
        return _join(cone.stretch(part) for cone, part in self._zip(factors))

    def violation(self, x: Array, dual: bool) -> Array:
        return reduce(jnp.maximum, (cone.violation(part, dual) for cone, part in self._zip(x)))

    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        return _join(cone.complementarity(tau, *parts) for cone, *parts in self._zip(x, s))

    def resolve(self, w: Array, tau: Array) -> Resolved:
        return tuple(cone.resolve(part, tau) for cone, part in self._zip(w))

    def lift(self, w: Resolved, tau: Array) -> Array:
        return _join(cone.lift(part, tau) for cone, part in self._zip(w))

    def lift_dual(self, w: Resolved, tau: Array) -> Array:
        return _join(cone.lift_dual(part, tau) for cone, part in self._zip(w))

    def lift_slope(self, w: Resolved, tau: Array, dw: Array) -> Array:
        return _join(
            cone.lift_slope(resolved, tau, part) for cone, resolved, part in self._zip(w, dw)
        )

    def margin(self, w: Resolved) -> Array:
        """The geometric mean of the least margins of x and of s. It is zero at a kink of the solution."""
        x, s = zip(*(cone.margins(part) for cone, part in self._zip(w)), strict=True)
        return jnp.sqrt(reduce(jnp.minimum, x) * reduce(jnp.minimum, s))

    def frame(self, x: Array, s: Array, tau: Array) -> Frames:
        return tuple(cone.frame(*parts, tau) for cone, *parts in self._zip(x, s))

    def lifted_frame(self, w: Resolved, tau: Array) -> Frames:
        return tuple(cone.lifted_frame(part, tau) for cone, part in self._zip(w))

    def center(self, frames: Frames) -> Array:
        return _join(cone.center(frame) for cone, frame in self._zip(frames))

    def off_center(self, frames: Frames, tau: Array) -> Array:
        """The norm of the Fischer–Burmeister part of H_τ at (Λ, Λ), from the centers' values alone."""
        stacks = [
            (cone.degree, cone.center_values(frame))
            for cone, frame in self._zip(frames)
            if cone.degree
        ]
        squares = (
            degree * ((2 * v - jnp.sqrt(2 * v**2 + 2 * tau**2)) ** 2).mean() for degree, v in stacks
        )
        return jnp.sqrt(sum(squares, jnp.zeros_like(tau)))

    def out(self, frames: Frames, u: Array) -> Array:
        return _join(cone.out(frame.scaling, part) for cone, frame, part in self._zip(frames, u))

    def into(self, frames: Frames, v: Array) -> Array:
        return _join(cone.into(frame.scaling, part) for cone, frame, part in self._zip(frames, v))

    def metrics(self, frames: Frames, Q: Array | None) -> Metrics:
        stacks = self._zip(frames, self.quadratics, (None,) * len(frames) if Q is None else Q)
        return tuple(
            make_metric(cone, frame.scaling, form, part) for cone, frame, form, part in stacks
        )

    def weigh(self, metrics: Metrics, v: Array) -> Array:
        return _join(metric.weigh(part) for _, metric, part in self._zip(metrics, v))

    def quadratic_resolvent(self, metrics: Metrics, u: Array) -> Array:
        return (
            _join(metric.quadratic_resolvent(part) for _, metric, part in self._zip(metrics, u))
            if any(self.quadratics)
            else u
        )

    def target(self, frames: Frames, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        return _join(
            cone.target(frame, mu, *steps, trust) for cone, frame, *steps in self._zip(frames, u, v)
        )

    def lowest(self, frames: Frames, u: Array, v: Array) -> Array:
        return reduce(
            jnp.minimum, (cone.lowest(*parts) for cone, *parts in self._zip(frames, u, v))
        )

    def lowest_of_predictor(self, frames: Frames, v: Array) -> Array:
        return reduce(
            jnp.minimum, (cone.lowest_of_predictor(*parts) for cone, *parts in self._zip(frames, v))
        )


def _join(stacks: Iterable[Array]) -> Array:
    return jnp.concatenate([stack.ravel() for stack in stacks])
