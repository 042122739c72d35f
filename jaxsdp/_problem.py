"""The caller's problem."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import is_traced
from jaxsdp._data import checks
from jaxsdp._data.checks import Sparse
from jaxsdp._data.layout import Block, offsets
from jaxsdp._data.structure import Entries, Structure, Values, split_blocks
from jaxsdp._errors import InputError

_split_blocks = jax.jit(split_blocks, static_argnums=0)


def as_blocks(blocks: tuple[Block, ...], is_single: bool, flat: Array) -> Any:
    """A flat vector in the form in which the caller gave C."""
    parts = _split_blocks(blocks, flat)
    return parts[0] if is_single else parts


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise C•X subject to A(X) = b, with X in a product of cones.

    Args:
        C: An (n, n) matrix or an (n,) vector, or a sequence of such arrays for several blocks.
        A: For each block, a dense (m, n, n) or (m, n) array, or a SciPy sparse or BCOO matrix whose m rows are the
            flattened A_i. Only the symmetric parts of C and of each A_i count.
        b: An (m,) vector.
        cones: A word for each block: "psd", "nonneg", "free" or "soc". By default a matrix is "psd" and a vector
            is "nonneg".

    Raises:
        InputError: If the shapes disagree, or a known value is complex or not finite.
    """

    __module__ = "jaxsdp"
    _structure: Structure
    _values: Values

    def __init__(self, C: Any, A: Any, b: Any, cones: str | Sequence[str] | None = None) -> None:
        is_single = not checks.is_block_list(C)
        count = 1 if is_single else len(C)
        costs = [(name, checks.real_array(name, cost)) for name, cost in checks.named_blocks("C", C, is_single, count)]
        blocks = checks.read_blocks(costs, cones)
        b = checks.real_array("b", b)
        if b.ndim != 1:
            raise InputError(f"b must be a vector, got shape {b.shape}")
        named = checks.named_blocks("A", A, is_single, count)
        parts = [checks.read_constraints(*item, len(b), block) for item, block in zip(named, blocks, strict=True)]
        entries = _list_entries(blocks, parts)
        if entries is not None:
            parts = [part.values if isinstance(part, Sparse) else part.ravel() for part in parts]
        self._structure = Structure(blocks, len(b), is_single, entries)
        self._values = join_values([cost.ravel() for _, cost in costs], parts, b)

    @property
    def C(self) -> Any:
        return as_blocks(self._structure.blocks, self._structure.is_single, self._values.C)

    @property
    def A(self) -> Any:
        """Dense blocks as arrays, and sparse ones as BCOO matrices."""
        from jax.experimental.sparse import BCOO  # slow to import, and a solve does not need it

        structure, values = self._structure, self._values.A
        if structure.entries is None:
            return as_blocks(structure.blocks, structure.is_single, values)
        parts: list[Any] = []
        for block, span, pattern in _block_patterns(structure):
            if pattern is None:
                parts.append(values[..., span].reshape(*values.shape[:-1], structure.m, *block.shape))
                continue
            data = values[..., span]
            with jax.ensure_compile_time_eval():  # keep the indices known under jit
                index = jnp.broadcast_to(np.stack(pattern, 1).astype(np.int32), (*data.shape, 2))
                parts.append(BCOO((data, index), shape=(*data.shape[:-1], structure.m, block.length)))
        return parts[0] if structure.is_single else tuple(parts)

    @property
    def b(self) -> Array:
        return self._values.b

    @property
    def cones(self) -> tuple[str, ...]:
        return tuple(block.cone for block in self._structure.blocks)

    def with_values(self, *, C: Any = None, A: Any = None, b: Any = None) -> "Problem":
        """The same structure with other values. Nothing is analysed or compiled again.

        A sparse block of A takes a sparse matrix within its pattern, or a vector in the order of `problem.A.data`.
        """
        structure, old = self._structure, self._values
        costs = [old.C] if C is None else checks.flatten("C", C, structure.blocks, structure.is_single)
        parts = [old.A] if A is None else list(_fit_constraints(structure, A))
        b = old.b if b is None else checks.real_array("b", b, (structure.m,))
        return assemble(structure, join_values(costs, parts, b))

    def __repr__(self) -> str:
        return f"Problem({self._structure}, {getattr(self._values.C, 'dtype', 'no values')})"

    def tree_flatten(self) -> tuple[Values, Structure]:
        return self._values, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, values: Sequence[Any]) -> "Problem":
        return assemble(structure, Values(*values))


def assemble(structure: Structure, values: Values) -> Problem:
    """A problem from parts that are already checked."""
    problem = object.__new__(Problem)
    problem._structure, problem._values = structure, values
    return problem


def require_problem(problem: Any) -> tuple[Structure, Values]:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jaxsdp.Problem, got {type(problem).__name__}")
    if problem._values.C.ndim != 1:
        raise InputError("problem holds a batch; use jax.vmap to work on its members")
    return problem._structure, problem._values


def join_values(costs: list[Any], constraints: list[Any], b: Any) -> Values:
    dtype = checks.working_type([*costs, *constraints, b])
    return Values(checks.join("C", costs, dtype), checks.join("A", constraints, dtype), checks.join("b", [b], dtype))


def _list_entries(blocks: tuple[Block, ...], parts: list[Any]) -> Entries | None:
    is_sparse = tuple(isinstance(part, Sparse) for part in parts)
    if not any(is_sparse):
        return None
    patterns = [part[:2] if isinstance(part, Sparse) else np.indices(part.shape).reshape(2, -1) for part in parts]
    if is_traced(patterns):
        raise InputError(
            "A has traced BCOO indices, but its pattern must be known: make the Problem outside jit and pass it in, "
            "and use problem.with_values for new values"
        )
    rows = [row for row, _ in patterns]
    columns = [column + start for (_, column), start in zip(patterns, offsets(blocks), strict=False)]
    return Entries(np.concatenate(rows), np.concatenate(columns), tuple(map(len, rows)), is_sparse)


def _block_patterns(structure: Structure) -> Iterator[tuple[Block, slice, tuple[np.ndarray, np.ndarray] | None]]:
    """Each block, its span in A's list of values, and its rows and columns if it is sparse."""
    entries = structure.entries
    assert entries is not None
    spans = (slice(*ends) for ends in pairwise(accumulate(entries.counts, initial=0)))
    for block, start, span, sparse in zip(
        structure.blocks, offsets(structure.blocks), spans, entries.is_sparse, strict=False
    ):
        yield block, span, (entries.row[span], entries.column[span] - start) if sparse else None


def _fit_constraints(structure: Structure, A: Any) -> Iterator[Any]:
    named = checks.named_blocks("A", A, structure.is_single, len(structure.blocks))
    patterns = [None] * len(named) if structure.entries is None else [p for *_, p in _block_patterns(structure)]
    for (name, value), block, pattern in zip(named, structure.blocks, patterns, strict=True):
        if pattern is None:
            dense = checks.read_constraints(name, checks.real_array(name, value), structure.m, block)
            yield dense if structure.entries is None else dense.ravel()
        elif checks.is_sparse(value):
            yield _fit_sparse(name, checks.read_constraints(name, value, structure.m, block), block, *pattern)
        else:
            yield checks.real_array(f"{name}, as the values of a sparse block,", value, pattern[0].shape)


def _fit_sparse(name: str, new: Sparse, block: Block, row: np.ndarray, column: np.ndarray) -> Any:
    """The values of a sparse matrix, in the order of an existing pattern."""
    outside = InputError(f"{name} has entries outside the problem's sparsity pattern; make a new Problem for it")
    if is_traced(new[:2]):
        if len(new.row) != len(row):
            raise outside
        # Other indices can only be noticed at run time, where NaN gives INVALID_INPUT.
        return jnp.where((new.row == row) & (new.column == column), new.values, jnp.nan)
    keys, new_keys = row * block.length + column, new.row * block.length + new.column
    if np.array_equal(keys, new_keys):
        return new.values
    if not np.isin(new_keys, keys).all():
        raise outside
    order = np.argsort(keys)
    slots = order[np.searchsorted(keys, new_keys, sorter=order)]
    return jnp.zeros(len(keys), new.values.dtype).at[slots].add(new.values)
