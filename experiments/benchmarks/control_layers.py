"""Time predictive control and a safety filter as batched layers, beside Moreau and qpax.

Each time is that of a loss and its gradient under `jit`, in float64. jaxsdp gets the models as the
manual's recipes write them. The peers get quadratic programs that were prepared by hand: Moreau's
interior-point solver a sparse one, and qpax a dense one without the states. Each solver's losses
and gradients are checked against Clarabel and its differences, for a few members of the batch.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsdp
from experiments.benchmarks import measure

_CHECKED_MEMBERS = 3
_STEP = 1e-5  # of the differences
_RIGHT = 1e-4  # A solver whose loss is further than this from Clarabel's is not compared.
_TOLERANCE = 1e-8  # jaxsdp's default, which the peers are given too

A = np.array([[1, 0.1], [0, 1]])
B = np.array([0.005, 0.1])
CENTRES = np.array([[0.0, 0], [1.5, 1], [-1, 1.5]])
RADIUS = 0.5
GOAL = np.array([3.0, 2.5])
TURNS = 20  # of the rollout


class QP(NamedTuple):
    """Minimise ½xᵀPx + qᵀx, where Gx = h in the first `equations` rows and Gx ≤ h in the rest."""

    P: jax.Array
    q: jax.Array
    G: jax.Array
    h: jax.Array
    equations: int = 0


# A peer takes the function that poses a QP, and an example input. It returns a function that
# solves the QP of any input.
Peer = Callable[[Callable[[np.ndarray], QP], np.ndarray], Callable]


def by_moreau(pose, example):
    import moreau
    from moreau.jax import Solver

    qp = pose(example)
    P, G = (scipy.sparse.csr_array(np.asarray(matrix)) for matrix in (qp.P, qp.G))
    cones = moreau.Cones(num_zero_cones=qp.equations, num_nonneg_cones=len(qp.h) - qp.equations)
    settings = moreau.Settings(solver="ipm", device="cpu")
    solver = Solver(*G.shape[::-1], P.indptr, P.indices, G.indptr, G.indices, cones, settings)

    def solve(value):
        qp = pose(value)
        return solver.solve(jnp.asarray(P.data), jnp.asarray(qp.G)[G.nonzero()], qp.q, qp.h).x

    return solve


def by_qpax(pose, example):
    import qpax

    def solve(value):
        P, q, G, h, count = pose(value)
        arrays = map(jnp.asarray, (P, q, G[:count], h[:count], G[count:], h[count:]))
        # Its default smooths the gradient, which would be another problem.
        return qpax.solve_qp_primal(*arrays, solver_tol=_TOLERANCE, target_kappa=_TOLERANCE)

    return solve


def by_clarabel(pose, example):
    def solve(value):
        P, q, G, h, count = pose(value)
        x = cp.Variable(len(q))
        slack = np.asarray(h) - np.asarray(G) @ x
        rules = [slack[count:] >= 0, *([slack[:count] == 0] if count else [])]
        cost = cp.quad_form(x, cp.psd_wrap(P)) / 2 + np.asarray(q) @ x
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
        cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, **tolerances)
        return x.value

    return solve


def control_loss(horizon: int, peer: Peer | None) -> Callable:
    """Return a function from a first state to the sum of the squared controls."""

    def plan(first):
        def step(carry, u):
            x, total = carry
            x = A @ x + B * u
            return (x, total + x @ x + jnp.abs(u)), None

        def cost(controls):
            return jax.lax.scan(step, (first, 0.0), controls)[0][1]

        def limits(u):
            return jaxsdp.nonneg(1 - u), jaxsdp.nonneg(1 + u)

        return jaxsdp.minimize(cost, jnp.zeros(horizon), limits).x

    # The variables are the controls u, bounds t on their sizes, and for Moreau the states.
    # The rows are ±u ≤ t ≤ 1, and the dynamics `links @ states = inputs @ (u, t) + (Ax₀, 0, …)`.
    bounds = np.kron([[1, -1], [-1, -1], [0, 1]], np.eye(horizon))
    sides = np.repeat([0.0, 0, 1], horizon)
    prices = np.repeat([0.0, 1], horizon)
    links = np.eye(2 * horizon) - np.kron(np.eye(horizon, k=-1), A)
    inputs = np.pad(np.kron(np.eye(horizon), B[:, None]), ((0, 0), (0, horizon)))
    forced = np.linalg.solve(links, inputs)
    free = np.linalg.solve(links, np.eye(2 * horizon, 2) @ A)

    def dense(first):
        return QP(2 * forced.T @ forced, prices + 2 * forced.T @ free @ first, bounds, sides)

    def sparse(first):
        return QP(
            P=np.diag(np.repeat([0.0, 2], 2 * horizon)),
            q=jnp.pad(prices, (0, 2 * horizon)),
            G=np.block([[-inputs, links], [bounds, np.zeros((3 * horizon, 2 * horizon))]]),
            h=jnp.concatenate([jnp.pad(A @ first, (0, 2 * horizon - 2)), sides]),
            equations=2 * horizon,
        )

    solve = plan if peer is None else peer(dense if peer is by_qpax else sparse, np.ones(2))
    return lambda first: (solve(first)[:horizon] ** 2).sum()


def filter_loss(peer: Peer | None) -> Callable:
    """Return a function from a first position to the squared distances from the goal on the way."""

    def clearances(x):
        return ((x - CENTRES) ** 2).sum(1) - RADIUS**2

    def safe(x):
        def rules(u):
            barrier = 2 * (x - CENTRES) @ u + clearances(x)
            return jaxsdp.nonneg(barrier), jaxsdp.nonneg(2 - u), jaxsdp.nonneg(2 + u)

        return jaxsdp.minimize(lambda u: ((u - (GOAL - x)) ** 2).sum(), jnp.zeros(2), rules).x

    def pose(x):
        G = jnp.vstack([-2 * (x - CENTRES), np.eye(2), -np.eye(2)])
        return QP(2 * np.eye(2), -2 * (GOAL - x), G, jnp.append(clearances(x), np.full(4, 2.0)))

    solve = safe if peer is None else peer(pose, np.full(2, -2.0))

    def step(x, _):
        x = x + 0.1 * solve(x)
        return x, ((x - GOAL) ** 2).sum()

    def loss(x):
        if peer is not by_clarabel:
            return jax.lax.scan(step, x, length=TURNS)[1].sum()
        total = 0.0
        for _ in range(TURNS):
            x, distance = step(x, None)
            total += distance
        return total

    return loss


def compare(name: str, build: Callable[[Peer | None], Callable], batch: np.ndarray) -> float:
    """Print a row for each solver, and return jaxsdp's time over that of the faster right peer."""
    direction = np.array([0.6, 0.8])
    exact = build(by_clarabel)
    checked = batch[:_CHECKED_MEMBERS]
    below, above = (np.array([exact(x + t * direction) for x in checked]) for t in (-_STEP, _STEP))
    losses = (below + above) / 2
    slopes = (above - below) / (2 * _STEP)
    times = {}
    for solver, peer in ("jaxsdp", None), ("Moreau", by_moreau), ("qpax", by_qpax):
        layer = jax.jit(jax.vmap(jax.value_and_grad(build(peer))))
        timed = measure.first_and_warm(lambda layer=layer: layer(batch))
        values, gradients = map(np.asarray, timed.result)
        loss_error = (abs(values[: len(checked)] - losses) / (1 + abs(losses))).max()
        slope_error = (
            abs(gradients[: len(checked)] @ direction - slopes) / (1 + abs(slopes))
        ).max()
        failures = int((~np.isfinite(values + gradients.sum(1))).sum())
        times[solver] = timed.warm if loss_error <= _RIGHT else np.nan
        figures = f"{timed.compile:.1f}", f"{1e3 * timed.warm:.1f}"
        measure.row(name, solver, *figures, f"{loss_error:.0e}", f"{slope_error:.0e}", failures)
    return times["jaxsdp"] / np.fmin(times["Moreau"], times["qpax"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--horizons", type=int, nargs="*", default=[20, 200])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(measure.machine())
    measure.header("Layer", "Solver", "Compile s", "Warm ms", "Loss error", "Slope error", "NaN")
    rng = np.random.default_rng(0)
    ratios = {}
    for horizon in options.horizons:
        name = f"Control, {horizon} steps"
        firsts = rng.uniform(-2, 2, (options.batch, 2))
        ratios[name] = compare(name, lambda peer, n=horizon: control_loss(n, peer), firsts)
    name = f"Safety filter, {TURNS} turns"
    ratios[name] = compare(name, filter_loss, rng.uniform(-3, -1.2, (options.batch, 2)))
    print(f"\nTime over the faster peer's: {measure.summary(ratios)}")


if __name__ == "__main__":
    main()
