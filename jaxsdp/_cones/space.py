"""The product of a problem's cones.

Blocks of one kind and size form a *stack*, which one `Cone` describes. A point of the whole space
is one flat vector that holds the stacks one after another.
"""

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

# Each of these has one entry for each stack.
Resolved = tuple[Any, ...]
Metrics = tuple[Metric, ...]
Frames = tuple[Frame, ...]


@dataclass(frozen=True)
class Space:
    """A method with no docstring applies its namesake of `Cone` or `Metric` to each stack."""

    cones: tuple[Cone, ...]
    quadratics: tuple[Quadratic, ...]  # These are the forms of the stacks' parts of Q.

    @property
    def spans(self) -> list[slice]:
        """Where each stack lies in a point."""
        ends = accumulate((math.prod(cone.shape) for cone in self.cones), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        """The length of a point."""
        return self.spans[-1].stop

    @property
    def degree(self) -> int:
        return sum(cone.degree for cone in self.cones)

    @property
    def free(self) -> slice:
        """Where those free variables lie whose Q may be zero. They are all in one stack."""
        for cone, span in zip(self.cones, self.spans, strict=True):
            if type(cone) is Free:
                return span
        return slice(0, 0)

    @property
    def needs_one_length(self) -> bool:
        """Whether the primal and the dual step must have the same length."""
        return any(self.quadratics) or not all(cone.is_symmetric for cone in self.cones)

    @property
    def is_linear_sdp(self) -> bool:
        """Whether there is a matrix block, no Q, and no exponential or power cone."""
        return any(cone.is_matrix for cone in self.cones) and not self.needs_one_length

    def split(self, x: Array) -> tuple[Array, ...]:
        """Cut the last axis of x into stacks, each in the shape of its cone."""
        stacks = zip(self.cones, self.spans, strict=True)
        return tuple(x[..., span].reshape(*x.shape[:-1], *cone.shape) for cone, span in stacks)

    def _zip(self, *arguments: Any) -> Iterator[Any]:
        """Pair each cone with its part of each argument, which is a flat vector or a tuple."""
        parts = (whole if isinstance(whole, tuple) else self.split(whole) for whole in arguments)
        return zip(self.cones, *parts, strict=True)

    def without_free(self, x: Array) -> Array:
        """Return x with zeros for its free variables."""
        return _join(jnp.zeros_like(part) if cone.is_free else part for cone, part in self._zip(x))

    def identity(self, dtype: DTypeLike) -> Array:
        return _join(cone.identity(dtype) for cone in self.cones)

    def symmetrize(self, x: Array) -> Array:
        """Symmetrise each block. Unlike the other methods, this one takes leading axes."""
        stacks = zip(self._zip(x), self.spans, strict=True)
        flat = [cone.symmetrize(part).reshape(x[..., span].shape) for (cone, part), span in stacks]
        return jnp.concatenate(flat, axis=-1)

    def block_sums(self, x: Array) -> Array:
        """Sum x over each block. Each variable of a separable cone counts as a block."""
        return _join(
            part if cone.is_separable else part.reshape(cone.count, -1).sum(1)
            for cone, part in self._zip(x)
        )

    def from_blocks(self, values: Array) -> Array:
        """Give each entry the value of its block. This is the adjoint of `block_sums`."""
        counts = [
            cone.count * cone.size if cone.is_separable else cone.count for cone in self.cones
        ]
        parts = jnp.split(values, list(accumulate(counts))[:-1])
        return _join(
            jnp.broadcast_to(part[:, None], (count, (span.stop - span.start) // count))
            for span, count, part in zip(self.spans, counts, parts, strict=True)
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
        return _join(cone.lift_slope(own, tau, part) for cone, own, part in self._zip(w, dw))

    def margin(self, w: Resolved) -> Array:
        """Return the geometric mean of the least margins of x and s, which is zero at a kink."""
        x, s = zip(*(cone.margins(part) for cone, part in self._zip(w)), strict=True)
        return jnp.sqrt(reduce(jnp.minimum, x) * reduce(jnp.minimum, s))

    def frame(self, x: Array, s: Array, tau: Array) -> Frames:
        return tuple(cone.frame(*parts, tau) for cone, *parts in self._zip(x, s))

    def lifted_frame(self, w: Resolved, tau: Array) -> Frames:
        return tuple(cone.lifted_frame(part, tau) for cone, part in self._zip(w))

    def center(self, frames: Frames) -> Array:
        return _join(cone.center(frame) for cone, frame in self._zip(frames))

    def off_center(self, frames: Frames, tau: Array) -> Array:
        """Return the norm of the Fischer–Burmeister part of H_τ at (Λ, Λ), from Λ's eigenvalues."""
        total = jnp.zeros_like(tau)
        for cone, frame in self._zip(frames):
            if cone.degree:
                values = cone.center_values(frame)
                residuals = 2 * values - jnp.sqrt(2 * values**2 + 2 * tau**2)
                total += cone.degree * (residuals**2).mean()
        return jnp.sqrt(total)

    def out(self, frames: Frames, u: Array) -> Array:
        return _join(cone.out(frame.scaling, part) for cone, frame, part in self._zip(frames, u))

    def into(self, frames: Frames, v: Array) -> Array:
        return _join(cone.into(frame.scaling, part) for cone, frame, part in self._zip(frames, v))

    def metrics(self, frames: Frames, Q: Array | None) -> Metrics:
        """Return for each stack the map from a dual step to the primal step that it causes."""
        stacks = self._zip(frames, self.quadratics, (None,) * len(frames) if Q is None else Q)
        return tuple(make_metric(cone, frame.scaling, *own_Q) for cone, frame, *own_Q in stacks)

    def weigh(self, metrics: Metrics, v: Array) -> Array:
        return _join(metric.weigh(part) for _, metric, part in self._zip(metrics, v))

    def quadratic_resolvent(self, metrics: Metrics, u: Array) -> Array:
        if not any(self.quadratics):
            return u
        return _join(metric.quadratic_resolvent(part) for _, metric, part in self._zip(metrics, u))

    def target(self, frames: Frames, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        stacks = self._zip(frames, u, v)
        return _join(cone.target(frame, mu, *steps, trust) for cone, frame, *steps in stacks)

    def lowest(self, frames: Frames, u: Array, v: Array) -> Array:
        each = (cone.lowest(*parts) for cone, *parts in self._zip(frames, u, v))
        return reduce(jnp.minimum, each)

    def lowest_of_predictor(self, frames: Frames, v: Array) -> Array:
        each = (cone.lowest_of_predictor(*parts) for cone, *parts in self._zip(frames, v))
        return reduce(jnp.minimum, each)


def entry_weights(metrics: Metrics, like: Array) -> Array:
    """Return `Metric.entry_sizes` for the whole space, in the precision of `like`."""
    return _join(metric.entry_sizes(like) for metric in metrics)


def _join(stacks: Iterable[Array]) -> Array:
    return jnp.concatenate([stack.ravel() for stack in stacks])
