"""Recognise [[P, −R], [R, P]], CVXPY's form of the Hermitian matrix P + iR, where it holds for all parameters."""

import numpy as np

from jaxsdp._data.layout import Block
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import Program, Rewritten, mix_rows

_AGREEMENT = 1e-13  # relative to the terms of two rows, which may have been summed in another order


def recognise_hermitian(program: Program) -> Rewritten:
    """Each new row is the mean of its two copies, so that the multipliers come back in the same form."""
    if not any(block.cone == "psd" and block.size % 2 == 0 for block in program.cones):
        return None
    G = program.G
    starts = program.cone_starts
    count = len(program.h)
    h = program.h.probe(0)
    probes = (G.probe(0), np.bincount(G.row, np.abs(G.values.probe(0)), count)), (h, np.abs(h))
    cones = []
    parts = [(np.arange(starts[0]), np.arange(starts[0]), np.ones(starts[0]))]
    for block, start, stop in zip(program.cones, starts, starts[1:], strict=False):
        copies = (
            _copies(block.size // 2, start, probes)
            if block.cone == "psd" and block.size % 2 == 0
            else None
        )
        cones.append(Block("hermitian", block.size // 2) if copies else block)
        parts.append(
            copies or (np.arange(start, stop), np.arange(start, stop), np.ones(stop - start))
        )
    if tuple(cones) == program.cones:
        return None
    first, second, signs = map(np.concatenate, zip(*parts, strict=True))
    new = np.tile(np.arange(len(first)), 2)
    halves = np.append(np.ones(len(first)), signs) / 2
    return mix_rows(
        program,
        Matrix.of((len(first), count), new, np.append(first, second), halves),
        cones=tuple(cones),
    )


def _copies(n: int, start: int, probes: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The two rows of each real and imaginary part, and the sign of the second. None if they differ."""

    def row(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return start + i * (4 * n - i - 1) // 2 + j

    def agree(first: np.ndarray, second: np.ndarray, sign: int) -> bool:
        return all(
            (np.abs(p[first] - sign * p[second]) <= _AGREEMENT * (size[first] + size[second])).all()
            for p, size in probes
        )

    diagonal = np.arange(n)
    if not agree(row(diagonal, diagonal), row(n + diagonal, n + diagonal), 1):
        return None
    i, j = np.triu_indices(n)
    real = (row(i, j), row(n + i, n + j))
    imaginary = (row(j, n + i), row(i, n + j))
    if not (agree(*real, 1) and agree(*imaginary, -1)):
        return None
    first, second = (np.append(a, b[i < j]) for a, b in zip(real, imaginary, strict=True))
    return first, second, np.append(np.ones(len(i)), -np.ones(len(i) - n))
