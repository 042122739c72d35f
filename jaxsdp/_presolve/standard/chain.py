"""Choose the rewritings of a standard form, solve the result, and answer for the original."""

from typing import Any

import jax
import numpy as np

from jaxsdp._backend.compile import is_enclosed
from jaxsdp._data.status import Status, demoted, is_solved
from jaxsdp._data.structure import Structure, Values
from jaxsdp._presolve.standard import chordal
from jaxsdp._presolve.standard.errors import original_errors
from jaxsdp._presolve.standard.rewriting import Rewriting
from jaxsdp._presolve.standard.split_variables import MergedPairs, find_pairs
from jaxsdp._run.options import Options
from jaxsdp._run.run import Result, run
from jaxsdp._run.stages import Warm

Rewritings = tuple[Rewriting, ...]

_MOST_WHOLE_ORDER = 2000  # up to here, a block is solved whole if its cliques do not reach the tolerance


def _last_plans(structure: Structure) -> dict[str, Any]:
    """What the last values of this structure led to. Later ones mostly lead to the same."""
    return {}


def plan_rewritings(structure: Structure, known: Values, options: Options) -> Rewritings:
    """`known` has NaN for the values that may change."""
    if options.smoothing is not None or options.method == "paper" or structure.is_complex:
        return ()
    rewritings: Rewritings = ()
    last = structure.planned(_last_plans)
    patterns = {k: chordal.cost_pattern(structure, known, k) for k in chordal.candidates(structure)}
    if sparse := {k: places for k, places in patterns.items() if places is not None}:
        planned, split = last.get("chordal", ({}, None))
        if planned.keys() != sparse.keys() or not all(np.isin(sparse[k], planned[k]).all() for k in sparse):
            split = chordal.plan_chordal(structure, sparse)
            last["chordal"] = sparse, split
        if split is not None:
            rewritings, structure = (split,), split.structure
            last, known = structure.planned(_last_plans), split.forward(jax.tree.map(np.asarray, known))
    if (pairs := find_pairs(structure, known)).size:
        planned_pairs, merged = last.get("pairs", (None, None))
        if not np.array_equal(planned_pairs, pairs):
            merged = MergedPairs(structure, pairs)
            last["pairs"] = pairs, merged
        rewritings += (merged,)
    return rewritings


def plan_for_values(structure: Structure, values: Values, options: Options, warm: Warm | None) -> Rewritings:
    """None unless this is a plain call on one device, whose values and answer the host can see."""
    if is_enclosed((values, options.tol, warm)) or any(
        len(part.devices()) > 1 for part in jax.tree.leaves(values) if isinstance(part, jax.Array)
    ):
        return ()
    return plan_rewritings(structure, values, options)


def forward_warm(rewritings: Rewritings, warm: Warm | None) -> Warm | None:
    for rewriting in rewritings:
        Z = warm and rewriting.warm(warm.Z)
        warm = Warm(Z, warm.status) if warm and Z else None
    return warm


def _without_overlaps(split: chordal.Chordal, structure: Structure) -> Rewritings | None:
    """What to fall back on, since the equations between cliques can cost the last digit."""
    coarser = (split.coarser,) if split.coarser else ()
    blocks = (coarser[0].structure if coarser else structure).blocks
    return coarser if max(block.size for block in blocks if len(block.shape) == 2) <= _MOST_WHOLE_ORDER else None


def run_rewritten(
    rewritings: Rewritings,
    structure: Structure,
    values: Values,
    options: Options,
    warm: Warm | None,
    offset: Any = None,
) -> Result:
    """For a plain call. With rewritings, the result is in NumPy."""
    if not rewritings:
        return run(structure, values, options, warm, offset)
    inner = values = jax.tree.map(np.asarray, values)
    for rewriting in rewritings:
        inner = rewriting.forward(inner)
        if options.write:
            options.write(str(rewriting))
    result = jax.device_get(
        run(rewritings[-1].structure, inner, options, forward_warm(rewritings, jax.device_get(warm)), offset)
    )
    answer, sizes = result.answer, [1 + np.abs(part).max(initial=0) for part in (inner.b, inner.C)]
    Z, violations = answer.Z, [answer.errors[1] * sizes[0], answer.errors[3] * sizes[1]]
    for rewriting in reversed(rewritings):
        Z = rewriting.back(Z)
        violations[0] = max(violations[0], rewriting.complete(np.asarray(Z.X)))
    with np.errstate(all="ignore"):
        errors, own = original_errors(structure, values, Z, rewritings[0].support, (violations[0], violations[1]))
    error, status = max((errors if offset is None else errors[[1, 3, 4, 5]]).max(), own), answer.status
    cliques = first if isinstance(first := rewritings[0], chordal.Chordal) and first.has_overlaps else None
    # The equations between cliques are none of the caller's. They count through the cone's violation.
    if status == Status.NEAR_OPTIMAL and error <= options.tol and cliques:
        status = np.full_like(status, Status.OPTIMAL)
    else:
        error = max(error, answer.error)
    status = demoted(status, error, options.tol, np.where)
    answer = answer._replace(errors=errors.astype(Z.y.dtype), error=np.asarray(error, Z.y.dtype), status=status, Z=Z)
    coarser = _without_overlaps(cliques, structure) if cliques else None
    if status in (Status.NEAR_OPTIMAL, Status.STALLED) and coarser is not None:
        left = options.time_limit and max(options.time_limit - result.seconds, np.finfo(float).tiny)
        again = run_rewritten(coarser, structure, values, options._replace(time_limit=left), warm, offset)
        if again.answer.error < error or not is_solved(status):
            return jax.device_get(again)
    return result._replace(answer=answer._replace(centered=answer.centered & is_solved(status)))
