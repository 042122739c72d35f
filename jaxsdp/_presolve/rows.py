"""Drop, merge and switch off single rows of a program.

Each of these rewritings replaces s by M·s, so x stays and the multipliers come back as Mᵀz. A row
that was dropped or switched off gets the multiplier zero, and merged rows share theirs.
"""

from dataclasses import replace

import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix, equal_groups
from jaxsdp._presolve.program import Program, Rewritten, keep_rows, mix_rows

# By the convention of most solvers, a bound of this size means that there is none.
NO_BOUND = 1e20
# An empty row that is violated by no more than this holds a sum that should have cancelled.
_ROUND_OFF = 1e-13


def drop_idle_rows(program: Program) -> Rewritten | None:
    """Drop the rows that every x meets: empty ones, and bounds so large that they mean none."""
    G = program.G
    h = program.h.known
    rows = np.arange(len(program.h))
    is_empty = G.row_lengths == 0
    is_idle_equality = (rows < program.equalities) & is_empty & (np.abs(h) <= _ROUND_OFF)

    # A huge bound counts beside its row's coefficients, since the row may only have been scaled.
    row_scales = np.ones(len(rows))
    np.maximum.at(row_scales, G.row, np.abs(G.values.constant))
    is_no_bound = h / row_scales >= NO_BOUND * (1 - _ROUND_OFF)
    always_holds = is_no_bound | (is_empty & (h >= -_ROUND_OFF))

    is_idle = is_idle_equality | (program.is_inequality(rows) & always_holds)
    return keep_rows(program, ~is_idle) if is_idle.any() else None


def merge_repeated_rows(program: Program) -> Rewritten | None:
    """Merge equalities that are multiples of each other, and inequalities that are positive ones.

    A group becomes the mean of its rows, each scaled like the first. So they share the multiplier.
    """
    count = len(program.h)
    scale = program.G.probe(0)
    rows = np.append(np.arange(program.equalities), program.inequality_rows)
    rows = rows[scale[rows] != 0]

    # Two rows are multiples of each other if their probes have the same ratios.
    probes = (program.G.probe(1), program.G.probe(2), program.h.probe(1))
    ratios = [probe[rows] / scale[rows] for probe in probes]
    sense = np.where(rows < program.equalities, 0, np.sign(scale[rows]))
    first = np.arange(count)
    first[rows] = rows[equal_groups(sense, *ratios)]
    keep = first == np.arange(count)
    if keep.all():
        return None

    group_sizes = np.bincount(first)
    factors = np.ones(count)
    factors[rows] = scale[first[rows]] / scale[rows] / group_sizes[first[rows]]
    new_row = np.cumsum(keep) - 1
    mixing = Matrix.of((keep.sum(), count), new_row[first], np.arange(count), factors)
    return keep_rows(program, keep, mixing)


def open_bounds(program: Program, never_open: np.ndarray | None = None) -> Rewritten | None:
    """Allow the bounds that depend on parameters to be infinite.

    The inequality gᵀx + h ≥ 0 becomes gate·gᵀx + bound ≥ 0, with two new symbols. These are 1 and
    h while h is below `NO_BOUND`. Otherwise they are 0 and 1, so that the row reads 1 ≥ 0. The rows
    in `never_open` are left as they are.
    """
    symbols = program.symbols
    count = len(program.h)
    rows = program.inequality_rows[~program.h.is_constant[program.inequality_rows]]
    if never_open is not None:
        rows = np.setdiff1d(rows, never_open)
    if not len(rows):
        return None
    gates = symbols.derive(_gate, len(rows), program.h[rows]).summed(rows, count)
    bounds = symbols.derive(_bound_or_one, len(rows), program.h[rows]).summed(rows, count)

    every_row = np.arange(count)
    is_other = ~np.isin(every_row, rows)
    other_h = program.h * is_other
    gating = Matrix.of((count, count), every_row, every_row, gates + Affine.of(is_other))
    gated, way_back = mix_rows(replace(program, h=other_h), gating)
    return Rewritten(replace(gated, h=other_h + bounds), way_back)


def _gate(h: Numeric) -> Numeric:
    return (h < NO_BOUND).astype(h.dtype)


def _bound_or_one(h: Numeric) -> Numeric:
    return arrays_of(h).where(h < NO_BOUND, h, 1)
