"""Routines describe compiled programs: a call, and the calls that JAX's transformations derive from it.

A description is known without tracing, so it can name a program that an earlier process has stored. Every program takes
and returns a flat list of arrays.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.tracing import note_batched, vary_together

Avals = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and type of each array
Mask = tuple[bool, ...]
Flat = Callable[..., tuple[list[Array], "Notes"]]


class Effort(enum.IntEnum):
    """How much of the compiler's time a program's running time can repay, as XLA's level of optimisation."""

    LEAST = 0
    SOME = 2  # level 1 compiles hardly sooner, and runs up to a quarter slower
    MOST = 3  # XLA's own options


class Outline(NamedTuple):
    """What is known of a program's results before it runs."""

    avals: Avals
    notes: Any  # of a `Call` their tree, and of a `Batched` program which of them have the batch's axis


@jax.tree_util.register_static
@dataclass(frozen=True)
class Notes:
    value: Any = None


def avals_of(arrays: Sequence[Any]) -> Avals:
    """A tangent may be a plain number."""
    described = (array if hasattr(array, "shape") else jax.typeof(array) for array in arrays)
    return tuple((array.shape, array.dtype) for array in described)


def stand_ins(avals: Avals) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in avals
    ]


def with_chosen(values: Sequence[object], mask: Mask, chosen: Sequence[object]) -> list[Any]:
    """The values, with those under the mask replaced."""
    given = iter(chosen)
    return [next(given) if flag else value for value, flag in zip(values, mask, strict=True)]


@dataclass(frozen=True)
class Call:
    """`function(*static, *arguments)`."""

    function: Callable[..., Any]
    static: tuple
    tree: jax.tree_util.PyTreeDef
    avals: Avals
    is_wide: bool = False  # it runs in 64-bit mode, whatever the caller's

    @property
    def label(self) -> str:
        return self.function.__name__

    @property
    def effort(self) -> Effort:
        """A static argument may ask for more than the least."""
        return max((part for part in self.static if isinstance(part, Effort)), default=Effort.LEAST)

    def run(self, *arrays: Array) -> tuple[list[Array], Notes]:
        leaves, tree = jax.tree.flatten(
            self.function(*self.static, *jax.tree.unflatten(self.tree, arrays))
        )
        return [lax.convert_element_type(leaf, jnp.result_type(leaf)) for leaf in leaves], Notes(
            tree
        )


@dataclass(frozen=True)
class Derived:
    base: "Routine"
    avals: Avals

    @property
    def label(self) -> str:
        return f"{self.base.label}_{type(self).__name__.lower()}"

    @property
    def effort(self) -> Effort:
        return self.base.effort

    @property
    def is_wide(self) -> bool:
        return self.base.is_wide

    def run(self, base: Flat, *arrays: Array) -> tuple[list[Array], Notes]:
        raise NotImplementedError


@dataclass(frozen=True)
class Tangent(Derived):
    """From the base's arguments and the tangents of those that move, the tangents of its inexact results."""

    moves: Mask

    def run(self, base: Flat, *arrays: Array) -> tuple[list[Array], Notes]:
        primals = arrays[: len(self.moves)]
        tangents = arrays[len(self.moves) :]

        def inexact_results(*moving: Array) -> list[Array]:
            results, _ = base(*with_chosen(primals, self.moves, moving))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        return jax.jvp(inexact_results, tuple(compress(primals, self.moves)), tangents)[1], Notes()


@dataclass(frozen=True)
class Transposed(Derived):
    """From the base's other arguments and the cotangents of its used results, the cotangents of its linear ones."""

    is_linear: Mask
    is_used: Mask

    def run(self, base: Flat, *arrays: Array) -> tuple[list[Array], Notes]:
        is_known = tuple(not flag for flag in self.is_linear)
        known = with_chosen(stand_ins(self.base.avals), is_known, arrays)

        def used_results(*linear: Array) -> list[Array]:
            results = base(*with_chosen(known, self.is_linear, linear))[0]
            return vary_together(list(compress(results, self.is_used)), arrays)

        # Under `shard_map` a cotangent must vary over the devices as its argument does.
        linear = vary_together(
            [jnp.zeros(a.shape, a.dtype) for a in compress(known, self.is_linear)], arrays
        )
        return list(
            jax.linear_transpose(used_results, *linear)(list(arrays[sum(is_known) :]))
        ), Notes()


@dataclass(frozen=True)
class Batched(Derived):
    """The base under `vmap`. A result that is the same for all members comes once."""

    axes: tuple[int | None, ...]

    @property
    def effort(self) -> Effort:
        return max(self.base.effort, Effort.SOME)

    def run(self, base: Flat, *arrays: Array) -> tuple[list[Array], Notes]:
        has_axis: list[bool] = []

        def member(*arrays: Array) -> tuple[list[Array], list[Array]]:
            results = base(*arrays)[0]
            note_batched(results, has_axis)
            return list(compress(results, has_axis)), [
                r for r, flag in zip(results, has_axis, strict=True) if not flag
            ]

        each, once = map(iter, jax.vmap(member, self.axes, (0, None))(*arrays))
        return [next(each if flag else once) for flag in has_axis], Notes(tuple(has_axis))


Routine = Call | Derived
