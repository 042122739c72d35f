"""Restate a caller's jaxpr as the solver needs it.

A function is traced in the caller's own mode and types. Only there does it mean what they wrote: in
64-bit mode a key gives other random numbers, and a loop whose carry is float32 does not trace. The
jaxpr is then traced again, with these changes.

- In a float64 solve, an operation that meets a float64 number runs wholly in float64. One that
  reads only narrower data is left as the caller would compute it.
- Every derivative rule becomes a `custom_jvp`, so that the function has both modes of derivative.
- Composite operations are expanded, and those of `jax.debug` are left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend import internals
from jaxsdp._backend.internals import AnyJaxpr, JaxprEqn, aval_of, bind, open_jaxpr
from jaxsdp._backend.jaxprs import (
    Rules,
    all_equations,
    has_own_rule,
    inner_jaxprs,
    is_for_debugging,
    is_inexact,
    run_jaxpr,
)
from jaxsdp._backend.precision import is_wide
from jaxsdp._backend.routines import with_chosen

# These operations keep their types. They work on bits, or call code that was made for those types.
_FIXED_TYPES = (
    "bitcast_convert_type",
    "call_exported",
    "ffi_call",
    "io_callback",
    "jaxsdp_routine",
    "pallas_call",
    "pure_callback",
    "shard_map",
)


@dataclass(frozen=True)
class Restating:
    """Applies these changes to the jaxprs of one function."""

    rules: Rules
    widens: bool  # whether the solve is in float64

    def changes(self, jaxpr: AnyJaxpr) -> bool:
        """Tell whether anything in a jaxpr has to change."""
        return any(map(self._must_change, all_equations(jaxpr)))

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[Any]) -> list[Any]:
        """Evaluate a jaxpr with the changes. Its inexact results have the working precision."""
        return list(map(self._widened, run_jaxpr(jaxpr, arguments, self._apply)))

    def working_type(self, dtype: Any) -> Any:
        """Return the dtype that the solve uses in place of this one."""
        if not self.widens or not jnp.issubdtype(dtype, jnp.inexact):
            return dtype
        return np.dtype(complex if jnp.issubdtype(dtype, jnp.complexfloating) else float)

    def _must_change(self, eqn: JaxprEqn) -> bool:
        if eqn.primitive.name == "custom_vjp_call" or is_for_debugging(eqn):
            return True
        if internals.composite_name(eqn) is not None:
            return True
        types = (aval_of(atom).dtype for atom in (*eqn.invars, *eqn.outvars))
        return any(self.working_type(dtype) != dtype for dtype in types)

    def _widened(self, value: Any) -> Any:
        return _converted(value, self.working_type(jax.typeof(value).dtype))

    def _apply(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        """Run one operation with the changes."""
        if is_for_debugging(eqn):
            return []
        if eqn.primitive.name in _FIXED_TYPES:
            types = [aval_of(atom).dtype for atom in eqn.invars]
            return bind(eqn, list(map(_converted, inputs, types)), {})
        if has_own_rule(eqn):
            return self._apply_with_rule(eqn, list(map(self._widened, inputs)))
        if internals.composite_name(eqn) is not None:
            return run_jaxpr(self.rules.body(eqn), inputs, self._apply)
        avals = map(jax.typeof, inputs)
        meets_wide_number = any(is_inexact(aval) and is_wide(aval.dtype) for aval in avals)
        if not meets_wide_number and not _holds_python(eqn):
            return bind(eqn, inputs, {})
        parameters = {name: self._parameter(value) for name, value in eqn.params.items()}
        return bind(eqn, list(map(self._widened, inputs)), parameters)

    def _parameter(self, value: Any) -> Any:
        """Restate the dtypes and jaxprs in one parameter of an operation."""
        if isinstance(value, np.dtype):
            return self.working_type(value)
        if isinstance(value, AnyJaxpr):
            return self._inner_jaxpr(value)
        if isinstance(value, tuple) and any(isinstance(part, AnyJaxpr) for part in value):
            parts = list(map(self._parameter, value))
            is_named_tuple = hasattr(value, "_fields")
            return type(value)(*parts) if is_named_tuple else tuple(parts)
        return value

    def _inner_jaxpr(self, jaxpr: AnyJaxpr) -> AnyJaxpr:
        """Restate a jaxpr inside an operation.

        All its inexact arguments and results are widened, so that the types of a loop's carry, and
        those of two branches, still agree.
        """
        opened, _ = open_jaxpr(jaxpr)
        avals = map(aval_of, opened.invars)
        wide = [aval.update(dtype=self.working_type(aval.dtype)) for aval in avals]
        traced = jax.make_jaxpr(lambda *arguments: self.run(jaxpr, arguments))(*wide)
        return internals.in_place_of(jaxpr, traced)

    def _apply_with_rule(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        """Run an operation that has its own derivative rule as a new `custom_jvp`."""
        is_inexact_input = tuple(is_inexact(aval_of(atom)) for atom in eqn.invars)
        is_inexact_result = tuple(is_inexact(aval_of(atom)) for atom in eqn.outvars)

        def body(*inputs: Array) -> list[Array]:
            return self.run(self.rules.body(eqn), inputs)

        # The name tells `minimize` which of JAX's functions rise with their arguments.
        body.__name__ = internals.name_of(self.rules.body(eqn))
        function = jax.custom_jvp(body)

        @function.defjvp
        def rule(inputs: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
            arguments = [*inputs, *compress(tangents, is_inexact_input)]
            outputs = self.run(self.rules.derivative(eqn), arguments)
            results = outputs[: len(eqn.outvars)]
            result_tangents = outputs[len(eqn.outvars) :]
            zeros = [np.zeros(np.shape(result), jax.dtypes.float0) for result in results]
            return results, with_chosen(zeros, is_inexact_result, result_tangents)

        return function(*inputs)


def _holds_python(eqn: JaxprEqn) -> bool:
    """Tell whether a jaxpr inside an operation has a rule or a callback that is still Python."""
    return any(
        has_own_rule(each) or is_for_debugging(each) or internals.composite_name(each) is not None
        for inner in inner_jaxprs(eqn)
        for each in all_equations(inner)
    )


def _converted(value: Any, dtype: Any) -> Any:
    """Convert a value to a dtype. NumPy converts a known scalar, so that it stays a literal."""
    if jax.typeof(value).dtype == dtype:
        return value
    if not isinstance(value, Array) and np.ndim(value) == 0:
        return np.asarray(value, dtype)
    return lax.convert_element_type(value, dtype)
