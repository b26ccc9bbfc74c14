"""Arrays as the passes see them: chunk boundaries, and a way to read any box."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import dask
import numpy as np
from dask.utils import parse_bytes

from daskdual.arrays.boxes import Box, Edges, edges_of, extent, longest, overlaps
from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, inline, remote
from daskdual.files.identity import Origin

DEFAULT_TILE_SIZE = "64MiB"  # larger tiles make fewer tasks, and take more of a worker's memory


@dataclass(frozen=True)
class Source:
    """An array that tasks read a box at a time.

    Attributes
    ----------
    dtype : numpy.dtype
        The dtype of the values.
    edges : tuple of tuple of int
        Along each axis, the index at which each chunk starts, and then the length of the axis.
    tile : callable
        From a box to the node that reads its values.
    footprint : callable
        From the bytes of a tile to the bytes of memory that reading it takes.
    divisible : tuple of int
        The axes along which part of a chunk costs only its share of the whole.
    slow_to_read : bool
        Whether the array is stored, but slower to read than a plain local copy would be.
    origin : callable
        Finds the files that the array is read from.
    computed : bool
        Whether every read computes the values anew.
    remote : bool
        Whether a read waits for the network, so that workers read ahead.
    """

    dtype: np.dtype[Any]
    edges: tuple[Edges, ...]
    tile: Callable[[Box], Node]
    footprint: Callable[[int], int]
    divisible: tuple[int, ...] = ()
    slow_to_read: bool = False
    origin: Callable[[], Origin] = Origin.unknown
    computed: bool = False
    remote: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return tuple(edges[-1] for edges in self.edges)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.edges)

    @property
    def nbytes(self) -> int:
        """The size of the values in memory."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def whole(self) -> Box:
        """The box that covers the array."""
        return tuple(slice(0, length) for length in self.shape)

    def granularity(self, axis: int) -> int:
        """The extent along an axis that a read cannot go below without waste."""
        return 1 if axis in self.divisible else longest(self.edges[axis])

    def split(self, axis: int, step: int, span: slice | None = None) -> Edges:
        """Cut an axis, or a span of it, at edges that are about `step` apart.

        Small chunks are merged. Large ones are divided if the axis is divisible.
        """
        if span is None:
            span = slice(0, self.edges[axis][-1])
        cuts = [span.start]
        while cuts[-1] < span.stop:
            cuts.append(self._next_cut(axis, start=cuts[-1], step=step, stop=span.stop))
        return tuple(cuts)

    def _next_cut(self, axis: int, *, start: int, step: int, stop: int) -> int:
        if start + step >= stop:
            return stop
        edges = self.edges[axis]
        last_edge_in_reach = edges[bisect_right(edges, start + step) - 1]
        if last_edge_in_reach > start:
            return last_edge_in_reach
        # The rest of this chunk is longer than a step.
        chunk_end = min(edges[bisect_right(edges, start)], stop)
        if axis not in self.divisible:
            return chunk_end
        equal_pieces = math.ceil((chunk_end - start) / step)
        return start + math.ceil((chunk_end - start) / equal_pieces)

    def sliced(self, axis: int, span: slice) -> "Source":
        """Restrict the array to a range along one axis."""
        inner = (edge - span.start for edge in self.edges[axis] if span.start < edge < span.stop)
        edges = list(self.edges)
        edges[axis] = (0, *inner, span.stop - span.start)

        def tile(box: Box) -> Node:
            shifted = list(box)
            shifted[axis] = slice(span.start + box[axis].start, span.start + box[axis].stop)
            return self.tile(tuple(shifted))

        return replace(self.plain(), edges=tuple(edges), tile=tile)

    def plain(self) -> "Source":
        """The source without what a subclass adds, which would not hold for other values."""
        return Source(**{field.name: getattr(self, field.name) for field in fields(Source)})

    def decoded(self, packing: Packing) -> "Source":
        """Take the array for stored numbers, and decode their packing and their missing values."""

        def tile(box: Box) -> Node:
            may_overwrite = not self.computed  # other tasks may share a computed block
            return inline(packing.decode, self.tile(box), may_overwrite)

        def footprint(size: int) -> int:
            stored_bytes = size * self.dtype.itemsize // packing.dtype.itemsize
            return max(self.footprint(stored_bytes), stored_bytes + 2 * size)

        return replace(
            self.plain(),
            dtype=packing.dtype,
            tile=tile,
            footprint=footprint,
            origin=lambda: Origin.joined([self.origin()], how=packing),
        )

    def astype(self, dtype: np.dtype[Any]) -> "Source":
        """Cast the array to another dtype, a tile at a time."""
        if dtype == self.dtype:
            return self
        return replace(
            self.plain(),
            dtype=dtype,
            tile=lambda box: inline(np.asarray, self.tile(box), dtype),
            footprint=lambda size: self.footprint(size) + size,
        )


def concatenated(sources: Sequence[Source], axis: int) -> Source:
    """Join arrays of one dtype along an axis. Other axes get the coarsest of their chunks."""
    first = sources[0]
    starts = edges_of(tuple(source.shape[axis] for source in sources))

    joined_edges = [0]
    for start, source in zip(starts, sources, strict=False):
        joined_edges.extend(start + edge for edge in source.edges[axis][1:])
    edges = [_coarsest_edges(sources, each_axis) for each_axis in range(first.ndim)]
    edges[axis] = tuple(joined_edges)

    def tile(box: Box) -> Node:
        pieces = []
        # Along the axis, each source is like one chunk.
        for overlap in overlaps([starts], (box[axis],)):
            (index,) = overlap.chunk
            in_source = (*box[:axis], *overlap.in_chunk, *box[axis + 1 :])
            pieces.append(sources[index].tile(in_source))
        if len(pieces) == 1:
            return pieces[0]
        return inline(np.concatenate, pieces, axis)

    def footprint(size: int) -> int:
        joining = 2 * size  # the pieces, and the tile that they make
        return max(joining, *(source.footprint(size) for source in sources))

    return Source(
        dtype=first.dtype,
        edges=tuple(edges),
        tile=tile,
        footprint=footprint,
        slow_to_read=any(source.slow_to_read for source in sources),
        origin=lambda: Origin.joined([source.origin() for source in sources], how=axis),
        computed=any(source.computed for source in sources),
        remote=any(source.remote for source in sources),
    )


def combined(sources: Sequence[Source], *, tile: Callable[[Box], Node]) -> Source:
    """An array like the first of some, whose `tile` reads the same box of each of them."""
    axes = range(sources[0].ndim)
    # Along each axis the longest chunks decide, so that no read of those is wasted.
    edges = [max(sources, key=lambda each: each.granularity(axis)).edges[axis] for axis in axes]
    return Source(
        dtype=sources[0].dtype,
        edges=tuple(edges),
        tile=tile,
        footprint=lambda size: sum(source.footprint(size) for source in sources) + size,
        divisible=tuple(axis for axis in axes if all(axis in each.divisible for each in sources)),
        slow_to_read=any(source.slow_to_read for source in sources),
        origin=lambda: origin_of(*sources),
        computed=any(source.computed for source in sources),
        remote=any(source.remote for source in sources),
    )


def origin_of(*sources: Source) -> Origin:
    """The files that any of some sources are read from."""
    return Origin.joined([source.origin() for source in sources])


def _coarsest_edges(sources: Sequence[Source], axis: int) -> Edges:
    return max((source.edges[axis] for source in sources), key=longest)


def remote_source(source: Source) -> Source:
    """Mark a source as one whose reads wait for the network. They must depend on no task."""

    def tile(box: Box) -> Node:
        size = math.prod(extent(box)) * source.dtype.itemsize
        return remote(source.tile(box).compute, memory=source.footprint(size))

    return replace(source, tile=tile, slow_to_read=True, remote=True)


def memory_source(array: Array) -> Source:
    """The source of a NumPy array, whose tiles are views of it."""
    return Source(
        dtype=array.dtype,
        edges=tuple((0, length) for length in array.shape),
        tile=lambda box: inline(np.asarray, array[box]),
        footprint=lambda size: size,
        divisible=tuple(range(array.ndim)),
    )


def tile_bytes() -> int:
    """The size in bytes that small chunks are merged to."""
    return int(parse_bytes(dask.config.get("daskdual.tile-size", DEFAULT_TILE_SIZE)))
