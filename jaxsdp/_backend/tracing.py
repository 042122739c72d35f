"""Control flow and pytree helpers that behave under `vmap` and `shard_map`."""

import dataclasses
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
Numeric = (
    Array | np.ndarray
)  # for code that runs in NumPy on known values, and in JAX on traced ones
N = TypeVar("N", Array, Numeric)
PyTree: TypeAlias = Any  # nested tuples, lists and dicts of arrays

_CHUNK_ENTRIES = 2**20  # of one array, in a piece of work that is done at once


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as part of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules for mixing ranks and types, whatever the caller has set. It also serves as a decorator.

    JAX traces a rule for a derivative or for `vmap` later than its function, so each rule needs this for itself.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def setting(name: str) -> Any:
    """One of JAX's. `jax.config.values` would read them all."""
    return getattr(jax.config, name)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def are_known(*parts: object) -> bool:
    """Whether they are arrays with values, and no tracers or other stand-ins."""
    return all(
        isinstance(part, Array | np.ndarray | np.generic) for part in parts
    ) and not is_traced(parts)


def arrays_of(*like: object) -> ModuleType:
    """NumPy, unless an argument is JAX's."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in like) else jnp


def absolute(array: Numeric) -> Numeric:
    return arrays_of(array).abs(array)


def on_host(tree: T) -> T:
    """With NumPy's arrays for those that are known. Of one that several processes hold, each has its own copy."""

    def read(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, Tracer):
            return leaf
        return np.asarray(leaf.addressable_data(0) if leaf.is_fully_replicated else leaf)

    return jax.tree.map(read, tree)


def without_derivatives(tree: T) -> T:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def choose(condition: Numeric, chosen: T, otherwise: T) -> T:
    """`select`, but if the condition is known the two need not have the same shapes."""
    return (
        select(condition, chosen, otherwise)
        if is_traced(condition)
        else chosen
        if on_host(condition)
        else otherwise
    )


def blank(function: Callable[..., T], *arguments: object) -> T:
    """Zeros in the shape of `function(*arguments)`, which is not run."""
    return jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments)
    )


def _explicit_mesh(kinds: list[Any]) -> Any:
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_mesh_of(tree: object) -> AbstractContextManager:
    """Make new arrays on the mesh of the traced ones, as they would be if the caller had set it."""
    mesh = _explicit_mesh(
        [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]
    )
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def vary_together(tree: T, like: object = None) -> T:
    """Give each leaf the mesh of the others in `tree` and `like`, and under `shard_map` their varying axes."""
    kinds: list[Any] = list(map(jax.typeof, jax.tree.leaves((tree, like))))
    mesh = _explicit_mesh(kinds)
    axes = frozenset().union(*map(varying_axes, kinds))

    def cast(leaf: Array) -> Array:
        kind = jax.typeof(leaf)
        if mesh is not None and kind.sharding.mesh.empty:  # `vmap` could not spread it
            leaf = jax.sharding.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
        missing = tuple(axes - varying_axes(kind))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes or mesh is not None else tree


def iterate(
    proceed: Callable[[T], ArrayLike], step: Callable[[T], T], state: T, like: object = None
) -> T:
    """`lax.while_loop`, for a state that may start from constants and come to depend on `like`."""
    return lax.while_loop(
        proceed, lambda old: vary_together(step(old), old), vary_together(state, like)
    )


def repeat(count: ArrayLike, step: Callable[[Array, T], T], state: T, like: object = None) -> T:
    """`lax.fori_loop` from zero, in the manner of `iterate`."""
    return lax.fori_loop(
        0, count, lambda k, old: vary_together(step(k, old), old), vary_together(state, like)
    )


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    """The condition, but under `vmap` one for the whole batch, so that `lax.cond` on it stays a branch."""
    return condition


@for_any_member.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any_member(condition.any(0)), False


def note_batched(results: list[Array], flags: list[bool]) -> list[Array]:
    """The same results. The nearest `vmap` that passes through writes into `flags` which of them have its axis."""
    observe = jax.custom_batching.custom_vmap(lambda results: results)

    @observe.def_vmap
    def _(
        size: int, batched: list[list[bool]], results: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        flags[:] = batched[0]
        return results, batched[0]

    flags[:] = [False] * len(results)
    return observe(results)


@jax.custom_batching.custom_vmap
def _select_members(condition: Array, chosen: T, otherwise: T) -> T:
    return chosen


@_select_members.def_vmap
def _(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    selected = jax.vmap(select, axes)(*arguments)
    return selected, jax.tree.map(lambda _: True, selected)


def if_needed(needed: Array, argument: T, cheap: T) -> T:
    """`argument`, but under `vmap`, `cheap` for the members whose result will be dropped.

    Those members are computed all the same, and LAPACK is done with a diagonal matrix at once.
    """
    return _select_members(needed, *vary_together((argument, cheap), needed))


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds.

    Under `vmap`, `lax.cond` always runs both branches. This runs `compute` only if some member of the batch needs it.
    """
    otherwise = vary_together(otherwise, condition)
    return lax.cond(
        for_any_member(condition),
        lambda: _select_members(condition, vary_together(compute(), otherwise), otherwise),
        lambda: otherwise,
    )


def only_if(condition: Numeric, compute: Callable[[], T], otherwise: T) -> T:
    """Like `when`, but it has derivatives, and compiles nothing if the condition is known."""
    for_any = for_any_member(condition) if is_traced(condition) else condition
    if not is_traced(for_any):
        return choose(condition, compute(), otherwise) if on_host(for_any) else otherwise
    otherwise = vary_together(otherwise, condition)
    return select(
        condition,
        lax.cond(for_any, lambda: vary_together(compute(), otherwise), lambda: otherwise),
        otherwise,
    )


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """A function of arrays that under `vmap` takes one member after another. On a mesh each device takes its own."""
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[T, PyTree]:
        def each(*arrays: Array) -> T:
            def one(members: list[Array | None]) -> T:
                return single(
                    *(
                        whole if own is None else own
                        for own, whole in zip(members, arrays, strict=True)
                    )
                )

            return lax.map(
                one, [array if flag else None for array, flag in zip(arrays, batched, strict=True)]
            )

        shardings: list[Any] = [jax.typeof(array).sharding for array in arrays]
        spread = [
            sharding
            for sharding, flag in zip(shardings, batched, strict=True)
            if flag and sharding.spec[0]
        ]
        if spread:
            mesh = spread[0].mesh
            members = jax.P(spread[0].spec[0])
            specs = tuple(members if flag else jax.P() for flag in batched)
            arrays = jax.sharding.reshard(
                arrays, tuple(jax.NamedSharding(mesh, spec) for spec in specs)
            )
            each = jax.shard_map(
                each, mesh=mesh, in_specs=specs, out_specs=members, check_vma=False
            )
        results = each(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return single


def in_chunks(function: Callable[[Array], Array], items: Array, size: int) -> Array:
    """`vmap`, on so few items at a time that their arrays of `size` entries stay near the cache."""
    chunks = min(-(-len(items) * size // _CHUNK_ENTRIES), len(items))
    if chunks <= 1:
        return jax.vmap(function)(items)
    padded = jnp.pad(items, (0, -len(items) % chunks), "edge").reshape(chunks, -1)
    results = lax.map(jax.vmap(function), padded)
    return results.reshape(-1, *results.shape[2:])[: len(items)]
