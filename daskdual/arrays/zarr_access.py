"""Read a Zarr array through Zarr, without taking a store that is out of sight for fill values."""

import uuid
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import NDArray
from zarr.storage import FsspecStore, LocalStore

from daskdual.files.guarded import invisible, reading


def require_visible(metadata: Path) -> None:
    """Refuse to take the chunks of an array that is not there for fill values."""
    if not metadata.exists():
        raise invisible(metadata.parent)


def metadata_file(array: zarr.Array[Any]) -> Path | None:
    """The array's metadata, if it is in a plain local directory."""
    store: Any = array.store
    if type(store) is LocalStore:
        root = store.root
    elif type(store) is FsspecStore and isinstance(
        getattr(store.fs, "sync_fs", None), LocalFileSystem
    ):
        root = Path(store.path)
    else:
        return None
    return Path(root, array.path, "zarr.json" if array.metadata.zarr_format == 3 else ".zarray")


def read_zarr(array: "zarr.Array[Any]", box: Any) -> NDArray[Any]:
    """The values in a box."""
    where = ", ".join(f"{span.start}:{span.stop}" for span in box)
    values = reading(f"a chunk in [{where}] of {array.store_path}", array.__getitem__, box)
    if metadata := metadata_file(array):
        require_visible(metadata)
    return np.asarray(values)


def zarr_attributes(array: "zarr.Array[Any]") -> dict[str, Any]:
    """Its attributes. Zarr's own fill value marks gaps only in xarray's version 2."""
    attributes = dict(array.attrs)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        attributes.setdefault("_FillValue", array.fill_value)
    return attributes


def stored_chunks(array: "zarr.Array[Any]", inner: bool = False) -> Any:
    """The shards of a Zarr array, or else its chunks, regular or not, in a form that Dask takes."""
    try:
        return array.chunks if inner else array.shards or array.chunks
    except NotImplementedError:  # chunks of varying size
        return getattr(array, "read_chunk_sizes" if inner else "write_chunk_sizes")


def from_zarr(array: "zarr.Array[Any]") -> da.Array:
    """As `dask.array.from_zarr`, which fails on chunks of varying size and guards no read."""
    # Dask would name the tasks after the path, and a live cluster would then serve old
    # blocks of a store that has been rewritten.
    name = f"from-zarr-{uuid.uuid4().hex}"
    chunks = da.core.normalize_chunks(stored_chunks(array), array.shape)
    graph = da.core.graph_from_arraylike(
        array, chunks, array.shape, name, read_zarr, dtype=array.dtype
    )
    return da.Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))
