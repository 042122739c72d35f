"""The optional smooth part of a problem: a convex g(y), and concave terms r(y) in the slack.

    maximise −g(y)  subject to  S = C − A*(y) + r(y)  in the cones

At one y this is a conic problem to first order, with b = −∇g, and with the slopes of r added to A.
What is left is the Hessian of the Lagrangian g − X•r. All derivatives come from autodiff.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.functions import Function
from jaxsdp._backend.linalg import BATCHES_ARE_SAFE, dot
from jaxsdp._backend.tracing import PyTree, in_turn, pytree, static
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.scaling import Scaling
from jaxsdp._data.structure import Data, Geometry, Values
from jaxsdp._schur.curvature import Curvature, Hessian

T = TypeVar("T")


class SmoothForm(Protocol):
    """The functions g and r, in the units and the order of the standard form.

    It holds no values, since it is part of the compiled program.
    """

    @property
    def functions(self) -> tuple[Function, ...]:
        """The caller's functions that it evaluates."""

    @property
    def curvature(self) -> Curvature:
        """The pattern of the Hessian."""

    @property
    def has_rows(self) -> bool:
        """Whether there is an r."""

    @property
    def probed(self) -> "SmoothForm":
        """The same functions, with an estimate of the Hessian's diagonal in its place."""

    @property
    def is_probed(self) -> bool:
        """Whether this form is the result of `probed`."""

    @property
    def largest_array(self) -> int:
        """The entries of the functions' largest intermediate result."""

    def evaluate(self, closure: PyTree, y: Array) -> tuple[Array, Array | None]:
        """Return g and r."""

    def slopes(self, closure: PyTree, y: Array) -> Array:
        """Return what the slopes of r add to the values of A."""

    def hessian(self, product: Callable[[Array], Array], y: Array) -> Hessian:
        """Assemble the Hessian from products with it."""


class SmoothValues(NamedTuple):
    start: Array  # This y lies in the functions' domains.
    closure: PyTree


class Survey(NamedTuple):
    """What the solver knows of the smooth part at its answer, in the caller's units."""

    y: Array  # It is the answer, or the point whose tangents prove that there is none.
    inside: Array  # This is the first feasible point on the way, or y if there was none.
    size: Array  # This is the size of the objective's terms.
    lengths: Array  # Moving a variable this far would change the objective by about that size.
    downhill: Array  # The Hessian seems to be negative along it, unless it is zero.
    proof_size: Array  # This is −C•X with the tangents at y. A proof is scaled to make it 1.


@pytree
class SmoothPart:
    """A smooth form with its values, in scaled units and in the solver's order."""

    form: SmoothForm = static()
    closure: PyTree
    geometry: Geometry
    scaling: Scaling
    weight: Array | None = None  # It multiplies g. Restoration makes it zero.

    def _unscaled(self, y: Array) -> Array:
        return y * self.scaling.rows * self.scaling.dual

    def evaluate(self, y: Array) -> tuple[Array, Array | None]:
        """Return g and r."""
        value, rows = self.form.evaluate(self.closure, self._unscaled(y))
        scaling = self.scaling
        value = value / scaling.primal / scaling.dual * (1 if self.weight is None else self.weight)
        if rows is None:
            return value, None
        layout = self.geometry.layout
        return value, layout.space.symmetrize(layout.pack(rows)) * scaling.columns / scaling.dual

    def _lagrangian(self, y: Array, X: Array) -> tuple[Array, tuple[Array, Array | None]]:
        """Return g − X•r, and then g and r."""
        value, rows = self.evaluate(y)
        lagrangian = value if rows is None else value - dot(X, rows)
        return lagrangian, (value, rows)

    def _gradient(self, y: Array, X: Array) -> Array:
        return jax.grad(self._lagrangian, has_aux=True)(y, X)[0]

    def _with_data(self, data: Data, Z: Variables) -> tuple[Array, Data]:
        gradient, (value, rows) = jax.grad(self._lagrangian, has_aux=True)(Z.y, Z.X)
        return value, replace(data, b=-gradient, C=data.C if rows is None else data.C + rows)

    def frozen(self, data: Data, Z: Variables) -> Data:
        """Return the conic problem with the same residuals at Z. It has derivatives."""
        return self._with_data(data, Z)[1]

    def residuals(self, data: Data, Z: Variables) -> tuple[Array, Array, Array]:
        """Return g, and the primal and the dual residual."""
        value, frozen = self._safely(SmoothPart._with_data, data, Z)
        return value, *feasibility(frozen, Z)

    def linearised(self, data: Data, y: Array) -> tuple[Array, Data]:
        """Return g, and the conic problem that agrees with this one to first order."""
        return self._safely(SmoothPart._linearised, data, y)

    def _linearised(self, data: Data, y: Array) -> tuple[Array, Data]:
        (value, rows), gradient = jax.value_and_grad(self.evaluate, has_aux=True)(y)
        if rows is None:
            return value, replace(data, b=-gradient)
        slopes = self.form.slopes(self.closure, self._unscaled(y))
        nothing = jnp.zeros(len(self.geometry.layout.unpack(rows)), y.dtype)
        unscaled = self.geometry.bind(Values(nothing, slopes, y)).A
        A = unscaled.scaled(self.scaling.rows, self.scaling.columns)
        return value, replace(
            data,
            b=-gradient,
            A=A.with_values(data.A.values + A.values),
            C=data.C + rows + A.adjoint(y),
        )

    def hessian_times(self, Z: Variables) -> Callable[[Array], Array]:
        """Return the product with the Hessian. Near a pole the matrix would lose digits."""
        if self._may_batch:
            return self._linear_product(Z.y, Z.X)
        return lambda dy: self._safely(SmoothPart._product, Z.y, Z.X, dy)

    def _linear_product(self, y: Array, X: Array) -> Callable[[Array], Array]:
        """Linearise the gradient once, for many products."""
        return jax.linearize(lambda y: self._gradient(y, X), y)[1]

    def _product(self, y: Array, X: Array, dy: Array) -> Array:
        return jax.jvp(lambda y: self._gradient(y, X), (y,), (dy,))[1]

    def hessian(self, Z: Variables) -> Hessian:
        return self._safely(SmoothPart._hessian, Z.y, Z.X)

    def _hessian(self, y: Array, X: Array) -> Hessian:
        return self.form.hessian(self._linear_product(y, X), y)

    @property
    def _may_batch(self) -> bool:
        """Whether `vmap` may batch the functions. Older jaxlib can hang in batched LAPACK calls."""
        calls_lapack = any(function.calls_lapack for function in self.form.functions)
        return BATCHES_ARE_SAFE or not calls_lapack

    def _safely(self, compute: Callable[..., T], *arguments: object) -> T:
        """Call a method, under `vmap` for one member at a time if a batch could hang."""
        if self._may_batch:
            return compute(self, *arguments)
        leaves, tree = jax.tree.flatten((self, *arguments))

        def flat(*leaves: Array) -> T:
            return compute(*jax.tree.unflatten(tree, leaves))

        return lax.platform_dependent(*leaves, cpu=in_turn(flat), default=flat)
