"""Which variables label which, by the CF conventions. Text that follows none of them is ignored."""

import itertools
import posixpath
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.readers.variables import Coordinate, Variable

LABELS = ("units", "calendar", "long_name", "standard_name", "axis", "positive")
OTHER_SPELLINGS = {"cartesian_axis": "axis", "calendar_type": "calendar"}  # of GFDL's models
ATTACHED = ("coordinates", "cell_measures")
DESCRIBING = (*ATTACHED, "bounds", "climatology", "grid_mapping", "formula_terms", "geometry")
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
KNOWN = (*LABELS, *OTHER_SPELLINGS, *DESCRIBING, *PACKING, "valid_range", "valid_min", "valid_max")


def auxiliary(variables: Mapping[str, Variable]) -> set[str]:
    """The variables that only describe others."""
    found = {path for path, v in variables.items() if v.dims == (posixpath.basename(path),)}
    for path, variable in variables.items():
        found |= {
            *_named(variables, path, DESCRIBING),
            *itertools.chain(*variable.scales.values()),
        } - {path}
    return found


def coordinates(variables: Mapping[str, Variable], path: str) -> dict[str, Coordinate]:
    """Those of a variable's dimensions, those that it names, and its neighbours' that fit."""
    variable, group = variables[path], posixpath.dirname(path)
    sizes = dict(zip(variable.dims or (), variable.shape, strict=False))
    found: dict[str, Coordinate] = {}

    def add(other: str, name: str = "", along: tuple[str, ...] | None = None) -> None:
        name, label = name or posixpath.basename(other), variables[other]
        dims = along or label.dims or ()
        if other == path or name in found or not label.read or len(dims) != len(label.shape):
            return
        characters = label.unusable == "text" and bool(dims) and dims[-1] not in sizes
        shape = label.shape[: len(dims) - characters]
        if all(sizes.get(dim) == size for dim, size in zip(dims, shape, strict=False)):
            read = partial(_values, label, other, characters)
            if known := coordinate(dims[: len(shape)], shape, read, label.attributes, len(sizes)):
                found[name] = known

    for dim in sizes:
        scales = variable.scales.get(dim, tuple(filter(None, [_find(variables, group, dim)])))
        for scale in scales:
            own = dim in variable.scales and len(variables[scale].shape) == 1
            add(scale, dim if len(scales) == 1 else "", (dim,) if own else None)
    for other in _named(variables, path, ATTACHED):
        add(other)
    neighbours = [other for other in variables if posixpath.dirname(other) == group]
    for other in neighbours:
        for theirs in _named(variables, other, ATTACHED):
            with suppress(InputError):  # its faults are not this variable's
                add(theirs)
    # Times that no attribute names: WRF's, and that of a file with a single frame.
    for other in neighbours:
        name, label = posixpath.basename(other), variables[other]
        if name.lower() in ("time", "times") or label.attributes.get("standard_name") == "time":
            add(other)
            if label.shape == (1,) and label.read and name not in (*found, *sizes):
                instant = _values(label, other, False, (slice(0, 1),)).reshape(())
                if known := coordinate((), (), instant.__getitem__, label.attributes, 0):
                    found[name] = known
    return found


def coordinate(
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    read: Callable[[Box], Array],
    attributes: Mapping[str, Any],
    most: int,
) -> Coordinate | None:
    """A coordinate in plain numbers or text, unless it varies along all the `most` dimensions."""
    box = tuple(slice(0, size) for size in shape)
    marks = {new: attributes[old] for old, new in OTHER_SPELLINGS.items() if old in attributes}
    marks |= {key: attributes[key] for key in LABELS if key in attributes}
    values = None
    if len(dims) > 2:  # WRF repeats its latitudes at each time
        first, last = (read((slice(j, j + 1), *box[1:])) for j in (0, shape[0] - 1))
        if np.array_equal(first, last, equal_nan=first.dtype.kind == "f"):
            dims, values = dims[1:], first[0]
        elif len(dims) >= most:
            return None
    values = np.asarray(read(box) if values is None else values)
    if values.dtype.kind in "biuf":
        values = values.astype(values.dtype.newbyteorder("="))
    else:
        values = np.array([text(x) for x in values.ravel()], str).reshape(values.shape)
    return Coordinate(dims, values, {key: text(mark) for key, mark in marks.items()})


def text(item: Any) -> str:
    """Anything as text, without the padding of C and Fortran."""
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip("\0 ")


def _values(label: Variable, path: str, characters: bool, box: Box) -> Array:
    assert label.read
    stored = np.asarray(label.read((*box, slice(0, label.shape[-1])) if characters else box))
    if characters and stored.dtype == "S1":
        return np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    if stored.dtype.kind not in "iuf":
        return stored[..., 0] if characters else stored
    # A valid range is often wrong on a coordinate, as on longitudes beyond 180.
    marks = {key: label.attributes[key] for key in PACKING if key in label.attributes}
    packing = Packing.of(marks, stored.dtype, path, default_fill=label.default_fill)
    values = packing.decode(stored)
    # Integers stay so: nanoseconds since 1970 do not fit in a double.
    return stored if np.array_equal(values, stored.astype(values.dtype)) else values


def _named(variables: Mapping[str, Variable], path: str, keys: Sequence[str]) -> list[str]:
    attributes, group = variables[path].attributes, posixpath.dirname(path)
    words = (word for key in keys for word in text(attributes.get(key, "")).split())
    return list(filter(None, (_find(variables, group, word) for word in words)))


def _find(variables: Mapping[str, Variable], group: str, name: str) -> str | None:
    """The nearest variable of a name, in a group or above it."""
    while (path := posixpath.normpath(posixpath.join("/", group, name))[1:]) not in variables:
        if not group:
            return None
        group = posixpath.dirname(group)
    return path
