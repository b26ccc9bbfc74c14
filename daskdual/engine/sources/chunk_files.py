"""Read the chunk files of a local Zarr array directly.

A plain chunk is mapped, which the benchmark `readers` shows to be faster than Zarr's own reader. A
compressed one is no faster. But it is decoded straight into its place, where Zarr holds many chunks
beside the tile, and a damaged header is refused before its size is set aside.
"""

from __future__ import annotations

import mmap
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from daskdual.arrays.boxes import Box, ChunkOverlap, extent, regular_overlaps
from daskdual.arrays.parts import Array
from daskdual.arrays.strided import read_strided
from daskdual.arrays.zarr_access import metadata_file, require_visible
from daskdual.engine.execution.in_task import is_restarted_if_killed
from daskdual.engine.sources.chunk_format import NOT_WRITTEN, ChunkFormat, chunk_format
from daskdual.files.guarded import guarded_read
from daskdual.files.location import Location

# Less of a chunk is copied. A map brings whole pages of 2 MiB into a worker's memory, and a sample
# holds many short bands at once.
LEAST_MAPPED_BYTES = 2**22


class _Bytes(NamedTuple):
    """A stretch of a file, which may be mapped into memory."""

    path: Path
    start: int
    stop: int
    mapped: memoryview | None  # the whole file

    def part(self, start: int, length: int) -> _Bytes:
        """So many bytes, from an offset within these."""
        if not 0 <= start <= start + length <= self.stop - self.start:
            raise ValueError("it is shorter than it should be")
        return self._replace(start=self.start + start, stop=self.start + start + length)

    def read(self) -> memoryview:
        """The bytes themselves, without a copy if they are mapped."""
        if self.mapped is not None:
            return self.mapped[self.start : self.stop]
        data = np.empty(self.stop - self.start, np.uint8)
        read_strided(Location(str(self.path)), data, offset=self.start, strides=[1])
        return data.data


class _Shard(NamedTuple):
    """A file of several chunks."""

    data: _Bytes
    byte_ranges: Array  # the start and the length of each chunk, along the last axis


@dataclass(frozen=True)
class ChunkFiles:
    """All that it takes to find and decode the chunks of one array."""

    root: Path
    metadata: str  # the name of the file that proves the array is there
    format: ChunkFormat

    def read(self, box: Box) -> Array:
        """The values in a box. Inside one plain chunk that may be a view of the mapped file."""
        overlaps = list(regular_overlaps(self.format.chunks, box))
        shards: dict[Path, _Shard] = {}
        if len(overlaps) == 1:
            values = self._read_overlap(overlaps[0], shards)
            return values if values.flags.aligned else values.copy(order="K")
        values = np.empty(extent(box), self.format.dtype, self.format.order)
        for overlap in overlaps:
            target = values[overlap.in_box]
            found = self._read_overlap(overlap, shards, target=target)
            if found is not target:
                target[...] = found
        return values

    def _read_overlap(
        self, overlap: ChunkOverlap, shards: dict[Path, _Shard], *, target: Array | None = None
    ) -> Array:
        """Read some of a chunk, perhaps straight into `target`. `shards` keeps the last one."""
        name, index_in_file = self.format.locate(overlap.chunk)
        path = self.root / name

        def read_and_decode() -> Array:
            if self.format.per_shard:
                stored = self._bytes_in_shard(path, index_in_file, shards)
            else:
                stored = self._open(path)
            if stored is None:
                return np.full(extent(overlap.in_chunk), self.format.fill, self.format.dtype)
            if not self.format.codecs:
                return self._plain_values(stored, overlap.in_chunk)
            if target is None:
                return self.format.decode(stored.read())[overlap.in_chunk]
            self.format.decode_into(stored.read(), overlap.in_chunk, target)
            return target

        return guarded_read(path, read_and_decode)

    def _plain_values(self, stored: _Bytes, box: Box) -> Array:
        """A box of a chunk that is not encoded. Only its range of the slowest axis is read."""
        if stored.stop - stored.start != self.format.chunk_bytes:
            raise ValueError("its size is not that of a chunk")
        start, stop = self.format.record_range(box)
        records = stored.part(start, stop - start)
        if stop - start < min(LEAST_MAPPED_BYTES, self.format.chunk_bytes):
            records = records._replace(mapped=None)
        return self.format.records_in(records.read(), box)

    def _bytes_in_shard(
        self, path: Path, index_in_shard: tuple[int, ...], shards: dict[Path, _Shard]
    ) -> _Bytes | None:
        """The stored bytes of one chunk of a shard, or None if it was not written."""
        if path not in shards:
            shards.clear()  # one mapped file at a time
            data = self._open(path)
            if data is None:
                return None
            index = data.part(data.stop - self.format.index_bytes, self.format.index_bytes).read()
            shards[path] = _Shard(data=data, byte_ranges=self.format.shard_index(index))
        shard = shards[path]
        start, length = map(int, shard.byte_ranges[index_in_shard])
        if start == NOT_WRITTEN:
            return None
        return shard.data.part(start, length)

    def _open(self, path: Path) -> _Bytes | None:
        """The bytes of a file, or None if it was never written.

        A map saves a copy, but kills its process if a writer cuts the file short. So only a worker
        maps, which is then started again, and only what needs no decoding.
        """
        try:
            with path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                if not size:
                    raise ValueError("it is empty")
                if self.format.codecs or not is_restarted_if_killed():
                    return _Bytes(path, start=0, stop=size, mapped=None)
                data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except FileNotFoundError:
            require_visible(self.root / self.metadata)
            return None
        if not self.format.per_shard:
            # Linux then reads ahead in megabytes, which is half again as fast from a disk.
            with suppress(AttributeError, OSError):
                data.madvise(mmap.MADV_HUGEPAGE)
        return _Bytes(path, start=0, stop=len(data), mapped=memoryview(data))


def chunk_files(array: zarr.Array[Any]) -> ChunkFiles | None:
    """The direct reader of an array, if its store and its codecs allow one."""
    metadata_path = metadata_file(array)
    known_format = chunk_format(array)
    if metadata_path is None or known_format is None:
        return None
    return ChunkFiles(
        root=metadata_path.parent.absolute(), metadata=metadata_path.name, format=known_format
    )
