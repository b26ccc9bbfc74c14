"""Calendars: the dates that the numbers of a time coordinate stand for.

A coordinate holds dates as CF does, as a count in `units` such as "days since 2000-01-01" on a
`calendar`. cftime decodes those, but for counts of months, of years and of nanoseconds. xarray
refuses months and years too.

The counts are kept, and not the dates. A derivative is per their unit, and only their digits show
how a file has rounded them.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import cftime
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.fields.axes import has_value, is_numeric
from daskdual.fields.durations import SECONDS_IN, seconds_in
from daskdual.fields.rounding import rounding_of, unrounded
from daskdual.readers.coordinates import ZONE
from daskdual.readers.variables import Coordinate

MONTHS_IN_YEAR = 12
MONTHS_IN_SEASON = 3
MONTH_ROUNDING = 1e-3  # a count that falls this short of a whole month has been rounded down
NANOSECONDS_IN_MICROSECOND = 1000
# Dates are grouped to the nearest second, as a fraction of a day can decode to 00:59:59.99.
HALF_SECOND = datetime.timedelta(seconds=0.5)
GREGORIAN = {"standard", "proleptic_gregorian"}
GREGORIAN_REFORM = 1582  # after this year, those two calendars agree


def units_of(times: Coordinate) -> str:
    """The `units` attribute, or an empty text."""
    return str(times.attributes.get("units", ""))


def calendar_of(times: Coordinate) -> str:
    """The name of the calendar, in lower case."""
    return str(times.attributes.get("calendar", "standard")).lower()


def has_dates(times: Coordinate) -> bool:
    """Whether the times count from a date, and are not mere durations."""
    return " since " in units_of(times)


def counted_unit(times: Coordinate) -> str | None:
    """The name of the unit that the times count, such as "days"."""
    return units_of(times).partition(" since ")[0].strip() or None


def instants(times: Coordinate, bounds: Array | None) -> Coordinate:
    """When each step is: in the middle of any bounds, and without the rounding of its file."""
    if bounds is not None:
        middles = _unrounded(times._replace(values=bounds)).astype(float).mean(axis=1)
        if not np.array_equal(middles, times.values):
            return times._replace(values=middles)
    return times._replace(values=_unrounded(times))


def _unrounded(times: Coordinate) -> Array:
    """The values of times, or of their bounds, without the rounding of their file."""
    if times.values.ndim == 2:
        return np.column_stack([_unrounded(times._replace(values=edge)) for edge in times.values.T])
    unit_seconds = None if MonthUnits.of(times) else seconds_in(counted_unit(times))
    return unrounded(times.values, unit_seconds=unit_seconds)


def joined_times(parts: Sequence[Coordinate]) -> Coordinate:
    """Join stretches of times, or of their bounds, in the units of the first.

    Raises ValueError if they cannot be compared.
    """
    first = parts[0]
    converted = [first._replace(values=in_units_of(part, first)) for part in parts]
    values = np.concatenate([part.values for part in converted])
    if seconds_in(counted_unit(first)):
        # Beside finer times, the digits of coarse ones would no longer show their rounding.
        finest = rounding_of(values)
        values = np.concatenate(
            [
                _unrounded(part) if rounding_of(part.values) > finest else part.values
                for part in converted
            ]
        )
    return first._replace(values=values)


def exact_times(values: Array) -> Array:
    """Times in a dtype that subtracts them exactly. Nanoseconds since 1970 overflow a double."""
    return values.astype(float if values.dtype.kind == "f" else np.int64)


def elapsed_since_first(times: Coordinate, bounds: Array | None) -> Array:
    """The time from the first step to each, in the unit of the times."""
    values = exact_times(instants(times, bounds).values)
    return np.asarray(values - values[0], float)


class MonthUnits(NamedTuple):
    """Units of months or years since a date. Those have no length that a calendar could convert."""

    length: int  # of one unit, in months
    epoch: int  # in months since January of the year 0

    @classmethod
    def of(cls, times: Coordinate) -> "MonthUnits | None":
        """Parse the units of some times, or return None if they are of another kind."""
        match = re.match(r"(month|year)s? since (-?\d+)-(\d+)", units_of(times), re.IGNORECASE)
        if match is None:
            return None
        unit, year, month = match.groups()
        return cls(
            length=MONTHS_IN_YEAR if unit.lower() == "year" else 1,
            epoch=MONTHS_IN_YEAR * int(year) + int(month) - 1,
        )

    def months(self, values: Array) -> Array:
        """Convert counts in these units to months since January of the year 0."""
        return np.asarray(values * float(self.length) + self.epoch)


def calendar_groups(times: Coordinate | None, group: str) -> Array:
    """The season, month, day of the year, hour or year of each time, as a number.

    Season 0 is December to February.
    """
    if times is None or not has_dates(times):
        raise InputError(
            f"anomalies by {group} need dates, and the field has none: label its steps with dates"
        )
    if group == "season":
        return np.asarray(_date_part(times, "month") % MONTHS_IN_YEAR // MONTHS_IN_SEASON)
    return _date_part(times, group)


def _date_part(times: Coordinate, part: str) -> Array:
    month_units = MonthUnits.of(times)
    if month_units and part in ("month", "year"):
        whole_months = np.floor(month_units.months(times.values) + MONTH_ROUNDING).astype(int)
        years, months = np.divmod(whole_months, MONTHS_IN_YEAR)
        return np.asarray(years if part == "year" else months + 1)
    if month_units and (month_units.length > 1 or calendar_of(times) != "360_day"):
        raise InputError(f"times in {units_of(times)} have no {part}: take anomalies by month")

    try:
        dates = _decode(times.values, units=units_of(times), calendar=calendar_of(times))
    except (ValueError, OverflowError) as error:
        raise InputError(f"the times are not dates ({error}): correct their units") from None
    if zone := times.attributes.get(ZONE):
        import pandas as pd

        utc = pd.to_datetime([date.isoformat() for date in dates], format="ISO8601", utc=True)
        return np.asarray(getattr((utc + HALF_SECOND).tz_convert(zone), part))
    attribute = "dayofyr" if part == "dayofyear" else part
    return np.array([getattr(date + HALF_SECOND, attribute) for date in dates])


def in_units_of(times: Coordinate, reference: Coordinate) -> Array:
    """Count some times in the unit, and from the date, of other times.

    Raises ValueError if the two cannot be compared.
    """
    units = units_of(times)
    calendar = calendar_of(times)
    target_units = units_of(reference)
    target_calendar = calendar_of(reference)
    if (units, calendar) == (target_units, target_calendar):
        return times.values
    if is_numeric(times) and not (is_there := has_value(times)).all():
        counts = np.full(times.values.shape, np.nan)
        if is_there.any():
            counts[is_there] = in_units_of(times._replace(values=times.values[is_there]), reference)
        return counts
    times = times._replace(values=_unrounded(times))  # other units would hide their rounding

    month_units = MonthUnits.of(times)
    target_month_units = MonthUnits.of(reference)
    if month_units and target_month_units:
        months = month_units.months(times.values) - target_month_units.epoch
        return np.asarray(months / target_month_units.length)

    if not (has_dates(times) or has_dates(reference)):
        # Durations, such as the lead of a forecast, convert like dates since any one day.
        units += " since 2000-01-01"
        target_units += " since 2000-01-01"
    dates = _decode(times.values.ravel(), units=units, calendar=calendar)
    target_units, finer = _for_cftime(target_units)
    epoch = _decode(np.zeros(1), units=target_units, calendar=target_calendar)[0]
    calendars = {dates[0].calendar, epoch.calendar}
    agree_by_reform = calendars == GREGORIAN and min(dates).year > GREGORIAN_REFORM
    if len(calendars) > 1 and not agree_by_reform:
        raise ValueError(f"the calendars are {calendar} and {target_calendar}")
    counts = cftime.date2num(
        dates, units=target_units, calendar=target_calendar, has_year_zero=epoch.has_year_zero
    )
    return np.asarray(counts * float(finer), float).reshape(times.values.shape)


def _decode(values: Array, units: str, calendar: str) -> Any:
    units, finer = _for_cftime(units)
    if finer > 1:
        values = values / finer
    try:
        return cftime.num2date(values, units, calendar)
    except TypeError:  # which cftime 1.6.4 raises for an epoch that lacks its month or its day
        raise ValueError(f"{units!r} has no date") from None


def _for_cftime(units: str) -> tuple[str, int]:
    """Units that cftime knows, and how many of the given ones make one. It has no nanoseconds."""
    unit, since, epoch = units.partition(" since ")
    if seconds_in(unit) == SECONDS_IN["nanoseconds"]:
        return f"microseconds{since}{epoch}", NANOSECONDS_IN_MICROSECOND
    return units, 1
