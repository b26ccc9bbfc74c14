"""Read a box of a Zarr array, from its chunk files where it can be."""

import math
from functools import partial
from typing import Any

import dask
import zarr
from zarr.storage import FsspecStore, MemoryStore, ZipStore

from daskdual.arrays.boxes import Edges, edges_of, longest, regular_edges
from daskdual.arrays.zarr_access import metadata_file, read_zarr, stored_chunks
from daskdual.engine.execution.graph import inline
from daskdual.engine.sources.chunk_files import ChunkFiles, chunk_files
from daskdual.engine.sources.source import Source
from daskdual.files.identity import Origin
from daskdual.files.location import Location


def zarr_source(array: "zarr.Array[Any]") -> Source:
    """The source of a Zarr array, which reads its chunk files if it can, and else asks Zarr."""
    if dask.config.get("daskdual.direct-read", True):
        files = chunk_files(array)
        if files is not None:
            return _source_from_files(array, files)
    return _source_through_zarr(array)


def _source_through_zarr(array: "zarr.Array[Any]") -> Source:
    edges = _chunk_edges(array.shape, stored_chunks(array, inner=True))
    chunk_bytes = _largest_chunk_bytes(array, edges)
    return Source(
        dtype=array.dtype,
        edges=edges,
        tile=lambda box: inline(read_zarr, array, box),
        footprint=lambda size: size + 2 * max(size, chunk_bytes),  # stored bytes, and decoded
        slow_to_read=not isinstance(array.store, MemoryStore),
        origin=partial(zarr_origin, array),
    )


def _source_from_files(array: "zarr.Array[Any]", files: ChunkFiles) -> Source:
    edges = _chunk_edges(array.shape, files.chunks)
    chunk_bytes = _largest_chunk_bytes(array, edges)
    divisible: tuple[int, ...]
    if files.codecs:
        footprint = partial(_decoding_footprint, chunk_bytes=chunk_bytes)
        divisible = ()
    else:
        footprint = partial(
            _mapping_footprint, chunk_bytes=chunk_bytes, sharded=bool(files.per_shard)
        )
        slowest_axis = 0 if files.order == "C" else array.ndim - 1
        divisible = (slowest_axis,)
    return Source(
        dtype=files.dtype,
        edges=edges,
        tile=lambda box: inline(files.read, box),
        footprint=footprint,
        divisible=divisible,
        slow_to_read=any(codec.codec_id != "crc32c" for codec in files.codecs),
        origin=partial(zarr_origin, array),
    )


def _chunk_edges(shape: tuple[int, ...], chunks: Any) -> tuple[Edges, ...]:
    """The edges along each axis, for which `chunks` gives one size, or the size of each chunk."""
    return tuple(
        regular_edges(length, sizes) if isinstance(sizes, int) else edges_of(sizes)
        for length, sizes in zip(shape, chunks, strict=True)
    )


def _largest_chunk_bytes(array: "zarr.Array[Any]", edges: tuple[Edges, ...]) -> int:
    return math.prod(map(longest, edges)) * array.dtype.itemsize


def _decoding_footprint(size: int, *, chunk_bytes: int) -> int:
    """The memory that it takes to read a tile of `size` bytes from encoded chunks."""
    one_chunk = 2 * chunk_bytes  # as it is stored, and decoded
    if size <= chunk_bytes:
        return one_chunk
    return size + one_chunk


def _mapping_footprint(size: int, *, chunk_bytes: int, sharded: bool) -> int:
    """The memory that it takes to read a tile of `size` bytes from chunks that are not encoded."""
    if size == chunk_bytes:  # the tile is a view of the mapped file
        return size
    if sharded:  # the pages of a shard stay mapped while its chunks are read
        return 2 * size
    return size + min(size, chunk_bytes)


def zarr_origin(array: "zarr.Array[Any]") -> Origin:
    """The files of a Zarr array, if its store is of a known kind."""
    store: Any = array.store
    if metadata := metadata_file(array):
        return Origin(files=(Location.of(metadata.parent),))
    if isinstance(store, ZipStore):
        return Origin(files=(Location.of(store.path),), selection=array.path)
    if isinstance(store, FsspecStore):
        file_system = getattr(store.fs, "sync_fs", store.fs)
        if "reference" in file_system.protocol:
            return Origin.unknown("files that its references point at")
        return Origin(files=(Location.on(store.fs, f"{store.path}/{array.path}"),))
    return Origin.unknown(f"a {type(store).__name__}")
