"""Read the operations of a jaxpr, and trace the derivative rules that some of them carry."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend import internals
from jaxsdp._backend.devices import is_for_cpu
from jaxsdp._backend.internals import AnyJaxpr, ClosedJaxpr, JaxprEqn, aval_of, open_jaxpr
from jaxsdp._backend.routines import with_chosen
from jaxsdp._backend.tracing import usual_promotion

_JAX = Path(jax.__file__).parent
_JAXSDP = Path(__file__).parents[1]
_LIBRARIES = f"{_JAX}{os.sep}", f"{_JAXSDP}{os.sep}"
# The rules in these places call no function of the caller's, as those of `custom_root` and
# `defjvps` do. So the versions of JAX and jaxsdp say what they compute.
_FIXED_RULES = (
    *(str(_JAX / "_src" / place) for place in ("nn", "numpy", "scipy", "lax/other.py")),
    f"{_JAXSDP}{os.sep}",
)
# Composite operations whose derivative is that of their parts.
_PLAIN_COMPOSITES = "Einsum", "SearchSorted", "Nonzero", "CheckpointName"


def apply(eqn: JaxprEqn, inputs: Sequence[object], **changes: object) -> list[Any]:
    """Run one operation. On a CPU a product asks for no precision; see `linalg.py`."""
    if is_for_cpu() and eqn.params.get("precision") == (lax.Precision.HIGHEST,) * 2:
        changes = {"precision": None} | changes
    with jax.default_matmul_precision("highest"):
        return internals.bind(eqn, inputs, changes)


def inner_jaxprs(eqn: JaxprEqn) -> list[AnyJaxpr]:
    """The jaxprs among an operation's parameters, such as a loop's body."""
    found: list[AnyJaxpr] = []
    for value in eqn.params.values():
        parts = value if isinstance(value, tuple) else (value,)
        found += [part for part in parts if isinstance(part, AnyJaxpr)]
    return found


def all_equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """The operations of a jaxpr, and of all those inside it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from all_equations(inner)


def needed_equations(eqns: Sequence[JaxprEqn], results: Sequence[Any]) -> list[JaxprEqn]:
    """Those of a jaxpr's operations that some of its variables depend on, in order."""
    live = {atom for atom in results if not isinstance(atom, internals.Literal)}
    found = []
    for eqn in reversed(eqns):
        if not live.isdisjoint(eqn.outvars):
            found.append(eqn)
            live.update(atom for atom in eqn.invars if not isinstance(atom, internals.Literal))
    return found[::-1]


def is_from_library(jaxpr: AnyJaxpr) -> bool:
    """Whether a jaxpr was traced from a function of JAX's or of jaxsdp's."""
    return internals.file_of(jaxpr).startswith(_LIBRARIES)


def source_of(eqn: JaxprEqn, jaxpr: AnyJaxpr, outer: str) -> str:
    """The caller's file and line of an operation in a jaxpr that is called at the line `outer`.

    A library's jaxpr knows only its first caller, so there the answer is the line of the call.
    """
    if outer and is_from_library(jaxpr):
        return outer
    return internals.line_of(eqn) or outer


def is_inexact(kind: Any) -> bool:
    """Whether an array, or a type of arrays, holds real or complex numbers."""
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def is_key(kind: Any) -> bool:
    """Whether an array, or a type of arrays, holds random keys."""
    return jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)


def is_for_debugging(eqn: JaxprEqn) -> bool:
    """Whether an operation is one of `jax.debug`'s, which have no results."""
    return eqn.primitive.name in ("debug_print", "debug_callback")


def has_own_rule(eqn: JaxprEqn) -> bool:
    """Whether an operation's derivative may differ from that of the operations inside it."""
    if (name := internals.composite_name(eqn)) is not None:
        return name not in _PLAIN_COMPOSITES
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def has_fixed_rule(eqn: JaxprEqn) -> bool:
    """Whether an operation with its own rule comes wholly from JAX or jaxsdp."""
    if internals.composite_name(eqn) is not None:
        return False
    files = internals.place_of_rule(eqn)[0], internals.file_of(eqn.params["call_jaxpr"])
    return all(file.startswith(_FIXED_RULES) for file in files)


class Rules:
    """The jaxprs that one function's operations hold only as Python functions.

    Each is traced once, in the mode in which the function was. So it cannot change afterwards, as
    a variable that a rule closes over can.
    """

    def __init__(self) -> None:
        self._is_64_bit = jax.config.jax_enable_x64
        self._bodies: dict[JaxprEqn, AnyJaxpr] = {}
        self._derivatives: dict[JaxprEqn, ClosedJaxpr] = {}

    def body(self, eqn: JaxprEqn) -> AnyJaxpr:
        """What a composite operation, or one with its own rule, computes."""
        if internals.composite_name(eqn) is None:
            return eqn.params["call_jaxpr"]
        if eqn not in self._bodies:
            kinds = list(map(aval_of, eqn.invars))
            self._bodies[eqn] = self._trace(lambda *x: internals.expand_composite(eqn, x), kinds)
        return self._bodies[eqn]

    def derivative(self, eqn: JaxprEqn) -> ClosedJaxpr:
        """The forward rule of an operation, which a `custom_vjp` has here too.

        It maps the inputs and the tangents of the inexact ones to the results and the tangents of
        the inexact ones.
        """
        if eqn not in self._derivatives:
            kinds = list(map(aval_of, eqn.invars))
            tangents = list(filter(is_inexact, kinds))
            self._derivatives[eqn] = self._trace(lambda *x: _push(eqn, x), kinds + tangents)
        return self._derivatives[eqn]

    def _trace(self, function: Callable[..., object], kinds: list[Any]) -> ClosedJaxpr:
        with (
            jax.enable_x64(self._is_64_bit),
            usual_promotion(),
            jax.default_matmul_precision("highest"),
        ):
            return jax.make_jaxpr(function)(*kinds)


def _push(eqn: JaxprEqn, arguments: Sequence[Array]) -> list[Array]:
    """The function of `Rules.derivative`."""
    inputs = arguments[: len(eqn.invars)]
    tangents = list(arguments[len(eqn.invars) :])
    moves = tuple(map(is_inexact, inputs))

    def run(*moving: Array) -> tuple[list[Array], list[Array]]:
        results = apply(eqn, with_chosen(inputs, moves, moving))
        return list(filter(is_inexact, results)), results

    moving = list(compress(inputs, moves))
    if eqn.primitive.name != "custom_vjp_call":
        _, changes, results = jax.jvp(run, moving, tangents, has_aux=True)
        return results + changes
    # The reverse rule is linear in the cotangent, so its own reverse derivative is the forward one.
    values, pull, results = jax.vjp(run, *moving, has_aux=True)
    _, push = jax.vjp(pull, list(map(jnp.zeros_like, values)))
    (changes,) = push(tuple(tangents))
    return results + changes


def run_jaxpr(
    jaxpr: AnyJaxpr,
    arguments: Sequence[Any],
    run: Callable[[JaxprEqn, list[Any]], list[Any]],
) -> list[Any]:
    """Evaluate a jaxpr, with `run(eqn, inputs)` for each operation."""
    opened, constants = open_jaxpr(jaxpr)
    variables = *opened.constvars, *opened.invars
    values = dict(zip(variables, (*constants, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, internals.Literal) else values[atom]

    for eqn in opened.eqns:
        with internals.at_line_of(eqn):
            results = run(eqn, list(map(read, eqn.invars)))
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, opened.outvars))
