"""Round a small problem's sizes up, so that most small problems share a handful of compiled programs.

Its blocks go into the corners of larger ones, and A becomes dense, with further rows that read 0 = 0. The rest is
padding in the sense of `Layout`, which takes no part in the scaling or the errors.
"""

from collections import Counter
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp._backend.indexing import indices
from jaxsdp._cones import Quadratic
from jaxsdp._data.layout import Block, Layout, offsets
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import falls_short
from jaxsdp._data.structure import Geometry, Structure, Values, list_entries, weight_places
from jaxsdp._run.driver import Attempt, first_good
from jaxsdp._run.options import Options
from jaxsdp._run.run import run
from jaxsdp._run.stages import Answer, Warm

# Enough for models in matrices of order 8, and small enough for a step to take about a millisecond.
_ROWS = 80
_LENGTHS = {"free": 80, "nonneg": 144, "exp": 3 * 24}
_MATRICES, _ORDER = 4, 16
_CONES, _CONE_SIZE = 6, 66

# A rounded solve takes a few times as long. So a structure that comes this often gets a program of its own.
_MOST_SOLVES = 30
_MOST_COUNTED = 10_000  # structures
_SOLVES: Counter[int] = Counter()


class Rounding(NamedTuple):
    structure: Structure
    geometry: Geometry
    place: np.ndarray  # of each old entry
    A_place: np.ndarray  # of each of A's values, in the flattened matrix
    Q_source: np.ndarray  # for each new weight, its old place or one past the end


def run_rounded(structure: Structure, values: Values, options: Options, warm: Warm | None, offset: Any) -> Answer:
    """`run` for a plain call. The answer of a rounded problem is in NumPy."""
    rounding = structure.planned(_plan_rounding) if options.method in ("auto", "factored") else None
    if rounding is None or options.variant or _is_frequent(structure):
        return run(structure, values, options, warm, offset)
    # Padding changes the path of a solve. Where that path ends short, the problem still gets the one of its own shape.
    rounded = Attempt(lambda *_: _run_padded(rounding, structure, values, options, warm, offset))
    own = Attempt(lambda *_: run(structure, values, options, warm, offset), lambda best: falls_short(best.status))
    return first_good([rounded, own], options.clock)


def _run_padded(
    rounding: Rounding, structure: Structure, values: Values, options: Options, warm: Warm | None, offset: Any
) -> Answer:
    (C, A, b, Q), length = jax.tree.map(np.asarray, values), rounding.structure.space.size

    def spread(x: Any) -> np.ndarray:
        return np.bincount(rounding.place, x, length).astype(b.dtype)

    def lengthened(y: Any) -> np.ndarray:
        return np.append(y, np.zeros(_ROWS - len(y), b.dtype))

    A = np.bincount(rounding.A_place, A.ravel(), _ROWS * length).astype(b.dtype).reshape(_ROWS, length)
    weights = np.append(b[:0] if Q is None else Q, b.dtype.type(0))[rounding.Q_source]
    rounded = Values(spread(C), A, lengthened(b), weights if len(weights) else None)  # type: ignore[arg-type]
    if warm is not None:
        warm = Warm(Variables(spread(warm.Z.X), lengthened(warm.Z.y), spread(warm.Z.S)), warm.status)  # type: ignore[arg-type]
    options = options._replace(shown=structure)
    answer = jax.tree.map(
        np.asarray, run(rounding.structure, rounded, options, warm, offset, geometry=rounding.geometry)
    )
    X, y, S = answer.Z
    return answer._replace(Z=Variables(X[rounding.place], y[: len(b)], S[rounding.place]))


def _is_frequent(structure: Structure) -> bool:
    if len(_SOLVES) > _MOST_COUNTED:
        _SOLVES.clear()
    _SOLVES[key := hash(structure)] += 1
    return _SOLVES[key] > _MOST_SOLVES


@cache
def _shape(matrix_words: tuple[str, ...], has_exp: bool, is_quadratic: bool) -> Structure:
    form = Quadratic.ARRAY if is_quadratic else Quadratic.NONE
    blocks = [(Block(word, _LENGTHS[word]), form) for word in ("free", "nonneg")]
    blocks += [(Block("soc", _CONE_SIZE), Quadratic.NONE)] * _CONES + [
        (Block("exp", _LENGTHS["exp"]), Quadratic.NONE)
    ] * has_exp
    blocks += [(Block(word, _ORDER), min(form, Quadratic.NUMBER)) for word in matrix_words for _ in range(_MATRICES)]
    new_blocks, forms = zip(*blocks, strict=True)
    return Structure(new_blocks, _ROWS, False, None, forms)


def _home(block: Block) -> str:
    return "free" if block.cone == "squared" else "nonneg" if block.size == 1 and block.cone != "free" else block.cone


def _plan_rounding(old: Structure) -> Rounding | None:
    """None if the problem does not fit."""
    if old.m > _ROWS or old.is_complex:
        return None
    words = set(map(_home, old.blocks))
    matrix_words = tuple(word for word in ("psd", "hermitian") if word in words or (word == "psd" and "exp" in words))
    # Only linear semidefinite problems take other steps without a Q, so the rest share the programs that have one.
    new = _shape(matrix_words, "exp" in words, any(old.quadratics) or "exp" in words or not matrix_words)
    starts, weight_starts = offsets(new.blocks), np.cumsum([0, *new.weight_lengths])
    used, places = [0] * len(new.blocks), []
    for block, form in zip(old.blocks, old.quadratics, strict=True):
        word, index = _home(block), np.arange(block.size)
        fitting = (k for k, host in enumerate(new.blocks) if host.cone == word and used[k] + block.size <= host.size)
        if (k := next(fitting, None)) is None or (form > new.quadratics[k]):
            return None
        size = new.blocks[k].size
        places.append(
            starts[k] + used[k] + ((index[:, None] * size + index).ravel() if word in matrix_words else index)
        )
        used[k] += block.size if word in _LENGTHS else size
    place, length = np.concatenate(places), starts[-1]
    Q_source = np.full(weight_starts[-1] + 1, sum(old.weight_lengths))
    Q_source[weight_places(new)[place]] = weight_places(old)
    source = np.full(length, -1)
    source[place] = place
    geometry = new.geometry._replace(layout=Layout(new.space, indices(np.arange(length)), indices(source)))
    row, column = list_entries(old)
    return Rounding(new, geometry, place, row * length + place[column], Q_source[:-1])
