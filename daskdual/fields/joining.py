"""Open the field of one file, or those of several files joined along time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import working_dtype
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.fields.times import is_time, time_axis
from daskdual.files.globs import matches
from daskdual.files.location import Location
from daskdual.readers.formats import Contents
from daskdual.readers.variables import Coordinate, Labelled, as_labelled
from daskdual.sources.dask_arrays import source_array, sources_of
from daskdual.sources.source import concatenated


def open_field(x: Any, variable: str | None, time: int | str | None) -> Labelled:
    """An array, or one variable of a dataset, of a file, or of all that a glob matches."""
    if hasattr(x, "data_vars"):
        if variable not in x.data_vars and (variable or len(x.data_vars) != 1):
            raise InputError(f"pass variable= one of {', '.join(map(repr, x.data_vars))}")
        x = x[variable or next(iter(x.data_vars))]
    if not isinstance(x, Location):
        return as_labelled(x)
    dimension, expected = time if isinstance(time, str) else None, [variable] if variable else []
    files = matches(x)
    fields = [Contents.of(file, expected).load(variable, dimension) for file in files]
    return fields[0] if len(fields) == 1 else _join(fields, files, time)


def _join(
    fields: Sequence[Labelled], files: Sequence[Location], time: int | str | None
) -> Labelled:
    """One field, in the order of the files' times or else of their names."""
    if time is None and not fields[0].dims:
        raise InputError(f"the axes of {files[0]} have no names: say which is time, with time=")
    fields = [_with_time_axis(field, time) for field in fields]
    first, axis = fields[0], time_axis(fields[0], time)
    dim = first.dims[axis] if first.dims else ""
    for field, file in zip(fields, files, strict=True):
        if difference := _difference(first, field, axis, dim):
            raise InputError(f"{file} and {files[0]} differ in {difference}: narrow the glob")

    coordinates = {name: c for name, c in first.coordinates.items() if dim not in c.dims}
    if reference := first.coordinates.get(dim):
        times = [
            _in_units(f.coordinates[dim], reference, file)
            for f, file in zip(fields, files, strict=True)
        ]
        order = np.argsort([values[0] for values in times], kind="stable")
        coordinates[dim] = reference._replace(values=np.concatenate([times[j] for j in order]))
        fields = [fields[j] for j in order]
    dtype = working_dtype(*(field.data.dtype for field in fields))
    sources = [source.astype(dtype) for source in sources_of(*(field.data for field in fields))]
    data = source_array(concatenated(sources, axis), "join")
    return replace(first, data=data, coordinates=coordinates)


def _with_time_axis(field: Labelled, time: int | str | None) -> Labelled:
    """A file of one frame may give its time as a scalar coordinate."""
    dims, coordinates = field.dims or (), field.coordinates
    if time is None and not any(is_time(dim, coordinates.get(dim)) for dim in dims):
        time = min((n for n, c in coordinates.items() if is_time(n, c)), key=len, default=None)
    if not isinstance(time, str) or time not in coordinates or coordinates[time].dims:
        return field
    instant = coordinates[time]._replace(dims=(time,), values=coordinates[time].values.reshape(1))
    return replace(
        field, data=field.data[None], dims=(time, *dims), coordinates={**coordinates, time: instant}
    )


def _difference(a: Labelled, b: Labelled, axis: int, dim: str) -> str | None:
    for what in ("name", "dims", "units", "step"):
        if getattr(a, what) != getattr(b, what):
            return f"their {what}, {getattr(b, what)} against {getattr(a, what)}"
    if a.data.ndim != b.data.ndim or np.delete(np.subtract(a.data.shape, b.data.shape), axis).any():
        return f"shape, {b.data.shape} against {a.data.shape}"
    for name in sorted({*a.coordinates, *b.coordinates}):
        x, y = a.coordinates.get(name), b.coordinates.get(name)
        if not (x and y):
            return f"having the coordinate {name!r}"
        gaps = x.values.dtype.kind == y.values.dtype.kind == "f"
        if (
            dim not in x.dims
            and not is_time(name, x)
            and not np.array_equal(x.values, y.values, gaps)
        ):
            return f"the coordinate {name!r}"
    return None


def _in_units(
    times: Coordinate, reference: Coordinate, file: Location
) -> np.typing.NDArray[np.float64]:
    """Files often count from their own first day."""
    (units, calendar), (wanted, expected) = (
        (c.attributes.get("units"), c.attributes.get("calendar", "standard"))
        for c in (times, reference)
    )
    if (units, calendar) == (wanted, expected):
        return times.values
    cftime = optional("cftime", "io", "joining files in time")
    try:
        dates = cftime.num2date(times.values, str(units), calendar)
        if dates[0].calendar != cftime.num2date(0, str(wanted), expected).calendar:
            raise ValueError(f"the calendars are {calendar} and {expected}")
        return np.asarray(cftime.date2num(dates, wanted, expected), float)
    except ValueError as error:
        raise InputError(
            f"the times of {file} cannot be put in {wanted} ({error}): narrow the glob"
        ) from None
