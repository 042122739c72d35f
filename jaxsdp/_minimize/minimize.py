"""`minimize` traces the two functions, plans and runs a solve, and answers in their pytrees."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsdp._backend.compile import call
from jaxsdp._backend.devices import on_device_of
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.functions import Closure, Function, narrowed
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.precision import wants_float64
from jaxsdp._backend.tracing import (
    Numeric,
    PyTree,
    arrays_of,
    is_traced,
    on_host,
    usual_promotion,
    without_derivatives,
)
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.checks import working_type
from jaxsdp._data.status import Status, has_point, is_solved
from jaxsdp._errors import InputError
from jaxsdp._minimize import choice
from jaxsdp._minimize.arrays import Packing, read_start, unpack_all
from jaxsdp._minimize.constraints import Listing, Rule, list_constraints
from jaxsdp._minimize.eigenvalue_bounds import with_matrix_inequalities
from jaxsdp._minimize.kinked import read_kinks
from jaxsdp._minimize.lifted_model import Closures, LiftedModel, Outline
from jaxsdp._minimize.minimum import Minimum, Names
from jaxsdp._minimize.monotonicity import Sense
from jaxsdp._minimize.rows import NotAffine
from jaxsdp._minimize.screening import Fault
from jaxsdp._presolve.chain import ModelResult
from jaxsdp._run import driver
from jaxsdp._run.options import DEFAULT_STEPS, Options, check_options
from jaxsdp._solve import placed_with, warn_of_derivatives

MOST_VARIABLES = 1_000_000
_INSTEAD = {
    "zero": "a curved equation is not convex, but its convex side fits in nonneg",
    "soc": "only t may be curved; write nonneg(t - jnp.linalg.norm(v))",
}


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
    inline: bool = True,
) -> Minimum:
    """Minimise a convex function under convex constraints.

    The result is differentiable in everything that the functions close over, and in `smoothing`.

    Args:
        objective: A convex JAX function from the variables to a real scalar. It may have kinks, as
            `abs` has.
        x0: A pytree of arrays, of which some may be wrapped in `Symmetric` or `Hermitian`. It gives
            the shapes and the type of the results. It lies in the functions' domains, and need not
            be feasible.
        constraints: A JAX function from the variables to any pytree of `psd`, `nonneg`, `zero` and
            `soc`. The argument of `nonneg` and the t of `soc` are concave, the argument of `psd` is
            matrix-concave, and the others are affine.
        tol: The tolerance on the relative error, as in `solve`.
        max_steps: The most steps that an attempt takes.
        warm_start: The result of a nearby model of the same shapes.
        smoothing: A τ > 0, to ask for the point where each slack times its multiplier is τ².
        verbose: Print the plan, and a line for each step.
        time_limit: Seconds of steps after which to return the best point.
        dtype: The working precision, "float32" or "float64", whatever JAX's mode. The default is
            float64 wherever the device has it.
        inline: Whether the solver becomes part of a caller's `jit`.

    Returns:
        The best point seen or a certificate, with a status that says which.

    Raises:
        InputError: If an argument cannot be used. The message names a constraint by its path in the
            pytree, and a kink by its file and line.
    """
    refuse_if_forked()
    arrays, variables, tree = read_start(x0)
    count = sum(packing.length for packing in variables)
    if count > MOST_VARIABLES:
        raise InputError(f"x0 has {count:,} real variables, and minimize takes {MOST_VARIABLES:,}")
    given = _type_of(arrays)
    options = check_options(
        given, tol, max_steps, "auto", smoothing, verbose, time_limit, dtype=dtype, inline=inline
    )
    outline, listing, closures = _trace(objective, constraints, variables, tree, options)
    with on_device_of((x0, closures)):
        if is_traced(arrays):
            start = call(_pack, (variables, given), arrays)
        else:
            start = _pack(variables, given, arrays)
        values = Closures(without_derivatives(start), *closures)  # type: ignore[arg-type]
        request = Request(values, options.tol, options.smoothing)
        warm = _read_warm_start(warm_start, outline, given)
        try:
            candidates = choice.find_candidates(outline, request, options)
            model = candidates[0].reader.lifted
            options = options._replace(outputs=model.own_outputs)
            plan = choice.plan(candidates, request, warm, options)
            answer = driver.run(plan, request, warm, options)  # type: ignore[arg-type]
        except NotAffine as error:
            (number,) = error.args
            advice = _INSTEAD[listing.rules[number].kind]
            raise InputError(
                f"{listing.names[number]} is not affine in the variables; {advice}"
            ) from None
        except Fault as fault:
            raise InputError(Names(listing.names, (), (), ()).describe(*fault.args)) from None
        names = Names(listing.names, model.lifted_names, model.kept_names, model.comparison_names)
        result = _as_minimum(answer, model, tree, listing, names, options)
        result = placed_with(result, (x0, closures))
        functions = outline.objective, outline.constraints
        for function, closure in zip(functions, closures, strict=True):
            if function.prints:
                function.print_at(closure, answer.Z.x[:count])
    warn_of_derivatives(result.x, answer.status, answer.centered)
    if options.write:
        options.write(result.message)
    return result


def _type_of(arrays: list[Numeric]) -> np.dtype:
    """Return the real type of the results."""
    if wants_float64():
        return np.dtype(np.float64)
    return working_type([array for array in arrays if array.dtype.kind not in "iub"])


@usual_promotion()
def _pack(variables: tuple[Packing, ...], dtype: np.dtype, arrays: list[Numeric]) -> Numeric:
    """Join the arrays of x0 into one real vector of this type."""
    xp = arrays_of(*arrays)
    complex_type = np.promote_types(dtype, np.complex64)
    kinds = [complex_type if packing.is_complex else dtype for packing in variables]
    return xp.concatenate(list(map(Packing.pack, variables, map(xp.asarray, arrays, kinds))))


def _check_callable(name: str, function: object) -> None:
    if not callable(function):
        kind = type(function).__name__
        raise InputError(f"{name} must be a function of the variables, got {kind}")


def _trace(
    objective: Callable[[PyTree], ArrayLike],
    constraints: Callable[[PyTree], PyTree] | None,
    variables: tuple[Packing, ...],
    tree: jax.tree_util.PyTreeDef,
    options: Options,
) -> tuple[Outline, Listing, tuple[Closure, Closure]]:
    """Trace both functions of the packed variables, read their kinks, and return their closures."""
    _check_callable("objective", objective)
    if constraints is not None:
        _check_callable("constraints", constraints)
    precision = options.precision
    listings = []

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

    def returned(y: Array) -> PyTree:
        return None if constraints is None else constraints(unpacked(y))

    def arguments(restate: Callable[[Array], PyTree], y: Array) -> list[list[Array]]:
        listing, arrays = list_constraints(restate(y))
        listings.append(listing)
        return arrays

    # The functions see the caller's type, and `Function` widens their operations.
    written = min(precision.given, precision.working, key=lambda dtype: dtype.itemsize)
    like = jax.ShapeDtypeStruct((sum(packing.length for packing in variables),), written)
    with usual_promotion() if written != precision.given else nullcontext():
        cost, first = Function.trace(value, like, dtype=precision.working)
        rows, second = Function.trace(partial(arguments, returned), like, dtype=precision.working)
        if _may_bound_eigenvalues(listings[0].rules, rows):
            restated = partial(arguments, partial(with_matrix_inequalities, returned))
            traced = Function.trace(restated, like, dtype=precision.working)
            if listings[1].rules != listings[0].rules:
                rows, second = traced
                del listings[0]
    rules = listings[0].rules
    senses = tuple(sense for rule in rules for sense in rule.senses)
    outline = Outline(
        variables=variables,
        objective=cost,
        constraints=rows,
        rules=rules,
        dtype=precision.working,
        objective_kinks=read_kinks(cost, first, (Sense.CONVEX,)),
        constraint_kinks=read_kinks(rows, second, senses),
    )
    closures = (narrowed(first), narrowed(second)) if precision.is_wide else (first, second)
    return outline, listings[0], closures


def _may_bound_eigenvalues(rules: tuple[Rule, ...], constraints: Function) -> bool:
    has_vector = any(rule.kind == "nonneg" and rule.length > 1 for rule in rules)
    return has_vector and bool(constraints.sources({"eigh"}))


def _read_warm_start(
    start: Minimum | None, outline: Outline, dtype: np.dtype
) -> choice.Warms | None:
    """Check that an earlier result fits this model, and return its state in this type."""
    if start is None:
        return None
    if not isinstance(start, Minimum):
        raise InputError(
            f"warm_start must be the result of an earlier minimize, got {type(start).__name__}"
        )
    x_shapes = list(map(np.shape, jax.tree.leaves(start.x)))
    dual_shapes = sorted(map(np.shape, jax.tree.leaves(start.duals)))
    x_fits = x_shapes == [packing.shape for packing in outline.variables]
    duals_fit = dual_shapes == sorted(shape for rule in outline.rules for shape in rule.dual_shapes)
    if not (x_fits and duals_fit):
        raise InputError(
            "warm_start comes from a model with other variables or constraints, or from a batch"
        )
    if start._state[0].Z.y.dtype == dtype:
        return start._state
    return in_precision(on_host(start._state), dtype)


@usual_promotion()
def _results(model: LiftedModel, x: Numeric, z: Numeric, status: Numeric) -> tuple:
    """Unpack the variables and the duals. An unfinished solve gives them without derivatives."""
    xp = arrays_of(x, status)
    is_infeasible = status == Status.PRIMAL_INFEASIBLE.value

    def shown(part: Numeric, exists: Numeric) -> Numeric:
        unfinished = xp.where(exists, without_derivatives(part), np.nan)
        return xp.where(is_solved(status), part, unfinished)

    x = shown(x, has_point(status))
    z = shown(z, has_point(status) | is_infeasible)
    duals = map(Rule.dual, model.outline.rules, model.own_multipliers(z))
    return unpack_all(model.outline.variables, x), list(duals)


def _as_minimum(
    answer: Answer[ModelResult],
    model: LiftedModel,
    tree: jax.tree_util.PyTreeDef,
    listing: Listing,
    names: Names,
    options: Options,
) -> Minimum:
    point = answer.Z.x, answer.Z.z, answer.status
    if is_traced(point):
        x, duals = call(_results, (model,), *point)
    else:
        x, duals = _results(model, *on_host(point))
    return Minimum(
        x=jax.tree.unflatten(tree, x),
        value=answer.primal_objective,
        duals=jax.tree.unflatten(listing.tree, [duals[k] for k in np.argsort(listing.places)]),
        steps=answer.steps,
        _status=answer.status,
        _error=answer.error,
        _centered=answer.deferred.code(answer.centered, answer.status),
        _deferred=answer.deferred.tied_to(answer.error),
        _state=without_derivatives(answer.Z.state),  # type: ignore[arg-type]
        _cause=answer.cause,  # type: ignore[arg-type]
        _on_face=answer.holds_only_on_face,
        _names=names,
        _time_limit=options.clock.limit if options.clock.has_run_out else None,
    )
