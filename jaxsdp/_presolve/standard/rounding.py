"""Round a small problem's sizes up, so that most small problems share a handful of compiled programs.

Its blocks go into the corners of larger ones, and A becomes dense, with further rows that read 0 = 0. The rest is
padding in the sense of `Layout`, which takes no part in the scaling or the errors.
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

# Enough for models in matrices of order 8, and small enough for a step to take about a millisecond.
_ROWS = 80
_LENGTHS = {"free": 80, "nonneg": 144, "exp": 3 * 24}
_MATRICES = 4
_ORDER = 16
_CONES = 6
_CONE_SIZE = 66


@dataclass(frozen=True, eq=False)
class Rounding(Rewriting):
    """For plain calls only."""

    structure: Structure
    place: np.ndarray  # of each old entry
    A_place: np.ndarray  # of each of A's values, in the flattened matrix
    Q_source: np.ndarray  # for each new weight, its old place or one past the end

    def _spread(self, x: Numeric) -> np.ndarray:
        return np.bincount(self.place, x, self.structure.space.size).astype(x.dtype)

    def _values(self, old: Values) -> Values:
        (C, A, b, Q) = on_host(old)
        length = self.structure.space.size
        A = (
            np.bincount(self.A_place, A.ravel(), _ROWS * length)  # type: ignore[assignment]
            .astype(b.dtype)
            .reshape(_ROWS, length)
        )
        weights = np.append(b[:0] if Q is None else Q, b.dtype.type(0))[self.Q_source]
        return Values.of(
            self._spread(C), A, np.pad(b, (0, _ROWS - len(b))), weights if len(weights) else None
        )

    def forward(self, request: Request) -> Request:
        return request._replace(values=self._values(request.values))

    def direction(self, request: Request, change: Values | None) -> Values | None:
        return change and self._values(change)

    def read(self, request: Request, read: Variables | None) -> Variables | None:
        return read and self._point(read)

    def warm(self, warm: Warm) -> Warm:
        return Warm(self._point(as_variables(warm.Z)), warm.status)

    def _point(self, Z: Variables) -> Variables:
        X, y, S = on_host(Z)
        return Variables.of(self._spread(X), np.pad(y, (0, _ROWS - len(y))), self._spread(S))

    def back(self, request: Request, answer: Answer) -> Answer:
        X, y, S = (answer := on_host(answer)).Z
        return answer._replace(
            Z=Variables.of(X[self.place], y[: len(request.values.b)], S[self.place])
        )


@cache
def _shape(matrix_words: tuple[str, ...], has_exp: bool, is_quadratic: bool) -> Structure:
    form = Quadratic.ARRAY if is_quadratic else Quadratic.NONE
    blocks = [(Block(word, _LENGTHS[word]), form) for word in ("free", "nonneg")]
    blocks += [(Block("soc", _CONE_SIZE), Quadratic.NONE)] * _CONES
    blocks += [(Block("exp", _LENGTHS["exp"]), Quadratic.NONE)] * has_exp
    blocks += [
        (Block(word, _ORDER), min(form, Quadratic.NUMBER))
        for word in matrix_words
        for _ in range(_MATRICES)
    ]
    new_blocks, forms = zip(*blocks, strict=True)
    return Structure(new_blocks, _ROWS, False, None, forms)


def _home(block: Block) -> str:
    return (
        "free"
        if block.cone == "squared"
        else "nonneg"
        if block.size == 1 and block.cone != "free"
        else block.cone
    )


def plan_rounding(old: Structure) -> Rounding | None:
    """None if the problem does not fit."""
    if old.m > _ROWS or old.is_complex:
        return None
    words = set(map(_home, old.blocks))
    matrix_words = tuple(
        word for word in ("psd", "hermitian") if word in words or (word == "psd" and "exp" in words)
    )
    # Only linear semidefinite problems take other steps without a Q, so the rest share the programs that have one.
    new = _shape(
        matrix_words, "exp" in words, any(old.quadratics) or "exp" in words or not matrix_words
    )
    starts = block_starts(new.blocks)
    weight_starts = np.cumsum([0, *new.weight_lengths])
    used = [0] * len(new.blocks)
    places = []
    for block, form in zip(old.blocks, old.quadratics, strict=True):
        word = _home(block)
        index = np.arange(block.size)
        fitting = (
            k
            for k, host in enumerate(new.blocks)
            if host.cone == word and used[k] + block.size <= host.size
        )
        if (k := next(fitting, None)) is None or (form > new.quadratics[k]):
            return None
        size = new.blocks[k].size
        places.append(
            starts[k]
            + used[k]
            + ((index[:, None] * size + index).ravel() if word in matrix_words else index)
        )
        used[k] += block.size if word in _LENGTHS else size
    place = np.concatenate(places)
    length = starts[-1]
    Q_source = np.full(weight_starts[-1] + 1, sum(old.weight_lengths))
    Q_source[weight_places(new)[place]] = weight_places(old)
    row, column = list_entries(old)
    return Rounding(
        new.padded(place, repr(old)), place, row * length + place[column], Q_source[:-1]
    )
