"""A model as functions of one vector y: the caller's variables, and then those of the epigraphs."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.internals import aval_of
from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import Numeric
from jaxsdp._minimize.arrays import Packing, unpack_all
from jaxsdp._minimize.constraints import ORDER, Rule
from jaxsdp._minimize.epigraphs import Epigraph
from jaxsdp._minimize.kinked import Choice, Reading, from_magnitude, to_magnitude

# It gives the value that stands for a kink, from its epigraph's number, its argument, and for a
# weighted norm the `dropped` part of its square.
Lift = Callable[..., Array]
Arguments = list[list[Array]]  # of each rule


class Closures(NamedTuple):
    """The values of a request. `idle.py` and `shifts.py` explain the last three."""

    start: Array
    objective: Closure
    constraints: Closure
    is_idle: list[Array] | None = None  # for the values of each epigraph
    cost: Array | None = None  # a linear term in y
    shift: Array | None = None  # of the constants in the affine rows


class Outline(NamedTuple):
    """Everything about a model but its values."""

    variables: tuple[Packing, ...]
    objective: Function  # of the vector of variables
    constraints: Function  # It gives the arguments of all rules, one after another.
    rules: tuple[Rule, ...]
    dtype: np.dtype
    readings: tuple[Reading | None, ...]  # of either function's kinks


class _Part:
    """One of the caller's two functions. Its epigraphs have the numbers from `first` on."""

    def __init__(self, function: Function, reading: Reading | None, first: int) -> None:
        self._function = function
        self._first = first
        self._kinked = None
        self._choice = Choice((), {}, ())
        self.epigraphs: list[Epigraph] = []
        self.lifted_names: list[str] = []
        self.kept_names: list[str] = []
        if reading is None:
            return
        kinked = reading.kinked
        self._choice = kinked.choose(reading.partners)
        self.lifted_names = list(map(kinked.name, self._choice.lifted))
        self.kept_names = list(map(kinked.name, self._choice.kept))
        for number in self._choice.lifted:
            value, argument = map(aval_of, kinked.eqns[number].invars[:2])
            is_complex = argument.dtype.kind == "c"
            self.epigraphs.append(
                Epigraph(kinked.kind(number), value.shape, argument.shape, is_complex)
            )
        # A squared norm is no kink, but as the caller wrote it, it has no derivative at zero.
        if self.epigraphs or kinked.has_norm:
            self._kinked = kinked

    def __getstate__(self) -> dict[str, object]:
        """It is only ever pickled to name a stored program."""
        wiring = self._kinked and self._kinked.wiring
        return {"parts": (self._function, self._choice, self.epigraphs, wiring)}

    def run(self, closure: Closure, x: Array, lift: Lift) -> list[Array]:
        if (kinked := self._kinked) is None:
            return self._function(closure, x)
        lifted, shared, _ = self._choice
        seen: dict[int, tuple[Array, Array]] = {}

        def replace(number: int, u: Array, *dropped: Array) -> Array:
            if number in shared:
                magnitude = to_magnitude(kinked.kind(shared[number]), *seen[shared[number]])
                shape = aval_of(kinked.eqns[number].outvars[0]).shape
                value = from_magnitude(kinked.kind(number), u, magnitude.reshape(shape))
            else:
                value = lift(self._first + lifted.index(number), u, *dropped)
            seen[number] = u, value
            return value

        return kinked.run(closure, x, [*lifted, *shared], replace)


class LiftedModel:
    """The caller's functions with each lifted kink replaced by a variable, and the epigraphs' rules.

    Attributes:
        rules: The caller's and the epigraphs', in the order of their rows.
        numbers: For each of those, its number among the caller's rules and then the epigraphs.
        starts: The first row of each, and then the count of rows.
        objective_epigraphs: How many of the epigraphs, which come first, are the objective's.
        detaches_idle: Whether the variable of an idle kink is cut off from the kink's argument.
    """

    def __init__(self, outline: Outline, detaches_idle: bool = False) -> None:
        self.outline = outline
        self._objective = _Part(outline.objective, outline.readings[0], first=0)
        self._constraints = _Part(
            outline.constraints, outline.readings[1], len(self._objective.epigraphs)
        )
        self.objective_epigraphs = len(self._objective.epigraphs)
        self.epigraphs = self._objective.epigraphs + self._constraints.epigraphs
        listed = [*outline.rules, *(epigraph.rule for epigraph in self.epigraphs)]
        self.numbers = sorted(range(len(listed)), key=lambda k: ORDER.index(listed[k].kind))
        self.rules = tuple(listed[k] for k in self.numbers)
        self.starts = np.cumsum([0, *(rule.length for rule in self.rules)])
        self._added = tuple(
            packing for epigraph in self.epigraphs for packing in epigraph.variables
        )
        self.own_length = sum(packing.length for packing in outline.variables)
        self.length = self.own_length + sum(packing.length for packing in self._added)
        self.detaches_idle = detaches_idle and self.has_kinks

    def __getstate__(self) -> dict[str, object]:
        """It is only ever pickled to name a stored program."""
        return {
            "parts": (self.outline[:-1], self._objective, self._constraints, self.detaches_idle)
        }

    @property
    def has_kinks(self) -> bool:
        """Whether any are lifted."""
        return bool(self.epigraphs)

    @property
    def lifted_names(self) -> tuple[str, ...]:
        return *self._objective.lifted_names, *self._constraints.lifted_names

    @property
    def kept_names(self) -> tuple[str, ...]:
        """Of the kinks and jumps that the solver takes for smooth."""
        return tuple(dict.fromkeys(self._objective.kept_names + self._constraints.kept_names))

    @property
    def largest_array(self) -> int:
        return max(
            self.outline.objective.largest_array,
            self.outline.constraints.largest_array,
            self.length,
        )

    @cached_property
    def own_places(self) -> list[int]:
        """Where each of the caller's rules is among `rules`."""
        return np.argsort(self.numbers)[: len(self.outline.rules)].tolist()

    def own_outputs(self, y: Numeric, z: Numeric) -> tuple[Numeric]:
        """What `centered` speaks of."""
        return (y[: self.own_length],)

    def own_multipliers(self, z: Array) -> list[Array]:
        return [z[self.starts[k] : self.starts[k + 1]] for k in self.own_places]

    def own_value(self, given: Closures, x: Array) -> Array:
        """The objective as the caller wrote it."""
        return jnp.asarray(self.outline.objective(given.objective, x)[0], x.dtype)

    def own_arguments(self, given: Closures, x: Array) -> Arguments:
        """The constraints as the caller wrote them."""
        return _typed(self.outline.rules, self.outline.constraints(given.constraints, x), x.dtype)

    def variables(self, y: Array) -> list[list[Array]]:
        """Those of each epigraph."""
        parts = iter(unpack_all(self._added, y[self.own_length :]))
        return [[next(parts) for _ in epigraph.variables] for epigraph in self.epigraphs]  # type: ignore[misc]

    def joined(self, x: Array, variables: list[list[Array]]) -> Array:
        """The y with these parts."""
        flat = [part for own in variables for part in own]
        return jnp.concatenate([x, *map(Packing.pack, self._added, flat)]).astype(x.dtype)

    def run(self, given: Closures, x: Array, lift: Lift) -> tuple[Array, Arguments]:
        """The objective and the caller's rules, with what `lift` gives in the place of each kink."""
        (value,) = self._objective.run(given.objective, x, lift)
        arguments = self._constraints.run(given.constraints, x, lift)
        return jnp.asarray(value, x.dtype), _typed(self.outline.rules, arguments, x.dtype)

    def evaluate(
        self, given: Closures, y: Array, change: Lift | None = None
    ) -> tuple[Array, Arguments]:
        """The objective, and the arguments of all rules.

        With `change`, a kink's place is taken by `change(number, value, argument, *dropped)`, where
        the value is that of its variables.
        """
        variables = self.variables(y)
        added: Arguments = []

        def lift(number: int, u: Array, *dropped: Array) -> Array:
            epigraph = self.epigraphs[number]
            held = u
            if self.detaches_idle and given.is_idle is not None:
                held = jnp.where(epigraph.spread(given.is_idle[number]), 0, u)
            added.append(epigraph.arguments(variables[number], held))
            value = epigraph.value(variables[number])
            return value if change is None else change(number, value, u, *dropped)

        value, own = self.run(given, y[: self.own_length], lift)
        if given.cost is not None:
            value += dot(given.cost, y)
        listed = [*own, *added]
        return value, _typed(
            self.rules, [part for k in self.numbers for part in listed[k]], y.dtype
        )

    def objective(self, given: Closures, y: Array) -> Array:
        """The first result of `evaluate`, without tracing the constraints."""
        variables = self.variables(y)

        def lift(number: int, *arguments: Array) -> Array:
            return self.epigraphs[number].value(variables[number])

        (value,) = self._objective.run(given.objective, y[: self.own_length], lift)
        return jnp.asarray(value, y.dtype) + (0 if given.cost is None else dot(given.cost, y))

    def rows(self, given: Closures, y: Array, change: Lift | None = None) -> list[Array]:
        """The rows of each rule, and then the objective."""
        value, arguments = self.evaluate(given, y, change)
        rows = [rule.rows(*own) for rule, own in zip(self.rules, arguments, strict=True)]
        return [*rows, value[None]]  # type: ignore[list-item]

    def lagrangian(self, given: Closures, y: Array, z: Array, change: Lift | None = None) -> Array:
        *rows, value = self.rows(given, y, change)
        slacks = jnp.concatenate([value[:0], *rows])
        return value[0] - dot(z, jnp.where(jnp.isinf(slacks), 0, slacks))


def _typed(rules: tuple[Rule, ...], flat: list[Array], dtype: np.dtype) -> Arguments:
    """Group the arguments by rule, and give them the working precision."""
    parts = iter(flat)
    complex_type = np.promote_types(dtype, np.complex64)
    return [
        [
            jnp.asarray(next(parts), complex_type if own.is_complex else dtype)
            for own in rule.packings
        ]
        for rule in rules
    ]
