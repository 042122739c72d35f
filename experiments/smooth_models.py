"""Models with smooth objectives: seven of quantum information, and five of statistics and control.

Each function takes a size and a seed. Its `peer` builds the same model for CVXPY, or for QICS with
that solver's special cones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp import Hermitian, Symmetric, nonneg, psd, spectral, zero


class Smooth(NamedTuple):
    objective: Callable[[Any, Any], Any]  # of the variables and the data
    x0: Any
    constraints: Callable[[Any], Any]
    data: Any
    peer: Callable[[], Any]
    optimum: float | None = None  # in closed form


def random_state(rng: np.random.Generator, order: int, rank: int) -> np.ndarray:
    root = rng.standard_normal((order, rank)) + 1j * rng.standard_normal((order, rank))
    return root @ root.conj().T / (abs(root) ** 2).sum()


def _shannon(weights: np.ndarray) -> float:
    used = weights[weights > 1e-13]
    return -float(used @ np.log(used))


def _density(rho: Any) -> list[Any]:
    return [psd(rho), zero(jnp.trace(rho).real - 1)]


def _column(matrix: np.ndarray) -> np.ndarray:
    """Return QICS's vector for a matrix."""
    return np.ascontiguousarray(matrix).reshape(-1).view(float)[:, None]


def _basis(order: int, is_complex: bool, diagonal: bool = True) -> list[np.ndarray]:
    units = [np.outer(*np.eye(order)[[i, j]]) for i in range(order) for j in range(i + diagonal)]
    real = [(unit + unit.T).astype(complex if is_complex else float) for unit in units]
    return real + [1j * (unit - unit.T) for unit in units if is_complex and not unit.trace()]


def _epigraph(cones: list[Any], constant: list[Any], columns: list[list[Any]], **rest: Any) -> Any:
    """Minimise t plus any `cost`. The cones hold t, and the constant plus a mix of the columns."""
    import qics

    h, *mixes = (
        np.vstack([_column(part) for part in (np.zeros(1), *parts)])
        for parts in (constant, *columns)
    )
    G = -np.hstack([np.eye(len(h), 1), *mixes])
    return qics.Model(
        np.append(1.0, rest.pop("cost", np.zeros(len(columns))))[:, None],
        G=G,
        h=h,
        cones=cones,
        **rest,
    )


def nearest_correlation(n: int = 25, seed: int = 0, rank: int | None = None) -> Smooth:
    samples = np.random.default_rng(seed).standard_normal((n, rank or 2 * n))
    M = samples @ samples.T / samples.shape[1]

    def peer() -> Any:
        from qics.cones import QuantRelEntr

        return _epigraph(
            [QuantRelEntr(n)],
            [M, np.eye(n)],
            [[0 * M, E] for E in _basis(n, False, diagonal=False)],
        )

    return Smooth(
        lambda X, M: spectral.relative_entropy(M, X),
        Symmetric(np.eye(n)),
        lambda X: [psd(X), zero(jnp.diag(X) - 1)],
        M,
        peer,
    )


def singular_correlation(n: int = 25, seed: int = 0) -> Smooth:
    return nearest_correlation(n, seed, rank=1)


def entanglement(n: int = 4, seed: int = 0, rank: int = 3) -> Smooth:
    """Minimise the relative entropy to the states whose partial transpose is semidefinite.

    The answer is known for a pure state.
    """
    rho = random_state(np.random.default_rng(seed), n * n, rank)

    def flipped(M: Any) -> Any:
        return M.reshape(n, n, n, n).swapaxes(1, 3).reshape(n * n, n * n)

    def peer() -> Any:
        from qics.cones import PosSemidefinite, QuantRelEntr

        basis = _basis(n * n, True)
        cones = [QuantRelEntr(n * n, True), PosSemidefinite(n * n, True)]
        traces = np.array([[0, *(E.trace().real for E in basis)]])
        columns = [[0 * rho, E, flipped(E)] for E in basis]
        return _epigraph(cones, [rho, 0 * rho, 0 * rho], columns, A=traces, b=np.ones((1, 1)))

    return Smooth(
        lambda sigma, rho: spectral.relative_entropy(rho, sigma),
        Hermitian(np.eye(n * n) / n**2),
        lambda sigma: [*_density(sigma), psd(flipped(sigma))],
        rho,
        peer,
        _shannon(np.linalg.eigvalsh(rho.reshape(n, n, n, n).trace(axis1=1, axis2=3)))
        if rank == 1
        else None,
    )


def pure_entanglement(n: int = 4, seed: int = 0) -> Smooth:
    return entanglement(n, seed, rank=1)


def key_rate(n: int = 4, seed: int = 0) -> Smooth:
    """Find the key rate of BB84 with n letters, at the same error rate in both bases."""
    error = np.random.default_rng(seed).uniform(0.02, 0.1)
    letters = np.eye(n)
    pairs = [
        [np.kron(v, v.conj()) for v in basis]
        for basis in (letters, np.fft.fft(letters, norm="ortho"))
    ]
    agreements = np.array([sum(np.outer(v, v.conj()) for v in basis) for basis in pairs])
    same_letter = np.kron(letters, np.ones((n, n)))

    def peer() -> Any:
        import qics

        rows = np.array(
            [np.append(0, _column(M)) for M in (np.eye(n * n, dtype=complex), *agreements)]
        )
        sides = np.array([[1], [1 - error], [1 - error]])
        cone = qics.cones.QuantKeyDist(n * n, n, True)
        return qics.Model(np.eye(rows.shape[1], 1), rows, sides, cones=[cone])

    return Smooth(
        lambda rho, mask: spectral.entropy(rho * mask) - spectral.entropy(rho),
        Hermitian(np.eye(n * n) / n**2),
        lambda rho: [
            *_density(rho),
            zero(jnp.tensordot(agreements.conj(), rho).real - (1 - error)),
        ],
        same_letter.astype(complex),
        peer,
        np.log(n) - _shannon(np.array([1 - error, *[error / (n - 1)] * (n - 1)])),
    )


def holevo_capacity(n: int = 16, seed: int = 0) -> Smooth:
    rng = np.random.default_rng(seed)
    count = 4 * n
    states = np.array([random_state(rng, n, 2) for _ in range(count)])
    own = np.array([_shannon(np.linalg.eigvalsh(state)) for state in states])

    def peer() -> Any:
        from qics.cones import NonNegOrthant, QuantEntr

        columns = [
            [np.zeros(1), state, unit] for state, unit in zip(states, np.eye(count), strict=True)
        ]
        constant = [np.ones(1), 0 * states[0], np.zeros(count)]
        total = np.append(0.0, np.ones(count))[None]
        cones = [QuantEntr(n, True), NonNegOrthant(count)]
        return _epigraph(cones, constant, columns, cost=own, A=total, b=np.ones((1, 1)))

    return Smooth(
        lambda p, own: own @ p - spectral.entropy(jnp.tensordot(p + 0j, states, 1)),
        np.full(count, 1 / count),
        lambda p: [nonneg(p), zero(p.sum() - 1)],
        own,
        peer,
    )


def gibbs_state(n: int = 20, seed: int = 0) -> Smooth:
    couplings = np.random.default_rng(seed).standard_normal((n, n)) * 3 / n**0.5
    energy = couplings + couplings.T

    def peer() -> Any:
        import qics

        rows = np.array([np.eye(1, n * n + 2, 1)[0], np.append([0, 0], np.eye(n))])
        return qics.Model(
            np.append([1, 0], energy)[:, None],
            rows,
            np.ones((2, 1)),
            cones=[qics.cones.QuantEntr(n)],
        )

    optimum = -np.logaddexp.reduce(-np.linalg.eigvalsh(energy))
    return Smooth(
        lambda X, energy: (energy * X).sum() - spectral.entropy(X),
        Symmetric(np.eye(n)),
        _density,
        energy,
        peer,
        optimum,
    )


def optimal_design(n: int = 25, seed: int = 0) -> Smooth:
    trials = np.random.default_rng(seed).standard_normal((12 * n, n))

    def peer() -> Any:
        import cvxpy as cp

        p = cp.Variable(len(trials), nonneg=True)
        return cp.Problem(
            cp.Minimize(-cp.log_det(trials.T @ cp.multiply(p[:, None], trials))), [cp.sum(p) == 1]
        )

    return Smooth(
        lambda p, trials: -spectral.log_det(trials.T @ (p[:, None] * trials)),
        np.full(len(trials), 1 / len(trials)),
        lambda p: [nonneg(p), zero(p.sum() - 1)],
        trials,
        peer,
    )


def likeliest_state(n: int = 12, seed: int = 0) -> Smooth:
    """Estimate a state of rank two from counts."""
    rng = np.random.default_rng(seed)
    effects = np.array([random_state(rng, n, 1).conj().ravel() for _ in range(20 * n)])
    counts = rng.poisson(200 * n * (effects @ random_state(rng, n, 2).ravel()).real)

    def peer() -> Any:
        import cvxpy as cp

        rho = cp.Variable((n, n), hermitian=True)
        fit = counts / counts.sum() @ cp.log(cp.real(effects @ cp.vec(rho, order="C")))
        return cp.Problem(cp.Minimize(-fit), [rho >> 0, cp.real(cp.trace(rho)) == 1])

    def misfit(rho: Any, shares: Any) -> Any:
        return -shares @ jnp.log((effects @ rho.ravel()).real)

    return Smooth(misfit, Hermitian(np.eye(n) / n), _density, counts / counts.sum(), peer)


def metric_learning(n: int = 15, seed: int = 0) -> Smooth:
    """Fit a logistic loss on 3,000 pairs, of which only three features matter."""
    rng = np.random.default_rng(seed)
    differences = rng.standard_normal((3000, n))
    labels = np.sign((differences[:, :3] ** 2).sum(1) + rng.standard_normal(3000) - 2.5)

    def peer() -> Any:
        import cvxpy as cp

        M = cp.Variable((n, n), PSD=True)
        margins = cp.multiply(labels, cp.sum(cp.multiply(differences @ M, differences), 1) - 2.5)
        return cp.Problem(cp.Minimize(cp.mean(cp.logistic(-margins)) + 0.01 * cp.trace(M)))

    def loss(M: Any, differences: Any) -> Any:
        margins = labels * ((differences @ M * differences).sum(1) - 2.5)
        return -jax.nn.log_sigmoid(margins).mean() + 0.01 * jnp.trace(M)

    return Smooth(loss, Symmetric(np.eye(n)), psd, differences, peer)


def soft_top_k(n: int = 40, seed: int = 0) -> Smooth:
    scores = 2 * np.random.default_rng(seed).standard_normal(n)
    k = max(n // 5, 1)

    def peer() -> Any:
        import cvxpy as cp

        p = cp.Variable(n)
        return cp.Problem(
            cp.Minimize(-scores @ p - cp.sum(cp.entr(p) + cp.entr(1 - p))), [cp.sum(p) == k]
        )

    def free_energy(p: Any, scores: Any) -> Any:
        return p @ (jnp.log(p) - scores) + (1 - p) @ jnp.log(1 - p)

    return Smooth(
        free_energy,
        np.full(n, 0.5),
        lambda p: [nonneg(p), nonneg(1 - p), zero(p.sum() - k)],
        scores,
        peer,
    )


def invariant_ellipsoid(n: int = 8, seed: int = 0) -> Smooth:
    """Find the largest invariant ellipsoid in a box, from a start that meets neither condition."""
    A = np.random.default_rng(seed).standard_normal((n, n))
    A *= 0.95 / abs(np.linalg.eigvals(A)).max()

    def peer() -> Any:
        import cvxpy as cp

        Q = cp.Variable((n, n), symmetric=True)
        return cp.Problem(cp.Minimize(-cp.log_det(Q)), [Q - A @ Q @ A.T >> 0, cp.diag(Q) <= 1])

    return Smooth(
        lambda Q, weight: -weight * spectral.log_det(Q),
        Symmetric(2 * np.eye(n)),
        lambda Q: [psd(Q - A @ Q @ A.T), nonneg(1 - jnp.diag(Q))],
        np.float64(1),
        peer,
    )


QUANTUM = (
    nearest_correlation,
    singular_correlation,
    entanglement,
    pure_entanglement,
    key_rate,
    holevo_capacity,
    gibbs_state,
)
CLASSICAL = optimal_design, likeliest_state, metric_learning, soft_top_k, invariant_ellipsoid
