"""Where a model's parameters, variables and dual variables lie in its cone program.

CVXPY's reductions only select entries, and scale them by constants. Sending the entries' numbers through shows where
each one goes.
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
    source: np.ndarray  # for each of the program's parameters, its place in the flattened arguments
    is_logarithm: np.ndarray


class Reader(NamedTuple):
    """An output whose real and imaginary parts are multiples of entries of x, or of z."""

    is_dual: bool
    is_logarithm: bool
    parts: list[tuple[np.ndarray, np.ndarray]]  # the places and the factors

    def __call__(self, x: Numeric, z: Numeric) -> Numeric:
        real, *imaginary = (
            (z if self.is_dual else x)[indices(places)] * factors.astype(x.dtype)
            for places, factors in self.parts
        )
        if imaginary:
            return real + 1j * imaginary[0]
        return arrays_of(x).exp(real) if self.is_logarithm else real


def trace_parameters(
    reductions: list[Reduction], parametric: ParamConeProg, parameters: list[cvxpy.Parameter]
) -> ParameterPlaces:
    """A geometric program takes the logarithm of some parameters. Their numbers are negated, which marks them."""
    numbers = {}
    start = 1
    for parameter in parameters:
        real = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        numbers[parameter.id] = (
            real + 1j * (real + parameter.size) if parameter.is_complex() else real
        )
        start += parameter.size * (1 + parameter.is_complex())
    for reduction in reductions:
        if isinstance(reduction, Dgp2Dcp):
            numbers |= {
                new.id: -numbers[old.id] for old, new in reduction.canon_methods._parameters.items()
            }
        else:
            numbers = reduction.param_forward(numbers)
    source = np.ones(parametric.total_param_size, int)
    for parameter in parametric.parameters:
        first = parametric.param_id_to_col[parameter.id]
        source[first : first + parameter.size] = np.rint(np.ravel(numbers[parameter.id], order="F"))
    return ParameterPlaces(np.abs(source) - 1, source < 0)


def trace_variables(
    reductions: list[Reduction], parametric: ParamConeProg, variables: Sequence[cvxpy.Variable]
) -> dict[int, Reader]:
    numbers = parametric.split_solution(np.arange(1.0, parametric.x.size + 1))
    is_logarithm = False
    for reduction in reversed(reductions):
        if isinstance(reduction, Dgp2Dcp):
            numbers = {
                old.id: numbers[new.id] for old, new in reduction.canon_methods._variables.items()
            }
            is_logarithm = True
        else:
            numbers = reduction.var_forward(numbers)
    readers = {}
    for variable in variables:
        found = numbers[variable.id]
        found = np.reshape(
            found.toarray() if scipy.sparse.issparse(found) else found, variable.shape
        )
        parts = [
            (np.maximum(np.rint(np.abs(part)).astype(int) - 1, 0), np.sign(part))
            for part in _real_parts(found)
        ]
        readers[variable.id] = Reader(False, is_logarithm, parts)
    return readers


def trace_duals(
    chain: SolvingChain,
    inverse_data: object,
    constraints: list[cvxpy.Constraint],
    n: int,
    count: int,
) -> dict[int, Reader]:
    """The readers of these constraints' dual variables, with places among CVXPY's `count` rows."""

    def duals(z: np.ndarray) -> dict[int, np.ndarray]:
        found = chain.invert(
            Reply(settings.OPTIMAL, np.zeros(n), z, 0.0, {}), inverse_data
        ).dual_vars
        values = {}
        for constraint in constraints:
            before = [variable.value for variable in constraint.dual_variables]
            if constraint.id not in found:
                raise InputError(f"CVXPY gives no dual variables for the constraint {constraint}")
            constraint.save_dual_value(found[constraint.id])
            for variable, value in zip(constraint.dual_variables, before, strict=True):
                values[variable.id] = np.array(variable.value)
                variable.save_value(value)
        return values

    numbers = np.arange(1.0, count + 1)
    factors, products, squares = (duals(numbers**power) for power in range(3))
    readers = {}
    for key in factors:
        parts = []
        for factor, product, square in zip(
            *(_real_parts(found[key]) for found in (factors, products, squares)), strict=True
        ):
            if not np.allclose(factor * square, product**2, rtol=1e-12):
                raise InputError(
                    "a dual variable in variables is a sum of several rows' multipliers, which the layer cannot return"
                )
            parts.append(
                (
                    np.rint(
                        np.divide(product, factor, out=np.ones_like(factor), where=factor != 0)
                    ).astype(int)
                    - 1,
                    factor,
                )
            )
        readers[key] = Reader(True, False, parts)
    return readers


def _real_parts(array: np.ndarray) -> list[np.ndarray]:
    return (
        [np.asarray(array.real, float), np.asarray(array.imag, float)]
        if np.iscomplexobj(array)
        else [np.asarray(array, float)]
    )
