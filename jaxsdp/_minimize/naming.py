"""Find the kinks of a caller's function, and write each as one operation.

`jnp.linalg.norm` reaches a jaxpr as a square, a sum and a root. So the function is run once more
with its calls, loops and branches opened, and each array carries notes of how it was made. No
answer rests on these rules being right, since the verdict compares what was read with what the
caller wrote.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.functions import Function
from jaxsdp._backend.internals import (
    CALLS,
    AnyJaxpr,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    aval_of,
    eval_context,
    open_jaxpr,
)
from jaxsdp._backend.jaxprs import (
    all_equations,
    apply,
    has_own_rule,
    inner_jaxprs,
    is_from_library,
    is_inexact,
    is_key,
    source_of,
)
from jaxsdp._minimize.graph import Atom, trace_like
from jaxsdp._minimize.kinks import Kink, marked, named_kink
from jaxsdp._minimize.loops import OpenedScan, is_long
from jaxsdp._minimize.notes import Image, Noted
from jaxsdp._minimize.operations import (
    COMPARISONS,
    RESHAPES,
    SAME_ENTRIES,
    ScanLayout,
    is_square,
    names,
)
from jaxsdp._minimize.signs import Sign
from jaxsdp._minimize.sorted_values import SELECTIONS, Of, Sorted
from jaxsdp._minimize.squares import Squares, to_last_axis

_ORDERINGS = names("approx_top_k sort top_k")
_SWITCHES = COMPARISONS | names(
    "argmax argmin ceil floor reduce_window_max reduce_window_min rem round sign"
)
_KINKS = names(
    "abs clamp cummax cummin eigh max min reduce_max reduce_min scatter-max scatter-min svd"
)
_NOT_SMOOTH = _KINKS | _SWITCHES | _ORDERINGS
_MAY_BE_KINKS = _NOT_SMOOTH | names("pow sqrt")
# The derivatives of these may be NaN in a branch that is not taken.
_HAVE_DOMAINS = names("acos acosh asin atanh cholesky div log log1p pow rsqrt sqrt")
# An array that the caller computes twice by one of these is computed once.
_SHARED = names("add broadcast_in_dim dot_general mul neg reshape slice squeeze sub transpose")
_KEEP_POSITIVE = RESHAPES | names("add div mul reduce_sum sqrt")
# The matrices of larger quadratic forms cost more to factor than a solve does.
_MOST_FORM_ENTRIES = 2**20

_INSTEAD_OF_ORDERING = (
    "only the sum or the mean of the k largest or smallest entries is convex or concave, so write "
    "lax.top_k(v, k)[0].sum() or jnp.sort(v)[-k:].sum(), or a weighted sum of several of those; "
    "apply any function of the entries before sorting, as in lax.top_k(v**2, k)[0].sum()"
)
_INSTEAD_OF_WHILE = "give the loop a fixed length, with lax.scan or a fori_loop with Python bounds"


class _Place(NamedTuple):
    """The caller's file and line of an operation, and the count of the model's variables."""

    source: str
    variable_count: int


def suspects(function: Function) -> tuple[str, ...]:
    """Return the lines at which the caller wrote a loop, or what may be a kink."""
    return function.sources({*_MAY_BE_KINKS, "scan"})


def with_kinks_named(jaxpr: Jaxpr, signs: Sequence[Sign]) -> ClosedJaxpr:
    """Trace a function again. Its last argument is the variables, and the others have `signs`."""
    inputs = [*(Noted(None, False, sign) for sign in signs), Noted(None)]
    return _named(jaxpr, inputs, _Place("", aval_of(jaxpr.invars[-1]).size))


def _named(function: AnyJaxpr, inputs: Sequence[Noted], place: _Place) -> ClosedJaxpr:
    """Trace a jaxpr with its kinks named. Its inputs move and have signs as `inputs` do."""

    def run(*arrays: Array) -> list[Array]:
        pairs = zip(arrays, inputs, strict=True)
        arguments = [Noted(array, like.moves, like.sign) for array, like in pairs]
        return [result.array for result in _run(function, arguments, place)]

    return trace_like(run, function)


def _run(function: AnyJaxpr, arguments: Sequence[Noted], outer: _Place) -> list[Noted]:
    jaxpr, constants = open_jaxpr(function)
    known = [Noted(part, False, Sign.of(part)) for part in constants]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*known, *arguments), strict=True))
    computed: dict[tuple, list[Noted]] = {}

    def read(atom: Atom) -> Noted:
        if isinstance(atom, Literal):
            return Noted(np.asarray(atom.val, aval_of(atom).dtype), False, Sign.of(atom.val))
        return values[atom]

    def identity(atom: Atom) -> object:
        return repr(atom.val) if isinstance(atom, Literal) else id(values[atom].array)

    for eqn in jaxpr.eqns:
        key: tuple = (id(eqn),)
        if eqn.primitive.name in _SHARED:
            key = (eqn.primitive, repr(eqn.params), *map(identity, eqn.invars))
        if key not in computed:
            place = outer._replace(source=source_of(eqn, jaxpr, outer.source))
            computed[key] = _apply(eqn, list(map(read, eqn.invars)), place)
        values.update(zip(eqn.outvars, computed[key], strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: JaxprEqn, inputs: list[Noted], place: _Place) -> list[Noted]:
    """Run one operation, and return its results with their notes."""
    name = eqn.primitive.name
    arrays = [each.array for each in inputs]
    moves = any(each.moves for each in inputs)
    if moves and name == "stop_gradient":
        return [Noted(apply(eqn, arrays)[0], moves=False, frozen=arrays[0])]
    if moves and _is_hypot(eqn):
        terms = jnp.stack(jnp.broadcast_arrays(*arrays), -1)
        return [_kink(Kink.LENGTH, place.source, apply(eqn, arrays)[0], terms)]
    if name in CALLS or _only_clips(eqn):
        return _run(inner_jaxprs(eqn)[0], inputs, place)
    if not moves:
        return _apply_to_data(eqn, inputs)
    if name == "select_n" and isinstance(arrays[0], np.ndarray) and not arrays[0].shape:
        return [inputs[1 + int(arrays[0])]]
    if name == "select_n" and not inputs[0].moves:
        arrays = _without_frozen_copies(inputs)
    if name == "scan" and _is_worth_opening(eqn, place):
        return _scan(eqn, inputs, place)
    if name == "cond" and (inputs[0].moves or _holds(eqn, _MAY_BE_KINKS)):
        return _cond(eqn, inputs, place)
    if is_square(eqn) or (name == "mul" and arrays[0] is arrays[1]):
        square = _square_without_kink(inputs[0])
        if square is not None:
            return [square]

    results = apply(eqn, arrays)
    followed = _follow_sorted(eqn, inputs, results, place)
    if followed is not None:
        return followed
    if name in ("eigh", "svd"):
        return _decomposition(eqn, arrays[0], results, place.source)
    if name in _ORDERINGS and is_inexact(arrays[0]):
        return _ordering(eqn, arrays[0], results, place.source)
    results = _with_marks(eqn, results, place.source)
    if len(results) != 1 or not is_inexact(results[0]):
        return list(map(Noted, results))
    return [_as_kink(eqn, inputs, results[0], place.source) or _noted(eqn, inputs, results[0])]


def _apply_to_data(eqn: JaxprEqn, inputs: list[Noted]) -> list[Noted]:
    """Run an operation that does not read the variables. Known indices and numbers stay known."""
    arrays = [each.array for each in inputs]

    def stays_known(array: Any) -> bool:
        return isinstance(array, np.ndarray) and (array.dtype.kind in "iub" or not array.shape)

    results = list(map(aval_of, eqn.outvars))
    is_small = all(not is_key(kind) and not (is_inexact(kind) and kind.shape) for kind in results)
    if arrays and all(map(stays_known, arrays)) and is_small and not inner_jaxprs(eqn):
        with eval_context():
            found = apply(eqn, arrays)
        return [Noted(np.asarray(result), False, Sign.of(result)) for result in found]

    name = eqn.primitive.name
    sign = Sign.MIXED
    if name in RESHAPES and not jnp.iscomplexobj(arrays[0]):
        sign = inputs[0].sign
    elif name in _KEEP_POSITIVE and all(each.is_weight for each in inputs):
        sign = Sign.POSITIVE
    return [Noted(result, False, sign) for result in apply(eqn, arrays)]


def _kink(kind: Kink, source: str, value: Array, *operands: Array) -> Noted:
    return Noted(named_kink(kind, f"{kind.value} at {source}", value, *operands))


def _holds(eqn: JaxprEqn, wanted: frozenset[str]) -> bool:
    """Return whether a loop, a branch or a call applies one of these operations to floats."""
    return any(
        inner.primitive.name in wanted and is_inexact(aval_of(inner.invars[0]))
        for jaxpr in inner_jaxprs(eqn)
        for inner in all_equations(jaxpr)
    )


def _only_clips(eqn: JaxprEqn) -> bool:
    """Return whether a function of JAX's with its own derivative only takes maxima and minima.

    The rule of such a function, as that of `relu`, merely picks a slope at the kink.
    """
    if eqn.primitive.name != "custom_jvp_call":
        return False
    body = inner_jaxprs(eqn)[0]
    allowed = {"max", "min", *CALLS, *SAME_ENTRIES}
    inside = {each.primitive.name for each in all_equations(body)}
    return is_from_library(body) and inside <= allowed and not inside.isdisjoint(("max", "min"))


def _is_hypot(eqn: JaxprEqn) -> bool:
    """Recognise JAX's `hypot`, which divides by its larger argument and so hides the squares."""
    if eqn.primitive.name not in CALLS or eqn.params.get("name") != "hypot":
        return False
    return is_from_library(inner_jaxprs(eqn)[0])


# Loops and branches.


def _is_worth_opening(scan: JaxprEqn, place: _Place) -> bool:
    """Return whether a scan may hold a kink, carries nothing, or is long."""
    turns = scan.params["length"]
    carries = scan.invars[ScanLayout.of(scan).carries]
    if not turns:
        return False
    if not carries or _holds(scan, _MAY_BE_KINKS):
        return True
    return is_long(turns, max(aval_of(var).size for var in carries), place.variable_count)


def _scan(eqn: JaxprEqn, inputs: list[Noted], place: _Place) -> list[Noted]:
    # A carried float may come to depend on the variables, however it starts.
    inside = list(inputs)
    carries = ScanLayout.of(eqn).carries
    inside[carries] = [
        Noted(None, each.moves or is_inexact(each.array)) for each in inputs[carries]
    ]
    body = _named(inner_jaxprs(eqn)[0], inside, place)
    scan = OpenedScan(eqn, body, place.source, place.variable_count)
    results = scan.results([each.array for each in inputs], [each.moves for each in inputs])
    return list(map(Noted, results))


def _cond(eqn: JaxprEqn, inputs: list[Noted], place: _Place) -> list[Noted]:
    """Run all branches of a `cond` or a `switch`, and select among their results."""
    index, *operands = inputs
    branches = eqn.params["branches"]
    if isinstance(index.array, np.ndarray):
        return _run(branches[int(index.array)], operands, place)

    def shielded(number: int, operand: Noted) -> Noted:
        """Keep the NaN of a branch that is not taken out of the operand's derivative."""
        if not (operand.moves and is_inexact(operand.array)):
            return operand
        # A constant also frees the kinks in that branch. It would be a jump if the index moved.
        unused = lax.stop_gradient if index.moves else jnp.ones_like
        return Noted(lax.select(index.array == number, operand.array, unused(operand.array)))

    needs_shield = _holds(eqn, _HAVE_DOMAINS)
    found = []
    for number, branch in enumerate(branches):
        own = [shielded(number, each) for each in operands] if needs_shield else operands
        found.append([result.array for result in _run(branch, own, place)])
    return [Noted(lax.select_n(index.array, *cases)) for cases in zip(*found, strict=True)]


def _without_frozen_copies(inputs: list[Noted]) -> list[Any]:
    """Return the arrays of a selection, with ones for a frozen copy of another case.

    Under `vmap`, a `cond` shields the operands of the branch that is not taken by such a copy. In
    the argument of a lifted kink, that would be a function whose derivative is hidden.
    """
    return [
        jnp.ones_like(each.array)
        if any(each.frozen is other.array for other in inputs)
        else each.array
        for each in inputs
    ]


# What cannot be lifted.


def _with_marks(eqn: JaxprEqn, results: list[Array], source: str) -> list[Array]:
    """Mark the results of an operation that is not smooth and has no epigraph."""
    name = eqn.primitive.name
    if name in _SWITCHES and is_inexact(aval_of(eqn.invars[0])):
        switches = [_name_of(eqn, source)]
    elif name in ("scatter-max", "scatter-min"):
        switches = []  # The jaxpr inside only says how they combine entries.
    else:
        switches = list(dict.fromkeys(_switches_inside(eqn, source)))
    if not switches:
        return results
    text = " or the ".join(switches)
    if name == "while" and _holds(eqn, _KINKS):
        text = f"the {text} is inside a loop of unknown length; {_INSTEAD_OF_WHILE}"
        return [marked(Kink.UNSUPPORTED, text, result) for result in results]
    kind = Kink.RULE if has_own_rule(eqn) else Kink.SWITCH
    return [marked(kind, text, result) for result in results]


def _switches_inside(outer: JaxprEqn, outer_source: str) -> Iterator[str]:
    """Name the operations inside another that are not smooth."""
    for jaxpr in inner_jaxprs(outer):
        for eqn in jaxpr.eqns:
            source = source_of(eqn, jaxpr, outer_source)
            if eqn.primitive.name in _NOT_SMOOTH and is_inexact(aval_of(eqn.invars[0])):
                yield _name_of(eqn, source)
            if not has_own_rule(eqn):
                yield from _switches_inside(eqn, source)


def _name_of(eqn: JaxprEqn, source: str) -> str:
    name = eqn.primitive.name
    return f"{'comparison' if name in COMPARISONS else name.removeprefix('reduce_')} at {source}"


# Sorted entries, eigenvalues and singular values.


def _ordering(eqn: JaxprEqn, array: Array, results: list[Array], source: str) -> list[Noted]:
    """Note the results of `sort` or `top_k`. They are refused unless a kink is made of them."""
    text = f"minimize cannot take the {_name_of(eqn, source)} in this way; {_INSTEAD_OF_ORDERING}"
    found = [Noted(marked(Kink.UNSUPPORTED, text, result)) for result in results]
    if eqn.primitive.name != "approx_top_k":
        found[0] = _with_sorted(found[0].array, Sorted.of_entries(eqn, array), source)
    return found


def _decomposition(eqn: JaxprEqn, matrix: Array, results: list[Array], source: str) -> list[Noted]:
    """Note the results of `eigh` or `svd`. The values have kinks, whatever is made of them."""
    position = 1 if eqn.primitive.name == "eigh" else 0
    values = marked(Kink.SWITCH, _name_of(eqn, source), results[position])
    found = list(map(Noted, results))
    found[position] = Noted(values, sorted=Sorted.of_spectrum(eqn, matrix, values))
    return found


def _with_sorted(array: Array, note: Sorted | None, source: str) -> Noted:
    """Return the array as a kink if it holds only extreme values, and otherwise with its note."""
    extreme = None if note is None else note.as_extreme(array, source)
    return Noted(array, sorted=note) if extreme is None else Noted(extreme)


def _follow_sorted(
    eqn: JaxprEqn, inputs: list[Noted], results: list[Array], place: _Place
) -> list[Noted] | None:
    """Follow an operation on sorted values. None means that no rule applies."""
    name = eqn.primitive.name
    linear = _linear_map(eqn, inputs)
    if linear is not None and name in ("neg", "mul", "div"):
        note = linear.source.sorted
        is_uniform = all(each is linear.source or not each.array.shape for each in inputs)
        if note is None or note.of is not Of.ENTRIES or not is_uniform:
            return None
        return [Noted(results[0], sorted=note.times(linear.function))]

    first, *others = inputs
    note = first.sorted
    if note is None:
        return None
    if name == "abs" and note.of is not Of.ENTRIES and note.numbers.shape[-1:] == (note.length,):
        of = Of.ABSOLUTE_EIGENVALUES if note.of is Of.EIGENVALUES else note.of
        return [Noted(results[0], sorted=note._replace(of=of))]
    if name == "convert_element_type" and is_inexact(results[0]):
        return [Noted(results[0], sorted=note)]
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        return _reduce_sorted(eqn, note, first.array, place)
    indices = [each.array for each in others]
    are_known = all(isinstance(index, np.ndarray) for index in indices)
    if name not in SELECTIONS or note.of is Of.ABSOLUTE_EIGENVALUES or not are_known:
        return None
    pairs = zip(results, note.select(eqn, indices), strict=True)
    return [_with_sorted(result, chosen, place.source) for result, chosen in pairs]


def _reduce_sorted(eqn: JaxprEqn, note: Sorted, array: Array, place: _Place) -> list[Noted] | None:
    """Find the axis along which a reduction is a kink, and then reduce the other axes."""
    how = eqn.primitive.name.removeprefix("reduce_")
    axes = eqn.params["axes"]
    for axis in reversed(axes):
        kink = note.reduced(how, array, axis, place.source)
        if kink is None:
            continue
        others = tuple(other - (other > axis) for other in axes if other != axis)
        if not others:
            return [Noted(kink)]
        return _apply(eqn.replace(params=eqn.params | {"axes": others}), [Noted(kink)], place)
    return None


# Kinks that are one operation.


def _as_kink(eqn: JaxprEqn, inputs: list[Noted], result: Array, source: str) -> Noted | None:
    """Name the result of an operation that is a kink by itself, or return None."""
    name = eqn.primitive.name
    arrays = [each.array for each in inputs]
    first = arrays[0]
    if not result.size or jnp.iscomplexobj(result):
        return None
    if name == "abs" and jnp.iscomplexobj(first):
        return _kink(Kink.LENGTH, source, result, first[..., None])._replace(magnitude_of=first)
    if name == "abs":
        return _kink(Kink.ABSOLUTE, source, result, first)._replace(magnitude_of=first)
    if name in ("max", "min"):
        return _extreme_of_two(name, result, arrays, source)
    if name == "clamp":
        low, value, high = arrays
        raised = _extreme_of_two("max", lax.max(value, low), [value, low], source).array
        return _extreme_of_two("min", lax.min(raised, high), [raised, high], source)
    if name in ("reduce_max", "reduce_min"):
        kind = Kink.LARGEST if name == "reduce_max" else Kink.SMALLEST
        return _kink(kind, source, result, to_last_axis(first, eqn.params["axes"], result.shape))
    if name in ("cummax", "scatter-max", "cummin", "scatter-min"):
        # A minimum is the negative of the maximum of the negatives.
        signed = jnp.positive if name.endswith("max") else jnp.negative
        build = _running_max if name.startswith("cum") else _group_max
        return Noted(signed(build(eqn, arrays, result, signed, _name_of(eqn, source))))
    if name == "sqrt" or (name == "pow" and inputs[1].sign is Sign.HALF):
        return _root(inputs[0], result, source)
    return None


def _extreme_of_two(name: str, result: Array, arrays: list[Array], source: str) -> Noted:
    parts = jnp.stack([jnp.broadcast_to(array, result.shape) for array in arrays], -1)
    return _kink(Kink.LARGEST if name == "max" else Kink.SMALLEST, source, result, parts)


def _running_max(
    eqn: JaxprEqn, arrays: list[Array], result: Array, signed: Callable, name: str
) -> Array:
    axis = eqn.params["axis"]
    direction = slice(None, None, -1 if eqn.params["reverse"] else 1)

    def along_last(array: Array) -> Array:
        return jnp.moveaxis(signed(array), axis, -1)[..., direction]

    kink = named_kink(Kink.RUNNING_MAX, name, along_last(result), along_last(arrays[0]))
    return jnp.moveaxis(kink[..., direction], -1, axis)


def _group_max(
    eqn: JaxprEqn, arrays: list[Array], result: Array, signed: Callable, name: str
) -> Array:
    """Name a scatter of maxima. An entry's group holds its old value and its updates."""
    old, indices, updates = arrays

    def add_up(updates: Array) -> Array:
        zeros = jnp.zeros(old.shape, old.dtype)
        numbers = eqn.params["dimension_numbers"]
        return lax.scatter_add(zeros, indices, updates, numbers, mode=eqn.params["mode"])

    # The transpose of that sum fetches the number of each update's entry, or 0 if it is dropped.
    fetch = jax.linear_transpose(add_up, jax.ShapeDtypeStruct(updates.shape, updates.dtype))
    (fetched,) = fetch(np.arange(1, old.size + 1, dtype=old.dtype).reshape(old.shape))
    targets = fetched.astype(np.int32).ravel() - 1
    # `jnp.where` would leave a call in the jaxpr, which hides that the entries pass unchanged.
    offered = signed(updates).ravel()
    kept = lax.select(targets < 0, jnp.full_like(offered, -np.inf), offered)
    entries = jnp.concatenate([signed(old).ravel(), kept])
    groups = jnp.concatenate([np.arange(old.size, dtype=np.int32), jnp.maximum(targets, 0)])
    kink = named_kink(Kink.GROUP_MAX, name, signed(result).ravel(), entries, groups)
    return kink.reshape(result.shape)


# Norms.


def _root(radicand: Noted, result: Array, source: str) -> Noted:
    squares = radicand.squares
    if squares is None:
        return Noted(marked(Kink.ROOT, f"square root at {source}", result))
    dropped = [] if squares.dropped is None else [squares.dropped.sum(-1)]
    kind = Kink.FORM if squares.has_form else Kink.LENGTH
    return _kink(kind, source, result, squares.terms, *dropped)._replace(root_of=radicand)


def _square_without_kink(base: Noted) -> Noted | None:
    """Return the square of a magnitude or of a norm in a smooth form, or None for other arrays."""
    inner = base.magnitude_of
    if inner is None:
        return base.root_of
    return Noted((inner * inner.conj()).real, squares=Squares(inner[..., None]))


def _noted(eqn: JaxprEqn, inputs: list[Noted], result: Array) -> Noted:
    """Return the result of an operation that is no kink, with its notes."""
    name = eqn.primitive.name
    first = inputs[0]
    if name == "conj":
        return Noted(result, conjugate_of=first.array)
    if name in SAME_ENTRIES and result.dtype == first.array.dtype:
        return first
    return Noted(
        result,
        squares=_as_squares(eqn, inputs, result) or _as_form(eqn, inputs, result),
        image=_linear_map(eqn, inputs),
        factors=(first, inputs[1]) if name == "mul" else None,
    )


def _linear_map(eqn: JaxprEqn, inputs: list[Noted]) -> Image | None:
    """Describe a product with data, or a change of shape, as a function of its moving input."""
    name = eqn.primitive.name
    moving = [k for k, each in enumerate(inputs) if each.moves]
    is_product = name in ("mul", "dot_general") and len(moving) == 1
    is_unary = (name in RESHAPES or name in ("neg", "div")) and moving == [0]
    if not (is_product or is_unary):
        return None
    (position,) = moving

    def function(array: Array) -> Array:
        arrays = [array if k == position else each.array for k, each in enumerate(inputs)]
        return apply(eqn, arrays)[0]

    return Image(inputs[position], function)


def _as_squares(eqn: JaxprEqn, inputs: list[Noted], result: Array) -> Squares | None:
    """Write the result as a sum of squares, if it squares an array or adds up squares."""
    name = eqn.primitive.name
    first = inputs[0]
    last = inputs[-1]
    are_conjugates = last.conjugate_of is first.array or first.conjugate_of is last.array
    is_pair = are_conjugates or (first.array is last.array and not jnp.iscomplexobj(first.array))
    if is_pair and (name == "mul" or is_square(eqn)):
        return Squares(first.array[..., None])
    if is_pair and name == "dot_general":
        (summed, other_summed), (batch, other_batch) = eqn.params["dimension_numbers"]
        keeps_batch = len(batch) == result.ndim and list(batch) == sorted(batch)
        if summed == other_summed and batch == other_batch and keeps_batch:
            return Squares(to_last_axis(first.array, summed, result.shape))
        return None

    if name in ("mul", "dot_general") and first.is_weight:
        first, last = last, first
    squares = first.squares
    if squares is None:
        return None
    if name in ("mul", "div") and last.is_weight:
        weight = jnp.asarray(last.array)
        return squares.weighted(weight if name == "mul" else 1 / weight)
    if name == "dot_general" and last.is_weight and last.array.ndim == 1 and not result.shape:
        return squares.weighted(jnp.asarray(last.array)).summed([0], ())
    if name == "add" and last.squares is not None:
        return squares.plus(last.squares, result.shape)
    if name == "reduce_sum":
        return squares.summed(eqn.params["axes"], result.shape)
    if name in SAME_ENTRIES:
        return squares
    if name in RESHAPES and result.size == first.array.size:
        # The operation itself moves the terms, so none of its parameters can be overlooked.
        return squares.map(jax.vmap(lambda part: apply(eqn, [part])[0], -1, -1))
    return None


def _as_form(eqn: JaxprEqn, inputs: list[Noted], result: Array) -> Squares | None:
    """Write an inner product of two linear functions of one real array as a sum of squares."""
    if eqn.primitive.name == "dot_general":
        left, right = inputs
    elif eqn.primitive.name == "reduce_sum" and inputs[0].factors is not None:
        left, right = inputs[0].factors
    else:
        return None
    common = [
        (first, second)
        for first in left.images()
        for second in right.images()
        if first.source.array is second.source.array
    ]
    if not common:
        return None
    first, second = common[0]
    vector = first.source.array
    is_real = all(jnp.issubdtype(each.dtype, jnp.floating) for each in (vector, result))
    is_small = 0 < result.size * vector.size**2 <= _MOST_FORM_ENTRIES
    if not (is_real and is_small and (result.size == 1 or vector.ndim == 1)):
        return None
    return Squares.of_form(partial(_inner_product, eqn, first.function, second.function), vector)


def _inner_product(eqn: JaxprEqn, left: Callable, right: Callable, vector: Array) -> Array:
    factors = [left(vector), right(vector)]
    is_dot = eqn.primitive.name == "dot_general"
    return apply(eqn, factors if is_dot else [factors[0] * factors[1]])[0]
