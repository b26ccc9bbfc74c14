"""Norms of dual matrices, the errors of a decomposition, and the bound on them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from daskdual.arrays.parts import Array
from daskdual.decompose.arguments import checked_integer
from daskdual.dual import DualArray, DualNumber, as_matrix, live_parts, matrix_shape
from daskdual.dual.labels import labels_of, matched
from daskdual.engine.passes.comparison import Compare, Comparison, compare
from daskdual.engine.passes.opening import open_operator
from daskdual.engine.sources.dask_arrays import needs_scheduler
from daskdual.errors import InputError, InputTypeError
from daskdual.linalg.modes import attainable_residual
from daskdual.linalg.norms import Moments
from daskdual.result import DualSVD
from daskdual.text.words import counted

LEAST_FOR_BOUND = 2  # the paper's bound holds for a rank and an oversampling of at least this
# A recorded residual is an estimate, so a measured one may pass it by this factor.
RESIDUAL_MARGIN = 3
ROUNDING_MARGIN = 8  # the measuring pass rounds too


class _Pair(NamedTuple):
    re1: float
    re2: float


class RelativeErrors(_Pair):
    """The measured errors of a decomposition. It unpacks as ``re1, re2``.

    Attributes
    ----------
    re1, re2 : float
        ‖E_s‖ / ‖A_s‖ and ‖E_i‖ / ‖A_i‖, where E = A − U diag(S) V*.
    dual_norm, quasi_metric : DualNumber
        The size of E, not relative to A, as `norm` and `quasi_metric` measure it.
    residuals : ndarray
        For each mode, max(‖A_s v − σ u‖, ‖A_s* u − σ v‖) / σ.
    """

    dual_norm: DualNumber
    quasi_metric: DualNumber
    residuals: Array

    def __repr__(self) -> str:
        re1 = float(f"{self.re1:.4g}")
        re2 = float(f"{self.re2:.4g}")
        return f"RelativeErrors({re1=}, {re2=})"

    @classmethod
    def _of(cls, comparison: Comparison, residuals: Array) -> Self:
        E = comparison.error
        standard_norm, infinitesimal_norm = comparison.norms
        errors = cls(
            re1=_relative_error(E.standard, standard_norm),
            re2=_relative_error(E.infinitesimal, infinitesimal_norm),
        )
        errors.dual_norm = _dual_norm(E)
        errors.quasi_metric = _quasi_metric(E)
        errors.residuals = residuals
        return errors


def relative_errors(A: Any, f: DualSVD) -> RelativeErrors:
    """Measure how well a decomposition reproduces a matrix, in one pass over both parts.

    Parameters
    ----------
    A : DualArray, array or (array, array)
        The matrix. One array is an ordinary matrix, and a pair is A_s and A_i.
    f : DualSVD
        Its decomposition, in either form.

    Returns
    -------
    RelativeErrors
        ``re1, re2``, with the size of the error and the residual of each mode as attributes.

    Examples
    --------
    >>> from daskdual import ccdsvd
    >>> A = DualArray([[4, 0], [0, 3]], [[1, 0], [0, 0]])
    >>> relative_errors(A, ccdsvd(A, rank=1))
    RelativeErrors(re1=0.6, re2=0.0)
    """
    A = as_matrix_of(f, A)
    m, n = A.shape
    long = f.V if m < n else f.U
    short = f.U if m < n else f.V
    if not needs_scheduler(*live_parts(A)):
        long = long.compute()
    with open_operator(A, [Compare(columns=f.rank)]) as A_s:
        comparison, residuals = compare(A_s.panels, U=long, S=f.S, V=short.compute())
    E = comparison.error
    if not (math.isfinite(E.standard) and math.isfinite(E.infinitesimal)):
        raise InputError("the factors are not finite: compute the decomposition again")
    return RelativeErrors._of(comparison, residuals)


def norm(A: DualArray) -> DualNumber:
    """The dual Frobenius norm: ‖A_s‖ + ε ⟨A_s, A_i⟩ / ‖A_s‖, or ε ‖A_i‖ if A_s = 0.

    Parameters
    ----------
    A : DualArray
        A matrix or a vector. A lazy one is read once.

    Returns
    -------
    DualNumber

    Examples
    --------
    >>> norm(DualArray([3, 4], [5, 0]))
    DualNumber(standard=5.0, infinitesimal=3.0)
    """
    return _dual_norm(_moments(A))


def quasi_metric(A: DualArray, B: DualArray) -> DualNumber:
    """The distance ‖E_s‖ + ε ‖E_i‖² / (2 ‖E_s‖) for E = A − B, or ε ‖E_i‖ if E_s = 0.

    Parameters
    ----------
    A, B : DualArray
        Matrices or vectors of one shape. Lazy ones are read once.

    Returns
    -------
    DualNumber

    Examples
    --------
    >>> quasi_metric(DualArray([3, 4], [5, 0]), DualArray([0, 0], [0, 0]))
    DualNumber(standard=5.0, infinitesimal=2.5)
    """
    A, B = (each if isinstance(each, DualArray) else DualArray(each) for each in (A, B))
    if A.shape != B.shape:
        raise InputError(f"shapes {A.shape} and {B.shape} do not match")
    return _quasi_metric(_moments(A - B))


def expected_error_bound(singular_values: ArrayLike, rank: int, oversampling: int = 10) -> float:
    """The paper's bound on the expected ‖E_s‖: (1 + r / (p − 1))^½ (Σ_{j>r} σ_j²)^½.

    It is proved for no power iterations and for all r + p components of the sketch. To bound
    such a run, decompose with ``rank=r + p, oversampling=0, power_iterations=0``.

    Parameters
    ----------
    singular_values : array_like
        All the singular values of A_s.
    rank, oversampling : int
        r and p. Each is at least 2, and together they are at most the number of values.

    Returns
    -------
    float
        The bound, in the units of A_s.

    Examples
    --------
    >>> expected_error_bound([9, 8, 4, 3, 0, 0], rank=3, oversampling=2)
    6.0
    """
    r = checked_integer("rank", rank, least=LEAST_FOR_BOUND)
    p = checked_integer("oversampling", oversampling, least=LEAST_FOR_BOUND)
    values = np.asarray(singular_values, dtype=float)
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("singular_values must be a list of finite numbers, none negative")
    if r + p > len(values):
        raise InputError(
            f"rank + oversampling is {r + p}, but the list has only {counted(len(values), 'value')}"
        )
    tail: Iterable[float] = np.sort(values)[:-r]
    return math.sqrt(1 + r / (p - 1)) * math.hypot(*tail)


def as_matrix_of(f: DualSVD, A: Any) -> DualArray:
    """A matrix of which f must be a decomposition, in the order of the labels that f has."""
    matrix: DualArray = matched(as_matrix(A), labels_of(f), "the matrix")
    m, n = matrix_shape(matrix)
    if not isinstance(f, DualSVD):
        raise InputTypeError(f"expected a DualSVD, but got a {type(f).__name__}")
    if f.shape != (m, n):
        raise InputError(
            f"the result is of a {f.shape[0]} × {f.shape[1]} matrix, but this one is {m} × {n}: "
            "pass the matrix that it was computed from"
        )
    return matrix


def residual_limits(f: DualSVD) -> Array:
    """For each mode, the most that its measured residual can be; NaN if none was recorded."""
    rounding = attainable_residual(f.S.standard, accuracy=0)
    return np.asarray(RESIDUAL_MARGIN * f.residuals + ROUNDING_MARGIN * rounding)


def _moments(A: DualArray) -> Moments:
    if isinstance(A, DualArray) and A.ndim < 2:
        A = DualArray(A.standard.reshape(-1, 1), A.infinitesimal.reshape(-1, 1))
    A = as_matrix(A)
    with open_operator(A, [Compare(columns=1)]) as A_s:
        with_zero, _ = compare(A_s.panels)
    return with_zero.error


def _relative_error(error: float, whole: float) -> float:
    if whole != 0:
        return error / whole
    return 0.0 if error == 0 else math.inf


def _dual_norm(E: Moments) -> DualNumber:
    if E.standard == 0:
        return DualNumber(E.standard, E.infinitesimal)
    return DualNumber(E.standard, E.along)


def _quasi_metric(E: Moments) -> DualNumber:
    if E.standard == 0:
        return DualNumber(E.standard, E.infinitesimal)
    # Dividing first keeps the square of ‖E_i‖ from overflowing.
    return DualNumber(E.standard, E.infinitesimal / E.standard * E.infinitesimal / 2)
