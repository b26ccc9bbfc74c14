"""Thin matrix products, in the operand order that BLAS runs fastest, and a safe quotient."""

import numpy as np

from daskdual.arrays.parts import Array


def adjoint(A: Array) -> Array:
    """A*, which is a view if A is real."""
    return A.conj().T


def times(A: Array, W: Array) -> Array:
    """A W for a thin W. It comes out in Fortran order, which is what the QR wants."""
    product: Array = W.T @ A.T
    return product.T


def project(Q: Array, A: Array) -> Array:
    """Q* A for a thin Q."""
    product: Array = adjoint(Q) @ A
    return product


def divided(X: Array, d: Array | np.floating) -> Array:
    """X / d for a real d. NumPy's complex division forms 1 / d, which overflows for a tiny d."""
    quotient: Array = X.real / d
    return quotient + 1j * (X.imag / d) if X.dtype.kind == "c" else quotient


def outside(V: Array, X: Array) -> Array:
    """(I − V V*) X."""
    rest: Array = X - V @ project(V, X)
    return rest


def doubled(X: Array) -> Array:
    """X in double precision."""
    return X.astype(np.result_type(X.dtype, float), copy=False)
