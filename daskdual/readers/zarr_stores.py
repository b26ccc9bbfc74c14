"""Zarr versions 2 and 3: directories, URLs and zip files."""

import json
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.zip import ZipFileSystem
from zarr.abc.store import Store
from zarr.codecs import ShardingCodec
from zarr.storage import FsspecStore, ZipStore

from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import as_array
from daskdual.extras import optional
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.netcdf import decoded, lazy_variable
from daskdual.readers.variables import Labelled, Variable, from_xarray, why_unusable

DEPTH = 4  # how far down a directory is searched for arrays


def zarr_variables(place: Location, zipped: bool, expected: Sequence[str]) -> dict[str, Variable]:
    """The arrays in a store. The `expected` names are found even where nothing can be listed."""
    if zipped:
        fs = ZipFileSystem(place.url, target_options=dict(place.options), skip_instance_cache=True)
        store: Store = FsspecStore(AsyncFileSystemWrapper(fs, asynchronous=True), True, "")
        store = ZipStore(place.path, mode="r") if place.is_local else store
        root, expected = "", ()
    else:
        fs, store, root = place.fs, place.store(), place.path
    paths = list(_arrays(fs, root, "", expected))
    # Each array is opened by its own metadata: a consolidated copy goes stale after an append.
    with zarr.config.set({"array.rectilinear_chunks": True}):
        arrays = {path: zarr.open_array(store, path=path, mode="r") for path in paths}
    if (
        not zipped
        and paths == [""]
        and _dims(arrays[""])
        and _kind(place.fs, place.parent.path) == "group"
    ):
        return {"": zarr_variables(place.parent, False, [place.name])[place.name]}  # for its labels

    def load(path: str) -> Labelled:
        if _is_sharded(arrays[path]) and not place.url.startswith("http"):
            _refuse_empty_shards(place, fs, "/".join(filter(None, (root, path))))
        return _load(place, arrays, path)

    described = {
        _sibling(path, name)
        for path, array in arrays.items()
        for key in ("bounds", "climatology", "coordinates", "grid_mapping", "cell_measures")
        for name in str(array.attrs.get(key, "")).split()
    }
    return {
        path: Variable(
            array.shape,
            partial(load, path),
            why_unusable(array.shape, array.dtype),
            _dims(array),
            path in described,
        )
        for path, array in arrays.items()
    }


def _kind(fs: Any, directory: str) -> str | None:
    if fs.isfile(metadata := f"{directory}/zarr.json"):
        return str(json.loads(fs.cat_file(metadata))["node_type"])
    return next((kind for kind in ("array", "group") if fs.isfile(f"{directory}/.z{kind}")), None)


def _arrays(fs: Any, root: str, path: str, expected: Sequence[str]) -> Iterator[str]:
    directory = "/".join(filter(None, (root, path)))
    if _kind(fs, directory) == "array":
        yield path
    elif path.count("/") < DEPTH:
        try:
            listed = [
                entry["name"] for entry in fs.ls(directory, detail=True) if entry["type"] != "file"
            ]
        except (FileNotFoundError, NotADirectoryError):
            listed = []
        names = {name.rstrip("/").rpartition("/")[2] for name in listed} or set(expected)
        for name in sorted(
            name for name in names if name and not name.startswith((".", "__MACOSX"))
        ):
            yield from _arrays(fs, root, f"{path}/{name}".lstrip("/"), ())


def _is_sharded(array: "zarr.Array[Any]") -> bool:
    return any(isinstance(c, ShardingCodec) for c in getattr(array.metadata, "codecs", ()))


def _refuse_empty_shards(place: Location, fs: Any, directory: str) -> None:
    """A crash can leave a file empty, and Zarr would read such a shard as fill values."""
    for name, entry in fs.find(directory, detail=True).items():
        if entry["type"] == "file" and entry["size"] == 0 and name[-1].isdigit():
            raise corrupt(place, f"the shard {name} is empty")


def _dims(array: "zarr.Array[Any]") -> tuple[str, ...] | None:
    names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get(
        "_ARRAY_DIMENSIONS"
    )
    return tuple(names) if names and all(names) else None


def _sibling(path: str, name: str) -> str:
    return f"{path.rpartition('/')[0]}/{name}".lstrip("/")


def _load(place: Location, arrays: dict[str, "zarr.Array[Any]"], path: str) -> Labelled:
    array, (group, _, name) = arrays[path], path.rpartition("/")
    dims, units = _dims(array), array.attrs.get("units")
    has_coordinates = "coordinates" in array.attrs or any(
        _sibling(path, d) in arrays for d in dims or ()
    )
    if not (dims and path and has_coordinates):
        return Labelled(
            as_array(array), name or None, dims, units=None if units is None else str(units)
        )
    xarray = optional("xarray", "io", "reading a Zarr store with coordinates")
    unlabelled = [other.basename for other in arrays.values() if other.ndim and not _dims(other)]
    raw = xarray.open_dataset(
        array.store,
        engine="zarr",
        group=group or None,
        zarr_format=array.metadata.zarr_format,
        consolidated=False,
        drop_variables=unlabelled,
        decode_cf=False,
        cache=False,
    )
    variable = decoded(raw)[name]
    # With nothing to decode, the chunks can be read directly.
    return (
        lazy_variable(place, path, partial(nullcontext, variable))
        if Packing.of_zarr(array)
        else from_xarray(variable, as_array(array))
    )
