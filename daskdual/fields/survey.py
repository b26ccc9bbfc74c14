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

SAMPLE, SAMPLE_ENTRIES = 256, 2**21  # the most rows that are sampled, and entries


class Tally(NamedTuple):
    """What some tiles of a band show."""

    sums: Array
    sampled: Array  # points
    values: list[Array]  # of those, for each tile


class Summary(NamedTuple):
    """What the client learns of a band."""

    valid: Array  # in bits
    broken: int
    first_broken: int
    sample: Array


class Findings(NamedTuple):
    """What the client learns of a field: one flag for each point, and where the rest is kept."""

    bands: Edges  # of points
    valid: Array  # which points are rows
    broken: int  # how many have a gap
    first_broken: int
    rows: list[Node]  # for each band, as `Preparation.rows` gives them
    copy: Copy | None
    sample: Array | None = None  # a few rows of A_s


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

        valid, summaries, faults = np.empty(bands[-1], bool), [Summary(*x) for x in found], []
        for band, summary in zip(spans(bands), summaries, strict=True):
            valid[band] = np.unpackbits(summary.valid, count=band.stop - band.start)
            faults += [band.start + summary.first_broken] * bool(summary.broken)
        broken, sample = sum(x.broken for x in summaries), np.vstack([x.sample for x in summaries])
        return Findings(bands, valid, broken, min(faults, default=0), rows, copy, sample)

    def _graph(
        self, bands: Edges, runs: Edges, copy: Copy | None, resources: Resources
    ) -> tuple[Node, list[Node], int]:
        threads, count = resources.workers * resources.threads, len(bands) - 1
        lanes = min(math.ceil(threads / count), len(runs) - 1)
        placed = len(runs) > 2 or count <= 2 * threads  # Dask spreads only many like tasks
        grid = None if self.weights is None else value(compact(self.weights))
        whole, shared, rows, summaries = value(self.preparation), value(copy), [], []
        sampled = min(SAMPLE, max(16, SAMPLE_ENTRIES // runs[-1]))
        during = [inline(Preparation.during, whole, run) for run in spans(runs)]
        for j, band in enumerate(spans(bands)):
            weights = grid and inline(_weights, grid, band)
            quota = sampled * band.stop // bands[-1] - sampled * band.start // bands[-1]
            steps = [
                (self.X.tile((band, run)), weights, during[k], quota, shared, j, k)
                for k, run in enumerate(spans(runs))
            ]
            slots = [j * lanes + lane if placed else None for lane in range(lanes)]
            total = chain(_survey, steps, _add, slots)
            rows.append(task(_rows, whole, total, weights))
            summaries.append(task(_summary, whole, total, weights))
        return reduce(_join, summaries, 64), rows, count * lanes


def _weights(grid: tuple[Array, tuple[int, ...]], band: slice) -> Array:
    return np.asarray(np.broadcast_to(*grid).flat[band])


def _survey(
    before: Tally | None,
    x: Array,
    weights: Array | None,
    preparation: Preparation,
    quota: int,
    copy: Copy | None,
    band: int,
    run: int,
) -> Tally:
    """Add a tile to the tally of its band, and write its copy."""
    missing = np.isnan(x[:, 0])
    present = ~np.asarray(np.isnan(x).all(axis=1) if missing.any() else missing)
    points = np.flatnonzero(present if weights is None else present & (weights > 0))
    # Every tile of a band without gaps draws the same ones.
    sampled = np.random.default_rng(band).choice(points, min(quota, len(points)), replace=False)
    sums = before.sums if before else doubled(np.zeros((preparation.sums, len(x)), x.dtype))
    values = [*(before.values if before else ()), x[sampled]]
    if copy and len(points):
        with suppress(OSError), copy.writing(band, run) as file:  # a job can do without it
            return Tally(_added(sums, x, points, preparation, file), sampled, values)
    return Tally(
        _added(sums, x, points, preparation, None) if len(points) else sums, sampled, values
    )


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


def _add(tallies: Sequence[Tally]) -> Tally:
    sums, sampled, values = zip(*tallies, strict=True)
    with np.errstate(invalid="ignore", over="ignore"):
        return Tally(sum(sums[1:], sums[0]), sampled[0], [x for some in values for x in some])


def _rows(preparation: Preparation, tally: Tally, weights: Array | None) -> Array:
    return preparation.rows(tally.sums, weights)


def _summary(preparation: Preparation, tally: Tally, weights: Array | None) -> list[Summary]:
    sums, sampled, values = tally
    broken, sample = preparation.broken(sums), np.empty((0, len(preparation.functions)))
    if len(sampled) and not broken.any():
        rows = preparation.rows(sums[:, sampled], None if weights is None else weights[sampled])
        sample = preparation.terms(rows, "values").apply(np.hstack(values)[rows["point"]])
    faults = int(broken.sum()), int(broken.argmax())
    return [Summary(np.packbits(sums[0] != 0), *faults, sample.astype(preparation.dtype))]


def _join(summaries: Sequence[list[Summary]]) -> list[Summary]:
    return [band for some in summaries for band in some]
