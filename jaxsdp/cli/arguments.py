"""The arguments of the `jaxsdp` command."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from jaxsdp._errors import InputError
from jaxsdp._run.options import METHODS


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are reported like all other bad input, in one line."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments, which by default are those of the process."""
    parser = _Parser(prog="jaxsdp", description="Solve semidefinite programs.")
    parser.add_argument("--version", action="version", version=f"jaxsdp {version('jaxsdp')}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve an SDPA, CBF or SeDuMi file")
    solve.add_argument(
        "file",
        metavar="FILE",
        help="SDPA (.dat-s, .dat-c), CBF (.cbf) or SeDuMi (.mat), gzipped or not",
    )
    demo = commands.add_parser("demo", help="make and solve a max-cut relaxation")
    _add_options(solve)
    _add_options(demo)
    return parser.parse_args(arguments)


def _add_options(command: argparse.ArgumentParser) -> None:
    """Add the options that both commands take."""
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
    command.add_argument("--rank", type=int, help="the most columns of R in the low-rank method")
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
