"""The one judge of a point's error, on NumPy's arrays or JAX's. Each level of a solve supplies its `Evidence`."""

from typing import Any, NamedTuple

import numpy as np

from jaxsdp._backend.tracing import arrays_of

# The DIMACS errors divide by the largest entry of b or C, so one huge entry hides every other row. Each equation must
# therefore also hold by its own terms. That is stricter on every problem, so it gets this factor on the tolerance, and
# less on a loose tolerance: 1e-6 counts as 1e-8, and 1e-3 as 1e-4.
_OWN_TERMS_SLACK, _OWN_TERMS_POWER = 100.0, 4 / 3
_ROW_ROUND_OFFS, _GAP_ROUND_OFFS = 8.0, 30.0  # of their terms, below which a residual and a gap mean nothing


class Equations(NamedTuple):
    """One side's, in the caller's units."""

    residual: Any
    terms: Any  # for each equation, 1 plus the sizes of its terms
    data_size: Any  # 1 + max |b|, or 1 + max |C|


class Evidence(NamedTuple):
    primal: Equations
    dual: Equations
    objectives: Any  # the primal and the dual one
    gaps: Any  # their difference and X•S, less what smoothing asks for
    gap_terms: Any  # the sizes of the terms of each gap
    offset: Any = None  # the constant in a model's objective, or None if the caller gave the standard form
    unit: Any = 1.0  # the caller's 1 in the last four fields


def objective_size(objectives: Any, offset: Any, unit: Any) -> Any:
    """What a gap is measured against. A model's constant can only make that stricter."""
    size = abs(objectives).sum()
    return unit + (size if offset is None else arrays_of(size).minimum(size, abs(objectives + offset).sum()))


def dimacs_errors(evidence: Evidence, violations: tuple[Any, Any]) -> Any:
    """The six errors, given how far X and S are outside their cones."""
    sides = zip(evidence[:2], violations, strict=True)
    errors = [part for side, outside in sides for part in (_length(side.residual, side), outside / side.data_size)]
    return arrays_of(evidence.gaps).stack(
        [*errors, *evidence.gaps / objective_size(evidence.objectives, None, evidence.unit)]
    )


def own_terms_error(evidence: Evidence) -> Any:
    """Each equation by its own terms, and for a model the gap against its whole objective."""
    xp = arrays_of(evidence.gaps)
    relative = xp.maximum(*((abs(side.residual) / side.terms).max(initial=0) for side in evidence[:2]))
    error = relative * xp.maximum(relative ** (_OWN_TERMS_POWER - 1), 1 / _OWN_TERMS_SLACK)
    if evidence.offset is None:
        return error
    gap = (evidence.gaps - _GAP_ROUND_OFFS * np.finfo(evidence.gaps.dtype).eps * evidence.gap_terms).max()
    return xp.maximum(error, gap / objective_size(evidence.objectives, evidence.offset, evidence.unit))


def status_error(evidence: Evidence) -> Any:
    """The error that a status goes by, for a point inside its cones."""
    xp, errors = arrays_of(evidence.gaps), [own_terms_error(evidence)]
    for side in evidence[:2]:
        length = _length(side.residual, side)
        if evidence.offset is not None:
            # A model's standard form is our own, and its solution may dwarf its b and C. There an equation that holds
            # to round-off counts as met, as long as the residual keeps half the digits.
            rest = xp.maximum(abs(side.residual) - _ROW_ROUND_OFFS * np.finfo(length.dtype).eps * side.terms, 0)
            length = xp.maximum(_length(rest, side), length * xp.minimum(length, 1))
        errors.append(length)
    return xp.stack([*errors, evidence.gaps.max() / objective_size(evidence.objectives, None, evidence.unit)]).max()


def _length(residual: Any, side: Equations) -> Any:
    return ((residual / side.data_size) ** 2).sum() ** 0.5
