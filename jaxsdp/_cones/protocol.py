"""What the methods ask of every cone. What only a symmetric cone has is in `jordan`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.tracing import PyTree


class Frame(NamedTuple):
    """A change of variables under which x and s become the same point. Both fields are the cone's own."""

    scaling: PyTree
    center: PyTree


class Weights(NamedTuple):
    """The map v ↦ out(into(v)) of a frame: GvG for matrices, or diag(main) + ww' on each vector block."""

    main: Array
    rank_one: Array | None = None


@dataclass(frozen=True)
class Cone(ABC):
    """A stack of `count` blocks of one kind and `size`. Its methods take and return arrays of `shape`."""

    count: int
    size: int

    is_matrix: ClassVar[bool] = False
    has_mirror: ClassVar[bool] = False  # a point holds each entry off the diagonal twice
    is_separable: ClassVar[bool] = False  # a block is a product of one-dimensional cones
    is_free: ClassVar[bool] = False
    is_symmetric: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, self.size, self.size) if self.is_matrix else (self.count, self.size)

    @property
    @abstractmethod
    def degree(self) -> int:
        """x•s/τ² on the central path."""

    def symmetrize(self, x: Array) -> Array:
        return x

    def compact(self, x: Array) -> Array:
        """Each block as a vector that keeps inner products and holds nothing twice. It takes leading axes."""
        return x

    def expand(self, x: Array) -> Array:
        """The inverse of `compact`."""
        return x

    def equilibrate(self, squares: Array) -> Array:
        """From the squared weight of each entry in A, the squared weight of a scaling that keeps the cone."""
        return squares

    def stretch(self, factors: Array) -> Array:
        """A scaling that keeps the cone, and has these factors where a block can hold the slack of a bound."""
        return jnp.ones_like(factors)

    @abstractmethod
    def identity(self, dtype: DTypeLike) -> Array:
        """The point e that is its own partner on the central path at τ = 1."""

    @abstractmethod
    def violation(self, x: Array, dual: bool) -> Array:
        """How far x is outside the cone, or outside its dual."""

    @abstractmethod
    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        """The last part of H_τ, differentiable to any order."""

    # A lift takes any w to the pair on the central path with x − s = w.

    @abstractmethod
    def resolve(self, w: Array, tau: Array) -> Any:
        """The costly part of a lift. The next five methods take its result, with this τ or a larger one."""

    @abstractmethod
    def lift(self, resolved: PyTree, tau: Array) -> Array:
        """The x of the pair."""

    @abstractmethod
    def lift_dual(self, resolved: PyTree, tau: Array) -> Array:
        """The s of the pair. As x − w it would carry the round-off of x."""

    @abstractmethod
    def lift_slope(self, resolved: PyTree, tau: Array, dw: Array) -> Array:
        """The derivative of `lift` along dw."""

    def margins(self, resolved: PyTree) -> tuple[Any, Any]:
        """The least eigenvalue of x and of s that τ = 0 leaves positive, or 1 if that is less or there is none."""
        return 1.0, 1.0

    @abstractmethod
    def lifted_frame(self, resolved: PyTree, tau: Array) -> Frame:
        """The frame of the pair. Its weights span no more than τ² to 1/τ², for a w of length 1."""

    # Interior steps are taken in a frame.

    @abstractmethod
    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        """The frame of an interior pair whose mean complementarity is τ², and NaN for a pair that is outside."""

    @abstractmethod
    def center(self, frame: Frame) -> Array:
        """The point Λ that x and s both become."""

    @abstractmethod
    def center_values(self, frame: Frame) -> Array:
        """Numbers that all equal τ exactly where the pair is on the central path."""

    @abstractmethod
    def out(self, scaling: PyTree, u: Array) -> Array:
        """Take a primal vector out of the frame."""

    @abstractmethod
    def into(self, scaling: PyTree, v: Array) -> Array:
        """Take a dual vector into the frame. This is the adjoint of `out`."""

    def rows_into(self, scaling: PyTree, rows: Array) -> Array:
        """Take dual vectors of shape (rows, *shape) into the frame, as (count, rows, compact length)."""
        return jax.vmap(lambda row: self.into(scaling, row), out_axes=1)(rows)

    def weights(self, scaling: PyTree) -> Weights | None:
        """None if the map has no such form."""
        return None

    def weigh(self, weights: Weights, v: Array) -> Array:
        main, w = weights
        return main * v if w is None else main * v + w * (w * v).sum(-1, keepdims=True)

    @abstractmethod
    def target(self, frame: Frame, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        """The sum of the two steps that leads to the central path at μ.

        The predictor's steps u and v give a correction of second order, of which the share `trust` is taken.
        """

    @abstractmethod
    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        """For each of the primal and dual steps, −1 over the length at which it leaves the cone, if that is below 1."""

    def lowest_of_predictor(self, frame: Frame, v: Array) -> Array:
        """`lowest` for steps that add up to −Λ."""
        return self.lowest(frame, -self.center(frame) - v, v)


def smoothed_plus(w: Array, tau: Array) -> Array:
    """(w + √(w² + 4τ²))/2, without cancellation."""
    larger = (jnp.where(w > 0, w, -w) + jnp.sqrt(w**2 + 4 * tau**2)) / 2
    return jnp.where(w > 0, larger, tau**2 / jnp.where(larger > 0, larger, 1))
