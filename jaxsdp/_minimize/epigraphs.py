"""A caller's function with each kink replaced by a new variable, and the constraints that hold it above the kink."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxsdp._backend.functions import Closure, Function, apply, aval_of
from jaxsdp._backend.linalg import adjoint, or_one
from jaxsdp._errors import InputError
from jaxsdp._minimize.arrays import Packing, unpack_all
from jaxsdp._minimize.constraints import Rule
from jaxsdp._minimize.kinks import KINK, Kink, Sign, with_kinks_named
from jaxsdp._minimize.monotonicity import choose_kinks

_NORMS = Kink.TRACE_NORM, Kink.NUCLEAR_NORM


class Epigraph(NamedTuple):
    kind: Kink
    shape: tuple[int, ...]  # of its value, and below of its argument
    argument: tuple[int, ...]
    is_complex: bool

    @property
    def variables(self) -> tuple[Packing, ...]:
        """A sum of singular values is half the trace of two matrices, and that of a Hermitian matrix's is one's."""
        if self.kind not in _NORMS:
            return (Packing(self.shape, False),)
        orders = self.argument[-2:] if self.kind is Kink.NUCLEAR_NORM else self.argument[-1:]
        return tuple(Packing((*self.shape, n, n), self.is_complex, is_matrix=True) for n in orders)

    @property
    def rule(self) -> Rule:
        if self.kind is Kink.LENGTH:
            return Rule("soc", (Packing(self.shape, False), Packing(self.argument, self.is_complex)))
        if self.kind in (Kink.ABSOLUTE, Kink.LARGEST, Kink.SMALLEST):
            return Rule("nonneg", (Packing((2, *self.shape) if self.kind is Kink.ABSOLUTE else self.argument, False),))
        order = sum(self.argument[-2:]) if self.kind is Kink.NUCLEAR_NORM else self.argument[-1]
        lead = (2, *self.shape) if self.kind is Kink.TRACE_NORM else self.shape
        return Rule("psd", (Packing((*lead, order, order), self.is_complex, is_matrix=True),))

    def value(self, variables: Sequence[Array]) -> Array:
        if self.kind not in _NORMS:
            return variables[0]
        return jnp.stack([jnp.trace(W, axis1=-2, axis2=-1).real for W in variables]).mean(0)

    def arguments(self, variables: Sequence[Array], u: Array) -> list[Array]:
        """Of its rule."""
        t = variables[0]
        if self.kind is Kink.LENGTH:
            return [t, u]
        if self.kind in (Kink.ABSOLUTE, Kink.TRACE_NORM):
            return [jnp.stack([t - u, t + u])]
        if self.kind is Kink.NUCLEAR_NORM:
            return [jnp.block([[t, u], [adjoint(u), variables[1]]])]
        bound = (
            t[..., None]
            if self.kind in (Kink.LARGEST, Kink.SMALLEST)
            else t[..., None, None] * _identity(u.shape[-1], t)
        )
        return [bound - u if self.kind.sign > 0 else u - bound]

    def start(self, value: Array, u: Array, margin: Array) -> list[Array]:
        """Strictly inside, by this share of a usual size."""
        sizes = jnp.abs(u).ravel()
        room = margin * (jnp.abs(value) + or_one(jnp.where(jnp.isfinite(sizes), sizes, 0).mean()))
        if self.kind not in _NORMS:
            return [value + self.kind.sign * room]
        level = jnp.sqrt((jnp.abs(u) ** 2).sum((-2, -1))) + room
        return [level[..., None, None] * _identity(each.shape[-1], u) for each in self.variables]


def _identity(order: int, like: Array) -> np.ndarray:
    return np.eye(order, dtype=like.dtype)


class Lifted:
    """Its `senses` are as in `choose_kinks`. Without `signs` the function has no kinks."""

    def __init__(self, function: Function, signs: Sequence[Sign] | None, senses: Sequence[int]) -> None:
        self.function = function
        self._numbers: list[int] = []
        self.epigraphs: list[Epigraph] = []
        self.sources: list[str] = []  # of the epigraphs, and then of the kinks that stay
        self._named = None if signs is None else with_kinks_named(function.jaxpr, signs)
        if self._named is None or signs is None:
            return
        eqns, (lifted, kept) = self._named.jaxpr.eqns, choose_kinks(self._named, signs, senses)
        for number in sorted(lifted) + sorted(kept):
            kind, source = eqns[number].params["kind"], eqns[number].params["source"]
            if kind is Kink.UNSUPPORTED:
                raise InputError(
                    f"the {source} is a kink that minimize does not take; the manual lists those that it does"
                )
            self.sources.append(f"{kind.value} at {source}")
            if number in lifted:
                value, argument = map(aval_of, eqns[number].invars)
                self.epigraphs.append(Epigraph(kind, value.shape, argument.shape, argument.dtype.kind == "c"))
                self._numbers.append(number)
        # A squared norm is no kink, but as the caller wrote it, it has no derivative at zero.
        if not self.epigraphs and not any(eqn.primitive is KINK and eqn.params["kind"] is Kink.LENGTH for eqn in eqns):
            self._named = None

    def __getstate__(self) -> dict[str, object]:
        return {"function": self.function, "numbers": self._numbers, "size": self._named and len(self._named.eqns)}

    @property
    def variables(self) -> tuple[Packing, ...]:
        return tuple(packing for epigraph in self.epigraphs for packing in epigraph.variables)

    def __call__(self, closure: Closure, x: Array, t: Array) -> tuple[list[Array], list[list[Array]]]:
        """The results, and the arguments of each epigraph's rule."""
        variables, arguments = iter(unpack_all(self.variables, t)), []

        def lift(epigraph: Epigraph, value: Callable[[], Array], u: Array) -> Array:
            own = [next(variables) for _ in epigraph.variables]
            arguments.append(epigraph.arguments(own, u))  # type: ignore[arg-type]
            return epigraph.value(own)  # type: ignore[arg-type]

        return self._run(closure, x, lift), arguments

    def start(self, closure: Closure, x: Array, margin: Array) -> Array:
        parts = [x[:0]]

        def lift(epigraph: Epigraph, value: Callable[[], Array], u: Array) -> Array:
            own = epigraph.start(value(), u, margin)
            parts.extend(map(Packing.pack, epigraph.variables, own))  # type: ignore[arg-type]
            return epigraph.value(own)

        self._run(closure, x, lift)
        return jnp.concatenate(parts).astype(x.dtype)

    def tightened(self, closure: Closure, x: Array, t: Array) -> tuple[Array, Array]:
        """The numbers in t moved down to their kinks, and each epigraph's largest slack beside its kink's size."""
        variables, parts, slacks = iter(unpack_all(self.variables, t)), [x[:0]], [x[:0]]

        def lift(epigraph: Epigraph, value: Callable[[], Array], u: Array) -> Array:
            own, tight = [next(variables) for _ in epigraph.variables], value()
            slacks.append((jnp.abs(epigraph.value(own) - tight) / (1 + jnp.abs(tight))).max()[None])  # type: ignore[arg-type]
            parts.extend(map(Packing.pack, epigraph.variables, own if epigraph.kind in _NORMS else [tight]))  # type: ignore[arg-type]
            return tight

        self._run(closure, x, lift)
        return jnp.concatenate(parts).astype(x.dtype), jnp.concatenate(slacks).astype(x.dtype)

    def _run(
        self, closure: Closure, x: Array, lift: Callable[[Epigraph, Callable[[], Array], Array], Array]
    ) -> list[Array]:
        """Only what is needed is computed, so that a lifted kink leaves nothing behind that bends."""
        if self._named is None:
            return self.function(closure, x)
        jaxpr, given = self._named.jaxpr, (*self._named.consts, *self.function.inputs(closure, x))
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))
        makers = {var: number for number, eqn in enumerate(jaxpr.eqns) for var in eqn.outvars}

        def sources(number: int) -> list:
            eqn = jaxpr.eqns[number]
            return eqn.invars[:1] if eqn.primitive is KINK else eqn.invars

        def read(atom: Any) -> Array:
            needed, pending = set(), [atom]
            while pending:
                var = pending.pop()
                if not isinstance(var, Literal) and var not in values and makers[var] not in needed:
                    needed.add(makers[var])
                    pending += sources(makers[var])
            for number in sorted(needed):
                eqn, inputs = jaxpr.eqns[number], list(map(known, sources(number)))
                values.update(zip(eqn.outvars, inputs if eqn.primitive is KINK else apply(eqn, inputs), strict=True))
            return known(atom)

        def known(atom: Any) -> Array:
            return np.asarray(atom.val, aval_of(atom).dtype) if isinstance(atom, Literal) else values[atom]  # type: ignore[return-value]

        for number, epigraph in zip(self._numbers, self.epigraphs, strict=True):
            (own, argument), (result,) = jaxpr.eqns[number].invars, jaxpr.eqns[number].outvars
            found = lift(epigraph, lambda own=own: read(own), read(argument))  # type: ignore[misc]
            values[result] = lax.convert_element_type(found, aval_of(result).dtype)
        return list(map(read, jaxpr.outvars))
