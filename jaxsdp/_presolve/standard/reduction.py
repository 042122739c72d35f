"""Facial reduction of a few small dense matrices, in NumPy.

Each row is a matrix Aᵢ with the equation Aᵢ·X = 0. If a combination W of the rows is semidefinite,
the range of every feasible X lies in W's null space. On that space another combination may be
semidefinite, so the search repeats. Each such round halves the digits to which the solver's own
point reveals the face, so W is found from the data alone, and then refined.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

# A face may be determined to half the digits only, and a row that should vanish on it is then left
# with 1e-8. So a combination of unit rows that is shorter than this counts as zero.
LEAST_LENGTH = 1e-4
# The share of W that is put down to the round-off of its rows, after their cancellation.
_NOISE = {"float64": 1e-8, "float32": 1e-5}
_GROWTH_STEPS = 60  # each at least doubles W once its direction has settled
_STEP_LENGTHS = 2.0 ** np.arange(-8, 4)
_REFINEMENTS = 40  # Even at a linear rate, each halves the miss: W's norm on its null space.
_PROGRESS = 0.9  # A refinement that leaves more than this share of the miss is the last.
_LEAST_GAP = 3.0  # the ratio of two neighbouring eigenvalues, from which W's rank may end there
# An eigenvalue of W counts as positive above this multiple of the square root of the noise. The
# next round's rows can enter W with weights as large as that root.
_LEAST_EIGENVALUE = 10.0

# Takes the weights of the rows and the semidefinite part W of their sum, and says whether to use W.
Confirms = Callable[[np.ndarray, np.ndarray], bool]


def smallest_face(
    matrices: np.ndarray,
    others: np.ndarray,
    dtype: np.dtype,
    confirms: Confirms,
) -> np.ndarray:
    """Return orthonormal columns that span a space which holds the range of every feasible X.

    If no face is found, the result is the identity.

    Args:
        matrices: The rows' Hermitian matrices, of about unit length.
        others: For each row, its coefficients outside the matrix, which must cancel in W.
        dtype: The type whose round-off the rows carry.
        confirms: Is asked about the first W only. If it refuses, the search ends with no face.
    """
    noise = _NOISE[dtype.name]
    lengths = np.linalg.norm(others, axis=0)
    cancelling = scipy.linalg.null_space((others[:, lengths > 0] / lengths[lengths > 0]).T, noise)
    sums = np.tensordot(cancelling.T, matrices, 1)
    order = matrices.shape[-1]
    face = np.eye(order, dtype=matrices.dtype)
    while face.size:
        on_face = face.conj().T @ sums @ face
        left, sizes, _ = np.linalg.svd(_as_real_rows(on_face), full_matrices=False)
        to_basis = left[:, sizes > LEAST_LENGTH] / sizes[sizes > LEAST_LENGTH]
        basis = np.tensordot(to_basis.T, on_face, 1)
        if not (found := _semidefinite_member(basis, noise)):
            break
        weights, nullity = found
        values, vectors = np.linalg.eigh(np.tensordot(weights, basis, 1))
        if face.shape[1] == order:
            W = (vectors * values)[:, nullity:] @ vectors[:, nullity:].conj().T
            if not confirms(cancelling @ to_basis @ weights, W):
                break
        face = face @ vectors[:, :nullity]
    return face


def _as_real_rows(matrices: np.ndarray) -> np.ndarray:
    """Flatten Hermitian matrices to real vectors that have the same inner products."""
    return (matrices.real + matrices.imag).reshape(len(matrices), matrices.shape[-1] ** 2)


def _semidefinite_member(basis: np.ndarray, noise: float) -> tuple[np.ndarray, int] | None:
    """Find a nonzero semidefinite W in the span of an orthonormal basis of matrices.

    Returns:
        The weights of W in the basis and the dimension of its null space, or None if none is found.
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
            return weights, nullity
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
        frame = vectors / np.sqrt(values)
        framed = frame.conj().T @ basis @ frame
        step = np.linalg.lstsq(_as_real_rows(framed).T, identity.ravel())[0]
        changes = np.linalg.eigvalsh(np.tensordot(step, framed, 1))
        if changes[-1] < 1 / 2:  # then I − ΔW is definite, and orthogonal to every row
            return None
        factors = 1 + np.outer(_STEP_LENGTHS, changes)
        factors = factors[factors.min(1) > 0]
        weights += _STEP_LENGTHS[np.log(factors).sum(1).argmax()] * step
    return None


def _with_nullity(basis: np.ndarray, weights: np.ndarray, nullity: int) -> np.ndarray:
    """Return unit weights near the given ones that bring W's `nullity` least eigenvalues near zero.

    The steps are those of Levenberg and Marquardt. The caller checks how near they have come.
    """
    best = weights
    least_miss = np.inf
    for _ in range(_REFINEMENTS):
        null = np.linalg.eigh(np.tensordot(weights, basis, 1))[1][:, :nullity]
        slopes = _as_real_rows(null.conj().T @ basis @ null)
        miss = np.linalg.norm(weights @ slopes)
        if not 0 < miss < _PROGRESS * least_miss:
            return weights if miss < least_miss else best
        best = weights
        least_miss = miss
        directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        weights = weights - directions @ (sizes**2 / (sizes**2 + miss) * (weights @ directions))
        weights /= np.linalg.norm(weights)
    return best
