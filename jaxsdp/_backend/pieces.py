"""Run a batch in pieces of a fixed size, so that all batch sizes share a program, and threads can use all cores."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.devices import current_device, is_on
from jaxsdp._backend.executables import executable
from jaxsdp._backend.machine import usable_cores
from jaxsdp._backend.routines import Avals, Batched, Call, Outline, Routine, Tangent, Transposed
from jaxsdp._backend.threads import fewer_blas_threads
from jaxsdp._backend.tracing import setting

Axes = tuple[int | None, ...]

# Members of a piece. In a smaller one overhead outweighs the work, and a larger one idles the other cores.
_LARGEST_PIECE = 16
_PIECE_ENTRIES = (
    2**17
)  # of its arguments. Larger members need no company, and padding with them would be dear.


class Pieces(NamedTuple):
    routine: Routine  # of one piece
    axes: Axes  # of the batch, in the arguments and below in the results
    result_axes: Axes
    is_summed: tuple[
        bool, ...
    ]  # for each result without that axis, whether it is a sum over the members
    is_cotangent: tuple[bool, ...]  # for each argument; such a one must count only once
    members: int
    size: int  # of a piece


def _resized(avals: Avals, axes: Axes, size: int) -> Avals:
    return tuple(
        (shape if axis is None else (*shape[:axis], size, *shape[axis + 1 :]), dtype)
        for (shape, dtype), axis in zip(avals, axes, strict=True)
    )


def in_pieces(routine: Routine) -> Pieces | None:
    """For a batched routine and those derived from it, on a CPU."""
    if isinstance(routine, Call) or current_device().platform != "cpu":
        return None
    if isinstance(routine, Batched):
        batched = [
            (shape, axis)
            for (shape, _), axis in zip(routine.avals, routine.axes, strict=True)
            if axis is not None
        ]
        entries = sum(math.prod((*shape[:axis], *shape[axis + 1 :])) for shape, axis in batched)
        size = min(
            2 ** max((_PIECE_ENTRIES // max(entries, 1)).bit_length() - 1, 0), _LARGEST_PIECE
        )
        piece = replace(routine, avals=_resized(routine.avals, routine.axes, size))
        result_axes = tuple(0 if flag else None for flag in executable(piece).outline.notes)
        no_sums = (False,) * len(result_axes)
        members = batched[0][0][batched[0][1]]
        return Pieces(
            piece, routine.axes, result_axes, no_sums, (False,) * len(routine.axes), members, size
        )
    if (base := in_pieces(routine.base)) is None:
        return None
    if isinstance(routine, Tangent):
        is_inexact = [
            jnp.issubdtype(dtype, jnp.inexact)
            for _, dtype in executable(base.routine).outline.avals
        ]
        axes = (*base.axes, *compress(base.axes, routine.moves))
        is_cotangent = (*base.is_cotangent, *compress(base.is_cotangent, routine.moves))
        result_axes = tuple(compress(base.result_axes, is_inexact))
        is_summed = tuple(compress(base.is_summed, is_inexact))
    else:
        assert isinstance(routine, Transposed)
        is_known = [not flag for flag in routine.is_linear]
        axes = (*compress(base.axes, is_known), *compress(base.result_axes, routine.is_used))
        is_cotangent = (*compress(base.is_cotangent, is_known), *(True,) * sum(routine.is_used))
        result_axes = tuple(compress(base.axes, routine.is_linear))
        is_summed = tuple(axis is None for axis in result_axes)
        if any(base.is_cotangent) and (
            any(base.is_summed) or any(is_summed)
        ):  # a second transposition of a sum
            return None
    derived = replace(routine, base=base.routine, avals=_resized(routine.avals, axes, base.size))
    return Pieces(derived, axes, result_axes, is_summed, is_cotangent, base.members, base.size)


def batch_outline(routine: Batched) -> Outline:
    """From that of a piece if there are any, so that the whole batch is never traced."""
    if (pieces := in_pieces(routine)) is None:
        return executable(routine).outline
    avals, notes = executable(pieces.routine).outline
    return Outline(_resized(avals, pieces.result_axes, pieces.members), notes)


def run(routine: Routine, arrays: Sequence[Array], results: Avals) -> list[Array]:
    device = current_device()
    if (pieces := in_pieces(routine)) is None or not all(is_on(device, array) for array in arrays):
        return executable(routine)(*arrays)
    if not pieces.members:
        return jax.device_put([np.zeros(shape, dtype) for shape, dtype in results])
    program = executable(pieces.routine)
    given = list(map(np.asarray, arrays))
    is_wide = setting("jax_enable_x64")
    precision = setting("jax_default_matmul_precision")

    def solve(first: int) -> list[np.ndarray]:
        own = (
            _cut(*each, first, pieces.size)
            for each in zip(given, pieces.axes, pieces.is_cotangent, strict=True)
        )
        # JAX's settings belong to a thread.
        with (
            jax.enable_x64(is_wide),
            jax.default_matmul_precision(precision),
            jax.default_device(device),
        ):
            return list(map(np.asarray, program(*own)))  # type: ignore[arg-type]

    firsts = range(0, pieces.members, pieces.size)
    with fewer_blas_threads():
        found = (
            [solve(0)] if len(firsts) == 1 else list(_helpers(usable_cores()).map(solve, firsts))
        )
    joined = zip(zip(*found, strict=True), pieces.result_axes, pieces.is_summed, strict=True)
    return jax.device_put([_join(*each, pieces.members) for each in joined])


@lru_cache(1)
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxsdp")


def _cut(
    array: np.ndarray, axis: int | None, is_cotangent: bool, first: int, size: int
) -> np.ndarray:
    """The last piece is filled up with copies of its last member, whose cotangents are zero."""
    if axis is None:
        return np.zeros_like(array) if is_cotangent and first else array
    part = array[(*(slice(None),) * axis, slice(first, first + size))]
    if part.shape[axis] == size:
        return part
    widths = [(0, (size - part.shape[axis]) * (k == axis)) for k in range(part.ndim)]
    return np.pad(part, widths, "constant") if is_cotangent else np.pad(part, widths, "edge")


def _join(
    parts: tuple[np.ndarray, ...], axis: int | None, is_summed: bool, members: int
) -> np.ndarray:
    if axis is None:
        return np.sum(parts, 0) if is_summed else parts[0]
    return np.concatenate(parts, axis)[(*(slice(None),) * axis, slice(members))]
