"""Run calls on the caller's mesh of devices.

Two things can be *spread* over a mesh: the rows of one large problem, and the members of a batch.
JAX decides the sharding along a mesh's *auto* axes. Along *explicit* axes it is part of an array's
type, and most operations on a sharded axis need an annotation.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax import Array

from jaxsdp._backend.internals import eval_context
from jaxsdp._backend.tracing import vary_together

T = TypeVar("T")


def _callers_mesh() -> jax.sharding.Mesh:
    with eval_context():  # JAX would refuse under `grad`, although the values are known there.
        return jax.sharding.get_mesh()


@contextmanager
def on_auto_mesh() -> Iterator[None]:
    """Replace the caller's mesh by one with the same devices and only auto axes."""
    mesh = _callers_mesh()
    with eval_context(), jax.set_mesh(jax.sharding.Mesh(mesh.devices, mesh.axis_names)):
        yield


def on_callers_mesh(tree: T) -> T:
    """Bring results back from `on_auto_mesh`.

    If the caller's mesh has explicit axes, they are replicated, so that using them needs no
    annotations.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    replicated = jax.NamedSharding(_callers_mesh(), jax.P())

    def move(leaf: object) -> object:
        return jax.device_put(leaf, replicated) if isinstance(leaf, Array) else leaf

    return jax.tree.map(move, tree)


def whole_on_mesh(arrays: Sequence[Array]) -> list[Array]:
    """Replicate each array that is spread over explicit axes."""

    def replicate(array: Array) -> Array:
        sharding: Any = jax.typeof(array).sharding
        if not any(sharding.spec):
            return array
        return jax.sharding.reshard(array, sharding.update(spec=jax.P()))

    return list(map(replicate, arrays))


def _batch_sharding(arrays: Sequence[Array], axes: Sequence[int | None]) -> Any:
    """Return the mesh and the explicit axis that a batch's members are spread over, or None."""
    for array, axis in zip(arrays, axes, strict=True):
        sharding: Any = jax.typeof(array).sharding
        if axis is not None and sharding.spec[axis]:
            return sharding.mesh, sharding.spec[axis]
    return None


def is_spread(arrays: Sequence[Array], axes: Sequence[int | None]) -> bool:
    """Tell whether the members of a batch along these axes are spread over an explicit axis."""
    return _batch_sharding(arrays, axes) is not None


def map_on_devices(
    function: Callable[..., list[Array]], arrays: Sequence[Array], axes: Sequence[int | None]
) -> list[Array]:
    """Apply `vmap` to a spread batch, so that each device works on its own members."""
    mesh, name = _batch_sharding(arrays, axes)
    specs = tuple(jax.P() if axis is None else jax.P(*[None] * axis, name) for axis in axes)
    shardings = tuple(jax.NamedSharding(mesh, spec) for spec in specs)

    def own_members(*arrays: Array) -> list[Array]:
        return jax.vmap(function, tuple(axes))(*vary_together(arrays))

    spread = jax.shard_map(own_members, mesh=mesh, in_specs=specs, out_specs=jax.P(name))
    return spread(*jax.sharding.reshard(tuple(arrays), shardings))
