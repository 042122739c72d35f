"""Models for `minimize` with known answers, in other units and from other starts.

`experiments.units` runs them.
"""

import jax.numpy as jnp
import numpy as np

from jaxsdp import Status, minimize, nonneg, zero

FAMILIES = "squares", "entropy"
CHANGES = "none", "variables", "objective", "start", "all"
_ORDERS = {"float64": 9, "float32": 3}  # of magnitude, by which a unit may differ from 1
# The errors in the value that OPTIMAL and NEAR_OPTIMAL allow.
_ALLOWED = {"float64": (1e-6, 1e-2), "float32": (1e-2, 3e-1)}
_SIZE = 6


def verdict(family: str, change: str, seed: int, dtype: str) -> str:
    """Solve one model. Return its status, or in capitals what is false."""
    rng = np.random.default_rng(seed)

    def draw_scale(name: str, shape: tuple[int, ...]) -> np.ndarray:
        orders = _ORDERS[dtype] if change in (name, "all") else 0
        return (10 ** (rng.uniform(-1, 1, shape) * orders)).astype(dtype)

    units = draw_scale("variables", (_SIZE,))
    weight = draw_scale("objective", ())
    start = draw_scale("start", (_SIZE,))
    c = rng.standard_normal(_SIZE).astype(dtype)
    if family == "squares":
        found = minimize(
            lambda x: weight * (1 + ((x / units - c) ** 2).sum()), start, nonneg, dtype=dtype
        )
        least = 1 + (np.minimum(c, 0) ** 2).sum()
    else:
        found = minimize(
            lambda x: weight * (x / units) @ (jnp.log(x / units) - c),
            start * units,
            lambda x: [nonneg(x), zero((x / units).sum() - 1)],
            dtype=dtype,
        )
        least = -np.log(np.exp(c).sum())
    if found.status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_INPUT):
        return found.status.name
    if found.status in (Status.OPTIMAL, Status.NEAR_OPTIMAL):
        miss = abs(float(found.value) / weight - least) / (1 + abs(least))
        if not miss <= _ALLOWED[dtype][found.status == Status.NEAR_OPTIMAL]:
            return "VALUE"
    return found.status.name.lower()
