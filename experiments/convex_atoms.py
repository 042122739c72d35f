"""Convex and concave functions of a 3 × 3 matrix, each in several spellings, for the fuzzer."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax


class Atom(NamedTuple):
    """One convex function, in CVXPY and in JAX.

    A spelling takes a function U, each call of which writes out the matrix anew.
    """

    peer: Callable
    spellings: list[Callable]


def _symmetric(U):
    return (U + U.T) / 2


def _huber_by_clipping(U):
    clipped = jnp.clip(U(), -1, 1)
    return (clipped * (U() - clipped / 2)).sum()


def _huber(U):
    return jnp.where(jnp.abs(U()) > 1, jnp.abs(U()) - 0.5, U() ** 2 / 2)


def _total(stage, items, **options):
    """Add up `stage` over the first axis, in the carry of a scan."""

    def step(total, item):
        return total + stage(item), None

    return lax.scan(step, jnp.zeros((), items.dtype), items, **options)[0]


def _control_in_the_carry(U):
    def step(carry, u):
        state, total = carry
        state = state / 2 + u
        return (state, total + state @ state + jnp.abs(u).sum()), None

    return lax.scan(step, (jnp.zeros(3), 0.0), U())[0][1]


def _control_by_stacking(U):
    def step(state, u):
        state = state / 2 + u
        return state, state @ state + jnp.where(u < 0, -u, u).sum()

    return lax.scan(step, jnp.zeros(3), U()[::-1], reverse=True)[1].sum()


def _peaks_by_scan(U):
    def step(peak, row):
        peak = jnp.maximum(peak, row)
        return peak, peak - row

    return lax.scan(step, jnp.full(3, -jnp.inf), U())[1].sum()


def _root_of_form(v):
    return jnp.sqrt(v @ (_FACTOR.T @ _FACTOR) @ v)


def _pinball_by_cond(u):
    return lax.cond(u > 0.5, lambda: 0.75 * (u - 0.5), lambda: 0.25 * (0.5 - u))


_DECAY = np.tril(0.5 ** np.subtract.outer(np.arange(3.0), np.arange(3.0)))
_FACTOR = np.eye(9) + np.eye(9, k=1) / 2
_ROWS = np.arange(9) // 3

ATOMS = [
    Atom(
        lambda U: cp.sum(cp.maximum(0.75 * (U - 0.5), 0.25 * (0.5 - U))),
        [
            lambda U: jnp.where(U() > 0.5, 0.75 * (U() - 0.5), 0.25 * (0.5 - U())).sum(),
            lambda U: ((U() - 0.5) * (0.75 - (U() <= 0.5))).sum(),
            lambda U: 0.75 * jax.nn.leaky_relu(U() - 0.5, -0.25 / 0.75).sum(),
            lambda U: jnp.fmax(0.75 * (U() - 0.5), (0.5 - U()) / 4).sum(),
            lambda U: _total(_pinball_by_cond, U().ravel()),
        ],
    ),
    Atom(
        lambda U: cp.sum_squares(_DECAY @ U) + cp.sum(cp.abs(U)),
        [_control_in_the_carry, _control_by_stacking],
    ),
    Atom(
        lambda U: cp.sum(cp.pos(cp.abs(U) - 0.5)),
        [
            lambda U: jnp.select([U() > 0.5, U() < -0.5], [U() - 0.5, -0.5 - U()]).sum(),
            lambda U: jnp.where(U() < -0.5, -0.5 - U(), jnp.where(U() < 0.5, 0, U() - 0.5)).sum(),
            lambda U: jnp.abs(U() - lax.clamp(-0.5, U(), 0.5)).sum(),
            lambda U: _total(lambda row: _total(lambda u: jax.nn.relu(abs(u) - 0.5), row), U()),
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.huber(U) / 2 + cp.abs(U) / 4),
        [
            lambda U: (_huber(U) + jnp.abs(U()) / 4).sum(),
            lambda U: optax.huber_loss(U()).sum() + jnp.abs(U()).sum() / 4,
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.logistic(U) + cp.abs(U) / 4),
        [lambda U: (jnp.maximum(U(), 0) + jnp.log1p(jnp.exp(-abs(U()))) + abs(U()) / 4).sum()],
    ),
    Atom(
        lambda U: cp.sum_largest(U, 4),
        [
            lambda U: 4 * lax.top_k(U().ravel(), 4)[0].mean(),
            lambda U: jnp.sort(U().ravel())[-4:].sum(),
            lambda U: (-jnp.sort(-U().ravel()))[:4].sum(),
        ],
    ),
    Atom(
        lambda U: cp.sum(cp.cummax(U, axis=0) - U),
        [lambda U: (lax.cummax(U()) - U()).sum(), _peaks_by_scan],
    ),
    Atom(
        lambda U: cp.sum(cp.max(U, axis=1)),
        [
            lambda U: jax.ops.segment_max(U().ravel(), _ROWS, 3).sum(),
            lambda U: lax.fori_loop(0, 3, lambda i, total: total + jnp.asarray(U())[i].max(), 0.0),
        ],
    ),
    Atom(
        lambda U: cp.norm(_FACTOR @ cp.vec(U, "C")),
        [lambda U: _root_of_form(U().ravel())],
    ),
    Atom(lambda U: cp.norm(U - cp.mean(U), "fro") / 3, [lambda U: jnp.std(U())]),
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
    lambda U: jnp.where(jnp.abs(U()[0]) < 1, U()[0] ** 2, 1).sum(),
    lambda U: -_total(jnp.abs, U()[0]),
    lambda U: -lax.top_k(U().ravel(), 2)[0].sum(),
]
