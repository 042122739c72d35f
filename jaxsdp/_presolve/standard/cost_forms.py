"""Convert between the forms in which the methods hold a cost and a point.

The low-rank method takes C as a list of entries and answers with a factor of X. The other methods
take a dense C and answer with matrices. The problem itself stays the same.
"""

from dataclasses import dataclass

from jaxsdp._backend.linalg import noise
from jaxsdp._backend.tracing import Numeric, arrays_of, on_host
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.judge import usual_size
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.structure import Structure, Values, with_dense_cost
from jaxsdp._presolve.rewriting import Rewriting


def cost_direction(request: Request[Values]) -> Values:
    """Return a random change of the entries of C that have derivatives, and none of A, b or Q."""
    C, A, b, Q = on_host(request.values)
    has_derivative: Numeric | bool
    if request.varying is None:
        xp = arrays_of(C)
        has_derivative = True
    else:
        varying = on_host(request.varying)
        xp = arrays_of(C, varying)
        has_derivative = varying != 0
    sizes = xp.where(has_derivative, abs(C) + usual_size(C), 0)
    change = (sizes * noise(0, C.shape, C.real.dtype, xp)).astype(C.dtype)
    return Values.of(change, *(None if part is None else xp.zeros_like(part) for part in (A, b, Q)))


@dataclass(frozen=True)
class DenseCost(Rewriting):
    """Spread a cost that is a list of entries into a dense array."""

    old: Structure

    def _dense(self, values: Values) -> Values:
        _, dense = with_dense_cost(self.old, values)
        return dense

    def forward(self, request: Request) -> Request:
        return request._replace(values=self._dense(request.values))

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer

    def direction(self, request: Request, change: Values | None) -> Values:
        """Choose a change here if none is given, since a sparse cost varies only on its pattern."""
        return self._dense(cost_direction(request) if change is None else change)


@dataclass(frozen=True)
class ListedCost(Rewriting):
    """List the entries of a dense cost that is known to be zero outside the structure's pattern."""

    structure: Structure

    def _listed(self, values: Values) -> Values:
        assert self.structure.cost is not None
        return values._replace(C=on_host(values.C)[self.structure.cost.column.copy()])

    def forward(self, request: Request) -> Request:
        return request._replace(values=self._listed(request.values))

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer

    def direction(self, request: Request, change: Values | None) -> Values | None:
        return None if change is None else self._listed(change)


@dataclass(frozen=True)
class FormedPoint(Rewriting):
    """Form X and S from a low-rank answer.

    A traced call needs this if a dense method may answer instead, since the shapes must agree.
    """

    def forward(self, request: Request) -> Request:
        return request

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer._replace(Z=as_variables(answer.Z))
