"""Solve in another precision than the caller's, and convert the answer back."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.tracing import on_host
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._presolve.rewriting import Rewriting


@dataclass(frozen=True)
class Precision(Rewriting):
    given: np.dtype  # the type of the caller's data
    working: np.dtype  # the type that the solve runs in

    @property
    def is_wide(self) -> bool:
        """Return whether the solve needs 64-bit mode while the caller has it off."""
        return self.working != jax.dtypes.canonicalize_dtype(self.working)

    def forward(self, request: Request) -> Request:
        return in_precision(on_host(request), self.working)

    def back(self, request: Request, answer: Answer) -> Answer:
        return in_precision(on_host(answer), self.given)

    def warm(self, warm: Warm) -> Warm:
        return in_precision(on_host(warm), self.working)

    def __str__(self) -> str:
        return f"The solve runs in {self.working}."
