"""The variables that an HDF5 file offers, with their dimensions and their attributes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdual.arrays.packing import DEFAULT_FILLS
from daskdual.files.location import Location
from daskdual.readers.anndata import GROUP_KEYS, with_matrices
from daskdual.readers.cf import KNOWN_ATTRIBUTES, PROJECTION_MARKS
from daskdual.readers.coordinates import dated_by_file, text
from daskdual.readers.hdf5 import dimensions
from daskdual.readers.hdf5.datasets import DatasetReader, value_dtype, with_file
from daskdual.readers.hdf5.dimensions import Axis, stored_shape
from daskdual.readers.hdf5.sparse import SparseFile
from daskdual.readers.variables import (
    OBJECTS,
    STEP_TIMES,
    TEXT,
    Variable,
    numbers_in_records,
    why_unusable,
    with_step_times,
)
from daskdual.text.encoding import decoded

# NetCDF-4 puts this before the name of a variable that has the name of a dimension.
NAME_CLASH_PREFIX = "_nc4_non_coord_"
# What libnetcdf gives for a byte that was not written. Elsewhere any byte counts as data.
BYTE_FILLS = {"i1": -127, "u1": 255}
PANDAS_BLOCK = re.compile(r"block\d+_values")


def hdf5_variables(place: Location, sparse: SparseFile | None) -> dict[str, Variable]:
    """The datasets in all the groups of a file, and those that it links to."""
    variables, groups = with_file(place, sparse, partial(variables_in, place=place, sparse=sparse))
    return with_matrices(variables, lambda path: groups.get(path, {}), place=place)


def variables_in(
    file: Any, *, place: Location, sparse: SparseFile | None = None
) -> tuple[dict[str, Variable], dict[str, dict[str, Any]]]:
    """The datasets of a file that h5py has open, to be read from its place.

    With them come those attributes of each group that may make a matrix of its datasets.
    """
    objects = _objects_in(file)
    links = _links_in(file, known=objects)
    nodes = objects | links
    stored_paths = {decoded(path): path for path in nodes}  # h5py gives bytes for what is not UTF-8
    datasets = {decoded(path): node for path, node in nodes.items() if _is_dataset(node)}
    frames = tuple(f"{decoded(path)}/" for path, node in nodes.items() if _frame_format(node))
    scales_by_id = dimensions.netcdf_dimensions(datasets)
    is_netcdf = "_NCProperties" in file.attrs or bool(scales_by_id)
    axes = {
        path: dimensions.axes_of(path, dataset, scales_by_id)
        for path, dataset in datasets.items()
        if not dimensions.is_only_a_dimension(dataset)
    }
    lengths = dimensions.dimension_lengths(axes.values()) if is_netcdf else {}

    variables = {}
    for path, dataset_axes in axes.items():
        dataset = datasets[path]
        shape = tuple(lengths.get(axis.scales, axis.size) for axis in dataset_axes)
        dims = _dimension_names(dataset_axes)
        has_named_dims = not shape or any(axis.label for axis in dataset_axes)
        scales = {
            dim: tuple(scale for scale in axis.scales if scale in axes)
            for dim, axis in zip(dims, dataset_axes, strict=True)
        }
        padding = _missing_mark(dataset) if shape != stored_shape(dataset) else None
        reader = DatasetReader(
            place=place, name=stored_paths[path], shape=shape, padding=padding, sparse=sparse
        )
        variable = variable_of(reader, dataset)
        marks = {} if padding is None else {"_FillValue": padding}
        variables[path.replace(NAME_CLASH_PREFIX, "")] = replace(
            variable,
            attributes={**variable.attributes, **marks},
            dims=dims if has_named_dims else None,
            scales=scales,
            default_fill=is_netcdf,
            secondary=(stored_paths[path] in links and dataset.file == file)
            or _only_serves_a_frame(path, frames),
        )

    def attributes_of(group: str) -> dict[str, Any]:
        node = nodes.get(stored_paths.get(group, group))
        return {} if node is None else _attributes(node, keys=STEP_TIMES)

    variables = dated_by_file(variables, file.attrs)
    variables = with_step_times(variables, attributes_of) | _unreadable_among(nodes, file=file)
    groups = {
        decoded(path): _attributes(node, keys=GROUP_KEYS)
        for path, node in {"": file, **nodes}.items()
        if hasattr(node, "items")
    }
    return variables, groups


def _unreadable_among(nodes: Mapping[str, Any], *, file: Any) -> dict[str, Variable]:
    """What may hold the data, and is no dataset: a table of pandas', or a file that is gone."""
    found = {}
    for path, node in nodes.items():
        if node is None:
            with suppress(KeyError, TypeError, UnicodeError, AttributeError):  # a soft link
                target = file.get(path, getlink=True).filename
                found[decoded(path)] = f"a link to {text(target)}, which cannot be opened"
        elif _is_split_table(node):
            found[decoded(path)] = "a table of pandas' that only pandas.read_hdf reads whole"
    return {path: Variable.unreadable(what, count=math.inf) for path, what in found.items()}


def _frame_format(node: Any) -> str | None:
    """How pandas has stored a DataFrame in a group, if it has: as "frame" or as "frame_table"."""
    kind = text(node.attrs.get("pandas_type", "")) if hasattr(node, "items") else None
    return kind if kind in ("frame", "frame_table") else None


def _only_serves_a_frame(path: str, frames: tuple[str, ...]) -> bool:
    """Whether a dataset lies in the group of a DataFrame, and is no block of its values."""
    return path.startswith(frames) and not PANDAS_BLOCK.fullmatch(path.rpartition("/")[2])


def _is_split_table(group: Any) -> bool:
    """Whether a group is a DataFrame whose numbers lie in records, or in a block for each dtype."""
    kind = _frame_format(group)
    if kind != "frame":
        return kind == "frame_table"
    blocks = [block for name, block in group.items() if PANDAS_BLOCK.fullmatch(text(name))]
    numeric = [  # dates are stored as integers, with their type beside them
        block for block in blocks if block.dtype.kind in "biufc" and "value_type" not in block.attrs
    ]
    return len(numeric) > 1


def _missing_mark(dataset: Any) -> Any:
    """The number that NetCDF has for a missing value. Without filling, HDF5's own would be 0."""
    if "_FillValue" in dataset.attrs and dataset.dtype.kind in "iuf":
        return np.ravel(dataset.attrs["_FillValue"])[0]
    return (DEFAULT_FILLS | BYTE_FILLS).get(f"{dataset.dtype.kind}{dataset.dtype.itemsize}")


def _objects_in(file: Any) -> dict[str, Any]:
    """Each group and dataset of a file, under one of its paths."""
    objects = {}

    def visit(path: str, node: Any) -> None:
        objects[path] = node

    file.visititems(visit)
    return objects


def _links_in(file: Any, *, known: dict[str, Any]) -> dict[str, Any]:
    """What each path that is not yet known leads to, in this file or another. None if nothing."""
    links = {}

    def visit(path: str) -> None:
        if path not in known:
            links[path] = file.get(path)

    file.visit_links(visit)
    for path, node in list(links.items()):
        if hasattr(node, "visititems") and node.file != file:
            inside = _objects_in(node).items()
            links |= {
                f"{decoded(path)}/{name}": each for name, each in inside if isinstance(name, str)
            }
    return links


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "is_scale")


def _dimension_names(axes: Sequence[Axis]) -> tuple[str, ...]:
    return tuple(axis.label or f"dim_{position}" for position, axis in enumerate(axes))


def variable_of(reader: DatasetReader, dataset: Any) -> Variable:
    """The variable that a dataset holds, as yet without names for its dimensions."""
    shape = reader.oriented(reader.shape)
    unusable = why_unusable(shape, value_dtype(dataset.dtype))
    if dataset.is_virtual:  # HDF5 would fill in, without a word, for any file that it cannot find
        unusable = "a virtual dataset"
    keys = [*KNOWN_ATTRIBUTES, *STEP_TIMES]
    if any(mark in dataset.attrs for mark in PROJECTION_MARKS):
        keys = [key for key in dataset.attrs if not key.isupper()]  # those are HDF5's own
    can_be_coordinate = unusable in (None, TEXT, OBJECTS)
    return Variable(
        shape=shape,
        load=reader.source,
        unusable=unusable,
        numbers=_numbers_in(dataset) if unusable else None,
        attributes=_attributes(dataset, keys=keys),
        read=reader.read if can_be_coordinate else None,
    )


def _numbers_in(dataset: Any) -> float | None:
    """About how many numbers a dataset of records, or of rows of any length, holds."""
    if dataset.dtype.kind != "O":
        return numbers_in_records(stored_shape(dataset), dataset.dtype)
    element = (dataset.dtype.metadata or {}).get("vlen")
    if not isinstance(element, np.dtype) or not dataset.size:  # text, or references
        return 0
    first_row = np.asarray(dataset[(0,) * dataset.ndim])
    is_pickle = "PSEUDOATOM" in dataset.attrs  # which is how pandas stores a column of text
    return 0 if is_pickle else int(dataset.size * first_row.size)


def _attributes(node: Any, *, keys: Iterable[str]) -> dict[str, Any]:
    stored = node.attrs
    return {text(key): _attribute_value(stored[key]) for key in keys if key in stored}


def _attribute_value(stored: Any) -> Any:
    """Numbers as they are stored, and any number of strings as one."""
    if type(stored).__name__ == "Empty":  # h5py's class for an attribute without a value
        return ""
    values = np.asarray(stored)
    if values.dtype.kind in "SUO":
        return " ".join(map(text, values.ravel()))
    return stored
