"""What a CPU can prove about other devices."""

import json
import re
import socket

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from experiments import families, judge
from experiments.benchmarks import batches
from experiments.examples import distributed
from jaxsdp import InputError, Problem, Status, Symmetric, minimize, psd, read_sdpa, solve, spectral
from jaxsdp.cvxpy import CvxpyLayer
from tests import children
from tests.problems import METHODS, every_cone, relative

# The default follows the device at hand, so an export for another one names its precision.
PRECISIONS = {"cuda": "float64", "tpu": "float32"}


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def value_and_gradient(problem, method, dtype=None):
    """A function of the problem's plain arrays."""

    def loss(*leaves):
        solution = solve(
            jax.tree.unflatten(jax.tree.structure(problem), leaves),
            method=method,
            dtype=dtype,
        )
        return sum((block**2).sum() for block in judge.as_list(solution.X))

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))


def assert_fit_for(platform, function, *arguments):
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
        for problem in [every_cone()[0], sparse][method == "low_rank" :]:
            assert_fit_for(
                platform,
                value_and_gradient(problem, method, PRECISIONS[platform]),
                *jax.tree.leaves(problem),
            )


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_minimize_and_a_layer_lower_for_accelerators(platform):
    X = cp.Variable((3, 3), PSD=True)
    target = cp.Parameter((3, 3))
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1]), [target], [X]
    )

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
results = solve(Problem(C, np.eye(2)[None], np.ones(1))).X, minimize(lambda X: ((X - C) ** 2).sum(), np.eye(2)).x
assert all(result.devices() == C.devices() for result in results)
assert {device for routine, device, *_ in executables._KEPT if routine.label == "advance"} == C.devices()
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
jax.numpy.linalg.eigh(np.eye(2))  # JAX loads LAPACK on first use, but not for an exported program
value, gradients = jax.export.deserialize(pathlib.Path("solver").read_bytes()).call(*np.load("data.npz").values())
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
        assert (
            judge.dimacs(([C], [A.reshape(m, -1)], b), solution.X, solution.y, solution.S).max()
            <= 1e-4
        )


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
    # Nearly degenerate members cannot be finished in float32. They must say so, and they must be few.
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
losses = jax.vmap(lambda C, b: solve(Problem(C, np.eye(2)[None], b[None])).X[0].sum(), (None, 0))
spread = jax.shard_map(losses, mesh=Mesh(np.array(jax.devices()), "i"), in_specs=(P(), P("i")), out_specs=P("i"))
in_C, in_b = jax.jit(jax.grad(lambda C, b: spread(C, b).sum(), (0, 1)))(np.diag([1.0, 3]), sides)
print(len(in_b.devices()), max(abs(in_b - 1).max(), abs(in_C + 9 * (1 - np.eye(2))).max()))
"""
    devices, difference = children.run("-W", "error::DeprecationWarning", "-c", script).split()
    assert int(devices) == 4 and float(difference) < error


@pytest.mark.slow
def test_two_processes_share_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    common = (
        "-m",
        "experiments.examples.distributed",
        "--coordinator",
        address,
        "--processes",
        2,
        "--rank",
    )
    processes = [
        children.start(*common, rank, JAX_PLATFORMS="cpu", **children.quick_xla())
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
    n = 3000
    problem = Problem(
        np.ones(n + 1),
        scipy.sparse.eye_array(n, n + 1) + scipy.sparse.eye_array(n, n + 1, k=1),
        np.ones(n),
    )
    function = jax.jit(lambda b: solve(problem.with_values(b=b)).X)
    cpu, cuda = (
        jax.export.export(function, platforms=[each])(problem.b).mlir_module()
        for each in ("cpu", "cuda")
    )
    one_row = re.compile(r"dynamic_update_slice.*tensor<1x4xf64>")
    assert (
        one_row.search(cpu)
        and not one_row.search(cuda)
        and not re.search(r"custom_call @\S*(lapack|callback)", cuda)
    )
