"""Fill the gaps of each point, linearly in time. That needs all of a point's steps at once."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box, Edges, longest
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, inline, value
from daskdual.engine.sources.source import Source, combined, memory_source


@dataclass(frozen=True)
class GapPlaces:
    """Where a field's values were missing, as points × steps. A change must lack the same ones."""

    flags: Source
    is_lazy: bool

    @classmethod
    def of(cls, X: Source, *, is_lazy: bool) -> "GapPlaces":
        """Find the gaps of values in memory now, and those of others whenever they are needed."""
        flags = replace(X.plain(), tile=lambda box: inline(np.isnan, X.tile(box)))
        if not is_lazy:
            flags = memory_source(flags.tile(flags.whole).compute())
        return cls(flags=flags, is_lazy=is_lazy)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # they belong to the input, and do not travel with a result

    def imposed_on(self, dX: Source) -> Source:
        """A change with these gaps, since a filled value moves only with its neighbours."""
        flags = self.flags
        return combined(
            [dX, flags], tile=lambda box: inline(np.where, flags.tile(box), np.nan, dX.tile(box))
        )


class GapFiller(NamedTuple):
    """Interpolates over missing values, and holds the ends."""

    times: Array  # of all the steps, in any order
    max_missing_fraction: float  # a point that lacks more of its steps is left out
    member_starts: tuple[int, ...] = ()  # the steps across which nothing is interpolated

    def fill(self, values: Array) -> tuple[Array, Array]:
        """Fill a matrix of points × steps. Also return how many steps each point lacked."""
        missing = np.isnan(values)
        counts = missing.sum(axis=1)
        with_gaps = np.flatnonzero((counts > 0) & (counts < len(self.times)))
        if len(with_gaps):
            values = values.copy(order="K")
        order = np.argsort(self.times, kind="stable")
        edges = (0, *self.member_starts, len(order))
        members = [order[start:stop] for start, stop in itertools.pairwise(edges)]
        with np.errstate(invalid="ignore"):  # for an infinity, which the survey reports
            for point in with_gaps:
                series = values[point]
                gaps = missing[point]
                for steps in members:
                    absent = steps[gaps[steps]]
                    known = steps[~gaps[steps]]
                    if len(absent) > self.max_missing_fraction * len(steps):
                        series[:] = np.nan
                        break
                    series[absent] = np.interp(self.times[absent], self.times[known], series[known])
        return values, counts

    def filled_source(self, X: Source, swaths: Edges) -> Source:
        """X with its gaps filled, in chunks that are each one swath by all the steps."""
        shared = value(self)
        all_steps = slice(0, len(self.times))
        swath_bytes = longest(swaths) * len(self.times) * X.dtype.itemsize

        def tile(box: Box) -> Node:
            points, steps = box
            return inline(_filled_steps, shared, X.tile((points, all_steps)), steps)

        return replace(
            X,
            edges=(swaths, (0, len(self.times))),
            tile=tile,
            divisible=(),
            footprint=lambda size: X.footprint(max(size, swath_bytes)) + size,
        )

    def filled_steps(self, X: Source, steps: slice) -> Source:
        """Some steps of X with their gaps filled, as one chunk in time. X's points keep theirs."""
        filled = self.filled_source(X, swaths=X.edges[0]).sliced(axis=1, span=steps)

        def footprint(size: int) -> int:
            all_steps = size * X.shape[1] // filled.shape[1]
            return X.footprint(all_steps) + all_steps

        return replace(filled, footprint=footprint, divisible=(0,) if 0 in X.divisible else ())


def _filled_steps(filler: GapFiller, values: Array, steps: slice) -> Array:
    filled, _ = filler.fill(values)
    return filled[:, steps]
