"""Zarr versions 2 and 3: directories, URLs, zip files and Kerchunk references."""

import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import ShardingCodec
from zarr.core.sync import sync
from zarr.storage import ZipStore

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, Part
from daskdual.arrays.zarr_access import from_zarr, read_zarr, zarr_attributes
from daskdual.errors import InputError
from daskdual.files.archives import ZipArchive
from daskdual.files.faults import is_denial
from daskdual.files.guarded import corrupt_error
from daskdual.files.location import Location
from daskdual.files.zarr_hierarchy import Hierarchy, Node
from daskdual.readers.anndata import INDEX_PARTS, is_anndata, with_matrices
from daskdual.readers.appending import dimension_names
from daskdual.readers.cf import ATTACHED, DESCRIBING, UNATTACHED_TIMES, auxiliary_names
from daskdual.readers.coordinates import dated_by_file
from daskdual.readers.ome import multiscales_of, with_axes
from daskdual.readers.sparse import COMPRESSED
from daskdual.readers.variables import (
    Selection,
    Variable,
    numbers_in_records,
    why_unusable,
    with_step_times,
)

MAX_DEPTH = 4  # how far down a plain directory is searched for arrays
MAX_GROUP_DEPTH = 16  # and Zarr's own groups, of which only a circle of links has more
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

    The `expected` names are found even where nothing can be listed. If they are a `Selection`, a
    server is asked only for them and their labels.
    """
    variables = _variables(place, place.store(), expected=expected)
    is_top = place.is_in_bucket and place.parent.url.endswith("://")
    if list(variables) != [""] or is_top:
        return variables
    parent = Hierarchy(place.parent)
    above = parent.node("")
    if above.kind != "group" or not (variables[""].dims or multiscales_of(above.attributes)):
        return variables
    group = _open_arrays(parent, place.parent.store(), expected=Selection([place.name]))
    auxiliary = auxiliary_names(group) - {place.name}
    labels = {name: variable for name, variable in group.items() if name in auxiliary}
    return labels | {"": replace(group[place.name], secondary=False)}


def group_variables(group: zarr.Group) -> dict[str, Variable]:
    """The arrays of a group that the user has opened."""
    members = dict(group.members(max_depth=MAX_GROUP_DEPTH))
    variables = {
        path: array_variable(node)
        for path, node in sorted(members.items())
        if isinstance(node, zarr.Array)
    }
    return _described_by_groups(
        variables, lambda path: dict(members.get(path, group).attrs), place=group.store_path
    )


def _described_by_groups(
    variables: Mapping[str, Variable],
    attributes_of: Callable[[str], Mapping[str, Any]],
    *,
    place: object,
) -> dict[str, Variable]:
    """Add what their groups say of some arrays: a step's time, an image's axes or a matrix."""
    variables = with_matrices(variables, attributes_of, place=place)
    variables = dated_by_file(variables, attributes_of(""))
    return with_axes(with_step_times(variables, attributes_of), attributes_of)


def zipped_variables(place: Location) -> dict[str, Variable]:
    """The Zarr arrays in a zip file."""
    root = Location("zip://", opened=ZipArchive.at(place), outer=f"::{place.url}")
    store = sync(ZipStore.open(place.path, mode="r")) if place.is_local else root.store()
    return _variables(root, store)


def referenced_variables(place: Location) -> dict[str, Variable]:
    """The arrays that a file of Kerchunk references stands for."""
    options = {"fo": place.url, "target_options": place.options, "remote_options": place.options}
    root = Location("reference://", options)
    return _variables(root, root.store())


def _variables(
    root: Location, store: Store, *, expected: Sequence[str] = ()
) -> dict[str, Variable]:
    """Open the arrays under the root of a store."""
    hierarchy = Hierarchy(root)
    variables = _open_arrays(hierarchy, store, expected=expected)
    if root.is_in_bucket and not variables and hierarchy.listing("") is None:
        raise InputError(
            f"{root} is a Zarr group that may not be listed: name the arrays with --variable "
            "(variable= in Python)"
        )
    return variables


def _open_arrays(
    hierarchy: Hierarchy, store: Store, *, expected: Sequence[str]
) -> dict[str, Variable]:
    root = hierarchy.root
    variables = {
        path: array_variable(hierarchy.array(path, store), place=root / path)
        for path in _paths_to_open(hierarchy, expected)
    }
    if list(variables) == [""]:
        return variables
    return _described_by_groups(variables, lambda path: hierarchy.node(path).attributes, place=root)


def _paths_to_open(hierarchy: Hierarchy, expected: Sequence[str]) -> list[str]:
    """The paths of the arrays to open. The `expected` ones are found even if nothing lists them."""
    if hierarchy.node("").kind == "array":
        return [""]
    named = [name.strip("/") for name in expected]
    if hierarchy.is_remote and is_anndata(hierarchy.node("").attributes):
        return _with_labels(hierarchy, _anndata_paths(hierarchy, expected))
    if hierarchy.is_remote and isinstance(expected, Selection):
        paths = _with_labels(hierarchy, named)
        variables = [name.strip("/") for name in expected.variables]
        if set(variables) <= set(paths):
            for variable in variables:
                paths += _labels_among_neighbours(hierarchy, variable, known=paths)
            return sorted(_with_labels(hierarchy, paths), key=lambda path: path.split("/"))
    paths = list(_search(hierarchy, group=""))
    if hierarchy.is_remote:  # which may not have listed everything
        return _with_labels(hierarchy, paths + named)
    too_deep = [path for path in named if path.count("/") >= MAX_DEPTH and path not in paths]
    return paths + [path for path in too_deep if hierarchy.node(path).kind == "array"]


def _anndata_paths(hierarchy: Hierarchy, expected: Sequence[str]) -> list[str]:
    """Where the arrays of an AnnData store may be, even on a server that lists nothing."""
    named = ["X", *(name.strip("/") for name in expected)]
    paths = [*named, *(f"{name}/{part}" for name in named for part in COMPRESSED)]
    for table in ("obs", "var", "raw/var"):
        index = hierarchy.node(table).attributes.get("_index", "_index")
        paths += [f"{table}/{index}", *(f"{table}/{index}/{part}" for part in INDEX_PARTS)]
    return [*_search(hierarchy, group=""), *paths]


def _search(hierarchy: Hierarchy, *, group: str) -> Iterator[str]:
    """The paths of all the arrays under a group."""
    paths = _member_paths(hierarchy, group)
    hierarchy.prefetch(paths)
    for path in paths:
        kind = hierarchy.node(path).kind
        if kind == "array":
            yield path
        # A page of links may lead anywhere, so on the web only what Zarr knows counts.
        elif path.count("/") < (MAX_GROUP_DEPTH if kind else MAX_DEPTH) and (
            kind or not hierarchy.root.is_web
        ):
            yield from _search(hierarchy, group=path)


def _member_paths(hierarchy: Hierarchy, group: str) -> list[str]:
    names = sorted(hierarchy.members(group))
    visible = [name for name in names if name and not name.startswith((".", "__MACOSX"))]
    return [posixpath.join(group, name) for name in visible]


def _with_labels(hierarchy: Hierarchy, paths: Iterable[str]) -> list[str]:
    """The arrays among some paths, the arrays that those name as labels, and so on."""
    arrays: dict[str, None] = {}  # in the order in which they are found
    while wave := [path for path in paths if path not in arrays and _may_exist(hierarchy, path)]:
        hierarchy.prefetch(wave)
        found = [path for path in wave if hierarchy.node(path).kind == "array"]
        arrays |= dict.fromkeys(found)
        paths = [label for path in found for label in _label_paths(hierarchy.node(path), path)]
    return list(arrays)


def _may_exist(hierarchy: Hierarchy, path: str) -> bool:
    """Whether it is worth a request to look for a node. A web server may list only some."""
    if not path or "://" in path or ".." in path.split("/"):
        return False
    listed = None if hierarchy.root.is_web else hierarchy.listing("")
    return listed is None or path.partition("/")[0] in listed


def _label_paths(array: Node, path: str) -> Iterator[str]:
    """The paths at which an array's dimensions and attributes suggest labels, nearest first."""
    names = [*array.dims, *_names_in(array.attributes, keys=DESCRIBING)]
    while path:
        path = posixpath.dirname(path)
        for name in names:
            yield posixpath.normpath(posixpath.join("/", path, name)).lstrip("/")


def _names_in(attributes: Mapping[str, Any], *, keys: Sequence[str]) -> list[str]:
    return [word.removesuffix(":") for key in keys for word in str(attributes.get(key, "")).split()]


def _labels_among_neighbours(hierarchy: Hierarchy, path: str, *, known: Sequence[str]) -> list[str]:
    """The arrays beside a variable that may label it, or name its labels, though it names neither.

    Consolidated metadata shows which they are. Without that, all are asked if its times may be
    among them. The levels of an OME image are described together.
    """
    group = posixpath.dirname(path)
    neighbours = _member_paths(hierarchy, group)
    copies = hierarchy.consolidated(group)
    names = {posixpath.basename(each) for each in known}
    has_times = any(_holds_times(each, hierarchy.node(each).attributes) for each in known)
    may_lack_times = not (has_times or set(hierarchy.node(path).dims) <= names)
    if multiscales_of(hierarchy.node(group).attributes) or (may_lack_times and not copies):
        return neighbours
    useful = []
    for neighbour in neighbours:
        attributes = copies.get(posixpath.basename(neighbour), {})
        new_names = set(_names_in(attributes, keys=ATTACHED)) - names
        if new_names or _is_named_as_time(neighbour, attributes):
            useful.append(neighbour)
            names |= new_names
    return useful


def _is_named_as_time(path: str, attributes: Mapping[str, Any]) -> bool:
    name = posixpath.basename(path).lower()
    return name in UNATTACHED_TIMES or attributes.get("standard_name") == "time"


def _holds_times(path: str, attributes: Mapping[str, Any]) -> bool:
    return _is_named_as_time(path, attributes) or " since " in str(attributes.get("units"))


def array_variable(array: "zarr.Array[Any]", place: Location | None = None) -> Variable:
    """The variable of one array. If its place is given, its files are checked as it is loaded."""
    attributes = zarr_attributes(array)
    read: Callable[[Box], Array] = partial(read_zarr, array)
    if array.dtype.kind in "Mm":  # NumPy's dates and durations, which count in their own unit
        attributes = _time_attributes(array.dtype)
        read = partial(_read_times_as_counts, array)
    return Variable(
        shape=array.shape,
        load=partial(_load, array, place),
        unusable=why_unusable(array.shape, array.dtype),
        numbers=numbers_in_records(array.shape, array.dtype),
        dims=dimension_names(array),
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
            (place / "zarr.json").read_range(0, 1)  # shards need a server that sends ranges
        else:
            _refuse_empty_shards(place)
    return from_zarr(array)


def _refuse_empty_shards(place: Location) -> None:
    """A crash can leave a file empty, and Zarr would read such a shard as fill values."""
    try:
        files = place.contents()
    except Exception as error:
        if place.is_local or not is_denial(error):
            raise
        return
    for name, details in files.items():
        is_shard = name[-1:].isdigit()
        if details["size"] == 0 and is_shard:
            raise corrupt_error(place, f"the shard {name.lstrip('/')} is empty")
