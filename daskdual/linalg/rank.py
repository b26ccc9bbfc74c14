"""The ordinary SVD of a small matrix, and which of its singular values count."""

import math

import numpy as np
import scipy.linalg

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.linalg.products import adjoint

# In units of eps σ_1. Rounding errors grow as √n, but even a tiny matrix has a few eps of them.
LEAST_ROUNDING_LEVEL = 8.0


def require_finite(X: Array) -> Array:
    """Return X, an intermediate result from finite data, unless it has overflowed."""
    if not np.isfinite(X).all():
        raise InputError(
            f"the decomposition overflows {X.dtype}: the singular values, or A_i divided by "
            "them, are too large. Rescale the parts, or use double precision"
        )
    return X


def svd(A: Array) -> tuple[Array, Array, Array]:
    """U, S and V (not V*) of the thin SVD."""
    require_finite(A)
    try:
        with np.errstate(over="ignore"):
            U, S, Vh = np.linalg.svd(A, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails, rarely, where QR iteration does not
        U, S, Vh = scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
    return U, require_finite(S), adjoint(Vh)


def rounding_level(S: Array, n: int) -> float:
    """The size of the rounding errors in the singular values S of a matrix with short side n.

    It does not grow with the long side: eps · m would discard everything in single precision
    at ten million rows.
    """
    return max(LEAST_ROUNDING_LEVEL, math.sqrt(n)) * float(np.finfo(S.dtype).eps) * float(S[0])


def numerical_rank(S: Array, n: int) -> int:
    """How many of the singular values S of a matrix with short side n stand above rounding."""
    if len(S) == 0:
        return 0
    return int(np.count_nonzero(rounding_level(S, n) < S))
