"""Join the fields of several files along time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskdual.blocked.source import concatenated
from daskdual.blocked.stored import source_array, sources_of
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.io.field import Field
from daskdual.io.times import is_time, time_axis
from daskdual.labels import Coordinate
from daskdual.location import Location
from daskdual.parts import working_dtype


def join(fields: Sequence[Field], files: Sequence[Location], time: int | str | None) -> Field:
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


def _with_time_axis(field: Field, time: int | str | None) -> Field:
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


def _difference(a: Field, b: Field, axis: int, dim: str) -> str | None:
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
