"""What a plan is made of, and what the planner may know of a call besides its problem and its options."""

import enum
from typing import NamedTuple

import jax

from jaxsdp._backend.compile import Mode, mode_of
from jaxsdp._backend.devices import current_device
from jaxsdp._backend.machine import device_memory
from jaxsdp._backend.tracing import is_traced, without_derivatives
from jaxsdp._core.method import AnyMethod
from jaxsdp._core.results import Budget, Request, Warm
from jaxsdp._data.low_rank import LowRankPoint
from jaxsdp._data.structure import Structure
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._schur.costs import ACCELERATOR, CPU, Prices

_LEAST_BATCH = 16  # members, from which a batch shares the overhead of a sparse factor's loops
_USUAL_BATCH = (
    256  # all larger batches are planned for this size, and so are all that share a stored program
)


class Origin(enum.Enum):
    ARRAYS = enum.auto()
    FILE = enum.auto()  # so C is zero in the same places in every call
    MODEL_FILE = enum.auto()  # a file whose constraints were given slacks


class Context(NamedTuple):
    is_plain: bool  # the values are known, and no derivative is being taken
    is_known: bool  # the values are known, so Python decides which attempts run
    memory: float  # bytes
    members: int = 1  # of the batch that the call is planned for
    is_spread: bool = False  # the values lie on several devices
    mesh: tuple[tuple[str, int], ...] = ()  # the axes that a factor's rows may be spread over
    warm_columns: int = 0  # of a low-rank warm start
    is_accelerated: bool = False
    may_have_face: bool = True  # false where the planner knows that no entry of b is zero

    @property
    def prices(self) -> Prices:
        if not self.is_accelerated:
            return CPU
        return ACCELERATOR._replace(most_held=self.memory / 8 / 8)

    @staticmethod
    def of(request: Request, warm: Warm | None, members: int = 1, inline: bool = True) -> "Context":
        mode = mode_of(request, without_derivatives(warm))
        is_known = mode.knows_values
        arrays = [
            leaf
            for leaf in jax.tree.leaves(request)
            if isinstance(leaf, jax.Array) and not is_traced(leaf)
        ]
        mesh = jax.sharding.get_abstract_mesh()
        return Context(
            is_plain=mode is Mode.PLAIN,
            is_known=is_known,
            memory=device_memory(),
            members=_USUAL_BATCH
            if members > 1 and (mode is Mode.BATCHED or not inline or members >= _LEAST_BATCH)
            else 1,
            is_spread=any(len(array.devices()) > 1 for array in arrays),
            mesh=()
            if mesh.manual_axes or (mesh.explicit_axes and not is_known)
            else tuple(mesh.shape.items()),
            warm_columns=warm.Z.R.shape[-1]
            if warm is not None and isinstance(warm.Z, LowRankPoint)
            else 0,
            is_accelerated=current_device().platform != "cpu",
        )


class Condition(enum.Enum):
    """When an attempt runs. The first of a plan always does."""

    UNSOLVED = "if unsolved"
    FALLS_SHORT = "if stalled"  # progress has ended short of the tolerance
    WANTS_REPEAT = "if it asks"  # the attempt before does


class Route(NamedTuple):
    """A form of the problem. The attempts that share one also share their way back to an answer."""

    rewritings: tuple[Rewriting, ...]
    structure: Structure  # after the rewritings
    method: AnyMethod  # which concludes and differentiates, whichever method found the point
    is_spread: bool = False  # over the caller's mesh


class Attempt(NamedTuple):
    name: str
    route: Route
    method: AnyMethod | None  # None searches for a certificate near the best point of the route
    condition: Condition = Condition.UNSOLVED
    budget: Budget = Budget()
