"""A change of units, and points in either set of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._cones import Space
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data

# A side of the solution is too small for its scaling below this power of ε: 7e-4 in float64, and 0.04 in float32. The
# smoothing τ of a derivative is then no longer negligible beside it.
_TOO_SMALL_POWER = 0.2
_RESOLVED_GAPS = 100.0  # a value that tends to zero stays within a few gaps of it
_RESOLVED_POWER = 0.7  # of ε: a smaller side may be no more than the residual of a finished point
_NO_COST_POWER = (
    0.4  # of ε: the unit of y without a cost. The tolerance then allows a scaled gap of about 0.01.
)


class Units(NamedTuple):
    """What the data suggests for the terms of each primal and each dual equation, and for a term of the objective."""

    rows: Array
    columns: Array
    gap: Array


class Scaling(NamedTuple):
    """The scaled problem has diag(rows) A diag(columns), columns·C/dual and rows·b/primal."""

    rows: Array
    columns: Array  # a diagonal congruence, entry by entry
    primal: Array
    dual: Array
    units: Units  # in the caller's terms, and the same for every scaling of a problem
    has_guessed: Array  # see `equilibrate`
    # By how much each row and column is smaller than in the equilibrated problem.
    shrunk_rows: Array
    shrunk_columns: Array

    @jax.jit
    def apply(self, layout: Layout, data: Data) -> Data:
        # Padding takes part in the solve, so it needs a cost inside the cone. This one is of a typical size.
        identity = data.space.identity(data.C.dtype)
        padding = (identity - layout.unpadded(identity)) / max(data.space.degree, 1) ** 0.5
        C = data.C * self.columns / self.dual + padding
        Q = (
            None
            if data.Q is None
            else data.Q * self.columns * self.columns * (self.primal / self.dual)
        )
        return Data(
            data.space,
            C,
            data.A.scaled(self.rows, self.columns),
            data.b * self.rows / self.primal,
            Q,
        )

    def to_caller(self, Z: Variables) -> Variables:
        return Variables(
            Z.X * self.columns * self.primal,
            Z.y * self.rows * self.dual,
            Z.S / self.columns * self.dual,
        )

    def from_caller(self, Z: Variables) -> Variables:
        return Variables(
            Z.X / self.columns / self.primal,
            Z.y / self.rows / self.dual,
            Z.S * self.columns / self.dual,
        )

    def tau_from_caller(self, tau: Array) -> Array:
        return tau / (jnp.sqrt(self.primal) * jnp.sqrt(self.dual))

    def for_feasibility(self, data: Data, smoothing: Array) -> "Scaling":
        """Without a cost, y = 0 is optimal and its unit is ours to choose. A small one leaves the status to A(X) = b.

        With no interior the gap closes far more slowly than that residual.
        """
        has_no_cost = data.Q is None and (data.C == 0).all() & (smoothing == 0)
        return self._replace(
            dual=jnp.where(has_no_cost, epsilon(self.dual) ** _NO_COST_POWER, 1) * self.dual
        )

    def balanced(self, space: Space, Z: Variables) -> "Scaling":
        """Under which an interior X and S have equal diagonals, so that X − S keeps the digits of both."""
        is_diagonal = space.identity(Z.X.dtype) > 0
        return self._replace(
            columns=self.columns * space.stretch(jnp.sqrt(jnp.where(is_diagonal, Z.X / Z.S, 1)))
        )

    def for_certificates_only(self, data: Data) -> "Scaling":
        """It leaves the data as it is, and still judges a ray in these units."""
        return no_scaling(data, self.units)._replace(
            shrunk_rows=self.shrunk_rows * self.rows * self.dual,
            shrunk_columns=self.shrunk_columns * self.columns * self.primal,
        )


def no_scaling(data: Data, units: Units) -> Scaling:
    one = jnp.ones((), data.b.dtype)
    rows = jnp.ones_like(data.b)
    columns = jnp.ones_like(data.C)
    return Scaling(
        rows, columns, one, one, units, jnp.array(False), shrunk_rows=rows, shrunk_columns=columns
    )


@jax.jit
def shortfalls(scaled: Data, scaling: Scaling, Z: Variables) -> Array:
    """The sizes of a scaled solution's two sides where they are too small, and otherwise 1.

    The primal size is that of the rows' terms and of the squared entries, weighted by their
    multipliers y and Q∘X. So the slack of a far bound does not count.
    """
    terms = jnp.abs(scaled.b) + scaled.A.absolute().apply(jnp.abs(Z.X))
    dual = norm(Z.y)
    weighted_terms = dot(jnp.abs(Z.y), terms)
    weight = dual
    parts = _pair(dot(scaled.C, Z.X), dot(scaled.b, Z.y))  # of the objectives
    gap = parts[0] - parts[1]
    if scaled.Q is not None:
        pull = scaled.Q * Z.X
        squares = dot(pull, Z.X)
        weighted_terms += squares
        weight += norm(pull)
        gap += squares
    sizes = _pair(divide(weighted_terms, weight), dual)

    # A side that may be tending to zero gets at least the size that the data suggests.
    stands_out = jnp.abs(parts) > _RESOLVED_GAPS * (jnp.abs(gap) + dot(Z.X, Z.S))
    is_resolved = stands_out & (sizes > epsilon(sizes) ** _RESOLVED_POWER)
    suggested = _pair(
        (scaling.units.rows * scaling.rows).max() / scaling.primal,
        (scaling.units.columns * scaling.columns).max() / scaling.dual,
    )
    sizes = jnp.where(is_resolved | (sizes > suggested), sizes, suggested)
    return jnp.where(sizes < epsilon(sizes) ** _TOO_SMALL_POWER, sizes, 1)


def _pair(primal: Array, dual: Array) -> Array:
    return jnp.where(np.arange(2) == 0, primal, dual)  # `stack` fails if `vmap` spreads only one


@jax.jit
def fit_to_point(layout: Layout, data: Data, scaling: Scaling, Z: Variables) -> Scaling:
    """The scaling under which a solution has sides of size 1. Z is in the given scaling, and `data` the caller's."""
    scaled = scaling.apply(layout, data)
    Z = Variables(layout.unpadded(Z.X), Z.y, layout.unpadded(Z.S))
    primal, dual = shortfalls(scaled, scaling, Z)
    # Entries that were large beside their side, such as the slacks of far bounds, must not grow with it.
    x = jnp.abs(Z.X) / primal
    s = jnp.abs(Z.S) / dual
    both = jnp.maximum(jnp.sqrt(x * s), 1)
    least = x / jnp.maximum(both, jnp.abs(Z.X))
    most = divide(jnp.maximum(both, jnp.abs(Z.S)), s, jnp.inf)
    stretch = data.space.stretch(jnp.clip(1, least, most))
    sizes = scaled.A.absolute()
    shrunk = or_one(divide(sizes.apply(stretch), sizes.apply(jnp.ones_like(stretch))))
    return scaling._replace(
        rows=scaling.rows / shrunk,
        columns=scaling.columns * stretch,
        primal=scaling.primal * primal,
        dual=scaling.dual * dual,
        # The old scaling judges certificates: in the new one, a solution may be long.
        shrunk_rows=scaling.shrunk_rows * shrunk / dual,
        shrunk_columns=scaling.shrunk_columns / stretch / primal,
    )
