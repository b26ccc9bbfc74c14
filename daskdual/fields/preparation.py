"""L and P of A_s = L X P: what is learned of each point, and what is then done to its values.

P takes off a least-squares fit of some functions of time. L leaves points out and scales the
rest. Both are found from sums over time, which add up over tiles in any order.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.norms import slabs
from daskdual.dense.products import doubled

Use: TypeAlias = Literal["values", "rates", "products of rates"]


@dataclass(frozen=True)
class Preparation:
    """The functions of time, over all steps or over those of a tile."""

    functions: Array  # steps × k. The first is the constant.
    probes: Array  # steps × (1 + k): X times these gives its first step, and the fit's coefficients
    centered: bool  # if not, A_s keeps its fit
    dtype: np.dtype[Any]

    @classmethod
    def of(
        cls, functions: Array, columns: int, centered: bool, dtype: np.dtype[Any]
    ) -> "Preparation":
        """For a fit to the first `columns` steps."""
        probes = np.zeros((len(functions), 1 + functions.shape[1]))
        probes[0, 0] = 1
        probes[:columns, 1:] = np.linalg.pinv(functions[:columns]).T
        return cls(functions, probes, centered, dtype)

    def during(self, steps: slice) -> "Preparation":
        """The same, over some steps."""
        return replace(self, functions=self.functions[steps], probes=self.probes[steps])

    @property
    def sums(self) -> int:
        """How many are kept for each point."""
        return 1 + len(self.probes.T)

    def probe(self, values: Array) -> Array:
        """The share in their sums of some points' values, which are steps × points."""
        sums = np.empty((self.sums, values.shape[1]), np.result_type(self.dtype, float))
        sums[0], sums[1:] = len(values), self.probes.T @ doubled(values)
        return sums

    def broken(self, total: Array) -> Array:
        """Which points have values, but not a finite one at every step."""
        whole = (total[0] == len(self.functions)) & np.isfinite(total).all(axis=0)
        broken: Array = (total[0] != 0) & ~whole
        return broken

    def rows(self, total: Array, weights: Array | None) -> Array:
        """A record for each point that becomes a row."""
        points, k = np.flatnonzero(total[0]), self.functions.shape[1]
        kinds: list[Any] = [("point", np.int64), ("scale", float), ("first", total.dtype)]
        rows = np.empty(len(points), [*kinds, ("fit", total.dtype, (k,))])
        rows["point"], rows["first"], rows["fit"] = points, total[1, points], total[2:, points].T
        rows["scale"] = 1 if weights is None else np.sqrt(weights[points])
        return rows

    def terms(self, rows: Array, use: Use) -> "Terms":
        """What is done to these rows.

        D ignores a constant. Differences cancel a large one exactly, but a product or a scale
        that comes before them would not, so the first value is then taken off.
        """
        fit, level, rest = rows["fit"], np.zeros(len(rows), self.dtype), None
        real = level.real.dtype
        scale = None if (rows["scale"] == 1).all() else rows["scale"].astype(real)
        if self.centered and (use == "values" or fit.shape[1] > 1):
            level, rest = fit[:, 0].astype(self.dtype), fit.copy()
            rest[:, 0] -= level
            rest = rest.astype(self.dtype, order="F")
        elif use == "products of rates" or (use == "rates" and scale is not None):
            level = rows["first"].astype(self.dtype)
        return Terms(level, rest, self.functions.astype(real), scale)


class Terms(NamedTuple):
    """Some rows of A_s are scale · (x − level − rest · functionsᵀ), in the working dtype.

    The bulk of a large mean goes first, exactly. What is left is small enough to round.
    """

    level: Array
    rest: Array | None
    functions: Array
    scale: Array | None

    def apply(self, x: Array, steps: slice = slice(None), levelled: bool = False) -> Array:
        """Do that to x in place. It may hold only some `steps`, or be `levelled` already."""
        functions, every = self.functions[steps], slice(None)
        by_time, levelled = x.strides[0] < x.strides[1], levelled or not self.level.any()
        for span in slabs(x.T if by_time else x, 2**17):
            down, across = (every, span) if by_time else (span, every)
            part = x[down, across]
            with np.errstate(invalid="ignore", over="ignore"):  # the first read names an overflow
                if not levelled:
                    part -= self.level[down, None]
                if self.rest is not None:
                    part -= _fitted(self.rest[down], functions[across], by_time)
                if self.scale is not None:
                    part *= self.scale[down, None]
        return x


def _fitted(coefficients: Array, functions: Array, by_time: bool) -> Array:
    if functions.shape[1] == 1:
        return coefficients
    return (functions @ coefficients.T).T if by_time else coefficients @ functions.T
