"""Smooth objectives, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import smooth_models
from jaxsdp import InputError, Status, minimize, nonneg, soc, zero
from jaxsdp._backend.tracing import usual_promotion
from tests.problems import differences, relative

slow = pytest.mark.slow
SCORES = np.array([1.0, -2, 0.3, 0.5, -40])
START = np.full(5, 0.5)


def softmax(scores, total=1.0, start=START, weight=1.0, **options):
    def rules(p):
        return nonneg(p), zero(p.sum() - total)

    return minimize(lambda p: weight * (p @ (jnp.log(p) - scores)), start, rules, **options)


def test_a_softmax_with_its_value_and_multiplier():
    result = softmax(SCORES)
    exact = jax.nn.logsumexp(SCORES)
    assert (
        result.status == Status.OPTIMAL
        and result.centered
        and result.value == pytest.approx(-float(exact), abs=1e-11)
    )
    np.testing.assert_allclose(result.x, jax.nn.softmax(SCORES), atol=1e-11)
    assert result.duals[1] == pytest.approx(1 - float(exact))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_no_unit_and_no_start_moves_the_answer(unit):
    exact = jax.nn.softmax(SCORES)
    for total, start, weight in (
        (1.0, START, unit),
        (unit, unit * START, 1.0),
        (1.0, START * [1, 1e-30, 1, 1e4, 1], 1.0),
    ):
        result = softmax(SCORES, total, start, weight)
        assert result.status == Status.OPTIMAL and relative(result.x / total, exact) < 1e-7


def test_an_infeasible_model_has_a_certificate_whatever_its_objective():
    result = softmax(SCORES, total=-2.0)
    assert result.status == Status.PRIMAL_INFEASIBLE and result.value == np.inf
    np.testing.assert_allclose(np.append(*result.duals), [0.5] * 5 + [-0.5], atol=1e-8)


def test_what_is_not_convex_or_not_finite():
    assert softmax(SCORES, weight=-1.0).status == Status.INVALID_INPUT
    with pytest.raises(InputError, match="not finite at x0"):
        softmax(SCORES, start=-START)


def test_curvature_counts_only_along_the_equations():
    def saddle(line):
        return minimize(
            lambda x: x[0] ** 2 - x[1] ** 2,
            np.full(2, 0.3),
            lambda x: [nonneg(1 - x), nonneg(1 + x), zero(line @ x)],
        )

    assert saddle(np.array([0.5, 1])).status == Status.OPTIMAL != saddle(np.array([1, 0.5])).status


def test_a_warm_start_and_smoothing():
    first = softmax(SCORES[::-1] / 9)
    again = softmax(SCORES[::-1] / 9 + 1e-4 * SCORES, warm_start=first)
    assert again.status == Status.OPTIMAL and again.steps < first.steps
    assert softmax(SCORES, warm_start=softmax(SCORES, total=-1.0)).status == Status.OPTIMAL
    smoothed = softmax(SCORES, smoothing=0.1)
    np.testing.assert_allclose(smoothed.x * smoothed.duals[0], 0.01, rtol=1e-7)
    np.testing.assert_allclose(
        np.log(smoothed.x) + 1 - SCORES - smoothed.duals[0], float(smoothed.duals[1]), rtol=1e-7
    )


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_derivatives_in_what_both_functions_close_over(mode):
    def outputs(scores, total):
        result = softmax(jnp.tanh(scores), total)
        return jnp.append(result.x, jnp.stack([result.value, result.duals[1]]))

    def exact(scores, total):
        level = jnp.log(total) - jax.nn.logsumexp(jnp.tanh(scores))
        return jnp.append(
            total * jax.nn.softmax(jnp.tanh(scores)), jnp.stack([total * level, 1 + level])
        )

    for pair in zip(
        *(mode(function, (0, 1))(SCORES, 2.0) for function in (outputs, exact)), strict=True
    ):
        np.testing.assert_allclose(*pair, atol=1e-9)


@slow
def test_a_scan_of_warm_batches_under_jit_with_a_failed_member():
    totals = np.array([1.0, -1.0, np.nan])

    def loss(scores):
        def step(last, shift):
            result = jax.vmap(lambda total, last: softmax(scores * shift, total, warm_start=last))(
                totals, last
            )
            return result, (
                jnp.where(result.status == Status.OPTIMAL.value, result.x[:, 0], 0).sum(),
                result.status,
                result.centered,
            )

        first = jax.vmap(lambda total: softmax(SCORES, total))(totals)
        picked, *flags = jax.lax.scan(step, first, jnp.array([1.0, 1.01]))[1]
        return picked[-1], flags

    gradient, (status, centered) = jax.jit(jax.grad(loss, has_aux=True))(SCORES)
    assert status[-1].tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    assert centered[-1].tolist() == [True, False, False]
    np.testing.assert_allclose(
        gradient, jax.grad(lambda s: jax.nn.softmax(1.01 * s)[0])(SCORES), atol=1e-8
    )


@slow
def test_second_derivatives():
    np.testing.assert_allclose(
        *(
            jax.hessian(f)(SCORES / 9)
            for f in (
                lambda s: softmax(s).x[0] + softmax(s).value,
                lambda s: jax.nn.softmax(s)[0] - jax.nn.logsumexp(s),
            )
        ),
        atol=1e-8,
    )


@slow
@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-3), (None, 2e-7)])
def test_in_a_float32_program(dtype, error):
    expected = jax.grad(lambda s: jax.nn.softmax(s)[0])(SCORES)
    with jax.enable_x64(False):

        def first(scores):
            result = softmax(scores + 0 * SCORES.astype(np.float32), np.float64(1), dtype=dtype)
            return result.x[0], result

        gradient, result = jax.jit(jax.grad(first, has_aux=True))(SCORES)
        assert (
            result.status == Status.OPTIMAL
            and result.centered
            and result.x.dtype == gradient.dtype == np.float32
        )
    np.testing.assert_allclose(gradient, expected, atol=error)


@slow
@pytest.mark.parametrize(
    ("objective", "start", "rules", "expected"),
    [
        (lambda x: jnp.sqrt(1 + (x - 3) ** 2).sum(), [1e3, -50], None, [3, 3]),
        (lambda x: (jnp.exp(x) - 2 * x).sum(), [40.0, -40], None, [np.log(2)] * 2),
        (lambda x: (x * jnp.log(x)).sum(), [1e-30, 1e3], None, [1 / np.e] * 2),
        (
            lambda x: ((x - np.array([3, 4.0])) ** 2).sum(),
            [3.0, 4],
            lambda x: soc(1.0, x),
            [0.6, 0.8],
        ),
        (
            lambda x: -jnp.log(x).sum(),
            [5.0, 9],
            lambda x: [nonneg(1 - x), nonneg(1e12 + x)],
            [1, 1],
        ),
        (lambda x: -jnp.log(x).sum(), [5.0, 9], None, None),
        (lambda x: jnp.exp(x[0]) - x[1], [0.0, 0], nonneg, None),
    ],
)
def test_awkward_starts_and_objectives_without_a_bound(objective, start, rules, expected):
    result = minimize(objective, np.array(start), rules)
    if expected is None:
        assert result.status in (Status.STALLED, Status.MAX_STEPS)
    else:
        assert result.status == Status.OPTIMAL and relative(result.x, np.array(expected)) < 1e-7


@slow
@pytest.mark.parametrize(
    "build",
    [
        smooth_models.singular_correlation,
        smooth_models.pure_entanglement,
        smooth_models.gibbs_state,
        smooth_models.optimal_design,
    ],
)
@usual_promotion()
def test_the_models(build):
    for seed in range(3):
        model = build(3 if build is smooth_models.pure_entanglement else 6, seed)

        def solved(t, model=model):
            def tilted(x):
                return model.objective(x, model.data) + t * (
                    x.real.ravel() @ np.cos(np.arange(x.size))
                )

            return minimize(tilted, model.x0, model.constraints)

        result = solved(0.0)
        assert result.status == Status.OPTIMAL and result.steps <= 25
        if model.optimum is not None:
            assert result.value == pytest.approx(model.optimum, abs=1e-9)
        if build is not smooth_models.pure_entanglement:  # its x is not unique
            slope = jax.jvp(lambda t: solved(t).x, (0.0,), (1.0,))[1]
            assert result.centered and relative(slope, differences(lambda t: solved(t).x)) < 1e-6
        elif build is smooth_models.key_rate:
            assert not result.centered
