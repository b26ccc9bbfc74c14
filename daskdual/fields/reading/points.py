"""X: a variable of any number of axes, read as a matrix of points by time steps."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from daskdual.arrays.boxes import Box, Edges, spans
from daskdual.arrays.parts import Array, working_dtype
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.graph import Node, inline, task
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source, tile_bytes
from daskdual.linalg.implicit import stacked
from daskdual.readers.variables import LabelledArray


def points_by_steps(variable: Source, time_axis: int) -> Source:
    """The matrix whose rows are all the points in C order, wherever the time axis is."""
    space_axes = [axis for axis in range(variable.ndim) if axis != time_axis]
    grid_shape = tuple(variable.shape[axis] for axis in space_axes)
    point_edges, line = _point_edges(variable, space_axes)

    def tile(box: Box) -> Node:
        points, steps = box
        # Whole lines are read, because ragged ends would make several reads of one chunk.
        start = points.start // line * line
        stop = math.ceil(points.stop / line) * line
        pieces = []
        for space in covering_boxes(start, stop, grid_shape):
            block = variable.tile((*space[:time_axis], steps, *space[time_axis:]))
            pieces.append(inline(_flatten_space, block, time_axis))
        return inline(stacked, pieces, slice(points.start - start, points.stop - start))

    divisible = []
    if point_edges is None:
        point_edges = 0, math.prod(grid_shape)
        divisible.append(0)
    if time_axis in variable.divisible:
        divisible.append(1)
    matrix = Source(
        dtype=variable.dtype,
        edges=(point_edges, variable.edges[time_axis]),
        tile=tile,
        footprint=lambda size: max(2 * size, variable.footprint(size)),  # flattening may copy
        divisible=tuple(divisible),
        slow_to_read=variable.slow_to_read,
        origin=variable.origin,
        computed=variable.computed,
        remote=variable.remote,
    )
    return matrix.astype(working_dtype(variable.dtype))


def _point_edges(variable: Source, space_axes: Sequence[int]) -> tuple[Edges | None, int]:
    """Where a range of points can end without cutting a chunk, or None if it can end anywhere.

    Also return the points in a *line*, which is one index of the first space axis with chunks.
    """
    grid_shape = [variable.shape[axis] for axis in space_axes]
    for depth, axis in enumerate(space_axes):
        if variable.granularity(axis) > 1:
            line = math.prod(grid_shape[depth + 1 :])
            outer_starts = np.arange(math.prod(grid_shape[:depth])) * grid_shape[depth]
            ends = np.add.outer(outer_starts, variable.edges[axis][1:]) * line
            return (0, *ends.ravel().tolist()), line
    return None, 1


def covering_boxes(start: int, stop: int, grid_shape: tuple[int, ...]) -> Iterator[Box]:
    """The fewest boxes that hold exactly the points from `start` to `stop`, in order.

    Whole indices of the first axis make one box. What is left at either end lies within one
    index, and is covered in the same way along the later axes.
    """
    inner_shape = grid_shape[1:]
    inner = math.prod(inner_shape)
    first_whole = math.ceil(start / inner) * inner
    last_whole = stop // inner * inner
    edges = (start, first_whole, last_whole, stop) if first_whole <= last_whole else (start, stop)
    for low, high in itertools.pairwise(edges):
        if low == high:
            continue
        index = low // inner
        if low % inner == 0 and high % inner == 0:
            yield (slice(index, high // inner), *(slice(0, length) for length in inner_shape))
        else:
            for box in covering_boxes(low - index * inner, high - index * inner, inner_shape):
                yield (slice(index, index + 1), *box)


def _flatten_space(block: Array, time_axis: int) -> Array:
    return np.moveaxis(block, time_axis, -1).reshape(-1, block.shape[time_axis])


def read_point(X: Source, point: int, *, first_step: int, lazy: bool) -> Array:
    """Read the values of one point, from a step on."""
    steps_in_tile = max(1, tile_bytes() // X.dtype.itemsize // X.granularity(0))
    intervals = spans(X.split(1, steps_in_tile, slice(first_step, X.shape[1])))
    # A copy, as a view would keep its whole tile in memory.
    pieces = [task(np.array, X.tile((slice(point, point + 1), steps))) for steps in intervals]
    with open_executor(lazy) as executor:
        return np.ravel(executor.run("locating a fault", task(np.hstack, pieces)))


def with_leading_axis(array: LabelledArray) -> LabelledArray:
    """Put an axis of length 1 before the values of an array."""
    if isinstance(array.data, np.ndarray):
        return replace(array, data=array.data[np.newaxis])
    (frame,) = sources_of(array.data)
    one_step = replace(
        frame.plain(),
        edges=((0, 1), *frame.edges),
        tile=lambda box: inline(np.expand_dims, frame.tile(box[1:]), 0),
        divisible=(),
    )
    return replace(array, data=one_step)
