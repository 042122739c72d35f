"""Find the signs that a function's arrays have for all values of the variables."""

import enum
from collections.abc import Sequence

import numpy as np

from jaxsdp._backend.functions import Closure
from jaxsdp._backend.internals import AnyJaxpr, JaxprEqn, Literal, Var, aval_of, open_jaxpr
from jaxsdp._backend.jaxprs import is_inexact
from jaxsdp._backend.tracing import is_traced, without_derivatives
from jaxsdp._minimize.kinks import KINK, Kink
from jaxsdp._minimize.operations import LINEAR, names

_NEVER_NEGATIVE = names("abs cosh exp exp2 iota logistic rsqrt sqrt square")
_SIGN_OF_FIRST = names("cumprod dynamic_slice gather pow reduce_max reduce_min stop_gradient")
_NORMS = Kink.FORM, Kink.ABSOLUTE, Kink.LENGTH, Kink.TRACE_NORM, Kink.NUCLEAR_NORM


class Sign(enum.IntEnum):
    """What is known of an array's entries."""

    MIXED = 0
    POSITIVE = 1  # None is negative.
    NEGATIVE = -1
    HALF = 2  # It is the constant 0.5, so as an exponent it takes a square root.

    @staticmethod
    def of(array: object) -> "Sign":
        """Return an array's sign. A traced array counts as positive, which the verdict checks."""
        known = without_derivatives(array)
        if is_traced(known):
            return Sign.POSITIVE
        kind = getattr(getattr(known, "dtype", np.dtype(float)), "kind", "")  # A key has none.
        if kind not in ("f", "i", "u", "b"):
            return Sign.MIXED
        values = np.asarray(known)
        # A root has no derivative in its exponent, so one that is differentiated stays a power.
        if values.shape == () and values == 0.5 and not is_traced(array):
            return Sign.HALF
        if not (values < 0).any():
            return Sign.POSITIVE
        return Sign.MIXED if (values > 0).any() else Sign.NEGATIVE


def signs_of(closure: Closure) -> tuple[Sign, ...]:
    """Return the sign of each input that a function takes from its closure."""
    return tuple(map(Sign.of, [*closure.arrays, *closure.literals]))


class Ranges:
    """The sign of each array of a jaxpr, and whether it moves with the variables.

    The jaxpr's last argument holds the variables, and the others have the given signs.
    """

    def __init__(self, function: AnyJaxpr, signs: Sequence[Sign]) -> None:
        jaxpr, constants = open_jaxpr(function)
        inputs = *jaxpr.constvars, *jaxpr.invars[:-1]
        given = *map(Sign.of, constants), *signs
        self._signs = {var: int(np.sign(sign)) for var, sign in zip(inputs, given, strict=True)}
        self._moving = {jaxpr.invars[-1]}
        self._stepped: set[Var] = set()
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            known = list(map(self.sign, eqn.invars))
            sign = _sign_of_result(eqn, known)
            if name != "stop_gradient" and any(map(self.moves, eqn.invars)):
                is_stepped = all(map(self.is_stepped, filter(self.moves, eqn.invars)))
                self._stepped.update(
                    var for var in eqn.outvars if is_stepped or not is_inexact(aval_of(var))
                )
                self._moving.update(eqn.outvars)
            elif not sign and all(known) and name in ("log", "sub", "add"):
                sign = 1  # A weight such as 1 − α is taken to be positive too.
            self._signs |= dict.fromkeys(eqn.outvars, sign)

    def sign(self, atom: Var | Literal) -> int:
        """Return 1 if no entry is negative, −1 if none is positive, and 0 if neither is known."""
        if isinstance(atom, Literal):
            return int(np.sign(Sign.of(atom.val)))
        return self._signs.get(atom, 0)

    def moves(self, atom: Var | Literal) -> bool:
        """Return whether an array depends on the variables."""
        return not isinstance(atom, Literal) and atom in self._moving

    def is_stepped(self, atom: Var | Literal) -> bool:
        """Return whether an array moves only through flags and indices, as a mask does."""
        return not isinstance(atom, Literal) and atom in self._stepped


def _sign_of_result(eqn: JaxprEqn, signs: list[int]) -> int:
    """Return the sign of an operation's results, given those of its inputs."""
    name = eqn.primitive.name
    if eqn.primitive is KINK:
        return 1 if eqn.params["kind"] in _NORMS else signs[0]
    if name in _NEVER_NEGATIVE or all(aval_of(var).dtype == bool for var in eqn.outvars):
        return 1
    if name == "integer_pow":
        return signs[0] if eqn.params["y"] % 2 else 1
    if name == "mul" and eqn.invars[0] is eqn.invars[1]:
        return 1
    if name in ("mul", "div", "dot_general"):
        return signs[0] * signs[1]
    if name in ("max", "min"):
        return max(signs) if name == "max" else min(signs)
    if name in _SIGN_OF_FIRST:
        return signs[0]
    if name in ("neg", "sub"):
        signs = [*signs[:-1], -signs[-1]]
    elif name == "select_n":
        signs = signs[1:]
    elif name not in LINEAR:
        return 0
    return signs[0] if len(set(signs)) == 1 else 0
