"""The `jaxsdp` command."""

import argparse
import gc
import json
import math
import os
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
import platformdirs
import scipy.sparse

from jaxsdp._backend.compile import tracing_with
from jaxsdp._data.status import Status, is_solved
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import METHODS
from jaxsdp._problem import Problem
from jaxsdp._solution import Solution
from jaxsdp._solve import Run
from jaxsdp.cli.trace_cache import through_cache
from jaxsdp.formats.files import check_writable
from jaxsdp.formats.sdpa_reader import read_sdpa
from jaxsdp.formats.sdpa_writer import write_solution
from jaxsdp.formats.sedumi import read_sedumi

_SOLVED, _UNSOLVED, _BAD_INPUT = 0, 1, 2
_DEMO_NODES, _DEMO_DENSITY, _DEMO_ROUNDINGS = 60, 0.2, 100


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsdp", description="Solve semidefinite programs.")
    parser.add_argument("--version", action="version", version=f"jaxsdp {version('jaxsdp')}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve an SDPA or SeDuMi file")
    solve.add_argument("file", metavar="FILE", help="an SDPA file, gzipped or not, or a SeDuMi .mat file")
    demo = commands.add_parser("demo", help="make and solve a max-cut relaxation")
    for command in solve, demo:
        command.add_argument("--json", action="store_true", help="print the result as JSON, and the steps to stderr")
        command.add_argument("-o", "--output", metavar="SOLUTION", help="write the solution in CSDP's format")
        command.add_argument("--tol", type=float, help="the largest DIMACS error that is optimal (default 1e-8)")
        command.add_argument("--max-steps", type=int, default=200, help="the most steps to take (default 200)")
        command.add_argument("--method", default="auto", choices=["auto", *METHODS], help="default: auto")
        command.add_argument("--smoothing", type=float, metavar="TAU", help="ask for the point with XS = TAU^2 I")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 for an optimal or nearly optimal point, 1 for any other verdict and 2 for bad input."""
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every console has every symbol
    try:
        options = _parser().parse_args(arguments)
        jax.config.update("jax_enable_x64", True)
        _trace_quickly()
        with _keeping_programs():
            return _run(options)
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", _UNSOLVED)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        return _fail(f"the solve could not run: {error or 'out of memory'}", _UNSOLVED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains when it flushes at exit
        return _UNSOLVED


def _fail(message: str, status: int) -> int:
    print("jaxsdp:", " ".join(message.split()), file=sys.stderr)
    return status


def _keeping_programs() -> AbstractContextManager[None]:
    """Use the user's cache folder, unless JAX has one already. A cache that fails only costs time."""
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder:
        try:
            folder = platformdirs.user_cache_dir("jaxsdp", appauthor=False, ensure_exists=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            return nullcontext()
        jax.config.update("jax_compilation_cache_dir", folder)
    return tracing_with(partial(through_cache, Path(folder)))


def _trace_quickly() -> None:
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.freeze()  # or each full collection walks through all that the imports made


@contextmanager
def _deferring_interrupts() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C only sets a flag, so that the current step can end. A second one acts at once."""
    received = []

    def note(*_: Any) -> None:
        received.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield lambda: bool(received)
    finally:
        signal.signal(signal.SIGINT, previous)


def _run(options: argparse.Namespace) -> int:
    def say(line: str) -> None:
        print(line, file=sys.stderr if options.json else sys.stdout, flush=True)

    if options.output is not None:
        check_writable(options.output)
    graph = _demo_graph() if options.command == "demo" else None
    if graph is not None:
        problem, sign = _max_cut(graph), -1
    elif options.file.lower().endswith((".mat", ".mat.gz")):
        problem, sign = read_sedumi(options.file), 1
    else:
        problem, sign = read_sdpa(options.file), -1
    if (
        graph is None
        and options.output
        and os.path.exists(options.output)
        and os.path.samefile(options.file, options.output)
    ):
        raise InputError(f"{options.output}: the solution would overwrite the problem")

    started = time.perf_counter()
    with _deferring_interrupts() as interrupted:
        run = Run(problem, options.tol, options.max_steps, options.method, smoothing=options.smoothing)
        say(f"{problem}, method {run.method_name}")
        run.follow(say, interrupted)
        solution = jax.device_get(run.solution())
        report = _report(solution, sign, time.perf_counter() - started)
        if interrupted() and solution.status == Status.MAX_STEPS:
            report["message"] = f"Interrupted after {solution.steps} steps. This is the best point so far."
        print(json.dumps(_strict(report), allow_nan=False) if options.json else _summary(report), flush=True)
        if options.output is not None:
            write_solution(solution, options.output)
    if graph is not None and is_solved(solution.status):
        say(f"\nNo cut of this graph has more than {report['dual_objective']:.2f} of its {graph.sum() // 2} edges.")
        say(f"Rounding the solution finds a cut with {_rounded_cut(graph, np.asarray(solution.X))}.")
    return _SOLVED if is_solved(solution.status) else _UNSOLVED


def _report(solution: Solution, sign: int, seconds: float) -> dict[str, Any]:
    return {
        "status": solution.status.name.lower(),
        "primal_objective": sign * float(solution.primal_objective),
        "dual_objective": sign * float(solution.dual_objective),
        "steps": int(solution.steps),
        "centered": bool(solution.centered),
        "errors": solution.errors.tolist(),
        "seconds": seconds,
        "message": solution.message,
    }


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _summary(report: dict[str, Any]) -> str:
    rows = {
        "Status": report["status"],
        "Primal objective": f"{report['primal_objective']:.9e}",
        "Dual objective": f"{report['dual_objective']:.9e}",
        "DIMACS errors": " ".join(f"{error:.1e}" for error in report["errors"]),
        "Seconds": f"{report['seconds']:.2f}, compiling included",
    }
    return "\n".join(["", *(f"{name + ':':18}{value}" for name, value in rows.items()), report["message"]])


def _demo_graph() -> np.ndarray:
    upper = np.triu(np.random.default_rng(0).random((_DEMO_NODES, _DEMO_NODES)) < _DEMO_DENSITY, 1)
    return (upper | upper.T).astype(int)


def _max_cut(graph: np.ndarray) -> Problem:
    n, nodes = len(graph), np.arange(len(graph))
    unit_diagonal = scipy.sparse.coo_array((np.ones(n), (nodes, nodes * (n + 1))), shape=(n, n * n))
    return Problem((graph - np.diag(graph.sum(1))) / 4, unit_diagonal, np.ones(n))


def _rounded_cut(graph: np.ndarray, X: np.ndarray) -> int:
    """The best of some random hyperplanes, as Goemans and Williamson round."""
    sides = np.random.default_rng(0).multivariate_normal(np.zeros(len(X)), X, _DEMO_ROUNDINGS, check_valid="ignore") > 0
    return max(int(graph[side][:, ~side].sum()) for side in sides)
