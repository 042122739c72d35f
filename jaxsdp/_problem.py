"""The caller's problem."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.devices import kept_with
from jaxsdp._backend.internals import bcoo
from jaxsdp._backend.tracing import is_traced
from jaxsdp._cones import Quadratic
from jaxsdp._data import checks
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.checks import Given, Sparse
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.patterns import fit_pattern
from jaxsdp._data.structure import CostEntries, Entries, Structure, Values, spread
from jaxsdp._errors import InputError
from jaxsdp._leaves import Leaves, Static, TracedPattern, from_leaves, is_small, slots_of, to_leaves
from jaxsdp._run.attempts import Origin


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise C•X + ½ Σ Q_ij |X_ij|² subject to A(X) = b, with X in a product of cones.

    Args:
        C: An (n, n) matrix or an (n,) vector, or a sequence of such arrays for several blocks. A matrix may be
            SciPy sparse or BCOO, and then stays sparse.
        A: For each block, a dense (m, n, n) or (m, n) array, or a SciPy sparse or BCOO matrix whose m rows are the
            flattened A_i. A matrix block is Hermitian if its C or A is complex. Only the Hermitian parts count.
        b: An (m,) vector.
        cones: For each block "psd", "nonneg", "free", "soc", "exp" or ("pow", α). By default a matrix is "psd" and a
            vector is "nonneg".
        Q: For each block None, a number, or an array of the block's shape. No entry is negative.

    Raises:
        InputError: If the shapes disagree, or a known value is not finite or of the wrong kind.
    """

    __module__ = "jaxsdp"
    _origin = Origin.ARRAYS

    def __init__(self, C: Given, A: Given, b: Given, cones: Given = None, Q: Given = None) -> None:
        is_single = not checks.is_block_list(C)
        given = (C, A, b, Q)
        count = 1 if is_single else len(C)
        costs = [
            (name, cost if checks.stays_sparse(cost) else checks.number_array(name, cost))
            for name, cost in checks.named_blocks("C", C, is_single, count)
        ]
        blocks = checks.read_blocks(costs, cones)
        b = checks.real_array("b", b)
        if b.ndim != 1:
            raise InputError(f"b must be a vector, got shape {b.shape}")
        named = checks.named_blocks("A", A, is_single, count)
        parts = [
            checks.read_constraints(*item, len(b), block)
            for item, block in zip(named, blocks, strict=True)
        ]
        entries = _list_entries(blocks, parts)
        if entries is not None:
            parts = [part.values if isinstance(part, Sparse) else part.ravel() for part in parts]
        cost_entries, flat = _list_costs(blocks, costs)
        blocks = tuple(map(_real_unless_complex, blocks, flat, parts))
        forms, weights = _fit_weights(
            blocks, (Quadratic.NONE,) * count, checks.read_weights(Q, blocks, is_single)
        )
        is_complex = any(block.cone == "hermitian" for block in blocks)
        structure = Structure(blocks, len(b), is_single, entries, forms, is_complex, cost_entries)
        self._hold(structure, kept_with(join_values(flat, parts, b, weights), given))

    def _hold(self, structure: Structure, values: Values) -> None:
        self._parts = structure, values, None
        if is_traced(values):  # now, while its trace is the current one
            self._flat = to_leaves(structure, values)

    # A problem is made from one of these two, and the other follows when it is needed.

    @cached_property
    def _flat(self) -> tuple[Leaves, Static]:
        return to_leaves(*self._parts[:2])

    @cached_property
    def _parts(self) -> tuple[Structure, Values, Array | None]:
        return from_leaves(*self._flat)

    @property
    def _structure(self) -> Structure:
        return self._parts[0]

    @property
    def _values(self) -> Values:
        return self._parts[1]

    @property
    def _slots(self) -> Array | None:
        return self._parts[2]

    @property
    def C(self) -> Given:
        """The cost, in the form in which it was given. Sparse blocks come back as BCOO matrices."""
        structure = self._structure
        values = self._values.C
        if self._slots is not None and values.ndim == 1:
            parts = list(
                map(
                    _traced_cost,
                    structure.blocks,
                    as_blocks(structure.blocks, False, values),
                    *self._patterns,
                )
            )
            return parts[0] if structure.is_single else tuple(parts)
        if structure.cost is None:
            return as_blocks(structure.blocks, structure.is_single, values)
        parts = []
        for block, span, column, is_sparse in _cost_patterns(structure):
            data = values[..., span] if block.cone == "hermitian" else values[..., span].real
            if is_sparse:
                parts.append(_as_bcoo(data, np.divmod(column, block.size), block.shape))
            else:
                parts.append(
                    jnp.asarray(spread(column, data, block.length, "C")).reshape(
                        *data.shape[:-1], *block.shape
                    )
                )
        return parts[0] if structure.is_single else tuple(parts)

    @property
    def _patterns(self) -> tuple[list[TracedPattern], tuple[bool, ...]]:
        static = self._flat[1]
        assert static.hint is not None and static.is_sparse is not None and self._slots is not None
        return TracedPattern.of_blocks(static.hint, self._slots), static.is_sparse

    @property
    def A(self) -> Given:
        """The constraints: dense blocks as arrays, and sparse ones as BCOO matrices."""
        structure = self._structure
        values = self._values.A
        if structure.entries is None:
            return as_blocks(structure.blocks, structure.is_single, values)
        parts: list[Given] = []
        for block, span, pattern in _block_patterns(structure):
            data = values[..., span] if block.cone == "hermitian" else values[..., span].real
            if pattern is None:
                parts.append(data.reshape(*values.shape[:-1], structure.m, *block.shape))
                continue
            parts.append(_as_bcoo(data, pattern, (structure.m, block.length)))
        return parts[0] if structure.is_single else tuple(parts)

    @property
    def b(self) -> Array:
        """The right-hand side of the constraints."""
        return self._values.b

    @property
    def Q(self) -> Given:
        """The weights of the quadratic term, or None if no block has one."""
        structure = self._structure
        Q = self._values.Q
        if Q is None:
            return None
        ends = pairwise(accumulate(structure.weight_lengths, initial=0))
        parts = tuple(
            Q[..., slice(*span)].reshape(Q.shape[:-1] + block.shape * (form == Quadratic.ARRAY))
            if form
            else None
            for block, form, span in zip(structure.blocks, structure.quadratics, ends, strict=True)
        )
        return parts[0] if structure.is_single else parts

    @property
    def cones(self) -> tuple[Any, ...]:
        """The word of each block."""
        return tuple(map(_public_word, self._structure.blocks))

    def with_values(
        self, *, C: Given = None, A: Given = None, b: Given = None, Q: Given = None
    ) -> "Problem":
        """The same structure with other values. Nothing is analysed or compiled again.

        A sparse block of A takes a sparse matrix within its pattern, or a vector in the order of `problem.A.data`.
        So does a sparse C. C may outgrow its pattern, and Q may go from None to a number or an array, but that compiles
        again.
        """
        structure = self._structure
        old = self._values
        given = (C, A, b, Q)
        blocks = structure.blocks
        m = structure.m
        is_single = structure.is_single
        costs = [old.C]
        slots = self._slots
        hint = None if self._slots is None else self._flat[1].hint
        if C is not None:
            structure, costs, slots, hint = _new_costs(self, C)
        parts = [old.A] if A is None else list(_fit_constraints(structure, A))
        b = old.b if b is None else checks.real_array("b", b, (m,))
        weights = [] if old.Q is None else [old.Q]
        if Q is not None:
            forms, weights = _fit_weights(
                blocks, structure.quadratics, checks.read_weights(Q, blocks, is_single)
            )
            if forms != structure.quadratics:
                structure = Structure(
                    blocks,
                    m,
                    is_single,
                    structure.entries,
                    forms,
                    structure.is_complex,
                    structure.cost,
                )
        values = kept_with(
            join_values(costs, parts, b, weights, structure.is_complex), (given, old)
        )
        if slots is None or hint is None or hint.cost is None:
            problem = assemble(structure, values)
            problem._origin = (
                Origin.FILE if self._origin is not Origin.ARRAYS and C is None else Origin.ARRAYS
            )
            return problem
        static = Static(structure, hint.cost.is_sparse, structure.with_cost(hint.cost))
        return Problem.tree_unflatten(static, (*values, slots.astype(values.b.dtype)))

    def __repr__(self) -> str:
        parts = self.__dict__.get("_parts") or (self._flat[1].structure, self._flat[0])
        return f"Problem({parts[0]}, {getattr(parts[1].b, 'dtype', 'no values')})"

    def tree_flatten(self) -> tuple[Leaves, Static]:
        return self._flat

    @classmethod
    def tree_unflatten(cls, static: Static, leaves: Sequence[Given]) -> "Problem":
        problem = object.__new__(Problem)
        problem._flat = Leaves(*leaves), static
        return problem


def assemble(structure: Structure, values: Values) -> Problem:
    """A problem from parts that are already checked."""
    problem = object.__new__(Problem)
    problem._hold(structure, values)
    return problem


def require_problem(problem: object) -> tuple[Structure, Values]:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jaxsdp.Problem, got {type(problem).__name__}")
    if problem._values.C.ndim != 1:
        raise InputError("problem holds a batch; use jax.vmap to work on its members")
    return problem._structure, problem._values


def join_values(
    costs: list[Given],
    constraints: list[Given],
    b: Given,
    weights: Sequence[Given] = (),
    is_complex: bool = False,
) -> Values:
    """Q does not decide the precision, since it is often a plain number."""
    dtype = checks.working_type([*costs, *constraints, b])
    wide = checks.block_type(
        dtype, is_complex or any(map(jnp.iscomplexobj, [*costs, *constraints]))
    )
    Q = checks.join("Q", list(weights), dtype) if weights else None
    return Values(
        checks.join("C", costs, wide),
        checks.join("A", constraints, wide),
        checks.join("b", [b], dtype),
        Q,
    )


def _real_unless_complex(block: Block, *data: Given) -> Block:
    return (
        block._replace(cone="psd")
        if block.cone == "hermitian" and not any(map(jnp.iscomplexobj, data))
        else block
    )


def _public_word(block: Block) -> Given:
    if block.cone == "pow":
        return "pow", block.powers[0] if len(set(block.powers)) == 1 else block.powers
    return "psd" if block.cone == "hermitian" else block.cone


def _fit_weights(
    blocks: tuple[Block, ...], least: tuple[Quadratic, ...], given: list[Given]
) -> tuple[tuple[Quadratic, ...], list[Given]]:
    """The form of each block's Q, no smaller than `least`, and the flat values in that form."""
    forms = []
    parts = []
    for block, form, weight in zip(blocks, least, given, strict=True):
        forms.append(max(form, Quadratic(0 if weight is None else 1 + weight.ndim)))
        if forms[-1]:
            length = block.length if forms[-1] == Quadratic.ARRAY else 1
            parts.append(
                (jnp if is_traced(weight) else np).broadcast_to(
                    0.0 if weight is None else weight, (length,)
                )
            )
    return tuple(forms), parts


def _as_bcoo(data: Given, pattern: Sequence[np.ndarray], shape: tuple[int, ...]) -> Given:
    index = np.stack(pattern, 1).astype(np.int32 if max(shape) < 2**31 else np.int64)
    if index.dtype != jax.dtypes.canonicalize_dtype(index.dtype):
        raise InputError(
            f"a sparse matrix of shape {shape} needs 64-bit indices; {checks.ENABLE_X64}"
        )
    with jax.ensure_compile_time_eval():  # keep the indices known under jit
        return bcoo(data, jnp.broadcast_to(index, (*data.shape, 2)), (*data.shape[:-1], *shape))


def _list_costs(
    blocks: tuple[Block, ...], costs: list[tuple[str, Given]]
) -> tuple[CostEntries | None, list[Given]]:
    """The pattern, if some block is sparse, and each block's flat values."""
    is_sparse = tuple(checks.stays_sparse(cost) for _, cost in costs)
    columns = []
    flat = []
    for (name, cost), block, start, sparse in zip(
        costs, blocks, block_starts(blocks), is_sparse, strict=False
    ):
        listed = checks.read_cost(name, cost, block) if sparse else None
        flat.append(
            listed.values if listed else checks.block_array(name, cost, block, block.shape).ravel()
        )
        columns += (
            [
                start
                + (listed.row * block.size + listed.column if listed else np.arange(block.length))
            ]
            if any(is_sparse)
            else []
        )
    return CostEntries(
        np.concatenate(columns), tuple(map(len, columns)), is_sparse
    ) if columns else None, flat


def _cost_patterns(structure: Structure) -> Iterator[tuple[Block, slice, np.ndarray, bool]]:
    """Each block, its span in C's list of values, their places in the block, and whether the caller sees it sparse."""
    assert structure.cost is not None
    column, counts, is_sparse = structure.cost
    spans = (slice(*ends) for ends in pairwise(accumulate(counts, initial=0)))
    for block, start, span, sparse in zip(
        structure.blocks, block_starts(structure.blocks), spans, is_sparse, strict=False
    ):
        yield block, span, column[span] - start, sparse


def _traced_cost(block: Block, dense: Array, pattern: TracedPattern, is_sparse: bool) -> Given:
    if not is_sparse:
        return dense
    values, places = pattern.listed(dense.ravel())
    return bcoo(values, jnp.stack(jnp.divmod(places, block.size), 1).astype(np.int32), block.shape)


def _new_costs(
    problem: Problem, C: object
) -> tuple[Structure, list[Given], Array | None, Structure | None]:
    """The structure and the flat values. With a traced pattern they are dense, and have its slots and a hint."""
    structure = problem._structure
    blocks = problem._structure.blocks
    named = checks.named_blocks("C", C, structure.is_single, len(blocks))
    is_small_and_sparse = (
        structure.cost is not None and any(structure.cost.is_sparse) and is_small(structure)
    )
    is_new = is_small_and_sparse and any(checks.has_traced_pattern(value) for _, value in named)
    if problem._slots is None and not is_new:
        return *_fit_costs(structure, C), None, None
    if problem._slots is None:
        patterns = TracedPattern.of_blocks(structure, jnp.asarray(structure.planned(slots_of)))
    else:
        patterns = problem._patterns[0]
    found: list[tuple] = []
    for (name, value), block, pattern in zip(named, blocks, patterns, strict=True):
        if len(block.shape) == 2 and checks.is_sparse(value):
            i, j, values = map(jnp.asarray, checks.read_cost(name, value, block))
            place = jnp.where(i < 0, block.length, i * block.size + j)
            zeros = jnp.zeros(block.length, values.dtype)
            numbers = (
                jnp.zeros(block.length, np.float32)
                .at[place]
                .set(1 + np.arange(len(i), dtype=np.float32), mode="drop")
            )
            found.append(
                (zeros.at[place].add(values, mode="drop"), numbers, np.zeros(len(i), int), True)
            )
        elif len(block.shape) == 2 and np.ndim(value) == 1:
            found.append(
                (
                    pattern.spread(jnp.asarray(checks.block_array(name, value, block))),
                    *pattern[:2],
                    True,
                )
            )
        else:
            every = np.arange(block.length)
            found.append(
                (
                    checks.block_array(name, value, block, block.shape).ravel(),
                    1 + every,
                    every,
                    False,
                )
            )
    costs, slots, places, is_sparse = map(list, zip(*found, strict=True))
    dense = structure.with_cost(None) if structure.cost else structure
    if not any(is_sparse):
        return dense, costs, None, None
    column = np.concatenate(
        [start + place for start, place in zip(block_starts(blocks), places, strict=False)]
    )
    hint = dense.with_cost(CostEntries(column, tuple(map(len, places)), tuple(is_sparse)))
    return dense, costs, jnp.concatenate([jnp.asarray(part, np.float32) for part in slots]), hint


def _fit_costs(structure: Structure, C: Given) -> tuple[Structure, list[Given]]:
    """The flat values, in the old pattern if they fit it, and their structure."""
    if structure.cost is None:
        return structure, checks.flatten("C", C, structure.blocks, structure.is_single)
    named = checks.named_blocks("C", C, structure.is_single, len(structure.blocks))
    fitted = []
    for (name, value), (block, _, column, is_sparse) in zip(
        named, _cost_patterns(structure), strict=True
    ):
        if checks.stays_sparse(value):
            if (
                found := fit_pattern(
                    checks.read_cost(name, value, block), *np.divmod(column, block.size)
                )
            ) is not None:
                fitted.append(found)
        elif is_sparse and checks.has_traced_pattern(value):
            fitted.append(
                fit_pattern(checks.read_cost(name, value, block), *np.divmod(column, block.size))  # type: ignore[arg-type]
            )
        elif is_sparse and not checks.is_sparse(value) and np.ndim(value) == 1:
            fitted.append(
                checks.block_array(
                    f"{name}, as the values of a sparse block,", value, block, column.shape
                )
            )
        elif not is_sparse and len(column) == block.length:
            fitted.append(checks.block_array(name, value, block, block.shape).ravel()[column])
    if len(fitted) == len(named):
        return structure, fitted
    entries, flat = _list_costs(structure.blocks, named)
    return structure.with_cost(entries), flat


def _list_entries(blocks: tuple[Block, ...], parts: list[Given]) -> Entries | None:
    is_sparse = tuple(isinstance(part, Sparse) for part in parts)
    if not any(is_sparse):
        return None
    patterns = [
        part[:2] if isinstance(part, Sparse) else np.indices(part.shape).reshape(2, -1)
        for part in parts
    ]
    if is_traced(patterns):
        raise InputError(
            "A has traced BCOO indices, but its pattern must be known: make the Problem outside jit and pass it in, "
            "and use problem.with_values for new values"
        )
    rows = [row for row, _ in patterns]
    columns = [
        column + start for (_, column), start in zip(patterns, block_starts(blocks), strict=False)
    ]
    return Entries(np.concatenate(rows), np.concatenate(columns), tuple(map(len, rows)), is_sparse)


def _block_patterns(
    structure: Structure,
) -> Iterator[tuple[Block, slice, tuple[np.ndarray, np.ndarray] | None]]:
    """Each block, its span in A's list of values, and its rows and columns if it is sparse."""
    entries = structure.entries
    assert entries is not None
    spans = (slice(*ends) for ends in pairwise(accumulate(entries.counts, initial=0)))
    for block, start, span, sparse in zip(
        structure.blocks, block_starts(structure.blocks), spans, entries.is_sparse, strict=False
    ):
        yield block, span, (entries.row[span], entries.column[span] - start) if sparse else None


def _fit_constraints(structure: Structure, A: Given) -> Iterator[Given]:
    named = checks.named_blocks("A", A, structure.is_single, len(structure.blocks))
    patterns = (
        [None] * len(named)
        if structure.entries is None
        else [p for *_, p in _block_patterns(structure)]
    )
    for (name, value), block, pattern in zip(named, structure.blocks, patterns, strict=True):
        if pattern is None:
            dense = checks.read_constraints(
                name, checks.block_array(name, value, block), structure.m, block
            )
            yield dense if structure.entries is None else dense.ravel()
        elif checks.is_sparse(value):
            if (
                found := fit_pattern(
                    checks.read_constraints(name, value, structure.m, block), *pattern
                )
            ) is None:
                raise InputError(
                    f"{name} has entries outside the problem's sparsity pattern; make a new Problem for it"
                )
            yield found
        else:
            yield checks.block_array(
                f"{name}, as the values of a sparse block,", value, block, pattern[0].shape
            )
