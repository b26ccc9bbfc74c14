"""The correlation of each point of a field with each course, without a read of the field.

A_s v = σ u, so a mode's pattern is the mean product of each point's series with its course. The
moments of the points, which the survey has found, turn that into a correlation.
"""

from functools import partial

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.fields.preprocessing.moments import map_rows
from daskdual.fields.preprocessing.preprocessor import Preprocessor
from daskdual.fields.preprocessing.regression import DEVIATION_NOISE
from daskdual.linalg.products import double_precision
from daskdual.linalg.rank import LEAST_ROUNDING_LEVEL
from daskdual.result import DualSVD

MAX_ERROR = 0.01  # a correlation that may be further off is given as NaN
WORST_ROW = 4  # the largest of many normal errors is about so many times their typical size
LEAST_SPREAD = float(np.finfo(float).tiny) ** 0.5  # under it, the squares have underflowed


def correlations(f: DualSVD, preprocessor: Preprocessor) -> Part | None:
    """Pearson's correlations as rows × modes, or None if the moments of the rows are not known."""
    if preprocessor.moments is None:
        return None
    spreads, means = preprocessor.moments
    root_of_steps = f.shape[1] ** 0.5
    patterns = preprocessor.unscale_all(f.U.standard * (f.S.standard / root_of_steps))
    # The misfit A_s v − σ u, relative to the norm of A_s, is the typical error of a product.
    misfits = known_residuals(f) * f.variance_fraction**0.5
    errors = np.maximum(WORST_ROW * misfits, LEAST_ROUNDING_LEVEL * np.finfo(f.U.dtype).eps)

    course_means = np.zeros(f.rank)
    course_spreads = np.ones(f.rank)
    if means is None:
        means = np.zeros_like(spreads)
    else:
        courses = f.V.standard.astype(double_precision(f.V.dtype)) * root_of_steps
        course_means, course_spreads = courses.mean(axis=0), courses.std(axis=0)
    by_mode = np.stack([course_means, course_spreads, errors])
    return map_rows(
        _pearson,
        patterns,
        np.where(varying_rows(preprocessor, like=patterns), spreads, np.nan),
        means,
        shared=by_mode,
        columns=f.rank,
        dtype=patterns.dtype,
    )


def known_residuals(f: DualSVD) -> Array:
    """The residuals, or after an update any bound on them. Those that are unknown count as 0."""
    residuals = f._unseen.error / f.S.standard if f._quality.updates else f.residuals
    return np.nan_to_num(residuals, posinf=0)


def _pearson(patterns: Array, spreads: Array, means: Array, by_mode: Array) -> Array:
    course_means, course_spreads, errors = by_mode
    scales = spreads * course_spreads.real
    found = (patterns - means * course_means) / scales
    found /= np.maximum(abs(found), 1)
    # A large mean cancels in the covariance, and leaves its error behind.
    is_known = errors.real * np.hypot(spreads, abs(means)) <= MAX_ERROR * scales
    return np.where(is_known, found, np.nan).astype(patterns.dtype)


def varying_rows(preprocessor: Preprocessor, *, like: Part) -> Part:
    """For each row, whether more than rounding is left of it. It is in memory if `like` is."""
    assert preprocessor.moments
    spreads, means = preprocessor.moments
    fit = preprocessor.require_coefficients() if means is None else means
    if isinstance(like, np.ndarray):
        spreads = np.asarray(spreads)
    varies = partial(_varies, eps=float(np.finfo(like.dtype).eps))
    return map_rows(varies, spreads, fit, dtype=bool)


def _varies(spreads: Array, fit: Array, *, eps: float) -> Array:
    noise = eps * abs(fit[:, :1]) + DEVIATION_NOISE * abs(fit[:, 1:]).sum(axis=1, keepdims=True)
    return np.asarray(np.isfinite(spreads) & (spreads > noise + LEAST_SPREAD))
