"""Zarr versions 2 and 3: directories, URLs, zip files and Kerchunk references."""

import json
import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast
from urllib.parse import unquote

import numpy as np
import zarr
from fsspec.implementations.zip import ZipFileSystem
from zarr.abc.store import Store
from zarr.codecs import ShardingCodec
from zarr.storage import ZipStore

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, Part
from daskdual.arrays.zarr_access import from_zarr, read_zarr, zarr_attributes
from daskdual.files.guarded import corrupt_error
from daskdual.files.location import Location
from daskdual.files.urls import is_denial
from daskdual.readers.cf import ATTACHED, auxiliary_names
from daskdual.readers.ome import multiscales_of, with_axes
from daskdual.readers.variables import Variable, why_unusable

MAX_DEPTH = 4  # how far down a directory is searched for arrays
# The CF name for each of NumPy's units of time. Any other is converted to seconds.
TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


def zarr_variables(place: Location, expected: Sequence[str]) -> dict[str, Variable]:
    """The arrays in a directory. If it is one array of a group, that array and its labels.

    The `expected` names are found even where nothing can be listed.
    """
    variables = _variables(place, place.store(), expected=expected)
    is_one_array = list(variables) == [""]
    if not (is_one_array and _node_type(place.parent) == "group"):
        return variables
    if not variables[""].dims and not multiscales_of(_group_attributes(place.parent)):
        return variables
    group = _variables(place.parent, place.parent.store(), expected=[place.name])
    auxiliary = auxiliary_names(group) - {place.name}
    labels = {name: variable for name, variable in group.items() if name in auxiliary}
    return labels | {"": replace(group[place.name], secondary=False)}


def group_variables(group: zarr.Group) -> dict[str, Variable]:
    """The arrays of a group that the user has opened."""
    members = dict(group.members(max_depth=MAX_DEPTH))
    variables = {
        path: array_variable(node)
        for path, node in sorted(members.items())
        if isinstance(node, zarr.Array)
    }
    return with_axes(variables, lambda path: dict(members.get(path, group).attrs))


def zipped_variables(place: Location) -> dict[str, Variable]:
    """The Zarr arrays in a zip file."""
    if place.is_local:
        with place.open() as file:
            root = Location("zip://", opened=ZipFileSystem(file), outer=f"::{place.url}")
            return _variables(root, ZipStore(place.path, mode="r"))
    archive = ZipFileSystem(place.url + place.outer, target_options=dict(place.options))
    root = Location("zip://", opened=archive, outer=f"::{place.url}")
    return _variables(root, root.store())


def referenced_variables(place: Location) -> dict[str, Variable]:
    """The arrays that a file of Kerchunk references stands for."""
    options = {"fo": place.url, "target_options": place.options, "remote_options": place.options}
    root = Location("reference://", options)
    return _variables(root, root.store())


def _variables(
    root: Location, store: Store, *, expected: Sequence[str] = ()
) -> dict[str, Variable]:
    """Open each array that can be found under the root of a store."""
    paths = list(_search(root, path="", expected=expected))
    for name in expected:
        path = name.strip("/")
        too_deep_for_search = path.count("/") >= MAX_DEPTH
        if too_deep_for_search and path not in paths and _is_array(root / path):
            paths.append(path)

    variables = {}
    for path in paths:  # which may grow
        array = _open_array(root, store, path)
        variables[path] = array_variable(array, place=root / path)
        if root.is_web and path:  # its labels may not have been listed
            for label in _possible_labels(variables[path], group=posixpath.dirname(path)):
                if label not in paths and _is_array(root / label):
                    paths.append(label)
    if list(variables) == [""]:
        return variables
    return with_axes(variables, lambda path: _group_attributes(root / path))


def _group_attributes(place: Location) -> dict[str, Any]:
    if place.offers("zarr.json"):
        return dict(_read_json(place / "zarr.json").get("attributes", {}))
    return dict(_read_json(place / ".zattrs")) if place.offers(".zattrs") else {}


def _open_array(root: Location, store: Store, path: str) -> "zarr.Array[Any]":
    # Each array is opened by its own metadata: a consolidated copy goes stale after an append.
    version = 3 if (root / path).offers("zarr.json") else 2
    with zarr.config.set({"array.rectilinear_chunks": True}):
        return zarr.open_array(store, path=path, mode="r", zarr_format=cast(Any, version))


def _possible_labels(variable: Variable, *, group: str) -> list[str]:
    """The paths at which a variable's dimensions and attributes suggest coordinates."""
    names = list(variable.dims or ())
    for key in (*ATTACHED, "bounds", "grid_mapping"):
        names += str(variable.attributes.get(key, "")).split()
    return [posixpath.join(group, name) for name in names]


def _node_type(place: Location) -> str | None:
    """What Zarr's metadata says that a directory is: "array", "group", or None if it has none."""
    if place.offers("zarr.json"):
        return str(_read_json(place / "zarr.json")["node_type"])
    if place.offers(".zarray"):
        return "array"
    if place.offers(".zgroup"):
        return "group"
    return None


def _is_array(place: Location) -> bool:
    return _node_type(place) == "array"


def _read_json(place: Location) -> Any:
    return json.loads(place.read())


def _search(root: Location, *, path: str, expected: Sequence[str] = ()) -> Iterator[str]:
    """The paths of the arrays at or under a path. `expected` stands in for an empty listing."""
    place = root / path
    if _is_array(place):
        yield path
    elif path.count("/") < MAX_DEPTH:
        names = _subdirectories(place) or {name.strip("/") for name in expected}
        for name in sorted(names):
            if name and not name.startswith((".", "__MACOSX")):
                yield from _search(root, path=f"{path}/{name}".lstrip("/"))


def _subdirectories(place: Location) -> set[str]:
    """The names of the directories in a place. On a web server, only its arrays and groups."""
    names = _listed_directories(place)
    if not place.is_web:
        return names
    names = set(map(unquote, names)) | _consolidated_names(place)
    # A page of links may lead anywhere, so only what Zarr knows counts.
    return {name for name in names if not name.startswith(".") and _node_type(place / name)}


def _listed_directories(place: Location) -> set[str]:
    try:
        entries = place.fs.ls(place.path, detail=True)
    except Exception as error:
        is_absent = isinstance(error, FileNotFoundError | NotADirectoryError)
        if is_absent or (place.is_web and is_denial(error)):
            return set()
        raise
    directories = (entry["name"] for entry in entries if entry["type"] != "file")
    return {posixpath.basename(directory.rstrip("/")) for directory in directories}


def _consolidated_names(place: Location) -> set[str]:
    """The names directly under a group, as its consolidated metadata lists them."""
    consolidated: Any = {}
    if place.offers("zarr.json"):
        consolidated = _read_json(place / "zarr.json").get("consolidated_metadata") or {}
    elif place.offers(".zmetadata"):
        consolidated = _read_json(place / ".zmetadata")
    return {key.partition("/")[0] for key in consolidated.get("metadata", ())}


def array_variable(array: "zarr.Array[Any]", place: Location | None = None) -> Variable:
    """The variable of one array. If its place is given, its files are checked as it is loaded."""
    attributes = zarr_attributes(array)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    dims = tuple(names) if names and all(names) else None
    read: Callable[[Box], Array] = partial(read_zarr, array)
    if array.dtype.kind in "Mm":  # NumPy's dates and durations, which count in their own unit
        attributes = _time_attributes(array.dtype)
        read = partial(_read_times_as_counts, array)
    return Variable(
        shape=array.shape,
        load=partial(_load, array, place),
        unusable=why_unusable(array.shape, array.dtype),
        dims=dims,
        attributes=attributes,
        read=read,
        store=lambda: array,
    )


def _time_attributes(dtype: np.dtype[Any]) -> dict[str, Any]:
    """The CF attributes that say what NumPy's dates or durations of a dtype count."""
    numpy_unit, _ = np.datetime_data(dtype)
    units = TIME_UNITS.get(numpy_unit, "seconds")
    if dtype.kind == "M":
        units += " since 1970-01-01"
    return {"units": units, "calendar": "proleptic_gregorian"}


def _read_times_as_counts(array: "zarr.Array[Any]", box: Box) -> Array:
    """Read dates or durations as numbers of their unit, with NaN where they are missing."""
    numpy_unit, _ = np.datetime_data(array.dtype)
    if numpy_unit not in TIME_UNITS:
        numpy_unit = "s"
    times = read_zarr(array, box).astype(f"{array.dtype.kind}8[{numpy_unit}]")
    counts = times.view(np.int64)
    missing = np.isnat(times)
    return np.where(missing, np.nan, counts) if missing.any() else counts


def _load(array: "zarr.Array[Any]", place: Location | None) -> Part:
    codecs = getattr(array.metadata, "codecs", ())
    if place and any(isinstance(codec, ShardingCodec) for codec in codecs):
        if place.is_web:
            (place / "zarr.json").read(start=0, stop=1)  # shards need a server that sends ranges
        else:
            _refuse_empty_shards(place)
    return from_zarr(array)


def _refuse_empty_shards(place: Location) -> None:
    """A crash can leave a file empty, and Zarr would read such a shard as fill values."""
    for name, details in place.contents().items():
        is_shard = name[-1:].isdigit()
        if details["size"] == 0 and is_shard:
            raise corrupt_error(place, f"the shard {name.lstrip('/')} is empty")
