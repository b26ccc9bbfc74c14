"""A sample of the rows of a matrix: a few bands from all over it, each read at its own cost."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Edges, edges_of, extent, regular_edges
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import groups, inline
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.sweep import Sweep
from daskdual.engine.passes.tiles import Place, Tile, measure
from daskdual.engine.planning.cut import Cut, Layout

# The shares of all the rows that a sample aims at, and may not exceed. It is read twice.
USUAL_SHARE = 1 / 64
LARGEST_SHARE = 1 / 8
# Its rows for each mode that is sought in it. The error of its modes falls as the root of this.
USUAL_ASPECT = 32
LEAST_ASPECT = 4
# In a smooth field a band shows little more than one row, so there should be this many a mode.
BANDS_PER_MODE = 2
LEAST_BANDS = 8  # if it can afford them, since rows are often sorted by kind
LEAST_PANELS = 4  # so that several threads share the work
FAN_IN = 2  # what a panel of the sample gives is wide, so a task merges only a few

GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no period of the rows


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How a matrix is sampled: in `count` bands of up to `height` rows, or else not at all."""

    cut: Cut
    count: int
    height: int

    @classmethod
    def of(cls, cut: Cut) -> "Sampling":
        """The sample that a cut's way to steer asks for. It has no bands unless it is cheap."""
        A_s = cut.A_s
        width = cut.layout.steering.sample_width
        m = A_s.shape[0]
        wanted_rows = min(max(USUAL_ASPECT * width, USUAL_SHARE * m), LARGEST_SHARE * m)
        height = int(wanted_rows / (BANDS_PER_MODE * width))
        height = max(min(height, cut.panel_height), A_s.granularity(0))

        count = min(max(round(wanted_rows / height), LEAST_BANDS), BANDS_PER_MODE * width)
        count = min(count, int(LARGEST_SHARE * m / height))
        # A few rows of a field's own copy lie in all of its files, and bands are stacked dense.
        is_cheap = cut.layout.reads == 1 and not (A_s.copy_bytes or A_s.sparsity)
        is_large_enough = count * height >= LEAST_ASPECT * width
        return cls(cut=cut, count=count if is_cheap and is_large_enough else 0, height=height)

    def bands(self) -> list[Sequence[slice]]:
        """The bands of each of the sample's panels."""
        stride = self.cut.A_s.shape[0] / self.count
        bands: list[slice] = []
        for index in range(self.count):
            offset = (index + 1) * GOLDEN_RATIO % 1
            band = self._band_at(row=int((index + offset) * stride))
            if not bands or band.start >= bands[-1].stop:
                bands.append(band)
        return list(groups(bands, self._bands_per_panel))

    def at_most(self) -> Cut:
        """The cut of the sample, if every band is as tall as it may be."""
        panels = regular_edges(self.count * self.height, self._bands_per_panel * self.height)
        return Cut(self.cut.parts, self.layout(panels))

    def layout(self, panels: Edges) -> Layout:
        """The layout of the sample, with some panels."""
        return self.cut.layout._replace(panels=panels, fan_in=FAN_IN)

    @property
    def _bands_per_panel(self) -> int:
        fitting = self.cut.panel_height // self.height
        return max(1, min(fitting, math.ceil(self.count / LEAST_PANELS)))

    def _band_at(self, row: int) -> slice:
        """The rows from about a given one, in its panel, that can be read without waste."""
        A_s = self.cut.A_s
        panel = _span_around(row, self.cut.layout.panels)
        if 0 not in A_s.divisible:
            row = _span_around(row, A_s.edges[0]).start
        nearby = slice(row, min(row + self.height, panel.stop))
        return _span_around(row, A_s.split(0, self.height, nearby))


@dataclass(frozen=True, kw_only=True)
class SampleSweep(Sweep):
    """A call of `sweep` or of `normal` on `Operator.sample`."""

    def tasks(self, cut: Cut) -> list[int]:
        """The tasks of a sweep of the sample's panels."""
        return super().tasks(self._of_sample(cut))

    def concurrent_tasks(self, cut: Cut) -> int:
        """One for each of the sample's panels."""
        return self._of_sample(cut).panel_count

    def task_memory(self, cut: Cut) -> int:
        """The bands of a panel, their stack, and its thin matrices."""
        sample = self._of_sample(cut)
        return super().task_memory(sample) + sample.panel_height * cut.row_bytes

    def share_read(self, cut: Cut) -> float:
        """The share of the rows that the sample has."""
        return self._of_sample(cut).layout.panels[-1] / cut.A_s.shape[0]

    def _of_sample(self, cut: Cut) -> Cut:
        return Sampling.of(cut).at_most()


@dataclass(frozen=True, kw_only=True, eq=False)
class SampledPanels(Panels):
    """The panels of a sample. Each stacks some `bands`, which keep their places in the matrix."""

    bands: Sequence[Sequence[slice]]

    @classmethod
    def of(cls, A: Panels) -> "SampledPanels":
        """The sample that was planned."""
        sampling = Sampling.of(Cut(A.parts, A.layout))
        bands = sampling.bands()
        heights = tuple(sum(band.stop - band.start for band in of_panel) for of_panel in bands)
        shared = {field.name: getattr(A, field.name) for field in fields(A)}
        own: dict[str, Any] = {"layout": sampling.layout(edges_of(heights)), "norms": {}}
        return cls(**(shared | own), bands=bands)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sample."""
        return self.layout.panels[-1], super().shape[1]

    def read_panel(self, part: int, rows: slice, *, thin: bool) -> list[Any]:
        """One tile, in which the bands that make up some rows of the sample are stacked."""
        n = self.shape[1]
        bands = []
        for band in self.bands[self.rows.index(rows)]:
            bands.append([self.read_tile(part, box, panel=band) for box in self.boxes(part, band)])
        place = Place(
            part=part,
            box=(rows, slice(0, n)),
            panel=rows,
            columns=n,
            transposed=self.transposed,
            first_read=part not in self.norms,
        )
        return [[inline(_stacked, bands, place), place]]


def _stacked(bands: Sequence[Sequence[Tile]], place: Place) -> Array:
    """Copy the tiles of some bands to one array. An error names a value by its own row."""
    first_tile, _ = bands[0][0]
    stacked = np.empty(extent(place.box), first_tile.dtype)
    top = 0
    for band in bands:
        for tile, own_place in band:
            measure(tile, own_place)
            _, columns = own_place.box
            stacked[top:][own_place.rows_in_panel, columns] = tile
        top += own_place.panel.stop - own_place.panel.start
    return stacked


def _span_around(row: int, edges: Edges) -> slice:
    """The span between two edges that holds a row."""
    after = bisect_right(edges, row)
    return slice(edges[after - 1], edges[after])
