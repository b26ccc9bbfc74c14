"""The least-squares fit of the functions of time to each point, from sums over time.

Sums add up over tiles in any order, so one pass finds them under any chunking. They are sums of
each point's *changes* since its first step, in which a large mean has cancelled exactly.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.fields.preprocessing.scaling import row_scales
from daskdual.linalg.products import to_double_precision

# Where a point's sums hold its sum of squares, its mean, and from there on its coefficients.
SQUARES = 0
MEAN = 1
COEFFICIENTS = 2
# A deviation is the root of a difference of squares in double precision. So it is noise under
# about 1e-8 of the spread before the fit. This leaves a margin of a hundred.
DEVIATION_NOISE = 1e-6
FAINT = 4 * float(np.finfo(np.float32).eps)  # of a point's level: its last few bits, in float32


@dataclass(frozen=True, kw_only=True)
class Regression:
    """All that a task needs to know of P, over all the steps or over those of one tile.

    Attributes
    ----------
    functions : ndarray
        The functions of time, as steps × functions. The first is the constant.
    estimators : ndarray
        A point's values times this matrix give its mean, and then its coefficients.
    column_count : int
        How many of the steps are columns of A_s. Only those enter the fit.
    centered : bool
        Whether the fit is taken off. If not, it only serves to find the deviations.
    standardized : bool
        Whether each point is divided by its deviation from the fit.
    dtype : dtype
        The dtype of the field's values.
    """

    functions: Array
    estimators: Array
    column_count: int
    centered: bool
    standardized: bool
    dtype: np.dtype[Any]

    @staticmethod
    def estimators_for(functions: Array, column_count: int) -> Array:
        """The estimators of a fit to the leading `column_count` steps."""
        estimators = np.zeros((len(functions), 1 + functions.shape[1]))
        estimators[:column_count, 0] = 1 / column_count
        estimators[:column_count, 1:] = np.linalg.pinv(functions[:column_count]).T
        return estimators

    def during(self, steps: slice) -> "Regression":
        """Restrict the regression to a range of steps."""
        return replace(
            self,
            functions=self.functions[steps],
            estimators=self.estimators[steps],
            column_count=min(max(self.column_count - steps.start, 0), steps.stop - steps.start),
        )

    @property
    def function_count(self) -> int:
        """How many functions are fitted."""
        return int(self.functions.shape[1])

    @property
    def sum_count(self) -> int:
        """How many sums are kept for each point."""
        return COEFFICIENTS + self.function_count

    @property
    def gives_norm(self) -> bool:
        """Whether the deviations give ‖A_s‖. They are exact enough for single precision only."""
        return np.finfo(self.dtype).dtype == np.float32

    @property
    def needs_squares(self) -> bool:
        """Whether A_s depends on the sums of squares. If not, they may overflow."""
        return self.standardized or self.function_count > 1 or self.gives_norm

    def sums(self, changes: Array) -> Array:
        """Sum changes, as blocks × steps × points, over the steps: blocks × sums × points."""
        changes = to_double_precision(changes)
        blocks, _, points = changes.shape
        sums = np.zeros((blocks, self.sum_count, points), changes.dtype)
        np.matmul(self.estimators.T, changes, out=sums[:, MEAN:])
        changes = changes[:, : self.column_count]
        np.einsum("bij,bij->bj", changes.conj(), changes, out=sums[:, SQUARES])
        return sums

    def blank_records(self, count: int) -> Array:
        """Row records, in a structured array, for consecutive points of which nothing is known."""
        double = np.result_type(self.dtype, float)
        columns: list[Any] = [
            ("point", np.int64),  # its number within its swath
            ("place_in_copy", np.int64),  # its number among the swath's points that have values
            ("scale", float),  # its entry of L
            ("spread", float),  # its root mean square about its mean
            ("deviation", float),  # its root mean square about its fit
            ("first", double),  # its value at the first step
            ("coefficients", double, (self.function_count,)),
        ]
        records = np.zeros(count, columns)
        records["point"] = np.arange(count)
        return records

    def solve(self, *, points: Array, first: Array, sums: Array, weights: Array | None) -> Array:
        """Make a row record for each of some points of a swath. Constant ones get no row later.

        Parameters
        ----------
        points, first : ndarray
            The numbers of the points, and their values at the first step.
        sums : ndarray
            The sums of their changes over all steps, as sums × points. They are not finite for a
            point with a gap, which the survey reports afterwards.
        weights : ndarray or None
            The weights of all the points of the swath.
        """
        records = self.blank_records(len(points))
        records["point"] = points
        records["place_in_copy"] = np.arange(len(points))  # before any constant ones are dropped
        records["first"] = first
        records["coefficients"] = sums[COEFFICIENTS:].T
        with np.errstate(all="ignore"):
            records["coefficients"][:, 0] += first
            records["spread"], records["deviation"] = self._spread_and_deviation(sums)
            records["scale"] = row_scales(
                weights=None if weights is None else weights[records["point"]],
                deviations=records["deviation"] if self.standardized else None,
            )
        return records

    def _spread_and_deviation(self, sums: Array) -> tuple[Array, Array]:
        variance = np.maximum(sums[SQUARES].real / self.column_count - np.abs(sums[MEAN]) ** 2, 0)
        # The constant explains none of the variance, so it is left out here.
        varying = self.functions[: self.column_count, 1:]
        varying = varying - varying.mean(axis=0)
        covariance = varying.T @ varying / self.column_count
        coefficients = sums[COEFFICIENTS + 1 :]
        explained = np.sum(coefficients.conj() * (covariance @ coefficients), axis=0).real
        return np.sqrt(variance), np.sqrt(np.maximum(variance - explained, 0))

    def is_constant(self, records: Array) -> Array:
        """Whether what its fit leaves of each point is under one rounding of its level."""
        return _varies_under(records, share=float(np.finfo(self.dtype).eps))

    def is_faint(self, records: Array) -> Array:
        """Whether each point varies so little that rounding may be most of that."""
        return _varies_under(records, share=FAINT)


def _varies_under(records: Array, share: float) -> Array:
    """Whether the deviation of each point is under a share of its level, or is noise."""
    limit = share * np.abs(records["coefficients"][:, 0]) + DEVIATION_NOISE * records["spread"]
    is_under: Array = ~(records["deviation"] > limit)
    return is_under
