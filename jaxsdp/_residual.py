"""`residual`: H_τ on the caller's data."""

from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._data import checks
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.checks import Given
from jaxsdp._data.residual import H, Residual, Variables, pack
from jaxsdp._data.structure import Geometry, Values, with_dense_cost
from jaxsdp._problem import Problem, require_problem


def residual(problem: Problem, tau: Given, X: Given, y: Given, S: Given) -> Residual:
    """H_τ on the caller's data: τ, A(X) − b, A*(y) + S − C − Q∘X and X + S − √(X² + S² + 2τ²I).

    X and S have the form of `problem.C`, and only their symmetric parts count. JAX can differentiate the result to
    any order where τ > 0.

    Args:
        problem: A `Problem`.
        tau: The smoothing τ, a number.
        X: The primal point.
        y: The multipliers.
        S: The dual slack.

    Returns:
        A named tuple of `tau`, `primal`, `dual` and `complementarity`.
    """
    structure, values = with_dense_cost(*require_problem(problem))
    form = structure.blocks, structure.is_single
    tau = checks.join("tau", [checks.real_array("tau", tau, ()).reshape(1)], values.b.dtype)
    X = checks.join("X", checks.flatten("X", X, *form), values.C.dtype)
    y = checks.join("y", [checks.real_array("y", y, (structure.m,))], values.b.dtype)
    S = checks.join("S", checks.flatten("S", S, *form), values.C.dtype)
    tau, primal, *flat = call(
        _in_callers_order, (), structure.geometry, values, tau, Variables(X, y, S)
    )
    return Residual(tau, primal, *(as_blocks(*form, part) for part in flat))


def _in_callers_order(geometry: Geometry, values: Values, tau: Array, Z: Variables) -> Residual:
    unpack = geometry.layout.unpack
    stored = Variables(geometry.stored(Z.X), Z.y, geometry.stored(Z.S))
    tau, primal, dual, complementarity = H(geometry.bind(values), tau[0], pack(geometry, stored))
    return Residual(tau, primal[: len(Z.y)], unpack(dual), unpack(complementarity))
