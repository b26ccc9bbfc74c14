"""A block Krylov space on the short side, which remembers what each sweep has shown of A* A."""

from typing import NamedTuple

import numpy as np
from numpy.random import default_rng
from scipy.linalg import get_lapack_funcs

from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.products import adjoint, divided, doubled, outside, project
from daskdual.dense.rank import require_finite, svd


class Gram(NamedTuple):
    """A* A / ‖A‖², in double precision, and ‖A‖."""

    matrix: Array
    norm: float

    def leading(self, count: int) -> Array:
        """The right singular vectors. Those under √eps σ_1 are noise."""
        # LAPACK's solver for a few of them fails on repeated values.
        return np.linalg.eigh(self.matrix)[1][:, : -count - 1 : -1]


def image_of(R: Array, B: Array, scale: float) -> Array:
    """A* A W / scale², from the sweep A W = Q R, B = Q* A."""
    B, R = (divided(doubled(require_finite(X)), np.float64(scale)) for X in (B, R))
    return project(B, R)


class Krylov:
    """An orthonormal basis and its image under A* A, both kept clear of some `locked` vectors."""

    def __init__(self, locked: Array, most: int) -> None:
        self.locked, self.most, self.dtype = doubled(locked), most, locked.dtype
        self.clear()

    def clear(self) -> None:
        """Forget every block."""
        self.basis = self.image = self.locked[:, :0]
        self.H = self.basis[:0]  # basis* A* A basis

    @property
    def room(self) -> int:
        """The dimensions that it does not span yet."""
        return int(len(self.basis) - self.basis.shape[1] - self.locked.shape[1])

    def add(self, W: Array, image: Array) -> None:
        """Take in a block that is orthogonal to the earlier ones."""
        self.basis = np.hstack([self.basis, W])
        self.image = np.hstack([self.image, image := outside(self.locked, image)])
        new, old = project(self.basis, image), len(self.H)
        self.H = np.block([[self.H, new[:old]], [adjoint(new[:old]), new[old:]]])

    def ritz(self) -> tuple[Array, Array]:
        """The Ritz values of A* A, descending, and the coordinates of their vectors.

        An eigensolver would lose the values under eps σ_1². The basis is graded, with the large
        directions apart from the small, so the SVD of a Cholesky factor keeps them.
        """
        (pstrf,) = get_lapack_funcs(("pstrf",), (self.H,))
        F, order, rank, _ = pstrf(self.H, tol=0)
        F[rank:] = 0
        _, S, Y = svd(np.triu(F)[:, np.argsort(order)])
        return S**2, Y

    def beyond(self, X: Array) -> Array:
        """The part of X that the space does not span."""
        return outside(self.basis, outside(self.locked, X))

    def next_block(self, directions: Array) -> Array:
        """An orthonormal block that adds these directions to the space."""
        X = directions[:, : self.room]
        sizes = np.abs(X).max(axis=0)
        X = divided(X, np.where(sizes > 0, sizes, 1))
        # Without a trace of noise, directions that add nothing would give no new vectors.
        X += np.finfo(self.dtype).eps * default_rng(self.room).standard_normal(X.shape)
        for _ in range(4):
            X, R = householder(self.beyond(X))
            if np.abs(np.abs(np.diagonal(R)) - 1).max() < 0.01:  # it was orthogonal already
                break
        return X.astype(self.dtype)

    def make_room(self, width: int, coordinates: Array) -> None:
        """If another block would not fit, keep only the span of the first of these vectors."""
        if self.basis.shape[1] + width > self.most:
            Y, _ = householder(coordinates[:, : max(width, (self.most - width) * 2 // 3)])
            self.basis, self.image, self.H = self.basis @ Y, self.image @ Y, project(Y, self.H @ Y)
