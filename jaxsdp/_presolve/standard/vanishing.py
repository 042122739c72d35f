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

MOST_ORDER = 2000  # of the indices that a row touches, since it is decomposed
# Beside the largest eigenvalue. A smaller one may be a zero in data that was once rounded to
# float32, and a solve to the usual tolerance takes it for that.
LEAST_EIGENVALUE = 1e-6


class Vanishing(NamedTuple):
    indices: np.ndarray
    signs: np.ndarray  # ±1 for each row that shows some of them, and 0 for the others


class Places(NamedTuple):
    """For some places in the caller's order, the indices of their row and of their column."""

    first: np.ndarray
    second: np.ndarray
    word: np.ndarray  # of the cone


def locate(structure: Structure, place: np.ndarray) -> Places:
    """Both indices of a vector's entry are its own place."""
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
    """The upper triangles of some rows' Hermitian matrices. A value is NaN if it is not known."""

    row: np.ndarray
    first: np.ndarray
    second: np.ndarray
    value: np.ndarray
    is_diagonal: np.ndarray  # so X is not negative there
    is_real: np.ndarray  # so X holds one number there

    def only(self, is_kept: np.ndarray) -> "_Entries":
        return _Entries(*(part[is_kept] for part in self))


def find_vanishing(structure: Structure, known: Values) -> Vanishing | None:
    """None unless a matrix loses an index. `known` has NaN for the values that may change."""
    if not _may_have_definite_rows(structure, known):
        return None
    entries = _homogeneous_rows(structure, known)
    signs = np.zeros(structure.m)
    indices = np.zeros(0, int)
    is_changed = np.ones(structure.m, bool)
    while is_changed.any():
        new_signs = _definite_signs(entries.only(is_changed[entries.row]), structure.m)
        new_indices = np.unique(entries.first[new_signs[entries.row] != 0])
        is_gone = np.isin(entries.first, new_indices) | np.isin(entries.second, new_indices)
        is_gone |= _is_fixed_at_zero(entries)
        signs += new_signs
        indices = np.append(indices, new_indices)
        is_changed = np.bincount(entries.row[is_gone], minlength=structure.m) > 0
        entries = entries.only(~is_gone)
    if not np.isin(locate(structure, indices).word, MATRIX_WORDS).any():
        return None
    return Vanishing(indices, signs)


def may_show_face(structure: Structure, known: Values) -> bool:
    """Whether there is a matrix, and a row with b = 0 whose pattern lets it be semidefinite."""
    if not _may_have_definite_rows(structure, known):
        return False
    return bool(_possible_signs(_homogeneous_rows(structure, known), structure.m).any())


def _is_diagonal(places: Places) -> np.ndarray:
    return (places.first == places.second) & np.isin(places.word, (*MATRIX_WORDS, "nonneg"))


def _plan_diagonal(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the rows of A's diagonal values. Without a matrix there are none."""
    if not any(block.cone in MATRIX_WORDS for block, _ in runs(structure.blocks)):
        return np.zeros(0, int), np.zeros(0, int)
    if structure.entries is not None:
        entry = np.flatnonzero(_is_diagonal(locate(structure, structure.entries.column)))
        return entry, structure.entries.row[entry]
    length = block_starts(structure.blocks)[-1]
    diagonal = np.flatnonzero(_is_diagonal(locate(structure, np.arange(length))))
    rows = np.arange(structure.m)
    return np.add.outer(length * rows, diagonal).ravel(), np.repeat(rows, len(diagonal))


def _may_have_definite_rows(structure: Structure, known: Values) -> bool:
    """The quick test that most problems fail: some row with b = 0 has a diagonal of one sign."""
    is_homogeneous = np.asarray(known.b) == 0
    if not is_homogeneous.any():
        return False
    entry, row = structure.planned(_plan_diagonal)
    values = np.asarray(known.A).flat[entry].real
    return bool((is_homogeneous & (_common_signs(row, values, structure.m) != 0)).any())


def _common_signs(row: np.ndarray, values: np.ndarray, m: int) -> np.ndarray:
    """For each row, the sign of its nonzero values if they share one, and otherwise 0."""
    has_positive = np.bincount(row[values > 0], minlength=m) > 0
    has_negative = np.bincount(row[values < 0], minlength=m) > 0
    return 1.0 * has_positive - has_negative


def _homogeneous_rows(structure: Structure, known: Values) -> _Entries:
    row, column = list_entries(structure)
    values = np.ravel(known.A)
    is_used = (np.asarray(known.b) == 0)[row] & (values != 0)
    row = row[is_used]
    places = locate(structure, column[is_used])
    values = values[is_used] * np.complex64(1)
    is_real = places.word != "hermitian"
    if not structure.is_complex:  # P + iR is stored as P + R
        values = np.where(is_real, values, values * (1 + 1j))
    values = np.where(places.first > places.second, values.conj(), values)
    values = np.where(places.first == places.second, values.real, values / 2)
    values = np.where(is_real, values.real, values)
    first = np.minimum(places.first, places.second)
    second = np.maximum(places.first, places.second)

    order = np.lexsort([second, first, row])
    entries = _Entries(row, first, second, values, _is_diagonal(places), is_real).only(order)
    begins = np.diff(np.stack(entries[:3]), prepend=-1).any(0)
    sums = np.add.reduceat(entries.value, np.flatnonzero(begins))
    return entries.only(begins)._replace(value=sums).only(sums != 0)


def _is_fixed_at_zero(entries: _Entries) -> np.ndarray:
    """A row with one entry fixes it at zero, so the other rows can do without it."""
    is_alone = np.bincount(entries.row)[entries.row] == 1
    fixes = is_alone & entries.is_real & ~entries.is_diagonal & np.isfinite(entries.value)
    position = entries.first * (entries.second.max(initial=0) + 1) + entries.second
    return np.isin(position, position[fixes])


def _possible_signs(entries: _Entries, m: int) -> np.ndarray:
    """±1 for the rows whose diagonal has this sign and covers their support, and otherwise 0."""
    diagonal = entries.only(entries.is_diagonal)
    signs = _common_signs(diagonal.row, diagonal.value.real, m)
    width = entries.second.max(initial=0) + 1
    ends = entries.row * width + np.stack([entries.first, entries.second])
    is_covered = np.isin(ends, diagonal.row * width + diagonal.first).all(0)
    signs[entries.row[~is_covered | ~np.isfinite(entries.value)]] = 0
    return signs


def _definite_signs(entries: _Entries, m: int) -> np.ndarray:
    """±1 for the rows that are definite on their support with this sign, and 0 for the others."""
    signs = _possible_signs(entries, m)
    for k in np.unique(entries.row[~entries.is_diagonal & (signs[entries.row] != 0)]):
        start, stop = np.searchsorted(entries.row, [k, k + 1])
        signs[k] *= _is_definite(_Entries(*(part[start:stop] for part in entries)), signs[k])
    return signs


def _is_definite(entries: _Entries, sign: float) -> bool:
    """For one row, of a possible sign. The units of its indices do not count."""
    support = entries.first[entries.is_diagonal]
    if len(support) > MOST_ORDER:
        return False
    roots = np.sqrt(np.abs(entries.value[entries.is_diagonal]))
    i = np.searchsorted(support, entries.first)
    j = np.searchsorted(support, entries.second)
    values = sign * entries.value / roots[i] / roots[j]
    if np.abs(values[i != j]).max() >= 1 - LEAST_EIGENVALUE:  # a minor of order two decides
        return False
    matrix = np.zeros((len(support), len(support)), values.dtype)
    matrix[i, j] = values
    spectrum = np.linalg.eigvalsh(matrix, UPLO="U")
    return bool(spectrum[0] > LEAST_EIGENVALUE * spectrum[-1])
