"""What is not affine in a model, as the smooth part of its standard form."""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.functions import Function
from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.probing import probed_diagonal
from jaxsdp._minimize import jacobian
from jaxsdp._minimize.interactions import HessianSweeps
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.direct import DirectChain
from jaxsdp._presolve.rows import NO_BOUND
from jaxsdp._schur.curvature import Curvature, Hessian


class CurvedPart:
    """The program holds a curved rule's entries as parameters that are zero. This gives their values at each point.

    `pattern` is that of the curved rules' rows, with a last column for the constant, and `parameters` are its entries'.
    """

    def __init__(
        self,
        model: LiftedModel,
        is_curved: list[bool],
        curvature: Curvature,
        chain: DirectChain,
        pattern: scipy.sparse.csr_array,
        parameters: np.ndarray,
    ) -> None:
        self._model = model
        self._is_curved = is_curved
        self.curvature = curvature
        self.has_rows = any(is_curved)
        self.is_probed = False
        standard = chain.form.standard
        if self.has_rows:
            entries = pattern.tocoo()
            is_slope = entries.col < model.length
            self._sweeps = jacobian.plan_sweeps(
                pattern[:, :-1], entries.row[is_slope], entries.col[is_slope]
            )
            self._to_A = _part(standard.A, parameters[is_slope])
            self._to_C = _part(standard.C, parameters[~is_slope])

    def __getstate__(self) -> dict[str, object]:
        """It is only ever pickled to name a stored program."""
        names = "_model", "curvature", "is_probed", "_sweeps", "_to_A", "_to_C"
        return {name: self.__dict__.get(name) for name in names}

    @cached_property
    def probed(self) -> "CurvedPart":
        twin = object.__new__(CurvedPart)
        twin.__dict__ = self.__dict__ | {
            "curvature": self.curvature.only_diagonal(),
            "is_probed": True,
        }
        return twin

    @cached_property
    def _hessian_sweeps(self) -> HessianSweeps:
        return HessianSweeps.of(self.curvature, self._model.length)

    @property
    def largest_array(self) -> int:
        return self._model.largest_array

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self._model.outline.objective, self._model.outline.constraints)[: 1 + self.has_rows]

    def _rows(self, given: Closures, y: Array) -> tuple[Array, Array]:
        *rows, value = self._model.rows(given, y)
        curved = jnp.concatenate(
            [part for part, flag in zip(rows, self._is_curved, strict=True) if flag]
        )
        return value[0], jnp.where(curved >= NO_BOUND, 1, curved)

    def evaluate(self, given: Closures, y: Array) -> tuple[Array, Array | None]:
        if not self.has_rows:
            return self._model.objective(given, y), None
        value, rows = self._rows(given, y)
        return value, self._to_C.at(rows)  # type: ignore[return-value]

    def slopes(self, given: Closures, y: Array) -> Array:
        entries = jacobian.entries(
            lambda y: self._rows(given, y)[1], y, self._sweeps, self._model.largest_array
        )
        return self._to_A.at(entries)  # type: ignore[return-value]

    def hessian(self, product: Callable[[Array], Array], y: Array) -> Hessian:
        if not self.is_probed:
            return self._hessian_sweeps.hessian(product, y, self.largest_array)
        diagonal = probed_diagonal(product, y, self.largest_array)
        return Hessian(jnp.zeros((0, 0), y.dtype), take(diagonal, indices(self.curvature.row)))


def _part(values: Affine, parameters: np.ndarray) -> Affine:
    return Affine(np.zeros(len(values)), values.linear[:, parameters])
