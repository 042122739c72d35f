"""Large problems whose solutions have low rank. Each is (C, A, b), with sparse matrices."""

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

Data = tuple[scipy.sparse.coo_array, scipy.sparse.coo_array, np.ndarray]


def random_pairs(
    rng: np.random.Generator, count: int, first: tuple[int, int], second: tuple[int, int]
) -> np.ndarray:
    """Draw pairs from two ranges, and return the distinct ones with i < j as the rows i and j."""
    pairs = np.sort(np.column_stack([rng.integers(*first, count), rng.integers(*second, count)]))
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).T


def entry_rows(n: int, i: np.ndarray, j: np.ndarray) -> scipy.sparse.coo_array:
    """Return an A with one constraint on each entry (i, j) of a matrix of order n."""
    m = len(i)
    return scipy.sparse.coo_array((np.ones(m), (np.arange(m), i * n + j)), (m, n * n))


def _cut_of_edges(n: int, i: np.ndarray, j: np.ndarray, rng: np.random.Generator) -> Data:
    # Each edge is given in one triangle, so it holds twice its weight.
    weights = 2 * rng.choice([-1.0, 1], len(i))
    nodes = np.arange(n)
    C = scipy.sparse.coo_array((weights, (i, j)), (n, n))
    return C, entry_rows(n, nodes, nodes), np.ones(n)


def cut(n: int, seed: int = 0) -> Data:
    """Return a cut on a random graph of mean degree 8, with weights ±1."""
    rng = np.random.default_rng(seed)
    i, j = random_pairs(rng, 4 * n, (0, n), (0, n))
    return _cut_of_edges(n, i, j, rng)


def torus(n: int, seed: int = 0) -> Data:
    """Return a cut with weights ±1 on a square grid of about n nodes, with its sides joined."""
    side = round(n**0.5)
    grid = np.arange(side * side).reshape(side, side)
    neighbours = np.append(np.roll(grid, 1, 0), np.roll(grid, 1, 1))
    rng = np.random.default_rng(seed)
    return _cut_of_edges(grid.size, np.tile(grid.ravel(), 2), neighbours, rng)


def completion(n: int, seed: int = 0) -> Data:
    """Return the completion of a matrix of order n/2 and rank 4, by its least nuclear norm.

    About 50 entries of each row are known.
    """
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n, 4))
    i, j = random_pairs(rng, 25 * n, (0, n // 2), (n // 2, n))
    known = (factor[i] * factor[j]).sum(1)
    return scipy.sparse.eye_array(n, format="coo"), entry_rows(n, i, j), known


def rotations(count: int, seed: int = 0) -> Data:
    """Return the averaging of so many rotations, from noisy measurements between pairs.

    The pairs form a ring, with three random chords for each rotation.
    """
    rng = np.random.default_rng(seed)
    n = 3 * count
    nodes = np.arange(count)
    chords = random_pairs(rng, 3 * count, (0, count), (0, count))
    i, j = np.hstack([chords, [nodes, np.roll(nodes, 1)]])
    truth = Rotation.random(count, random_state=rng)
    noise = Rotation.from_rotvec(0.1 * rng.standard_normal((len(i), 3)))
    measured = (truth[i] * noise * truth[j].inv()).as_matrix()

    # Each measurement is a 3 × 3 block of C.
    block_rows = 3 * i[:, None, None] + np.arange(3)[:, None]
    block_columns = 3 * j[:, None, None] + np.arange(3)
    rows, columns = np.broadcast_arrays(block_rows, block_columns)
    C = scipy.sparse.coo_array((-2 * measured.ravel(), (rows.ravel(), columns.ravel())), (n, n))

    # Each diagonal block of X is the identity.
    upper_rows, upper_columns = np.triu_indices(3)
    first = (3 * nodes[:, None] + upper_rows).ravel()
    second = (3 * nodes[:, None] + upper_columns).ravel()
    return C, entry_rows(n, first, second), 1.0 * (first == second)
