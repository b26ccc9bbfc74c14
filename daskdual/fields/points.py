"""A field of any number of axes, read as a matrix of points by time steps."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from dask.base import tokenize

from daskdual.arrays.boxes import Box, Edges, longest, spans
from daskdual.arrays.parts import Array, working_dtype
from daskdual.dense.norms import slabs
from daskdual.execution.executors import open_executor
from daskdual.execution.graph import Node, inline, reduce, task, value
from daskdual.fields.stencil import Stencil
from daskdual.files.identity import Origin
from daskdual.passes.scratch import Scratch
from daskdual.sources.source import Source, tile_bytes


class Rows(NamedTuple):
    """Which of the points that a tile reads are rows, and what is done to each."""

    points: Array
    means: Array | None
    scales: Array | None


class Points:
    """Reads runs of points, counted in C order, whatever the position of the time axis."""

    def __init__(self, field: Source, axis: int) -> None:
        self.field, self.axis, self.dtype = field, axis, working_dtype(field.dtype)
        self.space = [j for j in range(len(field.shape)) if j != axis]
        self.grid = tuple(field.shape[j] for j in self.space)
        self.steps = field.shape[axis]
        edges, self._slab = self._point_edges()
        self._free = (0,) * (edges is None) + (1,) * (axis in field.divisible)
        self._edges = edges or (0, math.prod(self.grid))

    def _point_edges(self) -> tuple[Edges | None, int]:
        """Where a run of points can end without cutting a chunk, or None for anywhere.

        Also the number of points in one step along the first space axis that has chunks.
        """
        for depth, j in enumerate(self.space):
            if self.field.grain(j) > 1:
                inner = math.prod(self.grid[depth + 1 :])
                starts = np.arange(math.prod(self.grid[:depth])) * self.grid[depth]
                ends = np.add.outer(starts, self.field.edges[j][1:]) * inner
                return (0, *ends.ravel().tolist()), inner
        return None, 1

    def _read(self, points: slice, steps: slice) -> list[Node]:
        at = self.axis
        boxes = (
            (*box[:at], steps, *box[at:]) for box in _boxes(points.start, points.stop, self.grid)
        )
        return [inline(_flatten, self.field.tile(box), at) for box in boxes]

    def scan(self, columns: int, lazy: bool, scratch: Scratch | None) -> tuple[Array, Array]:
        """For each point, the sum of its first `columns` values, and how many are missing."""
        edges = self._edges, self.field.edges[self.axis]
        layout = replace(self.field, edges=edges, divisible=self._free)  # only to be cut
        entries = tile_bytes() // self.dtype.itemsize
        bands = layout.cut(0, max(1, entries // self.steps))
        runs = spans(layout.cut(1, max(1, entries // longest(bands))))
        surveys = (
            [task(_survey, self._read(band, run), columns - run.start) for run in runs]
            for band in spans(bands)
        )
        totals = [reduce(_add, band, 4) for band in surveys]
        gather, label = reduce(_join, totals, 64), "finding missing points and means"
        with open_executor(lazy) as executor:
            width = len(totals) * len(runs)
            if lazy and scratch and scratch.durable:
                scratch.create()
                sums, gaps = scratch.run(executor, label, gather, (), width, more=False)
            else:
                sums, gaps = executor.run(label, gather, (), width)
        return sums, gaps

    def point(self, index: int, lazy: bool) -> Array:
        """The values of one point."""
        runs = spans(self.field.cut(self.axis, max(1, tile_bytes() // 8 // longest(self._edges))))
        pieces = [task(np.array, self._read(slice(index, index + 1), run)) for run in runs]
        with open_executor(lazy) as executor:
            return np.ravel(executor.run("locating a fault", task(np.concatenate, pieces, -1)))

    def parts(
        self, points: Array, means: Array | None, scales: Array | None, stencil: Stencil
    ) -> tuple[Source, Source]:
        """The field and its derivative at these points, less the means and times the scales."""

        @cache
        def rows(start: int, stop: int) -> tuple[slice, Node]:
            """Shared, since every tile of a panel needs the same."""
            chosen = points[start:stop]
            extras = (None if x is None else x[chosen] for x in (means, scales))
            span = self._widened(chosen)
            return span, value(Rows(chosen - span.start, *extras))

        def tile(box: Box, derivative: bool) -> Node:
            span, chosen = rows(box[0].start, box[0].stop)
            steps, local = stencil.window(box[1]) if derivative else (box[1], None)
            return inline(_rows, self._read(span, steps), chosen, local, self.dtype)

        down = tuple(np.unique(np.searchsorted(points, self._edges)).tolist())
        across = (*(e for e in self.field.edges[self.axis] if e < len(stencil)), len(stencil))
        spread = math.prod(self.grid) / len(points)  # the points left out are read as well

        def footprint(size: int) -> int:
            halo = 2 * longest(self._edges) * self.dtype.itemsize
            stored = (size * spread + halo) * self.field.dtype.itemsize / self.dtype.itemsize
            return size + self.field.footprint(int(stored))

        def origin(derivative: bool) -> Origin:
            how = tokenize(self.axis, points, means, scales, vars(stencil), derivative)
            return Origin.joined([self.field.origin()], how)

        def part(derivative: bool) -> Source:
            facts = footprint, self._free, self.field.costly, partial(origin, derivative)
            return Source(self.dtype, (down, across), partial(tile, derivative=derivative), *facts)

        return part(False), part(True)

    def _widened(self, chosen: Array) -> slice:
        """A run that covers these points. Ragged ends would make several reads of one chunk."""
        first, last = (int(point) // self._slab for point in chosen[[0, -1]])
        return slice(first * self._slab, (last + 1) * self._slab)


def _boxes(start: int, stop: int, grid: tuple[int, ...]) -> Iterator[Box]:
    """The fewest boxes that hold the points from `start` to `stop`, in order."""
    inner = math.prod(grid[1:])
    first, last = -(-start // inner), stop // inner
    cuts = (start, stop) if first > last else (start, first * inner, last * inner, stop)
    for a, b in itertools.pairwise(cuts):
        if a < b and a % inner == b % inner == 0:
            yield (slice(a // inner, b // inner), *(slice(0, length) for length in grid[1:]))
        elif a < b:
            j = a // inner
            for box in _boxes(a - j * inner, b - j * inner, grid[1:]):
                yield (slice(j, j + 1), *box)


def _flatten(block: Array, axis: int) -> Array:
    return np.moveaxis(block, axis, -1).reshape(-1, block.shape[axis])


def _stacked(pieces: Sequence[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _survey(pieces: Sequence[Array], columns: int) -> tuple[Array, Array]:
    x = _stacked(pieces)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = x[:, : max(columns, 0)].sum(axis=1, dtype=np.result_type(x.dtype, float))
        sums += 0 * x[:, max(columns, 0) :].sum(axis=1, dtype=sums.dtype)  # to see an infinity
    return sums, np.isnan(x).sum(axis=1, dtype=np.int32)


def _add(surveys: Sequence[tuple[Array, Array]]) -> tuple[Array, ...]:
    with np.errstate(invalid="ignore", over="ignore"):
        return tuple(sum(terms[1:], terms[0]) for terms in zip(*surveys, strict=True))


def _join(surveys: Sequence[tuple[Array, Array]]) -> tuple[Array, ...]:
    return tuple(map(np.concatenate, zip(*surveys, strict=True)))


def _rows(
    pieces: Sequence[Array], rows: Rows, stencil: Stencil | None, dtype: np.dtype[Any]
) -> Array:
    x = _stacked(pieces)
    by_time = x.strides[0] < x.strides[1]
    out = np.empty((len(rows.points), len(stencil or x.T)), dtype, "F" if by_time else "C")
    for span in slabs(out, 2**17):
        points = rows.points[span]
        part = x[points[0] : points[-1] + 1]
        if len(part) > len(points):
            part = part.T.take(points - points[0], axis=1).T if by_time else x[points]
        if stencil is not None:
            part = stencil(part.astype(dtype, copy=False))
        elif rows.means is not None:
            part = part - rows.means[span, None]  # in double precision
        out[span] = part if rows.scales is None else part * rows.scales[span, None]
    return out
