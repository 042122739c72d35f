"""Split matrix blocks into their connected components, and along a chordal pattern.

A block becomes its cliques, with equations that make them agree where they overlap (Fukuda, Kojima, Murota and Nakata,
SIAM J. Optim. 11, 2001). S is the sum of the cliques' S. X is known on the cliques, and is then completed.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from jaxsdp._cones import MATRIX_WORDS, Quadratic
from jaxsdp._core.results import Warm
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values
from jaxsdp._methods.work import factored_step
from jaxsdp._presolve.affine import pick, sum_by
from jaxsdp._presolve.standard.cliques import Clique, find_cliques, find_components, whole_cost
from jaxsdp._presolve.standard.selection import Selection, Source

_MOST_SHARE = 0.5  # of a whole problem's cost, since a split one is degenerate and compiles longer
_LEAST_COST = 1.5e7  # nanoseconds of a whole step, below which no gain repays that
_MOST_COMPONENT_SHARE = 0.85  # components only compile longer
_MOST_DENSITY = 0.5  # of a block's pattern; a denser one is a single clique in all but name
_LEAST_SHARE_OF_PATTERN = 0.8  # see `_suits`
_ROUND_OFFS = 10.0  # times the order of a clique, its largest eigenvalue and ε: what a completion adds to the diagonal


class Split(NamedTuple):
    block: int
    cliques: list[Clique]


def plan_splitting(structure: Structure, known: Values) -> "Chordal | None":
    """`known` has NaN for the values that may change."""
    patterns = {k: _cost_pattern(structure, known, k) for k in _candidates(structure)}
    if not (sparse := {k: places for k, places in patterns.items() if places is not None}):
        return None
    last = structure.planned(_last_splitting)
    if (
        not last
        or last[0].keys() != sparse.keys()
        or not all(_suits(last[0][k], sparse[k]) for k in sparse)
    ):
        last[:] = sparse, _plan_chordal(structure, sparse)
    return last[1]


def _last_splitting(structure: Structure) -> list:
    return []


def _suits(planned: np.ndarray, places: np.ndarray) -> bool:
    """Cliques serve a pattern with a few more zeros, which spares compiling. A far sparser one needs its own."""
    return len(places) >= _LEAST_SHARE_OF_PATTERN * len(planned) and bool(
        np.isin(places, planned).all()
    )


def _candidates(structure: Structure) -> list[int]:
    """The blocks that are worth a look at C."""
    if structure.entries is None:
        return []
    blocks = enumerate(
        zip(structure.blocks, structure.quadratics, structure.entries.counts, strict=True)
    )
    return [
        k
        for k, (block, form, count) in blocks
        if block.cone in MATRIX_WORDS
        and not form
        and whole_cost(block.size, 0) >= _LEAST_COST
        and structure.entries.is_sparse[k]
    ]


def _cost_pattern(structure: Structure, known: Values, k: int) -> np.ndarray | None:
    """The places in the block where C may not be zero, unless they are too many."""
    start, stop = block_starts(structure.blocks)[k : k + 2]
    is_used = np.asarray(known.C)[start:stop] != 0
    return (
        np.flatnonzero(is_used)
        if np.count_nonzero(is_used) <= _MOST_DENSITY * len(is_used)
        else None
    )


def _plan_chordal(structure: Structure, cost_places: dict[int, np.ndarray]) -> "Chordal | None":
    """Into cliques if they beat the components, and into those if they beat the whole blocks."""
    best = None
    least = factored_step(structure)
    plans = [_plan_splits(structure, k, places) for k, places in cost_places.items()]
    for way, share in enumerate((_MOST_COMPONENT_SHARE, _MOST_SHARE)):
        splits = [ways[: way + 1][-1] for ways in plans if ways]
        splits = [split for split in splits if len(split.cliques) > 1]
        if splits and any(len(ways) > way for ways in plans):
            rewriting = Chordal(structure, splits, best)
            if (cost := factored_step(rewriting.structure)) <= share * least:
                best = rewriting
                least = cost
    return best


def _plan_splits(structure: Structure, k: int, cost_places: np.ndarray) -> list[Split]:
    """The components, and then the cliques if they look cheap."""
    assert structure.entries is not None
    block = structure.blocks[k]
    start = block_starts(structure.blocks)[k]
    (row, column) = structure.entries[:2]
    inside = (column >= start) & (column < start + block.length)
    i, j = np.divmod(np.append(column[inside] - start, cost_places), block.size)
    pattern = scipy.sparse.csc_array(
        (np.ones(2 * len(i), bool), (np.append(i, j), np.append(j, i))), block.shape
    )
    if pattern.nnz > _MOST_DENSITY * block.length:
        return []
    # A row is counted at its first index.
    rows, first = np.unique(row[inside], return_index=True)
    loads = np.bincount(i[first], minlength=block.size)
    most = _MOST_SHARE * whole_cost(block.size, len(rows))
    cliques = find_cliques(pattern, loads, block.cone == "hermitian", most)
    return [Split(k, part) for part in (find_components(pattern), cliques) if part]


def _places(start: int, n: int, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
    return start + np.add.outer(np.asarray(rows, np.int64) * n, np.asarray(columns, np.int64))


class Chordal(Selection):
    support: np.ndarray

    def __init__(self, old: Structure, splits: list[Split], coarser: "Chordal | None") -> None:
        assert old.entries is not None
        self.coarser = (
            coarser  # the split into components, if this one goes further and that one pays
        )
        self.old = old
        self._splits = splits
        starts = block_starts(old.blocks)
        split_blocks = dict(splits)
        blocks = []
        origins = []
        is_copy = []
        size = 0
        links: list[np.ndarray] = [np.zeros((2, 0), int)]  # pairs of new places that must be equal

        def add(
            block: Block, form: Quadratic, origin: np.ndarray, copied: np.ndarray | None = None
        ) -> None:
            nonlocal size
            blocks.append((block, form))
            origins.append(origin.ravel())
            is_copy.append(np.zeros(origin.size, bool) if copied is None else copied.ravel())
            size += origin.size

        for k, (block, form, start) in enumerate(
            zip(old.blocks, old.quadratics, starts, strict=False)
        ):
            if k not in split_blocks:
                add(block, form, start + np.arange(block.length))
                continue
            homes: list[tuple[int, dict[int, int]]] = []
            for own, shared, _, parent in split_blocks[k]:
                members = shared + own
                homes.append((size, {index: at for at, index in enumerate(members)}))
                if shared:
                    here = np.arange(len(shared))
                    (there, position) = homes[parent]
                    at = [position[index] for index in shared]
                    pairs = np.stack(
                        [
                            _places(size, len(members), here, here),
                            _places(there, len(position), at, at),
                        ]
                    )
                    links.append(pairs[:, (here[:, None] <= here) | (block.cone == "hermitian")])
                if len(members) > 1:
                    is_shared = np.arange(len(members)) < len(shared)
                    origin = _places(start, block.size, members, members)
                    add(
                        Block(block.cone, len(members)),
                        form,
                        origin,
                        np.outer(is_shared, is_shared),
                    )
            alone = np.array(
                [own[0] for own, shared, *_ in split_blocks[k] if len(own) + len(shared) == 1],
                np.int64,
            )
            if len(alone):
                add(Block("nonneg", len(alone)), form, start + alone * (block.size + 1))

        self._origin = np.concatenate(origins)
        copied = np.concatenate(is_copy)
        holders = np.flatnonzero(~copied)
        self._holders = holders[np.argsort(self._origin[holders])]
        self.support = self._origin[self._holders]
        (row, column) = old.entries[:2]
        linked = np.hstack(links)
        new_rows = np.tile(old.m + np.arange(linked.shape[1]), 2)
        count = linked.shape[1]
        columns = np.append(self._holders[np.searchsorted(self.support, column)], linked)
        A = Source(
            np.append(np.arange(len(row)), np.full(2 * count, -1)),
            np.repeat([0.0, 1, -1], [len(row), count, count]),
        )
        self._pose(
            blocks,
            old.m + count,
            Source(np.where(copied, -1, self._origin)),
            np.append(row, new_rows),
            columns,
            A,
        )

    def point(self, Z: Variables) -> Variables:
        size = block_starts(self.old.blocks)[-1]
        return Variables.of(
            sum_by(self.support, pick(Z.X, self._holders), size),
            Z.y[: self.old.m],
            sum_by(self._origin, Z.S, size),
        )

    def warm(self, warm: Warm) -> None:
        """The cliques' S is not known."""

    def complete(self, X: np.ndarray) -> float:
        worst = 0.0
        for k, cliques in self._splits:
            block = self.old.blocks[k]
            start = block_starts(self.old.blocks)[k]
            stored = X[start : start + block.length].reshape(block.shape)
            if not np.isfinite(X[self.support]).all() or not any(
                clique.shared for clique in cliques
            ):
                continue
            matrix = (
                stored
                if block.cone == "psd"
                else (stored + stored.T) / 2 + 0.5j * (stored - stored.T)
            )
            worst = max(worst, _complete(matrix, cliques))
            if block.cone != "psd":
                stored[...] = matrix.real + matrix.imag
        return worst

    def __str__(self) -> str:
        sizes = [
            len(own) + len(shared) for _, cliques in self._splits for own, shared, *_ in cliques
        ]
        return f"Presolve split {len(self._splits)} of the blocks into {len(sizes)}, of order up to {max(sizes)}."


def _complete(X: np.ndarray, cliques: list[Clique]) -> float:
    """Fill in the completion of greatest determinant, of X plus the least shift that makes its cliques definite."""
    shift = float(np.finfo(X.dtype).tiny)
    for own, shared, *_ in cliques:
        values = np.linalg.eigvalsh(X[np.ix_(own + shared, own + shared)])
        shift = max(
            shift,
            _ROUND_OFFS * len(values) * np.finfo(X.dtype).eps * values[-1]
            - 1.1 * min(values[0], 0),
        )
    is_done = np.zeros(len(X), bool)
    for own, shared, *_ in cliques:
        if shared:
            factor = scipy.linalg.cho_factor(
                X[np.ix_(shared, shared)] + shift * np.eye(len(shared)), check_finite=False
            )
            regression = (
                scipy.linalg.cho_solve(factor, X[np.ix_(shared, own)], check_finite=False).conj().T
            )
            is_open = is_done.copy()
            is_open[shared] = False
            X[own] = rows = np.where(is_open, regression @ X[shared], X[own])
            X[:, own] = rows.conj().T
        is_done[own] = True
    return shift
