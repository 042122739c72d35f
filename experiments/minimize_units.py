"""A model for `minimize` with a known answer, in other units and from other starts. `experiments.units` runs it."""

import jax.numpy as jnp
import numpy as np

from jaxsdp import Status, minimize, nonneg, zero

FAMILIES = "squares", "entropy"
CHANGES = "none", "variables", "objective", "start", "all"
_ORDERS = {"float64": 9, "float32": 3}
_ALLOWED = {
    "float64": (1e-6, 1e-2),
    "float32": (1e-2, 3e-1),
}  # in the value, for OPTIMAL and for NEAR_OPTIMAL
_SIZE = 6


def verdict(family: str, change: str, seed: int, dtype: str) -> str:
    """The status, or in capitals what is false."""
    rng = np.random.default_rng(seed)
    units, weight, start = (
        (10 ** (rng.uniform(-1, 1, size) * _ORDERS[dtype] * (change in (name, "all")))).astype(
            dtype
        )
        for name, size in (("variables", _SIZE), ("objective", ()), ("start", _SIZE))
    )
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
