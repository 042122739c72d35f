"""Round a small problem's sizes up, so that most small problems share a few compiled programs.

The problem's blocks go into the corners of the larger blocks of a shared shape. A becomes dense,
with further rows that read 0 = 0. The rest is padding in the sense of `Layout`, which takes no part
in the scaling or the errors. The way back reads the problem's own entries out of the padded point.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxsdp._backend.tracing import Numeric, on_host
from jaxsdp._cones import Quadratic
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, list_entries, weight_places
from jaxsdp._presolve.rewriting import Rewriting

# The shared shapes are large enough for models in matrices of order 8, and small enough for a step
# to take about a millisecond.
_ROWS = 80
_MATRIX_COUNT = 4
_MATRIX_ORDER = 16
_SOC_COUNT = 6
_SOC_SIZE = 66
# The blocks of each of these kinds are put end to end, in a single block of this length.
_JOINED_LENGTHS = {"free": 80, "nonneg": 144, "exp": 3 * 24}


@dataclass(frozen=True, eq=False)
class Rounding(Rewriting):
    """Pad a problem to a shared shape. This works in NumPy, so the call must not be traced."""

    structure: Structure
    place: np.ndarray  # for each old place, the new one
    A_place: np.ndarray  # for each of A's values, its place in the flattened new matrix
    Q_source: np.ndarray  # for each new weight, its place in the old Q, or one past the end

    def _padded_blocks(self, x: Numeric) -> np.ndarray:
        return np.bincount(self.place, x, self.structure.space.size).astype(x.dtype)

    def _padded_values(self, old: Values) -> Values:
        C, A, b, Q = on_host(old)
        length = self.structure.space.size
        flat_A = np.bincount(self.A_place, A.ravel(), _ROWS * length).astype(b.dtype)
        new_Q = None
        if len(self.Q_source):
            zero = np.zeros(1, b.dtype)
            new_Q = (zero if Q is None else np.append(Q, zero))[self.Q_source]
        new_A = flat_A.reshape(_ROWS, length)
        return Values.of(self._padded_blocks(C), new_A, _padded_rows(b), new_Q)

    def _padded_point(self, Z: Variables) -> Variables:
        X, y, S = on_host(Z)
        return Variables.of(self._padded_blocks(X), _padded_rows(y), self._padded_blocks(S))

    def forward(self, request: Request) -> Request:
        return request._replace(values=self._padded_values(request.values))

    def direction(self, request: Request, change: Values | None) -> Values | None:
        return None if change is None else self._padded_values(change)

    def read(self, request: Request, read: Variables | None) -> Variables | None:
        return None if read is None else self._padded_point(read)

    def warm(self, warm: Warm) -> Warm:
        return Warm(self._padded_point(as_variables(warm.Z)), warm.status)

    def back(self, request: Request, answer: Answer) -> Answer:
        answer = on_host(answer)
        X, y, S = answer.Z
        m = len(request.values.b)
        return answer._replace(Z=Variables.of(X[self.place], y[:m], S[self.place]))


def _padded_rows(vector: Numeric) -> np.ndarray:
    return np.pad(vector, (0, _ROWS - len(vector)))


def plan_rounding(old: Structure) -> Rounding | None:
    """Return the rewriting, or None if the problem fits no shared shape."""
    if old.m > _ROWS or old.is_complex:
        return None
    new = _shape_for(old)
    place = _place_blocks(old, new)
    if place is None:
        return None
    row, column = list_entries(old)
    A_place = row * block_starts(new.blocks)[-1] + place[column]
    # `weight_places` sends an entry without a weight to one past the end, which is cut off again.
    Q_source = np.full(sum(new.weight_lengths) + 1, sum(old.weight_lengths))
    Q_source[weight_places(new)[place]] = weight_places(old)
    structure = new.padded(place, repr(old))
    return Rounding(structure, place=place, A_place=A_place, Q_source=Q_source[:-1])


def _host_word(block: Block) -> str:
    """Return the kind of the shared shape's block that takes this one."""
    if block.cone in ("free", "squared"):
        return "free"
    return "nonneg" if block.size == 1 else block.cone


def _shape_for(old: Structure) -> Structure:
    """Choose the shared shape that has the problem's kinds of blocks."""
    words = set(map(_host_word, old.blocks))
    has_exp = "exp" in words
    if has_exp:
        words.add("psd")
    matrix_words = tuple(word for word in ("psd", "hermitian") if word in words)
    # Only linear semidefinite problems take other steps without a Q. So all other problems share
    # the programs that have one.
    is_quadratic = any(old.quadratics) or has_exp or not matrix_words
    return _shared_shape(matrix_words, has_exp, is_quadratic)


@cache
def _shared_shape(matrix_words: tuple[str, ...], has_exp: bool, is_quadratic: bool) -> Structure:
    vector_form = Quadratic.ARRAY if is_quadratic else Quadratic.NONE
    matrix_form = Quadratic.NUMBER if is_quadratic else Quadratic.NONE
    blocks = [(Block(word, _JOINED_LENGTHS[word]), vector_form) for word in ("free", "nonneg")]
    blocks += [(Block("soc", _SOC_SIZE), Quadratic.NONE)] * _SOC_COUNT
    if has_exp:
        blocks.append((Block("exp", _JOINED_LENGTHS["exp"]), Quadratic.NONE))
    for word in matrix_words:
        blocks += [(Block(word, _MATRIX_ORDER), matrix_form)] * _MATRIX_COUNT
    new_blocks, forms = zip(*blocks, strict=True)
    return Structure(new_blocks, _ROWS, is_single=False, entries=None, quadratics=forms)


def _place_blocks(old: Structure, new: Structure) -> np.ndarray | None:
    """Put each block into the first host with room, and return the new place of each old one.

    The result is None if a block finds no room, or if its host cannot hold the form of its Q.
    """
    starts = block_starts(new.blocks)
    used = [0] * len(new.blocks)
    places = []
    for block, form in zip(old.blocks, old.quadratics, strict=True):
        word = _host_word(block)
        with_room = [
            k
            for k, host in enumerate(new.blocks)
            if host.cone == word and used[k] + block.size <= host.size
        ]
        if not with_room or form > new.quadratics[with_room[0]]:
            return None
        k = with_room[0]
        host = new.blocks[k]
        offsets = np.arange(block.size)
        if len(host.shape) == 2:
            offsets = np.add.outer(offsets * host.size, offsets).ravel()
        places.append(starts[k] + used[k] + offsets)
        used[k] += block.size if word in _JOINED_LENGTHS else host.size
    return np.concatenate(places)
