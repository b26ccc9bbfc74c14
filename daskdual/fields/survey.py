"""The one pass that decodes a field. It finds L and P, and makes the decoded copy on its way."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Edges, longest, spans
from daskdual.arrays.parts import Array
from daskdual.dense.products import doubled
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node, chain, inline, reduce, task, value
from daskdual.execution.placement import Resources
from daskdual.fields.copy import Copy, blocks, write_block
from daskdual.fields.labels import compact
from daskdual.fields.preparation import Preparation
from daskdual.passes.scratch import Scratch
from daskdual.planning.layouts import grown_tile
from daskdual.sources.source import Source

LABEL = "decoding, for the missing points and the means"


class Findings(NamedTuple):
    """What the client learns of a field: one flag for each point, and where the rest is kept."""

    bands: Edges  # of points
    valid: Array  # which points are rows
    broken: int  # how many have a gap
    first_broken: int
    rows: list[Node]  # for each band, as `Preparation.rows` gives them
    copy: Copy | None


@dataclass(frozen=True)
class Survey:
    """That pass, over a matrix of points by steps whose weights lie over its grid."""

    X: Source
    preparation: Preparation
    weights: Array | None

    def tiles(self, resources: Resources) -> tuple[Edges, Edges]:
        """The bands of points and the runs of steps."""
        X, entries = self.X, grown_tile(resources) // self.X.dtype.itemsize
        bands = X.cut(0, max(1, entries // X.shape[1]))
        most = resources.memory // resources.threads // (2 * self._point_bytes)
        if longest(bands) > most > 0:  # the sums of a whole chunk's points would not fit
            bands = replace(X, divisible=(0,)).cut(0, most)
        return bands, self._runs(bands, resources)

    def _runs(self, bands: Edges, resources: Resources) -> Edges:
        entries = grown_tile(resources) // self.X.dtype.itemsize
        return self.X.cut(1, max(1, entries // longest(bands)))

    @property
    def _point_bytes(self) -> int:
        """Of two chains' sums, their total, and the row that is made of it."""
        return 4 * self.preparation.sums * np.result_type(self.X.dtype, float).itemsize

    @property
    def rows_bytes(self) -> int:
        """About what is learned of all the points."""
        return self.X.shape[0] * self._point_bytes // 4

    def memory(self, resources: Resources) -> int:
        """The most that one thread holds."""
        bands, runs = map(longest, self.tiles(resources))
        tile = max(bands, self.X.grain(0)) * runs * self.X.dtype.itemsize
        return self.X.footprint(tile) + bands * self._point_bytes

    def run(self, executor: Executor, scratch: Scratch | None, folder: Path | None) -> Findings:
        """The rows go to any scratch space, and the copy to any folder."""
        bands = self.tiles(executor.resources)[0]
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

        valid = np.empty(bands[-1], bool)
        for band, (bits, _, _) in zip(spans(bands), found, strict=True):
            valid[band] = np.unpackbits(bits, count=band.stop - band.start)
        faults = [(a + first, n) for a, (_, n, first) in zip(bands, found, strict=False) if n]
        broken, first = sum(count for _, count in faults), faults[0][0] if faults else 0
        return Findings(bands, valid, broken, first, rows, copy)

    def _graph(
        self, bands: Edges, runs: Edges, copy: Copy | None, resources: Resources
    ) -> tuple[Node, list[Node], int]:
        threads, count = resources.workers * resources.threads, len(bands) - 1
        lanes = min(math.ceil(threads / count), len(runs) - 1)
        placed = len(runs) > 2 or count <= 2 * threads  # Dask spreads only many like tasks
        grid = None if self.weights is None else value(compact(self.weights))
        whole, shared, rows, flags = value(self.preparation), value(copy), [], []
        during = [inline(Preparation.during, whole, run) for run in spans(runs)]
        for j, band in enumerate(spans(bands)):
            weights = grid and inline(_weights, grid, band)
            steps = [
                (self.X.tile((band, run)), weights, during[k], shared, j, k)
                for k, run in enumerate(spans(runs))
            ]
            slots = [j * lanes + lane if placed else None for lane in range(lanes)]
            total = chain(_survey, steps, _add, slots)
            rows.append(task(Preparation.rows, whole, total, weights))
            flags.append(task(_flags, whole, total))
        return reduce(_join, flags, 64), rows, count * lanes


def _weights(grid: tuple[Array, tuple[int, ...]], band: slice) -> Array:
    return np.asarray(np.broadcast_to(*grid).flat[band])


def _survey(
    before: Array | None,
    x: Array,
    weights: Array | None,
    preparation: Preparation,
    copy: Copy | None,
    band: int,
    run: int,
) -> Array:
    """Add a tile to the sums of its band, and write its copy."""
    if before is None:
        before = doubled(np.zeros((preparation.sums, len(x)), x.dtype))
    missing = np.isnan(x[:, 0])
    present = ~np.asarray(np.isnan(x).all(axis=1) if missing.any() else missing)
    points = np.flatnonzero(present if weights is None else present & (weights > 0))
    if not len(points):
        return before
    if copy:
        with suppress(OSError), copy.writing(band, run) as file:  # a job can do without it
            return _added(before, x, points, preparation, file)
    return _added(before, x, points, preparation, None)


def _added(
    before: Array, x: Array, points: Array, preparation: Preparation, file: IO[bytes] | None
) -> Array:
    sums, frames = [], x.T
    with np.errstate(invalid="ignore", over="ignore"):
        for block in blocks(points):
            # `take` would first make all of an array contiguous.
            values = frames.take(block, axis=1) if frames.flags.c_contiguous else x[block].T
            sums.append(preparation.probe(values))
            if file:
                write_block(file, values)
        total = before.copy()
        total[:, points] += np.hstack(sums)[:, : len(points)]
    return total


def _add(totals: Sequence[Array]) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return sum(totals[1:], totals[0])


def _flags(preparation: Preparation, total: Array) -> list[tuple[Array, int, int]]:
    broken = preparation.broken(total)
    return [(np.packbits(total[0] != 0), int(broken.sum()), int(broken.argmax()))]


def _join(flags: Sequence[list[tuple[Array, int, int]]]) -> list[tuple[Array, int, int]]:
    return [band for some in flags for band in some]
