"""A CVXPY model as a JAX function of its parameters."""

import math
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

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
from jaxsdp.cvxpy._arguments import Slot, batch_shape, check_model
from jaxsdp.cvxpy._details import Details
from jaxsdp.cvxpy._options import has_step_limit, translate, warn_of_ignored
from jaxsdp.cvxpy._penalties import find_penalties
from jaxsdp.cvxpy._places import trace_duals, trace_parameters, trace_variables
from jaxsdp.cvxpy._program import from_parametric
from jaxsdp.cvxpy._signature import Signature
from jaxsdp.cvxpy._solver import JaxSDP

SolverArgs = dict[str, Any] | None
WarmStart = bool | Warm | None


class _InvalidParameter(InputError, cvxpy.SolverError):
    """Bad input that shows as a failed solve, so a caller may catch it as either."""


class CvxpyLayer:
    """The map from a model's parameters to its optimal variables. After construction it is pure JAX.

    Args:
        problem: A `cvxpy.Problem` that follows the DPP rules.
        parameters: All its parameters, in the order of a call's arguments.
        variables: The variables to return. They may include the `dual_variables` of its constraints.
        solver: Has no effect. A dict in its place is `solver_args`.
        gp: Whether the model is a geometric program.
        verbose: Let CVXPY print how it compiles the model.
        canon_backend: CVXPY's back end for that.
        solver_args: Options of `jaxsdp.solve`, or their names in other solvers. A call can override them.

    Raises:
        InputError: If the model is not DPP, or the lists do not match it.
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
        self._ignored: set[str] = set()
        self._last: Warm | None = None
        translate(self._options)
        warn_of_ignored(self._options, self._ignored)
        parameters, variables = check_model(problem, parameters, variables, gp)
        data, chain, inverse_data = _compile(problem, gp, verbose, canon_backend)
        parametric = data[cvxpy.settings.PARAM_PROB]
        program = from_parametric(parametric)
        self._model = Model(program.read)
        self._slots = list(map(Slot.of, parameters))
        self._names = [parameter.name() for parameter in parameters]
        places = trace_parameters(chain.reductions, parametric, parameters)
        signs = np.concatenate([np.zeros(0), *(slot.signs for slot in self._slots)])[places.source]
        self._penalties = find_penalties(program, signs * ~places.is_logarithm)
        wanted = {variable.id for variable in variables}
        readers = trace_variables(
            chain.reductions, parametric, [v for v in problem.variables() if v.id in wanted]
        )
        if constraints := [
            c for c in problem.constraints if any(dual.id in wanted for dual in c.dual_variables)
        ]:
            readers |= trace_duals(
                chain, inverse_data, constraints, parametric.x.size, len(data[cvxpy.settings.B])
            )
        sense = -1.0 if isinstance(problem.objective, cvxpy.Maximize) else 1.0
        self._signature = Signature(
            program,
            self._slots,
            places,
            [readers[variable.id] for variable in variables],
            sense,
            gp,
        )

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_last": None}

    def __call__(
        self, *parameters: ArrayLike, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[Array, ...]:
        """The optimal variables. A parameter may have leading batch axes, which broadcast.

        Under `jit` and `vmap`, the variables of a member that was not solved are NaN. One that
        reaches a `max_steps` which you set gives its best point, with zero derivatives.

        `warm_start` takes the `state` of an earlier call's details, or `cold_start`. True begins at
        the answer of the last call that had it too, but under `jit` and `vmap` none is kept.

        Raises:
            InputError: If a parameter has the wrong shape, or a known one is NaN or breaks its
                attributes.
            cvxpy.SolverError: If a solve fails outside `jit` and `vmap`, where its status is known.
        """
        variables, details = self._run(
            parameters, solver_args, warm_start, checks_derivatives=False
        )
        takes_best_point = has_step_limit(self._options | (solver_args or {}))
        if is_traced(details.status):
            return call(_without_failures, (takes_best_point,), variables, details.status)
        self._refuse_failures(np.asarray(details.status), parameters, takes_best_point)
        return variables

    def _refuse_failures(
        self,
        status: np.ndarray,
        parameters: tuple[ArrayLike, ...],
        takes_best_point: bool,
    ) -> None:
        for member in np.flatnonzero(~_is_shown(takes_best_point, status)):
            if status.flat[member] == Status.INVALID_INPUT:
                self._name_the_fault(without_derivatives(parameters))
            name = Status(status.flat[member]).name
            which = f" for member {member} of the batch" if status.ndim else ""
            raise cvxpy.SolverError(
                f"The layer's solve ended as {name}{which}. with_status returns without an error."
            )
        if not is_solved(status).all():
            warnings.warn(
                "The layer's solve reached its limit. Its best point has zero derivatives.",
                stacklevel=3,
            )

    def _name_the_fault(self, parameters: tuple[ArrayLike, ...]) -> None:
        arrays = self._checked(parameters)
        for is_bad, fault in (
            (np.isnan, "contains NaN"),
            (np.isinf, "is infinite, which only a slack bound may be"),
        ):
            for name, array in zip(self._names, arrays, strict=True):
                if not is_traced(array) and is_bad(array).any():
                    raise _InvalidParameter(f"parameter {name} {fault}")

    def with_status(
        self, *parameters: ArrayLike, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Array, ...], Array]:
        """The variables and the status. PRIMAL_INFEASIBLE is an infeasible model and DUAL_INFEASIBLE an unbounded one.

        In those cases and for invalid input the variables are NaN. After STALLED and MAX_STEPS they
        are the best point. Derivatives of a failed solve are zero.
        """
        variables, details = self._run(
            parameters, solver_args, warm_start, checks_derivatives=False
        )
        return variables, details.status

    def with_details(
        self, *parameters: ArrayLike, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Array, ...], Details]:
        """As `with_status`, but the second result has `status`, `centered`, `steps`, `value` and `state`."""
        return self._run(parameters, solver_args, warm_start, checks_derivatives=True)

    def cold_start(self, *parameters: ArrayLike, solver_args: SolverArgs = None) -> Warm:
        """A state that, as a warm start, means none. It is the first carry of a `scan` over calls like this one."""
        arrays = self._checked(parameters)
        is_smoothed = (self._options | (solver_args or {})).get("smoothing") is not None
        state = self._model.chain(is_smoothed).cold_start(working_type(arrays))
        batch = batch_shape(self._slots, arrays)
        return jax.tree.map(
            lambda part: jax.device_put(np.broadcast_to(part, batch + part.shape)), state
        )

    def _checked(self, parameters: tuple[ArrayLike, ...]) -> list[Numeric]:
        if len(parameters) != len(self._slots):
            raise InputError(
                f"A tensor must be provided for each CVXPY parameter: the layer takes {len(self._slots)} parameters, "
                f"got {len(parameters)}"
            )
        return [
            slot.checked(name, value)
            for slot, name, value in zip(self._slots, self._names, parameters, strict=True)
        ]

    @usual_promotion()
    def _run(
        self,
        parameters: tuple[ArrayLike, ...],
        solver_args: SolverArgs,
        warm_start: WarmStart,
        checks_derivatives: bool,
    ) -> tuple[tuple[Array, ...], Details]:
        refuse_if_forked()
        arrays = self._checked(parameters)
        given = self._options | (solver_args or {})
        batch = batch_shape(self._slots, arrays)
        dtype = working_type(arrays)
        own = translate(given)
        warn_of_ignored(given, self._ignored)
        start = own.pop("warm_start", None)  # as other solvers take it
        start = (
            start
            if start is not None and (warm_start is None or warm_start is False)
            else warm_start
        )
        with on_device_of(parameters):
            options = check_options(dtype, **own)._replace(
                checks_derivatives=checks_derivatives, outputs=self._signature.read
            )
            warm, keeps = self._read_start(start, options, batch)
            variables, details = self._solve_batch(
                options, max(math.prod(batch), 2 * bool(batch)), batch, arrays, warm
            )
        warn_of_derivatives(variables, details.status, details.centered)
        if keeps and not is_traced(details.state):
            self._last = details.state
        return placed_with((variables, details), parameters)

    def _read_start(
        self, start: object, options: Options, batch: tuple[int, ...]
    ) -> tuple[Warm | None, bool]:
        """The warm start, and whether this call's answer is kept as the next one."""
        chain = self._model.chain(options.smoothing is not None)
        dtype = options.precision.given
        if start is None or (isinstance(start, int | np.bool_) and start in (0, 1)):
            last = self._last if start else None
            return last if last is not None and (last.status.shape, last.Z.y.dtype) == (
                batch,
                dtype,
            ) else None, bool(start)
        if isinstance(start, Solution):
            return read_warm_start(start, chain.structure, dtype), False
        if not isinstance(start, Warm):
            raise InputError(
                f"warm_start must be True, False or the state of an earlier call's details, got {type(start).__name__}"
            )
        found, wanted = (
            [np.shape(leaf) for leaf in jax.tree.leaves(each)]
            for each in (start, chain.cold_start(dtype))
        )
        if found not in (wanted, [batch + shape for shape in wanted]):
            raise InputError(
                f"warm_start is the state of another layer or of another batch: its arrays have the shapes {found}, "
                f"and this call needs {[batch + shape for shape in wanted]}"
            )
        return in_precision(without_derivatives(start), dtype), False

    def _solve_batch(
        self,
        options: Options,
        members: int,
        batch: tuple[int, ...],
        arrays: list[Numeric],
        warm: Warm | None,
    ) -> tuple[tuple[Array, ...], Details]:
        if not batch:
            return self._solve_one(options, members, arrays, warm)
        arrays = [
            jnp.broadcast_to(array, batch + slot.shape)
            for array, slot in zip(arrays, self._slots, strict=True)
        ]
        axes = 0, 0 if warm is not None and warm.status.ndim == len(batch) else None
        if (options.write or options.clock.limit) and not is_enclosed(without_derivatives(arrays)):
            # Only a plain call can print or keep time, so the members go one by one.
            each = (options._replace(clock=Clock(options.clock.limit)) for _ in range(batch[0]))
            results = [
                self._solve_batch(own, members, batch[1:], [a[k] for a in arrays], None)
                for k, own in enumerate(each)
            ]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
        return jax.vmap(partial(self._solve_batch, options, members, batch[1:]), axes)(arrays, warm)

    def _solve_one(
        self, options: Options, members: int, arrays: list[Numeric], warm: Warm | None
    ) -> tuple[tuple[Array, ...], Details]:
        signature = self._signature
        dtype = options.precision.given

        def solve(parameters: Numeric, is_second: bool) -> Answer[ModelResult]:
            own = (
                options._replace(write=None, clock=Clock(), checks_derivatives=False)
                if is_second
                else options
            )
            return solve_model(self._model, parameters, own, None if is_second else warm, members)

        if not is_enclosed(
            (arrays, options.tol, options.smoothing, warm)
        ):  # in NumPy, which compiles only the solve
            with np.errstate(all="ignore"):
                answer = solve(signature.parameters(dtype, True, on_host(arrays)), False)
                variables = signature.variables(answer.Z.x, answer.Z.z, answer.status)
                value = signature.value(answer.primal_objective, answer.status)
            return variables, _details(answer, value, options)  # type: ignore[return-value]
        parameters = call(Signature.parameters, (signature, dtype, False), arrays)
        if self._penalties and options.smoothing is None:
            answer = self._penalties.solve(solve, parameters, options.precision.working)  # type: ignore[arg-type]
        else:
            answer = solve(parameters, False)
        # Apart, so that the derivative of one compiles nothing for the other.
        variables = call(Signature.variables, (signature,), answer.Z.x, answer.Z.z, answer.status)
        value = call(Signature.value, (signature,), answer.primal_objective, answer.status)
        return variables, _details(answer, value, options)  # type: ignore[return-value]


def _is_shown(takes_best_point: bool, status: Numeric) -> Numeric:
    """Whether a caller who sees no status gets a member's point."""
    return is_solved(status) | (takes_best_point & (status == Status.MAX_STEPS.value))


def _without_failures(
    takes_best_point: bool,
    variables: tuple[Array, ...],
    status: Array,
) -> tuple[Array, ...]:
    is_shown = _is_shown(takes_best_point, status)

    def show(part: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_shown, range(status.ndim, part.ndim)), part, np.nan)

    return tuple(map(show, variables))


def _details(answer: Answer[ModelResult], value: Numeric, options: Options) -> Details:
    centered = answer.centered
    if options.checks_derivatives and answer.deferred.is_pending:
        centered = jax.device_put(is_solved(on_host(answer.status)) and answer.deferred.passes)
    return Details(
        answer.status,
        centered,
        answer.steps,
        value,
        without_derivatives(answer.Z.state),  # type: ignore[arg-type]
    )


def _compile(
    problem: cvxpy.Problem, gp: bool, verbose: bool, canon_backend: str | None
) -> tuple[dict, SolvingChain, list]:
    if canon_backend == "DIFFENGINE":
        raise InputError(
            "canon_backend 'DIFFENGINE' gives no map from the parameters, which a layer needs"
        )
    if not (canon_backend or problem.parameters()):
        canon_backend = cvxpy.SCIPY_CANON_BACKEND  # or CVXPY would choose that one
    with nullcontext() if gp or problem.is_dcp(dpp=True) else quad_form_dpp_scope():
        # On a copy, or the model would keep a compilation that was made under other rules.
        copy = cvxpy.Problem(problem.objective, problem.constraints)
        return copy.get_problem_data(JaxSDP(), gp=gp, verbose=verbose, canon_backend=canon_backend)
