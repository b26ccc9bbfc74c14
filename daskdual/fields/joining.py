"""Open the field of an array or a file, or those of several files joined along time."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, same_values, working_dtype
from daskdual.errors import InputError
from daskdual.execution.graph import inline
from daskdual.fields.axes import is_space, space_dims, time_dims, time_score
from daskdual.fields.times import in_units, with_times
from daskdual.files.globs import matches
from daskdual.files.location import Location
from daskdual.readers.contents import Contents
from daskdual.readers.labelled import as_labelled
from daskdual.readers.variables import Coordinate, Labelled
from daskdual.sources.dask_arrays import source_array, sources_of
from daskdual.sources.source import concatenated

log = logging.getLogger("daskdual")
MEMBERS = ("realization", "member", "number")  # of an ensemble


def open_variable(
    x: Any, variable: str | None, dimension: str | None = None, mask_invalid: bool = False
) -> Labelled:
    """An array, or one variable of a dataset or of a file."""
    if isinstance(x, Location):
        return Contents.of(x, [variable] if variable else []).load(
            variable, dimension, mask_invalid
        )
    if hasattr(x, "data_vars"):
        if variable not in x.data_vars and (variable or len(x.data_vars) != 1):
            raise InputError(f"pass variable= one of {', '.join(map(repr, x.data_vars))}")
        x = x[variable or next(iter(x.data_vars))]
    return as_labelled(x, mask_invalid)


def open_field(
    x: Any, variable: str | None, time: int | str | None, mask_invalid: bool, frame: bool = False
) -> tuple[Labelled, int]:
    """The same, or all that a glob matches, with its time axis. It may be one `frame`."""
    files = matches(x) if isinstance(x, Location) else [x]
    dimension = time if isinstance(time, str) else None
    fields = [open_variable(file, variable, dimension, mask_invalid) for file in files]
    if len(files) > 1:
        return _join(fields, files, time)
    if frame:
        fields[0], time = _framed(fields[0], time)
    shape = fields[0].data.shape
    if 0 in shape:
        empty = (fields[0].dims or range(len(shape)))[shape.index(0)]
        raise InputError(f"the field is empty along its axis {empty}: check the selection")
    if len(shape) < 2:
        raise InputError(f"a field needs a time axis and a space axis, but the shape is {shape}")
    field, axis = with_times(fields[0], time)
    return replace(field, pieces=((files[0], shape[axis]),) * isinstance(x, Location)), axis


def _join(
    fields: Sequence[Labelled], files: Sequence[Location], time: int | str | None
) -> tuple[Labelled, int]:
    """One field, in the order of the files' times or else of their names."""
    if time is None and not fields[0].dims:
        raise InputError(f"the axes of {files[0]} have no names: say which is time, with time=")
    fields, (axis, *_) = zip(*(with_times(*_framed(f, time)) for f in fields), strict=True)
    first = fields[0]
    dim = first.dims[axis] if first.dims else ""
    for field, file in zip(fields, files, strict=True):
        if difference := _difference(first, field, axis, dim):
            raise InputError(f"{file} and {files[0]} differ in {difference}: narrow the glob")

    coordinates = {name: c for name, c in first.coordinates.items() if dim not in c.dims}
    if reference := first.coordinates.get(dim):
        times = [
            _times(f.coordinates[dim], reference, at) for f, at in zip(fields, files, strict=True)
        ]
        order = np.argsort([values[0] for values in times], kind="stable")
        coordinates[dim] = reference._replace(values=np.concatenate([times[j] for j in order]))
        fields, files = [fields[j] for j in order], [files[j] for j in order]
    elif files != sorted(files, key=lambda f: re.sub(r"\d+", lambda m: m[0].zfill(20), f.url)):
        names = ", ".join(file.name for file in files[:8])
        log.warning("the numbers in the names are read as decimals, in the order %s …", names)
    dtype = working_dtype(*(field.data.dtype for field in fields))
    sources = [source.astype(dtype) for source in sources_of(*(field.data for field in fields))]
    data = source_array(concatenated(sources, axis), "join")
    pieces = tuple(
        (file, field.data.shape[axis]) for file, field in zip(files, fields, strict=True)
    )
    return with_times(replace(first, data=data, coordinates=coordinates, pieces=pieces), axis)


def _framed(field: Labelled, time: int | str | None) -> tuple[Labelled, int | str | None]:
    """A file of one frame gets a time axis, from any scalar time that it has."""
    dims, coordinates = field.dims or (), dict(field.coordinates)
    scalars = {name: time_score(name, c) for name, c in coordinates.items() if not c.dims}
    if time is None and not time_dims(field) and any(scalars.values()):
        time = max(scalars, key=lambda name: (scalars[name], -len(name)))
    if isinstance(time, str) and time in scalars:
        instant = coordinates[time]
        coordinates[time] = instant._replace(dims=(time,), values=instant.values.reshape(1))
    elif (
        dims
        and set(dims) <= space_dims(field) - set(time_dims(field))
        and time in (None, "time", -1, len(dims))
    ):
        time = "time"
    else:
        return field, time
    (source,) = sources_of(field.data)
    frame = replace(
        source,
        edges=((0, 1), *source.edges),
        tile=lambda box: inline(np.expand_dims, source.tile(box[1:]), 0),
        divisible=(),
    )
    data = source_array(frame, "frame")
    return replace(field, data=data, dims=(time, *dims), coordinates=coordinates), time


def _difference(a: Labelled, b: Labelled, axis: int, dim: str) -> str | None:
    for what in ("name", "dims", "units", "step", "orientation"):
        if getattr(a, what) != getattr(b, what):
            return f"their {what}, {getattr(b, what)} against {getattr(a, what)}"
    if a.data.ndim != b.data.ndim or np.delete(np.subtract(a.data.shape, b.data.shape), axis).any():
        return f"shape, {b.data.shape} against {a.data.shape}"
    for name in sorted({*a.coordinates, *b.coordinates}):
        x, y = a.coordinates.get(name), b.coordinates.get(name)
        if not (x and y):
            if name in (a.dims or ()):
                return f"having the coordinate {name!r}"
        elif places_the_data(name, x, dim) and not same_values(x.values, y.values):
            return f"the coordinate {name!r}"
    return None


def places_the_data(name: str, coordinate: Coordinate, time: str) -> bool:
    """A label of the file alone, such as a forecast's lead or a version, does not."""
    if coordinate.dims:
        return time not in coordinate.dims and not time_score(name, coordinate)
    member = name.lower() in MEMBERS or coordinate.attributes.get("standard_name") in MEMBERS
    return member or is_space(name, coordinate)


def _times(times: Coordinate, reference: Coordinate, file: Location) -> Array:
    try:
        return in_units(times, reference)
    except ValueError as error:
        wanted = reference.attributes.get("units")
        raise InputError(
            f"the times of {file} cannot be put in {wanted} ({error}): narrow the glob"
        ) from None
