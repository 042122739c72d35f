"""Files that users have kept must still open, and those that we write must keep their form."""

import json

import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import cli

SDPA_FILE = """2
2
2 -1
1.0 2.0
0 1 1 1 -1.0
0 1 2 2 -1.0
0 2 1 1 -2.0
1 1 1 2 0.5
2 1 1 1 1.0
2 2 1 1 -1.0
"""
COMPLEX_FILE = "1\n1\n2\n1.0\n0 1 1 2 3.0+4.0j\n1 1 1 1 1.0+0.0j\n1 1 2 2 1.0+0.0j\n"


def test_the_statuses_keep_their_numbers():
    names = "OPTIMAL NEAR_OPTIMAL PRIMAL_INFEASIBLE DUAL_INFEASIBLE MAX_STEPS STALLED INVALID_INPUT"
    assert [jaxsdp.Status[name] for name in names.split()] == list(range(7))


def test_a_kept_sdpa_file_is_solved_and_written_again(tmp_path):
    (tmp_path / "old.dat-s").write_text(SDPA_FILE)
    problem = jaxsdp.read_sdpa(tmp_path / "old.dat-s")
    solution = jaxsdp.solve(problem)
    assert [solution.primal_objective, solution.dual_objective] == pytest.approx([2.5, 2.5])
    jaxsdp.write_sdpa(problem, tmp_path / "new.dat-s")
    np.testing.assert_array_equal(jaxsdp.read_sdpa(tmp_path / "new.dat-s").C[0], problem.C[0])


def test_a_kept_complex_file_is_solved(tmp_path):
    (tmp_path / "old.dat-c").write_text(COMPLEX_FILE)
    solution = jaxsdp.solve(jaxsdp.read_sdpa(tmp_path / "old.dat-c"))
    assert solution.primal_objective == pytest.approx(-5)


def test_the_commands_report_and_solution_file_keep_their_form(tmp_path, capsys):
    (tmp_path / "old.dat-s").write_text(SDPA_FILE)
    flags = ["--json", "-o", str(tmp_path / "old.sol")]
    assert cli.main(["solve", str(tmp_path / "old.dat-s"), *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    fields = {"status", "dual_objective", "steps", "centered", "errors", "seconds", "message"}
    assert fields <= report.keys()
    assert report["primal_objective"] == pytest.approx(-2.5)

    minus_y, *entries = (line.split() for line in (tmp_path / "old.sol").read_text().splitlines())
    assert np.array(minus_y, float) == pytest.approx([-1, -0.75])
    values = {tuple(indices): float(value) for *indices, value in entries}
    assert values["2", "1", "1", "1"] == pytest.approx(2)


def test_the_archive_of_factors_keeps_its_form(tmp_path):
    C = scipy.sparse.coo_array(([1.0, 1, 1], ([0, 1, 0], [1, 2, 2])), (3, 3))
    A = scipy.sparse.coo_array((np.ones(3), ([0, 1, 2], [0, 4, 8])), (3, 9))
    file = str(tmp_path / "triangle.dat-s")
    jaxsdp.write_sdpa(jaxsdp.Problem(C, A, np.ones(3)), file)
    flags = ["--method", "low_rank", "--rank", "3", "--factor", str(tmp_path / "R.npz")]
    assert cli.main(["solve", file, *flags]) == 0
    with np.load(tmp_path / "R.npz") as archive:
        assert sorted(archive) == ["R1", "y"]
        assert archive["y"].sum() == pytest.approx(-1.5)
        assert archive["R1"][0] @ archive["R1"][1] == pytest.approx(-0.5, abs=1e-6)
