"""Find whether a function's results rise or fall with each of its kinks."""

import enum
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxsdp._backend.internals import JaxprEqn, Var, aval_of, name_of
from jaxsdp._backend.jaxprs import all_equations, inner_jaxprs, is_inexact
from jaxsdp._minimize.graph import Graph
from jaxsdp._minimize.kinks import KINK, Kink, kind_of
from jaxsdp._minimize.operations import COMPARISONS, LINEAR, MULTILINEAR, names
from jaxsdp._minimize.signs import Ranges, Sign

_RISING = names("atan cbrt erf exp exp2 expm1 log log1p logistic sinh sqrt tanh")
_RISING_CALLS = names("logaddexp logaddexp2 _logaddexp softplus")


class Sense(enum.Enum):
    """What a result of the caller's function must be for the model to be convex."""

    CONVEX = enum.auto()
    CONCAVE = enum.auto()
    AFFINE = enum.auto()
    MATRIX_CONCAVE = enum.auto()


class Path(enum.Flag):
    """How a convex result depends on an array, over all the ways between them."""

    RISES = enum.auto()
    FALLS = enum.auto()
    BENDS = enum.auto()  # Some way passes through an operation that is not linear.
    UNSURE = enum.auto()  # Some way has a slope of unknown sign, so it counts as both.
    FIXED = enum.auto()  # The array is compared, or is one piece of a function, or must be affine.

    def times(self, sign: int, bends: bool = False) -> "Path":
        """Return the path of an operation's input, whose slope has this sign or 0 if unknown."""
        both = Path.RISES | Path.FALLS
        slope = self & both
        if not slope:
            return self
        if sign == 0:
            slope = both | Path.UNSURE
        elif sign < 0 and slope != both:
            slope ^= both
        return self & ~both | slope | (Path.BENDS if bends else Path(0))


_NO_PATH = Path(0)
_OF_RESULT = {
    Sense.CONVEX: Path.RISES,
    Sense.CONCAVE: Path.FALLS,
    Sense.AFFINE: Path.FIXED,
    Sense.MATRIX_CONCAVE: Path.RISES.times(0),
}


class Paths:
    """The paths from a function's arrays to its results.

    Attributes:
        of_arrays: The path of each array.
        of_kinks: The path of each kink on which the results depend, by the number of its operation.
    """

    def __init__(self, graph: Graph, signs: Sequence[Sign], senses: Sequence[Sense]) -> None:
        self._eqns = graph.eqns
        self._ranges = Ranges(graph.function, signs)
        self.of_arrays: dict[Var, Path] = defaultdict(lambda: _NO_PATH)
        self.of_kinks: dict[int, Path] = {}
        for atom, sense in zip(graph.jaxpr.outvars, senses, strict=True):
            if isinstance(atom, Var):
                self.of_arrays[atom] |= _OF_RESULT[sense]
        self._sweep()
        # The dynamics of a loop lead back to its states, so there one sweep is not enough.
        while any(kind_of(eqn) is Kink.DYNAMICS for eqn in graph.eqns) and self._sweep():
            pass
        self.of_kinks = dict(sorted(self.of_kinks.items()))

    def _sweep(self) -> bool:
        """Pass the paths from the results to the inputs, and return whether any has changed."""
        has_changed = False
        for number, eqn in reversed(list(enumerate(self._eqns))):
            path = _NO_PATH
            for var in eqn.invars[2:] if kind_of(eqn) is Kink.DYNAMICS else eqn.outvars:
                path |= self.of_arrays[var]  # type: ignore[index]
            if not path or eqn.primitive.name == "stop_gradient":
                continue
            if eqn.primitive is KINK and _is_a_kink(eqn, path, self._ranges):
                self.of_kinks[number] = path
            for atom, own in zip(eqn.invars, _passed_on(eqn, path, self._ranges), strict=True):
                if isinstance(atom, Var) and self._ranges.moves(atom):
                    has_changed |= own not in self.of_arrays[atom]
                    self.of_arrays[atom] |= own
        return has_changed

    def _way_down(self, number: int) -> Path:
        """Return the direction in which a kink makes the result concave."""
        return Path.FALLS if self._eqns[number].params["kind"].sign > 0 else Path.RISES

    def must_stay(self, number: int) -> bool:
        """Return whether a variable in a kink's place would change the model, and not relax it."""
        path = self.of_kinks[number]
        if kind_of(self._eqns[number]) is Kink.BREAKPOINT:  # Values have shown its sign.
            return Path.FIXED in path
        return Path.FIXED in path or (self._way_down(number) | Path.BENDS) in path

    def may_be_concave(self, number: int) -> bool:
        """Return whether a kink may be there to cancel another, or to be cancelled."""
        if number not in self.of_kinks or self._eqns[number].params["kind"].is_mark:
            return False
        direction = self.of_kinks[number] & (Path.RISES | Path.FALLS)
        return self.must_stay(number) or direction == self._way_down(number)


def _is_a_kink(eqn: JaxprEqn, path: Path, ranges: Ranges) -> bool:
    if kind_of(eqn) in (Kink.ROOT, Kink.FORM):
        return Path.RISES in path
    return not (kind_of(eqn) is Kink.ABSOLUTE and ranges.sign(eqn.invars[1]))


def _through_kink(eqn: JaxprEqn, path: Path, argument_sign: int) -> Path:
    """Return the path of a kink's argument."""
    kind = eqn.params["kind"]
    if kind is Kink.STATES:  # Their path goes on from their dynamics.
        return _NO_PATH
    if kind.is_mark or kind.is_rising or kind is Kink.DYNAMICS:
        return path
    return path.times(argument_sign if kind in (Kink.ABSOLUTE, Kink.LENGTH) else 0)


def _passed_on(eqn: JaxprEqn, path: Path, ranges: Ranges) -> list[Path]:
    """Return the path of each input of an operation whose results have this path."""
    name = eqn.primitive.name
    count = len(eqn.invars)
    signs = list(map(ranges.sign, eqn.invars))
    if eqn.primitive is KINK:
        return [_NO_PATH, _through_kink(eqn, path, signs[1]), _NO_PATH][:count]
    if name in COMPARISONS or name == "sign":
        return [Path.FIXED] * count
    if not any(is_inexact(aval_of(var)) for var in eqn.outvars):
        # Flags and indices pass the path on to the comparisons that made them.
        return [_NO_PATH if is_inexact(aval_of(atom)) else path for atom in eqn.invars]
    is_piece = name == "select_n" and all(map(ranges.moves, eqn.invars))
    is_masked = name == "mul" and any(map(ranges.is_stepped, eqn.invars))
    if is_piece or is_masked:
        return [path | Path.FIXED] * count
    if name in LINEAR:
        return [path] * count
    if name in ("neg", "sub"):
        return [path, path.times(-1)][-count:]
    if name == "div":
        return [path.times(signs[1], ranges.moves(eqn.invars[1])), path.times(-signs[0], True)]
    if name in ("mul", "dot_general"):
        bends = all(map(ranges.moves, eqn.invars))
        return [path.times(signs[1], bends), path.times(signs[0], bends)]
    if name in ("square", "integer_pow", "pow"):
        power = signs[1] if name == "pow" else np.sign(eqn.params.get("y", 2))
        is_odd = name == "pow" or eqn.params.get("y", 2) % 2
        of_base = path.times(power * (1 if is_odd else signs[0]), True)
        return [of_base, path.times(0, True)][:count]
    if name == "scan":
        body = all_equations(inner_jaxprs(eqn)[0])
        return [path.times(0, any(each.primitive.name not in MULTILINEAR for each in body))] * count
    return [path.times(int(name in _RISING or _is_rising_call(eqn)), True)] * count


def _is_rising_call(eqn: JaxprEqn) -> bool:
    inner = inner_jaxprs(eqn)
    return bool(inner) and name_of(inner[0]) in _RISING_CALLS
