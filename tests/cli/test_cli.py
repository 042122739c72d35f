import json
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from experiments import families
from jaxsdp import Problem, cli, write_sdpa
from tests import children
from tests.problems import planted


@pytest.fixture
def file(tmp_path):
    """A file with several blocks, and its optimum in the file's sign."""
    problem, objective = planted(0, ("psd", "nonneg", "psd"), (5, 4, 3), 8)
    write_sdpa(problem, tmp_path / "problem.dat-s")
    return str(tmp_path / "problem.dat-s"), -objective


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_the_files_sign(file, capsys):
    assert cli.main(["solve", file[0], "--json"]) == 0
    printed = capsys.readouterr()
    report = strict_json(printed.out)
    assert set(report) == {
        "status",
        "primal_objective",
        "dual_objective",
        "steps",
        "centered",
        "message",
        "errors",
        "seconds",
    }
    assert report["status"] == "optimal" and max(report["errors"]) <= 1e-8
    assert report["primal_objective"] == pytest.approx(file[1], abs=1e-7)
    assert len(re.findall(r"^ *\d+ ", printed.err, re.MULTILINE)) == report["steps"]


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_csdp_reads_the_problem_and_finds_the_solution_optimal(file, tmp_path):
    assert cli.main(["solve", file[0], "-o", str(tmp_path / "ours")]) == 0
    command = ["csdp", file[0], tmp_path / "theirs"]
    cold, warm = (
        subprocess.run(c, capture_output=True, text=True).stdout
        for c in (command, [*command, tmp_path / "ours"])
    )
    assert "Success: SDP solved" in warm and warm.count("Iter:") <= 2 < cold.count("Iter:")
    assert float(re.search(r"Primal objective value: (\S+)", cold)[1]) == pytest.approx(
        file[1], abs=1e-5
    )


def test_an_infeasible_problem_exits_with_1(tmp_path, capsys):
    write_sdpa(Problem([1.0], [[1.0]], [-1.0]), tmp_path / "a")
    assert cli.main(["solve", str(tmp_path / "a"), "--json"]) == 1
    report = strict_json(capsys.readouterr().out)
    assert (report["status"], report["primal_objective"]) == ("primal_infeasible", None)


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
    assert cause in line and [path.name for path in tmp_path.iterdir()] == ["problem.dat-s"]


@pytest.mark.parametrize("writable", [True, False])
def test_the_demo_runs_with_or_without_a_cache(tmp_path, writable):
    home = tmp_path / "home"
    if not writable:
        home.write_text("a file, so that not even root can make a folder in it")
    process = children.start(
        "-m", "jaxsdp", "demo", HOME=str(home), XDG_CACHE_HOME=None, JAX_COMPILATION_CACHE_DIR=None
    )
    status, output, errors = children.finish(process)
    assert (status, errors) == (0, "")
    bound, cut = re.search(r"more than (\S+) .*\n.* cut with (\d+)", output).groups()
    assert 0.878 * float(bound) <= int(cut) <= float(bound)
    assert any(tmp_path.rglob("*advance*")) == writable


@pytest.mark.slow
def test_ctrl_c_ends_with_the_best_point(tmp_path):
    write_sdpa(Problem(*families.max_cut(families.random_graph(600, 0.02))), tmp_path / "a")
    process = children.start(
        "-m", "jaxsdp", "solve", tmp_path / "a", "--json", "-o", tmp_path / "solution"
    )
    next(line for line in process.stderr if line.split()[0] == "2")
    process.send_signal(signal.SIGINT)
    status, output, errors = children.finish(process)
    report = strict_json(output)
    assert status == -signal.SIGINT and "Traceback" not in errors
    assert report["steps"] >= 2 and report["message"].startswith("Interrupted")
    assert np.loadtxt(tmp_path / "solution", skiprows=1)[-1, :4].tolist() == [2, 1, 600, 600]


@pytest.mark.parametrize("delay", [0.3, 2.5])
def test_ctrl_c_twice_while_importing_or_compiling_ends_quietly(file, tmp_path, delay):
    process = children.start(
        "-m", "jaxsdp", "solve", file[0], JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache")
    )
    for pause in delay, 0.2:
        time.sleep(pause)
        process.send_signal(signal.SIGINT)
    status, _, errors = children.finish(process)
    assert status == -signal.SIGINT and errors == "jaxsdp: interrupted\n"


def test_an_ignored_ctrl_c_stays_ignored(file):
    script = "import signal; signal.signal(2, signal.SIG_IGN); import jaxsdp.cli; raise SystemExit(jaxsdp.cli.main())"
    process = children.start("-c", script, "solve", file[0], "--json")
    process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert children.finish(process)[0] == 0


def test_a_solution_on_standard_output_is_appended(file, tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as stream:
        command = [sys.executable, "-m", "jaxsdp", "solve", file[0], "-o", "/dev/stdout"]
        subprocess.run(command, stdout=stream, check=True, timeout=children.TIMEOUT)
    lines = log.read_text().splitlines()
    assert (
        lines[0] == "earlier"
        and any(line.startswith("Status") for line in lines)
        and lines[-1].startswith("2 3 3 3")
    )


def test_a_time_limit_is_named(file, capsys):
    assert cli.main(["solve", file[0], "--json", "--time-limit", "1e-9"]) == 1
    report = strict_json(capsys.readouterr().out)
    assert report["status"] == "max_steps" and "limit" in report["message"]
