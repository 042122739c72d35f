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

from jaxsdp._cones.protocol import Cone, Frame, Metric, Spectrum

Spectra = tuple[Spectrum, ...]
Frames = tuple[Frame, ...]


@dataclass(frozen=True)
class Space:
    """Unless it says otherwise, a method applies the `Cone` method of its name to every stack."""

    cones: tuple[Cone, ...]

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
        """Where the free variables lie. They are all in one stack."""
        return next((span for cone, span in self._zip(tuple(self.spans)) if cone.is_free), slice(0, 0))

    def split(self, x: Array) -> tuple[Array, ...]:
        return tuple(x[..., span].reshape(*x.shape[:-1], *cone.shape) for cone, span in self._zip(tuple(self.spans)))

    def _zip(self, *arguments: Any) -> Iterator[Any]:
        """Each cone with its share of each argument, which is a flat vector or a tuple."""
        return zip(self.cones, *(a if isinstance(a, tuple) else self.split(a) for a in arguments), strict=True)

    def without_free(self, x: Array) -> Array:
        return _join(jnp.zeros_like(part) if cone.is_free else part for cone, part in self._zip(x))

    def identity(self, dtype: DTypeLike) -> Array:
        return _join(cone.identity(dtype) for cone in self.cones)

    def symmetrize(self, x: Array) -> Array:
        """Unlike the other methods, this takes leading axes."""
        stacks = zip(self._zip(x), self.spans, strict=True)
        flat = [cone.symmetrize(part).reshape(x[..., span].shape) for (cone, part), span in stacks]
        return jnp.concatenate(flat, axis=-1)

    def equilibrate(self, squares: Array) -> Array:
        return _join(cone.equilibrate(part) for cone, part in self._zip(squares))

    def violation(self, x: Array, dual: bool) -> Array:
        return reduce(jnp.maximum, (cone.violation(part, dual) for cone, part in self._zip(x)))

    def fischer_burmeister(self, tau: Array, x: Array, s: Array) -> Array:
        return _join(cone.fischer_burmeister(tau, *parts) for cone, *parts in self._zip(x, s))

    def decompose(self, w: Array) -> Spectra:
        return tuple(cone.decompose(part) for cone, part in self._zip(w))

    def lift(self, w: Spectra, tau: Array) -> Array:
        return _join(cone.lift(part, tau) for cone, part in self._zip(w))

    def lift_slope(self, w: Spectra, tau: Array, dw: Array) -> Array:
        return _join(cone.lift_slope(spectrum, tau, part) for cone, spectrum, part in self._zip(w, dw))

    def frame(self, x: Array, s: Array, tau: Array) -> Frames:
        return tuple(cone.frame(*parts, tau) for cone, *parts in self._zip(x, s))

    def lifted_frame(self, w: Spectra, tau: Array) -> Frames:
        return tuple(cone.lifted_frame(part, tau) for cone, part in self._zip(w))

    def center(self, frames: Frames) -> Array:
        """The point Λ that x and s both become."""
        return _join(cone.compose(frame.center) for cone, frame in self._zip(frames))

    def off_center(self, frames: Frames, tau: Array) -> Array:
        """The norm of the Fischer–Burmeister part of H_τ at (Λ, Λ), from the eigenvalues alone."""
        squares = (
            cone.degree * ((2 * frame.center.values - jnp.sqrt(2 * frame.center.values**2 + 2 * tau**2)) ** 2).mean()
            for cone, frame in self._zip(frames)
        )
        return jnp.sqrt(sum(squares))

    def out(self, frames: Frames, u: Array) -> Array:
        return _join(cone.out(frame.scaling, part) for cone, frame, part in self._zip(frames, u))

    def into(self, frames: Frames, v: Array) -> Array:
        return _join(cone.into(frame.scaling, part) for cone, frame, part in self._zip(frames, v))

    def metric(self, frames: Frames) -> tuple[Metric, ...]:
        return tuple(cone.metric(frame.scaling) for cone, frame in self._zip(frames))

    def weigh(self, metrics: tuple[Metric, ...], v: Array) -> Array:
        return _join(cone.weigh(metric, part) for cone, metric, part in self._zip(metrics, v))

    def target(self, frames: Frames, mu: Array, second_order: Array) -> Array:
        return _join(cone.target(frame.center, mu, part) for cone, frame, part in self._zip(frames, second_order))

    def product(self, u: Array, v: Array) -> Array:
        return _join(cone.product(*parts) for cone, *parts in self._zip(u, v))

    def relative_range(self, frames: Frames, steps: Array) -> tuple[Array, Array]:
        ranges = [cone.relative_range(frame.center, part) for cone, frame, part in self._zip(frames, steps)]
        return reduce(jnp.minimum, (low for low, _ in ranges)), reduce(jnp.maximum, (high for _, high in ranges))


def _join(stacks: Iterable[Array]) -> Array:
    return jnp.concatenate([stack.ravel() for stack in stacks])
