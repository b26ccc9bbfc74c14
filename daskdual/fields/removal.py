"""The functions of time that are fitted to each point, and taken off it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.readers.variables import Coordinate

GROUPS = ("season", "month", "dayofyear", "hour", "year")


@dataclass(frozen=True)
class Removal:
    """A constant, any trend, and a step for each calendar group but the first."""

    anomalies: str | None = None
    groups: tuple[int, ...] = ()  # that have been seen, in the order of their functions
    span: float | None = None  # of the record on which a trend was first fitted

    @classmethod
    def of(
        cls, anomalies: str | None, detrend: bool, elapsed: Array, times: Coordinate | None
    ) -> "Removal":
        """For the options of `from_timeseries`."""
        if anomalies is not None and anomalies not in GROUPS:
            choices = ", ".join(map(repr, GROUPS))
            raise InputError(f"anomalies must be one of {choices}, but is {anomalies!r}")
        return cls(anomalies, (), float(elapsed[-1]) if detrend else None).seeing(times)

    def seeing(self, times: Coordinate | None) -> "Removal":
        """The same, with functions at the end for any new groups among these times."""
        if self.anomalies is None:
            return self
        new = set(_groups(self.anomalies, times).tolist()) - set(self.groups)
        return replace(self, groups=(*self.groups, *sorted(new)))

    def functions(self, elapsed: Array, times: Coordinate | None) -> Array:
        """Their values at some steps."""
        columns = [np.ones(len(elapsed))] + ([elapsed / self.span - 0.5] if self.span else [])
        if self.anomalies:
            found = _groups(self.anomalies, times)
            if unknown := sorted(set(found.tolist()) - set(self.groups)):
                raise InputError(
                    f"the result has no mean for {self.anomalies} {unknown[0]}, which its record "
                    "lacked: leave those steps out"
                )
            columns += [found == group for group in self.groups[1:]]
        return np.column_stack(columns)


def _groups(kind: str, times: Coordinate | None) -> Array:
    """The number of each step's group. Season 0 is December to February."""
    units = times.attributes.get("units", "") if times else ""
    if times is None or " since " not in units:
        raise InputError(f"anomalies by {kind} need dates, and the field has none: give it some")
    if long := re.match(r"(month|year)s? since (-?\d+)-(\d+)", units, re.I):
        if kind in ("dayofyear", "hour"):
            raise InputError(f"times in {units} have no {kind}: take anomalies by month")
        months = np.floor(times.values * (12.0 if long[1].lower() == "year" else 1.0) + 1e-3)
        years, months = np.divmod(months.astype(int) + 12 * int(long[2]) + int(long[3]) - 1, 12)
        fields = {"year": years, "month": months + 1}
    else:
        cftime = optional("cftime", "io", "anomalies")
        values = times.values / 1000 if units.startswith("nano") else times.values
        calendar = times.attributes.get("calendar", "standard").lower()
        try:
            dates = cftime.num2date(values, units.replace("nano", "micro", 1), calendar)
        except (ValueError, OverflowError) as error:
            raise InputError(f"the times are no dates ({error}): correct their units") from None
        name = {"season": "month"}.get(kind, kind)
        attribute = {"dayofyear": "dayofyr"}.get(name, name)
        fields = {name: np.array([getattr(date, attribute) for date in dates])}
    return np.asarray(fields["month"] % 12 // 3 if kind == "season" else fields[kind])
