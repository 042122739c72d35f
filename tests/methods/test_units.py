"""No method claims a wrong status or a wrong `centered`, whatever the units of the data are."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import hard_cases, units
from jaxsdp import Problem, Status, read_sedumi, solve
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP
from tests.problems import relative

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "dtype", "least"),
    [
        ("factored", "float64", 0.95),
        pytest.param("factored", "float32", 0.8, marks=slow),
        pytest.param("splitting", "float64", 0.85, marks=slow),
        pytest.param("low_rank", "float64", 0.25, marks=slow),
        pytest.param("paper", "float64", 0.0, marks=slow),
    ],
)
def test_the_fuzzer_finds_nothing_false(method, dtype, least):
    cases = [
        (family, change, seed)
        for family in units.FAMILIES
        for change in units.CHANGES
        for seed in range(3)
    ]
    with jax.enable_x64(dtype == "float64"):
        verdicts = {case: units.verdict(*case, method, dtype) for case in cases}
    assert not {case: word for case, word in verdicts.items() if word.isupper()}
    counts = Counter(word.split(",")[0] for word in verdicts.values())
    assert counts["optimal"] + counts["primal_infeasible"] >= least * len(cases)


def test_a_tie_is_not_centered():
    assert solve(Problem([1.0, 2, 3], [[1.0, 1, 1]], [1.0])).centered
    assert not solve(Problem([1.0, 1, 3], [[1.0, 1, 1]], [1.0])).centered


@slow
@pytest.mark.parametrize(
    ("penalty", "diagonal", "unit"), [(1e8, 1, 1), (1e8, 1, 1e-12), (0, 1e8, 1)]
)
def test_a_low_rank_value_is_right_and_its_dual_objective_a_bound(penalty, diagonal, unit):
    C, A, b = hard_cases.linked_cut(60, 1, penalty)
    problem = Problem(unit * C, A, np.append(diagonal, b[1:]))
    solution = solve(problem, method="low_rank")
    expected = float(solve(problem, method="factored").primal_objective)
    assert solution.status == Status.OPTIMAL
    assert solution.primal_objective == pytest.approx(expected, rel=1e-6, abs=0)
    roots = np.sqrt(np.asarray(problem.b))
    scaled_slack = roots[:, None] * np.asarray(solution.S) * roots
    assert np.linalg.eigvalsh(scaled_slack)[0] > -1e-9 * abs(expected) / 60
    assert solution.dual_objective == pytest.approx(float(problem.b @ solution.y), rel=1e-12)


@slow
@pytest.mark.parametrize("unit", [1, 1e-8])
def test_a_low_rank_gradient_with_isolated_nodes(unit):
    C, A, b = hard_cases.random_cut()
    problem = Problem(unit * C, A, b)
    weights = np.random.default_rng(0).standard_normal(C.shape)

    def loss(values, method):
        solution = solve(problem.with_values(C=values), method=method)
        return (solution.X * weights).sum(), solution

    gradient = jax.grad(loss, has_aux=True)
    found, solution = gradient(problem.C.data, "auto")
    expected, _ = gradient(problem.C.data, "factored")
    isolated = np.flatnonzero(np.diff(C.indptr) == 0)
    X = np.asarray(solution.X)
    R = solution.factor
    assert relative(found, expected) < 1e-4
    assert solution.centered
    assert R.shape[1] < 20
    assert np.allclose(R @ R.T, X)
    assert len(isolated) == 2
    assert np.count_nonzero(X[isolated]) == 2


@slow
def test_a_cut_that_low_rank_cannot_solve_under_jit():
    C, A, b = hard_cases.random_cut(500)
    status = jax.jit(lambda b: solve(Problem(C, A, b)).status)
    found = [status(np.append(first, b[1:])) for first in (1.0, -1, 0)]
    assert found == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.OPTIMAL]


def channels(seed, count=()):
    """Draw the complex channels from four antennas to three users."""
    return np.random.default_rng(seed).standard_normal((*count, 3, 8)).view(complex)


@slow
def test_beamforming_in_watts():
    model, parameters, _ = hard_cases.beamforming()
    for seed in range(7):
        h = 1e-5 * channels(seed)
        noise = 10.0 ** (-13 - seed)
        values = hard_cases.beamforming_values(h, 10, noise, 40)
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        found = model.solve(solver=JaxSDP(), warm_start=False)
        assert model.status == "optimal"
        assert found == pytest.approx(hard_cases.least_power(h, 10, noise), rel=1e-6, abs=0)


@slow
def test_gradients_in_float32_beside_a_far_cap():
    layer = CvxpyLayer(*hard_cases.beamforming())
    hs = channels(0, [40])
    moves = channels(1, [40])

    def power(h):
        values = hard_cases.beamforming_values(h, 10, 1.0, 1e4)
        beams, details = layer.with_details(*values, solver_args={"dtype": "float32"})
        return sum(jnp.trace(beam).real for beam in beams), details.centered

    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        results = jax.vmap(jax.grad(power, has_aux=True))(jnp.asarray(hs))
        gradients, centered = jax.device_get(results)
    for h, move, gradient in zip(hs[centered], moves[centered], gradients[centered], strict=True):
        high = hard_cases.least_power(h + 1e-5 * move, 10, 1)
        low = hard_cases.least_power(h - 1e-5 * move, 10, 1)
        slope = (gradient * move).real.sum()
        assert abs(slope - (high - low) / 2e-5) < 1e-2 * np.linalg.norm(gradient)
    assert centered.mean() >= 0.95


@slow
def test_a_large_cone_that_starts_with_equal_eigenvalues(dimacs):
    solution = solve(read_sedumi(dimacs / "sched_50_50_scaled.mat.gz"))
    assert solution.status == Status.OPTIMAL
    assert solution.primal_objective == pytest.approx(7.8520384, rel=1e-7)
