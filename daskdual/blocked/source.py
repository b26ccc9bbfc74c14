"""Arrays as the passes see them: chunk boundaries, and a way to read any box."""

import itertools
import math
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.typing import Key

from daskdual.blocked.graph import Node, block, inline
from daskdual.dense.products import adjoint
from daskdual.errors import InputError
from daskdual.parts import Array, edges_of

Box: TypeAlias = tuple[slice, ...]
Edges: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Source:
    """An array that tasks read a box at a time."""

    dtype: np.dtype[Any]
    edges: tuple[Edges, ...]  # of the chunks, along each axis
    tile: Callable[[Box], Node]
    footprint: Callable[[int], int]  # the memory that reading a tile of so many bytes takes
    divisible: tuple[int, ...] = ()  # axes along which part of a chunk costs only its share
    costly: bool = False  # stored, but slower to read than a plain local copy would be
    identity: Callable[[], object] = uuid.uuid4  # equal in another process only for equal values

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return tuple(edges[-1] for edges in self.edges)

    def grain(self, axis: int) -> int:
        """The extent along an axis that a read cannot go below without waste."""
        return 1 if axis in self.divisible else longest(self.edges[axis])

    def cut(self, axis: int, step: int, span: slice | None = None) -> Edges:
        """Edges about `step` apart that merge small chunks, and divide large ones if they can."""
        edges = self.edges[axis]
        start, stop = (span.start, span.stop) if span else (0, edges[-1])
        cuts = [start]
        while (here := cuts[-1]) < stop:
            reach = stop if here + step >= stop else edges[bisect_right(edges, here + step) - 1]
            if reach <= here:
                reach = min(edges[bisect_right(edges, here)], stop)
                if axis in self.divisible:
                    pieces = math.ceil((reach - here) / step)
                    reach = here + math.ceil((reach - here) / pieces)
            cuts.append(reach)
        return tuple(cuts)

    def adjoint(self) -> "Source":
        """The conjugate transpose of a matrix."""
        copies = self.dtype.kind == "c"
        return replace(
            self,
            edges=self.edges[::-1],
            tile=lambda box: inline(adjoint, self.tile(box[::-1])),
            footprint=lambda size: max(self.footprint(size), 2 * size * copies),
            divisible=tuple(1 - axis for axis in self.divisible),
        )

    def astype(self, dtype: np.dtype[Any]) -> "Source":
        """The same values in another dtype."""
        if dtype == self.dtype:
            return self
        return replace(
            self,
            dtype=dtype,
            tile=lambda box: inline(np.asarray, self.tile(box), dtype),
            footprint=lambda size: self.footprint(size) + size,
        )


def spans(edges: Edges) -> list[slice]:
    """The slices between neighbouring edges."""
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def longest(edges: Edges) -> int:
    """The largest distance between neighbouring edges."""
    return int(np.diff(edges).max())


def extent(box: Box) -> tuple[int, ...]:
    """The shape of a box."""
    return tuple(span.stop - span.start for span in box)


def regular_edges(length: int, step: int) -> Edges:
    """The edges of chunks of one size."""
    return (*range(0, length, step), length)


class Overlap(NamedTuple):
    """Where a chunk and a box meet."""

    chunk: tuple[int, ...]
    in_chunk: Box
    in_box: Box


def overlaps(edges: Sequence[Sequence[int]], box: Box) -> Iterator[Overlap]:
    """The chunks that hold some of a box, in C order."""
    axes = []
    for cuts, span in zip(edges, box, strict=True):
        pieces = []
        for j in range(bisect_right(cuts, span.start) - 1, bisect_left(cuts, span.stop)):
            a, b = max(cuts[j], span.start), min(cuts[j + 1], span.stop)
            if a < b:
                pieces.append(
                    (j, slice(a - cuts[j], b - cuts[j]), slice(a - span.start, b - span.start))
                )
        axes.append(pieces)
    return (Overlap(*zip(*pieces, strict=True)) for pieces in itertools.product(*axes))


def concatenated(sources: Sequence[Source], axis: int) -> Source:
    """Arrays of one dtype, end to end. Across the axis, it has the coarsest of their chunks."""
    starts = edges_of(tuple(source.shape[axis] for source in sources))
    edges = [max((s.edges[j] for s in sources), key=longest) for j in range(len(sources[0].shape))]
    edges[axis] = (
        0,
        *(a + e for a, s in zip(starts, sources, strict=False) for e in s.edges[axis][1:]),
    )

    def tile(box: Box) -> Node:
        pieces = [
            sources[j].tile((*box[:axis], span, *box[axis + 1 :]))
            for (j,), (span,), _ in overlaps([starts], box[axis : axis + 1])
        ]
        return pieces[0] if len(pieces) == 1 else inline(np.concatenate, pieces, axis)

    def footprint(size: int) -> int:
        return max(2 * size, *(source.footprint(size) for source in sources))

    return Source(
        sources[0].dtype,
        tuple(edges),
        tile,
        footprint,
        (),
        sources[0].costly,
        lambda: [s.identity() for s in sources],
    )


def memory_source(array: Array) -> Source:
    """A NumPy array."""
    return Source(
        array.dtype,
        tuple((0, length) for length in array.shape),
        tile=lambda box: inline(np.asarray, array[box]),
        footprint=lambda size: size,
        divisible=tuple(range(array.ndim)),
    )


def graph_sources(arrays: Sequence[da.Array]) -> list[Source]:
    """Dask arrays that may share tasks. Their graph is optimised once, at the first read."""

    @cache
    def optimized() -> tuple[Mapping[Key, Any], set[Key]]:
        graph = da.Array.__dask_optimize__(
            da.core.HighLevelGraph.merge(*(array.dask for array in arrays)),
            [array.__dask_keys__() for array in arrays],
        )
        graph = da.optimization.convert_legacy_graph(dict(graph))
        return graph, {key for spec in graph.values() for key in spec.dependencies}

    def source(array: da.Array) -> Source:
        edges = tuple(map(edges_of, array.chunks))
        chunk = math.prod(array.chunksize) * array.dtype.itemsize

        def tile(box: Box) -> Node:
            graph, shared = optimized()
            blocks, pieces = [], []
            for index, in_chunk, in_box in overlaps(edges, box):
                key = (array.name, *index)
                shape = tuple(sizes[j] for sizes, j in zip(array.chunks, index, strict=True))
                blocks.append(block(graph, key, key not in shared and extent(in_chunk) == shape))
                pieces.append((shape, in_chunk, in_box))
            return inline(_assemble, blocks, tuple(pieces), extent(box), array.dtype)

        # One more chunk stands for whatever computing a block takes.
        return Source(array.dtype, edges, tile, lambda size: size + max(size, chunk) + chunk // 2)

    return [source(array) for array in arrays]


def _assemble(
    blocks: list[Any],
    pieces: tuple[tuple[tuple[int, ...], Box, Box], ...],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
) -> Array:
    out = np.empty(shape, dtype) if len(blocks) > 1 else None
    for data, (declared, in_chunk, in_box) in zip(blocks, pieces, strict=True):
        if np.ma.is_masked(data):
            data = data.astype(np.result_type(data.dtype, np.float32)).filled(np.nan)
        data = np.asarray(data)
        if data.shape != declared or not np.can_cast(data.dtype, dtype, "same_kind"):
            raise InputError(
                f"a block of the Dask array is {data.dtype} of shape {data.shape}, but was "
                f"declared {dtype} of shape {declared}: correct the array's dtype or chunks"
            )
        if out is None:
            return np.asarray(data[in_chunk], dtype)
        out[in_box] = data[in_chunk]
    assert out is not None
    return out
