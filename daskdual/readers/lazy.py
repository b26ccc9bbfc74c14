"""What the readers share: lazy arrays over a file, and the check before loading one whole."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import psutil
from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from daskdual.arrays.boxes import Box, regular_edges
from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Array, working_dtype
from daskdual.errors import TooLargeError
from daskdual.execution.graph import inline
from daskdual.files.guarded import corrupt, reading
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.sources.dask_arrays import source_array
from daskdual.sources.source import Source

RUN = 2**20  # bytes that are worth one seek


def lazy(
    place: Location,
    name: str,
    read: Callable[[Box], Array],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    chunks: tuple[int, ...],
    packing: Packing | None = None,
    costly: bool = True,
) -> da.Array:
    """The array whose boxes `read` returns. It must pickle, as workers will call it."""
    decoded = working_dtype(dtype) if packing else dtype
    chunk = math.prod(chunks) * decoded.itemsize

    def tile(box: Box) -> Any:
        stored = inline(reading, place, read, box)
        return inline(packing.decode, stored, decoded) if packing else stored

    edges, origin = tuple(map(regular_edges, shape, chunks)), partial(Origin, (place,), name)
    source = Source(decoded, edges, tile, lambda size: 2 * size + chunk, (), costly, origin)
    return source_array(source, "read")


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
    """An array that lies in a file as it would in memory."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]

    def array(self, packing: Packing | None = None) -> da.Array:
        """The lazy array."""
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if (size := self.place.fs.size(self.place.path)) < needed:
            raise corrupt(self.place, f"it has {size:,} of {needed:,} bytes")
        chunks, remote = runs(self.shape, self.dtype.itemsize, self.order), not self.place.is_local
        if remote:  # one request a tile
            chunks = (
                (chunks[0], *self.shape[1:])
                if self.order == "C"
                else (*self.shape[:-1], chunks[-1])
            )
        return lazy(
            self.place,
            str(self.offset),
            self.read,
            self.shape,
            self.dtype,
            chunks,
            packing,
            costly=remote,
        )

    def read(self, box: Box) -> Array:
        """The values in a box."""
        flip = slice(None, None, 1 if self.order == "C" else -1)
        (outer, *rest), inner = box[flip], self.shape[flip][1:]
        stride, shape = math.prod(inner) * self.dtype.itemsize, (outer.stop - outer.start, *inner)
        start, stop = (self.offset + j * stride for j in (outer.start, outer.stop))
        if self.place.is_local:
            slab = np.asarray(np.memmap(self.place.path, self.dtype, "r", start, shape))
        else:
            data = self.place.fs.cat_file(self.place.path, start=start, end=stop)
            slab = np.frombuffer(data, self.dtype).reshape(shape)
        part = slab[(slice(None), *rest)]
        part = part if part.flags.aligned else part.copy()
        return part if self.order == "C" else part.T


def require_room(place: Location, shape: tuple[int, ...], convert: str) -> None:
    """Refuse to load an array whole if it would not fit, with its derivative and a working copy."""
    needed, free = 4 * 8 * math.prod(shape), min(MEMORY_LIMIT, psutil.virtual_memory().available)
    if needed > free:
        raise TooLargeError(
            f"{place} can only be loaded whole, which needs {format_bytes(needed)} of memory "
            f"where {format_bytes(free)} is free. It is read in pieces once you {convert}"
        )
