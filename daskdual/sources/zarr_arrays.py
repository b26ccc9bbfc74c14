"""Read a box of a Zarr array, from its chunk files where it can be."""

import math
from functools import partial
from typing import Any

import dask
import zarr
from zarr.storage import FsspecStore, MemoryStore, ZipStore

from daskdual.arrays.boxes import edges_of, longest, regular_edges
from daskdual.arrays.zarr_access import metadata_file, read_zarr, stored_chunks
from daskdual.execution.graph import inline
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.sources.chunk_files import chunk_files
from daskdual.sources.source import Source


def zarr_source(array: "zarr.Array[Any]") -> Source:
    """A Zarr array, read directly if it can be, and else through Zarr."""
    files = chunk_files(array) if dask.config.get("daskdual.direct-read", True) else None
    chunks = files.chunks if files else stored_chunks(array, inner=True)
    edges = tuple(
        regular_edges(length, sizes) if isinstance(sizes, int) else edges_of(sizes)
        for length, sizes in zip(array.shape, chunks, strict=True)
    )
    chunk = math.prod(map(longest, edges)) * array.dtype.itemsize
    if files is None:
        return Source(
            array.dtype,
            edges,
            tile=lambda box: inline(read_zarr, array, box),
            footprint=lambda size: size + 2 * max(size, chunk),  # stored bytes, and decoded
            costly=not isinstance(array.store, MemoryStore),
            origin=partial(zarr_origin, array),
        )

    def footprint(size: int) -> int:
        if files.codecs:
            return (
                2 * chunk if size <= chunk else size + max(2 * chunk, size * bool(files.per_shard))
            )
        return size if size == chunk else 2 * size if files.per_shard else size + min(size, chunk)

    return Source(
        files.dtype,
        edges,
        tile=lambda box: inline(files.read, box),
        footprint=footprint,
        divisible=() if files.codecs else (0 if files.order == "C" else array.ndim - 1,),
        costly=any(codec.codec_id != "crc32c" for codec in files.codecs),
        origin=partial(zarr_origin, array),
    )


def zarr_origin(array: "zarr.Array[Any]") -> Origin:
    """The files of a Zarr array, if its store is of a known kind."""
    store: Any = array.store
    if metadata := metadata_file(array):
        return Origin((Location.of(metadata.parent),))
    if isinstance(store, ZipStore):
        return Origin((Location.of(store.path),), array.path)
    if isinstance(store, FsspecStore):
        if "reference" in getattr(store.fs, "sync_fs", store.fs).protocol:
            return Origin.unknown("files that its references point at")
        return Origin((Location.on(store.fs, f"{store.path}/{array.path}"),))
    return Origin.unknown(f"a {type(store).__name__}")
