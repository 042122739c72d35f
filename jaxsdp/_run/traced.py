"""Run the attempts of one route on traced values.

Under `jit` the attempts are branches of one program. Under `vmap` alone, or with `inline=False`,
each is a program of its own, which is compiled only once some member of the batch needs it. In both
cases an attempt and its repeat are two turns of one loop, so that they share their code.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call, is_compiled_whole
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.routines import Effort
from jaxsdp._backend.tracing import (
    Numeric,
    blank,
    for_any_member,
    iterate,
    only_if,
    select,
    without_derivatives,
)
from jaxsdp._core.loop import History
from jaxsdp._core.method import AnyMethod, Start
from jaxsdp._core.results import Answer, Budget, Ending, Request, Warm, better
from jaxsdp._data.status import is_final, is_solved
from jaxsdp._run import derivatives, stages
from jaxsdp._run.attempts import Attempt, Condition, Route
from jaxsdp._run.derivatives import Found
from jaxsdp._run.options import Options
from jaxsdp._run.round_off import Suspects
from jaxsdp._run.routes import forward, or_better, suspects_of


class _Branch(NamedTuple):
    """The part of an attempt that is compiled into a program. Its budget is an argument."""

    method: AnyMethod | None
    condition: Condition
    may_repeat: bool


class _Program(NamedTuple):
    """The static description of a program that runs some attempts."""

    route: Route
    branches: tuple[_Branch, ...]
    max_steps: int
    is_wide: bool  # whether it runs in 64-bit mode
    joins_results: bool  # into few arrays, since Python passes them on to the next program


class _Outcome(NamedTuple):
    """The result of the attempts so far."""

    found: Found
    history: History
    is_open: Numeric  # whether another attempt might do better


def follow_traced(
    route: Route, attempts: Iterable[Attempt], request: Request, warm: Warm | None, options: Options
) -> Answer:
    """Run the attempts, and return the route's answer with its derivatives."""
    fixed = without_derivatives(request)
    is_wide = options.precision.is_wide
    is_one_program = options.inline and is_compiled_whole((fixed, warm))

    def run_program(group: list[tuple[_Branch, Budget]], so_far: _Outcome | None) -> _Outcome:
        branches, budgets = zip(*group, strict=True)
        methods = [branch.method or route.method for branch in branches]
        tables = [
            method.tables(route.structure, solves=branch.method is not None)
            for method, branch in zip(methods, branches, strict=True)
        ]
        effort = max(stages.effort_of(method, route.structure) for method in methods)
        program = _Program(route, branches, options.max_steps, is_wide, not is_one_program)
        arguments = tables, suspects_of(route, options), budgets, fixed, warm, so_far
        return call(
            _solve_traced, (program, effort), *arguments, is_wide=is_wide, inline=options.inline
        )

    listed = _as_branches(list(attempts))
    first, *later = [listed] if is_one_program else [[each] for each in listed]
    outcome = run_program(first, None)
    for group in later:
        is_needed = for_any_member(outcome.is_open)
        outcome = only_if(is_needed, partial(run_program, group, outcome), outcome)

    answer = derivatives.differentiable(route, request, outcome.found, outcome.history, options)
    if not options.checks_derivatives:
        return answer
    passes = derivatives.check_traced(route, fixed, outcome.found, options)
    return answer._replace(centered=is_solved(answer.status) & passes)


def _as_branches(attempts: list[Attempt]) -> list[tuple[_Branch, Budget]]:
    """Return each attempt's branch and budget. A repeat becomes part of the attempt before it."""
    branches: list[tuple[_Branch, Budget]] = []
    for attempt in attempts:
        if attempt.condition is Condition.WANTS_REPEAT:
            branch, budget = branches.pop()
            branches.append((branch._replace(may_repeat=True), budget))
        else:
            branch = _Branch(attempt.method, attempt.condition, may_repeat=False)
            branches.append((branch, jax.tree.map(np.float32, attempt.budget)))
    return branches


def _solve_traced(
    program: _Program,
    effort: Effort,
    tables: list,
    suspects: Suspects | None,
    budgets: tuple[Budget, ...],
    given: Request,
    warm: Warm | None,
    so_far: _Outcome | None,
) -> _Outcome:
    """Run the branches whose conditions hold, and judge the best of all endings so far."""
    route = program.route
    requests, warm = forward(route, suspects, given, warm)
    request = requests[-1]
    # Nobody can read the history or the errors of a traced model, so they are not computed.
    is_model = request.offset is not None

    def run_branch(k: int, best: Ending | None) -> Ending:
        method = program.branches[k].method
        if method is None:
            return call(stages.search, (route.method, effort), tables[k], request, best)

        def run_once(earlier: Ending | None) -> Ending:
            warm_start = method.warm_start(route.structure, request.values, warm)
            start = Start(warm_start, earlier, budgets[k])
            ending = stages.run_whole(method, effort, program.max_steps, tables[k], request, start)
            return ending._replace(history=None) if is_model else ending  # type: ignore[arg-type]

        if program.branches[k].may_repeat:
            return _with_repeat(run_once, like=(request, warm))
        return run_once(None)

    best = None
    if so_far is not None:
        ending, _ = so_far.found.unpacked()
        best = ending._replace(history=in_precision(so_far.history, request.tol.dtype))
    for k, branch in enumerate(program.branches):
        if best is None:
            best = run_branch(k, None)
        else:
            best = or_better(best, branch.condition, partial(run_branch, k, best))
    assert best is not None

    last_tables = route.method.tables(route.structure, solves=False)
    answer = call(stages.conclude, (route.method,), last_tables, request, best)
    if is_model:
        no_errors = np.zeros(answer.errors.shape, answer.errors.dtype)
        answer = answer._replace(errors=no_errors)  # type: ignore[arg-type]
    found, history = derivatives.packed(best, answer, given, program.is_wide, program.joins_results)
    return _Outcome(found, history, is_open=~is_final(best.status))


class _Runs(NamedTuple):
    done: Array
    ending: Ending


def _with_repeat(run_once: Callable[[Ending | None], Ending], like: object) -> Ending:
    """Run an attempt, and once more if its ending asks for that.

    In a batch, the members that want no repeat make their first run again.
    """

    def proceeds(runs: _Runs) -> Array:
        return (runs.done == 0) | ((runs.done == 1) & for_any_member(runs.ending.wants_repeat))

    def turn(runs: _Runs) -> _Runs:
        old = runs.ending
        new = run_once(old)
        return _Runs(done=runs.done + 1, ending=select(old.wants_repeat, better(old, new), new))

    start = _Runs(done=jnp.int32(0), ending=blank(lambda: run_once(None)))
    return iterate(proceeds, turn, start, like).ending
