"""The interface between the driver and a rewriting."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from jaxsdp._backend.tracing import Numeric, PyTree
from jaxsdp._core.results import Answer, Request, Warm

# A function that takes a model's x and z to the arrays that the caller reads.
Outputs = Callable[[Numeric, Numeric], tuple[Numeric, ...]]


class Rewriting(ABC):
    """A change of the problem, with a way to take the new problem's answer back.

    Every rewriting works on NumPy's arrays. Those that the plan of a traced call may contain also
    work on JAX's. In all methods, `request` is the one before the rewriting.
    """

    @abstractmethod
    def forward(self, request: Request) -> Request:
        """Return the request for the new problem."""

    @abstractmethod
    def back(self, request: Request, answer: Answer) -> Answer:
        """Turn the answer to `forward(request)` into the answer to `request`."""

    def warm(self, warm: Warm) -> Warm | None:
        """Turn a warm start into one for the new problem, or return None if there is no way."""
        return warm

    def direction(self, request: Request, change: PyTree) -> PyTree:
        """Turn a change of the old values into the change of the new ones.

        Derivatives are checked along this direction. None stands for any change of the cost.
        """
        return change

    def read(self, request: Request, read: PyTree) -> PyTree:
        """Turn what the caller reads of the old point into what it reads of the new one.

        Derivatives are checked only for those entries. A model's caller reads its `Outputs`, and
        the caller of a problem reads a mask of X, y and S. None stands for all of X.
        """
        return read

    def revised(self, request: Request, answer: Callable[[], Answer]) -> Request:
        """Return an equal request, with any derivatives that need the answer to be formed.

        `answer()` gives the new problem's answer, without derivatives.
        """
        return request

    def __str__(self) -> str:
        """Return the line that `verbose` prints for this rewriting, which may be empty."""
        return ""


def pose(rewritings: Sequence[Rewriting], request: Request) -> list[Request]:
    """Return the request before each rewriting, followed by the request after the last."""
    requests = [request]
    for rewriting in rewritings:
        requests.append(rewriting.forward(requests[-1]))
    return requests
