"""`function` turns a JAX function of pytrees of arrays into one of pytrees of tensors."""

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

    The result has reverse mode, forward mode and higher derivatives. It works under `torch.func`
    and `torch.vmap`.

    Args:
        f: A JAX function that takes and returns any pytrees. It runs in float64. Arguments that
            are not tensors reach it unchanged. When PyTorch records gradients, JAX also traces the
            function, so it must have no side effects.

    Returns:
        A function that takes tensors where `f` takes arrays. Its results are tensors in the
        precision of its arguments, and on their device.

    Raises:
        InputError: If `f` is not callable.
    """
    if not callable(f):
        raise InputError(f"function needs a JAX function, got {type(f).__name__}")

    @torch.compiler.disable
    @wraps(f)
    def wrapped(*arguments: PyTree, **named: PyTree) -> PyTree:
        results = in_float64(f, arguments, named, may_change=True)
        return converted_like((arguments, named), results)

    return wrapped


def _widened(device: torch.device, tensor: Tensor) -> Tensor:
    """Copy a tensor to a device and to 64 bits. It moves first, as Apple's GPUs lack float64."""
    dtype = torch.promote_types(tensor.dtype, torch.float64) if is_inexact(tensor) else tensor.dtype
    return tensor.to(device).to(dtype, copy=True)


def in_float64(
    f: Callable[..., PyTree], arguments: tuple, named: dict[str, PyTree], may_change: bool
) -> PyTree:
    """Call `f(*arguments, **named)` with float64 arrays in place of the tensors.

    The results are tensors, in the dtypes and on the device that JAX gave them. See `through_jax`
    for `may_change`.
    """
    leaves, tree = jax.tree.flatten((arguments, named))
    is_tensor = tuple(isinstance(leaf, Tensor) for leaf in leaves)
    tensors = list(compress(leaves, is_tensor))
    # A derivative reads NumPy's arrays later, when the caller may have changed them.
    others = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    others = with_chosen(others, is_tensor, [None] * len(tensors))
    is_narrow = any(is_inexact(part) and part.dtype.to_real() != torch.float64 for part in tensors)
    result_trees: list[jax.tree_util.PyTreeDef] = []  # Only arrays can cross the bridge.

    def flat(*arrays: Array) -> list[Array]:
        arguments, named = jax.tree.unflatten(tree, with_chosen(others, is_tensor, arrays))
        with widened_from_float32(is_narrow):
            results, result_tree = jax.tree.flatten(f(*arguments, **named))
        result_trees.append(result_tree)
        return results

    widened = list(map(partial(_widened, working_device(tensors)), tensors))
    results = through_jax(flat, widened, may_change)
    return jax.tree.unflatten(result_trees[-1], results)


def converted_like(given: PyTree, results: PyTree) -> Any:
    """Convert results to the common precision of the given tensors, and to their device."""
    tensors = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, Tensor)]
    dtypes = [tensor.dtype.to_real() for tensor in tensors if is_inexact(tensor)]
    real_dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.get_default_dtype()
    return jax.tree.map(partial(_narrowed, real_dtype, home_of(tensors)), results)


def _narrowed(real_dtype: torch.dtype, device: torch.device, tensor: Tensor) -> Tensor:
    """Give a real or complex tensor this precision, and then move any tensor to the device."""
    if tensor.is_complex():
        tensor = tensor.to(torch.promote_types(real_dtype, torch.complex64))
    elif tensor.is_floating_point():
        tensor = tensor.to(real_dtype)
    return tensor.to(device)
