"""Solve a cone program for known parameters. The solver and a layer's plain calls share this."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp._data.status import Status
from jaxsdp._presolve.chain import Chain, Outcome
from jaxsdp._presolve.standard.chain import Rewritings, plan_rewritings, run_rewritten
from jaxsdp._run.options import Options
from jaxsdp._run.stages import Warm
from jaxsdp._solution import Solution
from jaxsdp._solve import as_solution
from jaxsdp.cvxpy._program import ConeProgram


class Solved(NamedTuple):
    outcome: Outcome
    solution: Solution  # of the standard form, in NumPy


class Model:
    """A program, with its plans once they are made."""

    def __init__(self, program: ConeProgram) -> None:
        self.program = program
        self._chains: dict[tuple[bool, bool], Chain] = {}
        self._rewritings: dict[tuple[Chain, bool], Rewritings] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"program": self.program, "_chains": {}, "_rewritings": {}}

    def chain(self, options: Options, is_cautious: bool = False) -> Chain:
        key = options.smoothing is not None, is_cautious
        if key not in self._chains:
            self._chains[key] = Chain(self.program.read, *key)
        return self._chains[key]

    def rewritings(self, chain: Chain, options: Options) -> Rewritings:
        key, standard = (chain, options.method == "paper"), chain.form.standard
        if key not in self._rewritings:
            self._rewritings[key] = plan_rewritings(standard.structure, standard.known, options)
        return self._rewritings[key]

    def solve(self, parameters: np.ndarray, options: Options, warm: Warm | None) -> Solved:
        """If the rewritings have cost the model its tolerance, solve again with fewer of them."""
        solved = self._solve(self.chain(options), parameters, options, warm)
        if solved.outcome.is_demoted:
            again = self._solve(self.chain(options, is_cautious=True), parameters, options, warm)
            if again.outcome.status <= min(solved.outcome.status, Status.NEAR_OPTIMAL):
                return again
        return solved

    def _solve(self, chain: Chain, parameters: np.ndarray, options: Options, warm: Warm | None) -> Solved:
        structure = chain.form.standard.structure
        if warm is not None and (len(warm.Z.X), len(warm.Z.y)) != (len(chain.form.standard.C), structure.m):
            warm = None
        if options.write:
            options.write(str(chain))
        with np.errstate(all="ignore"):
            symbols, values, offset = chain.pose(parameters)
            result = run_rewritten(self.rewritings(chain, options), structure, values, options, warm, offset)
            solution = jax.device_get(as_solution(structure, options, result))
            outcome = chain.read(symbols, solution._Z, solution._status, options.tol)
        if options.write:
            options.write(solution.message)
        return Solved(outcome, solution)
