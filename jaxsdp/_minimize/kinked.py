"""A caller's function with its kinks named, and the choice of those to lift.

Lifting is a relaxation whatever surrounds a kink, and the answer is checked. So this choice never
decides whether an answer is right, only whether one is found.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.internals import Literal, aval_of, eval_context
from jaxsdp._backend.precision import in_64_bits, is_wide
from jaxsdp._backend.tracing import usual_promotion, without_derivatives
from jaxsdp._errors import InputError
from jaxsdp._minimize.comparisons import Comparisons
from jaxsdp._minimize.epigraphs import Epigraph, epigraph_of
from jaxsdp._minimize.graph import Atom, Graph, curved_outputs, shapes_of
from jaxsdp._minimize.kinks import Kink, Operands, kind_of
from jaxsdp._minimize.monotonicity import Paths, Sense
from jaxsdp._minimize.naming import suspects, with_kinks_named
from jaxsdp._minimize.piecewise import Pieces, Plan
from jaxsdp._minimize.signs import Sign, signs_of

_KEPT_FUNCTIONS = 64

# It takes the number of a kink and its operands, and returns the value that stands for the kink.
Lift = Callable[[int, Operands], Array]


class Kinked:
    """A function whose kinks are named, and what becomes of each.

    Attributes:
        epigraphs: One for each lifted kink.
        lifted_names: What a message calls each lifted kink.
        kept_names: The same for the kinks and jumps that the solver takes for smooth.
        comparisons: The comparisons at which the function may jump.

    Raises:
        InputError: If the results depend on a kink that can neither be lifted nor kept.
    """

    def __init__(
        self,
        function: Function,
        graph: Graph,
        paths: Paths,
        plan: Plan | None,
        comparisons: Comparisons,
    ) -> None:
        self.comparisons = comparisons
        self._function = function
        self._graph = graph
        self._plan = plan
        kinds = {number: graph.eqns[number].params["kind"] for number in paths.of_kinks}
        for number, kind in kinds.items():
            if kind is Kink.UNSUPPORTED:
                raise InputError(self._name(number))

        marks = [number for number, kind in kinds.items() if kind.is_mark]
        if not function.has_callers_rule:  # The rules of JAX's own functions remove their kinks.
            marks = [number for number in marks if kinds[number] is not Kink.RULE]
        kinks = [k for k, kind in kinds.items() if not (kind.is_mark or kind.is_of_loop)]
        staying = set(filter(paths.must_stay, kinks))
        # The slope of a function with kinks that stay may vanish, which would set a variable free.
        staying.update(graph.ancestors(graph.eqns[number].invars[0] for number in staying))
        dynamics = [number for number, kind in kinds.items() if kind is Kink.DYNAMICS]
        self._lifted = self._with_affine_loops([k for k in kinks if k not in staying], dynamics)

        kept = sorted([*marks, *(number for number in kinks if number not in self._lifted)])
        self.kept_names = list(map(self._name, kept))
        self.lifted_names = list(map(self._name, self._lifted))
        self.epigraphs = list(map(self._epigraph, self._lifted))

    def __getstate__(self) -> dict[str, object]:
        """Describe what was read. It is only ever pickled to name a stored program."""
        return {"parts": (self._plan, self._lifted, self.epigraphs, self._wiring)}

    @cached_property
    def _wiring(self) -> list[tuple]:
        """The operations and their connections, which depend on the signs in the closure."""
        graph = self._graph

        def sources(atoms: Sequence[Atom]) -> list[int]:
            return [-1 if isinstance(a, Literal) else graph.makers.get(a, -1) for a in atoms]

        steps = [(eqn.primitive.name, sources(eqn.invars)) for eqn in graph.eqns]
        return [*steps, ("results", sources(graph.jaxpr.outvars))]

    def _name(self, number: int) -> str:
        return self._graph.eqns[number].params["name"]

    def _epigraph(self, number: int) -> Epigraph:
        eqns = self._graph.eqns
        if kind_of(eqns[number]) is not Kink.STATES:
            return epigraph_of(eqns[number])
        driving = self._graph.ancestors(
            eqns[k].invars[1] for k in self._lifted if kind_of(eqns[k]) is Kink.DYNAMICS
        )
        is_relaxed = any(
            k in self._lifted and not eqns[k].params["kind"].is_of_loop for k in driving
        )
        return epigraph_of(eqns[number], is_relaxed)

    def _with_affine_loops(self, kinks: list[int], dynamics: list[int]) -> list[int]:
        """Return all that is lifted, which is these kinks and the loops with affine dynamics.

        Any other loop stays a scan, so the kinks between its old and its new states stay too.
        """
        graph = self._graph
        while dynamics:
            states = {k: graph.makers[graph.eqns[k].invars[2]] for k in dynamics}  # type: ignore[index]
            lifted = sorted([*kinks, *dynamics, *states.values()])
            curved = self._curved_dynamics(lifted, dynamics)
            if not curved:
                return lifted
            for number in curved:
                after = graph.descendants(graph.eqns[states[number]].outvars)
                before = graph.ancestors(graph.eqns[number].invars[1:2])
                inside = {k for k in before if graph.eqns[k].outvars[0] in after}
                kinks = [k for k in kinks if k not in inside]
            dynamics = [number for number in dynamics if number not in curved]
        return kinks

    def _curved_dynamics(self, lifted: list[int], dynamics: list[int]) -> list[int]:
        """Return those dynamics that are not affine once all of `lifted` are variables."""

        def new_states(closure: Sequence[Array], x: Array) -> list[Array]:
            found = {}

            def lift(position: int, operands: Operands) -> Array:
                found[lifted[position]] = operands.argument
                shape = aval_of(self._graph.eqns[lifted[position]].outvars[0]).shape
                return jnp.broadcast_to(x[0], shape)

            self._evaluate([*closure, x], lifted, lift)
            return [found[number] for number in dynamics]

        *closure, x = shapes_of(self._graph.jaxpr.invars)
        is_curved = curved_outputs(new_states, closure, x)
        return [number for number, flag in zip(dynamics, is_curved, strict=True) if flag]

    @property
    def has_norm(self) -> bool:
        return any(kind_of(eqn) in (Kink.LENGTH, Kink.FORM) for eqn in self._graph.eqns)

    @cached_property
    def largest_array(self) -> int:
        """The count of entries in the largest array. An opened loop holds all its turns at once."""
        graph = self._graph
        operands = [atom for number in self._lifted for atom in graph.eqns[number].invars[1:]]
        needed = graph.ancestors([*graph.jaxpr.outvars, *operands])
        return max((aval_of(var).size for k in needed for var in graph.eqns[k].outvars), default=1)

    def run(self, closure: Closure, x: Array, lift: Lift) -> list[Array]:
        """Evaluate the function, with `lift` giving the value of each lifted kink in turn.

        Only what is needed is computed, so a lifted kink leaves nothing behind that bends.
        """
        return self._evaluate(self._function.inputs(closure, x), self._lifted, lift)

    def _evaluate(self, inputs: Sequence[Array], lifted: list[int], lift: Lift) -> list[Array]:
        graph = self._graph
        values = graph.values(inputs)
        for position, number in enumerate(lifted):
            eqn = graph.eqns[number]
            found = lift(position, Operands(*graph.evaluate(values, eqn.invars[1:])))
            values[eqn.outvars[0]] = lax.convert_element_type(found, aval_of(eqn.outvars[0]).dtype)
        return graph.evaluate(values, graph.jaxpr.outvars)


class _Named(NamedTuple):
    """A function with its kinks named, before its piecewise terms are rewritten."""

    function: Function
    signs: tuple[Sign, ...]
    senses: tuple[Sense, ...]
    graph: Graph
    paths: Paths
    pieces: Pieces


def read_kinks(function: Function, closure: Closure, senses: tuple[Sense, ...]) -> Kinked | None:
    """Read a function's kinks. None means that it has no operation that could be one."""
    sources = suspects(function)
    if not sources:
        return None
    signs = signs_of(closure)
    fixed = without_derivatives(closure)
    with _working_mode(function):
        named = _name_kinks(function, signs, senses, sources)
        return _choose(named, named.pieces.plan(fixed))


@contextmanager
def _working_mode(function: Function) -> Iterator[None]:
    """Compute in the function's own precision, outside any transformation of the caller's."""
    is_64_bit = is_wide(aval_of(function.jaxpr.invars[-1]).dtype)
    with in_64_bits(is_64_bit), usual_promotion(), eval_context():
        yield


@lru_cache(_KEPT_FUNCTIONS)
def _name_kinks(
    function: Function, signs: tuple[Sign, ...], senses: tuple[Sense, ...], sources: tuple[str, ...]
) -> _Named:
    """Name the kinks. An equal function with other `sources` is read anew, for its messages."""
    graph = Graph(with_kinks_named(function.jaxpr, signs))
    paths = Paths(graph, signs, senses)
    return _Named(function, signs, senses, graph, paths, Pieces(function, graph, paths, senses))


@lru_cache(_KEPT_FUNCTIONS)
def _choose(named: _Named, plan: Plan | None) -> Kinked:
    comparisons = named.pieces.comparisons(plan)
    if plan is None:
        return Kinked(named.function, named.graph, named.paths, plan, comparisons)
    graph = Graph(named.pieces.rewritten(plan))
    return Kinked(named.function, graph, Paths(graph, named.signs, named.senses), plan, comparisons)
