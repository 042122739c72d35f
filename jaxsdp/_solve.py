"""`solve` checks its options, has a plan made and run, and answers in the caller's terms.

The front ends for models, such as the CVXPY layer, share the functions below it.
"""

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
    """Solve a problem and its dual.

    The call works under `jit`, `vmap` and `grad`. Its result is differentiable in the problem's
    values and in `smoothing`.

    Args:
        problem: The `Problem` to solve.
        tol: The largest error that counts as optimal. The default is 1e-8 in float64 and 1e-4 in
            float32. The least that you can ask for is 1e-15 and 1e-6.
        max_steps: The most steps in one attempt. The solver may make several attempts, for example
            with different methods. A new value compiles again.
        method: "factored" is an interior-point method that factors a matrix in each step.
            "splitting" is a first-order method for problems with many constraints. "low_rank" keeps
            X as RRᴴ, where R has few columns. "paper" is the filter trust-region method on H_τ (see
            `residual`). "auto" chooses among the first three, by their cost and their progress.
        warm_start: The solution of a nearby problem with the same shapes, to start from. It may
            also be `cold_start(problem)`.
        smoothing: A number τ > 0. The solver then returns the point with XS = τ²I in place of the
            optimum. That point is a smooth function of the data.
        verbose: Whether to print the plan, and a line for each step. This is not possible under
            `jit` or `vmap`.
        time_limit: The seconds after which to stop and return the best point. Compiling does not
            count. This is not possible under `jit` or `vmap`.
        rank: The most columns that R may have in the low-rank method. Without it, a call outside
            JAX's transformations adds as many columns as it needs.
        dtype: The precision to work in, "float32" or "float64", whether or not JAX's 64-bit mode is
            on. The default is float64 on every device that has it. The results are rounded to the
            problem's dtype.
        inline: Whether the solver is compiled into a function of yours under `jit`. If it is not,
            your function runs jaxsdp's stored programs through a callback, so editing that function
            never compiles the solver again. On an accelerator the solver is always inline.

    Returns:
        A `Solution`. It holds the best point that was seen or a certificate of infeasibility, and
        a status that says which.

    Raises:
        InputError: If an argument cannot be used.
    """
    refuse_if_forked()
    _, values = require_problem(problem)
    with on_device_of(values):
        options = check_options(
            np.dtype(values.b.dtype),
            tol=tol,
            max_steps=max_steps,
            method=method,
            smoothing=smoothing,
            verbose=verbose,
            time_limit=time_limit,
            rank=rank,
            dtype=dtype,
            inline=inline,
        )
        solution = solve_checked(problem, options, warm_start)
    if options.write:
        options.write(solution.message)
    return solution


def cold_start(problem: Problem, max_steps: int = DEFAULT_STEPS) -> Solution:
    """Make a placeholder solution that, as a `warm_start`, gives the solver's usual start.

    A `lax.scan` that carries each solution to the next solve needs a first carry of the same
    shapes. This function gives one without solving anything.

    Args:
        problem: A `Problem` with the shapes of those that will be solved.
        max_steps: The `max_steps` of those solves, which is the length of a solution's history.

    Returns:
        A `Solution` that is filled with zeros, and has the status `MAX_STEPS`.
    """
    structure, values = require_problem(problem)
    options = check_options(np.dtype(values.b.dtype), max_steps=max_steps)
    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), values)
    request = Request(shapes, options.tol, None)
    # The shapes must be those of a traced solve, since that is what runs inside a `scan`.
    context = Context(is_plain=False, is_known=False, memory=device_memory())
    plan = plan_problem(structure, _constants(values), problem._origin, options, context)
    outline = driver.outline(next(plan).route, request, options)
    answer = jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), outline)
    answer = answer._replace(status=np.int32(Status.MAX_STEPS))
    return Solution.of(structure, jax.device_put(answer), options)


def solve_checked(
    problem: Problem, options: Options, warm_start: Solution | None = None
) -> Solution:
    """Do the work of `solve`, with options that `check_options` has made."""
    structure, values = require_problem(problem)
    request = Request(values, options.tol, options.smoothing, varying=problem._slots)
    warm = read_warm_start(warm_start, structure, values.b.dtype)
    answer = _solve_request(problem, request, warm, options)
    warn_of_derivatives(answer.Z, answer.status, answer.centered)
    return Solution.of(structure, placed_with(answer, values), options)


def _solve_request(
    problem: Problem, request: Request, warm: Warm | None, options: Options
) -> Answer:
    context = Context.of(request, warm)
    if context.is_plain and not context.is_spread and options.conversions:
        # Known data are converted to the working precision before planning. The planner then has
        # every route that it has for a problem that was given in that precision.
        precision = options.precision
        converted = options._replace(precision=Precision(precision.working, precision.working))
        with in_64_bits(precision.is_wide):
            start = None if warm is None else precision.warm(warm)
            answer = _solve_request(problem, precision.forward(request), start, converted)
            return precision.back(request, answer)
    constants = _constants(request.values)
    plan = plan_problem(problem._structure, constants, problem._origin, options, context)
    return driver.run(plan, request, warm, options)


def solve_model(
    model: Model, parameters: Numeric, options: Options, warm: Warm | None, members: int = 1
) -> Answer[ModelResult]:
    """Solve a model at these values of its parameters, as one of a batch of `members` solves."""
    request = Request(Inputs(parameters), options.tol, options.smoothing)
    context = Context.of(request, warm, members, options.inline)
    is_smoothed = options.smoothing is not None
    plan = plan_model(lambda keeps_norm: model.chain(is_smoothed, keeps_norm), options, context)
    return driver.run(plan, request, warm, options)


def _constants(values: Values) -> Values:
    """Return the values that the planner may rely on, with NaN in place of the others.

    It may not rely on traced values. Nor may it rely on a C or Q that is being differentiated,
    since an entry that is zero still has a derivative.
    """

    def known_or_nan(part: Numeric) -> Numeric:
        return np.broadcast_to(np.float32(np.nan), part.shape) if is_traced(part) else on_host(part)

    values = values._replace(A=without_derivatives(values.A), b=without_derivatives(values.b))
    return jax.tree.map(known_or_nan, values)


def placed_with(results: T, data: object) -> T:
    """Convert known results to JAX's arrays, on the device that the data is committed to."""
    if is_traced(results):
        return results
    device = device_of(data)
    is_placed = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))
    return results if is_placed and device is None else jax.device_put(results, device)


def warn_of_derivatives(results: object, status: Numeric, centered: Numeric) -> None:
    """Warn if the results are being differentiated, and a solve has failed or is not centered.

    Under `jit` the status is not known, so there is no warning.
    """
    if not is_traced(results) or is_traced((status, centered)):
        return
    status, centered = on_host((status, centered))
    failed = np.unique(status[~is_solved(status)])
    if len(failed):
        names = " and ".join(Status(code).name for code in failed)
        warnings.warn(
            f"jaxsdp's solve ended as {names}, so its derivatives are zero.",
            RuntimeWarning,
            stacklevel=4,
        )
    if (is_solved(status) & ~centered).any():
        warnings.warn(
            "jaxsdp could not center this solution, so its derivatives may be rough. It may lie at "
            "a kink. Derivatives of the optimal value are not affected, and smoothing=1e-4 gives "
            "smooth ones for the rest.",
            RuntimeWarning,
            stacklevel=4,
        )


def read_warm_start(
    solution: Solution | None, structure: Structure, dtype: np.dtype
) -> Warm | None:
    """Check that a solution can start a problem of this structure, and convert it to `dtype`."""
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise InputError(
            f"warm_start must be the result of an earlier solve, got {type(solution).__name__}"
        )
    if solution._blocks != structure.blocks or solution.y.shape != (structure.m,):
        raise InputError(
            "warm_start comes from a problem of other shapes, or from a batch; "
            f"this one has {structure}"
        )
    Z = solution._Z
    if jnp.dtype(Z.y.dtype) != dtype:
        Z = in_precision(on_host(Z), dtype)
    return Warm(Z, solution._status)
