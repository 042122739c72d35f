"""Compose random convex models of kinks and smooth parts, and compare `minimize` with CVXPY and Clarabel."""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp import Status, minimize, nonneg

_VARIABLES, _SIDE = 6, 3
_ALLOWED = 1e-6  # in the value, and in each constraint


class Part(NamedTuple):
    """One function, in both languages."""

    ours: Callable
    peer: Callable


def _symmetric(U):
    return (U + U.T) / 2


# Convex functions of a square matrix. The first ones are not negative.
ATOMS = [
    Part(lambda U: jnp.abs(U).sum(), lambda U: cp.sum(cp.abs(U))),
    Part(lambda U: jax.nn.relu(U).sum(), lambda U: cp.sum(cp.pos(U))),
    Part(lambda U: (jnp.clip(U, 0) ** 2).sum(), lambda U: cp.sum(cp.pos(U) ** 2)),
    Part(lambda U: jnp.linalg.norm(U), lambda U: cp.norm(U, "fro")),
    Part(lambda U: jnp.linalg.norm(U, axis=0).sum(), lambda U: cp.sum(cp.norm(U, axis=0))),
    Part(lambda U: jnp.linalg.norm(U, np.inf, axis=1).sum(), lambda U: cp.sum(cp.max(cp.abs(U), axis=1))),
    Part(lambda U: jnp.linalg.norm(U, 1, axis=0).max(), lambda U: cp.max(cp.sum(cp.abs(U), axis=0))),
    Part(lambda U: jnp.linalg.norm(U, 2), cp.sigma_max),
    Part(lambda U: jnp.linalg.norm(U, "nuc"), cp.normNuc),
    Part(lambda U: (U**2).sum(1).max(), lambda U: cp.max(cp.sum(U**2, axis=1))),
    Part(lambda U: jax.nn.softplus(U).sum(), lambda U: cp.sum(cp.logistic(U))),
    Part(lambda U: jnp.linalg.eigvalsh(_symmetric(U))[-1], lambda U: cp.lambda_max(_symmetric(U))),
    Part(lambda U: -jnp.linalg.eigvalsh(_symmetric(U))[0], lambda U: -cp.lambda_min(_symmetric(U))),
    Part(lambda U: -jnp.minimum(U[0], U[1]).sum(), lambda U: -cp.sum(cp.minimum(U[0], U[1]))),
    Part(lambda U: -U.min(0).mean(), lambda U: -cp.mean(cp.min(U, axis=0))),
    Part(jax.nn.logsumexp, cp.log_sum_exp),
]


def random_function(rng: np.random.Generator, depth: int) -> Part:
    if depth == 0 or rng.random() < 0.3:
        atom, G = ATOMS[rng.integers(len(ATOMS))], rng.standard_normal((_SIDE**2, _VARIABLES)) / 2
        h, shape = rng.standard_normal(_SIDE**2) * rng.integers(2), (_SIDE, _SIDE)  # without h the start is on the kink
        return Part(
            lambda x: atom.ours((G @ x + h).reshape(shape)), lambda x: atom.peer(cp.reshape(G @ x + h, shape, "C"))
        )
    (f, F), (g, G), weight = random_function(rng, depth - 1), random_function(rng, depth - 1), rng.uniform(0.1, 2)
    return [
        Part(lambda x: f(x) + weight * g(x), lambda x: F(x) + weight * G(x)),
        Part(lambda x: jnp.maximum(f(x), g(x) - weight), lambda x: cp.maximum(F(x), G(x) - weight)),
        Part(lambda x: jax.nn.relu(f(x) - weight) ** 2 / 10, lambda x: cp.pos(F(x) - weight) ** 2 / 10),
    ][rng.integers(3)]


def verdict(seed: int) -> str:
    """The status, or in capitals what is false."""
    rng = np.random.default_rng(seed)
    cost, bound, c = random_function(rng, 2), random_function(rng, 1), rng.standard_normal(_VARIABLES)
    level = float(bound.ours(jnp.asarray(rng.uniform(-1, 1, _VARIABLES)))) + 0.1
    found = minimize(
        lambda x: cost.ours(x) + c @ x,
        np.zeros(_VARIABLES),
        lambda x: [nonneg(level - bound.ours(x)), nonneg(2 - jnp.abs(x))],
    )
    x = cp.Variable(_VARIABLES)
    peer = cp.Problem(cp.Minimize(cost.peer(x) + c @ x), [bound.peer(x) <= level, cp.abs(x) <= 2])
    least = peer.solve(cp.CLARABEL)
    if found.status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_INPUT):
        return found.status.name
    x.value = np.asarray(found.x)
    misses = (
        abs(peer.objective.value - least),
        abs(found.value - least),
        *(np.max(r.violation()) for r in peer.constraints),
    )
    is_false = found.status == Status.OPTIMAL and not max(misses) <= _ALLOWED * (1 + abs(least) + abs(level))
    return "VALUE" if is_false else found.status.name.lower()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=30, help="each compiles a model of its own")
    options, verdicts = parser.parse_args(), Counter()
    jax.config.update("jax_enable_x64", True)
    for seed in range(options.first, options.first + options.seeds):
        verdicts[word := verdict(seed)] += 1
        if word != "optimal":
            print(f"seed {seed}: {word}", flush=True)
    print(dict(verdicts))
    raise SystemExit(any(word.isupper() for word in verdicts))


if __name__ == "__main__":
    main()
