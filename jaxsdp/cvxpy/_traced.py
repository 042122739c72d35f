"""Solve a cone program for traced parameters, in pure JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import COMPILER
from jaxsdp._backend.tracing import for_any_member, select
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status
from jaxsdp._data.structure import Values
from jaxsdp._presolve.chain import Chain, Outcome
from jaxsdp._presolve.squares import cost_change
from jaxsdp._presolve.standard.chain import Rewritings, forward_warm
from jaxsdp._presolve.standard.chordal import Chordal
from jaxsdp._run.options import Options
from jaxsdp._run.run import run
from jaxsdp._run.stages import Warm
from jaxsdp.cvxpy._model import Model
from jaxsdp.cvxpy._penalties import Penalties

Plans = list[tuple[Chain, Rewritings]]


class Traced(NamedTuple):
    outcome: Outcome
    centered: Array
    steps: Array


def usable_rewritings(model: Model, chain: Chain, options: Options, readers: Any) -> Rewritings:
    """A completion has no useful derivative, so blocks are split only if no output reads the entries that are open."""
    rewritings = model.rewritings(chain, options)
    if not (rewritings and isinstance(split := rewritings[0], Chordal) and split.has_overlaps):
        return rewritings
    symbols, values, _ = chain.pose(np.ones(model.program.parameters))
    X = np.full(len(values.C), np.nan)
    X[split.support] = 1
    x, z, _ = chain.point(np.ones_like(symbols), Variables(X, values.b, np.zeros_like(X)), np.int32(0))  # type: ignore[arg-type]
    return () if any(np.isnan(output).any() for output in readers(x, z)) else rewritings


def solve_traced(
    plans: Plans, penalties: Penalties | None, parameters: Array, options: Options, warm: Warm | None
) -> tuple[Traced, Warm]:
    """Also return a start for the next call."""
    if penalties is None or options.smoothing is not None:
        return _solve_by_plans(plans, parameters, options, warm)
    raised, is_raised = penalties.raised(parameters)
    moving, start = _solve_by_plans(plans, raised, options, warm)
    fixed, quiet = lax.stop_gradient(moving), options._replace(write=None, time_limit=None)
    exact = lax.cond(
        for_any_member(is_raised),
        lambda: _solve_by_plans(plans, lax.stop_gradient(parameters), quiet, None)[0].outcome,
        lambda: fixed.outcome,
    )
    outcome = select(is_raised, exact, fixed.outcome)
    x, z = (value + (part - lax.stop_gradient(part)) for value, part in zip(outcome[:2], moving.outcome, strict=False))
    return moving._replace(outcome=outcome._replace(x=x, z=z)), start


def _solve_by_plans(plans: Plans, parameters: Array, options: Options, warm: Warm | None) -> tuple[Traced, Warm]:
    """A second plan serves where the first has cost the model its tolerance."""
    first, start = _solve(*plans[0], parameters, options, warm)
    if len(plans) == 1:
        return first, start
    needed = first.outcome.is_demoted
    second = lax.cond(
        for_any_member(needed),
        lambda: _solve(*plans[1], parameters, options._replace(write=None, time_limit=None), None)[0],
        lambda: jax.tree.map(jnp.zeros_like, first),
    )
    return select(needed & (second.outcome.status <= Status.NEAR_OPTIMAL.value), second, first), start


def _solve(
    chain: Chain, rewritings: Rewritings, parameters: Array, options: Options, warm: Warm | None
) -> tuple[Traced, Warm]:
    plan, structure = (chain, rewritings), (rewritings[-1] if rewritings else chain.form.standard).structure
    symbols, values, offset = COMPILER.call(_pose, plan, parameters, None)
    change = None

    def revise(Z: Variables) -> Values:
        nonlocal change
        change = COMPILER.call(_cost_change, plan, symbols, Z)
        return COMPILER.call(_pose, plan, parameters, change)[1]

    is_held = len(chain.held.row) > 0
    result = run(
        structure,
        values,
        options,
        forward_warm(rewritings, warm),
        lax.stop_gradient(offset),
        revise if is_held else None,
    )
    if is_held:
        symbols = COMPILER.call(_pose, plan, parameters, change)[0]
    answer = result.answer
    outcome, Z = COMPILER.call(_read, plan, symbols, answer.Z, answer.status, options.tol)
    return Traced(outcome, answer.centered, result.steps), Warm(Z, answer.status)


def _pose(chain: Chain, rewritings: Rewritings, parameters: Array, change: Array | None) -> tuple[Array, Values, Array]:
    symbols, values, offset = chain.pose(parameters, change)
    for rewriting in rewritings:
        values = rewriting.forward(values)
    return symbols, values, offset


def _back(rewritings: Rewritings, Z: Variables) -> Variables:
    """A failed solve's NaN must not reach the gradients that a batch shares."""
    Z = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), Z)
    for rewriting in reversed(rewritings):
        Z = rewriting.back(Z)
    return Z


def _cost_change(chain: Chain, rewritings: Rewritings, symbols: Array, Z: Variables) -> Array:
    return cost_change(chain.held, symbols, chain.point(symbols, _back(rewritings, Z), jnp.int32(Status.OPTIMAL)).x)


def _read(
    chain: Chain, rewritings: Rewritings, symbols: Array, Z: Variables, status: Array, tol: Array
) -> tuple[Outcome, Variables]:
    Z = _back(rewritings, Z)
    return chain.read(symbols, Z, status, tol), Z
