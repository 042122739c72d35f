"""Run a JAX function inside PyTorch's autograd.

`_Bridge` is the autograd function. Its rules for `backward`, `jvp` and `vmap` each derive another
JAX function, and send that over the same bridge. So derivatives of any order, and any nesting of
PyTorch's transformations, need no further code.
"""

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

# Without this, JAX would take three quarters of a GPU's memory at its first use.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# A DataLoader forks, and JAX warns of that. Workers that only load data are safe, and jaxsdp
# refuses to run in them.
warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX is multithreaded", RuntimeWarning)

T = TypeVar("T")
FlatFunction = Callable[..., Sequence[Array]]


class _Call:
    """One call of a JAX function, with what its derivatives will need.

    If PyTorch records gradients, the call keeps its pullback, so that a first gradient solves
    nothing again. All other derivatives run `replay`.

    Attributes:
        function: The JAX function, from a flat list of arrays to another.
        recorded: For each argument, whether PyTorch records its gradient.
        may_change: Whether the function closes over variables that may be assigned to later.
        replay: A function that computes what `function` computed at the time of this call.
    """

    def __init__(
        self, function: FlatFunction, recorded: Mask = (), may_change: bool = False
    ) -> None:
        self.function = function
        self.recorded = recorded
        self.may_change = may_change
        self.replay = function
        self._pullback: Callable | None = None
        self._results: Sequence[Array] | None = None

    def freeze(self, tensors: Sequence[Tensor]) -> None:
        """Trace the function now, so that `replay` ignores later changes to its closure."""
        like = [jax.ShapeDtypeStruct(tensor.shape, _dtype_name(tensor)) for tensor in tensors]
        try:
            with all_in_float64():
                jaxpr, constants = open_jaxpr(jax.make_jaxpr(self.function)(*like))
        except Exception:
            # The function reads its arguments' values, or else its real call raises the same error.
            self.replay = self._run_again
        else:
            self.replay = partial(eval_jaxpr, jaxpr, _with_own_memory(constants))

    def _run_again(self, *arrays: Array) -> Sequence[Array]:
        """Replay a function that could not be traced, and check that its results are the same."""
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
        """Compute the results, and keep the pullback if any gradient is recorded."""
        if not any(self.recorded):
            return self.function(*arrays)
        pullback, self._results = _linearise(self.function, arrays, self.recorded)
        self._pullback = _with_own_memory(pullback) if self.may_change else pullback
        return self._results

    def pull(self, is_varied: Mask, *given: Array) -> list[Array]:
        """Return the gradients of the arguments that `is_varied` marks.

        `given` holds all the arguments, and then the gradients of the inexact results.
        """
        arrays = given[: len(is_varied)]
        gradients = given[len(is_varied) :]
        pullback = self._pullback
        # The kept pullback is a constant, so it cannot serve a derivative in the arguments.
        if pullback is None or is_varied != self.recorded or is_traced(arrays):
            pullback, _ = _linearise(self.replay, arrays, is_varied)
        # PyTorch's complex gradient is the conjugate of JAX's.
        return list(map(_conjugate, pullback(list(map(_conjugate, gradients)))))

    def push(self, is_varied: Mask, *given: Array) -> list[Array]:
        """Return the tangents of the inexact results.

        `given` holds all the arguments, and then the tangents of those that `is_varied` marks.
        """
        arrays = given[: len(is_varied)]
        tangents = given[len(is_varied) :]
        function = partial(_inexact_results, self.replay, arrays, is_varied)
        varied = tuple(compress(arrays, is_varied))
        _, result_tangents, _ = jax.jvp(function, varied, tangents, has_aux=True)
        return result_tangents


def _inexact_results(
    function: FlatFunction, arrays: Sequence[Array], is_varied: Mask, *varied: Array
) -> tuple[list, list]:
    """Call a function with some arguments replaced. Return its inexact results, and all of them."""
    results = list(map(jnp.asarray, function(*with_chosen(arrays, is_varied, varied))))
    return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)], results


def _linearise(
    function: FlatFunction, arrays: Sequence[Array], is_varied: Mask
) -> tuple[Callable, list[Array]]:
    """Return a function's pullback to the arguments that `is_varied` marks, and its results."""
    of_varied = partial(_inexact_results, function, arrays, is_varied)
    _, pullback, results = jax.vjp(of_varied, *compress(arrays, is_varied), has_aux=True)
    return pullback, results


def _with_own_memory(tree: T) -> T:
    """Copy the NumPy arrays in a tree, since their owner may change them."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def _dtype_name(tensor: Tensor) -> str:
    return str(tensor.dtype).removeprefix("torch.")


def _conjugate(array: Array) -> Array:
    return array.conj() if array.dtype.kind == "c" else array


class _Bridge(torch.autograd.Function):
    """PyTorch's view of a `_Call`, which is its first argument. The others are the tensors."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        refuse_if_forked()
        with all_in_float64():
            arrays = as_arrays(tensors)
            # New arrays must be on the arguments' device, whatever JAX's default device is.
            with jax.default_device(arrays[0].device if arrays else None):
                return as_tensors(call.run(arrays), home_of(tensors))

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        call, *tensors = inputs
        context.call = call
        context.is_inexact = tuple(map(is_inexact, output))
        context.mark_non_differentiable(*(part for part in output if not is_inexact(part)))
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        is_varied = tuple(context.needs_input_grad[1:])
        pull = partial(context.call.pull, is_varied)
        given = [*context.saved_tensors, *compress(gradients, context.is_inexact)]
        found = _apply(_Call(pull), given)
        return None, *with_chosen([None] * len(is_varied), is_varied, found)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        is_varied = tuple(map(is_inexact, context.saved_tensors))
        push = partial(context.call.push, is_varied)
        given = [*context.saved_tensors, *compress(tangents, is_varied)]
        if any(context.call.recorded):
            found = _apply(_Call(push), given)
        else:
            # The call was not frozen, but a gradient may be recorded through the tangents.
            found = through_jax(push, given, context.call.may_change)
        return tuple(with_chosen([None] * len(context.is_inexact), context.is_inexact, found))

    @staticmethod
    def vmap(
        _: object, axes: tuple[int | None, ...], call: _Call, *tensors: Tensor
    ) -> tuple[tuple, tuple]:
        tensor_axes = axes[1:]  # The first belongs to `call`.
        results = through_jax(jax.vmap(call.function, tensor_axes), tensors, call.may_change)
        return results, (0,) * len(results)


def _apply(call: _Call, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Send a call over the bridge. A batch of PyTorch's older `vmap` becomes one of JAX's."""
    if get_proxy_mode() is not None:
        raise InputError("torch.func.linearize cannot see what JAX computes; use torch.func.jvp")
    level = batch_level(tensors)
    if level is None:
        return _Bridge.apply(call, *tensors)
    plain, axes = unbatched(tensors, level)
    return batched(_apply(_Call(jax.vmap(call.function, axes)), plain), level)


def through_jax(
    function: FlatFunction, tensors: Sequence[Tensor], may_change: bool
) -> tuple[Tensor, ...]:
    """Call a JAX function on tensors, in 64-bit mode and with all its derivatives.

    Args:
        function: A JAX function from a flat list of arrays to another.
        tensors: Its arguments. They must be on one device, and nothing may change them later.
        may_change: Whether the function is the user's, who may later assign to a variable that it
            closes over.
    """
    recorded = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
    call = _Call(function, recorded, may_change)
    if may_change and any(recorded):
        call.freeze(tensors)
    return _apply(call, tensors)
