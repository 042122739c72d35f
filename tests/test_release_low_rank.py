"""A program written against release 4c354ad, and an archive that it stored."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsdp
from jaxsdp import cli

C = scipy.sparse.coo_array(([1.0, 1, 1], ([0, 1, 0], [1, 2, 2])), (3, 3))
A = scipy.sparse.coo_array((np.ones(3), ([0, 1, 2], [0, 4, 8])), (3, 9))


def test_a_sparse_cost_and_a_factor():
    problem = jaxsdp.Problem(C, A, np.ones(3))
    assert isinstance(problem.C, BCOO) and problem.C.nse == 3
    solution = jaxsdp.solve(problem, None, 200, "low_rank", None, None, False, None, 3)
    assert solution.status == jaxsdp.Status.OPTIMAL and solution.factor.shape == (3, 3) and solution.centered
    np.testing.assert_allclose(solution.factor @ solution.factor.T, 1.5 * np.eye(3) - 0.5, atol=1e-6)
    gradient = jax.grad(
        lambda values: jaxsdp.solve(problem.with_values(C=values), method="low_rank", rank=3).primal_objective
    )
    np.testing.assert_allclose(gradient(problem.C.data), -0.5, atol=1e-6)


def test_the_archive_of_factors(tmp_path):
    jaxsdp.write_sdpa(jaxsdp.Problem(C, A, np.ones(3)), file := str(tmp_path / "triangle.dat-s"))
    assert cli.main(["solve", file, "--method", "low_rank", "--rank", "3", "--factor", str(tmp_path / "R.npz")]) == 0
    with np.load(tmp_path / "R.npz") as archive:
        assert sorted(archive) == ["R1", "y"] and archive["y"].sum() == pytest.approx(-1.5)
        assert archive["R1"][0] @ archive["R1"][1] == pytest.approx(-0.5, abs=1e-6)
