"""What dense NumPy says of a matrix or a result. Nothing here calls an algorithm."""

import numpy as np

from tests.support.matrices import H


def _in_double_precision(array):
    return np.asarray(array).astype(np.result_type(array.dtype, float))


def parts(X):
    """The two parts of a dual array, as NumPy arrays in double precision."""
    return [_in_double_precision(X.standard), _in_double_precision(X.infinitesimal)]


def product(f):
    """The two parts of U S V*, for the dual factors of a result."""
    (U_s, U_i), (S_s, S_i), (V_s, V_i) = map(parts, f)
    standard = (U_s * S_s) @ H(V_s)
    infinitesimal = (U_i * S_s + U_s * S_i) @ H(V_s) + (U_s * S_s) @ H(V_i)
    return standard, infinitesimal


def errors(A, f):
    """RE1 and RE2: the relative error of each part of U S V*, in the Frobenius norm."""
    return [
        np.linalg.norm(part - approximation) / np.linalg.norm(part)
        for part, approximation in zip(parts(A), product(f), strict=True)
    ]


def optimum(A, r):
    """The two parts of the best dual matrix of rank r."""
    A_s, A_i = parts(A)
    U, S, Vh = np.linalg.svd(A_s, full_matrices=False)
    U = U[:, :r]
    S = S[:r]
    Vh = Vh[:r]
    outside_columns = A_i - U @ (H(U) @ A_i)
    outside_both = outside_columns - outside_columns @ H(Vh) @ Vh
    standard = (U * S) @ Vh
    infinitesimal = A_i - outside_both
    return standard, infinitesimal


def central_difference(function, *operands, step=1e-6):
    """The value of a function of plain arrays, and its derivative along the operands' ε parts."""

    def at(h):
        return function(*(standard + h * change for standard, change in map(parts, operands)))

    return at(0), (at(step) - at(-step)) / (2 * step)


def lapack(A_s, like):
    """LAPACK's leading U, S and V, at the rank of the result `like` and with its phases."""
    U, S, Vh = np.linalg.svd(A_s, full_matrices=False)
    U = U[:, : like.rank]
    S = S[: like.rank]
    V = H(Vh[: like.rank])
    wanted_V, _ = parts(like.V)
    phases = np.sign(np.sum(V.conj() * wanted_V, axis=0))
    return U * phases, S, V * phases


def true_residuals(A, f):
    """For each mode, the larger of ‖A_s v / σ − u‖ and ‖A_s* u / σ − v‖."""
    A_s, _ = parts(A)
    U, _ = parts(f.U)
    S, _ = parts(f.S)
    V, _ = parts(f.V)
    left = np.linalg.norm(A_s @ V / S - U, axis=0)
    right = np.linalg.norm(H(A_s) @ U / S - V, axis=0)
    return np.maximum(left, right)


def differences(A, f, step=1e-6):
    """The derivatives of U, S and V by central differences, each phase held as in the result."""
    A_s, A_i = parts(A)
    smallest_value = float(f.S.standard[-1])
    h = step * smallest_value / np.linalg.norm(A_i) * np.sqrt(min(A.shape))
    U_ahead, S_ahead, V_ahead = lapack(A_s + h * A_i, like=f)
    U_behind, S_behind, V_behind = lapack(A_s - h * A_i, like=f)
    U_i = (U_ahead - U_behind) / (2 * h)
    S_i = (S_ahead - S_behind) / (2 * h)
    V_i = (V_ahead - V_behind) / (2 * h)

    # How fast the phases turn is a convention, so take that from the result.
    U_s, _ = parts(f.U)
    V_s, V_i_of_result = parts(f.V)
    turn = np.sum(V_s.conj() * (V_i_of_result - V_i), axis=0)
    turn -= turn.real
    return U_i + U_s * turn, S_i, V_i + V_s * turn
