"""A CVXPY model as a JAX function of its parameters."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.checks import real_array, working_type
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import Values
from jaxsdp._errors import InputError
from jaxsdp._problem import assemble
from jaxsdp._solve import solve
from jaxsdp.cvxpy._forms import smaller_form
from jaxsdp.cvxpy._program import read_program
from jaxsdp.cvxpy._solver import JaxSDP, check_options


class CvxpyLayer:
    """The map from a model's parameters to its optimal variables. After construction it is pure JAX.

    Args:
        problem: A `cvxpy.Problem` that follows the DPP rules.
        parameters: All its parameters, in the order of a call's arguments.
        variables: The variables to return.
        solver_args: Options of `jaxsdp.solve`. A call can override them.

    Raises:
        InputError: If the model is not DPP, or the lists do not match it.
        cvxpy.SolverError: If the model needs a cone that jaxsdp lacks.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        self._parameters, self._options = list(parameters), dict(solver_args or {})
        _check_model(problem, self._parameters, list(variables))
        check_options(self._options)
        data, chain, _ = problem.get_problem_data(JaxSDP())
        parametric = data[cvxpy.settings.PARAM_PROB]
        self._form = smaller_form(read_program(parametric, np.flatnonzero(np.isposinf(data[cvxpy.settings.B]))))
        self._source = _trace_parameters(chain.reductions, parametric, self._parameters)
        self._readers = _trace_variables(chain.reductions, parametric, variables)
        self._pose, self._read = jax.jit(self._to_values), jax.jit(self._to_variables)

    def __call__(self, *parameters: Any, solver_args: dict[str, Any] | None = None) -> tuple[Array, ...]:
        """The optimal variables. A parameter may have leading batch axes, and those of all parameters broadcast.

        Raises:
            cvxpy.SolverError: If a solve fails and its status is known, as it is outside `jit` and `vmap`.
        """
        variables, status = self.with_status(*parameters, solver_args=solver_args)
        status = lax.stop_gradient(status)
        failed = np.zeros(0, int) if is_traced(status) else np.flatnonzero(~is_solved(np.asarray(status)))
        if len(failed):
            member = f" for member {failed[0]} of the batch" if status.ndim else ""
            name = Status(np.ravel(status)[failed[0]]).name
            raise cvxpy.SolverError(f"The layer's solve ended as {name}{member}. with_status returns without an error.")
        return variables

    def with_status(
        self, *parameters: Any, solver_args: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], Array]:
        """The variables and the status. PRIMAL_INFEASIBLE is an infeasible model and DUAL_INFEASIBLE an unbounded one.

        In those cases and for invalid input the variables are NaN. Derivatives of a failed solve are zero.
        """
        if len(parameters) != len(self._parameters):
            raise InputError(f"the layer takes {len(self._parameters)} parameters, got {len(parameters)}")
        options = self._options | (solver_args or {})
        check_options(options)
        arrays = list(map(_checked, self._parameters, parameters))
        batches = [array.shape[: array.ndim - p.ndim] for array, p in zip(arrays, self._parameters, strict=True)]
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            raise InputError(f"the parameters' batch shapes {batches} do not broadcast") from None
        function = partial(self._solve_one, options)
        for _ in batch:
            function = jax.vmap(function)
        return function([jnp.broadcast_to(a, batch + p.shape) for a, p in zip(arrays, self._parameters, strict=True)])

    def _solve_one(self, options: dict[str, Any], arrays: list[Array]) -> tuple[tuple[Array, ...], Array]:
        vector, values = self._pose(arrays)
        solution = solve(assemble(self._form.structure, values), **options)
        return self._read(vector, solution._Z, solution._status)

    def _to_values(self, arrays: list[Array]) -> tuple[Array, Values]:
        parts = []
        for parameter, array in zip(self._parameters, arrays, strict=True):
            if parameter.ndim > 1 and parameter.is_hermitian():  # CVXPY reads one triangle; both should get a gradient
                array = (array + array.conj().mT) / 2
            parts += [array.real.ravel(), array.imag.ravel()] if parameter.is_complex() else [array.ravel()]
        dtype = working_type(parts)
        vector = jnp.concatenate([*parts, jnp.ones(1, dtype)], dtype=dtype)[self._source]
        # NaN is kept out of the products, where it would reach the gradients that a batch shares.
        finite = jnp.isfinite(vector).all()
        vector = jnp.where(finite, vector, 0)
        values = self._form.values(vector)
        return vector, values._replace(C=jnp.where(finite, values.C, jnp.nan))

    def _to_variables(self, vector: Array, Z: Variables, status: Array) -> tuple[tuple[Array, ...], Array]:
        x = self._form.variables(vector, Z)
        infeasible, unbounded = status == self._form.infeasible.value, status == self._form.unbounded.value
        x = jnp.where(is_solved(status), x, jnp.where(infeasible | unbounded, jnp.nan, lax.stop_gradient(x)))
        status = jnp.where(
            infeasible, Status.PRIMAL_INFEASIBLE.value, jnp.where(unbounded, Status.DUAL_INFEASIBLE.value, status)
        )

        def read(numbers: np.ndarray) -> Array:
            if np.iscomplexobj(numbers):
                return lax.complex(read(numbers.real), read(numbers.imag))
            return np.sign(numbers).astype(x.dtype) * x[np.rint(np.abs(numbers)).astype(int) - 1]

        return tuple(map(read, self._readers)), status


def _check_model(problem: Any, parameters: list[Any], variables: list[Any]) -> None:
    if not isinstance(problem, cvxpy.Problem) or not problem.is_dcp(dpp=True):
        raise InputError("problem must be a cvxpy.Problem that follows the DPP rules; see problem.is_dcp(dpp=True)")
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        raise InputError("parameters must list each of the problem's parameters once")
    if not set(map(id, variables)) <= set(map(id, problem.variables())):
        raise InputError("variables must all be variables of the problem")


def _checked(parameter: Any, value: Any) -> Any:
    name = f"parameter {parameter.name()}"
    array = jnp.asarray(value) if parameter.is_complex() else real_array(name, value, finite=False)
    if array.ndim < parameter.ndim or array.shape[array.ndim - parameter.ndim :] != parameter.shape:
        raise InputError(f"{name} must have shape {parameter.shape} after any batch axes, got {array.shape}")
    return array


# CVXPY's reductions only select entries of parameters and variables, and change signs. Sending the entries' numbers
# through them shows where each one goes.


def _trace_parameters(reductions: list[Any], parametric: Any, parameters: list[Any]) -> np.ndarray:
    """For each entry of the program's parameter vector, its place in the flattened arguments. The last is a 1."""
    numbers, start = {}, 0
    for parameter in parameters:
        real = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        numbers[parameter.id] = real + 1j * (real + parameter.size) if parameter.is_complex() else real
        start += parameter.size * (1 + parameter.is_complex())
    for reduction in reductions:
        numbers = reduction.param_forward(numbers)
    source = np.full(parametric.total_param_size + 1, start)
    for parameter in parametric.parameters:
        first = parametric.param_id_to_col[parameter.id]
        source[first : first + parameter.size] = np.ravel(numbers[parameter.id], order="F")
    return source


def _trace_variables(reductions: list[Any], parametric: Any, variables: Sequence[Any]) -> list[np.ndarray]:
    """For each variable, the signed places of its entries in x, counted from 1. Zero is an entry that is always 0."""
    numbers = parametric.split_solution(np.arange(1.0, parametric.x.size + 1))
    for reduction in reversed(reductions):
        numbers = reduction.var_forward(numbers)
    found = (numbers[variable.id] for variable in variables)
    dense = (entries.toarray() if scipy.sparse.issparse(entries) else entries for entries in found)
    return [np.reshape(entries, variable.shape) for entries, variable in zip(dense, variables, strict=True)]
