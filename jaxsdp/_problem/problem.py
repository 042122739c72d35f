"""The class `Problem`, which is a structure and its values, and is a pytree."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.devices import kept_with
from jaxsdp._backend.tracing import is_traced
from jaxsdp._cones import Quadratic
from jaxsdp._data import checks
from jaxsdp._data.checks import Given
from jaxsdp._data.layout import Block
from jaxsdp._data.structure import Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._leaves import Contents, Leaves, Static, TracedPattern, from_leaves, to_leaves
from jaxsdp._problem.constraints import callers_constraints, fit_constraints, read_constraints
from jaxsdp._problem.costs import (
    NewCost,
    Slots,
    callers_cost,
    callers_traced_cost,
    read_costs,
    replace_cost,
)
from jaxsdp._problem.weights import callers_weights, fit_weights
from jaxsdp._run.attempts import Origin


@jax.tree_util.register_pytree_node_class
class Problem:
    """A conic problem in standard form.

    The problem is to minimise C•X + ½ Σ Q_ij |X_ij|² subject to A_i•X = b_i for i = 1, …, m, where
    U•V is the inner product. X consists of one or several *blocks*. Each is a matrix or a vector,
    and must lie in its own cone.

    A `Problem` is a pytree, so it can pass through `jit`, `vmap` and `grad`.

    Args:
        C: The cost. It is an (n, n) matrix or an (n,) vector for one block, or a sequence of such
            arrays for several blocks. A matrix may be SciPy sparse or BCOO, and then stays sparse.
        A: The constraints, with one item for each block if C has several. An item is a dense
            (m, n, n) or (m, n) array, or a SciPy sparse or BCOO matrix whose m rows are the
            flattened A_i. A matrix block is Hermitian if its C or A is complex. Only the symmetric
            or Hermitian part of each matrix counts.
        b: The right-hand side, an (m,) vector.
        cones: The cone of each block: "psd", "nonneg", "free", "soc", "exp" or ("pow", α). By
            default a matrix is "psd" and a vector is "nonneg".
        Q: The weights of the quadratic term. For each block it is None, a number, or an array of
            the block's shape. No weight may be negative.

    Raises:
        InputError: If the shapes disagree, or a known value is not finite or of the wrong kind.
    """

    __module__ = "jaxsdp"
    _origin = Origin.ARRAYS

    def __init__(self, C: Given, A: Given, b: Given, cones: Given = None, Q: Given = None) -> None:
        given = (C, A, b, Q)
        is_single = not checks.is_block_list(C)
        count = 1 if is_single else len(C)
        named_costs = [
            (name, cost if checks.stays_sparse(cost) else checks.number_array(name, cost))
            for name, cost in checks.named_blocks("C", C, is_single, count)
        ]
        blocks = checks.read_blocks(named_costs, cones)
        b = checks.real_array("b", b)
        if b.ndim != 1:
            raise InputError(f"b must be a vector, got shape {b.shape}")
        named_constraints = checks.named_blocks("A", A, is_single, count)
        entries, constraints = read_constraints(blocks, len(b), named_constraints)
        cost_entries, costs = read_costs(blocks, named_costs)
        blocks = tuple(map(_real_unless_complex, blocks, costs, constraints))
        forms, weights = fit_weights(blocks, is_single, (Quadratic.NONE,) * count, Q)
        is_complex = any(block.cone == "hermitian" for block in blocks)
        structure = Structure(blocks, len(b), is_single, entries, forms, is_complex, cost_entries)
        self._hold(structure, kept_with(join_values(costs, constraints, b, weights), given))

    @property
    def C(self) -> Given:
        """The cost, in the form in which it was given. A sparse block is a BCOO matrix."""
        values = self._values.C
        patterns = self._traced_patterns()
        if patterns is not None and values.ndim == 1:
            return callers_traced_cost(self._structure, values, patterns)
        return callers_cost(self._structure, values)

    @property
    def A(self) -> Given:
        """The constraints. A dense block is an array, and a sparse block is a BCOO matrix."""
        return callers_constraints(self._structure, self._values.A)

    @property
    def b(self) -> Array:
        """The right-hand side of the constraints."""
        return self._values.b

    @property
    def Q(self) -> Given:
        """The weights of the quadratic term, or None if no block has one."""
        values = self._values.Q
        return None if values is None else callers_weights(self._structure, values)

    @property
    def cones(self) -> tuple[Any, ...]:
        """The cone of each block, as the argument `cones` names it."""
        return tuple(map(_cone_name, self._structure.blocks))

    def with_values(
        self, *, C: Given = None, A: Given = None, b: Given = None, Q: Given = None
    ) -> "Problem":
        """Make a problem with the same shapes, cones and sparsity pattern, and other values.

        Solving it analyses and compiles nothing again, except in the two cases named below. An
        argument that is left out keeps its values.

        Args:
            C: A new cost. A sparse block takes a sparse matrix, or a vector in the order of
                `problem.C.data`. A matrix with entries outside the old pattern compiles again.
            A: New constraints. A sparse block takes a sparse matrix with no entries outside its
                pattern, or a vector in the order of `problem.A.data`.
            b: A new right-hand side.
            Q: New weights. A block whose weights grow from None to a number, or from either to an
                array, compiles again.

        Returns:
            The new problem. This one is not changed.

        Raises:
            InputError: If a value does not fit the problem, or is known and not finite.
        """
        given = (C, A, b, Q)
        old = self._values
        if C is None:
            cost = self._present_cost()
        else:
            cost = replace_cost(self._structure, self._traced_patterns(), C)
        structure = cost.structure
        constraints = [old.A] if A is None else fit_constraints(structure, A)
        b = old.b if b is None else checks.real_array("b", b, (structure.m,))
        weights = [] if old.Q is None else [old.Q]
        if Q is not None:
            old_forms = structure.quadratics
            forms, weights = fit_weights(structure.blocks, structure.is_single, old_forms, Q)
            if forms != old_forms:
                structure = _with_quadratics(structure, forms)
        values = join_values(cost.values, constraints, b, weights, structure.is_complex)
        values = kept_with(values, (given, old))
        if cost.slots is not None:
            hint = cost.slots.hint
            static = Static(structure, hint.is_sparse, hint=structure.with_cost(hint))
            slots = cost.slots.numbers.astype(values.b.dtype)
            return Problem.tree_unflatten(static, (*values, slots))
        problem = assemble(structure, values)
        has_cost_of_file = self._origin is not Origin.ARRAYS and C is None
        problem._origin = Origin.FILE if has_cost_of_file else Origin.ARRAYS
        return problem

    def __repr__(self) -> str:
        if "_contents" in self.__dict__:
            structure = self._structure
            b: object = self._values.b
        else:
            # JAX may have put any objects in place of the leaves, so they must not be converted.
            leaves, static = self._flat
            structure = static.structure
            b = leaves.b
        return f"Problem({structure}, {getattr(b, 'dtype', 'no values')})"

    def tree_flatten(self) -> tuple[Leaves, Static]:
        return self._flat

    @classmethod
    def tree_unflatten(cls, static: Static, leaves: Sequence[Given]) -> "Problem":
        problem = object.__new__(Problem)
        problem._flat = Leaves(*leaves), static
        return problem

    # A problem has two forms: `_contents` for the solver, and `_flat` for JAX. It is made from one
    # of them, and the other is derived when it is first needed.

    def _hold(self, structure: Structure, values: Values) -> None:
        self._contents = Contents(structure, values)
        if is_traced(values):
            # This must happen at once, while the values' trace is the current one.
            self._flat = to_leaves(structure, values)

    @cached_property
    def _flat(self) -> tuple[Leaves, Static]:
        return to_leaves(self._structure, self._values)

    @cached_property
    def _contents(self) -> Contents:
        return from_leaves(*self._flat)

    @property
    def _structure(self) -> Structure:
        return self._contents.structure

    @property
    def _values(self) -> Values:
        return self._contents.values

    @property
    def _slots(self) -> Array | None:
        return self._contents.traced_slots

    def _traced_patterns(self) -> list[TracedPattern] | None:
        """Return the pattern of each block of C, if that is traced."""
        if self._slots is None:
            return None
        _, static = self._flat
        assert static.hint is not None
        return TracedPattern.of_blocks(static.hint, self._slots)

    def _present_cost(self) -> NewCost:
        """Return this problem's C in the form that `replace_cost` gives a new one."""
        if self._slots is None:
            return NewCost(self._structure, [self._values.C])
        _, static = self._flat
        assert static.hint is not None and static.hint.cost is not None
        return NewCost(self._structure, [self._values.C], Slots(self._slots, static.hint.cost))


def assemble(structure: Structure, values: Values) -> Problem:
    """Make a problem from parts that are already checked."""
    problem = object.__new__(Problem)
    problem._hold(structure, values)
    return problem


def require_problem(problem: object) -> tuple[Structure, Values]:
    """Check that an argument is one problem and not a batch, and return its parts."""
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
    """Join the values of all blocks, in their common precision.

    Q has no say in that precision, since it is often a Python number.
    """
    real_dtype = checks.working_type([*costs, *constraints, b])
    is_complex = is_complex or any(map(jnp.iscomplexobj, [*costs, *constraints]))
    block_dtype = checks.block_type(real_dtype, is_complex)
    Q = checks.join("Q", list(weights), real_dtype) if weights else None
    return Values(
        C=checks.join("C", costs, block_dtype),
        A=checks.join("A", constraints, block_dtype),
        b=checks.join("b", [b], real_dtype),
        Q=Q,
    )


def _real_unless_complex(block: Block, cost: Given, constraints: Given) -> Block:
    """Make a matrix block real if its data are. Until they are read, it counts as Hermitian."""
    if block.cone == "hermitian" and not (jnp.iscomplexobj(cost) or jnp.iscomplexobj(constraints)):
        return block._replace(cone="psd")
    return block


def _with_quadratics(structure: Structure, forms: tuple[Quadratic, ...]) -> Structure:
    return Structure(
        structure.blocks,
        structure.m,
        structure.is_single,
        structure.entries,
        forms,
        structure.is_complex,
        structure.cost,
    )


def _cone_name(block: Block) -> Given:
    if block.cone == "pow":
        has_one_power = len(set(block.powers)) == 1
        return "pow", (block.powers[0] if has_one_power else block.powers)
    return "psd" if block.cone == "hermitian" else block.cone
