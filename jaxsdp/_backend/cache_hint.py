"""Say once how to keep a program of the caller's `jit`, after one with a solve in it has compiled for long."""

import warnings
from functools import cache

import jax

_LONG_SECONDS = 5.0  # a wait that is worth a line of output
_MINOR_SECONDS = 0.5  # below this, a compilation is some small operation on the way to the caller's program


class _Watch:
    def __init__(self) -> None:
        self.is_expecting = self.has_spoken = False

    def __call__(self, event: str, duration_secs: float, **_: str | int) -> None:
        if not (self.is_expecting and event.endswith("backend_compile_duration")) or duration_secs < _MINOR_SECONDS:
            return
        self.is_expecting = False
        if duration_secs >= _LONG_SECONDS and not self.has_spoken:
            self.has_spoken = True
            warnings.warn(
                f"A jitted function with a jaxsdp solve took {duration_secs:.0f} s to compile. To spare later runs "
                "that wait, set JAX_COMPILATION_CACHE_DIR to a folder, or begin with "
                'jax.config.update("jax_compilation_cache_dir", "jax_cache").',
                stacklevel=1,
            )


@cache
def _watch() -> _Watch:
    jax.monitoring.register_event_duration_secs_listener(watch := _Watch())
    return watch


def expect_compilation() -> None:
    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]:
        _watch().is_expecting = True
