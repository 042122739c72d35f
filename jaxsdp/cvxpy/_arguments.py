"""Check a layer's model and the arguments of its calls."""

import math
from typing import Any, NamedTuple

import cvxpy
import numpy as np

from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.checks import number_array, real_array
from jaxsdp._errors import InputError

# The signs that an attribute allows. DCP analysis has relied on them, so another sign would change the model silently.
_SIGNS = {"nonneg": (0, 1), "pos": (0, 1), "nonpos": (-1, 0), "neg": (-1, 0)}


class Slot(NamedTuple):
    """What a layer keeps of a parameter. Unlike the parameter, it can be pickled without its model."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    is_hermitian: bool
    sign: str | None

    @staticmethod
    def of(parameter: Any) -> "Slot":
        sign = next((word for word in _SIGNS if parameter.attributes[word]), None)
        is_hermitian = parameter.ndim > 1 and parameter.is_hermitian()
        return Slot(parameter.name(), parameter.shape, parameter.is_complex(), is_hermitian, sign)

    @property
    def signs(self) -> np.ndarray:
        """For each real number in it, the declared sign or zero."""
        return np.full(math.prod(self.shape) * (1 + self.is_complex), sum(_SIGNS[self.sign]) if self.sign else 0)

    def checked(self, value: Any) -> Any:
        name, ndim = f"parameter {self.name}", len(self.shape)
        array = (number_array if self.is_complex else real_array)(name, value, finite=False)
        if array.ndim < ndim or array.shape[array.ndim - ndim :] != self.shape:
            fault = "dimensionality" if array.ndim < ndim else "shape"
            raise InputError(
                f"Invalid parameter {fault}: {name} must have shape {self.shape} after batch axes, got {array.shape}"
            )
        if self.sign and not is_traced(array) and not np.isin(np.sign(np.nan_to_num(array)), _SIGNS[self.sign]).all():
            kind = "negative" if 1 in _SIGNS[self.sign] else "positive"
            raise InputError(f"{name} was declared {self.sign}, but has a {kind} value")
        return array


def batch_shape(slots: list[Slot], arrays: list[Any]) -> tuple[int, ...]:
    batches = [array.shape[: array.ndim - len(slot.shape)] for slot, array in zip(slots, arrays, strict=True)]
    try:
        return np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(f"Inconsistent batch sizes: the parameters' batch shapes {batches} do not broadcast") from None


def check_model(problem: Any, parameters: Any, variables: Any, gp: bool) -> tuple[list[Any], list[Any]]:
    """The two lists."""
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if not (problem.is_dgp(dpp=True) if gp else problem.is_dcp(dpp=True) or problem.is_dpp(quad_form_dpp="qp")):
        raise InputError(f"Problem must be DPP; see problem.{'is_dgp' if gp else 'is_dcp'}(dpp=True)")
    for name, given in ("parameters", parameters), ("variables", variables):
        if isinstance(given, cvxpy.Expression | set | frozenset) or not np.iterable(given):
            raise InputError(f"{name} must be provided as a list or tuple")
    parameters, variables = list(parameters), list(variables)
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        raise InputError(
            "parameters must exactly match problem.parameters(): list each of the problem's parameters once"
        )
    duals = [variable for constraint in problem.constraints for variable in constraint.dual_variables]
    if not set(map(id, variables)) <= set(map(id, problem.variables() + duals)):
        raise InputError("variables must be a subset of problem.variables() and of its constraints' dual_variables")
    return parameters, variables
