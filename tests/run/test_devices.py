"""What a CPU can prove about other devices."""

import json
import re
import socket

import jax
import numpy as np
import pytest
import scipy.sparse

from experiments import families, judge
from experiments.benchmarks import batches
from experiments.examples import distributed
from jaxsdp import InputError, Problem, Status, read_sdpa, solve
from tests import children
from tests.problems import METHODS, every_cone, relative


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def value_and_gradient(problem, method):
    """A function of the problem's plain arrays."""

    def loss(*leaves):
        solution = solve(jax.tree.unflatten(jax.tree.structure(problem), leaves), method=method)
        return sum((block**2).sum() for block in judge.as_list(solution.X))

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))


@pytest.mark.parametrize(
    ("platform", "method"), [("cuda", "factored"), *(("tpu", each) for each in (*METHODS, "paper"))]
)
@pytest.mark.slow
def test_solve_and_gradient_lower_for_accelerators(platform, method):
    with jax.enable_x64(platform == "cuda"):
        for problem in every_cone()[0], Problem(*families.lovasz_theta(families.random_graph(60, 0.2))):
            export = jax.export.export(value_and_gradient(problem, method), platforms=[platform])
            text = export(*jax.tree.leaves(problem)).mlir_module()
            assert not re.search(r"custom_call @\S*(lapack|callback)", text)
            assert ("f64" in text) == (platform == "cuda")
            products = re.findall(r"stablehlo\.dot_general.*", text)
            assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_an_exported_solver_runs_without_jaxsdp(tmp_path):
    problem = Problem(*families.dense(3, 2))
    function, leaves = value_and_gradient(problem, "factored"), jax.tree.leaves(problem)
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
        solution = solve(Problem(C, A, b))
        assert solution.status == Status.OPTIMAL and solution.X.dtype == np.float32
        assert judge.dimacs(([C], [A.reshape(m, -1)], b), solution.X, solution.y, solution.S).max() <= 1e-4


@pytest.mark.parametrize("name", ["mcp100", "theta1"])
@pytest.mark.slow
def test_float32_solves_real_problems(float32, sdplib, name):
    problem = read_sdpa(sdplib / f"{name}.dat-s")
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL and judge.error(problem, solution) <= 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_float32_with_every_cone(float32, method):
    for seed in range(4):
        problem, objective = every_cone(seed)
        solution = solve(problem, method=method)
        assert solution.status == Status.OPTIMAL
        assert float(solution.primal_objective) == pytest.approx(objective, abs=1e-2)


@pytest.mark.slow
def test_float32_says_how_to_get_more_digits(float32):
    problem = Problem(*families.dense(10, 10))
    with pytest.raises(InputError, match="jax_enable_x64"):
        solve(problem, tol=1e-8)
    assert "jax_enable_x64" in solve(problem, max_steps=2).message
    with pytest.raises(InputError, match="too large for float32"):
        problem.with_values(b=np.full(10, 1e60))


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
losses = jax.vmap(lambda C, b: solve(Problem(C, np.eye(2)[None], b[None]), dtype="float64").X[0].sum(), (None, 0))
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
    common = "-m", "experiments.examples.distributed", "--coordinator", address, "--processes", 2, "--rank"
    processes = [children.start(*common, rank, JAX_PLATFORMS="cpu", **children.quick_xla()) for rank in range(2)]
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
        np.ones(n + 1), scipy.sparse.eye_array(n, n + 1) + scipy.sparse.eye_array(n, n + 1, k=1), np.ones(n)
    )
    function = jax.jit(lambda b: solve(problem.with_values(b=b)).X)
    cpu, cuda = (jax.export.export(function, platforms=[each])(problem.b).mlir_module() for each in ("cpu", "cuda"))
    one_row = re.compile(r"dynamic_update_slice.*tensor<1x4xf64>")
    assert (
        one_row.search(cpu) and not one_row.search(cuda) and not re.search(r"custom_call @\S*(lapack|callback)", cuda)
    )
