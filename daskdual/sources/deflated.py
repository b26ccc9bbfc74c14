"""The fast way to read zlib chunks of HDF5 and NetCDF-4: fetch them as stored, and inflate them.

libdeflate is faster than HDF5's zlib, and runs outside the lock that HDF5 holds over all threads.
Anything that is not recognised here, to the letter, is left to HDF5.
"""

import importlib
import math
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box, Overlap, extent, regular_overlaps
from daskdual.arrays.parts import Array

DEFLATE, SHUFFLE = 1, 2  # HDF5's numbers for its filters
SMALLEST = 2**15  # bytes of a chunk that is worth a call from Python


class Deflated(NamedTuple):
    """The stored chunks that hold a box."""

    streams: list[tuple[Overlap, memoryview]]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    shuffled: bool

    @classmethod
    def of(cls, dataset: Any, box: Box) -> "Deflated | None":
        """From an h5py dataset, if all of them are there and together are smaller than the box."""
        if not _recognised(dataset) or any(np.greater([span.stop for span in box], dataset.shape)):
            return None
        chunks, dtype, streams = dataset.chunks, dataset.dtype, []
        free = np.empty(math.prod(extent(box)) * dtype.itemsize, np.uint8).data
        with suppress(ImportError, OSError, RuntimeError, ValueError):
            importlib.import_module("deflate")
            for piece in regular_overlaps(chunks, box):
                corner = tuple(np.multiply(piece.chunk, chunks).tolist())
                skipped, stream = dataset.id.read_direct_chunk(corner, out=free)
                # A chunk on the edge may have been stored raw, without a mark.
                if skipped or len(stream) in (0, math.prod(chunks) * dtype.itemsize):
                    return None
                streams.append((piece, stream))
                free = free[len(stream) :]
            return cls(streams, extent(box), chunks, dtype, SHUFFLE in dataset.filter_ids)
        return None

    def values(self) -> Array:
        """Those of the box. The file need not be open."""
        out, size = np.empty(self.shape, self.dtype), self.dtype.itemsize
        for (_, in_chunk, in_box), stream in self.streams:
            data = _inflated(stream, math.prod(self.chunks) * size)
            if not self.shuffled:
                out[in_box] = np.frombuffer(data, self.dtype).reshape(self.chunks)[in_chunk]
                continue
            target = out[..., None].view(np.uint8)[in_box]
            for j, plane in enumerate(np.frombuffer(data, np.uint8).reshape(size, *self.chunks)):
                target[..., j] = plane[in_chunk]
        return out


def _inflated(stream: memoryview, size: int) -> Any:
    deflate = sys.modules["deflate"]
    try:
        return deflate.zlib_decompress(stream, size)
    except deflate.DeflateError:
        raise ValueError("a chunk does not inflate") from None


def _recognised(dataset: Any) -> bool:
    """Large zlib chunks, of numbers that are stored as NumPy holds them."""
    return bool(
        dataset.filter_ids in ((DEFLATE,), (SHUFFLE, DEFLATE))
        and dataset.dtype.kind in "iuf"
        and math.prod(dataset.chunks) * dataset.dtype.itemsize >= SMALLEST
        and dataset.id.get_type() == sys.modules["h5py"].h5t.py_create(dataset.dtype)
    )
