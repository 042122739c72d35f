"""Find where a model's parameters, variables and dual variables lie in its cone program.

CVXPY's reductions only select entries and scale them by constants. So we number the entries from 1,
send those numbers through the reductions in place of values, and see where each one arrives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from jaxsdp._backend.indexing import indices
from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._errors import InputError
from jaxsdp.cvxpy._solver import Reply


class ParameterPlaces(NamedTuple):
    """Where each of the program's parameters comes from."""

    source: np.ndarray  # its place in the layer's flattened arguments
    is_logarithm: np.ndarray  # whether it is the logarithm of that entry, in a geometric program


class Selection(NamedTuple):
    """An array that holds multiples of some entries of a vector."""

    places: np.ndarray
    factors: np.ndarray


class Reader(NamedTuple):
    """Reads one of a layer's results from the program's variables x, or its multipliers z."""

    is_dual: bool
    is_logarithm: bool  # whether the program holds the result's logarithm
    parts: list[Selection]  # the real part, and then any imaginary part

    def __call__(self, x: Numeric, z: Numeric) -> Numeric:
        source = z if self.is_dual else x
        real, *imaginary = (
            source[indices(part.places)] * part.factors.astype(x.dtype) for part in self.parts
        )
        if imaginary:
            return real + 1j * imaginary[0]
        return arrays_of(x).exp(real) if self.is_logarithm else real


def trace_parameters(
    reductions: list[Reduction], parametric: ParamConeProg, parameters: list[cvxpy.Parameter]
) -> ParameterPlaces:
    """Follow the layer's parameters forwards, to those of the cone program."""
    numbers = {}
    start = 1
    for parameter in parameters:
        own = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        start += parameter.size
        if parameter.is_complex():  # The imaginary parts follow the real ones.
            own = own + 1j * (own + parameter.size)
            start += parameter.size
        numbers[parameter.id] = own
    for reduction in reductions:
        if isinstance(reduction, Dgp2Dcp):
            # It takes the logarithms of some parameters. A negative number marks those.
            for old, new in reduction.canon_methods._parameters.items():
                numbers[new.id] = -numbers[old.id]
        else:
            numbers = reduction.param_forward(numbers)
    arrived = np.ones(parametric.total_param_size, int)
    for parameter in parametric.parameters:
        first = parametric.param_id_to_col[parameter.id]
        by_columns = np.ravel(numbers[parameter.id], order="F")
        arrived[first : first + parameter.size] = np.rint(by_columns)
    return ParameterPlaces(source=np.abs(arrived) - 1, is_logarithm=arrived < 0)


def trace_variables(
    reductions: list[Reduction], parametric: ParamConeProg, variables: Sequence[cvxpy.Variable]
) -> dict[int, Reader]:
    """Follow the program's x backwards, and return a reader for each variable's id."""
    numbers = parametric.split_solution(np.arange(1.0, parametric.x.size + 1))
    is_logarithm = False
    for reduction in reversed(reductions):
        if isinstance(reduction, Dgp2Dcp):
            logarithms = reduction.canon_methods._variables
            numbers = {old.id: numbers[new.id] for old, new in logarithms.items()}
            is_logarithm = True
        else:
            numbers = reduction.var_forward(numbers)
    readers = {}
    for variable in variables:
        arrived = numbers[variable.id]
        if scipy.sparse.issparse(arrived):
            arrived = arrived.toarray()
        parts = list(map(_signed_selection, _real_parts(np.reshape(arrived, variable.shape))))
        readers[variable.id] = Reader(is_dual=False, is_logarithm=is_logarithm, parts=parts)
    return readers


def _signed_selection(numbers: np.ndarray) -> Selection:
    """Decode numbers that may have changed sign. A zero is an entry that is always zero."""
    places = np.maximum(np.rint(np.abs(numbers)).astype(int) - 1, 0)
    return Selection(places, factors=np.sign(numbers))


def trace_duals(
    chain: SolvingChain,
    inverse_data: object,
    constraints: list[cvxpy.Constraint],
    n: int,
    count: int,
) -> dict[int, Reader]:
    """Follow the multipliers backwards, and return a reader for each dual variable's id.

    The program has `n` variables and `count` multipliers. A dual variable's entry may be any
    multiple f of multiplier number k. So we send 1, k and k² through, and get f, f·k and f·k².
    """

    def dual_values(multipliers: np.ndarray) -> dict[int, np.ndarray]:
        reply = Reply(settings.OPTIMAL, np.zeros(n), multipliers, objective=0.0, statistics={})
        by_constraint = chain.invert(reply, inverse_data).dual_vars
        by_variable = {}
        for constraint in constraints:
            if constraint.id not in by_constraint:
                raise InputError(f"CVXPY gives no dual variables for the constraint {constraint}")
            # Only the constraint knows how to split its value. Its own values are then put back.
            old_values = [variable.value for variable in constraint.dual_variables]
            constraint.save_dual_value(by_constraint[constraint.id])
            for variable, old_value in zip(constraint.dual_variables, old_values, strict=True):
                by_variable[variable.id] = np.array(variable.value)
                variable.save_value(old_value)
        return by_variable

    numbers = np.arange(1.0, count + 1)
    by_power = [dual_values(numbers**power) for power in range(3)]
    readers = {}
    for variable_id in by_power[0]:
        images = (_real_parts(values[variable_id]) for values in by_power)
        parts = list(map(_scaled_selection, *images))
        readers[variable_id] = Reader(is_dual=True, is_logarithm=False, parts=parts)
    return readers


def _scaled_selection(f: np.ndarray, fk: np.ndarray, fkk: np.ndarray) -> Selection:
    """Decode f, f·k and f·k². Sums of several multipliers show by f·(f·k²) ≠ (f·k)²."""
    if not np.allclose(f * fkk, fk**2, rtol=1e-12):
        raise InputError(
            "a dual variable in variables is a sum of several rows' multipliers, "
            "which the layer cannot return"
        )
    k = np.divide(fk, f, out=np.ones_like(f), where=f != 0)
    return Selection(places=np.rint(k).astype(int) - 1, factors=f)


def _real_parts(array: np.ndarray) -> list[np.ndarray]:
    """Return the real part, and the imaginary part if the array is complex."""
    if np.iscomplexobj(array):
        return [np.asarray(array.real, float), np.asarray(array.imag, float)]
    return [np.asarray(array, float)]
