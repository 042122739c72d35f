"""Plan a call: from a problem's structure, the options and the context to a list of attempts.

The planner is a pure function of these, and it compiles nothing. The list is lazy, since most
solves end with its first entry, and pricing a later one can take as long as a solve.

Each level below yields the attempts for one form of the problem, and then those for its fallback.

    plan_model       with a norm as its square;    then with the norm as a cone
    _plan_sieved     without indices that vanish;  then with them
    _plan_with_face  as it is;                     then on a face of the cone
    _plan_standard   by the low-rank method;       then by the dense methods
    _plan_dense      split into cliques;           then without cliques
    _plan_shapes     padded to a shared shape;     then in its own shape
    _plan_methods    splitting on trial;           then the main method, a repeat of it with
                                                   another scaling, and a search for a certificate
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxsdp._backend.linalg import in_precision
from jaxsdp._core.method import AnyMethod
from jaxsdp._core.results import Budget
from jaxsdp._data.smooth import SmoothForm
from jaxsdp._data.structure import Structure, Values, with_dense_cost
from jaxsdp._errors import InputError
from jaxsdp._methods import work
from jaxsdp._methods.factored import Factored
from jaxsdp._methods.paper import Paper
from jaxsdp._methods.splitting import Splitting
from jaxsdp._presolve.chain import Chain
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.standard import chordal
from jaxsdp._presolve.standard.as_model import AsModel
from jaxsdp._presolve.standard.cost_forms import DenseCost
from jaxsdp._presolve.standard.face import Face, FaceCheck, plan_face
from jaxsdp._presolve.standard.hidden_face import HiddenFaceCheck, may_hide_face
from jaxsdp._presolve.standard.rounding import plan_rounding
from jaxsdp._presolve.standard.selection import Selection
from jaxsdp._presolve.standard.sieve import plan_sieve
from jaxsdp._presolve.standard.split_variables import plan_merging
from jaxsdp._presolve.standard.vanishing import find_vanishing, may_show_face
from jaxsdp._run import memory, trials
from jaxsdp._run.attempts import (
    Attempt,
    Condition,
    Context,
    Form,
    Origin,
    Rewritings,
    Route,
    certificate_search,
)
from jaxsdp._run.low_rank_plan import plan_low_rank
from jaxsdp._run.options import Options
from jaxsdp._run.smooth_methods import smooth_methods


class _Freedom(NamedTuple):
    """The optional rewritings that the kind of call allows."""

    # This says whether a selection of X's entries, such as cliques, may be solved in place of X.
    # None rules out all selections, so that none is planned.
    may_select: Callable[[Selection], bool] | None
    may_pad: bool  # to a shape that other problems share


def plan_problem(
    structure: Structure, constants: Values, origin: Origin, options: Options, context: Context
) -> Iterator[Attempt]:
    """Plan the solve of a `Problem`. `constants` has NaN for the values that are not known."""
    if origin is Origin.MODEL_FILE and _may_reshape(structure, options, context):
        yield from _plan_as_model(structure, constants, options, context)
    has_fixed_zeros = origin is not Origin.ARRAYS
    form = Form(options.conversions, structure, constants, has_fixed_zeros)
    # These rewritings need the whole answer on the host, and they hold only for the values at hand.
    may_select = (lambda _: True) if context.is_plain else None
    yield from _plan_sieved(form, options, context, _Freedom(may_select, may_pad=context.is_plain))


def _plan_as_model(
    structure: Structure, constants: Values, options: Options, context: Context
) -> Iterator[Attempt]:
    """Plan a file's problem as the model that it came from, which has more rewritings."""
    as_model = structure.remembered(
        "model", np.zeros(0), lambda: AsModel(*with_dense_cost(structure, constants))
    )
    before = (as_model,) if structure.cost is None else (DenseCost(structure), as_model)
    attempts = plan_model(partial(as_model.model.chain, False), options, context, before)
    return _named(attempts, "as a model")


def plan_model(
    chain_of: Callable[[bool], Chain], options: Options, context: Context, before: Rewritings = ()
) -> Iterator[Attempt]:
    """Plan the solve of a conic model.

    Args:
        chain_of: Gives the model's rewritings. It takes whether a norm must stay a cone.
        options: Those of the call.
        context: That of the call.
        before: The rewritings that lead to the model.
    """
    chain = chain_of(False)
    yield from _plan_chain(chain, options, context, before)
    if chain.squares_a_norm:
        attempts = _plan_chain(chain_of(True), options, context, before)
        yield from _as_fallback(attempts, "with the norm as a cone")


def _plan_chain(
    chain: Chain, options: Options, context: Context, before: Rewritings
) -> Iterator[Attempt]:
    def may_select(selection: Selection) -> bool:
        """A traced call cannot complete X outside its cliques, so no output may lie there."""
        if context.is_plain or not selection.adds_rows:
            return True
        return not chain.reads_outside(selection.support, options.outputs)  # type: ignore[arg-type]

    form = Form(
        rewritings=(*options.conversions, *before, chain),
        structure=chain.structure,
        constants=chain.constants,
        has_fixed_zeros=True,
        answers_with_y=isinstance(chain.form, DualForm),
    )
    # A model with parameters is there to be solved again, so it gets programs of its own shape.
    may_pad = context.is_plain and not chain.parameter_count
    return _plan_sieved(form, options, context, _Freedom(may_select, may_pad))


def plan_smooth(
    chain: Chain, smooth: SmoothForm, options: Options, context: Context, before: Rewritings
) -> Iterator[Attempt]:
    """Plan the solve of a model that has a smooth part."""
    structure = chain.structure
    methods = smooth_methods(structure, smooth, options.itemsize, context)
    needed = options.itemsize * structure.planned(methods[0].offer).held
    memory.refuse_unless_factor_fits(needed, structure, context)
    for method in methods:
        route = Route((*options.conversions, *before, chain), structure, method)
        how = ", by CG" if method.most_products else ""
        yield Attempt(f"factored with a smooth part{how}", route, method)
    # With linear constraints alone, infeasibility does not depend on the smooth part. The search
    # takes b = 0, so no ray can claim that the model is unbounded.
    if not smooth.has_rows:
        yield certificate_search(route)


def _named(attempts: Iterator[Attempt], how: str) -> Iterator[Attempt]:
    for attempt in attempts:
        yield attempt._replace(name=f"{attempt.name}, {how}")


def _as_fallback(attempts: Iterator[Attempt], how: str) -> Iterator[Attempt]:
    """Yield the attempts so that they begin only if the earlier ones have stalled."""
    named = _named(attempts, how)
    yield next(named)._replace(condition=Condition.FALLS_SHORT)
    yield from named


def _may_reshape(structure: Structure, options: Options, context: Context) -> bool:
    """Say whether the problem may be solved in other variables, as a model or on a face."""
    is_linear = not structure.is_complex and not any(structure.quadratics)
    is_on_host = context.is_plain and not context.is_spread
    is_usual = options.smoothing is None and options.method in ("auto", "factored")
    return is_linear and is_on_host and is_usual


def _plan_sieved(
    form: Form, options: Options, context: Context, freedom: _Freedom
) -> Iterator[Attempt]:
    """Plan without the indices at which X must vanish, if there are any, and then with them."""
    if not context.is_known:  # The other calls share their programs, whatever b is.
        context = context._replace(may_have_face=not (np.abs(form.constants.b) > 0).all())
    sieved = _sieved(form, options, context)
    if sieved is not None:
        yield from _named(_plan_with_face(sieved, options, context, freedom), "sieved")
    # A sieved problem has been tried on the face already.
    yield from _plan_with_face(form, options, context, freedom, tries_face=sieved is None)


def _sieved(form: Form, options: Options, context: Context) -> Form | None:
    """Return the form without its vanishing indices, or None if it has none or must keep them."""
    # A smoothed problem needs an interior, and the sieve's answer is dense.
    if options.smoothing is not None or options.method == "low_rank" or context.is_spread:
        return None
    vanishing = find_vanishing(form.structure, form.constants)
    if vanishing is None or not memory.dense_fits(form.structure, options, context):
        return None
    # A traced call might go on to the low-rank method, and all its answers must have one shape.
    if not context.is_known and options.method == "auto" and trials.has_large_block(form.structure):
        return None
    form = form.with_dense_cost()
    sieve = plan_sieve(form.structure, vanishing, form.answers_with_y)
    return form.after(sieve)._replace(constants=sieve.values(form.constants))


def _plan_with_face(
    form: Form, options: Options, context: Context, freedom: _Freedom, tries_face: bool = True
) -> Iterator[Attempt]:
    """Plan the problem as it is, and then on the face that its semidefinite rows confine X to."""
    find_face = cache(partial(_find_face, form, options, context))
    checked = form
    # These checks withdraw a verdict that rests on entries outside a face. They work in NumPy, on
    # the answer. A smoothed problem that is solved has an interior, so it needs none.
    is_on_host = context.is_plain and not context.is_spread
    if is_on_host and options.smoothing is None and may_hide_face(form.structure):
        rounded_to = np.dtype(np.float32) if options.has_rounded_data else options.precision.working
        checked = checked.after(HiddenFaceCheck(form.structure, rounded_to, form.answers_with_y))
    if context.is_plain and may_show_face(form.structure, form.constants):
        face = find_face()
        if face is not None:
            checked = checked.after(FaceCheck(form.structure, face))
    yield from _plan_standard(checked, options, context, freedom)

    face = find_face() if tries_face else None
    if face is not None:
        rewritings = form.with_dense_cost().after(face).rewritings
        attempts = _plan_shapes(rewritings, face.structure, options, context, may_pad=True)
        yield from _as_fallback(attempts, "on a face")


def _find_face(form: Form, options: Options, context: Context) -> Face | None:
    if not _may_reshape(form.structure, options, context):
        return None
    if not (form.has_known_constraints and memory.dense_fits(form.structure, options, context)):
        return None
    constants = in_precision(form.constants, options.precision.working)
    return plan_face(*with_dense_cost(form.structure, constants), form.answers_with_y)


def _plan_standard(
    form: Form, options: Options, context: Context, freedom: _Freedom
) -> Iterator[Attempt]:
    """Plan the low-rank method where it suits, and then the dense methods where they can follow."""
    low_rank = plan_low_rank(form, options, context)
    yield from low_rank.attempts
    if low_rank.has_fallback:
        yield from _plan_dense(form, options, context, freedom)


def _plan_dense(
    form: Form, options: Options, context: Context, freedom: _Freedom
) -> Iterator[Attempt]:
    """Plan the dense methods on the cliques of sparse blocks, and then on larger parts of them."""
    may_select = freedom.may_select
    memory.refuse_unless_points_fit(form.structure, options, context, may_select is not None)
    form = form.with_dense_cost()
    needs_whole_blocks = options.smoothing is not None or options.method == "paper"
    if may_select is None or needs_whole_blocks or form.structure.is_complex or context.is_spread:
        yield from _plan_shapes(form.rewritings, form.structure, options, context, freedom.may_pad)
        return

    def plan_selected(selection: Selection | None) -> Iterator[Attempt]:
        """Plan on these entries of X, with any variables that were split in two merged again."""
        selected = form
        if selection is not None:
            constants = selection.values(form.constants)
            selected = form.after(selection)._replace(
                structure=selection.structure, constants=constants
            )
        merging = plan_merging(selected.structure, selected.constants)
        if merging is not None:
            selected = selected.after(merging)._replace(structure=merging.structure)
        return _plan_shapes(
            selected.rewritings, selected.structure, options, context, freedom.may_pad
        )

    cliques = chordal.plan_splitting(form.structure, form.constants)
    if cliques is not None and not may_select(cliques):
        cliques = None
    yield from plan_selected(cliques)
    # The equations between cliques can cost the last digit, so whole components come next.
    if cliques is not None and cliques.adds_rows:
        whole = form.structure if cliques.coarser is None else cliques.coarser.structure
        if memory.has_small_blocks(whole):
            yield from _as_fallback(plan_selected(cliques.coarser), "without cliques")


def _plan_shapes(
    rewritings: Rewritings, structure: Structure, options: Options, context: Context, may_pad: bool
) -> Iterator[Attempt]:
    """Plan a small problem in a shape that shares its programs with others, and then in its own.

    Padding changes the path of a solve, so the second may succeed where the first has stalled.
    """
    padding = None
    if may_pad and options.method in ("auto", "factored") and not context.is_spread:
        padding = structure.planned(plan_rounding)
    if padding is not None:
        route = Route((*rewritings, padding), padding.structure, Factored(prices=context.prices))
        for attempt in _plan_methods(route, trial=None):
            how = "" if attempt.method is None else ", in a shared shape"
            yield attempt._replace(name=attempt.name + how)
    method, trial = _choose_method(structure, options, context)
    attempts = _plan_methods(Route(rewritings, structure, method), trial)
    yield from attempts if padding is None else _as_fallback(attempts, "in its own shape")


def _plan_methods(route: Route, trial: Budget | None) -> Iterator[Attempt]:
    name = route.method.name
    if trial is not None:
        yield Attempt("splitting on trial", route, Splitting(), budget=trial)
    yield Attempt(name, route, route.method)
    if not isinstance(route.method, Paper):
        yield Attempt(f"{name} with another scaling", route, route.method, Condition.WANTS_REPEAT)
    yield certificate_search(route)


def _choose_method(
    structure: Structure, options: Options, context: Context
) -> tuple[AnyMethod, Budget | None]:
    """Return the main method, and the budget of splitting if that is tried first.

    Raises:
        InputError: If the method that the caller has named cannot solve this problem.
    """
    if options.method == "paper" and not all(cone.is_symmetric for cone in structure.space.cones):
        raise InputError(
            "method 'paper' does not cover exponential and power cones; use another method"
        )
    memory.refuse_unless_points_fit(structure, options, context)
    if options.method == "paper":
        return Paper(), None
    if options.method == "splitting":
        return Splitting(), None
    prices = context.prices
    factored = Factored(members=context.members, prices=prices, may_have_face=context.may_have_face)
    needed = options.itemsize * work.factor_offer(structure, prices=prices).held
    if options.method != "auto":
        memory.refuse_unless_factor_fits(needed, structure, context, "; use method 'splitting'")
        return factored, None
    if needed > context.memory / 2:  # The rest of the solve needs memory too.
        return Splitting(), None
    return factored, trials.splitting_trial(structure, context)
