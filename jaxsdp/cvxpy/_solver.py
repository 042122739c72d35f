"""jaxsdp as a CVXPY solver."""

import inspect
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import cvxpy
import jax
import numpy as np
from cvxpy import settings
from cvxpy.constraints import SOC, SvecPSD
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaxsdp._data.status import Status
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import METHODS
from jaxsdp._problem import assemble, join_values
from jaxsdp._solution import Solution
from jaxsdp._solve import solve
from jaxsdp.cvxpy._forms import Form, smaller_form
from jaxsdp.cvxpy._program import read_program

_NAME = "JAXSDP"
_METHOD_OPTION = "jaxsdp_method"
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.NEAR_OPTIMAL: settings.OPTIMAL_INACCURATE,
    Status.MAX_STEPS: settings.USER_LIMIT,
}


def check_options(options: dict[str, Any]) -> None:
    known = list(inspect.signature(solve).parameters)[1:]
    for name in options.keys() - set(known):
        raise InputError(f"jaxsdp has no option {name!r}; it has {', '.join(known)}")


@dataclass
class _Kept:
    """What CVXPY keeps for us between solves of one model."""

    parametric: Any
    unbounded: np.ndarray
    form: Form
    solution: Solution | None = None


class _Result(NamedTuple):
    status: str
    x: np.ndarray
    multipliers: np.ndarray
    objective: float
    statistics: dict[str, Any]


class JaxSDP(ConicSolver):
    """Use as `model.solve(solver=JaxSDP())`, with `verbose`, `warm_start` and the options of `jaxsdp.solve`.

    It always solves in float64. `model.solver_stats.extra_stats` is the jaxsdp solution.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    # CVXPY keeps a model's compilation and warm start only while the solver stays equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxsdp,\n  title = {jaxsdp: a differentiable semidefinite programming solver in JAX}\n}"

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: dict | None = None
    ) -> _Result:
        options = {"method" if key == _METHOD_OPTION else key: value for key, value in solver_opts.items()}
        options.pop("use_quad_obj", None)  # CVXPY's own
        check_options(options)
        started = time.perf_counter()
        parametric = data[settings.PARAM_PROB]
        kept = _kept({} if solver_cache is None else solver_cache, data)
        form, parameters = kept.form, _parameter_vector(parametric)
        with jax.enable_x64(True):
            C, A, b = form.values(parameters)
            problem = assemble(form.structure, join_values([C], [A], b))
            if verbose:
                print(f"{problem}, in the {'primal' if form.infeasible == Status.PRIMAL_INFEASIBLE else 'dual'} form")
            ready = time.perf_counter()
            warm = kept.solution if warm_start else None
            kept.solution = solution = jax.device_get(solve(problem, warm_start=warm, verbose=verbose, **options))
        statuses = {**_STATUSES, form.infeasible: settings.INFEASIBLE, form.unbounded: settings.UNBOUNDED}
        statistics = {
            settings.SETUP_TIME: ready - started,
            settings.SOLVE_TIME: time.perf_counter() - ready,
            settings.NUM_ITERS: int(solution.steps),
            settings.EXTRA_STATS: solution,
        }
        x, status = form.variables(parameters, solution._Z), statuses.get(solution.status, settings.SOLVER_ERROR)
        return _Result(status, x, form.multipliers(solution._Z), data[settings.C] @ x, statistics)

    def invert(self, result: _Result, inverse_data: Any) -> CvxpySolution:
        equalities = inverse_data[self.DIMS].zero
        duals: dict[int, Any] = {}
        if result.status in (*settings.SOLUTION_PRESENT, settings.INFEASIBLE):
            for part, key in zip(
                np.split(result.multipliers, [equalities]), (self.EQ_CONSTR, self.NEQ_CONSTR), strict=True
            ):
                duals |= utilities.get_dual_values(part, utilities.extract_dual_value, inverse_data[key])
        if result.status not in settings.SOLUTION_PRESENT:
            return failure_solution(result.status, result.statistics, duals)
        value = result.objective + inverse_data[settings.OFFSET]
        return CvxpySolution(result.status, value, {inverse_data[self.VAR_ID]: result.x}, duals, result.statistics)


def _kept(cache: dict, data: dict) -> _Kept:
    parametric, dims, h = data[settings.PARAM_PROB], data[ConicSolver.DIMS], data[settings.B]
    unbounded = np.flatnonzero(np.isinf(h))
    if (h[unbounded] < 0).any() or ((unbounded < dims.zero) | (unbounded >= dims.zero + dims.nonneg)).any():
        raise InputError(
            "the model has an infinite constant that no point can meet; only a slack bound may be infinite"
        )
    kept = cache.get(_NAME)
    if kept is None or kept.parametric is not parametric or not np.array_equal(kept.unbounded, unbounded):
        form = smaller_form(read_program(parametric, unbounded))
        # A model that is not DPP is compiled anew for each solve, but its last solution is still a good start.
        earlier = kept.solution if kept is not None and kept.form.structure == form.structure else None
        kept = cache[_NAME] = _Kept(parametric, unbounded, form, earlier)
    return kept


def _parameter_vector(parametric: Any) -> np.ndarray:
    vector = np.ones(parametric.total_param_size + 1)
    for parameter in parametric.parameters:
        start = parametric.param_id_to_col[parameter.id]
        vector[start : start + parameter.size] = np.ravel(parameter.value, order="F")
    return vector


def _solve_with_method(name: str, model: cvxpy.Problem, *arguments: Any, **options: Any) -> Any:
    return model.solve(*arguments, **options, **{_METHOD_OPTION: name})


# CVXPY takes the keyword `method` for the name of a registered routine, and never hands it to a solver.
for _name in {"auto", *METHODS} - cvxpy.Problem.REGISTERED_SOLVE_METHODS.keys():
    cvxpy.Problem.register_solve(_name, partial(_solve_with_method, _name))
