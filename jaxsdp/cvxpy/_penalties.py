"""Differentiate in the weight of a penalty, where that weight is zero or nearly so.

CVXPY writes a penalty w·f(x) as w·t with the constraint f(x) ≤ t. At w = 0 the variable t costs
nothing and floats above f(x), so the solution does not show the slope of f. The derivative is
therefore taken at a slightly raised weight, while the answer is still that of the weight itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import call, is_compiled_whole
from jaxsdp._backend.tracing import blank, only_if, select, without_derivatives
from jaxsdp._core.implicit import with_derivatives_of
from jaxsdp._core.results import Answer
from jaxsdp._data.status import is_solved
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.chain import ModelResult
from jaxsdp.cvxpy._program import ConeProgram

# The cost of t is raised to ε to this power, times the largest cost. In float64 that is 3e-6. The
# derivative is off by about that much, and a smaller cost would be lost in the tolerance.
_LEAST_COST_POWER = 0.35

# This solves at given parameters. Its flag marks an extra solve, which is only for the values.
Solve = Callable[[Array, bool], Answer[ModelResult]]


class _Outcome(NamedTuple):
    """The parts of an answer that come from the solve at the caller's own weights."""

    results: tuple  # x, z and the objective's value
    status: Array

    @staticmethod
    def of(answer: Answer[ModelResult]) -> "_Outcome":
        return _Outcome((answer.Z.x, answer.Z.z, answer.primal_objective), answer.status)


@dataclass(frozen=True, eq=False)
class Penalties:
    """The parameters of a program that weigh penalties.

    Attributes:
        signs: For each parameter, its declared sign if it is such a weight, and otherwise zero.
        units: For each parameter, the value at which the largest cost that it sets is 1.
        costs: All the coefficients of the objective, as functions of the parameters.
    """

    signs: np.ndarray
    units: np.ndarray
    costs: Affine

    def raised(self, precision: np.dtype, parameters: Array) -> tuple[Array, Array]:
        """Return the parameters to differentiate at, and whether any of them was raised."""
        fixed = lax.stop_gradient(parameters)
        signs = self.signs.astype(fixed.dtype)
        units = self.units.astype(fixed.dtype)
        largest_cost = jnp.abs(self.costs.at(fixed)).max()
        share = float(np.finfo(precision).eps) ** _LEAST_COST_POWER
        least = share * jnp.where(largest_cost > 0, largest_cost, 1) * units
        is_low = (signs != 0) & (signs * fixed >= 0) & (signs * fixed < least)
        return parameters + jnp.where(is_low, signs * least - fixed, 0), is_low.any()

    def solve(self, solve: Solve, parameters: Array, precision: np.dtype) -> Answer[ModelResult]:
        """Return the answer at the parameters, with the derivatives at the raised parameters."""
        raised, is_raised = call(Penalties.raised, (self, precision), parameters)
        if is_compiled_whole(parameters):
            at_raised, exact = _solve_in_a_loop(solve, raised, parameters, is_raised)
        else:
            at_raised = solve(raised, False)
            exact = only_if(
                is_raised,
                lambda: _Outcome.of(solve(lax.stop_gradient(parameters), True)),
                without_derivatives(_Outcome.of(at_raised)),
            )
        x, z, value = with_derivatives_of(
            exact.results, _Outcome.of(at_raised).results, is_solved(at_raised.status)
        )
        answer = at_raised._replace(Z=at_raised.Z._replace(x=x, z=z), primal_objective=value)
        return answer.with_status(exact.status, at_raised.error)


def _solve_in_a_loop(
    solve: Solve, raised: Array, parameters: Array, is_raised: Array
) -> tuple[Answer[ModelResult], _Outcome]:
    """Run both solves as two turns of one loop, so that `jit` compiles the solver only once."""

    def turn(inputs: tuple[Array, Array]) -> Answer[ModelResult]:
        point, is_needed = inputs
        return only_if(is_needed, lambda: solve(point, False), blank(lambda: solve(raised, False)))

    points = jnp.stack([raised, parameters])
    are_needed = jnp.stack([jnp.ones_like(is_raised), is_raised])
    answers = lax.map(turn, (points, are_needed))
    at_raised = jax.tree.map(itemgetter(0), answers)
    at_parameters = jax.tree.map(itemgetter(1), answers)
    exact = select(is_raised, _Outcome.of(at_parameters), _Outcome.of(at_raised))
    return at_raised, without_derivatives(exact)


def find_penalties(program: ConeProgram, signs: np.ndarray) -> Penalties | None:
    """Find the parameters that weigh penalties, given their declared signs.

    Such a parameter has a declared sign, and sets the cost of a variable that could float. That is
    a variable with no constant cost, which is in no equation and not in the quadratic term.
    """
    G = program.G
    P = program.P
    held_variables = np.append(G.column[G.row < program.equalities], P.row)
    is_held = np.bincount(held_variables, minlength=len(program.c)) > 0
    can_float = ~is_held & (program.c.constant == 0)
    slopes = abs(program.c[np.flatnonzero(can_float)].linear).tocoo()
    largest_slope = np.zeros(program.parameters)
    np.maximum.at(largest_slope, slopes.col, slopes.data)
    signs = signs * (largest_slope > 0)
    if not signs.any():
        return None
    units = 1 / np.where(signs, largest_slope, 1)
    return Penalties(signs, units, Affine.join([program.c, P.values]))
