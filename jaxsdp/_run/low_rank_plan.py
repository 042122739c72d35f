"""Plan the attempts of the low-rank method, and decide whether the dense methods follow them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxsdp._core.results import Budget
from jaxsdp._data.structure import Structure
from jaxsdp._errors import InputError
from jaxsdp._methods.low_rank import sizing
from jaxsdp._methods.low_rank.free_rows import find_free_rows
from jaxsdp._methods.low_rank.method import LowRank
from jaxsdp._methods.low_rank.quadratics import pinned_order, plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import cheap_elimination, level_sizes
from jaxsdp._methods.low_rank.with_factor import ProvedByFactor, WithFactor
from jaxsdp._presolve.standard.cost_forms import FormedPoint, ListedCost
from jaxsdp._run import memory, trials
from jaxsdp._run.attempts import Attempt, Condition, Context, Form, Route, certificate_search
from jaxsdp._run.options import Options

_HEAVY_PRODUCT = 1e7  # nanoseconds, from which a solve is worth the wait for XLA's best code
_CHAIN = 10  # A graph is a chain if it is this many times as long as it is wide.


class LowRankPlan(NamedTuple):
    attempts: tuple[Attempt, ...]
    has_fallback: bool  # whether the dense methods follow


_ONLY_DENSE = LowRankPlan(attempts=(), has_fallback=True)


def plan_low_rank(form: Form, options: Options, context: Context) -> LowRankPlan:
    """Plan the method if the caller has named it, or if it is likely to beat the dense ones.

    Raises:
        InputError: If the caller has named the method, and it does not cover the problem.
    """
    is_named = options.method == "low_rank"
    uncovered = sizing.uncovered(form.structure, options.smoothing is not None)
    if uncovered and is_named:
        raise InputError(f"method 'low_rank' does not cover {uncovered}; use another method")
    is_candidate = is_named or (options.method == "auto" and trials.has_large_block(form.structure))
    if uncovered or not is_candidate:
        return _ONLY_DENSE

    is_new_pattern = form.structure.cost is None and not form.has_fixed_zeros
    if form.structure.cost is None:
        listed = sizing.with_listed_cost(form.structure, form.constants)
        if listed is not None:
            form = form.after(ListedCost(listed))._replace(structure=listed)
        elif not is_named:
            return _ONLY_DENSE
    methods = _methods_by_width(form, options, context)
    if not is_named and _prefers_cliques(form.structure, methods[0], options, context):
        return _ONLY_DENSE
    if is_named or not memory.dense_fits(form.structure, options, context):
        return _plan_alone(form, methods, context)

    budget = trials.low_rank_trial(form.structure, methods[0], is_new_pattern, context)
    if budget is None:
        return _ONLY_DENSE
    if not context.is_known:
        # A traced call holds the memory of all its attempts, and their answers must have one shape.
        if options.rank is not None or not memory.has_small_blocks(form.structure):
            return _plan_alone(form, methods, context) if methods[0].pinned else _ONLY_DENSE
        form = form.after(FormedPoint())
    return LowRankPlan(_attempts(form, methods, budget, context), has_fallback=True)


def _prefers_cliques(
    structure: Structure, method: LowRank, options: Options, context: Context
) -> bool:
    """Say whether a banded problem is better split into cliques than solved without a factor."""
    if isinstance(method, WithFactor) or not context.is_plain:
        return False
    fits = memory.dense_fits(structure, options, context, in_cliques=True)
    return fits and sizing.is_banded(structure)


def _plan_alone(form: Form, methods: list[LowRank], context: Context) -> LowRankPlan:
    """Plan the method with no budget and no fallback."""
    first, *wider = _attempts(form, methods, Budget(), context)
    # Pinned constraints with known values can be met. Any others may be infeasible, and then more
    # columns cannot help. So the search for a certificate comes before them.
    is_feasible = methods[0].pinned and form.has_known_constraints
    search = [] if is_feasible else [certificate_search(first.route)]
    return LowRankPlan((first, *search, *wider), has_fallback=False)


def _attempts(
    form: Form, methods: list[LowRank], budget: Budget, context: Context
) -> tuple[Attempt, ...]:
    route = Route(form.rewritings, form.structure, methods[0], is_spread=bool(context.mesh))
    return tuple(
        Attempt(
            name=f"low_rank with {method.width} columns{method.note}",
            route=route,
            method=method,
            condition=Condition.WANTS_REPEAT if k else Condition.UNSOLVED,
            budget=budget,
        )
        for k, method in enumerate(methods)
    )


def _methods_by_width(form: Form, options: Options, context: Context) -> list[LowRank]:
    """Return a method for each width of R that is tried, the narrowest first."""
    structure = form.structure
    pattern = structure.planned(plan_pattern)
    pinned = pinned_order(pattern, form.constants)
    make_method: Callable[..., LowRank] = LowRank
    separator = None
    if pinned and not context.mesh and structure.planned(cheap_elimination) is not None:
        separator = int(structure.planned(level_sizes).max())
        has_free_rows = bool(find_free_rows(pattern).any())
        if has_free_rows or _factor_speeds_steps(structure):
            make_method = partial(WithFactor, has_free_rows=has_free_rows)
        else:
            make_method = ProvedByFactor

    numbers = context.memory / options.itemsize
    widths = sizing.widths(structure, pinned, options.rank, options.known_tol, numbers, separator)
    if context.is_known:
        widths = [width for width in widths if width >= context.warm_columns] or [widths[-1]]
    elif options.rank is None and len(widths) > 1:
        widths = [widths[1]]  # A traced call cannot widen R, so it starts one step wider.
    else:
        widths = [widths[-1]]
    is_heavy = pattern.product_cost(widths[0]) > _HEAVY_PRODUCT
    is_capped = options.rank is not None
    return [
        make_method(pinned, width, width < widths[-1], context.mesh, is_heavy, is_capped=is_capped)
        for width in widths
    ]


def _factor_speeds_steps(structure: Structure) -> bool:
    """Say whether a sparse factor is worth using as a preconditioner.

    Rotations and phases vary smoothly over a graph, and a factor finds such moves at once. But the
    signs of a cut are disordered. There a factor saves fewer products than its solves cost, except
    along a chain.
    """
    has_phases = any(block.cone == "hermitian" for block in structure.blocks)
    has_rotations = structure.planned(plan_pattern).graph.ends.size > 0
    levels = structure.planned(level_sizes)
    return has_phases or has_rotations or len(levels) > _CHAIN * levels.max()
