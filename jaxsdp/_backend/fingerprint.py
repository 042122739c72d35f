"""A digest of everything that can change what a jaxpr, or a derivative of it, computes."""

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

# A solve needs a function's Hessian, and the second derivative of its answer one order more.
_RULE_ORDERS = 3
# The types whose `repr` holds all that there is to them.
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
    """Two jaxprs with the same digest compute the same.

    Attributes:
        digest: The digest.
        unnamed: The objects that have no description, such as callbacks. Their addresses stand for
            them, so a digest with any holds only in this process, and while this list lives.
    """

    def __init__(self, jaxpr: AnyJaxpr, rules: Rules, context: object) -> None:
        self.unnamed: list[object] = []
        self._rules = rules
        description = context, self._describe(jaxpr, _RULE_ORDERS)
        self.digest = hashlib.sha256(repr(description).encode()).digest()

    def _describe(self, value: object, orders: int) -> object:
        """Nested lists of plain values. Derivative rules are followed for so many orders."""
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
            yield eqn.primitive.name, list(map(name, eqn.invars)), self._meaning(eqn, orders)
            for var in eqn.outvars:
                numbers[var] = len(numbers)
        yield list(map(name, jaxpr.outvars))

    def _meaning(self, eqn: JaxprEqn, orders: int) -> object:
        """What an operation does with its inputs."""
        if not has_own_rule(eqn):
            if internals.composite_name(eqn) is not None:
                return self._describe(self._rules.body(eqn), orders)
            return self._describe(internals.parameters_of(eqn), orders)
        body = self._describe(self._rules.body(eqn), 0)
        if has_fixed_rule(eqn):
            return body, internals.place_of_rule(eqn)
        if orders == 0:
            return body
        try:
            derivative = self._rules.derivative(eqn)
        except Exception:  # The solve may not need this rule, and raises the same if it does.
            return self._describe(object(), orders)
        return body, self._describe(derivative, orders - 1)


def _describe_array(value: Any) -> object:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    with internals.eval_context():
        array = np.asarray(jax.random.key_data(value) if is_key else value)
    return array.shape, str(value.dtype), hashlib.sha256(array.tobytes()).digest()
