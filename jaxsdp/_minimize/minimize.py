"""`minimize`: trace the two functions, plan, run, and answer in their pytrees."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsdp._backend.compile import call
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.functions import Closure, Function, narrowed
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.tracing import Numeric, PyTree, arrays_of, is_traced, on_host, usual_promotion, without_derivatives
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.checks import working_type
from jaxsdp._data.status import Status, has_point, is_solved
from jaxsdp._errors import InputError
from jaxsdp._minimize.arrays import Packing, read_start, split, unpack_all
from jaxsdp._minimize.constraints import Listing, Rule, list_constraints
from jaxsdp._minimize.minimum import Minimum
from jaxsdp._minimize.reader import Closures, Outline, Reader
from jaxsdp._presolve.chain import ModelResult
from jaxsdp._presolve.model import Model
from jaxsdp._run import driver
from jaxsdp._run.kinds import Kind
from jaxsdp._run.options import DEFAULT_STEPS, Options, check_options
from jaxsdp._run.planner import plan_model, plan_smooth
from jaxsdp._solve import beside, warn_if_rough

MOST_VARIABLES = 1_000_000  # with a linear objective
MOST_SMOOTH_VARIABLES = 10_000  # with another, whose Hessian is dense: 0.8 GB, and a solve holds six such matrices
# Up to this many variables, a step costs less than a thousandth of compiling whatever the closures hold. Past it the
# plan may use their indices, zeros and ones, and a closure with others compiles again.
_FEW_VARIABLES = 300
_LEAST_SHRINKING = 2  # of the normal equations, for which those zeros and ones are used
_KEPT_MODELS = 32


def minimize(
    objective: Callable[[PyTree], ArrayLike],
    x0: object,
    constraints: Callable[[PyTree], PyTree] | None = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    warm_start: Minimum | None = None,
    smoothing: ArrayLike | None = None,
    verbose: bool = False,
    time_limit: float | None = None,
    dtype: DTypeLike | None = None,
) -> Minimum:
    """Minimise a smooth convex function under affine conic constraints.

    The result is differentiable in everything that the two functions close over, and in `smoothing`.

    Args:
        objective: A twice differentiable convex JAX function from the variables to a real scalar.
        x0: A pytree of arrays, of which some may be wrapped in `Symmetric` or `Hermitian`. It gives the shapes and the
            precision. It lies in the objective's domain, and need not be feasible.
        constraints: An affine JAX function from the variables to any pytree of `psd`, `nonneg`, `zero` and `soc`.
        tol: As in `solve`, like the options below.
        max_steps: The most steps that an attempt takes.
        warm_start: The result of a nearby model of the same shapes.
        smoothing: A τ > 0, to ask for the point where each slack times its multiplier is τ².
        verbose: Print the plan, and a line for each step.
        time_limit: Seconds of steps after which to return the best point.
        dtype: The working precision, "float32" or "float64", whatever JAX's mode.

    Returns:
        The best point seen or a certificate, with a status that says which.

    Raises:
        InputError: If an argument cannot be used. The message names a constraint by its path in the pytree.
    """
    refuse_if_forked()
    arrays, variables, tree = read_start(x0)
    if (count := sum(packing.length for packing in variables)) > MOST_VARIABLES:
        raise InputError(f"x0 has {count:,} real variables, and minimize takes {MOST_VARIABLES:,}")
    given = _type_of(arrays)
    options = check_options(given, tol, max_steps, "auto", smoothing, verbose, time_limit, dtype=dtype)
    outline, listing, closures = _trace(objective, constraints, variables, tree, options)
    start = call(_pack, (variables, given), arrays) if is_traced(arrays) else _pack(variables, given, arrays)
    request = Request(Closures(without_derivatives(start), *closures), options.tol, options.smoothing)  # type: ignore[arg-type]
    reader = _find_reader(outline, listing, request.values, options)
    warm = _read_warm_start(warm_start, variables, listing.rules, given)
    kind = Kind.of(request, warm)
    model, is_smoothed = _choose_model(reader, request.values, options, kind), smoothing is not None
    if reader.is_linear:
        plan = plan_model(lambda _: model.chain(is_smoothed), lambda x, z: (x, z), options, kind, (reader,))
    else:
        plan = plan_smooth(model.direct_chain, outline.objective, options, (reader,))
    answer = driver.run(plan, request, warm, options)
    if not is_traced(answer.status) and on_host(answer.status) == Status.INVALID_INPUT:
        _name_the_fault(reader, outline, listing, without_derivatives(request.values), options)
    result = beside(_as_minimum(answer, outline, tree, listing, options), (x0, closures))
    warn_if_rough(result.x, answer.status, answer.centered)
    if options.write:
        options.write(result.message)
    return result


def _type_of(arrays: list[Numeric]) -> np.dtype:
    return working_type([array for array in arrays if array.dtype.kind not in "iub"])


@usual_promotion()
def _pack(variables: tuple[Packing, ...], dtype: np.dtype, arrays: list[Numeric]) -> Numeric:
    xp = arrays_of(*arrays)
    kinds = (np.promote_types(dtype, np.complex64) if packing.is_complex else dtype for packing in variables)
    return xp.concatenate(list(map(Packing.pack, variables, map(xp.asarray, arrays, kinds))))


def _trace(
    objective: Callable[[PyTree], ArrayLike],
    constraints: Callable[[PyTree], PyTree] | None,
    variables: tuple[Packing, ...],
    tree: jax.tree_util.PyTreeDef,
    options: Options,
) -> tuple[Outline, Listing, tuple[Closure, Closure]]:
    for name, function in ("objective", objective), ("constraints", constraints):
        if not callable(function) and (name, function) != ("constraints", None):
            raise InputError(f"{name} must be a function of the variables, got {type(function).__name__}")
    precision, listings = options.precision, []

    def unpacked(y: Array) -> object:
        with usual_promotion():
            return jax.tree.unflatten(tree, unpack_all(variables, y))

    def value(y: Array) -> Array:
        found = objective(unpacked(y))
        if not isinstance(found, Array | np.ndarray | np.number | int | float):
            raise InputError(f"the objective must return a real scalar, got {type(found).__name__}")
        if np.shape(found) or jnp.iscomplexobj(found) or jnp.result_type(found).kind == "b":
            raise InputError(
                f"the objective must return a real scalar, got shape {np.shape(found)} "
                f"and type {jnp.result_type(found)}"
            )
        return jnp.asarray(found, y.dtype)

    def arguments(y: Array) -> list[list[Array]]:
        listing, arrays = list_constraints(None if constraints is None else constraints(unpacked(y)))
        listings.append(listing)
        return arrays

    like = jax.ShapeDtypeStruct((sum(packing.length for packing in variables),), precision.working)
    with in_64_bits(precision.is_wide), usual_promotion() if options.conversions else nullcontext():
        (cost, first), (rows, second) = Function.trace(value, like), Function.trace(arguments, like)
    closures = (narrowed(first), narrowed(second)) if precision.is_wide else (first, second)
    return Outline(variables, cost, rows, listings[0].rules, precision.working), listings[0], closures


@dataclass(frozen=True)
class _Key:
    outline: Outline
    is_wide: bool
    indices: tuple[bytes | None, ...]
    given: tuple[Closures, list[np.ndarray | None]] = field(compare=False)


@lru_cache(_KEPT_MODELS)
def _reader_of(key: _Key) -> Reader:
    with in_64_bits(key.is_wide), usual_promotion(), jax.core.eval_context():
        return Reader(key.outline, *key.given)


def _find_reader(outline: Outline, listing: Listing, given: Closures, options: Options) -> Reader:
    is_large = len(given.start) > _FEW_VARIABLES
    indices = [
        np.asarray(part) if is_large and is_index and not is_traced(part) else None
        for part, is_index in zip(given.constraints.arrays, outline.constraints.holds_indices, strict=True)
    ]
    like = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), given)
    like = like._replace(start=jax.ShapeDtypeStruct(given.start.shape, outline.dtype))
    known = tuple(None if part is None else part.tobytes() for part in indices)
    reader = _reader_of(_Key(outline, options.precision.is_wide, known, (like, indices)))
    for name, is_curved in zip(listing.names, reader.is_curved, strict=True):
        if is_curved:
            raise InputError(f"{name} is not affine in the variables")
    if not reader.is_linear and len(given.start) > MOST_SMOOTH_VARIABLES:
        raise InputError(
            f"x0 has {len(given.start):,} real variables, and with an objective that is not linear minimize takes "
            f"{MOST_SMOOTH_VARIABLES:,}"
        )
    return reader


def _read_now(reader: Reader, given: Closures, options: Options) -> tuple:
    with in_64_bits(options.precision.is_wide):
        return on_host(call(Reader.read, (reader,), in_precision(on_host(given), options.precision.working)))


def _choose_model(reader: Reader, given: Closures, options: Options, kind: Kind) -> Model:
    if not (kind.is_plain and reader.is_linear and len(given.start) > _FEW_VARIABLES):
        return reader.model
    general, special = reader.model, reader.model_at(_read_now(reader, given, options)[0])
    sizes = [model.chain(options.smoothing is not None).structure.m for model in (general, special)]
    return special if _LEAST_SHRINKING * sizes[1] <= sizes[0] else general


def _read_warm_start(
    start: Minimum | None, variables: tuple[Packing, ...], rules: tuple[Rule, ...], dtype: np.dtype
) -> Warm | None:
    if start is None:
        return None
    if not isinstance(start, Minimum):
        raise InputError(f"warm_start must be the result of an earlier minimize, got {type(start).__name__}")
    found = [[np.shape(leaf) for leaf in jax.tree.leaves(part)] for part in (start.x, start.duals)]
    duals = sorted(packing.shape for rule in rules for packing in rule.packings)
    if found[0] != [packing.shape for packing in variables] or sorted(found[1]) != duals:
        raise InputError("warm_start comes from a model with other variables or constraints, or from a batch")
    return start._state if start._state.Z.y.dtype == dtype else in_precision(on_host(start._state), dtype)


def _name_the_fault(reader: Reader, outline: Outline, listing: Listing, given: Closures, options: Options) -> None:
    """Nothing is raised for negative curvature, which shows only during a solve."""
    faults = _read_now(reader, given, options)[1]
    for flags, fault in (
        (faults.is_not_finite, "holds NaN or infinity; only a bound in nonneg may be infinite"),
        (faults.is_curved, "is not affine in the variables"),
        (faults.is_asymmetric, "is not symmetric or Hermitian; mark a matrix variable with Symmetric or Hermitian"),
    ):
        for k in np.flatnonzero(flags):
            if k < len(listing.names):
                raise InputError(f"{listing.names[k]} {fault}")
            raise InputError(f"the objective is not {'finite at x0' if flags is faults.is_not_finite else 'smooth'}")
    with in_64_bits(options.precision.is_wide):
        at_start = jax.value_and_grad(lambda y: outline.objective(given.objective, y)[0])
        value, gradient = on_host(at_start(jnp.asarray(given.start, outline.dtype)))
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        what = "the objective's gradient" if np.isfinite(value) else "the objective"
        raise InputError(f"{what} is not finite at x0, which must lie inside its domain")


@usual_promotion()
def _results(variables: tuple[Packing, ...], rules: tuple[Rule, ...], x: Numeric, z: Numeric, status: Numeric) -> tuple:
    """An unfinished solve gives its point without derivatives."""
    xp, is_infeasible = arrays_of(x, status), status == Status.PRIMAL_INFEASIBLE.value
    x, z = (
        xp.where(is_solved(status), part, xp.where(is_shown, without_derivatives(part), np.nan))
        for part, is_shown in ((x, has_point(status)), (z, has_point(status) | is_infeasible))
    )
    return unpack_all(variables, x), list(map(Rule.dual, rules, split(rules, z)))  # type: ignore[arg-type]


def _as_minimum(
    answer: Answer[ModelResult], outline: Outline, tree: jax.tree_util.PyTreeDef, listing: Listing, options: Options
) -> Minimum:
    static, point = (outline.variables, outline.rules), (answer.Z.x, answer.Z.z, answer.status)
    x, duals = call(_results, static, *point) if is_traced(point) else _results(*static, *on_host(point))
    return Minimum(
        jax.tree.unflatten(tree, x),
        answer.primal_objective,
        jax.tree.unflatten(listing.tree, [duals[k] for k in np.argsort(listing.places)]),
        answer.steps,
        answer.status,
        answer.error,
        answer.deferred.code(answer.centered, answer.status),
        answer.deferred.tied_to(answer.error),
        without_derivatives(answer.Z.state),
        _time_limit=options.clock.limit if options.clock.has_run_out else None,
    )
