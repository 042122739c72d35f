"""Check a layer's model and the arguments of its calls."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy
import numpy as np
from jax import lax

from jaxsdp._backend.linalg import eigh
from jaxsdp._backend.tracing import Numeric, arrays_of, is_traced
from jaxsdp._data.checks import Given, number_array, real_array
from jaxsdp._errors import InputError

# An eigenvalue of the wrong sign counts from this share of the largest entry on, so round-off and differences pass.
_INDEFINITE = 1e-3
_SHOWN = 200  # characters of an expression in a message


class Slot(NamedTuple):
    """What a layer keeps of a parameter. Unlike the parameter, it can be pickled without its model.

    DCP analysis has relied on its attributes, so a value that breaks one would change the model silently.
    """

    shape: tuple[int, ...]
    is_complex: bool
    is_hermitian: bool
    attribute: str | None  # that bounds it or its eigenvalues
    bounds: tuple[np.ndarray | float, np.ndarray | float]
    definiteness: int

    @staticmethod
    def of(parameter: cvxpy.Parameter) -> "Slot":
        given = parameter.attributes
        words = "nonneg", "pos", "nonpos", "neg", "PSD", "NSD", "boolean", "bounds"
        attribute = next(
            (word for word in words if given[word] is not None and given[word] is not False), None
        )
        bounds = [
            0.0 if parameter.is_nonneg() else -np.inf,
            0.0 if parameter.is_nonpos() else np.inf,
        ]
        if given["bounds"] is not None and all(
            isinstance(side, np.ndarray | float | int) for side in parameter.bounds
        ):
            bounds = [
                np.maximum(bounds[0], parameter.bounds[0]),
                np.minimum(bounds[1], parameter.bounds[1]),
            ]
        is_hermitian = parameter.ndim > 1 and parameter.is_hermitian()
        definiteness = given["PSD"] - given["NSD"]
        return Slot(
            parameter.shape,
            parameter.is_complex(),
            is_hermitian,
            attribute,
            (bounds[0], bounds[1]),
            definiteness,
        )

    @property
    def signs(self) -> np.ndarray:
        """For each real number in it, the declared sign or zero."""
        sign = int(np.all(self.bounds[0] >= 0)) - int(np.all(self.bounds[1] <= 0))
        return np.full(math.prod(self.shape) * (1 + self.is_complex), sign)

    def checked(self, name: str, value: Given) -> Numeric:
        name = f"parameter {name}"
        ndim = len(self.shape)
        array = (number_array if self.is_complex else real_array)(name, value, finite=False)
        if array.ndim < ndim or array.shape[array.ndim - ndim :] != self.shape:
            fault = "dimensionality" if array.ndim < ndim else "shape"
            raise InputError(
                f"Invalid parameter {fault}: {name} must have shape {self.shape} after batch axes, got {array.shape}"
            )
        if not is_traced(array) and self.breaks_attribute(array):
            raise InputError(f"{name} {self._fault}")
        return array

    @property
    def _fault(self) -> str:
        if self.definiteness:
            return f"was declared {self.attribute}, but has an eigenvalue of the other sign"
        if self.attribute == "bounds":
            return "was declared with bounds, but has a value outside them"
        return f"was declared {self.attribute}, but has a {'negative' if self.signs[0] > 0 else 'positive'} value"

    def breaks_attribute(self, array: Numeric) -> Numeric | np.bool | bool:
        xp = arrays_of(array)
        if self.attribute is None or not array.size:
            return False
        if not self.definiteness:
            low, high = (
                np.asarray(side, np.result_type(array.real.dtype, np.float32))
                for side in self.bounds
            )
            return ((array.real < low) | (array.real > high)).any()
        matrix = xp.nan_to_num(self.definiteness * (array + array.conj().mT) / 2)
        values = np.linalg.eigvalsh(matrix) if xp is np else eigh(lax.stop_gradient(matrix))[0]
        return (values[..., 0] < -_INDEFINITE * abs(matrix).max((-2, -1))).any()


def batch_shape(slots: list[Slot], arrays: list[Numeric]) -> tuple[int, ...]:
    batches = [
        array.shape[: array.ndim - len(slot.shape)]
        for slot, array in zip(slots, arrays, strict=True)
    ]
    try:
        return np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(
            f"Inconsistent batch sizes: the parameters' batch shapes {batches} do not broadcast"
        ) from None


def _first_fault(problem: cvxpy.Problem, gp: bool) -> str:
    """The smallest expression that breaks the rules."""

    def is_faulty(part: cvxpy.Expression) -> bool:
        return not (part.is_dgp(dpp=True) if gp else part.is_dcp(dpp=True))

    part = next(filter(is_faulty, [problem.objective, *problem.constraints]), problem.objective)
    while (inner := next(filter(is_faulty, part.args), None)) is not None:
        part = inner
    return textwrap.shorten(" ".join(str(part).split()), _SHOWN, placeholder=" …")


def check_model(
    problem: cvxpy.Problem,
    parameters: Sequence[cvxpy.Parameter],
    variables: Sequence[cvxpy.Variable],
    gp: bool,
) -> tuple[list[cvxpy.Parameter], list[cvxpy.Variable]]:
    """The two lists."""
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if not (
        problem.is_dgp(dpp=True)
        if gp
        else problem.is_dcp(dpp=True) or problem.is_dpp(quad_form_dpp="qp")
    ):
        raise InputError(
            f"Problem must be DPP, but {_first_fault(problem, gp)} is not; see problem.{'is_dgp' if gp else 'is_dcp'}"
            "(dpp=True). jaxsdp.minimize takes the model as JAX functions, whose parameters may enter in any way."
        )
    for constraint in problem.constraints:
        # CVXPY calls this DPP, but reads the exponent only once.
        is_power_cone = isinstance(constraint, cvxpy.PowCone3D | cvxpy.PowConeND)
        if is_power_cone and (inside := constraint.alpha.parameters()):
            raise InputError(
                f"parameter {inside[0].name()} is in the exponent of a power cone, which a layer "
                "cannot change. jaxsdp.minimize takes parameters that enter in any way."
            )
    for name, given in ("parameters", parameters), ("variables", variables):
        if isinstance(given, cvxpy.Expression | set | frozenset) or not np.iterable(given):
            raise InputError(f"{name} must be provided as a list or tuple")
    parameters = list(parameters)
    variables = list(variables)
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        raise InputError(
            "parameters must exactly match problem.parameters(): list each of the problem's parameters once"
        )
    duals = [
        variable for constraint in problem.constraints for variable in constraint.dual_variables
    ]
    if not set(map(id, variables)) <= set(map(id, problem.variables() + duals)):
        raise InputError(
            "variables must be a subset of problem.variables() and of its constraints' dual_variables"
        )
    return parameters, variables
