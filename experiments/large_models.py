"""Models at the sizes that people bring, as a JAX user first writes them.

Each function takes a size, a seed and a weight that its model closes over, which may be traced.
It returns a `Case` of `convex_models`: the three arguments of `jaxsdp.minimize`, and a function
that builds the same model in CVXPY.
"""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from experiments.convex_models import Case, _least
from jaxsdp import Hermitian, Symmetric, nonneg, psd, spectral, zero


def _no_rules(_):
    return ()


def chain_covariance(n, seed, kept=0.6):
    """Of 3n samples, in which each variable keeps this share of the one before."""
    truth = kept ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    samples = np.linalg.cholesky(truth) @ np.random.default_rng(seed).standard_normal((n, 3 * n))
    return samples @ samples.T / (3 * n)


def sparse_precision(n=200, seed=0, weight=1.0, kept=0.6):
    """The README's model. Its Hessian is dense, and its `psd` is not active."""
    S = chain_covariance(n, seed, kept)
    X = cp.Variable((n, n), symmetric=True)
    return Case(
        lambda X: jnp.vdot(S, X) - spectral.log_det(X) + 0.1 * weight * jnp.abs(X).sum(),
        Symmetric(np.eye(n)),
        psd,
        lambda: _least(
            cp.sum(cp.multiply(S, X)) - cp.log_det(X) + 0.1 * weight * cp.sum(cp.abs(X))
        ),
    )


def correlated_precision(n=100, seed=0, weight=1.0):
    """The same, where the covariance has a condition of about 1e6 and the penalty is small."""
    return sparse_precision(n, seed, 0.01 * weight, kept=1 - n / 1e6)


def regression_data(samples, features, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((samples, features))
    A[:, 1:] += 0.7 * A[:, :-1]
    return A, A[:, :30] @ rng.standard_normal(30) + rng.standard_normal(samples)


def wide_lasso(n=12_000, seed=0, weight=1.0):
    """Its Hessian is dense, and of rank 200."""
    (A, b) = regression_data(200, n, seed)
    x = cp.Variable(n)
    return Case(
        lambda x: ((A @ x - b) ** 2).mean() / 2 + 0.2 * weight * jnp.abs(x).sum(),
        np.zeros(n),
        _no_rules,
        lambda: _least(cp.sum_squares(A @ x - b) / 400 + 0.2 * weight * cp.norm1(x)),
    )


def sparse_logistic(n=3000, seed=0, weight=1.0):
    (A, b) = regression_data(n // 2, n, seed)
    x = cp.Variable(n)
    margins = np.sign(b)[:, None] * A
    return Case(
        lambda x: jax.nn.softplus(-margins @ x).mean() + 0.01 * weight * jnp.abs(x).sum(),
        np.zeros(n),
        _no_rules,
        lambda: _least(cp.mean(cp.logistic(-margins @ x)) + 0.01 * weight * cp.norm1(x)),
    )


def deblurring(n=128, seed=0, weight=1.0):
    """Its Hessian is banded, behind a convolution."""
    rng = np.random.default_rng(seed)
    X = cp.Variable((n, n))
    seen = np.kron(rng.random((8, 8)), np.ones((n // 8, n // 8)))[
        1:-1, 1:-1
    ] + 0.02 * rng.standard_normal((n - 2, n - 2))

    def loss(X):
        blurred = jax.scipy.signal.convolve2d(X, np.ones((3, 3)) / 9, "valid")
        edges = jnp.abs(jnp.diff(X, axis=0)).sum() + jnp.abs(jnp.diff(X, axis=1)).sum()
        return ((blurred - seen) ** 2).sum() / 2 + 0.005 * weight * edges

    def peer():
        blurred = sum(X[i : n - 2 + i, j : n - 2 + j] for i in range(3) for j in range(3)) / 9
        edges = cp.sum(cp.abs(cp.diff(X, axis=0))) + cp.sum(cp.abs(cp.diff(X, axis=1)))
        return _least(cp.sum_squares(blurred - seen) / 2 + 0.005 * weight * edges)

    return Case(loss, np.zeros((n, n)), _no_rules, peer)


def state_estimate(n=64, seed=0, weight=1.0):
    """The likeliest real density matrix, from n² measurements. Its `psd` is active."""
    rng = np.random.default_rng(seed)
    X = cp.Variable((n, n), PSD=True)
    E = rng.standard_normal((n * n, n)) / n**0.5
    root = rng.standard_normal((n, 3))
    counts = rng.poisson(30 * n * ((E @ root) ** 2).sum(1) / (root**2).sum())
    shares = counts / counts.sum()
    return Case(
        lambda X: -shares @ jnp.log(((E @ X) * E).sum(1)) + 0.01 * weight * X[0, 0],
        Symmetric(np.eye(n) / n),
        lambda X: [psd(X), zero(jnp.trace(X) - 1)],
        lambda: _least(
            -shares @ cp.log(cp.sum(cp.multiply(E @ X, E), axis=1)) + 0.01 * weight * X[0, 0],
            cp.trace(X) == 1,
        ),
    )


def weighted_correlation(n=150, seed=0, weight=1.0):
    """Its Hessian is diagonal, and its `psd` is active."""
    rng = np.random.default_rng(seed)
    X = cp.Variable((n, n), PSD=True)
    target, trust = ((M + M.T) / 2 for M in (rng.uniform(-1, 1, (n, n)), 30 ** rng.random((n, n))))
    return Case(
        lambda X: (trust * (X - weight * target) ** 2).sum(),
        Symmetric(np.eye(n)),
        lambda X: [psd(X), zero(jnp.diag(X) - 1)],
        lambda: _least(
            cp.sum_squares(cp.multiply(trust**0.5, X - weight * target)), cp.diag(X) == 1
        ),
    )


def entropic_transport(n=200, seed=0, weight=1.0):
    """Its Hessian is diagonal, and it has only 2n equations."""
    rng = np.random.default_rng(seed)
    P = cp.Variable((n, n))
    cost = ((rng.random((n, 1, 2)) - rng.random((1, n, 2))) ** 2).sum(2)
    supply, demand = rng.dirichlet(np.full(n, 5.0), 2)
    return Case(
        lambda P: jnp.vdot(cost, P) + 0.05 * weight * jnp.vdot(P, jnp.log(P)),
        np.full((n, n), 1 / n**2),
        lambda P: [nonneg(P), zero(P.sum(1) - supply), zero(P.sum(0) - demand)],
        lambda: _least(
            cp.sum(cp.multiply(cost, P)) - 0.05 * weight * cp.sum(cp.entr(P)),
            P.sum(1) == supply,
            P.sum(0) == demand,
        ),
    )


def predictive_control(n=30, seed=0, weight=1.0):
    """A quadratic program behind a `scan` of n steps. People solve it in batches."""
    springs = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    A = np.eye(6) + 0.1 * np.block([[0 * springs, np.eye(3)], [-springs, 0 * springs]])
    B = np.vstack([0.005 * np.eye(3), 0.1 * np.eye(3)])
    start = np.random.default_rng(seed).uniform(-0.45, 0.45, 6) * [2, 2, 2, 1, 1, 1]
    X = cp.Variable((n + 1, 6))
    U = cp.Variable((n, 3))

    def states(U):
        return lax.scan(lambda x, u: (A @ x + B @ u,) * 2, start, U)[1]

    return Case(
        lambda U: (states(U) ** 2).sum() + 0.1 * weight * (U**2).sum(),
        np.zeros((n, 3)),
        lambda U: [nonneg(1 - jnp.abs(U)), nonneg(1.5 - jnp.abs(states(U)[:, 3:]))],
        lambda: _least(
            cp.sum_squares(X[1:]) + 0.1 * weight * cp.sum_squares(U),
            X[0] == start,
            X[1:] == X[:-1] @ A.T + U @ B.T,
            cp.abs(U) <= 1,
            cp.abs(X[1:, 3:]) <= 1.5,
        ),
    )


def polynomial_bound(n=12, seed=0, weight=1.0):
    """A quartic's least value, by a sum of squares. The weight is only in the right-hand side."""
    monomials = [m for k in range(3) for m in itertools.combinations_with_replacement(range(n), k)]
    numbers = {}
    products = np.array(
        [
            numbers.setdefault(tuple(sorted(a + b)), len(numbers))
            for a in monomials
            for b in monomials
        ]
    )
    rng = np.random.default_rng(seed)
    order = len(monomials)
    constant = np.eye(1, len(numbers))[0]
    low = np.array([rng.normal() * (len(term) < 4) for term in numbers])
    top = np.array([3.0 * (len(term) == 4 and len(set(term)) == 1) for term in numbers])
    G = cp.Variable((order, order), PSD=True)
    t = cp.Variable()
    sums = scipy.sparse.csr_array((np.ones(order**2), (products, np.arange(order**2))))
    return Case(
        lambda v: -v[1],
        (Symmetric(np.eye(order)), 0.0),
        lambda v: [
            psd(v[0]),
            zero(
                jax.ops.segment_sum(v[0].ravel(), products, len(numbers))
                + v[1] * constant
                - low
                - weight * top
            ),
        ],
        lambda: _least(-t, sums @ cp.vec(G, order="C") + t * constant == low + weight * top),
    )


def lipschitz_bound(n=200, seed=0, weight=1.0):
    """The squared Lipschitz constant of a network with n hidden units, by dense selections."""
    rng = np.random.default_rng(seed)
    square = cp.Variable()
    T = cp.Variable(n)
    first = weight * rng.standard_normal((n, 64)) / 8
    last = rng.standard_normal((10, n)) / n**0.5

    def rules(v):
        A = jnp.hstack([first, jnp.zeros((n, n))])
        B = jnp.hstack([jnp.zeros((n, 64)), jnp.eye(n)])
        T = jnp.diag(v[1])
        return psd(
            2 * B.T @ T @ B
            - A.T @ T @ B
            - B.T @ T @ A
            + jax.scipy.linalg.block_diag(v[0] * jnp.eye(64), -last.T @ last)
        )

    def peer():
        cross = cp.diag(T) @ first
        return _least(
            square,
            cp.bmat([[square * np.eye(64), -cross.T], [-cross, 2 * cp.diag(T) - last.T @ last]])
            >> 0,
        )

    return Case(lambda v: v[0], (1.0, np.ones(n)), rules, peer)


def local_tomography(qubits=7, seed=0, weight=1.0):
    """The likeliest state, from four outcomes on each qubit. Its complex `psd` is active."""
    rng = np.random.default_rng(seed)
    order = 2**qubits
    kets = np.array(
        [[1, 0], *([3**-0.5, (2 / 3) ** 0.5 * np.exp(2j * np.pi * k / 3)] for k in range(3))]
    )
    outcomes = np.einsum("ki,kj->kij", kets.conj(), kets) / 2

    def chances(state, xp=jnp):
        tensor = state[None]
        for _ in range(qubits):
            rest = tensor.shape[1] // 2
            tensor = xp.einsum(
                "kij,pirjs->pkrs", outcomes, tensor.reshape(-1, 2, rest, 2, rest)
            ).reshape(-1, rest, rest)
        return tensor.real.ravel()

    root = rng.standard_normal((order, 2)) + 1j * rng.standard_normal((order, 2))
    truth = chances(root @ root.conj().T / np.vdot(root, root), np)
    shares = rng.multinomial(100 * len(truth), truth / truth.sum()) / (100 * len(truth))
    return Case(
        lambda X: -shares @ jnp.log(chances(X)) + 0.01 * weight * X[0, 0].real,
        Hermitian(np.eye(order) / order),
        lambda X: [psd(X), zero(jnp.trace(X).real - 1)],
        None,
    )
