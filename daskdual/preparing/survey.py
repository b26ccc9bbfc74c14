"""The one pass that decodes a field. It finds L and P, and makes the decoded copy on its way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskdual.arrays.boxes import Edges, longest, spans
from daskdual.arrays.parts import Array
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node, chain, inline, reduce, task, value
from daskdual.execution.placement import Resources
from daskdual.passes.scratch import Scratch
from daskdual.planning.layouts import grown_tile
from daskdual.preparing.copy import Copy
from daskdual.preparing.preparation import Preparation
from daskdual.preparing.tally import (
    Band,
    Summary,
    add_tallies,
    band_rows,
    only_start,
    summarise,
    tally,
)
from daskdual.preparing.weights import PointWeights
from daskdual.sources.source import Source

LABEL = "decoding, for the missing points and the means"
SAMPLE, SAMPLE_ENTRIES = 256, 2**21  # the most rows that are sampled, and entries


class Findings(NamedTuple):
    """What the client learns of a field: one flag for each point, and where the rest is kept."""

    bands: Edges  # of points
    valid: Array  # which points are rows
    rows: list[Node]  # for each band, as `Preparation.rows` gives them
    copy: Copy | None = None
    summaries: Sequence[Summary] = ()


@dataclass(frozen=True)
class Survey:
    """That pass, over a matrix of points by steps."""

    X: Source
    preparation: Preparation
    weights: PointWeights | None
    times: Array | None  # if gaps are to be filled

    def bands(self, resources: Resources) -> Edges:
        """Runs of points. They cut through chunks only if a worker cannot hold more."""
        X, entries = self.X, grown_tile(resources) // self.X.dtype.itemsize
        bands = X.cut(0, max(1, entries // X.shape[1]))
        each = self._point_bytes + (self.times is not None) * 4 * X.shape[1] * X.dtype.itemsize
        most = resources.memory // resources.threads // (2 * each)
        if self.times is not None and longest(bands) * X.shape[1] > 4 * entries:
            most = min(most, max(1, entries // X.shape[1]))
        return replace(X, divisible=(0,)).cut(0, most) if longest(bands) > most > 0 else bands

    def _runs(self, bands: Edges, resources: Resources) -> Edges:
        if self.times is not None:
            return 0, self.X.shape[1]
        entries = grown_tile(resources) // self.X.dtype.itemsize
        step = max(1, entries // longest(bands))
        if _lanes(bands, resources) == 1 or self.X.shape[1] <= step:
            return self.X.cut(1, step)
        first = min(self.X.grain(1), self.X.edges[1][1])  # is short, as the other lanes wait for it
        return 0, *self.X.cut(1, step, slice(first, self.X.shape[1]))

    @property
    def _point_bytes(self) -> int:
        """Of two chains' tallies, and their total."""
        return 3 * (self.preparation.sums + 3) * np.result_type(self.X.dtype, float).itemsize

    @property
    def rows_bytes(self) -> int:
        """About what is learned of all the points."""
        return self.X.shape[0] * self.preparation.blank(0).itemsize

    def memory(self, resources: Resources) -> int:
        """The most that one thread holds."""
        bands = self.bands(resources)
        tile = longest(bands) * longest(self._runs(bands, resources)) * self.X.dtype.itemsize
        filling = 2 * tile * (self.times is not None)
        return self.X.footprint(tile) + filling + longest(bands) * self._point_bytes

    def run(self, executor: Executor, scratch: Scratch | None, folder: Path | None) -> Findings:
        """The rows go to any scratch space, and the copy to any folder."""
        bands = self.bands(executor.resources)
        bands = tuple(scratch.agreed(bands)) if scratch else bands
        runs = self._runs(bands, executor.resources)
        copy = Copy(folder, runs, self.X.dtype) if folder else None
        gather, rows, width = self._graph(bands, runs, copy, executor.resources)
        if scratch:
            resumed = scratch.resuming()
            found = scratch.run(executor, LABEL, gather, rows, width, more=False)
            scratch.pin()
            if resumed and copy:  # which is never synced, and so is no part of a checkpoint
                executor.run("decoding again", gather, (), width)
        else:
            found, arrays = executor.run(LABEL, task(list, [gather, task(list, rows)]), (), width)
            rows = list(map(value, arrays))

        valid, summaries = np.empty(bands[-1], bool), [Summary(*x) for x in found]
        for band, summary in zip(spans(bands), summaries, strict=True):
            valid[band] = np.unpackbits(summary.valid, count=band.stop - band.start)
        return Findings(bands, valid, rows, copy, summaries)

    def _graph(
        self, bands: Edges, runs: Edges, copy: Copy | None, resources: Resources
    ) -> tuple[Node, list[Node], int]:
        threads, count = resources.workers * resources.threads, len(bands) - 1
        lanes = min(_lanes(bands, resources), max(1, len(runs) - 2))
        placed = len(runs) > 2 or count <= 2 * threads  # Dask spreads only many like tasks
        shared = value((self.preparation, self.weights, self.times, copy))
        sampled, rows, summaries = min(SAMPLE, max(16, SAMPLE_ENTRIES // runs[-1])), [], []
        for j, points in enumerate(spans(bands)):
            quota = sampled * points.stop // bands[-1] - sampled * points.start // bands[-1]
            band = inline(Band.of, shared, j, points, quota)
            first, *later = [
                (self.X.tile((points, run)), band, k, run) for k, run in enumerate(spans(runs))
            ]
            slots = [j * lanes + lane if placed else None for lane in range(lanes)]
            total = task(tally, None, *first).on(slots[0])
            if later:
                starts = [total, *[task(only_start, total)] * (lanes - 1)]
                total = chain(tally, later, add_tallies, slots, starts)
            rows.append(task(band_rows, band, total))
            summaries.append(task(summarise, band, total, rows[-1]))
        return reduce(_join, summaries, 64), rows, count * lanes


def _lanes(bands: Edges, resources: Resources) -> int:
    """The chains of tasks that each band needs, to keep every thread busy."""
    return math.ceil(resources.workers * resources.threads / (len(bands) - 1))


def _join(summaries: Sequence[list[Summary]]) -> list[Summary]:
    return [band for some in summaries for band in some]
