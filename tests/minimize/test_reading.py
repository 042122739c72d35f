"""How each spelling is read, checked by evaluating the lifted model. No solve is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from jaxsdp import InputError, minimize
from jaxsdp._backend.functions import Function, curved_results
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._minimize.kinked import read_kinks
from jaxsdp._minimize.kinks import Kink
from jaxsdp._minimize.monotonicity import Sense

RNG = np.random.default_rng(0)
A = RNG.standard_normal((6, 6))
B = RNG.standard_normal(6)
GRAM = A.T @ A
GROUPS = np.array([0, 1, 0, 2, 7, 2])


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


def residual(x):
    return A.copy() @ x - B


def huber(r, width=0.7):
    return jnp.where(abs(r) > width, width * (abs(r) - width / 2), r**2 / 2)


def logistic(z):
    return jnp.maximum(z, 0).sum() + jnp.log1p(jnp.exp(-abs(z))).sum()


def total(stage, x, **options):
    return lax.scan(lambda so_far, u: (so_far + stage(u), None), 0.0, x, **options)[0]


def control(x):
    def step(carry, u):
        state, cost, discount = carry
        cost += discount * (state @ state + jnp.where(u < 0, -u, 2 * u))
        return (A[:2, :2] @ state + B[:2] * u, cost, 0.9 * discount), None

    return lax.scan(step, (jnp.ones(2), 0.0, 1.0), x)[0][1]


def stock(x):
    def step(level, order):
        level = jax.nn.relu(level + order - 0.5)
        return level, level

    return lax.scan(step, 1.0, x, reverse=True)[1] @ abs(B)


# Each has the count of lifted values, and says whether the rest of the function is affine.
SPELLINGS = {
    "pinball": (lambda x: jnp.where(residual(x) > 0, 0.8 * residual(x), -0.2 * residual(x)), 6, 1),
    "reversed": (lambda x: jnp.where(x <= B, B - x, 3 * (x - B)), 6, 1),
    "mask": (lambda x: x * (0.8 - (x < 0)), 6, 1),
    "sign": (lambda x: jnp.sign(x - 1) * (x - 1), 6, 1),
    "leaky_relu": (jax.nn.leaky_relu, 6, 1),
    "fmax": (lambda x: jnp.fmax(x, residual(x)), 6, 1),
    "fmax of kinks": (lambda x: jnp.fmax(abs(x), abs(residual(x))), 18, 1),
    "differences": (lambda x: jnp.where(x[1:] > x[:-1], x[1:] - x[:-1], x[:-1] - x[1:]), 5, 1),
    "nested where": (lambda x: jnp.where(x > 1, x - 1, jnp.where(x < -2, -2 - x, 0)), 12, 1),
    "dead zone": (lambda x: jnp.where(abs(x) <= 0.5, 0, abs(x) - 0.5), 12, 1),
    "select": (lambda x: jnp.select([x > 1, x > 0], [3 * x - 2, x], -x), 12, 1),
    "piecewise": (lambda x: jnp.piecewise(x, [x < 1], [lambda u: 1 - u, lambda u: u - 1]), 6, 1),
    "quantiles": (lambda x: jnp.where(x[:, None] > 0, B**2 * x[:, None], -x[:, None]), 36, 1),
    "clamp": (lambda x: lax.clamp(0.0, x, np.inf), 6, 1),
    "distance to a box": (lambda x: abs(x - jnp.clip(x, -1, 2)), 12, 1),
    "difference of abs": (lambda x: 3 * abs(residual(x)) - 2 * abs(-residual(x)), 6, 1),
    "huber": (lambda x: huber(residual(x)), 0, 0),
    "huber and l1": (lambda x: huber(residual(x)) + abs(x), 6, 0),
    "huber by optax and l1": (lambda x: optax.huber_loss(x) + abs(x), 6, 0),
    "huber by squares": (lambda x: (x - B) ** 2 - jax.nn.relu(abs(x - B) - 0.1) ** 2, 0, 0),
    "reverse huber": (lambda x: jnp.where(abs(x) < 1, abs(x), (x * x + 1) / 2), 6, 0),
    "logistic": (lambda x: logistic(residual(x)), 0, 0),
    "logistic and l1": (lambda x: logistic(residual(x)) + 0.1 * abs(residual(x)).sum(), 6, 0),
    "guarded logarithm": (lambda x: -jnp.log(jnp.maximum(x, 1e-9)), 0, 0),
    "scan": (lambda x: total(abs, x), 6, 1),
    "nested scans": (lambda x: total(lambda row: total(abs, row, reverse=True), x * A), 36, 1),
    "fori_loop": (lambda x: lax.fori_loop(1, 6, lambda i, t: t / 2 + abs(x[i]), x[0]), 5, 1),
    "control": (control, 6, 0),
    "stock": (stock, 12, 1),
    "cond": (lambda x: total(lambda u: lax.cond(u > 1, lambda: u - 1, lambda: 1 - u), x), 6, 1),
    "switch": (lambda x: lax.switch(jnp.argmax(B) % 2, [abs, jax.nn.relu], x), 12, 1),
    "mapped cond": (lambda x: jax.vmap(lambda b, u: lax.cond(b > 0, abs, jnp.sum, u))(B, x), 6, 1),
    "segment_max": (lambda x: jax.ops.segment_max(residual(x), GROUPS, 3), 3, 1),
    "segment_min": (lambda x: -jax.ops.segment_min(x * A, GROUPS, 3), 18, 1),
    "segment_max of abs": (lambda x: jax.ops.segment_max(abs(x - B), GROUPS, 3), 9, 1),
    "scattered where": (lambda x: jnp.zeros(3).at[GROUPS].max(jax.nn.leaky_relu(x - B)), 9, 1),
    "cummax of abs": (lambda x: lax.cummax(abs(x - B), reverse=True), 12, 1),
    "reversed scan of abs": (lambda x: total(lambda u: 2 * u, abs(x), reverse=True), 6, 1),
    "mean of top_k": (lambda x: lax.top_k(abs(x), 2)[0].mean(), 7, 1),
    "negated sort": (lambda x: (-jnp.sort(-x))[:3].sum(), 1, 1),
    "smallest of columns": (lambda x: -jnp.sort(x * A, axis=0)[:2].sum(), 6, 1),
    "drawdown": (lambda x: (lax.cummax(x) - x).max(), 7, 1),
    "cummin": (lambda x: -lax.cummin(x * A, reverse=True), 36, 1),
    "form": (lambda x: jnp.sqrt(252 * (x - B) @ GRAM @ (x - B) + x @ x), 1, 1),
    "singular form": (lambda x: (x * (A[:2].T @ A[:2] @ x)).sum() ** 0.5, 1, 1),
    "std": (lambda x: jnp.std(residual(x), ddof=1), 1, 1),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_lifted_function_is_the_callers(name):
    written, count, is_affine = SPELLINGS[name]
    function, closure = Function.trace(lambda x: written(x).sum(), np.zeros(6))
    kinked = read_kinks(function, closure, (Sense.CONVEX,))
    shapes = [each.shape for each in kinked.epigraphs if each.kind is not Kink.DYNAMICS]
    assert sum(map(np.prod, shapes)) == count

    def with_variables(x):
        return kinked.run(closure, x, lambda k, _: jnp.full(kinked.epigraphs[k].shape, x[0]))

    assert curved_results(with_variables, jnp.zeros(6)) == [not is_affine]

    def tight(x):
        return kinked.run(closure, x, lambda k, operands: kinked.epigraphs[k].exact(operands))[0]

    @jax.jit
    def both(x):
        return jax.value_and_grad(tight)(x), jax.value_and_grad(lambda x: function(closure, x)[0])(
            x
        )

    for x in 2 * RNG.standard_normal((5, 6)):
        for read, expected in zip(*both(x), strict=True):
            np.testing.assert_allclose(read, expected, rtol=1e-10, atol=1e-10)


def test_a_traced_threshold_leaves_a_smooth_loss_alone():
    def read(width):
        function, closure = Function.trace(lambda x: huber(x, width).sum(), np.zeros(6))
        assert not read_kinks(function, closure, (Sense.CONVEX,)).epigraphs

    jax.eval_shape(read, 1.0)


@pytest.mark.parametrize(
    ("written", "count"),
    [
        (lambda x, a: jnp.where(x >= 1, a, 10.0) * x, 1),
        (lambda x, a: x**2 + jnp.where(x > 1, -a, 0.0), 1),
        (huber, 0),
        (lambda x, a: jnp.where(x > 0, a * x * jnp.log(x), 0), 0),
        (lambda x, a: jnp.where(x > 0, a * x**2, np.inf), 0),
    ],
)
def test_only_a_comparison_with_a_finite_jump_is_watched(written, count):
    def read(a):
        function, closure = Function.trace(lambda x: written(x, a).sum(), np.zeros(6))
        assert len(read_kinks(function, closure, (Sense.CONVEX,)).comparisons.names) == count

    jax.eval_shape(read, 1.0)


def test_a_long_loop_takes_no_more_operations_than_a_short_one():
    def operations(length):
        function, closure = Function.trace(control, np.zeros(length))
        kinked = read_kinks(function, closure, (Sense.CONVEX,))

        def tight(x):
            return kinked.run(closure, x, lambda k, operands: kinked.epigraphs[k].exact(operands))

        return len(jax.make_jaxpr(tight)(np.zeros(length)).eqns)

    assert operations(1000) < 1.5 * operations(10)


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (lambda x: jnp.median(x), "top_k"),
        (lambda x: (lax.top_k(x, 2)[0] ** 2).sum(), "before sorting"),
        (lambda x: jnp.sort(x)[1:3].sum(), "top_k"),
        (lambda x: x[jnp.argsort(x)[-2:]].sum(), "top_k"),
        (lambda x: lax.fori_loop(0, jnp.argmax(B), lambda i, t: t + abs(x[i]), 0.0), "lax.scan"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_line_and_a_rewriting(
    objective, words, compilations
):
    with pytest.raises(InputError, match=rf"test_reading.py:\d+.*{words}"):
        minimize(objective, np.zeros(6))
    assert not any("advance" in name or "parameters" in name for name in compilations)
