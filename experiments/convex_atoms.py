"""Convex and concave functions of a square matrix, each in several spellings, for `convex_fuzz`."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax


class Atom(NamedTuple):
    """One convex function. Each spelling takes a function that writes its argument out anew."""

    peer: Callable
    spellings: list[Callable]


def _symmetric(U):
    return (U + U.T) / 2


def _huber_by_clipping(U):
    clipped = jnp.clip(U(), -1, 1)
    return (clipped * (U() - clipped / 2)).sum()


ATOMS = [
    Atom(
        lambda U: cp.sum(cp.abs(U)),
        [
            lambda U: jnp.abs(U()).sum(),
            lambda U: jnp.maximum(U(), -U()).sum(),
            lambda U: (jax.nn.relu(U()) - jnp.minimum(U(), 0)).sum(),
            lambda U: (3 * jnp.abs(U()) - 2 * jnp.abs(-U())).sum(),
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.pos(U)),
        [
            lambda U: jax.nn.relu(U()).sum(),
            lambda U: (U() + jnp.abs(U())).sum() / 2,
            lambda U: -jnp.minimum(0, -U()).sum(),
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.logistic(U)),
        [
            lambda U: jax.nn.softplus(U()).sum(),
            lambda U: jnp.logaddexp(0, U()).sum(),
            lambda U: (jnp.maximum(U(), 0) + jnp.log1p(jnp.exp(-jnp.abs(U())))).sum(),
            lambda U: (U() + jax.nn.relu(-U())).sum() + jnp.log1p(jnp.exp(-jnp.abs(U()))).sum(),
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.huber(U)) / 2,
        [
            lambda U: optax.huber_loss(U()).sum(),
            lambda U: jnp.where(jnp.abs(U()) < 1, U() ** 2 / 2, jnp.abs(U()) - 0.5).sum(),
            lambda U: (jnp.minimum(jnp.abs(U()), 1) ** 2 / 2 + jax.nn.relu(jnp.abs(U()) - 1)).sum(),
            _huber_by_clipping,
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.pos(U) ** 2),
        [lambda U: (jnp.clip(U(), 0) ** 2).sum(), lambda U: jnp.square(jax.nn.relu(U())).sum()],
    ),
    Atom(
        cp.sum_squares,
        [
            lambda U: (U() ** 2).sum(),
            lambda U: jnp.vdot(U(), U()),
            lambda U: jnp.linalg.norm(U()) ** 2,
        ],
    ),
    Atom(
        lambda U: cp.norm(U, "fro"),
        [lambda U: jnp.linalg.norm(U()), lambda U: (U() ** 2).ravel("F").sum() ** 0.5],
    ),
    Atom(
        lambda U: cp.sum(cp.norm(U, axis=0)),
        [
            lambda U: jnp.linalg.norm(U(), axis=0).sum(),
            lambda U: jnp.sqrt((U() ** 2).T.sum(1)).sum(),
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.max(cp.abs(U), axis=1)),
        [
            lambda U: jnp.linalg.norm(U(), np.inf, axis=1).sum(),
            lambda U: jnp.maximum(U().max(1), -U().min(1)).sum(),
        ],
    ),
    Atom(lambda U: cp.max(cp.sum(cp.abs(U), axis=0)), [lambda U: jnp.linalg.norm(U(), 1)]),
    Atom(lambda U: cp.max(cp.sum(U**2, axis=1)), [lambda U: (U() ** 2).sum(1).max()]),
    Atom(cp.sigma_max, [lambda U: jnp.linalg.norm(U(), 2), lambda U: jnp.linalg.svdvals(U())[0]]),
    Atom(
        cp.normNuc, [lambda U: jnp.linalg.norm(U(), "nuc"), lambda U: jnp.linalg.svdvals(U()).sum()]
    ),
    Atom(
        lambda U: cp.lambda_max(_symmetric(U)),
        [
            lambda U: jnp.linalg.eigvalsh(_symmetric(U()))[-1],
            lambda U: -jnp.linalg.eigvalsh(-_symmetric(U())).min(),
        ],
    ),
    Atom(lambda U: -cp.mean(cp.min(U, axis=0)), [lambda U: -U().min(0).mean()]),
    Atom(cp.log_sum_exp, [lambda U: jax.nn.logsumexp(U())]),
]

CONCAVE_TERMS = [
    lambda U: -(U()[0] ** 2).sum(),
    lambda U: -jnp.abs(U()[0]).sum(),
    lambda U: -jnp.linalg.norm(U()),
    lambda U: -jax.nn.logsumexp(U()),
    lambda U: -jnp.where(U()[0] > 0, U()[0], 0).sum(),
    lambda U: U().min(),
    lambda U: -(U()[0, 0] ** 2) / 4,
]
