"""Between a layer's arguments and results, and its program's parameters and variables."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of, without_derivatives
from jaxsdp._data.status import has_point, is_solved
from jaxsdp._presolve.affine import pick
from jaxsdp.cvxpy._arguments import Slot
from jaxsdp.cvxpy._places import ParameterPlaces, Reader
from jaxsdp.cvxpy._program import ConeProgram


@dataclass(frozen=True, eq=False)
class Signature:
    """It holds no names, so that equal models share their stored programs."""

    program: ConeProgram
    slots: list[Slot]
    places: ParameterPlaces
    readers: list[Reader]
    sense: float  # −1 if the model maximises
    is_geometric: bool  # then the program's objective is the logarithm of the model's

    def parameters(self, dtype: np.dtype, is_plain: bool, arrays: list[Numeric]) -> Numeric:
        """One vector. A traced argument that breaks its attributes becomes NaN, which gives INVALID_INPUT."""
        xp = np if is_plain else jnp
        parts = [xp.zeros(0, dtype)]
        for slot, array in zip(self.slots, arrays, strict=True):
            if slot.is_hermitian:  # CVXPY reads one triangle; both should get a gradient
                array = (array + array.conj().mT) / 2
            if slot.attribute and not is_plain:
                array = jnp.where(slot.breaks_attribute(array), np.nan, array)
            parts += (
                [array.real.ravel(), array.imag.ravel()] if slot.is_complex else [array.ravel()]
            )
        vector = pick(xp.concatenate(parts).astype(dtype), self.places.source)
        is_logarithm = self.places.is_logarithm
        return (
            xp.where(is_logarithm, xp.log(xp.where(is_logarithm, vector, 1)), vector)
            if is_logarithm.any()
            else vector
        )

    @property
    def reads_duals(self) -> bool:
        return any(reader.is_dual for reader in self.readers)

    def read(self, x: Numeric, z: Numeric) -> tuple[Numeric, ...]:
        if self.reads_duals:
            z = self.program.multipliers(z)
        return tuple(reader(x, z) for reader in self.readers)

    def variables(self, x: Numeric, z: Numeric, status: Numeric) -> tuple[Numeric, ...]:
        """An unfinished solve gives its point without derivatives, and others NaN."""
        xp = arrays_of(x)
        return tuple(
            xp.where(
                is_solved(status),
                part,
                xp.where(has_point(status), without_derivatives(part), np.nan),
            )
            for part in self.read(x, z)
        )

    def value(self, value: Numeric, status: Numeric) -> Numeric:
        xp = arrays_of(value)
        value = self.sense * value
        solved = is_solved(status)
        if not self.is_geometric:
            return value
        return xp.where(
            solved, xp.exp(xp.where(solved, value, 0)), xp.exp(without_derivatives(value))
        )
