"""Merge two nonnegative variables whose columns are opposite into one free variable.

Many files write a free variable as a difference of two nonnegative ones. Such a pair leaves the
dual no interior, and both halves grow without bound.

If the second variable's column of A and its cost are −ratio times the first's, the pair becomes

    free = first − ratio·second,

in a last block of its own. On the way back the positive part of `free` goes to the first variable,
and the negative part to the second. S is zero for both.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.indexing import rank_within
from jaxsdp._backend.tracing import arrays_of, on_host
from jaxsdp._cones import Quadratic
from jaxsdp._core.results import Warm
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, list_entries
from jaxsdp._presolve.affine import pick, random_numbers
from jaxsdp._presolve.matrix import equal_groups
from jaxsdp._presolve.standard.selection import Selection, Source

# Columns are compared by their products with this many random vectors. That gives two ratios of
# twelve digits, which make a chance agreement negligible.
_PROBES = 3


class _Candidates(NamedTuple):
    """The nonnegative variables that have no Q, and what is needed to probe their columns."""

    places: np.ndarray
    entries: np.ndarray  # the numbers of A's values that are in those columns
    owners: np.ndarray  # for each of those entries, the number of its candidate
    probes: np.ndarray  # for each probe and each entry, the random number of the entry's row


class _Pairs(NamedTuple):
    first: np.ndarray  # a place
    second: np.ndarray  # a place
    ratios: np.ndarray  # the size of the second column over that of the first


def plan_merging(structure: Structure, known: Values) -> "MergedPairs | None":
    """Return the rewriting if there is a pair. `known` has NaN for the values that may change."""
    pairs = _find_pairs(structure, known)
    if pairs is None:
        return None
    return structure.remembered("pairs", np.stack(pairs), lambda: MergedPairs(structure, pairs))


def _plan_candidates(structure: Structure) -> _Candidates:
    starts = block_starts(structure.blocks)
    spans = [np.zeros(0, int)]
    for block, form, start in zip(structure.blocks, structure.quadratics, starts, strict=False):
        if block.cone == "nonneg" and form == Quadratic.NONE:
            spans.append(start + np.arange(block.size))
    places = np.concatenate(spans)
    if not len(places):
        return _Candidates(places, entries=places, owners=places, probes=np.zeros((_PROBES, 0)))
    row, column = list_entries(structure)
    entries = np.flatnonzero(np.isin(column, places))
    probes = np.stack([random_numbers(structure.m, seed)[row[entries]] for seed in range(_PROBES)])
    return _Candidates(places, entries, np.searchsorted(places, column[entries]), probes)


def _find_pairs(structure: Structure, known: Values) -> _Pairs | None:
    candidates = structure.planned(_plan_candidates)
    count = len(candidates.places)
    if count < 2:
        return None
    A = np.asarray(known.A).ravel()[candidates.entries]
    cost = np.asarray(known.C)[candidates.places]
    scale, *others = (np.bincount(candidates.owners, A * each, count) for each in candidates.probes)

    # Columns are multiples of each other if their probes and their costs have the same ratios.
    is_usable = np.isfinite(scale + cost) & (scale != 0)
    places = candidates.places[is_usable]
    scale = scale[is_usable]
    group = equal_groups(*(key[is_usable] / scale for key in (*others, cost)))

    # The k-th positive column of a group goes with its k-th negative one.
    keys = group * len(places) + rank_within(2 * group + (scale > 0))
    positive = np.flatnonzero(scale > 0)
    negative = np.flatnonzero(scale < 0)
    _, in_positive, in_negative = np.intersect1d(
        keys[positive], keys[negative], return_indices=True
    )
    if not len(in_positive):
        return None
    order = np.argsort(in_positive)
    first = positive[in_positive[order]]
    second = negative[in_negative[order]]
    return _Pairs(places[first], places[second], ratios=-scale[second] / scale[first])


class MergedPairs(Selection):
    """The rewriting of the module's docstring. A free variable takes its first half's column."""

    def __init__(self, old: Structure, pairs: _Pairs) -> None:
        starts = block_starts(old.blocks)
        count = len(pairs.first)
        paired = np.sort(np.append(pairs.first, pairs.second))
        losses = np.diff(np.searchsorted(paired, starts))
        blocks = [
            (block._replace(size=block.size - int(lost)), form)
            for block, form, lost in zip(old.blocks, old.quadratics, losses, strict=True)
            if lost < block.size
        ]
        blocks.append((Block("free", count), Quadratic.NONE))

        # The old places are put in this order: the unpaired, the first halves, the second halves.
        # The new problem has all but the second halves.
        self._pairs = pairs
        self._unpaired = np.delete(np.arange(starts[-1]), paired)
        self._origin = np.append(self._unpaired, pairs.first)
        self._position = np.empty(starts[-1], int)
        self._position[np.append(self._origin, pairs.second)] = np.arange(starts[-1])

        row, column = list_entries(old)
        column = self._position[column]
        kept = np.flatnonzero(column < len(self._origin))
        C = Source(self._origin)
        super().__init__(old, blocks, old.m, C, A=Source(kept), row=row[kept], column=column[kept])

    def point(self, Z: Variables) -> Variables:
        xp = arrays_of(Z.X)
        count = len(self._pairs.first)
        free = Z.X[-count:]
        first = xp.where(free > 0, free, 0)
        second = xp.where(free > 0, 0, -free) / self._pairs.ratios.astype(free.dtype)
        X = xp.concatenate([Z.X[:-count], first, second])
        S = xp.pad(Z.S, (0, count))
        return Variables.of(pick(X, self._position), Z.y, pick(S, self._position))

    def warm(self, warm: Warm) -> Warm:
        Z = on_host(as_variables(warm.Z))
        xp = arrays_of(Z.X)
        without_second = pick(Z.X, self._origin)
        second = pick(Z.X, self._pairs.second) * self._pairs.ratios.astype(Z.X.dtype)
        X = without_second - xp.pad(second, (len(self._unpaired), 0))
        S = xp.pad(Z.S[self._unpaired], (0, len(second)))
        return Warm(Variables.of(X, Z.y, S), warm.status)

    def __str__(self) -> str:
        return f"Presolve merged {len(self._pairs.first)} split free variables."
