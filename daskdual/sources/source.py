"""Arrays as the passes see them: chunk boundaries, and a way to read any box."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
from dask.utils import parse_bytes

from daskdual.arrays.boxes import Box, Edges, edges_of, longest, overlaps
from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Array
from daskdual.dense.products import adjoint
from daskdual.execution.graph import Node, inline
from daskdual.execution.placement import Resources
from daskdual.files.identity import Origin


@dataclass(frozen=True)
class Source:
    """An array that tasks read a box at a time."""

    dtype: np.dtype[Any]
    edges: tuple[Edges, ...]  # of the chunks, along each axis
    tile: Callable[[Box], Node]
    footprint: Callable[[int], int]  # the memory that reading a tile of so many bytes takes
    divisible: tuple[int, ...] = ()  # axes along which part of a chunk costs only its share
    costly: bool = False  # stored, but slower to read than a plain local copy would be
    origin: Callable[[], Origin] = Origin.unknown
    computed: bool = False  # every read computes it anew
    operand: Callable[[Box], Node] | None = None  # cheaper than a tile, for thin products alone
    near: Callable[[Resources], "Source"] | None = None  # the same, from files that workers see
    copied: int = 0  # the bytes of the decoded copy that it is read from, if any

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
        copies, operand = self.dtype.kind == "c", self.operand
        return replace(
            self,
            edges=self.edges[::-1],
            tile=lambda box: inline(adjoint, self.tile(box[::-1])),
            operand=(lambda box: inline(adjoint, operand(box[::-1]))) if operand else None,
            near=None,
            footprint=lambda size: max(self.footprint(size), 2 * size * copies),
            divisible=tuple(1 - axis for axis in self.divisible),
        )

    def decoded(self, packing: Packing) -> "Source":
        """The values of these numbers, which lie in a file."""

        def footprint(size: int) -> int:
            stored = size * self.dtype.itemsize // packing.dtype.itemsize
            return max(self.footprint(stored), stored + 2 * size)

        return replace(
            self,
            dtype=packing.dtype,
            tile=lambda box: inline(packing.decode, self.tile(box), not self.computed),
            footprint=footprint,
            origin=lambda: Origin.joined([self.origin()], packing),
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
            operand=None,
            near=None,
        )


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
        lambda: Origin.joined([source.origin() for source in sources], axis),
        any(source.computed for source in sources),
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


def tile_bytes() -> int:
    """The size that small chunks are merged to."""
    return int(parse_bytes(dask.config.get("daskdual.tile-size", "64MiB")))
