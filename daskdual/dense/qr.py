"""The small dual factorisations at the root of a dual TSQR."""

import numpy as np
from scipy.linalg import solve_triangular

from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.products import adjoint, divided, project, times
from daskdual.dense.rank import numerical_rank, require_finite, svd
from daskdual.dual import DualArray
from daskdual.errors import ExistenceError


def split(R: Array) -> DualArray:
    """R₁ + R₂ ε, from the triangle [R₁ | R₂] of the QR of [Y_s | Y_i]."""
    return DualArray(*np.hsplit(require_finite(R), 2))


def dual_qr(Y: DualArray) -> tuple[DualArray, DualArray]:
    """The dual QR of Y, in which R is triangular with a real diagonal, positive in R_s."""
    n = Y.shape[1]
    Q_s, R_s = householder(Y.standard)
    # Columns of very different sizes are no sign of dependence.
    sizes = np.abs(R_s).max(axis=0)
    rank = numerical_rank(svd(R_s / np.where(sizes > 0, sizes, 1))[1], n)
    if rank < n:
        raise ExistenceError(
            f"the dual QR needs a standard part with independent columns, but its {n} columns "
            f"have rank {rank}: drop the dependent ones, or use ccdsvd with rank={max(rank, 1)}"
        )
    phases = np.sign(np.diagonal(R_s))
    Q_s, R_s = Q_s * phases, R_s * phases.conj()[:, None]

    X = solve_triangular(R_s, Y.infinitesimal.T, trans="T").T  # Y_i R_s⁻¹
    M = project(Q_s, X)
    # M is the skew-Hermitian Q_s* Q_i plus the triangular R_i R_s⁻¹.
    triangle = np.triu(M + adjoint(M), 1) + np.diag(np.diagonal(M).real)
    Q_i, R_i = X - Q_s @ triangle, triangle @ R_s
    return DualArray(Q_s, require_finite(Q_i)), DualArray(R_s, R_i)


def dual_range(R: DualArray, n: int, last: bool) -> DualArray:
    """A dual-unitary basis of the range of R, which inverts no negligible singular value.

    This is the Q of a dual QR up to a dual-unitary factor, chosen so that Q_s* Q_i = 0. The
    triangular choice puts terms of size 1/σ in Q_i that must cancel later, and fails to when
    the sketch is nearly rank-deficient.

    Parameters
    ----------
    R : DualArray
        As `split` gives it.
    n : int
        The short side of the matrix that was sketched, which sets the rounding level.
    last : bool
        Drop the negligible directions. Until the last sweep they stay, with no ε part: an
        ill-conditioned Ω can make a real one look negligible.
    """
    width = R.shape[1]
    U, S, V = svd(R.standard[:width])
    k = numerical_rank(S, n)
    basis = np.eye(R.shape[0], dtype=R.dtype)
    basis[:width, :width] = U
    Q_s, rest = np.hsplit(basis, [k if last else width])
    Q_i = np.zeros_like(Q_s)
    with np.errstate(over="ignore", invalid="ignore"):
        Q_i[:, :k] = rest @ divided(project(rest, R.infinitesimal @ V[:, :k]), S[:k])
    return DualArray(Q_s, require_finite(Q_i))


def orthonormal(Y: DualArray) -> DualArray:
    """A dual-unitary basis of the range of a tall Y."""
    Z, R = householder(np.hstack([Y.standard, Y.infinitesimal]))
    Q = dual_range(split(R), Y.shape[0], last=False)
    return DualArray(times(Z, Q.standard), times(Z, Q.infinitesimal))
