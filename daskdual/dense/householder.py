"""The Householder QR of a thin matrix, with nearly all of its work in matrix products."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from daskdual.arrays.parts import Array
from daskdual.dense.products import adjoint, project, times

NARROW = 128  # columns that LAPACK takes in one call


def householder(Y: Array) -> tuple[Array, Array]:
    """The thin QR of Y, of any shape and rank."""
    k = min(Y.shape)
    V = np.array(Y[:, :k], order="F")
    R, T = np.zeros((k, Y.shape[1]), Y.dtype), np.zeros((k, k), Y.dtype)
    _reflect(V, R[:, :k], T)
    # The first k columns of I − V T V*.
    Q = times(V, -T @ adjoint(V[:k]))
    Q[np.diag_indices(k)] += 1
    R[:, k:] = project(Q, Y[:, k:])
    return Q, R


def _reflect(V: Array, R: Array, T: Array) -> None:
    """Overwrite V with its reflectors, and fill in R and the T of their product I − V T V*.

    LAPACK's geqrt does the same, but gains little from threads. So a broad V is halved here,
    as geqrt would halve it, and the products between the halves run in NumPy's BLAS.
    """
    k = V.shape[1]
    if k <= NARROW:
        (geqrt,) = get_lapack_funcs(("geqrt",), (V,))
        V[:], T[:], _ = geqrt(k, V, overwrite_a=True)
        R[:], T[:] = np.triu(V[:k]), np.triu(T)
        V[:k] = np.tril(V[:k], -1) + np.eye(k, dtype=V.dtype)
        return
    a, b = slice(k // 2), slice(k // 2, None)
    _reflect(V[:, a], R[a, a], T[a, a])
    V[:, b] -= times(V[:, a], project(T[a, a], project(V[:, a], V[:, b])))
    R[a, b], V[a, b] = V[a, b], 0
    _reflect(V[b, b], R[b, b], T[b, b])
    T[a, b] = -T[a, a] @ project(V[b, a], V[b, b]) @ T[b, b]
