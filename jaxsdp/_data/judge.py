"""The one judge of a point, on NumPy's arrays or JAX's. Each level of a solve supplies its `Evidence`.

The DIMACS errors divide by 1 plus the largest entry of b or C. So they miss a row whose terms are far below 1, or far
below another row's. `unit_free_error` therefore judges each equation and the gap by sizes that scale with them.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import N, Numeric, absolute, arrays_of

# An equation's own terms are a stricter measure than the DIMACS one on every problem. So such an error e counts as
# max(e/slack, e^power): 1e-6 as 1e-8, and 1e-3 as 1e-4.
_OWN_TERMS_SLACK = 100.0
_OWN_TERMS_POWER = 4 / 3
# The gaps hold the residuals' effect on the objective, with its cancellations. The bound without them can withhold
# OPTIMAL. Past the tolerance it counts to this power only, since it is far too large where y is unbounded.
_EFFECT_POWER = 1 / 3
_OWN_GAP_SLACK = 10.0  # the same for the gap, which leaves seven digits of the objective at the default tolerance
_ROW_ROUND_OFFS = 8.0  # in ε times an equation's terms: what summing them may leave
_GAP_ROUND_OFFS = 30.0  # the same for a gap, which sums over all equations
_NOISE_ROUND_OFFS = (
    30.0  # in ε times the largest datum: a smaller one may be a sum that should have cancelled
)

# A derivative that changes by this share when its point is refined counts as right. Five to ten times that is promised.
_DERIVATIVE_ERRORS = {"float64": 1e-5, "float32": 2e-3}


class Equations(NamedTuple):
    """One side's, in the caller's units."""

    residual: Numeric
    terms: Numeric  # for each equation, the sum of the sizes of its terms
    units: Numeric  # for each equation, the size that the data suggests for its terms; see `usual_size`
    weights: Numeric  # the size of each equation's multiplier
    data_size: Numeric | float = 1.0  # 1 + max |b|, or 1 + max |C|


class Evidence(NamedTuple):
    primal: Equations
    dual: Equations
    objectives: Numeric  # the primal and the dual one
    gaps: Numeric  # their difference and X•S, less what smoothing asks for
    gap_terms: Numeric  # the sizes of the terms of each gap
    gap_unit: Numeric  # the size that the data suggests for one term of the objective
    offset: Numeric | None = (
        None  # the constant in a model's objective, or None if the caller gave the standard form
    )


def usual_size(values: Numeric, otherwise: Numeric | float = 1.0) -> Numeric:
    """The geometric mean of the smaller half of the nonzero values. Far bounds and penalties do not move it."""
    xp = arrays_of(values)
    sizes = absolute(values)
    is_used = sizes > _NOISE_ROUND_OFFS * np.finfo(sizes.dtype).eps * sizes.max(initial=0)
    logarithms = xp.log(xp.where(is_used, sizes, 1))

    def mean(chosen: Numeric) -> Numeric:
        return xp.where(chosen, logarithms, 0).sum() / xp.maximum(chosen.sum(dtype=sizes.dtype), 1)

    # Within a factor of e, so that round-off cannot put equal values above their mean.
    return xp.where(
        is_used.any(), xp.exp(mean(is_used & (logarithms <= mean(is_used) + 1))), otherwise
    )


def row_sizes(lengths: Numeric, sides: Numeric) -> tuple[Numeric, Numeric]:
    """For rows of these lengths and constant terms, their units, and the usual size of a variable."""
    xp = arrays_of(lengths, sides)
    lengths = xp.where(lengths > 0, lengths, 1)
    usual = usual_size(sides / lengths)
    return lengths * usual, usual


def objective_size(
    objectives: Numeric, offset: Numeric | None, unit: Numeric | float = 1.0
) -> Numeric:
    """What a gap is measured against. A model's constant can only make that stricter."""
    size = absolute(objectives).sum()
    return unit + (
        size
        if offset is None
        else arrays_of(size).minimum(size, absolute(objectives + offset).sum())
    )


def gap_size(objectives: Numeric, offset: Numeric | None, gap_unit: Numeric) -> Numeric:
    """The gap that counts as an error of 1."""
    own = _OWN_GAP_SLACK * objective_size(objectives, offset, gap_unit)
    return arrays_of(own).minimum(objective_size(objectives, offset), own)


def dimacs_errors(evidence: Evidence, violations: tuple[Numeric, Numeric]) -> Numeric:
    """The six errors, given how far X and S are outside their cones."""
    sides = zip(evidence[:2], violations, strict=True)
    errors = [
        part
        for side, outside in sides
        for part in (_length(side.residual, side), outside / side.data_size)
    ]
    return arrays_of(evidence.gaps).stack(
        [*errors, *evidence.gaps / objective_size(evidence.objectives, None)]
    )


def unit_free_error(evidence: Evidence, tol: Numeric) -> Numeric:
    """Each equation by its own terms, the residuals by their effect on the objective, and the gap."""
    xp = arrays_of(evidence.gaps)
    eps = np.finfo(evidence.gaps.dtype).eps
    size = gap_size(evidence.objectives, evidence.offset, evidence.gap_unit)
    effect = sum((side.weights * _past_round_off(side)).sum() for side in evidence[:2]) / (
        _OWN_TERMS_SLACK * size
    )
    effect = xp.minimum(effect, tol * (effect / tol) ** _EFFECT_POWER)
    relative = xp.maximum(*map(_by_own_terms, evidence[:2]))
    gap = (evidence.gaps - _GAP_ROUND_OFFS * eps * evidence.gap_terms).max()
    return xp.maximum(xp.maximum(own_terms_error(relative), effect), gap / size)


def own_terms_error(relative: N) -> N:
    """What a residual counts as, if it is this share of its equation's terms."""
    share = arrays_of(relative).maximum(relative ** (_OWN_TERMS_POWER - 1), 1 / _OWN_TERMS_SLACK)
    return relative * share


def status_error(evidence: Evidence, tol: Numeric) -> Numeric:
    """The error that a status goes by, for a point inside its cones."""
    xp = arrays_of(evidence.gaps)
    errors = [unit_free_error(evidence, tol)]
    for side in evidence[:2]:
        length = _length(side.residual, side)
        if evidence.offset is not None:
            # A model's standard form is our own, and its solution may dwarf its b and C. There an equation that holds
            # to round-off counts as met, as long as the residual keeps half the digits.
            length = xp.maximum(
                _length(_past_round_off(side), side), length * xp.minimum(length, 1)
            )
        errors.append(length)
    return xp.stack(
        [*errors, evidence.gaps.max() / objective_size(evidence.objectives, None)]
    ).max()


def is_centered(residual: Numeric, change: Numeric) -> Numeric:
    """From the relative residual of a trial derivative, and its relative change when the point is refined."""
    return arrays_of(change).maximum(residual, change) <= _DERIVATIVE_ERRORS[change.dtype.name]


def _by_own_terms(side: Equations) -> Numeric:
    """The terms of an equation such as x = 0 vanish at the solution, so each gets a floor.

    That is its unit, times the ratio of terms to units in the equations whose multipliers are large, and at most 1.
    """
    xp = arrays_of(side.residual)
    weighted = (side.weights * side.units).sum()
    ratio = xp.maximum((side.weights * side.terms).sum() / xp.where(weighted > 0, weighted, 1), 1)
    return (abs(side.residual) / (side.terms + xp.minimum(ratio * side.units, 1))).max(initial=0)


def _past_round_off(side: Equations) -> Numeric:
    round_off = _ROW_ROUND_OFFS * np.finfo(side.residual.dtype).eps * side.terms
    return arrays_of(round_off).maximum(abs(side.residual) - round_off, 0)


def _length(residual: Numeric, side: Equations) -> Numeric:
    return ((residual / side.data_size) ** 2).sum() ** 0.5  # type: ignore[return-value]
