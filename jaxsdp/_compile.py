"""`jax.jit`, with a shorter compile time for calls that no other transformation encloses."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsdp._tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# The loop has hundreds of tiny kernels. XLA's plain emitter compiles them in 60% of the time, and they run as fast.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@cache
def _quick_options() -> dict[str, Any] | None:
    """The options, if this jaxlib has them."""
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK_OPTIONS).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK_OPTIONS


def quick_jit(*static: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        nested = jax.jit(function, static_argnums=static)
        outermost = cache(lambda: jax.jit(function, static_argnums=static, compiler_options=_quick_options()))

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            # Only an outermost jit takes options. Inside another, even a fresh array is traced.
            is_nested = is_traced((arguments, jax.device_put(np.float32(0))))
            return (nested if is_nested else outermost())(*arguments, **keywords)

        return call

    return decorate
