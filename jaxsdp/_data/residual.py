"""The smoothed Fischer–Burmeister residual, equation (3.1) of Huang and Xu.

    H_τ(X, y, S) = (τ,  A(X) − b,  A*(y) + S − C − Q∘X,  X + S − √(X² + S² + 2τ²I))

Its last three parts vanish exactly at the point of the central path with XS = τ²I.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.tracing import Numeric, PyTree
from jaxsdp._data.structure import Data, Geometry


class Variables(NamedTuple):
    """A primal-dual point. X and S are flat vectors that hold all blocks."""

    X: Array
    y: Array
    S: Array

    @staticmethod
    def of(*parts: Numeric) -> "Variables":
        """Make a point whose parts may be NumPy arrays, which JAX accepts as its own."""
        return Variables(*cast(tuple[Array, ...], parts))


class Residual(NamedTuple):
    """The four parts of H_τ."""

    tau: Array
    primal: Array
    dual: PyTree
    complementarity: PyTree


def feasibility(data: Data, Z: Variables) -> tuple[Array, Array]:
    """Return the primal and the dual part of H_τ."""
    primal = data.A.apply(Z.X) - data.b
    dual = data.A.adjoint(Z.y) + Z.S - data.with_curvature(data.C, Z.X)
    return primal, dual


def H(data: Data, tau: Array, Z: Variables) -> Residual:
    """Return H_τ. Only the symmetric parts of X and S count."""
    X = data.space.symmetrize(Z.X)
    S = data.space.symmetrize(Z.S)
    primal, dual = feasibility(data, Variables(X, Z.y, S))
    return Residual(tau, primal, dual, data.space.complementarity(tau, X, S))


def pack(geometry: Geometry, Z: Variables) -> Variables:
    """Take a point from the caller's order to the solver's."""
    # A problem with no constraints gets an empty one; see `Geometry.bind`.
    y = Z.y if len(Z.y) > 0 else jnp.zeros(1, Z.y.dtype)
    return Variables(geometry.layout.pack(Z.X), y, geometry.layout.pack(Z.S))
