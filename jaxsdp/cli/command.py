"""Run the `jaxsdp` command: read a problem, solve it, report, and write the solution."""

import argparse
import gc
import os
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import refuse_unless_it_fits
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp._run.options import Clock, check_options
from jaxsdp._solution import Solution
from jaxsdp._solve import solve_checked
from jaxsdp.cli import demo, interrupts, report
from jaxsdp.cli.arguments import parse
from jaxsdp.formats.cbf import read_with_sense
from jaxsdp.formats.files import check_writable
from jaxsdp.formats.sdpa_reader import read_sdpa
from jaxsdp.formats.sdpa_writer import write_factors, write_solution
from jaxsdp.formats.sedumi import read_sedumi

# These are the exit statuses.
_SOLVED = 0
_UNSOLVED = 1
_BAD_INPUT = 2
# Writing a solution takes this many bytes of memory for each entry of X, with its entry of S.
_BYTES_TO_WRITE = 16


class _Output(NamedTuple):
    """A file that the caller has asked for."""

    path: str
    write: Callable[[Solution, str], None]


def run_command(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A failure is reported in one line."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Not every console has every symbol.
    try:
        given = parse(arguments)
        jax.config.update("jax_enable_x64", True)
        _speed_up_tracing()
        return _run(given)
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        return _fail(f"the solve could not run: {error or 'out of memory'}", _UNSOLVED)
    except BrokenPipeError:
        # Without this, Python would complain when it flushes the closed pipe at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _UNSOLVED


def _fail(message: str, status: int) -> int:
    one_line = " ".join(message.split())
    print(f"jaxsdp: {one_line}", file=sys.stderr)
    return status


def _speed_up_tracing() -> None:
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Without this, each full collection would walk through all the objects that the imports made.
    gc.freeze()


def _run(given: argparse.Namespace) -> int:
    def say(line: str) -> None:
        print(line, file=sys.stderr if given.json else sys.stdout, flush=True)

    # Whatever would keep the solution from being written is refused before the solve.
    is_demo = given.command == "demo"
    outputs = _checked_outputs(given)
    problem, sign = (demo.max_cut(demo.random_graph()), -1) if is_demo else _read(given.file)
    if given.output is not None:
        _check_csdp_format_holds(problem, given.output)
    for output in outputs:
        if (
            not is_demo
            and os.path.exists(output.path)
            and os.path.samefile(given.file, output.path)
        ):
            raise InputError(f"{output.path}: the solution would overwrite the problem")

    started = time.perf_counter()
    with interrupts.deferred() as is_interrupted:
        solution = _solve(problem, given, say, is_interrupted)
        seconds = time.perf_counter() - started
        # Only JSON shows `centered`, and reading it compiles a check of the derivatives.
        checks_derivatives = given.json and not is_interrupted()
        result = report.describe(solution, sign, seconds, checks_derivatives)
        if is_interrupted() and solution.status == Status.MAX_STEPS:
            message = f"Interrupted after {solution.steps} steps. This is the best point so far."
            result = result._replace(message=message)
        print(result.as_json() if given.json else result.as_text(), flush=True)
        for output in outputs:
            with interrupts.unwinding():
                output.write(solution, output.path)
    if is_interrupted():
        interrupts.die()

    if not is_solved(solution.status):
        return _UNSOLVED
    if is_demo:
        say(demo.conclusion(np.asarray(solution.X), bound=result.dual_objective))
    return _SOLVED


def _checked_outputs(given: argparse.Namespace) -> list[_Output]:
    outputs = []
    if given.output is not None:
        outputs.append(_Output(given.output, write_solution))
    if given.factor is not None:
        outputs.append(_Output(given.factor, write_factors))
    for output in outputs:
        check_writable(output.path)
    if len({os.path.realpath(output.path) for output in outputs}) < len(outputs):
        raise InputError(f"{given.factor}: -o and --factor name the same file")
    return outputs


def _read(path: str) -> tuple[Problem, int]:
    """Read a file by its name's format. Also return the sign that gives the file's objective."""
    name = path.lower()
    if name.endswith((".mat", ".mat.gz")):
        return read_sedumi(path), 1
    if name.endswith((".cbf", ".cbf.gz")):
        return read_with_sense(path)
    return read_sdpa(path), -1


def _check_csdp_format_holds(problem: Problem, path: str) -> None:
    structure = problem._structure
    if structure.is_complex:
        raise InputError(f"{path}: CSDP's solution format holds no complex matrices")
    entries = sum(block.length for block in structure.blocks)
    refuse_unless_it_fits("X and S", _BYTES_TO_WRITE * entries)


def _solve(
    problem: Problem,
    given: argparse.Namespace,
    say: Callable[[str], None],
    is_interrupted: Callable[[], bool],
) -> Solution:
    options = check_options(
        np.dtype(float),
        tol=given.tol,
        max_steps=given.max_steps,
        method=given.method,
        smoothing=given.smoothing,
        time_limit=given.time_limit,
        rank=given.rank,
    )
    options = options._replace(write=say, clock=Clock(options.clock.limit, is_interrupted))
    return jax.device_get(solve_checked(problem, options))
