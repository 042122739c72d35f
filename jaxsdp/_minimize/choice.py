"""Choose how a call's model is read, with or without a smooth part, and plan its attempts.

A closure holds the arrays and numbers that the caller's functions capture. A small model is read
once for all closures of the same shapes. A large one may be specialised to the indices, zeros and
ones of this call's closure, if that saves enough to be worth compiling again when they change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsdp._backend.compile import is_compiled_whole, mode_of
from jaxsdp._backend.internals import eval_context, transformations_of
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.tracing import (
    Numeric,
    arrays_of,
    is_traced,
    on_host,
    usual_promotion,
    without_derivatives,
)
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.status import Status
from jaxsdp._methods.splitting import Splitting
from jaxsdp._minimize.arrays import Packing, unpack_all
from jaxsdp._minimize.lifted_model import Closures, Outline
from jaxsdp._minimize.reader import NeedsDualForm, Reader
from jaxsdp._minimize.rows import Known, Pattern, Rows, ways_to_read
from jaxsdp._minimize.shifts import moving_rows
from jaxsdp._minimize.start import Preparing
from jaxsdp._presolve.chain import cold_start
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._run.attempts import Attempt, Context
from jaxsdp._run.options import Options
from jaxsdp._run.planner import plan_model, plan_smooth

T = TypeVar("T")
Warms = tuple[Warm, ...]  # one for each way to read a model

# A model with at most this many variables is not specialised to its closures. Whatever they hold,
# a step takes less than a thousandth of the time to compile.
_FEW_VARIABLES = 300
_FEW_COEFFICIENTS = 2**18  # the like limit on the count of the constraints' coefficients
# Fixing zeros and ones, or reading squares, must divide the order of the normal equations by this.
_LEAST_SHRINKING = 2
# With this share of zeros, a list of the other coefficients is several times as fast.
_MOSTLY = 0.9
# A conic program lists the coefficients of each squared expression as a row, and the normal
# equations take a product for each pair in a row. With rows longer than this, the caller's own
# dense products give the Hessian sooner.
_SHORT_ROW = 32
_KEPT_MODELS = 32


@dataclass(frozen=True)
class _Keyed(Generic[T]):
    """A value that a cache knows by its key alone."""

    key: object
    value: T = field(compare=False)


@dataclass(frozen=True)
class _Way(Rewriting):
    """The rewriting that selects the warm start of one way to read a model, and stores the new one.

    A result holds a warm start for every way, so that it has the same shape whichever way answered.
    """

    number: int
    sizes: tuple[tuple[int, int], ...]  # of X and y in each way's standard form
    is_last: bool

    def forward(self, request: Request) -> Request:
        return request

    def warm(self, warm: Warms) -> Warm | None:  # type: ignore[override]
        return warm[self.number] if len(warm) == len(self.sizes) else None

    def back(self, request: Request, answer: Answer) -> Answer:
        states = [cold_start(*sizes, answer.Z.x.dtype) for sizes in self.sizes]
        states[self.number] = answer.Z.state
        answer = answer._replace(Z=answer.Z._replace(state=tuple(states)))
        if self.is_last:
            return answer
        # A negative weight is invalid in a conic program, but the model may be convex all the same.
        status, error = on_host((answer.status, answer.error))
        xp = arrays_of(status, error)
        is_invalid = status == Status.INVALID_INPUT.value
        status = xp.where(is_invalid, Status.STALLED.value, status).astype(np.int32)
        return answer.with_status(status, xp.where(is_invalid, np.inf, error))


class Candidate(NamedTuple):
    """A way to read a model, before the values of its coefficients are looked at."""

    reader: Reader
    has_known_zeros: bool


def find_candidates(
    outline: Outline, request: Request[Closures], options: Options
) -> list[Candidate]:
    """Return the one or two ways to read the model, in the order in which they are tried.

    The last suits any closure. Before it comes a conic program that holds the objective as a sum of
    squares, if the objective has that form and the normal equations become much smaller.

    Raises:
        NotAffine: If a rule must be affine and is not.
    """
    given = request.values
    is_wide = options.precision.is_wide
    is_smoothed = options.smoothing is not None
    like = _Keyed((outline, is_wide), _shapes_of(given, outline.dtype))
    indices = _known_indices(outline, given)
    found = []
    for rows in _ways_to_read(outline, like, is_smoothed, is_wide):
        general = _pattern(rows, like, _by_bytes(indices), is_wide)
        pattern = general
        if general.value.entry_count > _FEW_COEFFICIENTS:
            known = _with_known_zeros(indices, given, _may_fix_values(request))
            special = _pattern(rows, like, _by_bytes(known), is_wide)
            if special.value.entry_count <= (1 - _MOSTLY) * general.value.entry_count:
                pattern = special
        if rows.quadratic is None or _squares_are_worthwhile(pattern, is_smoothed):
            found.append(Candidate(_reader(pattern), pattern is not general))
    return found


def plan(
    candidates: list[Candidate], request: Request[Closures], warm: Warms | None, options: Options
) -> Iterator[Attempt]:
    """Yield the attempts of each candidate in turn.

    A sum of squares is tried as a conic program first. That fails if a weight is negative or the
    units are extreme, so the route with a smooth part follows, unless `_is_last` rules it out.

    Raises:
        Fault: If planning had to read the values, and found them faulty.
    """
    is_smoothed = options.smoothing is not None
    sizes = tuple(each.reader.chain(is_smoothed).point_sizes for each in candidates)
    for number, candidate in enumerate(candidates):
        way = _Way(number, sizes, _is_last(candidate.reader, request, warm, options))
        reader = _for_this_call(candidate, request, options)
        context = Context.of(request, None if warm is None else way.warm(warm))
        rewritings = way, Preparing(reader.lifted), reader
        form = reader.form
        if isinstance(form, Model):
            attempts = plan_model(partial(form.chain, is_smoothed), options, context, rewritings)
            has_squares = reader.rows.quadratic is not None
            yield from map(_with_own_derivatives, attempts) if has_squares else attempts
        else:
            yield from plan_smooth(*form, options, context, rewritings)
        if way.is_last:
            return


def _with_own_derivatives(attempt: Attempt) -> Attempt:
    """Return the attempt, changed so that splitting also computes the derivatives of its answer.

    If the entries of a matrix have unequal weights, a factored method needs a row for each entry,
    and costs as much as hundreds of solves by splitting. Other attempts are returned unchanged.
    """
    if not isinstance(attempt.method, Splitting):
        return attempt
    return attempt._replace(route=attempt.route._replace(method=attempt.method))


def _is_last(
    reader: Reader, request: Request[Closures], warm: Warms | None, options: Options
) -> bool:
    """Return whether no other way to read the model should be planned after this one.

    Only a sum of squares has a fallback. Under `jit` that is compiled whether or not it runs, so it
    is left out there if the weights are known to be nonnegative.
    """
    quadratic = reader.rows.quadratic
    if quadratic is None:
        return True
    if not is_compiled_whole((request, warm)):
        return False
    return quadratic.is_known_convex(request.values.objective, options.precision.is_wide)


def _may_fix_values(request: Request[Closures]) -> bool:
    """Return whether the plan may treat coefficients as constants with their present values.

    The values must be known, and at most one transformation may be tracing them, because
    `shifts.py` restores only the first derivatives of fixed coefficients.
    """
    return mode_of(request).knows_values and len(transformations_of(jax.tree.leaves(request))) <= 1


def _for_this_call(candidate: Candidate, request: Request[Closures], options: Options) -> Reader:
    """Return the candidate's reader, specialised to this call's values where that pays.

    If fixed coefficients may be differentiated, the reader gets the shifts of `shifts.py`.
    """
    if not _may_fix_values(request):
        return candidate.reader
    refined = _at_values(candidate.reader, request, options)
    reader = refined or candidate.reader
    if is_traced(request) and (refined or candidate.has_known_zeros):
        return reader.with_shifts(moving_rows(reader.rows, request, options.precision))
    return reader


def _shapes_of(given: Closures, dtype: np.dtype) -> Closures:
    """Return the shapes and types of the closures, with a start in the working precision."""

    def shape_of(part: Numeric) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(part.shape, jax.dtypes.canonicalize_dtype(part.dtype))

    like = jax.tree.map(shape_of, given)
    return like._replace(start=jax.ShapeDtypeStruct(given.start.shape, dtype))


def _by_bytes(known: Known) -> _Keyed[Known]:
    """Wrap the known entries with their bytes as the key, so that a cache can hash them."""
    return _Keyed(tuple(None if part is None else part.tobytes() for part in known), known)


@lru_cache(_KEPT_MODELS)
def _ways_to_read(
    outline: Outline, like: _Keyed[Closures], is_smoothed: bool, is_wide: bool
) -> list[Rows]:
    with in_64_bits(is_wide), usual_promotion(), eval_context():
        return ways_to_read(outline, like.value, is_smoothed)


@lru_cache(2 * _KEPT_MODELS)
def _pattern(
    rows: Rows, like: _Keyed[Closures], known: _Keyed[Known], is_wide: bool
) -> _Keyed[Pattern]:
    with in_64_bits(is_wide), usual_promotion(), eval_context():
        return _Keyed((rows, known), Pattern.of(rows, like.value, known.value))


@lru_cache(_KEPT_MODELS)
def _reader(pattern: _Keyed[Pattern]) -> Reader:
    return Reader(pattern.value.rows, pattern.value.matrix(), pattern.value.curvature)


@lru_cache(_KEPT_MODELS)
def _squares_are_worthwhile(pattern: _Keyed[Pattern], is_smoothed: bool) -> bool:
    """Return whether reading the objective as squares makes the normal equations much smaller.

    If they stay of about the same size, the route with a smooth part is just as quick.
    """
    rows = pattern.value.rows
    lengths = pattern.value.row_lengths(len(rows.is_curved))
    if (lengths**2).sum() > _SHORT_ROW * lengths.sum():
        return False
    try:
        size = _reader(pattern).chain(is_smoothed).structure.m
    except NeedsDualForm:
        return False
    return _LEAST_SHRINKING * size < rows.model.length


@lru_cache(_KEPT_MODELS)
def _own_indices(variables: tuple[Packing, ...]) -> frozenset[bytes]:
    """Return the bytes of the index arrays with which jaxsdp itself unpacks the variables.

    They are in every closure and never change, so even a small model can be planned from them.
    """
    like = jax.ShapeDtypeStruct((sum(packing.length for packing in variables),), np.float32)
    with usual_promotion():
        arrays = jax.make_jaxpr(partial(unpack_all, variables))(like).consts
    return frozenset(
        np.asarray(part, np.int32).tobytes() for part in arrays if part.dtype.kind in "ib"
    )


def _known_indices(outline: Outline, given: Closures) -> Known:
    """Return, for each leaf of the closures, the index array that the plan may rely on, or None.

    A large model relies on all indices that are not traced, and a small one on `_own_indices`.
    """
    is_large = len(given.start) > _FEW_VARIABLES
    own = _own_indices(outline.variables)

    def known(part: Numeric, is_index: bool) -> np.ndarray | None:
        if not is_index or is_traced(part):
            return None
        return np.asarray(part) if is_large or np.asarray(part, np.int32).tobytes() in own else None

    found: Known = []
    for closure, function in (
        (given.objective, outline.objective),
        (given.constraints, outline.constraints),
    ):
        found += map(known, closure.arrays, function.holds_indices)
        found += [None] * len(closure.literals)
    return found


def _with_known_zeros(indices: Known, given: Closures, looks_behind: bool) -> Known:
    """Return `indices` extended by the entries 0 and ±1 of each array that is mostly zero.

    A traced array is skipped, unless `looks_behind` allows reading the values behind its tracer.
    """

    def known(part: Numeric) -> np.ndarray | None:
        if part.dtype.kind != "f" or (is_traced(part) and not looks_behind):
            return None
        values = np.asarray(without_derivatives(part))
        if np.count_nonzero(values) > (1 - _MOSTLY) * values.size:
            return None
        return np.where((values == 0) | (abs(values) == 1), values, np.nan)

    leaves = jax.tree.leaves((given.objective, given.constraints))
    return [known(leaf) if own is None else own for leaf, own in zip(leaves, indices, strict=True)]


def _at_values(reader: Reader, request: Request[Closures], options: Options) -> Reader | None:
    """Return a reader with this call's zeros and ones fixed, or None if that would save little.

    It pays if most of a large matrix drops out, or if the normal equations become much smaller.
    """
    may_shrink = reader.rows.is_conic and len(request.values.start) > _FEW_VARIABLES
    if not (may_shrink or reader.coefficient_count > _FEW_COEFFICIENTS):
        return None
    with in_64_bits(options.precision.is_wide):
        fixed = options.precision.forward(without_derivatives(request))
        parameters = np.asarray(reader.posed(Preparing(reader.lifted).forward(fixed)).parameters)
    if reader.zero_count(parameters) > max(_MOSTLY * reader.coefficient_count, _FEW_COEFFICIENTS):
        return reader.at(parameters)
    if not may_shrink:
        return None
    special = reader.at(parameters)
    is_smoothed = options.smoothing is not None
    before, after = (each.chain(is_smoothed).structure.m for each in (reader, special))
    return special if _LEAST_SHRINKING * after < before else None
