"""Find the smallest rank that meets a tolerance, from the singular values of a sketch."""

import math
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.norms import error_floor
from daskdual.dense.rank import numerical_rank


def certifiable(tol: float, dtype: np.dtype[Any]) -> bool:
    """Whether a difference of squared norms can show that RE1 meets `tol`."""
    return tol > 3 * error_floor(dtype)


def smallest_rank(S: Array, norm: float, tol: float) -> int | None:
    """The fewest of the singular values S that leave at most `tol` of a matrix's norm."""
    shares, floor = (S.astype(float) / norm) ** 2, error_floor(S.dtype)
    unseen = 1 - math.fsum(shares)  # what lies outside the sketch, give or take floor²
    if certifiable(tol, S.dtype):
        unseen += floor**2
    elif unseen < floor**2:
        unseen = 0  # a guess, which a pass over the matrix checks afterwards
    left = unseen + np.append(np.cumsum(shares[:0:-1])[::-1], 0)
    return int(np.argmax(left <= tol**2)) + 1 if left[-1] <= tol**2 else None


def settled_rank(S: Array, norm: float, tol: float, sought: int, n: int, last: bool) -> int | None:
    """The rank to stop at, or None if a sketch for more than `sought` components should follow."""
    found = smallest_rank(S, norm, tol)
    if last or (numerical_rank(S, n) < min(len(S), sought) or len(S) < sought):
        return min(found or sought, sought)
    # The last components of a sketch are its least accurate, and would inflate the rank.
    return found if found and found <= min(sought, 0.8 * len(S)) else None
