"""Drop the rows that every x meets: empty ones, and bounds so large that they mean none."""

import numpy as np

from jaxsdp._presolve.program import Program, Rewritten, keep_rows

NO_BOUND = 1e20  # by the convention of most solvers
_ROUND_OFF = 1e-13  # an empty row that is off by this much is a sum that should have cancelled


def drop_idle_rows(program: Program) -> Rewritten:
    G, h, rows = program.G, program.h.known, np.arange(len(program.h))
    is_empty, is_inequality = G.row_lengths == 0, program.is_inequality(rows)
    # A row whose coefficients are huge too has only been scaled.
    largest = np.ones(len(rows))
    np.maximum.at(largest, G.row, np.abs(G.values.constant))
    idle = is_empty & (rows < program.equalities) & (np.abs(h) <= _ROUND_OFF)
    idle |= is_inequality & ((is_empty & (h >= -_ROUND_OFF)) | (h / largest >= NO_BOUND * (1 - _ROUND_OFF)))
    return keep_rows(program, ~idle) if idle.any() else None
