"""The sizes of the paper's Table 1: jaxsdp, SCS, and the boundary point method that the paper compares with.

Times include set-up. Ψ is ‖H_τ‖²/2 at τ = 0 on the unscaled data, whose entries reach the thousands.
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
# From Huang and Xu, in Matlab on a Pentium 4: their seconds, steps and Ψ, then the comparator's seconds and steps.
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
_BALANCE_EVERY = 10  # steps of the boundary point method between changes of σ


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
    if verbose:  # once only, since this is for sizes that take minutes
        solution, seconds = measure.once(lambda: jaxsdp.solve(jaxsdp.Problem(*data), verbose=True))
        timed = measure.Timed(solution, np.nan, seconds)
    else:
        timed = measure.first_and_warm(lambda: jaxsdp.solve(jaxsdp.Problem(*data)))
    point = map(np.asarray, (timed.result.X, timed.result.y, timed.result.S))
    return Result(
        *point, int(timed.result.steps), timed.warm, timed.compile, measure.peak_gigabytes()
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
    """Malick, Povh, Rendl and Wiegele's method, with one inner step, on rows of unit length.

    They factor AAᵀ. That fills in badly here, so CG solves with it, from the last y.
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
        X, S = sigma * positive @ positive.T, positive @ positive.T - X / sigma + slack
        objectives = np.vdot(C, X), right @ y
        error = max(
            np.linalg.norm(A @ X.ravel() - b) / (1 + np.abs(b).max()),
            np.linalg.norm(S - slack) / (1 + np.abs(C).max()),
            abs(objectives[0] - objectives[1]) / (1 + abs(objectives[0]) + abs(objectives[1])),
        )
        steps += 1
        if steps % _BALANCE_EVERY == 0:
            sigma = np.clip(np.linalg.norm(X) / np.linalg.norm(S), sigma / 10, sigma * 10)
    return Result(X, y / lengths, S, steps, time.perf_counter() - start)


def report(size: str, name: str, data: families.Triple, result: Any, limit: float) -> None:
    if result is None:
        measure.row(size, name, "", "", "", "", f"reached the limit of {limit:g}", "")
        return
    (C, A, b) = data
    (X, y, S) = result[:3]
    values, vectors = np.linalg.eigh(X @ X + S @ S)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    psi = (
        sum(
            (part**2).sum()
            for part in (A @ X.ravel() - b, (y @ A).reshape(C.shape) + S - C, X + S - root)
        )
        / 2
    )
    error = judge.dimacs(([C], [A], b), X, y, S).max()
    compile_time, memory = (
        f"{value:.1f}" if value > 0 else "" for value in (result.compile, result.gigabytes)
    )
    measure.row(
        size,
        name,
        f"{error:.0e}",
        f"{psi:.0e}",
        result.steps,
        compile_time,
        f"{result.seconds:.2f}",
        memory,
    )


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
    for n, m in [tuple(map(int, size.split("x"))) for size in options.sizes] or PAPER:
        data = families.table1(n, m, options.seed, options.p)
        size = f"{n} × {m}"
        report(
            size,
            "jaxsdp",
            data,
            ours := measure.in_fresh_process(run_jaxsdp, data, options.verbose),
            options.limit,
        )
        for name, peer in (
            (("SCS", run_scs), ("boundary point", run_boundary_point)) if options.limit else ()
        ):
            report(
                size,
                name,
                data,
                result := measure.in_fresh_process(peer, data, limit=options.limit),
                options.limit,
            )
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
