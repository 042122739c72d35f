"""What the methods rely on, for every cone in `CONES`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import CONES
from jaxsdp._cones.psd import Semidefinite

TAU = 0.3


def sides_of_identities(cone, noise):
    tau = jnp.array(TAU)
    identity = cone.identity(float)
    w, dw, u, v = map(cone.symmetrize, noise)
    resolved = cone.resolve(w, tau)
    x = cone.lift(resolved, tau)
    s = cone.lift_dual(resolved, tau)
    ahead, behind = (cone.lift(cone.resolve(w + step * dw, tau), tau) for step in (1e-5, -1e-5))
    frame = cone.frame(x, s, tau)
    sides = {
        "a lift keeps the difference": (x - s, w),
        "a lift is on the central path": (cone.complementarity(tau, x, s), 0 * w),
        "the degree": (jnp.vdot(x, s), cone.degree * tau**2),
        "a lift is inside": (
            jnp.stack([cone.violation(x, False), cone.violation(s, True)]),
            jnp.zeros(2),
        ),
        "the slope of a lift": (cone.lift_slope(resolved, tau, dw), (ahead - behind) / 2e-5),
        "the identity is its own partner": (
            cone.complementarity(jnp.array(1.0), identity, identity),
            0 * w,
        ),
        "into is the adjoint of out": (
            jnp.vdot(cone.out(frame.scaling, u), v),
            jnp.vdot(u, cone.into(frame.scaling, v)),
        ),
        "compact keeps inner products": (
            jnp.vdot(cone.compact(u), cone.compact(v)),
            jnp.vdot(u, v),
        ),
        "expand undoes compact": (cone.expand(cone.compact(u)), u),
    }
    if (weights := cone.weights(frame.scaling)) is not None:
        sides["the weights"] = (
            cone.weigh(weights, v),
            cone.out(frame.scaling, cone.into(frame.scaling, v)),
        )
    if not cone.is_free:
        center = cone.center(frame)
        values = cone.center_values(frame)
        sides["x is the center"] = cone.out(frame.scaling, center), x
        sides["s is the center"] = cone.into(frame.scaling, s), center
        sides["the center's values"] = values, jnp.full_like(values, tau)
        sides["a central point needs no step"] = (
            cone.target(frame, tau**2, u, v, jnp.array(0.0)),
            0 * w,
        )
        sides["minus the identity is outside"] = (
            jnp.sign(cone.violation(-identity, False)),
            jnp.array(1.0),
        )
    return sides


@pytest.mark.parametrize("word", CONES)
def test_a_cones_identities(word):
    cone = CONES[word](2, 3, *[(0.3, 0.8)] * (word == "pow"))
    compiled = jax.jit(usual_promotion()(lambda noise: sides_of_identities(cone, noise)))
    for seed in range(10):
        for name, (found, expected) in compiled(
            np.random.default_rng(seed).standard_normal((4, *cone.shape))
        ).items():
            np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=name)


@usual_promotion()
def test_a_large_block_has_a_frame_far_from_the_central_path():
    n = 64
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0]
    spectrum = np.geomspace(1e-10, 1, n)
    S = rotation * spectrum @ rotation.T
    frame = Semidefinite(1, n).frame(np.eye(n)[None], S[None], np.float64(1))
    np.testing.assert_allclose(frame.center.values[0], np.sqrt(spectrum), rtol=1e-4)
