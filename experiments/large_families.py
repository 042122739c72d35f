"""Large problems with solutions of low rank, as (C, A, b) with sparse matrices."""

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

Data = tuple[scipy.sparse.coo_array, scipy.sparse.coo_array, np.ndarray]


def random_pairs(
    rng: np.random.Generator, count: int, first: tuple[int, int], second: tuple[int, int]
) -> np.ndarray:
    found = np.sort(np.column_stack([rng.integers(*first, count), rng.integers(*second, count)]))
    return np.unique(found[found[:, 0] < found[:, 1]], axis=0).T


def entry_rows(n: int, i: np.ndarray, j: np.ndarray) -> scipy.sparse.coo_array:
    """A constraint on each of these entries."""
    return scipy.sparse.coo_array(
        (np.ones(len(i)), (np.arange(len(i)), i * n + j)), (len(i), n * n)
    )


def cut(n: int, seed: int = 0) -> Data:
    """A random graph of mean degree 8, with weights ±1."""
    rng = np.random.default_rng(seed)
    nodes = np.arange(n)
    i, j = random_pairs(rng, 4 * n, (0, n), (0, n))
    return (
        scipy.sparse.coo_array((2 * rng.choice([-1.0, 1], len(i)), (i, j)), (n, n)),
        entry_rows(n, nodes, nodes),
        np.ones(n),
    )


def torus(n: int, seed: int = 0) -> Data:
    """A cut on a square grid of about n nodes whose opposite sides are joined, with weights ±1."""
    grid = np.arange(round(n**0.5) ** 2).reshape(round(n**0.5), -1)
    nodes = grid.ravel()
    neighbours = np.append(np.roll(grid, 1, 0), np.roll(grid, 1, 1))
    weights = 2 * np.random.default_rng(seed).choice([-1.0, 1], len(neighbours))
    C = scipy.sparse.coo_array((weights, (np.tile(nodes, 2), neighbours)), (grid.size,) * 2)
    return C, entry_rows(grid.size, nodes, nodes), np.ones(grid.size)


def completion(n: int, seed: int = 0) -> Data:
    """The least nuclear norm of a matrix of order n/2 and rank 4, from 50 entries of each row."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n, 4))
    (i, j) = random_pairs(rng, 25 * n, (0, n // 2), (n // 2, n))
    return (
        scipy.sparse.eye_array(n, format="coo"),
        entry_rows(n, i, j),
        (factor[i] * factor[j]).sum(1),
    )


def rotations(count: int, seed: int = 0) -> Data:
    """Rotation averaging, from noisy relative rotations along a ring and three random chords for each."""
    rng = np.random.default_rng(seed)
    nodes = np.arange(count)
    n = 3 * count
    i, j = np.hstack(
        [random_pairs(rng, 3 * count, (0, count), (0, count)), [nodes, np.roll(nodes, 1)]]
    )
    truth = Rotation.random(count, random_state=rng)
    seen = (
        truth[i] * Rotation.from_rotvec(0.1 * rng.standard_normal((len(i), 3))) * truth[j].inv()
    ).as_matrix()
    rows, columns = np.broadcast_arrays(
        3 * i[:, None, None] + np.arange(3)[:, None], 3 * j[:, None, None] + np.arange(3)
    )
    first, second = ((3 * nodes[:, None] + side).ravel() for side in np.triu_indices(3))
    C = scipy.sparse.coo_array((-2 * seen.ravel(), (rows.ravel(), columns.ravel())), (n, n))
    return C, entry_rows(n, first, second), 1.0 * (first == second)
