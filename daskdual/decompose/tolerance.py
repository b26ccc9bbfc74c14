"""Find the smallest rank that meets a tolerance, from the singular values of a sketch."""

import math
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.error_estimates import error_floor
from daskdual.linalg.rank import numerical_rank

# In error floors. Above this, the margin of floor² for rounding takes under a ninth of tol².
LEAST_CERTIFIABLE = 3
# The share of a sketch that a rank may take. Its last components are its least accurate, and
# would inflate the rank.
TRUSTED_SHARE = 0.8


def certifiable(tol: float, dtype: np.dtype[Any]) -> bool:
    """Whether a difference of squared norms can show that RE1 meets `tol`."""
    return tol > LEAST_CERTIFIABLE * error_floor(dtype)


def smallest_rank(S: Array, norm: float, tol: float) -> int | None:
    """The fewest of the singular values S that leave at most `tol` of a matrix's norm.

    It is None if all of them together leave more.
    """
    shares = (S.astype(float) / norm) ** 2
    floor = error_floor(S.dtype)
    unseen = 1 - math.fsum(shares)  # what lies outside the sketch, give or take floor²
    if certifiable(tol, S.dtype):
        unseen += floor**2
    elif unseen < floor**2:
        unseen = 0  # a guess, which a pass over the matrix checks afterwards
    tail_sums = np.cumsum(shares[::-1])[::-1]  # entry j is the sum of shares[j:]
    squared_errors = unseen + np.append(tail_sums[1:], 0)  # at the ranks 1, 2, ...
    meets_tol = squared_errors <= tol**2
    if not meets_tol[-1]:
        return None
    return int(np.argmax(meets_tol)) + 1


def settled_rank(
    S: Array, *, norm: float, tol: float, sought: int, n: int, is_last: bool
) -> int | None:
    """The rank at which the search for a tolerance stops, or None if a larger sketch should follow.

    Parameters
    ----------
    S : ndarray
        The singular values of a sketch.
    norm, tol : float
        The Frobenius norm of the matrix, and the relative error to reach.
    sought : int
        The rank that the sketch was made for.
    n : int
        The short side of the matrix.
    is_last : bool
        Whether no larger sketch is allowed.
    """
    rank = smallest_rank(S, norm, tol)
    matrix_is_exhausted = numerical_rank(S, n) < sought
    if is_last or matrix_is_exhausted:
        return sought if rank is None else min(rank, sought)
    if rank is not None and rank <= min(sought, TRUSTED_SHARE * len(S)):
        return rank
    return None
