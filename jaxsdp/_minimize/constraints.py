"""The four kinds of constraint, and their rows in a program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsdp._backend.tracing import Numeric, arrays_of, pytree, static
from jaxsdp._data.layout import Block
from jaxsdp._errors import InputError
from jaxsdp._minimize.arrays import Packing
from jaxsdp._minimize.monotonicity import Sense

ORDER = "zero", "nonneg", "soc", "psd"  # of a program's rows
_SENSES = {
    "zero": (Sense.AFFINE,),
    "nonneg": (Sense.CONCAVE,),
    "soc": (Sense.CONCAVE, Sense.AFFINE),
    "psd": (Sense.MATRIX_CONCAVE,),
}


@pytree
class Constraint:
    """A constraint as the caller's function returns it. `Rule` explains the fields."""

    kind: str = static()
    arguments: tuple[ArrayLike, ...]
    eigenvalue_order: int = static(default=0)


def psd(M: ArrayLike) -> Constraint:
    """Require a real symmetric or Hermitian matrix, or each of a stack, to be semidefinite."""
    return Constraint("psd", (M,))


def nonneg(v: ArrayLike) -> Constraint:
    """Require that no entry of the real array v is negative."""
    return Constraint("nonneg", (v,))


def zero(v: ArrayLike) -> Constraint:
    """Require every entry of the real or complex array v to be zero."""
    return Constraint("zero", (v,))


def soc(t: ArrayLike, v: ArrayLike) -> Constraint:
    """Require ‖v‖ ≤ t. If t is an array, v has its axes first, and the norm is over the others."""
    return Constraint("soc", (t, v))


class Rule(NamedTuple):
    """A constraint without its values.

    Attributes:
        kind: One of `ORDER`.
        packings: How each of its arguments becomes rows.
        eigenvalue_order: For a "psd" rule that the caller wrote as bounds on all eigenvalues, 1 if
            their slacks ascend and −1 if they descend. For any other rule it is 0.
    """

    kind: str
    packings: tuple[Packing, ...]
    eigenvalue_order: int = 0

    @property
    def length(self) -> int:
        """The count of its rows."""
        return sum(packing.length for packing in self.packings)

    @property
    def senses(self) -> tuple[Sense, ...]:
        """What each argument must be for the constraint to be convex."""
        return _SENSES[self.kind]

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Its semidefinite or second-order cones."""
        first = self.packings[0]
        if self.kind == "psd" and self.length:
            block = Block("hermitian" if first.is_complex else "psd", first.shape[-1])
            return (block,) * int(np.prod(first.shape[:-2]))
        if self.kind == "soc" and self.length:
            return (Block("soc", self.length // first.length),) * first.length
        return ()

    @property
    def dual_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the arrays that `dual` returns."""
        shapes = [packing.shape for packing in self.packings]
        return [shapes[0][:-1]] if self.eigenvalue_order else shapes

    def rows(self, *arguments: Array) -> Array:
        """Pack its arguments into one vector."""
        if not self.length:
            return jnp.zeros(0, arguments[0].real.dtype)
        if self.kind != "soc":
            return jnp.asarray(self.packings[0].pack(arguments[0]))
        t, v = (part.reshape(arguments[0].size, -1) for part in arguments)
        return jnp.hstack([t, v.real, v.imag] if self.packings[1].is_complex else [t, v]).ravel()

    def dual(self, z: Numeric) -> Numeric | tuple[Numeric, ...]:
        """Unpack the multipliers of its rows into the shapes of the caller's arguments."""
        if not self.length:
            empty = tuple(arrays_of(z).zeros(shape, z.dtype) for shape in self.dual_shapes)
            return empty if self.kind == "soc" else empty[0]
        if self.kind != "soc":
            dual = self.packings[0].unpack_dual(z)
            return self._of_eigenvalues(dual) if self.eigenvalue_order else dual
        t, v = self.packings
        rows = z.reshape(t.length, -1)
        half = 1 + rows.shape[1] // 2
        of_v = rows[:, 1:half] + 1j * rows[:, half:] if v.is_complex else rows[:, 1:]
        return rows[:, 0].reshape(t.shape), of_v.reshape(v.shape)

    def _of_eigenvalues(self, dual: Numeric) -> Numeric:
        """Return the multiplier of each bound. The smallest slack has the largest multiplier."""
        xp = arrays_of(dual)
        is_missing = xp.isnan(dual)
        values = xp.linalg.eigvalsh(xp.where(is_missing, 0, dual))
        return xp.where(is_missing.any(-1), np.nan, values[..., :: -self.eigenvalue_order])


class Listing(NamedTuple):
    """The caller's constraints in the order of their rows.

    Attributes:
        rules: The constraints.
        names: What a message calls each.
        places: The place of each among the leaves of the caller's pytree.
        tree: That pytree's structure.
    """

    rules: tuple[Rule, ...]
    names: tuple[str, ...]
    places: tuple[int, ...]
    tree: jax.tree_util.PyTreeDef


def is_constraint(leaf: object) -> bool:
    return isinstance(leaf, Constraint)


def list_constraints(result: object) -> tuple[Listing, list[list[Array]]]:
    """Check what the caller's function returned, and give its listing and each rule's arguments."""
    leaves, tree = jax.tree.flatten_with_path(result, is_constraint)
    names = [f"constraints(x){jax.tree_util.keystr(path)}" for path, _ in leaves]
    rules = []
    arguments = []
    for name, (_, leaf) in zip(names, leaves, strict=True):
        arrays = _checked(name, leaf)
        is_matrix = leaf.kind == "psd"
        packings = tuple(Packing(part.shape, jnp.iscomplexobj(part), is_matrix) for part in arrays)
        rules.append(Rule(leaf.kind, packings, leaf.eigenvalue_order))
        arguments.append(arrays)
    places = sorted(range(len(rules)), key=lambda k: ORDER.index(rules[k].kind))
    listing = Listing(
        rules=tuple(rules[k] for k in places),
        names=tuple(names[k] for k in places),
        places=tuple(places),
        tree=tree,
    )
    return listing, [arguments[k] for k in places]


def _checked(name: str, constraint: object) -> list[Array]:
    """Return the arguments of a constraint as arrays, or raise an `InputError` that names it."""
    if not isinstance(constraint, Constraint):
        raise InputError(
            f"{name} is no constraint; wrap an array in jaxsdp.psd, nonneg, zero or soc"
        )
    kind = constraint.kind
    try:
        arguments = list(map(jnp.asarray, constraint.arguments))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the argument of {kind} must be an array of numbers") from error
    first = arguments[0]
    last = arguments[-1]
    if any(part.dtype == bool for part in arguments):
        raise InputError(f"{name} holds a comparison; for a ≥ b write jaxsdp.nonneg(a - b)")
    if kind == "psd" and (first.ndim < 2 or first.shape[-1] != first.shape[-2]):
        raise InputError(f"{name}: the argument of psd must be square, got shape {first.shape}")
    if kind in ("nonneg", "soc") and jnp.iscomplexobj(first):
        raise InputError(f"{name}: {kind} cannot bound a complex number; take its real part")
    if last.shape[: first.ndim] != first.shape:
        raise InputError(
            f"{name}: in soc(t, v), the shape {last.shape} of v must begin with t's, {first.shape}"
        )
    return arguments
