"""`JaxSDP` lets CVXPY use jaxsdp as its solver."""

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
# CVXPY keeps the keyword `method` for itself, so our option travels under this name.
_METHOD_OPTION = "jaxsdp_method"
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.NEAR_OPTIMAL: settings.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
}


class _Numbers(NamedTuple):
    """The data for a solver: minimise ½xᵀPx + cᵀx + d subject to b − Ax in the cones."""

    P: Any  # a sparse matrix, or None
    c: np.ndarray
    d: Any  # an array with no axes
    A: Any  # a sparse matrix
    b: np.ndarray

    @staticmethod
    def of(data: dict) -> "_Numbers":
        return _Numbers(
            P=data.get(settings.P),
            c=np.asarray(data.get(settings.C, 0.0), float),
            d=np.asarray(data.get(settings.OFFSET, 0.0), float).reshape(()),
            A=data[settings.A],
            b=np.asarray(data.get(settings.B, 0.0), float),
        )

    def copy(self) -> "_Numbers":
        return _Numbers._make(None if part is None else part.copy() for part in self)

    def equals(self, other: "_Numbers") -> bool:
        return all(map(_are_equal, self, other))


class _FixedData(NamedTuple):
    """The data of a program that was read without parameters."""

    cones: str  # the text of CVXPY's `ConeDims`
    numbers: _Numbers


@dataclass
class _Kept:
    """What CVXPY keeps for us between the solves of one model."""

    source: ParamConeProg | _FixedData | None = None  # what the program was read from
    program: ConeProgram | None = None
    model: Model | None = None
    last: Warm | None = None  # the last solve's point, for a warm start
    ignored: set[str] = field(default_factory=set)  # the options that a warning has named

    def update(self, data: dict) -> np.ndarray:
        """Make the kept program match CVXPY's data, and return the values of its parameters.

        A program in terms of the parameters is analysed only once for all their values. It cannot
        serve if the data differs from what the parameters give, as after a caller's edit.
        """
        parametric = data.get(settings.PARAM_PROB)
        numbers = _Numbers.of(data)
        if isinstance(parametric, ParamConeProg) and _parameters_give(parametric, numbers):
            if self.source is not parametric:
                self._hold(parametric, from_parametric(parametric))
            return _parameter_vector(parametric)
        dims = data[ConicSolver.DIMS]
        is_unchanged = (
            isinstance(self.source, _FixedData)
            and self.source.cones == repr(dims)
            and self.source.numbers.equals(numbers)
        )
        if not is_unchanged:
            numbers = numbers.copy()  # The caller may edit the data in place.
            program = from_numbers(dims, matrix_batches(parametric), *numbers)
            self._hold(_FixedData(repr(dims), numbers), program)
        return np.zeros(0)

    def _hold(self, source: ParamConeProg | _FixedData, program: ConeProgram) -> None:
        # The last point is kept. It still serves if the new standard form has the old shapes.
        self.model = Model(program.read)
        self.program = program
        self.source = source


class Reply(NamedTuple):
    """What `solve_via_data` hands to `invert`, in CVXPY's terms."""

    status: str
    x: np.ndarray
    multipliers: np.ndarray
    objective: float  # without its constant
    statistics: dict[str, object]


class JaxSDP(ConicSolver):
    """A solver for CVXPY models, which you use as `model.solve(solver=JaxSDP())`.

    `model.solve` then takes `verbose`, `warm_start` and the options of `jaxsdp.solve`. It also
    accepts other solvers' names for the tolerance, the step limit and the time limit.

    The solve is in float64, even if JAX's 64-bit mode is off. Afterwards,
    `model.solver_stats.extra_stats` is the `jaxsdp.Solution` of the model's standard form.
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
        title = "jaxsdp: a differentiable semidefinite programming solver in JAX"
        return "@misc{jaxsdp,\n  title = {" + title + "}\n}"

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: cvxpy.Problem) -> tuple[dict, dict]:
        """Let CVXPY form the data for `solve_via_data`, and add the objective's constant."""
        data, inverse_data = super().apply(problem)
        # The duality gap is judged relative to the whole objective.
        data[settings.OFFSET] = inverse_data[settings.OFFSET]
        # CVXPY keeps these arrays for later solves, and a caller may edit the data.
        for key in data.keys() & {settings.P, settings.C, settings.B}:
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
        """Solve the data from `apply`. `solver_cache` keeps the analysis and the last point."""
        refuse_if_forked()
        started = time.perf_counter()
        kept = _Kept() if solver_cache is None else solver_cache.setdefault(_NAME, _Kept())
        given = dict(solver_opts or {})
        if _METHOD_OPTION in given:
            given["method"] = given.pop(_METHOD_OPTION)
        given.pop("use_quad_obj", None)  # This option is for CVXPY itself.
        with jax.enable_x64(True):
            options = check_options(np.dtype(float), **translate(given | {"verbose": verbose}))
            warn_of_ignored(given, kept.ignored)
            parameters = kept.update(data)
            assert kept.model is not None and kept.program is not None
            # The presolve runs here, so that it counts as time for setting up.
            kept.model.chain(options.smoothing is not None)
            ready = time.perf_counter()
            answer = solve_model(kept.model, parameters, options, kept.last if warm_start else None)
        kept.last = answer.Z.state
        standard = answer.Z.standard
        assert standard is not None
        solution = Solution.of(standard.structure, standard.answer, options)
        if options.write:
            options.write(solution.message)
        if answer.status == Status.INVALID_INPUT:
            raise InputError(
                "a parameter is NaN, or infinite where only a slack bound may be, "
                "or makes a weight negative"
            )
        statistics = {
            settings.SETUP_TIME: ready - started,
            settings.SOLVE_TIME: time.perf_counter() - ready,
            settings.NUM_ITERS: int(answer.steps),
            settings.EXTRA_STATS: solution,
        }
        x = answer.Z.x
        P = data.get(settings.P)
        return Reply(
            status=_STATUSES.get(Status(int(answer.status)), settings.SOLVER_ERROR),
            x=np.asarray(x),
            multipliers=np.asarray(kept.program.multipliers(answer.Z.z)),
            objective=data[settings.C] @ x + (0 if P is None else x @ (P @ x) / 2),
            statistics=statistics,
        )

    def invert(self, result: Reply, inverse_data: dict) -> CvxpySolution:
        """Convert a reply to CVXPY's solution. An infeasible model's duals are its certificate."""
        has_duals = result.status in (*settings.SOLUTION_PRESENT, settings.INFEASIBLE)
        duals = self._duals(result.multipliers, inverse_data) if has_duals else {}
        if result.status not in settings.SOLUTION_PRESENT:
            return failure_solution(result.status, result.statistics, duals)
        value = result.objective + inverse_data[settings.OFFSET]
        primals = {inverse_data[self.VAR_ID]: result.x}
        return CvxpySolution(result.status, value, primals, duals, result.statistics)

    def _duals(self, multipliers: np.ndarray, inverse_data: dict) -> dict[int, np.ndarray]:
        """Split the multipliers of all rows by the id of their constraint."""
        count = inverse_data[self.DIMS].zero
        equations = inverse_data[self.EQ_CONSTR]
        others = inverse_data[self.NEQ_CONSTR]
        extract = utilities.extract_dual_value
        duals = utilities.get_dual_values(multipliers[:count], extract, equations)
        duals |= utilities.get_dual_values(multipliers[count:], extract, others)
        for constraint in others:
            # CVXPY would leave the dual of a batch of matrices flat.
            if isinstance(constraint, PSD) and constraint.num_cones() > 1:
                duals[constraint.id] = np.reshape(duals[constraint.id], constraint.shape, order="F")
        return duals


def _parameters_give(parametric: ParamConeProg, numbers: _Numbers) -> bool:
    """Tell whether a program has parameters, and their present values give these numbers."""
    parameters = parametric.parameters
    if not parameters or any(parameter.value is None for parameter in parameters):
        return False
    # CVXPY returns P first if there is one. Its A has the other sign at this stage.
    *P, c, d, A, b = parametric.apply_parameters(quad_obj=parametric.P is not None)
    return _Numbers(P[0] if P else None, c, np.reshape(d, ()), -A, b).equals(numbers)


def _are_equal(a: Any, b: Any) -> bool:
    """Compare two sparse matrices, two arrays or two Nones."""
    if scipy.sparse.issparse(a) and scipy.sparse.issparse(b):
        return a.shape == b.shape and not (a != b).nnz
    return not (scipy.sparse.issparse(a) or scipy.sparse.issparse(b)) and np.array_equal(a, b)


def _parameter_vector(parametric: ParamConeProg) -> np.ndarray:
    """Join the present values of a program's parameters, in CVXPY's order."""
    vector = np.zeros(parametric.total_param_size)
    for parameter in parametric.parameters:
        start = parametric.param_id_to_col[parameter.id]
        vector[start : start + parameter.size] = np.ravel(parameter.value, order="F")
    return vector


def _solve_with_method(
    name: str, model: cvxpy.Problem, *arguments: object, **options: object
) -> float:
    """Serve `model.solve(method=name)`. If no solver is named, that means jaxsdp."""
    if not arguments and options.get("solver") is None:
        options["solver"] = JaxSDP()
    return model.solve(*arguments, **options, **{_METHOD_OPTION: name})


# CVXPY's `perspective` looks the solver up by its name.
SOLVER_MAP_CONIC.setdefault(_NAME, JaxSDP())

# CVXPY takes the keyword `method` for the name of a registered routine, and never hands it to a
# solver. So each of our methods is registered as such a routine.
for _name in set(METHODS) - cvxpy.Problem.REGISTERED_SOLVE_METHODS.keys():
    cvxpy.Problem.register_solve(_name, partial(_solve_with_method, _name))
