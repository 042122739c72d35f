"""Pytree helpers and control flow that behave well under `vmap` and `shard_map`.

Under `vmap`, `lax.cond` runs both of its branches. The branches here run only if some member of the
batch needs them. Under `shard_map`, JAX requires that a loop's state keeps the device axes that it
varies over, and that both branches agree on them. The loops and branches here see to that.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp._backend.internals import Tracer, varying_axes

T = TypeVar("T")
# This type is for code that runs in NumPy on known values, and in JAX on traced ones.
Numeric = Array | np.ndarray
N = TypeVar("N", Array, Numeric)
PyTree: TypeAlias = Any  # nested tuples, lists and dicts of arrays

# An array with so many entries stays near the processor's cache.
_CHUNK_ENTRIES = 2**20


# Records and settings.


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as part of the compiled program, and not as an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX treats as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Use JAX's default rules for mixing ranks and types, whatever the caller has set.

    This also serves as a decorator. JAX traces a rule for a derivative or for `vmap` later than the
    function that it belongs to, so each rule needs this for itself.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def setting(name: str) -> Any:
    """Read one of JAX's settings. `jax.config.values` would read them all."""
    return getattr(jax.config, name)


# Known and traced values.


def is_traced(tree: object) -> bool:
    """Tell whether any leaf of a pytree is a tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def are_known(*parts: object) -> bool:
    """Tell whether all the arguments are arrays with values, and not tracers or other stand-ins."""
    are_arrays = all(isinstance(part, Array | np.ndarray | np.generic) for part in parts)
    return are_arrays and not is_traced(parts)


def arrays_of(*like: object) -> ModuleType:
    """Return `numpy` if all the arguments are NumPy's, and otherwise `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in like) else jnp


def absolute(array: Numeric) -> Numeric:
    """Take absolute values, in the library that the array belongs to."""
    return arrays_of(array).abs(array)


def on_host(tree: T) -> T:
    """Convert the known arrays in a pytree to NumPy's, and leave the tracers.

    If several processes hold copies of an array, each process reads its own.
    """

    def read(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, Tracer):
            return leaf
        return np.asarray(leaf.addressable_data(0) if leaf.is_fully_replicated else leaf)

    return jax.tree.map(read, tree)


def without_derivatives(tree: T) -> T:
    """Stop the gradient of every tracer. Under a plain `grad`, that gives the known values."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """Apply `jnp.where` to each pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def choose(condition: Numeric, chosen: T, otherwise: T) -> T:
    """Act like `select`, but decide in Python if the condition is known.

    In that case the two pytrees need not have the same shapes.
    """
    if is_traced(condition):
        return select(condition, chosen, otherwise)
    return chosen if on_host(condition) else otherwise


def blank(function: Callable[..., T], *arguments: object) -> T:
    """Return zeros in the shapes of `function(*arguments)`, without running it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


# Meshes.


def _explicit_mesh(avals: list[Any]) -> Any:
    """Return the first mesh with explicit axes, of the caller's and these types', or None."""
    meshes = jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_mesh_of(tree: object) -> AbstractContextManager:
    """Make new arrays on the mesh of the traced leaves, as if the caller had set that mesh."""
    avals = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]
    mesh = _explicit_mesh(avals)
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def vary_together(tree: T, like: object = None) -> T:
    """Put each leaf of `tree` on the mesh of the other leaves and of those of `like`.

    Under `shard_map`, also mark each as varying over every device axis that any of them varies
    over. No value changes.
    """
    avals: list[Any] = list(map(jax.typeof, jax.tree.leaves((tree, like))))
    mesh = _explicit_mesh(avals)
    axes = frozenset().union(*map(varying_axes, avals))
    if mesh is None and not axes:
        return tree

    def cast(leaf: Array) -> Array:
        aval = jax.typeof(leaf)
        # `vmap` could not spread an array that is on no mesh.
        if mesh is not None and aval.sharding.mesh.empty:
            leaf = jax.sharding.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
        missing = tuple(axes - varying_axes(aval))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


# Loops.


def iterate(
    proceed: Callable[[T], ArrayLike], step: Callable[[T], T], state: T, like: object = None
) -> T:
    """Run `lax.while_loop`, on a state that may start as constants and come to depend on `like`."""
    start = vary_together(state, like)
    return lax.while_loop(proceed, lambda old: vary_together(step(old), old), start)


def repeat(count: ArrayLike, step: Callable[[Array, T], T], state: T, like: object = None) -> T:
    """Run `lax.fori_loop` from zero to `count`. `like` is as for `iterate`."""
    start = vary_together(state, like)
    return lax.fori_loop(0, count, lambda k, old: vary_together(step(k, old), old), start)


def in_chunks(function: Callable[[Array], Array], items: Array, size: int) -> Array:
    """Map a function over a vector of items, by `vmap` on as many at a time as suit the cache.

    `size` is the number of entries in the array that the function makes for one item.
    """
    chunks = min(math.ceil(len(items) * size / _CHUNK_ENTRIES), len(items))
    if chunks <= 1:
        return jax.vmap(function)(items)
    padded = jnp.pad(items, (0, -len(items) % chunks), "edge").reshape(chunks, -1)
    results = lax.map(jax.vmap(function), padded)
    return results.reshape(-1, *results.shape[2:])[: len(items)]


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function of arrays, so that under `vmap` it takes one member after another.

    If the batch is spread over a mesh, each device loops over its own members.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[T, PyTree]:
        def loop(*arrays: Array) -> T:
            def member(slices: list[Array | None]) -> T:
                pairs = zip(slices, arrays, strict=True)
                return wrapped(*(shared if own is None else own for own, shared in pairs))

            pairs = zip(arrays, is_batched, strict=True)
            return lax.map(member, [array if flag else None for array, flag in pairs])

        results = _on_each_device(loop, arrays, is_batched)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _on_each_device(
    function: Callable[..., T], arrays: tuple[Array, ...], is_batched: list[bool]
) -> T:
    """Call a function of a batch. If the batch is spread, each device calls it on its share."""
    for array, flag in zip(arrays, is_batched, strict=True):
        sharding: Any = jax.typeof(array).sharding
        if flag and sharding.spec[0]:
            break
    else:
        return function(*arrays)
    mesh = sharding.mesh
    members = jax.P(sharding.spec[0])
    specs = tuple(members if flag else jax.P() for flag in is_batched)
    arrays = jax.sharding.reshard(arrays, tuple(jax.NamedSharding(mesh, spec) for spec in specs))
    spread = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=members, check_vma=False)
    return spread(*arrays)


# Branches.


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    """Return the condition. Under `vmap`, return whether it holds for any member of the batch.

    That is one value for the whole batch, so `lax.cond` on it stays a branch.
    """
    return condition


@for_any_member.def_vmap
def _(size: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any_member(condition.any(0)), False


@jax.custom_batching.custom_vmap
def _select_members(condition: Array, chosen: T, otherwise: T) -> T:
    """Return `chosen`. Under `vmap`, give `otherwise` to the members that fail the condition."""
    return chosen


@_select_members.def_vmap
def _(size: int, is_batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
    selected = jax.vmap(select, axes)(*arguments)
    return selected, jax.tree.map(lambda _: True, selected)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if the condition holds, and else `otherwise`.

    Under `vmap`, `compute` runs only if some member of the batch needs it.
    """
    otherwise = vary_together(otherwise, condition)

    def computed() -> T:
        return _select_members(condition, vary_together(compute(), otherwise), otherwise)

    return lax.cond(for_any_member(condition), computed, lambda: otherwise)


def only_if(condition: Numeric, compute: Callable[[], T], otherwise: T) -> T:
    """Act like `when`, but have derivatives, and decide in Python if the condition is known."""
    is_needed = for_any_member(condition) if is_traced(condition) else condition
    if not is_traced(is_needed):
        return choose(condition, compute(), otherwise) if on_host(is_needed) else otherwise
    otherwise = vary_together(otherwise, condition)
    computed = lax.cond(is_needed, lambda: vary_together(compute(), otherwise), lambda: otherwise)
    return select(condition, computed, otherwise)


def if_needed(needed: Array, argument: T, cheap: T) -> T:
    """Return `argument`. Under `vmap`, give `cheap` to the members whose result will be dropped.

    Inside a branch those members are computed all the same. An argument such as a diagonal matrix
    lets LAPACK finish with them at once.
    """
    return _select_members(needed, *vary_together((argument, cheap), needed))


def note_batched(results: list[Array], flags: list[bool]) -> list[Array]:
    """Return the arrays unchanged, and write into `flags` which of them have a batch axis.

    The flags refer to the nearest `vmap` that passes through the arrays. Without one they are all
    false.
    """
    observe = jax.custom_batching.custom_vmap(lambda results: results)

    @observe.def_vmap
    def _(size: int, is_batched: list[list[bool]], results: list[Array]) -> tuple[list, list[bool]]:
        (has_axis,) = is_batched
        flags[:] = has_axis
        return results, has_axis

    flags[:] = [False] * len(results)
    return observe(results)
