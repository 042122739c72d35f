"""Factor and solve with the strips of a sparse factor on an accelerator, many rows at once.

The results are those of `strips`. But there each turn of a loop handles one row, and on an
accelerator each turn launches kernels. Here a turn handles a window of independent strips, and the
count of turns is fixed, so the device never waits for the host to read a predicate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.indexing import take
from jaxsdp._backend.tracing import repeat
from jaxsdp._schur.strips import STRIP, Strips, Windows, usable_pivot


class _Progress(NamedTuple):
    inverses: Array  # the rows of L⁻¹ for each strip's triangle L
    factor: Array
    store: Array  # as rows of four, after the updates so far


def _window(windows: Windows, turn: Array) -> tuple[Array, Array]:
    """Return the indices of a turn, and which of them are real. The others repeat a real one."""
    index = windows.bounds[turn] + jnp.arange(windows.size, dtype=jnp.int32)
    stop = windows.bounds[turn + 1]
    is_real = index < stop
    return jnp.where(is_real, index, jnp.maximum(stop - 1, 0)), is_real


def _dropped_unless(is_real: Array, index: Array, target: Array) -> Array:
    """Point padding past the target's end, where a scatter drops it."""
    return jnp.where(is_real, index, len(target))


def _four_from(first: Array) -> Array:
    return first[:, None] + jnp.arange(STRIP, dtype=first.dtype)


def _inverse_triangles(blocks: Array, weights: Array) -> Array:
    """Return L⁻¹ for each block LLᵀ, computed row by row."""
    inverse = jnp.zeros_like(blocks)
    for i, unit in enumerate(jnp.eye(STRIP, dtype=blocks.dtype)):
        lower = (inverse * blocks[:, i, None]).sum(2)
        pivot = usable_pivot(blocks[:, i, i] - (lower**2).sum(1), weights[:, i])
        row = unit - (lower[..., None] * inverse).sum(1)
        inverse = inverse.at[:, i].set(row / jnp.sqrt(pivot)[:, None])
    return inverse


def factor_strips(store: Array, weights: Array, plan: Strips) -> tuple[Array, Array]:
    """Do what `strips.factor_strips` does."""
    run_lengths = plan.runs[:, 1] - plan.runs[:, 0]
    run_numbers = jnp.arange(len(plan.runs), dtype=jnp.int32)
    run_of_update = jnp.repeat(run_numbers, run_lengths, total_repeat_length=len(plan.targets))

    def one_turn(turn: Array, old: _Progress) -> _Progress:
        # Invert the pivot blocks of this turn's strips.
        strip, is_real = _window(plan.strip_windows, turn)
        slots = _four_from(STRIP * strip)
        blocks = take(old.store, take(plan.pivots, slots))
        triangles = _inverse_triangles(blocks, take(weights, slots))
        slots = _dropped_unless(is_real[:, None], slots, old.inverses)
        inverses = old.inverses.at[slots].set(triangles, mode="drop")

        # Divide the rows below each pivot block by it.
        row, is_real = _window(plan.row_windows, turn)
        triangles = take(inverses, _four_from(take(plan.read, row) % len(weights)))
        divided = (triangles * take(old.store, row)[:, None]).sum(2)
        factor = old.factor.at[_dropped_unless(is_real, row, old.factor)].set(divided, mode="drop")

        # Subtract the products of those rows from the later strips.
        update, is_real = _window(plan.update_windows, turn)
        runs = take(plan.runs, take(run_of_update, update))
        row_offsets = runs[:, 2]
        column_rows = runs[:, 3:]
        columns = take(factor, column_rows)
        products = (columns * take(factor, update - row_offsets)[:, None]).sum(2)
        targets = _dropped_unless(is_real, take(plan.targets, update), old.store)
        updated = old.store.at[targets].add(-products, mode="drop")
        return _Progress(inverses=inverses, factor=factor, store=updated)

    start = _Progress(
        inverses=jnp.zeros((len(plan.pivots), STRIP), store.dtype),
        factor=jnp.zeros((len(plan.written) + 1, STRIP), store.dtype),
        store=store.reshape(-1, STRIP),
    )
    done = repeat(plan.row_windows.count, one_turn, start, like=(weights, plan))
    factor = done.factor.at[plan.pivots].set(-done.inverses, mode="promise_in_bounds")
    return done.store.ravel(), factor


def sweep(x: Array, factor: Array, plan: Strips, is_backward: bool) -> Array:
    """Do what `strips.sweep` does."""
    turns = plan.sweep_windows.count

    def one_turn(turn: Array, x: Array) -> Array:
        row, is_real = _window(plan.sweep_windows, turns - 1 - turn if is_backward else turn)
        single = take(plan.written, row)
        four = _four_from(take(plan.read, row))
        entries = -take(factor, row)[..., None]
        is_below = single < four[:, 0]
        # Going forward, the rows below a triangle need its results. Going back, it needs theirs.
        if is_backward:
            for is_taken in is_real & is_below, is_real & ~is_below:
                targets = _dropped_unless(is_taken[:, None], four, x)
                x = x.at[targets].add(entries * take(x, single)[:, None], mode="drop")
        else:
            for is_taken in is_real & ~is_below, is_real & is_below:
                targets = _dropped_unless(is_taken, single, x)
                x = x.at[targets].add((entries * take(x, four)).sum(1), mode="drop")
        return x

    return repeat(turns, one_turn, x, like=factor)
