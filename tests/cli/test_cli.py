"""The `jaxsdp` command: its reports, its exit statuses, its files and Ctrl-C."""

import json
import re
import shutil
import signal
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pytest

from experiments import families
from jaxsdp import Problem, cli, write_sdpa
from tests import children
from tests.problems import planted


class File(NamedTuple):
    path: str
    optimum: float  # It has the file's sign.


@pytest.fixture
def file(tmp_path):
    """Write an SDPA file with several blocks."""
    problem, objective = planted(0, ("psd", "nonneg", "psd"), (5, 4, 3), 8)
    write_sdpa(problem, tmp_path / "problem.dat-s")
    return File(str(tmp_path / "problem.dat-s"), -objective)


def start_command(*arguments, **environment):
    return children.start("-m", "jaxsdp", *arguments, **environment)


def strict_json(text):
    """Parse JSON, and fail on the NaN and Infinity that Python would accept."""
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_the_files_sign(file, capsys):
    assert cli.main(["solve", file.path, "--json"]) == 0
    printed = capsys.readouterr()
    report = strict_json(printed.out)
    fields = "status primal_objective dual_objective steps centered message errors seconds"
    assert set(report) == set(fields.split())
    assert report["status"] == "optimal"
    assert max(report["errors"]) <= 1e-8
    assert report["primal_objective"] == pytest.approx(file.optimum, abs=1e-7)
    step_lines = re.findall(r"^ *\d+ ", printed.err, re.MULTILINE)
    assert len(step_lines) == report["steps"]


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_csdp_reads_the_problem_and_finds_the_solution_optimal(file, tmp_path):
    assert cli.main(["solve", file.path, "-o", str(tmp_path / "ours")]) == 0
    command = ["csdp", file.path, tmp_path / "theirs"]
    cold = subprocess.run(command, capture_output=True, text=True).stdout
    warm = subprocess.run([*command, tmp_path / "ours"], capture_output=True, text=True).stdout
    assert "Success: SDP solved" in warm
    assert warm.count("Iter:") <= 2 < cold.count("Iter:")
    optimum = float(re.search(r"Primal objective value: (\S+)", cold)[1])
    assert optimum == pytest.approx(file.optimum, abs=1e-5)


def test_an_infeasible_problem_exits_with_1(tmp_path, capsys):
    write_sdpa(Problem([1.0], [[1.0]], [-1.0]), tmp_path / "a")
    assert cli.main(["solve", str(tmp_path / "a"), "--json"]) == 1
    report = strict_json(capsys.readouterr().out)
    assert report["status"] == "primal_infeasible"
    assert report["primal_objective"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "missing.dat-s"], "missing.dat-s: No such file"),
        (["solve", "."], "directory"),
        (["solve", "problem.dat-s", "-o", "nowhere/a"], "folder does not exist"),
        (["solve", "problem.dat-s", "-o", "problem.dat-s"], "would overwrite the problem"),
        (["solve", "problem.dat-s", "--tol", "-1", "-o", "a"], "tol must be positive"),
        (["solve", "problem.dat-s", "--method", "simplex"], "invalid choice"),
        ([], "required"),
    ],
)
def test_bad_input_is_one_line_and_exits_with_2(
    file, tmp_path, monkeypatch, capsys, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    assert cli.main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert [path.name for path in tmp_path.iterdir()] == ["problem.dat-s"]


@pytest.mark.parametrize("writable", [True, False])
def test_the_demo_runs_with_or_without_a_cache(tmp_path, writable):
    home = tmp_path / "home"
    if not writable:
        home.write_text("a file, so that not even root can make a folder in it")
    process = start_command(
        "demo", HOME=str(home), XDG_CACHE_HOME=None, JAX_COMPILATION_CACHE_DIR=None
    )
    status, output, errors = children.finish(process)
    assert (status, errors) == (0, "")
    bound, cut = re.search(r"more than (\S+) .*\n.* cut with (\d+)", output).groups()
    assert 0.878 * float(bound) <= int(cut) <= float(bound)
    assert any(tmp_path.rglob("*advance*")) == writable


@pytest.mark.slow
def test_ctrl_c_ends_with_the_best_point(tmp_path):
    write_sdpa(Problem(*families.max_cut(families.random_graph(600, 0.02))), tmp_path / "a")
    process = start_command("solve", tmp_path / "a", "--json", "-o", tmp_path / "solution")
    # Wait for the second step.
    next(line for line in process.stderr if line.split()[0] == "2")
    process.send_signal(signal.SIGINT)
    status, output, errors = children.finish(process)
    report = strict_json(output)
    assert status == -signal.SIGINT
    assert "Traceback" not in errors
    assert report["steps"] >= 2
    assert report["message"].startswith("Interrupted")
    *last_indices, _ = np.loadtxt(tmp_path / "solution", skiprows=1)[-1]
    assert last_indices == [2, 1, 600, 600]


@pytest.mark.parametrize("delay", [0.3, 2.5])
def test_ctrl_c_twice_while_importing_or_compiling_ends_quietly(file, tmp_path, delay):
    process = start_command("solve", file.path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"))
    for pause in (delay, 0.2):
        time.sleep(pause)
        process.send_signal(signal.SIGINT)
    status, _, errors = children.finish(process)
    assert status == -signal.SIGINT
    assert errors == "jaxsdp: interrupted\n"


def test_an_ignored_ctrl_c_stays_ignored(file):
    script = """
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
import jaxsdp.cli
raise SystemExit(jaxsdp.cli.main())
"""
    process = children.start("-c", script, "solve", file.path, "--json")
    process.stderr.readline()
    process.send_signal(signal.SIGINT)
    status, _, _ = children.finish(process)
    assert status == 0


def test_a_solution_on_standard_output_is_appended(file, tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with log.open("a") as stream:
        command = [sys.executable, "-m", "jaxsdp", "solve", file.path, "-o", "/dev/stdout"]
        subprocess.run(command, stdout=stream, check=True, timeout=children.TIMEOUT)
    lines = log.read_text().splitlines()
    assert lines[0] == "earlier"
    assert any(line.startswith("Status") for line in lines)
    assert lines[-1].startswith("2 3 3 3")


def test_a_time_limit_is_named(file, capsys):
    assert cli.main(["solve", file.path, "--json", "--time-limit", "1e-9"]) == 1
    report = strict_json(capsys.readouterr().out)
    assert report["status"] == "max_steps"
    assert "limit" in report["message"]
