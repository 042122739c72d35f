"""A JAX function of pytrees of arrays, as one of pytrees of tensors."""

from collections.abc import Callable
from functools import cache, partial, reduce, wraps
from itertools import compress
from typing import Any

import jax
import torch
from jax import Array
from torch import Tensor

from jaxsdp._backend.routines import with_chosen
from jaxsdp._backend.tracing import PyTree
from jaxsdp._errors import InputError
from jaxsdp.torch._bridge import is_inexact, through_jax


def function(f: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turn a JAX function of arrays into a differentiable function of tensors.

    It has forward mode and higher derivatives, and works under `torch.func` and `torch.vmap`.

    Args:
        f: It takes and returns any pytrees, and runs in float64. Arguments that are no tensors reach it unchanged.

    Returns:
        A function whose results are tensors, in its arguments' type and on the first one's device.
    """
    if not callable(f):
        raise InputError(f"function needs a JAX function, got {type(f).__name__}")

    @torch.compiler.disable
    @wraps(f)
    def wrapped(*arguments: PyTree, **named: PyTree) -> PyTree:
        return like((arguments, named), in_float64(f, *arguments, **named))

    return wrapped


@cache
def _jax_has(device_type: str) -> bool:
    try:
        return bool(jax.devices(device_type))
    except RuntimeError:
        return False


def _widened(tensor: Tensor) -> Tensor:
    """A copy. It moves first, since Apple's devices have no float64."""
    tensor = tensor if _jax_has(tensor.device.type) else tensor.cpu()
    return tensor.to(
        torch.promote_types(tensor.dtype, torch.float64) if is_inexact(tensor) else tensor.dtype, copy=True
    )


def in_float64(f: Callable[..., PyTree], /, *arguments: PyTree, **named: PyTree) -> PyTree:
    """The results as JAX gives them, but as tensors."""
    leaves, tree = jax.tree.flatten((arguments, named))
    is_tensor = tuple(isinstance(leaf, Tensor) for leaf in leaves)
    trees: list[jax.tree_util.PyTreeDef] = []
    others = with_chosen(leaves, is_tensor, [None] * len(leaves))

    def flat(*arrays: Array) -> list[Array]:
        arguments, named = jax.tree.unflatten(tree, with_chosen(others, is_tensor, arrays))
        results, result_tree = jax.tree.flatten(f(*arguments, **named))
        trees[:] = trees or [result_tree]
        return results

    results = through_jax(flat, list(map(_widened, compress(leaves, is_tensor))))
    return jax.tree.unflatten(trees[0], results)


def like(given: PyTree, results: PyTree) -> Any:
    """In the type of the given tensors, and on the first one's device."""
    tensors = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, Tensor)]
    kinds = [tensor.dtype.to_real() for tensor in tensors if is_inexact(tensor)]
    real = reduce(torch.promote_types, kinds) if kinds else torch.get_default_dtype()
    return jax.tree.map(partial(_narrowed, real, tensors[0].device if tensors else torch.device("cpu")), results)


def _narrowed(real: torch.dtype, device: torch.device, tensor: Tensor) -> Tensor:
    kind = torch.promote_types(real, torch.complex64) if tensor.is_complex() else real
    return (tensor.to(kind) if is_inexact(tensor) else tensor).to(device)
