"""Convert a layer's arguments to its program's parameters, and the program's answer to results."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of, without_derivatives
from jaxsdp._data.status import has_point, is_solved
from jaxsdp._presolve.affine import pick
from jaxsdp.cvxpy._arguments import ParameterSpec
from jaxsdp.cvxpy._places import ParameterPlaces, Reader
from jaxsdp.cvxpy._program import ConeProgram


@dataclass(frozen=True, eq=False)
class Signature:
    """The maps on both sides of a layer's solve.

    It holds none of the model's names, so that equal models share their stored programs.
    """

    program: ConeProgram
    specs: list[ParameterSpec]  # one for each argument
    places: ParameterPlaces
    readers: list[Reader]  # one for each result
    sense: float  # 1 if the model minimises, and −1 if it maximises
    is_geometric: bool  # If so, the program's objective is the logarithm of the model's.

    def parameters(self, dtype: np.dtype, is_plain: bool, arrays: list[Numeric]) -> Numeric:
        """Join the arguments into the program's vector of parameters.

        A plain call works in NumPy, and its arguments have been checked. In any other call, an
        argument that breaks its attribute becomes NaN, which gives the status INVALID_INPUT.
        """
        xp = np if is_plain else jnp
        parts = [xp.zeros(0, dtype)]
        for spec, array in zip(self.specs, arrays, strict=True):
            if spec.is_hermitian:  # CVXPY reads one triangle, but both should get a gradient.
                array = (array + array.conj().mT) / 2
            if spec.attribute and not is_plain:
                array = jnp.where(spec.breaks_attribute(array), np.nan, array)
            if spec.is_complex:
                parts += [array.real.ravel(), array.imag.ravel()]
            else:
                parts.append(array.ravel())
        vector = pick(xp.concatenate(parts).astype(dtype), self.places.source)
        is_logarithm = self.places.is_logarithm
        if not is_logarithm.any():
            return vector
        return xp.where(is_logarithm, xp.log(xp.where(is_logarithm, vector, 1)), vector)

    def read(self, x: Numeric, z: Numeric) -> tuple[Numeric, ...]:
        """Read the layer's results from the program's variables x and multipliers z."""
        if any(reader.is_dual for reader in self.readers):
            z = self.program.multipliers(z)
        return tuple(reader(x, z) for reader in self.readers)

    def variables(self, x: Numeric, z: Numeric, status: Numeric) -> tuple[Numeric, ...]:
        """Read the results. If unsolved they have no derivatives, and without a point are NaN."""
        xp = arrays_of(x)

        def by_status(result: Numeric) -> Numeric:
            solved = is_solved(status)
            if_unsolved = xp.where(has_point(status), without_derivatives(result), np.nan)
            return xp.where(solved, result, if_unsolved)

        return tuple(map(by_status, self.read(x, z)))

    def value(self, value: Numeric, status: Numeric) -> Numeric:
        """Convert the program's optimal value to the model's."""
        xp = arrays_of(value)
        value = self.sense * value
        if not self.is_geometric:
            return value
        # The value of a failed solve may be infinite, and must not reach the derivative of exp.
        solved = is_solved(status)
        if_solved = xp.exp(xp.where(solved, value, 0))
        return xp.where(solved, if_solved, xp.exp(without_derivatives(value)))
