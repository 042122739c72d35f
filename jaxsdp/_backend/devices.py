"""Find the device that a call runs on."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

import jax
from jax import Array

from jaxsdp._backend.internals import Tracer, new_cpu_device, value_behind
from jaxsdp._backend.tracing import is_traced, setting

T = TypeVar("T")

# JAX keys its caches by this setting, so a trace for a CPU is never reused for another device.
_PLATFORMS = jax.make_user_context(())


def current_device() -> jax.Device:
    """Return JAX's default device. Its setting may hold a device, a platform's name or None."""
    default = setting("jax_default_device")
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)[0]
    return default


def has_float64(device: jax.Device) -> bool:
    """Tell whether a device computes in float64. A TPU and Apple's GPUs do not."""
    return device.platform in ("cpu", "gpu", "cuda", "rocm")


def tracing_for(platforms: tuple[str, ...]) -> AbstractContextManager:
    """Promise that what is traced in this context runs on one device of these platforms.

    With no platform given, as outside any such context, the trace may run anywhere.
    """
    return _PLATFORMS(platforms)


def is_for_cpu() -> bool:
    """Tell whether what is being traced will run on one CPU."""
    return _PLATFORMS.value == ("cpu",)


def is_for_accelerator() -> bool:
    """Tell whether what is being traced should be shaped for an accelerator.

    This decides only its speed. So where no platform is promised, the default device decides.
    """
    platforms = _PLATFORMS.value or (current_device().platform,)
    return platforms != ("cpu",)


def _sole_device(array: object) -> jax.Device | None:
    """Return the device of an array, or None if it is on a mesh or on several devices."""
    sharding = getattr(array, "sharding", None)
    if sharding is None or isinstance(sharding, jax.NamedSharding) or sharding.num_devices != 1:
        return None
    (device,) = sharding.device_set
    return device


def is_on(device: jax.Device, array: Array) -> bool:
    """Tell whether a program for this one device can take the array. It takes any of NumPy's."""
    return not hasattr(array, "sharding") or _sole_device(array) == device


def device_of(data: object) -> jax.Device | None:
    """Return the device that an array in this pytree is committed to, if there is one.

    Under `grad` and `vmap` it looks at the values behind the tracers.
    """
    for leaf in jax.tree.leaves(data):
        while isinstance(leaf, Tracer):
            leaf = value_behind(leaf)
        if isinstance(leaf, jax.Array) and leaf.committed:
            device = _sole_device(leaf)
            if device is not None:
                return device
    return None


def kept_with(values: T, data: object) -> T:
    """Move values that the host computed from the data back to the data's device.

    Nothing has to move if that is the default device.
    """
    device = device_of(data)
    if device is None or device == current_device() or is_traced(values):
        return values
    return jax.device_put(values, device)


def on_device_of(data: object) -> AbstractContextManager:
    """Make the device that the data is committed to the default one in this context."""
    device = device_of(data)
    return nullcontext() if device is None else jax.default_device(device)


@cache
def callback_device() -> jax.Device:
    """Return a CPU device with threads of its own, for programs that run inside a callback.

    Callbacks may occupy all the threads of the caller's device. A program on that device would
    then wait for ever.
    """
    return new_cpu_device()
