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
from jaxsdp._data.structure import refuse_unless_it_fits
from jaxsdp._errors import InputError
from jaxsdp._run.options import METHODS, Clock, check_options
from jaxsdp._solve import solve_checked
from jaxsdp.cli import demo, interrupts, report
from jaxsdp.formats.cbf import read_with_sense
from jaxsdp.formats.files import check_writable
from jaxsdp.formats.sdpa_reader import read_sdpa
from jaxsdp.formats.sdpa_writer import write_factors, write_solution
from jaxsdp.formats.sedumi import read_sedumi

_SOLVED = 0
_UNSOLVED = 1
_BAD_INPUT = 2
_BYTES_TO_WRITE = 16  # for each entry of X and its entry of S


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsdp", description="Solve semidefinite programs.")
    parser.add_argument("--version", action="version", version=f"jaxsdp {version('jaxsdp')}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve an SDPA, CBF or SeDuMi file")
    solve.add_argument(
        "file",
        metavar="FILE",
        help="SDPA (.dat-s, .dat-c), CBF (.cbf) or SeDuMi (.mat), gzipped or not",
    )
    example = commands.add_parser("demo", help="make and solve a max-cut relaxation")
    for command in solve, example:
        command.add_argument(
            "--json", action="store_true", help="print the result as JSON, and the steps to stderr"
        )
        command.add_argument(
            "-o", "--output", metavar="SOLUTION", help="write the solution in CSDP's format"
        )
        command.add_argument(
            "--factor",
            metavar="FILE",
            help="write y and the factor R of X, as a NumPy .npz archive",
        )
        command.add_argument(
            "--rank", type=int, help="the most columns of R in the low-rank method"
        )
        command.add_argument(
            "--tol", type=float, help="the largest error that is optimal (default 1e-8)"
        )
        command.add_argument(
            "--max-steps", type=int, default=200, help="the most steps to take (default 200)"
        )
        command.add_argument("--method", default="auto", choices=METHODS, help="default: auto")
        command.add_argument(
            "--smoothing", type=float, metavar="TAU", help="ask for the point with XS = TAU^2 I"
        )
        command.add_argument(
            "--time-limit", type=float, metavar="SECONDS", help="of steps; compiling does not count"
        )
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
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or Python complains when it flushes at exit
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

    writers = [
        (path, write)
        for path, write in ((options.output, write_solution), (options.factor, write_factors))
        if path is not None
    ]
    for path, _ in writers:
        check_writable(path)
    if len({os.path.realpath(path) for path, _ in writers}) < len(writers):
        raise InputError(f"{options.factor}: -o and --factor name the same file")
    graph = demo.random_graph() if options.command == "demo" else None
    if graph is not None:
        problem = demo.max_cut(graph)
        sign = -1
    elif options.file.lower().endswith((".mat", ".mat.gz")):
        problem = read_sedumi(options.file)
        sign = 1
    elif options.file.lower().endswith((".cbf", ".cbf.gz")):
        problem, sign = read_with_sense(options.file)
    else:
        problem = read_sdpa(options.file)
        sign = -1
    if options.output is not None and problem._structure.is_complex:
        raise InputError(f"{options.output}: CSDP's solution format holds no complex matrices")
    if options.output is not None:
        refuse_unless_it_fits(
            "X and S", _BYTES_TO_WRITE * sum(block.length for block in problem._structure.blocks)
        )
    for path, _ in writers:
        if graph is None and os.path.exists(path) and os.path.samefile(options.file, path):
            raise InputError(f"{path}: the solution would overwrite the problem")

    started = time.perf_counter()
    with interrupts.deferred() as interrupted:
        asked = options.tol, options.max_steps, options.method, options.smoothing
        checked = check_options(
            np.dtype(float), *asked, time_limit=options.time_limit, rank=options.rank
        )
        checked = checked._replace(write=say, clock=Clock(checked.clock.limit, interrupted))
        solution = jax.device_get(solve_checked(problem, checked))
        result = report.describe(
            solution, sign, time.perf_counter() - started, options.json and not interrupted()
        )
        if interrupted() and solution.status == Status.MAX_STEPS:
            result["message"] = (
                f"Interrupted after {solution.steps} steps. This is the best point so far."
            )
        print(report.as_json(result) if options.json else report.as_text(result), flush=True)
        for path, write in writers:
            with interrupts.unwinding():
                write(solution, path)
    if interrupted():
        interrupts.die()
    if graph is not None and is_solved(solution.status):
        say(
            f"\nNo cut of this graph has more than {result['dual_objective']:.2f} of its {graph.sum() // 2} edges."
        )
        say(
            f"Rounding the solution finds a cut with {demo.rounded_cut(graph, np.asarray(solution.X))}."
        )
    return _SOLVED if is_solved(solution.status) else _UNSOLVED
