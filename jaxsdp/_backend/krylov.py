"""Iterations on flat vectors: trust-region CG, MINRES, conjugate residuals, Anderson mixing and Chebyshev."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, matmul, norm
from jaxsdp._backend.tracing import iterate, repeat, select
from jaxsdp._backend.triangle import shifted_cholesky

Map = Callable[[Array], Array]

# A mixed step whose residual is this many times the best one is undone.
_ANDERSON_SETBACK = 2.0


class Iterate(NamedTuple):
    x: Array
    residual: Array
    iterations: Array


class Truncated(NamedTuple):
    x: Array
    residual: Array
    iterations: Array
    length: Array  # of x, in the norm that the preconditioner inverts


def steihaug(
    curvature: Map,
    gradient: Array,
    radius: Array | float,
    forcing: Array | float,
    limit: Array | int,
    precondition: Map = lambda residual: residual,
) -> Truncated:
    """Minimise gᵀx + xᵀBx/2 within a radius by truncated CG. Lengths of x and the direction p go by recurrence."""

    def step(state: tuple) -> tuple:
        (x, residual, count), p, (rr, xx, xp, pp), first, _ = state
        image = curvature(p)
        free = divide(rr, dot(p, image), jnp.inf)
        edge = divide(jnp.sqrt(xp**2 + pp * jnp.maximum(radius**2 - xx, 0)) - xp, pp)
        length = jnp.nan_to_num(
            jnp.minimum(free, edge), posinf=0
        )  # with no radius, it ends where B is not definite
        residual -= length * image
        z = precondition(residual)
        new = dot(residual, z)
        beta = divide(new, rr)
        going = (free < edge) & (new >= forcing**2 * first) & (count + 1 < limit)
        squares = (
            new,
            xx + length * (2 * xp + length * pp),
            beta * (xp + length * pp),
            new + beta**2 * pp,
        )
        return Iterate(x + length * p, residual, count + 1), z + beta * p, squares, first, going

    p = precondition(-gradient)
    first = -dot(gradient, p)
    start = (
        Iterate(jnp.zeros_like(gradient), -gradient, jnp.int32(0)),
        p,
        (first, 0 * first, 0 * first, first),
    )
    found, _, squares, *_ = iterate(lambda state: state[-1], step, (*start, first, jnp.array(True)))
    return Truncated(*found, jnp.sqrt(squares[1]))


def minres(
    product: Map, right: Array, forcing: Array | float, limit: int, noise: Array | float = 0.0
) -> Array:
    """Minimise ‖right − Bx‖ for a symmetric B that may be indefinite or singular (Paige and Saunders, 1975).

    If B is known only to `noise`, it ends once that explains the residual. Later x would grow along the null space.
    """
    size = norm(right)

    def step(state: tuple) -> tuple:
        count, x, (v, last_v), (w, last_w), beta, (cos, sin), (last_cos, last_sin), left = state
        image = product(v) - beta * last_v
        alpha = dot(v, image)
        image -= alpha * v
        new_beta = norm(image)
        # The last two rotations meet the new column of Lanczos's matrix, and a third clears its lowest entry.
        above = cos * last_cos * beta + sin * alpha
        pivot = cos * alpha - sin * last_cos * beta
        scale = divide(1.0, jnp.hypot(pivot, new_beta))
        new_w = scale * (v - above * w - last_sin * beta * last_w)
        turn = (scale * pivot, scale * new_beta)
        vectors = image * divide(1.0, new_beta), v
        return (
            count + 1,
            x + turn[0] * left * new_w,
            vectors,
            (new_w, w),
            new_beta,
            turn,
            (cos, sin),
            -turn[1] * left,
        )

    zero = jnp.zeros_like(right)
    still = (jnp.ones_like(size), jnp.zeros_like(size))
    start = (
        jnp.int32(0),
        zero,
        (right * divide(1.0, size), zero),
        (zero, zero),
        0 * size,
        still,
        still,
        size,
    )

    def proceeds(state: tuple) -> Array:
        return (jnp.abs(state[-1]) > forcing * size + noise * norm(state[1])) & (state[0] < limit)

    return iterate(proceeds, step, start)[1]


def conjugate_residuals(
    product: Callable[[Array], tuple[Array, Array]],
    right: Array,
    forcing: Array | float,
    limit: Array | int,
    depth: int,
    radius: Array | None = None,
    noise: Array | None = None,
) -> Iterate:
    """Minimise ‖right − Jx‖ for a J that need not be symmetric, keeping the last `depth` directions.

    `product` maps a residual to a direction and J times that direction. The iteration ends once x leaves the radius.
    If J is known only to `noise`, it also ends before a step whose error in J would outweigh what it gains.
    """
    stop = forcing * norm(right)

    def step(state: tuple[Iterate, Array, Array, Array]) -> tuple[Iterate, Array, Array, Array]:
        (x, residual, count), directions, images, _ = state
        direction, image = product(residual)
        overlap = matmul(images, image)
        reach = norm(direction)
        direction = direction - matmul(overlap, directions)
        image = image - matmul(overlap, images)
        size = norm(image)
        usable = jnp.isfinite(size) & (size > epsilon(right) * norm(overlap))
        if noise is not None:
            gain = norm(residual) - norm(residual - dot(image, residual) / size**2 * image)
            usable &= (
                noise * jnp.abs(dot(image, residual)) / size**2 * (norm(direction) + reach) < gain
            )
        direction = jnp.where(usable, direction / size, 0)
        image = jnp.where(usable, image / size, 0)
        length = dot(image, residual)
        new = Iterate(x + length * direction, residual - length * image, count + 1)
        going = usable & (norm(new.residual) > stop) & (count + 1 < limit)
        if radius is not None:
            going &= norm(new.x) < radius
        return (
            new,
            directions.at[count % depth].set(direction),
            images.at[count % depth].set(image),
            going,
        )

    memory = jnp.zeros((depth, len(right)), right.dtype)
    start = Iterate(jnp.zeros_like(right), right, jnp.int32(0)), memory, memory, stop > 0
    return iterate(lambda state: state[3], step, start)[0]


class _Mixing(NamedTuple):
    turn: Array
    z: Array
    move: Array  # f(z)
    next_z: Array
    best: Array  # the least ‖f‖ so far
    trusted: Array  # whether next_z is a plain step, which needs no check
    move_changes: Array
    image_changes: Array
    gram: Array


def anderson(
    f: Map, z: Array, stop: Array, limit: Array, depth: int, mix: Array | bool = True
) -> Iterate:
    """Solve f(z) = 0 by z ← z + f(z), mixed over the last `depth` steps."""

    def step(old: _Mixing) -> _Mixing:
        move = f(old.next_z)
        size = norm(move)
        accepted = old.trusted | (size <= _ANDERSON_SETBACK * old.best)
        # The first step has no predecessor, and a step that is undone still teaches a secant.
        learnt = (old.turn > 0) & jnp.isfinite(size)
        change = jnp.where(learnt, move - old.move, 0)
        scale = divide(1.0, norm(change))
        slot = old.turn % depth
        move_changes = old.move_changes.at[slot].set(scale * change)
        image_changes = old.image_changes.at[slot].set(
            jnp.where(learnt, scale * (old.next_z - old.z + change), 0)
        )
        z, move = select(accepted, (old.next_z, move), (old.z, old.move))
        column = matmul(move_changes, move_changes[slot])
        right = matmul(move_changes, move)
        gram = old.gram.at[slot].set(column).at[:, slot].set(column)
        factor, _ = shifted_cholesky(gram, jnp.asarray(epsilon(z) ** 0.7, z.dtype))
        mixed = accepted & mix
        weights = jnp.where(mixed, factor.solve(right[None])[0], 0)
        next_z = z + move - matmul(weights, image_changes)
        return _Mixing(
            old.turn + 1,
            z,
            move,
            next_z,
            jnp.fmin(old.best, size),
            ~mixed,
            move_changes,
            image_changes,
            gram,
        )

    memory = jnp.zeros((depth, len(z)), z.dtype)
    gram = jnp.zeros((depth, depth), z.dtype)
    start = _Mixing(
        jnp.int32(0), z, z, z, jnp.array(jnp.inf, z.dtype), jnp.array(True), memory, memory, gram
    )
    end = iterate(lambda state: (state.turn < limit) & (state.best > stop), step, start)
    return Iterate(end.z + end.move, end.move, end.turn)


def chebyshev(product: Map, right: Array, low: Array, high: Array, degree: Array) -> Array:
    """p(B)·right for a polynomial p near 1/x on [low, high], with 0 < x·p(x) ≤ 1 on (0, high]."""
    middle = (high + low) / 2
    half = (high - low) / 2

    def step(_: Array, state: tuple) -> tuple:
        x, residual, direction, rho, error = state
        residual -= product(direction)
        new = half / (2 * middle - half * rho)
        direction = new * rho * direction + 2 * new / half * residual
        return x + direction, residual, direction, new, error * new

    first = right / middle
    x, *_, error = repeat(degree - 1, step, (first, right, first, half / middle, half / middle))
    return x / (1 + error)
