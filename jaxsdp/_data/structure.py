"""The forms of a problem, from the caller's to the solver's.

A problem is a `Structure`, which holds its shapes and its pattern, and `Values`, which hold its
numbers in the caller's order. The structure plans a `Geometry` in NumPy. Inside a compiled program,
that geometry binds the values into `Data`, which is what the methods work on.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Callable
from itertools import islice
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

# Forming a dense matrix and handing it over takes this many copies of it.
_COPIES = 3
# If this share of A is filled, a matrix multiplies faster than a list of entries, and takes little
# more memory.
_DENSE_SHARE = 0.2
# This many kinds of block fit on a line of a description.
_KINDS_SHOWN = 4


class Values(NamedTuple):
    """A problem's numbers, in the caller's order."""

    C: Array  # the flattened blocks, or the values of the `CostEntries` if there are any
    A: Array  # a matrix if every block is dense, and otherwise the values of the `Entries`
    b: Array
    Q: Array | None = None  # one number or all entries, for each block that has a Q

    @staticmethod
    def of(*parts: Numeric | None) -> "Values":
        """Make values whose parts may be NumPy arrays, which JAX accepts as its own."""
        return Values(*cast(tuple[Array, ...], parts))


@pytree
class Data:
    """Minimise C•X + ½ X•(Q∘X) subject to A(X) = b, for X in the cones of `space`.

    The arrays are in the solver's order, and their matrices are symmetric.
    """

    space: Space = static()
    C: Array
    A: Operator
    b: Array
    Q: Array | None

    def with_curvature(self, v: Array, X: Array) -> Array:
        """Return v + Q∘X."""
        return v if self.Q is None else v + self.Q * X

    def slack_terms(self, y: Array) -> Array:
        """Return, for each entry of C − A*(y), the sum of the sizes of its terms."""
        return jnp.abs(self.C) + self.A.absolute().adjoint(jnp.abs(y))

    def objectives(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Return the primal and the dual objective."""
        half_square = 0 if self.Q is None else dot(self.Q * X, X) / 2
        return dot(self.C, X) + half_square, dot(self.b, y) - half_square


class Geometry(NamedTuple):
    """The index arrays with which a compiled program turns `Values` into `Data`."""

    layout: Layout
    pattern: SparsePattern | None  # of the solver's A, or None if it holds A as a matrix
    listed: SparsePattern | None  # of the caller's A, or None if its values are a matrix
    # If the values are complex, each entry's mirror image in its Hermitian block.
    transposed: Array | None
    # If there is a Q, two rows of `weight_places`: for each entry and for its mirror image.
    weight_sources: Array | None

    def stored(self, x: Array) -> Array:
        """Return the real numbers P + R that stand for the Hermitian part P + iR of flat blocks."""
        if self.transposed is None:
            return x
        return (x.real + x.imag + take(x.real - x.imag, self.transposed, x.ndim - 1)) / 2

    @jax.jit
    def bind(self, values: Values) -> Data:
        """Put the values into the solver's order, and symmetrise them."""
        C, A, b, Q = values
        if len(b) == 0:  # One empty constraint spares every later step a special case.
            if self.listed is None:
                A = jnp.zeros((1, len(C)), C.dtype)
            b = jnp.zeros(1, b.dtype)
        operator = self._operator(A)
        if Q is not None:
            assert self.weight_sources is not None
            # The appended zero serves the blocks that have no Q.
            Q = self.layout.pack(take(jnp.pad(Q, (0, 1)), self.weight_sources).mean(0))
        return Data(self.layout.space, self._in_stacks(C), operator, b, Q)

    def _in_stacks(self, x: Array) -> Array:
        return self.layout.space.symmetrize(self.layout.pack(self.stored(x)))

    def _operator(self, A: Array) -> Operator:
        if self.listed is None:
            return DenseOperator(self._in_stacks(A))
        if self.transposed is not None:
            # The pattern lists each entry and then its mirror image, as `stored` combines them.
            A = jnp.concatenate([A.real + A.imag, A.real - A.imag]) / 2
        operator = self.listed.bind(A)
        if self.pattern is None:
            return DenseOperator(operator.columns(slice(0, self.layout.space.size)))
        return operator


class Entries(NamedTuple):
    """The pattern of A, block after block. A dense block among sparse ones lists every entry."""

    row: np.ndarray
    column: np.ndarray  # in the caller's order
    counts: tuple[int, ...]  # the number of entries in each block
    is_sparse: tuple[bool, ...]  # whether the caller sees each block as a sparse matrix


class CostEntries(NamedTuple):
    """The pattern of a sparse C, in the manner of `Entries`."""

    column: np.ndarray
    counts: tuple[int, ...]
    is_sparse: tuple[bool, ...]


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(np.array(arrays, np.int64).tobytes()).digest()


class Structure:
    """Everything about a problem but its values. Equal structures share compiled programs.

    Attributes:
        blocks: The caller's cones.
        m: The number of constraints.
        is_single: Whether the caller gave one block by itself, and not in a list.
        entries: The pattern of A, or None if every block of A is dense.
        quadratics: The form of each block's Q.
        is_complex: Whether the values are complex. If not, a Hermitian block P + iR is given as
            the real matrix P + R.
        cost: The pattern of C, or None if C is dense. Only the low-rank method takes a sparse C as
            it is. The others solve the problem that `with_dense_cost` returns.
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
        self._plans: dict[object, Any] = {}
        A_key = None
        if entries is not None:
            A_key = _digest(entries.row, entries.column), entries.is_sparse
        C_key = None
        if cost is not None:
            C_key = _digest(cost.column), cost.is_sparse
        self._key = (blocks, m, is_single, A_key, self.quadratics, is_complex, C_key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        if self._description:
            return self._description
        words = [f"m={self.m}", describe(self.blocks)]
        words.append("dense A" if self.entries is None else f"{len(self.entries.row)} entries in A")
        if any(self.quadratics):
            words.append("quadratic")
        return ", ".join(words)

    def __getstate__(self) -> dict[str, object]:
        """Leave the plans out of a pickle. They are made again when they are needed."""
        return self.__dict__ | {"_plans": {}}

    @property
    def geometry(self) -> Geometry:
        return self.planned(_plan_geometry)

    @property
    def space(self) -> Space:
        return self.geometry.layout.space

    @property
    def length(self) -> int:
        """The number of entries of X in the caller's order."""
        return int(block_starts(self.blocks)[-1])

    @property
    def weight_lengths(self) -> list[int]:
        """How many numbers each block has in Q."""
        return [
            block.length if form == Quadratic.ARRAY else int(form == Quadratic.NUMBER)
            for block, form in zip(self.blocks, self.quadratics, strict=True)
        ]

    def with_cost(self, cost: CostEntries | None) -> "Structure":
        return Structure(
            blocks=self.blocks,
            m=self.m,
            is_single=self.is_single,
            entries=self.entries,
            quadratics=self.quadratics,
            is_complex=self.is_complex,
            cost=cost,
        )

    def padded(self, place: np.ndarray, description: str) -> "Structure":
        """Return a copy that holds a smaller problem at these places, and padding at all others.

        This structure must be in the solver's order already. `description` becomes the copy's repr.
        """
        length = self.space.size
        source = np.full(length, -1)
        source[place] = place
        layout = Layout(self.space, place=indices(np.arange(length)), source=indices(source))
        copy = self.with_cost(self.cost)
        copy._plans[_plan_geometry] = self.geometry._replace(layout=layout)
        copy._description = description
        return copy

    def planned(self, plan: Callable[["Structure"], T]) -> T:
        """Return `plan(self)`, which is computed when it is first needed and then kept."""
        key: object = plan
        if isinstance(plan, MethodType):
            # Bound methods compare their objects by identity, but equal objects share a plan.
            key = plan.__func__, plan.__self__
        if key not in self._plans:
            self._plans[key] = plan(self)
        return self._plans[key]

    def remembered(self, topic: str, key: np.ndarray, plan: Callable[[], T]) -> T:
        """Return `plan()`, for a plan that also depends on `key`. A topic keeps its latest plan."""
        if topic in self._plans:
            kept_key, kept = self._plans[topic]
            if np.array_equal(kept_key, key):
                return kept
        result = plan()
        self._plans[topic] = key, result
        return result


def _plan_geometry(structure: Structure) -> Geometry:
    blocks = structure.blocks
    layout = plan_layout(blocks, structure.quadratics)

    listed = None
    pattern = None
    if structure.entries is not None:
        row, column = list_entries(structure)
        if structure.is_complex:  # A complex entry adds to its mirror image too.
            row = np.tile(row, 2)
            column = np.append(column, transposed_places(blocks, column, ("hermitian",)))
        place = column if layout.place is None else np.asarray(layout.place, np.int64)[column]
        listed = plan_pattern(layout.space, max(structure.m, 1), row, place)
        if len(listed.row) < _DENSE_SHARE * listed.shape[0] * listed.shape[1]:
            pattern = listed

    transposed = None
    if structure.is_complex:
        transposed = indices(transposed_places(blocks, np.arange(structure.length), ("hermitian",)))

    weight_sources = None
    if any(structure.quadratics):
        source = weight_places(structure)
        mirror = transposed_places(blocks, np.arange(structure.length), MATRIX_WORDS)
        weight_sources = indices(np.stack([source, source[mirror]]))

    return Geometry(layout, pattern, listed, transposed, weight_sources)


def list_entries(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each of A's values, whether A is sparse or dense."""
    if structure.entries is not None:
        return structure.entries.row, structure.entries.column
    width = structure.length
    return np.divmod(np.arange(structure.m * width), width)


def weight_places(structure: Structure) -> np.ndarray:
    """Return, for each entry in the caller's order, the place of its weight in `Values.Q`.

    An entry with no weight gets the place one past the end.
    """
    starts = np.cumsum([0, *structure.weight_lengths])
    places = []
    for block, form, start in zip(structure.blocks, structure.quadratics, starts, strict=False):
        if form == Quadratic.ARRAY:
            places.append(start + np.arange(block.length))
        else:
            places.append(np.full(block.length, start if form == Quadratic.NUMBER else starts[-1]))
    return np.concatenate(places)


def sparse_structure(
    blocks: tuple[Block, ...],
    m: int,
    row: np.ndarray,
    column: np.ndarray,
    quadratics: tuple[Quadratic, ...] = (),
    is_complex: bool = False,
) -> tuple[Structure, np.ndarray]:
    """Make a structure from a flat list of A's entries, without a matrix for each block.

    Returns:
        The structure, and the order in which it expects the values of those entries.
    """
    owner = np.searchsorted(block_starts(blocks), column, side="right") - 1
    order = np.lexsort([column, row, owner])
    entries = Entries(
        row=row[order].astype(np.int64),
        column=column[order].astype(np.int64),
        counts=tuple(np.bincount(owner, minlength=len(blocks)).tolist()),
        is_sparse=(True,) * len(blocks),
    )
    structure = Structure(
        blocks, m, is_single=False, entries=entries, quadratics=quadratics, is_complex=is_complex
    )
    return structure, order


def with_dense_cost(structure: Structure, values: Values) -> tuple[Structure, Values]:
    """Return the same problem with a dense C."""
    if structure.cost is None:
        return structure, values
    C = spread(structure.cost.column, values.C, structure.length, "C")
    return structure.planned(_without_cost_pattern), values._replace(C=C)


def _without_cost_pattern(structure: Structure) -> Structure:
    return structure.with_cost(None)


def spread(column: np.ndarray, values: Any, length: int, name: str) -> Any:
    """Add the last axis of `values` into a vector of zeros, at the places in `column`.

    Raises:
        InputError: If the result would not fit in memory. The message calls it `name`.
    """
    shape = (*values.shape[:-1], length)
    refuse_unless_it_fits(name, math.prod(shape) * values.dtype.itemsize)
    if is_traced(values):
        # JAX remembers how it narrowed an array of 64-bit integers, so it gets a copy.
        return jnp.zeros(shape, values.dtype).at[..., column.copy()].add(values)
    dense = np.zeros(shape, values.dtype)
    np.add.at(dense, (..., column), np.asarray(values))  # type: ignore[arg-type]
    return dense


def fits_in_memory(size: float) -> bool:
    """Tell whether there is room to form a dense array of this many bytes."""
    return _COPIES * size <= device_memory()


def refuse_unless_it_fits(name: str, size: float) -> None:
    if not fits_in_memory(size):
        raise InputError(
            f"a dense {name} would take {size / 1e9:,.1f} GB, and there is no room to form it; "
            "use method 'low_rank' and solution.factor, or the command's --factor"
        )


def describe(blocks: tuple[Block, ...]) -> str:
    """Summarise blocks in one line, such as "psd 5 (×6), nonneg 3"."""
    counts = Counter((block.cone, block.size) for block in blocks)
    words = [
        f"{cone} {size} (×{count})" if count > 1 else f"{cone} {size}"
        for (cone, size), count in islice(counts.items(), _KINDS_SHOWN)
    ]
    if len(counts) > _KINDS_SHOWN:
        words.append(f"… {len(blocks)} blocks in all")
    return ", ".join(words)
