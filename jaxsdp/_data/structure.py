"""Everything about a problem but its values."""

import hashlib
import math
from collections.abc import Callable
from types import MethodType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.linalg import dot
from jaxsdp._backend.machine import device_memory
from jaxsdp._backend.tracing import Numeric, is_traced, pytree, static
from jaxsdp._cones import MATRIX_WORDS, Quadratic, Space
from jaxsdp._data.layout import Block, Layout, block_starts, plan_layout, transposed_places
from jaxsdp._errors import InputError
from jaxsdp._operators import DenseOperator, Operator, SparsePattern, plan_pattern

T = TypeVar("T")

_COPIES = 3  # that forming a dense matrix and handing it over takes
_DENSE_SHARE = 0.2  # of A's entries, from which a matrix multiplies faster than a list, and takes little more memory


class Values(NamedTuple):
    """A problem's numbers in the caller's order. A is a matrix if every block is dense, and otherwise a list."""

    C: Array
    A: Array
    b: Array
    Q: Array | None = None  # a number or all the entries, for each block that has one

    @staticmethod
    def of(*parts: Numeric | None) -> "Values":
        """Of NumPy's arrays too, which JAX takes as its own."""
        return Values(*cast(tuple[Array, ...], parts))


@pytree
class Data:
    """A problem in the solver's order, with symmetric matrices."""

    space: Space = static()
    C: Array
    A: Operator
    b: Array
    Q: Array | None

    def with_curvature(self, v: Array, X: Array) -> Array:
        """v + Q∘X."""
        return v if self.Q is None else v + self.Q * X

    def slack_terms(self, y: Array) -> Array:
        """For each entry of C − A*y, the sum of the sizes of its terms."""
        return jnp.abs(self.C) + self.A.absolute().adjoint(jnp.abs(y))

    def objectives(self, X: Array, y: Array) -> tuple[Array, Array]:
        half_square = 0 if self.Q is None else dot(self.Q * X, X) / 2
        return dot(self.C, X) + half_square, dot(self.b, y) - half_square


class Geometry(NamedTuple):
    """What a compiled program needs to turn `Values` into `Data`."""

    layout: Layout
    pattern: SparsePattern | None  # None if the solver holds A as a matrix
    listed: SparsePattern | None  # the same for the caller's values
    transposed: Array | None  # for complex values, each entry's mirror image in a Hermitian block
    weight_sources: (
        Array | None
    )  # for each entry and its mirror image, its place in Q or one past the end

    def stored(self, x: Array) -> Array:
        """The real numbers that stand for the Hermitian part of flattened blocks."""
        if self.transposed is None:
            return x
        return (x.real + x.imag + take(x.real - x.imag, self.transposed, x.ndim - 1)) / 2

    @jax.jit
    def bind(self, values: Values) -> Data:
        space = self.layout.space
        pack = self.layout.pack
        C, A, b, Q = values
        if not len(b):  # one empty constraint spares every later step a special case
            A = jnp.zeros((1, len(C)), C.dtype) if self.listed is None else A
            b = jnp.zeros(1, b.dtype)
        operator: Operator
        if self.listed is None:
            operator = DenseOperator(space.symmetrize(pack(self.stored(A))))
        else:
            is_real = self.transposed is None
            operator = self.listed.bind(
                A if is_real else jnp.concatenate([A.real + A.imag, A.real - A.imag]) / 2
            )
            if self.pattern is None:
                operator = DenseOperator(operator.columns(slice(0, space.size)))
        if Q is not None:
            Q = pack(take(jnp.pad(Q, (0, 1)), self.weight_sources).mean(0))  # type: ignore[arg-type]
        return Data(space, space.symmetrize(pack(self.stored(C))), operator, b, Q)


class Entries(NamedTuple):
    """The pattern of A, block after block. A dense block among sparse ones lists all its entries."""

    row: np.ndarray
    column: np.ndarray  # in the caller's order
    counts: tuple[int, ...]
    is_sparse: tuple[bool, ...]


class CostEntries(NamedTuple):
    """The pattern of a sparse C, block after block. A dense block among sparse ones lists all its entries."""

    column: np.ndarray  # in the caller's order
    counts: tuple[int, ...]
    is_sparse: tuple[bool, ...]  # whether the caller sees each block as a sparse matrix


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(np.array(arrays, np.int64).tobytes()).digest()


class Structure:
    """Equal structures share compiled programs.

    If C is sparse, only the low-rank method takes it as it is. The others solve `with_dense_cost`.
    Hermitian blocks come as complex values if `is_complex`, and otherwise as the real ones that stand for them.
    """

    def __init__(
        self,
        blocks: tuple[Block, ...],
        m: int,
        is_single: bool,
        entries: Entries | None,
        quadratics: tuple[Quadratic, ...] = (),
        is_complex: bool = False,
        cost: CostEntries | None = None,
    ) -> None:
        self.blocks = blocks
        self.m = m
        self.is_single = is_single
        self.entries = entries
        self.is_complex = is_complex
        self.quadratics = quadratics or (Quadratic.NONE,) * len(blocks)
        self.cost = cost
        self._description = ""
        signature = entries and (_digest(entries.row, entries.column), entries.is_sparse)
        self._plans: dict[object, Any] = {}
        self._key = (
            blocks,
            m,
            is_single,
            signature,
            self.quadratics,
            is_complex,
            cost and (_digest(cost.column), cost.is_sparse),
        )

    def with_cost(self, cost: CostEntries | None) -> "Structure":
        return Structure(
            self.blocks,
            self.m,
            self.is_single,
            self.entries,
            self.quadratics,
            self.is_complex,
            cost,
        )

    def padded(self, place: np.ndarray, description: str) -> "Structure":
        """The same blocks, of which a smaller problem takes only these places. It must be in the solver's order."""
        padded = self.with_cost(self.cost)
        length = self.space.size
        source = np.full(length, -1)
        source[place] = place
        layout = Layout(self.space, indices(np.arange(length)), indices(source))
        padded._plans[_plan_geometry] = self.geometry._replace(layout=layout)
        padded._description = description
        return padded

    @property
    def geometry(self) -> Geometry:
        return self.planned(_plan_geometry)

    @property
    def weight_lengths(self) -> list[int]:
        """How many numbers each block has in Q."""
        return [
            (0, 1, block.length)[form]
            for block, form in zip(self.blocks, self.quadratics, strict=True)
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        kind = "dense A" if self.entries is None else f"{len(self.entries.row)} entries in A"
        return (
            self._description
            or f"m={self.m}, {describe(self.blocks)}, {kind}" + ", quadratic" * any(self.quadratics)
        )

    @property
    def space(self) -> Space:
        return self.geometry.layout.space

    def planned(self, plan: Callable[["Structure"], T]) -> T:
        """`plan(self)`, made when it is first needed and then kept."""
        key = (
            (plan.__func__, plan.__self__) if isinstance(plan, MethodType) else plan
        )  # equal owners share a plan
        if key not in self._plans:
            self._plans[key] = plan(self)
        return self._plans[key]

    def remembered(self, topic: str, key: np.ndarray, plan: Callable[[], T]) -> T:
        """`plan()`, for a plan that also depends on some values. The last one of each topic is kept."""
        if topic not in self._plans or not np.array_equal(self._plans[topic][0], key):
            self._plans[topic] = key, plan()
        return self._plans[topic][1]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_plans": {}}


def with_dense_cost(structure: Structure, values: Values) -> tuple[Structure, Values]:
    if structure.cost is None:
        return structure, values
    C = spread(structure.cost.column, values.C, int(block_starts(structure.blocks)[-1]), "C")
    return structure.planned(_without_cost_pattern), values._replace(C=C)


def _without_cost_pattern(structure: Structure) -> Structure:
    return structure.with_cost(None)


def spread(column: np.ndarray, values: Any, length: int, name: str) -> Any:
    """The last axis, added into zeros at the given places."""
    refuse_unless_it_fits(name, length * math.prod(values.shape[:-1]) * values.dtype.itemsize)
    if is_traced(values):
        return (
            jnp.zeros((*values.shape[:-1], length), values.dtype).at[..., column.copy()].add(values)
        )  # see `indices`
    dense = np.zeros((*values.shape[:-1], length), values.dtype)
    np.add.at(dense, (..., column), np.asarray(values))  # type: ignore[arg-type]
    return dense


def fits_in_memory(size: float) -> bool:
    return _COPIES * size <= device_memory()


def refuse_unless_it_fits(name: str, size: float) -> None:
    if not fits_in_memory(size):
        raise InputError(
            f"a dense {name} would take {size / 1e9:,.1f} GB, and there is no room to form it; use method 'low_rank' "
            "and solution.factor, or the command's --factor"
        )


def list_entries(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each of A's values."""
    if structure.entries is not None:
        return structure.entries[:2]
    width = sum(block.length for block in structure.blocks)
    return np.divmod(np.arange(structure.m * width), width)


def _plan_geometry(structure: Structure) -> Geometry:
    blocks = structure.blocks
    entries = structure.entries
    layout = plan_layout(blocks, structure.quadratics)
    pattern = None
    transposed = None
    sources = None
    if entries is not None:
        row, column = entries[:2]
        if structure.is_complex:
            row = np.tile(row, 2)
            column = np.append(column, transposed_places(blocks, column, ("hermitian",)))
        place = column if layout.place is None else np.asarray(layout.place, np.int64)[column]
        pattern = plan_pattern(layout.space, max(structure.m, 1), row, place)
    if structure.is_complex:
        transposed = indices(
            transposed_places(blocks, np.arange(block_starts(blocks)[-1]), ("hermitian",))
        )
    if any(structure.quadratics):
        source = weight_places(structure)
        sources = indices(
            np.stack(
                [source, source[transposed_places(blocks, np.arange(len(source)), MATRIX_WORDS)]]
            )
        )
    is_sparse = (
        pattern is not None
        and len(pattern.row) < _DENSE_SHARE * pattern.shape[0] * pattern.shape[1]
    )
    return Geometry(layout, pattern if is_sparse else None, pattern, transposed, sources)


def weight_places(structure: Structure) -> np.ndarray:
    """For each entry in the caller's order, its place in Q, or one past the end."""
    starts = np.cumsum([0, *structure.weight_lengths])
    blocks = zip(structure.blocks, structure.quadratics, starts, strict=False)
    return np.concatenate(
        [
            (start if form else starts[-1]) + np.arange(b.length) * (form == Quadratic.ARRAY)
            for b, form, start in blocks
        ]
    )


def sparse_structure(
    blocks: tuple[Block, ...],
    m: int,
    row: np.ndarray,
    column: np.ndarray,
    quadratics: tuple[Quadratic, ...] = (),
    is_complex: bool = False,
) -> tuple[Structure, np.ndarray]:
    """The structure of a flat list of entries, and the order to put their values in. No matrix is made for a block."""
    starts = block_starts(blocks)
    block = np.searchsorted(starts, column, side="right") - 1
    order = np.lexsort([column, row, block])
    counts = tuple(np.bincount(block, minlength=len(blocks)).tolist())
    row, column = (index[order].astype(np.int64) for index in (row, column))
    return Structure(
        blocks,
        m,
        False,
        Entries(row, column, counts, (True,) * len(blocks)),
        quadratics,
        is_complex,
    ), order


def describe(blocks: tuple[Block, ...]) -> str:
    """For example "psd 5 (×6), nonneg 3"."""
    blocks = tuple(Block(*block[:2]) for block in blocks)
    kinds = list(dict.fromkeys(blocks))
    shown = 4  # kinds that fit on a line
    counts = [(block, blocks.count(block)) for block in kinds[:shown]]
    words = [
        f"{block.cone} {block.size}" + (f" (×{count})" if count > 1 else "")
        for block, count in counts
    ]
    return ", ".join(words) + (f", … {len(blocks)} blocks in all" if len(kinds) > shown else "")
