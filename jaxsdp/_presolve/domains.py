"""Keep a model's variables inside the domains of their logarithms and powers.

A probability of −1e-12 meets every tolerance, but CVXPY evaluates its entropy as −∞. So where an
entry of an exponential or power cone must be nonnegative and holds a single variable, the answer is
clipped to the bound that this puts on the variable.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._presolve.program import Program

# These entries of each triple are nonnegative throughout the cone.
_NONNEGATIVE_ENTRIES = {"exp": (1, 2), "pow": (0, 1)}


class Domains(NamedTuple):
    """The bounds on each variable, which are infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: Numeric) -> Numeric:
        """Clip x to the bounds, and keep its derivatives. It moves by at most its residuals."""
        xp = arrays_of(x)
        move = xp.clip(x, self.lower.astype(x.dtype), self.upper.astype(x.dtype)) - x
        return x + (move if xp is np else lax.stop_gradient(move))


def find_domains(program: Program) -> Domains | None:
    """Return the bounds that do not depend on parameters, or None if there are none."""
    G = program.G
    n = len(program.c)
    is_nonnegative = np.zeros(len(program.h), bool)
    for block, start in zip(program.cones, program.cone_starts, strict=False):
        for entry in _NONNEGATIVE_ENTRIES.get(block.cone, ()):
            is_nonnegative[start + entry : start + block.size : 3] = True
    is_bound = is_nonnegative & (G.row_lengths == 1) & program.h.is_constant
    bounding = G.only(is_bound[G.row] & G.values.is_constant)
    if not len(bounding.row):
        return None

    # Each of these rows reads coefficient·x + h ≥ 0.
    coefficients = bounding.values.constant
    bounds = -program.h.constant[bounding.row] / coefficients
    lower = np.full(n, -np.inf)
    upper = np.full(n, np.inf)
    np.maximum.at(lower, bounding.column, np.where(coefficients > 0, bounds, -np.inf))
    np.minimum.at(upper, bounding.column, np.where(coefficients < 0, bounds, np.inf))
    return Domains(lower, upper)
