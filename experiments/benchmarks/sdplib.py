"""Compare jaxsdp with CSDP on a folder of SDPLIB files, by error, steps, time and memory."""

import argparse
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxsdp
from experiments import judge
from experiments.benchmarks import measure

_SLOW = 0.1  # Below this many seconds, CSDP's start-up and reading hide its solve.
_ACCURATE = 1e-6


class Result(NamedTuple):
    status: str
    error: float
    steps: int
    seconds: float
    compile: float = 0.0
    gigabytes: float = 0.0

    @property
    def succeeded(self) -> bool:
        return self.error <= _ACCURATE


def files(folder: Path, names: list[str]) -> list[Path]:
    """Return the paths of the named files, or of all files in the folder if none is named."""
    return [folder / f"{name}.dat-s" for name in names] or sorted(folder.glob("*.dat-s"))


def checked_error(problem: jaxsdp.Problem, solution: jaxsdp.Solution) -> float:
    """Compute in NumPy the error of the point, or that of the certificate if there is one."""
    if solution.status in (jaxsdp.Status.PRIMAL_INFEASIBLE, jaxsdp.Status.DUAL_INFEASIBLE):
        return judge.certificate_error(problem, solution)
    return judge.error(problem, solution)


def run_jaxsdp(path: Path) -> Result:
    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.read_sdpa(path)
    timed = measure.first_and_warm(lambda: jaxsdp.solve(jaxsdp.read_sdpa(path)))
    solution = timed.result
    memory = measure.peak_gigabytes()
    error = checked_error(problem, solution)
    return Result(
        solution.status.name.lower(), error, int(solution.steps), timed.warm, timed.compile, memory
    )


def run_csdp(path: Path, limit: float | None) -> Result:
    """Run CSDP on a file.

    The time is that of its whole process, and the error is the largest DIMACS error that it prints.
    """
    try:
        run = partial(subprocess.run, ["csdp", path], capture_output=True, text=True, timeout=limit)
        output, seconds = measure.fastest(lambda: run().stdout)
    except subprocess.TimeoutExpired as stop:
        return Result(status="stopped", error=np.inf, steps=0, seconds=stop.timeout)
    iterations = re.findall(r"Iter:\s*(\d+)", output)
    steps = int(iterations[-1]) if iterations else 0
    if re.search(r"Success: SDP is \w+ infeasible", output):
        # CSDP's certificate is not checked.
        return Result(status="infeasible", error=0.0, steps=steps, seconds=seconds)
    errors = re.search(r"DIMACS error measures:(.*)", output)
    error = max(abs(float(word)) for word in errors[1].split()) if errors else np.inf
    return Result(status="ended", error=error, steps=steps, seconds=seconds)


def plot_profile(results: list[tuple[Result, Result]], path: Path) -> None:
    """Save Dolan and Moré's performance profile.

    It shows the share of the problems that each solver solves within each multiple of the better
    time.
    """
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    times = np.array([[r.seconds if r.succeeded else np.inf for r in pair] for pair in results])
    best = np.where(np.isfinite(times.min(1)), times.min(1), 1)
    first = times[:, 0] + [ours.compile for ours, _ in results]
    multiples = np.geomspace(1, 1024, 400)
    for label, seconds, style in (
        ("jaxsdp, warm", times[:, 0], "-"),
        ("CSDP", times[:, 1], "-"),
        ("jaxsdp, first call", first, ":"),
    ):
        share = (seconds[:, None] <= multiples * best[:, None]).mean(0)
        axes.plot(multiples, share, style, label=label)
    axes.set_xscale("log", base=2)
    axes.set(
        xlabel="time, as a multiple of the better warm time",
        ylabel="share solved to 1e-6 or certified",
        ylim=(0, 1.02),
    )
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def _print_row(name: str, ours: Result, peer: Result) -> None:
    our_answer = ours.status, f"{ours.error:.0e}", ours.steps
    our_cost = f"{ours.compile:.1f}", f"{ours.seconds:.3f}", f"{ours.gigabytes:.1f}"
    peer_error = "–" if peer.status == "infeasible" else f"{peer.error:.0e}"
    peer_cells = peer_error, peer.steps, f"{peer.seconds:.3f}"
    measure.row(name, *our_answer, *our_cost, *peer_cells, f"{ours.seconds / peer.seconds:.2f}")


def compare(paths: list[Path], limit: float | None = None) -> list[tuple[Result, Result]]:
    """Run both solvers on each file, print a table and a summary, and return the results."""
    if not shutil.which("csdp"):
        raise SystemExit(
            "csdp is not installed; on Debian, install coinor-csdp and libopenblas0-pthread"
        )
    print(measure.machine())
    our_titles = "Status", "Error", "Steps", "Compile s", "Warm s", "GB"
    measure.header("Problem", *our_titles, "CSDP error", "Steps", "s", "Ratio")
    results = []
    ratios = {}
    slow = {}
    for path in paths:
        ours = measure.in_fresh_process(run_jaxsdp, path)
        peer = run_csdp(path, limit)
        results.append((ours, peer))
        _print_row(path.stem, ours, peer)
        ratios[path.stem] = ours.seconds / peer.seconds
        if peer.seconds > _SLOW:
            slow[path.stem] = ratios[path.stem]
    our_count = sum(ours.succeeded for ours, _ in results)
    peer_count = sum(peer.succeeded for _, peer in results)
    counts = f"jaxsdp {our_count}, CSDP {peer_count}"
    print(f"\nOf {len(results)}, solved to {_ACCURATE:g} or certified: {counts}.")
    print(f"Warm time over CSDP's: {measure.summary(ratios)}")
    if slow:
        print(f"On those over {_SLOW} s in CSDP: {measure.summary(slow)}")
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--plot", type=Path, help="where to save a performance profile")
    options = parser.parse_args()
    results = compare(files(options.folder, options.names))
    if options.plot:
        plot_profile(results, options.plot)


if __name__ == "__main__":
    main()
