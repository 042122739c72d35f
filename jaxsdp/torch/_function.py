"""A JAX function of pytrees of arrays, as one of pytrees of tensors."""

from collections.abc import Callable
from functools import partial, reduce, wraps
from itertools import compress
from typing import Any

import jax
import numpy as np
import torch
from jax import Array
from torch import Tensor

from jaxsdp._backend.precision import widened_from_float32
from jaxsdp._backend.routines import with_chosen
from jaxsdp._backend.tracing import PyTree
from jaxsdp._errors import InputError
from jaxsdp.torch._bridge import through_jax
from jaxsdp.torch._tensors import home_of, is_inexact, working_device


def function(f: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turn a JAX function of arrays into a differentiable function of tensors.

    It has forward mode and higher derivatives, and works under `torch.func` and `torch.vmap`.

    Args:
        f: It takes and returns any pytrees, and runs in float64. Arguments that are no tensors
            reach it unchanged. If gradients are recorded it is also traced, so it must be pure.

    Returns:
        A function whose results are tensors, in its arguments' type and on their device.
    """
    if not callable(f):
        raise InputError(f"function needs a JAX function, got {type(f).__name__}")

    @torch.compiler.disable
    @wraps(f)
    def wrapped(*arguments: PyTree, **named: PyTree) -> PyTree:
        return like((arguments, named), in_float64(f, arguments, named, may_change=True))

    return wrapped


def _widened(device: torch.device, tensor: Tensor) -> Tensor:
    """A copy. It moves first, since Apple's devices have no float64."""
    dtype = torch.promote_types(tensor.dtype, torch.float64) if is_inexact(tensor) else tensor.dtype
    return tensor.to(device).to(dtype, copy=True)


def in_float64(
    f: Callable[..., PyTree],
    arguments: tuple,
    named: dict[str, PyTree],
    may_change: bool,
) -> PyTree:
    """The results as JAX gives them, but as tensors. See `through_jax` for `may_change`."""
    leaves, tree = jax.tree.flatten((arguments, named))
    is_tensor = tuple(isinstance(leaf, Tensor) for leaf in leaves)
    tensors = list(compress(leaves, is_tensor))
    # A derivative reads NumPy's arrays later, when the caller may have changed them.
    others = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    others = with_chosen(others, is_tensor, [None] * len(tensors))
    is_narrow = any(is_inexact(part) and part.dtype.to_real() != torch.float64 for part in tensors)
    trees: list[jax.tree_util.PyTreeDef] = []

    def flat(*arrays: Array) -> list[Array]:
        arguments, named = jax.tree.unflatten(tree, with_chosen(others, is_tensor, arrays))
        with widened_from_float32(is_narrow):
            results, result_tree = jax.tree.flatten(f(*arguments, **named))
        trees.append(result_tree)
        return results

    widened = list(map(partial(_widened, working_device(tensors)), tensors))
    results = through_jax(flat, widened, may_change)
    return jax.tree.unflatten(trees[-1], results)


def like(given: PyTree, results: PyTree) -> Any:
    """In the type of the given tensors, and on their device."""
    tensors = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, Tensor)]
    kinds = [tensor.dtype.to_real() for tensor in tensors if is_inexact(tensor)]
    real = reduce(torch.promote_types, kinds) if kinds else torch.get_default_dtype()
    return jax.tree.map(partial(_narrowed, real, home_of(tensors)), results)


def _narrowed(real: torch.dtype, device: torch.device, tensor: Tensor) -> Tensor:
    kind = torch.promote_types(real, torch.complex64) if tensor.is_complex() else real
    return (tensor.to(kind) if is_inexact(tensor) else tensor).to(device)
