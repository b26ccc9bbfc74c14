"""The block Lanczos method on A* A, which finds its leading eigenvectors from a few sweeps."""

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.householder import householder
from daskdual.linalg.krylov import bordered, kept_at_restart, ritz
from daskdual.linalg.orthonormal import (
    combine_columns,
    inner_products,
    orthonormalize,
    subtract_product,
)
from daskdual.linalg.products import adjoint, multiply, project, to_double_precision


class Lanczos:
    """A block Krylov space of A* A, each of whose blocks spans what the one before left outside.

    So it need not keep A* A times its basis, which is basis · H + next_block · coupling. It holds
    nothing long but those two, in the dtype of the blocks.

    Attributes
    ----------
    H : ndarray
        The projection of A* A on the space, in double precision.
    coupling : ndarray
        The coordinates of A* A times the basis along the next block.
    """

    def __init__(self, first_block: Array, max_blocks: int) -> None:
        n, self.width = first_block.shape
        self.dtype = first_block.dtype
        self._max_columns = max_blocks * self.width
        # Pages that are never written take no memory.
        self._vectors = np.empty((n, min(n, self._max_columns + self.width)), self.dtype, order="F")
        self.H = to_double_precision(np.zeros((0, 0), self.dtype))
        self.coupling = self.H

    @property
    def basis(self) -> Array:
        """An orthonormal basis of the space."""
        return self._vectors[:, : len(self.H)]

    @property
    def next_block(self) -> Array:
        """The orthonormal block that continues the space. It is empty if no dimension is left."""
        return self._vectors[:, len(self.H) : len(self.H) + len(self.coupling)]

    def add(self, W: Array, image: Array) -> None:
        """Take in the first block or the next one, with its image A* A W."""
        old_size = len(self.H)
        size = old_size + W.shape[1]
        self._vectors[:, old_size:size] = W
        basis = self._vectors[:, :size]
        image = image.astype(self.dtype, copy=False)
        # The image has no part along the vectors that the last block did not couple to this one.
        coupled = slice(int(np.argmax(self.coupling.any(axis=0))) if old_size else 0, size)
        new_columns = np.zeros((size, W.shape[1]), self.H.dtype)
        new_columns[coupled] = inner_products(basis[:, coupled], image)
        self.H = bordered(self.H, new_columns)

        block = self._vectors[:, size : size + W.shape[1]]
        count = block.shape[1]  # fewer than W has, if no more dimensions are left
        self.coupling = np.zeros((count, size), self.H.dtype)
        if count:
            block[:] = image[:, :count]
            subtract_product(block, basis[:, coupled], new_columns[coupled, :count])
            orthonormalize(block, against=[basis], just_projected=True)
            self.coupling[:, old_size:] = inner_products(block, image)

    def ritz(self) -> tuple[Array, Array]:
        """The Ritz values of A* A, descending, and the coordinates of their vectors."""
        return ritz(self.H)

    def residual_norms(self, coordinates: Array) -> Array:
        """For vectors of the space, the norm of the part of their image that lies outside it."""
        norms: Array = np.linalg.norm(self.coupling @ coordinates, axis=0)
        return norms

    def power_step(self, coordinates: Array, shifted_values: Array) -> Array:
        """An orthonormal basis of (A* A − shift) times some Ritz vectors. It takes no sweep.

        `shifted_values` are their Ritz values less the shift.
        """
        stepped = np.vstack([coordinates * shifted_values, self.coupling @ coordinates])
        orthonormal, _ = householder(stepped)
        return multiply(self._vectors[:, : len(stepped)], orthonormal.astype(self.dtype))

    def make_room(self, coordinates: Array) -> None:
        """Restart the space from its leading Ritz vectors, if the next block would not fit."""
        count = len(self.coupling)
        if len(self.H) + count <= self._max_columns:
            return
        Y = coordinates[:, : kept_at_restart(self._max_columns, self.width)]
        kept = Y.shape[1]
        combine_columns(self.basis, Y)
        self._vectors[:, kept : kept + count] = self.next_block
        self.H = project(Y, self.H @ Y)
        self.coupling = self.coupling @ Y


def nystrom(omega: Array, image: Array) -> tuple[Array, Array]:
    """Estimate the singular values and the right vectors of A, from Ω and its image A* A Ω.

    These are those of B = Q* A for the Q of A Ω, as far as rounding shows them. Values under
    √eps σ_1 are lost, and come out as that level.
    """
    eps = float(np.finfo(image.dtype).eps)
    core = inner_products(omega, image)  # the Gram matrix of A Ω
    basis = image.copy(order="F")
    orthonormalize(basis)
    R = inner_products(basis, image)

    eigenvalues, eigenvectors = np.linalg.eigh(core / 2 + adjoint(core) / 2)
    noise = max(len(core) * eps * eigenvalues[-1], np.finfo(float).tiny)
    B_adjoint = R @ eigenvectors / np.sqrt(np.maximum(eigenvalues, noise))
    rotation, S, _ = np.linalg.svd(B_adjoint)
    combine_columns(basis, rotation)
    return np.maximum(S, eps**0.5 * S[0]), basis
