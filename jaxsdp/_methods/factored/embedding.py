"""Hold the embedding's gap equation where the Schur matrix's factor is poor.

δ comes from solves with the factor alone. If CG then corrects the direction, the two no longer agree, and near a
certificate the step is useless. The direction is affine in δ, so a second solve gives the δ that is right.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import iterate, select
from jaxsdp._core.steps import Point
from jaxsdp._methods.factored.newton import Direction, System
from jaxsdp._methods.factored.predictor_corrector import Aim

_TRUSTED_PRODUCTS = 2  # with no more CG iterations than these, the factor was good enough

Step = tuple[Direction, Array, Array]  # with the count of products, and the residual that is left


def solve_with_gap(
    solve: Callable[[Aim], Step], system: System, point: Point, aim: Aim, kappa: Array, embedded: Array
) -> tuple[Aim, Direction, Array, Array]:
    data, (X, y, _) = system.data, point.Z
    center, cost, gap = (
        data.space.center(system.frames),
        data.with_curvature(data.C, 2 * X),
        jnp.subtract(*data.objectives(X, y)),
    )
    X_step = data.space.without_free(X) if data.Q is None else data.space.out(system.frames, system.damp(center))

    def moved(share: Array) -> Aim:
        """Towards the δ that removes no residual."""
        change = -share * aim.removed[0]
        return aim._replace(
            target=aim.target - 2 * change * center,
            target_out=aim.target_out - 2 * change * X_step,
            removed=aim.removed + change,
            delta=aim.delta + change,
            d_kappa=aim.d_kappa - kappa * change,
        )

    def turn(state: tuple) -> tuple:
        count, share, first, first_miss, products, missed, _ = state
        own = moved(count.astype(share.dtype))
        direction, more, left = solve(own)
        change = own.d_kappa + own.delta * gap + dot(cost, direction.dX) - dot(data.b, direction.dy)
        miss = change + (own.removed[0] - own.delta) * (kappa + gap)
        share = jnp.where(count > 0, jnp.nan_to_num(first_miss / (first_miss - miss), posinf=0, neginf=0), 0)
        mixed = select(count > 0, jax.tree.map(lambda a, b: a + share * (b - a), first, direction), direction)
        missed = jnp.where(count > 0, jnp.abs(1 - share) * missed + jnp.abs(share) * left, left)
        return (
            count + 1,
            share,
            mixed,
            miss,
            products + more,
            missed,
            (count == 0) & embedded & (more > _TRUSTED_PRODUCTS),
        )

    zero, none = 0 * kappa, jnp.int32(0)
    start = none, zero, Direction(X, y, X), zero, none, zero, jnp.array(True)
    _, share, direction, _, products, missed, _ = iterate(lambda state: state[-1], turn, start, like=aim)
    return moved(share), direction, products, missed
