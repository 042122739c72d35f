"""What the driver asks of a method."""

from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
from jax import Array, lax

from jaxsdp._backend.tracing import vary_together
from jaxsdp._core.loop import State
from jaxsdp._core.results import Answer, Budget, Ending, Request, Warm
from jaxsdp._core.steps import Stepper
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values

Tables = TypeVar("Tables")  # index arrays that a method plans from the pattern
T = TypeVar("T")  # its data during a solve
Z = TypeVar("Z")  # its point at the end of one


class Cost(NamedTuple):
    step: float  # the most nanoseconds that a step is expected to take
    largest_order: int  # of the matrices that LAPACK gets whole
    is_heavy: bool = False  # its own loops run so long that XLA's best code is worth the wait


class Start(NamedTuple, Generic[Z]):
    warm: Any  # from `warm_start`
    earlier: Ending[Z] | None  # of the attempt before, which counts only if it `wants_repeat`
    budget: Budget


class Method(Stepper[T], Protocol[Tables, T, Z]):
    """Only `tables`, `cost` and `warm_start` run outside the compiled programs."""

    name: ClassVar[str]

    def tables(self, structure: Structure, solves: bool = True) -> Tables:
        """Without `solves`, only what `search` and `conclude` need."""

    def cost(self, structure: Structure) -> Cost: ...

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> object:
        """The warm start in the form that `begin` takes."""

    def begin(
        self, max_steps: int, tables: Tables, request: Request, start: Start[Z]
    ) -> tuple[T, State]: ...

    def resumed(self, task: T) -> T:
        """The whole task. The one from `begin` holds no code, since its outline is stored."""

    def end(self, task: T, state: State) -> Ending[Z]: ...

    def search(self, tables: Tables, request: Request, ending: Ending[Z]) -> Ending[Z]:
        """After a failed solve, a certificate if one is found, and otherwise the same ending."""

    def conclude(self, tables: Tables, request: Request, ending: Ending[Z]) -> Answer:
        """The answer in the caller's terms, judged on the caller's data."""

    def differentiate(
        self, tables: Tables, request: Request, ending: Ending[Z], answer: Answer
    ) -> Answer:
        """The same answer, as a differentiable function of the request."""

    def probe(
        self,
        tables: Tables,
        request: Request,
        ending: Ending[Z],
        direction: Values | None,
        read: Variables | None,
    ) -> tuple[Array, Array]:
        """The evidence for `is_centered`, from the derivative along a change of the values, or along a random cost.

        `read` is not zero at the entries whose derivatives matter. None stands for all of X.
        """


AnyMethod = Method[Any, Any, Any]


def received(tables: object, request: Request, *others: object) -> tuple:
    """Inside a caller's jit these may be constants. A barrier keeps XLA from folding them, which is slow.

    Each value has its own, since a barrier gives a tangent to all that it holds if one has any.
    """
    return vary_together(
        (lax.optimization_barrier(tables), jax.tree.map(lax.optimization_barrier, request), *others)
    )
