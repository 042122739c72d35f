"""A JAX function inside PyTorch's autograd. Each of its rules is another JAX function on the same bridge."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import torch
from jax import Array
from torch import Tensor

from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.precision import all_in_float64
from jaxsdp._backend.routines import Mask, with_chosen
from jaxsdp._backend.tracing import is_traced

# Or JAX would take three quarters of a GPU's memory at its first use.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# A DataLoader forks, and JAX warns of that. Workers that only load data are safe, and jaxsdp refuses to run in them.
warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX is multithreaded", RuntimeWarning)

Flat = Callable[..., Sequence[Array]]


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _inexact_results(function: Flat, arrays: Sequence[Array], moves: Mask, *moving: Array) -> tuple[list, list]:
    """And then all results."""
    results = list(map(jnp.asarray, function(*with_chosen(arrays, moves, moving))))
    return [part for part in results if jnp.issubdtype(part.dtype, jnp.inexact)], results


class _Call:
    """If `recorded` arguments are given, it keeps their pullback, so that a first gradient solves nothing again."""

    def __init__(self, function: Flat, recorded: Mask = ()) -> None:
        self.function, self.recorded = function, recorded
        self._pull: Callable | None = None

    def _linearise(self, arrays: Sequence[Array], moves: Mask) -> tuple[Callable, list[Array]]:
        own = partial(_inexact_results, self.function, arrays, moves)
        return jax.vjp(own, *compress(arrays, moves), has_aux=True)[1:]

    def run(self, arrays: Sequence[Array]) -> Sequence[Array]:
        if not any(self.recorded):
            return self.function(*arrays)
        self._pull, results = self._linearise(arrays, self.recorded)
        return results

    def pull(self, moves: Mask, *given: Array) -> list[Array]:
        """From the arguments and the results' gradients. PyTorch's complex gradient is the conjugate of JAX's."""
        arrays, gradients = given[: len(moves)], given[len(moves) :]
        kept = self._pull if moves == self.recorded and not is_traced(arrays) else None
        return list(map(_conjugate, (kept or self._linearise(arrays, moves)[0])(list(map(_conjugate, gradients)))))

    def push(self, moves: Mask, *given: Array) -> list[Array]:
        arrays, tangents = given[: len(moves)], given[len(moves) :]
        own = partial(_inexact_results, self.function, arrays, moves)
        return jax.jvp(own, tuple(compress(arrays, moves)), tangents, has_aux=True)[1]


def _conjugate(array: Array) -> Array:
    return array.conj() if array.dtype.kind == "c" else array


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        refuse_if_forked()
        with all_in_float64():
            plain = (tensor.detach().resolve_conj().resolve_neg().contiguous() for tensor in tensors)
            results = call.run(list(map(jax.dlpack.from_dlpack, plain)))
            # Copies, since JAX may keep a result for the gradient, and the caller may change it in place.
            return tuple(torch.from_dlpack(jnp.asarray(part).block_until_ready()).clone() for part in results)

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        context.call, *tensors = inputs
        context.is_inexact = tuple(map(is_inexact, output))
        context.mark_non_differentiable(*(part for part in output if not is_inexact(part)))
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        moves, given = tuple(context.needs_input_grad[1:]), compress(gradients, context.is_inexact)
        found = _Bridge.apply(_Call(partial(context.call.pull, moves)), *context.saved_tensors, *given)
        return None, *with_chosen([None] * len(moves), moves, found)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        moves = tuple(map(is_inexact, context.saved_tensors))
        push = _Call(partial(context.call.push, moves))
        found = _Bridge.apply(push, *context.saved_tensors, *compress(tangents, moves))
        return tuple(with_chosen([None] * len(context.is_inexact), context.is_inexact, found))

    @staticmethod
    def vmap(_: object, axes: tuple[int | None, ...], call: _Call, *tensors: Tensor) -> tuple[tuple, tuple]:
        results = through_jax(jax.vmap(call.function, axes[1:]), tensors)
        return results, (0,) * len(results)


def through_jax(function: Flat, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """JAX works in 64-bit mode and shares the tensors' memory, so nothing may change them later."""
    recorded = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
    return _Bridge.apply(_Call(function, recorded), *tensors)
