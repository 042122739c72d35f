"""Iterative solvers on flat vectors, for matrices that are known only by their products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, matmul, norm
from jaxsdp._backend.tracing import iterate, repeat, select
from jaxsdp._backend.triangle import shifted_cholesky

Map = Callable[[Array], Array]

_ANDERSON_SETBACK = 2.0  # A mixed step whose residual is this many times the best one is undone.
_ANDERSON_SHIFT_POWER = 0.7  # Its least squares are regularised by ε to this power.


class Iterate(NamedTuple):
    x: Array
    residual: Array
    iterations: Array


class Truncated(NamedTuple):
    x: Array
    residual: Array
    iterations: Array
    length: Array  # This is that of x, in the norm whose matrix the preconditioner inverts.


class _Steihaug(NamedTuple):
    """The state of truncated CG. Its inner products use the preconditioner's norm."""

    found: Iterate
    direction: Array
    residual_square: Array
    x_square: Array
    x_dot_direction: Array
    direction_square: Array
    goes_on: Array


def steihaug(
    curvature: Map,
    gradient: Array,
    radius: Array | float,
    forcing: Array | float,
    limit: Array | int,
    precondition: Map = lambda residual: residual,
) -> Truncated:
    """Minimise gᵀx + xᵀBx/2 within a radius, by Steihaug's truncated CG.

    It ends at the radius, after `limit` products, or once the residual has fallen by `forcing`.
    With an infinite radius it ends before a direction in which B is not positive.
    """
    first_direction = precondition(-gradient)
    first_square = -dot(gradient, first_direction)

    def step(old: _Steihaug) -> _Steihaug:
        image = curvature(old.direction)
        to_minimum = divide(old.residual_square, dot(old.direction, image), jnp.inf)
        room = jnp.maximum(radius**2 - old.x_square, 0)
        root = jnp.sqrt(old.x_dot_direction**2 + old.direction_square * room)
        to_edge = divide(root - old.x_dot_direction, old.direction_square)
        length = jnp.nan_to_num(jnp.minimum(to_minimum, to_edge), posinf=0)

        residual = old.found.residual - length * image
        preconditioned = precondition(residual)
        residual_square = dot(residual, preconditioned)
        beta = divide(residual_square, old.residual_square)
        iterations = old.found.iterations + 1
        is_unsolved = residual_square >= forcing**2 * first_square

        # The lengths follow by recurrence, since the norm's matrix itself is not known.
        along = length * old.direction_square
        return _Steihaug(
            found=Iterate(old.found.x + length * old.direction, residual, iterations),
            direction=preconditioned + beta * old.direction,
            residual_square=residual_square,
            x_square=old.x_square + length * (2 * old.x_dot_direction + along),
            x_dot_direction=beta * (old.x_dot_direction + along),
            direction_square=residual_square + beta**2 * old.direction_square,
            goes_on=(to_minimum < to_edge) & is_unsolved & (iterations < limit),
        )

    start = _Steihaug(
        found=Iterate(jnp.zeros_like(gradient), -gradient, jnp.int32(0)),
        direction=first_direction,
        residual_square=first_square,
        x_square=0 * first_square,
        x_dot_direction=0 * first_square,
        direction_square=first_square,
        goes_on=jnp.array(True),
    )
    last = iterate(lambda state: state.goes_on, step, start)
    return Truncated(*last.found, length=jnp.sqrt(last.x_square))


class _Rotation(NamedTuple):
    cos: Array
    sin: Array


class _Minres(NamedTuple):
    iterations: Array
    x: Array
    v: Array  # These are the last two of Lanczos's vectors,
    last_v: Array
    beta: Array  # which this couples.
    w: Array  # These are the last two search directions.
    last_w: Array
    rotation: _Rotation
    last_rotation: _Rotation
    left: Array  # Its size is the norm of the residual.


def minres(
    product: Map, right: Array, forcing: Array | float, limit: int, noise: Array | float = 0.0
) -> Array:
    """Minimise ‖right − Bx‖ for a symmetric B that may be indefinite or singular.

    This is the MINRES of Paige and Saunders (1975). If B is known only to `noise`, it ends once
    that explains the residual, since later iterates would grow along the null space.
    """
    size = norm(right)

    def step(old: _Minres) -> _Minres:
        image = product(old.v) - old.beta * old.last_v
        alpha = dot(old.v, image)
        image -= alpha * old.v
        beta = norm(image)

        # The last two rotations meet the new column of Lanczos's matrix, and a third one clears its
        # lowest entry.
        cos, sin = old.rotation
        rotated_beta = old.last_rotation.cos * old.beta
        two_above = old.last_rotation.sin * old.beta
        one_above = cos * rotated_beta + sin * alpha
        pivot = cos * alpha - sin * rotated_beta
        scale = divide(1.0, jnp.hypot(pivot, beta))
        rotation = _Rotation(scale * pivot, scale * beta)
        w = scale * (old.v - one_above * old.w - two_above * old.last_w)
        return _Minres(
            iterations=old.iterations + 1,
            x=old.x + rotation.cos * old.left * w,
            v=image * divide(1.0, beta),
            last_v=old.v,
            beta=beta,
            w=w,
            last_w=old.w,
            rotation=rotation,
            last_rotation=old.rotation,
            left=-rotation.sin * old.left,
        )

    def goes_on(state: _Minres) -> Array:
        is_unsolved = jnp.abs(state.left) > forcing * size + noise * norm(state.x)
        return is_unsolved & (state.iterations < limit)

    zero = jnp.zeros_like(right)
    no_rotation = _Rotation(cos=jnp.ones_like(size), sin=jnp.zeros_like(size))
    start = _Minres(
        iterations=jnp.int32(0),
        x=zero,
        v=right * divide(1.0, size),
        last_v=zero,
        beta=0 * size,
        w=zero,
        last_w=zero,
        rotation=no_rotation,
        last_rotation=no_rotation,
        left=size,
    )
    return iterate(goes_on, step, start).x


class _Residuals(NamedTuple):
    found: Iterate
    directions: Array  # These are the last few, as rows,
    images: Array  # and their images, which are orthonormal.
    goes_on: Array


def conjugate_residuals(
    product: Callable[[Array], tuple[Array, Array]],
    right: Array,
    forcing: Array | float,
    limit: Array | int,
    depth: int,
    radius: Array | None = None,
    noise: Array | None = None,
) -> Iterate:
    """Minimise ‖right − Jx‖ for a J that need not be symmetric.

    Args:
        product: Maps a residual to a search direction, and to J times that direction.
        forcing: The iteration ends once the residual has fallen by this factor,
        limit: after this many products,
        radius: or once x is longer than this.
        depth: How many earlier directions each new one is made conjugate to.
        noise: The error of J. The iteration ends before a step in which that outweighs the gain.
    """
    stop = forcing * norm(right)

    def step(old: _Residuals) -> _Residuals:
        x, residual, iterations = old.found
        direction, image = product(residual)
        first_length = norm(direction)
        overlap = matmul(old.images, image)
        direction -= matmul(overlap, old.directions)
        image -= matmul(overlap, old.images)

        size = norm(image)
        is_usable = jnp.isfinite(size) & (size > epsilon(right) * norm(overlap))
        if noise is not None:
            best_length = dot(image, residual) / size**2
            gain = norm(residual) - norm(residual - best_length * image)
            is_usable &= noise * jnp.abs(best_length) * (norm(direction) + first_length) < gain
        direction = jnp.where(is_usable, direction / size, 0)
        image = jnp.where(is_usable, image / size, 0)

        length = dot(image, residual)
        new = Iterate(x + length * direction, residual - length * image, iterations + 1)
        goes_on = is_usable & (norm(new.residual) > stop) & (new.iterations < limit)
        if radius is not None:
            goes_on &= norm(new.x) < radius
        slot = iterations % depth
        return _Residuals(
            found=new,
            directions=old.directions.at[slot].set(direction),
            images=old.images.at[slot].set(image),
            goes_on=goes_on,
        )

    empty = jnp.zeros((depth, len(right)), right.dtype)
    first = Iterate(jnp.zeros_like(right), right, jnp.int32(0))
    start = _Residuals(found=first, directions=empty, images=empty, goes_on=stop > 0)
    return iterate(lambda state: state.goes_on, step, start).found


class _Mixing(NamedTuple):
    """The state of Anderson's method."""

    iterations: Array
    z: Array
    move: Array  # This is f(z).
    next_z: Array
    least_norm: Array  # This is the least ‖f‖ so far.
    is_plain: Array  # next_z is z + f(z), which needs no check.
    move_changes: Array  # These are the last few changes of f, as rows of unit length,
    image_changes: Array  # the changes of z + f(z) that go with them,
    gram: Array  # and the inner products of the former.


def anderson(
    f: Map, z: Array, stop: Array, limit: Array, depth: int, mix: Array | bool = True
) -> Iterate:
    """Solve f(z) = 0 by z ← z + f(z), mixed over the last `depth` steps, until ‖f‖ ≤ `stop`."""

    def step(old: _Mixing) -> _Mixing:
        move = f(old.next_z)
        size = norm(move)
        is_accepted = old.is_plain | (size <= _ANDERSON_SETBACK * old.least_norm)

        # The first step has no predecessor. A step that is undone still teaches a secant.
        has_secant = (old.iterations > 0) & jnp.isfinite(size)
        change = jnp.where(has_secant, move - old.move, 0)
        scale = divide(1.0, norm(change))
        image_change = jnp.where(has_secant, scale * (old.next_z - old.z + change), 0)
        slot = old.iterations % depth
        move_changes = old.move_changes.at[slot].set(scale * change)
        image_changes = old.image_changes.at[slot].set(image_change)
        column = matmul(move_changes, move_changes[slot])
        gram = old.gram.at[slot].set(column).at[:, slot].set(column)

        # Combine the secants so that they cancel as much of the move as they can.
        z, move = select(is_accepted, (old.next_z, move), (old.z, old.move))
        shift = jnp.asarray(epsilon(z) ** _ANDERSON_SHIFT_POWER, z.dtype)
        factor = shifted_cholesky(gram, shift).triangle
        is_mixed = is_accepted & mix
        weights = jnp.where(is_mixed, factor.solve(matmul(move_changes, move)[None])[0], 0)
        return _Mixing(
            iterations=old.iterations + 1,
            z=z,
            move=move,
            next_z=z + move - matmul(weights, image_changes),
            least_norm=jnp.fmin(old.least_norm, size),
            is_plain=~is_mixed,
            move_changes=move_changes,
            image_changes=image_changes,
            gram=gram,
        )

    def goes_on(state: _Mixing) -> Array:
        return (state.iterations < limit) & (state.least_norm > stop)

    empty = jnp.zeros((depth, len(z)), z.dtype)
    start = _Mixing(
        iterations=jnp.int32(0),
        z=z,
        move=z,
        next_z=z,
        least_norm=jnp.array(jnp.inf, z.dtype),
        is_plain=jnp.array(True),
        move_changes=empty,
        image_changes=empty,
        gram=jnp.zeros((depth, depth), z.dtype),
    )
    last = iterate(goes_on, step, start)
    return Iterate(last.z + last.move, last.move, last.iterations)


class _Chebyshev(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    ratio: Array  # The last iteration multiplied the error's bound by this.
    error: Array  # This bounds |1 − x·p(x)| on the interval.


def chebyshev(product: Map, right: Array, low: Array, high: Array, degree: Array) -> Array:
    """Return p(B)·right for a polynomial p near 1/x on [low, high], by Chebyshev's iteration.

    It is scaled so that 0 < x·p(x) ≤ 1 on all of (0, high].
    """
    middle = (high + low) / 2
    half_width = (high - low) / 2

    def step(_: Array, old: _Chebyshev) -> _Chebyshev:
        residual = old.residual - product(old.direction)
        ratio = half_width / (2 * middle - half_width * old.ratio)
        direction = ratio * old.ratio * old.direction + 2 * ratio / half_width * residual
        return _Chebyshev(old.x + direction, residual, direction, ratio, old.error * ratio)

    first = right / middle
    ratio = half_width / middle
    start = _Chebyshev(x=first, residual=right, direction=first, ratio=ratio, error=ratio)
    last = repeat(degree - 1, step, start)
    return last.x / (1 + last.error)
