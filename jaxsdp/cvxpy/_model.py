"""Solve a cone program: in NumPy around the solver for known parameters, and in pure JAX for traced ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._data.factors import as_variables
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, falls_short
from jaxsdp._data.structure import Structure, Values
from jaxsdp._presolve.chain import Chain, ModelAnswer
from jaxsdp._presolve.squares import cost_change
from jaxsdp._presolve.standard.chain import (
    AS_GIVEN,
    Rewritings,
    forward_warm,
    low_rank_or_else,
    plan_rewritings,
    run_rewritten,
    solve_standard,
    with_fallback,
)
from jaxsdp._presolve.standard.chordal import Chordal
from jaxsdp._run.driver import Attempt, Clock, first_good
from jaxsdp._run.options import Options
from jaxsdp._run.run import run, without_derivatives
from jaxsdp._run.stages import Answer, Warm
from jaxsdp._solve import as_solution
from jaxsdp.cvxpy._program import ConeProgram

Outputs = Callable[[Any, Any], tuple[Any, ...]]  # what a layer reads from x and z


class Route(NamedTuple):
    """The rewritings from a model to the problem that is solved."""

    chain: Chain
    rewritings: Rewritings

    @property
    def standard(self) -> Structure:
        return self.chain.form.standard.structure

    def fitting(self, warm: Warm | None) -> Warm | None:
        shapes = len(self.chain.form.standard.C), self.standard.m
        return warm if warm is not None and (warm.Z.X.shape[-1], warm.Z.y.shape[-1]) == shapes else None


class Model:
    """A program, with its routes once they are planned."""

    def __init__(self, program: ConeProgram) -> None:
        self.program = program
        self._chains: dict[tuple[bool, bool], Chain] = {}
        self._routes: dict[tuple[Chain, bool, bool], list[Route]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"program": self.program, "_chains": {}, "_routes": {}}

    def routes(self, options: Options, keeps_norm: bool = False, outputs: Outputs | None = None) -> list[Route]:
        """In the order to try them. A traced call gives its `outputs`, since it cannot complete a split block."""
        if (key := (options.smoothing is not None, keeps_norm)) not in self._chains:
            self._chains[key] = Chain(self.program.read, *key)
        chain = self._chains[key]
        if (kind := (chain, options.method in AS_GIVEN, outputs is None)) not in self._routes:
            standard = chain.form.standard
            rewritings = plan_rewritings(standard.structure, standard.known, options)
            if outputs is not None and self._reads_open_entries(chain, rewritings, outputs):
                rewritings = ()
            self._routes[kind] = [Route(chain, each) for each in with_fallback(rewritings, standard.structure)]
        return self._routes[kind]

    def _reads_open_entries(self, chain: Chain, rewritings: Rewritings, outputs: Outputs) -> bool:
        if not (rewritings and isinstance(split := rewritings[0], Chordal) and split.has_overlaps):
            return False
        symbols, values, _ = chain.pose(np.ones(self.program.parameters))
        X = np.full(len(values.C), np.nan)
        X[split.support] = 1
        x, z, _ = chain.point(np.ones_like(symbols), Variables(X, values.b, np.zeros_like(X)), np.int32(0))  # type: ignore[arg-type]
        return any(np.isnan(output).any() for output in outputs(x, z))

    def solve(
        self, parameters: Any, options: Options, warm: Warm | None, outputs: Outputs | None = None
    ) -> tuple[ModelAnswer, Warm]:
        """The answer, and a start for the next call.

        Where a route falls short of the tolerance, the next one splits less, or keeps a norm as a cone.
        """
        routes, solve_by = self.routes(options, outputs=outputs), _solve_plain if outputs is None else _solve_traced
        first, start = solve_by(routes[0], parameters, options, warm)
        later = options if outputs is None else options._replace(write=None, clock=Clock())

        def attempt(keeps_norm: bool, k: int, *_: Any) -> ModelAnswer:
            return solve_by(self.routes(options, keeps_norm, outputs)[k], parameters, later, None)[0]

        ways = [(False, k) for k in range(1, len(routes))] + [(True, 0)] * routes[0].chain.squares_a_norm
        attempts = [Attempt(partial(attempt, *way), lambda best: falls_short(best.status)) for way in ways]
        return first_good([Attempt(lambda *_: first), *attempts], options.clock), start


def _solve_plain(route: Route, parameters: np.ndarray, options: Options, warm: Warm | None) -> tuple[ModelAnswer, Warm]:
    if options.write:
        options.write(str(route.chain))
    with np.errstate(all="ignore"):
        symbols, values, offset = route.chain.pose(parameters)
        problem = route.standard, values, options, route.fitting(warm)
        answer = low_rank_or_else(*problem, lambda: run_rewritten(route.rewritings, *problem, offset))
        answer = jax.tree.map(np.asarray, answer._replace(Z=as_variables(answer.Z)))
        solution = as_solution(route.standard, options, answer)
        if options.write:
            options.write(solution.message)
        return route.chain.read(symbols, answer, options.tol)._replace(solution=solution), Warm(answer.Z, answer.status)


def _solve_traced(route: Route, parameters: Array, options: Options, warm: Warm | None) -> tuple[ModelAnswer, Warm]:
    structure = route.rewritings[-1].structure if route.rewritings else route.standard
    symbols, values, offset = call(_pose, route, parameters, None)

    def revise(Z: Variables) -> Values:
        nonlocal symbols
        symbols, values, _ = call(_pose, route, parameters, call(_cost_change, route, symbols, Z))
        return values

    warm, is_held = forward_warm(route.rewritings, route.fitting(warm)), len(route.chain.held.row) > 0
    if options.method == "low_rank":
        answer = solve_standard(structure, values, options, warm)
        answer = answer._replace(Z=as_variables(answer.Z))
    else:
        answer = run(structure, values, options, warm, without_derivatives(offset), revise if is_held else None)
    read, Z = call(_read, route, symbols, answer._replace(primal_objective=None, dual_objective=None), options.tol)  # type: ignore[arg-type]
    return read, Warm(without_derivatives(Z), answer.status)


def _pose(chain: Chain, rewritings: Rewritings, parameters: Array, change: Array | None) -> tuple[Array, Values, Array]:
    symbols, values, offset = chain.pose(parameters, change)
    for rewriting in rewritings:
        values = rewriting.forward(values)
    return symbols, values, offset


def _back(rewritings: Rewritings, Z: Variables) -> Variables:
    """A failed solve's NaN must not reach the gradients that a batch shares."""
    Z = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), Z)
    for rewriting in reversed(rewritings):
        Z = rewriting.back(Z)
    return Z


def _cost_change(chain: Chain, rewritings: Rewritings, symbols: Array, Z: Variables) -> Array:
    return cost_change(chain.held, symbols, chain.point(symbols, _back(rewritings, Z), jnp.int32(Status.OPTIMAL)).x)


def _read(
    chain: Chain, rewritings: Rewritings, symbols: Array, answer: Answer, tol: Array
) -> tuple[ModelAnswer, Variables]:
    Z = _back(rewritings, answer.Z)
    return chain.read(symbols, answer._replace(Z=Z), tol), Z
