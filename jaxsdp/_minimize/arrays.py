"""Pack the arrays of a model into real vectors that hold no entry twice."""

import math
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsdp._backend.tracing import Numeric, arrays_of, pytree
from jaxsdp._data.checks import number_array
from jaxsdp._errors import InputError
from jaxsdp._presolve.affine import pick


@pytree
class Symmetric:
    """Marks a leaf of `x0` as a real symmetric matrix, or a stack of them."""

    __module__ = "jaxsdp"
    matrix: ArrayLike


@pytree
class Hermitian:
    """Marks a leaf of `x0` as a complex Hermitian matrix, or a stack of them."""

    __module__ = "jaxsdp"
    matrix: ArrayLike


class Packing(NamedTuple):
    """How one array becomes a real vector.

    Each Hermitian matrix of a stack gives its upper triangle, and then the imaginary parts above
    its diagonal. Any other array gives its real parts, and then its imaginary parts.
    """

    shape: tuple[int, ...]
    is_complex: bool
    is_matrix: bool = False

    @property
    def length(self) -> int:
        if not self.is_matrix:
            return math.prod(self.shape) * (1 + self.is_complex)
        n = self.shape[-1]
        return math.prod(self.shape[:-2]) * (n * n if self.is_complex else n * (n + 1) // 2)

    def pack(self, array: Numeric) -> Numeric:
        """Return the vector of an array. Of a matrix it holds the Hermitian part."""
        xp = arrays_of(array)
        if not self.is_matrix and not self.is_complex:
            return array.ravel()
        if not self.is_matrix:
            return xp.concatenate([array.real.ravel(), array.imag.ravel()])
        n = self.shape[-1]
        entries = ((array + array.conj().mT) / 2).reshape(-1, n * n).T
        i, j = np.triu_indices(n)
        parts = [pick(entries.real, i * n + j)]
        if self.is_complex:
            parts.append(pick(entries.imag, (i * n + j)[i < j]))
        return xp.concatenate(parts).T.ravel()

    def unpack(self, vector: Numeric) -> Numeric:
        """Return the array of a vector."""
        if not self.is_matrix:
            half = len(vector) // 2
            entries = vector[:half] + 1j * vector[half:] if self.is_complex else vector
            return entries.reshape(self.shape)
        n = self.shape[-1]
        count = math.prod(self.shape[:-2])
        low = np.minimum(*np.indices((n, n))).ravel()
        high = np.maximum(*np.indices((n, n))).ravel()
        rows = vector.reshape(count, self.length // max(count, 1)).T
        place = low * (2 * n - low - 1) // 2 + high
        entries = pick(rows, place)
        if self.is_complex:
            signs = np.sign(np.arange(n) - np.arange(n)[:, None]).astype(vector.dtype)
            imaginary_place = np.where(low < high, place + n * (n + 1) // 2 - low - 1, place)
            entries = entries + 1j * (signs.reshape(-1, 1) * pick(rows, imaginary_place))
        return entries.T.reshape(self.shape)

    def unpack_dual(self, vector: Numeric) -> Numeric:
        """Apply the adjoint of `pack`, which halves the entries off a matrix's diagonal."""
        array = self.unpack(vector)
        if not self.is_matrix:
            return array
        return array * ((1 + np.eye(self.shape[-1])) / 2).astype(vector.dtype)


def _split(packings: tuple[Packing, ...], vector: Numeric) -> list[Numeric]:
    ends = np.cumsum([0, *(packing.length for packing in packings)]).tolist()
    return [vector[start:stop] for start, stop in pairwise(ends)]


def unpack_all(packings: tuple[Packing, ...], vector: Numeric) -> list[Numeric]:
    """Return the arrays whose vectors follow each other in `vector`."""
    return list(map(Packing.unpack, packings, _split(packings, vector)))


def read_start(x0: object) -> tuple[list[Numeric], tuple[Packing, ...], jax.tree_util.PyTreeDef]:
    """Check x0, and return its arrays, their packings and the structure of its pytree."""

    def is_marked(leaf: object) -> bool:
        return isinstance(leaf, Symmetric | Hermitian)

    marked, tree = jax.tree.flatten_with_path(x0, is_marked)
    arrays = []
    packings = []
    for path, leaf in marked:
        name = f"x0{jax.tree_util.keystr(path)}"
        is_matrix = is_marked(leaf)
        array = number_array(name, leaf.matrix if is_matrix else leaf)
        if is_matrix and (array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.size):
            mark = type(leaf).__name__
            raise InputError(
                f"{name} is marked {mark}, so it must be square, got shape {array.shape}"
            )
        if isinstance(leaf, Symmetric) and array.dtype.kind == "c":
            raise InputError(f"{name} is marked Symmetric, but it is complex; use jaxsdp.Hermitian")
        arrays.append(array)
        is_complex = array.dtype.kind == "c" or isinstance(leaf, Hermitian)
        packings.append(Packing(array.shape, is_complex, is_matrix))
    if not any(packing.length for packing in packings):
        raise InputError("x0 holds no variable; it must be an array or a pytree of arrays")
    return arrays, tuple(packings), tree
