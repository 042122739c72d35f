"""Merge two nonnegative variables whose columns are opposite into a free one.

Such a pair leaves the dual no interior, and both halves grow without bound.
"""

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

_PROBES = 3  # two ratios of twelve digits make a chance agreement negligible


def _plan_probes(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The places of the candidates. For their entries of A: the numbers, the candidates and random factors."""
    blocks = zip(
        structure.blocks, structure.quadratics, block_starts(structure.blocks), strict=False
    )
    spans = [
        start + np.arange(block.size)
        for block, form, start in blocks
        if block.cone == "nonneg" and not form
    ]
    places = np.concatenate([np.zeros(0, int), *spans])
    row, column = list_entries(structure) if len(places) else (places, places)
    entry = np.flatnonzero(np.isin(column, places))
    factors = np.stack([random_numbers(structure.m, seed)[row[entry]] for seed in range(_PROBES)])
    return places, entry, np.searchsorted(places, column[entry]), factors


def plan_merging(structure: Structure, known: Values) -> "MergedPairs | None":
    """`known` has NaN for the values that may change."""
    pairs = _find_pairs(structure, known)
    return (
        structure.remembered("pairs", pairs, lambda: MergedPairs(structure, pairs))
        if pairs.size
        else None
    )


def _find_pairs(structure: Structure, known: Values) -> np.ndarray:
    """The places of the two halves, and the size of the second column over that of the first, as three rows."""
    places, entry, candidate, factors = structure.planned(_plan_probes)
    if len(places) < 2:
        return np.zeros((3, 0))
    values = np.asarray(known.A).ravel()[entry]
    cost = np.asarray(known.C)[places]
    scale, *probes = (np.bincount(candidate, values * factor, len(places)) for factor in factors)
    usable = np.flatnonzero(np.isfinite(scale + cost) & (scale != 0))
    scale = scale[usable]
    group = equal_groups(*(probe[usable] / scale for probe in (*probes, cost)))
    # The k-th positive column of a group goes with its k-th negative one.
    keys = group * len(usable) + rank_within(2 * group + (scale > 0))
    _, first, second = np.intersect1d(keys[scale > 0], keys[scale < 0], return_indices=True)
    first = np.flatnonzero(scale > 0)[first]
    second = np.flatnonzero(scale < 0)[second]
    order = np.argsort(first)
    return np.stack([places[usable[first]], places[usable[second]], -scale[second] / scale[first]])[
        :, order
    ]


class MergedPairs(Selection):
    def __init__(self, old: Structure, pairs: np.ndarray) -> None:
        (first, second) = pairs[:2].astype(int)
        self._ratios = pairs[2]
        starts = block_starts(old.blocks)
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
        self._pose(
            blocks,
            old.m,
            Source(self._origin),
            row[entry],
            self._place[column[entry]],
            Source(entry),
        )
        self._place[second] = len(self._origin) + np.arange(len(second))
        self.old = old
        self._second = second

    def point(self, Z: Variables) -> Variables:
        xp = arrays_of(Z.X)
        count = len(self._second)
        free = Z.X[-count:]
        halves = (
            xp.where(free > 0, free, 0),
            xp.where(free > 0, 0, -free) / self._ratios.astype(free.dtype),
        )
        X = xp.concatenate([Z.X[:-count], *halves])
        S = xp.pad(Z.S, (0, count))
        return Variables.of(pick(X, self._place), Z.y, pick(S, self._place))

    def warm(self, warm: Warm) -> Warm:
        Z = on_host(as_variables(warm.Z))
        xp = arrays_of(Z.X)
        kept = len(self._origin) - len(self._second)
        X = pick(Z.X, self._origin) - xp.pad(
            pick(Z.X, self._second) * self._ratios.astype(Z.X.dtype), (kept, 0)
        )
        return Warm(
            Variables.of(X, Z.y, xp.pad(Z.S[self._origin[:kept]], (0, len(self._second)))),
            warm.status,
        )

    def __str__(self) -> str:
        return f"Presolve merged {len(self._second)} split free variables."
