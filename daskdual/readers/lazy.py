"""What the readers share: sources over a file, and the check before loading one whole."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import psutil
from dask.utils import format_bytes

from daskdual.arrays.boxes import Box, regular_edges
from daskdual.arrays.parts import Array
from daskdual.errors import InputError, TooLargeError
from daskdual.execution.graph import inline
from daskdual.execution.resources import MEMORY_LIMIT
from daskdual.files.guarded import corrupt, no_ranges, reading
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.sources.source import Source

RUN = 2**20  # bytes that are worth one seek
MOST_CHUNKS = 10**8  # along the axes; listing the edges of more would exhaust the client


def file_source(
    place: Location,
    name: str,
    read: Callable[[Box], Array],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    chunks: tuple[int, ...],
    costly: bool,
) -> Source:
    """The array whose boxes `read` returns. It must pickle, as workers will call it."""
    if sum(length // size for length, size in zip(shape, chunks, strict=True)) > MOST_CHUNKS:
        raise InputError(f"{place} declares a shape of {shape} in chunks of {chunks}: rechunk it")
    chunk, edges = math.prod(chunks) * dtype.itemsize, tuple(map(regular_edges, shape, chunks))
    tile, origin = partial(inline, reading, place, read), partial(Origin, (place,), name)
    return Source(dtype, edges, tile, lambda size: 2 * size + chunk, (), costly, origin)


def runs(shape: tuple[int, ...], itemsize: int, order: str = "C") -> tuple[int, ...]:
    """Chunks for an array that is stored in one piece, each one contiguous."""
    if order == "F":
        return runs(shape[::-1], itemsize)[::-1]
    inner = (itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return tuple(
        min(length, max(1, RUN // size)) for length, size in zip(shape, inner, strict=True)
    )


@dataclass(frozen=True)
class Raw:
    """An array that lies in a file as it would in memory, but for any gaps in its slowest axis."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    stride: int | None = None  # of that axis

    @property
    def _flip(self) -> slice:
        return slice(None, None, 1 if self.order == "C" else -1)

    def _span(self, steps: slice) -> tuple[int, int, int]:
        """Where some steps along the slowest axis start and stop, and their stride."""
        size = math.prod(self.shape[self._flip][1:]) * self.dtype.itemsize
        stride = self.stride or size
        start, last = (self.offset + j * stride for j in (steps.start, steps.stop - 1))
        return start, last + size, stride

    def require_whole(self, size: int) -> None:
        """Refuse a file of this size, if it ends before the array does."""
        if min((self.offset, *self.shape)) < 0:
            raise corrupt(self.place, f"its header gives the shape {self.shape}")
        needed = self._span(slice(0, (*self.shape[self._flip], 1)[0]))[1]
        if math.prod(self.shape) and size < needed:
            raise corrupt(self.place, f"it has {size:,} of {needed:,} bytes")

    def source(self) -> Source:
        """The array, to be read in pieces."""
        if (size := self.place.fs.size(self.place.path)) is None:
            raise no_ranges(self.place)
        self.require_whole(size)
        chunks, remote = runs(self.shape, self.dtype.itemsize, self.order), not self.place.is_local
        if remote:  # one request a tile
            chunks = (chunks[self._flip][0], *self.shape[self._flip][1:])[self._flip]
        name = str(self.offset)
        return file_source(self.place, name, self.read, self.shape, self.dtype, chunks, remote)

    def read(self, box: Box) -> Array:
        """The values in a box."""
        outer, *rest = box[self._flip] or (slice(0, 1),)
        start, stop, stride = self._span(outer)
        data: Any
        if self.place.is_local:
            data = np.memmap(self.place.path, np.uint8, "r", start, stop - start)
        else:
            data = self.place.read(start, stop)
        inner, size = self.shape[self._flip][1:], self.dtype.itemsize
        strides = stride, *(size * math.prod(inner[j + 1 :]) for j in range(len(inner)))
        slab = np.ndarray((outer.stop - outer.start, *inner), self.dtype, data, 0, strides)
        part = slab[(slice(None), *rest)] if self.shape else slab.reshape(())
        part = part if part.flags.aligned else part.copy()
        return part if self.order == "C" else part.T


def require_room(place: Location, shape: tuple[int, ...], convert: str) -> None:
    """Refuse to load an array whole if it would not fit, with its derivative and a working copy."""
    if min(shape, default=0) < 0:
        raise corrupt(place, f"its header gives the shape {shape}")
    needed, free = 4 * 8 * math.prod(shape), min(MEMORY_LIMIT, psutil.virtual_memory().available)
    if needed > free:
        raise TooLargeError(
            f"{place} can only be loaded whole, which needs {format_bytes(needed)} of memory "
            f"where {format_bytes(free)} is free. It is read in pieces once you {convert}"
        )
