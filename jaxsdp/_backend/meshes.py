"""A known call whose rows are spread over the caller's mesh. The compiler places whatever follows from them."""

from contextlib import AbstractContextManager
from typing import TypeVar

import jax
from jax import Array

T = TypeVar("T")


def on_auto_mesh() -> AbstractContextManager:
    mesh = jax.sharding.get_mesh()
    return jax.set_mesh(jax.sharding.Mesh(mesh.devices, mesh.axis_names))


def on_callers_mesh(tree: T) -> T:
    """On a mesh with explicit axes they come whole, since there most operations on spread rows need annotations."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    whole = jax.NamedSharding(jax.sharding.get_mesh(), jax.P())
    return jax.tree.map(lambda leaf: jax.device_put(leaf, whole) if isinstance(leaf, Array) else leaf, tree)
