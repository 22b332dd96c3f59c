"""Small dense matrices inside kernels, where a call to LAPACK would cost more than the work."""

import numpy as np

from torch_enkbf.kernels.runtime import compiled


@compiled
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            value = left[i, k]
            if value != 0:
                for j in range(right.shape[1]):
                    out[i, j] += value * right[k, j]
    return out


@compiled
def transposed(matrix: np.ndarray) -> np.ndarray:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@compiled
def symmetric(matrix: np.ndarray, scale: float) -> np.ndarray:
    """Return ``scale`` times the symmetric part of the leading square."""
    size = matrix.shape[0]
    out = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            out[i, j] = 0.5 * scale * (matrix[i, j] + matrix[j, i])
    return out


@compiled
def invert(matrix: np.ndarray) -> bool:
    """Invert in place, by elimination without pivoting, and return whether every pivot was positive.

    Pivots are positive if the symmetric part is, and for a symmetric matrix only then.
    """
    size = len(matrix)
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > 1e-200:
            return False
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return True


@compiled
def lowest_ratio(matrix: np.ndarray, reference: np.ndarray) -> float:
    """Return the lowest eigenvalue of the symmetric part of ``matrix``, relative to a positive ``reference``."""
    size = len(reference)
    work, metric = symmetric(matrix, 1.0), symmetric(reference, 1.0)
    # Reduce the reference to the identity, doing the same to the matrix.
    for k in range(size):
        scale = 1 / np.sqrt(metric[k, k])
        for target in (work, metric):
            for j in range(size):
                target[k, j] *= scale
            for j in range(size):
                target[j, k] *= scale
        for i in range(k + 1, size):
            factor = metric[i, k]
            for target in (work, metric):
                for j in range(size):
                    target[i, j] -= factor * target[k, j]
                for j in range(size):
                    target[j, i] -= factor * target[j, k]
    return work[0, 0] if size == 1 else np.linalg.eigvalsh(work)[0]
