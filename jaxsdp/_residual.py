"""The smoothed Fischer–Burmeister residual H_τ, equation (3.1) of the paper."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp import _input
from jaxsdp._problem import Problem, as_blocks, require_problem
from jaxsdp._structure import Data, Geometry, Values


class Variables(NamedTuple):
    X: Array
    y: Array
    S: Array


class Residual(NamedTuple):
    tau: Array
    primal: Array
    dual: Any
    complementarity: Any


def feasibility(data: Data, Z: Variables) -> tuple[Array, Array]:
    """The two linear parts of H_τ."""
    return data.A.apply(Z.X) - data.b, data.A.adjoint(Z.y) + Z.S - data.C


def H(data: Data, tau: Array, Z: Variables) -> Residual:
    X, S = data.space.symmetrize(Z.X), data.space.symmetrize(Z.S)
    return Residual(tau, *feasibility(data, Variables(X, Z.y, S)), data.space.fischer_burmeister(tau, X, S))


def residual(problem: Problem, tau: Any, X: Any, y: Any, S: Any) -> Residual:
    """H_τ on the caller's data: τ, A(X) − b, A*(y) + S − C and X + S − √(X² + S² + 2τ²I).

    X and S have the form of `problem.C`, and only their symmetric parts count. JAX can differentiate the result to
    any order where τ > 0.
    """
    structure, values = require_problem(problem)
    form = structure.blocks, structure.is_single
    parts = {
        "tau": [_input.real_array("tau", tau, ()).reshape(1)],
        "X": _input.flatten("X", X, *form),
        "y": [_input.real_array("y", y, (structure.m,))],
        "S": _input.flatten("S", S, *form),
    }
    tau, *Z = (_input.join(name, part, values.C.dtype) for name, part in parts.items())
    tau, primal, dual, complementarity = _in_callers_order(structure.geometry, values, tau[0], Variables(*Z))
    return Residual(tau, primal, as_blocks(*form, dual), as_blocks(*form, complementarity))


@jax.jit
def _in_callers_order(geometry: Geometry, values: Values, tau: Array, Z: Variables) -> Residual:
    unpack = geometry.layout.unpack
    tau, primal, dual, complementarity = H(geometry.bind(values), tau, pack(geometry, Z))
    return Residual(tau, primal[: len(Z.y)], unpack(dual), unpack(complementarity))


def pack(geometry: Geometry, Z: Variables) -> Variables:
    """Take variables from the caller's order to the solver's."""
    y = Z.y if len(Z.y) else jnp.zeros(1, Z.y.dtype)
    return Variables(geometry.layout.pack(Z.X), y, geometry.layout.pack(Z.S))
