"""The parts of a plan, and what the planner knows of a call besides its problem and its options.

A plan is a list of attempts. Each runs one method on a route, which is the problem after some
rewritings, and each has a condition that says whether it is still needed.
"""

import enum
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxsdp._backend.compile import Mode, mode_of
from jaxsdp._backend.devices import current_device
from jaxsdp._backend.machine import device_memory
from jaxsdp._backend.tracing import Numeric, is_traced, on_host, without_derivatives
from jaxsdp._core.method import AnyMethod
from jaxsdp._core.results import Answer, Budget, Ending, Request, Warm
from jaxsdp._data.low_rank import LowRankPoint
from jaxsdp._data.status import falls_short, is_final
from jaxsdp._data.structure import Structure, Values, with_dense_cost
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.cost_forms import DenseCost
from jaxsdp._schur.costs import ACCELERATOR, CPU, Prices

Rewritings = tuple[Rewriting, ...]

_LEAST_BATCH = 16  # members, from which a batch shares the overhead of a sparse factor's loops
# All larger batches are planned for this size, and so are all that share a stored program.
_USUAL_BATCH = 256
# A dense factor is preferred only while it takes this share of an accelerator's memory, in float64.
# That leaves half to the rest of the solve, even in a batch of four times the usual size.
_DENSE_MEMORY_SHARE = 1 / 8


class Origin(enum.Enum):
    """Where a problem comes from."""

    ARRAYS = enum.auto()
    FILE = enum.auto()  # Then C is zero in the same places in every call.
    MODEL_FILE = enum.auto()  # a file whose constraints were given slacks


class Context(NamedTuple):
    """The kind of call, and the device that it runs on."""

    is_plain: bool  # whether the values are known, and no derivative is being taken
    is_known: bool  # whether the values are known, so that Python decides which attempts run
    memory: float  # bytes
    members: int = 1  # of the batch that the call is planned for
    is_spread: bool = False  # whether the values lie on several devices
    mesh: tuple[tuple[str, int], ...] = ()  # the axes that a low-rank factor may be spread over
    warm_columns: int = 0  # of a low-rank warm start
    is_accelerated: bool = False
    may_have_face: bool = True  # false where the planner knows that no entry of b is zero

    @property
    def prices(self) -> Prices:
        if not self.is_accelerated:
            return CPU
        return ACCELERATOR._replace(most_held=_DENSE_MEMORY_SHARE * self.memory / 8)

    @staticmethod
    def of(request: Request, warm: Warm | None, members: int = 1, inline: bool = True) -> "Context":
        """Describe the current call. `members` is the size of its batch, where that is known."""
        mode = mode_of(request, without_derivatives(warm))
        shares_programs = mode is Mode.BATCHED or not inline
        is_batch = members >= _LEAST_BATCH or (members > 1 and shares_programs)
        known_arrays = [
            leaf
            for leaf in jax.tree.leaves(request)
            if isinstance(leaf, jax.Array) and not is_traced(leaf)
        ]
        mesh = jax.sharding.get_abstract_mesh()
        can_spread = not mesh.manual_axes and (mode.knows_values or not mesh.explicit_axes)
        warm_columns = 0
        if warm is not None and isinstance(warm.Z, LowRankPoint):
            warm_columns = warm.Z.R.shape[-1]
        return Context(
            is_plain=mode is Mode.PLAIN,
            is_known=mode.knows_values,
            memory=device_memory(),
            members=_USUAL_BATCH if is_batch else 1,
            is_spread=any(len(array.devices()) > 1 for array in known_arrays),
            mesh=tuple(mesh.shape.items()) if can_spread else (),
            warm_columns=warm_columns,
            is_accelerated=current_device().platform != "cpu",
        )


class Form(NamedTuple):
    """A standard form of the problem while it is being planned, and what is known of it."""

    rewritings: Rewritings  # that lead to it
    structure: Structure
    constants: Values  # with NaN for the values that are not known
    has_fixed_zeros: bool  # whether C is zero in the same places in every call
    answers_with_y: bool = False  # whether y holds a model's variables

    @property
    def has_known_constraints(self) -> bool:
        return bool(np.isfinite(self.constants.A).all() and np.isfinite(self.constants.b).all())

    def after(self, *rewritings: Rewriting) -> "Form":
        return self._replace(rewritings=(*self.rewritings, *rewritings))

    def with_dense_cost(self) -> "Form":
        if self.structure.cost is None:
            return self
        structure, constants = with_dense_cost(self.structure, self.constants)
        dense = self.after(DenseCost(self.structure))
        return dense._replace(structure=structure, constants=constants)


class Condition(enum.Enum):
    """When an attempt runs. The first of a plan always does. `verbose` prints the values."""

    UNSOLVED = "if unsolved"
    FALLS_SHORT = "if stalled"  # Progress has ended short of the tolerance.
    WANTS_REPEAT = "if it asks"  # The attempt before has asked for a repeat.

    def holds_for(self, result: Ending | Answer) -> Numeric:
        if self is Condition.WANTS_REPEAT:
            return on_host(cast(Ending, result).wants_repeat)
        status = on_host(result.status)
        # An answer on a face has not stalled there, but the whole problem may yet give its y.
        on_face = result.holds_only_on_face if isinstance(result, Answer) else np.asarray(False)
        if self is Condition.FALLS_SHORT:
            return falls_short(status) & ~on_face
        return ~is_final(status) | on_face


class Route(NamedTuple):
    """A form of the problem. The attempts that share one also share their way back to an answer."""

    rewritings: Rewritings
    structure: Structure  # after the rewritings
    method: AnyMethod  # that concludes and differentiates, whichever method has found the point
    is_spread: bool = False  # over the caller's mesh


class Attempt(NamedTuple):
    name: str
    route: Route
    method: AnyMethod | None  # None searches for a certificate near the best point of the route.
    condition: Condition = Condition.UNSOLVED
    budget: Budget = Budget()  # An attempt with a finite budget is a trial.


def certificate_search(route: Route) -> Attempt:
    return Attempt("a search for a certificate", route, None)
