"""Check a layer's model, and the arguments of its calls."""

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

# An eigenvalue of the wrong sign breaks `PSD` or `NSD` from this share of the largest entry on.
# Round-off and the steps of finite differences stay below it.
_INDEFINITE_SHARE = 1e-3
_SHOWN_CHARACTERS = 200  # of an expression in a message
# These attributes of a parameter bound its entries or its eigenvalues.
_BOUNDING_ATTRIBUTES = "nonneg", "pos", "nonpos", "neg", "PSD", "NSD", "boolean", "bounds"


class ParameterSpec(NamedTuple):
    """What a layer keeps of a CVXPY parameter. Unlike that, it pickles without the model.

    CVXPY's proof of convexity relies on a parameter's attributes. A value that breaks one would
    silently change the model, so every argument is checked against them.

    Attributes:
        shape: The parameter's shape.
        is_complex: Whether it is complex.
        is_hermitian: Whether it is a symmetric or Hermitian matrix.
        attribute: The name of its bounding attribute, if it has one.
        lower: The lower bounds of its entries.
        upper: The upper bounds of its entries.
        definiteness: 1 if it is declared `PSD`, −1 if `NSD`, and otherwise 0.
    """

    shape: tuple[int, ...]
    is_complex: bool
    is_hermitian: bool
    attribute: str | None
    lower: np.ndarray | float
    upper: np.ndarray | float
    definiteness: int

    @staticmethod
    def of(parameter: cvxpy.Parameter) -> "ParameterSpec":
        attributes = parameter.attributes
        declared = (
            name
            for name in _BOUNDING_ATTRIBUTES
            if attributes[name] is not None and attributes[name] is not False
        )
        lower = 0.0 if parameter.is_nonneg() else -np.inf
        upper = 0.0 if parameter.is_nonpos() else np.inf
        has_numeric_bounds = attributes["bounds"] is not None and all(
            isinstance(side, np.ndarray | float | int) for side in parameter.bounds
        )
        if has_numeric_bounds:
            lower = np.maximum(lower, parameter.bounds[0])
            upper = np.minimum(upper, parameter.bounds[1])
        return ParameterSpec(
            shape=parameter.shape,
            is_complex=parameter.is_complex(),
            is_hermitian=parameter.ndim > 1 and parameter.is_hermitian(),
            attribute=next(declared, None),
            lower=lower,
            upper=upper,
            definiteness=attributes["PSD"] - attributes["NSD"],
        )

    @property
    def signs(self) -> np.ndarray:
        """The declared sign, or zero, for each real number. A complex entry has two."""
        sign = int(np.all(self.lower >= 0)) - int(np.all(self.upper <= 0))
        return np.full(math.prod(self.shape) * (2 if self.is_complex else 1), sign)

    def checked(self, name: str, value: Given) -> Numeric:
        """Convert an argument to an array. Check its shape, and its attribute if it is known."""
        name = f"parameter {name}"
        read = number_array if self.is_complex else real_array
        array = read(name, value, finite=False)
        batch_axes = array.ndim - len(self.shape)
        if batch_axes < 0 or array.shape[batch_axes:] != self.shape:
            fault = "dimensionality" if batch_axes < 0 else "shape"
            raise InputError(
                f"Invalid parameter {fault}: {name} must have shape {self.shape} after batch axes, "
                f"got {array.shape}"
            )
        if not is_traced(array) and self.breaks_attribute(array):
            raise InputError(f"{name} {self._describe_break()}")
        return array

    def breaks_attribute(self, array: Numeric) -> Numeric | np.bool | bool:
        """Tell whether a value, or any member of a batch of values, breaks the attribute."""
        if self.attribute is None or not array.size:
            return False
        if not self.definiteness:
            dtype = np.result_type(array.real.dtype, np.float32)
            lower = np.asarray(self.lower, dtype)
            upper = np.asarray(self.upper, dtype)
            return ((array.real < lower) | (array.real > upper)).any()
        xp = arrays_of(array)
        matrix = xp.nan_to_num(self.definiteness * (array + array.conj().mT) / 2)
        if xp is np:
            eigenvalues = np.linalg.eigvalsh(matrix)
        else:
            eigenvalues, _ = eigh(lax.stop_gradient(matrix))
        return (eigenvalues[..., 0] < -_INDEFINITE_SHARE * abs(matrix).max((-2, -1))).any()

    def _describe_break(self) -> str:
        if self.definiteness:
            return f"was declared {self.attribute}, but has an eigenvalue of the other sign"
        if self.attribute == "bounds":
            return "was declared with bounds, but has a value outside them"
        wrong_sign = "negative" if self.signs[0] > 0 else "positive"
        return f"was declared {self.attribute}, but has a {wrong_sign} value"


def batch_shape(specs: list[ParameterSpec], arrays: list[Numeric]) -> tuple[int, ...]:
    """Broadcast the leading axes of a call's arguments to one shape."""
    batches = [
        array.shape[: array.ndim - len(spec.shape)]
        for spec, array in zip(specs, arrays, strict=True)
    ]
    try:
        return np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(
            f"Inconsistent batch sizes: the parameters' batch shapes {batches} do not broadcast"
        ) from None


def check_model(
    problem: cvxpy.Problem,
    parameters: Sequence[cvxpy.Parameter],
    variables: Sequence[cvxpy.Variable],
    gp: bool,
) -> tuple[list[cvxpy.Parameter], list[cvxpy.Variable]]:
    """Check the arguments of `CvxpyLayer`, and return the parameters and variables as lists."""
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    _require_dpp(problem, gp)
    _refuse_parameters_in_exponents(problem)
    for name, given in ("parameters", parameters), ("variables", variables):
        if isinstance(given, cvxpy.Expression | set | frozenset) or not np.iterable(given):
            raise InputError(f"{name} must be provided as a list or tuple")
    parameters = list(parameters)
    variables = list(variables)
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        raise InputError(
            "parameters must exactly match problem.parameters(): "
            "list each of the problem's parameters once"
        )
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    if not set(map(id, variables)) <= set(map(id, problem.variables() + duals)):
        raise InputError(
            "variables must be a subset of problem.variables() "
            "and of its constraints' dual_variables"
        )
    return parameters, variables


def _require_dpp(problem: cvxpy.Problem, gp: bool) -> None:
    """Require CVXPY's rules of disciplined parametrized programming."""
    if gp:
        is_dpp = problem.is_dgp(dpp=True)
    else:
        is_dpp = problem.is_dcp(dpp=True) or problem.is_dpp(quad_form_dpp="qp")
    if not is_dpp:
        test = "is_dgp" if gp else "is_dcp"
        raise InputError(
            f"Problem must be DPP, but {_smallest_fault(problem, gp)} is not; "
            f"see problem.{test}(dpp=True). jaxsdp.minimize takes the model as JAX functions, "
            "whose parameters may enter in any way."
        )


def _smallest_fault(problem: cvxpy.Problem, gp: bool) -> str:
    """Return the text of an expression that breaks the rules, although its arguments keep them."""

    def is_faulty(part: cvxpy.Expression) -> bool:
        return not (part.is_dgp(dpp=True) if gp else part.is_dcp(dpp=True))

    part = next(filter(is_faulty, [problem.objective, *problem.constraints]), problem.objective)
    while any(map(is_faulty, part.args)):
        part = next(filter(is_faulty, part.args))
    return textwrap.shorten(" ".join(str(part).split()), _SHOWN_CHARACTERS, placeholder=" …")


def _refuse_parameters_in_exponents(problem: cvxpy.Problem) -> None:
    """Refuse a parameter in a power cone's exponent. CVXPY calls it DPP, but reads it only once."""
    for constraint in problem.constraints:
        if isinstance(constraint, cvxpy.PowCone3D | cvxpy.PowConeND):
            inside = constraint.alpha.parameters()
            if inside:
                raise InputError(
                    f"parameter {inside[0].name()} is in the exponent of a power cone, which a "
                    "layer cannot change. jaxsdp.minimize takes parameters that enter in any way."
                )
