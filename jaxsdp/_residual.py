"""`residual`: H_τ on the caller's data."""

from typing import Any

import jax
from jax import Array

from jaxsdp._data import checks
from jaxsdp._data.residual import H, Residual, Variables, pack
from jaxsdp._data.structure import Geometry, Values
from jaxsdp._problem import Problem, as_blocks, require_problem


def residual(problem: Problem, tau: Any, X: Any, y: Any, S: Any) -> Residual:
    """H_τ on the caller's data: τ, A(X) − b, A*(y) + S − C and X + S − √(X² + S² + 2τ²I).

    X and S have the form of `problem.C`, and only their symmetric parts count. JAX can differentiate the result to
    any order where τ > 0.
    """
    structure, values = require_problem(problem)
    form = structure.blocks, structure.is_single
    parts = {
        "tau": [checks.real_array("tau", tau, ()).reshape(1)],
        "X": checks.flatten("X", X, *form),
        "y": [checks.real_array("y", y, (structure.m,))],
        "S": checks.flatten("S", S, *form),
    }
    tau, *Z = (checks.join(name, part, values.C.dtype) for name, part in parts.items())
    tau, primal, dual, complementarity = _in_callers_order(structure.geometry, values, tau[0], Variables(*Z))
    return Residual(tau, primal, as_blocks(*form, dual), as_blocks(*form, complementarity))


@jax.jit
def _in_callers_order(geometry: Geometry, values: Values, tau: Array, Z: Variables) -> Residual:
    unpack = geometry.layout.unpack
    tau, primal, dual, complementarity = H(geometry.bind(values), tau, pack(geometry, Z))
    return Residual(tau, primal[: len(Z.y)], unpack(dual), unpack(complementarity))
