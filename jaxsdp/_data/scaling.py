"""A change of units, and how to fit one to a solution.

With ∘ for the entrywise product, the scaled problem has the data

    diag(rows) A diag(columns),    rows∘b / primal,    columns∘C / dual,

and its point (X, y, S) is the caller's (primal·columns∘X, dual·rows∘y, dual·S/columns).
"""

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

# A side of the solution is too small for its scaling below ε to this power: 7e-4 in float64, and
# 0.04 in float32. Beside a smaller one, the smoothing τ of a derivative is not negligible.
_TOO_SMALL_POWER = 0.2
# An objective that tends to zero stays within a few gaps of zero. Past this many, it is not zero.
_RESOLVED_GAPS = 100.0
# A side below ε to this power may be no more than the residual of a finished point.
_RESOLVED_POWER = 0.7
# Without a cost, the unit of y is ε to this power. The default tolerance then allows a scaled gap
# of about 0.01.
_NO_COST_POWER = 0.4


class Units(NamedTuple):
    """The sizes that the data suggests, in the caller's units."""

    rows: Array  # for the terms of each primal equation
    columns: Array  # for the terms of each dual equation
    gap: Array  # for one term of the objective


class Scaling(NamedTuple):
    rows: Array  # a factor for each constraint
    columns: Array  # a factor for each entry of X; in a matrix block they form a congruence
    primal: Array  # the unit of X
    dual: Array  # the unit of y and S
    units: Units  # the same for every scaling of one problem
    has_guessed: Array  # whether a guess of `equilibrate` has changed anything
    # How many times smaller each row and each column is than in the equilibrated problem. That
    # problem's units are the ones in which certificates are judged.
    shrunk_rows: Array
    shrunk_columns: Array

    @jax.jit
    def apply(self, layout: Layout, data: Data) -> Data:
        """Scale the caller's data."""
        # The padding takes part in the solve, so it gets a cost of typical size inside the cone.
        identity = data.space.identity(data.C.dtype)
        padding_cost = (identity - layout.unpadded(identity)) / max(data.space.degree, 1) ** 0.5
        C = data.C * self.columns / self.dual + padding_cost
        Q = None
        if data.Q is not None:
            Q = data.Q * self.columns * self.columns * (self.primal / self.dual)
        A = data.A.scaled(self.rows, self.columns)
        b = data.b * self.rows / self.primal
        return Data(data.space, C, A, b, Q)

    def to_caller(self, Z: Variables) -> Variables:
        return Variables(
            X=Z.X * self.columns * self.primal,
            y=Z.y * self.rows * self.dual,
            S=Z.S / self.columns * self.dual,
        )

    def from_caller(self, Z: Variables) -> Variables:
        return Variables(
            X=Z.X / self.columns / self.primal,
            y=Z.y / self.rows / self.dual,
            S=Z.S * self.columns / self.dual,
        )

    def tau_from_caller(self, tau: Array) -> Array:
        return tau / (jnp.sqrt(self.primal) * jnp.sqrt(self.dual))

    def for_feasibility(self, data: Data, smoothing: Array) -> "Scaling":
        """Give y a small unit if the problem has no cost, and otherwise change nothing.

        Then y = 0 is optimal, so its unit is ours to choose. A small one leaves the status to the
        residual of A(X) = b. Where there is no interior, that falls far sooner than the gap.
        """
        has_no_cost = False if data.Q is not None else (data.C == 0).all() & (smoothing == 0)
        factor = jnp.where(has_no_cost, epsilon(self.dual) ** _NO_COST_POWER, 1)
        return self._replace(dual=factor * self.dual)

    def balanced(self, space: Space, Z: Variables) -> "Scaling":
        """Return the scaling under which an interior X and S have equal diagonals.

        X − S then keeps the digits of both. Z is given in this scaling.
        """
        is_diagonal = space.identity(Z.X.dtype) > 0
        stretch = space.stretch(jnp.sqrt(jnp.where(is_diagonal, Z.X / Z.S, 1)))
        return self._replace(columns=self.columns * stretch)

    def for_certificates_only(self, data: Data) -> "Scaling":
        """Return a scaling that leaves the data as it is, but judges rays in this one's units."""
        return no_scaling(data, self.units)._replace(
            shrunk_rows=self.shrunk_rows * self.rows * self.dual,
            shrunk_columns=self.shrunk_columns * self.columns * self.primal,
        )


def no_scaling(data: Data, units: Units) -> Scaling:
    one = jnp.ones((), data.b.dtype)
    rows = jnp.ones_like(data.b)
    columns = jnp.ones_like(data.C)
    return Scaling(
        rows=rows,
        columns=columns,
        primal=one,
        dual=one,
        units=units,
        has_guessed=jnp.array(False),
        shrunk_rows=rows,
        shrunk_columns=columns,
    )


@jax.jit
def shortfalls(scaled: Data, scaling: Scaling, Z: Variables) -> Array:
    """Return the primal and the dual size of a scaled solution, each as 1 unless it is too small.

    The dual size is ‖y‖. The primal size averages the rows' terms and the entries of X, weighted by
    their multipliers y and Q∘X. So the slack of a far bound does not count.
    """
    row_terms = jnp.abs(scaled.b) + scaled.A.absolute().apply(jnp.abs(Z.X))
    dual_size = norm(Z.y)
    weighted_terms = dot(jnp.abs(Z.y), row_terms)
    total_weight = dual_size
    linear_objectives = _pair(dot(scaled.C, Z.X), dot(scaled.b, Z.y))
    gap = linear_objectives[0] - linear_objectives[1]
    if scaled.Q is not None:
        QX = scaled.Q * Z.X
        squares = dot(QX, Z.X)
        weighted_terms += squares
        total_weight += norm(QX)
        gap += squares
    sizes = _pair(divide(weighted_terms, total_weight), dual_size)

    # A side that may be tending to zero gets at least the size that the data suggests.
    stands_out = jnp.abs(linear_objectives) > _RESOLVED_GAPS * (jnp.abs(gap) + dot(Z.X, Z.S))
    is_resolved = stands_out & (sizes > epsilon(sizes) ** _RESOLVED_POWER)
    suggested = _pair(
        (scaling.units.rows * scaling.rows).max() / scaling.primal,
        (scaling.units.columns * scaling.columns).max() / scaling.dual,
    )
    sizes = jnp.where(is_resolved | (sizes > suggested), sizes, suggested)
    return jnp.where(sizes < epsilon(sizes) ** _TOO_SMALL_POWER, sizes, 1)


def _pair(primal: Array, dual: Array) -> Array:
    """Stack two numbers. `jnp.stack` fails if `vmap` spreads only one of them over devices."""
    return jnp.where(np.arange(2) == 0, primal, dual)


@jax.jit
def fit_to_point(layout: Layout, data: Data, scaling: Scaling, Z: Variables) -> Scaling:
    """Return a scaling under which the sides of a solution that were too small have size 1.

    `data` is the caller's, and Z is given in `scaling`.
    """
    scaled = scaling.apply(layout, data)
    Z = Variables(layout.unpadded(Z.X), Z.y, layout.unpadded(Z.S))
    primal, dual = shortfalls(scaled, scaling, Z)

    # An entry that was large beside its side, such as the slack of a far bound, must not grow with
    # that side. A stretch divides an entry of X and multiplies that of S. It is the factor nearest
    # to 1 that keeps both below their old size, their geometric mean or 1, whichever is largest.
    x = jnp.abs(Z.X) / primal
    s = jnp.abs(Z.S) / dual
    allowed = jnp.maximum(jnp.sqrt(x * s), 1)
    least = x / jnp.maximum(allowed, jnp.abs(Z.X))
    most = divide(jnp.maximum(allowed, jnp.abs(Z.S)), s, jnp.inf)
    stretch = data.space.stretch(jnp.clip(1, least, most))
    abs_A = scaled.A.absolute()
    shrunk = or_one(divide(abs_A.apply(stretch), abs_A.apply(jnp.ones_like(stretch))))
    return scaling._replace(
        rows=scaling.rows / shrunk,
        columns=scaling.columns * stretch,
        primal=scaling.primal * primal,
        dual=scaling.dual * dual,
        # Certificates are still judged in the old units. In the new ones a solution may be long.
        shrunk_rows=scaling.shrunk_rows * shrunk / dual,
        shrunk_columns=scaling.shrunk_columns / stretch / primal,
    )
