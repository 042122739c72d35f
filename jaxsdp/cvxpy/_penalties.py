"""Derivatives in the weight of a penalty, where that weight is zero or nearly so.

A penalty's epigraph variable then costs nothing and floats, so the solution no longer knows the penalty's slope. The
derivative is taken at a slightly raised weight instead, and the answer at the weight itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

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

# The least cost of an epigraph variable, beside the largest cost, as a power of ε: 3e-6 in float64. The derivative is
# off by about that much, and a smaller cost would be lost in the tolerance.
_LEAST_COST_POWER = 0.35


@dataclass(frozen=True, eq=False)
class Penalties:
    signs: np.ndarray  # for each of the program's parameters, and zero unless it is such a weight
    units: np.ndarray  # the value at which its largest cost is 1
    costs: Affine  # all the coefficients of the objective

    def raised(self, precision: np.dtype, parameters: Array) -> tuple[Array, Array]:
        """The parameters to differentiate at, and whether they differ."""
        known = lax.stop_gradient(parameters)
        signs = self.signs.astype(known.dtype)
        units = self.units.astype(known.dtype)
        largest = jnp.abs(self.costs.at(known)).max()
        share = float(np.finfo(precision).eps) ** _LEAST_COST_POWER
        least = share * jnp.where(largest > 0, largest, 1) * units
        is_low = (signs != 0) & (signs * known >= 0) & (signs * known < least)
        return parameters + jnp.where(is_low, signs * least - known, 0), is_low.any()

    def solve(
        self,
        solve: Callable[[Array, bool], Answer[ModelResult]],
        parameters: Array,
        precision: np.dtype,
    ) -> Answer[ModelResult]:
        """The answer at the parameters, with the derivatives at the raised ones. `solve` is told if it comes second."""

        def parts(answer: Answer[ModelResult]) -> tuple:
            return (answer.Z.x, answer.Z.z, answer.primal_objective), answer.status

        raised, is_raised = call(Penalties.raised, (self, precision), parameters)
        if is_compiled_whole(
            parameters
        ):  # two turns of one loop, so that the solver is compiled once
            answers = lax.map(
                lambda turn: only_if(
                    turn[1], lambda: solve(turn[0], False), blank(lambda: solve(raised, False))
                ),
                (jnp.stack([raised, parameters]), jnp.stack([jnp.ones_like(is_raised), is_raised])),
            )
            moving, second = (jax.tree.map(itemgetter(turn), answers) for turn in range(2))
            exact, status = without_derivatives(select(is_raised, parts(second), parts(moving)))
        else:
            moving = solve(raised, False)
            exact, status = only_if(
                is_raised,
                lambda: parts(solve(lax.stop_gradient(parameters), True)),
                without_derivatives(parts(moving)),
            )
        x, z, value = with_derivatives_of(exact, parts(moving)[0], is_solved(moving.status))
        return moving._replace(Z=moving.Z._replace(x=x, z=z), primal_objective=value).with_status(
            status, moving.error
        )


def find_penalties(program: ConeProgram, signs: np.ndarray) -> Penalties | None:
    """`signs` are those that the parameters were declared with. Only a declared one can weigh a penalty."""
    G = program.G
    P = program.P
    n = len(program.c)
    is_held = np.bincount(np.append(G.column[G.row < program.equalities], P.row), minlength=n) > 0
    slopes = abs(program.c[np.flatnonzero(~is_held & (program.c.constant == 0))].linear).tocoo()
    largest = np.zeros(program.parameters)
    np.maximum.at(largest, slopes.col, slopes.data)
    if not (signs := signs * (largest > 0)).any():
        return None
    return Penalties(signs, 1 / np.where(signs, largest, 1), Affine.join([program.c, P.values]))
