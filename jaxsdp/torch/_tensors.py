"""Move values between PyTorch's tensors and JAX's arrays."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import jax
import jax.numpy as jnp
import torch
from jax import Array
from torch import Tensor


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def home_of(tensors: Sequence[Tensor]) -> torch.device:
    """Return the device for a call's results: the first that is not the CPU, as in PyTorch."""
    others = (tensor.device for tensor in tensors if tensor.device.type != "cpu")
    return next(others, torch.device("cpu"))


def working_device(tensors: Sequence[Tensor]) -> torch.device:
    """Return the device on which JAX works: that of the tensors if JAX has it, or else the CPU."""
    home = home_of(tensors)
    return home if _jax_has(home.type) else torch.device("cpu")


@cache
def _jax_has(device_type: str) -> bool:
    try:
        return bool(jax.devices(device_type))
    except RuntimeError:
        return False


def as_arrays(tensors: Sequence[Tensor]) -> list[Array]:
    """Copy tensors into JAX's arrays, on the same device."""
    arrays = []
    for tensor in tensors:
        # JAX wants the strides of a fresh tensor, even along an axis of length one.
        fresh = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
        fresh.copy_(tensor.detach())
        with _selected(tensor.device):
            arrays.append(jax.dlpack.from_dlpack(fresh))
    return arrays


def as_tensors(arrays: Sequence[Array], device: torch.device) -> tuple[Tensor, ...]:
    """Copy arrays into tensors. JAX may keep an array, and the caller may change a tensor."""
    with _selected(device):
        lent = [torch.from_dlpack(jnp.asarray(array).block_until_ready()) for array in arrays]
        copies = tuple(tensor.to(device, copy=True) for tensor in lent)
        if device.type == "cuda":
            # A GPU copies later, and JAX may reuse its memory as soon as this returns.
            torch.cuda.current_stream(device).synchronize()
    return copies


def _selected(device: torch.device) -> AbstractContextManager:
    """Make a GPU the current one, since PyTorch exchanges the memory of no other."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
