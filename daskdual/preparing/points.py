"""X: a field of any number of axes, read as a matrix of points by time steps."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from daskdual.arrays.boxes import Box, Edges, spans
from daskdual.arrays.parts import Array, working_dtype
from daskdual.dense.operands import stacked
from daskdual.execution.executors import open_executor
from daskdual.execution.graph import Node, inline, task
from daskdual.sources.source import Source, tile_bytes


def points_source(field: Source, axis: int) -> Source:
    """The matrix whose rows are all the points in C order, wherever the time axis is."""
    space = [j for j in range(len(field.shape)) if j != axis]
    grid = tuple(field.shape[j] for j in space)
    edges, slab = _point_edges(field, space)

    def tile(box: Box) -> Node:
        points, steps = box
        # Ragged ends would make several reads of one chunk.
        start, stop = points.start // slab * slab, -(-points.stop // slab) * slab
        boxes = ((*part[:axis], steps, *part[axis:]) for part in _boxes(start, stop, grid))
        pieces = [inline(_flatten, field.tile(part), axis) for part in boxes]
        return inline(stacked, pieces, slice(points.start - start, points.stop - start))

    return Source(
        field.dtype,
        (edges or (0, math.prod(grid)), field.edges[axis]),
        tile,
        lambda size: max(2 * size, field.footprint(size)),
        (0,) * (edges is None) + (1,) * (axis in field.divisible),
        field.costly,
        field.origin,
        field.computed,
    ).astype(working_dtype(field.dtype))


def _point_edges(field: Source, space: Sequence[int]) -> tuple[Edges | None, int]:
    """Where a run of points can end without cutting a chunk, or None for anywhere.

    Also the number of points in one step along the first space axis that has chunks.
    """
    grid = [field.shape[j] for j in space]
    for depth, j in enumerate(space):
        if field.grain(j) > 1:
            inner = math.prod(grid[depth + 1 :])
            starts = np.arange(math.prod(grid[:depth])) * grid[depth]
            ends = np.add.outer(starts, field.edges[j][1:]) * inner
            return (0, *ends.ravel().tolist()), inner
    return None, 1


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


def point_values(X: Source, point: int, lazy: bool, start: int) -> Array:
    """The values of one point, from a step on."""
    runs = spans(X.cut(1, max(1, tile_bytes() // 8 // X.grain(0)), slice(start, X.shape[1])))
    pieces = [task(np.array, X.tile((slice(point, point + 1), run))) for run in runs]
    with open_executor(lazy) as executor:
        return np.ravel(executor.run("locating a fault", task(np.concatenate, pieces, -1)))
