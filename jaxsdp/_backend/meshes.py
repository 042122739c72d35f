"""A known call whose rows are spread over the caller's mesh. The compiler places whatever follows from them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
from jax import Array

from jaxsdp._backend.internals import eval_context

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
    return jax.tree.map(lambda leaf: jax.device_put(leaf, whole) if isinstance(leaf, Array) else leaf, tree)
