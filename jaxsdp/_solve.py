"""`solve`: check the options, plan, run, and answer in the caller's terms."""

import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxsdp._backend.devices import device_of, on_device_of
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.machine import device_memory
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.tracing import Numeric, is_traced, on_host, without_derivatives
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._presolve.chain import Inputs, ModelResult
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.standard.precision import Precision
from jaxsdp._problem import Problem, require_problem
from jaxsdp._run import driver
from jaxsdp._run.attempts import Context
from jaxsdp._run.options import DEFAULT_STEPS, Options, check_options
from jaxsdp._run.planner import plan_model, plan_problem
from jaxsdp._solution import Solution

T = TypeVar("T")


def solve(
    problem: Problem,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    method: str = "auto",
    warm_start: Solution | None = None,
    smoothing: ArrayLike | None = None,
    verbose: bool = False,
    time_limit: float | None = None,
    rank: int | None = None,
    dtype: DTypeLike | None = None,
    inline: bool = True,
) -> Solution:
    """Solve a problem and its dual. The result is differentiable in the problem's values and in `smoothing`.

    Args:
        problem: A `Problem`.
        tol: The largest error that counts as optimal. The default is 1e-8 in float64 and 1e-4 in float32, and
            the least is 1e-15 and 1e-6.
        max_steps: The most steps that an attempt takes. Another value compiles again.
        method: "factored", "splitting", "low_rank" or "paper". "auto" chooses among the first three, by cost and by
            progress.
        warm_start: The solution of a nearby problem with the same shapes, or `cold_start(problem)`.
        smoothing: A τ > 0, to ask for the point with XS = τ²I, which is smooth in the data.
        verbose: Print the plan, and a line for each step. Not possible under `jit` or `vmap`.
        time_limit: Seconds of steps after which to return the best point. Compiling does not count. Not possible
            under `jit` or `vmap`.
        rank: The most columns of R in the low-rank method. Without it a plain call takes as many as it needs.
        dtype: The working precision, "float32" or "float64", whatever JAX's mode. The default is
            float64 wherever the device has it. Results are rounded to the problem's type.
        inline: Whether the solver becomes part of a caller's `jit`. If not, that runs jaxsdp's stored programs through
            a callback, so an edit elsewhere never compiles the solver again. On an accelerator the
            solver is always inline.

    Returns:
        The best point seen or a certificate, with a status that says which.

    Raises:
        InputError: If an argument cannot be used.
    """
    refuse_if_forked()
    given = np.dtype(require_problem(problem)[1].b.dtype)
    with on_device_of(problem._values):
        options = check_options(
            given,
            tol,
            max_steps,
            method,
            smoothing,
            verbose,
            time_limit,
            rank,
            dtype,
            inline,
        )
        solution = solve_checked(problem, options, warm_start)
    if options.write:
        options.write(solution.message)
    return solution


def cold_start(problem: Problem, max_steps: int = DEFAULT_STEPS) -> Solution:
    """A solution that, as a warm start, means none. It is the first carry of a `scan` over solves of this problem.

    Args:
        problem: A `Problem`.
        max_steps: That of the solves, since a solution's history has so many rows.
    """
    structure, values = require_problem(problem)
    options = check_options(np.dtype(values.b.dtype), max_steps=max_steps)
    request = Request(
        jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), values),
        options.tol,
        None,
    )
    context = Context(is_plain=False, is_known=False, memory=device_memory())
    route = next(
        plan_problem(structure, _constants(values), problem._origin, options, context)
    ).route
    answer = jax.tree.map(
        lambda part: np.zeros(part.shape, part.dtype), driver.outline(route, request, options)
    )
    return Solution.of(
        structure, jax.device_put(answer._replace(status=np.int32(Status.MAX_STEPS))), options
    )


def solve_checked(
    problem: Problem, options: Options, warm_start: Solution | None = None
) -> Solution:
    structure, values = require_problem(problem)
    request = Request(values, options.tol, options.smoothing, varying=problem._slots)
    warm = read_warm_start(warm_start, structure, values.b.dtype)
    answer = _solve_request(problem, request, warm, options)
    warn_of_derivatives(answer.Z, answer.status, answer.centered)
    return Solution.of(structure, placed_with(answer, values), options)


def _solve_request(
    problem: Problem,
    request: Request,
    warm: Warm | None,
    options: Options,
) -> Answer:
    context = Context.of(request, warm)
    if context.is_plain and not context.is_spread and options.conversions:
        # A plain call is converted first, so that it has every route of a problem of that type.
        precision = options.precision
        converted = options._replace(precision=Precision(precision.working, precision.working))
        with in_64_bits(precision.is_wide):
            start = warm and precision.warm(warm)
            answer = _solve_request(problem, precision.forward(request), start, converted)
            return precision.back(request, answer)
    constants = _constants(request.values)
    plan = plan_problem(problem._structure, constants, problem._origin, options, context)
    return driver.run(plan, request, warm, options)


def solve_model(
    model: Model,
    parameters: Numeric,
    options: Options,
    warm: Warm | None,
    members: int = 1,
) -> Answer[ModelResult]:
    request = Request(Inputs(parameters), options.tol, options.smoothing)
    context = Context.of(request, warm, members, options.inline)
    plan = plan_model(
        lambda keeps_norm: model.chain(options.smoothing is not None, keeps_norm), options, context
    )
    return driver.run(plan, request, warm, options)


def _constants(values: Values) -> Values:
    """With NaN for what is traced. The zeros of a C that is being differentiated are not known either."""
    known = values._replace(**without_derivatives({"A": values.A, "b": values.b}))
    return jax.tree.map(
        lambda part: (
            np.broadcast_to(np.float32(np.nan), part.shape) if is_traced(part) else on_host(part)
        ),
        known,
    )


def placed_with(results: T, data: object) -> T:
    """A plain call's results as JAX's arrays, on the device that its data is committed to."""
    if is_traced(results):
        return results
    device = device_of(data)
    is_placed = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))
    return results if is_placed and device is None else jax.device_put(results, device)


def warn_of_derivatives(results: object, status: Numeric, centered: Numeric) -> None:
    """If a derivative of the results is being taken, and it is known that a solve has failed or is not centered."""
    if not is_traced(results) or is_traced((status, centered)):
        return
    status, centered = on_host((status, centered))
    if len(failed := np.unique(status[~is_solved(status)])):
        names = " and ".join(Status(code).name for code in failed)
        warnings.warn(
            f"jaxsdp's solve ended as {names}, so its derivatives are zero.",
            RuntimeWarning,
            stacklevel=4,
        )
    if (is_solved(status) & ~centered).any():
        warnings.warn(
            "jaxsdp could not center this solution, so its derivatives may be rough. It may lie at a kink. Derivatives "
            "of the optimal value are not affected, and smoothing=1e-4 gives smooth ones for the rest.",
            RuntimeWarning,
            stacklevel=4,
        )


def read_warm_start(
    solution: Solution | None, structure: Structure, dtype: np.dtype
) -> Warm | None:
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise InputError(
            f"warm_start must be the result of an earlier solve, got {type(solution).__name__}"
        )
    if solution._blocks != structure.blocks or solution.y.shape != (structure.m,):
        raise InputError(
            f"warm_start comes from a problem of other shapes, or from a batch; this one has {structure}"
        )
    Z = solution._Z
    return Warm(
        Z if jnp.dtype(Z.y.dtype) == dtype else in_precision(on_host(Z), dtype), solution._status
    )
