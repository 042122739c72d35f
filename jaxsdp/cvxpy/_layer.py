"""A CVXPY model as a JAX function of its parameters."""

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
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jax import Array

from jaxsdp._backend.compile import call, is_enclosed
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.tracing import is_traced, usual_promotion
from jaxsdp._data.checks import working_type
from jaxsdp._data.status import Status, is_solved
from jaxsdp._errors import InputError
from jaxsdp._presolve.chain import ModelAnswer
from jaxsdp._run.driver import Clock
from jaxsdp._run.options import Options, check_options
from jaxsdp._run.run import without_derivatives
from jaxsdp._run.stages import Warm
from jaxsdp._solve import read_warm_start, warn_if_rough
from jaxsdp.cvxpy._arguments import Slot, batch_shape, check_model
from jaxsdp.cvxpy._model import Model
from jaxsdp.cvxpy._options import has_foreign_step_limit, translate, warn_of_ignored
from jaxsdp.cvxpy._penalties import find_penalties
from jaxsdp.cvxpy._places import trace_duals, trace_parameters, trace_variables
from jaxsdp.cvxpy._ports import Ports
from jaxsdp.cvxpy._program import from_parametric
from jaxsdp.cvxpy._solver import JaxSDP


class Details(NamedTuple):
    """How the solves of a call ended. Each field has the batch's shape."""

    status: Array  # PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one
    centered: Array  # false warns that the derivatives are rough
    steps: Array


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
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        self._options = dict(solver if isinstance(solver, dict) else {}) | (solver_args or {})
        self._ignored: set[str] = set()
        self._last: Warm | None = None
        translate(self._options, np.dtype(float))
        warn_of_ignored(self._options, self._ignored)
        parameters, variables = check_model(problem, parameters, variables, gp)
        data, chain, inverse_data = _compile(problem, gp, verbose, canon_backend)
        parametric = data[cvxpy.settings.PARAM_PROB]
        self._model, self._slots = Model(from_parametric(parametric)), list(map(Slot.of, parameters))
        self._names = [parameter.name() for parameter in parameters]
        places = trace_parameters(chain.reductions, parametric, parameters)
        signs = np.concatenate([np.zeros(0), *(slot.signs for slot in self._slots)])[places.source]
        self._penalties = find_penalties(self._model.program, signs * ~places.is_logarithm)
        wanted = {variable.id for variable in variables}
        readers = trace_variables(chain.reductions, parametric, [v for v in problem.variables() if v.id in wanted])
        if constraints := [c for c in problem.constraints if any(dual.id in wanted for dual in c.dual_variables)]:
            readers |= trace_duals(chain, inverse_data, constraints, parametric.x.size, len(data[cvxpy.settings.B]))
        self._ports = Ports(self._model.program, self._slots, places, [readers[variable.id] for variable in variables])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def __call__(
        self, *parameters: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        """The optimal variables. A parameter may have leading batch axes, and those of all parameters broadcast.

        With `warm_start`, begin at the answer of the last call that had it too. Under `jit` and `vmap` none is kept.

        Raises:
            InputError: If a parameter has the wrong shape, or a known one is NaN or breaks its attributes.
            cvxpy.SolverError: If a solve fails and its status is known, as it is outside `jit` and `vmap`.
        """
        variables, details = self.with_details(*parameters, solver_args=solver_args, warm_start=warm_start)
        if is_traced(details.status):
            return variables
        status = np.asarray(details.status)
        failed, is_cut = ~is_solved(status), status == Status.MAX_STEPS.value
        if is_cut.any() and has_foreign_step_limit(self._options | (solver_args or {})):
            warnings.warn(
                "The layer's solve reached its limit, and returns its best point with zero derivatives.", stacklevel=2
            )
            failed &= ~is_cut
        for member in np.flatnonzero(failed):
            if status.flat[member] == Status.INVALID_INPUT:
                self._name_the_fault(without_derivatives(parameters))
            name, which = Status(status.flat[member]).name, f" for member {member} of the batch" if status.ndim else ""
            raise cvxpy.SolverError(f"The layer's solve ended as {name}{which}. with_status returns without an error.")
        return variables

    def _name_the_fault(self, parameters: tuple[Any, ...]) -> None:
        arrays = [
            slot.checked(name, value) for slot, name, value in zip(self._slots, self._names, parameters, strict=True)
        ]
        for is_bad, fault in (np.isnan, "contains NaN"), (np.isinf, "is infinite, which only a slack bound may be"):
            for name, array in zip(self._names, arrays, strict=True):
                if not is_traced(array) and is_bad(array).any():
                    raise _InvalidParameter(f"parameter {name} {fault}")

    def with_status(
        self, *parameters: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[tuple[Array, ...], Array]:
        """The variables and the status. PRIMAL_INFEASIBLE is an infeasible model and DUAL_INFEASIBLE an unbounded one.

        In those cases and for invalid input the variables are NaN. Derivatives of a failed solve are zero.
        """
        variables, details = self.with_details(*parameters, solver_args=solver_args, warm_start=warm_start)
        return variables, details.status

    @usual_promotion()
    def with_details(
        self, *parameters: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[tuple[Array, ...], Details]:
        """As `with_status`, but with `status`, `centered` and `steps` as fields of the second result."""
        refuse_if_forked()
        if len(parameters) != len(self._slots):
            raise InputError(
                f"A tensor must be provided for each CVXPY parameter: the layer takes {len(self._slots)} parameters, "
                f"got {len(parameters)}"
            )
        arrays = [
            slot.checked(name, value) for slot, name, value in zip(self._slots, self._names, parameters, strict=True)
        ]
        batch, dtype, given = (
            batch_shape(self._slots, arrays),
            working_type(arrays),
            self._options | (solver_args or {}),
        )
        own = translate(given, dtype)
        warn_of_ignored(given, self._ignored)
        start = own.pop("warm_start", None)
        options = check_options(dtype, **own)
        warm, warm_start = None, warm_start or start is True  # as other solvers mean it
        if start is not None and not isinstance(start, bool):
            warm = read_warm_start(start, self._model.routes(options)[0].standard, dtype)
        elif (
            warm_start and self._last is not None and (self._last.status.shape, self._last.Z.y.dtype) == (batch, dtype)
        ):
            warm = self._last

        options = options._replace(members=math.prod(batch))
        variables, details, last = self._solve_batch(options, dtype, batch, arrays, warm)
        warn_if_rough(variables, details.status, details.centered)
        if warm_start and not is_traced(last):
            self._last = last
        return variables, details

    def _solve_batch(
        self, options: Options, dtype: np.dtype, batch: tuple[int, ...], arrays: list[Any], warm: Warm | None
    ) -> Any:
        if not batch:
            return self._solve_one(options, dtype, arrays, warm)
        arrays = [jnp.broadcast_to(array, batch + slot.shape) for array, slot in zip(arrays, self._slots, strict=True)]
        axes = 0, 0 if warm is not None and warm.status.ndim == len(batch) else None
        if (options.write or options.clock.limit) and not is_enclosed(without_derivatives(arrays)):
            # Only a plain call can print or keep time, so the members go one by one.
            each = (options._replace(clock=Clock(options.clock.limit)) for _ in range(batch[0]))
            members = [
                self._solve_batch(own, dtype, batch[1:], [a[k] for a in arrays], None) for k, own in enumerate(each)
            ]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *members)
        return jax.vmap(partial(self._solve_batch, options, dtype, batch[1:]), axes)(arrays, warm)

    def _solve_one(self, options: Options, dtype: np.dtype, arrays: list[Any], warm: Warm | None) -> Any:
        ports = self._ports
        if not is_enclosed((arrays, options.tol, options.smoothing, warm)):  # in NumPy, which compiles only the solve
            with np.errstate(all="ignore"):
                answer, last = self._model.solve(
                    ports.parameters(dtype, True, list(map(np.asarray, arrays))), options, warm
                )
                details = Details(answer.status, answer.centered, answer.steps)
                return jax.device_put((ports.results(*answer[:3]), details, last))

        def solve(parameters: Array, is_second: bool) -> tuple[ModelAnswer, Warm]:
            if is_second:
                return self._model.solve(parameters, options._replace(write=None, clock=Clock()), None, ports.read)
            return self._model.solve(parameters, options, warm, ports.read)

        parameters = call(Ports.parameters, (ports, dtype, False), arrays)
        answer, last = (
            self._penalties.solve(solve, parameters)
            if self._penalties and options.smoothing is None
            else solve(parameters, False)
        )
        return call(Ports.results, (ports,), *answer[:3]), Details(answer.status, answer.centered, answer.steps), last


def _compile(problem: Any, gp: bool, verbose: bool, canon_backend: str | None) -> tuple[dict, Any, Any]:
    with nullcontext() if gp or problem.is_dcp(dpp=True) else quad_form_dpp_scope():
        # On a copy, or the model would keep a compilation that was made under other rules.
        copy = cvxpy.Problem(problem.objective, problem.constraints)
        return copy.get_problem_data(JaxSDP(), gp=gp, verbose=verbose, canon_backend=canon_backend)
