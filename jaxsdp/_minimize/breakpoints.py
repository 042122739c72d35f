"""Split a piecewise term at its breakpoints.

Fix the sides of the switches before some switch. Its u is then linear in the term's first argument
z, and vanishes at a *breakpoint*. Let d be the distance of z above it, and J the jump of the term's
slope there, which forcing the switches to either side reveals. Then

    g(z) = c(z) + Σ J·relu(d),

where c has a continuous slope. If g is convex, so is c, and no J is negative. The breakpoints and
the jumps depend on the closure and not on the variables. Only the relu are lifted.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.internals import aval_of
from jaxsdp._backend.linalg import epsilon
from jaxsdp._minimize.graph import Values
from jaxsdp._minimize.kinks import Kink, named_kink
from jaxsdp._minimize.terms import Term, constant_sides

# Slopes that differ by less than this share are equal. It allows for constants that were rounded
# to float32 before the function was widened.
SAME_SLOPE = 1e-6
_ROUND_OFFS = 16.0  # Breakpoints or values that differ by so many times ε are equal.


class Facet(NamedTuple):
    """A switch, with a side for each switch before it. It has one breakpoint for each entry."""

    switch: int
    sides: dict[int, bool]


def facets_of(term: Term) -> list[Facet]:
    return [
        Facet(switch, dict(zip(earlier, sides, strict=True)))
        for switch, earlier in term.switches.items()
        for sides in product((True, False), repeat=len(earlier))
    ]


class Tangents(NamedTuple):
    """The values and slopes of a term on one side of each breakpoint."""

    value: Array
    slope: Array


class Breakpoints:
    """The breakpoints of one term. Each array has a leading axis for the facet.

    Args:
        term: The term.
        values: The term's inputs.
        facets: All its facets. Where several have one breakpoint, the first gets the jump.
        others: The value at which the arguments after the first are held.
    """

    def __init__(
        self, term: Term, values: Values, facets: Sequence[Facet], others: float = 0.0
    ) -> None:
        self._term = term
        self._values = values
        self._facets = facets
        self._arguments = [values[var] for var in term.arguments]
        zero = jnp.zeros(term.shape, aval_of(term.result).dtype)
        self._others = [zero + others * k for k in range(1, len(term.arguments))]
        offsets, slopes = jax.jvp(
            lambda z: jnp.stack([self._switch(each, [z, *self._others]) for each in facets]),
            (zero,),
            (jnp.ones_like(zero),),
        )
        self._exists = (slopes != 0) & jnp.isfinite(slopes) & jnp.isfinite(offsets)
        self._slopes = jnp.where(self._exists, slopes, 1)
        self._roots = -jnp.where(self._exists, offsets, 0) / self._slopes

        # The axes are those of a facet and of another facet.
        roots = lax.stop_gradient(self._roots)
        gaps = jnp.abs(roots[:, None] - roots)
        is_same = gaps <= _ROUND_OFFS * epsilon(roots) * jnp.abs(roots[:, None])
        is_earlier = np.tri(len(facets), k=-1, dtype=bool).reshape(
            *gaps.shape[:2], *[1] * zero.ndim
        )
        self._is_first = self._exists & ~(is_same & is_earlier & self._exists).any(1)
        self._reach = 1 + jnp.abs(roots)
        self._room = jnp.where(self._exists & ~is_same, gaps, self._reach[:, None]).min(1) / 2

    def _switch(self, facet: Facet, arguments: Sequence[Array]) -> Array:
        """Return a facet's u."""
        found = {}

        def choose(number: int, u: Array) -> bool:
            found[number] = u
            return facet.sides.get(number, False)

        self._term.on_sides(self._values, arguments, choose)
        return found[facet.switch].astype(aval_of(self._term.result).dtype)

    def _piece(self, inside: Sequence[Array], arguments: Sequence[Array]) -> Array:
        """Evaluate the piece that holds the point `inside` at other arguments."""
        sides = {}

        def choose(number: int, u: Array) -> Array:
            sides[number] = u > 0
            return sides[number]

        self._term.on_sides(self._values, lax.stop_gradient(inside), choose)
        return self._term.on_sides(self._values, arguments, constant_sides(sides))

    def _beside(self, points: Array) -> tuple[Tangents, Tangents]:
        """Evaluate the pieces to the left and to the right of each breakpoint, at `points`."""

        def tangent(inside: Array, point: Array) -> Tangents:
            def piece(z: Array) -> Array:
                return self._piece([inside, *self._others], [z, *self._others])

            return Tangents(*jax.jvp(piece, (point,), (jnp.ones_like(point),)))

        insides = jnp.concatenate([self._roots - self._room, self._roots + self._room])
        both = jax.vmap(tangent)(insides, points)
        count = len(self._facets)
        left = Tangents(both.value[:count], both.slope[:count])
        return left, Tangents(both.value[count:], both.slope[count:])

    @cached_property
    def _tangents(self) -> tuple[Tangents, Tangents]:
        return self._beside(jnp.concatenate([self._roots, self._roots]))

    @cached_property
    def jumps(self) -> Array:
        """The jumps J. One that is mere round-off is zero, but keeps its derivative."""
        left, right = self._tangents
        jumps = right.slope - left.slope
        jumps = jnp.where(self._is_first & jnp.isfinite(jumps), jumps, 0)
        # A breakpoint is known only to round-off, and the slope of a curved piece changes by that.
        noise = SAME_SLOPE * (jnp.abs(left.slope) + jnp.abs(right.slope))
        if not self._term.is_linear:
            step = 4 * _ROUND_OFFS * epsilon(jumps) * (jnp.abs(self._roots) + self._room)
            before, after = self._beside(jnp.concatenate([self._roots - step, self._roots + step]))
            noise += jnp.abs(before.slope - left.slope) + jnp.abs(after.slope - right.slope)
        is_noise = jnp.abs(jumps) <= noise
        return jumps - lax.stop_gradient(jnp.where(is_noise, jumps, 0))

    def is_broken(self, is_strict: bool) -> Array:
        """Return whether the value jumps, by more than round-off or by more than `SAME_SLOPE`."""
        left, right = self._tangents
        slopes = jnp.abs(left.slope) + jnp.abs(right.slope)
        size = jnp.abs(left.value) + jnp.abs(right.value) + slopes * jnp.abs(self._roots)
        share = _ROUND_OFFS * epsilon(size) if is_strict else SAME_SLOPE
        return self._is_first & ~(jnp.abs(right.value - left.value) <= share * size)

    def may_step(self) -> Array:
        """Return whether the value jumps between two numbers, unlike a guard's or a barrier's."""
        left, right = self._tangents
        gap = jnp.abs(right.value - left.value)
        is_steep = ~jnp.isfinite(left.slope + right.slope) & (gap > 0)
        return jnp.isfinite(gap) & (self.is_broken(is_strict=False) | (self._is_first & is_steep))

    def is_at_an_edge(self) -> Array:
        """Return whether a piece is undefined past the breakpoint, as in log(maximum(x, 1e-9))."""
        reach = 2 * self._reach
        left, right = self._beside(jnp.concatenate([self._roots + reach, self._roots - reach]))
        return self._is_first & jnp.isnan(left.value + right.value)

    @cached_property
    def distances(self) -> list[Array]:
        """For each facet, the distance d of the first argument above its breakpoint."""
        return [
            jnp.where(self._exists[k], self._switch(facet, self._arguments), 0) / self._slopes[k]
            for k, facet in enumerate(self._facets)
        ]

    def lifted_magnitude(self, k: int) -> Array:
        """Return |d| for facet k, through a named kink.

        The kink is the larger of θd and (θ − 1)d, with θ between 0 and 1. It rises or falls where
        the term does, so that it is convex even if z is not affine.
        """
        jump = self.jumps[k]
        ratio = self._tangents[1].slope[k] / jnp.where(jump == 0, 1, jump)
        share = lax.stop_gradient(jnp.where(jump == 0, 0.5, jnp.clip(ratio, 0, 1)))
        distance = self.distances[k]
        tangents = jnp.stack([share * distance, (share - 1) * distance], -1)
        name = self._term.name_of(self._facets[k].switch)
        larger = named_kink(Kink.BREAKPOINT, name, tangents.max(-1), tangents)
        return 2 * larger - (2 * share - 1) * distance

    def split(self, magnitudes: Sequence[Array], leaves_a_line: bool) -> Array:
        """Return the term as c + Σ J·relu(d), with a relu for each of the first facets.

        Args:
            magnitudes: What stands for |d| in each of those facets.
            leaves_a_line: Whether c is known to be linear, and so equal to the leftmost piece.
        """
        count = len(magnitudes)
        if leaves_a_line:
            leftmost = (self._roots - self._reach).min(0)
            total = self._piece([leftmost, *self._others], self._arguments)
        else:
            total = self._without_kinks(count)
        for k, magnitude in enumerate(magnitudes):
            total += self.jumps[k] * (magnitude + self.distances[k]) / 2
        return total

    def _without_kinks(self, count: int) -> Array:
        """Return the term less the relu of its first facets.

        An answer often lies on a breakpoint, where each switch would pick its own side. So all
        sides are read at a point well inside the piece.
        """
        distances = lax.stop_gradient(jnp.stack(self.distances))
        z, *others = self._arguments
        is_above = distances >= 0
        far = 1 + jnp.abs(z) + jnp.abs(distances).max(0)
        below = jnp.where(self._is_first & is_above, distances, far).min(0)
        above = jnp.where(self._is_first & ~is_above, -distances, far).min(0)
        total = self._piece([z + (above - below) / 2, *others], self._arguments)
        for k in range(count):
            total -= self.jumps[k] * jnp.where(is_above[k], self.distances[k], 0)
        return total
