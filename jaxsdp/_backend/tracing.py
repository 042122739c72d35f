"""Control flow and pytree helpers that behave under `vmap` and `shard_map`."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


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


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def blank(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of `function(*arguments)`, which is not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def _mesh_axes(leaf: Any) -> frozenset[str]:
    kind: Any = jax.typeof(leaf)
    return kind.manual_axis_type.varying


def vary_together(tree: T, like: Any = None) -> T:
    """Under `shard_map`, make each leaf vary over every mesh axis that a leaf of `tree` or `like` varies over."""
    axes = frozenset().union(*map(_mesh_axes, jax.tree.leaves((tree, like))))

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - _mesh_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def iterate(proceed: Callable[[T], Any], step: Callable[[T], T], state: T, like: Any = None) -> T:
    """`lax.while_loop`, for a state that may start from constants and come to depend on `like`."""
    return lax.while_loop(proceed, lambda old: vary_together(step(old), old), vary_together(state, like))


def repeat(count: ArrayLike, step: Callable[[Any, T], T], state: T, like: Any = None) -> T:
    """`lax.fori_loop` from zero, in the manner of `iterate`."""
    return lax.fori_loop(0, count, lambda k, old: vary_together(step(k, old), old), vary_together(state, like))


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    """The condition, but under `vmap` one for the whole batch, so that `lax.cond` on it stays a branch."""
    return condition


@for_any_member.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any_member(condition.any(0)), False


@jax.custom_batching.custom_vmap
def _select_members(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return chosen


@_select_members.def_vmap
def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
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
