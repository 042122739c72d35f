"""The comparisons at which a function's value may jump."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.internals import Var, aval_of
from jaxsdp._minimize.graph import Graph, variables_among
from jaxsdp._minimize.kinks import KINK, Kink, kind_of
from jaxsdp._minimize.operations import COMPARISONS
from jaxsdp._minimize.terms import Term


def unsettled_comparisons(
    graph: Graph, results: Sequence[object], continuous: Sequence[Term]
) -> tuple[int, ...]:
    """Return the marks of the comparisons that reach a result other than through these terms."""
    ends = {term.steps[-1]: term for term in continuous}
    needed: set[Var] = set(variables_among(results))  # type: ignore[arg-type]
    found = []
    for number, eqn in reversed(list(enumerate(graph.eqns))):
        if needed.isdisjoint(eqn.outvars) or kind_of(eqn) is Kink.STATES:
            continue
        if number in ends:
            needed.update(ends[number].bases)
            continue
        operands = variables_among(eqn.invars[1:] if eqn.primitive is KINK else eqn.invars)
        needed.update(operands)
        if kind_of(eqn) is Kink.SWITCH and operands and operands[0] in graph.makers:
            maker = graph.eqns[graph.makers[operands[0]]]
            compares = maker.primitive.name in COMPARISONS | {"sign"}
            if compares and jnp.issubdtype(aval_of(maker.invars[0]).dtype, jnp.floating):
                found.append(number)
    return tuple(found[::-1])


class Comparisons:
    """Some comparisons of a function, given by the numbers of their marks.

    Attributes:
        names: What a message calls each.
    """

    def __init__(self, function: Function, graph: Graph, marks: tuple[int, ...]) -> None:
        self._function = function
        self._graph = graph
        self._marks = marks
        self.names = [graph.eqns[number].params["name"] for number in marks]

    def __getstate__(self) -> dict[str, object]:
        """Describe the comparisons. They are only ever pickled to name a stored program."""
        return {"parts": self._marks}

    def differences(self, closure: Closure, x: Array) -> list[Array]:
        """Return for each comparison the vector whose signs it reads."""
        graph = self._graph
        values = graph.values(self._function.inputs(closure, x))
        found = []
        for number in self._marks:
            (flags,) = variables_among(graph.eqns[number].invars[:1])
            sides = graph.evaluate(values, graph.eqns[graph.makers[flags]].invars)
            difference = sides[0] - sides[1] if len(sides) == 2 else sides[0]
            found.append(jnp.asarray(difference, x.dtype).ravel())
        return found
