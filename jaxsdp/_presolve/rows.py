"""Rewritings of a program's single rows."""

from dataclasses import replace

import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix, equal_groups
from jaxsdp._presolve.program import Program, Rewritten, keep_rows, mix_rows

NO_BOUND = 1e20  # by the convention of most solvers
_ROUND_OFF = 1e-13  # an empty row that is off by this much is a sum that should have cancelled


def drop_idle_rows(program: Program) -> Rewritten:
    """Those that every x meets: empty ones, and bounds so large that they mean none."""
    G = program.G
    h = program.h.known
    rows = np.arange(len(program.h))
    is_empty = G.row_lengths == 0
    is_inequality = program.is_inequality(rows)
    # A row whose coefficients are huge too has only been scaled.
    largest = np.ones(len(rows))
    np.maximum.at(largest, G.row, np.abs(G.values.constant))
    idle = is_empty & (rows < program.equalities) & (np.abs(h) <= _ROUND_OFF)
    idle |= is_inequality & (
        (is_empty & (h >= -_ROUND_OFF)) | (h / largest >= NO_BOUND * (1 - _ROUND_OFF))
    )
    return keep_rows(program, ~idle) if idle.any() else None


def merge_repeated_rows(program: Program) -> Rewritten:
    """Keep one of the equalities, and of the inequalities, that are multiples of each other. They share its dual."""
    count = len(program.h)
    scale = program.G.probe(0)
    rows = np.append(np.arange(program.equalities), program.inequality_rows)
    rows = rows[scale[rows] != 0]
    side = np.sign(scale[rows]) * (rows >= program.equalities)
    probes = program.G.probe(1), program.G.probe(2), program.h.probe(1)
    first = np.arange(count)
    first[rows] = rows[equal_groups(side, *(probe[rows] / scale[rows] for probe in probes))]
    keep = first == np.arange(count)
    if keep.all():
        return None
    shares = np.ones(count)
    shares[rows] = scale[first[rows]] / scale[rows] / np.bincount(first)[first[rows]]
    return keep_rows(
        program,
        keep,
        Matrix.of((keep.sum(), count), (np.cumsum(keep) - 1)[first], np.arange(count), shares),
    )


def _is_bound(h: Numeric) -> Numeric:
    return (h < NO_BOUND).astype(h.dtype)


def _bound_or_one(h: Numeric) -> Numeric:
    return arrays_of(h).where(h < NO_BOUND, h, 1)


def open_bounds(program: Program, never_open: np.ndarray | None = None) -> Rewritten:
    """Let a bound that is a parameter be infinite: its row then reads 1 ≥ 0."""
    symbols = program.symbols
    count = len(program.h)
    rows = program.inequality_rows[~program.h.is_constant[program.inequality_rows]]
    rows = rows if never_open is None else np.setdiff1d(rows, never_open)
    if not len(rows):
        return None
    is_fixed = np.bincount(rows, minlength=count) == 0
    gates, bounds = (
        symbols.derive(f, len(rows), program.h[rows]).summed(rows, count)
        for f in (_is_bound, _bound_or_one)
    )
    fixed = replace(program, h=program.h * is_fixed)
    gated, back = mix_rows(
        fixed,
        Matrix.of((count, count), np.arange(count), np.arange(count), gates + Affine.of(is_fixed)),
    )
    return replace(gated, h=fixed.h + bounds), back
