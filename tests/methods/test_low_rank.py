"""The low-rank method, judged by NumPy and by the factored method."""

import json
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments import judge, large_families
from jaxsdp import InputError, Problem, Status, cli, solve, write_sdpa
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._methods.low_rank import sizing
from jaxsdp._methods.low_rank.pinned import row_damping
from jaxsdp._methods.low_rank.quadratics import plan_pattern
from jaxsdp._methods.low_rank.widening import aim_new_columns
from jaxsdp.cvxpy import JaxSDP
from tests import children
from tests.problems import assert_optimal, planted, relative

slow = pytest.mark.slow


def cut():
    return Problem(*large_families.cut(40))


def mixed():
    """Return a problem with several kinds of blocks, whose constraints are not pinned."""
    return planted(0, ("psd", "nonneg", "free", "psd"), (6, 5, 2, 3), 14, sparse=True)[0]


def phases():
    """Return a Hermitian problem with a fixed diagonal."""
    C = np.random.default_rng(0).standard_normal((8, 8, 2)) @ [1, 1j]
    nodes = np.arange(8)
    return Problem(C, large_families.entry_rows(8, nodes, nodes), nodes + 1.0)


def state():
    """Return a Hermitian problem with a fixed trace and some dense constraints."""
    matrices = np.random.default_rng(0).standard_normal((6, 5, 5, 2)) @ [1, 1j]
    A = matrices[1:]
    A[0] = np.eye(5)
    return Problem(matrices[0], A, np.trace(A, axis1=1, axis2=2).real)


def rotations():
    return Problem(*large_families.rotations(12))


def on_quadratics(function, problem, *arguments):
    """Call a function of the method, with the problem's `Quadratics` as its first argument."""
    pattern = plan_pattern(problem._structure)
    with usual_promotion():
        compiled = jax.jit(lambda values: function(pattern.bind(values), *arguments))
        return np.asarray(compiled(problem._values))


@pytest.mark.parametrize(
    "make", [cut, mixed, *(pytest.param(make, marks=slow) for make in (rotations, phases, state))]
)
def test_a_solve_is_optimal_and_its_answer_is_a_warm_start(make):
    problem = make()
    solution = solve(problem, method="low_rank")
    assert_optimal(problem, solution, solve(problem, method="factored").primal_objective)
    assert np.isfinite(solution.history.ratio).all()
    for R, X in zip(judge.as_list(solution.factor), judge.as_list(solution.X), strict=True):
        if X.ndim == 1:
            assert R is None
        else:
            assert np.allclose(R @ R.conj().T, X)
    assert solve(problem, method="low_rank", warm_start=solution).steps <= solution.steps // 3
    assert solve(problem, method="factored", warm_start=solution).status == Status.OPTIMAL


def test_a_stationary_point_of_too_low_a_rank_is_not_optimal():
    solution = solve(cut(), method="low_rank", rank=2)
    assert solution.status == Status.STALLED
    assert solution.factor.shape == (40, 2)
    assert np.abs(solution.S @ solution.factor).max() < 1e-6
    lowest = np.linalg.eigvalsh(solution.S)[0]
    assert 0 < -lowest / 2 <= solution.errors[3]


def test_new_columns_lie_mostly_along_negative_eigenvalues_and_the_old_ones_stay():
    saddle = solve(cut(), method="low_rank", rank=2)
    values, vectors = np.linalg.eigh(saddle.S)
    negative = vectors[:, values < -1e-6]
    random = np.random.default_rng(0).standard_normal((40, 2))
    R = on_quadratics(aim_new_columns, cut(), jnp.hstack([saddle.factor, random]), saddle.y, 2)
    np.testing.assert_array_equal(R[:, :2], saddle.factor)
    new = R[:, 2:]
    assert np.linalg.norm(negative.T @ random) < 0.5 * np.linalg.norm(random)
    assert np.linalg.norm(negative.T @ new) > 0.9 * np.linalg.norm(new)
    assert 0.1 < np.linalg.norm(new) / np.linalg.norm(saddle.factor) < 1


def test_damping_gives_each_row_the_curvature_of_its_best_place():
    """With the other rows fixed, a row is best opposite to its row of CR."""
    upper, _, _ = large_families.cut(40)
    C = (upper + upper.T).toarray() / 2
    R = np.random.default_rng(0).standard_normal((40, 2))
    R /= np.linalg.norm(R, axis=1, keepdims=True)
    y = (R * (C @ R)).sum(1)
    S = C - np.diag(y)
    damping = on_quadratics(row_damping, cut(), jnp.asarray(y), jnp.asarray(S @ R))
    assert np.diag(S).min() < 0
    np.testing.assert_allclose(np.diag(S) + damping, np.linalg.norm(C @ R, axis=1), atol=1e-12)


def test_a_loose_tolerance_saves_columns_on_a_grid_but_not_on_a_random_graph():
    def first_width(data, tol):
        return sizing.widths(Problem(*data)._structure, 1, None, tol, 1e9, None)[0]

    random = large_families.cut(3600)
    grid = large_families.torus(3600)
    assert first_width(random, 1e-2) == first_width(random, 1e-8)
    assert first_width(grid, 1e-2) < first_width(grid, 1e-8)


@slow
def test_the_rank_grows():
    """The constraints fix a definite block of order 12, which is more than the first width."""
    i, j = np.triu_indices(12)
    A = large_families.entry_rows(3000, i, j)
    problem = Problem(scipy.sparse.eye_array(3000), A, 1.0 * (i == j) + 0.01)
    solution = solve(problem, method="low_rank")
    assert solution.status == Status.OPTIMAL
    assert solution.primal_objective == pytest.approx(12.12)


@slow
def test_a_warm_start_at_a_saddle_point_leaves_it():
    problem = Problem(np.diag([1.0, 2, 3]), np.eye(3)[None], [1.0])
    saddle = solve(problem.with_values(C=np.diag([3.0, 2, 1])))
    assert_optimal(problem, solve(problem, method="low_rank", warm_start=saddle), 1)


@slow
@pytest.mark.parametrize("make", [cut, mixed, state, rotations])
def test_derivatives_agree_with_the_factored_method(make):
    problem = make()
    rng = np.random.default_rng(1)
    move = jax.tree.map(lambda part: rng.standard_normal(part.shape).astype(part.dtype), problem)

    def outputs(method, problem):
        solution = solve(problem, method=method, tol=1e-10)
        matrices = [*judge.as_list(solution.X), *judge.as_list(solution.S)]
        return [solution.primal_objective, solution.y, *matrices]

    def loss(method, problem):
        return sum(jnp.sin(part.real + part.imag).sum() for part in outputs(method, problem))

    def forward(method):
        return jax.jvp(partial(outputs, method), (problem,), (move,))[1]

    def reverse(method):
        return jax.tree.leaves(jax.grad(partial(loss, method))(problem))

    assert relative(forward("low_rank"), forward("factored")) < 1e-6
    assert relative(reverse("low_rank"), reverse("factored")) < 1e-6


@pytest.mark.parametrize("method", ["low_rank", "factored"])
def test_the_derivative_of_the_factor_has_no_part_along_rotations(method):
    problem = cut()
    move = np.random.default_rng(0).standard_normal(problem.C.nse)

    def factor_and_X(values):
        solution = solve(problem.with_values(C=values), method=method, tol=1e-10)
        return solution.factor, solution.X

    (R, _), (dR, dX) = jax.jvp(factor_and_X, (problem.C.data,), (move,))
    np.testing.assert_allclose(R.T @ dR, dR.T @ R, atol=1e-6)
    np.testing.assert_allclose(dR @ R.T + R @ dR.T, dX, atol=1e-6)


@slow
def test_a_batch_runs_under_jit_in_float32_and_lowers_for_accelerators():
    C, A, b = (part.astype(np.float32) for part in large_families.cut(40))
    problem = Problem(BCOO.from_scipy_sparse(C), A, b)
    scales = np.array([1, 2, np.nan], np.float32)

    def results(scale):
        scaled = problem.with_values(C=scale * problem.C.data)
        solution = solve(scaled, method="low_rank", rank=8, dtype="float32")
        cosine = solution.factor[0] @ solution.factor[1]
        return cosine, solution.primal_objective, solution.status

    _, values, statuses = jax.jit(jax.vmap(results))(scales)
    assert statuses.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID_INPUT]
    assert values.dtype == np.float32
    expected = scales[:2] * float(solve(cut()).primal_objective)
    np.testing.assert_allclose(values[:2], expected, rtol=1e-4)

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda scale: results(scale)[0]))
        text = jax.export.export(gradient, platforms=["cuda", "tpu"])(scales[0]).mlir_module()
    assert "lapack" not in text
    assert "callback" not in text


def test_a_sparse_cost_stays_sparse_until_it_is_outgrown():
    problem = cut()
    dense = np.asarray(problem.C.todense())
    assert isinstance(problem.C, BCOO)
    assert problem.with_values(C=scipy.sparse.csr_array(2 * dense)).C.nse == problem.C.nse
    with_identity = problem.with_values(C=scipy.sparse.eye_array(40))
    np.testing.assert_array_equal(with_identity.C.todense(), np.eye(40))
    np.testing.assert_array_equal(problem.with_values(C=dense + 1).C, dense + 1)


def two_variables(**options):
    return Problem(np.ones(2), np.ones((1, 2)), [1.0], **options)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (two_variables(cones="soc"), {}, "does not cover 'soc' blocks"),
        (two_variables(Q=1.0), {}, "does not cover a quadratic objective"),
        (cut(), {"smoothing": 0.1}, "does not cover smoothing"),
        (cut(), {"rank": 0}, "rank must be a positive integer"),
        (rotations(), {"rank": 2}, "rank must be at least 3"),
    ],
)
def test_what_the_method_does_not_cover_is_refused_by_name(problem, options, cause):
    with pytest.raises(InputError, match=cause):
        solve(problem, method="low_rank", **options)


@slow
def test_the_command_solves_an_order_whose_square_cannot_fit(tmp_path, capsys):
    C, A, b = large_families.rotations(30_000)
    file = str(tmp_path / "large.dat-s")
    factor_file = str(tmp_path / "factor.npz")
    write_sdpa(Problem(C, A, b), file)
    assert cli.main(["solve", file, "-o", str(tmp_path / "whole")]) == 2
    assert "--factor" in capsys.readouterr().err

    assert cli.main(["solve", file, "--json", "--tol", "1e-6", "--factor", factor_file]) == 0
    report = json.loads(capsys.readouterr().out)
    found = np.load(factor_file)
    assert report["status"] == "optimal"
    assert -np.vdot(found["R1"], C @ found["R1"]) == pytest.approx(report["primal_objective"])
    assert b @ found["y"] == pytest.approx(-report["primal_objective"])


@slow
def test_a_cvxpy_model_of_a_cut_needs_no_dense_method(capsys):
    C, _, _ = large_families.cut(400)
    X = cp.Variable((400, 400), PSD=True)
    unit_diagonal = cp.diag(X) == 1
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [unit_diagonal])
    model.solve(solver=JaxSDP(), verbose=True)
    assert model.status == cp.OPTIMAL
    assert "method factored" not in capsys.readouterr().out
    assert np.linalg.eigvalsh((C + C.T) / 2 + np.diag(unit_diagonal.dual_value))[0] > -1e-7
    assert -unit_diagonal.dual_value.sum() == pytest.approx(model.value)


@slow
def test_one_problem_spreads_over_two_devices_in_each_of_two_processes():
    processes = 2
    with children.free_address() as address:
        arguments = ["-m", "experiments.examples.sharded_cut", "--coordinator", address]
        arguments += ["--processes", processes]
    started = [
        children.start(*arguments, "--rank", k, JAX_NUM_CPU_DEVICES="2", **children.quick_xla())
        for k in range(processes)
    ]
    finished = [children.finish(process) for process in started]
    status, output, errors = finished[0]
    assert status == 0, errors
    expected = solve(Problem(*large_families.cut(200))).primal_objective
    assert json.loads(output.splitlines()[-1]) == {
        "status": 0,
        "objective": pytest.approx(float(expected)),
        "rows on a device": 100 // processes,
    }
