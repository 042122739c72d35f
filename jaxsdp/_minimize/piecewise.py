"""Decide which breakpoints of a function's piecewise terms are lifted, and rewrite the terms.

A kink that is plainly convex in its place, as in `abs(x).sum()`, needs nothing from here. The terms
that do are those with a comparison, or with a kink that may bend the result the wrong way. Their
breakpoints are grouped with all others that lie at the same points, in whichever term. If the
jumps of a group cancel, as in Huber's loss and in the logistic loss, its terms stay as they are.
Otherwise the group gets one lifted kink.

Equal arrays, equal breakpoints and cancelling jumps are found from values at a few points. So it
does not matter how, or how often, the caller wrote an argument.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.internals import ClosedJaxpr, Var, aval_of
from jaxsdp._backend.jaxprs import is_inexact
from jaxsdp._backend.linalg import noise
from jaxsdp._backend.tracing import is_traced
from jaxsdp._minimize.breakpoints import SAME_SLOPE, Breakpoints, facets_of
from jaxsdp._minimize.comparisons import Comparisons, unsettled_comparisons
from jaxsdp._minimize.graph import Graph, Values, trace_like
from jaxsdp._minimize.kinks import Kink, kind_of, marked
from jaxsdp._minimize.monotonicity import Path, Paths, Sense
from jaxsdp._minimize.terms import Alias, Term, TermFinder

# The sizes of the points at which the function is probed, since a shift shows only near its own.
_SCALES = 1e-8, 1.0, 1e8
_MISMATCH_POWER = 0.75  # Arrays are equal if they differ by this power of ε, relatively.
_OTHER_ARGUMENTS = 1.37  # A term's jumps must be the same with its other arguments here as at zero.
# In a probe, a linear term passes on this share of the slopes of its outermost pieces. Otherwise a
# term inside a flat piece would seem to have no weight.
_LEAK = 0.25

Member = tuple[int, int]  # the number of a term, and that of one of its facets


class Plan(NamedTuple):
    """How to rewrite the terms of a function.

    Attributes:
        aliases: For each array that may be a base, the number of the first equal one and a sign.
        rewritten: The numbers of the terms whose own kinks must not be lifted.
        groups: The breakpoints that are lifted. Those of one group share a kink.
        lines: The terms of which only a linear function remains.
        continuous: The terms whose values have no finite jump.
    """

    aliases: tuple[tuple[int, int], ...]
    rewritten: tuple[int, ...]
    groups: tuple[tuple[Member, ...], ...]
    lines: tuple[int, ...]
    continuous: tuple[int, ...]


class _Evidence(NamedTuple):
    """What the probes show of one term. Each field has an axis for the probe and for the facet."""

    place: Any  # a generic sum of |d|
    has_jump: Any
    effect: Any  # a generic sum of the jumps, each times the result's slope in the term
    size: Any  # the same sum of absolute values
    is_broken: Any  # The value jumps.
    is_inexact: Any  # It jumps, if only by a little more than round-off.
    may_step: Any  # It jumps from one finite number to another.
    is_at_an_edge: Any
    is_irregular: Any  # The other arguments make the value jump, or change the jump of the slope.


class Pieces:
    """The piecewise terms of a function whose kinks are named."""

    def __init__(
        self, function: Function, graph: Graph, paths: Paths, senses: Sequence[Sense]
    ) -> None:
        self._function = function
        self._graph = graph
        self._paths = paths
        self._senses = senses
        self._finder = TermFinder(graph)
        self._dynamics = [
            graph.eqns[k].invars[1]
            for k in paths.of_kinks
            if kind_of(graph.eqns[k]) is Kink.DYNAMICS
        ]
        self._results = [*graph.jaxpr.outvars, *self._dynamics]
        self._loose = self._relevant(self._finder.loose_terms(self._results))
        self._terms: dict[tuple, list[Term]] = {}
        self._probes: dict[tuple, Callable] = {}

    def _is_doubtful(self, term: Term) -> bool:
        """Return whether lifting a term's own kinks might not give a convex model."""
        inner = [self._paths.of_kinks.get(k, Path(0)) for k in term.kinks[:-1]]
        is_unsure = any(Path.UNSURE in path for path in inner)  # as in abs(x - clip(x, 0, 1))
        return term.compares or is_unsure or any(map(self._paths.may_be_concave, term.kinks))

    def _relevant(self, terms: list[Term]) -> list[Term]:
        """Keep the doubtful terms, and those that might share a breakpoint with one."""
        sizes = {aval_of(term.result).size for term in terms if self._is_doubtful(term)}
        return [term for term in terms if aval_of(term.result).size in sizes]

    @cached_property
    def _candidates(self) -> list[Var]:
        is_ambiguous = any(len(term.bases) > 1 for term in self._loose)
        return self._finder.candidates(self._loose) if is_ambiguous else []

    def _terms_with(self, aliases: tuple[tuple[int, int], ...]) -> list[Term]:
        if aliases not in self._terms:
            arrays = self._candidates
            pairs = zip(arrays, aliases, strict=True)
            named = {var: Alias(arrays[first], sign) for var, (first, sign) in pairs}
            self._terms[aliases] = self._relevant(self._finder.find(named, self._results))
        return self._terms[aliases]

    def plan(self, closure: Closure) -> Plan | None:
        """Probe the function with a closure that has no derivatives. None means no rewriting."""
        if not self._loose:
            return None
        aliases = self._find_aliases(closure)
        terms = self._terms_with(aliases)
        doubtful = [term for term in terms if self._is_doubtful(term)]
        if not doubtful:
            return None
        if aliases not in self._probes:
            self._probes[aliases] = jax.jit(partial(self._probe, terms))
        # A negative threshold would spoil a smooth loss, but may reveal a piece of a linear term.
        tries_signs = not any(map(self._bends, doubtful))
        evidence = self._at_probes(self._probes[aliases], closure, tries_signs)
        plan = self._decide(aliases, terms, evidence)
        # The probes give traced integers and flags only one value, which may hide a jump.
        if any(is_traced(leaf) and not is_inexact(leaf) for leaf in jax.tree.leaves(closure)):
            return plan._replace(continuous=())
        return plan

    def comparisons(self, plan: Plan | None) -> Comparisons:
        """Return the comparisons at which the function may jump."""
        continuous = []
        if plan is not None:
            continuous = [self._terms_with(plan.aliases)[k] for k in plan.continuous]
        marks = unsettled_comparisons(self._graph, self._results, continuous)
        return Comparisons(self._function, self._graph, marks)

    # The probes.

    def _at_probes(self, probe: Callable, closure: Closure, tries_signs: bool) -> Any:
        """Stack the results of `probe(closure, x)`, with generic numbers for traced arrays."""
        leaves, tree = jax.tree.flatten(closure)
        kind = aval_of(self._graph.jaxpr.invars[-1])
        signed = noise(0, kind.shape, kind.dtype, np)
        # Positive points lie in the domains of logarithms.
        points = [scale * x for scale in _SCALES for x in (signed, np.abs(signed))]
        draws = [False, True] if tries_signs and is_traced(leaves) else [False]
        found: list[Any] = []
        for is_signed in draws:
            for x in points:
                seeds = len(leaves) * len(found) + np.arange(len(leaves))
                known = map(partial(_known_or_generic, is_signed), leaves, seeds.tolist())
                found.append(probe(jax.tree.unflatten(tree, known), x))
        return jax.tree.map(lambda *parts: np.stack(parts), *jax.device_get(found))

    @cached_property
    def _probe_candidates(self) -> Callable:
        def sums(closure: Closure, x: Array) -> Array:
            values = self._graph.values(self._function.inputs(closure, x))
            arrays = self._graph.evaluate(values, self._candidates)
            found = [jnp.stack([_generic_sum(a), _generic_sum(jnp.abs(a))]) for a in arrays]
            return jnp.stack([pair.astype(x.dtype) for pair in found])

        return jax.jit(sums)

    def _find_aliases(self, closure: Closure) -> tuple[tuple[int, int], ...]:
        """Return for each candidate the first that equals it up to sign, and that sign."""
        if not self._candidates:
            return ()
        sums, sizes = self._at_probes(self._probe_candidates, closure, False).T
        shapes = [aval_of(var).shape for var in self._candidates]

        def matches(k: int) -> Iterator[tuple[int, int]]:
            for first in range(k):
                for sign in 1, -1:
                    if shapes[first] == shapes[k] and _are_equal(
                        sign * sums[first], sums[k], sizes[k]
                    ):
                        yield first, sign
            yield k, 1

        return tuple(next(matches(k)) for k in range(len(shapes)))

    def _probe(self, terms: list[Term], closure: Closure, x: Array) -> list[_Evidence]:
        inputs = self._function.inputs(closure, x)
        shifts = [jnp.zeros(term.shape, aval_of(term.result).dtype) for term in terms]
        slopes = jax.grad(partial(self._generic_lagrangian, terms, inputs))(shifts)
        values = self._graph.values(inputs)
        for term in terms:
            self._graph.evaluate(values, term.inputs)
        return [_evidence(term, values, slope) for term, slope in zip(terms, slopes, strict=True)]

    def _generic_lagrangian(self, terms: list[Term], inputs: list[Array], shifts: list) -> Array:
        """Add up the results with generic weights, after adding a shift to each term."""
        graph = self._graph
        values = graph.values(inputs)
        ends = {term.steps[-1]: k for k, term in enumerate(terms)}
        rising = [k for k in self._paths.of_kinks if graph.eqns[k].params["kind"].is_rising]
        for number in sorted({*ends, *rising}):
            eqn = graph.eqns[number]
            if number in ends:
                term = terms[ends[number]]
                graph.evaluate(values, term.inputs)
                value = term.as_written(values) + shifts[ends[number]]
                leak = _outer_pieces(term, values) if term.is_linear else 0.0
            else:
                value, argument = graph.evaluate(values, eqn.invars[:2])
                leak = _generic_sum(argument)
            values[eqn.outvars[0]] = value + _LEAK * (leak - lax.stop_gradient(leak))
        results = graph.evaluate(values, self._results)
        senses = [*self._senses, *[Sense.CONVEX] * len(self._dynamics)]
        total = jnp.zeros((), inputs[-1].dtype)
        for result, sense in zip(results, senses, strict=True):
            weighted = _generic_sum(jnp.real(result).astype(total.dtype))
            total += -weighted if sense is Sense.CONCAVE else weighted
        return total

    # The decision.

    def _bends(self, term: Term) -> bool:
        return not term.is_linear or Path.BENDS in self._paths.of_arrays[term.result]

    def _decide(self, aliases: tuple, terms: list[Term], evidence: list[_Evidence]) -> Plan:
        regular = [k for k, own in enumerate(evidence) if not own.is_irregular.any(1).all()]
        groups = _group_breakpoints(terms, evidence, regular)

        # A term that shares a breakpoint with a rewritten term is rewritten too.
        rewritten = {k for k in regular if self._is_doubtful(terms[k])}
        for _ in groups:
            for group in groups:
                if not rewritten.isdisjoint(k for k, _ in group):
                    rewritten.update(k for k, _ in group)
        groups = [group for group in groups if group[0][0] in rewritten]

        lifted = [group for group in groups if self._is_lifted(group, terms, evidence)]
        with_kinks_left = {k for group in groups if group not in lifted for k, _ in group}
        lines = [
            k
            for k in sorted(rewritten - with_kinks_left)
            if terms[k].is_linear and not evidence[k].is_inexact.any()
        ]
        return Plan(
            aliases=aliases,
            rewritten=tuple(sorted(rewritten)),
            groups=tuple(map(tuple, lifted)),
            lines=tuple(lines),
            continuous=tuple(k for k in regular if not evidence[k].may_step.any()),
        )

    def _is_lifted(self, group: list[Member], terms: list[Term], evidence: list[_Evidence]) -> bool:
        """Return whether a group's jumps make a kink that the solver must not take for smooth."""
        members = [_Evidence(*(field[:, facet] for field in evidence[k])) for k, facet in group]
        effect = sum(member.effect for member in members)
        size = sum(member.size for member in members)
        bends = any(self._bends(terms[k]) for k, _ in group)
        if not np.any(size):  # The weight is zero, but it need not be in the next call.
            return not bends
        if np.all(np.abs(effect) <= SAME_SLOPE * size):
            return False

        # A concave kink is lifted too, since the verdict then shows its wrong sign. But one that
        # only guards a logarithm or an exponential is not meant to be reached, and stays.
        is_concave = np.any(effect < -SAME_SLOPE * size)
        is_at_an_edge = any(member.is_at_an_edge.any() for member in members)
        if not any(terms[k].compares for k, _ in group):
            return not (bends and (is_concave or is_at_an_edge))
        is_broken = any(member.is_broken.all() for member in members)
        return not (is_concave and (is_at_an_edge or is_broken))

    # The rewriting.

    def rewritten(self, plan: Plan) -> ClosedJaxpr:
        """Trace the function again, with its terms changed as the plan says."""
        graph = self._graph
        terms = self._terms_with(plan.aliases)
        ends = {terms[k].steps[-1]: k for k in plan.rewritten}

        def run(*inputs: Array) -> list[Array]:
            values = graph.values(inputs)
            magnitudes: dict[int, Array] = {}
            for number, eqn in enumerate(graph.eqns):
                if number in ends:
                    k = ends[number]
                    values[eqn.outvars[0]] = _rewrite(terms[k], k, plan, values, magnitudes)
                else:
                    values.run(eqn)
            return list(map(values.read, graph.jaxpr.outvars))

        return trace_like(run, graph.function)


def _rewrite(
    term: Term, number: int, plan: Plan, values: Values, magnitudes: dict[int, Array]
) -> Array:
    """Return one term's new value. `magnitudes` collects the lifted |d| of each group."""
    group_of = {
        facet: g for g, group in enumerate(plan.groups) for k, facet in group if k == number
    }
    names = " or the ".join(dict.fromkeys(map(term.name_of, term.switches)))
    if not group_of:
        return marked(Kink.SWITCH, names, term.as_written(values))

    facets = facets_of(term)
    order = [*group_of, *(k for k in range(len(facets)) if k not in group_of)]
    breakpoints = Breakpoints(term, values, [facets[k] for k in order])
    for position, group in enumerate(group_of.values()):
        if group not in magnitudes:
            magnitudes[group] = breakpoints.lifted_magnitude(position)
    own = [magnitudes[group].reshape(term.shape) for group in group_of.values()]
    value = breakpoints.split(own, leaves_a_line=number in plan.lines)
    return value if number in plan.lines else marked(Kink.SWITCH, names, value)


def _evidence(term: Term, values: Values, slope: Array) -> _Evidence:
    """Examine a term's breakpoints. `slope` is that of the Lagrangian in the term."""
    facets = facets_of(term)
    found = Breakpoints(term, values, facets)

    def anywhere(flags: Array) -> Array:
        return flags.reshape(len(facets), -1).any(1)

    is_irregular = jnp.zeros(len(facets), bool)
    if len(term.arguments) > 1:
        moved = Breakpoints(term, values, facets, others=_OTHER_ARGUMENTS)
        differs = jnp.abs(moved.jumps - found.jumps) > SAME_SLOPE * jnp.abs(found.jumps)
        is_irregular = anywhere(differs | moved.is_broken(is_strict=False))
    sum_each = jax.vmap(_generic_sum)
    return _Evidence(
        place=sum_each(jnp.abs(jnp.stack(found.distances))),
        has_jump=anywhere(found.jumps != 0),
        effect=sum_each(slope * found.jumps),
        size=sum_each(jnp.abs(slope * found.jumps)),
        is_broken=anywhere(found.is_broken(is_strict=False)),
        is_inexact=anywhere(found.is_broken(is_strict=True)),
        may_step=anywhere(found.may_step()),
        is_at_an_edge=anywhere(found.is_at_an_edge()),
        is_irregular=is_irregular,
    )


def _group_breakpoints(
    terms: list[Term], evidence: list[_Evidence], numbers: list[int]
) -> list[list[Member]]:
    """Group the facets of these terms at which the slope jumps, by where they lie."""
    groups: list[list[Member]] = []

    def coincide(first: Member, second: Member) -> bool:
        sizes = [aval_of(terms[k].result).size for k, _ in (first, second)]
        here, there = (evidence[k].place[:, facet] for k, facet in (first, second))
        return sizes[0] == sizes[1] and _are_equal(here, there, here)

    for k in numbers:
        for facet in np.flatnonzero(evidence[k].has_jump.any(0)).tolist():
            member = k, facet
            home = next((group for group in groups if coincide(group[0], member)), None)
            if home is None:
                groups.append([member])
            else:
                home.append(member)
    return groups


def _outer_pieces(term: Term, values: Values) -> Array:
    """Add the pieces on which all switches are positive and all are negative."""
    arguments = [values[var] for var in term.arguments]
    positive = term.on_sides(values, arguments, lambda number, u: True)
    return positive + term.on_sides(values, arguments, lambda number, u: False)


def _generic_sum(array: Array) -> Array:
    """Add the finite entries with positive weights that have no pattern."""
    entries = jnp.where(jnp.isfinite(array), array, 0).ravel()
    return (entries * (2 + noise(0, entries.shape, entries.dtype))).sum()


def _are_equal(first: np.ndarray, second: np.ndarray, sizes: np.ndarray) -> bool:
    allowed = np.finfo(first.dtype).eps ** _MISMATCH_POWER * sizes
    return bool(sizes.any() and (np.abs(first - second) <= allowed).all())


def _known_or_generic(is_signed: bool, array: Any, seed: int) -> Any:
    """Return a known array as it is, and generic numbers in the place of a traced one."""
    if not is_traced(array):
        return array
    if not is_inexact(array):
        return np.full(array.shape, array.dtype == bool, array.dtype)
    numbers = noise(seed, (array.size,), np.float64, np).reshape(array.shape)
    return (numbers if is_signed else np.abs(numbers)).astype(array.dtype)
