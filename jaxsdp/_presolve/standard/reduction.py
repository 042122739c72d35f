"""Facial reduction of a few small dense matrices, in NumPy.

Each row is a matrix Aᵢ with the equation Aᵢ·X = 0. If a combination W of the rows is semidefinite,
the range of every feasible X lies in W's null space. On that space another combination may be
semidefinite, so the search repeats. Each such round halves the digits to which the solver's own
point reveals the face, so W is found from the data alone, and then refined.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

# A face may be determined to half the digits only, and a row that should vanish on it is then left
# with 1e-8. So a combination of unit rows that is shorter than this counts as zero.
LEAST_LENGTH = 1e-4
# This share of W is put down to the round-off of its rows, after their cancellation.
_NOISE = {"float64": 1e-8, "float32": 1e-5}
# W may grow for this many steps. Each at least doubles W once its direction has settled.
_GROWTH_STEPS = 60
# Each of those steps takes the best of these lengths.
_STEP_LENGTHS = 2.0 ** np.arange(-8, 4)
# W is refined at most this often. Even at a linear rate, each refinement halves the *miss*, which
# is W's norm on the space that should be its null space.
_REFINEMENTS = 40
# A refinement that leaves more than this share of the miss is the last.
_PROGRESS = 0.9
# W's range may begin at an eigenvalue that is this many times the one before it.
_LEAST_GAP = 3.0
# An eigenvalue of W counts as positive above this multiple of the square root of the noise. The
# next round's rows can enter W with weights as large as that root.
_LEAST_EIGENVALUE = 10.0

# This says whether to use W. It gets the rows' weights, and the semidefinite part W of their sum.
Confirms = Callable[[np.ndarray, np.ndarray], bool]


class _Member(NamedTuple):
    """A semidefinite matrix W in the span of a basis."""

    weights: np.ndarray  # its coordinates in the basis
    nullity: int  # the dimension of its null space


def smallest_face(
    matrices: np.ndarray, others: np.ndarray, dtype: np.dtype, confirms: Confirms
) -> np.ndarray:
    """Return orthonormal columns that span a space which holds the range of every feasible X.

    If no face is found, the result is the identity.

    Args:
        matrices: The rows' Hermitian matrices, of about unit length.
        others: For each row, its coefficients outside the matrix, which must cancel in W.
        dtype: The type whose round-off the rows carry.
        confirms: It is asked about the first W only. If it refuses, the search ends with no face.
    """
    noise = _NOISE[dtype.name]
    # Only the combinations of rows that cancel outside the matrix can be semidefinite.
    lengths = np.linalg.norm(others, axis=0)
    unit_columns = others[:, lengths > 0] / lengths[lengths > 0]
    cancelling = scipy.linalg.null_space(unit_columns.T, noise)
    combinations = np.tensordot(cancelling.T, matrices, 1)

    order = matrices.shape[-1]
    face = np.eye(order, dtype=matrices.dtype)
    while face.size:
        # Restrict the combinations to the face, and take an orthonormal basis of what is left.
        on_face = face.conj().T @ combinations @ face
        left, sizes, _ = np.linalg.svd(_as_real_rows(on_face), full_matrices=False)
        to_basis = left[:, sizes > LEAST_LENGTH] / sizes[sizes > LEAST_LENGTH]
        basis = np.tensordot(to_basis.T, on_face, 1)

        member = _semidefinite_member(basis, noise)
        if member is None:
            break
        weights, nullity = member
        values, vectors = np.linalg.eigh(np.tensordot(weights, basis, 1))
        is_first_round = face.shape[1] == order
        if is_first_round:
            W = (vectors * values)[:, nullity:] @ vectors[:, nullity:].conj().T
            if not confirms(cancelling @ to_basis @ weights, W):
                break
        face = face @ vectors[:, :nullity]
    return face


def _as_real_rows(matrices: np.ndarray) -> np.ndarray:
    """Flatten Hermitian matrices to real vectors that have the same inner products."""
    return (matrices.real + matrices.imag).reshape(len(matrices), matrices.shape[-1] ** 2)


def _semidefinite_member(basis: np.ndarray, noise: float) -> _Member | None:
    """Find a nonzero semidefinite W in the span of an orthonormal basis of matrices, if possible.

    A rough W leaves its rank in doubt. So each gap in its spectrum is tried as the end of its null
    space, from the largest nullity down, until a refinement bears one out.
    """
    rough = _endless_direction(basis, noise)
    if rough is None:
        return None
    values = np.linalg.eigvalsh(np.tensordot(rough, basis, 1))
    least = _LEAST_EIGENVALUE * np.sqrt(noise)
    begins_range = (values > least) & (values > _LEAST_GAP * np.append(0, values[:-1]))
    for nullity in np.flatnonzero(begins_range)[::-1]:
        weights = _with_nullity(basis, rough, nullity)
        refined = np.linalg.eigvalsh(np.tensordot(weights, basis, 1))
        miss = np.abs(refined[:nullity]).max(initial=0)
        if miss <= noise and refined[nullity] > least:
            return _Member(weights, nullity)
    return None


def _endless_direction(basis: np.ndarray, noise: float) -> np.ndarray | None:
    """Return the unit weights of a nearly semidefinite W in the basis, or None if none is found.

    Newton's method maximises log det(I + W). That is unbounded only along a semidefinite W, so the
    weights are returned once W has grown huge.
    """
    identity = np.eye(basis.shape[-1])
    weights = np.zeros(len(basis))
    for _ in range(_GROWTH_STEPS):
        values, vectors = np.linalg.eigh(identity + np.tensordot(weights, basis, 1))
        if values[-1] * noise > 1:
            return weights / np.linalg.norm(weights)
        # In the frame where I + W is the identity, Newton's step ΔW is the basis's best fit to I.
        frame = vectors / np.sqrt(values)
        framed = frame.conj().T @ basis @ frame
        step = np.linalg.lstsq(_as_real_rows(framed).T, identity.ravel())[0]
        changes = np.linalg.eigvalsh(np.tensordot(step, framed, 1))
        if changes[-1] < 1 / 2:
            # I − ΔW is definite and orthogonal to every row, so no combination is semidefinite.
            return None
        # A step multiplies the determinant by the product of these factors.
        factors = 1 + np.outer(_STEP_LENGTHS, changes)
        stays_definite = factors.min(1) > 0
        gains = np.log(factors[stays_definite]).sum(1)
        weights += _STEP_LENGTHS[stays_definite][gains.argmax()] * step
    return None


def _with_nullity(basis: np.ndarray, weights: np.ndarray, nullity: int) -> np.ndarray:
    """Return unit weights near the given ones that bring W's `nullity` least eigenvalues near zero.

    The steps are those of Levenberg and Marquardt. The caller checks how near they have come.
    """
    best = weights
    least_miss = np.inf
    for _ in range(_REFINEMENTS):
        _, vectors = np.linalg.eigh(np.tensordot(weights, basis, 1))
        null = vectors[:, :nullity]
        slopes = _as_real_rows(null.conj().T @ basis @ null)
        miss = np.linalg.norm(weights @ slopes)
        if not 0 < miss < _PROGRESS * least_miss:
            return weights if miss < least_miss else best
        best = weights
        least_miss = miss
        directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        damping = sizes**2 / (sizes**2 + miss)
        weights = weights - directions @ (damping * (weights @ directions))
        weights /= np.linalg.norm(weights)
    return best
