"""Problems that are hard by their units, their faces or their graphs. Those for arrays are (C, A, b)."""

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
    """Its mean degree is six, so about every second graph of this order has an isolated node."""
    i, j = np.unique(np.sort(np.random.default_rng(seed).integers(0, n, (3 * n, 2))), axis=0).T
    return _cut(n, i[i < j], j[i < j], np.ones((i < j).sum()))


def linked_cut(n: int = 300, seed: int = 0, penalty: float = 1e8) -> tuple:
    """A penalty ties the first two nodes together."""
    C, A, b = random_cut(n, seed)
    return (
        C
        + scipy.sparse.coo_array(
            (penalty * np.array([1, 1, -1, -1]), ([0, 1, 0, 1], [0, 1, 1, 0])), (n, n)
        ),
        A,
        b,
    )


def torus_cut(side: int = 100, seed: int = 0) -> tuple:
    """A spin glass on a grid."""
    nodes = np.arange(side * side).reshape(side, side)
    i = np.tile(nodes.ravel(), 2)
    j = np.append(np.roll(nodes, 1, 0), np.roll(nodes, 1, 1))
    return _cut(side * side, i, j, np.random.default_rng(seed).choice([-1.0, 1], len(i)))


def pose_graph(
    count: int, i: np.ndarray, j: np.ndarray, seen: np.ndarray, weights: np.ndarray
) -> tuple:
    """A pose has d orthonormal rows and a free one. Pose j should be `seen` times pose i, with rows weighted."""
    size = seen.shape[-1]
    starts = np.arange(len(i) + 1)
    roots = np.sqrt(np.broadcast_to(weights, seen.shape[:2]))[..., None]
    shape = (size * len(i), size * count)
    misfit = scipy.sparse.bsr_array(
        (roots * np.eye(size), j, starts), shape
    ) - scipy.sparse.bsr_array((roots * seen, i, starts), shape)
    u, v = (size * np.arange(count)[:, None] + part for part in np.triu_indices(size - 1))
    return (
        (misfit.T @ misfit).tocsr(),
        entry_rows(size * count, u.ravel(), v.ravel()),
        1.0 * (u == v).ravel(),
    )


def pose_laps(count: int = 800, seed: int = 0, lap: int = 400) -> tuple:
    """A car drives laps, and recognises half of the places that it has passed before."""
    rng = np.random.default_rng(seed)
    R = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(count) / lap, [0, 0, 1])).as_matrix()
    t = -2 * lap / np.pi * R[:, :, 1] + 0.5 * rng.standard_normal((count, 3))
    closed = [(j, i) for i in range(count) for j in range(i % lap, i, lap) if rng.random() < 0.5]
    i, j = np.array([(k, k + 1) for k in range(count - 1)] + closed).T
    seen = np.tile(np.eye(4), (len(i), 1, 1))
    seen[:, :3, :3] = (
        R[i].mT @ R[j] @ Rotation.from_rotvec(0.005 * rng.standard_normal((len(i), 3))).as_matrix()
    ).mT
    seen[:, 3, :3] = np.einsum("kab,ka->kb", R[i], t[j] - t[i]) + 0.01 * rng.standard_normal(
        (len(i), 3)
    )
    return pose_graph(count, i, j, seen, np.array([2, 2, 2, 1.0]))


def city_walk(count: int = 1000, seed: int = 0) -> tuple:
    """A robot walks along the streets of a grid in the plane, and recognises the corners that it has seen."""
    rng = np.random.default_rng(seed)
    angle = np.pi / 2 * np.cumsum(rng.choice([-1, 0, 0, 0, 0, 1], count))
    R = np.moveaxis(
        np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]), -1, 0
    )
    t = np.cumsum(R[:, :, 0], 0)
    last = {}
    edges = [(k, k + 1) for k in range(count - 1)]
    for k, corner in enumerate(map(tuple, np.rint(t).astype(int).tolist())):
        edges += [(last[corner], k)] if corner in last else []
        last[corner] = k
    i, j = np.array(edges).T
    error = 0.02 * rng.standard_normal(len(i))
    seen = np.tile(np.eye(3), (len(i), 1, 1))
    turns = np.moveaxis(
        np.array([[np.cos(error), -np.sin(error)], [np.sin(error), np.cos(error)]]), -1, 0
    )
    seen[:, :2, :2] = (R[i].mT @ R[j] @ turns).mT
    seen[:, 2, :2] = np.einsum("kab,ka->kb", R[i], t[j] - t[i]) + 0.05 * rng.standard_normal(
        (len(i), 2)
    )
    return pose_graph(count, i, j, seen, np.array([1250, 1250, 400.0]))


def hidden_face(seed: int, n: int = 6) -> degenerate.Case:
    """There is no interior, and y is unbounded. X projects on the lowest eigenvector of C within a subspace V."""
    rng = np.random.default_rng(seed)
    Q, G, move = (
        np.linalg.qr(rng.standard_normal((n, n)))[0],
        *rng.standard_normal((2, n - 2, n - 2)),
    )
    V = Q[:, :-2]
    p = Q[:, -2]
    q = Q[:, -1]
    A = np.array(
        [V @ V.T, np.outer(p, p) - np.outer(q, q), *(np.outer(p, v) for v in V.T), np.outer(p, p)]
    )

    def truth(C: np.ndarray) -> np.ndarray:
        lowest = V @ np.linalg.eigh(V.T @ C @ V)[1][:, 0]
        return np.outer(lowest, lowest)

    C, move = (V @ (part + part.T) @ V.T / 2 for part in (G, move))
    return degenerate.Case(C + A[1], (A + A.mT) / 2, np.eye(len(A))[0], truth, move)


def beamforming(antennas: int = 4, users: int = 3) -> tuple:
    """A CVXPY model of the least power that serves all users, with its parameters and variables."""
    import cvxpy as cp

    channels, wanted = (
        [cp.Parameter((antennas, antennas), hermitian=True) for _ in range(users)] for _ in range(2)
    )
    noise = cp.Parameter(nonneg=True)
    cap = cp.Parameter(nonneg=True)
    beams = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)]
    power = cp.real(cp.trace(sum(beams)))
    rules = [beam >> 0 for beam in beams]
    for k, beam in enumerate(beams):
        others = sum(cp.real(cp.trace(channels[k] @ other)) for other in beams if other is not beam)
        rules.append(cp.real(cp.trace(wanted[k] @ beam)) - others >= noise)
    return (
        cp.Problem(cp.Minimize(power), [*rules, power <= cap]),
        [*channels, *wanted, noise, cap],
        beams,
    )


def beamforming_values(h: np.ndarray, target: float, noise: float, cap: float) -> list:
    """h has a row for each user, whose signal must be `target` times the rest."""
    channels = h[:, :, None] * h.conj()[:, None, :]
    return [*channels, *(channels / target), noise, cap]


def least_power(h: np.ndarray, target: float, noise: float) -> float:
    """By the duality of uplink and downlink."""
    prices = np.zeros(len(h))
    for _ in range(1000):
        spread = np.eye(h.shape[1]) + (h.T * prices) @ h.conj()
        prices = 1 / ((1 + 1 / target) * (h.conj() * np.linalg.solve(spread, h.T).T).sum(1).real)
    return noise * prices.sum()


def moments(variables: int = 5, seed: int = 0, order: int = 4) -> tuple:
    """Lasserre's relaxation of a random polynomial on a box. The moments are y; each block is a localising matrix."""

    def powers(degree: int) -> Iterator[np.ndarray]:
        for k in range(degree + 1):
            for chosen in combinations_with_replacement(range(variables), k):
                yield np.bincount(np.array(chosen, int), minlength=variables)

    number = {tuple(power): k for k, power in enumerate(powers(2 * order))}

    def matrix(degree: int, shift: np.ndarray | int) -> scipy.sparse.csr_array:
        basis = list(powers(degree))
        rows = [number[tuple(p + q + shift)] for p in basis for q in basis]
        return scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(number), len(rows))
        )

    blocks = [
        matrix(order, 0),
        *(matrix(order - 1, 0) - matrix(order - 1, 2 * e) for e in np.eye(variables, dtype=int)),
    ]
    C = [block[[0]].toarray().reshape(int(block.shape[1] ** 0.5), -1) for block in blocks]
    return (
        C,
        [-block[1:] for block in blocks],
        np.random.default_rng(seed).standard_normal(len(number) - 1),
    )
