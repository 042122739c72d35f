"""Take a model's program to a problem in standard form, and the answer back to the model.

A chain is planned once, for all values of the parameters. It applies the rewritings of this folder
in a fixed order, and then takes the primal or the dual form. A call only evaluates that form's
values at its parameters. The answer goes through the ways back in reverse order, and is then judged
again on the program as the model wrote it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import noise
from jaxsdp._backend.tracing import (
    Numeric,
    absolute,
    arrays_of,
    is_traced,
    on_host,
    without_derivatives,
)
from jaxsdp._core.implicit import optimal_value
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.judge import unit_free_error, usual_size
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, demoted, is_solved, shown_value
from jaxsdp._data.structure import Structure, Values
from jaxsdp._presolve.domains import find_domains
from jaxsdp._presolve.evidence import lagrangian, model_evidence, objective
from jaxsdp._presolve.forms import Form, smaller_form
from jaxsdp._presolve.hermitian import recognise_hermitian
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.norm import square_the_norm
from jaxsdp._presolve.program import ModelPoint, Program, Rewritten, WayBack
from jaxsdp._presolve.rewriting import Outputs, Rewriting
from jaxsdp._presolve.rows import NO_BOUND, drop_idle_rows, merge_repeated_rows, open_bounds
from jaxsdp._presolve.squares import cost_change
from jaxsdp._presolve.substitution import substitute
from jaxsdp._presolve.twins import merge_twins

# This stands for an infinite input, so that sums and products stay numbers in float32 too.
INFINITY = 1e35
# A value of the standard form that is at least this large came from an infinite input.
_FROM_INFINITY = 1e25
# Each round of substitution at least halves a chain of definitions.
_SUBSTITUTION_ROUNDS = 6


class Reading(NamedTuple):
    """A program whose inputs are the parameters, and then a cost change for each row of `held`."""

    program: Program
    held: Matrix  # This is the part of a quadratic form whose factor is held fixed; see `squares`.


class Inputs(NamedTuple):
    """The values in a model's request."""

    parameters: Numeric
    cost_change: Numeric | None = None  # These are zeros that carry a derivative; see `squares`.


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class StandardAnswer:
    """The standard form that was solved, and its answer before the way back."""

    structure: Structure
    answer: Answer


class ModelResult(NamedTuple):
    """The point in a model's answer.

    The answer's status is PRIMAL_INFEASIBLE for an infeasible model, and DUAL_INFEASIBLE for an
    unbounded one, whichever form was solved.
    """

    x: Numeric
    z: Numeric
    state: Warm  # The next call can start from this.
    standard: StandardAnswer | None  # A traced call has none.


class Verdict(NamedTuple):
    """A point's error on the model, and the model's objective there."""

    error: Array
    value: Numeric


class _Posed(NamedTuple):
    """The values of all symbols for one call, and the standard form at those."""

    symbols: Numeric
    values: Values
    offset: Any


class Presolver:
    """Rewrite a program step by step, and collect the ways back."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.ways_back: list[WayBack] = []

    def apply(self, rewriting: Callable[[Program], Rewritten | None]) -> bool:
        """Apply a rewriting, and return whether it found something to do."""
        rewritten = rewriting(self.program)
        if rewritten is None:
            return False
        self.program = rewritten.program
        self.ways_back.append(rewritten.way_back)
        return True


class Chain(Rewriting):
    """The rewritings that take one program to a standard form.

    Args:
        read: Gives the program. If its argument is true, the program's weights must be constants.
        is_smoothed: Whether to skip the rewritings that would move the central path.
        first: A chain of the same program that has squared a norm. That can cost digits, so this
            chain is its fallback, and keeps the norm as a cone.

    Attributes:
        form: The primal or dual form of the rewritten program.
        structure: The structure of that form.
        constants: The values of that form, with NaN for those that depend on parameters.
        squares_a_norm: Whether the chain has squared a norm, and so needs a fallback.
    """

    def __init__(
        self, read: Callable[[bool], Reading], is_smoothed: bool, first: "Chain | None" = None
    ) -> None:
        self._is_smoothed = is_smoothed
        self._first = first
        self.squares_a_norm = False
        # Weights that are parameters stay as they are, unless no form of a fair size takes them.
        for needs_constant_weights in (False, True):
            reading = read(needs_constant_weights)
            presolver = Presolver(reading.program)
            self._presolve(presolver)
            form = self._choose_form(presolver.program)
            if form is not None:
                break
        assert form is not None

        self._program = reading.program
        self._held = reading.held
        self._domains = find_domains(reading.program)
        self._ways_back = presolver.ways_back
        self._rows_left = len(presolver.program.h)
        self._variables_left = len(presolver.program.c)
        self.form: Form = form
        self.structure = form.standard.structure
        self.constants = form.standard.known
        self.parameter_count = reading.program.symbols.inputs - reading.held.shape[0]

    def _presolve(self, presolver: Presolver) -> None:
        may_move_path = not self._is_smoothed
        if may_move_path:
            presolver.apply(recognise_hermitian)
        presolver.apply(drop_idle_rows)
        if may_move_path and self._first is None:
            self.squares_a_norm = presolver.apply(square_the_norm)
        for _ in range(_SUBSTITUTION_ROUNDS):
            if not presolver.apply(substitute):
                break
        presolver.apply(drop_idle_rows)
        if may_move_path:
            presolver.apply(merge_twins)
            presolver.apply(merge_repeated_rows)
        presolver.apply(open_bounds)

    def _choose_form(self, program: Program) -> Form | None:
        return smaller_form(program)

    def __str__(self) -> str:
        rows = len(self._program.h)
        variables = len(self._program.c)
        return (
            f"Presolve removed {rows - self._rows_left} of {rows} rows and "
            f"{variables - self._variables_left} of {variables} variables, "
            f"and takes the {self.form.name} form."
        )

    # The way to the standard form

    def forward(self, request: Request) -> Request[Values]:
        posed = self._pose(request.values)
        return request._replace(values=posed.values, offset=without_derivatives(posed.offset))

    def _pose(self, given: Inputs) -> _Posed:
        """Evaluate the standard form. Invalid parameters make C NaN, so the solve refuses them.

        A parameter is invalid if it is NaN, or if it is infinite and not only in an open bound.
        """
        parameters, change = on_host(given)
        xp = arrays_of(parameters)
        standard = self.form.standard
        has_nan = xp.isnan(parameters).any()
        has_infinity = xp.isinf(parameters).any()
        # NaN is kept out of the products, where it would reach the gradients that a batch shares.
        finite = xp.where(xp.isinf(parameters), xp.sign(parameters) * INFINITY, parameters)
        inputs = xp.where(has_nan, 0, finite)
        if change is None:
            change = xp.zeros(self._held.shape[0], inputs.dtype)
        symbols = self._program.symbols.evaluate(xp.concatenate([inputs, change]))
        values = standard.values(symbols)

        if len(parameters):
            sources = (standard.C, standard.A, standard.b, standard.Q)
            huge_parts = sum(
                (xp.abs(part) >= _FROM_INFINITY).any()
                for part, source in zip(values, sources, strict=True)
                if source is not None and source.linear.nnz
            )
            is_invalid = has_nan | (has_infinity & (huge_parts > 0))
            values = values._replace(C=xp.where(is_invalid, np.nan, values.C))
        return _Posed(symbols, values, offset=standard.offset.at(symbols)[0])

    # The way back

    def back(self, request: Request[Inputs], answer: Answer) -> Answer[ModelResult]:
        """Take the point back to the model, and judge it again on the model's own rows."""
        answer = on_host(answer._replace(Z=as_variables(answer.Z)))
        symbols = self._pose(request.values).symbols
        xp = arrays_of(symbols, answer.status)
        # A failed solve's NaN must not reach the gradients that a batch shares.
        Z = jax.tree.map(lambda part: xp.where(xp.isfinite(part), part, 0), answer.Z)
        symbols = xp.asarray(symbols)
        point = self._point(symbols, Z, answer.status)

        error, value = self._judge(on_host(request), symbols, point, answer)
        status = demoted(answer.status, error, on_host(request.tol))
        is_infeasible = answer.status == self.form.infeasible.value
        status = xp.where(is_infeasible, Status.PRIMAL_INFEASIBLE.value, status)
        is_unbounded = answer.status == self.form.unbounded.value
        status = xp.where(is_unbounded, Status.DUAL_INFEASIBLE.value, status)

        if self._first is None:
            state = Warm(without_derivatives(Z), answer.status)
        else:
            # The next call begins with the first chain, which has no use for this form's point.
            state = self._first.cold_start(symbols.dtype)
        standard = None if is_traced(answer) else StandardAnswer(self.structure, answer)
        result = ModelResult(x=point.x, z=point.z, state=state, standard=standard)
        shown = xp.where(is_solved(status), value, shown_value(status, without_derivatives(value)))
        judged = answer._replace(Z=result, primal_objective=shown, dual_objective=shown)
        return judged.with_status(status.astype("int32"), error)

    def _point(self, symbols: Numeric, Z: Variables, status: Numeric) -> ModelPoint:
        """Turn a point of the standard form into a point of the model's own program."""
        cost_weight = (status != self.form.infeasible.value).astype(symbols.dtype)
        point = self.form.point(symbols, Z, cost_weight)
        # The form may have added the row 1 ≥ 0; see `with_a_block`.
        point = point._replace(z=point.z[: self._rows_left])
        for way_back in reversed(self._ways_back):
            point = way_back(symbols, point)
        if self._domains is not None:
            point = point._replace(x=self._domains.clip(point.x))
        return point

    def _judge(
        self, request: Request[Inputs], symbols: Numeric, point: ModelPoint, answer: Answer
    ) -> Verdict:
        """Measure the point on the model. Its error is at least that of the standard form."""
        xp = arrays_of(symbols)
        program = self._program
        evidence = model_evidence(
            program, *without_derivatives((symbols, point)), has_gap=not self._is_smoothed
        )
        value: Any = objective(program, symbols, point.x)
        if xp is not np and not self._is_smoothed:
            # An optimal value has the Lagrangian's derivative, which needs no linear solve.
            value = optimal_value(partial(lagrangian, program), value, symbols, (point.x, point.z))
        change = request.values.cost_change
        if change is not None:
            # Through the cost the value has gained xᵀ·dP·x, but ½xᵀPx changes by only half of it.
            value -= (change * point.x).sum() / 2
        error = xp.maximum(unit_free_error(evidence, request.tol), answer.error)
        return Verdict(error=error, value=value)

    # Warm starts

    @property
    def point_sizes(self) -> tuple[int, int]:
        """Return the lengths of X and y in the standard form."""
        return len(self.constants.C), self.structure.m

    def cold_start(self, dtype: np.dtype) -> Warm:
        """Return a warm start of this form's shapes that every method ignores."""
        return cold_start(*self.point_sizes, dtype)

    def warm(self, warm: Warm) -> Warm | None:
        """Pass a warm start on if it fits. It is a point of the model's first standard form."""
        fits = self._first is None and (warm.Z.X.shape[-1], warm.Z.y.shape[-1]) == self.point_sizes
        return warm if fits else None

    # Derivatives

    def direction(self, request: Request[Inputs], change: Numeric | None) -> Values | None:
        """Return how the values change with the parameters, by default in a random direction."""
        parameters = on_host(request.values.parameters)
        xp = arrays_of(parameters)
        sizes = xp.where(absolute(parameters) < NO_BOUND, absolute(parameters), 0)
        sizes = xp.where(parameters == 0, usual_size(sizes), sizes)
        random_change = sizes * noise(0, sizes.shape, sizes.dtype, xp)
        return call(
            _values_change, (self,), parameters, random_change if change is None else change
        )

    def read(self, request: Request[Inputs], outputs: Outputs | None) -> Variables | None:
        """Return a mask of the entries of X, y and S that the outputs depend on."""
        if outputs is None:
            return None
        return call(_read_entries, (self, outputs), on_host(request.values.parameters))

    def revised(self, request: Request[Inputs], answer: Callable[[], Answer]) -> Request[Inputs]:
        """Add the change dP·x of the cost, if part of a quadratic form is held; see `squares`."""
        if not len(self._held.row):
            return request
        x = self.back(without_derivatives(request), answer()).Z.x
        change = cost_change(self._held, self._pose(request.values).symbols, x)
        return request._replace(values=request.values._replace(cost_change=change))

    def reads_outside(self, support: np.ndarray, outputs: Outputs) -> bool:
        """Return whether the outputs depend on entries of X outside the given places."""
        posed = self._pose(Inputs(np.ones(self.parameter_count)))
        # A NaN in each of those entries spreads to whatever depends on it.
        X = np.full(len(posed.values.C), np.nan)
        X[support] = 1
        Z = Variables.of(X, posed.values.b, np.zeros_like(X))
        point = self._point(np.ones_like(posed.symbols), Z, np.asarray(Status.OPTIMAL, np.int32))
        return any(np.isnan(output).any() for output in outputs(point.x, point.z))


def cold_start(length: int, m: int, dtype: np.dtype) -> Warm:
    """Return a warm start that every method ignores, with X and y of these lengths."""
    X = np.zeros(length, dtype)
    return Warm(Variables.of(X, np.zeros(m, dtype), X), np.asarray(Status.INVALID_INPUT, np.int32))


def _read_entries(chain: Chain, outputs: Outputs, parameters: Array) -> Variables:
    """Mark with 1 the entries of X, y and S in which a random sum of the outputs has a slope."""
    posed = chain._pose(Inputs(parameters))
    C = posed.values.C
    b = posed.values.b

    def random_sum(Z: Variables) -> Array:
        point = chain._point(posed.symbols, Z, jnp.int32(Status.OPTIMAL.value))
        total = 0 * C.sum()
        for seed, output in enumerate(outputs(point.x, point.z)):
            entries = (output.real + output.imag).ravel()
            total = total + entries @ noise(seed, entries.shape, b.dtype)
        return total

    origin = Variables(X=jnp.zeros_like(C), y=jnp.zeros_like(b), S=jnp.zeros_like(C))
    slopes = jax.grad(random_sum)(origin)
    return jax.tree.map(lambda part: (part != 0).astype(b.dtype), slopes)


def _values_change(chain: Chain, parameters: Array, change: Array) -> Values:
    """Differentiate the standard form's values along a change of the parameters."""

    def values(parameters: Array) -> Values:
        return jax.tree.map(jnp.asarray, chain._pose(Inputs(parameters)).values)

    _, values_change = jax.jvp(values, (parameters,), (change,))
    return values_change
