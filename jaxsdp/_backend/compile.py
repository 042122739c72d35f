"""`jax.jit`, with a bound on what stays compiled, and a shorter compile time for calls that nothing encloses."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsdp._backend.machine import memory_mappings
from jaxsdp._backend.tracing import is_traced, on_mesh_of, usual_promotion

T = TypeVar("T")

# The loop has hundreds of tiny kernels. With XLA's plain emitter, one kernel for each sum and fewer LLVM passes, they
# compile in less than half the time and run as fast.
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}

# Every kernel takes memory mappings. Linux allows a process 65,530, and past that LLVM aborts.
_MOST_NEW_MAPPINGS = 10_000
_MOST_PROGRAMS, _LEAST_PROGRAMS = 72, 12  # a solve has three


@cache
def _quick_options() -> dict[str, Any]:
    """Those of the options that this jaxlib has. They were measured on the CPU alone."""

    def option_probe(x: Any) -> Any:
        return x

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(option_probe, compiler_options=dict([option])).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return dict(filter(is_known, _QUICK_OPTIONS.items())) if jax.default_backend() == "cpu" else {}


def is_enclosed(arguments: Any) -> bool:
    """Whether a call is inside a transformation. Inside `jit`, even a fresh array is traced."""
    return is_traced((arguments, jax.device_put(np.float32(0))))


class Compiler:
    """Each kind of call gets a jitted function of its own, so that dropping the function frees its program."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.RLock()
        self._first_mappings: int | None = None

    def call(self, function: Callable[..., T], static: tuple, *arguments: Any) -> T:
        """`function(*static, *arguments)`."""
        with usual_promotion(), on_mesh_of(arguments):
            return self._jitted(function, static, arguments, not is_enclosed(arguments))(*arguments)

    def has_met(self, function: Callable[..., Any], static: tuple, *arguments: Any) -> bool:
        return _kind(function, static, arguments, True) in self._kept

    def outline(self, function: Callable[..., T], static: tuple, *arguments: Any) -> T:
        """Stand-ins for an outermost call's results, with which later calls can be compiled ahead."""
        with usual_promotion():
            return self._jitted(function, static, arguments, True).eval_shape(*arguments)

    def lower(self, function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
        """Once the result is compiled, the same outermost call finds it in JAX's cache."""
        with usual_promotion():
            return self._jitted(function, static, arguments, True).lower(*arguments)

    def trace(self, function: Callable[..., T], static: tuple, arguments: tuple) -> T:
        """How an outermost call is traced."""
        return function(*static, *arguments)

    def _jitted(self, function: Callable[..., Any], static: tuple, arguments: tuple, is_outermost: bool) -> Any:
        kind = _kind(function, static, arguments, is_outermost)
        with self._lock:
            if kind not in self._kept:
                self._make_room()

                @wraps(function, assigned=("__name__", "__qualname__"), updated=())
                def bound(*arguments: Any) -> Any:
                    return self.trace(function, static, arguments) if is_outermost else function(*static, *arguments)

                del bound.__wrapped__  # or JAX would read the signature with the static arguments
                self._kept[kind] = jax.jit(bound, compiler_options=_quick_options() if is_outermost else None)
            self._kept.move_to_end(kind)
            return self._kept[kind]

    def _make_room(self) -> None:
        while len(self._kept) >= _MOST_PROGRAMS or (
            self._has_too_many_mappings() and len(self._kept) > _LEAST_PROGRAMS
        ):
            for _ in range(_LEAST_PROGRAMS // 2):  # several, since a collection takes a tenth of a second
                self._kept.popitem(last=False)[1].clear_cache()
            gc.collect()

    def _has_too_many_mappings(self) -> bool:
        if (count := memory_mappings()) is None:
            return False
        self._first_mappings = min(self._first_mappings or count, count)
        return count - self._first_mappings > _MOST_NEW_MAPPINGS


def _kind(function: Callable[..., Any], static: tuple, arguments: tuple, is_outermost: bool) -> tuple:
    leaves, tree = jax.tree.flatten(arguments)
    return function, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), is_outermost


COMPILER = Compiler()


@contextmanager
def compiling_aside() -> Iterator[Callable[[Callable[[], Any]], object]]:
    """Gives a function that takes a way to lower a call, and compiles it in another thread.

    If that fails, the call compiles again and raises the error where it belongs.
    """
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def compile_call(lower: Callable[[], Any]) -> None:
        with jax.enable_x64(x64), usual_promotion():  # a thread does not inherit them
            lower().compile()

    with ThreadPoolExecutor(1) as helper:
        yield lambda lower: helper.submit(compile_call, lower)
