"""Traced programs on disk, for the command.

JAX finds a compiled program in its cache only after tracing and lowering it, which is half of a later run's start.
"""

import hashlib
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.compile import Compiler


class StoringCompiler(Compiler):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def trace(self, function: Callable[..., Any], static: tuple, arguments: tuple) -> Any:
        return through_cache(self._folder, function, static, arguments)

    def outline(self, function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
        # An exported program commits its results to the device, and that is part of the next program's key.
        sharding, shapes = jax.device_put(np.float32(0)).sharding, super().outline(function, static, *arguments)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes)


def through_cache(folder: Path, function: Callable[..., Any], static: tuple, arguments: tuple) -> Any:
    """`function(*static, *arguments)`, from the program that an earlier process left in the folder if there is one."""
    leaves, tree = jax.tree.flatten(arguments)
    kinds = [jax.typeof(leaf) for leaf in leaves]
    key = _installation(), jax.config.values, static, tree, kinds
    path = folder / f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()}-trace"
    try:
        program, result_tree = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):  # the checksum catches a file that is damaged, or still being written
        program, result_tree = _export(lambda *flat: function(*static, *jax.tree.unflatten(tree, flat)), kinds)
        with suppress(OSError):
            path.write_bytes(zlib.compress(pickle.dumps((program, result_tree))))
    _load_lapack()
    return jax.tree.unflatten(result_tree, jax.export.deserialize(program).call(*leaves))


def _export(function: Callable[..., Any], kinds: list[Any]) -> tuple[bytearray, Any]:
    """The serialised program with flat results, and their tree. `jax.export` cannot serialise our classes."""
    trees = []

    def flattened(*arguments: Any) -> list[Any]:
        leaves, tree = jax.tree.flatten(function(*arguments))
        trees.append(tree)
        return leaves

    return jax.export.export(jax.jit(flattened))(*kinds).serialize(), trees[0]


@cache
def _installation() -> tuple[str, ...]:
    """What a trace depends on besides its arguments and JAX's options."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(source).hexdigest(), jax.__version__, jax.lib.__version__, jax.default_backend()


@cache
def _load_lapack() -> None:
    """JAX loads it when it first lowers a factorisation, which a stored program skips."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
