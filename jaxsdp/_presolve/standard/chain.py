"""Choose the rewritings of a standard form, solve the result, and answer for the original."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsdp._backend.compile import is_enclosed
from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.factors import as_variables
from jaxsdp._data.judge import dimacs_errors, status_error
from jaxsdp._data.status import Status, demoted, falls_short, is_solved
from jaxsdp._data.structure import Structure, Values, with_dense_cost
from jaxsdp._presolve.standard import chordal
from jaxsdp._presolve.standard.evidence import original_evidence
from jaxsdp._presolve.standard.rewriting import Rewriting
from jaxsdp._presolve.standard.rounding import run_rounded
from jaxsdp._presolve.standard.split_variables import MergedPairs, find_pairs
from jaxsdp._run.driver import Attempt, first_good, known
from jaxsdp._run.low_rank import find_setting, run_low_rank
from jaxsdp._run.options import Options
from jaxsdp._run.run import run
from jaxsdp._run.stages import Answer, Warm

Rewritings = tuple[Rewriting, ...]

_MOST_WHOLE_ORDER = 2000  # up to here, a block is solved whole if its cliques do not reach the tolerance
_LEAST_SHARE_OF_PLAN = 0.8
AS_GIVEN = "paper", "low_rank"  # the methods that take no rewritings


def _last_plans(structure: Structure) -> dict[str, Any]:
    """What the last values of this structure led to. Later ones mostly lead to the same."""
    return {}


def plan_rewritings(structure: Structure, constants: Values, options: Options) -> Rewritings:
    """`constants` has NaN for the values that may change."""
    if options.smoothing is not None or options.method in AS_GIVEN or structure.is_complex:
        return ()
    rewritings: Rewritings = ()
    last = structure.planned(_last_plans)
    patterns = {k: chordal.cost_pattern(structure, constants, k) for k in chordal.candidates(structure)}
    if sparse := {k: places for k, places in patterns.items() if places is not None}:
        planned, split = last.get("chordal", ({}, None))
        if planned.keys() != sparse.keys() or not all(_suits(planned[k], sparse[k]) for k in sparse):
            split = chordal.plan_chordal(structure, sparse)
            last["chordal"] = sparse, split
        if split is not None:
            rewritings, structure = (split,), split.structure
            last, constants = structure.planned(_last_plans), split.forward(jax.tree.map(np.asarray, constants))
    if (pairs := find_pairs(structure, constants)).size:
        planned_pairs, merged = last.get("pairs", (None, None))
        if not np.array_equal(planned_pairs, pairs):
            merged = MergedPairs(structure, pairs)
            last["pairs"] = pairs, merged
        rewritings += (merged,)
    return rewritings


def _suits(planned: np.ndarray, places: np.ndarray) -> bool:
    """A plan serves a pattern with a few more zeros, which spares compiling. For a far sparser one it is too coarse."""
    return len(places) >= _LEAST_SHARE_OF_PLAN * len(planned) and bool(np.isin(places, planned).all())


def solve_standard(structure: Structure, values: Values, options: Options, warm: Warm | None) -> Answer:
    def by_dense_methods() -> Answer:
        start = warm and Warm(as_variables(warm.Z), warm.status)
        return _solve_dense(*with_dense_cost(structure, values), options, start)

    return low_rank_or_else(structure, values, options, warm, by_dense_methods)


def low_rank_or_else(
    structure: Structure, values: Values, options: Options, warm: Warm | None, otherwise: Callable[[], Answer]
) -> Answer:
    """The low-rank method where it is chosen. If it is only on trial and does not arrive, the other way follows."""
    if (setting := find_setting(structure, values, options, warm)) is None:
        return otherwise()
    attempts = [Attempt(lambda *_: run_low_rank(setting, options, warm))]
    if setting.work < np.inf:
        attempts.append(Attempt(lambda *_: otherwise(), lambda best: known(best.status) != Status.OPTIMAL))
    return first_good(attempts, options.clock)


def _solve_dense(structure: Structure, values: Values, options: Options, warm: Warm | None) -> Answer:
    """Rewritings need a plain call on one device, whose values and answer the host can see."""
    is_spread = any(isinstance(part, jax.Array) and len(part.devices()) > 1 for part in values if not is_traced(part))
    if is_spread or is_enclosed((values, options.tol, options.smoothing, warm)):
        return run(structure, values, options, warm, None)

    def attempt(rewritings: Rewritings, *_: Any) -> Answer:
        return run_rewritten(rewritings, structure, values, options, warm, None)

    plans = with_fallback(plan_rewritings(structure, values, options), structure)
    answer = first_good(
        [Attempt(partial(attempt, plan), lambda best: falls_short(known(best.status))) for plan in plans], options.clock
    )
    if isinstance(answer.Z.y, jax.Array):
        return answer
    return jax.device_put(answer, values.b.sharding if getattr(values.b, "committed", False) else None)


def forward_warm(rewritings: Rewritings, warm: Warm | None) -> Warm | None:
    for rewriting in rewritings:
        Z = warm and rewriting.warm(warm.Z)
        warm = Warm(Z, warm.status) if warm and Z else None
    return warm


def _cliques(rewritings: Rewritings) -> chordal.Chordal | None:
    first = rewritings[0] if rewritings else None
    return first if isinstance(first, chordal.Chordal) and first.has_overlaps else None


def with_fallback(rewritings: Rewritings, structure: Structure) -> list[Rewritings]:
    """The equations between cliques can cost the last digit, so whole components come next if they are small enough."""
    if (split := _cliques(rewritings)) is None:
        return [rewritings]
    blocks = (split.coarser.structure if split.coarser else structure).blocks
    fits = max(block.size for block in blocks if len(block.shape) == 2) <= _MOST_WHOLE_ORDER
    return [rewritings, (split.coarser,) if split.coarser else ()][: 1 + fits]


def run_rewritten(
    rewritings: Rewritings, structure: Structure, values: Values, options: Options, warm: Warm | None, offset: Any
) -> Answer:
    """For a plain call. If anything is rewritten, the answer is in NumPy."""
    if not rewritings:
        return run_rounded(structure, values, options, warm, offset)
    inner = values = jax.tree.map(np.asarray, values)
    for rewriting in rewritings:
        inner = rewriting.forward(inner)
        if options.write:
            options.write(str(rewriting))
    warm = forward_warm(rewritings, jax.device_get(warm))
    answer = jax.device_get(run_rounded(rewritings[-1].structure, inner, options, warm, offset))
    Z, sizes = answer.Z, [1 + np.abs(part).max(initial=0) for part in (inner.b, inner.C)]
    X_outside, S_outside = answer.errors[1:4:2] * sizes
    for rewriting in reversed(rewritings):
        Z = rewriting.back(Z)
        X_outside = max(X_outside, rewriting.complete(np.asarray(Z.X)))
    with np.errstate(all="ignore"):
        evidence = original_evidence(structure, values, Z, rewritings[0].support, offset)
        errors = dimacs_errors(evidence, (X_outside, S_outside)).astype(Z.y.dtype)
        error, status = max(status_error(evidence), *errors[1:4:2]), answer.status
    # The equations between cliques are none of the caller's. They count through the cone's violation.
    if status == Status.NEAR_OPTIMAL and error <= options.tol and _cliques(rewritings):
        status = np.full_like(status, Status.OPTIMAL)
    else:
        error = max(error, answer.error)
    status, error = demoted(status, error, options.tol, np.where), np.asarray(error, Z.y.dtype)
    return answer._replace(errors=errors, error=error, status=status, centered=answer.centered & is_solved(status), Z=Z)
