"""Find the indices at which every feasible X vanishes, as Sieve-SDP does.

A row with b = 0 whose matrix is definite on its support forces those rows and columns of X to be
zero. Without them another row may be definite, so the search repeats (Zhu, Pataki and Tran-Dinh,
Math. Programming Computation 11, 2019). A nonnegative variable is a matrix of order one here.

An index is named by the place of its diagonal entry.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._data.layout import block_starts, runs
from jaxsdp._data.structure import Structure, Values, list_entries

# A row is only examined if it touches at most this many indices, since it must be decomposed.
MOST_ORDER = 2000
# An eigenvalue counts as positive from this share of the largest. A smaller one may be a zero in
# data that was once rounded to float32, and a solve to the usual tolerance takes it for zero.
LEAST_EIGENVALUE = 1e-6


class Vanishing(NamedTuple):
    """The indices that vanish, and the rows that show it."""

    indices: np.ndarray
    signs: np.ndarray  # This is ±1 for a row that is definite with that sign, and otherwise 0.


class Places(NamedTuple):
    """For some entries of X, the index of their row, the index of their column, and their cone."""

    first: np.ndarray
    second: np.ndarray
    word: np.ndarray


def locate(structure: Structure, place: np.ndarray) -> Places:
    """Find the indices of the entries at these places. In a vector, both are the entry's place."""
    kinds, counts = zip(*runs(structure.blocks), strict=True)
    starts = block_starts(structure.blocks)
    block = np.searchsorted(starts, place, side="right") - 1
    kind = np.repeat(np.arange(len(kinds)), counts)[block]
    word = np.array([each.cone for each in kinds])[kind]
    size = np.array([each.size for each in kinds])[kind]
    i, j = np.divmod(place - starts[block], size)
    in_matrix = np.isin(word, MATRIX_WORDS)
    first = np.where(in_matrix, starts[block] + i * (size + 1), place)
    second = np.where(in_matrix, starts[block] + j * (size + 1), place)
    return Places(first, second, word)


class _Entries(NamedTuple):
    """The upper triangles of some rows' Hermitian matrices, sorted by row and then by indices."""

    row: np.ndarray
    first: np.ndarray
    second: np.ndarray
    value: np.ndarray  # It is NaN if it is not known.
    is_diagonal: np.ndarray  # X cannot be negative at such an entry.
    is_real: np.ndarray  # X holds a single real number at such an entry.

    def only(self, chosen: np.ndarray | slice) -> "_Entries":
        return _Entries(*(part[chosen] for part in self))


def find_vanishing(structure: Structure, known: Values) -> Vanishing | None:
    """Return the indices that vanish, or None if no matrix loses one.

    `known` has NaN for the values that may change.
    """
    if not _may_have_definite_rows(structure, known):
        return None
    entries = _homogeneous_rows(structure, known)
    signs = np.zeros(structure.m)
    indices = np.zeros(0, int)
    # After the first round, only a row that has just lost entries can have become definite.
    is_changed = np.ones(structure.m, bool)
    while is_changed.any():
        new_signs = _definite_signs(entries.only(is_changed[entries.row]), structure.m)
        new_indices = np.unique(entries.first[new_signs[entries.row] != 0])
        signs += new_signs
        indices = np.append(indices, new_indices)
        is_gone = np.isin(entries.first, new_indices) | np.isin(entries.second, new_indices)
        is_gone |= _is_fixed_at_zero(entries)
        is_changed = np.bincount(entries.row[is_gone], minlength=structure.m) > 0
        entries = entries.only(~is_gone)
    if not np.isin(locate(structure, indices).word, MATRIX_WORDS).any():
        return None
    return Vanishing(indices, signs)


def may_show_face(structure: Structure, known: Values) -> bool:
    """Return whether there is a matrix, and a row with b = 0 whose pattern may be semidefinite."""
    if not _may_have_definite_rows(structure, known):
        return False
    return bool(_possible_signs(_homogeneous_rows(structure, known), structure.m).any())


def _may_have_definite_rows(structure: Structure, known: Values) -> bool:
    """Return whether some row with b = 0 has a diagonal of one sign.

    This test is quick, and most problems fail it.
    """
    is_homogeneous = np.asarray(known.b) == 0
    if not is_homogeneous.any():
        return False
    entries, rows = structure.planned(_plan_diagonal)
    values = np.asarray(known.A).flat[entries].real
    return bool((is_homogeneous & (common_signs(rows, values, structure.m) != 0)).any())


def _plan_diagonal(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the rows of A's diagonal values, or none if there is no matrix."""
    if not any(block.cone in MATRIX_WORDS for block, _ in runs(structure.blocks)):
        return np.zeros(0, int), np.zeros(0, int)
    if structure.entries is not None:
        entries = np.flatnonzero(_is_diagonal(locate(structure, structure.entries.column)))
        return entries, structure.entries.row[entries]
    length = block_starts(structure.blocks)[-1]
    diagonal = np.flatnonzero(_is_diagonal(locate(structure, np.arange(length))))
    rows = np.arange(structure.m)
    return np.add.outer(length * rows, diagonal).ravel(), np.repeat(rows, len(diagonal))


def _is_diagonal(places: Places) -> np.ndarray:
    return (places.first == places.second) & np.isin(places.word, (*MATRIX_WORDS, "nonneg"))


def common_signs(row: np.ndarray, values: np.ndarray, m: int) -> np.ndarray:
    """Return, for each of m rows, the sign of its nonzero values if they share one, or else 0."""
    has_positive = np.bincount(row[values > 0], minlength=m) > 0
    has_negative = np.bincount(row[values < 0], minlength=m) > 0
    return 1.0 * has_positive - has_negative


def _homogeneous_rows(structure: Structure, known: Values) -> _Entries:
    """List the nonzero entries of the Hermitian parts of the rows that have b = 0."""
    row, column = list_entries(structure)
    values = np.ravel(known.A)
    is_used = (np.asarray(known.b) == 0)[row] & (values != 0)
    row = row[is_used]
    places = locate(structure, column[is_used])
    is_real = places.word != "hermitian"

    # Each value gives its share of the Hermitian part's entry in the upper triangle.
    values = values[is_used] * np.complex64(1)
    if not structure.is_complex:
        # P + iR is stored as M = P + R, and is the Hermitian part of (1 + i)M.
        values = np.where(is_real, values, values * (1 + 1j))
    values = np.where(places.first > places.second, values.conj(), values)
    values = np.where(places.first == places.second, values.real, values / 2)
    values = np.where(is_real, values.real, values)
    first = np.minimum(places.first, places.second)
    second = np.maximum(places.first, places.second)

    # The shares of one entry are then added up.
    order = np.lexsort([second, first, row])
    shares = _Entries(row, first, second, values, _is_diagonal(places), is_real).only(order)
    begins_entry = np.diff(np.stack([shares.row, shares.first, shares.second]), prepend=-1).any(0)
    sums = np.add.reduceat(shares.value, np.flatnonzero(begins_entry))
    return shares.only(begins_entry)._replace(value=sums).only(sums != 0)


def _is_fixed_at_zero(entries: _Entries) -> np.ndarray:
    """Mark the entries off the diagonal at which X is zero, because some row holds nothing else."""
    is_alone = np.bincount(entries.row)[entries.row] == 1
    fixes = is_alone & entries.is_real & ~entries.is_diagonal & np.isfinite(entries.value)
    position = entries.first * (entries.second.max(initial=0) + 1) + entries.second
    return np.isin(position, position[fixes])


def _possible_signs(entries: _Entries, m: int) -> np.ndarray:
    """Return ±1 for the known rows whose diagonal has that sign and covers their support, or 0."""
    diagonal = entries.only(entries.is_diagonal)
    signs = common_signs(diagonal.row, diagonal.value.real, m)
    # A row and an index are joined into one number, to look both up at once.
    width = entries.second.max(initial=0) + 1
    touched = entries.row * width + np.stack([entries.first, entries.second])
    is_covered = np.isin(touched, diagonal.row * width + diagonal.first).all(0)
    signs[entries.row[~is_covered | ~np.isfinite(entries.value)]] = 0
    return signs


def _definite_signs(entries: _Entries, m: int) -> np.ndarray:
    """Return ±1 for the rows that are definite on their support with that sign, or else 0."""
    signs = _possible_signs(entries, m)
    # The signs settle a diagonal row. Only the others need their eigenvalues.
    for k in np.unique(entries.row[~entries.is_diagonal & (signs[entries.row] != 0)]):
        start, stop = np.searchsorted(entries.row, [k, k + 1])
        signs[k] *= _is_definite(entries.only(slice(start, stop)), signs[k])
    return signs


def _is_definite(entries: _Entries, sign: float) -> bool:
    """Return whether one row, whose diagonal has this sign, is definite on its support.

    The row is scaled to a unit diagonal, so that the units of its indices do not matter.
    """
    support = entries.first[entries.is_diagonal]
    if len(support) > MOST_ORDER:
        return False
    roots = np.sqrt(np.abs(entries.value[entries.is_diagonal]))
    i = np.searchsorted(support, entries.first)
    j = np.searchsorted(support, entries.second)
    values = sign * entries.value / roots[i] / roots[j]
    if np.abs(values[i != j]).max() >= 1 - LEAST_EIGENVALUE:
        return False  # A minor of order two is already singular or indefinite.
    matrix = np.zeros((len(support), len(support)), values.dtype)
    matrix[i, j] = values
    eigenvalues = np.linalg.eigvalsh(matrix, UPLO="U")
    return bool(eigenvalues[0] > LEAST_EIGENVALUE * eigenvalues[-1])
