"""Unpack the batches of `vectorize=True` in `torch.autograd.functional`, and `is_grads_batched`.

They come from PyTorch's older `vmap`, which knows no rules for a custom function and has no public
interface. Each nested use of it has a *level*, counted from one.
"""

from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor


def batch_level(tensors: Sequence[Tensor]) -> int | None:
    """Return a level at which some of the tensors are batched, or None if none is batched."""
    batched = list(filter(torch._C._functorch.is_legacy_batchedtensor, tensors))
    if not batched:
        return None
    return next(level for level in count(1) if _has_level(batched[0], level))


def unbatched(tensors: Sequence[Tensor], level: int) -> tuple[list[Tensor], tuple[int | None, ...]]:
    """Make a level the first axis of each tensor that has it. Also return `jax.vmap`'s axes."""
    axes = tuple(0 if _has_level(tensor, level) else None for tensor in tensors)
    plain = [
        tensor if axis is None else torch._remove_batch_dim(tensor, level, 0, 0)
        for tensor, axis in zip(tensors, axes, strict=True)
    ]
    return plain, axes


def batched(tensors: Sequence[Tensor], level: int) -> tuple[Tensor, ...]:
    """Invert `unbatched`, for tensors that all have the axis."""
    return tuple(torch._add_batch_dim(tensor, 0, level) for tensor in tensors)


def _has_level(tensor: Tensor, level: int) -> bool:
    """Tell whether a tensor is batched at a level, by removing that level twice.

    A tensor without the level gains an axis of whatever length is asked for.
    """
    short, long = (torch._remove_batch_dim(tensor, level, length, 0) for length in (1, 2))
    return short.shape == long.shape
