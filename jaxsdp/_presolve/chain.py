"""From a model's program to a problem in standard form, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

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

Apply = Callable[
    [Callable[[Program], Rewritten]], bool
]  # rewrites the program at hand, and says whether it has

# Stands for an infinite input, so that sums and products stay numbers in float32 too. What is past the second
# figure in the standard form came from one.
INFINITY = 1e35
_FROM_INFINITY = 1e25
_SUBSTITUTION_ROUNDS = 6  # each at least halves a chain of definitions


class Reading(NamedTuple):
    """A program whose inputs are the parameters, and then a change of the cost for each row of `held`."""

    program: Program
    held: Matrix  # see `squares`


class Inputs(NamedTuple):
    """The values of a model's request."""

    parameters: Numeric
    cost_change: Numeric | None = None  # zeros that carry a derivative; see `squares`


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Standard:
    """A standard form and its answer."""

    structure: Structure
    answer: Answer


class ModelResult(NamedTuple):
    """A model's point. PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one."""

    x: Numeric
    z: Numeric
    state: Warm  # to start the next call from
    standard: Standard | None  # in a plain call


class Chain(Rewriting):
    """The rewritings that take one program to a standard form.

    Args:
        read: Gives the program. Its argument asks for one whose weights are constants.
        is_smoothed: Skip the rewritings that would move the central path.
        first: The chain that squares a norm which is the whole objective. That can cost digits, and this one keeps it.
    """

    def __init__(
        self, read: Callable[[bool], Reading], is_smoothed: bool, first: "Chain | None" = None
    ) -> None:
        self._is_smoothed = is_smoothed
        self._first = first
        keeps_norm = first is not None
        form = self._rewrite(read(False), keeps_norm) or self._rewrite(read(True), keeps_norm)
        assert form is not None
        self.form: Form = form
        self.structure = form.standard.structure
        self.constants = form.standard.known
        self.parameter_count = self._program.symbols.inputs - self.held.shape[0]
        self._domains = find_domains(self._program)

    def _rewrite(self, reading: Reading, keeps_norm: bool) -> Form | None:
        self._program, self.held = program, _ = reading
        self._ways_back: list[WayBack] = []

        def apply(rewriting: Callable[[Program], Rewritten]) -> bool:
            nonlocal program
            if rewritten := rewriting(program):
                program = rewritten[0]
                self._ways_back.append(rewritten[1])
            return bool(rewritten)

        self._presolve(apply, keeps_norm)
        self._sizes = [(len(p.h), len(p.c)) for p in (self._program, program)]
        return self._choose_form(program)

    def _choose_form(self, program: Program) -> Form | None:
        return smaller_form(program)

    def _presolve(self, apply: Apply, keeps_norm: bool) -> None:
        may_move = not self._is_smoothed
        if may_move:
            apply(recognise_hermitian)
        apply(drop_idle_rows)
        self.squares_a_norm = may_move and not keeps_norm and apply(square_the_norm)
        for _ in range(_SUBSTITUTION_ROUNDS):
            if not apply(substitute):
                break
        for rewriting in (
            drop_idle_rows,
            *(merge_twins, merge_repeated_rows) * may_move,
            open_bounds,
        ):
            apply(rewriting)

    def __str__(self) -> str:
        (rows, variables), (new_rows, new_variables) = self._sizes
        removed = f"{rows - new_rows} of {rows} rows and {variables - new_variables} of {variables} variables"
        return f"Presolve removed {removed}, and takes the {self.form.name} form."

    def _pose(self, given: Inputs) -> tuple[Numeric, Values, Numeric]:
        """The symbols, and the values and offset of the standard form. Invalid parameters make C NaN."""
        parameters, change = on_host(given)
        xp = arrays_of(parameters)
        standard = self.form.standard
        # NaN is kept out of the products, where it would reach the gradients that a batch shares.
        has_nan = xp.isnan(parameters).any()
        has_infinity = xp.isinf(parameters).any()
        inputs = xp.where(
            has_nan, 0, xp.where(xp.isinf(parameters), xp.sign(parameters) * INFINITY, parameters)
        )
        change = xp.zeros(self.held.shape[0], inputs.dtype) if change is None else change
        symbols = self._program.symbols.evaluate(xp.concatenate([inputs, change]))
        values = standard.values(symbols)
        varying = [
            value
            for value, source in zip(values, standard[1:5], strict=True)
            if source and source.linear.nnz
        ]
        is_huge = sum((absolute(value) >= _FROM_INFINITY).any() for value in varying) > 0  # type: ignore[arg-type, misc]
        C = (
            xp.where(has_nan | (has_infinity & is_huge), np.nan, values.C)
            if len(parameters)
            else values.C
        )
        return symbols, values._replace(C=C), standard.offset.at(symbols)[0]

    def _point(self, symbols: Numeric, Z: Variables, status: Numeric) -> ModelPoint:
        point = self.form.point(
            symbols, Z, (status != self.form.infeasible.value).astype(symbols.dtype)
        )
        point = point._replace(z=point.z[: self._sizes[1][0]])
        for way_back in reversed(self._ways_back):
            point = way_back(symbols, point)
        return point if self._domains is None else point._replace(x=self._domains.clip(point.x))

    def forward(self, request: Request[Inputs]) -> Request[Values]:
        _, values, offset = self._pose(request.values)
        return request._replace(values=values, offset=without_derivatives(offset))  # type: ignore[arg-type, return-value]

    def back(self, request: Request[Inputs], answer: Answer) -> Answer[ModelResult]:
        """The point is judged again on the model's own rows."""
        answer = on_host(answer._replace(Z=as_variables(answer.Z)))
        symbols = self._pose(request.values)[0]
        xp = arrays_of(symbols, answer.status)
        status = answer.status
        # A failed solve's NaN must not reach the gradients that a batch shares.
        Z = jax.tree.map(lambda part: xp.where(xp.isfinite(part), part, 0), answer.Z)
        point = self._point(symbols := xp.asarray(symbols), Z, status)
        error, value = self._judge(on_host(request), symbols, point, answer)
        earned = demoted(status, error, on_host(request.tol))
        earned = xp.where(
            status == self.form.infeasible.value, Status.PRIMAL_INFEASIBLE.value, earned
        )
        earned = xp.where(status == self.form.unbounded.value, Status.DUAL_INFEASIBLE.value, earned)
        state = (
            self._first.cold_start(symbols.dtype)
            if self._first
            else Warm(without_derivatives(Z), status)
        )
        result = ModelResult(
            point.x, point.z, state, None if is_traced(answer) else Standard(self.structure, answer)
        )
        value = xp.where(is_solved(earned), value, shown_value(earned, without_derivatives(value)))
        judged = answer._replace(Z=result, primal_objective=value, dual_objective=value)
        return judged.with_status(earned.astype("int32"), error)

    def _judge(
        self, request: Request[Inputs], symbols: Numeric, point: ModelPoint, answer: Answer
    ) -> tuple[Array, Array]:
        """The point's error and its objective."""
        xp = arrays_of(symbols)
        (x, z, _) = point
        given = request.values
        evidence = model_evidence(
            self._program, *without_derivatives((symbols, point)), not self._is_smoothed
        )
        if xp is np or self._is_smoothed:
            value = objective(self._program, symbols, x)
        else:
            value = optimal_value(
                partial(lagrangian, self._program),
                objective(self._program, symbols, x),
                symbols,
                (x, z),
            )
        if given.cost_change is not None:  # the cost holds all of dP·x, and the objective only half
            value -= (given.cost_change * x).sum() / 2
        return xp.maximum(unit_free_error(evidence, request.tol), answer.error), value  # type: ignore[return-value]

    @property
    def point_sizes(self) -> tuple[int, int]:
        """Those of X and y in the standard form."""
        return len(self.constants.C), self.structure.m

    def cold_start(self, dtype: np.dtype) -> Warm:
        return cold_start(*self.point_sizes, dtype)

    def warm(self, warm: Warm) -> Warm | None:
        """A model's warm start is a point of its first standard form."""
        return (
            None
            if self._first or (warm.Z.X.shape[-1], warm.Z.y.shape[-1]) != self.point_sizes
            else warm
        )

    def direction(self, request: Request[Inputs], change: Numeric | None) -> Values | None:
        """That of the given change of the parameters, or of a random one."""
        parameters = on_host(request.values.parameters)
        xp = arrays_of(parameters)
        sizes = xp.where(absolute(parameters) < NO_BOUND, absolute(parameters), 0)
        move = xp.where(parameters == 0, usual_size(sizes), sizes) * noise(
            0, sizes.shape, sizes.dtype, xp
        )
        return call(_values_change, (self,), parameters, move if change is None else change)

    def read(self, request: Request[Inputs], outputs: Outputs | None) -> Variables | None:
        return outputs and call(_read_entries, (self, outputs), on_host(request.values.parameters))

    def revised(self, request: Request[Inputs], answer: Callable[[], Answer]) -> Request[Inputs]:
        if not len(self.held.row):
            return request
        x = self.back(without_derivatives(request), answer()).Z.x
        change = cost_change(self.held, self._pose(request.values)[0], x)  # type: ignore[arg-type]
        return request._replace(values=request.values._replace(cost_change=change))

    def reads_outside(self, support: np.ndarray, outputs: Outputs) -> bool:
        """Whether the outputs depend on entries of X outside these places."""
        symbols, values, _ = self._pose(Inputs(np.ones(self.parameter_count)))
        X = np.full(len(values.C), np.nan)
        X[support] = 1
        x, z, _ = self._point(
            np.ones_like(symbols),
            Variables.of(X, values.b, np.zeros_like(X)),
            np.zeros((), np.int32),
        )
        return any(np.isnan(output).any() for output in outputs(x, z))


def cold_start(length: int, m: int, dtype: np.dtype) -> Warm:
    """A warm start that every method ignores."""
    X = np.zeros(length, dtype)
    return Warm(Variables.of(X, np.zeros(m, dtype), X), np.asarray(Status.INVALID_INPUT, np.int32))


def _read_entries(chain: Chain, outputs: Outputs, parameters: Array) -> Variables:
    """Those that a random sum of the outputs depends on."""
    symbols, (C, _, b, _), _ = chain._pose(Inputs(parameters))

    def total(Z: Variables) -> Array:
        parts = (
            part.real + part.imag for part in outputs(*chain._point(symbols, Z, jnp.int32(0))[:2])
        )
        return sum(
            (part.ravel() @ noise(k, (part.size,), b.dtype) for k, part in enumerate(parts)),
            0 * C.sum(),
        )

    slopes = jax.grad(total)(Variables(*map(jnp.zeros_like, (C, b, C))))
    return jax.tree.map(lambda part: (part != 0).astype(b.dtype), slopes)


def _values_change(chain: Chain, parameters: Array, move: Array) -> Values:
    return jax.jvp(
        lambda given: jax.tree.map(jnp.asarray, chain._pose(Inputs(given))[1]),
        (parameters,),
        (move,),
    )[1]
