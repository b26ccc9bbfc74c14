"""Varimax: the rotation of some loadings under which their squares have the most variance."""

from typing import NamedTuple, Protocol

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.norms import slabs
from daskdual.linalg.products import adjoint, to_double_precision

MAX_ITERATIONS = 10_000
TOLERANCE = 1e-11  # of the slope of the criterion, relative to the sum of the fourth powers
# The modes of a symmetric field can lie at a minimum, where the slope is zero too. So the search
# starts about this many radians away from them.
FIRST_TURN = 1e-3
# The usual step goes up to twice as far as the maximum, and then swings about it for ever. A larger
# diagonal moves no fixed point. With this much more, any swing is halved at each step.
DAMPING = 1 / 3


class Loadings(Protocol):
    """What varimax needs of a matrix X whose rows have the norm 1 or 0."""

    @property
    def gram(self) -> Array:
        """X* X."""

    def cubic(self, R: Array) -> Array:
        """X* (B |B|²) for B = X R, whose entries are cubed one by one."""


class Rows(NamedTuple):
    """Loadings that are held whole."""

    X: Array

    @property
    def gram(self) -> Array:
        """X* X."""
        return np.asarray(adjoint(self.X) @ self.X)

    def cubic(self, R: Array) -> Array:
        """X* (B |B|²) for B = X R."""
        B = self.X @ R
        return np.asarray(adjoint(self.X) @ (B * (B * B.conj()).real))


class FourthMoments(NamedTuple):
    """Loadings of k columns as k⁴ sums, which add up over any number of rows."""

    sums: Array  # of conj(x_a) x_b conj(x_c) x_d, with (a, b) as the row and (c, d) as the column

    @classmethod
    def of(cls, X: Array) -> "FourthMoments":
        """Sum over some rows."""
        k = X.shape[1]
        sums = np.zeros((k * k, k * k), X.dtype)
        for rows in slabs(X, entries=max(2**20 // k, k**3)):
            pairs = (X[rows, :, None].conj() * X[rows, None, :]).reshape(-1, k * k)
            sums += pairs.T @ pairs
        return cls(sums)

    @property
    def gram(self) -> Array:
        """X* X, since the squares of a row add up to 1."""
        k = round(len(self.sums) ** 0.5)
        return np.asarray(self.sums @ np.eye(k).ravel()).reshape(k, k)

    def cubic(self, R: Array) -> Array:
        """X* (B |B|²) for B = X R."""
        k = len(R)
        pairs = (R[:, None].conj() * R[None, :]).reshape(k * k, k)
        return np.asarray(np.einsum("abj,bj->aj", (self.sums @ pairs).reshape(k, k, k), R))


def unit_rows(loadings: Array, floor: float) -> Array:
    """Kaiser's normalisation, in double precision. A row whose norm is under a floor becomes 0."""
    loadings = to_double_precision(loadings)
    norms = np.linalg.norm(loadings, axis=1, keepdims=True)
    return np.asarray(loadings / np.where(norms > floor, norms, np.inf))


def varimax(loadings: Loadings) -> tuple[Array, bool]:
    """The unitary matrix at a maximum of the criterion, and whether the search has converged."""
    gram = loadings.gram
    k = len(gram)
    row_count = max(np.trace(gram).real, 1)  # of those that are not zero
    R = _nearest_unitary(np.eye(k) + FIRST_TURN * np.random.default_rng(0).normal(size=(k, k)))
    for _ in range(MAX_ITERATIONS):
        cubic = adjoint(R) @ loadings.cubic(R)
        products = adjoint(R) @ gram @ R
        mean_squares = np.diagonal(products).real / row_count
        gradient = cubic - products * mean_squares
        if abs(gradient - adjoint(gradient)).max() <= TOLERANCE * np.trace(cubic).real:
            return R, True
        R = R @ _nearest_unitary(gradient + DAMPING * np.diag(np.diagonal(gradient).real))
    return R, False


def _nearest_unitary(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)
