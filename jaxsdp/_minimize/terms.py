"""Find the piecewise terms of a function, whichever operations wrote them.

A *switch* is an operation that picks a side by the sign of some u: `abs`, `sign`, a comparison, or
the `max` or `min` of two arrays. A *term* is a chain of entrywise operations that holds switches,
and ends where only linear operations follow. Its *bases* are the arrays from which it starts. Each
u must be linear in the bases, once the sides of the earlier switches are fixed.

The caller may write one array several times, so bases that are equal up to sign count as one
*argument*. A term usually has one argument. It may have more, as `where(a > b, a, b)` has, if all
of its switches read the same ones.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.internals import JaxprEqn, Var, aval_of
from jaxsdp._backend.jaxprs import apply, inner_jaxprs
from jaxsdp._minimize.graph import Graph, Values, variables_among, written_inputs
from jaxsdp._minimize.kinks import KINK, Kink, kind_of
from jaxsdp._minimize.operations import COMPARISONS, FLAT, is_entrywise, names

_PAIRS = names("abs max min")
_SWITCHES = _PAIRS | COMPARISONS | {"sign"}
_STEPS = names("ceil floor round")
_LINEAR = names(
    "add add_any broadcast_in_dim convert_element_type copy kink neg real select_n "
    "stop_gradient sub"
)
# What these tests of floats say almost everywhere.
_USUAL_FLAGS = {"eq": False, "is_finite": True}
# A switch has a breakpoint for each way to fix the switches before it, so their count is limited.
_MOST_NESTED = 4


class Alias(NamedTuple):
    """An array equals `sign` times the first array of its class."""

    first: Var
    sign: int


Aliases = Mapping[Var, Alias]
# It takes the number of a switch and its u, and returns where u counts as positive.
ChooseSide = Callable[[int, Array], Any]


@dataclass(frozen=True)
class Term:
    """A piecewise function of each entry of its arguments.

    Attributes:
        graph: The function that holds the term.
        steps: The numbers of its operations, of which the last gives its result.
        switches: For each switch among those, the earlier switches on which its u depends.
        bases: Each base, with its relation to the arguments.
        arguments: The first base of each class. The switches read the first argument.
        on_flags: The steps that rearrange flags, and so are not entrywise.
        is_linear: Whether each piece is linear in the arguments.
    """

    graph: Graph
    steps: tuple[int, ...]
    switches: dict[int, tuple[int, ...]]
    bases: dict[Var, Alias]
    arguments: tuple[Var, ...]
    on_flags: frozenset[int]
    is_linear: bool

    @property
    def result(self) -> Var:
        return self.graph.eqns[self.steps[-1]].outvars[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return aval_of(self.result).shape

    @property
    def compares(self) -> bool:
        """Whether a comparison or a sign picks its pieces, as in a `where`."""
        return any(self.graph.eqns[k].primitive.name not in _PAIRS for k in self.switches)

    @property
    def kinks(self) -> list[int]:
        """The steps that name a kink or mark a switch."""
        return [k for k in self.steps if self.graph.eqns[k].primitive is KINK]

    @cached_property
    def inputs(self) -> list[Var]:
        """Its bases and its data."""
        eqns = [self.graph.eqns[k] for k in self.steps]
        made = {var for eqn in eqns for var in eqn.outvars}
        read = variables_among(atom for eqn in eqns for atom in written_inputs(eqn))
        return [var for var in dict.fromkeys(read) if var not in made]

    def name_of(self, switch: int) -> str:
        """Return what a message calls a switch, such as "abs at model.py:12"."""
        eqns = self.graph.eqns
        own = [k for k in self.kinks if eqns[k].invars[0] is eqns[switch].outvars[0]]
        return eqns[own[0]].params["name"] if own else "kink"

    def as_written(self, values: Values) -> Array:
        """Evaluate the term from its bases, with the caller's operations."""
        own = Values({var: values[var] for var in self.inputs})
        for number in self.steps:
            own.run_as_written(self.graph.eqns[number])
        return own[self.result]

    def on_sides(self, values: Values, arguments: Sequence[Array], choose: ChooseSide) -> Array:
        """Evaluate the term at these arguments, with each switch on the side that is chosen."""
        own = Values({var: values[var] for var in self.inputs})
        for base, (first, sign) in self.bases.items():
            argument = jnp.broadcast_to(arguments[self.arguments.index(first)], self.shape)
            own[base] = lax.convert_element_type(
                argument if sign > 0 else -argument, aval_of(base).dtype
            )
        for number in self.steps:
            eqn = self.graph.eqns[number]
            if number in self.on_flags or inner_jaxprs(eqn):
                own.run_as_written(eqn)
                continue
            inputs = [jnp.broadcast_to(own.read(atom), self.shape) for atom in written_inputs(eqn)]
            if number in self.switches:
                u = inputs[0] - inputs[1] if len(inputs) == 2 else inputs[0]
                side = jnp.broadcast_to(choose(number, u), self.shape)
                own[eqn.outvars[0]] = _switched(eqn.primitive.name, side, inputs)
            else:
                own[eqn.outvars[0]] = self._entrywise(eqn, inputs)
        return own[self.result]

    def _entrywise(self, eqn: JaxprEqn, inputs: list[Array]) -> Any:
        """Apply an operation to inputs that all have the term's shape."""
        name = eqn.primitive.name
        if name in ("kink", "broadcast_in_dim"):
            return inputs[0]
        if jnp.issubdtype(inputs[0].dtype, jnp.floating) and name in ("ne", *_USUAL_FLAGS):
            # "a ≠ a" asks for NaN, and any other two floats are almost never equal.
            is_usual = _USUAL_FLAGS.get(name, eqn.invars[0] is not eqn.invars[-1])
            return jnp.full(self.shape, is_usual)
        return apply(eqn, inputs)[0]


def _switched(name: str, is_positive: Array, inputs: list[Array]) -> Array:
    """Return the result of a switch, given where its u counts as positive."""
    first = inputs[0]
    last = inputs[-1]
    if name in COMPARISONS:
        return is_positive if name in ("gt", "ge") else ~is_positive
    if name == "sign":
        return lax.select(is_positive, jnp.ones_like(first), -jnp.ones_like(first))
    if name == "abs":
        return lax.select(is_positive, first, -first)
    return lax.select(is_positive == (name == "max"), first, last)


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(aval_of(var).dtype, jnp.floating)


def _broadcasts_to(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(size in (1, other) for size, other in pairs)


class TermFinder:
    """The search for terms in a function whose last input holds the variables."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._varying = graph.descendants(graph.jaxpr.invars[-1:])
        self._stepped: set[Var] = set()  # These vary only through flags, as a mask does.
        self._piecewise: set[Var] = set()  # These come from a switch by entrywise operations.
        for eqn in graph.eqns:
            inputs = self._varying_inputs(eqn)
            if not inputs:
                continue
            is_flag = not jnp.issubdtype(aval_of(eqn.outvars[0]).dtype, jnp.inexact)
            if is_flag or eqn.primitive.name == "sign" or self._stepped.issuperset(inputs):
                self._stepped.update(eqn.outvars)
            follows = self._is_entrywise(eqn) or eqn.outvars[0] in self._stepped
            if self._is_switch(eqn) or (follows and not self._piecewise.isdisjoint(inputs)):
                self._piecewise.update(eqn.outvars)

    def _varying_inputs(self, eqn: JaxprEqn) -> list[Var]:
        return [var for var in variables_among(written_inputs(eqn)) if var in self._varying]

    def _is_switch(self, eqn: JaxprEqn) -> bool:
        inputs = self._varying_inputs(eqn)
        is_real = all(map(_is_float, inputs))
        return eqn.primitive.name in _SWITCHES and is_real and not self._stepped.issuperset(inputs)

    def _is_pair_kink(self, eqn: JaxprEqn) -> bool:
        """Return whether an operation names an `abs`, or the `max` or `min` of two arrays."""
        if kind_of(eqn) not in (Kink.ABSOLUTE, Kink.LARGEST, Kink.SMALLEST):
            return False
        maker = self._graph.makers.get(eqn.invars[0])  # type: ignore[arg-type]
        return maker is not None and self._graph.eqns[maker].primitive.name in _PAIRS

    def _is_entrywise(self, eqn: JaxprEqn) -> bool:
        name = eqn.primitive.name
        kinds = map(aval_of, (*written_inputs(eqn), *eqn.outvars))
        if len(eqn.outvars) != 1 or any(
            jnp.issubdtype(k.dtype, jnp.complexfloating) for k in kinds
        ):
            return False
        if eqn.primitive is KINK:
            return eqn.params["kind"].is_mark or self._is_pair_kink(eqn)
        if name == "broadcast_in_dim":  # It must add axes in front, as NumPy does.
            axes = tuple(range(aval_of(eqn.outvars[0]).ndim))
            kept = tuple(eqn.params["broadcast_dimensions"])
            return kept == axes[len(axes) - len(kept) :]
        return name == "copy" or (is_entrywise(eqn) and name not in _STEPS)

    def _smooth_inputs(self, eqn: JaxprEqn) -> list[Var]:
        return [var for var in self._varying_inputs(eqn) if var not in self._stepped]

    def _is_linear(self, eqn: JaxprEqn) -> bool:
        """Return whether an entrywise operation is linear once the sides are fixed."""
        name = eqn.primitive.name
        inputs = self._smooth_inputs(eqn)
        if name == "mul":
            return len(inputs) <= 1
        if name == "div":
            return all(var is not eqn.invars[1] for var in inputs)
        return not inputs or name in _LINEAR or name in _SWITCHES or name in FLAT

    def _picks_piece(self, eqn: JaxprEqn) -> bool:
        """Return whether an operation is a kink of two pieces, a selection by flags, or a mask."""
        has_flags = not self._stepped.isdisjoint(self._varying_inputs(eqn))
        is_choice = has_flags and eqn.primitive.name in ("select_n", "mul", "div")
        return eqn.outvars[0] not in self._stepped and (is_choice or self._is_pair_kink(eqn))

    def find(self, aliases: Aliases, results: Iterable[Any]) -> list[Term]:
        """Return the terms on which some results depend, in order."""
        needed = set(variables_among(results))
        found = []
        for number, eqn in reversed(list(enumerate(self._graph.eqns))):
            if needed.isdisjoint(eqn.outvars) or eqn.primitive.name == "stop_gradient":
                continue
            term = self._term_ending_at(number, aliases)
            if term is not None:
                found.append(term)
                needed.update(term.bases)
            elif self._is_pair_kink(eqn):  # Its value would lead to the bare switch.
                needed.update(variables_among(eqn.invars[1:]))
            elif kind_of(eqn) is not Kink.STATES:
                needed.update(variables_among(eqn.invars[eqn.primitive is KINK :]))
        return found[::-1]

    def candidates(self, terms: Sequence[Term]) -> list[Var]:
        """Return the floats that might be one array written twice, as bases of these terms."""
        found: dict[Var, None] = {}
        for term in terms:
            pending = [term.result]
            own: dict[Var, None] = {}
            while pending:
                eqn = self._graph.eqns[self._graph.makers[pending.pop()]]
                for var in self._varying_inputs(eqn):
                    maker = self._graph.makers.get(var)
                    goes_on = maker is not None and (
                        var in self._stepped or self._is_entrywise(self._graph.eqns[maker])
                    )
                    if var not in own and goes_on:
                        pending.append(var)
                    own[var] = None
            found |= own
        return [var for var in found if _is_float(var) and var not in self._stepped]

    def loose_terms(self, results: Iterable[Any]) -> list[Term]:
        """Return the terms that there would be if all arrays were one. They bound the true ones."""
        same = Alias(self._graph.jaxpr.invars[-1], 1)
        return self.find(dict.fromkeys(self._varying, same), results)

    def _term_ending_at(self, last: int, aliases: Aliases) -> Term | None:
        eqn = self._graph.eqns[last]
        result = eqn.outvars[0]
        if result not in self._piecewise or result in self._stepped or not aval_of(result).size:
            return None
        if self._picks_piece(eqn):
            # If the inner pieces have other arguments, they are terms of their own.
            return self._collect(last, aliases, True) or self._collect(last, aliases, False)
        return None if self._is_linear(eqn) else self._collect(last, aliases, True)

    def _collect(self, last: int, aliases: Aliases, takes_inner: bool) -> Term | None:
        """Walk back from an operation to its bases. None means that it ends no term."""
        eqns = self._graph.eqns
        shape = aval_of(eqns[last].outvars[0]).shape

        def alias(var: Var) -> Alias:
            return aliases.get(var, Alias(var, 1))

        def fits(eqn: JaxprEqn) -> bool:
            if not self._is_entrywise(eqn):
                return False
            if inner_jaxprs(eqn):  # Its jaxpr takes no other shapes.
                return all(aval_of(var).shape == shape for var in self._varying_inputs(eqn))
            return _broadcasts_to(aval_of(eqn.outvars[0]).shape, shape)

        def walk(ends: Callable[[Var], bool]) -> tuple[set[int], dict[Var, bool]]:
            """Return the steps, and for each base whether a switch reads it."""
            steps: set[int] = set()
            bases: dict[Var, bool] = {}
            seen = set()
            pending = [(eqns[last].outvars[0], False)]
            while pending:
                var, is_in_switch = visit = pending.pop()
                if visit in seen:
                    continue
                seen.add(visit)
                number = self._graph.makers.get(var)
                eqn = None if number is None else eqns[number]
                is_base = eqn is None or not (fits(eqn) or var in self._stepped)
                if eqn is not None and not is_base and number != last:
                    is_base = not takes_inner and self._picks_piece(eqn)
                    is_base |= not self._is_linear(eqn) and (is_in_switch or ends(var))
                if is_base or eqn is None or number is None:
                    bases[var] = bases.get(var, False) or is_in_switch
                    continue
                steps.add(number)
                is_in_switch |= self._is_switch(eqn)
                pending += [(each, is_in_switch) for each in self._varying_inputs(eqn)]
            return steps, bases

        if not fits(eqns[last]):
            return None
        switched = [var for var, flag in walk(lambda var: False)[1].items() if flag]
        classes = {alias(var).first for var in switched}
        steps, bases = walk(lambda var: var in switched or alias(var).first in classes)
        return self._checked(sorted(steps), {var: alias(var) for var in bases}, fits)

    def _checked(
        self, steps: list[int], bases: dict[Var, Alias], fits: Callable[[JaxprEqn], bool]
    ) -> Term | None:
        """Return the term with these steps and bases, if its switches are of the right form."""
        eqns = self._graph.eqns
        shape = aval_of(eqns[steps[-1]].outvars[0]).shape
        classes = {var: {first} for var, (first, _) in bases.items()}
        earlier: dict[Var, set[int]] = {var: set() for var in bases}
        switches = {}
        switched = []
        on_flags = frozenset(k for k in steps if not fits(eqns[k]))
        for number in steps:
            eqn = eqns[number]
            inputs = self._varying_inputs(eqn)
            own = set().union(*(classes[var] for var in inputs))
            before = set().union(*(earlier[var] for var in inputs))
            is_switch = self._is_switch(eqn)
            if number in on_flags:
                spread = [var for var in inputs if self._graph.makers.get(var) not in on_flags]
                if self._smooth_inputs(eqn) or any(aval_of(v).shape != shape for v in spread):
                    return None
            is_cast = eqn.primitive.name == "convert_element_type"
            if is_cast and self._smooth_inputs(eqn) and not _is_float(eqn.outvars[0]):
                return None
            if is_switch:
                switches[number] = tuple(sorted(before))
                switched.append(own)
                before = before | {number}
            classes |= dict.fromkeys(eqn.outvars, own)
            earlier |= dict.fromkeys(eqn.outvars, before)

        if not switched or any(own != switched[0] for own in switched):
            return None
        if max(map(len, switches.values())) > _MOST_NESTED:
            return None
        if not self._picks_piece(eqns[steps[-1]]) and own != switched[0]:
            return None  # The jump of its slope would depend on the other arguments.
        if not all(_broadcasts_to(aval_of(var).shape, shape) for var in bases):
            return None

        # Each class is represented by its first base in this term.
        leaders: dict[Var, Var] = {}
        for var in sorted(bases, key=lambda var: bases[var].first not in switched[0]):
            leaders.setdefault(bases[var].first, var)
        relative = {
            var: Alias(leaders[first], sign * bases[leaders[first]].sign)
            for var, (first, sign) in bases.items()
        }
        return Term(
            graph=self._graph,
            steps=tuple(steps),
            switches=switches,
            bases=relative,
            arguments=tuple(leaders.values()),
            on_flags=on_flags,
            is_linear=all(self._is_linear(eqns[k]) for k in steps),
        )


def constant_sides(sides: Mapping[int, Any]) -> ChooseSide:
    """Choose these sides, and the negative side of any switch that is not listed."""
    return lambda number, u: sides.get(number, np.False_)
