"""A caller's function with its kinks named, and the choice of those to lift.

Lifting is a relaxation whatever surrounds a kink, and the answer is checked. So this choice never
decides whether an answer is right. But a smooth function may be written with kinks that cancel, as
Huber's loss and the logistic loss are, and it only solves if they all stay.

One of such kinks shows by its path: it is compared, or it bends the result the wrong way. The
others are its *partners*, which switch at the same points. They are found from values, so it does
not matter how, or how often, their argument is written.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.internals import Literal, Var, aval_of, eval_context, open_jaxpr
from jaxsdp._backend.jaxprs import apply, is_inexact
from jaxsdp._backend.linalg import noise
from jaxsdp._backend.precision import in_64_bits, is_wide
from jaxsdp._backend.tracing import is_traced, usual_promotion, without_derivatives
from jaxsdp._errors import InputError
from jaxsdp._minimize.kinks import KINK, Kink
from jaxsdp._minimize.monotonicity import Path, paths_of_kinks
from jaxsdp._minimize.naming import suspects, with_kinks_named
from jaxsdp._minimize.signs import Sign, signs_of

_KEPT_FUNCTIONS = 64
_SAMPLES = 16  # entries of two kinks that are compared
_SCALES = 1e-8, 1.0, 1e8  # of the points at which they are, since a shift shows only near its own
_STRETCH = 1.3  # from each of those points to its twin
_MISMATCH_POWER = 0.25  # of ε: the share of their change by which partners may differ


class Partners(NamedTuple):
    """Two kinks that switch at the same points, by the numbers of their equations."""

    suspect: int  # It may be there to cancel the other.
    other: int
    are_equal: bool  # Their switches are equal up to sign, and not just proportional.


class Choice(NamedTuple):
    """What becomes of each kink, by the number of its equation."""

    lifted: tuple[int, ...]
    shared: dict[int, int]  # It maps a kink to the earlier one whose variable it reuses.
    kept: tuple[int, ...]  # The solver takes these for smooth.


class Kinked:
    """The jaxpr of `with_kinks_named`, and the paths of its kinks."""

    def __init__(self, function: Function, signs: Sequence[Sign], senses: Sequence[int]) -> None:
        self._function = function
        named = with_kinks_named(function.jaxpr, signs)
        self._jaxpr, self._constants = open_jaxpr(named)
        self.eqns = self._jaxpr.eqns
        self._makers = {var: k for k, eqn in enumerate(self.eqns) for var in eqn.outvars}
        self._paths = paths_of_kinks(named, signs, senses)
        for number in list(self._paths):
            if self.kind(number) is Kink.UNSUPPORTED:
                raise InputError(
                    f"the {self.name(number)} is a kink that minimize does not take; "
                    "the manual lists those that it does"
                )
            if self.kind(number) is Kink.RULE and not function.has_callers_rule:
                del self._paths[number]  # The rules of JAX's own functions remove their kinks.

    def kind(self, number: int) -> Kink:
        return self.eqns[number].params["kind"]

    def name(self, number: int) -> str:
        """Such as "abs at model.py:12"."""
        return self.eqns[number].params["name"]

    @property
    def has_norm(self) -> bool:
        return any(eqn.primitive is KINK and eqn.params["kind"] is Kink.LENGTH for eqn in self.eqns)

    @cached_property
    def wiring(self) -> list[tuple]:
        """What was read, for the name of a stored program. It depends on the closure's signs."""
        makers = self._makers

        def sources(atoms: Sequence[Any]) -> list[int]:
            return [-1 if isinstance(atom, Literal) else makers.get(atom, -1) for atom in atoms]

        steps = [(eqn.primitive.name, sources(eqn.invars)) for eqn in self.eqns]
        return [*steps, ("results", sources(self._jaxpr.outvars))]

    def run(
        self, closure: Closure, x: Array, numbers: Sequence[int], replace: Callable[..., Array]
    ) -> list[Array]:
        """Evaluate the function, with `replace(number, *arguments)` for the kinks of these numbers.

        Only what is needed is computed, so a replaced kink leaves nothing behind that bends.
        """
        inputs = *self._jaxpr.constvars, *self._jaxpr.invars
        given = *self._constants, *self._function.inputs(closure, x)
        values: dict[Var, Any] = dict(zip(inputs, given, strict=True))

        def known(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return np.asarray(atom.val, aval_of(atom).dtype)
            return values[atom]

        def read(atoms: Sequence[Any]) -> list[Array]:
            for number in self._ancestors(atoms, stops=values):
                eqn = self.eqns[number]
                if eqn.primitive is KINK:
                    results = [known(eqn.invars[0])]
                else:
                    results = apply(eqn, list(map(known, eqn.invars)))
                values.update(zip(eqn.outvars, results, strict=True))
            return list(map(known, atoms))

        for number in sorted(numbers):
            (result,) = self.eqns[number].outvars
            found = replace(number, *read(self.eqns[number].invars[1:]))
            values[result] = lax.convert_element_type(found, aval_of(result).dtype)
        return read(self._jaxpr.outvars)

    def _ancestors(self, atoms: Sequence[Any], stops: Any = ()) -> list[int]:
        """The equations that compute these arrays as the caller wrote them, in order."""
        found: set[int] = set()
        pending = list(atoms)
        while pending:
            atom = pending.pop()
            if isinstance(atom, Literal) or atom in stops or atom not in self._makers:
                continue
            if (number := self._makers[atom]) not in found:
                found.add(number)
                eqn = self.eqns[number]
                pending += eqn.invars[:1] if eqn.primitive is KINK else eqn.invars
        return sorted(found)

    def choose(self, partners: Sequence[Partners]) -> Choice:
        """Decide which kinks to lift."""
        liftable = [number for number in self._paths if not self.kind(number).is_mark]
        staying = set(filter(self._must_stay, liftable))
        staying |= {pair.other for pair in partners if pair.suspect in staying}
        # The slope of a function with kinks that stay may vanish, which would set a variable free.
        staying |= set(self._ancestors([self.eqns[number].invars[0] for number in staying]))
        shared: dict[int, int] = {}
        for suspect, other, are_equal in partners:
            if are_equal and staying.isdisjoint((suspect, other)):
                first, last = sorted((suspect, other))
                shared[last] = min(first, shared.get(last, first))
        lifted = tuple(k for k in liftable if k not in staying and k not in shared)
        kept = tuple(k for k in self._paths if k in staying or self.kind(k).is_mark)
        return Choice(lifted, shared, kept)

    def _way_down(self, number: int) -> Path:
        """The direction in which a kink makes the result concave."""
        return Path.FALLS if self.kind(number).sign > 0 else Path.RISES

    def _must_stay(self, number: int) -> bool:
        path = self._paths[number]
        return Path.FIXED in path or (self._way_down(number) | Path.BENDS) in path

    def _needs_partner(self, number: int) -> bool:
        """Whether it may be concave. One that the result both rises and falls with cancels itself."""
        path = self._paths[number]
        if Path.UNSURE in path:
            return Path.BENDS in path
        return path & (Path.RISES | Path.FALLS) == self._way_down(number)

    @cached_property
    def _possible_partners(self) -> list[tuple[int, int]]:
        sizes = {}
        for number in self._paths:
            value, argument = map(aval_of, self.eqns[number].invars[:2])
            is_pair = self.kind(number) in (Kink.LARGEST, Kink.SMALLEST) and argument.shape[-1] == 2
            if is_pair or self.kind(number) is Kink.ABSOLUTE:
                sizes[number] = value.size
        return [
            (suspect, other)
            for suspect in sizes
            if self._needs_partner(suspect)
            for other in sizes
            if other != suspect and sizes[other] == sizes[suspect] and not self._must_stay(other)
        ]

    def find_partners(self, closure: Closure) -> tuple[Partners, ...]:
        """Compare the kinks that may cancel, at a few points. Most functions have none."""
        if not self._possible_partners:
            return ()
        dtype = aval_of(self._jaxpr.invars[-1]).dtype
        leaves, tree = jax.tree.flatten(without_derivatives(closure))
        known = jax.tree.unflatten(tree, map(_known_or_generic, leaves, range(len(leaves))))
        with in_64_bits(is_wide(dtype)), usual_promotion(), eval_context():
            switches = jax.tree.map(np.asarray, self._sample_switches(known))
        return tuple(
            Partners(a, b, are_equal=_are_equal(switches[a], switches[b]))
            for a, b in self._possible_partners
            if _are_proportional(switches[a], switches[b])
        )

    @cached_property
    def _sample_switches(self) -> Callable[[Closure], dict[int, Array]]:
        """For each kink, some entries of its switch at pairs of points: (2, pairs, entries)."""
        numbers = {number for pair in self._possible_partners for number in pair}
        variables = aval_of(self._jaxpr.invars[-1])

        def at_point(closure: Closure, x: Array) -> dict[int, Array]:
            found = {}

            def sample(number: int, argument: Array) -> Array:
                u = switch_of(self.kind(number), argument)
                stride = math.ceil(u.size / _SAMPLES)
                found[number] = u.ravel()[::stride]
                return from_magnitude(self.kind(number), argument, jnp.abs(u))

            self.run(closure, x, sorted(numbers), sample)
            return found

        def at_all_points(closure: Closure) -> dict[int, Array]:
            signed = noise(0, variables.shape, variables.dtype)
            # Positive points are in the domains of logarithms.
            points = jnp.stack([scale * x for scale in _SCALES for x in (signed, jnp.abs(signed))])
            found = lax.map(lambda x: at_point(closure, x), jnp.vstack([points, _STRETCH * points]))
            return jax.tree.map(lambda samples: samples.reshape(2, len(points), -1), found)

        return jax.jit(at_all_points)


def switch_of(kind: Kink, argument: Array) -> Array:
    """The u at whose zeros an `abs`, or a `maximum` or `minimum` of two, has its kink."""
    return argument if kind is Kink.ABSOLUTE else argument[..., 0] - argument[..., 1]


def from_magnitude(kind: Kink, argument: Array, magnitude: Array) -> Array:
    """The value of such a kink, given |u|."""
    return magnitude if kind is Kink.ABSOLUTE else (argument.sum(-1) + kind.sign * magnitude) / 2


def to_magnitude(kind: Kink, argument: Array, value: Array) -> Array:
    """The inverse of `from_magnitude`."""
    return value if kind is Kink.ABSOLUTE else kind.sign * (2 * value - argument.sum(-1))


def _known_or_generic(array: Any, seed: int) -> Any:
    if not is_traced(array):
        return array
    if not is_inexact(array):
        return np.full(array.shape, array.dtype == bool, array.dtype)
    sizes = np.abs(noise(seed, (array.size,), np.float64, np))
    return sizes.reshape(array.shape).astype(array.dtype)


@np.errstate(all="ignore")
def _are_proportional(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether each entry keeps its ratio from one point of a pair to the other."""
    eps = np.finfo(first.dtype).eps
    mismatch = np.abs(first[0] * second[1] - first[1] * second[0])
    change = np.abs((first[1] - first[0]) * second[0]) + np.abs((second[1] - second[0]) * first[0])
    round_off = eps ** (1 - _MISMATCH_POWER) * np.abs(first[0] * second[1])
    allowed = eps**_MISMATCH_POWER * change + round_off
    return bool((change > allowed).any() and not (mismatch > allowed).any())


@np.errstate(all="ignore")
def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    allowed = np.finfo(first.dtype).eps ** (1 - _MISMATCH_POWER) * np.abs(first)
    return not (np.abs(np.abs(first) - np.abs(second)) > allowed).any()


class Reading(NamedTuple):
    """A function's kinks, and which of them are partners with one closure."""

    kinked: Kinked
    partners: tuple[Partners, ...]


def read_kinks(function: Function, closure: Closure, senses: tuple[int, ...]) -> Reading | None:
    """None means that the function has no operation that could be a kink."""
    sources = suspects(function)
    if not sources:
        return None
    kinked = _kinked(function, signs_of(closure), senses, sources)
    return Reading(kinked, kinked.find_partners(closure))


@lru_cache(_KEPT_FUNCTIONS)
def _kinked(
    function: Function, signs: tuple[Sign, ...], senses: tuple[int, ...], sources: tuple[str, ...]
) -> Kinked:
    """Equal functions from other lines are read again, since messages name the lines."""
    is_64_bit = is_wide(aval_of(function.jaxpr.invars[-1]).dtype)
    with in_64_bits(is_64_bit), usual_promotion(), eval_context():
        return Kinked(function, signs, senses)
