"""Names and units for axes, and the axis of time."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.extras import optional
from daskdual.fields.labels import Labels, labels_of
from daskdual.fields.maps import coordinates_of
from daskdual.result import DualSVD


def titled(name: str, units: str | None) -> str:
    """A name with its units, if it has any."""
    return f"{name} ({units})" if units else name


def per_time(f: DualSVD, units: str | None) -> tuple[float, str | None]:
    """The factor that takes a rate of change to a unit that suits the steps, and that unit."""
    if not ((labels := labels_of(f)) and labels.unit):
        return 1.0, None
    factor, unit = labels.readable(10 * labels.elapsed[-1] / len(labels.elapsed))
    return 1 / factor, f"{units or 1} / {unit}"


def space_of(f: DualSVD) -> Labels:
    """Its labels, or stand-ins for them."""
    return labels_of(f) or Labels.of_rows(f.shape[0])


def name_of(f: DualSVD) -> str:
    """What was decomposed."""
    return (labels.name or "the field") if (labels := labels_of(f)) else "the matrix"


class Times(NamedTuple):
    """Where the columns are drawn."""

    label: str
    values: Array
    texts: list[str] | None = None  # for dates that matplotlib does not know

    def mark(self, axis: Any) -> None:
        """Label an axis on which these values were drawn."""
        axis.set_label_text(self.label)
        if self.texts:
            chosen = np.unique(np.linspace(0, len(self.texts) - 1, 5).astype(int))
            axis.set_ticks(self.values[chosen], [self.texts[j] for j in chosen])
        elif self.values.dtype.kind == "M":
            dates = optional("matplotlib.dates", "plot", "plotting")
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        else:
            axis.get_major_formatter().set_useOffset(False)


def times_of(f: DualSVD) -> Times:
    """Dates on any calendar where there are any, and else the elapsed time."""
    labels = labels_of(f)
    if labels is None:
        return Times("column", np.arange(f.shape[1]))
    factor, unit = labels.readable(labels.elapsed[-1])
    elapsed = Times(titled(f"elapsed {labels.time}", labels.unit and unit), labels.elapsed * factor)
    coordinate = labels.coordinates.get(labels.time)
    if not coordinate or " since " not in (units := coordinate.attributes.get("units", "")):
        return elapsed
    if long := re.match(r"(month|year)s? since (-?\d+)-(\d+)", units, re.I):
        years = coordinate.values / (12 if long[1].lower() == "month" else 1)
        return Times(f"{labels.time} (year)", int(long[2]) + (int(long[3]) - 1) / 12 + years)
    with suppress(ImportError):
        dates = coordinates_of(labels, optional("xarray", "io", "dates"))[labels.time].values
        if dates.dtype.kind == "M":
            return Times(f"{labels.time} (date)", dates)
        if dates.dtype.kind == "O":
            return _on_its_calendar(labels.time, dates, elapsed.values)
    return elapsed


def _on_its_calendar(name: str, dates: Array, elapsed: Array) -> Times:
    if (days := (dates[-1] - dates[0]).days) < 5 * 365:
        texts = [str(date)[: 10 if days > 10 else 16] for date in dates]
        return Times(f"{name} (date, {dates[0].calendar} calendar)", elapsed, texts)
    first, last = (date.year + (date.dayofyr - 1) / 366 for date in dates[[0, -1]])
    return Times(f"{name} (year)", first + (last - first) * elapsed / elapsed[-1])
