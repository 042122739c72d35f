"""Quadratic terms, Hermitian blocks, and exponential and power cones work in one problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import judge
from jaxsdp import InputError, Problem, Status, residual, solve, write_sdpa
from tests.problems import METHODS, assert_optimal, differences, optimal_pair, relative

slow = pytest.mark.slow
CONES = ("psd", "exp", ("pow", 0.3), "nonneg")


def planted(seed=0, dtype=np.float64):
    """Build a problem with all these features around a known optimum, and return it with its X."""
    rng = np.random.default_rng(seed)
    m = 6
    basis = np.linalg.qr(rng.standard_normal((3, 6)).view(complex))[0]
    pairs = [
        (basis * [2, 0, 0] @ basis.conj().T, basis * [0, 1, 3] @ basis.conj().T),
        (np.array([0.5, 1, np.exp(0.5)]), np.array([-1, -0.5, np.exp(-0.5)])),
        (np.array([2, 1, 2**0.3]), np.array([0.3 * 2**-0.7, 0.7 * 2**0.3, -1])),
        optimal_pair(rng, "nonneg", 3),
    ]
    X, S = zip(*pairs, strict=True)
    A = [rng.standard_normal((m, 18)).view(complex), *rng.standard_normal((3, m, 3))]
    y = rng.standard_normal(m)
    Q = [0.7, None, None, rng.uniform(1, 2, 3)]
    C = [
        s + a - (0 if q is None else q * x)
        for s, a, q, x in zip(S, judge.adjoint(S, A, y), Q, X, strict=True)
    ]

    def cast(block):
        if np.iscomplexobj(block):
            return block.astype(np.result_type(dtype, np.complex64))
        return block.astype(dtype)

    problem = Problem(
        C=[cast(block) for block in C],
        A=[cast(a.reshape(m, *x.shape)) for a, x in zip(A, X, strict=True)],
        b=cast(judge.apply(A, X)),
        cones=CONES,
        Q=[*Q[:3], cast(Q[3])],
    )
    return problem, X


@pytest.mark.parametrize("method", METHODS)
@slow
def test_the_planted_optimum_is_found_and_a_warm_start_saves_steps(method):
    for seed in range(8):
        problem, X = planted(seed)
        solution = solve(problem, method=method)
        assert_optimal(problem, solution)
        assert relative(solution.X, X) < 1e-6
    nearby = problem.with_values(b=problem.b * (1 + 1e-4))
    warm = solve(nearby, method=method, warm_start=solution)
    assert_optimal(nearby, warm)
    assert warm.steps < solution.steps


@slow
def test_derivatives_of_a_batch_match_differences():
    problem, _ = planted()

    def point(t):
        C = [block * (1 + t * (k + 1)) for k, block in enumerate(map(np.asarray, problem.C))]
        Q = [0.7 + t, None, None, problem.Q[3] - t]
        changed = problem.with_values(C=C, b=problem.b + t, Q=Q)
        return jnp.concatenate([part.ravel().astype(complex) for part in solve(changed).X])

    with jax.numpy_dtype_promotion("standard"):
        found = jax.vmap(lambda t: jax.jvp(point, (t,), (1.0,))[1])(np.zeros(2))
        assert relative(found[1], differences(point, 1e-3)) < 1e-4


@slow
@pytest.mark.parametrize("method", METHODS)
def test_smoothing_zeroes_the_residual(method):
    problem, _ = planted()
    solution = solve(problem, method=method, smoothing=0.1)
    H = residual(problem, 0.1, solution.X, solution.y, solution.S)
    parts = jax.tree.leaves((H.primal, H.dual, H.complementarity))
    assert solution.status == Status.OPTIMAL
    assert max(np.abs(part).max() for part in parts) < 1e-7


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_float32_solve_is_optimal_and_keeps_its_type(method):
    problem, _ = planted(dtype=np.float32)
    solution = solve(problem, method=method, dtype="float32")
    assert solution.X[0].dtype == np.complex64
    assert_optimal(problem, solution, tol=1e-4)


@slow
@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.float64), ("tpu", np.float32)])
def test_the_gradient_lowers_for_accelerators(platform, dtype):
    problem, _ = planted(dtype=dtype)
    gradient = jax.jit(jax.grad(lambda b: solve(problem.with_values(b=b), dtype=dtype).y.sum()))
    text = jax.export.export(gradient, platforms=[platform])(problem.b).mlir_module()
    assert "lapack" not in text and "callback" not in text


@pytest.mark.parametrize("method", METHODS)
@slow
def test_a_certificate_holds_with_all_the_features(method):
    problem, _ = planted()
    A = [np.array(block) for block in problem.A]
    for block, row in zip(A, (np.eye(3), [-1, 1, 1], [1, 1, 0], [1, 1, 1]), strict=True):
        block[0] = row  # Each of these lies inside the dual cone, so b₀ < 0 is infeasible.
    problem = problem.with_values(A=A, b=problem.b.at[0].set(-1))
    solution = solve(problem, method=method)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    assert judge.certificate_error(problem, solution) < 1e-7


@pytest.mark.slow
def test_a_complex_projection_has_the_closed_forms_gradient():
    target = np.random.default_rng(0).standard_normal((3, 6)).view(complex)

    def by_solver(target, weight):
        return solve(Problem(-target, np.zeros((0, 3, 3)), np.zeros(0), Q=weight)).X[0, 1].imag

    def closed_form(target, weight):
        values, vectors = jnp.linalg.eigh(target)
        return (vectors * jnp.maximum(values, 0) @ vectors.conj().T)[0, 1].imag / weight

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        expected = jax.grad(closed_form, (0, 1))(target, 2.0)
    assert relative(jax.grad(by_solver, (0, 1))(target, 2.0), expected) < 1e-7


@slow
@pytest.mark.parametrize("method", METHODS)
def test_any_weights_on_a_matrix_and_a_second_order_cone(method):
    rng = np.random.default_rng(0)
    C = [rng.standard_normal((4, 4)), rng.standard_normal(3)]
    A = [np.eye(4)[None], np.ones((1, 3))]
    problem = Problem(C, A, [3.0], ["psd", "soc"], Q=[rng.random((4, 4)), np.array([1.0, 0, 2])])
    assert_optimal(problem, solve(problem, method=method))


def test_sdpa_files_refuse_what_they_cannot_hold(tmp_path):
    for C, Q, cause in (np.eye(2), 1.0, "Q|quadratic"), (np.eye(2) + 0j, None, "complex|Hermitian"):
        with pytest.raises(InputError, match=cause):
            write_sdpa(Problem(C, np.eye(2)[None], [1.0], Q=Q), tmp_path / "a.dat-s")
    assert not list(tmp_path.iterdir())


def test_one_huge_entry_of_b_hides_no_other_row():
    problem = Problem(np.ones(3), [[1, 1, 0], [0, 0, 1]], [-1, 1e20])
    assert solve(problem).status == Status.PRIMAL_INFEASIBLE


def test_a_free_variable_in_no_row_is_a_ray():
    C = [np.ones(2), np.array([1e-3])]
    A = [np.ones((1, 2)), np.zeros((1, 1))]
    problem = Problem(C, A, [1.0], ["nonneg", "free"])
    assert solve(problem).status == Status.DUAL_INFEASIBLE
