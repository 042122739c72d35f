"""Choose how a call's model is read, with or without a smooth part, and plan its attempts.

A small model is read once for all closures. A large one may be read for those that have the same
indices, zeros and ones as this call's, if that saves enough to be worth compiling again.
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
from jaxsdp._backend.tracing import Numeric, arrays_of, is_traced, on_host, usual_promotion, without_derivatives
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.status import Status
from jaxsdp._methods.splitting import Splitting
from jaxsdp._minimize.arrays import Packing, unpack_all
from jaxsdp._minimize.lifted_model import Closures, Outline
from jaxsdp._minimize.reader import NeedsDualForm, Reader
from jaxsdp._minimize.rows import Known, Pattern, Rows, ways_to_read
from jaxsdp._minimize.shifts import moving_rows
from jaxsdp._presolve.chain import cold_start
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._run.attempts import Attempt, Context
from jaxsdp._run.options import Options
from jaxsdp._run.planner import plan_model, plan_smooth

T = TypeVar("T")
Warms = tuple[Warm, ...]  # one for each way to read a model

# Up to this many variables, a step costs less than a thousandth of compiling whatever the closures hold.
_FEW_VARIABLES = 300
_FEW_COEFFICIENTS = 2**18  # the same limit on those of the constraints
_LEAST_SHRINKING = 2  # of the normal equations, for which zeros and ones are used, or squares are read
_MOSTLY = 0.9  # the share of zeros from which a list of the other coefficients is several times as fast
# A program lists the entries of its squares, and the normal equations take a product for each pair
# in a row. Past this many, the caller's own dense products give the Hessian sooner.
_SHORT_ROW = 32
_KEPT_MODELS = 32


@dataclass(frozen=True)
class _Keyed(Generic[T]):
    """A value that a cache knows by its key alone."""

    key: object
    value: T = field(compare=False)


@dataclass(frozen=True)
class _Way(Rewriting):
    """One of a model's ways. A result holds a warm start for each, so that all results have one shape."""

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


def find_candidates(outline: Outline, request: Request[Closures], options: Options) -> list[Candidate]:
    """The conic reading of a sum of squares if that is worthwhile, and then one that suits any closure.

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
        general = pattern = _pattern(rows, like, _spelt(indices), is_wide)
        if general.value.entry_count > _FEW_COEFFICIENTS:
            known = _with_known_zeros(indices, given, _may_fix_values(request))
            special = _pattern(rows, like, _spelt(known), is_wide)
            if special.value.entry_count <= (1 - _MOSTLY) * general.value.entry_count:
                pattern = special
        if rows.quadratic is None or _squares_are_worthwhile(pattern, is_smoothed):
            found.append(Candidate(_reader(pattern), pattern is not general))
    return found


def plan(
    candidates: list[Candidate], request: Request[Closures], warm: Warms | None, options: Options
) -> Iterator[Attempt]:
    """The smooth route follows the conic one, which fails at a negative weight and in extreme units.

    Raises:
        Fault: If values that had to be read show one.
    """
    is_smoothed = options.smoothing is not None
    sizes = tuple(each.reader.chain(is_smoothed).point_sizes for each in candidates)
    for number, candidate in enumerate(candidates):
        way = _Way(number, sizes, _is_last(candidate.reader, request, warm, options))
        reader = _for_this_call(candidate, request, options)
        context = Context.of(request, None if warm is None else way.warm(warm))
        if isinstance(form := reader.form, Model):
            attempts = plan_model(partial(form.chain, is_smoothed), options, context, (way, reader))
            yield from attempts if reader.rows.quadratic is None else map(_with_own_derivatives, attempts)
        else:
            yield from plan_smooth(*form, options, context, (way, reader))
        if way.is_last:
            return


def _with_own_derivatives(attempt: Attempt) -> Attempt:
    """Let splitting differentiate what it has solved.

    With uneven weights on a matrix, a factor has a row for each entry, and costs hundreds of such solves.
    """
    if not isinstance(attempt.method, Splitting):
        return attempt
    return attempt._replace(route=attempt.route._replace(method=attempt.method))


def _is_last(reader: Reader, request: Request[Closures], warm: Warms | None, options: Options) -> bool:
    """Under `jit` a second route is compiled whether or not it runs, so only a doubtful weight is worth one."""
    quadratic = reader.rows.quadratic
    if quadratic is None:
        return True
    is_wide = options.precision.is_wide
    return is_compiled_whole((request, warm)) and quadratic.is_known_convex(request.values.objective, is_wide)


def _may_fix_values(request: Request[Closures]) -> bool:
    """Entries that are fixed at their values still get first derivatives. See `shifts.py`."""
    return mode_of(request).knows_values and len(transformations_of(jax.tree.leaves(request))) <= 1


def _for_this_call(candidate: Candidate, request: Request[Closures], options: Options) -> Reader:
    if not _may_fix_values(request):
        return candidate.reader
    refined = _at_values(candidate.reader, request, options)
    reader = refined or candidate.reader
    if is_traced(request) and (refined or candidate.has_known_zeros):
        return reader.with_shifts(moving_rows(reader.rows, request, options.precision))
    return reader


def _shapes_of(given: Closures, dtype: np.dtype) -> Closures:
    like = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, jax.dtypes.canonicalize_dtype(part.dtype)), given)
    return like._replace(start=jax.ShapeDtypeStruct(given.start.shape, dtype))


def _spelt(known: Known) -> _Keyed[Known]:
    return _Keyed(tuple(None if part is None else part.tobytes() for part in known), known)


@lru_cache(_KEPT_MODELS)
def _ways_to_read(outline: Outline, like: _Keyed[Closures], is_smoothed: bool, is_wide: bool) -> list[Rows]:
    with in_64_bits(is_wide), usual_promotion(), eval_context():
        return ways_to_read(outline, like.value, is_smoothed)


@lru_cache(2 * _KEPT_MODELS)
def _pattern(rows: Rows, like: _Keyed[Closures], known: _Keyed[Known], is_wide: bool) -> _Keyed[Pattern]:
    with in_64_bits(is_wide), usual_promotion(), eval_context():
        return _Keyed((rows, known), Pattern.of(rows, like.value, known.value))


@lru_cache(_KEPT_MODELS)
def _reader(pattern: _Keyed[Pattern]) -> Reader:
    return Reader(pattern.value.rows, pattern.value.matrix(), pattern.value.curvature)


@lru_cache(_KEPT_MODELS)
def _squares_are_worthwhile(pattern: _Keyed[Pattern], is_smoothed: bool) -> bool:
    """Whether they shrink the normal equations. With equations of like size, the smooth route is as quick."""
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
    """Those that unpack the variables. They are in every closure, and never change."""
    like = jax.ShapeDtypeStruct((sum(packing.length for packing in variables),), np.float32)
    with usual_promotion():
        arrays = jax.make_jaxpr(partial(unpack_all, variables))(like).consts
    return frozenset(np.asarray(part, np.int32).tobytes() for part in arrays if part.dtype.kind in "ib")


def _known_indices(outline: Outline, given: Closures) -> Known:
    is_large = len(given.start) > _FEW_VARIABLES
    own = _own_indices(outline.variables)

    def known(part: Numeric, is_index: bool) -> np.ndarray | None:
        is_known = is_index and not is_traced(part) and (is_large or np.asarray(part, np.int32).tobytes() in own)
        return np.asarray(part) if is_known else None

    found: Known = []
    for closure, function in (given.objective, outline.objective), (given.constraints, outline.constraints):
        found += map(known, closure.arrays, function.holds_indices)
        found += [None] * len(closure.literals)
    return found


def _with_known_zeros(indices: Known, given: Closures, looks_behind: bool) -> Known:
    """Add the zeros and ones of the arrays that are mostly zero, and if asked of differentiated ones."""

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
    """Fix the coefficients that are zeros and ones, if that empties the matrix or shrinks the normal equations."""
    may_shrink = reader.rows.is_conic and len(request.values.start) > _FEW_VARIABLES
    if not (may_shrink or reader.coefficient_count > _FEW_COEFFICIENTS):
        return None
    with in_64_bits(options.precision.is_wide):
        parameters = np.asarray(reader.parameters_of(options.precision.forward(without_derivatives(request)))[0])
    if reader.zero_count(parameters) > max(_MOSTLY * reader.coefficient_count, _FEW_COEFFICIENTS):
        return reader.at(parameters)
    if not may_shrink:
        return None
    special = reader.at(parameters)
    before, after = (each.chain(options.smoothing is not None).structure.m for each in (reader, special))
    return special if _LEAST_SHRINKING * after < before else None
