"""Describe compiled programs without tracing them.

A *routine* is the description of one program. It is either a `Call` of a Python function, or a
program that `jvp`, transposition or `vmap` derives from another routine, its *base*. A description
is known before anything is traced, so it can name a program that an earlier process has stored.

Every routine takes and returns a flat list of arrays.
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

Avals = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and dtype of each array
Mask = tuple[bool, ...]
Axes = tuple[int | None, ...]  # the batch axis of each array, or None if all members share it
FlatFunction = Callable[..., tuple[list[Array], "Notes"]]


class Effort(enum.IntEnum):
    """XLA's optimisation level. A program that runs for longer repays a longer compilation."""

    LEAST = 0
    SOME = 2  # Level 1 compiles hardly sooner, and runs up to a quarter slower.
    MOST = 3  # This leaves all of XLA's options at their defaults.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Notes:
    """A Python value that a traced routine returns beside its arrays.

    For a `Call` it is the pytree structure of the results. For a `Batched` routine it is a mask of
    the results that have the batch axis.
    """

    value: Any = None


class Outline(NamedTuple):
    """What is known of a routine's results before it runs."""

    avals: Avals
    notes: Any  # the value of the routine's `Notes`


def avals_of(arrays: Sequence[Any]) -> Avals:
    """Return the shape and dtype of each array. Python numbers occur too, as tangents."""
    described = (array if hasattr(array, "shape") else jax.typeof(array) for array in arrays)
    return tuple((array.shape, array.dtype) for array in described)


def stand_ins(avals: Avals) -> list[jax.ShapeDtypeStruct]:
    """Return abstract arrays to trace with, in the dtypes that JAX's present mode allows."""
    return [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in avals
    ]


def inexact_mask(avals: Avals) -> Mask:
    """Mark the real and complex arrays, which are the only ones that have tangents."""
    return tuple(jnp.issubdtype(dtype, jnp.inexact) for _, dtype in avals)


def negated(mask: Sequence[bool]) -> Mask:
    return tuple(not flag for flag in mask)


def with_chosen(values: Sequence[object], mask: Mask, chosen: Sequence[object]) -> list[Any]:
    """Return the values, with those that the mask marks replaced by the items of `chosen`."""
    replacements = iter(chosen)
    return [next(replacements) if flag else value for value, flag in zip(values, mask, strict=True)]


@dataclass(frozen=True)
class Call:
    """The routine that computes `function(*static, *arguments)`."""

    function: Callable[..., Any]
    static: tuple
    tree: jax.tree_util.PyTreeDef  # the structure of the arguments
    avals: Avals
    is_wide: bool = False  # whether it runs in 64-bit mode even if the caller does not

    @property
    def label(self) -> str:
        return self.function.__name__

    @property
    def effort(self) -> Effort:
        """The highest `Effort` among the static arguments, or the least if there is none."""
        requested = (part for part in self.static if isinstance(part, Effort))
        return max(requested, default=Effort.LEAST)

    def run(self, *arrays: Array) -> tuple[list[Array], Notes]:
        arguments = jax.tree.unflatten(self.tree, arrays)
        leaves, tree = jax.tree.flatten(self.function(*self.static, *arguments))
        # An outline cannot record a weak type, so no result may have one.
        results = [lax.convert_element_type(leaf, jnp.result_type(leaf)) for leaf in leaves]
        return results, Notes(tree)


@dataclass(frozen=True)
class Derived:
    """A routine that one of JAX's transformations makes from another."""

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

    def run(self, base: FlatFunction, *arrays: Array) -> tuple[list[Array], Notes]:
        """Compute the results, given the base routine as a function that JAX can trace."""
        raise NotImplementedError


@dataclass(frozen=True)
class Tangent(Derived):
    """The forward derivative of the base.

    It takes the base's arguments, and then a tangent for each one that `has_tangent` marks. It
    returns the tangents of the base's inexact results.
    """

    has_tangent: Mask

    def run(self, base: FlatFunction, *arrays: Array) -> tuple[list[Array], Notes]:
        primals = arrays[: len(self.has_tangent)]
        tangents = arrays[len(self.has_tangent) :]

        def inexact_results(*varied: Array) -> list[Array]:
            results, _ = base(*with_chosen(primals, self.has_tangent, varied))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        varied = tuple(compress(primals, self.has_tangent))
        _, result_tangents = jax.jvp(inexact_results, varied, tangents)
        return result_tangents, Notes()


@dataclass(frozen=True)
class Transposed(Derived):
    """The transpose of a base that is linear in the arguments that `is_linear` marks.

    It takes the base's other arguments, and then a cotangent for each result that `is_used` marks.
    It returns the cotangents of the linear arguments.
    """

    is_linear: Mask
    is_used: Mask

    def run(self, base: FlatFunction, *arrays: Array) -> tuple[list[Array], Notes]:
        is_known = negated(self.is_linear)
        known = arrays[: sum(is_known)]
        cotangents = arrays[sum(is_known) :]
        arguments = with_chosen(stand_ins(self.base.avals), is_known, known)

        def used_results(*linear: Array) -> list[Array]:
            results, _ = base(*with_chosen(arguments, self.is_linear, linear))
            return vary_together(list(compress(results, self.is_used)), arrays)

        zeros = [jnp.zeros(like.shape, like.dtype) for like in compress(arguments, self.is_linear)]
        # Under `shard_map` a cotangent must vary over the devices as its argument does.
        transposed = jax.linear_transpose(used_results, *vary_together(zeros, arrays))
        return list(transposed(list(cotangents))), Notes()


@dataclass(frozen=True)
class Batched(Derived):
    """The base under `vmap`. A result that is the same for all members gets no batch axis."""

    axes: Axes

    @property
    def effort(self) -> Effort:
        return max(self.base.effort, Effort.SOME)

    def run(self, base: FlatFunction, *arrays: Array) -> tuple[list[Array], Notes]:
        has_axis: list[bool] = []

        def member(*arrays: Array) -> tuple[list[Array], list[Array]]:
            results, _ = base(*arrays)
            note_batched(results, has_axis)
            return list(compress(results, has_axis)), list(compress(results, negated(has_axis)))

        batched, shared = map(iter, jax.vmap(member, self.axes, out_axes=(0, None))(*arrays))
        results = [next(batched) if flag else next(shared) for flag in has_axis]
        return results, Notes(tuple(has_axis))


Routine = Call | Derived
