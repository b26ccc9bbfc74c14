"""The modes that a sweep has found, and how far each is from a true one."""

import math
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.error_estimates import estimate_re1
from daskdual.linalg.householder import householder
from daskdual.linalg.missed import most_missed
from daskdual.linalg.norms import column_norms, slabs
from daskdual.linalg.orthonormal import SLAB_ENTRIES
from daskdual.linalg.products import adjoint, multiply, project, to_double_precision
from daskdual.linalg.rank import numerical_rank
from daskdual.linalg.svd import canonical_svd, repeated_values, require_nonzero

# Residuals in units of eps σ_1 / σ, which is how rounding limits a mode of singular value σ.
FLOOR = 3  # rounding mostly lets a mode get this far
SURE_FLOOR = 32  # rounding always lets a mode get this far
VALUE_ERROR = 10  # times the square of its residual: how far a singular value may be off
# A larger residual blurs a singular value no further, or unconverged modes would all seem equal.
MAX_BLURRING_RESIDUAL = 1e-4


class Modes(NamedTuple):
    """The SVD of B = Q* A, with the relative residual of each mode as a mode of A."""

    U: Array
    S: Array
    V: Array
    residuals: Array

    @classmethod
    def of(cls, B: Array, W: Array | None, norm: float, random: bool) -> "Modes":
        """Decompose the B = Q* A of a sweep, and estimate the residual of each mode.

        A* u = σ v holds by construction. As Q spans A W, the other residual is E (I − W W*) v,
        where E = A − Q B. Only ‖E‖₂ must be estimated.

        Parameters
        ----------
        B : ndarray
            Q* A.
        W : ndarray or None
            The test matrix of the sweep, or None if A itself was factored.
        norm : float
            The Frobenius norm of A.
        random : bool
            Whether W is the random Ω, which A has not steered yet.
        """
        require_nonzero(B)
        U, S, V = canonical_svd(B)
        eps = float(np.finfo(S.dtype).eps)
        # Both terms of the residual are in units of σ_1.
        missed = np.zeros(len(S))
        rounding = eps
        if W is not None:
            E_norm = _spectral_error(S, W_shape=W.shape, norm=norm, random=random)
            if random:  # its columns are not orthogonal
                W, R = householder(to_double_precision(W))
                rounding *= np.linalg.cond(R)
            missed = E_norm * _norms_outside(W, V)
        residuals = (missed + rounding) / np.maximum(relative_to_largest(S), eps)
        return cls(U=U, S=S, V=V, residuals=residuals)

    @property
    def rank(self) -> int:
        """The number of modes whose singular values stand above rounding."""
        return numerical_rank(self.S, len(self.V))

    def leading(self, rank: int | None) -> "Modes":
        """The first `rank` modes, or all if it is None, without any that are negligible."""
        return self.first(min(rank or self.rank, self.rank))

    def first(self, k: int) -> "Modes":
        """The first k modes."""
        return Modes(U=self.U[:, :k], S=self.S[:k], V=self.V[:, :k], residuals=self.residuals[:k])

    def most_after(self, rank: int) -> float:
        """The most that a singular value can be which the first `rank` modes do not stand for."""
        if rank == len(self.V):  # the matrix has no more modes
            return 0.0
        return most_missed(self.S, self.residuals, rank=rank, n=len(self.V))

    def repeated_value_at(self, rank: int) -> slice | None:
        """The repeated singular value that a rank cuts through, if any."""
        significant = self.leading(rank=None)
        return repeated_value_at(significant.S, significant.residuals, rank=rank)

    def is_whole(self, cluster: slice) -> bool:
        """Whether a repeated singular value is known to have no more modes than this cluster."""
        following = cluster.stop
        if following == len(self.V):  # the matrix has no more modes
            return True
        if following == len(self.S):  # only the sketch ends here
            return False
        if following == self.rank:  # the other modes are negligible
            return True
        following_at_most = self.S[following] * (1 + self.residuals[following])
        return bool(following_at_most < self.S[following - 1])


def repeated_value_at(S: Array, residuals: Array, *, rank: int) -> slice | None:
    """The repeated value that a rank cuts through, if any, among values that residuals blur."""
    worse_of_neighbours = np.maximum(residuals[:-1], residuals[1:])
    blur = VALUE_ERROR * np.minimum(worse_of_neighbours, MAX_BLURRING_RESIDUAL) ** 2
    for cluster in repeated_values(S, blur):
        if cluster.start < rank < cluster.stop:
            return cluster
    return None


def _norms_outside(W: Array, V: Array) -> Array:
    """The norm of the part of each column of V that is orthogonal to an orthonormal W.

    It is taken in double precision, a slab at a time, as both may be very long.
    """
    row_ranges = list(slabs(V, SLAB_ENTRIES))
    along = sum(
        project(to_double_precision(W[rows]), to_double_precision(V[rows])) for rows in row_ranges
    )
    squares = np.zeros(V.shape[1])
    for rows in row_ranges:
        outside = V[rows] - multiply(to_double_precision(W[rows]), np.asarray(along))
        squares += np.vecdot(outside.T, outside.T).real
    return np.sqrt(squares)


def _spectral_error(S: Array, *, W_shape: tuple[int, ...], norm: float, random: bool) -> float:
    """An estimate of ‖A − Q B‖₂ / σ_1, from the singular values S of B and the norm of A."""
    n, width = W_shape
    if len(S) != width:  # Q has fewer columns than W only if it spans the whole range of A
        return 0.0
    # Once A has steered W, ‖E‖₂ is about the next singular value. Before, it may be more.
    estimate: float = relative_to_largest(S)[-1]
    if random:
        estimate *= math.sqrt(n)
    frobenius_bound = norm / float(S[0]) * estimate_re1(S, norm)
    return min(estimate, frobenius_bound)


def measured_residuals(S: Array, V: Array, *, long_misfits: Array, U_A: Array) -> Array:
    """For each mode, max(‖A v − σ u‖, ‖A* u − σ v‖) / σ, from the first norm and from U* A."""
    S = to_double_precision(S)
    with np.errstate(all="ignore"):  # for the factors of some other matrix
        short_misfits = column_norms(adjoint(U_A) - V * S)
        residuals: Array = np.maximum(long_misfits, short_misfits) / S
    return residuals


def relative_to_largest(S: Array) -> Array:
    """The singular values S in units of σ_1, in double precision."""
    return to_double_precision(S) / float(S[0])


def attainable_residual(S: Array, accuracy: Array | float, floor: float = SURE_FLOOR) -> Array:
    """The residual to expect of each mode: the accuracy, or else what the dtype allows."""
    eps = float(np.finfo(S.dtype).eps)
    least: Array = floor * eps / np.maximum(relative_to_largest(S), eps)
    return np.maximum(least, accuracy)
