"""Write problems in the sparse SDPA format, and solutions in CSDP's or NumPy's, to all digits."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array

from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.low_rank import LowRankPoint, as_variables, block_parts
from jaxsdp._data.structure import Structure, Values, list_entries
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem, require_problem
from jaxsdp._solution import Solution
from jaxsdp.formats import files
from jaxsdp.formats.entries import locate_entries

# In a solution this stands for a zero that must be positive. It is far from underflow.
_LEAST_ENTRY = 1e-30
# A solution's matrix is made definite by this many ε, whatever order another program sums in.
_ROUND_OFFS = 100.0


def write_sdpa(problem: Problem, path: files.PathLike) -> None:
    """Write a sparse SDPA file with F₀ = −C, which `read_sdpa` and CSDP read.

    A name that ends in `.gz` compresses it. Hermitian blocks get complex values, as in the `.dat-c`
    files of QICS.

    Raises:
        InputError: If the problem has what the format lacks, or the file cannot be written. The
            format holds "psd" and "nonneg" blocks, and no Q.
    """
    structure, values = require_problem(problem)
    _refuse_what_sdpa_lacks(structure, values, path)
    C = _in_double_precision(values.C)
    A = _in_double_precision(values.A)
    b = _in_double_precision(values.b)

    length = int(block_starts(structure.blocks)[-1])
    if structure.cost is None:
        F0 = coo_array(-C[None])
    else:
        places = structure.cost.column
        F0 = coo_array((-C, (np.zeros_like(places), places)), shape=(1, length))
    listed_A = A if structure.entries is None else (A, list_entries(structure))
    matrices = scipy.sparse.vstack([F0, coo_array(listed_A, shape=(len(b), length))])

    sizes = [block.size if len(block.shape) == 2 else -block.size for block in structure.blocks]
    header = [_line([len(b)]), _line([len(sizes)]), _line(sizes), _line(b.tolist())]
    files.write_whole(path, chain(header, _entry_lines(structure.blocks, matrices, first=0)))


def _refuse_what_sdpa_lacks(structure: Structure, values: Values, path: files.PathLike) -> None:
    # CSDP would read the real parts of such a file without a warning.
    if structure.is_complex and ".dat-s" in str(path).lower():
        raise InputError(
            "problem is complex, but .dat-s files hold only real matrices; name the file .dat-c"
        )
    if values.Q is not None:
        raise InputError(
            "problem has a quadratic term Q, but SDPA files hold only linear objectives"
        )
    for block in structure.blocks:
        if block.cone not in ("psd", "hermitian", "nonneg"):
            raise InputError(
                f"problem has a {block.cone!r} block, "
                "but SDPA files hold only 'psd' and 'nonneg' blocks"
            )
    arrays = (values.C, values.A, values.b)
    if is_traced(values) or not all(np.isfinite(array).all() for array in arrays):
        raise InputError("problem must have known, finite values to be written")


def _in_double_precision(array: Any) -> np.ndarray:
    return np.asarray(array, np.result_type(array.dtype, float))


def write_solution(solution: Solution, path: files.PathLike) -> None:
    """Write CSDP's format: −y on one line, and then S as matrix 1 and X as matrix 2.

    A vector block is written as a diagonal.
    """
    blocks = solution._blocks
    X, y, S = (np.asarray(part, float) for part in as_variables(solution._Z))
    matrices = coo_array(np.stack([_made_definite(blocks, S), _made_definite(blocks, X)]))
    files.write_whole(path, chain([_line((-y).tolist())], _entry_lines(blocks, matrices, first=1)))


def write_factors(solution: Solution, path: files.PathLike) -> None:
    """Write a NumPy archive of y, and for each block k from 1, its factor Rk or its vector xk."""
    arrays: dict[str, Any] = {"y": solution.y}
    for k, part in enumerate(_factors_or_vectors(solution), 1):
        letter = "R" if part.ndim == 2 else "x"
        arrays[f"{letter}{k}"] = part
    files.write_stream(path, lambda stream: np.savez(stream, **arrays))


def _factors_or_vectors(solution: Solution) -> list[Any]:
    if isinstance(solution._Z, LowRankPoint):
        R: Any = np.asarray(solution._Z.R)
        return list(block_parts(solution._blocks, R))
    factors = [solution.factor] if solution._is_single else solution.factor
    blocks = [solution.X] if solution._is_single else solution.X
    return [x if factor is None else factor for factor, x in zip(factors, blocks, strict=True)]


def _made_definite(blocks: tuple[Block, ...], flat: np.ndarray) -> np.ndarray:
    """Grow each block's diagonal by the least that makes it definite, as CSDP needs for a start."""
    eps = np.finfo(float).eps
    flat = flat.copy()
    for block, start in zip(blocks, block_starts(blocks), strict=False):
        part = flat[start : start + block.length].reshape(block.shape)
        if block.cone == "nonneg":
            part[part <= 0] = _LEAST_ENTRY
        elif block.cone == "psd" and np.isfinite(part).all():
            # The margin is relative to the diagonal, since that is how a Cholesky factor rounds.
            diagonal = np.abs(part.diagonal())
            diagonal = np.maximum(diagonal, max(eps * diagonal.max(), _LEAST_ENTRY))
            eigenvalues = np.linalg.eigvalsh(part / np.sqrt(np.outer(diagonal, diagonal)))
            margin = _ROUND_OFFS * eps * max(eigenvalues[-1], 1)
            part += np.diag(max(margin - eigenvalues[0], 0) * diagonal)
    return flat


def _line(values: list) -> str:
    return " ".join(map(repr, values)) + "\n"


def _entry_lines(
    blocks: tuple[Block, ...], matrices: scipy.sparse.sparray, first: int
) -> Iterator[str]:
    """Yield the entries in the upper triangles of the Hermitian parts of some matrices.

    Each row of `matrices` holds one matrix's flattened blocks. They are numbered from `first`.
    """
    entries = _hermitian_parts(blocks, matrices)
    block, i, j = locate_entries(blocks, entries.col)
    fields = (entries.row + first, block + 1, i + 1, j + 1, entries.data)
    upper_fields = [field[i <= j].tolist() for field in fields]
    for matrix, block_number, row, column, value in zip(*upper_fields, strict=True):
        spelled = repr(value.real)
        if blocks[block_number - 1].cone == "hermitian":
            spelled += f"{value.imag:+}j"
        yield f"{matrix} {block_number} {row} {column} {spelled}\n"


def _hermitian_parts(blocks: tuple[Block, ...], matrices: scipy.sparse.sparray) -> coo_array:
    given = matrices.tocsr()  # This adds up repeated entries.
    entries = given.tocoo()
    block, i, j = locate_entries(blocks, entries.col)
    size = np.array([each.size for each in blocks])[block]
    mirror = entries.col + (j - i) * (size - 1)
    transposed = scipy.sparse.csr_array((entries.data.conj(), (entries.row, mirror)), given.shape)
    # Written this way, a symmetric matrix keeps every bit, even at the ends of the range.
    return (given + (transposed / 2 - given / 2)).tocoo()
