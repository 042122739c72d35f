"""`jax.jit`, with a shorter compile time for calls that no other transformation encloses."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsdp._tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# The loop has hundreds of tiny kernels. With XLA's plain emitter, and with one kernel for each sum, they compile in
# half the time and run as fast.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "tree_reduction_rewriter"}


@cache
def _quick_options() -> dict[str, Any]:
    """Those of the options that this jaxlib has."""

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=dict([option])).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return dict(filter(is_known, _QUICK_OPTIONS.items()))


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
