"""Norms of dual matrices, the errors of a decomposition, and the bound on them."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from daskdual.arrays.parts import Array
from daskdual.decompose.checks import whole_number
from daskdual.dense.norms import Moments
from daskdual.dual import DualArray, is_lazy, matrix_shape
from daskdual.errors import InputError, InputTypeError
from daskdual.passes.comparison import Comparison, compare
from daskdual.passes.start import open_panels
from daskdual.planning.plan import Demand
from daskdual.result import DualNumber, DualSVD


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
        re1, re2 = (float(f"{x:.4g}") for x in self)
        return f"RelativeErrors({re1=}, {re2=})"

    @classmethod
    def _of(cls, comparison: Comparison, residuals: Array) -> Self:
        E, (standard, infinitesimal), _ = comparison
        errors = cls(_ratio(E.standard, standard), _ratio(E.infinitesimal, infinitesimal))
        errors.dual_norm, errors.quasi_metric = _dual_norm(E), _quasi_metric(E)
        errors.residuals = residuals
        return errors


def relative_errors(A: DualArray, f: DualSVD) -> RelativeErrors:
    """Measure how well a decomposition reproduces a matrix, in one pass over both parts.

    Parameters
    ----------
    A : DualArray
        The matrix.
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
    m, n = require_same_shape(A, f)
    long, short = (f.V, f.U) if m < n else (f.U, f.V)
    if not is_lazy(A):
        long = long.compute()
    with open_panels(A, Demand(f.rank, f.rank, sweeps=0, dual=True)) as panels:
        comparison, residuals = compare(panels, long, f.S, short.compute())
    if not all(map(math.isfinite, comparison.error[:2])):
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
    if np.shape(A) != np.shape(B):
        raise InputError(f"shapes {np.shape(A)} and {np.shape(B)} do not match")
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
    r, p = whole_number("rank", rank, 2), whole_number("oversampling", oversampling, 2)
    values = np.asarray(singular_values, dtype=float)
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("singular_values must be a list of finite numbers, none negative")
    if r + p > len(values):
        raise InputError(f"rank + oversampling is {r + p}, but there are only {len(values)} values")
    tail: Iterable[float] = np.sort(values)[:-r]
    return math.sqrt(1 + r / (p - 1)) * math.hypot(*tail)


def require_same_shape(A: DualArray, f: DualSVD) -> tuple[int, int]:
    """The shape of A, of which f must be a decomposition."""
    m, n = matrix_shape(A)
    if not isinstance(f, DualSVD):
        raise InputTypeError(f"expected a DualSVD, but got a {type(f).__name__}")
    if f.shape != (m, n):
        raise InputError(
            f"the result is of a {f.shape[0]} × {f.shape[1]} matrix, but this one is {m} × {n}: "
            "pass the matrix that it was computed from"
        )
    return m, n


def _moments(A: DualArray) -> Moments:
    if isinstance(A, DualArray) and A.ndim < 2:
        A = DualArray(A.standard.reshape(-1, 1), A.infinitesimal.reshape(-1, 1))
    matrix_shape(A)
    with open_panels(A, Demand(1, 1, sweeps=0, dual=True)) as panels:
        return compare(panels)[0].error


def _ratio(error: float, whole: float) -> float:
    return error / whole if whole else math.inf if error else 0.0


def _dual_norm(E: Moments) -> DualNumber:
    return DualNumber(E.standard, E.along if E.standard else E.infinitesimal)


def _quasi_metric(E: Moments) -> DualNumber:
    s, i, _ = E
    return DualNumber(s, i / s * i / 2 if s else i)
