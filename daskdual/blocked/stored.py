"""Find the cheapest way to read an array: from memory, from its store, or through its graph."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import fsspec
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from zarr.storage import FsspecStore, MemoryStore, ZipStore

from daskdual.blocked.chunk_files import chunk_files, metadata_file, require_visible
from daskdual.blocked.graph import Graph, Node, inline
from daskdual.blocked.layouts import tile_bytes
from daskdual.blocked.source import (
    Box,
    Edges,
    Source,
    graph_sources,
    longest,
    memory_source,
    regular_edges,
    spans,
)
from daskdual.fingerprint import fingerprint
from daskdual.parts import Array, Part, edges_of, stored_chunks
from daskdual.storage import reading


def sources_of(*arrays: Part) -> list[Source]:
    """A source for each NumPy or Dask array."""
    direct = [_origin(x) if isinstance(x, da.Array) else memory_source(x) for x in arrays]
    rest = iter(graph_sources([x for x, s in zip(arrays, direct, strict=True) if s is None]))
    return [
        source or replace(next(rest), identity=partial(_graph_identity, x))
        for x, source in zip(arrays, direct, strict=True)
    ]


def _graph_identity(array: da.Array) -> object:
    """Dask's name stands for the values, except that it ignores what is inside a Zarr store."""
    layers = array.dask.layers
    originals = (layers[name].get(name) for name in sorted(layers) if name.startswith("original-"))
    return array.name, [_zarr_identity(x) for x in originals if isinstance(x, zarr.Array)]


def _zarr_identity(array: "zarr.Array[Any]") -> object:
    store: Any = array.store
    if metadata := metadata_file(array):
        return str(metadata), fingerprint(fsspec.filesystem("file"), str(metadata.parent))
    if isinstance(store, ZipStore):
        return str(array.store_path), fingerprint(fsspec.filesystem("file"), str(store.path))
    if isinstance(store, FsspecStore):
        return str(array.store_path), fingerprint(
            store.fs, f"{store.path}/{array.path}".rstrip("/")
        )
    return uuid.uuid4()


class SourceLayer(MaterializedLayer):
    """The tasks of a Dask array that remember which source they read."""

    source: Source | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self.mapping,)


def as_dask(
    tile: Callable[[Box], Node],
    edges: Sequence[Edges],
    dtype: np.dtype[Any],
    name: str,
    source: Source | None = None,
) -> da.Array:
    """A Dask array with a node for each block. Passes read its `source` instead, if it has one."""
    grid = [spans(cuts) for cuts in edges]
    indices = list(np.ndindex(*map(len, grid)))
    graph = Graph([tile(box) for box in itertools.product(*grid)], name, indices)
    layer = SourceLayer(graph.tasks)
    layer.source = source
    chunks = tuple(tuple(np.diff(cuts).tolist()) for cuts in edges)
    whole = HighLevelGraph({graph.name: layer}, {graph.name: set()})
    return da.Array(whole, graph.name, chunks, meta=np.empty((0,) * len(edges), dtype))


def source_array(source: Source, name: str) -> da.Array:
    """A source as a Dask array, with small chunks merged, first along the short axes."""
    sizes = [source.grain(axis) for axis in range(len(source.shape))]
    edges = list(source.edges)
    for axis in np.argsort(source.shape, kind="stable").tolist():
        room = tile_bytes() // (math.prod(sizes) * source.dtype.itemsize)
        edges[axis] = source.cut(axis, sizes[axis] * max(room, 1))
        sizes[axis] = longest(edges[axis])
    return as_dask(source.tile, edges, source.dtype, name, source)


def _origin(array: da.Array) -> Source | None:
    """The source behind an array that is nothing but that source, or a cast of it."""
    graph, name = array.dask, array.name
    if name.startswith("astype-") and len(graph.dependencies.get(name, ())) == 1:
        (name,) = graph.dependencies[name]
    if source := getattr(graph.layers.get(name), "source", None):
        assert isinstance(source, Source)
        return source.astype(array.dtype)
    original = f"original-{name}"
    if name.startswith("from-zarr-") and graph.dependencies.get(name) == {original}:
        stored = graph.layers[original].get(original)
        if isinstance(stored, zarr.Array) and stored.shape == array.shape:
            return zarr_source(stored).astype(array.dtype)
    return None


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
            tile=lambda box: inline(_read, array, box),
            footprint=lambda size: size + 2 * max(size, chunk),  # stored bytes, and decoded
            costly=not isinstance(array.store, MemoryStore),
            identity=partial(_zarr_identity, array),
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
        identity=partial(_zarr_identity, array),
    )


def _read(array: "zarr.Array[Any]", box: Box) -> Array:
    if metadata := metadata_file(array):
        require_visible(metadata)
    where = ", ".join(f"{span.start}:{span.stop}" for span in box)
    return np.asarray(
        reading(f"a chunk in [{where}] of {array.store_path}", array.__getitem__, box)
    )
