"""Time `minimize` on smooth models with affine constraints, beside another checkout of jaxsdp.

The first call is timed in processor seconds, in a fresh process with nothing stored.
"""

import argparse
import sys
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks import measure

_REPEATS = 30


def entropy_on_a_simplex(jaxsdp, scores):
    def rules(p):
        return jaxsdp.nonneg(p), jaxsdp.zero(p.sum() - 1)

    start = np.full(len(scores), 1 / len(scores))
    return jaxsdp.minimize(lambda p: p @ (jnp.log(p) - scores), start, rules).x


def logistic_regression(jaxsdp, margins):
    start = np.ones(margins.shape[1])
    return jaxsdp.minimize(lambda w: jax.nn.softplus(margins @ w).sum(), start, jaxsdp.nonneg).x


MODELS = {
    "entropy_of_10": (entropy_on_a_simplex, (10,)),
    "entropy_of_20000": (entropy_on_a_simplex, (20_000,)),
    "logistic_of_200": (logistic_regression, (1000, 200)),
}


def run(name: str, is_jitted: bool, checkout: str | None) -> tuple[float, float]:
    """Return the processor seconds of the first call, and the seconds of the fastest later call."""
    if checkout:
        sys.path.insert(0, checkout)
    import jaxsdp

    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    model, shape = MODELS[name]
    solve = jax.jit(partial(model, jaxsdp)) if is_jitted else partial(model, jaxsdp)
    data = np.random.default_rng(0).standard_normal(shape)

    def seconds(clock) -> float:
        started = clock()
        jax.block_until_ready(solve(data))
        return clock() - started

    first = seconds(time.process_time)
    warm = min(seconds(time.perf_counter) for _ in range(_REPEATS))
    return first, warm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("beside", help="a checkout of another version of jaxsdp")
    options = parser.parse_args()
    print(measure.machine())
    measure.header("Model", "Call", "First s", "Ratio", "Warm ms", "Ratio")
    for name in MODELS:
        for is_jitted in False, True:
            first, warm = measure.in_fresh_process(run, name, is_jitted, None)
            other_first, other_warm = measure.in_fresh_process(run, name, is_jitted, options.beside)
            cells = (
                f"{first:.1f}",
                f"{first / other_first:.2f}",
                f"{1e3 * warm:.2f}",
                f"{warm / other_warm:.2f}",
            )
            measure.row(name, "jit" if is_jitted else "plain", *cells)


if __name__ == "__main__":
    main()
