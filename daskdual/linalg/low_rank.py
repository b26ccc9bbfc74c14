"""A matrix that is given by two thin factors."""

from dataclasses import dataclass

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.implicit import ImplicitMatrix
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, to_double_precision


@dataclass
class LowRank(ImplicitMatrix):
    """The matrix X Y*."""

    X: Array
    Y: Array

    def __post_init__(self) -> None:
        self.shape = (len(self.X), len(self.Y))
        self.dtype = self.X.dtype

    def premultiply(self, thin: Array) -> Array:
        """The product thin · X Y*."""
        return np.asarray((thin @ self.X) @ adjoint(self.Y))

    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · (X Y*)ᵀ."""
        return np.asarray((thin @ self.Y.conj()) @ self.X.T)

    def rows(self, span: slice) -> Array:
        """Form a range of the matrix's rows as an array."""
        return np.asarray(self.X[span] @ adjoint(self.Y))

    def columns(self, span: slice) -> Array:
        """Form a range of the matrix's columns as an array."""
        return np.asarray(self.X @ adjoint(self.Y[span]))

    def norm(self) -> float:
        """The Frobenius norm, which is that of X R* if Y = Q R."""
        _, R = np.linalg.qr(to_double_precision(self.Y))
        with np.errstate(over="ignore", invalid="ignore"):  # the caller names what is not finite
            return frobenius(self.X @ adjoint(R))
