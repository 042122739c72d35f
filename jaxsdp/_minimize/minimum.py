"""The result of `minimize`, and its messages."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from jaxsdp._backend.tracing import Numeric, PyTree, are_known, pytree, static
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.results import Warm
from jaxsdp._data.status import MESSAGES, Cause, Status, explain, named, tally
from jaxsdp._minimize.kinks import Kink
from jaxsdp._minimize.screening import decoded

_MESSAGES = {
    Status.PRIMAL_INFEASIBLE: (
        "No x meets the constraints. The duals are the proof: their inner products with the "
        "constraints' arguments add up to -1 or less at every x. Their large entries point to the "
        "constraints that conflict."
    ),
    Status.DUAL_INFEASIBLE: (
        "The objective has no lower bound if any x is feasible. Look for a missing constraint."
    ),
    Status.STALLED: "Progress ended at an error of {error:.1e}.",
    Status.INVALID_INPUT: "A traced tol or smoothing is out of range. Nothing was solved.",
}
_NOT_ATTAINED = (
    " The constraints force part of a matrix to vanish. x and the value are right, but the dual's "
    "optimum is not attained by any duals that were found."
)
_DRIFT = (
    "the {} amplifies round-off, so its states differ from those that were solved for; stabilise "
    "it by feedback, or make the states variables and the dynamics a zero constraint"
)
_JUMP = "the model is not convex: its values jump or bend downwards at the {}"
_MANUAL = 'the manual lists it (docs/minimize.md, "What may be written")'
# This advice is for the operations that were taken for smooth, by the first word of their names.
_ADVICE = {
    "argmax": "Write max(v) for v[argmax(v)].",
    "argmin": "Write min(v) for v[argmin(v)].",
    "eigh": (
        "Bound all eigenvalues by one scalar, as in nonneg(eigvalsh(X) - t), and not by a vector, "
        "or write psd(X - t * eye(n))."
    ),
}
_CAUSES = {
    Cause.NEGATIVE_CURVATURE: (
        "the model is not convex: it shows negative curvature at a feasible point"
    ),
    Cause.NOISY_HESSIAN: (
        "the functions are too ill-conditioned for this precision, and round-off spoils their "
        "Hessian"
    ),
    Cause.NOT_FINITE_AT_START: (
        "{} is not finite at x0, or its gradient is not; x0 must lie inside its domain"
    ),
    Cause.FALLS_WITHOUT_BOUND: (
        "the objective keeps falling as x runs away, so it seems to have no lower bound"
    ),
    Cause.NO_FEASIBLE_POINT: "no point was found that meets {}",
    Cause.NOT_FINITE: "{} holds NaN or infinity; only a bound in nonneg may be infinite",
    Cause.NOT_SYMMETRIC: (
        "{} is not symmetric or Hermitian; mark a matrix variable with Symmetric or Hermitian"
    ),
    Cause.DISAGREES: (
        "{} is not affine, although its derivative is constant; it has a jump or hides a derivative"
    ),
    Cause.WRONG_SIGN: (
        "the {} has the wrong sign; write a convex model so that each of its kinks is convex too"
    ),
    Cause.MISREAD: f"a kink was read as another function; write it as {_MANUAL}",
    Cause.ON_A_KINK: "the point lies on a kink of which the solver saw only one side",
    Cause.ABOVE_CHORD: "the model is not convex: its values between two feasible points show that",
    Cause.BEATEN: "a feasible point is better, so the model is not convex or hides a derivative",
    Cause.FALSE_PROOF: (
        "no feasible point was found, but a constraint is not concave, so there may be one"
    ),
}


@dataclass(frozen=True)
class Names:
    """What a message may name. None is compared, so like models give one pytree structure."""

    rules: tuple[str, ...] = field(compare=False)
    lifted: tuple[str, ...] = field(compare=False)
    kept: tuple[str, ...] = field(compare=False)  # the kinks and jumps that were taken for smooth
    comparisons: tuple[str, ...] = field(compare=False)  # those at which a function may jump

    def describe(self, code: int) -> str:
        """Put a cause and its culprit into words."""
        cause, number = decoded(code)
        if cause is Cause.WRONG_SIGN:
            name = self.lifted[number] if number < len(self.lifted) else "kink"
            return (_DRIFT if name.startswith(Kink.STATES.value) else _CAUSES[cause]).format(name)
        if cause is Cause.ABOVE_CHORD and number:
            is_named = number <= len(self.comparisons)
            return _JUMP.format(self.comparisons[number - 1] if is_named else "comparison")
        functions = *self.rules, "the objective", "the objective or a constraint"
        return _CAUSES[cause].format(functions[number])

    def messages(self, status: Status, code: int) -> dict[Status, str]:
        """Return the templates for `explain`."""
        cause, number = decoded(code)
        messages = MESSAGES | _MESSAGES
        if _explains(cause, status):
            lead = "Stopped after {steps} steps at an error of {error:.1e}"
            lead = "Nothing was solved" if status is Status.INVALID_INPUT else lead
            messages[status] = f"{lead}: {_escaped(self.describe(code))}."
        forms = [name for name in self.lifted if name.startswith(Kink.FORM.value)]
        if forms and (cause is Cause.MISREAD or status is Status.STALLED):
            roots = _escaped(" and the ".join(dict.fromkeys(forms)))
            messages[status] += f" Check that the {roots} has a positive semidefinite matrix."
        names_a_jump = cause is Cause.ABOVE_CHORD and number > 0
        if self.kept and not names_a_jump and _may_be_due_to_a_kink(cause, status):
            kinks = _escaped(" or the ".join(self.kept))
            messages[status] += f" If the {kinks} makes a kink or a jump, write it as {_MANUAL}."
            for operation, advice in _ADVICE.items():
                if f"{operation} at " in kinks:
                    messages[status] += f" {advice}"
        return messages


def _escaped(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _explains(cause: Cause, status: Status) -> bool:
    """Return whether a cause that the evidence suggests is worth telling."""
    if status is Status.NEAR_OPTIMAL:
        return cause is Cause.NOISY_HESSIAN
    if status is Status.MAX_STEPS and cause in (Cause.NO_FEASIBLE_POINT, Cause.NOISY_HESSIAN):
        return False  # More steps may mend these.
    has_failed = status in (Status.MAX_STEPS, Status.STALLED, Status.INVALID_INPUT)
    return has_failed and cause is not Cause.UNKNOWN


def _may_be_due_to_a_kink(cause: Cause, status: Status) -> bool:
    if status is Status.INVALID_INPUT:
        return cause in (Cause.DISAGREES, Cause.ABOVE_CHORD, Cause.NOT_FINITE_AT_START)
    return status in (Status.NEAR_OPTIMAL, Status.MAX_STEPS, Status.STALLED)


@pytree
class Minimum:
    """The best point seen, or a certificate of infeasibility.

    Under `vmap` every field gains the batch axes.

    Attributes:
        x: The variables, in the pytree of `x0`. They are NaN if the model is infeasible, unbounded
            or invalid.
        value: The objective at x, or ±∞. Its derivative needs no linear solve.
        duals: The multipliers, in the pytree of the constraints, with a pair for `soc`. The
            Lagrangian is the objective minus their inner products with the constraints' arguments.
        steps: The number of steps.
    """

    __module__ = "jaxsdp"

    x: PyTree
    value: Array
    duals: PyTree
    steps: Array
    _status: Array
    _error: Array
    _centered: Array  # see `Deferred.code`
    _deferred: Deferred
    _state: tuple[Warm, ...]  # for each way to read the model
    _cause: Array  # see `screening.code`
    _on_face: Numeric
    _names: Names = static()
    _time_limit: float | None = static(default=None)  # if it ended the solve

    @property
    def status(self) -> Any:
        """A `Status`, or an integer array if it is traced or batched.

        PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one.
        """
        return named(self._status)

    @property
    def centered(self) -> Numeric:
        """Whether the derivatives of x can be trusted.

        After a call outside any transformation, reading this runs the check.
        """
        return self._deferred.read(self._centered, self._error)

    @property
    def message(self) -> str:
        """What happened, and what to do next. A batch has one line for each member."""
        if not are_known(self._status, self._error, self.steps, self._cause):
            return explain(self._status, self._error, self.steps, self._time_limit)
        fields = self._status, self._error, self.steps, self._cause, self._on_face
        lines = []
        for status, error, steps, cause, on_face in zip(*map(np.ravel, fields), strict=True):
            messages = self._names.messages(Status(status), int(cause))
            line = explain(status, error, steps, self._time_limit, messages)
            is_not_attained = on_face and status == Status.NEAR_OPTIMAL
            lines.append(line + _NOT_ATTAINED if is_not_attained else line)
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not are_known(self._status, self._error, self.steps, self.value):
            return "Minimum(traced)"
        if self._status.ndim:
            return f"Minimum({tally(self._status)})"
        return (
            f"Minimum({self.status.name}, value={float(self.value):.9g}, steps={int(self.steps)})"
        )
