"""How a function's results depend on each of its kinks."""

import enum
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxsdp._backend.internals import AnyJaxpr, JaxprEqn, Literal, Var, aval_of, name_of, open_jaxpr
from jaxsdp._backend.jaxprs import inner_jaxprs, is_inexact
from jaxsdp._minimize.kinks import KINK, Kink
from jaxsdp._minimize.signs import LINEAR, Ranges, Sign

_RISING = {
    "exp",
    "exp2",
    "expm1",
    "log",
    "log1p",
    "sqrt",
    "cbrt",
    "logistic",
    "tanh",
    "sinh",
    "atan",
    "erf",
}
_RISING_CALLS = {"logaddexp", "logaddexp2", "_logaddexp", "softplus"}
_COMPARISONS = {"lt", "le", "gt", "ge", "sign"}


class Path(enum.Flag):
    """How a convex result depends on an array, over all the ways between them."""

    RISES = enum.auto()
    FALLS = enum.auto()
    BENDS = enum.auto()  # Some way passes through an operation that is not linear.
    UNSURE = enum.auto()  # Some way has a slope of unknown sign, so it counts as both.
    FIXED = enum.auto()  # It is compared, or is one piece of a function, or must stay affine.

    def times(self, sign: int, bends: bool = False) -> "Path":
        """The path of an operation's input, whose slope has this sign. Zero is an unknown one."""
        both = Path.RISES | Path.FALLS
        slope = self & both
        if not slope:
            return self
        if sign == 0:
            slope = both | Path.UNSURE
        elif sign < 0 and slope != both:
            slope ^= both
        return self & ~both | slope | (Path.BENDS if bends else Path(0))


def paths_of_kinks(
    function: AnyJaxpr, signs: Sequence[Sign], senses: Sequence[int]
) -> dict[int, Path]:
    """The path of each kink that the results depend on, by the number of its equation.

    `senses` are 1 for a result that should be convex, −1 for a concave one and 0 for an affine one.
    """
    jaxpr = open_jaxpr(function)[0]
    ranges = Ranges(function, signs)
    paths: dict[Var, Path] = defaultdict(lambda: Path(0))
    for var, sense in zip(jaxpr.outvars, senses, strict=True):
        if not isinstance(var, Literal):
            paths[var] |= Path.RISES.times(sense) if sense else Path.FIXED
    found: dict[int, Path] = {}
    for number, eqn in reversed(list(enumerate(jaxpr.eqns))):
        path = Path(0)
        for var in eqn.outvars:
            path |= paths[var]
        if not path or eqn.primitive.name == "stop_gradient":
            continue
        if eqn.primitive is KINK and _is_a_kink(eqn, path, ranges):
            found[number] = path
        for atom, own in zip(eqn.invars, _passed_on(eqn, path, ranges), strict=True):
            if not isinstance(atom, Literal) and ranges.moves(atom):
                paths[atom] |= own
    return dict(sorted(found.items()))


def _is_a_kink(eqn: JaxprEqn, path: Path, ranges: Ranges) -> bool:
    if eqn.params["kind"] is Kink.ROOT:
        return Path.RISES in path
    return not (eqn.params["kind"] is Kink.ABSOLUTE and ranges.sign(eqn.invars[1]))


def _passed_on(eqn: JaxprEqn, path: Path, ranges: Ranges) -> list[Path]:
    """The path of each input."""
    name = eqn.primitive.name
    count = len(eqn.invars)
    signs = list(map(ranges.sign, eqn.invars))
    if eqn.primitive is KINK:
        kind = eqn.params["kind"]
        if kind.is_mark or kind in (Kink.LARGEST, Kink.SMALLEST):
            slope = 1
        else:
            slope = signs[1] if kind in (Kink.ABSOLUTE, Kink.LENGTH) else 0
        return [Path(0), path.times(slope), Path(0)][:count]
    if name == "sign" or not any(is_inexact(aval_of(var)) for var in eqn.outvars):
        if name in _COMPARISONS:
            return [Path.FIXED] * count
        # Flags and indices pass the path on to the comparisons that made them.
        return [Path(0) if is_inexact(aval_of(atom)) else path for atom in eqn.invars]
    if name == "select_n" and all(map(ranges.moves, eqn.invars)):
        return [path | Path.FIXED] * count
    if name in LINEAR:
        return [path] * count
    if name in ("neg", "sub"):
        return [path, path.times(-1)][-count:]
    if name == "div":
        return [path.times(signs[1], ranges.moves(eqn.invars[1])), path.times(-signs[0], True)]
    if name == "mul" and any(map(ranges.is_stepped, eqn.invars)):  # A mask picks a piece.
        return [path | Path.FIXED] * count
    if name in ("mul", "dot_general"):
        bends = all(map(ranges.moves, eqn.invars))
        return [path.times(signs[1], bends), path.times(signs[0], bends)]
    if name in ("square", "integer_pow", "pow"):
        power = signs[1] if name == "pow" else np.sign(eqn.params.get("y", 2))
        is_odd = name == "pow" or eqn.params.get("y", 2) % 2
        return [path.times(power * (1 if is_odd else signs[0]), True), path.times(0, True)][:count]
    return [path.times(int(name in _RISING or _is_rising_call(eqn)), True)] * count


def _is_rising_call(eqn: JaxprEqn) -> bool:
    inner = inner_jaxprs(eqn)
    return bool(inner) and name_of(inner[0]) in _RISING_CALLS
