"""Check jaxsdp against NumPy on the device that JAX finds, and time it there.

Each piece of work runs in a fresh process with no stored programs, so its first call includes the
compiling. For a layer that is the time to its first gradient. This process leaves the device alone.
"""

import argparse
import importlib.util
from collections.abc import Iterator
from pathlib import Path

from experiments.benchmarks import measure
from experiments.devices.children import Timing, Work, run_checks, time_work

_HERE = Path(__file__).resolve().parents[2]
_LAYERS = (
    "polytope_projection",
    "cut_relaxation",
    "correlation_projection",
    "stability_certificate",
    "soft_top_k",
    "sparse_precision",
)
_FILES = "arch0", "control5", "theta5", "thetaG11", "nql30", "maxG60"
_SMALL_FILES = ("control1",)
_FORMATS = ".dat-s", ".dat-s.gz", ".mat", ".mat.gz"


def _find_file(folders: list[Path], name: str) -> Path | None:
    paths = (path for folder in folders for end in _FORMATS for path in folder.rglob(name + end))
    return next(paths, None)


def list_work(is_small: bool, folders: list[Path]) -> Iterator[Work]:
    batch = 8 if is_small else 1024
    for name in _LAYERS[:1] if is_small else _LAYERS:
        yield Work(f"{name}, {batch} under jit", "layer_under_jit", (name, batch))
    if importlib.util.find_spec("qpax") is not None:
        yield Work(f"qpax on polytope_projection, {batch}", "qpax_on_the_polytope", (batch,))
    yield Work("another batch size, outside jit", "another_batch_size", (_LAYERS[0], batch))
    for name in _SMALL_FILES if is_small else _FILES:
        path = _find_file(folders, name)
        if path is not None:
            yield Work(name, "file", (path,))
    for n, m in [(20, 100)] if is_small else [(300, 20_000), (600, 60_000)]:
        yield Work(f"Table 1, {n} × {m}", "table1", (n, m))
    for nodes, tol in [(2000, 1e-5)] if is_small else [(10**5, 1e-6), (10**6, 1e-5)]:
        yield Work(f"a cut of {nodes} nodes to {tol:g}", "cut", (nodes, tol))


def _time_and_report(work: Work, checkout: Path, label: str, limit: float) -> Timing | None:
    timing = measure.in_fresh_process(time_work, work, checkout, limit=limit)
    if timing is None:
        measure.row(work.name, label, "", "", "", "", f"failed, or took over {limit:g} s")
    else:
        times = f"{timing.first:.1f}", f"{1e3 * timing.warm:.1f}"
        measure.row(work.name, label, *times, *timing.counts, timing.result)
    return timing


def report_timings(listed: list[Work], other: Path | None, limit: float) -> bool:
    """Print a table of the timings, and return whether all work of this checkout has finished."""
    measure.header("Work", "Checkout", "First s", "Warm ms", "Kernels", "Waits", "Result")
    all_finished = True
    layer_ratios: dict[str, float] = {}
    other_ratios: dict[str, float] = {}
    for work in listed:
        is_peer = work.function == "qpax_on_the_polytope"
        ours = _time_and_report(work, _HERE, "" if is_peer else "this", limit)
        all_finished = all_finished and ours is not None
        if other is None or is_peer:
            continue
        theirs = _time_and_report(work, other, other.name, limit)
        if ours is not None and theirs is not None:
            ratios = layer_ratios if work.function == "layer_under_jit" else other_ratios
            ratios[work.name] = ours.warm / theirs.warm
    for title, ratios in ("the layers", layer_ratios), ("the other work", other_ratios):
        if ratios:
            print(f"\nWarm time of {title} over the other checkout's: {measure.summary(ratios)}")
    return all_finished


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.devices", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="run only the work whose name has one of these, or 'checks'"
    )
    parser.add_argument("--small", action="store_true", help="a few tiny cases, for a CPU")
    parser.add_argument(
        "--files",
        type=Path,
        action="append",
        default=[],
        metavar="FOLDER",
        help=f"search this folder for {', '.join(_FILES)}; it may be repeated",
    )
    parser.add_argument(
        "--beside", type=Path, metavar="CHECKOUT", help="time this checkout of jaxsdp too"
    )
    parser.add_argument("--limit", type=float, default=900, help="seconds for each process")
    options = parser.parse_args()
    other = None if options.beside is None else options.beside.resolve()
    if other is not None and not (other / "jaxsdp").is_dir():
        parser.error(f"{options.beside} is not a checkout of jaxsdp")
    listed = [
        work
        for work in list_work(options.small, options.files)
        if not options.words or any(word in work.name for word in options.words)
    ]
    has_checks = not options.words or "checks" in options.words
    if not (listed or has_checks):
        parser.error(f"no work has any of {options.words} in its name")

    print(measure.in_fresh_process(measure.machine), flush=True)
    all_pass = True
    if has_checks:
        measure.header("Check", "Precision", "Error", "Verdict")
        verdict = measure.in_fresh_process(run_checks, options.small, limit=options.limit)
        if verdict is None:
            measure.row("the next check", "", "", f"failed, or took over {options.limit:g} s")
        all_pass = bool(verdict)
        print()
    if listed:
        all_pass = report_timings(listed, other, options.limit) and all_pass
    raise SystemExit(0 if all_pass else 1)


if __name__ == "__main__":
    main()
