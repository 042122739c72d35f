"""What the rewritings of a standard form share: each new value is an old one or a constant."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from jaxsdp._backend.tracing import arrays_of
from jaxsdp._cones import Quadratic
from jaxsdp._data.layout import Block
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, sparse_structure


class Source(NamedTuple):
    place: np.ndarray  # −1 where the value is the constant
    constant: Any = 0.0

    def __call__(self, old: Any) -> Any:
        old, constant = old.ravel(), np.asarray(self.constant, old.dtype)
        if not old.size:
            return arrays_of(old).broadcast_to(constant, self.place.shape)
        return arrays_of(old).where(self.place >= 0, old[np.maximum(self.place, 0)], constant)


class Rewriting(ABC):
    """It keeps the old rows first, and the blocks that have a Q whole and in order."""

    structure: Structure
    support: np.ndarray | None = None  # the old places where C, A or S may not be zero, if not all

    def _pose(
        self, blocks: list[tuple[Block, Quadratic]], m: int, C: Source, row: np.ndarray, column: np.ndarray, A: Source
    ) -> None:
        new_blocks, quadratics = zip(*blocks, strict=True)
        self.structure, order = sparse_structure(new_blocks, m, row, column, quadratics)
        self._C, self._A = C, Source(A.place[order], np.broadcast_to(A.constant, len(order))[order])

    def forward(self, values: Values) -> Values:
        b = arrays_of(values.b).pad(values.b, (0, self.structure.m - len(values.b)))
        return Values(self._C(values.C), self._A(values.A), b, values.Q)

    @abstractmethod
    def back(self, Z: Variables) -> Variables:
        """It works on JAX's arrays too. Entries of X that the new problem does not hold are zero."""

    def complete(self, X: np.ndarray) -> float:
        """Fill those entries in. Return how far X may be outside its cone because of this rewriting."""
        return 0.0

    def warm(self, Z: Variables) -> Variables | None:
        """An old point as a new one, if there is a way."""
        return None

    @abstractmethod
    def __str__(self) -> str: ...
