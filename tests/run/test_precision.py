"""A float32 program gets a float64 solve, and results in its own type."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

from experiments import families
from jaxsdp import Problem, Status, Symmetric, minimize, nonneg, psd, solve, spectral, zero
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._run import options
from jaxsdp._run.round_off import find_suspects
from jaxsdp.cvxpy import CvxpyLayer

slow = pytest.mark.slow
MEMBERS = 16


@pytest.fixture(autouse=True)
def float32_program():
    with jax.enable_x64(False), usual_promotion():
        yield


def test_a_solve_reaches_the_tolerance_of_float64():
    C = families.random_symmetric(np.random.default_rng(0), 3).astype(np.float32)
    solution = solve(Problem(C, np.eye(3)[None], np.ones(1)))
    lowest = np.linalg.eigh(C.astype(float))[1][:, 0]
    assert solution.status == Status.OPTIMAL
    assert solution.centered
    assert solution.X.dtype == np.float32
    assert solution.errors.max() <= 1e-8
    np.testing.assert_allclose(solution.X, np.outer(lowest, lowest), atol=1e-7)


def test_a_tpu_works_in_float32(monkeypatch):
    class Tpu:
        platform = "tpu"

    assert options.working_precision(None) == np.float64
    monkeypatch.setattr(options, "current_device", Tpu)
    assert options.working_precision(None) == np.float32


def marginals(seed, shape):
    """Draw a transport problem: two distributions, the first with a zero, and their costs."""
    rng = np.random.default_rng(seed)
    first, second = (rng.dirichlet(np.ones(size)) for size in shape)
    first[1] += first[0]
    first[0] = 0
    return first, second, rng.random(shape)


def sums(shape):
    """Return the matrix that maps a flattened plan to its row sums and column sums."""
    rows, columns = shape
    row_sums = np.kron(np.eye(rows), np.ones(columns))
    column_sums = np.kron(np.ones(rows), np.eye(columns))
    return np.vstack([row_sums, column_sums])


def least_cost(first, second, costs):
    """Solve the transport problem with SciPy."""
    totals = np.concatenate([first, second])
    return scipy.optimize.linprog(costs.ravel(), A_eq=sums(costs.shape), b_eq=totals).fun


def by_solve(first, second, costs):
    solution = solve(Problem(costs.ravel(), sums(costs.shape), jnp.concatenate([first, second])))
    return solution.primal_objective, solution.status


def by_minimize(first, second, costs):
    def rules(plan):
        return nonneg(plan), zero(plan.sum(1) - first), zero(plan.sum(0) - second)

    found = minimize(lambda plan: (costs * plan).sum(), jnp.ones(costs.shape), rules)
    return found.value, found.status


def by_a_layer(first, second, costs):
    plan = cp.Variable(costs.shape, nonneg=True)
    parameters = [cp.Parameter(part.shape) for part in (first, second, costs)]
    supply, demand, prices = parameters
    rules = [cp.sum(plan, 1) == supply, cp.sum(plan, 0) == demand]
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices, plan))), rules)
    _, details = CvxpyLayer(model, parameters, [plan]).with_details(first, second, costs)
    return details.value, details.status


@pytest.mark.parametrize(
    ("route", "shape"),
    [
        (by_solve, (4, 5)),
        pytest.param(by_minimize, (4, 5), marks=slow),
        pytest.param(by_a_layer, (4, 5), marks=slow),
        pytest.param(by_a_layer, (3, 2), marks=slow),
    ],
)
def test_round_off_is_no_contradiction_but_a_little_more_is(route, shape):
    """In float32 the two distributions' totals differ, so the equations contradict each other."""
    for seed in range(MEMBERS):
        first, second, costs = marginals(seed, shape)
        value, status = route(first, second, costs)
        assert status == Status.OPTIMAL
        assert float(value) == pytest.approx(least_cost(first, second, costs), abs=1e-6)
    _, status = route(first * (1 + 1e-4), second, costs)
    assert status == Status.PRIMAL_INFEASIBLE


@slow
def test_a_batch_with_dependent_equations_has_gradients():
    members = [marginals(seed, (4, 5)) for seed in range(MEMBERS)]
    first, second, costs = map(np.array, zip(*members, strict=True))
    plans, status = jax.jit(jax.vmap(jax.grad(by_solve, 2, has_aux=True)))(first, second, costs)
    assert (status == Status.OPTIMAL).all()
    expected = [least_cost(*member) for member in members]
    np.testing.assert_allclose((plans * costs).sum((1, 2)), expected, atol=1e-6)


@slow
def test_a_large_right_hand_side_hides_no_contradiction_elsewhere():
    A = np.array([[1.0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1]])
    assert solve(Problem(np.ones(4), A, [1, 1.01, 1e6, 1e6])).status != Status.OPTIMAL


def test_equations_with_their_own_variables_are_not_checked():
    cut = Problem(*families.max_cut(families.random_graph(20, 0.2)))
    assert find_suspects(cut._structure) is None


@slow
def test_a_float32_carry_and_start_cost_minimize_no_digits():
    """The problem's condition is 1e8, so float32 would leave no digit."""
    start = jnp.array([1.0, 2])
    basis = jnp.array([[1, 1], [1, 1 + 2.0**-12]])

    def loss(moves):
        end, _ = lax.scan(lambda state, move: (state + basis @ move, None), start, moves)
        return (end**2).sum()

    found = minimize(loss, jnp.zeros((1, 2)))
    assert found.status == Status.OPTIMAL
    assert found.x.dtype == np.float32
    np.testing.assert_allclose(found.x[0], [4095, -4096], rtol=1e-6)


@slow
def test_an_entropy_has_eigenvalues_below_the_round_off_of_float32():
    energies = np.array([0.0, 1, 18])
    found = minimize(
        lambda X: energies @ jnp.diag(X) - spectral.entropy(X),
        Symmetric(jnp.eye(3) / 3),
        lambda X: [psd(X), zero(jnp.trace(X) - 1)],
    )
    assert found.status == Status.OPTIMAL
    gibbs = np.exp(-energies) / np.exp(-energies).sum()
    np.testing.assert_allclose(jnp.diag(found.x), gibbs, rtol=1e-2)


@slow
def test_minimize_prints_once_at_its_answer(capsys):
    def loss(x):
        jax.debug.print("at {:.3f}", x[0])
        return ((x - 2) ** 2).sum()

    assert minimize(loss, jnp.zeros(2)).status == Status.OPTIMAL
    jax.effects_barrier()
    assert capsys.readouterr().out == "at 2.000\n"
