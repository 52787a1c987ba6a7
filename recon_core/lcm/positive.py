"""Small positive definite systems, straight through LAPACK: SciPy's checks would take as long as the work."""

import numpy as np
from scipy.linalg import lapack


def factor(matrix: np.ndarray) -> np.ndarray:
    """The upper triangle R of RᵀR."""
    upper, info = lapack.dpotrf(matrix.T)
    if info:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return upper


def solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(factor(matrix), right)[0]


def root_of_inverse(matrix: np.ndarray) -> np.ndarray:
    """S, with SSᵀ the inverse."""
    return lapack.dtrtri(factor(matrix))[0]
