"""The four kinds of constraint, and their rows in a program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsdp._backend.tracing import Numeric, arrays_of, pytree, static
from jaxsdp._data.layout import Block
from jaxsdp._errors import InputError
from jaxsdp._minimize.arrays import Packing

ORDER = "zero", "nonneg", "soc", "psd"  # of a program's rows


@pytree
class Constraint:
    kind: str = static()
    arguments: tuple[ArrayLike, ...]


def psd(M: ArrayLike) -> Constraint:
    """M is positive semidefinite. It is a real symmetric or a Hermitian matrix, or a stack of them."""
    return Constraint("psd", (M,))


def nonneg(v: ArrayLike) -> Constraint:
    """No entry of the real array v is negative."""
    return Constraint("nonneg", (v,))


def zero(v: ArrayLike) -> Constraint:
    """Every entry of the real or complex array v is zero."""
    return Constraint("zero", (v,))


def soc(t: ArrayLike, v: ArrayLike) -> Constraint:
    """‖v‖ ≤ t. If t is an array, v has its axes first, and the norm is over the others."""
    return Constraint("soc", (t, v))


class Rule(NamedTuple):
    """What is kept of a constraint."""

    kind: str
    packings: tuple[Packing, ...]  # of its arguments

    @property
    def length(self) -> int:
        return sum(packing.length for packing in self.packings)

    @property
    def senses(self) -> tuple[int, ...]:
        """For each argument, −1 if it may be concave and 0 if it must be affine."""
        return {"nonneg": (-1,), "soc": (-1, 0)}.get(self.kind, (0,))

    @property
    def blocks(self) -> tuple[Block, ...]:
        first = self.packings[0]
        if self.kind == "psd" and self.length:
            each = Packing(first.shape[-2:], first.is_complex, is_matrix=True).length
            return (Block("hermitian" if first.is_complex else "psd", first.shape[-1]),) * (
                self.length // each
            )
        return (
            (Block("soc", self.length // first.length),) * first.length
            if self.kind == "soc" and self.length
            else ()
        )

    def rows(self, *arguments: Array) -> Numeric:
        if self.kind != "soc" or not self.length:
            return (
                self.packings[0].pack(arguments[0])
                if self.length
                else jnp.zeros(0, arguments[0].real.dtype)
            )
        t, v = (part.reshape(arguments[0].size, -1) for part in arguments)
        return jnp.hstack([t, v.real, v.imag] if self.packings[1].is_complex else [t, v]).ravel()

    def dual(self, z: Numeric) -> Numeric | tuple[Numeric, Numeric]:
        if not self.length:
            empty = tuple(arrays_of(z).zeros(packing.shape, z.dtype) for packing in self.packings)
            return empty if self.kind == "soc" else empty[0]
        if self.kind != "soc":
            return self.packings[0].unpack_dual(z)
        (t, v) = self.packings
        rows = z.reshape(self.packings[0].length, -1)
        half = 1 + rows.shape[1] // 2
        return rows[:, 0].reshape(t.shape), (
            rows[:, 1:half] + 1j * rows[:, half:] if v.is_complex else rows[:, 1:]
        ).reshape(v.shape)


class Listing(NamedTuple):
    """The constraints in the order of their rows."""

    rules: tuple[Rule, ...]
    names: tuple[str, ...]
    places: tuple[int, ...]  # among the leaves of the caller's pytree
    tree: jax.tree_util.PyTreeDef


def list_constraints(result: object) -> tuple[Listing, list[list[Array]]]:
    """From what the caller's function returns. The second result holds each constraint's arguments."""
    marked, tree = jax.tree.flatten_with_path(result, lambda leaf: isinstance(leaf, Constraint))
    found = []
    for place, (path, leaf) in enumerate(marked):
        name = f"constraints(x){jax.tree_util.keystr(path)}"
        if not isinstance(leaf, Constraint):
            raise InputError(
                f"{name} is no constraint; wrap an array in jaxsdp.psd, nonneg, zero or soc"
            )
        arguments = _checked(name, leaf)
        packings = (
            Packing(part.shape, jnp.iscomplexobj(part), leaf.kind == "psd") for part in arguments
        )
        found.append((Rule(leaf.kind, tuple(packings)), name, place, arguments))
    found.sort(key=lambda item: ORDER.index(item[0].kind))
    rules, names, places, arrays = zip(*found, strict=True) if found else ((),) * 4
    return Listing(rules, names, places, tree), list(arrays)


def _checked(name: str, constraint: Constraint) -> list[Array]:
    try:
        first, *others = arguments = list(map(jnp.asarray, constraint.arguments))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name}: the argument of {constraint.kind} must be an array of numbers"
        ) from error
    if any(part.dtype == bool for part in arguments):
        raise InputError(f"{name} holds a comparison; for a ≥ b write jaxsdp.nonneg(a - b)")
    if constraint.kind == "psd" and (first.ndim < 2 or first.shape[-1] != first.shape[-2]):
        raise InputError(f"{name}: the argument of psd must be square, got shape {first.shape}")
    if constraint.kind in ("nonneg", "soc") and jnp.iscomplexobj(first):
        raise InputError(
            f"{name}: {constraint.kind} cannot bound a complex number; take its real part"
        )
    if others and others[0].shape[: first.ndim] != first.shape:
        raise InputError(
            f"{name}: in soc(t, v), the shape {others[0].shape} of v must begin with t's, {first.shape}"
        )
    return arguments
