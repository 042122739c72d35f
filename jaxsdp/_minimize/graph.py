"""Walk and evaluate parts of a jaxpr in which the kinks are named and the calls are opened."""

from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp._backend.functions import curved_results
from jaxsdp._backend.internals import (
    AnyJaxpr,
    ClosedJaxpr,
    JaxprEqn,
    Literal,
    Var,
    aval_of,
    open_jaxpr,
)
from jaxsdp._backend.jaxprs import apply
from jaxsdp._minimize.kinks import KINK

Atom = Var | Literal


def variables_among(atoms: Iterable[Atom]) -> list[Var]:
    """Leave out the literals, which cannot be hashed."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def written_inputs(eqn: JaxprEqn) -> Sequence[Atom]:
    """Return the inputs that an operation needs if it is evaluated as the caller wrote it."""
    return eqn.invars[:1] if eqn.primitive is KINK else eqn.invars


def shapes_of(atoms: Iterable[Atom]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(aval_of, atoms)]


def trace_like(function: Callable[..., object], jaxpr: AnyJaxpr) -> ClosedJaxpr:
    """Trace a function that has the same arguments as a jaxpr."""
    return jax.make_jaxpr(function)(*shapes_of(open_jaxpr(jaxpr)[0].invars))


def curved_outputs(
    function: Callable[[Any, Array], Sequence[Array]], data: Any, y: jax.ShapeDtypeStruct
) -> list[bool]:
    """Return whether each result of `function(data, y)` is curved in y, from shapes alone."""
    found: list[bool] = []
    jax.eval_shape(
        lambda data, y: found.extend(curved_results(partial(function, data), y)), data, y
    )
    return found


class Values(dict[Var, Any]):
    """The arrays that have been computed for the variables of a jaxpr."""

    def read(self, atom: Atom) -> Any:
        if isinstance(atom, Literal):
            return np.asarray(atom.val, aval_of(atom).dtype)
        return self[atom]

    def run(self, eqn: JaxprEqn) -> None:
        """Evaluate an operation. A kink stays named in the jaxpr that is being traced."""
        results = apply(eqn, list(map(self.read, eqn.invars)))
        self.update(zip(eqn.outvars, results, strict=True))

    def run_as_written(self, eqn: JaxprEqn) -> None:
        """Evaluate an operation. A kink gives the value that the caller computed."""
        if eqn.primitive is KINK:
            self[eqn.outvars[0]] = self.read(eqn.invars[0])
        else:
            self.run(eqn)


class Graph:
    """A jaxpr whose operations are known by their numbers.

    Attributes:
        makers: For each variable, the number of the operation that computes it.
    """

    def __init__(self, function: AnyJaxpr) -> None:
        self.function = function
        self.jaxpr, self._constants = open_jaxpr(function)
        self.eqns = self.jaxpr.eqns
        self.makers = {var: k for k, eqn in enumerate(self.eqns) for var in eqn.outvars}

    def values(self, inputs: Sequence[Any] | None = None) -> Values:
        """Begin an evaluation with the jaxpr's constants, and with its inputs if they are given."""
        values = Values(zip(self.jaxpr.constvars, self._constants, strict=True))
        if inputs is not None:
            values.update(zip(self.jaxpr.invars, inputs, strict=True))
        return values

    def ancestors(
        self, atoms: Iterable[Atom], stops: Container[Var] = (), as_written: bool = True
    ) -> list[int]:
        """Return the numbers of the operations that compute some arrays, in order.

        Args:
            atoms: The arrays.
            stops: Variables that need not be computed.
            as_written: Whether a kink needs only its value, and not its operands.
        """
        found: set[int] = set()
        pending = variables_among(atoms)
        while pending:
            var = pending.pop()
            number = self.makers.get(var)
            if number is None or number in found or var in stops:
                continue
            found.add(number)
            eqn = self.eqns[number]
            pending += variables_among(written_inputs(eqn) if as_written else eqn.invars)
        return sorted(found)

    def descendants(self, sources: Iterable[Var]) -> set[Var]:
        """Return these variables and all that are computed from them."""
        found = set(sources)
        for eqn in self.eqns:
            if not found.isdisjoint(variables_among(eqn.invars)):
                found.update(eqn.outvars)
        return found

    def evaluate(self, values: Values, atoms: Sequence[Atom]) -> list[Any]:
        """Compute some arrays as the caller wrote them, and add what that takes to `values`."""
        for number in self.ancestors(atoms, stops=values):
            values.run_as_written(self.eqns[number])
        return list(map(values.read, atoms))
