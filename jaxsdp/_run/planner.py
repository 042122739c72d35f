"""The one planner: from a problem's structure, the options and the kind of call to a flat list of attempts.

It is a pure function of these, and compiles nothing. The list is lazy, since most solves end with its first entry, and
pricing a later one can take as long as a solve.
"""

from collections.abc import Callable, Generator, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxsdp._backend.linalg import in_precision
from jaxsdp._core.method import AnyMethod
from jaxsdp._core.results import Budget
from jaxsdp._data.smooth import SmoothForm
from jaxsdp._data.structure import Structure, Values, with_dense_cost
from jaxsdp._errors import InputError
from jaxsdp._methods.factored import Factored
from jaxsdp._methods.low_rank import sizing
from jaxsdp._methods.low_rank.free_rows import find_free_rows
from jaxsdp._methods.low_rank.method import LowRank
from jaxsdp._methods.low_rank.quadratics import pinned_order, plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import cheap_elimination, level_sizes
from jaxsdp._methods.low_rank.with_factor import ProvedByFactor, WithFactor
from jaxsdp._methods.paper import Paper
from jaxsdp._methods.splitting import Splitting
from jaxsdp._presolve.chain import Chain
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard import chordal
from jaxsdp._presolve.standard.as_model import AsModel
from jaxsdp._presolve.standard.cost_forms import DenseCost, FormedPoint, ListedCost
from jaxsdp._presolve.standard.face import Face, FaceCheck, plan_face
from jaxsdp._presolve.standard.hidden_face import HiddenFaceCheck, may_hide_face
from jaxsdp._presolve.standard.rounding import plan_rounding
from jaxsdp._presolve.standard.selection import Selection
from jaxsdp._presolve.standard.sieve import plan_sieve
from jaxsdp._presolve.standard.split_variables import plan_merging
from jaxsdp._presolve.standard.vanishing import find_vanishing, may_show_face
from jaxsdp._run import prices
from jaxsdp._run.attempts import Attempt, Condition, Context, Origin, Route
from jaxsdp._run.options import Options
from jaxsdp._run.smooth_methods import smooth_methods

Rewritings = tuple[Rewriting, ...]

_MOST_WHOLE_ORDER = (
    2000  # of a block that is solved whole where its cliques or its low-rank form have fallen short
)
_HEAVY_PRODUCT = 1e7  # nanoseconds, from which a solve is worth the wait for XLA's best code


class Given(NamedTuple):
    """A standard form, and what is known of it."""

    rewritings: Rewritings  # that lead to it
    structure: Structure
    constants: Values  # with NaN for what is not known
    has_fixed_zeros: bool  # whether C is zero in the same places in every call
    answers_with_y: bool = False  # whether y holds a model's variables


def plan_problem(
    structure: Structure, constants: Values, origin: Origin, options: Options, context: Context
) -> Iterator[Attempt]:
    """The rewritings of a problem need the whole answer on the host, and hold only for the values at hand."""
    dense: Rewritings = () if structure.cost is None else (DenseCost(structure),)
    if _may_reshape(structure, options, context) and origin is Origin.MODEL_FILE:
        as_model = structure.remembered(
            "model", np.zeros(0), lambda: AsModel(*with_dense_cost(structure, constants))
        )
        attempts = plan_model(
            partial(as_model.model.chain, False), options, context, (*dense, as_model)
        )
        yield from (attempt._replace(name=f"{attempt.name}, as a model") for attempt in attempts)
    given = Given(
        options.conversions, structure, constants, has_fixed_zeros=origin is not Origin.ARRAYS
    )
    may_take = (lambda _: True) if context.is_plain else None
    yield from _plan_sieved(given, options, context, may_take, may_round=context.is_plain)


def _may_reshape(structure: Structure, options: Options, context: Context) -> bool:
    is_simple = not (structure.is_complex or any(structure.quadratics) or context.is_spread)
    return (
        is_simple
        and context.is_plain
        and options.smoothing is None
        and options.method in ("auto", "factored")
    )


def plan_model(
    chain_of: Callable[[bool], Chain], options: Options, context: Context, before: Rewritings = ()
) -> Iterator[Attempt]:
    """`chain_of` takes whether a norm must stay a cone. A traced call cannot complete split outputs."""
    for keeps_norm in False, True:
        chain = chain_of(keeps_norm)

        def may_take(selection: Selection, chain: Chain = chain) -> bool:
            return context.is_plain or not (
                selection.adds_rows and chain.reads_outside(selection.support, options.outputs)  # type: ignore[arg-type]
            )

        given = Given(
            (*options.conversions, *before, chain),
            chain.structure,
            chain.constants,
            has_fixed_zeros=True,
            answers_with_y=isinstance(chain.form, DualForm),
        )
        # A model with parameters is there to be solved again, so it gets programs of its own shape.
        attempts = _plan_sieved(
            given,
            options,
            context,
            may_take,
            may_round=context.is_plain and not chain.parameter_count,
        )
        yield from _falling_back(attempts, "with the norm as a cone") if keeps_norm else attempts
        if not chain.squares_a_norm:
            return


def plan_smooth(
    chain: Chain, smooth: SmoothForm, options: Options, context: Context, before: Rewritings
) -> Iterator[Attempt]:
    structure = chain.structure
    methods = smooth_methods(structure, smooth, options.itemsize, context)
    _refuse_unless_factor_fits(
        options.itemsize * structure.planned(methods[0].offer).held, structure, context, ""
    )
    for method in methods:
        route = Route((*options.conversions, *before, chain), structure, method)
        yield Attempt(
            "factored with a smooth part" + ", by CG" * bool(method.most_products), route, method
        )
    if (
        not smooth.has_rows
    ):  # infeasibility does not depend on g, and with b = 0 no ray can claim that it is unbounded
        yield Attempt("a search for a certificate", route, None)


def _falling_back(attempts: Iterator[Attempt], how: str) -> Iterator[Attempt]:
    for k, attempt in enumerate(attempts):
        yield attempt._replace(
            name=f"{attempt.name}, {how}",
            condition=attempt.condition if k else Condition.FALLS_SHORT,
        )


def _plan_sieved(
    given: Given,
    options: Options,
    context: Context,
    may_take: Callable[[Selection], bool] | None,
    may_round: bool,
) -> Iterator[Attempt]:
    """Without the indices at which X must vanish, if there are any, and then the whole problem."""
    if not context.is_known:  # the other calls share their programs, whatever b is
        context = context._replace(may_have_face=not (np.abs(given.constants.b) > 0).all())
    sieved = _sieved(given, options, context)
    if sieved:
        for attempt in _plan_with_face(sieved, options, context, may_take, may_round):
            yield attempt._replace(name=f"{attempt.name}, sieved")
    # The sieved problem has been tried on the same face.
    yield from _plan_with_face(given, options, context, may_take, may_round, tries_face=not sieved)


def _plan_with_face(
    given: Given,
    options: Options,
    context: Context,
    may_take: Callable[[Selection], bool] | None,
    may_round: bool,
    tries_face: bool = True,
) -> Iterator[Attempt]:
    """The problem as it is, and if that falls short, on the face of its semidefinite rows."""

    @cache
    def face() -> Face | None:
        structure = given.structure
        constants = given.constants
        if not _may_reshape(structure, options, context):
            return None
        is_known = np.isfinite(constants.A).all() and np.isfinite(constants.b).all()
        if not (is_known and prices.dense_fits(structure, options.itemsize, context)):
            return None
        constants = in_precision(constants, options.precision.working)
        return plan_face(*with_dense_cost(structure, constants), given.answers_with_y)

    checks = _hidden_face_check(given, options, context)
    if context.is_plain and may_show_face(given.structure, given.constants) and (found := face()):
        checks += (FaceCheck(given.structure, found),)
    checked = given._replace(rewritings=(*given.rewritings, *checks))
    yield from _plan_standard(checked, options, context, may_take, may_round)
    if tries_face and (found := face()):
        rewritings = (*_with_dense_cost(given).rewritings, found)
        attempts = _plan_shapes(rewritings, found.structure, options, context, may_round=True)
        yield from _falling_back(attempts, "on a face")


def _hidden_face_check(given: Given, options: Options, context: Context) -> Rewritings:
    """It works in NumPy, on the answer. A smoothed problem that is solved has an interior."""
    is_on_host = context.is_plain and not context.is_spread
    if not (is_on_host and options.smoothing is None and may_hide_face(given.structure)):
        return ()
    rounded_to = np.dtype(np.float32) if options.has_rounded_data else options.precision.working
    return (HiddenFaceCheck(given.structure, rounded_to, given.answers_with_y),)


def _with_dense_cost(given: Given) -> Given:
    if given.structure.cost is None:
        return given
    structure, constants = with_dense_cost(given.structure, given.constants)
    rewritings = (*given.rewritings, DenseCost(given.structure))
    return given._replace(rewritings=rewritings, structure=structure, constants=constants)


def _sieved(given: Given, options: Options, context: Context) -> Given | None:
    """A smoothed problem needs an interior. The sieve's answer is dense, unlike a low-rank one."""
    structure, constants = given[1:3]
    if options.smoothing is not None or options.method == "low_rank" or context.is_spread:
        return None
    vanishing = find_vanishing(structure, constants)
    if vanishing is None or not prices.dense_fits(structure, options.itemsize, context):
        return None
    if not context.is_known and options.method == "auto" and prices.has_large_block(structure):
        return None
    rewritings, structure, constants = _with_dense_cost(given)[:3]
    sieve = plan_sieve(structure, vanishing, given.answers_with_y)
    constants = sieve.values(constants)
    return given._replace(rewritings=(*rewritings, sieve), structure=structure, constants=constants)


def _plan_standard(
    given: Given,
    options: Options,
    context: Context,
    may_take: Callable[[Selection], bool] | None,
    may_round: bool,
) -> Iterator[Attempt]:
    has_fallback = yield from _plan_low_rank(given, options, context)
    if not has_fallback:
        return
    prices.refuse_unless_points_fit(
        given.structure, options, context, may_split=may_take is not None
    )
    rewritings, structure, constants = _with_dense_cost(given)[:3]
    if (
        options.smoothing is not None
        or options.method == "paper"
        or structure.is_complex
        or context.is_spread
    ):
        may_take = None
    split = may_take and chordal.plan_splitting(structure, constants)
    split = split if may_take and split and may_take(split) else None
    for is_fallback, selection in enumerate(_coarsenings(split, structure)):
        selections: list[Selection] = [selection] if selection else []
        inner = selection.structure if selection else structure
        merged = may_take and plan_merging(
            inner, selection.values(constants) if selection else constants
        )
        if merged:
            selections = [*selections, merged]
            inner = merged.structure
        attempts = _plan_shapes((*rewritings, *selections), inner, options, context, may_round)
        yield from _falling_back(attempts, "without cliques") if is_fallback else attempts


def _coarsenings(
    split: chordal.Chordal | None, structure: Structure
) -> list[chordal.Chordal | None]:
    """The equations between cliques can cost the last digit, so whole components come next if they are small enough."""
    if split is None or not split.adds_rows:
        return [split]
    blocks = (split.coarser.structure if split.coarser else structure).blocks
    fits = max(block.size for block in blocks if len(block.shape) == 2) <= _MOST_WHOLE_ORDER
    return [split, split.coarser] if fits else [split]


def _plan_shapes(
    rewritings: Rewritings,
    structure: Structure,
    options: Options,
    context: Context,
    may_round: bool,
) -> Iterator[Attempt]:
    """Padding changes the path of a solve. If that path ends short, the problem is solved in its own shape."""
    is_wanted = may_round and options.method in ("auto", "factored") and not context.is_spread
    if rounding := is_wanted and structure.planned(plan_rounding):
        for attempt in _plan_methods(
            Route((*rewritings, rounding), rounding.structure, Factored(prices=context.prices)),
            None,
        ):
            yield (
                attempt._replace(name=f"{attempt.name}, in a shared shape")
                if attempt.method
                else attempt
            )
    method, trial = _choose_method(structure, options, context)
    attempts = _plan_methods(Route(rewritings, structure, method), trial)
    yield from _falling_back(attempts, "in its own shape") if rounding else attempts


def _plan_methods(route: Route, trial: Budget | None) -> Iterator[Attempt]:
    name = route.method.name
    if trial:
        yield Attempt("splitting on trial", route, Splitting(), budget=trial)
    yield Attempt(name, route, route.method)
    if not isinstance(route.method, Paper):
        yield Attempt(f"{name} with another scaling", route, route.method, Condition.WANTS_REPEAT)
    yield Attempt("a search for a certificate", route, None)


def _choose_method(
    structure: Structure, options: Options, context: Context
) -> tuple[AnyMethod, Budget | None]:
    """The last method, and the budget of splitting if that goes first. One that cannot run is refused."""
    if options.method == "paper" and not all(cone.is_symmetric for cone in structure.space.cones):
        raise InputError(
            "method 'paper' does not cover exponential and power cones; use another method"
        )
    prices.refuse_unless_points_fit(structure, options, context)
    if options.method in ("paper", "splitting"):
        return Paper() if options.method == "paper" else Splitting(), None
    factored = Factored(
        members=context.members, prices=context.prices, may_have_face=context.may_have_face
    )
    needed = prices.factor_bytes(structure, options, context)
    if options.method == "auto":
        return (
            (Splitting(), None)
            if needed > context.memory / 2
            else (factored, prices.splitting_trial(structure, context))
        )
    _refuse_unless_factor_fits(needed, structure, context, "; use method 'splitting'")
    return factored, None


def _refuse_unless_factor_fits(
    needed: float, structure: Structure, context: Context, advice: str
) -> None:
    if needed > context.memory:
        raise InputError(
            f"method 'factored' would need {needed / 1e9:,.0f} GB of memory for its {structure.m:,} constraints, and "
            f"there are {context.memory / 1e9:,.0f} GB{advice}"
        )


def _plan_low_rank(
    given: Given, options: Options, context: Context
) -> Generator[Attempt, None, bool]:
    """Its attempts, if any. Return whether the dense methods follow."""
    rewritings, structure, constants, has_fixed_zeros, _ = given
    is_named = options.method == "low_rank"
    if uncovered := sizing.uncovered(structure, options.smoothing is not None):
        if is_named:
            raise InputError(f"method 'low_rank' does not cover {uncovered}; use another method")
        return True
    if not is_named and (options.method != "auto" or not prices.has_large_block(structure)):
        return True
    is_new_pattern = structure.cost is None and not has_fixed_zeros
    if structure.cost is None and (listed := sizing.with_listed_cost(structure, constants)):
        rewritings = (*rewritings, ListedCost(listed))
        structure = listed
    if structure.cost is None and not is_named:
        return True
    methods = _low_rank_methods(structure, constants, options, context)
    has_fallback = not is_named and prices.dense_fits(structure, options.itemsize, context)
    budget = Budget()
    if (
        not (is_named or isinstance(methods[0], WithFactor))
        and context.is_plain
        and prices.prefers_cliques(structure, options.itemsize, context)
    ):
        return True
    if has_fallback:
        if (trial := prices.low_rank_trial(structure, methods[0], is_new_pattern, context)) is None:
            return True
        # A traced call holds the memory of all its attempts, and the shapes of their answers must agree.
        is_small = (
            max(block.size for block in structure.blocks if len(block.shape) == 2)
            <= _MOST_WHOLE_ORDER
        )
        has_fallback = context.is_known or (is_small and options.rank is None)
        if not (has_fallback or methods[0].pinned):
            return True
        budget = trial if has_fallback else budget
        rewritings += (FormedPoint(),) * (has_fallback and not context.is_known)
    route = Route(rewritings, structure, methods[0], is_spread=bool(context.mesh))
    for k, method in enumerate(methods):
        yield Attempt(
            f"low_rank with {method.width} columns{method.note}",
            route,
            method,
            Condition.WANTS_REPEAT if k else Condition.UNSOLVED,
            budget,
        )
        # More columns cannot help an infeasible problem. Pinned constraints whose values are known can be met.
        if not (
            k
            or has_fallback
            or (method.pinned and np.isfinite(constants.b).all() and np.isfinite(constants.A).all())
        ):
            yield Attempt("a search for a certificate", route, None)
    return has_fallback


def _low_rank_methods(
    structure: Structure, constants: Values, options: Options, context: Context
) -> list[LowRank]:
    """One for each width. A traced call has a single one: `rank`, or the second of a plain call."""
    pattern = structure.planned(plan_pattern)
    pinned = pinned_order(pattern, constants)
    method: Callable[..., LowRank] = LowRank
    if has_factor := bool(pinned and not context.mesh and structure.planned(cheap_elimination)):
        is_free = bool(find_free_rows(pattern).any())
        preconditions = is_free or prices.factor_speeds_steps(structure)
        method = partial(WithFactor, has_free_rows=is_free) if preconditions else ProvedByFactor
    separator = int(structure.planned(level_sizes).max()) if has_factor else None
    widths = sizing.widths(
        structure,
        pinned,
        options.rank,
        options.known_tol,
        context.memory / options.itemsize,
        separator,
    )
    if context.is_known:
        widths = [width for width in widths if width >= context.warm_columns] or widths[-1:]
    else:
        widths = widths[: None if options.rank else 2][-1:]
    is_heavy = pattern.product_cost(widths[0]) > _HEAVY_PRODUCT
    is_capped = options.rank is not None
    return [
        method(pinned, width, width < widths[-1], context.mesh, is_heavy, is_capped=is_capped)
        for width in widths
    ]
