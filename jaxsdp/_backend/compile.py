"""`jax.jit`, with a shorter compile time for calls that no other transformation encloses."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsdp._backend.tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# The loop has hundreds of tiny kernels. With XLA's plain emitter, one kernel for each sum and fewer LLVM passes, they
# compile in less than half the time and run as fast.
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}

_tracers: list[Callable[..., Any]] = []


@cache
def _quick_options() -> dict[str, Any]:
    """Those of the options that this jaxlib has. They were measured on the CPU alone."""

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=dict([option])).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return dict(filter(is_known, _QUICK_OPTIONS.items())) if jax.default_backend() == "cpu" else {}


def is_enclosed(arguments: Any) -> bool:
    """Whether a call is inside a transformation. Inside `jit`, even a fresh array is traced."""
    return is_traced((arguments, jax.device_put(np.float32(0))))


class QuickJit(Generic[P, T]):
    def __init__(self, function: Callable[P, T], static_count: int) -> None:
        self._function, self._static_count = function, static_count
        self._enclosed = jax.jit(function, static_argnums=range(static_count))

    @cached_property
    def outermost(self) -> Any:
        """Only an outermost jit takes options."""
        function: Any = self._function
        count = self._static_count

        @wraps(function)
        def trace(*arguments: Any) -> Any:
            return _tracers[-1](function, arguments[:count], arguments[count:]) if _tracers else function(*arguments)

        return jax.jit(trace, static_argnums=range(count), compiler_options=_quick_options())

    def outline(self, *arguments: Any) -> T:
        """Stand-ins for an outermost call's results, with which later calls can be compiled ahead."""
        shapes = self.outermost.eval_shape(*arguments)
        if not _tracers:
            return shapes
        # An exported program commits its results to the device, and that is part of the next program's key.
        sharding = jax.device_put(np.float32(0)).sharding
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes)

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        return (self._enclosed if is_enclosed(arguments) else self.outermost)(*arguments, **keywords)


def quick_jit(static_count: int = 0) -> Callable[[Callable[P, T]], QuickJit[P, T]]:
    """So many of the first arguments are static."""
    return lambda function: QuickJit(function, static_count)


@contextmanager
def tracing_with(tracer: Callable[..., Any]) -> Iterator[None]:
    """Meanwhile, in every thread, outermost calls trace `tracer(function, static arguments, other arguments)`."""
    _tracers.append(tracer)
    try:
        yield
    finally:
        _tracers.pop()


@contextmanager
def compiling_aside() -> Iterator[Callable[..., object]]:
    """Gives a function that compiles a call in another thread, so that the call itself finds it in JAX's cache.

    If that fails, the call compiles again and raises the error where it belongs.
    """
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def compile_call(function: QuickJit, *arguments: Any) -> None:
        with jax.enable_x64(x64):  # a thread does not inherit it
            function.outermost.lower(*arguments).compile()

    with ThreadPoolExecutor(1) as helper:
        yield lambda function, *arguments: helper.submit(compile_call, function, *arguments)
