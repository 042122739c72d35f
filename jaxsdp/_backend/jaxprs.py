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
    """Run one operation on new inputs, with some of its parameters changed.

    On a CPU a product drops its request for full precision, for the reason in `linalg.py`.
    """
    if is_for_cpu() and eqn.params.get("precision") == (lax.Precision.HIGHEST,) * 2:
        changes = {"precision": None} | changes
    with jax.default_matmul_precision("highest"):
        return internals.bind(eqn, inputs, changes)


def inner_jaxprs(eqn: JaxprEqn) -> list[AnyJaxpr]:
    """Return the jaxprs among an operation's parameters, such as a loop's body."""
    found: list[AnyJaxpr] = []
    for value in eqn.params.values():
        parts = value if isinstance(value, tuple) else (value,)
        found += [part for part in parts if isinstance(part, AnyJaxpr)]
    return found


def all_equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Yield the operations of a jaxpr, and of all the jaxprs inside it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from all_equations(inner)


def needed_equations(eqns: Sequence[JaxprEqn], results: Sequence[Any]) -> list[JaxprEqn]:
    """Return the operations that the variables in `results` depend on, in their order."""
    live = {atom for atom in results if not isinstance(atom, internals.Literal)}
    found = []
    for eqn in reversed(eqns):
        if not live.isdisjoint(eqn.outvars):
            found.append(eqn)
            live.update(atom for atom in eqn.invars if not isinstance(atom, internals.Literal))
    return found[::-1]


def is_from_library(jaxpr: AnyJaxpr) -> bool:
    """Tell whether a jaxpr was traced from a function of JAX's or of jaxsdp's."""
    return internals.file_of(jaxpr).startswith(_LIBRARIES)


def source_of(eqn: JaxprEqn, jaxpr: AnyJaxpr, outer: str) -> str:
    """Return the line of the caller's code that an operation in a jaxpr comes from.

    `outer` is the line at which the jaxpr is called. A library's jaxpr is cached and remembers only
    its first caller, so for its operations the answer is `outer`.
    """
    if outer and is_from_library(jaxpr):
        return outer
    return internals.line_of(eqn) or outer


def is_inexact(kind: Any) -> bool:
    """Tell whether an array, or a type of arrays, holds real or complex numbers."""
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def is_key(kind: Any) -> bool:
    """Tell whether an array, or a type of arrays, holds random keys."""
    return jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)


def is_for_debugging(eqn: JaxprEqn) -> bool:
    """Tell whether an operation is one of `jax.debug`'s, which have no results."""
    return eqn.primitive.name in ("debug_print", "debug_callback")


def has_own_rule(eqn: JaxprEqn) -> bool:
    """Tell whether an operation's derivative may differ from that of the operations inside it."""
    name = internals.composite_name(eqn)
    if name is not None:
        return name not in _PLAIN_COMPOSITES
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def has_fixed_rule(eqn: JaxprEqn) -> bool:
    """Tell whether an operation with its own rule comes wholly from JAX or jaxsdp."""
    if internals.composite_name(eqn) is not None:
        return False
    rule_file, _ = internals.place_of_rule(eqn)
    body_file = internals.file_of(eqn.params["call_jaxpr"])
    return rule_file.startswith(_FIXED_RULES) and body_file.startswith(_FIXED_RULES)


class Rules:
    """The bodies and derivative rules that a jaxpr's operations hold only as Python functions.

    Each is traced once, in the mode in which the jaxpr was traced. So it stays the same even if the
    caller later changes a variable that a rule closes over.
    """

    def __init__(self) -> None:
        self._is_64_bit = jax.config.jax_enable_x64
        self._bodies: dict[JaxprEqn, AnyJaxpr] = {}
        self._derivatives: dict[JaxprEqn, ClosedJaxpr] = {}

    def body(self, eqn: JaxprEqn) -> AnyJaxpr:
        """Return the jaxpr that a composite operation, or one with its own rule, computes."""
        if internals.composite_name(eqn) is None:
            return eqn.params["call_jaxpr"]
        if eqn not in self._bodies:
            avals = list(map(aval_of, eqn.invars))
            self._bodies[eqn] = self._trace(lambda *x: internals.expand_composite(eqn, x), avals)
        return self._bodies[eqn]

    def derivative(self, eqn: JaxprEqn) -> ClosedJaxpr:
        """Return the jaxpr of an operation's forward derivative, even for a `custom_vjp`.

        It takes the inputs, and then the tangents of the inexact ones. It returns the results, and
        then the tangents of the inexact ones.
        """
        if eqn not in self._derivatives:
            avals = list(map(aval_of, eqn.invars))
            avals += list(filter(is_inexact, avals))
            self._derivatives[eqn] = self._trace(lambda *x: _forward_derivative(eqn, x), avals)
        return self._derivatives[eqn]

    def _trace(self, function: Callable[..., object], avals: list[Any]) -> ClosedJaxpr:
        with (
            jax.enable_x64(self._is_64_bit),
            usual_promotion(),
            jax.default_matmul_precision("highest"),
        ):
            return jax.make_jaxpr(function)(*avals)


def _forward_derivative(eqn: JaxprEqn, arguments: Sequence[Array]) -> list[Array]:
    """Compute the function whose jaxpr `Rules.derivative` returns."""
    inputs = arguments[: len(eqn.invars)]
    tangents = list(arguments[len(eqn.invars) :])
    has_tangent = tuple(map(is_inexact, inputs))

    def run(*varied: Array) -> tuple[list[Array], list[Array]]:
        results = apply(eqn, with_chosen(inputs, has_tangent, varied))
        return list(filter(is_inexact, results)), results

    varied = list(compress(inputs, has_tangent))
    if eqn.primitive.name != "custom_vjp_call":
        _, result_tangents, results = jax.jvp(run, varied, tangents, has_aux=True)
        return results + result_tangents
    # The reverse rule is linear in the cotangent, so its own reverse derivative is the forward one.
    inexact_results, pullback, results = jax.vjp(run, *varied, has_aux=True)
    _, pushforward = jax.vjp(pullback, list(map(jnp.zeros_like, inexact_results)))
    (result_tangents,) = pushforward(tuple(tangents))
    return results + result_tangents


def run_jaxpr(
    jaxpr: AnyJaxpr, arguments: Sequence[Any], run: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """Evaluate a jaxpr, and let `run(eqn, inputs)` compute the results of each operation."""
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
