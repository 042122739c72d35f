"""Split sparse matrix blocks into their connected components, or into the cliques of their pattern.

C and A read X only on their joint pattern. If a tree of cliques covers that pattern, then X can be
completed to a semidefinite matrix exactly when its part on each clique is semidefinite. So the
block becomes one block for each clique, with equations that make a clique agree with its parent
where they overlap (Fukuda, Kojima, Murota and Nakata, SIAM J. Optim. 11, 2001). Components are
cliques that do not overlap, so they need no equations. Cliques of one index are gathered in a
nonnegative block.

Of the cliques that have an entry, the one nearest to the root holds it, and gets its values in C
and A. The others have copies.

On the way back, y loses the multipliers of the added equations, and S is the sum of the cliques' S.
X is read from the holders, and its other entries are filled in to give the greatest determinant.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from jaxsdp._cones import MATRIX_WORDS, Quadratic
from jaxsdp._core.results import Warm
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, list_entries
from jaxsdp._methods.work import factored_step
from jaxsdp._presolve.affine import pick, sum_by
from jaxsdp._presolve.standard.cliques import Clique, find_cliques, find_components, whole_cost
from jaxsdp._presolve.standard.selection import Selection, Source

# Cliques may cost this share of the step that they replace, since the split problem is degenerate
# and compiles longer. Components may cost more, since they only compile longer.
_MOST_CLIQUE_SHARE = 0.5
_MOST_COMPONENT_SHARE = 0.85
# If a step on the whole block takes fewer nanoseconds than this, no gain repays those drawbacks.
_LEAST_COST = 1.5e7
# A pattern that is denser than this is a single clique in all but name.
_MOST_DENSITY = 0.5
# The cliques of an earlier cost serve a new one that has at least this share of its entries, which
# spares compiling. A far sparser cost gets cliques of its own.
_LEAST_SHARE_OF_PATTERN = 0.8
# A completion adds to the diagonal this many times a clique's order, largest eigenvalue and ε.
_ROUND_OFFS = 10.0
# It also adds this multiple of a negative eigenvalue's size, so that the clique becomes definite.
_OVERSHOOT = 1.1

# For the number of each block that may be split, the places in it where C may not be zero.
_CostPatterns = dict[int, np.ndarray]
# For the number of each block that is split, its cliques.
_Splits = dict[int, list[Clique]]


# Planning


@dataclass
class _LastPlan:
    """The last splitting of a structure, and the cost that it was planned for."""

    patterns: _CostPatterns = field(default_factory=dict)
    rewriting: "Chordal | None" = None

    def serves(self, patterns: _CostPatterns) -> bool:
        """Return whether the new cost has only planned entries, and not far fewer."""
        return patterns.keys() == self.patterns.keys() and all(
            len(patterns[k]) >= _LEAST_SHARE_OF_PATTERN * len(planned)
            and np.isin(patterns[k], planned).all()
            for k, planned in self.patterns.items()
        )


def _no_plan_yet(structure: Structure) -> _LastPlan:
    return _LastPlan()


def plan_splitting(structure: Structure, known: Values) -> "Chordal | None":
    """Return the splitting if one pays. `known` has NaN for the values that may change."""
    patterns = _cost_patterns(structure, known)
    if not patterns:
        return None
    last = structure.planned(_no_plan_yet)
    if not last.serves(patterns):
        last.rewriting = _cheapest_splitting(structure, patterns)
        last.patterns = patterns
    return last.rewriting


def _cost_patterns(structure: Structure, known: Values) -> _CostPatterns:
    """Return the patterns of C in the large matrix blocks that have no Q, and a sparse A and C."""
    if structure.entries is None:
        return {}
    candidates = [
        k
        for k, block in enumerate(structure.blocks)
        if block.cone in MATRIX_WORDS
        and structure.quadratics[k] == Quadratic.NONE
        and whole_cost(block.size, rows=0) >= _LEAST_COST
        and structure.entries.is_sparse[k]
    ]
    patterns = {}
    for k in candidates:
        start = block_starts(structure.blocks)[k]
        is_used = np.asarray(known.C)[start : start + structure.blocks[k].length] != 0
        if np.count_nonzero(is_used) <= _MOST_DENSITY * len(is_used):
            patterns[k] = np.flatnonzero(is_used)
    return patterns


def _cheapest_splitting(structure: Structure, patterns: _CostPatterns) -> "Chordal | None":
    """Take the components if they beat the whole blocks, and the cliques if they beat both."""
    components: _Splits = {}
    cliques: _Splits = {}
    for k, cost_places in patterns.items():
        pattern, loads = _joint_pattern(structure, k, cost_places)
        block = structure.blocks[k]
        if pattern.nnz > _MOST_DENSITY * block.length:
            continue
        components[k] = find_components(pattern)
        most_cost = _MOST_CLIQUE_SHARE * whole_cost(block.size, rows=int(loads.sum()))
        found = find_cliques(pattern, loads, block.cone == "hermitian", most_cost)
        if found:
            cliques[k] = found

    choices = [(components, _MOST_COMPONENT_SHARE)]
    if cliques:
        choices.append((components | cliques, _MOST_CLIQUE_SHARE))
    best = None
    least_cost = factored_step(structure)
    for covers, most_share in choices:
        splits = {k: cover for k, cover in covers.items() if len(cover) > 1}
        if not splits:
            continue
        rewriting = Chordal(structure, splits, coarser=best)
        cost = factored_step(rewriting.structure)
        if cost <= most_share * least_cost:
            best = rewriting
            least_cost = cost
    return best


def _joint_pattern(
    structure: Structure, k: int, cost_places: np.ndarray
) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """Return the symmetric pattern of A and C in block k, and the number of A's rows at each index.

    Each row that touches the block is counted once, at the index of its first entry there.
    """
    block = structure.blocks[k]
    start = block_starts(structure.blocks)[k]
    row, column = list_entries(structure)
    is_inside = (column >= start) & (column < start + block.length)
    i, j = np.divmod(np.append(column[is_inside] - start, cost_places), block.size)
    both_triangles = (np.append(i, j), np.append(j, i))
    pattern = scipy.sparse.csc_array((np.ones(2 * len(i), bool), both_triangles), block.shape)
    _, first_entries = np.unique(row[is_inside], return_index=True)
    return pattern, np.bincount(i[first_entries], minlength=block.size)


# The rewriting


class _Home(NamedTuple):
    """Where a clique's block lies in the new problem."""

    start: int
    position: dict[int, int]  # for each of the clique's indices, its row in the block

    def places(self, indices: list[int]) -> np.ndarray:
        """Return the new places of the submatrix on these indices."""
        return _places(self.start, len(self.position), [self.position[i] for i in indices])


def _places(start: int, order: int, indices: ArrayLike) -> np.ndarray:
    """Return the places of a principal submatrix of the block that has this start and order."""
    indices = np.asarray(indices, np.int64)
    return start + np.add.outer(indices * order, indices)


class _NewBlocks:
    """The blocks of the new problem, while they are listed one after another."""

    def __init__(self) -> None:
        self.blocks: list[tuple[Block, Quadratic]] = []
        self.origins: list[np.ndarray] = []  # for each new place, the old one
        self.is_copy: list[np.ndarray] = []  # for each new place, whether a parent has it too
        self.links = [np.zeros((2, 0), int)]  # Each column holds two new places that must be equal.
        self._length = 0

    def add(self, block: Block, form: Quadratic, origin: np.ndarray, shared: int = 0) -> None:
        """Append a block. If it is a clique, its first `shared` indices are also its parent's."""
        is_copy = np.zeros(origin.shape, bool)
        if shared:
            is_copy[:shared, :shared] = True
        self.blocks.append((block, form))
        self.origins.append(origin.ravel())
        self.is_copy.append(is_copy.ravel())
        self._length += origin.size

    def add_cliques(self, block: Block, start: int, cliques: list[Clique]) -> None:
        """Append the cliques of the old block that begins at `start`, and link them."""
        homes = []
        single_indices = []
        for clique in cliques:
            members = clique.members
            shared = len(clique.shared)
            home = _Home(self._length, {index: row for row, index in enumerate(members)})
            homes.append(home)
            if len(members) == 1:
                single_indices += members
                continue
            origin = _places(start, block.size, members)
            self.add(Block(block.cone, len(members)), Quadratic.NONE, origin, shared)
            if shared:
                pairs = np.stack(
                    [each.places(clique.shared) for each in (home, homes[clique.parent])]
                )
                # A real matrix is symmetric, whereas a Hermitian one is stored as P + R.
                is_linked = np.tri(shared, dtype=bool).T | (block.cone == "hermitian")
                self.links.append(pairs[:, is_linked])
        if single_indices:
            diagonal = start + np.array(single_indices, np.int64) * (block.size + 1)
            self.add(Block("nonneg", len(diagonal)), Quadratic.NONE, diagonal)


class Chordal(Selection):
    """The rewriting of the module's docstring.

    Attributes:
        coarser: The splitting into components, if that pays too and this one goes further.
    """

    support: np.ndarray

    def __init__(self, old: Structure, splits: _Splits, coarser: "Chordal | None") -> None:
        self.coarser = coarser
        self._splits = splits
        starts = block_starts(old.blocks)
        new = _NewBlocks()
        for k, block in enumerate(old.blocks):
            if k in splits:
                new.add_cliques(block, starts[k], splits[k])
            else:
                new.add(block, old.quadratics[k], starts[k] + np.arange(block.length))

        # The old place support[k] is held by the new place holders[k].
        self._origin = np.concatenate(new.origins)
        is_copy = np.concatenate(new.is_copy)
        holders = np.flatnonzero(~is_copy)
        self._holders = holders[np.argsort(self._origin[holders])]
        self.support = self._origin[self._holders]

        # A's entries move to their holders, and each link adds the row "copy − parent's entry = 0".
        row, column = list_entries(old)
        links = np.hstack(new.links)
        count = links.shape[1]
        A = Source(
            place=np.append(np.arange(len(row)), np.full(2 * count, -1)),
            constant=np.repeat([0.0, 1.0, -1.0], [len(row), count, count]),
        )
        super().__init__(
            old,
            new.blocks,
            m=old.m + count,
            C=Source(np.where(is_copy, -1, self._origin)),
            A=A,
            row=np.append(row, np.tile(old.m + np.arange(count), 2)),
            column=np.append(self._holders[np.searchsorted(self.support, column)], links),
        )

    def point(self, Z: Variables) -> Variables:
        length = block_starts(self.old.blocks)[-1]
        X = sum_by(self.support, pick(Z.X, self._holders), length)
        return Variables.of(X, Z.y[: self.old.m], sum_by(self._origin, Z.S, length))

    def warm(self, warm: Warm) -> None:
        """Drop a warm start, since its S does not say how to share it among the cliques."""
        return None

    def complete(self, X: np.ndarray) -> float:
        if not np.isfinite(X[self.support]).all():
            return 0.0
        starts = block_starts(self.old.blocks)
        largest_shift = 0.0
        for k, cliques in self._splits.items():
            if not any(clique.shared for clique in cliques):
                continue  # Between components, the zeros are already the completion.
            block = self.old.blocks[k]
            stored = X[starts[k] : starts[k + 1]].reshape(block.shape)
            if block.cone == "psd":
                shift = _complete(stored, cliques)
            else:
                matrix = (stored + stored.T) / 2 + 0.5j * (stored - stored.T)
                shift = _complete(matrix, cliques)
                stored[...] = matrix.real + matrix.imag
            largest_shift = max(largest_shift, shift)
        return largest_shift

    def __str__(self) -> str:
        orders = [len(clique.members) for cliques in self._splits.values() for clique in cliques]
        return (
            f"Presolve split {len(self._splits)} of the blocks into {len(orders)}, "
            f"of order up to {max(orders)}."
        )


def _complete(X: np.ndarray, cliques: list[Clique]) -> float:
    """Fill in X, in place, so that X + shift·I has the greatest determinant, and return the shift.

    From the root down, a clique's own rows are completed by regression on its shared ones:

        X[own, earlier] = X[own, shared] · (X[shared, shared] + shift·I)⁻¹ · X[shared, earlier].
    """
    shift = _definite_shift(X, cliques)
    is_earlier = np.zeros(len(X), bool)
    for own, shared, _ in cliques:
        if shared:
            overlap = X[np.ix_(shared, shared)] + shift * np.eye(len(shared))
            factor = scipy.linalg.cho_factor(overlap, check_finite=False)
            solved = scipy.linalg.cho_solve(factor, X[np.ix_(shared, own)], check_finite=False)
            is_unknown = is_earlier.copy()
            is_unknown[shared] = False
            rows = np.where(is_unknown, solved.conj().T @ X[shared], X[own])
            X[own] = rows
            X[:, own] = rows.conj().T
        is_earlier[own] = True
    return shift


def _definite_shift(X: np.ndarray, cliques: list[Clique]) -> float:
    """Return the least multiple of the identity that makes X safely definite on every clique."""
    precision = np.finfo(X.dtype)
    shift = float(precision.tiny)
    for clique in cliques:
        indices = clique.own + clique.shared
        eigenvalues = np.linalg.eigvalsh(X[np.ix_(indices, indices)])
        round_off = _ROUND_OFFS * len(indices) * precision.eps * eigenvalues[-1]
        shift = max(shift, round_off - _OVERSHOOT * min(eigenvalues[0], 0))
    return shift
