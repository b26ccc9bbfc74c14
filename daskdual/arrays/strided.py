"""Read a box of an array that lies in a file as it would in memory, and little beside it.

The file is read, and not mapped. A map keeps a descriptor open, and kills its process with SIGBUS
if a writer cuts the file short.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from io import FileIO
from pathlib import Path

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.files.location import Location

# A gap is read along if that is quicker than one more call, or one more request.
LOCAL_GAP_BYTES = 2**14
REMOTE_GAP_BYTES = 2**18
# The most that is read at once to pick values from: what stays in the cache, or a long request.
LOCAL_SLAB_BYTES = 2**21
REMOTE_SLAB_BYTES = 2**24


def read_strided(place: Location, values: Array, *, offset: int, strides: Sequence[int]) -> None:
    """Fill an array in C order from a file, in which its entries lie so many bytes apart."""
    if not values.size:
        return
    if place.is_local:
        with Path(place.url).open("rb", buffering=0) as file:
            reader = _Reader(partial(_read_into, file), LOCAL_GAP_BYTES, LOCAL_SLAB_BYTES)
            reader.fill(values, offset, strides)
    else:
        reader = _Reader(partial(_fetch_into, place), REMOTE_GAP_BYTES, REMOTE_SLAB_BYTES)
        reader.fill(values, offset, strides)


def c_strides(shape: Sequence[int], itemsize: int) -> list[int]:
    """The bytes from one index of each axis to the next, in C order."""
    return [itemsize * int(np.prod(shape[axis + 1 :], dtype=object)) for axis in range(len(shape))]


@dataclass(frozen=True)
class _Reader:
    read_into: Callable[[int, Array], None]  # fills some bytes from an offset
    gap_bytes: int
    slab_bytes: int

    def fill(self, values: Array, offset: int, strides: Sequence[int]) -> None:
        reaches = [(size - 1) * stride for size, stride in zip(values.shape, strides, strict=True)]
        span = sum(reaches) + values.itemsize
        if span == values.nbytes:
            self.read_into(offset, values.reshape(-1).view(np.uint8))
            return
        gap = strides[0] - (span - reaches[0])
        if len(values) == 1 or gap > self.gap_bytes:
            for index in range(len(values)):
                self.fill(values[index, ...], offset + index * strides[0], strides[1:])
        elif span > self.slab_bytes:
            count = max(1, min(self.slab_bytes // strides[0], len(values) // 2))
            for start in range(0, len(values), count):
                self.fill(values[start : start + count], offset + start * strides[0], strides)
        else:
            slab = np.empty(span, np.uint8)
            self.read_into(offset, slab)
            values[...] = np.ndarray(values.shape, values.dtype, buffer=slab, strides=strides)


def _read_into(file: FileIO, offset: int, target: Array) -> None:
    file.seek(offset)
    rest = target.data
    while len(rest):
        count = file.readinto(rest)
        if not count:
            raise EOFError("it ends too early, or is being rewritten")
        rest = rest[count:]


def _fetch_into(place: Location, offset: int, target: Array) -> None:
    target[:] = np.frombuffer(place.read(offset, offset + len(target)), np.uint8).reshape(
        target.shape
    )
