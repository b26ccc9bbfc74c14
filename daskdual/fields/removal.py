"""The functions of time that are fitted to each point, and taken off it."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.readers.variables import Coordinate

log = logging.getLogger("daskdual")
GROUPS = ("season", "month", "dayofyear", "hour", "year", "run")


@dataclass(frozen=True)
class Removal:
    """A constant, any trend, and a step for each group of steps but the first."""

    anomalies: str | None = None
    groups: tuple[int, ...] = ()  # that have been seen, in the order of their functions
    span: float | None = None  # of the record on which a trend was first fitted
    starts: tuple[float, ...] = ()  # the elapsed times at which runs start, after the first

    @classmethod
    def of(
        cls,
        anomalies: str | None,
        detrend: bool,
        elapsed: Array,
        times: Coordinate | None,
        breaks: Sequence[int],
    ) -> "Removal":
        """For the options of `from_timeseries`."""
        if anomalies is not None and anomalies not in GROUPS:
            choices = ", ".join(map(repr, GROUPS))
            raise InputError(f"anomalies must be one of {choices}, but is {anomalies!r}")
        if anomalies == "run" and not breaks:
            log.warning("the field is one run: max_step says where others start")
        span = float(elapsed[-1]) if detrend else None
        removal = cls(anomalies, (), span).seeing(elapsed, times, breaks)
        if anomalies:
            _, counts = np.unique(removal._groups(elapsed, times), return_counts=True)
            if len(counts) + detrend >= len(elapsed):
                raise InputError(
                    f"each {anomalies} has too few steps, so its anomalies are all 0: choose a "
                    "coarser group, or a longer record"
                )
            if single := np.count_nonzero(counts == 1):
                log.warning("%d of the groups have one step, whose anomaly is then 0", single)
        return removal

    def seeing(self, elapsed: Array, times: Coordinate | None, breaks: Sequence[int]) -> "Removal":
        """The same, with functions at the end for any new groups among these steps."""
        if self.anomalies is None:
            return self
        known = replace(self, starts=tuple(float(elapsed[j]) for j in breaks if j < len(elapsed)))
        new = set(known._groups(elapsed, times).tolist()) - set(self.groups)
        return replace(known, groups=(*self.groups, *sorted(new)))

    def _groups(self, elapsed: Array, times: Coordinate | None) -> Array:
        if self.anomalies == "run":
            return np.searchsorted(self.starts, elapsed, "right")
        return _calendar_groups(str(self.anomalies), times)

    def functions(self, elapsed: Array, times: Coordinate | None) -> Array:
        """Their values at some steps."""
        columns = [np.ones(len(elapsed))] + ([elapsed / self.span - 0.5] if self.span else [])
        if self.anomalies:
            found = self._groups(elapsed, times)
            if unknown := sorted(set(found.tolist()) - set(self.groups)):
                raise InputError(
                    f"the result has no mean for {self.anomalies} {unknown[0]}, which its record "
                    "lacked: leave those steps out"
                )
            columns += [found == group for group in self.groups[1:]]
        return np.column_stack(columns)


def _calendar_groups(kind: str, times: Coordinate | None) -> Array:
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
