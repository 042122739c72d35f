"""Make the interior point at which the steps of a problem with a smooth part begin."""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, epsilon
from jaxsdp._cones.jordan import JordanCone, Spectrum
from jaxsdp._data.judge import usual_size
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.smooth import tuning


def cold_start(task: Task) -> Variables:
    """Return the caller's y. `interior_pair` makes X and S later."""
    assert task.start is not None
    zero = jnp.zeros_like(task.data.C)
    return Variables(zero, task.start, zero)


def interior_pair(
    data: Data, Z: Variables, value: Array, cold_share: Array, smoothing: Array
) -> Variables:
    """Complete Z's y with an X and an S inside the cones. `data` is linearised at that y.

    S is the slack at y, except for the eigenvalues that are not positive. So a block that holds
    strictly begins with no residual and keeps that, and no step leaves the domain that it states.
    X is Z's own, mixed with the share `cold_share` of the central partner of S.
    """
    space = data.space
    eps = epsilon(Z.y)
    slacks = space.split(data.C - data.A.adjoint(Z.y))
    spectra = [
        cone.decompose(slack) if isinstance(cone, JordanCone) else None
        for cone, slack in zip(space.cones, slacks, strict=True)
    ]
    size = usual_size(jnp.concatenate([own.values.ravel() for own in spectra if own]))

    S_parts = []
    inverse_parts = []
    for cone, spectrum in zip(space.cones, spectra, strict=True):
        if spectrum is None or not isinstance(cone, JordanCone):  # These rows are equations.
            S_parts.append(jnp.zeros(cone.shape, size.dtype).ravel())
            inverse_parts.append(S_parts[-1])
            continue
        values, basis = spectrum
        least = eps**tuning.INSIDE_POWER * size
        if not cone.is_separable:
            least = jnp.maximum(least, tuning.ROUND_OFFS * eps * values.max(-1, keepdims=True))
        values = jnp.where(values > least, values, cold_share * size + jnp.abs(values))
        inverse_values = 1 / (values + (1 - cold_share) * size)
        S_parts.append(cone.compose(Spectrum(values, basis)).ravel())
        inverse_parts.append(cone.compose(Spectrum(inverse_values, basis)).ravel())
    inverse = jnp.concatenate(inverse_parts)

    # At this μ the barrier's slope is as large as the objective's, in the barrier's own norm.
    barrier_diagonal = data.A.squared().apply(inverse**2)
    mu = jnp.sqrt(divide(data.b**2, barrier_diagonal).sum() / space.degree)
    # At the objective's own minimum its slope is only round-off, and says nothing of μ.
    mu = jnp.where(mu * space.degree > tuning.ROUND_OFFS * eps * jnp.abs(value), mu, 1)
    X = (1 - cold_share) * Z.X + cold_share * jnp.maximum(mu, smoothing**2) * inverse
    return Variables(X, Z.y, jnp.concatenate(S_parts))
