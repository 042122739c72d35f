"""Check on a CPU what can be checked of other devices, precisions and meshes."""

import json
import re
from types import SimpleNamespace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

from experiments import families, judge, layer_models
from experiments.benchmarks import batches
from experiments.examples import distributed
from jaxsdp import InputError, Problem, Status, Symmetric, minimize, psd, read_sdpa, solve, spectral
from jaxsdp._run import planner
from jaxsdp.cvxpy import CvxpyLayer
from tests import children
from tests.problems import METHODS, every_cone, relative

# The default follows the device at hand, so an export for another one names its precision.
PRECISIONS = {"cuda": "float64", "tpu": "float32"}


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def planned_for_an_accelerator(monkeypatch):
    """Make the planner take the device at hand for a GPU. The programs still run where they are."""
    gpu = SimpleNamespace(platform="gpu")
    monkeypatch.setattr("jaxsdp._run.attempts.current_device", lambda: gpu)
    monkeypatch.setattr("jaxsdp._run.attempts.device_memory", lambda: 100e9)


def value_and_gradient(problem, method, dtype=None):
    """Return a jitted function of the problem's arrays, which gives |X|² and its gradient."""

    def loss(*leaves):
        rebuilt = jax.tree.unflatten(jax.tree.structure(problem), leaves)
        solution = solve(rebuilt, method=method, dtype=dtype)
        return sum((block**2).sum() for block in judge.as_list(solution.X))

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))


def assert_fit_for(platform, function, *arguments):
    """Check that the function lowers with no CPU routine, and in the right precision."""
    text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\S*(lapack|callback)", text)
    assert ("f64" in text) == (platform == "cuda")
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize("method", [*METHODS, "paper", "low_rank"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_solve_and_gradient_lower_for_accelerators(platform, method):
    with jax.enable_x64(platform == "cuda"):
        sparse = Problem(*families.lovasz_theta(families.random_graph(60, 0.2)))
        problems = [sparse] if method == "low_rank" else [every_cone()[0], sparse]
        for problem in problems:
            function = value_and_gradient(problem, method, PRECISIONS[platform])
            assert_fit_for(platform, function, *jax.tree.leaves(problem))


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_minimize_and_a_layer_lower_for_accelerators(platform):
    X = cp.Variable((3, 3), PSD=True)
    target = cp.Parameter((3, 3))
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1])
    layer = CvxpyLayer(model, [target], [X])

    def loss(S):
        def objective(P):
            return jnp.trace(S @ P) - spectral.log_det(P) - spectral.entropy(P) + jnp.abs(P).sum()

        options = {"dtype": PRECISIONS[platform]}
        found = minimize(objective, Symmetric(jnp.eye(3)), psd, **options)
        return found.x[0, 1] + layer(S, solver_args=options)[0][0, 1]

    with jax.enable_x64(platform == "cuda"):
        assert_fit_for(platform, jax.jit(jax.grad(loss)), jnp.eye(3))


@pytest.mark.slow
def test_a_solve_runs_where_its_data_are():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxsdp import Problem, minimize, solve
from jaxsdp._backend import executables
C = jax.device_put(np.diag([1.0, 3]), jax.devices()[1])
solution = solve(Problem(C, np.eye(2)[None], np.ones(1)))
minimum = minimize(lambda X: ((X - C) ** 2).sum(), np.eye(2))
assert solution.X.devices() == minimum.x.devices() == C.devices()
loops = {device for routine, device, *_ in executables._KEPT if routine.label == "advance"}
assert loops == C.devices()
"""
    children.run("-c", script)


@pytest.mark.slow
def test_an_exported_solver_runs_without_jaxsdp(tmp_path):
    problem = Problem(*families.dense(3, 2))
    function = value_and_gradient(problem, "factored")
    leaves = jax.tree.leaves(problem)
    exported = jax.export.export(function)(*leaves)
    (tmp_path / "solver").write_bytes(exported.serialize())
    np.savez(tmp_path / "data.npz", *leaves)
    script = """
import sys, pathlib, jax, numpy as np
jax.config.update("jax_enable_x64", True)
# JAX loads LAPACK on first use, but not for an exported program.
jax.numpy.linalg.eigh(np.eye(2))
solver = jax.export.deserialize(pathlib.Path("solver").read_bytes())
value, gradients = solver.call(*np.load("data.npz").values())
assert "jaxsdp" not in sys.modules
np.savez("answer.npz", value, *gradients)
"""
    children.run("-c", script, cwd=tmp_path)
    value, gradients = function.__wrapped__(*leaves)
    assert relative(list(np.load(tmp_path / "answer.npz").values()), [value, *gradients]) < 1e-10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "m"), [(10, 10), (50, 100)])
def test_float32_is_optimal_when_judged_in_float64(float32, n, m):
    for seed in range(8):
        C, A, b = families.dense(n, m, seed)
        solution = solve(Problem(C, A, b), dtype="float32")
        assert solution.status == Status.OPTIMAL and solution.X.dtype == np.float32
        errors = judge.dimacs(([C], [A.reshape(m, -1)], b), solution.X, solution.y, solution.S)
        assert errors.max() <= 1e-4


@pytest.mark.parametrize("name", ["mcp100", "theta1"])
@pytest.mark.slow
def test_float32_solves_real_problems(float32, sdplib, name):
    problem = read_sdpa(sdplib / f"{name}.dat-s")
    solution = solve(problem, dtype="float32")
    assert solution.status == Status.OPTIMAL and judge.error(problem, solution) <= 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_float32_with_every_cone(float32, method):
    for seed in range(4):
        problem, objective = every_cone(seed)
        solution = solve(problem, method=method, dtype="float32")
        assert solution.status == Status.OPTIMAL
        assert float(solution.primal_objective) == pytest.approx(objective, abs=1e-2)


@pytest.mark.slow
def test_float32_says_how_to_get_more_digits(float32):
    problem = Problem(*families.dense(10, 10))
    with pytest.raises(InputError, match="leave out dtype"):
        solve(problem, tol=1e-8, dtype="float32")
    with pytest.raises(InputError, match="too large for float32"):
        problem.with_values(b=np.full(10, 1e60))


@pytest.mark.slow
def test_float32_gradients_are_near_the_float64_ones_unless_flagged():
    data, weights = batches.make_batch(32, 10)

    def loss(C, A, b):
        solution = solve(Problem(C, A, b), dtype=C.dtype)
        return (solution.X * weights.astype(C.dtype)).sum(), solution.centered

    gradients = jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True))
    exact, _ = jax.device_get(gradients(*data))
    with jax.enable_x64(False):
        rough, centered = jax.device_get(gradients(*data))
    errors = np.array(list(map(relative, zip(*rough, strict=True), zip(*exact, strict=True))))
    # Nearly degenerate members cannot be finished in float32. They must say so, and be few.
    assert errors[centered].max() < 2e-2 and centered.mean() >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize(("has_x64", "error"), [(True, 1e-9), (False, 1e-5)])
def test_shard_map_over_four_devices_gives_the_closed_form(has_x64, error):
    script = f"""
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec as P
jax.config.update("jax_enable_x64", {has_x64})
jax.config.update("jax_num_cpu_devices", 4)
from jaxsdp import Problem, solve

# X is b times the projection on the lowest eigenvector.
sides = np.arange(1.0, 9)
def loss(C, b):
    return solve(Problem(C, np.eye(2)[None], b[None])).X[0].sum()

mesh = Mesh(np.array(jax.devices()), "i")
batched = jax.vmap(loss, (None, 0))
losses = jax.shard_map(batched, mesh=mesh, in_specs=(P(), P("i")), out_specs=P("i"))
gradient = jax.jit(jax.grad(lambda C, b: losses(C, b).sum(), (0, 1)))
in_C, in_b = gradient(np.diag([1.0, 3]), sides)
print(len(in_b.devices()), max(abs(in_b - 1).max(), abs(in_C + 9 * (1 - np.eye(2))).max()))
"""
    devices, difference = children.run("-W", "error::DeprecationWarning", "-c", script).split()
    assert int(devices) == 4 and float(difference) < error


@pytest.mark.slow
def test_two_processes_share_a_batch():
    with children.free_address() as address:
        script = "-m", "experiments.examples.distributed"
        arguments = *script, "--coordinator", address, "--processes", 2
    processes = [
        children.start(*arguments, "--rank", rank, JAX_PLATFORMS="cpu", **children.quick_xla())
        for rank in range(2)
    ]
    try:
        results = list(map(children.finish, processes))
    finally:
        for process in processes:
            process.kill()
    assert [status for status, *_ in results] == [0, 0], results
    report = json.loads(results[0][1].splitlines()[-1])
    data, weights = batches.make_batch(2 * distributed.MEMBERS_PER_DEVICE, distributed.N)
    (*_, expected), status = batches.gradient_function(weights)(*data)
    assert report["processes"] == 2 and report["status"] == status.tolist() == [Status.OPTIMAL] * 4
    assert relative(report["b"], expected) < 1e-9


def test_a_sparse_factor_lowers_without_the_loops_of_a_cpu():
    m = 3000
    chain = scipy.sparse.eye_array(m, m + 1) + scipy.sparse.eye_array(m, m + 1, k=1)
    problem = Problem(np.ones(m + 1), chain, np.ones(m))
    function = jax.jit(lambda b: solve(problem.with_values(b=b)).X)
    with jax.default_device(jax.devices("cpu")[0]):  # An accelerator would plan a dense factor.
        cpu = jax.export.export(function, platforms=["cpu"])(problem.b).mlir_module()
        cuda = jax.export.export(function, platforms=["cuda"])(problem.b).mlir_module()
    writes_one_row = re.compile(r"dynamic_update_slice.*tensor<1x4xf64>")
    assert writes_one_row.search(cpu)
    assert not writes_one_row.search(cuda)
    assert not re.search(r"custom_call @\S*(lapack|callback)", cuda)


@pytest.mark.slow
def test_splitting_arrives_within_its_budget_on_an_accelerator(
    planned_for_an_accelerator, monkeypatch
):
    def only_the_trial(route, trial):
        """Leave out the factored method, which would take a CPU minutes and gigabytes."""
        first = next(plan_methods(route, trial))
        assert np.isfinite(first.budget.most)
        yield first

    plan_methods = planner._plan_methods
    monkeypatch.setattr(planner, "_plan_methods", only_the_trial)
    problem = Problem(*families.table1(300, 20_000))
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL
    assert judge.error(problem, solution) <= 1e-8


@pytest.mark.slow
def test_a_batch_that_is_planned_for_an_accelerator_has_the_closed_form(planned_for_an_accelerator):
    """The answer is the logistic function of the scores, shifted so that it has the right sum."""
    model, parameters, variables, (scores,) = layer_models.soft_top_k(n=30, batch=4)
    (found,) = CvxpyLayer(model, parameters, variables)(scores)
    for x, row in zip(found, scores, strict=True):
        shift = scipy.optimize.brentq(
            lambda t, row=row: scipy.special.expit(row - t).sum() - 6, -20, 20
        )
        np.testing.assert_allclose(x, scipy.special.expit(row - shift), atol=1e-7)
