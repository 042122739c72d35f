"""Let a bound that is a parameter be infinite: its row then reads 1 ≥ 0."""

from dataclasses import replace

import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.idle_rows import NO_BOUND
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import Program, Rewritten, mix_rows


def _is_bound(h: Numeric) -> Numeric:
    return (h < NO_BOUND).astype(h.dtype)


def _bound_or_one(h: Numeric) -> Numeric:
    return arrays_of(h).where(h < NO_BOUND, h, 1)


def open_bounds(program: Program, never_open: np.ndarray | None = None) -> Rewritten:
    symbols, count = program.symbols, len(program.h)
    rows = program.inequality_rows[~program.h.is_constant[program.inequality_rows]]
    rows = rows if never_open is None else np.setdiff1d(rows, never_open)
    if not len(rows):
        return None
    is_fixed = np.bincount(rows, minlength=count) == 0
    gates, bounds = (
        symbols.derive(f, len(rows), program.h[rows]).summed(rows, count) for f in (_is_bound, _bound_or_one)
    )
    fixed = replace(program, h=program.h * is_fixed)
    gated, back = mix_rows(
        fixed, Matrix.of((count, count), np.arange(count), np.arange(count), gates + Affine.of(is_fixed))
    )
    return replace(gated, h=fixed.h + bounds), back
