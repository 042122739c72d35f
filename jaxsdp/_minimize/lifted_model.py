"""A model as functions of one vector y: the caller's variables x, then those of the epigraphs."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import Numeric
from jaxsdp._minimize.arrays import Packing, unpack_all
from jaxsdp._minimize.constraints import ORDER, Rule
from jaxsdp._minimize.kinked import Kinked, Lift
from jaxsdp._minimize.kinks import Operands

Arguments = list[list[Array]]  # of each rule
# It takes an epigraph's number, the value of its variables and the kink's operands, and returns
# what stands for the kink.
Change = Callable[[int, Array, Operands], Array]


class Closures(NamedTuple):
    """The values of a request.

    Attributes:
        start: The caller's x0, or after `start.Preparing` a start for all of y.
        objective: What the objective closes over.
        constraints: What the constraints close over.
        x0: The caller's x0, once `start` differs from it.
        is_idle: For each epigraph, which of its values have the weight zero. See `idle.py`.
        cost: A linear term in y that is added to the objective. See `idle.py` and `shifts.py`.
        shift: A change of the constants in the affine rows. See `shifts.py`.
    """

    start: Array
    objective: Closure
    constraints: Closure
    x0: Array | None = None
    is_idle: list[Array] | None = None
    cost: Array | None = None
    shift: Array | None = None

    @property
    def own_start(self) -> Array:
        """The caller's x0."""
        return self.start if self.x0 is None else self.x0


class Outline(NamedTuple):
    """Everything about a model but its values.

    Attributes:
        variables: How each of the caller's arrays is packed into the vector x.
        objective: The objective as a function of x.
        constraints: A function of x that returns the arguments of all rules, one after another.
        rules: The caller's constraints.
        dtype: The working precision.
        objective_kinks: The objective's kinks, or None if it cannot have any.
        constraint_kinks: The same for the constraints.
    """

    variables: tuple[Packing, ...]
    objective: Function
    constraints: Function
    rules: tuple[Rule, ...]
    dtype: np.dtype
    objective_kinks: Kinked | None
    constraint_kinks: Kinked | None


class _Part:
    """One of the caller's two functions. Its epigraphs have the numbers from `first` on."""

    def __init__(self, function: Function, kinked: Kinked | None, first: int) -> None:
        self._function = function
        self._first = first
        self.epigraphs = [] if kinked is None else kinked.epigraphs
        self.lifted_names = [] if kinked is None else kinked.lifted_names
        self.kept_names = [] if kinked is None else kinked.kept_names
        self._comparisons = None if kinked is None else kinked.comparisons
        self.comparison_names = [] if kinked is None else kinked.comparisons.names
        # A squared norm is no kink, but as the caller wrote it, it has no derivative at zero.
        is_rewritten = kinked is not None and (bool(self.epigraphs) or kinked.has_norm)
        self._kinked = kinked if is_rewritten else None

    def __getstate__(self) -> dict[str, object]:
        """Describe the function. It is only ever pickled to name a stored program."""
        return {"parts": (self._function, self._kinked, bool(self.kept_names), self._comparisons)}

    @property
    def largest_array(self) -> int:
        read = 1 if self._kinked is None else self._kinked.largest_array
        return max(self._function.largest_array, read)

    def differences(self, closure: Closure, x: Array) -> list[Array]:
        if self._comparisons is None or not self.comparison_names:
            return []
        return self._comparisons.differences(closure, x)

    def run(self, closure: Closure, x: Array, lift: Lift) -> list[Array]:
        if self._kinked is None:
            return self._function(closure, x)
        return self._kinked.run(closure, x, lambda k, operands: lift(self._first + k, operands))


class LiftedModel:
    """The caller's functions with each lifted kink replaced by variables, and the added rules.

    Attributes:
        epigraphs: Those of the objective's kinks, and then those of the constraints' kinks.
        objective_epigraphs: How many of them are the objective's.
        rules: The caller's rules and the epigraphs', in the order of their rows.
        numbers: For each of those, its number among the caller's rules and then the epigraphs.
        starts: The first row of each rule, and then the count of rows.
        own_length: The length of x.
        length: The length of y.
        detaches_idle: Whether the variable of an idle kink is cut off from the kink's argument.
    """

    def __init__(self, outline: Outline, detaches_idle: bool = False) -> None:
        self.outline = outline
        self._objective = _Part(outline.objective, outline.objective_kinks, first=0)
        self.objective_epigraphs = len(self._objective.epigraphs)
        self._constraints = _Part(
            outline.constraints, outline.constraint_kinks, first=self.objective_epigraphs
        )
        self.epigraphs = self._objective.epigraphs + self._constraints.epigraphs
        listed = [*outline.rules, *(epigraph.rule for epigraph in self.epigraphs)]
        self.numbers = sorted(range(len(listed)), key=lambda k: ORDER.index(listed[k].kind))
        self.rules = tuple(listed[k] for k in self.numbers)
        self.starts = np.cumsum([0, *(rule.length for rule in self.rules)])
        self._added = tuple(packing for each in self.epigraphs for packing in each.variables)
        self.own_length = sum(packing.length for packing in outline.variables)
        self.length = self.own_length + sum(packing.length for packing in self._added)
        self.detaches_idle = detaches_idle and self.has_kinks

    def __getstate__(self) -> dict[str, object]:
        """Describe the model. It is only ever pickled to name a stored program."""
        outline = self.outline._replace(objective_kinks=None, constraint_kinks=None)
        return {"parts": (outline, self._objective, self._constraints, self.detaches_idle)}

    @property
    def has_kinks(self) -> bool:
        """Whether any kink is lifted."""
        return bool(self.epigraphs)

    @property
    def lifted_names(self) -> tuple[str, ...]:
        """What a message calls the kink of each epigraph."""
        return *self._objective.lifted_names, *self._constraints.lifted_names

    @property
    def kept_names(self) -> tuple[str, ...]:
        """What a message calls the kinks and jumps that the solver takes for smooth."""
        return tuple(dict.fromkeys(self._objective.kept_names + self._constraints.kept_names))

    @property
    def comparison_names(self) -> tuple[str, ...]:
        """What a message calls each comparison at which a function may jump."""
        return *self._objective.comparison_names, *self._constraints.comparison_names

    def differences(self, given: Closures, x: Array) -> list[Array]:
        """Return for each of those comparisons the vector whose signs it reads."""
        of_objective = self._objective.differences(given.objective, x)
        return of_objective + self._constraints.differences(given.constraints, x)

    @property
    def largest_array(self) -> int:
        """The count of entries in the largest array that an evaluation makes."""
        return max(self.length, self._objective.largest_array, self._constraints.largest_array)

    @cached_property
    def own_places(self) -> list[int]:
        """The place of each of the caller's rules among `rules`."""
        return np.argsort(self.numbers)[: len(self.outline.rules)].tolist()

    def own_outputs(self, y: Numeric, z: Numeric) -> tuple[Numeric]:
        """Return the part of an answer whose derivatives `centered` vouches for."""
        return (y[: self.own_length],)

    def own_multipliers(self, z: Numeric) -> list[Numeric]:
        """Return the multipliers of each of the caller's rules."""
        return [z[self.starts[k] : self.starts[k + 1]] for k in self.own_places]

    def own_value(self, given: Closures, x: Array) -> Array:
        """Evaluate the objective as the caller wrote it."""
        return jnp.asarray(self.outline.objective(given.objective, x)[0], x.dtype)

    def own_arguments(self, given: Closures, x: Array) -> Arguments:
        """Evaluate the constraints as the caller wrote them."""
        return _by_rule(self.outline.rules, self.outline.constraints(given.constraints, x), x.dtype)

    def variables(self, y: Array) -> list[list[Array]]:
        """Return the variables of each epigraph."""
        parts = map(jnp.asarray, unpack_all(self._added, y[self.own_length :]))
        return [[next(parts) for _ in epigraph.variables] for epigraph in self.epigraphs]

    def joined(self, x: Array, variables: list[list[Array]]) -> Array:
        """Return the y that holds x and the variables of each epigraph."""
        flat = [part for own in variables for part in own]
        return jnp.concatenate([x, *map(Packing.pack, self._added, flat)]).astype(x.dtype)

    def run(self, given: Closures, x: Array, lift: Lift) -> tuple[Array, Arguments]:
        """Evaluate the objective and the caller's rules, with `lift` giving each kink's value."""
        (value,) = self._objective.run(given.objective, x, lift)
        arguments = self._constraints.run(given.constraints, x, lift)
        return jnp.asarray(value, x.dtype), _by_rule(self.outline.rules, arguments, x.dtype)

    def evaluate(
        self, given: Closures, y: Array, change: Change | None = None
    ) -> tuple[Array, Arguments]:
        """Return the objective and the arguments of all rules.

        The value of a kink's variables stands for the kink, unless `change` gives another.
        """
        variables = self.variables(y)
        added: Arguments = []

        def lift(number: int, operands: Operands) -> Array:
            epigraph = self.epigraphs[number]
            own = variables[number]
            if self.detaches_idle and given.is_idle is not None:
                added.append(epigraph.detached_arguments(own, operands, given.is_idle[number]))
            else:
                added.append(epigraph.arguments(own, operands))
            value = epigraph.value(own)
            return value if change is None else change(number, value, operands)

        value, own = self.run(given, y[: self.own_length], lift)
        if given.cost is not None:
            value += dot(given.cost, y)
        listed = [*own, *added]
        ordered = [part for k in self.numbers for part in listed[k]]
        return value, _by_rule(self.rules, ordered, y.dtype)

    def objective(self, given: Closures, y: Array) -> Array:
        """Return the first result of `evaluate`, without tracing the constraints."""
        variables = self.variables(y)

        def lift(number: int, operands: Operands) -> Array:
            return self.epigraphs[number].value(variables[number])

        (value,) = self._objective.run(given.objective, y[: self.own_length], lift)
        return jnp.asarray(value, y.dtype) + (0 if given.cost is None else dot(given.cost, y))

    def rows(self, given: Closures, y: Array, change: Change | None = None) -> list[Array]:
        """Return the rows of each rule, and then the objective as one more row."""
        value, arguments = self.evaluate(given, y, change)
        rows = [rule.rows(*own) for rule, own in zip(self.rules, arguments, strict=True)]
        return [*rows, value[None]]

    def lagrangian(
        self, given: Closures, y: Array, z: Array, change: Change | None = None
    ) -> Array:
        """Return the objective less the rows times their multipliers z."""
        *rows, value = self.rows(given, y, change)
        slacks = jnp.concatenate([value[:0], *rows])
        return value[0] - dot(z, jnp.where(jnp.isinf(slacks), 0, slacks))


def _by_rule(rules: tuple[Rule, ...], flat: list[Array], dtype: np.dtype) -> Arguments:
    """Group the arguments by rule, and give them the working precision."""
    parts = iter(flat)
    complex_type = np.promote_types(dtype, np.complex64)

    def take_next(packing: Packing) -> Array:
        return jnp.asarray(next(parts), complex_type if packing.is_complex else dtype)

    return [list(map(take_next, rule.packings)) for rule in rules]
