"""The deterministic decompositions: CCDSVD, CDSVD and the dual QR."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskdual.arrays.parts import Array
from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.algorithm import sketch_projected
from daskdual.decompose.checks import assemble, checked_rank, most_modes, warn_of_rank
from daskdual.dense.lift import Lift
from daskdual.dense.qr import dual_qr, split
from daskdual.dense.rank import rounding_level
from daskdual.dual import DualArray, matrix_shape
from daskdual.errors import ExistenceError, InputError
from daskdual.passes.start import open_panels
from daskdual.planning.plan import Demand
from daskdual.result import DualSVD, Errors, Form


def ccdsvd(A: DualArray, rank: int | None = None, *, P: ArrayLike | None = None) -> DualSVD:
    """The concise dual SVD (CCDSVD): A = U diag(S) V* with S real and U dual-unitary.

    This is Algorithm 1 of Wang, Zhou and Li. A lazy matrix goes through a blocked TSQR, so only
    the square of its shorter side must fit in memory.

    Parameters
    ----------
    A : DualArray
        The matrix, tall or wide.
    rank : int, optional
        Give the optimal truncation to this many components, which always exists.
    P : array_like, optional
        The skew-Hermitian U_s* U_i, with a row and a column for each component. Zero by default.
        It changes U_i and V_i, but not their product.

    Returns
    -------
    DualSVD

    Raises
    ------
    ExistenceError
        If no rank is given and (I − U_s U_s*) A_i (I − V_s V_s*) is not zero.

    Examples
    --------
    >>> A = DualArray([[2, 0], [0, 1], [0, 0]], [[1, 2], [3, 4], [5, 6]])
    >>> ccdsvd(A).reconstruct().infinitesimal
    array([[1., 2.],
           [3., 4.],
           [5., 6.]])
    """
    matrix_shape(A)
    return _exact(A, "concise", rank, None if P is None else _skew_hermitian(P, A.dtype))


def cdsvd(A: DualArray, rank: int | None = None) -> DualSVD:
    """The compact dual SVD (CDSVD): A = U diag(S) V* with S dual, and U and V dual-unitary.

    ``S.infinitesimal`` is the derivative of the singular values along A_i; for a repeated one,
    the derivatives of the branches into which it splits, in descending order. The form is that
    of Wei, Ding and Wei, SIAM J. Matrix Anal. Appl. 45 (2024).

    Parameters
    ----------
    A, rank
        As for `ccdsvd`.

    Returns
    -------
    DualSVD

    Raises
    ------
    ExistenceError
        As for `ccdsvd`.

    Examples
    --------
    >>> cdsvd(DualArray([[1, 0], [0, 1]], [[0, 2], [2, 0]])).S.infinitesimal
    array([ 2., -2.])
    """
    return _exact(A, "compact", rank, None)


def qr(A: DualArray) -> tuple[DualArray, DualArray]:
    """The thin dual QR of a tall matrix, as a blocked TSQR if the matrix is lazy.

    Parameters
    ----------
    A : DualArray
        Of shape m × n with m ≥ n. The columns of A_s must be independent.

    Returns
    -------
    Q : DualArray
        Dual-unitary, m × n, and lazy if A is.
    R : DualArray
        Upper triangular, n × n, with a real diagonal that is positive in R_s.

    Raises
    ------
    ExistenceError
        If the columns of A_s are dependent.

    Examples
    --------
    >>> Q, R = qr(DualArray([[3], [4]], [[3], [4]]))
    >>> R.standard, R.infinitesimal
    (array([[5.]]), array([[5.]]))
    """
    m, n = matrix_shape(A)
    if m < n:
        raise InputError(f"qr needs a tall matrix, but this one is {m} × {n}: factor A.H instead")
    with open_panels(A, Demand(n, n, sweeps=1, dual=True, sketched=False)) as panels:
        Z, root = panels.sweep(None, True, "TSQR")
    Q, R = dual_qr(split(root.R))
    Q_s = panels.tall("Q-standard", Z.times(Q.standard), n)
    return DualArray(Q_s, panels.tall("Q-infinitesimal", Z.times(Q.infinitesimal), n)), R


def _exact(A: DualArray, form: Form, rank: int | None, P: Array | None) -> DualSVD:
    n = min(shape := matrix_shape(A))
    rank = None if rank is None else checked_rank(rank, shape)
    with open_panels(A, Demand(rank or n, n, sweeps=1, dual=False, sketched=False)) as panels:
        modes, finish = sketch_projected(panels, None, 0)
        factors = finish(modes.leading(min(rank or n, most_modes(A))), Lift(form, panels.wide, P))
    f = assemble(panels, factors, modes, form, {"method": "exact", "rank": rank})
    f = replace(f, _labels=A._labels)
    warn_of_rank(f)
    # With n components, one of the two projectors in the existence test is zero.
    return _existing(A, f) if rank is None and f.rank < n else f


def _existing(A: DualArray, f: DualSVD) -> DualSVD:
    """Pass a decomposition only if what it leaves of A_i is rounding error."""
    re1, re2 = relative_errors(A, f)
    S, eps = f.S.standard, float(np.finfo(A.dtype).eps)
    uncertainty = rounding_level(S, min(A.shape)) / float(S[-1])  # of the singular subspaces
    if re2 > np.clip(10 * uncertainty, eps ** (2 / 3), eps ** (1 / 4)):
        raise ExistenceError(
            f"this matrix has no exact dual SVD: A_s has rank {f.rank}, and {re2:.2g} of the norm "
            f"of A_i lies outside both its row and its column space. Pass rank={f.rank} for the "
            "best approximation"
        )
    return replace(f, errors=Errors(re1, re2, floor=0.0))


def _skew_hermitian(P: ArrayLike, dtype: np.dtype[Any]) -> Array:
    P = np.asarray(P)
    if P.ndim != 2 or P.shape[0] != P.shape[1] or not P.size or P.dtype.kind not in "iufc":
        raise InputError(f"P must be a square matrix of numbers, but has shape {P.shape}")
    if dtype.kind != "c":
        if P.imag.any():
            raise InputError("P is complex and the matrix is real: cast the matrix to complex")
        P = P.real
    P = P.astype(dtype)
    if not np.abs(P + P.conj().T).max() <= 100 * np.finfo(dtype).eps * np.abs(P).max():
        raise InputError("P must be skew-Hermitian: pass (P - P.conj().T) / 2")
    return P
