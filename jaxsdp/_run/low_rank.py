"""A low-rank solve: its compiled stages, and its attempts with more and more columns."""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import call, is_enclosed
from jaxsdp._backend.linalg import norm
from jaxsdp._backend.tracing import is_traced, select, usual_promotion, vary_together
from jaxsdp._core import loop
from jaxsdp._core.loop import History, State
from jaxsdp._core.method import Task
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.factors import Factors, factor_of
from jaxsdp._data.judge import dimacs_errors
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, first_status, is_solved
from jaxsdp._data.structure import CostEntries, Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._methods.low_rank import choice, implicit
from jaxsdp._methods.low_rank.method import CG_LIMIT, CHECK_BELOW, Limits, LowRank, gather_evidence, noise
from jaxsdp._methods.low_rank.plan import Plan, Quadratics, pinned_order, plan_quadratics
from jaxsdp._run import stages
from jaxsdp._run.driver import Attempt, choose, first_good, known
from jaxsdp._run.options import Options
from jaxsdp._run.run import refuse_to_watch, without_derivatives
from jaxsdp._run.stages import Answer, Request, Warm
from jaxsdp._run.stepwise import advance, compile_stages

_NEW_COLUMNS = 0.03  # their length beside a typical old one
_HEAVY = 1e7  # nanoseconds of a product
_ENDLESS = 2**30  # products
_TRACED_ATTEMPT = 1  # under `jit` R has one width, which without `rank` is that of the second attempt
_SPLIT_SAVING = 6  # a block that is split into cliques is held dense in this many times fewer copies
_MOST_DENSITY = 0.2  # of a dense C whose zeros are worth leaving out


class Landing(NamedTuple):
    """How the loop has ended."""

    Z: Variables
    error: Array
    gave_up: Array
    is_full: Array  # R needs more columns
    products: Array
    steps: Array
    history: History

    @staticmethod
    def of(state: State) -> "Landing":
        (point, control), best = state[:2], state.best
        is_better = (best.distances.error < point.distances.error / 2) & ~point.detail.is_full
        Z, error = select(is_better, (best.Z, best.distances.error), (point.Z, point.distances.error))
        # With too few columns the constraints may be out of reach, and then no point is ever stationary.
        is_full = point.detail.is_full | (control.gave_up & (point.detail.stationary_error > CHECK_BELOW))
        return Landing(Z, error, control.gave_up, is_full, control.detail[0], state.steps, state.history)

    def or_else(self, later: "Landing") -> "Landing":
        return choose(
            ~known(later.is_full) & (known(self.error) < known(later.error)),
            self._replace(is_full=later.is_full, gave_up=later.gave_up),
            later,
        )


class Setting(NamedTuple):
    """A problem as the low-rank method takes it."""

    structure: Structure
    values: Values
    plan: Plan
    method: LowRank
    widths: list[int]
    work: float = np.inf  # the nanoseconds that it may spend


def find_setting(structure: Structure, values: Values, options: Options, warm: Warm | None) -> Setting | None:
    """None unless the method is named, or `"auto"` prices it lower. Only a plain call can fall back to another."""
    is_named, itemsize = options.method == "low_rank", values.b.dtype.itemsize
    if uncovered := choice.uncovered(structure, options.smoothing is not None):
        if is_named:
            raise InputError(f"method 'low_rank' does not cover {uncovered}; use another method")
        return None
    if not is_named and (options.method != "auto" or options.variant or not choice.is_worth_planning(structure)):
        return None
    fixed, fits = without_derivatives(values), choice.dense_fits(structure, itemsize)
    is_plain = not is_enclosed((fixed, options.tol, without_derivatives(warm)))
    if not is_named and structure.cost is None and (is_traced(values.C) or (fits and not is_plain)):
        return None
    if structure.cost is None and not is_traced(values.C):
        structure, values = _without_zeros(structure, values)
        if structure.cost is None and not is_named:
            return None
    mesh = jax.sharding.get_abstract_mesh()
    axes = () if mesh.manual_axes or (mesh.explicit_axes and not is_plain) else tuple(mesh.axis_names)
    plan = plan_quadratics(structure, mesh.size) if axes else structure.planned(plan_quadratics)
    pinned, tol = pinned_order(plan, fixed), 1e-8 if is_traced(options.tol) else float(options.tol)
    widths = choice.widths(structure, plan, pinned, options.rank, tol, itemsize)
    if widths[0] < pinned:
        raise InputError(f"rank must be at least {pinned}, since the constraints fix a block of X of that rank")
    if not is_plain:
        widths = widths[: None if options.rank else _TRACED_ATTEMPT + 1][-1:]
    setting = Setting(
        structure, values, plan, LowRank(pinned, axes, choice.product_cost(plan, widths[0]) > _HEAVY), widths
    )
    if is_named:
        return setting
    if (
        is_plain
        and not is_traced(values)
        and choice.dense_fits(structure, itemsize / _SPLIT_SAVING)
        and choice.is_banded(plan)
    ):
        return None
    work = choice.trial_work(structure, plan, pinned, widths[0]) if fits else np.inf
    return setting._replace(work=work if is_plain else np.inf) if work and (is_plain or pinned or not fits) else None


def _without_zeros(structure: Structure, values: Values) -> tuple[Structure, Values]:
    C: Any = np.asarray(values.C)
    last = structure.planned(_last_pattern)
    if np.count_nonzero(C) > _MOST_DENSITY * len(C):
        return structure, values
    column = np.flatnonzero(C)
    if not last or not np.array_equal(last[0].cost.column, column):
        last[:] = [structure.with_cost(CostEntries(column, (), ()))]
    return last[0], values._replace(C=C[column])


def _last_pattern(structure: Structure) -> list[Any]:
    return []


def run_low_rank(setting: Setting, options: Options, warm: Warm | None) -> Answer:
    structure, values, plan, method, widths, work = setting
    request = Request(values, options.tol, None, None)
    if method.axes:  # every device needs all the values, which may be on one alone
        request = jax.tree.map(lambda part: part if is_traced(part) else np.asarray(part), request)
    fixed, warm = without_derivatives((request, warm))
    start = warm and Warm(_as_start(structure, warm.Z), warm.status)
    if is_plain := not is_enclosed((fixed, start)):
        if warm is not None and isinstance(warm.Z, Factors):
            widths = [width for width in widths if width >= warm.Z.R.shape[1]] or widths[-1:]
    else:
        refuse_to_watch(options)

    def attempt(width: int, before: Landing | None, _: Any) -> Landing:
        nonlocal work
        cost, earlier = choice.product_cost(plan, width), start
        if before is not None and known(before.error) < 1:  # otherwise its y has run away
            earlier = Warm(before.Z[:2], np.int32(Status.OPTIMAL))
        begin = (
            (method, options.max_steps, width),
            plan,
            fixed,
            earlier,
            np.int32(min(work / cost, _ENDLESS)),
            np.bool_(width < widths[-1]),
        )
        if not is_plain:
            return call(_run_compiled, *begin)
        if options.write:
            options.write(f"{structure}, method low_rank with {width} columns")
        compile_stages(options, _begin, begin, lambda _, state: (_land, (), state))
        landing = call(_land, (), advance(method, *call(_begin, *begin), options, CG_LIMIT * cost))
        work -= cost * float(known(landing.products))
        return landing

    attempts = [Attempt(partial(attempt, width), lambda best: known(best.is_full) and work > 0) for width in widths]
    with _on_auto_mesh() if method.axes and is_plain else nullcontext():
        answer = call(_conclude, (), plan, request, first_good(attempts, options.clock))
    errors, error, history = without_derivatives((answer.errors, answer.error, answer.history))
    return answer._replace(
        errors=errors, error=error, history=history, Z=Factors(structure, answer.Z[0], answer.Z[1], values.C, values.A)
    )


def _on_auto_mesh() -> Any:
    """The caller's mesh, with the compiler free to place what follows from R's rows."""
    mesh = jax.sharding.get_mesh()
    return jax.set_mesh(jax.sharding.Mesh(mesh.devices, mesh.axis_names))


def _as_start(structure: Structure, Z: Variables | Factors) -> tuple[Any, Any]:
    if isinstance(Z, Factors):
        return Z.R, Z.y
    width, parts = max(block.size if len(block.shape) == 2 else 1 for block in structure.blocks), []
    with usual_promotion():
        for block, X in zip(structure.blocks, as_blocks(structure.blocks, False, Z.X), strict=True):
            R = (
                factor_of(X)
                if X.ndim == 2
                else jnp.sqrt(jnp.maximum(jnp.append(X, -X) if block.cone == "free" else X, 0))[:, None]
            )
            R = jnp.vstack([R.real, R.imag]) if block.cone == "hermitian" else R
            parts.append(jnp.pad(R, ((0, 0), (0, width - R.shape[1]))))
    return jnp.vstack(parts), Z.y


def _task(plan: Plan, request: Request, products: Array, may_widen: Array) -> tuple[Task, Array]:
    values, _, valid = stages.screen(request)
    data = plan.bind(values)
    order, b_size = plan.graph.order, 1 + jnp.abs(data.b).max()
    C_size = 1 + jnp.maximum(jnp.abs(data.C[:order]).max(), jnp.abs(data.C[order:]).max(initial=0) / 2)
    return Task(data, Limits(request.tol, b_size, C_size, products, may_widen), None), valid  # type: ignore[arg-type]


def _begin(
    method: LowRank, max_steps: int, width: int, plan: Plan, request: Request, warm: Warm | None, *limits: Array
) -> tuple[Task, State]:
    plan, request = lax.optimization_barrier((plan, request))
    request, warm = vary_together((request, warm))
    task, valid = _task(plan, request, *limits)
    order, y, is_warm = plan.graph.order, 0 * task.data.b, jnp.array(False)
    R = method.spread(jnp.where(jnp.arange(order)[:, None] < plan.rows, noise(1, (order, width), y.dtype), 0))
    if warm is not None:
        old, y = warm.Z[0][: plan.rows, :width].astype(y.dtype), y.at[: len(warm.Z[1])].set(warm.Z[1].astype(y.dtype))
        is_warm = is_solved(warm.status) & jnp.isfinite(norm(old) + norm(y)) & (norm(old) > 0)
        new = _NEW_COLUMNS * norm(old) / old.size**0.5 * R
        R = jnp.where(is_warm, new.at[: len(old), : old.shape[1]].set(old), R)
    state = loop.start(method, task, Variables(R, y, y), is_warm, max_steps)
    return task, state._replace(control=state.control._replace(gave_up=~valid))


def _land(state: State) -> Landing:
    return Landing.of(state)


def _run_compiled(method: LowRank, max_steps: int, width: int, *arguments: Any) -> Landing:
    task, state = _begin(method, max_steps, width, *arguments)
    return Landing.of(loop.run(method, task, state, max_steps))


def _conclude(plan: Plan, request: Request, landing: Landing) -> Answer:
    plan, request, landing = vary_together((lax.optimization_barrier(plan), request, landing))
    (R, y, outside), no = landing.Z, jnp.array(False)
    task, valid = _task(plan, request, jnp.int32(0), no)
    data: Any = task.data
    fixed: Quadratics = lax.stop_gradient(data)
    limits: Any = lax.stop_gradient(task.goal)
    evidence = gather_evidence(fixed, limits, R, y, fixed.slack(y)(R))
    errors = dimacs_errors(evidence, (0 * outside, outside))
    error = jnp.maximum(errors.max(), landing.error)
    status = first_status(error, limits.tol, landing.gave_up, jnp.stack([no, no]), valid)
    solved = is_solved(status)
    moving = implicit.root(data, *select(solved, (R, y), (jnp.zeros_like(R), jnp.zeros_like(y))))
    objectives = jnp.stack([implicit.optimal_value(value, data, *moving) for value in evidence.objectives])
    errors, unmoved = jax.tree.map(
        lambda part: jnp.where(valid, part, jnp.nan), (errors, (evidence.objectives, (R, y)))
    )
    objectives, (R, y) = select(solved, (objectives, moving), unmoved)
    Z = R, y[: len(request.values.b)]
    return Answer(
        objectives[0],
        objectives[1],
        errors,
        solved & (error <= limits.tol),
        status,
        error,
        Z,
        landing.steps,
        landing.history,
    )
