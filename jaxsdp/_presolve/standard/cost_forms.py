"""The cost as a dense array or as a list of entries, and the point as matrices or as a factor."""

from dataclasses import dataclass

from jaxsdp._backend.linalg import noise
from jaxsdp._backend.tracing import arrays_of, on_host
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.judge import usual_size
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.structure import Structure, Values, with_dense_cost
from jaxsdp._presolve.rewriting import Rewriting


def cost_direction(request: Request[Values]) -> Values:
    """A random change of C, in the entries that vary."""
    (C, *rest), varying = on_host(
        (request.values, 1 if request.varying is None else request.varying)
    )
    xp = arrays_of(C) if request.varying is None else arrays_of(C, varying)
    sizes = xp.where(varying != 0, abs(C) + usual_size(C), 0) * noise(0, C.shape, C.real.dtype, xp)
    return Values.of(
        sizes.astype(C.dtype), *(None if part is None else xp.zeros_like(part) for part in rest)
    )


@dataclass(frozen=True)
class DenseCost(Rewriting):
    old: Structure

    def forward(self, request: Request) -> Request:
        return request._replace(values=with_dense_cost(self.old, request.values)[1])

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer

    def direction(self, request: Request, change: Values | None) -> Values:
        """A sparse cost has derivatives only on its pattern."""
        return with_dense_cost(self.old, change or cost_direction(request))[1]


@dataclass(frozen=True)
class ListedCost(Rewriting):
    """For a dense cost that is known to be zero outside the new structure's pattern."""

    structure: Structure

    def _listed(self, values: Values) -> Values:
        assert self.structure.cost is not None
        return values._replace(C=on_host(values.C)[self.structure.cost.column.copy()])

    def forward(self, request: Request) -> Request:
        return request._replace(values=self._listed(request.values))

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer

    def direction(self, request: Request, change: Values | None) -> Values | None:
        return change and self._listed(change)


@dataclass(frozen=True)
class FormedPoint(Rewriting):
    """X and S of a low-rank answer, for a traced call in which a dense method may answer in its place."""

    def forward(self, request: Request) -> Request:
        return request

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer._replace(Z=as_variables(answer.Z))
