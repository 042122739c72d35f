"""The optional smooth part of a problem: a convex g(y) in the dual's objective, and concave terms r(y) in its slack.

    maximise −g(y)  subject to  S = C − A*(y) + r(y)  in the cones

At one y this is a conic problem to first order, with b = −∇g, and with the slopes of r in A. What is left is the
Hessian of the Lagrangian g − X•r. All derivatives come from autodiff.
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
    """The functions, in the units and the order of the standard form. It is part of the compiled program."""

    @property
    def functions(self) -> tuple[Function, ...]:
        """The caller's, that it evaluates."""

    @property
    def curvature(self) -> Curvature: ...

    @property
    def has_rows(self) -> bool:
        """Whether there is an r."""

    @property
    def probed(self) -> "SmoothForm":
        """The same functions, with an estimate of its diagonal in place of the Hessian."""

    @property
    def is_probed(self) -> bool: ...

    @property
    def largest_array(self) -> int:
        """The entries of the functions' largest intermediate result."""

    def evaluate(self, closure: PyTree, y: Array) -> tuple[Array, Array | None]:
        """g and r."""

    def slopes(self, closure: PyTree, y: Array) -> Array:
        """What r adds to the values of A."""

    def hessian(self, product: Callable[[Array], Array], y: Array) -> Hessian:
        """From its products."""


class SmoothValues(NamedTuple):
    start: Array  # a y in the functions' domains
    closure: PyTree


class Survey(NamedTuple):
    """What the solver knows of the smooth part at its answer, in the caller's units."""

    y: Array  # the answer, or the point whose tangents prove that there is none
    inside: Array  # the first feasible point on the way, or y if there was none
    size: Array  # of the objective's terms
    lengths: Array  # for each variable, a change that would move the objective by about that size
    downhill: Array  # a direction in which the Hessian seems to be negative, or zeros
    proof_size: Array  # −C•X with the tangents at y, which a proof must have as 1


@pytree
class SmoothPart:
    """In scaled units and the solver's order."""

    form: SmoothForm = static()
    closure: PyTree
    geometry: Geometry
    scaling: Scaling
    weight: Array | None = None  # of g, which restoration makes zero

    def _unscaled(self, y: Array) -> Array:
        return y * self.scaling.rows * self.scaling.dual

    def evaluate(self, y: Array) -> tuple[Array, Array | None]:
        (value, rows) = self.form.evaluate(self.closure, self._unscaled(y))
        scaling = self.scaling
        value = value / scaling.primal / scaling.dual * (1 if self.weight is None else self.weight)
        if rows is None:
            return value, None
        layout = self.geometry.layout
        return value, layout.space.symmetrize(layout.pack(rows)) * scaling.columns / scaling.dual

    def _lagrangian(self, y: Array, X: Array) -> tuple[Array, tuple[Array, Array | None]]:
        value, rows = found = self.evaluate(y)
        return value if rows is None else value - dot(X, rows), found

    def _gradient(self, y: Array, X: Array) -> Array:
        return jax.grad(self._lagrangian, has_aux=True)(y, X)[0]

    def _with_data(self, data: Data, Z: Variables) -> tuple[Array, Data]:
        gradient, (value, rows) = jax.grad(self._lagrangian, has_aux=True)(Z.y, Z.X)
        return value, replace(data, b=-gradient, C=data.C if rows is None else data.C + rows)

    def frozen(self, data: Data, Z: Variables) -> Data:
        """The conic problem whose residuals at Z are those of this one. It has derivatives."""
        return self._with_data(data, Z)[1]

    def residuals(self, data: Data, Z: Variables) -> tuple[Array, Array, Array]:
        """g, and the primal and the dual residual."""
        value, frozen = self._safely(SmoothPart._with_data, data, Z)
        return value, *feasibility(frozen, Z)

    def linearised(self, data: Data, y: Array) -> tuple[Array, Data]:
        """g, and the conic problem that agrees with this one to first order."""
        return self._safely(SmoothPart._linearised, data, y)

    def _linearised(self, data: Data, y: Array) -> tuple[Array, Data]:
        (value, rows), gradient = jax.value_and_grad(self.evaluate, has_aux=True)(y)
        if rows is None:
            return value, replace(data, b=-gradient)
        slopes = self.form.slopes(self.closure, self._unscaled(y))
        nothing = jnp.zeros(len(self.geometry.layout.unpack(rows)), y.dtype)
        A = self.geometry.bind(Values(nothing, slopes, y)).A.scaled(
            self.scaling.rows, self.scaling.columns
        )
        return value, replace(
            data,
            b=-gradient,
            A=A.with_values(data.A.values + A.values),
            C=data.C + rows + A.adjoint(y),
        )

    def hessian_times(self, Z: Variables) -> Callable[[Array], Array]:
        """The product with the Hessian. Near a pole it keeps digits that the formed matrix would lose."""
        if self._may_batch:
            return jax.linearize(lambda y: self._gradient(y, Z.X), Z.y)[1]
        return lambda dy: self._safely(SmoothPart._product, Z.y, Z.X, dy)

    def _product(self, y: Array, X: Array, dy: Array) -> Array:
        return jax.jvp(lambda y: self._gradient(y, X), (y,), (dy,))[1]

    def hessian(self, Z: Variables) -> Hessian:
        return self._safely(SmoothPart._hessian, Z.y, Z.X)

    def _hessian(self, y: Array, X: Array) -> Hessian:
        return self.form.hessian(jax.linearize(lambda y: self._gradient(y, X), y)[1], y)

    @property
    def _may_batch(self) -> bool:
        return BATCHES_ARE_SAFE or not any(
            function.calls_lapack for function in self.form.functions
        )

    def _safely(self, compute: Callable[..., T], *arguments: object) -> T:
        """Under `vmap` the caller's own factorisations go one member at a time on a CPU, as ours do."""
        if self._may_batch:
            return compute(self, *arguments)
        leaves, tree = jax.tree.flatten((self, *arguments))

        def flat(*leaves: Array) -> T:
            return compute(*jax.tree.unflatten(tree, leaves))

        return lax.platform_dependent(*leaves, cpu=in_turn(flat), default=flat)
