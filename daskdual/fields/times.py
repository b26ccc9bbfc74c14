"""When the steps of a field are."""

import datetime
import logging
import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.fields.axes import rises, time_axis, time_score
from daskdual.fields.durations import seconds_in
from daskdual.readers.variables import Coordinate, Labelled

log = logging.getLogger("daskdual")
DIGITS = re.compile(
    r"(?:\w+ as )?(?:%Y|yyyy)(%m|mm)?(%d|dd)?(%H|hh)?(%M|mm)?(%S|ss)?(?:\.%f)?", re.I
)
ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T_ ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?Z?)?")


def with_times(field: Labelled, time: int | str | None) -> tuple[Labelled, int]:
    """The time axis, and the field with its best times as the coordinate of that dimension."""
    axis = time_axis(field, time)
    dim = field.dims[axis] if field.dims else ""
    along = {name: c for name, c in field.coordinates.items() if c.dims == (dim,)}
    times = along.get(str(time)) or along.get(dim)
    times = times and _counted(times)
    if not times or (time not in set(along) - {dim} and _only_counts(dim, times)):
        others = {n: _counted(c) for n, c in along.items() if n != dim and time_score(n, c)}
        if usable := [n for n, c in others.items() if c.values.dtype.kind in "iuf" and rises(c)]:
            times = others[max(usable, key=lambda name: time_score(name, others[name]))]
    return replace(field, coordinates={**field.coordinates, dim: times}) if times else field, axis


def _only_counts(name: str, own: Coordinate) -> bool:
    """Whether a dimension's own coordinate is a stand-in, which another may replace."""
    if own.values.dtype.kind not in "iuf":
        return True
    steps = set(np.diff(own.values).tolist())
    return steps == {0} or (
        "units" not in own.attributes and (steps <= {1} or not time_score(name, own))
    )


def _counted(times: Coordinate) -> Coordinate:
    """Dates in digits or in text, as a count since a day. Other times stay as they are."""
    units, values = times.attributes.get("units", ""), times.values
    calendar = times.attributes.get("calendar", "standard").lower()
    if values.dtype.kind == "U":
        dates = [ISO.fullmatch(value) for value in values]
        if not all(dates):
            return times
        fields = [[float(x or 0) for x in date.groups()] for date in dates if date]
    elif values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return times
    elif match := DIGITS.fullmatch(units):
        fields = [_digits(value, sum(map(bool, match.groups()))) for value in values]
    elif not units and (pairs := _looks_like_digits(values)):
        fields = [_digits(value, pairs) for value in values]
    else:
        return times
    if len(fields[0]) < 3:  # months or years, which are taken as equally long
        counts = [x[0] if len(x) == 1 else 12 * x[0] + x[1] - 1 for x in fields]
        if not all(len(x) == 1 or 1 <= x[1] < 13 for x in fields):
            return times
        unit = "years" if len(fields[0]) == 1 else "months"
        counted = np.array(counts, float), f"{unit} since 0000-01-01"
    else:
        cftime = optional("cftime", "io", "reading dates")
        start = "days since 1970-01-01"
        try:
            days = [cftime.datetime(*map(int, x[:3]), calendar=calendar) for x in fields]
        except ValueError:
            return times
        rest = [
            x[2] % 1 + np.dot(x[3:], [1 / 24, 1 / 1440, 1 / 86400][: len(x) - 3]) for x in fields
        ]
        counted = cftime.date2num(days, start, calendar) + np.array(rest), start
    if not units and values.dtype.kind != "U":
        log.warning("the times have no units, and are read as dates, from %d on", values[0])
    return Coordinate(times.dims, counted[0], {**times.attributes, "units": counted[1]})


def _digits(number: float, pairs: int) -> list[float]:
    """A year, and so many fields of two digits. The last keeps the fraction."""
    fields = []
    for _ in range(pairs):
        number, field = divmod(number, 100)
        fields.append(float(field))
    return [float(number), *fields[::-1]]


def _looks_like_digits(values: Array) -> int:
    """The pairs after the year, for YYYYMMDD, or for a YYYYMM that jumps at the new year."""
    if (values % 1).any():
        return 0
    if np.all((values > 1500_00_00) & (values < 2500_00_00)):
        return 2
    return int(np.all((values > 1500_00) & (values < 2500_00)) and 89 in np.diff(values))


def in_units(times: Coordinate, reference: Coordinate) -> Array:
    """Times that count from another day, or in another unit. Raises ValueError if they cannot."""
    (units, calendar), (wanted, expected) = (
        (c.attributes.get("units", ""), c.attributes.get("calendar", "standard").lower())
        for c in (times, reference)
    )
    if (units, calendar) == (wanted, expected):
        return times.values
    months = [re.match(r"(month|year)s? since (-?\d+)-(\d+)", x, re.I) for x in (units, wanted)]
    if months[0] and months[1]:  # which have no length that a calendar could convert
        (size, start), (step, zero) = (
            (12 if m[1].lower() == "year" else 1, 12 * int(m[2]) + int(m[3])) for m in months if m
        )
        return np.asarray((times.values * float(size) + start - zero) / step)
    cftime = optional("cftime", "io", "joining files in time")
    if " since " not in units + wanted:  # durations, such as the lead of a forecast
        units, wanted = (f"{x} since 2000-01-01" for x in (units, wanted))
    # cftime stops at microseconds.
    given, asked = (1000 if x.startswith("nano") else 1 for x in (units, wanted))
    units, wanted = (x.replace("nano", "micro", 1) for x in (units, wanted))
    dates = cftime.num2date(times.values / given if given > 1 else times.values, units, calendar)
    calendars = {dates[0].calendar, cftime.num2date(0, wanted, expected).calendar}
    # The Gregorian calendar is the same whether or not it is extended back beyond its start.
    if calendars == {"standard", "proleptic_gregorian"} and min(dates).year > 1582:
        # `change_calendar` would take 2 ms a date.
        dates = [cftime.datetime(*cftime.to_tuple(date), calendar=expected) for date in dates]
    elif len(calendars) > 1:
        raise ValueError(f"the calendars are {calendar} and {expected}")
    return np.asarray(cftime.date2num(dates, wanted, expected) * float(asked), float)


def elapsed_times(
    field: Labelled, axis: int, dt: float | None, broken: bool = False
) -> tuple[Array, str | None]:
    """The time of each step since the first, and its unit. A `broken` record may jump."""
    steps = np.arange(field.data.shape[axis], dtype=float)
    if dt is not None:
        if not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf) or isinstance(
            dt, np.timedelta64
        ):
            raise InputError(f"dt must be a positive number, but is {dt!r}")
        return steps * float(dt), None
    times = field.coordinates.get(field.dims[axis]) if field.dims else None
    if times is None:
        named = field.dims is not None and field.dims[axis] == "time"
        step, unit = field.step if field.step and named else (1, "steps")
        return steps * step, unit

    values, remedy = times.values, "or pass --dt (dt= in Python) to take them as evenly spaced"
    undecoded = DIGITS.fullmatch(times.attributes.get("units", ""))
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or undecoded:
        raise InputError(f"the times are not all numbers or dates: correct them, {remedy}")
    if (wrong := np.flatnonzero(values[1:] <= values[:-1])).size:
        j = int(wrong[0]) + 1
        raise InputError(
            f"the times {'repeat' if values[j] == values[j - 1] else 'run backwards'} at step {j} "
            f"({times.text(j - 1)}, then {times.text(j)}): sort them and drop duplicates, {remedy}"
        )
    # Subtract integers as they are: nanoseconds since 1970 do not fit in a double.
    exact = values.astype(float if values.dtype.kind == "f" else np.int64)
    if not broken and len(steps := np.diff(exact)) and steps.max() > 5 * np.median(steps):
        j = int(np.argmax(steps))
        log.warning(
            "the times jump from %s to %s: is a file missing? If not, see --max-step",
            times.text(j),
            times.text(j + 1),
        )
    unit = str(times.attributes.get("units", "")).partition(" since ")[0].strip()
    return (exact - exact[0]).astype(float), unit or None


def longest_step(max_step: Any, unit: str | None) -> float | None:
    """`max_step` in the field's unit of time."""
    if isinstance(max_step, datetime.timedelta | np.timedelta64):
        if (length := seconds_in(unit)) is None:
            raise InputError(f"the times are in {unit or 'no unit'}: pass max_step as a number")
        max_step = np.timedelta64(max_step) / np.timedelta64(1, "s") / length
    if max_step is not None and not (isinstance(max_step, numbers.Real) and float(max_step) > 0):
        raise InputError(f"max_step must be a positive number or a duration, but is {max_step!r}")
    return None if max_step is None else float(max_step)


def long_steps(elapsed: Array, max_step: float | None) -> list[int]:
    """The steps that come more than `max_step` after the one before."""
    long = np.diff(elapsed) > (max_step or math.inf) * (1 + 1e-9)
    return [int(j) + 1 for j in np.flatnonzero(long)]


def breaks_of(
    elapsed: Array, max_step: float | None, joints: Sequence[int], unit: str | None
) -> list[int]:
    """The steps that start a new run: any `joints`, and those after a step that is too long."""
    breaks = sorted({*joints, *long_steps(elapsed, max_step)} - {0})
    lengths = np.diff(edges := [0, *breaks, len(elapsed)])
    if (short := lengths.min()) < 3 and not breaks:
        raise InputError(f"a derivative needs at least 3 time steps, but there are {short}")
    if short < 3:
        raise InputError(
            f"a derivative needs at least 3 time steps between breaks, but the run from step "
            f"{edges[np.argmin(lengths)]} has {short}: leave that run out, or raise max_step. "
            f"The usual step is {np.median(np.diff(elapsed)):g} {unit or 'time units'}"
        )
    return breaks
