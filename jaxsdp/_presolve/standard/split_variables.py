"""Merge two nonnegative variables whose columns are opposite into a free one.

Such a pair leaves the dual no interior, and both halves grow without bound.
"""

import numpy as np

from jaxsdp._backend.indexing import rank_within
from jaxsdp._backend.tracing import arrays_of
from jaxsdp._cones import Quadratic
from jaxsdp._data.layout import Block, offsets
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, list_entries
from jaxsdp._presolve.affine import random_numbers
from jaxsdp._presolve.matrix import equal_groups
from jaxsdp._presolve.standard.rewriting import Rewriting, Source

_PROBES = 3  # two ratios of twelve digits make a chance agreement negligible


def _plan_probes(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The places of the candidates. For their entries of A: the numbers, the candidates and random factors."""
    blocks = zip(structure.blocks, structure.quadratics, offsets(structure.blocks), strict=False)
    spans = [start + np.arange(block.size) for block, form, start in blocks if block.cone == "nonneg" and not form]
    places = np.concatenate([np.zeros(0, int), *spans])
    row, column = list_entries(structure) if len(places) else (places, places)
    entry = np.flatnonzero(np.isin(column, places))
    factors = np.stack([random_numbers(structure.m, seed)[row[entry]] for seed in range(_PROBES)])
    return places, entry, np.searchsorted(places, column[entry]), factors


def find_pairs(structure: Structure, known: Values) -> np.ndarray:
    """The places of the two halves, and the size of the second column over that of the first, as three rows."""
    places, entry, candidate, factors = structure.planned(_plan_probes)
    if len(places) < 2:
        return np.zeros((3, 0))
    values, cost = np.asarray(known.A).ravel()[entry], np.asarray(known.C)[places]
    scale, *probes = (np.bincount(candidate, values * factor, len(places)) for factor in factors)
    usable = np.flatnonzero(np.isfinite(scale + cost) & (scale != 0))
    scale = scale[usable]
    group = equal_groups(*(probe[usable] / scale for probe in (*probes, cost)))
    # The k-th positive column of a group goes with its k-th negative one.
    keys = group * len(usable) + rank_within(2 * group + (scale > 0))
    _, first, second = np.intersect1d(keys[scale > 0], keys[scale < 0], return_indices=True)
    first, second = np.flatnonzero(scale > 0)[first], np.flatnonzero(scale < 0)[second]
    order = np.argsort(first)
    return np.stack([places[usable[first]], places[usable[second]], -scale[second] / scale[first]])[:, order]


class MergedPairs(Rewriting):
    def __init__(self, old: Structure, pairs: np.ndarray) -> None:
        (first, second), self._ratios, starts = pairs[:2].astype(int), pairs[2], offsets(old.blocks)
        gone = np.sort(np.append(first, second))
        self._origin = np.append(np.delete(np.arange(starts[-1]), gone), first)
        losses = np.diff(np.searchsorted(gone, starts))
        blocks = [
            (block._replace(size=block.size - int(lost)), form)
            for block, form, lost in zip(old.blocks, old.quadratics, losses, strict=True)
            if lost < block.size
        ]
        self._place = np.full(starts[-1], -1)
        self._place[self._origin] = np.arange(len(self._origin))
        row, column = list_entries(old)
        entry = np.flatnonzero(self._place[column] >= 0)
        blocks.append((Block("free", len(first)), Quadratic.NONE))
        self._pose(blocks, old.m, Source(self._origin), row[entry], self._place[column[entry]], Source(entry))
        self._place[second] = len(self._origin) + np.arange(len(second))
        self._second = second

    def back(self, Z: Variables) -> Variables:
        xp, count = arrays_of(Z.X), len(self._second)
        free = Z.X[-count:]
        halves = xp.where(free > 0, free, 0), xp.where(free > 0, 0, -free) / self._ratios.astype(free.dtype)
        X, S = xp.concatenate([Z.X[:-count], *halves]), xp.pad(Z.S, (0, count))
        return Variables(X[self._place], Z.y, S[self._place])

    def warm(self, Z: Variables) -> Variables:
        xp, kept = arrays_of(Z.X), len(self._origin) - len(self._second)
        X = Z.X[self._origin] - xp.pad(Z.X[self._second] * self._ratios.astype(Z.X.dtype), (kept, 0))
        return Variables(X, Z.y, xp.pad(Z.S[self._origin[:kept]], (0, len(self._second))))

    def __str__(self) -> str:
        return f"Presolve merged {len(self._second)} split free variables."
