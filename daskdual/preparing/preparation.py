"""L and P of A_s = L X P: what is learned of each point, and what is then done to its values.

P takes off a least-squares fit of some functions of time. L leaves points out and scales the
rest. Both are found from sums over time, which add up over tiles in any order.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.norms import frobenius, slabs
from daskdual.dense.products import doubled

Use: TypeAlias = Literal["values", "rates", "products of rates"]
SEEN, FIRST, COUNT, MEAN, SPREAD, FIT = range(6)  # the rows of the sums; those of the fit go on
SWAMPED = 30  # times what is left, from which a fit is taken off before any product


@dataclass(frozen=True)
class Preparation:
    """The functions of time, over all steps or over those of a tile."""

    functions: Array  # steps × k. The first is the constant.
    probes: Array  # steps × (1 + k): X times these gives its first step, and the fit's coefficients
    columns: int  # the leading steps that are columns of A_s, to which the fit is made
    centered: bool  # if not, A_s keeps its fit
    standardized: bool
    dtype: np.dtype[Any]

    @classmethod
    def of(
        cls,
        functions: Array,
        columns: int,
        centered: bool,
        standardized: bool,
        dtype: np.dtype[Any],
    ) -> "Preparation":
        """Over all steps."""
        probes = np.zeros((len(functions), 1 + functions.shape[1]))
        probes[0, 0] = 1
        probes[:columns, 1:] = np.linalg.pinv(functions[:columns]).T
        return cls(functions, probes, columns, centered, standardized, dtype)

    def during(self, steps: slice) -> "Preparation":
        """The same, over some steps."""
        columns = min(max(self.columns - steps.start, 0), steps.stop - steps.start)
        functions, probes = self.functions[steps], self.probes[steps]
        return replace(self, functions=functions, probes=probes, columns=columns)

    @property
    def sums(self) -> int:
        """How many are kept for each point."""
        return FIT + len(self.functions.T)

    @property
    def _spread(self) -> bool:
        return self.standardized or self.functions.shape[1] > 1 or self._single

    @property
    def _single(self) -> bool:
        """Spreads are differences of sums, and give a norm exact enough only for that precision."""
        return bool(np.finfo(self.dtype).bits == 32)

    def probe(self, given: Array) -> Array:
        """The sums of some points over these steps, from their values as steps × points."""
        sums = np.zeros((self.sums, given.shape[1]), np.result_type(self.dtype, float))
        probed = self.probes.T @ (values := doubled(given))
        sums[SEEN], sums[FIRST], sums[FIT:] = len(values), probed[0], probed[1:]
        if self._spread and self.columns:
            first, change = values[0].copy(), values[: self.columns]
            change = np.subtract(change, first, out=None if values is given else change)
            mean = np.full(self.columns, 1 / self.columns) @ change
            squares = np.einsum("ij,ij->j", change.conj(), change).real
            sums[COUNT], sums[MEAN] = self.columns, first + mean
            sums[SPREAD] = squares - self.columns * np.abs(mean) ** 2
        return sums

    def broken(self, sums: Array) -> Array:
        """Which points have values, but not a finite one at every step."""
        whole = (sums[SEEN] == len(self.functions)) & np.isfinite(sums).all(axis=0)
        broken: Array = (sums[SEEN] != 0) & ~whole
        return broken

    def rows(self, sums: Array, weights: Array | None) -> Array:
        """A record for each point that becomes a row."""
        points = np.flatnonzero(sums[SEEN])
        rows = self.blank(len(points))
        sums = sums[:, points]
        rows["point"], rows["first"], rows["fit"] = points, sums[FIRST], sums[FIT:].T
        rows["scale"] = 1 if weights is None else np.sqrt(weights[points])
        if not self._spread:
            return rows
        swings = self.functions[: self.columns, 1:] - self.functions[: self.columns, 1:].mean(
            axis=0
        )
        fit, spread = sums[FIT + 1 :], sums[SPREAD].real
        with np.errstate(all="ignore"):  # for a broken point
            left = np.maximum(
                spread - np.sum(fit.conj() * (swings.T @ swings @ fit), axis=0).real, 0
            )
            rows["spread"], rows["deviation"] = np.sqrt([spread, left]) / np.sqrt(self.columns)
            if not self.standardized:
                return rows
            rounding = np.finfo(self.dtype).eps * np.abs(sums[MEAN]) / 2 + 1e-6 * rows["spread"]
            # Under that a deviation is rounding, unless nothing but the mean is taken off.
            rows = rows.compress(rows["deviation"] > rounding * (len(fit) > 0))
            rows["scale"] /= rows["deviation"]
        return rows

    def blank(self, count: int) -> Array:
        """So many records, of consecutive points with nothing done to them."""
        wide = np.result_type(self.dtype, float)
        kinds: list[Any] = [(name, np.int64) for name in ("point", "stored")]
        kinds += [(name, float) for name in ("scale", "spread", "deviation")]
        rows = np.zeros(count, [*kinds, ("first", wide), ("fit", wide, self.functions.shape[1:])])
        rows["point"] = rows["stored"] = np.arange(count)  # the second, in the decoded copy
        return rows

    def terms(self, rows: Array, use: Use, whole: bool = False) -> "Terms":
        """What is done to these rows, which may be `whole` rows of A_s.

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
        before, after = (rows[name] @ rows["scale"] for name in ("spread", "deviation"))
        swamped, norm = before > SWAMPED * after, None
        if whole and self._single and not swamped:
            sizes = np.hypot(rows["deviation"], 0 if self.centered else np.abs(fit[:, 0]))
            norm = frobenius((sizes * rows["scale"])[None]) * self.columns**0.5
        return Terms(level, rest, self.functions.astype(real), scale, swamped, norm)


def added(a: Array, b: Array, out: Array | None = None) -> Array:
    """The sums over two runs of steps. Spreads about two means combine as Chan showed."""
    with np.errstate(invalid="ignore", over="ignore"):
        step = b[MEAN] - a[MEAN]
        total: Array = np.add(a, b, out=out)
        if total[COUNT].any():
            share = (total[COUNT] - a[COUNT]).real / np.maximum(total[COUNT].real, 1)
            total[MEAN] = a[MEAN] + share * step
            total[SPREAD] += a[COUNT] * share * np.abs(step) ** 2
    return total


class Terms(NamedTuple):
    """Some rows of A_s are scale · (x − level − rest · functionsᵀ), in the working dtype.

    The bulk of a large mean goes first, exactly. What is left is small enough to round.
    """

    level: Array
    rest: Array | None
    functions: Array
    scale: Array | None
    swamped: bool  # the fit is so large that products of x would lose what is left
    norm: float | None  # of those rows, if the survey has found it

    def apply(self, x: Array, steps: slice = slice(None), levelled: bool = False) -> Array:
        """Do that to x in place. It may hold only some `steps`, or be `levelled` already."""
        functions, rest, every = self.functions[steps], self.rest, slice(None)
        if rest is not None and not (used := functions.any(axis=0)).all():  # few steps, few groups
            functions, rest = functions[:, used], rest[:, used]
        by_time, levelled = x.strides[0] < x.strides[1], levelled or not self.level.any()
        for span in slabs(x.T if by_time else x, 2**17):
            down, across = (every, span) if by_time else (span, every)
            part = x[down, across]
            with np.errstate(invalid="ignore", over="ignore"):  # the first read names an overflow
                if not levelled:
                    part -= self.level[down, None]
                if rest is not None:
                    part -= _fitted(rest[down], functions[across], by_time)
                if self.scale is not None:
                    part *= self.scale[down, None]
        return x


def _fitted(coefficients: Array, functions: Array, by_time: bool) -> Array:
    if functions.shape[1] == 1:
        return coefficients
    return (functions @ coefficients.T).T if by_time else coefficients @ functions.T
