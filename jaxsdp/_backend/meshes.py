"""Calls on the caller's mesh: a known one whose rows are spread over it, and a spread batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax import Array

from jaxsdp._backend.internals import eval_context
from jaxsdp._backend.tracing import vary_together

T = TypeVar("T")


def _callers_mesh() -> jax.sharding.Mesh:
    with eval_context():  # JAX refuses under `grad`, although the values are known
        return jax.sharding.get_mesh()


@contextmanager
def on_auto_mesh() -> Iterator[None]:
    mesh = _callers_mesh()
    with eval_context(), jax.set_mesh(jax.sharding.Mesh(mesh.devices, mesh.axis_names)):
        yield


def on_callers_mesh(tree: T) -> T:
    """On a mesh with explicit axes they come whole, since there most operations on spread rows need annotations."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    whole = jax.NamedSharding(_callers_mesh(), jax.P())
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf, whole) if isinstance(leaf, Array) else leaf, tree
    )


def whole_on_mesh(arrays: Sequence[Array]) -> list[Array]:
    """Give every device all of each array that is spread over explicit axes."""

    def whole(array: Array) -> Array:
        sharding: Any = jax.typeof(array).sharding
        if not any(sharding.spec):
            return array
        return jax.sharding.reshard(array, sharding.update(spec=jax.P()))

    return list(map(whole, arrays))


def _batch_sharding(arrays: Sequence[Array], axes: Sequence[int | None]) -> Any:
    """The mesh and the explicit axis over which a batch's members are spread, or None."""
    for array, axis in zip(arrays, axes, strict=True):
        sharding: Any = jax.typeof(array).sharding
        if axis is not None and sharding.spec[axis]:
            return sharding.mesh, sharding.spec[axis]
    return None


def is_spread(arrays: Sequence[Array], axes: Sequence[int | None]) -> bool:
    """Whether the members of a batch along these axes are spread over an explicit axis."""
    return _batch_sharding(arrays, axes) is not None


def map_on_devices(
    function: Callable[..., list[Array]], arrays: Sequence[Array], axes: Sequence[int | None]
) -> list[Array]:
    """`vmap` over a spread batch, of which each device takes its own members."""
    mesh, name = _batch_sharding(arrays, axes)
    specs = tuple(jax.P() if axis is None else jax.P(*[None] * axis, name) for axis in axes)
    shardings = tuple(jax.NamedSharding(mesh, spec) for spec in specs)

    def own_members(*arrays: Array) -> list[Array]:
        return jax.vmap(function, tuple(axes))(*vary_together(arrays))

    spread = jax.shard_map(own_members, mesh=mesh, in_specs=specs, out_specs=jax.P(name))
    return spread(*jax.sharding.reshard(tuple(arrays), shardings))
