"""Compute a digest of everything that can change what a jaxpr, or a derivative of it, computes.

The jaxpr is first described by nested lists of plain values, and the digest is that of their text.
"""

import enum
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxsdp._backend import internals
from jaxsdp._backend.internals import AnyJaxpr, JaxprEqn, Literal, Var, aval_of, open_jaxpr
from jaxsdp._backend.jaxprs import Rules, has_fixed_rule, has_own_rule, is_for_debugging
from jaxsdp._backend.tracing import is_traced

# Derivative rules are followed to this order. A solve needs a function's Hessian, and the second
# derivative of its answer needs one order more.
_RULE_ORDERS = 3
# The `repr` of these types describes a value completely.
_PRINTED_WHOLE = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    enum.Enum,
    np.dtype,
    lax.DotAlgorithm,
    jax.P,
    jax.NamedSharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    internals.ShapedArray,
)


class Fingerprint:
    """The identity of a jaxpr. Two jaxprs with the same digest compute the same function.

    Attributes:
        digest: A SHA-256 digest of the jaxpr and of its `context`.
        unnamed: The objects that have no description, such as callbacks. Their addresses stand for
            them. If there are any, the digest holds only in this process and while this list lives.
    """

    def __init__(self, jaxpr: AnyJaxpr, rules: Rules, context: object) -> None:
        self.unnamed: list[object] = []
        self._rules = rules
        description = context, self._describe(jaxpr, _RULE_ORDERS)
        self.digest = hashlib.sha256(repr(description).encode()).digest()

    def _describe(self, value: object, orders: int) -> object:
        """Describe any value, and follow the derivative rules in it for so many orders."""
        if isinstance(value, AnyJaxpr):
            return list(self._describe_jaxpr(value, orders))
        if isinstance(value, _PRINTED_WHOLE):
            return repr(value)
        if isinstance(value, dict):
            return self._describe(list(value.items()), orders)
        if isinstance(value, tuple | list):
            return [self._describe(part, orders) for part in value]
        if isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value):
            return _describe_array(value)
        self.unnamed.append(value)
        return id(value)

    def _describe_jaxpr(self, closed: AnyJaxpr, orders: int) -> Iterator[object]:
        """Yield the inputs, constants, operations and outputs. Variables are given numbers."""
        jaxpr, constants = open_jaxpr(closed)
        numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def name(atom: Var | Literal) -> object:
            if isinstance(atom, Literal):
                return _describe_array(np.asarray(atom.val, aval_of(atom).dtype))
            return numbers[atom]

        yield [(aval_of(var).shape, str(aval_of(var).dtype)) for var in numbers]
        yield self._describe(constants, orders)
        for eqn in jaxpr.eqns:
            if is_for_debugging(eqn):  # The solver leaves it out.
                continue
            inputs = list(map(name, eqn.invars))
            yield eqn.primitive.name, inputs, self._describe_operation(eqn, orders)
            for var in eqn.outvars:
                numbers[var] = len(numbers)
        yield list(map(name, jaxpr.outvars))

    def _describe_operation(self, eqn: JaxprEqn, orders: int) -> object:
        """Describe what an operation does with its inputs."""
        if not has_own_rule(eqn):
            if internals.composite_name(eqn) is not None:
                return self._describe(self._rules.body(eqn), orders)
            return self._describe(internals.parameters_of(eqn), orders)
        # The operation's own rule overrides those in its body, so they need not be followed.
        body = self._describe(self._rules.body(eqn), 0)
        if has_fixed_rule(eqn):
            return body, internals.place_of_rule(eqn)
        if orders == 0:
            return body
        try:
            derivative = self._rules.derivative(eqn)
        except Exception:
            # The solve may not need this rule, and raises the same error if it does. A new object
            # makes the digest unique.
            return self._describe(object(), orders)
        return body, self._describe(derivative, orders - 1)


def _describe_array(value: Any) -> object:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    with internals.eval_context():
        array = np.asarray(jax.random.key_data(value) if is_key else value)
    return array.shape, str(value.dtype), hashlib.sha256(array.tobytes()).digest()
