"""The time axis of a figure: dates on any calendar, elapsed time, or column numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.fields.dates import has_dates
from daskdual.fields.field import field_of
from daskdual.plot.canvas import import_matplotlib
from daskdual.plot.labels import with_units
from daskdual.result import DualSVD

DATE_TICKS = 5  # dates are long, and more of them would overlap
FEWEST_DAYS_SHOWN_AS_YEARS = 5 * 365  # a shorter record has too few whole years to mark
MOST_DAYS_SHOWN_WITH_HOURS = 10  # in a longer record the date alone tells the ticks apart
DAYS_IN_LONGEST_YEAR = 366  # so that the fraction of a year stays under 1 on every calendar
DATE_LENGTH = len("YYYY-MM-DD")
DATE_AND_TIME_LENGTH = len("YYYY-MM-DD hh:mm")


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeCoordinate:
    """Where each time step lies along an axis of a figure, and how that axis is labelled.

    Attributes
    ----------
    label : str
        The axis label.
    values : array
        The position of each step, as a number or a datetime64.
    tick_labels : list of str or None
        The date of each step, if matplotlib does not know its calendar.
    """

    label: str
    values: Array
    tick_labels: list[str] | None = None

    def take(self, steps: slice) -> "TimeCoordinate":
        """The coordinate of some of the steps."""
        tick_labels = self.tick_labels[steps] if self.tick_labels else None
        return TimeCoordinate(label=self.label, values=self.values[steps], tick_labels=tick_labels)

    def format_axis(self, axis: Any) -> None:
        """Set the label and the ticks of an x or y axis along which `values` were drawn."""
        axis.set_label_text(self.label)
        if self.tick_labels:
            _, in_order = np.unique(self.values, return_index=True)
            steps = np.unique(in_order[np.linspace(0, len(in_order) - 1, DATE_TICKS).astype(int)])
            axis.set_ticks(self.values[steps], labels=[self.tick_labels[step] for step in steps])
        elif self.values.dtype.kind == "M":
            dates = import_matplotlib("dates")
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        else:
            axis.get_major_formatter().set_useOffset(False)


def time_coordinate(f: DualSVD, *, must_rise: bool = True) -> TimeCoordinate:
    """Place a result's columns by their dates, or else by elapsed time, or else by number.

    If the places `must_rise`, pooled members and steps that are out of order are numbered.
    """
    field = field_of(f)
    if field is None:
        return TimeCoordinate(label="column", values=np.arange(f.shape[1]))

    time_axis = field.time_axis
    dim = time_axis.dim
    if must_rise and time_axis.pool and time_axis.member_starts:
        label = f"step, one {time_axis.pool.dim} after another"
        return TimeCoordinate(label=label, values=np.arange(len(time_axis)))
    is_dated = time_axis.instants is not None and has_dates(time_axis.instants)
    if len(time_axis) == 1 or not (time_axis.is_rising or (is_dated and not must_rise)):
        return TimeCoordinate(label=f"{dim} (index)", values=np.arange(len(time_axis)))
    factor, unit = time_axis.readable_unit(time_axis.clock.max())
    elapsed = TimeCoordinate(
        label=with_units(f"elapsed {dim}", units=unit if time_axis.unit else None),
        values=time_axis.clock * factor,
    )
    if not is_dated:
        return elapsed

    years = time_axis.fractional_years()
    if years is not None:
        return TimeCoordinate(label=f"{dim} (year)", values=years)

    dates = time_axis.to_xarray()[dim].values
    if dates.dtype.kind == "M":
        return TimeCoordinate(label=f"{dim} (date)", values=dates)
    if dates.dtype.kind == "O":
        return _cftime_coordinate(dates, dim=dim, elapsed=elapsed.values)
    return elapsed


def _cftime_coordinate(dates: Array, *, dim: str, elapsed: Array) -> TimeCoordinate:
    """Place dates that matplotlib cannot draw, such as those of a 360-day calendar."""
    days = (dates.max() - dates.min()).days
    if days < FEWEST_DAYS_SHOWN_AS_YEARS:
        length = DATE_LENGTH if days > MOST_DAYS_SHOWN_WITH_HOURS else DATE_AND_TIME_LENGTH
        return TimeCoordinate(
            label=f"{dim} (date, {dates[0].calendar} calendar)",
            values=elapsed,
            tick_labels=[str(date)[:length] for date in dates],
        )
    ends = _fractional_year(dates.min()), _fractional_year(dates.max())
    years = np.interp(elapsed, xp=(elapsed.min(), elapsed.max()), fp=ends)
    return TimeCoordinate(label=f"{dim} (year)", values=years)


def _fractional_year(date: Any) -> float:
    return float(date.year + (date.dayofyr - 1) / DAYS_IN_LONGEST_YEAR)
