"""A JAX function inside PyTorch's autograd. The two share memory through DLPack, and JAX works in 64 bits."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import Any

import jax
import torch
from jax import Array
from torch import Tensor

from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.routines import with_chosen

# A DataLoader forks, and JAX warns of that. Workers that only load data are safe, and jaxsdp refuses to run in them.
warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX is multithreaded", RuntimeWarning)

Function = Callable[..., tuple[Array, ...]]


@cache
def _jax_has(device_type: str) -> bool:
    try:
        return bool(jax.devices(device_type))
    except RuntimeError:
        return False


def _to_jax(tensor: Tensor) -> Array:
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return jax.dlpack.from_dlpack((tensor if _jax_has(tensor.device.type) else tensor.cpu()).contiguous())


def _to_torch(array: Array, device: torch.device) -> Tensor:
    return torch.from_dlpack(array.block_until_ready()).to(device)


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Function, is_recorded: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.moves = moves = tuple(is_recorded and tensor.requires_grad for tensor in tensors)
        context.save_for_backward(*tensors)  # JAX may keep their memory, so PyTorch must notice a change in place
        with jax.enable_x64(True):
            arrays = list(map(_to_jax, tensors))
            if any(moves):
                results, context.pull = jax.vjp(
                    lambda *moving: function(*with_chosen(arrays, moves, moving)), *compress(arrays, moves)
                )
            else:
                results = function(*arrays)
            return tuple(_to_torch(result, tensors[0].device if tensors else torch.device("cpu")) for result in results)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        """PyTorch's complex gradient is the conjugate of JAX's."""
        refuse_if_forked()
        moving = compress(context.saved_tensors, context.moves)
        with jax.enable_x64(True):
            pulled = context.pull(tuple(_to_jax(gradient.conj()) for gradient in gradients))
            found = [
                _to_torch(part, own.device).conj().resolve_conj() for part, own in zip(pulled, moving, strict=True)
            ]
        return None, None, *with_chosen([None] * len(context.moves), context.moves, found)


def through_jax(function: Function, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The results are on the device of the first tensor."""
    refuse_if_forked()
    return _Bridge.apply(function, torch.is_grad_enabled(), *tensors)
