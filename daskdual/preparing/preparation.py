"""L and P of A_s = L X P: what is learned of each point, and what is then done to its values.

P takes off a least-squares fit of some functions of time. L leaves points out and scales the
rest. Both are found from sums over time, which add up over tiles in any order. The sums are of
each point's changes since its first step, in which a large mean has cancelled.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.norms import frobenius, slabs
from daskdual.dense.products import doubled

Use: TypeAlias = Literal["values", "rates", "products of rates"]
SQUARES, MEAN, FIT = range(3)  # the rows of the sums; those of the fit go on
SWAMPED = 30  # times what is left, from which a fit is taken off before any product


@dataclass(frozen=True)
class Preparation:
    """The functions of time, over all steps or over those of a tile."""

    functions: Array  # steps × k. The first is the constant.
    probes: Array  # steps × (1 + k): X times these gives its mean, and the fit's coefficients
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
        probes[:columns, 0] = 1 / columns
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

    def probe(self, changes: Array) -> Array:
        """The sums over these steps, from blocks of steps × points."""
        changes = doubled(changes)
        sums = np.zeros((len(changes), self.sums, changes.shape[2]), changes.dtype)
        np.matmul(self.probes.T, changes, out=sums[:, MEAN:])
        if self._spread:
            changes = changes[:, : self.columns]
            np.einsum("bij,bij->bj", changes.conj(), changes, out=sums[:, SQUARES])
        return sums

    def rows(self, points: Array, first: Array, sums: Array, weights: Array | None) -> Array:
        """A record for each of these points that becomes a row."""
        rows = self.blank(len(points))
        rows["point"], rows["first"], rows["fit"] = points, first, sums[FIT:].T
        with np.errstate(invalid="ignore"):  # for a broken point
            rows["fit"][:, 0] += first
        rows["scale"] = 1 if weights is None else np.sqrt(weights[points])
        if not self._spread:
            return rows
        swings, fit = self.functions[: self.columns, 1:], sums[FIT + 1 :]
        swings = swings - swings.mean(axis=0)
        with np.errstate(all="ignore"):  # for a broken point
            spread = np.maximum(sums[SQUARES].real / self.columns - np.abs(sums[MEAN]) ** 2, 0)
            fitted = np.sum(fit.conj() * (swings.T @ swings / self.columns @ fit), axis=0).real
            rows["spread"], rows["deviation"] = np.sqrt([spread, np.maximum(spread - fitted, 0)])
            if not self.standardized:
                return rows
            size = np.abs(first + sums[MEAN])
            rounding = np.finfo(self.dtype).eps * size / 2 + 1e-6 * rows["spread"]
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

    def terms(self, rows: Array, use: Use, copied: bool = False) -> "Terms":
        """What is done to these rows, which may have been `copied` as changes.

        D ignores a constant. Differences cancel a large one exactly, but a product or a scale
        that comes before them would not, so the first value is then taken off.
        """
        fit, rest, real = rows["fit"], None, np.finfo(self.dtype).dtype
        gone = rows["first"] if copied else np.zeros(len(rows))
        scale = None if (rows["scale"] == 1).all() else rows["scale"].astype(real)
        if self.centered and (use == "values" or fit.shape[1] > 1):
            level, rest = (fit[:, 0] - gone).astype(self.dtype), fit.copy()
            rest[:, 0] = rest[:, 0] - gone - level
            rest = rest.astype(self.dtype, order="F")
        elif use == "values" or (use == "rates" and scale is None and not copied):
            level = (-gone).astype(self.dtype)
        else:
            level = (rows["first"] - gone).astype(self.dtype)
        before, after = (rows[name] @ rows["scale"] for name in ("spread", "deviation"))
        swamped, norm = before > SWAMPED * after, None
        if use == "values" and self._single and not swamped:
            sizes = np.hypot(rows["deviation"], 0 if self.centered else np.abs(fit[:, 0]))
            norm = frobenius((sizes * rows["scale"])[None]) * self.columns**0.5
        return Terms(level, rest, self.functions.astype(real), scale, swamped, norm)


class Terms(NamedTuple):
    """Some rows of A_s are scale · (x − level − rest · functionsᵀ), in the working dtype.

    The bulk of a large mean goes first, exactly. What is left is small enough to round.
    """

    level: Array
    rest: Array | None
    functions: Array
    scale: Array | None
    swamped: bool  # the fit is so large that products of x would lose what is left
    norm: float | None  # if the survey has found that of the whole rows: these steps' share of it

    def coefficients(self) -> Array | None:
        """The level and the rest in one, if anything is taken off."""
        if self.rest is None:
            return self.level[:, None] if self.level.any() else None
        both = self.rest.copy(order="F")
        both[:, 0] += self.level
        return both

    def apply(self, x: Array, steps: slice = slice(None)) -> Array:
        """Do that to x in place. It may hold only some `steps`."""
        functions, rest, every = self.functions[steps], self.rest, slice(None)
        if rest is not None and not (used := functions.any(axis=0)).all():  # few steps, few groups
            functions, rest = functions[:, used], rest[:, used]
        by_time, levelled = x.strides[0] < x.strides[1], not self.level.any()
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
