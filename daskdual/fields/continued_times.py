"""The time axis of a result, continued by the steps of an update."""

import logging
from dataclasses import replace

import numpy as np

from daskdual.arrays.parts import same_values
from daskdual.errors import InputError
from daskdual.fields.axes import is_numeric
from daskdual.fields.dates import elapsed_since_first, exact_times, joined_times
from daskdual.fields.new_steps import NewSteps
from daskdual.fields.reading.joining import joined_coordinates
from daskdual.fields.reading.times import find_breaks
from daskdual.fields.time_axis import TimeAxis
from daskdual.readers.variables import Coordinate

log = logging.getLogger("daskdual")

FORWARD_OVERLAP = "under the forward scheme the new steps must start with the last two old ones"
MISSING_STEP = 1.9  # usual steps. One missing step makes two, and a longer month makes far less.


def continued_time_axis(steps: NewSteps, start: int) -> TimeAxis:
    """The result's steps, followed by those from `start` on."""
    old = steps.field.time_axis
    new = steps.time_axis(start)
    max_step = steps.field.options.max_step
    if steps.go_by_times and len(new):
        _check_first_new_step(steps, start)

    if not len(new):
        return old

    bounds = None
    if old.times and old.bounds is not None and new.bounds is not None:
        edges = [old.times._replace(values=each) for each in (old.bounds, new.bounds)]
        bounds = joined_times(edges).values
    whole = replace(
        old,
        elapsed=np.concatenate([old.elapsed, new.elapsed]),
        coordinates=joined_coordinates([old.coordinates, _in_dtypes_of(old, new)]),
        bounds=bounds,
        next_time_offset=None,
    )
    if (
        whole.instants and whole.times and not steps.field.options.dt
    ):  # all the times show their rounding best
        whole = replace(whole, elapsed=elapsed_since_first(whole.times, whole.bounds))

    known_breaks = list(old.breaks)
    if max_step:
        run_starts = steps.data.run_starts()
        known_breaks += [len(old) + step - start for step in run_starts if step >= start]
    breaks = find_breaks(
        whole.elapsed,
        options=steps.field.options,
        known=known_breaks,
        unit=old.unit,
        first_new=len(old),
    )
    return replace(whole, breaks=breaks)


def _check_first_new_step(steps: NewSteps, start: int) -> None:
    """Check that the step `start` of the input follows the result's last one as it should."""
    old = steps.field.time_axis
    assert steps.times and old.times
    old_times = exact_times(old.times.values)
    date = steps.times.text(start)
    if old.next_time_offset is not None:
        first_new = steps.times.values[start : start + 1] - old_times[0]
        if not same_values(np.array([old.next_time_offset]), first_new):
            raise InputError(f"{FORWARD_OVERLAP}, and these start at {date}: pass those two again")
    # The times themselves are compared, since `dt` would hide a jump.
    old_steps = np.diff(old_times)
    if not len(old_steps) or steps.field.options.max_step:
        return
    longest_usual = max(MISSING_STEP * np.median(old_steps), old_steps.max())
    if steps.times.values[start] - old_times[-1] > longest_usual:
        log.warning("the new steps start after a jump, at %s: is a file missing?", date)


def _in_dtypes_of(old: TimeAxis, new: TimeAxis) -> dict[str, Coordinate]:
    """The coordinates of new steps, with their times as integers if they and the old ones are."""
    coordinates = dict(new.coordinates)
    were_integers = old.times is not None and old.times.values.dtype.kind in "iu"
    if were_integers and new.times and is_numeric(new.times) and not (new.times.values % 1).any():
        coordinates[new.dim] = new.times._replace(values=new.times.values.astype(int))
    return coordinates
