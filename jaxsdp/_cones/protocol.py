"""What the solver asks of a cone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array
from jax.typing import DTypeLike


class Spectrum(NamedTuple):
    values: Array
    basis: Array | None  # None stands for the coordinate basis


class Frame(NamedTuple):
    """A change of variables under which x and s become the same point, `center`."""

    scaling: Any
    center: Spectrum


class Metric(NamedTuple):
    """The map v ↦ out(into(v)) of a frame: GvG for matrices, or diag(weights) + ww' on each vector block."""

    weights: Array
    rank_one: Array | None = None


@dataclass(frozen=True)
class Cone(ABC):
    """A stack of `count` blocks of one kind and `size`. Its methods take and return arrays of `shape`."""

    count: int
    size: int

    is_matrix: ClassVar[bool] = False
    is_separable: ClassVar[bool] = False  # a block is a product of one-dimensional cones
    is_free: ClassVar[bool] = False
    has_rank_one: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, self.size, self.size) if self.is_matrix else (self.count, self.size)

    @property
    @abstractmethod
    def degree(self) -> int:
        """x•s/τ² where x∘s = τ²e."""

    def symmetrize(self, x: Array) -> Array:
        return x

    def equilibrate(self, squares: Array) -> Array:
        """From the squared weight of each entry in A, the squared weight of a scaling that keeps the cone."""
        return squares

    @abstractmethod
    def identity(self, dtype: DTypeLike) -> Array:
        """The point e."""

    @abstractmethod
    def violation(self, x: Array, dual: bool) -> Array:
        """How far x is outside the cone, or outside its dual."""

    @abstractmethod
    def fischer_burmeister(self, tau: Array, x: Array, s: Array) -> Array:
        """The last part of H_τ, differentiable to any order."""

    @abstractmethod
    def decompose(self, w: Array) -> Spectrum: ...

    @abstractmethod
    def compose(self, spectrum: Spectrum) -> Array: ...

    @abstractmethod
    def lift(self, w: Spectrum, tau: Array) -> Array:
        """The x for which s = x − w gives x∘s = τ²e."""

    @abstractmethod
    def lift_slope(self, w: Spectrum, tau: Array, dw: Array) -> Array:
        """The derivative of `lift` along dw."""

    @abstractmethod
    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        """The Nesterov–Todd frame of an interior pair whose mean complementarity is τ²."""

    @abstractmethod
    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        """The frame of the pair that `lift` gives."""

    @abstractmethod
    def out(self, scaling: Any, u: Array) -> Array:
        """Take a primal vector out of the frame."""

    @abstractmethod
    def into(self, scaling: Any, v: Array) -> Array:
        """Take a dual vector into the frame. This is the adjoint of `out`."""

    def rows_into(self, scaling: Any, rows: Array) -> Array:
        """Take a matrix of flattened dual vectors into the frame, in any form that keeps their inner products."""
        return jax.vmap(lambda row: self.into(scaling, row.reshape(self.shape)).ravel())(rows)

    @abstractmethod
    def metric(self, scaling: Any) -> Metric: ...

    @abstractmethod
    def weigh(self, metric: Metric, v: Array) -> Array:
        """Apply the metric."""

    @abstractmethod
    def target(self, center: Spectrum, mu: Array, second_order: Array) -> Array:
        """The u + v that solves center∘(center + u + v) = μe − second_order."""

    @abstractmethod
    def product(self, u: Array, v: Array) -> Array:
        """The Jordan product u∘v."""

    @abstractmethod
    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        """For each step along the first axis, its lowest and highest eigenvalue relative to the center."""
