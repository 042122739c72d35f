"""What the driver asks of a method.

An attempt calls `begin`, runs the loop, and calls `end`. The best of the endings then goes to
`search` if it has failed, to `conclude`, and to `differentiate` and `probe` if those are needed.
"""

from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
from jax import Array, lax

from jaxsdp._backend.tracing import vary_together
from jaxsdp._core.loop import State
from jaxsdp._core.results import Answer, Budget, Ending, Request, Warm
from jaxsdp._core.steps import Stepper
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values

Tables = TypeVar("Tables")  # the index arrays that a method plans from the pattern
T = TypeVar("T")  # the method's task: all that stays the same through a solve
Z = TypeVar("Z")  # the method's point at the end of a solve


class Cost(NamedTuple):
    """What the driver needs to know about the size of a method's work."""

    step: float  # the most nanoseconds that a step is expected to take
    largest_order: int  # of the matrices that LAPACK gets whole
    is_heavy: bool = False  # The method's own loops run so long that XLA's best code pays off.


class Start(NamedTuple, Generic[Z]):
    """What an attempt starts from."""

    warm: Any  # the result of `Method.warm_start`
    earlier: Ending[Z] | None  # of the previous attempt; it is used only if it `wants_repeat`
    budget: Budget


class Method(Stepper[T], Protocol[Tables, T, Z]):
    """A way to solve a problem.

    `tables`, `cost` and `warm_start` run in Python. The others run inside compiled programs.
    """

    name: ClassVar[str]

    def tables(self, structure: Structure, solves: bool = True) -> Tables:
        """Plan the index arrays. Without `solves`, plan only what `search` and `conclude` need."""

    def cost(self, structure: Structure) -> Cost: ...

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> object:
        """Convert the caller's warm start, or its absence, to the form that `begin` takes."""

    def begin(
        self, max_steps: int, tables: Tables, request: Request, start: Start[Z]
    ) -> tuple[T, State]:
        """Scale the problem, and return the task and the loop's first state.

        The task holds no code, since its pytree structure is stored with the compiled program.
        """

    def resumed(self, task: T) -> T:
        """Put back into a task the code that `begin` left out."""

    def end(self, task: T, state: State) -> Ending[Z]:
        """Turn the loop's last state into a result."""

    def search(self, tables: Tables, request: Request, ending: Ending[Z]) -> Ending[Z]:
        """Look for a certificate after a failed solve. Return the same ending if none is found."""

    def conclude(self, tables: Tables, request: Request, ending: Ending[Z]) -> Answer:
        """Return the answer in the caller's units and order, judged on the caller's data."""

    def differentiate(
        self, tables: Tables, request: Request, ending: Ending[Z], answer: Answer
    ) -> Answer:
        """Return the same answer as a differentiable function of the request."""

    def probe(
        self,
        tables: Tables,
        request: Request,
        ending: Ending[Z],
        direction: Values | None,
        read: Variables | None,
    ) -> tuple[Array, Array]:
        """Take a trial derivative, and return the two errors that `is_centered` judges.

        Args:
            direction: The change of the values to differentiate along, or None for a random cost.
            read: Nonzero at the entries whose derivatives matter, or None for all of X.
        """


AnyMethod = Method[Any, Any, Any]


def received(tables: object, request: Request, *others: object) -> tuple:
    """Prepare the arguments of a compiled stage, and return them in the same order.

    Inside a caller's `jit`, the tables and the request may be constants, which XLA folds slowly. A
    barrier prevents that. Each array of the request gets its own, since a barrier gives a tangent
    to all of its arrays if any has one.
    """
    tables = lax.optimization_barrier(tables)
    request = jax.tree.map(lax.optimization_barrier, request)
    return vary_together((tables, request, *others))
