"""`solve`: check the options, presolve, run, and answer in the caller's terms."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.status import is_solved
from jaxsdp._data.structure import Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._presolve.standard.chain import solve_standard
from jaxsdp._problem import Problem, require_problem
from jaxsdp._run.options import DEFAULT_STEPS, Options, check_options
from jaxsdp._run.stages import Answer, Warm
from jaxsdp._solution import Solution


def solve(
    problem: Problem,
    tol: Any = None,
    max_steps: int = DEFAULT_STEPS,
    method: str = "auto",
    warm_start: Solution | None = None,
    smoothing: Any = None,
    verbose: bool = False,
    time_limit: float | None = None,
    rank: int | None = None,
) -> Solution:
    """Solve a problem and its dual. The result is differentiable in the problem's values and in `smoothing`.

    Args:
        problem: A `Problem`.
        tol: The largest error that counts as optimal. The default is 1e-8 in float64 and 1e-4 in float32, and
            the least is 1e-15 and 1e-6.
        max_steps: The most steps that an attempt takes. Another value compiles again.
        method: "factored", "splitting", "low_rank" or "paper". "auto" chooses among the first three, by cost and by
            progress.
        warm_start: The solution of a nearby problem with the same shapes.
        smoothing: A τ > 0, to ask for the point with XS = τ²I, which is smooth in the data.
        verbose: Print a line for each step. Not possible under `jit` or `vmap`.
        time_limit: Seconds of steps after which to return the best point. Compiling does not count. Not possible
            under `jit` or `vmap`.
        rank: The most columns of R in the low-rank method. Without it a plain call takes as many as it needs.

    Returns:
        The best point seen or a certificate, with a status that says which.

    Raises:
        InputError: If an argument cannot be used.
    """
    refuse_if_forked()
    structure, values = require_problem(problem)
    options = check_options(np.dtype(values.b.dtype), tol, max_steps, method, smoothing, verbose, time_limit, rank)
    solution = solve_checked(structure, values, options, warm_start)
    if options.write:
        options.write(solution.message)
    return solution


def solve_checked(
    structure: Structure, values: Values, options: Options, warm_start: Solution | None = None
) -> Solution:
    answer = solve_standard(structure, values, options, read_warm_start(warm_start, structure, values.b.dtype))
    warn_if_rough(answer.Z, answer.status, answer.centered)
    return as_solution(structure, options, answer)


def warn_if_rough(results: Any, status: Any, centered: Any) -> None:
    """If a derivative of the results is being taken, and it is known that a solved point is not centered."""
    if (
        is_traced(results)
        and not is_traced((status, centered))
        and (is_solved(np.asarray(status)) & ~np.asarray(centered)).any()
    ):
        warnings.warn(
            "jaxsdp could not center this solution, so its derivatives may be rough. It may lie at a kink. Derivatives "
            "of the optimal value are not affected, and smoothing=1e-4 gives smooth ones for the rest.",
            RuntimeWarning,
            stacklevel=4,
        )


def as_solution(structure: Structure, options: Options, answer: Answer) -> Solution:
    primal, dual, errors, centered, status, error, Z, steps, history = answer
    form = structure.blocks, structure.is_single, options.clock.limit if options.clock.has_run_out else None
    return Solution(primal, dual, errors, steps, history, centered, status, error, Z, *form)


def read_warm_start(solution: Solution | None, structure: Structure, dtype: np.dtype) -> Warm | None:
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise InputError(f"warm_start must be the result of an earlier solve, got {type(solution).__name__}")
    if solution._blocks != structure.blocks or solution.y.shape != (structure.m,):
        raise InputError(f"warm_start comes from a problem of other shapes, or from a batch; this one has {structure}")
    convert: Any = jnp.asarray if is_traced(solution) else np.asarray
    return Warm(
        jax.tree.map(
            lambda part: part if part.dtype == dtype or jnp.iscomplexobj(part) else convert(part, dtype), solution._Z
        ),
        solution._status,
    )
