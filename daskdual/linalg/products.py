"""Thin matrix products, in the operand order that BLAS runs fastest, and a safe quotient."""

from typing import Any

import numpy as np

from daskdual.arrays.parts import Array


def adjoint(A: Array) -> Array:
    """The conjugate transpose A*, which is a view if A is real."""
    return A.conj().T


def multiply(A: Array, W: Array) -> Array:
    """A W for a thin W. It comes out in Fortran order, which is what the QR wants."""
    product: Array = W.T @ A.T
    return product.T


def project(Q: Array, A: Array) -> Array:
    """Q* A for a thin Q."""
    product: Array = adjoint(Q) @ A
    return product


def divide(X: Array, d: Array | np.floating) -> Array:
    """X / d for a real d. NumPy's complex division forms 1 / d, which overflows for a tiny d."""
    quotient: Array = X.real / d
    if X.dtype.kind == "c":
        quotient = quotient + 1j * (X.imag / d)
    return quotient


def orthogonal_part(V: Array, X: Array) -> Array:
    """(I − V V*) X: the part of X that is orthogonal to the orthonormal columns of V."""
    rest: Array = X - V @ project(V, X)
    return rest


def to_double_precision(X: Array) -> Array:
    """X in double precision, real or complex. It is not copied if it is so already."""
    return X.astype(double_precision(X.dtype), copy=False)


def double_precision(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float64 for a real dtype, and complex128 for a complex one."""
    return np.result_type(dtype, float)


def single_precision(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 for a real dtype, and complex64 for a complex one."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
