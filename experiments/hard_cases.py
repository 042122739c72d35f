"""Problems that are hard because of their units, their faces or their graphs.

A function that poses a problem in standard form returns (C, A, b).
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from experiments import degenerate
from experiments.large_families import entry_rows


def _cut(n: int, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> tuple:
    upper = scipy.sparse.coo_array((weights, (i, j)), (n, n))
    return (upper + upper.T).tocsr(), entry_rows(n, np.arange(n), np.arange(n)), np.ones(n)


def random_cut(n: int = 300, seed: int = 0) -> tuple:
    """Pose the cut relaxation of a random graph with a mean degree of six.

    At the default size, about every second such graph has an isolated node.
    """
    ends = np.random.default_rng(seed).integers(0, n, (3 * n, 2))
    i, j = np.unique(np.sort(ends), axis=0).T
    is_edge = i < j
    return _cut(n, i[is_edge], j[is_edge], np.ones(is_edge.sum()))


def linked_cut(n: int = 300, seed: int = 0, penalty: float = 1e8) -> tuple:
    """Pose a random cut in which a large penalty ties the first two nodes together."""
    C, A, b = random_cut(n, seed)
    values = penalty * np.array([1, 1, -1, -1])
    link = scipy.sparse.coo_array((values, ([0, 1, 0, 1], [0, 1, 1, 0])), (n, n))
    return C + link, A, b


def torus_cut(side: int = 100, seed: int = 0) -> tuple:
    """Pose the cut relaxation of a spin glass on a periodic grid."""
    nodes = np.arange(side * side).reshape(side, side)
    i = np.tile(nodes.ravel(), 2)
    j = np.append(np.roll(nodes, 1, 0), np.roll(nodes, 1, 1))
    return _cut(side * side, i, j, np.random.default_rng(seed).choice([-1.0, 1], len(i)))


def pose_graph(
    count: int, i: np.ndarray, j: np.ndarray, seen: np.ndarray, weights: np.ndarray
) -> tuple:
    """Pose the relaxation of a pose graph with edges from poses i to poses j.

    A pose in d dimensions has d orthonormal rows for its rotation, and a free row for its position.
    Pose j should equal `seen` times pose i. `weights` has a weight for each row of that misfit.
    """
    size = seen.shape[-1]
    starts = np.arange(len(i) + 1)
    roots = np.sqrt(np.broadcast_to(weights, seen.shape[:2]))[..., None]
    shape = (size * len(i), size * count)
    actual = scipy.sparse.bsr_array((roots * np.eye(size), j, starts), shape)
    predicted = scipy.sparse.bsr_array((roots * seen, i, starts), shape)
    misfit = actual - predicted
    u, v = (size * np.arange(count)[:, None] + part for part in np.triu_indices(size - 1))
    orthonormal = entry_rows(size * count, u.ravel(), v.ravel())
    return (misfit.T @ misfit).tocsr(), orthonormal, 1.0 * (u == v).ravel()


def pose_laps(count: int = 800, seed: int = 0, lap: int = 400) -> tuple:
    """Pose the graph of a car that drives laps, and recognises half of the places it has passed."""
    rng = np.random.default_rng(seed)
    R = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(count) / lap, [0, 0, 1])).as_matrix()
    t = -2 * lap / np.pi * R[:, :, 1] + 0.5 * rng.standard_normal((count, 3))
    closed = [(j, i) for i in range(count) for j in range(i % lap, i, lap) if rng.random() < 0.5]
    i, j = np.array([(k, k + 1) for k in range(count - 1)] + closed).T
    rotation_noise = Rotation.from_rotvec(0.005 * rng.standard_normal((len(i), 3))).as_matrix()
    position_noise = 0.01 * rng.standard_normal((len(i), 3))
    seen = np.tile(np.eye(4), (len(i), 1, 1))
    seen[:, :3, :3] = (R[i].mT @ R[j] @ rotation_noise).mT
    seen[:, 3, :3] = np.einsum("kab,ka->kb", R[i], t[j] - t[i]) + position_noise
    return pose_graph(count, i, j, seen, np.array([2, 2, 2, 1.0]))


def _plane_rotations(angles: np.ndarray) -> np.ndarray:
    entries = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]])
    return np.moveaxis(entries, -1, 0)


def city_walk(count: int = 1000, seed: int = 0) -> tuple:
    """Pose the graph of a robot that walks on a grid, and recognises the corners it has seen."""
    rng = np.random.default_rng(seed)
    R = _plane_rotations(np.pi / 2 * np.cumsum(rng.choice([-1, 0, 0, 0, 0, 1], count)))
    t = np.cumsum(R[:, :, 0], 0)
    last_visit = {}
    edges = [(k, k + 1) for k in range(count - 1)]
    for k, corner in enumerate(map(tuple, np.rint(t).astype(int).tolist())):
        if corner in last_visit:
            edges.append((last_visit[corner], k))
        last_visit[corner] = k
    i, j = np.array(edges).T
    rotation_noise = _plane_rotations(0.02 * rng.standard_normal(len(i)))
    position_noise = 0.05 * rng.standard_normal((len(i), 2))
    seen = np.tile(np.eye(3), (len(i), 1, 1))
    seen[:, :2, :2] = (R[i].mT @ R[j] @ rotation_noise).mT
    seen[:, 2, :2] = np.einsum("kab,ka->kb", R[i], t[j] - t[i]) + position_noise
    return pose_graph(count, i, j, seen, np.array([1250, 1250, 400.0]))


def hidden_face(seed: int, n: int = 6) -> degenerate.Case:
    """Pose a problem with no strictly feasible point, whose optimal y are unbounded.

    Its X projects onto the lowest eigenvector of C within a subspace V.
    """
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    G, move = rng.standard_normal((2, n - 2, n - 2))
    V = Q[:, :-2]
    p = Q[:, -2]
    q = Q[:, -1]
    couplings = [np.outer(p, v) for v in V.T]
    A = np.array([V @ V.T, np.outer(p, p) - np.outer(q, q), *couplings, np.outer(p, p)])

    def truth(C: np.ndarray) -> np.ndarray:
        lowest = V @ np.linalg.eigh(V.T @ C @ V)[1][:, 0]
        return np.outer(lowest, lowest)

    C, move = (V @ (part + part.T) @ V.T / 2 for part in (G, move))
    return degenerate.Case(C + A[1], (A + A.mT) / 2, np.eye(len(A))[0], truth, move)


def beamforming(antennas: int = 4, users: int = 3) -> tuple:
    """Build a CVXPY model of the least power that serves all users.

    Return the model, its parameters and its variables.
    """
    import cvxpy as cp

    channels = [cp.Parameter((antennas, antennas), hermitian=True) for _ in range(users)]
    wanted = [cp.Parameter((antennas, antennas), hermitian=True) for _ in range(users)]
    noise = cp.Parameter(nonneg=True)
    cap = cp.Parameter(nonneg=True)
    beams = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)]
    power = cp.real(cp.trace(sum(beams)))
    rules = [beam >> 0 for beam in beams]
    for k, beam in enumerate(beams):
        others = sum(cp.real(cp.trace(channels[k] @ other)) for other in beams if other is not beam)
        rules.append(cp.real(cp.trace(wanted[k] @ beam)) - others >= noise)
    model = cp.Problem(cp.Minimize(power), [*rules, power <= cap])
    return model, [*channels, *wanted, noise, cap], beams


def beamforming_values(h: np.ndarray, target: float, noise: float, cap: float) -> list:
    """Return the values of the parameters of `beamforming`.

    h has a row for each user. Each user's signal must be `target` times its interference and noise.
    """
    channels = h[:, :, None] * h.conj()[:, None, :]
    return [*channels, *(channels / target), noise, cap]


def least_power(h: np.ndarray, target: float, noise: float) -> float:
    """Compute the optimal value of `beamforming`, by the duality of uplink and downlink."""
    prices = np.zeros(len(h))
    for _ in range(1000):
        spread = np.eye(h.shape[1]) + (h.T * prices) @ h.conj()
        prices = 1 / ((1 + 1 / target) * (h.conj() * np.linalg.solve(spread, h.T).T).sum(1).real)
    return noise * prices.sum()


def moments(variables: int = 5, seed: int = 0, order: int = 4) -> tuple:
    """Pose Lasserre's relaxation of a random polynomial on a box.

    The moments are y, and each block is a localising matrix.
    """

    def powers(degree: int) -> Iterator[np.ndarray]:
        for k in range(degree + 1):
            for chosen in combinations_with_replacement(range(variables), k):
                yield np.bincount(np.array(chosen, int), minlength=variables)

    number = {tuple(power): k for k, power in enumerate(powers(2 * order))}

    def matrix(degree: int, shift: np.ndarray | int) -> scipy.sparse.csr_array:
        basis = list(powers(degree))
        rows = [number[tuple(p + q + shift)] for p in basis for q in basis]
        places = rows, np.arange(len(rows))
        return scipy.sparse.csr_array((np.ones(len(rows)), places), (len(number), len(rows)))

    blocks = [
        matrix(order, 0),
        *(matrix(order - 1, 0) - matrix(order - 1, 2 * e) for e in np.eye(variables, dtype=int)),
    ]
    C = [block[[0]].toarray().reshape(int(block.shape[1] ** 0.5), -1) for block in blocks]
    A = [-block[1:] for block in blocks]
    return C, A, np.random.default_rng(seed).standard_normal(len(number) - 1)
