"""Handle the kinks whose weights are zero.

Nothing holds the variable of such an *idle* kink down, so a barrier would push it away for ever. A
cost on it would move x. So where the solver needs a central path, the variable is cut off from the
kink's argument, and only then gets a cost, which x cannot feel. The conic route needs neither.

A derivative in the zero weight must still see the kink. That part is added once the answer is
known, as a linear cost that is zero and only carries a derivative.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot, epsilon, noise
from jaxsdp._minimize.kinks import Kink, Operands
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._presolve.rows import NO_BOUND


def find_idle(model: LiftedModel, given: Closures, y: Array) -> list[Array]:
    """Return for each value of each epigraph whether the objective and all rules ignore it."""

    def generic_lagrangian(values: list[Array]) -> Array:
        dynamics = []

        def lift(number: int, operands: Operands) -> Array:
            epigraph = model.epigraphs[number]
            if epigraph.kind is Kink.DYNAMICS:
                dynamics.append([operands.argument])
            if epigraph.kind.is_of_loop:
                return values[number]
            # A kink inside another is held down by the outer variable, unless that is idle too.
            inner = epigraph.gather(_generic_sum(operands.argument), operands)
            if epigraph.kind is Kink.RUNNING_MAX:
                inner = inner.cumsum(-1)
            return values[number] + (inner - lax.stop_gradient(inner))

        value, arguments = model.run(given, y[: model.own_length], lift)
        parts = [part for own in (*arguments, *dynamics) for part in own]
        return value - sum(_generic_sum(part).sum() for part in parts)

    # A slope may also underflow at a far start, as those of `logsumexp` do. So it is taken twice.
    # The second point may be outside a domain, and NaN there counts as zero.
    variables = zip(model.epigraphs, model.variables(y), strict=True)
    at_start = [epigraph.value(own) for epigraph, own in variables]
    both = [jnp.stack([value, jnp.full_like(value, epsilon(y) ** 0.5)]) for value in at_start]
    slopes = lax.map(jax.grad(generic_lagrangian), both)
    return [
        epigraph.widen_use((first == 0) & ~(jnp.abs(second) > 0))
        for epigraph, (first, second) in zip(model.epigraphs, slopes, strict=True)
    ]


def _generic_sum(array: Array) -> Array:
    """Weigh the entries so that their slopes cannot cancel. An infinite bound holds nothing."""
    real = jnp.where(jnp.abs(array.real) < NO_BOUND, array.real, 0)
    return real * (2 + noise(0, (real.size,), real.dtype).reshape(real.shape))


def holding_cost(model: LiftedModel, is_idle: list[Array], y: Array, total: Array) -> Array:
    """Return a cost that holds the detached variables down, and comes to `total` at y."""
    pairs = zip(model.epigraphs, is_idle, strict=True)
    levels = [
        epigraph.with_level(epigraph.kind.sign * mask.astype(y.dtype)) for epigraph, mask in pairs
    ]
    direction = model.joined(jnp.zeros(model.own_length, y.dtype), levels)
    return direction * divide(total, dot(jnp.abs(direction), jnp.abs(y)))


def _with_idle_kinks(
    model: LiftedModel, given: Closures, share: Array | float, y: Array, z: Array
) -> Array:
    """Return the Lagrangian. With a `share` of 1, it has the kinks that lifting leaves out."""
    assert given.is_idle is not None
    is_idle = given.is_idle

    def change(number: int, value: Array, operands: Operands) -> Array:
        epigraph = model.epigraphs[number]
        if epigraph.kind.is_of_loop:
            return value
        value = jnp.where(is_idle[number] & (share > 0), epigraph.exact(operands), value)
        dropped = epigraph.dropped_part(operands)
        return value if dropped is None else value + share * dropped

    return model.lagrangian(given._replace(cost=None), y, z, change)


def full_lagrangian(model: LiftedModel, given: Closures, point: tuple[Array, Array]) -> Array:
    """Return the Lagrangian whose derivative in the closures is that of the optimal value."""
    if not model.has_kinks:
        return model.lagrangian(given._replace(cost=None), *point)
    return _with_idle_kinks(model, given, 1.0, *point)


def missing_slope(model: LiftedModel, given: Closures, y: Array, z: Array) -> Array:
    """Return what lifting omits of the Lagrangian's gradient. Only its derivative is not zero."""
    gradient = jax.grad(partial(_with_idle_kinks, model, given), argnums=1)
    lifted, full = lax.map(lambda share: gradient(share, y, z), jnp.arange(2, dtype=y.dtype))
    return full - lifted
