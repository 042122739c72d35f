"""jaxsdp as a CVXPY solver."""

import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import cvxpy
import jax
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints import PSD, SOC, ExpCone, PowCone3D
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._core.results import Warm
from jaxsdp._data.status import Status
from jaxsdp._errors import InputError
from jaxsdp._presolve.model import Model
from jaxsdp._run.options import METHODS, check_options
from jaxsdp._solution import Solution
from jaxsdp._solve import solve_model
from jaxsdp.cvxpy._options import translate, warn_of_ignored
from jaxsdp.cvxpy._program import ConeProgram, from_numbers, from_parametric, matrix_batches

_NAME = "JAXSDP"
_METHOD_OPTION = "jaxsdp_method"
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.NEAR_OPTIMAL: settings.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
}


@dataclass
class _Kept:
    """What CVXPY keeps for us between solves of one model."""

    source: Any = None  # the `ParamConeProg` or the numbers that the model was read from
    program: ConeProgram | None = None
    model: Model | None = None
    last: Warm | None = None
    ignored: set[str] = field(default_factory=set)

    def hold(self, source: object, program: ConeProgram) -> None:
        """New numbers may give a standard form of the old shapes, and then the old point still serves."""
        self.source = source
        self.program = program
        self.model = Model(program.read)


class Reply(NamedTuple):
    status: str
    x: np.ndarray
    multipliers: np.ndarray
    objective: float
    statistics: dict[str, object]


class JaxSDP(ConicSolver):
    """Use as `model.solve(solver=JaxSDP())`, with `verbose`, `warm_start` and the options of `jaxsdp.solve`.

    It always solves in float64. `model.solver_stats.extra_stats` is the jaxsdp solution.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list] = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        PSD,
        ExpCone,
        PowCone3D,
    ]
    EXP_CONE_ORDER: ClassVar[list] = [0, 1, 2]

    # CVXPY keeps a model's compilation and warm start only while the solver stays equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def cite(self, data: object) -> str:
        return "@misc{jaxsdp,\n  title = {jaxsdp: a differentiable semidefinite programming solver in JAX}\n}"

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: cvxpy.Problem) -> tuple[dict, dict]:
        data, inverse_data = super().apply(problem)
        data[settings.OFFSET] = inverse_data[
            settings.OFFSET
        ]  # a gap is judged against the whole objective
        for key in data.keys() & {
            settings.P,
            settings.C,
            settings.B,
        }:  # CVXPY keeps these, and a caller may edit them
            data[key] = data[key].copy()
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> Reply:
        refuse_if_forked()
        started = time.perf_counter()
        kept = ({} if solver_cache is None else solver_cache).setdefault(_NAME, _Kept())
        given = {
            "method" if key == _METHOD_OPTION else key: value
            for key, value in (solver_opts or {}).items()
        }
        given.pop("use_quad_obj", None)  # CVXPY's own
        with jax.enable_x64(True):
            options = check_options(np.dtype(float), **translate(given | {"verbose": verbose}))
            warn_of_ignored(given, kept.ignored)
            parameters = _read(kept, data)
            assert kept.model is not None and kept.program is not None
            kept.model.chain(options.smoothing is not None)
            ready = time.perf_counter()
            answer = solve_model(kept.model, parameters, options, kept.last if warm_start else None)
        x, z, kept.last, standard = answer.Z
        assert standard is not None
        solution = Solution.of(standard.structure, standard.answer, options)
        if options.write:
            options.write(solution.message)
        if answer.status == Status.INVALID_INPUT:
            raise InputError(
                "a parameter is NaN, or infinite where only a slack bound may be, or makes a weight negative"
            )
        statistics = {
            settings.SETUP_TIME: ready - started,
            settings.SOLVE_TIME: time.perf_counter() - ready,
            settings.NUM_ITERS: int(answer.steps),
            settings.EXTRA_STATS: solution,
        }
        P = data.get(settings.P)
        objective = data[settings.C] @ x + (0 if P is None else x @ (P @ x) / 2)
        status = _STATUSES.get(Status(int(answer.status)), settings.SOLVER_ERROR)
        return Reply(status, x, kept.program.multipliers(z), objective, statistics)  # type: ignore[arg-type]

    def invert(self, result: Reply, inverse_data: dict) -> CvxpySolution:
        equalities = inverse_data[self.DIMS].zero
        duals: dict[int, np.ndarray] = {}
        if result.status in (*settings.SOLUTION_PRESENT, settings.INFEASIBLE):
            for part, key in zip(
                np.split(result.multipliers, [equalities]),
                (self.EQ_CONSTR, self.NEQ_CONSTR),
                strict=True,
            ):
                duals |= utilities.get_dual_values(
                    part, utilities.extract_dual_value, inverse_data[key]
                )
            for constraint in inverse_data[self.NEQ_CONSTR]:
                if (
                    isinstance(constraint, PSD) and constraint.num_cones() > 1
                ):  # CVXPY would leave it flat
                    duals[constraint.id] = np.reshape(
                        duals[constraint.id], constraint.shape, order="F"
                    )
        if result.status not in settings.SOLUTION_PRESENT:
            return failure_solution(result.status, result.statistics, duals)
        value = result.objective + inverse_data[settings.OFFSET]
        return CvxpySolution(
            result.status, value, {inverse_data[self.VAR_ID]: result.x}, duals, result.statistics
        )


def _read(kept: _Kept, data: dict) -> np.ndarray:
    """Keep the model of the data, and return its parameters. Data that its parameters do not give is taken as it is."""
    parametric = data.get(settings.PARAM_PROB)
    numbers = _numbers(data)
    if (
        isinstance(parametric, ParamConeProg)
        and parametric.parameters
        and _is_live(parametric, numbers)
    ):
        if kept.model is None or kept.source is not parametric:
            kept.hold(parametric, from_parametric(parametric))
        return _parameter_vector(parametric)
    dims = data[ConicSolver.DIMS]
    if kept.model is None or not (
        isinstance(kept.source, tuple)
        and kept.source[0] == repr(dims)
        and _equal(kept.source[1], numbers)
    ):
        own: list[Any] = [
            None if part is None else part.copy() for part in numbers
        ]  # the caller may edit the data in place
        kept.hold((repr(dims), own), from_numbers(dims, matrix_batches(parametric), *own))
    return np.zeros(0)


def _numbers(data: dict) -> list[Any]:
    c, d, b = (
        np.asarray(data.get(key, 0.0), float) for key in (settings.C, settings.OFFSET, settings.B)
    )
    return [data.get(settings.P), c, d.reshape(()), data[settings.A], b]


def _is_live(parametric: ParamConeProg, numbers: list[Any]) -> bool:
    if any(parameter.value is None for parameter in parametric.parameters):
        return False
    *P, c, d, A, b = parametric.apply_parameters(quad_obj=parametric.P is not None)
    return _equal([P[0] if P else None, c, np.reshape(d, ()), -A, b], numbers)


def _equal(first: list[Any], second: list[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        if scipy.sparse.issparse(a) and scipy.sparse.issparse(b):
            return a.shape == b.shape and not (a != b).nnz
        return not (scipy.sparse.issparse(a) or scipy.sparse.issparse(b)) and np.array_equal(a, b)

    return all(map(same, first, second))


def _parameter_vector(parametric: ParamConeProg) -> np.ndarray:
    vector = np.zeros(parametric.total_param_size)
    for parameter in parametric.parameters:
        start = parametric.param_id_to_col[parameter.id]
        vector[start : start + parameter.size] = np.ravel(parameter.value, order="F")
    return vector


def _solve_with_method(
    name: str, model: cvxpy.Problem, *arguments: object, **options: object
) -> float:
    if not arguments and options.get("solver") is None:
        options["solver"] = JaxSDP()
    return model.solve(*arguments, **options, **{_METHOD_OPTION: name})


# `perspective` looks the solver up by its name.
SOLVER_MAP_CONIC.setdefault(_NAME, JaxSDP())

# CVXPY takes the keyword `method` for the name of a registered routine, and never hands it to a solver.
for _name in set(METHODS) - cvxpy.Problem.REGISTERED_SOLVE_METHODS.keys():
    cvxpy.Problem.register_solve(_name, partial(_solve_with_method, _name))
