"""The `jaxsdp` command."""

import argparse
import gc
import os
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

import jax
import numpy as np

from jaxsdp._data.status import Status, is_solved
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import METHODS
from jaxsdp._problem import require_problem
from jaxsdp._run.driver import Clock
from jaxsdp._run.options import check_options
from jaxsdp._solve import solve_checked
from jaxsdp.cli import demo, interrupts, report
from jaxsdp.formats.files import check_writable
from jaxsdp.formats.sdpa_reader import read_sdpa
from jaxsdp.formats.sdpa_writer import write_solution
from jaxsdp.formats.sedumi import read_sedumi

_SOLVED, _UNSOLVED, _BAD_INPUT = 0, 1, 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsdp", description="Solve semidefinite programs.")
    parser.add_argument("--version", action="version", version=f"jaxsdp {version('jaxsdp')}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve an SDPA or SeDuMi file")
    solve.add_argument("file", metavar="FILE", help="an SDPA file, gzipped or not, or a SeDuMi .mat file")
    example = commands.add_parser("demo", help="make and solve a max-cut relaxation")
    for command in solve, example:
        command.add_argument("--json", action="store_true", help="print the result as JSON, and the steps to stderr")
        command.add_argument("-o", "--output", metavar="SOLUTION", help="write the solution in CSDP's format")
        command.add_argument("--tol", type=float, help="the largest error that is optimal (default 1e-8)")
        command.add_argument("--max-steps", type=int, default=200, help="the most steps to take (default 200)")
        command.add_argument("--method", default="auto", choices=["auto", *METHODS], help="default: auto")
        command.add_argument("--smoothing", type=float, metavar="TAU", help="ask for the point with XS = TAU^2 I")
        command.add_argument("--time-limit", type=float, metavar="SECONDS", help="of steps; compiling does not count")
    return parser


def run_command(arguments: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every console has every symbol
    try:
        options = _parser().parse_args(arguments)
        jax.config.update("jax_enable_x64", True)
        _trace_quickly()
        return _run(options)
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        return _fail(f"the solve could not run: {error or 'out of memory'}", _UNSOLVED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains when it flushes at exit
        return _UNSOLVED


def _fail(message: str, status: int) -> int:
    print("jaxsdp:", " ".join(message.split()), file=sys.stderr)
    return status


def _trace_quickly() -> None:
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.freeze()  # or each full collection walks through all that the imports made


def _run(options: argparse.Namespace) -> int:
    def say(line: str) -> None:
        print(line, file=sys.stderr if options.json else sys.stdout, flush=True)

    if options.output is not None:
        check_writable(options.output)
    graph = demo.random_graph() if options.command == "demo" else None
    if graph is not None:
        problem, sign = demo.max_cut(graph), -1
    elif options.file.lower().endswith((".mat", ".mat.gz")):
        problem, sign = read_sedumi(options.file), 1
    else:
        problem, sign = read_sdpa(options.file), -1
    if options.output is not None and problem._structure.is_complex:
        raise InputError(f"{options.output}: CSDP's solution format holds no complex matrices")
    if (
        graph is None
        and options.output
        and os.path.exists(options.output)
        and os.path.samefile(options.file, options.output)
    ):
        raise InputError(f"{options.output}: the solution would overwrite the problem")

    started = time.perf_counter()
    with interrupts.deferred() as interrupted:
        asked = options.tol, options.max_steps, options.method, options.smoothing
        checked = check_options(np.dtype(float), *asked, time_limit=options.time_limit)
        checked = checked._replace(write=say, clock=Clock(checked.clock.limit, interrupted))
        solution = jax.device_get(solve_checked(*require_problem(problem), checked))
        result = report.describe(solution, sign, time.perf_counter() - started)
        if interrupted() and solution.status == Status.MAX_STEPS:
            result["message"] = f"Interrupted after {solution.steps} steps. This is the best point so far."
        print(report.as_json(result) if options.json else report.as_text(result), flush=True)
        if options.output is not None:
            with interrupts.unwinding():
                write_solution(solution, options.output)
    if interrupted():
        interrupts.die()
    if graph is not None and is_solved(solution.status):
        say(f"\nNo cut of this graph has more than {result['dual_objective']:.2f} of its {graph.sum() // 2} edges.")
        say(f"Rounding the solution finds a cut with {demo.rounded_cut(graph, np.asarray(solution.X))}.")
    return _SOLVED if is_solved(solution.status) else _UNSOLVED
