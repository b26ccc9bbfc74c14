"""Zarr versions 2 and 3: directories, URLs, zip files and Kerchunk references."""

import itertools
import json
import posixpath
from collections.abc import Callable, Iterator, Sequence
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
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.files.urls import is_denial
from daskdual.readers.cf import ATTACHED, auxiliary
from daskdual.readers.variables import Variable, why_unusable

DEPTH = 4  # how far down a directory is searched for arrays
TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "ms": "milliseconds"}
TIME_UNITS |= {"us": "microseconds", "ns": "nanoseconds"}


def zarr_variables(place: Location, expected: Sequence[str]) -> dict[str, Variable]:
    """The arrays in a directory or, if it is one array of a group, that one with its labels."""
    found = _variables(place, place.store(), expected)
    if list(found) != [""] or not found[""].dims or _kind(place.parent) != "group":
        return found
    group = _variables(place.parent, place.parent.store(), [place.name])
    labels = {name: group[name] for name in auxiliary(group) - {place.name}}
    return labels | {"": group[place.name]}


def zipped_variables(place: Location) -> dict[str, Variable]:
    """The arrays in a zip file."""
    if place.is_local:
        with place.open() as file:
            inside = Location("zip://", opened=ZipFileSystem(file), outer=f"::{place.url}")
            return _variables(inside, ZipStore(place.path, mode="r"), ())
    fs = ZipFileSystem(place.url + place.outer, target_options=dict(place.options))
    inside = Location("zip://", opened=fs, outer=f"::{place.url}")
    return _variables(inside, inside.store(), ())


def referenced_variables(place: Location) -> dict[str, Variable]:
    """The arrays that a file of Kerchunk references stands for."""
    options = {"fo": place.url} | dict.fromkeys(("target_options", "remote_options"), place.options)
    root = Location("reference://", options)
    return _variables(root, root.store(), ())


def _variables(
    root: Location,
    store: Store,
    expected: Sequence[str],
) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    waiting = list(_arrays(root, "", expected))
    deep = (name.strip("/") for name in expected if name.strip("/").count("/") >= DEPTH)
    waiting += [name for name in deep if name not in waiting and _kind(root / name) == "array"]
    for path in waiting:
        # Each array is opened by its own metadata: a consolidated copy goes stale after an append.
        version = 3 if (root / path).offers("zarr.json") else 2
        with zarr.config.set({"array.rectilinear_chunks": True}):
            array = zarr.open_array(store, path=path, mode="r", zarr_format=cast(Any, version))
        found[path] = variable = _variable(array, partial(_load, array, root / path))
        if root.is_web and path:  # its labels may not have been listed
            words = (str(variable.attributes.get(key, "")).split() for key in ATTACHED)
            for name in itertools.chain(variable.dims or (), *words):
                other = posixpath.join(posixpath.dirname(path), name)
                waiting += [other] * (other not in waiting and _kind(root / other) == "array")
    return found


def _kind(place: Location) -> str | None:
    if place.offers("zarr.json"):
        return str(json.loads((place / "zarr.json").read())["node_type"])
    return next((kind for kind in ("array", "group") if place.offers(f".z{kind}")), None)


def _arrays(root: Location, path: str, expected: Sequence[str]) -> Iterator[str]:
    if _kind(place := root / path) == "array":
        yield path
    elif path.count("/") < DEPTH:
        for name in sorted(_directories(place) or {name.strip("/") for name in expected}):
            if name and not name.startswith((".", "__MACOSX")):
                yield from _arrays(root, f"{path}/{name}".lstrip("/"), ())


def _directories(place: Location) -> set[str]:
    try:
        entries = place.fs.ls(place.path, detail=True)
    except Exception as error:
        absent = isinstance(error, FileNotFoundError | NotADirectoryError)
        if not (absent or (place.is_web and is_denial(error))):
            raise
        entries = []
    names = {posixpath.basename(e["name"].rstrip("/")) for e in entries if e["type"] != "file"}
    if not place.is_web:
        return names
    listed: Any = {}
    if place.offers("zarr.json"):
        listed = json.loads((place / "zarr.json").read()).get("consolidated_metadata") or {}
    elif place.offers(".zmetadata"):
        listed = json.loads((place / ".zmetadata").read())
    # A page of links may lead anywhere, so only what Zarr knows counts.
    names = set(map(unquote, names)) | {key.partition("/")[0] for key in listed.get("metadata", ())}
    return {name for name in names if not name.startswith(".") and _kind(place / name)}


def _variable(array: "zarr.Array[Any]", load: Callable[[], Part]) -> Variable:
    attributes, why = zarr_attributes(array), why_unusable(array.shape, array.dtype)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    dims = tuple(names) if names and all(names) else None
    read: Callable[[Box], Array] = partial(read_zarr, array)
    if array.dtype.kind in "Mm":  # NumPy's dates, which count in their own unit
        unit = TIME_UNITS.get(np.datetime_data(array.dtype)[0], "seconds")
        since = " since 1970-01-01" * (array.dtype.kind == "M")
        attributes = {"units": unit + since, "calendar": "proleptic_gregorian"}
        read = partial(_counted, array)
    return Variable(array.shape, load, why, dims, attributes, read)


def _counted(array: "zarr.Array[Any]", box: Box) -> Array:
    unit = np.datetime_data(array.dtype)[0]
    times = read_zarr(array, box).astype(
        f"{array.dtype.kind}8[{unit if unit in TIME_UNITS else 's'}]"
    )
    counts, gaps = times.view(np.int64), np.isnat(times)
    return np.where(gaps, np.nan, counts) if gaps.any() else counts


def _load(array: "zarr.Array[Any]", place: Location) -> Part:
    if any(isinstance(c, ShardingCodec) for c in getattr(array.metadata, "codecs", ())):
        if place.is_web:
            (place / "zarr.json").read(0, 1)  # shards need a server that sends ranges
        else:  # a crash can leave a file empty, and Zarr would read such a shard as fill values
            for name, facts in place.contents().items():
                if facts["size"] == 0 and name[-1:].isdigit():
                    raise corrupt(place, f"the shard {name.lstrip('/')} is empty")
    return from_zarr(array)
