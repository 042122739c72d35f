"""The device that a call runs on."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

import jax
from jax import Array

from jaxsdp._backend.internals import Tracer, new_cpu_device, value_behind
from jaxsdp._backend.tracing import is_traced, setting

T = TypeVar("T")


def current_device() -> jax.Device:
    given = setting("jax_default_device")
    return jax.local_devices(backend=given)[0] if given is None or isinstance(given, str) else given


def has_float64(device: jax.Device) -> bool:
    """Whether a device computes in float64. A TPU and Apple's GPUs do not."""
    return device.platform in ("cpu", "gpu", "cuda", "rocm")


# As one of JAX's settings, it keeps what is traced for a CPU apart from what is traced for others.
_IS_FOR_CPU = jax.make_user_context(False)


def tracing_for(platforms: tuple[str, ...]) -> AbstractContextManager:
    """Promise that what is traced in this context runs on one device of these platforms.

    With none given, as outside any such context, it may run anywhere.
    """
    return _IS_FOR_CPU(platforms == ("cpu",))


def is_for_cpu() -> bool:
    """Whether what is being traced will run on one CPU."""
    return _IS_FOR_CPU.value


def _sole_device(array: object) -> jax.Device | None:
    sharding = getattr(array, "sharding", None)
    is_single = (
        sharding is not None
        and not isinstance(sharding, jax.NamedSharding)
        and sharding.num_devices == 1
    )
    return next(iter(sharding.device_set)) if sharding is not None and is_single else None


def is_on(device: jax.Device, array: Array) -> bool:
    return not hasattr(array, "sharding") or _sole_device(array) == device


def device_of(data: object) -> jax.Device | None:
    """The one that some of its arrays are committed to. Under `grad` and `vmap` the values behind a tracer tell."""
    for leaf in jax.tree.leaves(data):
        while isinstance(leaf, Tracer):
            leaf = value_behind(leaf)
        if isinstance(leaf, jax.Array) and leaf.committed and (device := _sole_device(leaf)):
            return device
    return None


def kept_with(values: T, data: object) -> T:
    """Values that were made from the data on the host go back to its device, unless that is the default one."""
    device = device_of(data)
    return (
        values
        if device is None or device == current_device() or is_traced(values)
        else jax.device_put(values, device)
    )


def on_device_of(data: object) -> AbstractContextManager:
    return nullcontext() if (device := device_of(data)) is None else jax.default_device(device)


@cache
def callback_device() -> jax.Device:
    """A CPU with threads of its own. Callbacks may hold all those of the caller's, and would wait for them for ever."""
    return new_cpu_device()
