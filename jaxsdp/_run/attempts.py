"""What a plan is made of."""

import enum
from typing import NamedTuple

from jaxsdp._core.method import AnyMethod
from jaxsdp._core.results import Budget
from jaxsdp._data.structure import Structure
from jaxsdp._presolve.rewriting import Rewriting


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
