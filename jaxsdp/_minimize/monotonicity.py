"""Choose the kinks to lift.

Lifting is a relaxation whatever surrounds a kink, and the answer is checked. So this choice never decides whether an
answer is right. But a smooth function may be written with kinks that cancel, as Huber's loss is, and only solves if
they stay. Such kinks feed a comparison, or bend the result the wrong way through something that is not linear.
"""

import enum
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsdp._backend.functions import aval_of, inner_jaxprs
from jaxsdp._minimize.kinks import KINK, Kink, Sign

_LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "pad", "real", "reduce_sum", "reshape", "rev", "scatter", "scatter-add"),
    *("select_n", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"),
}
_RISING = {"exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "logistic", "tanh", "sinh", "atan", "erf"}
_RISING_CALLS = {"logaddexp", "logaddexp2", "_logaddexp", "softplus"}
_NEVER_NEGATIVE = {"abs", "exp", "exp2", "sqrt", "rsqrt", "logistic", "square", "cosh", "iota"}
_SHIFTS = {"add", "sub", "neg", "mul", "div", "broadcast_in_dim", "reshape", "concatenate", "stack"}
_COMPARISONS = {"lt", "le", "gt", "ge", "sign"}


class Path(enum.Flag):
    """How a result depends on an array, over all the ways between them."""

    RISES = enum.auto()
    FALLS = enum.auto()
    BENDS = enum.auto()  # on some way it passes through something that is not linear
    COMPARED = enum.auto()

    def times(self, sign: int, bends: bool = False) -> "Path":
        both = Path.RISES | Path.FALLS
        if not self & both:
            return self
        slope = self & both
        slope = slope if sign > 0 or slope == both else both ^ slope if sign else both
        return self & ~both | slope | (Path.BENDS if bends else Path(0))


def choose_kinks(function: ClosedJaxpr, signs: Sequence[Sign], senses: Sequence[int]) -> tuple[set[int], set[int]]:
    """The numbers of the equations to lift, and of the other kinks that matter.

    `senses` are 1 for a result that should be convex, −1 for a concave one and 0 for an affine one.
    """
    jaxpr, (known, moving) = function.jaxpr, _ranges(function, signs)
    paths: dict[Var, Path] = defaultdict(lambda: Path(0))
    for var, sense in zip(jaxpr.outvars, senses, strict=True):
        if not isinstance(var, Literal):
            paths[var] |= Path.RISES.times(sense) if sense else Path.COMPARED  # it must stay as it is
    kinks: dict[int, Path] = {}
    for number, eqn in reversed(list(enumerate(jaxpr.eqns))):
        path = Path(0)
        for var in eqn.outvars:
            path |= paths[var]
        if not path or eqn.primitive.name == "stop_gradient":
            continue
        if eqn.primitive is KINK and not (eqn.params["kind"] is Kink.ABSOLUTE and known(eqn.invars[1])):
            kinks[number] = path
        for var, own in zip(eqn.invars, _passed_on(eqn, path, list(map(known, eqn.invars)), moving), strict=True):
            if not isinstance(var, Literal) and var in moving:
                paths[var] |= own
    kept: set[int] = set()
    for group in _related(jaxpr.eqns, kinks, moving):
        wrong = [kinks[k] & (Path.FALLS if jaxpr.eqns[k].params["kind"].sign > 0 else Path.RISES) for k in group]
        if any(kinks[k] & Path.COMPARED for k in group) or (any(wrong) and any(kinks[k] & Path.BENDS for k in group)):
            kept.update(group)
    return kinks.keys() - kept, {k for k in kept if kinks[k] != Path.COMPARED}


def _passed_on(eqn: JaxprEqn, path: Path, signs: list[int], moving: set[Var]) -> list[Path]:
    """For each input."""
    name, count = eqn.primitive.name, len(eqn.invars)
    if eqn.primitive is KINK:
        kind = eqn.params["kind"]
        is_even = kind in (Kink.ABSOLUTE, Kink.LENGTH)
        return [Path(0), path.times(1 if kind in (Kink.LARGEST, Kink.SMALLEST) else signs[1] if is_even else 0)]
    if all(aval_of(var).dtype.kind not in "fc" for var in eqn.outvars) or name == "sign":
        return [Path.COMPARED if name in _COMPARISONS else Path(0)] * count
    if name in _LINEAR:
        return [path] * count
    if name in ("neg", "sub"):
        return [path, path.times(-1)][-count:]
    if name in ("mul", "div", "dot_general"):
        bends = all(not isinstance(var, Literal) and var in moving for var in eqn.invars)
        return [
            path.times(signs[1], bends),
            path.times(-signs[0] if name == "div" else signs[0], bends or name == "div"),
        ]
    if name in ("square", "integer_pow", "pow"):
        power = signs[1] if name == "pow" else np.sign(eqn.params.get("y", 2))
        is_odd = name == "pow" or eqn.params.get("y", 2) % 2
        return [path.times(power * (1 if is_odd else signs[0]), True), path.times(0, True)][:count]
    return [path.times(int(name in _RISING or _is_rising_call(eqn)), True)] * count


def _is_rising_call(eqn: JaxprEqn) -> bool:
    inner = inner_jaxprs(eqn)
    return bool(inner) and getattr(inner[0], "jaxpr", inner[0]).debug_info.func_name in _RISING_CALLS


def _ranges(function: ClosedJaxpr, signs: Sequence[Sign]) -> tuple:
    """A function that gives each array's sign or zero, and the arrays that move with the variables."""
    jaxpr, given = function.jaxpr, (*map(Sign.of, function.consts), *signs)
    found = {var: int(np.sign(sign)) for var, sign in zip((*jaxpr.constvars, *jaxpr.invars), given, strict=False)}
    moving = {jaxpr.invars[-1]}

    def known(atom: Var | Literal) -> int:
        return int(np.sign(Sign.of(atom.val))) if isinstance(atom, Literal) else found.get(atom, 0)

    for eqn in jaxpr.eqns:
        found |= dict.fromkeys(eqn.outvars, _sign(eqn, list(map(known, eqn.invars))))
        if eqn.primitive.name != "stop_gradient" and any(
            not isinstance(v, Literal) and v in moving for v in eqn.invars
        ):
            moving.update(eqn.outvars)
        elif not found[eqn.outvars[0]] and all(map(known, eqn.invars)) and eqn.primitive.name in ("log", "sub", "add"):
            found[eqn.outvars[0]] = 1  # a weight such as 1 − α is taken to be positive too
    return known, moving


def _sign(eqn: JaxprEqn, signs: list[int]) -> int:
    name = eqn.primitive.name
    if eqn.primitive is KINK:
        kind = eqn.params["kind"]
        return signs[0] if kind in (Kink.LARGEST, Kink.SMALLEST, Kink.HIGHEST, Kink.LOWEST, Kink.UNSUPPORTED) else 1
    if name in _NEVER_NEGATIVE or aval_of(eqn.outvars[0]).dtype == bool:
        return 1
    if name == "integer_pow":
        return signs[0] if eqn.params["y"] % 2 else 1
    if name in ("mul", "div", "dot_general"):
        return 1 if name == "mul" and eqn.invars[0] is eqn.invars[1] else signs[0] * signs[1]
    if name in ("max", "min"):
        return max(signs) if name == "max" else min(signs)
    if name in ("neg", "sub"):
        signs = [*signs[:-1], -signs[-1]]
    elif name in ("pow", "reduce_max", "reduce_min", "gather", "dynamic_slice", "stop_gradient"):
        signs = signs[:1]
    elif name not in _LINEAR:
        return 0
    return signs[-1] if len(set(signs[name == "select_n" :])) == 1 else 0


def _related(eqns: Sequence[JaxprEqn], kinks: dict[int, Path], moving: set[Var]) -> Iterator[list[int]]:
    """Kinks that may cancel: one is the other's argument, or both have the same one, up to shifts and multiples."""
    makers = {var: eqn for eqn in eqns for var in eqn.outvars}

    def origins(atom: Var | Literal) -> set[Var]:
        if isinstance(atom, Literal) or atom not in moving:
            return set()
        eqn = makers.get(atom)
        parts = [] if eqn is None or eqn.primitive.name not in _SHIFTS else list(filter(None, map(origins, eqn.invars)))
        is_list = eqn is not None and eqn.primitive.name in ("concatenate", "stack")
        return set().union(*parts) if len(parts) == 1 or (parts and is_list) else {atom}

    groups: list[tuple[set[Var], list[int]]] = []
    for number in kinks:
        own = {eqns[number].outvars[0], *origins(eqns[number].invars[1])}
        joined = [group for group in groups if not own.isdisjoint(group[0])]
        groups = [group for group in groups if own.isdisjoint(group[0])]
        groups.append((own.union(*(keys for keys, _ in joined)), [number, *(k for _, ks in joined for k in ks)]))
    return (numbers for _, numbers in groups)
