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
from jax import Array, lax

from jaxsdp._backend.compile import COMPILER, is_enclosed
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.tracing import is_traced, usual_promotion
from jaxsdp._data.checks import working_type
from jaxsdp._data.status import Status, is_solved
from jaxsdp._errors import InputError
from jaxsdp._presolve.affine import arrays_of, pick
from jaxsdp._presolve.chain import Outcome
from jaxsdp._run.options import Options, check_options
from jaxsdp._run.stages import Warm
from jaxsdp._solve import read_warm_start
from jaxsdp.cvxpy._arguments import Slot, batch_shape, check_model
from jaxsdp.cvxpy._model import Model
from jaxsdp.cvxpy._options import has_foreign_step_limit, translate, warn_of_ignored
from jaxsdp.cvxpy._penalties import find_penalties
from jaxsdp.cvxpy._places import trace_duals, trace_parameters, trace_variables
from jaxsdp.cvxpy._program import from_parametric
from jaxsdp.cvxpy._solver import JaxSDP
from jaxsdp.cvxpy._traced import solve_traced, usable_rewritings


class Details(NamedTuple):
    """How the solves of a call ended. Each field has the batch's shape."""

    status: Array  # PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one
    centered: Array  # false warns that the derivatives are rough
    steps: Array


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
        self._plans: dict[Any, Any] = {}
        translate(self._options, np.dtype(float))
        warn_of_ignored(self._options, self._ignored)
        parameters, variables = check_model(problem, parameters, variables, gp)
        data, chain, inverse_data = _compile(problem, gp, verbose, canon_backend)
        parametric = data[cvxpy.settings.PARAM_PROB]
        self._model, self._slots = Model(from_parametric(parametric)), list(map(Slot.of, parameters))
        self._places = trace_parameters(chain.reductions, parametric, parameters)
        signs = np.concatenate([np.zeros(0), *(slot.signs for slot in self._slots)])[self._places.source]
        self._penalties = find_penalties(self._model.program, signs * ~self._places.is_logarithm)
        wanted = {variable.id for variable in variables}
        readers = trace_variables(chain.reductions, parametric, [v for v in problem.variables() if v.id in wanted])
        if constraints := [c for c in problem.constraints if any(dual.id in wanted for dual in c.dual_variables)]:
            readers |= trace_duals(chain, inverse_data, constraints, parametric.x.size, len(data[cvxpy.settings.B]))
        self._readers = [readers[variable.id] for variable in variables]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_plans": {}, "_last": None}

    def __call__(
        self, *parameters: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        """The optimal variables. A parameter may have leading batch axes, and those of all parameters broadcast.

        With `warm_start`, begin at the answer of the last call that had it too. Under `jit` and `vmap` none is kept.

        Raises:
            cvxpy.SolverError: If a solve fails and its status is known, as it is outside `jit` and `vmap`.
        """
        variables, details = self.with_details(*parameters, solver_args=solver_args, warm_start=warm_start)
        if is_traced(known := lax.stop_gradient(details.status)):
            return variables
        status = np.asarray(known)
        failed, is_cut = ~is_solved(status), status == Status.MAX_STEPS.value
        if is_cut.any() and has_foreign_step_limit(self._options | (solver_args or {})):
            warnings.warn(
                "The layer's solve reached its limit, and returns its best point with zero derivatives.", stacklevel=2
            )
            failed &= ~is_cut
        for member in np.flatnonzero(failed):
            name, which = Status(status.flat[member]).name, f" for member {member} of the batch" if status.ndim else ""
            raise cvxpy.SolverError(f"The layer's solve ended as {name}{which}. with_status returns without an error.")
        return variables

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
        arrays = [slot.checked(value) for slot, value in zip(self._slots, parameters, strict=True)]
        batch, dtype, given = (
            batch_shape(self._slots, arrays),
            working_type(arrays),
            self._options | (solver_args or {}),
        )
        own = translate(given, dtype)
        warn_of_ignored(given, self._ignored)
        start = own.pop("warm_start", None)
        options = check_options(dtype, **own)
        warm = None
        if isinstance(start, bool):  # as other solvers mean it
            warm_start |= start
        elif start is not None:
            warm = read_warm_start(start, self._model.chain(options).form.standard.structure, dtype)
        elif (
            warm_start and self._last is not None and self._last.status.shape == batch and self._last.Z.y.dtype == dtype
        ):
            warm = (
                self._last if self._last.Z.y.shape[-1] == self._model.chain(options).form.standard.structure.m else None
            )

        variables, details, last = self._solve_batch(
            options._replace(members=math.prod(batch)), dtype, batch, arrays, warm
        )
        if warm_start and not is_traced(last := lax.stop_gradient(last)):
            self._last = last
        return variables, details

    def _solve_batch(
        self, options: Options, dtype: np.dtype, batch: tuple[int, ...], arrays: list[Any], warm: Warm | None
    ) -> Any:
        if not batch:
            return self._solve_one(options, dtype, arrays, warm)
        arrays = [jnp.broadcast_to(array, batch + slot.shape) for array, slot in zip(arrays, self._slots, strict=True)]
        axes = 0, 0 if warm is not None and warm.status.ndim == len(batch) else None
        solve_member = partial(self._solve_batch, options, dtype, batch[1:])
        if (options.write or options.time_limit) and not is_enclosed(lax.stop_gradient(arrays)):
            # Only a plain call can print or keep time, so the members go one by one.
            members = [solve_member([array[k] for array in arrays], None) for k in range(batch[0])]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *members)
        return jax.vmap(solve_member, axes)(arrays, warm)

    def _solve_one(self, options: Options, dtype: np.dtype, arrays: list[Any], warm: Warm | None) -> Any:
        if not is_enclosed((arrays, options.tol, options.smoothing, warm)):  # in NumPy, which compiles only the solve
            with np.errstate(all="ignore"):
                outcome, solution = self._model.solve(
                    self._flatten(dtype, list(map(np.asarray, arrays))), options, warm
                )
                details = Details(outcome.status, solution.centered, solution.steps)
                return jax.device_put((self._outputs(outcome), details, Warm(solution._Z, solution._status)))
        key = options.smoothing is None, options.method == "paper"
        if key not in self._plans:
            chains = [self._model.chain(options)]
            chains += [self._model.chain(options, is_cautious=True)] if chains[0].squares_a_norm else []
            self._plans[key] = [(chain, usable_rewritings(self._model, chain, options, self._read)) for chain in chains]
        parameters = COMPILER.call(CvxpyLayer._flatten, (self, dtype), list(map(jnp.asarray, arrays)))
        (outcome, centered, steps), last = solve_traced(self._plans[key], self._penalties, parameters, options, warm)
        return COMPILER.call(CvxpyLayer._outputs, (self,), outcome), Details(outcome.status, centered, steps), last

    def _flatten(self, dtype: np.dtype, arrays: list[Any]) -> Any:
        xp = arrays_of(*arrays) if arrays or not is_enclosed(()) else jnp
        parts = [xp.zeros(0, dtype)]
        for slot, array in zip(self._slots, arrays, strict=True):
            if slot.is_hermitian:  # CVXPY reads one triangle; both should get a gradient
                array = (array + array.conj().mT) / 2
            parts += [array.real.ravel(), array.imag.ravel()] if slot.is_complex else [array.ravel()]
        vector, is_logarithm = pick(xp.concatenate(parts).astype(dtype), self._places.source), self._places.is_logarithm
        return (
            xp.where(is_logarithm, xp.log(xp.where(is_logarithm, vector, 1)), vector) if is_logarithm.any() else vector
        )

    def _read(self, x: Any, z: Any) -> tuple[Any, ...]:
        if any(reader.is_dual for reader in self._readers):
            z = self._model.program.multipliers(z)
        return tuple(reader(x, z) for reader in self._readers)

    def _outputs(self, outcome: Outcome) -> tuple[Any, ...]:
        xp, status = arrays_of(outcome.x), outcome.status
        has_point = (status == Status.MAX_STEPS.value) | (status == Status.STALLED.value)
        fixed = (lambda part: part) if xp is np else lax.stop_gradient
        outputs = self._read(outcome.x, outcome.z)
        return tuple(xp.where(is_solved(status), part, xp.where(has_point, fixed(part), np.nan)) for part in outputs)


def _compile(problem: Any, gp: bool, verbose: bool, canon_backend: str | None) -> tuple[dict, Any, Any]:
    with nullcontext() if gp or problem.is_dcp(dpp=True) else quad_form_dpp_scope():
        # On a copy, or the model would keep a compilation that was made under other rules.
        copy = cvxpy.Problem(problem.objective, problem.constraints)
        return copy.get_problem_data(JaxSDP(), gp=gp, verbose=verbose, canon_backend=canon_backend)
