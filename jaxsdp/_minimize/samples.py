"""Evaluate the caller's own functions at and around an answer, for the verdict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import eigh, epsilon, noise
from jaxsdp._minimize.constraints import Rule
from jaxsdp._minimize.kinks import Kink
from jaxsdp._minimize.lifted_model import Arguments, Closures, LiftedModel

# A difference with a relative step of this power of ε measures the size of a function's terms.
_STEP_POWER = 0.25
# A move by this share of the lengths stays in most domains, and is far above round-off.
_NEARBY = 1e-3
# These are shares of the way from another feasible point to the answer.
_SEGMENT = 0.75, 0.5, 0.25, 0.0
_OUTSET = 1e-5, 1e-10  # They serve if the answer is so far out that its value may be round-off.
_REACHES = 0.5, -0.5, 4.0, -4.0, 30.0, -30.0  # the far points' distances, in sizes of the answer
_ROOT_ROUND_OFFS = 30.0  # The root of a form that vanishes is off by so many √ε times its terms.


class Sample(NamedTuple):
    """The functions at one point, or with a leading axis at several.

    Attributes:
        value: The objective.
        margins: For each rule, by how much each of its cones holds.
        weighted: The rules' inner product with their multipliers, if there are far points.
    """

    value: Array
    margins: list[Array]
    weighted: Array | None


class Samples(NamedTuple):
    """All samples of one verdict.

    Attributes:
        answer: The functions at the answer.
        start: The functions at x0.
        answer_terms: The size of their *terms* at the answer, which is what they change by when
            each variable changes by its own size.
        start_terms: The same at x0.
        nearby: The functions at `nearby_point`, if kinks are lifted.
        segment: The functions from the answer to another feasible point, if anything is curved.
        outset: The objective just past that other point.
        far: The functions at far points, if they may jump or a proof may rest on a curved row.
    """

    answer: Sample
    start: Sample
    answer_terms: Sample
    start_terms: Sample
    nearby: Sample | None
    segment: Sample | None
    outset: Array | None
    far: Sample | None


def margins_of(rules: tuple[Rule, ...], arguments: Arguments) -> list[Array]:
    """Return by how much each cone of each rule holds."""
    return list(map(_margin, rules, arguments))


def _margin(rule: Rule, arguments: list[Array]) -> Array:
    first = arguments[0]
    if rule.kind == "soc" and rule.length:
        squares = (jnp.abs(arguments[1]) ** 2).reshape(*first.shape, -1)
        return first - jnp.sqrt(squares.sum(-1))
    if rule.kind == "psd" and rule.length:
        # The least eigenvalue carries the round-off of the largest.
        values = eigh(first)[0]
        return values[..., 0] + first.shape[-1] * epsilon(values) * jnp.abs(values[..., -1])
    return -jnp.abs(first) if rule.kind == "zero" else first.real


def weighted_rows(model: LiftedModel, arguments: Arguments, z: Array) -> Array:
    """Return the inner product of the caller's rules with their multipliers."""
    total = jnp.zeros((), z.dtype)
    multipliers = model.own_multipliers(z)
    for rule, own, weights in zip(model.outline.rules, arguments, multipliers, strict=True):
        rows = rule.rows(*own)
        total += jnp.where(jnp.isinf(rows), 0, weights * rows).sum()
    return total


def nearby_point(x: Array, lengths: Array) -> Array:
    """Return a generic point near the answer, at which no kink is at zero."""
    return x + _NEARBY * lengths * noise(0, x.shape, x.dtype)


def take_samples(
    model: LiftedModel,
    given: Closures,
    x: Array,
    z: Array,
    lengths: Array,
    inside: Array | None,
    looks_far: bool,
) -> Samples:
    """Evaluate the functions at all points in one loop, so that they are compiled once.

    `lengths` has a natural size for each variable, which stands in where its value is zero.
    `inside` is another feasible point.
    """
    start = given.own_start
    step = epsilon(x) ** _STEP_POWER
    # With two directions, the terms of a row hardly ever cancel in both.
    directions = noise(1, (2, len(x)), x.dtype)

    def with_neighbours(point: Array, least: Array | float) -> Array:
        return jnp.vstack([point, point + step * (jnp.abs(point) + least) * directions])

    groups = {
        "answer": with_neighbours(x, epsilon(x) ** 0.5 * lengths),
        "start": with_neighbours(start, 0),
    }
    if model.has_kinks:
        groups["nearby"] = nearby_point(x, lengths)[None]
    if inside is not None:
        groups["segment"] = inside + jnp.array(_SEGMENT + _OUTSET, x.dtype)[:, None] * (x - inside)
    if looks_far:
        sizes = jnp.abs(x) + jnp.abs(start)
        reaches = jnp.array(_REACHES, x.dtype)[:, None]
        groups["far"] = x + reaches * jnp.where(sizes > 0, sizes, 1) * directions[0]

    def sample(point: Array) -> Sample:
        arguments = model.own_arguments(given, point)
        margins = margins_of(model.outline.rules, arguments)
        weighted = weighted_rows(model, arguments, z) if looks_far else None
        return Sample(model.own_value(given, point), margins, weighted)

    every = lax.map(sample, jnp.vstack(list(groups.values())))
    found: dict[str, Sample] = {}
    first = 0
    for name, points in groups.items():
        found[name] = _rows_of(every, slice(first, first + len(points)))
        first += len(points)

    def terms(values: Array) -> Array:
        changes = jnp.abs(values[1:] - values[0])
        return jnp.where(jnp.isfinite(changes), changes, 0).max(0) / step

    def without_round_off(written: Array, read: Array) -> Array:
        """Put the value that was read in the place of a root of round-off, which may be NaN."""
        mended = written.at[0].set(read)
        allowed = _ROOT_ROUND_OFFS * epsilon(x) ** 0.5 * terms(mended)
        is_round_off = ~(jnp.abs(written[0] - read) > allowed) & jnp.isfinite(mended).all(0)
        return jnp.where(is_round_off, mended, written)

    if any(epigraph.kind is Kink.FORM for epigraph in model.epigraphs):
        value, arguments = model.run(given, x, lambda k, parts: model.epigraphs[k].exact(parts))
        margins = margins_of(model.outline.rules, arguments)
        found["answer"] = found["answer"]._replace(
            value=without_round_off(found["answer"].value, value),
            margins=list(map(without_round_off, found["answer"].margins, margins)),
        )

    segment = None
    if inside is not None:
        segment = jax.tree.map(
            lambda own, rest: jnp.concatenate([own[:1], rest[: len(_SEGMENT)]]),
            found["answer"],
            found["segment"],
        )
    return Samples(
        answer=_rows_of(found["answer"], 0),
        start=_rows_of(found["start"], 0),
        answer_terms=jax.tree.map(terms, found["answer"]),
        start_terms=jax.tree.map(terms, found["start"]),
        nearby=_rows_of(found["nearby"], 0) if model.has_kinks else None,
        segment=segment,
        outset=None if inside is None else found["segment"].value[len(_SEGMENT) :],
        far=found.get("far"),
    )


def _rows_of(sample: Sample, index: int | slice) -> Sample:
    return jax.tree.map(lambda part: part[index], sample)


def rules_that_hold(sample: Sample, terms: Sample, slack: Array) -> list[Array]:
    """Return for each rule whether it holds to within this share of its terms."""
    pairs = zip(sample.margins, terms.margins, strict=True)
    return [
        (margins >= -slack * (sizes + slack * sizes.max(initial=0))).all()
        for margins, sizes in pairs
    ]
