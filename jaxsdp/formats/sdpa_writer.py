"""Write problems in the sparse SDPA format, and solutions in CSDP's or NumPy's. No digit is lost."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.low_rank import LowRankPoint, as_variables, block_parts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem, require_problem
from jaxsdp._solution import Solution
from jaxsdp.formats import files

_LEAST_ENTRY = 1e-30  # stands for zero, and is far from underflow
_ROUND_OFFS = 100.0  # by which a matrix must be definite, whatever order another program sums in


def write_sdpa(problem: Problem, path: files.PathLike) -> None:
    """Write a sparse SDPA file with F₀ = −C, which `read_sdpa` and CSDP read. A name that ends in `.gz` compresses it.

    Hermitian blocks get complex values, as in the `.dat-c` files of QICS.

    Raises:
        InputError: If the problem has what the format lacks, or the file cannot be written. The format holds "psd"
            and "nonneg" blocks, and no Q.
    """
    structure, values = require_problem(problem)
    if (
        structure.is_complex and ".dat-s" in str(path).lower()
    ):  # CSDP would read the real parts without a word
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
                f"problem has a {block.cone!r} block, but SDPA files hold only 'psd' and 'nonneg' blocks"
            )
    if is_traced(values) or not all(np.isfinite(part).all() for part in values[:3]):
        raise InputError("problem must have known, finite values to be written")
    C, A, b = (np.asarray(part, np.result_type(part.dtype, float)) for part in values[:3])
    entries = A if structure.entries is None else (A, structure.entries[:2])
    length = int(block_starts(structure.blocks)[-1])
    cost = (
        -C[None]
        if structure.cost is None
        else (-C, (0 * structure.cost.column, structure.cost.column))
    )
    matrices = scipy.sparse.vstack(
        [
            scipy.sparse.coo_array(part, shape=(rows, length))
            for part, rows in ((cost, 1), (entries, len(b)))
        ]
    )
    sizes = [block.size if len(block.shape) == 2 else -block.size for block in structure.blocks]
    header = [_line([len(b)]), _line([len(sizes)]), _line(sizes), _line(b.tolist())]
    files.write_whole(path, chain(header, _entry_lines(structure.blocks, matrices, first=0)))


def write_solution(solution: Solution, path: files.PathLike) -> None:
    """Write −y on one line, then S as matrix 1 and X as matrix 2. A vector block is written as a diagonal."""
    X, y, S = (np.asarray(part, float) for part in as_variables(solution._Z))
    matrices = np.stack([_inside(solution._blocks, part) for part in (S, X)])
    entries = _entry_lines(solution._blocks, scipy.sparse.coo_array(matrices), first=1)
    files.write_whole(path, chain([_line((-y).tolist())], entries))


def write_factors(solution: Solution, path: files.PathLike) -> None:
    """Write NumPy's archive of y, and for each block from 1 its factor R or its vector x."""
    if isinstance(solution._Z, LowRankPoint):
        parts = block_parts(solution._blocks, np.asarray(solution._Z.R))  # type: ignore[arg-type]
    else:
        pairs = [solution.factor, solution.X]
        parts = tuple(
            x if R is None else R
            for R, x in ([pairs] if solution._is_single else zip(*pairs, strict=True))
        )
    arrays: dict[str, Any] = {
        f"{'R' if part.ndim == 2 else 'x'}{k}": part for k, part in enumerate(parts, 1)
    }
    files.write_stream(path, lambda stream: np.savez(stream, y=solution.y, **arrays))


def _inside(blocks: tuple[Block, ...], flat: np.ndarray) -> np.ndarray:
    """CSDP starts only from definite matrices. So a diagonal that is not gets the least growth that makes it so."""
    flat = flat.copy()
    for block, start in zip(blocks, block_starts(blocks), strict=False):
        part = flat[start : start + block.length].reshape(block.shape)
        if block.cone == "nonneg":
            part[part <= 0] = _LEAST_ENTRY
        elif block.cone == "psd" and np.isfinite(part).all():
            # Relative to the diagonal, since that is how a Cholesky factor rounds.
            diagonal = np.abs(part.diagonal())
            diagonal = np.maximum(diagonal, max(np.finfo(float).eps * diagonal.max(), _LEAST_ENTRY))
            values = np.linalg.eigvalsh(part / np.sqrt(np.outer(diagonal, diagonal)))
            margin = _ROUND_OFFS * np.finfo(float).eps * max(values[-1], 1)
            part += np.diag(max(margin - values[0], 0) * diagonal)
    return flat


def _line(values: list) -> str:
    return " ".join(map(repr, values)) + "\n"


def _entry_lines(
    blocks: tuple[Block, ...], matrices: scipy.sparse.sparray, first: int
) -> Iterator[str]:
    """The upper triangle of the Hermitian part of each row of `matrices`, numbered from `first`."""
    starts = block_starts(blocks)
    sizes = np.array([block.size for block in blocks])
    is_matrix = np.array([len(block.shape) == 2 for block in blocks])

    def locate(column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        block = np.searchsorted(starts, column, side="right") - 1
        i, j = np.divmod(column - starts[block], sizes[block])
        return block, np.where(is_matrix[block], i, j), j

    given = matrices.tocsr().tocoo()  # adds repeated entries
    block, i, j = locate(given.col)
    mirror = given.col + (j - i) * (sizes[block] - 1)
    transposed = scipy.sparse.csr_array((given.data.conj(), (given.row, mirror)), shape=given.shape)
    # Written this way, a symmetric matrix keeps every bit, even at the ends of the range.
    symmetric = (given.tocsr() + (transposed / 2 - given.tocsr() / 2)).tocoo()
    block, i, j = locate(symmetric.col)
    fields = symmetric.row + first, block + 1, i + 1, j + 1, symmetric.data
    for matrix, *place, value in zip(*(field[i <= j].tolist() for field in fields), strict=True):
        spelled = (
            f"{value.real!r}{value.imag:+}j"
            if blocks[place[0] - 1].cone == "hermitian"
            else repr(value.real)
        )
        yield f"{matrix} {place[0]} {place[1]} {place[2]} {spelled}\n"
