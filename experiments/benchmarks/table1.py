"""Solve problems of the sizes of the paper's Table 1 with jaxsdp and two other solvers.

The others are SCS, and the boundary point method with which the paper compares itself. Times
include set-up. Ψ is ‖H_τ‖²/2 at τ = 0 on the unscaled data, whose entries reach the thousands.
"""

import argparse
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxsdp
from experiments import families, judge
from experiments.benchmarks import measure

TOL = 1e-8
# These are Huang and Xu's figures, from Matlab on a Pentium 4. For each (n, m) they are their own
# seconds, steps and Ψ, and then the seconds and steps of the boundary point method.
PAPER = {
    (300, 20000): (30, 20, 3.2566e-12, 63, 27),
    (300, 25000): (72, 23, 5.1697e-13, 127, 29),
    (400, 30000): (63, 25, 0.2212e-12, 118, 32),
    (400, 40000): (152, 31, 6.2008e-14, 202, 46),
    (500, 30000): (176, 35, 8.5216e-16, 201, 39),
    (500, 40000): (108, 41, 9.1535e-15, 198, 52),
    (600, 20000): (321, 47, 8.9660e-17, 485, 58),
    (600, 60000): (298, 38, 3.5722e-16, 345, 56),
}
_BALANCE_EVERY = 10  # The boundary point method changes σ after this many steps.


class Result(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    S: np.ndarray
    steps: int
    seconds: float
    compile: float = 0.0
    gigabytes: float = 0.0


def run_jaxsdp(data: families.Triple, verbose: bool) -> Result:
    jax.config.update("jax_enable_x64", True)
    if verbose:
        # This option is for sizes that take minutes, so they run only once.
        solution, seconds = measure.once(lambda: jaxsdp.solve(jaxsdp.Problem(*data), verbose=True))
        timed = measure.Timed(solution, np.nan, seconds)
    else:
        timed = measure.first_and_warm(lambda: jaxsdp.solve(jaxsdp.Problem(*data)))
    return Result(
        X=np.asarray(timed.result.X),
        y=np.asarray(timed.result.y),
        S=np.asarray(timed.result.S),
        steps=int(timed.result.steps),
        seconds=timed.warm,
        compile=timed.compile,
        gigabytes=measure.peak_gigabytes(),
    )


def run_scs(data: families.Triple) -> Result:
    import scs

    C, A, b = data
    start = time.perf_counter()
    n = len(C)
    i, j = np.triu_indices(n)
    weights = np.where(i == j, 1, 2**0.5)
    cone_data = {
        "A": scipy.sparse.csc_matrix((A[:, i * n + j] * weights).T),
        "b": C[i, j] * weights,
        "c": -b,
    }
    answer = scs.SCS(cone_data, {"s": [n]}, eps_abs=TOL, eps_rel=TOL, verbose=False).solve()
    X, S = np.zeros((2, n, n))
    X[i, j] = X[j, i] = answer["y"] / weights
    S[i, j] = S[j, i] = answer["s"] / weights
    return Result(X, answer["x"], S, answer["info"]["iter"], time.perf_counter() - start)


def run_boundary_point(data: families.Triple) -> Result:
    """Run the method of Malick, Povh, Rendl and Wiegele, with one inner step and unit rows.

    They factor AAᵀ. That factor fills in badly here, so conjugate gradients solve with AAᵀ instead,
    starting from the last y.
    """
    C, A, b = data
    start = time.perf_counter()
    n = len(C)
    lengths = scipy.sparse.linalg.norm(A, axis=1)
    rows = scipy.sparse.diags_array(1 / lengths) @ A
    right = b / lengths
    gram = (rows @ rows.T).tocsr()
    sigma = np.linalg.norm(right) / np.linalg.norm(C)
    X = np.zeros((n, n))
    S = np.zeros((n, n))
    y = np.zeros(len(b))
    steps = 0
    error = np.inf
    while error > TOL:
        wanted = rows @ (C - S - X / sigma).ravel() + right / sigma
        y += scipy.sparse.linalg.cg(gram, wanted - gram @ y, rtol=1e-2)[0]
        slack = C - (y @ rows).reshape(n, n)
        values, vectors = np.linalg.eigh(X / sigma - slack)
        positive = vectors[:, values > 0] * np.sqrt(values[values > 0])
        S = positive @ positive.T - X / sigma + slack
        X = sigma * positive @ positive.T
        primal = np.vdot(C, X)
        dual = right @ y
        error = max(
            np.linalg.norm(A @ X.ravel() - b) / (1 + np.abs(b).max()),
            np.linalg.norm(S - slack) / (1 + np.abs(C).max()),
            abs(primal - dual) / (1 + abs(primal) + abs(dual)),
        )
        steps += 1
        if steps % _BALANCE_EVERY == 0:
            sigma = np.clip(np.linalg.norm(X) / np.linalg.norm(S), sigma / 10, sigma * 10)
    return Result(X, y / lengths, S, steps, time.perf_counter() - start)


def _psi(data: families.Triple, X: np.ndarray, y: np.ndarray, S: np.ndarray) -> float:
    C, A, b = data
    values, vectors = np.linalg.eigh(X @ X + S @ S)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    parts = A @ X.ravel() - b, (y @ A).reshape(C.shape) + S - C, X + S - root
    return sum((part**2).sum() for part in parts) / 2


def report(size: str, name: str, data: families.Triple, result: Any, limit: float) -> None:
    """Print one solver's row. `result` is None if the solver has not finished."""
    if result is None:
        measure.row(size, name, "", "", "", "", f"reached the limit of {limit:g}", "")
        return
    C, A, b = data
    error = judge.dimacs(([C], [A], b), result.X, result.y, result.S).max()
    psi = _psi(data, result.X, result.y, result.S)
    compile_time = f"{result.compile:.1f}" if result.compile > 0 else ""
    memory = f"{result.gigabytes:.1f}" if result.gigabytes > 0 else ""
    costs = result.steps, compile_time, f"{result.seconds:.2f}", memory
    measure.row(size, name, f"{error:.0e}", f"{psi:.0e}", *costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sizes", nargs="*", help="such as 300x20000; the default is the paper's eight"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--p", type=int, default=3, help="the size of each constraint's submatrix")
    parser.add_argument(
        "--limit", type=float, default=120, help="seconds for each peer; 0 leaves them out"
    )
    parser.add_argument(
        "--verbose", action="store_true", help="show the steps of a single run, compiling included"
    )
    options = parser.parse_args()
    print(measure.machine())
    measure.header("n × m", "Solver", "Error", "Ψ", "Steps", "Compile s", "Warm s", "GB")
    ratios = {}
    sizes = [tuple(map(int, size.split("x"))) for size in options.sizes] or PAPER
    peers = {"SCS": run_scs, "boundary point": run_boundary_point} if options.limit else {}
    for n, m in sizes:
        data = families.table1(n, m, options.seed, options.p)
        size = f"{n} × {m}"
        ours = measure.in_fresh_process(run_jaxsdp, data, options.verbose)
        report(size, "jaxsdp", data, ours, options.limit)
        for name, peer in peers.items():
            result = measure.in_fresh_process(peer, data, limit=options.limit)
            report(size, name, data, result, options.limit)
            if peer is run_scs and ours:
                ratios[size] = ours.seconds / (result.seconds if result else options.limit)
        if (n, m) in PAPER:
            seconds, steps, psi, other_seconds, other_steps = PAPER[n, m]
            measure.row(size, "paper, on another machine", "", f"{psi:.0e}", steps, "", seconds, "")
            measure.row(
                size, "its comparator, on that machine", "", "", other_steps, "", other_seconds, ""
            )
    if ratios:
        print(f"\nWarm time over that of SCS, or over its limit: {measure.summary(ratios)}")


if __name__ == "__main__":
    main()
