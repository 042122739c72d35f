"""Everything about a problem but its values."""

import hashlib
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Space
from jaxsdp._data.layout import Block, Layout, offsets, plan_layout
from jaxsdp._operators import DenseOperator, Operator, SparsePattern, plan_pattern

T = TypeVar("T")


class Values(NamedTuple):
    """A problem's numbers in the caller's order. A is a matrix if every block is dense, and otherwise a list."""

    C: Array
    A: Array
    b: Array


@pytree
class Data:
    """A problem in the solver's order, with symmetric matrices."""

    space: Space = static()
    C: Array
    A: Operator
    b: Array


class Geometry(NamedTuple):
    """What a compiled program needs to turn `Values` into `Data`."""

    layout: Layout
    pattern: SparsePattern | None

    def bind(self, values: Values) -> Data:
        space = self.layout.space
        C, A, b = values
        if not len(b):  # one empty constraint spares every later step a special case
            A, b = (jnp.zeros((1, len(C)), C.dtype) if self.pattern is None else A), jnp.zeros(1, C.dtype)
        operator: Operator
        operator = (
            DenseOperator(space.symmetrize(self.layout.pack(A))) if self.pattern is None else self.pattern.bind(A)
        )
        return Data(space, space.symmetrize(self.layout.pack(C)), operator, b)


class Entries(NamedTuple):
    """The pattern of A, block after block. A dense block among sparse ones lists all its entries."""

    row: np.ndarray
    column: np.ndarray  # in the caller's order
    counts: tuple[int, ...]
    is_sparse: tuple[bool, ...]


class Structure:
    """Equal structures share compiled programs."""

    def __init__(self, blocks: tuple[Block, ...], m: int, is_single: bool, entries: Entries | None) -> None:
        self.blocks, self.m, self.is_single, self.entries = blocks, m, is_single, entries
        layout, pattern, signature = plan_layout(blocks), None, None
        if entries is not None:
            place = entries.column if layout.place is None else np.asarray(layout.place, np.int64)[entries.column]
            pattern = plan_pattern(layout.space, max(m, 1), entries.row, place)
            digest = hashlib.sha256(np.stack([entries.row, entries.column]).astype(np.int32).tobytes()).digest()
            signature = digest, entries.is_sparse
        self.geometry = Geometry(layout, pattern)
        self._plans: dict[Callable, Any] = {}
        self._key = blocks, m, is_single, signature

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        kind = "dense A" if self.entries is None else f"{len(self.entries.row)} entries in A"
        return f"m={self.m}, {describe(self.blocks)}, {kind}"

    @property
    def space(self) -> Space:
        return self.geometry.layout.space

    def planned(self, plan: Callable[["Structure"], T]) -> T:
        """`plan(self)`, made when it is first needed and then kept."""
        if plan not in self._plans:
            self._plans[plan] = plan(self)
        return self._plans[plan]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_plans": {}}


def sparse_structure(
    blocks: tuple[Block, ...], m: int, row: np.ndarray, column: np.ndarray
) -> tuple[Structure, np.ndarray]:
    """The structure of a flat list of entries, and the order to put their values in. No matrix is made for a block."""
    block = np.searchsorted(offsets(blocks), column, side="right") - 1
    starts = offsets(blocks)
    order = np.argsort(m * starts[block] + row * np.diff(starts)[block] + column - starts[block], kind="stable")
    counts = tuple(np.bincount(block, minlength=len(blocks)).tolist())
    row, column = (index[order].astype(np.int64) for index in (row, column))
    return Structure(blocks, m, False, Entries(row, column, counts, (True,) * len(blocks))), order


def describe(blocks: tuple[Block, ...]) -> str:
    """For example "psd 5 (×6), nonneg 3"."""
    kinds = list(dict.fromkeys(blocks))
    shown = 4  # kinds that fit on a line
    counts = [(block, blocks.count(block)) for block in kinds[:shown]]
    words = [f"{block.cone} {block.size}" + (f" (×{count})" if count > 1 else "") for block, count in counts]
    return ", ".join(words) + (f", … {len(blocks)} blocks in all" if len(kinds) > shown else "")


def split_blocks(blocks: tuple[Block, ...], flat: Any) -> tuple[Any, ...]:
    """Cut the last axis, in the caller's order, into blocks."""
    spans = pairwise(offsets(blocks).tolist())
    return tuple(
        flat[..., start:stop].reshape(*flat.shape[:-1], *block.shape)
        for block, (start, stop) in zip(blocks, spans, strict=True)
    )
