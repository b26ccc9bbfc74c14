"""Which axis of a field is time, and when its steps are."""

import logging
import math
import numbers

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.readers.variables import Coordinate, Labelled

log = logging.getLogger("daskdual")


def is_time(name: str, coordinate: Coordinate | None) -> bool:
    """Whether its name or its CF attributes mark something as time."""
    marks = coordinate.attributes if coordinate else {}
    named = name.lower() in ("time", "valid_time", "t") or marks.get("standard_name") == "time"
    return named or marks.get("axis") == "T" or " since " in marks.get("units", "")


def _is_space(name: str, coordinate: Coordinate | None) -> bool:
    marks = coordinate.attributes if coordinate else {}
    named = name.lower() in ("lat", "latitude", "lon", "longitude")
    return named or marks.get("axis") in ("X", "Y", "Z") or "degree" in marks.get("units", "")


def time_axis(field: Labelled, time: int | str | None) -> int:
    """The axis with this name or number. By default the one marked as time, or the last."""
    dims, ndim = field.dims or (), field.data.ndim
    if time is None:
        time = next((dim for dim in dims if is_time(dim, field.coordinates.get(dim))), -1)
        if time == -1 and dims and _is_space(dims[-1], field.coordinates.get(dims[-1])):
            raise InputError(f"none of the dimensions {dims} is marked as time: name it with time=")
    if time in dims:
        return dims.index(time)
    if isinstance(time, int | np.integer) and -ndim <= time < ndim:
        return int(time % ndim)
    choices = f"one of {', '.join(map(repr, dims))}, or " if dims else ""
    raise InputError(
        f"an array of shape {field.data.shape} has no time axis {time!r}: "
        f"pass {choices}an axis number from {-ndim} to {ndim - 1}"
    )


def elapsed_times(field: Labelled, axis: int, dt: float | None) -> tuple[Array, str | None]:
    """The time of each step since the first, and its unit if that is known."""
    steps = np.arange(field.data.shape[axis], dtype=float)
    if dt is not None:
        if not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf) or isinstance(
            dt, np.timedelta64
        ):
            raise InputError(f"dt must be a positive number, but is {dt!r}")
        return steps * float(dt), None
    times = field.coordinates.get(field.dims[axis]) if field.dims else None
    if times is None:
        step, unit = field.step if field.step and axis == field.data.ndim - 1 else (1, "steps")
        return steps * step, unit

    values, remedy = times.values, "or pass --dt (dt= in Python) to take them as evenly spaced"
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"the times are not all numbers or dates: correct them, {remedy}")
    if (wrong := np.flatnonzero(values[1:] <= values[:-1])).size:
        j = int(wrong[0]) + 1
        raise InputError(
            f"the times {'repeat' if values[j] == values[j - 1] else 'run backwards'} at step {j} "
            f"({times.text(j - 1)}, then {times.text(j)}): sort them and drop duplicates, {remedy}"
        )
    # Subtract integers as they are: nanoseconds since 1970 do not fit in a double.
    exact = values.astype(float if values.dtype.kind == "f" else np.int64)
    if (steps := np.diff(exact)).max() > 5 * np.median(steps):
        j = int(np.argmax(steps))
        log.warning(
            "the times jump from %s to %s: is a file missing?", times.text(j), times.text(j + 1)
        )
    unit = str(times.attributes.get("units", "")).partition(" since ")[0].strip()
    return (exact - exact[0]).astype(float), unit or None
