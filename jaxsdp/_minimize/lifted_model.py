"""A model as functions of one vector y: the caller's variables, and then those of the kinks' epigraphs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.linalg import divide, dot, or_one
from jaxsdp._backend.tracing import Numeric, iterate
from jaxsdp._minimize.arrays import Packing
from jaxsdp._minimize.constraints import ORDER, Rule
from jaxsdp._minimize.epigraphs import Lifted
from jaxsdp._minimize.kinks import Sign

_MARGIN = 0.1  # of a kink's size: how far above it its variable starts
_MARGIN_SHRINKING = 0.03  # while that start is outside the functions' domains
_LEAST_MARGIN = 1e-7
_IDLE_COST_SHARE = 0.1  # of the tolerance: what all variables whose kinks have no weight cost together


class Closures(NamedTuple):
    """The values of a request."""

    start: Array
    objective: Closure
    constraints: Closure
    idle_cost: Array | None = None  # of the epigraphs' variables; see `prepared`


class Outline(NamedTuple):
    """Everything about a model but its values."""

    variables: tuple[Packing, ...]
    objective: Function  # of the vector of variables
    constraints: Function  # gives the arguments of all rules, one after another
    rules: tuple[Rule, ...]
    dtype: np.dtype
    signs: tuple[tuple[Sign, ...] | None, ...]  # of either function's closure, if it may have kinks


class LiftedModel:
    def __init__(self, outline: Outline) -> None:
        self.outline, self.own_length = outline, sum(packing.length for packing in outline.variables)
        senses = [
            -(rule.kind in ("nonneg", "soc") and not k) for rule in outline.rules for k in range(len(rule.packings))
        ]
        self._objective = Lifted(outline.objective, outline.signs[0], [1])
        self._constraints = Lifted(outline.constraints, outline.signs[1], senses)
        epigraphs = self._objective.epigraphs + self._constraints.epigraphs
        listed = [*outline.rules, *(epigraph.rule for epigraph in epigraphs)]
        # The rules in the order of their rows, and for each its number among the caller's and then the epigraphs'.
        self.numbers = sorted(range(len(listed)), key=lambda k: ORDER.index(listed[k].kind))
        self.rules = tuple(listed[k] for k in self.numbers)
        self.starts = np.cumsum([0, *(rule.length for rule in self.rules)])
        self._split = self.own_length + sum(packing.length for packing in self._objective.variables)
        self.length = self._split + sum(packing.length for packing in self._constraints.variables)

    def __getstate__(self) -> dict[str, object]:
        return {"parts": (self.outline[:-1], self._objective, self._constraints)}

    @property
    def has_kinks(self) -> bool:
        return self.length > self.own_length

    @property
    def lifted_count(self) -> int:
        return len(self.rules) - len(self.outline.rules)

    @property
    def has_custom_vjp(self) -> bool:
        return self.outline.objective.has_custom_vjp or self.outline.constraints.has_custom_vjp

    @property
    def largest_array(self) -> int:
        return max(self.outline.objective.largest_array, self.outline.constraints.largest_array, self.length)

    @property
    def kink_names(self) -> tuple[str, ...]:
        """Of the epigraphs, and then of the kinks that stay."""
        parts = [
            (each.sources[: len(each.epigraphs)], each.sources[len(each.epigraphs) :])
            for each in (self._objective, self._constraints)
        ]
        return (*parts[0][0], *parts[1][0], *parts[0][1], *parts[1][1])

    def own_outputs(self, y: Numeric, z: Numeric) -> tuple[Numeric]:
        """What `centered` speaks of."""
        return (y[: self.own_length],)

    def own_multipliers(self, z: Array) -> list[Array]:
        places = np.argsort(self.numbers)[: len(self.outline.rules)]
        return [z[self.starts[k] : self.starts[k + 1]] for k in places]

    def _typed(self, rules: tuple[Rule, ...], flat: list[Array], dtype: np.dtype) -> list[list[Array]]:
        parts, wide = iter(flat), np.promote_types(dtype, np.complex64)
        return [
            [jnp.asarray(next(parts), wide if own.is_complex else dtype) for own in rule.packings] for rule in rules
        ]

    def own_value(self, given: Closures, x: Array) -> Array:
        return jnp.asarray(self.outline.objective(given.objective, x)[0], x.dtype)

    def own_arguments(self, given: Closures, x: Array) -> list[list[Array]]:
        return self._typed(self.outline.rules, self.outline.constraints(given.constraints, x), x.dtype)

    def evaluate(self, given: Closures, y: Array, with_rules: bool = True) -> tuple[Array, list[list[Array]]]:
        """The objective, and the arguments of each rule."""
        x, first, second = y[: self.own_length], y[self.own_length : self._split], y[self._split :]
        (value,), added = self._objective(given.objective, x, first)
        value = jnp.asarray(value, y.dtype) + (0 if given.idle_cost is None else dot(given.idle_cost, y))
        if not with_rules:
            return value, []
        own, more = self._constraints(given.constraints, x, second)
        listed = [*self._typed(self.outline.rules, own, y.dtype), *added, *more]
        return value, self._typed(self.rules, [part for k in self.numbers for part in listed[k]], y.dtype)

    def rows(self, given: Closures, y: Array) -> list[Array]:
        """Of each rule, and then the objective."""
        value, arguments = self.evaluate(given, y)
        return [*(rule.rows(*own) for rule, own in zip(self.rules, arguments, strict=True)), value[None]]  # type: ignore[list-item]

    def lagrangian(self, given: Closures, point: tuple[Array, Array]) -> Array:
        *rows, value = self.rows(given, point[0])
        slacks = jnp.concatenate([value[:0], *rows])
        return value[0] - dot(point[1], jnp.where(jnp.isinf(slacks), 0, slacks))

    def tightened(self, given: Closures, y: Array) -> tuple[Array, Array]:
        """See `Lifted.tightened`."""
        x = y[: self.own_length]
        first = self._objective.tightened(given.objective, x, y[self.own_length : self._split])
        second = self._constraints.tightened(given.constraints, x, y[self._split :])
        return jnp.concatenate([x, first[0], second[0]]), jnp.append(first[1], second[1])

    def prepared(self, given: Closures, tol: Array) -> Closures:
        """With a start for all of y.

        A kink whose weight is zero would leave its variable free to run away, so that gets a cost below the tolerance.
        """
        if not self.has_kinks:
            return given
        fixed, x = lax.stop_gradient(given), lax.stop_gradient(given.start)

        def pressure(y: Array) -> tuple[Array, Array]:
            """Its slope is zero only in a variable that nothing but its own epigraph holds."""
            *rows, value = self.rows(fixed, y)
            own = (rows[k] for k, number in enumerate(self.numbers) if number < len(self.outline.rules))
            return value[0] - sum(jnp.where(part == jnp.inf, 0, part).sum() for part in own), value[0]

        def shrink(state: tuple) -> tuple:
            margin = state[0] * _MARGIN_SHRINKING
            parts = (
                self._objective.start(fixed.objective, x, margin),
                self._constraints.start(fixed.constraints, x, margin),
            )
            y = jnp.concatenate([x, *parts])
            (total, value), slopes = jax.value_and_grad(pressure, has_aux=True)(y)
            return margin, y, slopes, value, ~jnp.isfinite(total) & (margin > _LEAST_MARGIN)

        blank = jnp.zeros(self.length, x.dtype)
        first = jnp.asarray(_MARGIN / _MARGIN_SHRINKING, x.dtype), blank, blank, blank[0], jnp.array(True)
        _, y, slopes, value, _ = iterate(lambda state: state[-1], shrink, first, like=fixed)
        directions = np.concatenate(
            [np.zeros(self.own_length), *map(_directions, (self._objective, self._constraints))]
        )
        is_idle = (slopes == 0) * directions.astype(x.dtype)
        cost = divide(_IDLE_COST_SHARE * tol * or_one(jnp.abs(value)), dot(jnp.abs(is_idle), jnp.abs(y)))
        return given._replace(start=y, idle_cost=cost * is_idle)


def _directions(lifted: Lifted) -> np.ndarray:
    """For each variable, 1 if it bounds its kink from above, −1 if from below, and zero off a matrix's diagonal."""
    parts = [
        each.kind.sign * own.pack(np.broadcast_to(np.eye(own.shape[-1]) if own.is_matrix else 1.0, own.shape))
        for each in lifted.epigraphs
        for own in each.variables
    ]
    return np.concatenate([np.zeros(0), *parts])
