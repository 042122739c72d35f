"""`solve`: check the options, and run the compiled stages."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsdp._backend.compile import is_enclosed
from jaxsdp._backend.threads import LARGE_ORDER, fewer_blas_threads
from jaxsdp._backend.tracing import is_traced
from jaxsdp._core.loop import State
from jaxsdp._core.method import Method, Task
from jaxsdp._data.checks import ENABLE_X64, real_array
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status
from jaxsdp._data.structure import Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import METHODS, choose_method
from jaxsdp._problem import Problem, require_problem
from jaxsdp._run import progress, stages
from jaxsdp._solution import Solution

# For each precision, the default tolerance and the least one that round-off allows.
_TOLERANCES = {"float64": (1e-8, 1e-15), "float32": (1e-4, 1e-6)}
_MOST_STEPS = 1_000_000  # the history has a row for each

# Only a hint, since JAX's own cache decides what compiles. It holds hashes, which keep no problem alive.
_compiled_kinds: set[int] = set()


def solve(
    problem: Problem,
    tol: Any = None,
    max_steps: int = 200,
    method: str = "auto",
    warm_start: Solution | None = None,
    smoothing: Any = None,
    verbose: bool = False,
) -> Solution:
    """Solve a problem and its dual. The result is differentiable in the problem's values and in `smoothing`.

    Args:
        problem: A `Problem`.
        tol: The largest DIMACS error that counts as optimal. The default is 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most steps to take. Another value compiles again.
        method: "factored", "splitting" or "paper". "auto" chooses between the first two by size.
        warm_start: The solution of a nearby problem with the same shapes.
        smoothing: A τ > 0, to ask for the point with XS = τ²I, which is smooth in the data.
        verbose: Print a line for each step. Not possible under `jit` or `vmap`.

    Raises:
        InputError: If an argument cannot be used.
    """
    run = Run(problem, tol, max_steps, method, warm_start, smoothing)
    if not verbose:
        run.advance(max_steps)
        return run.solution()
    if is_traced(run.state):
        raise InputError("verbose=True cannot print under jit or vmap; read the solution's history afterwards")
    run.follow(lambda line: print(line, flush=True))
    solution = run.solution()
    print(solution.message)
    return solution


class Run:
    """A solve that can be advanced a few steps at a time."""

    state: State
    _task: Task
    _request: stages.Request
    _shares_cores: bool

    def __init__(
        self,
        problem: Problem,
        tol: Any = None,
        max_steps: int = 200,
        method: str = "auto",
        warm_start: Solution | None = None,
        smoothing: Any = None,
        variant: Method | None = None,
    ) -> None:
        """`variant` stands in for the named method, so that experiments can turn its parts off."""
        self._structure, values = require_problem(problem)
        dtype = np.dtype(values.C.dtype)
        if dtype != jax.dtypes.canonicalize_dtype(dtype):
            raise InputError(f"problem is {dtype}, but 64-bit mode is off; {ENABLE_X64}")
        self.method_name = choose_method(method, self._structure, dtype.itemsize)
        self._method = variant or METHODS[self.method_name]
        if (
            isinstance(max_steps, bool)
            or not isinstance(max_steps, numbers.Integral)
            or not 0 < max_steps <= _MOST_STEPS
        ):
            raise InputError(
                f"max_steps must be an integer from 1 to {_MOST_STEPS:,} and not traced, got {max_steps!r}"
            )
        if smoothing is not None:
            if method == "paper":
                raise InputError("smoothing does not work with method 'paper', whose Step 5 always lowers tau")
            smoothing = _positive("smoothing", smoothing, dtype)
        warm = _warm_start(warm_start, self._structure, values)
        self._request = stages.Request(values, _tolerance(tol, dtype), smoothing)
        orders = [cone.size for cone in self._structure.space.cones if cone.is_matrix]
        orders.append(self._structure.m if self.method_name == "factored" else 0)
        self._shares_cores = jax.default_backend() == "cpu" and max(orders) < LARGE_ORDER
        plan = self._structure.planned(self._method.plan)
        constants = jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, (self._request, *warm)
        )
        arguments = self._method, int(max_steps), self._structure.geometry, plan, *constants
        kind = hash((*arguments[:2], self._structure, dtype, smoothing is None))
        if kind not in _compiled_kinds and not is_enclosed(arguments):
            stages.compile_together(*arguments)
            _compiled_kinds.add(kind)
        self._task, self.state = stages.begin(*arguments)

    def advance(self, until: int) -> Any:
        """Run until so many steps are done in all. Return whether there is more to do."""
        arguments = self._method, self._task, self.state, np.int32(until)
        if self._shares_cores and not is_traced(arguments):
            with fewer_blas_threads():
                self.state, running = jax.block_until_ready(stages.advance(*arguments))
        else:
            self.state, running = stages.advance(*arguments)
        return running

    def follow(self, write: Callable[[str], Any], interrupted: Callable[[], bool] = lambda: False) -> None:
        """Run to the end a step at a time, and write a line for each."""
        write(progress.HEADER)
        steps, running = int(self.state.steps), True
        while running and not interrupted():
            running = bool(self.advance(steps + 1))
            if int(self.state.steps) > steps:
                write(progress.format_step(jax.device_get(self.state.history), steps))
                steps += 1

    def solution(self) -> Solution:
        structure, state, best = self._structure, self.state, self.state.best
        # Most solves need not compile this stage.
        if is_traced(best) or not best.score.is_fully_addressable or np.asarray(best.score) > 1:
            best = stages.explain_failure(self._task, best)
        answer = stages.conclude(
            self._method, structure.geometry, self._request, self._task, best, state.control.gave_up
        )
        return Solution(*answer[:3], state.steps, state.history, *answer[3:], structure.blocks, structure.is_single)


def _positive(name: str, value: Any, dtype: np.dtype) -> Any:
    number = real_array(name, value, shape=())
    if is_traced(number):
        return jnp.asarray(number, dtype)
    if not number > 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return number.astype(dtype)


def _tolerance(tol: Any, dtype: np.dtype) -> Any:
    default, least = _TOLERANCES[dtype.name]
    checked = _positive("tol", default if tol is None else tol, dtype)
    if not is_traced(checked) and checked < dtype.type(least):
        remedy = f", or {ENABLE_X64}" if dtype == np.float32 else ""
        raise InputError(f"tol={tol:g} cannot be reached in {dtype}; ask for {least:g} or more{remedy}")
    return checked


def _warm_start(solution: Solution | None, structure: Structure, values: Values) -> tuple[Variables, Any]:
    if solution is None:  # a failed start is ignored, so cold and warm solves can share one compiled program
        return Variables(values.C, values.b, values.C), np.int32(Status.INVALID_INPUT)
    if not isinstance(solution, Solution):
        raise InputError(f"warm_start must be the result of an earlier solve, got {type(solution).__name__}")
    if solution._blocks != structure.blocks or solution.y.shape != (structure.m,):
        raise InputError(f"warm_start comes from a problem of other shapes, or from a batch; this one has {structure}")
    return jax.tree.map(lambda part: jnp.asarray(part, values.C.dtype), solution._Z), solution._status
