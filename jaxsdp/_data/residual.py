"""The smoothed Fischer–Burmeister residual H_τ, equation (3.1) of the paper."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.tracing import Numeric, PyTree
from jaxsdp._data.structure import Data, Geometry


class Variables(NamedTuple):
    X: Array
    y: Array
    S: Array

    @staticmethod
    def of(*parts: Numeric) -> "Variables":
        """Of NumPy's arrays too, which JAX takes as its own."""
        return Variables(*cast(tuple[Array, ...], parts))


class Residual(NamedTuple):
    tau: Array
    primal: Array
    dual: PyTree
    complementarity: PyTree


def feasibility(data: Data, Z: Variables) -> tuple[Array, Array]:
    """The two linear parts of H_τ."""
    return data.A.apply(Z.X) - data.b, data.A.adjoint(Z.y) + Z.S - data.with_curvature(data.C, Z.X)


def H(data: Data, tau: Array, Z: Variables) -> Residual:
    X = data.space.symmetrize(Z.X)
    S = data.space.symmetrize(Z.S)
    return Residual(
        tau, *feasibility(data, Variables(X, Z.y, S)), data.space.complementarity(tau, X, S)
    )


def pack(geometry: Geometry, Z: Variables) -> Variables:
    """Take variables from the caller's order to the solver's."""
    y = Z.y if len(Z.y) else jnp.zeros(1, Z.y.dtype)
    return Variables(geometry.layout.pack(Z.X), y, geometry.layout.pack(Z.S))
