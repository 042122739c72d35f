"""Turn the evidence about a point into the error that decides its status.

The loop, `conclude` and a model's way back all use this one judge, on NumPy's arrays or on JAX's.

The DIMACS errors divide a residual by 1 plus the largest entry of b or C. So they miss an equation
whose terms are far below 1, or far below another equation's. `unit_free_error` therefore also
judges each equation and the gap by sizes that scale with them. `status_error` is the worse of both.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import N, Numeric, absolute, arrays_of

# A residual relative to its equation's own terms is a stricter measure than the DIMACS one, on
# every problem. So a relative residual e counts as max(e/slack, e^power): 1e-6 counts as 1e-8, and
# 1e-3 counts as 1e-4.
_OWN_TERMS_SLACK = 100.0
_OWN_TERMS_POWER = 4 / 3
# The gap relative to its own terms gets this slack. At the default tolerance it leaves seven digits
# of the objective.
_OWN_GAP_SLACK = 10.0
# The residuals move the objective by at most Σ|yᵢrᵢ|. In the gaps these terms may cancel, so the
# bound counts too, and can withhold OPTIMAL. But it is far too large where y is unbounded, so past
# the tolerance it grows only by this power.
_EFFECT_POWER = 1 / 3

# Summing an equation's terms may leave this many times ε times their sizes.
_ROW_ROUND_OFFS = 8.0
# A gap sums over all equations, and may leave this many.
_GAP_ROUND_OFFS = 30.0
# A datum below this many times ε times the largest may be a sum that should have cancelled.
_NOISE_ROUND_OFFS = 30.0

# A derivative counts as right if it changes by at most this share when its point is refined. The
# manual promises five to ten times that.
_DERIVATIVE_ERRORS = {"float64": 1e-5, "float32": 2e-3}


class Equations(NamedTuple):
    """The primal or the dual equations at a point, in the caller's units.

    The first four fields have an entry for each equation.
    """

    residual: Numeric
    terms: Numeric  # the sum of the sizes of the equation's terms
    units: Numeric  # the size that the data suggests for those terms; see `usual_size`
    weights: Numeric  # the size of the equation's multiplier
    data_size: Numeric | float = 1.0  # 1 + max |b|, or 1 + max |C|


class Evidence(NamedTuple):
    """All that the judge needs to know about a point, in the caller's units."""

    primal: Equations
    dual: Equations
    objectives: Numeric  # the primal and the dual objective
    gaps: Numeric  # how far their difference and X•S are from zero, or from what smoothing asks for
    gap_terms: Numeric  # for each gap, the sum of the sizes of its terms
    gap_unit: Numeric  # the size that the data suggests for one term of the objective
    offset: Numeric | None = None  # a model's constant in the objective; None for a `Problem`

    @property
    def sides(self) -> tuple[Equations, Equations]:
        return self.primal, self.dual


def usual_size(values: Numeric, otherwise: Numeric | float = 1.0) -> Numeric:
    """Return the geometric mean of the smaller half of the nonzero values.

    Far bounds and large penalties do not move it. If all values are zero, it is `otherwise`.
    """
    xp = arrays_of(values)
    sizes = absolute(values)
    is_used = sizes > _NOISE_ROUND_OFFS * np.finfo(sizes.dtype).eps * sizes.max(initial=0)
    logarithms = xp.log(xp.where(is_used, sizes, 1))

    def mean(chosen: Numeric) -> Numeric:
        return xp.where(chosen, logarithms, 0).sum() / xp.maximum(chosen.sum(dtype=sizes.dtype), 1)

    # The smaller half reaches up to e times the mean, so that round-off cannot put equal values
    # above their own mean.
    is_small = is_used & (logarithms <= mean(is_used) + 1)
    return xp.where(is_used.any(), xp.exp(mean(is_small)), otherwise)


def row_sizes(lengths: Numeric, sides: Numeric) -> tuple[Numeric, Numeric]:
    """Return the rows' units and the usual size of a variable.

    Args:
        lengths: The length of each row.
        sides: The constant term of each row.
    """
    xp = arrays_of(lengths, sides)
    lengths = xp.where(lengths > 0, lengths, 1)
    usual = usual_size(sides / lengths)
    return lengths * usual, usual


def objective_size(
    objectives: Numeric, offset: Numeric | None, unit: Numeric | float = 1.0
) -> Numeric:
    """Return unit + |primal| + |dual|, which a gap is measured against.

    A model's constant counts only if it makes the objectives smaller, and so the test stricter.
    """
    size = absolute(objectives).sum()
    if offset is not None:
        size = arrays_of(size).minimum(size, absolute(objectives + offset).sum())
    return unit + size


def gap_size(objectives: Numeric, offset: Numeric | None, gap_unit: Numeric) -> Numeric:
    """Return the gap that counts as an error of 1, by the stricter of the two measures."""
    unit_free = _OWN_GAP_SLACK * objective_size(objectives, offset, gap_unit)
    return arrays_of(unit_free).minimum(objective_size(objectives, offset), unit_free)


def dimacs_errors(evidence: Evidence, violations: tuple[Numeric, Numeric]) -> Numeric:
    """Return the six DIMACS errors, given how far X and S are outside their cones."""
    errors = []
    for side, violation in zip(evidence.sides, violations, strict=True):
        errors.append(_dimacs_norm(side.residual, side))
        errors.append(violation / side.data_size)
    errors.extend(evidence.gaps / objective_size(evidence.objectives, None))
    return arrays_of(evidence.gaps).stack(errors)


def unit_free_error(evidence: Evidence, tol: Numeric) -> Numeric:
    """Return the worst of three errors that no choice of units can hide.

    They are the residuals' effect on the objective, each residual over its own terms, and the gap.
    """
    xp = arrays_of(evidence.gaps)
    size = gap_size(evidence.objectives, evidence.offset, evidence.gap_unit)

    effect = sum((side.weights * _past_round_off(side)).sum() for side in evidence.sides)
    effect = effect / (_OWN_TERMS_SLACK * size)
    effect = xp.minimum(effect, tol * (effect / tol) ** _EFFECT_POWER)

    relative = xp.maximum(_by_own_terms(evidence.primal), _by_own_terms(evidence.dual))

    round_off = _GAP_ROUND_OFFS * np.finfo(evidence.gaps.dtype).eps * evidence.gap_terms
    gap = (evidence.gaps - round_off).max()
    return xp.maximum(xp.maximum(own_terms_error(relative), effect), gap / size)


def own_terms_error(relative: N) -> N:
    """Return the error that a residual counts as, if it is this share of its equation's terms."""
    share = arrays_of(relative).maximum(relative ** (_OWN_TERMS_POWER - 1), 1 / _OWN_TERMS_SLACK)
    return relative * share


def status_error(evidence: Evidence, tol: Numeric) -> Numeric:
    """Return the error that decides the status of a point inside its cones."""
    xp = arrays_of(evidence.gaps)
    errors = [unit_free_error(evidence, tol)]
    for side in evidence.sides:
        error = _dimacs_norm(side.residual, side)
        if evidence.offset is not None:
            # A model's standard form is our own, and its solution may dwarf its b and C. There an
            # equation that holds to round-off counts as met, if the residual keeps half the digits.
            past_round_off = _dimacs_norm(_past_round_off(side), side)
            error = xp.maximum(past_round_off, error * xp.minimum(error, 1))
        errors.append(error)
    errors.append(evidence.gaps.max() / objective_size(evidence.objectives, None))
    return xp.stack(errors).max()


def is_centered(residual: Numeric, change: Numeric) -> Numeric:
    """Tell whether derivatives can be trusted, from the two results of a method's `probe`.

    Args:
        residual: The relative residual of a trial derivative.
        change: The relative change of that derivative when the point is refined.
    """
    return arrays_of(change).maximum(residual, change) <= _DERIVATIVE_ERRORS[change.dtype.name]


def _by_own_terms(side: Equations) -> Numeric:
    """Return the largest residual relative to its equation's terms.

    The terms of an equation such as x = 0 vanish at the solution, so each equation gets a floor of
    at most 1. The floor is its unit, times the factor by which the terms exceed the units in the
    equations whose multipliers are large.
    """
    xp = arrays_of(side.residual)
    weighted_units = (side.weights * side.units).sum()
    weighted_terms = (side.weights * side.terms).sum()
    excess = xp.maximum(weighted_terms / xp.where(weighted_units > 0, weighted_units, 1), 1)
    floor = xp.minimum(excess * side.units, 1)
    return (abs(side.residual) / (side.terms + floor)).max(initial=0)


def _past_round_off(side: Equations) -> Numeric:
    """Return the part of each residual's size that round-off cannot explain."""
    round_off = _ROW_ROUND_OFFS * np.finfo(side.residual.dtype).eps * side.terms
    return arrays_of(round_off).maximum(abs(side.residual) - round_off, 0)


def _dimacs_norm(residual: Numeric, side: Equations) -> Numeric:
    return ((residual / side.data_size) ** 2).sum() ** 0.5  # type: ignore[return-value]
