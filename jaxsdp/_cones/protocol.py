"""What the methods ask of every cone. `jordan.py` adds what only a symmetric cone has.

A pair (x, s) is on the central path at τ if s = −τ²∇f(x) for the cone's barrier f. For matrices
that is XS = τ²I. A cone serves two kinds of step:

- The *lift* of any w is the pair on the central path with x − s = w. Newton's method on H_τ and the
  splitting method move from one lifted pair to the next.
- The *frame* of an interior pair is a linear change of variables under which x and s become the
  same point Λ, so that x = out(Λ) and into(s) = Λ. Interior steps are taken in a frame.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.linalg import divide
from jaxsdp._backend.tracing import PyTree


class Frame(NamedTuple):
    """The frame of a pair. Each cone chooses the form of both fields."""

    scaling: PyTree  # what `out` and `into` need
    center: PyTree  # what the cone keeps of Λ


class Weights(NamedTuple):
    """The map v ↦ out(into(v)) of a frame.

    For a matrix block it is GvG with G = `main`. For a vector block it is diag(`main`) + wwᵀ with
    w = `rank_one`.
    """

    main: Array
    rank_one: Array | None = None


@dataclass(frozen=True)
class Cone(ABC):
    """A stack of `count` blocks of one kind and `size`. Its points are arrays of `shape`."""

    count: int
    size: int

    is_matrix: ClassVar[bool] = False
    has_mirror: ClassVar[bool] = False  # whether a point holds each entry off the diagonal twice
    is_separable: ClassVar[bool] = False  # whether a block is a product of one-dimensional cones
    is_free: ClassVar[bool] = False
    is_symmetric: ClassVar[bool] = True  # false for the exponential and power cones

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, self.size, self.size) if self.is_matrix else (self.count, self.size)

    @property
    @abstractmethod
    def degree(self) -> int:
        """The value of x•s/τ² on the central path."""

    # Points and scalings.

    def symmetrize(self, x: Array) -> Array:
        return x

    def compact(self, x: Array) -> Array:
        """Write each block as a vector that keeps inner products and holds no entry twice.

        x may have leading axes.
        """
        return x

    def expand(self, x: Array) -> Array:
        """Undo `compact`."""
        return x

    def equilibrate(self, squares: Array) -> Array:
        """Average the squared lengths of A's columns, so that scaling by them keeps the cone."""
        return squares

    def stretch(self, factors: Array) -> Array:
        """Return an entrywise scaling that keeps the cone.

        It agrees with `factors` at the entries that can hold the slack of a bound.
        """
        return jnp.ones_like(factors)

    @abstractmethod
    def identity(self, dtype: DTypeLike) -> Array:
        """Return the point e for which (e, e) is on the central path at τ = 1."""

    @abstractmethod
    def violation(self, x: Array, dual: bool) -> Array:
        """Return how far x is outside the cone, or outside the dual cone."""

    @abstractmethod
    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        """Return the last part of H_τ. It must be differentiable to any order."""

    # Lifts.

    @abstractmethod
    def resolve(self, w: Array, tau: Array) -> Any:
        """Do the costly part of lifting w, such as an eigendecomposition.

        The next five methods take the result, with this τ or a larger one.
        """

    @abstractmethod
    def lift(self, resolved: PyTree, tau: Array) -> Array:
        """Return the x of the lifted pair."""

    @abstractmethod
    def lift_dual(self, resolved: PyTree, tau: Array) -> Array:
        """Return the s of the lifted pair, without the round-off that x − w would have."""

    @abstractmethod
    def lift_slope(self, resolved: PyTree, tau: Array, dw: Array) -> Array:
        """Return the derivative of `lift` along dw."""

    def margins(self, resolved: PyTree) -> tuple[Any, Any]:
        """Return the least eigenvalues of x and of s that stay positive at τ = 0, capped at 1."""
        return 1.0, 1.0

    @abstractmethod
    def lifted_frame(self, resolved: PyTree, tau: Array) -> Frame:
        """Return the frame of the lifted pair. If ‖w‖ = 1, its weights lie between τ² and 1/τ²."""

    # Frames.

    @abstractmethod
    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        """Return the frame of a pair whose mean complementarity is τ², or NaN if it is outside."""

    @abstractmethod
    def center(self, frame: Frame) -> Array:
        """Return the point Λ."""

    @abstractmethod
    def center_values(self, frame: Frame) -> Array:
        """Return numbers that all equal τ if and only if the pair is on the central path at τ."""

    @abstractmethod
    def out(self, scaling: PyTree, u: Array) -> Array:
        """Take a primal vector out of the frame."""

    @abstractmethod
    def into(self, scaling: PyTree, v: Array) -> Array:
        """Take a dual vector into the frame. This is the adjoint of `out`."""

    def rows_into(self, scaling: PyTree, rows: Array) -> Array:
        """Take many dual vectors into the frame.

        They come in the shape (rows, *shape), and are returned as (count, rows, compact length).
        """
        return jax.vmap(lambda row: self.into(scaling, row), out_axes=1)(rows)

    def weights(self, scaling: PyTree) -> Weights | None:
        """Return the map out∘into as `Weights`, or None if it does not have that form."""
        return None

    def weigh(self, weights: Weights, v: Array) -> Array:
        """Apply the map that the weights stand for."""
        main, w = weights
        return main * v if w is None else main * v + w * (w * v).sum(-1, keepdims=True)

    # Interior steps. Both the primal step u and the dual step v are given in the frame.

    @abstractmethod
    def target(self, frame: Frame, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        """Return what the primal and the dual step must add up to, to reach the central path at μ.

        u and v are the predictor's steps. They give a correction of second order, of which the
        share `trust` is included.
        """

    @abstractmethod
    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        """Return −1/α for each of the two steps, where α is the length that reaches the boundary.

        In a symmetric cone this is the step's lowest eigenvalue relative to Λ. It has to be
        accurate only where α < 1.
        """

    def lowest_of_predictor(self, frame: Frame, v: Array) -> Array:
        """Return `lowest` for two steps that add up to −Λ, as a predictor's do."""
        return self.lowest(frame, -self.center(frame) - v, v)


def smoothed_plus(w: Array, tau: Array) -> Array:
    """Return (w + √(w² + 4τ²))/2, the positive root of x − τ²/x = w, without cancellation."""
    larger = (jnp.where(w > 0, w, -w) + jnp.sqrt(w**2 + 4 * tau**2)) / 2
    return jnp.where(w > 0, larger, tau**2 / jnp.where(larger > 0, larger, 1))


def block_means(squares: Array) -> Array:
    """Fill each block of a stack of vectors with the mean of its nonzero entries."""
    total = squares.sum(-1, keepdims=True)
    count = (squares > 0).sum(-1, keepdims=True, dtype=squares.dtype)
    return jnp.broadcast_to(divide(total, count), squares.shape)
