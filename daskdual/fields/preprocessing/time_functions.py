"""The functions of time that are fitted to each point. P takes their fit off it."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.fields.options import FieldOptions
from daskdual.fields.time_axis import TimeAxis

log = logging.getLogger("daskdual")


@dataclass(frozen=True, kw_only=True)
class TimeFunctions:
    """A constant, any trend, and for each group of steps but the first its indicator.

    Attributes
    ----------
    anomalies : str or None
        What the steps are grouped by, such as "month" or "run".
    groups : tuple of int
        The groups that have been seen, in the order of their functions.
    run_starts : tuple of float
        The elapsed times from which the second run, the third and so on count.
    trend_start, trend_span : float
        The trend rises from −½ at the elapsed time `trend_start` to ½ after `trend_span`. There
        is no trend if the span is None.
    """

    anomalies: str | None = None
    groups: tuple[int, ...] = ()
    run_starts: tuple[float, ...] = ()
    trend_start: float = 0.0
    trend_span: float | None = None

    @classmethod
    def of(cls, options: FieldOptions, time_axis: TimeAxis) -> "TimeFunctions":
        """Choose the functions that a field's options ask for."""
        trend_span = float(np.ptp(time_axis.clock)) if options.detrend else None
        functions = cls(anomalies=options.anomalies, trend_span=trend_span).extended(time_axis)
        if options.anomalies == "run" and time_axis.breaks and not time_axis.is_rising:
            raise InputError("anomalies by run need times that rise: sort them, or pass --dt (dt=)")
        if options.anomalies:
            functions._check_groups(time_axis)
        return functions

    def __len__(self) -> int:
        constant_and_trend = 2 if self.trend_span else 1
        return constant_and_trend + len(self.groups[1:])

    def _check_groups(self, time_axis: TimeAxis) -> None:
        if len(self) >= len(time_axis):
            raise InputError(
                f"each {self.anomalies} has too few steps, so its anomalies are all 0: choose a "
                "coarser group, or a longer record"
            )
        self.warn_of_lone_steps(time_axis)

    def warn_of_lone_steps(self, time_axis: TimeAxis, *, first_step: int = 0) -> None:
        """Log the groups that have only one step, if that is the `first_step` or a later one."""
        if self.anomalies is None:
            return
        group_of_steps = self.group_of_steps(time_axis)
        groups, steps, sizes = np.unique(group_of_steps, return_index=True, return_counts=True)
        lone = groups[(sizes == 1) & (steps >= first_step)]
        if len(lone) == 1:
            log.warning("%s %s has only one step, whose anomaly is then 0", self.anomalies, lone[0])
        elif len(lone) > 1:
            log.warning("%d of the groups have only one step, whose anomaly is then 0", len(lone))

    def extended(self, time_axis: TimeAxis) -> "TimeFunctions":
        """Add a function at the end for each new group among all the steps of a field."""
        if self.anomalies is None:
            return self
        run_starts = tuple(float(time_axis.elapsed[step]) for step in time_axis.breaks)
        functions = replace(self, run_starts=run_starts)
        new_groups = set(functions.group_of_steps(time_axis).tolist()) - set(self.groups)
        return replace(functions, groups=(*self.groups, *sorted(new_groups)))

    def counted_from(self, time_axis: TimeAxis, step: int) -> "TimeFunctions":
        """Express these functions in the time that has elapsed since a later step."""
        origin = float(time_axis.elapsed[step])
        # A run then counts from half a step early, so that the rounding of the new elapsed times
        # cannot move its first step into the run before. A start that is not the time of a step
        # has been moved already, for an earlier slice.
        margin = float(np.diff(time_axis.elapsed).min()) / 2
        run_starts = tuple(
            start - origin - (margin if start in time_axis.elapsed else 0)
            for start in self.run_starts
        )
        return replace(
            self, run_starts=run_starts, trend_start=self.trend_start - float(time_axis.clock[step])
        )

    def at(self, time_axis: TimeAxis) -> Array:
        """The values of the functions, as steps × functions."""
        columns = [np.ones(len(time_axis))]
        if self.trend_span:
            columns.append((time_axis.clock - self.trend_start) / self.trend_span - 0.5)
        if self.anomalies:
            group_of_steps = self.group_of_steps(time_axis)
            if unknown := set(group_of_steps.tolist()) - set(self.groups):
                raise InputError(
                    f"the result has no mean for {self.anomalies} {min(unknown)}, which its record "
                    "lacked: leave those steps out"
                )
            columns += [group_of_steps == group for group in self.groups[1:]]
        return np.column_stack(columns)

    def group_of_steps(self, time_axis: TimeAxis) -> Array:
        """The number of each step's group, such as its month."""
        if self.anomalies == "run":
            return np.searchsorted(self.run_starts, time_axis.elapsed, side="right")
        return time_axis.calendar_groups(str(self.anomalies))
