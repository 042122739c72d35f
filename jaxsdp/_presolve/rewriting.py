"""What the driver asks of a rewriting."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from jaxsdp._backend.tracing import Numeric, PyTree
from jaxsdp._core.results import Answer, Request, Warm

Outputs = Callable[
    [Numeric, Numeric], tuple[Numeric, ...]
]  # what a caller reads from a model's x and z


class Rewriting(ABC):
    """A change of the problem, with its way back. It works on NumPy's arrays, and if a traced plan has it, on JAX's."""

    @abstractmethod
    def forward(self, request: Request) -> Request: ...

    @abstractmethod
    def back(self, request: Request, answer: Answer) -> Answer:
        """From the answer to `forward(request)`, the answer to the request."""

    def warm(self, warm: Warm) -> Warm | None:
        """An old point as a new one, if there is a way."""
        return warm

    def direction(self, request: Request, change: PyTree) -> PyTree:
        """The change of the new values along which derivatives are checked. None stands for any change of the cost."""
        return change

    def read(self, request: Request, read: PyTree) -> PyTree:
        """What the caller reads of the new point: first a model's `Outputs`, and then a mask. None stands for X."""
        return read

    def revised(self, request: Request, answer: Callable[[], Answer]) -> Request:
        """An equal request, with any derivatives that can only be formed once the answer is known.

        `answer` gives that to the new problem, without derivatives.
        """
        return request

    def __str__(self) -> str:
        """What `verbose` says of it, if anything."""
        return ""


def pose(rewritings: Sequence[Rewriting], request: Request) -> list[Request]:
    """The request before each rewriting, and after the last."""
    requests = [request]
    for rewriting in rewritings:
        requests.append(rewriting.forward(requests[-1]))
    return requests
