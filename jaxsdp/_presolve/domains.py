"""Keep variables inside the domains of their logarithms and powers.

A probability of −1e-12 meets every tolerance, but CVXPY evaluates its entropy as −∞.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._presolve.program import Program

_NONNEGATIVE_ENTRIES = {"exp": (1, 2), "pow": (0, 1)}


class Domains(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: Numeric) -> Numeric:
        """It moves x by no more than its residuals, and leaves its derivatives alone."""
        xp = arrays_of(x)
        move = xp.clip(x, self.lower.astype(x.dtype), self.upper.astype(x.dtype)) - x
        return x + (move if xp is np else lax.stop_gradient(move))


def find_domains(program: Program) -> Domains | None:
    G = program.G
    is_nonnegative = np.zeros(len(program.h), bool)
    for block, start in zip(program.cones, program.cone_starts, strict=False):
        for entry in _NONNEGATIVE_ENTRIES.get(block.cone, ()):
            is_nonnegative[start + entry : start + block.size : 3] = True
    part = G.only(
        (is_nonnegative & (G.row_lengths == 1) & program.h.is_constant)[G.row]
        & G.values.is_constant
    )
    if not len(part.row):
        return None
    domains = Domains(np.full(G.shape[1], -np.inf), np.full(G.shape[1], np.inf))
    factors = part.values.constant
    bounds = -program.h.constant[part.row] / factors
    np.maximum.at(domains.lower, part.column, np.where(factors > 0, bounds, -np.inf))
    np.minimum.at(domains.upper, part.column, np.where(factors < 0, bounds, np.inf))
    return domains
