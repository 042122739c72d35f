"""From a model's program to a problem in standard form, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxsdp._backend.tracing import arrays_of
from jaxsdp._data.judge import own_terms_error
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, demoted, is_solved
from jaxsdp._data.structure import Values
from jaxsdp._presolve.domains import find_domains
from jaxsdp._presolve.evidence import model_evidence
from jaxsdp._presolve.forms import Form, smaller_form
from jaxsdp._presolve.hermitian import recognise_hermitian
from jaxsdp._presolve.idle_rows import drop_idle_rows
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.norm import square_the_norm
from jaxsdp._presolve.open_bounds import open_bounds
from jaxsdp._presolve.program import ModelPoint, Program, Rewritten, WayBack
from jaxsdp._presolve.repeated_rows import merge_repeated_rows
from jaxsdp._presolve.substitution import substitute
from jaxsdp._presolve.twins import merge_twins
from jaxsdp._run.driver import choose
from jaxsdp._run.stages import Answer

# Stands for an infinite input, so that sums and products stay numbers in float32 too. What is past the second
# figure in the standard form came from one.
INFINITY, _FROM_INFINITY = 1e35, 1e25
_SUBSTITUTION_ROUNDS = 6  # each at least halves a chain of definitions


class Reading(NamedTuple):
    """A program whose inputs are the parameters, and then a change of the cost for each row of `held`."""

    program: Program
    held: Matrix  # see `squares`


class ModelAnswer(NamedTuple):
    """A model's result."""

    x: Any
    z: Any
    status: Any  # PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one
    centered: Any
    steps: Any
    solution: Any = None  # in a plain call, the `Solution` of the standard form

    def or_else(self, later: "ModelAnswer") -> "ModelAnswer":
        return choose(later.status < self.status, later, self)


class Chain:
    """The rewritings that one program takes.

    Args:
        read: Gives the program. Its argument asks for one whose weights are constants.
        is_smoothed: Skip the rewritings that would move the central path.
        keeps_norm: Do not square a norm that is the whole objective, which can cost digits.
    """

    def __init__(self, read: Callable[[bool], Reading], is_smoothed: bool, keeps_norm: bool) -> None:
        self._is_smoothed = is_smoothed
        form = self._rewrite(read(False), keeps_norm) or self._rewrite(read(True), keeps_norm)
        assert form is not None
        self.form: Form = form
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

        may_move = not self._is_smoothed
        if may_move:
            apply(recognise_hermitian)
        apply(drop_idle_rows)
        self.squares_a_norm = may_move and not keeps_norm and apply(square_the_norm)
        for _ in range(_SUBSTITUTION_ROUNDS):
            if not apply(substitute):
                break
        for rewriting in drop_idle_rows, *(merge_twins, merge_repeated_rows) * may_move, open_bounds:
            apply(rewriting)
        self._sizes = [(len(p.h), len(p.c)) for p in (self._program, program)]
        return smaller_form(program)

    def __str__(self) -> str:
        (rows, variables), (new_rows, new_variables) = self._sizes
        removed = f"{rows - new_rows} of {rows} rows and {variables - new_variables} of {variables} variables"
        return f"Presolve removed {removed}, and takes the {self.form.name} form."

    def pose(self, parameters: Any, cost_change: Any = None) -> tuple[Any, Values, Any]:
        """The symbols, and the values and offset of the standard form. Invalid parameters make C NaN."""
        xp, standard = arrays_of(parameters), self.form.standard
        # NaN is kept out of the products, where it would reach the gradients that a batch shares.
        has_nan, has_infinity = xp.isnan(parameters).any(), xp.isinf(parameters).any()
        inputs = xp.where(has_nan, 0, xp.where(xp.isinf(parameters), xp.sign(parameters) * INFINITY, parameters))
        if cost_change is None:
            cost_change = xp.zeros(self.held.shape[0], inputs.dtype)
        symbols = self._program.symbols.evaluate(xp.concatenate([inputs, cost_change]))
        values = standard.values(symbols)
        varying: list[Any] = [
            value for value, source in zip(values, standard[1:5], strict=True) if source and source.linear.nnz
        ]
        is_huge = sum((abs(value) >= _FROM_INFINITY).any() for value in varying) > 0
        C = xp.where(has_nan | (has_infinity & is_huge), np.nan, values.C) if len(parameters) else values.C
        return symbols, values._replace(C=C), standard.offset.at(symbols)[0]

    def point(self, symbols: Any, Z: Variables, status: Any) -> ModelPoint:
        point = self.form.point(symbols, Z, (status != self.form.infeasible.value).astype(symbols.dtype))
        point = point._replace(z=point.z[: self._sizes[1][0]])
        for way_back in reversed(self._ways_back):
            point = way_back(symbols, point)
        return point if self._domains is None else point._replace(x=self._domains.clip(point.x))

    def read(self, symbols: Any, answer: Answer, tol: Any) -> ModelAnswer:
        """From the answer of the standard form, judged again on the model's own rows."""
        xp, status, point = arrays_of(symbols), answer.status, self.point(symbols, answer.Z, answer.status)
        judged = (symbols, point) if xp is np else jax.tree.map(lax.stop_gradient, (symbols, point))
        error = own_terms_error(model_evidence(self._program, judged[0], judged[1], not self._is_smoothed))
        earned = demoted(status, error, tol, xp.where)
        earned = xp.where(status == self.form.infeasible.value, Status.PRIMAL_INFEASIBLE.value, earned)
        earned = xp.where(status == self.form.unbounded.value, Status.DUAL_INFEASIBLE.value, earned)
        return ModelAnswer(point.x, point.z, earned.astype("int32"), answer.centered & is_solved(earned), answer.steps)
