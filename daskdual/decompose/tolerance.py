"""Choose the rank to return: the one asked for, or the smallest that meets a tolerance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.engine.operator import Operator
from daskdual.errors import InputError
from daskdual.linalg.error_estimates import error_floor
from daskdual.linalg.rank import numerical_rank

# In error floors. Above this, the margin of floor² for rounding takes under a ninth of tol².
LEAST_CERTIFIABLE = 3
# The share of a sketch that a rank may take. Its last components are its least accurate, and
# would inflate the rank.
TRUSTED_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class Target:
    """The modes that one sketch is to find.

    Attributes
    ----------
    rank : int
        The rank that the sketch is made for.
    limit : int or None
        The most modes that the matrix can have, if its shape does not tell.
    tol : float or None
        The relative error to reach, with as few modes as will do.
    is_last : bool
        Whether no larger sketch is allowed.
    """

    rank: int
    limit: int | None = None
    tol: float | None = None
    is_last: bool = True

    def rank_for(self, S: Array, A: Operator) -> int | None:
        """The rank to return for a sketch of A with values S, or None if a larger must follow."""
        most = min(self.rank, self.limit or self.rank)
        if self.tol is None:
            return most
        if math.isnan(A.norm):
            raise InputError(
                "a tolerance needs the norm, which a LinearOperator lacks: pass a rank"
            )
        rank = smallest_rank(S, A.norm, self.tol)
        matrix_is_exhausted = numerical_rank(S, min(A.shape)) < self.rank
        if self.is_last or matrix_is_exhausted:
            return min(rank or most, most)
        if rank is not None and rank <= min(self.rank, TRUSTED_SHARE * len(S)):
            return min(rank, most)
        return None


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
