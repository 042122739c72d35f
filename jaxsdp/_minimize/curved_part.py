"""Present the objective and the curved rules of a model as the smooth part of its program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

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


class _CurvedRows(NamedTuple):
    """How the curved rows enter the standard form, where they are parameters that are zero.

    Attributes:
        sweeps: The derivatives from which their slopes are read.
        to_A: The map from those slopes to the entries of A.
        to_C: The map from their values to the entries of C.
    """

    sweeps: jacobian.Sweeps
    to_A: Affine
    to_C: Affine


@dataclass(eq=False)
class CurvedPart:
    """The values and derivatives of what is not affine in a model.

    Attributes:
        model: The lifted model.
        is_curved: Whether each of its rules is curved.
        curvature: The pattern of the Hessian.
        rows: How the curved rules enter the standard form, if there are any.
        is_probed: Whether only the Hessian's diagonal is estimated, from random products.
    """

    model: LiftedModel
    is_curved: list[bool]
    curvature: Curvature
    rows: _CurvedRows | None
    is_probed: bool = False

    @staticmethod
    def of(
        model: LiftedModel,
        is_curved: list[bool],
        curvature: Curvature,
        chain: DirectChain,
        pattern: scipy.sparse.csr_array,
        parameters: np.ndarray,
    ) -> "CurvedPart":
        """Plan the smooth part of the program that `chain` rewrites.

        `pattern` is that of the curved rows, with a last column for their constant terms, and
        `parameters` holds the number of the program's parameter for each of its entries.
        """
        if not any(is_curved):
            return CurvedPart(model, is_curved, curvature, rows=None)
        standard = chain.form.standard
        entries = pattern.tocoo()
        is_slope = entries.col < model.length
        sweeps = jacobian.plan_sweeps(pattern[:, :-1], entries.row[is_slope], entries.col[is_slope])
        to_A = _linear_part(standard.A, parameters[is_slope])
        to_C = _linear_part(standard.C, parameters[~is_slope])
        return CurvedPart(model, is_curved, curvature, _CurvedRows(sweeps, to_A, to_C))

    def __getstate__(self) -> dict[str, object]:
        """Describe the part. It is only ever pickled to name a stored program."""
        return {"parts": (self.model, self.curvature, self.rows, self.is_probed)}

    @cached_property
    def probed(self) -> "CurvedPart":
        """The same part for a method that forms no Hessian."""
        return replace(self, curvature=self.curvature.only_diagonal(), is_probed=True)

    @cached_property
    def _hessian_sweeps(self) -> HessianSweeps:
        return HessianSweeps.of(self.curvature, self.model.length)

    @property
    def has_rows(self) -> bool:
        return self.rows is not None

    @property
    def largest_array(self) -> int:
        return self.model.largest_array

    @property
    def functions(self) -> tuple[Function, ...]:
        """The caller's functions that a step evaluates."""
        outline = self.model.outline
        return (outline.objective, outline.constraints) if self.has_rows else (outline.objective,)

    def _value_and_rows(self, given: Closures, y: Array) -> tuple[Array, Array]:
        """Return the objective and the curved rows. A row without a bound has the slack 1."""
        *rows, value = self.model.rows(given, y)
        curved = jnp.concatenate(list(compress(rows, self.is_curved)))
        return value[0], jnp.where(curved >= NO_BOUND, 1, curved)

    def evaluate(self, given: Closures, y: Array) -> tuple[Array, Array | None]:
        """Return the objective at y, and what the curved rows add to the entries of C."""
        if self.rows is None:
            return self.model.objective(given, y), None
        value, rows = self._value_and_rows(given, y)
        return value, jnp.asarray(self.rows.to_C.at(rows))

    def slopes(self, given: Closures, y: Array) -> Array:
        """Return what the tangents of the curved rows at y add to the entries of A."""
        assert self.rows is not None

        def curved_rows(y: Array) -> Array:
            return self._value_and_rows(given, y)[1]

        entries = jacobian.entries(curved_rows, y, self.rows.sweeps, self.largest_array)
        return jnp.asarray(self.rows.to_A.at(entries))

    def hessian(self, product: Callable[[Array], Array], y: Array) -> Hessian:
        """Read the Hessian at y from its products with vectors."""
        if not self.is_probed:
            return self._hessian_sweeps.hessian(product, y, self.largest_array)
        diagonal = probed_diagonal(product, y, self.largest_array)
        return Hessian(jnp.zeros((0, 0), y.dtype), take(diagonal, indices(self.curvature.row)))


def _linear_part(values: Affine, parameters: np.ndarray) -> Affine:
    """Return the part of an affine map that is linear in these parameters."""
    return Affine(np.zeros(len(values)), values.linear[:, parameters])
