"""Turn the real form of a Hermitian matrix back into a Hermitian cone of half the order.

CVXPY writes the constraint that P + iR is semidefinite as the same constraint on

    [ P  −R ]
    [ R   P ].

A cone is recognised if it has this form for all values of the parameters. Each entry of P and R is
then in two rows, and its new row is their mean. So on the way back each of the two gets half of the
multiplier, and the multipliers have the same form as the matrix.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._data.layout import Block
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import Program, Rewritten, mix_rows

# Two rows agree if they differ by this share of their terms, which may be summed in another order.
_AGREEMENT = 1e-13


class _Probe(NamedTuple):
    """A random value for each row, and the sum of the sizes of that value's terms."""

    values: np.ndarray
    term_sizes: np.ndarray


class _Pairs(NamedTuple):
    """Pairs of old rows with s[first] = sign·s[second]. Each pair becomes one new row."""

    first: np.ndarray
    second: np.ndarray
    signs: np.ndarray

    @staticmethod
    def unchanged(start: int, stop: int) -> "_Pairs":
        """Pair each of these rows with itself."""
        rows = np.arange(start, stop)
        return _Pairs(rows, rows, np.ones(len(rows)))


def recognise_hermitian(program: Program) -> Rewritten | None:
    """Replace each semidefinite cone that is the real form of a Hermitian one."""
    if not any(map(_may_be_real_form, program.cones)):
        return None
    G = program.G
    count = len(program.h)
    h = program.h.probe(0)
    probes = (
        _Probe(G.probe(0), np.bincount(G.row, np.abs(G.values.probe(0)), count)),
        _Probe(h, np.abs(h)),
    )
    starts = program.cone_starts
    cones = []
    parts = [_Pairs.unchanged(0, starts[0])]
    for block, start, stop in zip(program.cones, starts, starts[1:], strict=False):
        pairs = _find_pairs(block.size // 2, start, probes) if _may_be_real_form(block) else None
        if pairs is None:
            cones.append(block)
            parts.append(_Pairs.unchanged(start, stop))
        else:
            cones.append(Block("hermitian", block.size // 2))
            parts.append(pairs)
    if tuple(cones) == program.cones:
        return None

    first, second, signs = map(np.concatenate, zip(*parts, strict=True))
    new_rows = np.tile(np.arange(len(first)), 2)
    halves = np.append(np.ones(len(first)), signs) / 2
    averaging = Matrix.of((len(first), count), new_rows, np.append(first, second), halves)
    return mix_rows(program, averaging, cones=tuple(cones))


def _may_be_real_form(block: Block) -> bool:
    return block.cone == "psd" and block.size % 2 == 0


def _find_pairs(n: int, start: int, probes: tuple[_Probe, ...]) -> _Pairs | None:
    """Pair the rows of the cone of order 2n that begins at `start`, unless it has another form."""

    def row(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the row of entry (i, j) of the upper triangle, which is listed by rows."""
        return start + i * (4 * n - i - 1) // 2 + j

    def agree(first: np.ndarray, second: np.ndarray, sign: int) -> bool:
        for values, term_sizes in probes:
            differences = np.abs(values[first] - sign * values[second])
            if not (differences <= _AGREEMENT * (term_sizes[first] + term_sizes[second])).all():
                return False
        return True

    # The diagonal alone rules out most matrices, and is quick to compare.
    diagonal = np.arange(n)
    if not agree(row(diagonal, diagonal), row(n + diagonal, n + diagonal), 1):
        return None
    i, j = np.triu_indices(n)
    upper_P = row(i, j)
    lower_P = row(n + i, n + j)
    plus_R = row(j, n + i)
    minus_R = row(i, n + j)
    if not (agree(upper_P, lower_P, 1) and agree(plus_R, minus_R, -1)):
        return None
    return _Pairs(
        first=np.append(upper_P, plus_R[i < j]),
        second=np.append(lower_P, minus_R[i < j]),
        signs=np.append(np.ones(len(i)), -np.ones(len(i) - n)),
    )
