"""A JAX function inside PyTorch's autograd. Each of its rules is another JAX function on the same bridge."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.internals import eval_jaxpr, open_jaxpr
from jaxsdp._backend.precision import all_in_float64
from jaxsdp._backend.routines import Mask, with_chosen
from jaxsdp._backend.tracing import is_traced, without_derivatives
from jaxsdp._errors import InputError
from jaxsdp.torch._tensors import as_arrays, as_tensors, home_of, is_inexact
from jaxsdp.torch._vectorize import batch_level, batched, unbatched

# Or JAX would take three quarters of a GPU's memory at its first use.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# A DataLoader forks, and JAX warns of that. Workers that only load data are safe, and jaxsdp refuses to run in them.
warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX is multithreaded", RuntimeWarning)

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]


def _inexact_results(
    function: Flat, arrays: Sequence[Array], moves: Mask, *moving: Array
) -> tuple[list, list]:
    """And then all results."""
    results = list(map(jnp.asarray, function(*with_chosen(arrays, moves, moving))))
    return [part for part in results if jnp.issubdtype(part.dtype, jnp.inexact)], results


class _Call:
    """One call of a function.

    If some arguments are `recorded`, it keeps their pullback, so that a first gradient solves
    nothing again. All other derivatives run `replay`, which computes what the function did.
    """

    def __init__(self, function: Flat, recorded: Mask = (), may_change: bool = False) -> None:
        self.function = function
        self.recorded = recorded
        self.may_change = may_change
        self.replay = function
        self._pull: Callable | None = None
        self._results: Sequence[Array] | None = None

    def freeze(self, tensors: Sequence[Tensor]) -> None:
        """Make `replay` independent of the variables that the function closes over."""
        like = [jax.ShapeDtypeStruct(part.shape, _type_name(part)) for part in tensors]
        try:
            with all_in_float64():
                jaxpr, constants = open_jaxpr(jax.make_jaxpr(self.function)(*like))
        except Exception:  # It reads its arguments' values, or its own call will raise the same.
            self.replay = self._run_again
        else:
            self.replay = partial(eval_jaxpr, jaxpr, _with_own_memory(constants))

    def _run_again(self, *arrays: Array) -> Sequence[Array]:
        results = self.function(*arrays)
        values = without_derivatives(list(results))
        if self._results is None or is_traced(values):
            return results
        if not all(map(partial(np.allclose, atol=0, equal_nan=True), values, self._results)):
            raise InputError(
                "this derivative has to call the function again, and it now gives other results; "
                "pass whatever changes between calls as an argument"
            )
        return results

    def run(self, arrays: Sequence[Array]) -> Sequence[Array]:
        if not any(self.recorded):
            return self.function(*arrays)
        pull, self._results = _linearise(self.function, arrays, self.recorded)
        self._pull = _with_own_memory(pull) if self.may_change else pull
        return self._results

    def pull(self, moves: Mask, *given: Array) -> list[Array]:
        """From the arguments and the results' gradients. PyTorch's complex gradient is the conjugate of JAX's."""
        arrays = given[: len(moves)]
        gradients = given[len(moves) :]
        kept = self._pull if moves == self.recorded and not is_traced(arrays) else None
        pull = kept or _linearise(self.replay, arrays, moves)[0]
        return list(map(_conjugate, pull(list(map(_conjugate, gradients)))))

    def push(self, moves: Mask, *given: Array) -> list[Array]:
        arrays = given[: len(moves)]
        tangents = given[len(moves) :]
        own = partial(_inexact_results, self.replay, arrays, moves)
        return jax.jvp(own, tuple(compress(arrays, moves)), tangents, has_aux=True)[1]


def _linearise(
    function: Flat,
    arrays: Sequence[Array],
    moves: Mask,
) -> tuple[Callable, list[Array]]:
    """The pullback and the results."""
    own = partial(_inexact_results, function, arrays, moves)
    return jax.vjp(own, *compress(arrays, moves), has_aux=True)[1:]


def _with_own_memory(tree: T) -> T:
    """Copy the NumPy arrays in a tree, since their owner may change them."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def _type_name(tensor: Tensor) -> str:
    return str(tensor.dtype).removeprefix("torch.")


def _conjugate(array: Array) -> Array:
    return array.conj() if array.dtype.kind == "c" else array


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        refuse_if_forked()
        with all_in_float64():
            arrays = as_arrays(tensors)
            # What the function makes must lie beside its arguments, whatever JAX's default is.
            with jax.default_device(arrays[0].device if arrays else None):
                return as_tensors(call.run(arrays), home_of(tensors))

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        context.call, *tensors = inputs
        context.is_inexact = tuple(map(is_inexact, output))
        context.mark_non_differentiable(*(part for part in output if not is_inexact(part)))
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        moves = tuple(context.needs_input_grad[1:])
        given = compress(gradients, context.is_inexact)
        found = _apply(_Call(partial(context.call.pull, moves)), [*context.saved_tensors, *given])
        return None, *with_chosen([None] * len(moves), moves, found)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        moves = tuple(map(is_inexact, context.saved_tensors))
        push = partial(context.call.push, moves)
        given = [*context.saved_tensors, *compress(tangents, moves)]
        if any(context.call.recorded):
            found = _apply(_Call(push), given)
        else:
            found = through_jax(push, given, context.call.may_change)
        return tuple(with_chosen([None] * len(context.is_inexact), context.is_inexact, found))

    @staticmethod
    def vmap(
        _: object, axes: tuple[int | None, ...], call: _Call, *tensors: Tensor
    ) -> tuple[tuple, tuple]:
        results = through_jax(jax.vmap(call.function, axes[1:]), tensors, call.may_change)
        return results, (0,) * len(results)


def _apply(call: _Call, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    if get_proxy_mode() is not None:
        raise InputError("torch.func.linearize cannot see what JAX computes; use torch.func.jvp")
    if (level := batch_level(tensors)) is None:
        return _Bridge.apply(call, *tensors)
    plain, axes = unbatched(tensors, level)
    return batched(_apply(_Call(jax.vmap(call.function, axes)), plain), level)


def through_jax(function: Flat, tensors: Sequence[Tensor], may_change: bool) -> tuple[Tensor, ...]:
    """Call a JAX function in 64-bit mode, on tensors of one device that nothing changes later.

    It `may_change` if it is the caller's, who may later assign to a variable that it closes over.
    """
    recorded = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
    call = _Call(function, recorded, may_change)
    if may_change and any(recorded):
        call.freeze(tensors)
    return _apply(call, tensors)
