"""The identities that the methods rely on, for every cone in `CONES`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import CONES
from jaxsdp._cones.psd import Semidefinite

TAU = 0.3
STEP = 1e-5  # of a central difference


def identities(cone, noise):
    """Return both sides of each identity by its name, at a point made of four random arrays."""
    tau = jnp.array(TAU)
    e = cone.identity(float)
    w, dw, u, v = map(cone.symmetrize, noise)
    zeros = jnp.zeros_like(w)
    sides = {}

    sides["expand undoes compact"] = cone.expand(cone.compact(u)), u
    compact_product = jnp.vdot(cone.compact(u), cone.compact(v))
    sides["compact keeps inner products"] = compact_product, jnp.vdot(u, v)
    sides["the identity is its own partner"] = cone.complementarity(jnp.array(1.0), e, e), zeros

    # Lifts.
    resolved = cone.resolve(w, tau)
    x = cone.lift(resolved, tau)
    s = cone.lift_dual(resolved, tau)
    sides["a lift keeps the difference"] = x - s, w
    sides["a lift is on the central path"] = cone.complementarity(tau, x, s), zeros
    sides["the gap of a lift is the degree times τ²"] = jnp.vdot(x, s), cone.degree * tau**2
    sides["x is inside the cone"] = cone.violation(x, dual=False), 0.0
    sides["s is inside the dual cone"] = cone.violation(s, dual=True), 0.0
    ahead = cone.lift(cone.resolve(w + STEP * dw, tau), tau)
    behind = cone.lift(cone.resolve(w - STEP * dw, tau), tau)
    slope = cone.lift_slope(resolved, tau, dw)
    sides["the slope of a lift matches a difference"] = slope, (ahead - behind) / (2 * STEP)

    # Frames.
    frame = cone.frame(x, s, tau)
    out_u = cone.out(frame.scaling, u)
    into_v = cone.into(frame.scaling, v)
    sides["into is the adjoint of out"] = jnp.vdot(out_u, v), jnp.vdot(u, into_v)
    weights = cone.weights(frame.scaling)
    if weights is not None:
        sides["the weights are out∘into"] = cone.weigh(weights, v), cone.out(frame.scaling, into_v)
    if not cone.is_free:
        center = cone.center(frame)
        values = cone.center_values(frame)
        target = cone.target(frame, tau**2, u, v, trust=jnp.array(0.0))
        sides["x becomes the center"] = cone.out(frame.scaling, center), x
        sides["s becomes the center"] = cone.into(frame.scaling, s), center
        sides["the center's values are τ"] = values, jnp.full_like(values, tau)
        sides["a central point needs no step"] = target, zeros
        sides["minus the identity is outside"] = jnp.sign(cone.violation(-e, dual=False)), 1.0
    return sides


@pytest.mark.parametrize("word", CONES)
def test_a_cone_meets_its_identities(word):
    options = {"powers": (0.3, 0.8)} if word == "pow" else {}
    cone = CONES[word](count=2, size=3, **options)

    @jax.jit
    @usual_promotion()
    def evaluate(noise):
        return identities(cone, noise)

    for seed in range(10):
        noise = np.random.default_rng(seed).standard_normal((4, *cone.shape))
        for name, (found, expected) in evaluate(noise).items():
            np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=name)


@usual_promotion()
def test_a_large_block_has_an_accurate_frame_far_from_the_central_path():
    # From this order on a frame is first tried in float32, which cannot resolve this spectrum.
    n = 64
    rotation, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))
    spectrum = np.geomspace(1e-10, 1, n)
    S = rotation * spectrum @ rotation.T
    frame = Semidefinite(1, n).frame(np.eye(n)[None], S[None], np.float64(1))
    np.testing.assert_allclose(frame.center.values[0], np.sqrt(spectrum), rtol=1e-4)
