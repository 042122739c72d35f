"""Run a batch in pieces of a standard size, so that different batch sizes share one program.

On a CPU the pieces are small, and threads run them on all cores. An accelerator is fastest on the
whole batch, so there the batch is a single piece whose size is rounded up.

A piece that the batch does not fill is padded with copies of the batch's last member. A copy needs
the same steps as that member, so it never prolongs a loop. Its cotangents are zero, so it adds
nothing to the gradient of a shared argument. Its results are dropped.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsdp._backend.devices import current_device, is_on
from jaxsdp._backend.executables import executable
from jaxsdp._backend.machine import usable_cores
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.routines import (
    Avals,
    Axes,
    Batched,
    Call,
    Mask,
    Outline,
    Routine,
    Tangent,
    Transposed,
    inexact_mask,
    negated,
    with_chosen,
)
from jaxsdp._backend.threads import fewer_blas_threads
from jaxsdp._backend.tracing import Numeric, arrays_of, setting

# On a CPU, overhead outweighs the work of a piece with fewer members than this, and a piece with
# more leaves the other cores idle.
_CPU_PIECE_MEMBERS = 16
# A piece on a CPU has fewer members if their arguments would have more entries than this. Large
# members have little overhead to share, and padding with them is expensive.
_CPU_PIECE_ENTRIES = 2**17
# An accelerator mostly waits for the launches of a small batch, so padding that to a power of two
# costs little. If the arguments have more entries than this, padding costs time and memory, and
# the size is only rounded up to so many binary digits. That adds less than a quarter.
_SMALL_BATCH_ENTRIES = 2**22
_LARGE_BATCH_DIGITS = 3


class Pieces(NamedTuple):
    """How a batched routine is run in pieces.

    Attributes:
        routine: The routine for one piece.
        size: The number of members in a piece.
        members: The number of members in the whole batch.
        axes: The batch axis of each argument.
        is_cotangent: For each argument, whether it is a cotangent, which must count only once.
        result_axes: The batch axis of each result.
        is_summed: For each result, whether it is a sum over the members, as the gradient of a
            shared argument is. Any other result without a batch axis is the same in all pieces.
    """

    routine: Routine
    size: int
    members: int
    axes: Axes
    is_cotangent: Mask
    result_axes: Axes
    is_summed: Mask


def run(routine: Routine, arrays: Sequence[Array], results: Avals) -> list[Array]:
    """Run a routine on known arrays, in pieces if it is batched and lies on one device."""
    device = current_device()
    pieces = _plan(routine)
    if pieces is None or not all(is_on(device, array) for array in arrays):
        return executable(routine)(*arrays)
    if pieces.members == 0:
        return _run_empty(routine, pieces, arrays, results)
    if _is_on_accelerator():
        return _run_as_one_piece(pieces, arrays)
    return _run_on_threads(pieces, arrays)


def batch_outline(routine: Batched) -> Outline:
    """Derive a batch's outline from that of one piece, so that the whole batch is never traced."""
    pieces = _plan_batch(routine)
    avals, notes = executable(pieces.routine).outline
    return Outline(_resized(avals, pieces.result_axes, pieces.members), notes)


# Planning.


def _is_on_accelerator() -> bool:
    return current_device().platform != "cpu"


def _piece_size(members: int, member_entries: int) -> int:
    """Choose the members of a piece, given the entries of one member's arguments."""
    if not _is_on_accelerator():
        fitting = max(_CPU_PIECE_ENTRIES // max(member_entries, 1), 1)
        return min(2 ** (fitting.bit_length() - 1), _CPU_PIECE_MEMBERS)
    power_of_two = 2 ** max(members - 1, 0).bit_length()
    if members * member_entries <= _SMALL_BATCH_ENTRIES:
        return power_of_two
    spacing = max(power_of_two // 2**_LARGE_BATCH_DIGITS, 1)
    return math.ceil(members / spacing) * spacing


def _plan(routine: Routine) -> Pieces | None:
    """Plan the pieces of a batched routine or of its derivative. Return None if it runs whole."""
    if isinstance(routine, Call):
        return None
    if isinstance(routine, Batched):
        return _plan_batch(routine)
    base = _plan(routine.base)
    if base is None:
        return None
    if isinstance(routine, Tangent):
        return _plan_tangent(routine, base)
    assert isinstance(routine, Transposed)
    return _plan_transposed(routine, base)


def _plan_batch(routine: Batched) -> Pieces:
    members = 0
    member_entries = 0
    for (shape, _), axis in zip(routine.avals, routine.axes, strict=True):
        if axis is not None:
            members = shape[axis]
            member_entries += math.prod(shape[:axis] + shape[axis + 1 :])
    size = _piece_size(members, member_entries)
    piece = replace(routine, avals=_resized(routine.avals, routine.axes, size))
    has_axis = executable(piece).outline.notes
    return Pieces(
        routine=piece,
        size=size,
        members=members,
        axes=routine.axes,
        is_cotangent=(False,) * len(routine.axes),
        result_axes=tuple(0 if flag else None for flag in has_axis),
        is_summed=(False,) * len(has_axis),
    )


def _plan_tangent(routine: Tangent, base: Pieces) -> Pieces:
    """Treat each tangent as the base treats the array that it belongs to."""
    is_inexact = inexact_mask(executable(base.routine).outline.avals)
    axes = (*base.axes, *compress(base.axes, routine.has_tangent))
    return base._replace(
        routine=replace(routine, base=base.routine, avals=_resized(routine.avals, axes, base.size)),
        axes=axes,
        is_cotangent=(*base.is_cotangent, *compress(base.is_cotangent, routine.has_tangent)),
        result_axes=tuple(compress(base.result_axes, is_inexact)),
        is_summed=tuple(compress(base.is_summed, is_inexact)),
    )


def _plan_transposed(routine: Transposed, base: Pieces) -> Pieces | None:
    """Swap the roles of the base's results and linear arguments. A shared argument gives a sum."""
    is_known = negated(routine.is_linear)
    axes = (*compress(base.axes, is_known), *compress(base.result_axes, routine.is_used))
    result_axes = tuple(compress(base.axes, routine.is_linear))
    is_summed = tuple(axis is None for axis in result_axes)
    is_transposed_again = any(base.is_cotangent)
    if is_transposed_again and (any(base.is_summed) or any(is_summed)):
        # Every member needs the cotangent of a sum, but `_cut` gives it to the first piece only.
        return None
    return base._replace(
        routine=replace(routine, base=base.routine, avals=_resized(routine.avals, axes, base.size)),
        axes=axes,
        is_cotangent=(*compress(base.is_cotangent, is_known), *[True] * sum(routine.is_used)),
        result_axes=result_axes,
        is_summed=is_summed,
    )


def _resized(avals: Avals, axes: Axes, size: int) -> Avals:
    """Give every batch axis the length `size`."""
    return tuple(
        (shape if axis is None else (*shape[:axis], size, *shape[axis + 1 :]), dtype)
        for (shape, dtype), axis in zip(avals, axes, strict=True)
    )


# Running.


def _run_on_threads(pieces: Pieces, arrays: Sequence[Array]) -> list[Array]:
    """Run the pieces on a CPU. NumPy cuts and joins them, so a new batch size compiles nothing."""
    program = executable(pieces.routine)
    whole = list(map(np.asarray, arrays))
    # JAX's settings belong to a thread, so each worker must repeat those of the caller.
    device = current_device()
    is_64_bit = setting("jax_enable_x64")
    precision = setting("jax_default_matmul_precision")

    def run_piece(first: int) -> list[np.ndarray]:
        arguments: list = _cut(whole, pieces.axes, pieces.is_cotangent, first, pieces.size)
        with (
            jax.enable_x64(is_64_bit),
            jax.default_matmul_precision(precision),
            jax.default_device(device),
        ):
            return list(map(np.asarray, program(*arguments)))

    firsts = range(0, pieces.members, pieces.size)
    with fewer_blas_threads():
        if len(firsts) == 1:
            by_piece = [run_piece(0)]
        else:
            by_piece = list(_workers(usable_cores()).map(run_piece, firsts))
    by_result = zip(*by_piece, strict=True)
    joined = list(map(_join, by_result, pieces.result_axes, pieces.is_summed))
    return jax.device_put(_trim(joined, pieces.result_axes, pieces.members))


def _run_as_one_piece(pieces: Pieces, arrays: Sequence[Array]) -> list[Array]:
    """Run a padded batch on an accelerator, without a copy to the host.

    A new batch size compiles only the two small programs that pad and trim.
    """
    program = executable(pieces.routine)
    if pieces.members == pieces.size:
        return program(*arrays)
    with in_64_bits(pieces.routine.is_wide):
        # Only the batched arrays pass through this program, which would copy the shared ones.
        is_batched = tuple(axis is not None for axis in pieces.axes)
        padded = _cut_on_device(
            list(compress(arrays, is_batched)),
            axes=tuple(compress(pieces.axes, is_batched)),
            is_cotangent=tuple(compress(pieces.is_cotangent, is_batched)),
            first=0,
            size=pieces.size,
        )
        results = program(*with_chosen(arrays, is_batched, padded))
        return _trim_on_device(results, axes=pieces.result_axes, members=pieces.members)


def _run_empty(
    routine: Routine, pieces: Pieces, arrays: Sequence[Array], results: Avals
) -> list[Array]:
    """Run a batch that has no member to pad with. Its sums over the members are zero."""
    is_batched = tuple(axis is not None for axis in pieces.axes)
    if any(compress(pieces.is_cotangent, negated(is_batched))):
        # The cotangent of a shared result adds to those sums, and zeros as members could spoil it.
        return executable(routine)(*arrays)
    values = [np.zeros(shape, dtype) for shape, dtype in results]
    is_shared = tuple(
        axis is None and not is_summed
        for axis, is_summed in zip(pieces.result_axes, pieces.is_summed, strict=True)
    )
    if any(is_shared):
        # A shared result does not depend on the members, so zeros can stand in for them.
        zeros = [np.zeros(*aval) for aval in compress(pieces.routine.avals, is_batched)]
        found = executable(pieces.routine)(*with_chosen(arrays, is_batched, zeros))
        values = with_chosen(values, is_shared, list(compress(found, is_shared)))
    return jax.device_put(values)


@lru_cache(1)
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxsdp")


def _cut(
    arrays: Sequence[Numeric], axes: Axes, is_cotangent: Mask, first: int, size: int
) -> list[Numeric]:
    """Return the arguments of the piece that begins at the member `first`, padded to `size`."""

    def cut(array: Numeric, axis: int | None, is_cotangent: bool) -> Numeric:
        xp = arrays_of(array)
        if axis is None:
            return xp.zeros_like(array) if is_cotangent and first > 0 else array
        part = _members(array, axis, first, first + size)
        if part.shape[axis] == size:
            return part
        widths = [(0, 0)] * part.ndim
        widths[axis] = (0, size - part.shape[axis])
        return xp.pad(part, widths, "constant" if is_cotangent else "edge")

    return list(map(cut, arrays, axes, is_cotangent))


def _join(parts: tuple[np.ndarray, ...], axis: int | None, is_summed: bool) -> np.ndarray:
    """Combine one result of all the pieces."""
    if axis is not None:
        return np.concatenate(parts, axis)
    return np.sum(parts, 0) if is_summed else parts[0]


def _trim(results: Sequence[Numeric], axes: Axes, members: int) -> list[Numeric]:
    """Drop the results of the padding."""
    return [
        result if axis is None else _members(result, axis, 0, members)
        for result, axis in zip(results, axes, strict=True)
    ]


def _members(array: Numeric, axis: int, start: int, stop: int) -> Numeric:
    return array[(*[slice(None)] * axis, slice(start, stop))]


_cut_on_device = jax.jit(_cut, static_argnames=("axes", "is_cotangent", "first", "size"))
_trim_on_device = jax.jit(_trim, static_argnames=("axes", "members"))
