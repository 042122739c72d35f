"""Run a batch on all cores. XLA gives a program of small kernels about one, so threads run it on pieces."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.executables import executable, is_on_default_device
from jaxsdp._backend.machine import usable_cores
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.routines import Batched, Call, Kinds, Outline, Routine, Tangent, Transposed
from jaxsdp._backend.threads import fewer_blas_threads

Axes = tuple[int | None, ...]

_LEAST_PIECE = 4  # members; in a smaller one the kernels' overhead, which each piece pays, outweighs their work


class Pieces(NamedTuple):
    routine: Routine  # of one piece
    axes: Axes  # of the batch, in the arguments and below in the results
    result_axes: Axes
    members: int
    size: int  # of a piece


def _resized(kinds: Kinds, axes: Axes, size: int) -> Kinds:
    return tuple(
        (shape if axis is None else (*shape[:axis], size, *shape[axis + 1 :]), dtype)
        for (shape, dtype), axis in zip(kinds, axes, strict=True)
    )


def in_pieces(routine: Routine) -> Pieces | None:
    """For a batched routine and those derived from it, unless it is small or its members would have to be summed."""
    if isinstance(routine, Call):
        return None
    if isinstance(routine, Batched):
        members = next(
            shape[axis] for (shape, _), axis in zip(routine.kinds, routine.axes, strict=True) if axis is not None
        )
        if (count := min(usable_cores(), members // _LEAST_PIECE)) < 2 or jax.default_backend() != "cpu":
            return None
        piece = replace(routine, kinds=_resized(routine.kinds, routine.axes, size := -(-members // count)))
        result_axes = tuple(0 if flag else None for flag in executable(piece).outline.notes)
        return Pieces(piece, routine.axes, result_axes, members, size)
    if (base := in_pieces(routine.base)) is None:
        return None
    if isinstance(routine, Tangent):
        axes = (*base.axes, *compress(base.axes, routine.moves))
        is_inexact = (jnp.issubdtype(dtype, jnp.inexact) for _, dtype in executable(base.routine).outline.kinds)
        result_axes = tuple(compress(base.result_axes, is_inexact))
    else:
        assert isinstance(routine, Transposed)
        known = compress(base.axes, (not flag for flag in routine.is_linear))
        axes = (*known, *compress(base.result_axes, routine.is_used))
        if None in (result_axes := tuple(compress(base.axes, routine.is_linear))):
            return None
    derived = replace(routine, base=base.routine, kinds=_resized(routine.kinds, axes, base.size))
    return base._replace(routine=derived, axes=axes, result_axes=result_axes)


def batch_outline(routine: Batched) -> Outline:
    """From that of a piece if there are any, so that the whole batch is never traced."""
    if (pieces := in_pieces(routine)) is None:
        return executable(routine).outline
    kinds, notes = executable(pieces.routine).outline
    return Outline(_resized(kinds, pieces.result_axes, pieces.members), notes)


def run(routine: Routine, arrays: Sequence[Array]) -> list[Array]:
    """The last piece overlaps the one before it, so that all have one shape."""
    if (pieces := in_pieces(routine)) is None or not all(map(is_on_default_device, arrays)):
        return executable(routine)(*arrays)
    program, given = _in_any_thread(pieces.routine), list(map(np.asarray, arrays))
    firsts = range(0, pieces.members, pieces.size)

    def solve(first: int) -> list[np.ndarray]:
        start = min(first, pieces.members - pieces.size)
        own = (_part(array, axis, start, start + pieces.size) for array, axis in zip(given, pieces.axes, strict=True))
        results = zip(program(*own), pieces.result_axes, strict=True)
        return [_part(np.asarray(result), axis, first - start, pieces.size) for result, axis in results]

    with in_64_bits(routine.is_wide), fewer_blas_threads(), ThreadPoolExecutor(len(firsts)) as helpers:
        results = zip(zip(*helpers.map(solve, firsts), strict=True), pieces.result_axes, strict=True)
        return jax.device_put([parts[0] if axis is None else np.concatenate(parts, axis) for parts, axis in results])


def _in_any_thread(routine: Routine) -> Callable[..., list[Array]]:
    """JAX's settings belong to a thread, so it compiles in the caller's."""
    compiled, is_wide = executable(routine).compiled(), routine.is_wide or jax.config.values["jax_enable_x64"]

    def program(*arrays: np.ndarray) -> list[Array]:
        with jax.enable_x64(is_wide):
            return compiled(*arrays)

    return program


def _part(array: np.ndarray, axis: int | None, start: int, stop: int) -> np.ndarray:
    return array if axis is None else array[(*(slice(None),) * axis, slice(start, stop))]
