"""The interior point that a solve begins at, from a y in the objective's domain."""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, norm
from jaxsdp._cones.jordan import JordanCone, Spectrum
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data

_INSIDE_POWER = 0.75  # of ε: a slack's eigenvalue below this share of the slack may be round-off


def interior_point(data: Data, y: Array, least_tau: Array) -> Variables:
    """A central pair whose S is the slack at y, but for the eigenvalues that are not positive.

    A block that holds strictly so begins with no residual, and keeps that. Then no step leaves a domain that it states.
    """
    space, slack = data.space, data.C - data.A.adjoint(y)
    size = jnp.maximum(norm(slack), norm(data.C) + (norm(data.C) == 0)) / space.degree**0.5
    mu, X, S = jnp.maximum(size / space.degree**0.5, least_tau**2), [], []
    for cone, part in zip(space.cones, space.split(slack), strict=True):
        if isinstance(cone, JordanCone):
            values, basis = cone.decompose(part)
            values = jnp.where(values > epsilon(size) ** _INSIDE_POWER * size, values, size - values)
            X.append(cone.compose(Spectrum(mu / values, basis)).ravel())
            S.append(cone.compose(Spectrum(values, basis)).ravel())
        else:
            X.append(0 * part.ravel())
            S.append(0 * part.ravel())
    return Variables(jnp.concatenate(X), y, jnp.concatenate(S))
