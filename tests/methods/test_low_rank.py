"""The low-rank method, against NumPy's judge and against the factored method."""

import json

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments import judge, large_families
from jaxsdp import InputError, Problem, Status, cli, solve, write_sdpa
from jaxsdp.cvxpy import JaxSDP
from tests import children
from tests.problems import assert_optimal, planted, relative

slow = pytest.mark.slow


def cut(seed=0):
    return Problem(*large_families.cut(40, seed))


def mixed():
    return planted(0, ("psd", "nonneg", "free", "psd"), (6, 5, 2, 3), 14, sparse=True)[0]


def phases():
    C = np.random.default_rng(0).standard_normal((8, 8, 2)) @ [1, 1j]
    return Problem(C, large_families.entry_rows(8, np.arange(8), np.arange(8)), np.arange(1.0, 9))


def state():
    A = np.random.default_rng(0).standard_normal((6, 5, 5, 2)) @ [1, 1j]
    A[1] = np.eye(5)
    return Problem(A[0], A[1:], np.trace(A[1:], axis1=1, axis2=2).real)


def rotations():
    return Problem(*large_families.rotations(12))


@pytest.mark.parametrize(
    "make", [cut, mixed, *(pytest.param(make, marks=slow) for make in (rotations, phases, state))]
)
def test_it_reaches_the_default_tolerance_and_restarts_from_its_answer(make):
    solution = solve(problem := make(), method="low_rank")
    assert_optimal(problem, solution, solve(problem, method="factored").primal_objective)
    for R, X in zip(judge.as_list(solution.factor), judge.as_list(solution.X), strict=True):
        assert (R is None) == (X.ndim == 1) and (R is None or np.allclose(R @ R.conj().T, X))
    assert solve(problem, method="low_rank", warm_start=solution).steps <= solution.steps // 3
    assert solve(problem, method="factored", warm_start=solution).status == Status.OPTIMAL


def test_a_stationary_point_of_too_low_a_rank_is_not_optimal():
    solution = solve(cut(), method="low_rank", rank=2)
    lowest = np.linalg.eigvalsh(solution.S)[0]
    assert solution.status == Status.STALLED and solution.factor.shape == (40, 2)
    assert (
        np.abs(solution.S @ solution.factor).max() < 1e-6 and 0 < -lowest / 2 <= solution.errors[3]
    )


@slow
def test_the_rank_grows():
    """These constraints fix an identity of order 12."""
    i, j = np.triu_indices(12)
    problem = Problem(
        scipy.sparse.eye_array(3000), large_families.entry_rows(3000, i, j), 1.0 * (i == j) + 0.01
    )
    solution = solve(problem, method="low_rank")
    assert solution.status == Status.OPTIMAL and solution.primal_objective == pytest.approx(12.12)


@slow
def test_a_warm_start_at_a_saddle_point_leaves_it():
    problem = Problem(np.diag([1.0, 2, 3]), np.eye(3)[None], [1.0])
    saddle = solve(problem.with_values(C=np.diag([3.0, 2, 1])))
    assert_optimal(problem, solve(problem, method="low_rank", warm_start=saddle), 1)


@pytest.mark.parametrize("make", [cut, mixed, state, rotations])
@pytest.mark.slow
def test_derivatives_agree_with_the_factored_method(make):
    problem = make()
    rng = np.random.default_rng(1)
    move = jax.tree.map(lambda part: rng.standard_normal(part.shape).astype(part.dtype), problem)

    def outputs(method, problem):
        solution = solve(problem, method=method, tol=1e-10)
        return [
            solution.primal_objective,
            solution.y,
            *judge.as_list(solution.X),
            *judge.as_list(solution.S),
        ]

    def loss(method, problem):
        return sum(jnp.sin(part.real + part.imag).sum() for part in outputs(method, problem))

    found, expected = (
        jax.jvp(lambda p, m=m: outputs(m, p), (problem,), (move,))[1]
        for m in ("low_rank", "factored")
    )
    assert relative(found, expected) < 1e-6
    found, expected = (
        jax.tree.leaves(jax.grad(loss, 1)(m, problem)) for m in ("low_rank", "factored")
    )
    assert relative(found, expected) < 1e-6


@pytest.mark.parametrize("method", ["low_rank", "factored"])
def test_the_derivative_of_the_factor_has_no_part_along_rotations(method):
    problem = cut()
    move = np.random.default_rng(0).standard_normal(problem.C.nse)

    def both(values):
        solution = solve(problem.with_values(C=values), method=method, tol=1e-10)
        return solution.factor, solution.X

    (R, _), (dR, dX) = jax.jvp(both, (problem.C.data,), (move,))
    np.testing.assert_allclose(R.T @ dR, dR.T @ R, atol=1e-6)
    np.testing.assert_allclose(dR @ R.T + R @ dR.T, dX, atol=1e-6)


@pytest.mark.slow
def test_a_batch_under_jit_in_float32_and_its_lowering():
    C, A, b = (part.astype(np.float32) for part in large_families.cut(40))
    problem = Problem(BCOO.from_scipy_sparse(C), A, b)
    scales = np.array([1, 2, np.nan], np.float32)

    def value(scale):
        solution = solve(
            problem.with_values(C=scale * problem.C.data),
            method="low_rank",
            rank=8,
            dtype="float32",
        )
        return (solution.factor[0] @ solution.factor[1], solution.primal_objective), solution.status

    (_, values), status = jax.jit(jax.vmap(value))(scales)
    assert (
        status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID_INPUT]
        and values.dtype == np.float32
    )
    np.testing.assert_allclose(
        values[:2], scales[:2] * float(solve(cut()).primal_objective), rtol=1e-4
    )
    with jax.enable_x64(False):
        text = jax.export.export(
            jax.jit(jax.grad(lambda s: value(s)[0][0])), platforms=["cuda", "tpu"]
        )(scales[0]).mlir_module()
    assert "lapack" not in text and "callback" not in text


def test_a_sparse_cost_stays_sparse_until_it_is_outgrown():
    problem = cut()
    dense = np.asarray(problem.C.todense())
    assert (
        isinstance(problem.C, BCOO)
        and problem.with_values(C=scipy.sparse.csr_array(2 * dense)).C.nse == problem.C.nse
    )
    np.testing.assert_array_equal(
        problem.with_values(C=scipy.sparse.eye_array(40)).C.todense(), np.eye(40)
    )
    np.testing.assert_array_equal(problem.with_values(C=dense + 1).C, dense + 1)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (Problem(np.ones(2), np.ones((1, 2)), [1.0], "soc"), {}, "does not cover 'soc' blocks"),
        (
            Problem(np.ones(2), np.ones((1, 2)), [1.0], Q=1.0),
            {},
            "does not cover a quadratic objective",
        ),
        (cut(), {"smoothing": 0.1}, "does not cover smoothing"),
        (cut(), {"rank": 0}, "rank must be a positive integer"),
        (rotations(), {"rank": 2}, "rank must be at least 3"),
    ],
)
def test_what_it_refuses(problem, options, cause):
    with pytest.raises(InputError, match=cause):
        solve(problem, method="low_rank", **options)


@slow
def test_the_command_solves_an_order_whose_square_cannot_fit(tmp_path, capsys):
    C, A, b = large_families.rotations(30_000)
    write_sdpa(Problem(C, A, b), file := str(tmp_path / "large.dat-s"))
    assert (
        cli.main(["solve", file, "-o", str(tmp_path / "whole")]) == 2
        and "--factor" in capsys.readouterr().err
    )
    assert (
        cli.main(
            ["solve", file, "--json", "--tol", "1e-6", "--factor", str(tmp_path / "factor.npz")]
        )
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    found = np.load(tmp_path / "factor.npz")
    assert report["status"] == "optimal" and -np.vdot(
        found["R1"], C @ found["R1"]
    ) == pytest.approx(report["primal_objective"])
    assert b @ found["y"] == pytest.approx(-report["primal_objective"])


@slow
def test_a_cvxpy_model_gains_from_it(capsys):
    C = large_families.cut(400)[0]
    X = cp.Variable((400, 400), PSD=True)
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [rule := cp.diag(X) == 1])
    model.solve(solver=JaxSDP(), verbose=True)
    assert model.status == cp.OPTIMAL and "method factored" not in capsys.readouterr().out
    assert np.linalg.eigvalsh((C + C.T) / 2 + np.diag(rule.dual_value))[0] > -1e-7
    assert -rule.dual_value.sum() == pytest.approx(model.value)


@slow
def test_one_problem_over_two_devices_in_each_of_two_processes():
    processes = 2
    with children.free_address() as address:
        arguments = [
            "-m",
            "experiments.examples.sharded_cut",
            "--coordinator",
            address,
            "--processes",
            processes,
        ]
    started = [
        children.start(*arguments, "--rank", k, JAX_NUM_CPU_DEVICES="2", **children.quick_xla())
        for k in range(processes)
    ]
    (status, output, errors), *_ = list(map(children.finish, started))
    assert status == 0, errors
    report = json.loads(output.splitlines()[-1])
    expected = solve(Problem(*large_families.cut(200))).primal_objective
    assert report == {
        "status": 0,
        "objective": pytest.approx(float(expected)),
        "rows on a device": 100 // processes,
    }
