"""The fast way to read a local Zarr array: map or decode its chunk files directly.

Zarr's own reader copies each chunk several times, and remains the general case. Anything
that is not recognised here, to the letter, is left to it.
"""

from __future__ import annotations

import math
import mmap
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numcodecs
import numpy as np
import zarr

from daskdual.arrays.boxes import Box, extent, regular_overlaps
from daskdual.arrays.parts import Array
from daskdual.arrays.zarr_access import metadata_file, require_visible
from daskdual.files.guarded import reading

DECODERS = {"zstd", "gzip", "blosc", "crc32c"}  # whose streams describe themselves
ABSENT = 2**64 - 1  # a shard's mark for a chunk that was not written


@dataclass(frozen=True)
class ChunkFiles:
    """All that it takes to find and decode the chunks of one array."""

    root: Path
    metadata: str  # the name of the file that proves the array is there
    prefix: tuple[str, ...]
    separator: str
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    fill: Any
    chunks: tuple[int, ...]
    codecs: tuple[Any, ...]  # in the order of decoding
    per_shard: tuple[int, ...] | None

    def read(self, box: Box) -> Array:
        """The values in a box. Inside one plain chunk that is a view of the mapped file."""
        pieces = list(regular_overlaps(self.chunks, box))
        shards: dict[Path, tuple[memoryview, Array] | None] = {}
        if len(pieces) == 1:
            return self._chunk(pieces[0].chunk, shards)[pieces[0].in_chunk]
        out = np.empty(extent(box), self.dtype, self.order)
        for index, in_chunk, in_box in pieces:
            target = out[in_box]
            whole = target.shape == self.chunks and target.flags[self.order]
            if (chunk := self._chunk(index, shards, target if whole else None)) is not target:
                target[...] = chunk[in_chunk]
        return out

    def _chunk(
        self, index: tuple[int, ...], shards: dict[Path, Any], out: Array | None = None
    ) -> Array:
        per_shard = self.per_shard or (1,) * len(index)
        outer, inner = zip(*map(divmod, index, per_shard), strict=True)
        path = self.root / self.separator.join((*self.prefix, *map(str, outer)))
        chunk: Array = reading(path, self._decode, path, inner, shards, out)
        return chunk if chunk.flags.aligned else chunk.copy(order="K")

    def _decode(
        self, path: Path, inner: Sequence[int], shards: dict[Path, Any], out: Array | None
    ) -> Array:
        """A chunk. It may be decoded straight into `out`."""
        data = self._from_shard(path, inner, shards) if self.per_shard else self._map(path)
        if data is None:
            return np.full(self.chunks, self.fill, self.dtype)
        size = math.prod(self.chunks) * self.dtype.itemsize
        for codec in self.codecs:
            if _claimed_size(codec, data, size) == size and codec is self.codecs[-1]:
                # NumPy asks for huge pages, which spare a large chunk most of its page faults.
                out = np.empty(self.chunks, self.dtype, self.order) if out is None else out
                codec.decode(data, out.reshape(-1, order=self.order).view(np.uint8))
                return out
            data = codec.decode(data)
        return np.frombuffer(data, self.dtype).reshape(self.chunks, order=self.order)

    def _from_shard(self, path: Path, inner: Sequence[int], shards: dict[Path, Any]) -> Any:
        assert self.per_shard
        if path not in shards:
            shards.clear()  # one mapped file at a time
            data = self._map(path)
            if data is None:
                return None
            size = 16 * math.prod(self.per_shard) + 4
            table = numcodecs.get_codec({"id": "crc32c"}).decode(bytes(data[-size:]))
            shards[path] = data, np.frombuffer(table, "<u8").reshape(*self.per_shard, 2)
        data, table = shards[path]
        start, length = map(int, table[tuple(inner)])
        return None if start == ABSENT else data[start : start + length]

    def _map(self, path: Path) -> memoryview | None:
        try:
            with path.open("rb") as file:
                return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        except FileNotFoundError:
            require_visible(self.root / self.metadata)
            return None


def _claimed_size(codec: Any, data: Any, size: int) -> int:
    """What a stream's header claims, or 0. A decoder would set that aside, however absurd."""
    head, claimed = bytes(memoryview(data)[:18]).ljust(18, b"\0"), 0
    if codec.codec_id == "blosc":
        claimed, stored = struct.unpack_from("<I4xI", head, 4)
        if stored > memoryview(data).nbytes:
            raise ValueError("it is shorter than its header says")
    elif codec.codec_id == "zstd" and head[4] >> 7:  # with a size of four or eight bytes
        start = 5 + (not head[4] & 32) + (0, 1, 2, 4)[head[4] & 3]
        claimed = int.from_bytes(head[start : start + 2 ** (head[4] >> 6)], "little")
    if claimed > 2 * size + 1024:
        raise ValueError(f"its header claims {claimed:,} bytes for a chunk of {size:,}")
    return claimed


def chunk_files(array: zarr.Array[Any]) -> ChunkFiles | None:
    """The direct reader of an array, if its store and its codecs allow one."""
    metadata = metadata_file(array)
    if metadata is None:
        return None
    layout = _layout_v3(array) if array.metadata.zarr_format == 3 else _layout_v2(array)
    if layout is None:
        return None
    fill = 0 if array.fill_value is None else array.fill_value
    return ChunkFiles(metadata.parent.absolute(), metadata.name, fill=fill, **layout)


def _layout_v2(array: zarr.Array[Any]) -> dict[str, Any] | None:
    metadata: Any = array.metadata
    if metadata.filters or (metadata.compressor and metadata.compressor.codec_id not in DECODERS):
        return None
    return {
        "prefix": (),
        "separator": metadata.dimension_separator,
        "dtype": array.dtype,
        "order": metadata.order,
        "chunks": array.chunks,
        "codecs": (metadata.compressor,) if metadata.compressor else (),
        "per_shard": None,
    }


def _layout_v3(array: zarr.Array[Any]) -> dict[str, Any] | None:
    metadata: Any = array.metadata.to_dict()
    encoding, codecs = metadata["chunk_key_encoding"], metadata["codecs"]
    if metadata["chunk_grid"]["name"] != "regular" or encoding["name"] not in ("default", "v2"):
        return None
    chunks, per_shard = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]), None
    if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
        shard = codecs[0]["configuration"]
        index = [(codec["name"], _endian(codec)) for codec in shard["index_codecs"]]
        if index != [("bytes", "<"), ("crc32c", "<")] or shard["index_location"] != "end":
            return None
        per_shard = tuple(a // b for a, b in zip(chunks, shard["chunk_shape"], strict=True))
        chunks, codecs = tuple(shard["chunk_shape"]), shard["codecs"]
    first, *rest = (codec["name"] for codec in codecs)
    if first != "bytes" or not DECODERS.issuperset(rest):
        return None
    return {
        "prefix": ("c",) if encoding["name"] == "default" else (),
        "separator": encoding["configuration"]["separator"],
        "dtype": array.dtype.newbyteorder(_endian(codecs[0])),
        "order": "C",
        "chunks": chunks,
        "codecs": tuple(numcodecs.get_codec({"id": name}) for name in reversed(rest)),
        "per_shard": per_shard,
    }


def _endian(codec: dict[str, Any]) -> Literal["<", ">"]:
    return ">" if codec.get("configuration", {}).get("endian") == "big" else "<"
