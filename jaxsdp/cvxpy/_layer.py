"""`CvxpyLayer` makes a CVXPY model a JAX function of its parameters.

CVXPY compiles the model to a cone program once, when the layer is made. A call then converts its
arguments to that program's parameters, solves, and reads the results, without any use of CVXPY.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jax import Array
from jax.typing import ArrayLike

from jaxsdp._backend.compile import call, is_enclosed
from jaxsdp._backend.devices import on_device_of
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.tracing import (
    Numeric,
    is_traced,
    on_host,
    usual_promotion,
    without_derivatives,
)
from jaxsdp._core.results import Answer, Warm
from jaxsdp._data.checks import working_type
from jaxsdp._data.status import Status, is_solved
from jaxsdp._errors import InputError
from jaxsdp._presolve.chain import ModelResult
from jaxsdp._presolve.model import Model
from jaxsdp._run.options import Clock, Options, check_options
from jaxsdp._solution import Solution
from jaxsdp._solve import placed_with, read_warm_start, solve_model, warn_of_derivatives
from jaxsdp.cvxpy._arguments import ParameterSpec, batch_shape, check_model
from jaxsdp.cvxpy._details import Details
from jaxsdp.cvxpy._options import has_step_limit, translate, warn_of_ignored
from jaxsdp.cvxpy._penalties import find_penalties
from jaxsdp.cvxpy._places import Reader, trace_duals, trace_parameters, trace_variables
from jaxsdp.cvxpy._program import from_parametric
from jaxsdp.cvxpy._signature import Signature
from jaxsdp.cvxpy._solver import JaxSDP

SolverArgs = dict[str, Any] | None
WarmStart = bool | Warm | None


class _InvalidParameter(InputError, cvxpy.SolverError):
    """Bad input that shows as a failed solve. A caller may catch it as either kind of error."""


class CvxpyLayer:
    """A differentiable function from a CVXPY model's parameters to its optimal variables.

    Once it is made, the layer is pure JAX, so it works under `jit`, `vmap` and `grad`. Its
    arguments are those of cvxpylayers.

    Args:
        problem: A `cvxpy.Problem` that follows CVXPY's rules for parameters, which are called DPP.
        parameters: All of the problem's parameters, in the order in which a call takes them.
        variables: The variables that a call returns, in that order. They may include the
            `dual_variables` of the problem's constraints.
        solver: This has no effect, unless it is a dict, which is then read as `solver_args`.
        gp: Whether the model is a geometric program.
        verbose: Whether CVXPY prints how it compiles the model.
        canon_backend: The back end with which CVXPY compiles the model.
        solver_args: Options of `jaxsdp.solve` for every call. Other solvers' names for the
            tolerance, the step limit and the time limit work too.

    Raises:
        InputError: If the model is not DPP, or the two lists do not match it.
        cvxpy.SolverError: If the model has integer variables.
    """

    def __init__(
        self,
        problem: cvxpy.Problem,
        parameters: Sequence[cvxpy.Parameter],
        variables: Sequence[cvxpy.Variable],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: SolverArgs = None,
    ) -> None:
        self._options = dict(solver if isinstance(solver, dict) else {}) | (solver_args or {})
        self._ignored: set[str] = set()  # the options that a warning has named
        self._last: Warm | None = None  # the state of the last call with `warm_start=True`
        translate(self._options)  # A wrong option should fail here, and not at the first call.
        warn_of_ignored(self._options, self._ignored)
        parameters, variables = check_model(problem, parameters, variables, gp)
        self._specs = list(map(ParameterSpec.of, parameters))
        self._names = [parameter.name() for parameter in parameters]

        compiled = _compile(problem, gp, verbose, canon_backend)
        program = from_parametric(compiled.parametric)
        places = trace_parameters(compiled.chain.reductions, compiled.parametric, parameters)
        argument_signs = np.concatenate([np.zeros(0), *(spec.signs for spec in self._specs)])
        # The logarithm of a positive parameter can have either sign.
        signs = argument_signs[places.source] * ~places.is_logarithm
        self._model = Model(program.read)
        self._penalties = find_penalties(program, signs)
        self._signature = Signature(
            program=program,
            specs=self._specs,
            places=places,
            readers=_readers(problem, compiled, variables),
            sense=-1.0 if isinstance(problem.objective, cvxpy.Maximize) else 1.0,
            is_geometric=gp,
        )

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_last": None}

    def __call__(
        self, *parameters: ArrayLike, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[Array, ...]:
        """Solve the model at these values of its parameters.

        Under `jit` and `vmap` a failed solve cannot raise an error, so its variables are NaN. A
        solve that reaches a `max_steps` which you have set does not count as failed. It gives its
        best point, with zero derivatives.

        Args:
            parameters: An array for each of the layer's parameters. It may have leading batch
                axes, which broadcast against those of the others.
            solver_args: Options that override the layer's own for this call.
            warm_start: The `state` from an earlier call of `with_details`, or the result of
                `cold_start`. True begins at the answer of the last call that also had True, but no
                such answer is kept under `jit` and `vmap`.

        Returns:
            The optimal value of each of the layer's variables, with the batch axes first.

        Raises:
            InputError: If a parameter has the wrong shape, or its value is known and is NaN or
                breaks an attribute such as `nonneg`.
            cvxpy.SolverError: If a solve fails outside `jit` and `vmap`.
        """
        variables, details = self._run(parameters, solver_args, warm_start)
        takes_best_point = has_step_limit(self._options_with(solver_args))
        if is_traced(details.status):
            return call(_without_failures, (takes_best_point,), variables, details.status)
        self._refuse_failures(np.asarray(details.status), parameters, takes_best_point)
        return variables

    def with_status(
        self, *parameters: ArrayLike, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Array, ...], Array]:
        """Solve as a call of the layer does, but report a failure by its status and not an error.

        `PRIMAL_INFEASIBLE` means that the model is infeasible, and `DUAL_INFEASIBLE` that it is
        unbounded. In those cases, and for `INVALID_INPUT`, the variables are NaN. After `STALLED`
        and `MAX_STEPS` they are the best point. The derivatives of a failed solve are zero.

        Args:
            parameters: An array for each of the layer's parameters, with any batch axes first.
            solver_args: Options that override the layer's own for this call.
            warm_start: A state to start from, or True, as in a call of the layer.

        Returns:
            The tuple of variables, and an integer array with the `Status` of each solve.
        """
        variables, details = self._run(parameters, solver_args, warm_start)
        return variables, details.status

    def with_details(
        self, *parameters: ArrayLike, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Array, ...], Details]:
        """Solve as `with_status` does, and report more about each solve.

        Args:
            parameters: An array for each of the layer's parameters, with any batch axes first.
            solver_args: Options that override the layer's own for this call.
            warm_start: A state to start from, or True, as in a call of the layer.

        Returns:
            The tuple of variables, and a named tuple. That holds each solve's `status`, whether it
            is `centered` so that its derivatives can be trusted, its number of `steps`, the
            model's optimal `value`, and a `state` to pass to a later call as `warm_start`.
        """
        return self._run(parameters, solver_args, warm_start, checks_derivatives=True)

    def cold_start(self, *parameters: ArrayLike, solver_args: SolverArgs = None) -> Warm:
        """Make a placeholder state that, as a `warm_start`, gives the solver's usual start.

        A `lax.scan` that carries each call's state to the next needs this as its first carry.

        Args:
            parameters: Arrays with the shapes and dtypes of those in the calls.
            solver_args: The options of the calls.

        Returns:
            A state with the shapes of the one that `with_details` would return.
        """
        arrays = self._checked(parameters)
        is_smoothed = self._options_with(solver_args).get("smoothing") is not None
        state = self._model.chain(is_smoothed).cold_start(working_type(arrays))
        batch = batch_shape(self._specs, arrays)
        return jax.tree.map(
            lambda part: jax.device_put(np.broadcast_to(part, batch + part.shape)), state
        )

    # Reading a call's arguments.

    def _options_with(self, solver_args: SolverArgs) -> dict[str, Any]:
        return self._options | (solver_args or {})

    def _checked(self, parameters: tuple[ArrayLike, ...]) -> list[Numeric]:
        if len(parameters) != len(self._specs):
            raise InputError(
                "A tensor must be provided for each CVXPY parameter: "
                f"the layer takes {len(self._specs)} parameters, got {len(parameters)}"
            )
        return [
            spec.checked(name, value)
            for spec, name, value in zip(self._specs, self._names, parameters, strict=True)
        ]

    def _read_start(self, start: object, options: Options, batch: tuple[int, ...]) -> Warm | None:
        """Check the caller's `warm_start`, and return the state that it stands for."""
        chain = self._model.chain(options.smoothing is not None)
        dtype = options.precision.given
        if start is None or _is_flag(start):
            last = self._last
            if not start or last is None:
                return None
            return last if last.status.shape == batch and last.Z.y.dtype == dtype else None
        if isinstance(start, Solution):
            return read_warm_start(start, chain.structure, dtype)
        if not isinstance(start, Warm):
            raise InputError(
                "warm_start must be True, False or the state of an earlier call's details, "
                f"got {type(start).__name__}"
            )
        shapes = _leaf_shapes(start)
        member_shapes = _leaf_shapes(chain.cold_start(dtype))
        batch_shapes = [batch + shape for shape in member_shapes]
        if shapes not in (member_shapes, batch_shapes):
            raise InputError(
                "warm_start is the state of another layer or of another batch: "
                f"its arrays have the shapes {shapes}, and this call needs {batch_shapes}"
            )
        return in_precision(without_derivatives(start), dtype)

    # Solving.

    @usual_promotion()
    def _run(
        self,
        parameters: tuple[ArrayLike, ...],
        solver_args: SolverArgs,
        warm_start: WarmStart,
        checks_derivatives: bool = False,
    ) -> tuple[tuple[Array, ...], Details]:
        """Do the work of every kind of call. `checks_derivatives` asks for a true `centered`."""
        refuse_if_forked()
        arrays = self._checked(parameters)
        batch = batch_shape(self._specs, arrays)
        given_options = self._options_with(solver_args)
        own_options = translate(given_options)
        warn_of_ignored(given_options, self._ignored)
        # Other solvers take the warm start among their options.
        start_in_options = own_options.pop("warm_start", None)
        if warm_start is None or warm_start is False:
            warm_start = start_in_options
        # The planner takes one member for a call without batch axes, so any batch counts as two.
        members = max(math.prod(batch), 2) if batch else 1
        with on_device_of(parameters):
            options = check_options(working_type(arrays), **own_options)._replace(
                checks_derivatives=checks_derivatives, outputs=self._signature.read
            )
            warm = self._read_start(warm_start, options, batch)
            variables, details = self._solve_batch(options, members, batch, arrays, warm)
        warn_of_derivatives(variables, details.status, details.centered)
        if _is_flag(warm_start) and warm_start and not is_traced(details.state):
            self._last = details.state
        return placed_with((variables, details), parameters)

    def _solve_batch(
        self,
        options: Options,
        members: int,
        batch: tuple[int, ...],
        arrays: list[Numeric],
        warm: Warm | None,
    ) -> tuple[tuple[Array, ...], Details]:
        """Map over the first batch axis, and leave the others to a recursive call."""
        if not batch:
            return self._solve_one(options, members, arrays, warm)
        arrays = [
            jnp.broadcast_to(array, batch + spec.shape)
            for array, spec in zip(arrays, self._specs, strict=True)
        ]
        if (options.write or options.clock.limit) and not is_enclosed(without_derivatives(arrays)):
            # Under `vmap` a solve cannot print or keep time, so the members go one by one.
            results = []
            for k in range(batch[0]):
                own_options = options._replace(clock=Clock(options.clock.limit))
                own_arrays = [array[k] for array in arrays]
                results.append(self._solve_batch(own_options, members, batch[1:], own_arrays, None))
            return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
        warm_axis = 0 if warm is not None and warm.status.ndim == len(batch) else None
        solve_rest = partial(self._solve_batch, options, members, batch[1:])
        return jax.vmap(solve_rest, (0, warm_axis))(arrays, warm)

    def _solve_one(
        self, options: Options, members: int, arrays: list[Numeric], warm: Warm | None
    ) -> tuple[tuple[Any, ...], Details]:
        signature = self._signature
        dtype = options.precision.given

        def solve(parameters: Numeric, is_extra: bool = False) -> Answer[ModelResult]:
            """Solve the program. An extra solve for `Penalties` is silent, and starts cold."""
            if not is_extra:
                return solve_model(self._model, parameters, options, warm, members)
            silent = options._replace(write=None, clock=Clock(), checks_derivatives=False)
            return solve_model(self._model, parameters, silent, None, members)

        if not is_enclosed((arrays, options.tol, options.smoothing, warm)):
            # A plain call converts in NumPy, so that only the solve is compiled.
            with np.errstate(all="ignore"):
                answer = solve(signature.parameters(dtype, True, on_host(arrays)))
                variables = signature.variables(answer.Z.x, answer.Z.z, answer.status)
                value = signature.value(answer.primal_objective, answer.status)
            return variables, _details(answer, value, options)
        parameters: Any = call(Signature.parameters, (signature, dtype, False), arrays)
        if self._penalties is not None and options.smoothing is None:
            answer = self._penalties.solve(solve, parameters, options.precision.working)
        else:
            answer = solve(parameters)
        # These are two programs, so that the derivative of one compiles nothing for the other.
        variables = call(Signature.variables, (signature,), answer.Z.x, answer.Z.z, answer.status)
        value = call(Signature.value, (signature,), answer.primal_objective, answer.status)
        return variables, _details(answer, value, options)

    # Reporting failures to a caller who sees no status.

    def _refuse_failures(
        self, status: np.ndarray, parameters: tuple[ArrayLike, ...], takes_best_point: bool
    ) -> None:
        """Raise an error for the first failed solve, and warn of any that reached its limit."""
        failed = np.flatnonzero(~_is_acceptable(takes_best_point, status))
        if len(failed):
            member = failed[0]
            ending = Status(status.flat[member])
            if ending == Status.INVALID_INPUT:
                self._refuse_non_finite(without_derivatives(parameters))
            which = f" for member {member} of the batch" if status.ndim else ""
            raise cvxpy.SolverError(
                f"The layer's solve ended as {ending.name}{which}. "
                "with_status returns without an error."
            )
        if not is_solved(status).all():
            warnings.warn(
                "The layer's solve reached its limit. Its best point has zero derivatives.",
                stacklevel=3,
            )

    def _refuse_non_finite(self, parameters: tuple[ArrayLike, ...]) -> None:
        """Raise an error that names a parameter with NaN, or failing that one with an infinity."""
        named = zip(self._names, self._checked(parameters), strict=True)
        known = [(name, array) for name, array in named if not is_traced(array)]
        for name, array in known:
            if np.isnan(array).any():
                raise _InvalidParameter(f"parameter {name} contains NaN")
        for name, array in known:
            if np.isinf(array).any():
                raise _InvalidParameter(
                    f"parameter {name} is infinite, which only a slack bound may be"
                )


def _is_flag(warm_start: object) -> bool:
    """Tell whether a `warm_start` is a truth value. The integers 0 and 1 count too."""
    return isinstance(warm_start, int | np.bool_) and warm_start in (0, 1)


def _leaf_shapes(tree: object) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _is_acceptable(takes_best_point: bool, status: Numeric) -> Numeric:
    """Tell whether a solve's point may go to a caller who does not see its status."""
    return is_solved(status) | (takes_best_point & (status == Status.MAX_STEPS.value))


def _without_failures(
    takes_best_point: bool, variables: tuple[Array, ...], status: Array
) -> tuple[Array, ...]:
    """Replace the variables of each failed solve by NaN."""
    is_acceptable = _is_acceptable(takes_best_point, status)

    def masked(variable: Array) -> Array:
        mask = jnp.expand_dims(is_acceptable, range(status.ndim, variable.ndim))
        return jnp.where(mask, variable, np.nan)

    return tuple(map(masked, variables))


def _details(answer: Answer[ModelResult], value: Any, options: Options) -> Details:
    """Collect the details of one solve. A deferred check of its derivatives runs here if asked."""
    centered = answer.centered
    if options.checks_derivatives and answer.deferred.is_pending:
        centered = jax.device_put(is_solved(on_host(answer.status)) and answer.deferred.passes)
    return Details(
        status=answer.status,
        centered=centered,
        steps=answer.steps,
        value=value,
        state=without_derivatives(answer.Z.state),
    )


# Compiling the model with CVXPY.


class _Compiled(NamedTuple):
    """The result of CVXPY's `get_problem_data`."""

    data: dict
    chain: SolvingChain
    inverse_data: list

    @property
    def parametric(self) -> Any:
        return self.data[cvxpy.settings.PARAM_PROB]


def _compile(
    problem: cvxpy.Problem, gp: bool, verbose: bool, canon_backend: str | None
) -> _Compiled:
    if canon_backend == "DIFFENGINE":
        raise InputError(
            "canon_backend 'DIFFENGINE' gives no map from the parameters, which a layer needs"
        )
    if not canon_backend and not problem.parameters():
        canon_backend = cvxpy.SCIPY_CANON_BACKEND  # CVXPY would choose DIFFENGINE for this model.
    # A parameter as the matrix of a quadratic form is DPP only in CVXPY's scope for that.
    needs_scope = not gp and not problem.is_dcp(dpp=True)
    with quad_form_dpp_scope() if needs_scope else nullcontext():
        # The caller's own problem must not keep a compilation that was made under other rules.
        copy = cvxpy.Problem(problem.objective, problem.constraints)
        return _Compiled(
            *copy.get_problem_data(JaxSDP(), gp=gp, verbose=verbose, canon_backend=canon_backend)
        )


def _readers(
    problem: cvxpy.Problem, compiled: _Compiled, variables: list[cvxpy.Variable]
) -> list[Reader]:
    """Find how to read each variable, primal or dual, from the cone program's answer."""
    wanted = {variable.id for variable in variables}
    primals = [variable for variable in problem.variables() if variable.id in wanted]
    readers = trace_variables(compiled.chain.reductions, compiled.parametric, primals)
    constraints = [
        constraint
        for constraint in problem.constraints
        if any(dual.id in wanted for dual in constraint.dual_variables)
    ]
    if constraints:
        n = compiled.parametric.x.size
        rows = len(compiled.data[cvxpy.settings.B])
        readers |= trace_duals(compiled.chain, compiled.inverse_data, constraints, n, rows)
    return [readers[variable.id] for variable in variables]
