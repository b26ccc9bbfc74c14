"""Which of the steps of an update or a transform a result has seen, and whether they changed."""

import logging

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.fields.axes import is_numeric, is_rising
from daskdual.fields.dates import has_dates, units_of
from daskdual.fields.matching import shared_dates
from daskdual.fields.new_steps import NewSteps
from daskdual.fields.rounding import CLEAR_OF_ROUNDING, rounding_of

log = logging.getLogger("daskdual")

SAME_TIME = 1e-3  # of the shortest step: two times that are closer differ only by rounding
# A step that is read again differs from its stored sample by this much of the sample's largest
# value at most. That is far more than the rounding of many updates in single precision.
SAME_VALUES = 1e-3


def count_old(steps: NewSteps) -> int:
    """How many of the leading steps the result has seen, by their times."""
    if steps.times is None or steps.field.time_axis.times is None:
        return 0
    if not steps.go_by_times:
        return _count_old_samples(steps, steps.field.time_axis.times.values, steps.times.values)
    for times in (steps.field.time_axis.times, steps.times):
        if not (is_numeric(times) and is_rising(times)):  # which `dt` has let pass
            raise InputError(
                "the times are not rising numbers or dates, and cannot show which steps are "
                "new: correct or drop them, and compute afresh"
            )
    result_times = steps.result_times
    shortest = min(np.diff(result_times), default=0)
    rounding = max(rounding_of(result_times), rounding_of(steps.times.values))
    slack = max(SAME_TIME * shortest, min(rounding, shortest / CLEAR_OF_ROUNDING))
    overlapping = steps.times.values[steps.times.values - result_times[-1] <= slack]
    places = np.searchsorted(result_times, overlapping - slack)
    nearest = result_times[places.clip(max=len(result_times) - 1)]
    is_unmatched = (np.abs(nearest - overlapping) > slack) & (overlapping > result_times[0])
    if len(late := _have_values(steps, np.flatnonzero(is_unmatched))):
        raise InputError(
            f"the step at {steps.times.text(int(late[0]))} has arrived after "
            "later ones, and an update cannot insert it: compute afresh"
        )
    early = np.flatnonzero(overlapping < result_times[0] - slack)
    # There may be a whole archive of those, so only the first and the last are read.
    if len(_have_values(steps, np.union1d(early[:1], early[-1:]))):
        log.warning("steps before the result's first are not added: to have them, compute afresh")
    return len(overlapping)


def _have_values(steps: NewSteps, indices: Array) -> Array:
    """Read the steps at some indices, and select the indices of those that are not empty."""
    if not len(indices):
        return indices
    return indices[~steps.data.are_empty(steps.field.grids, indices)]


def _count_old_samples(steps: NewSteps, known: Array, labels: Array) -> int:
    """Samples without an order are all new, unless they start with all those of the result."""
    leading = labels[: len(known)]
    are_numbers = known.dtype.kind == leading.dtype.kind == "f"
    starts_with_known = np.array_equal(leading, known, equal_nan=are_numbers)
    if starts_with_known and is_as_before(steps, len(known) - 1):
        return len(known)
    if len(np.unique(known)) == len(known) and len(again := np.intersect1d(known, labels)):
        raise InputError(
            f"the result has a sample with the label {again[0]} already: pass only the new "
            "samples, or all the old ones in their order and then the new"
        )
    return 0


def may_be_another_run(steps: NewSteps, old_steps: int) -> bool:
    """Whether steps with old times may be new all the same: each run may start its clock."""
    times = steps.data.first.times
    if times is None or has_dates(times) or shared_dates(steps.field, steps.data.first):
        return False
    return bool(units_of(times)) or old_steps == len(steps)


def nearest_column(steps: NewSteps, step: int) -> int:
    """The result's column whose time is nearest to that of a step. Both must have times."""
    assert steps.times
    return int(np.abs(steps.result_times - steps.times.values[step]).argmin())


def is_as_before(steps: NewSteps, step: int) -> bool:
    """Whether a step that the result has is unchanged. A filled gap may get its value later."""
    return steps.field.options.fills_gaps or agrees_with_sample(steps, step)


def agrees_with_sample(steps: NewSteps, step: int) -> bool:
    """Whether a step that the result has agrees with its sample, as far as that can be seen."""
    field = steps.field
    if field.sample is None:
        return True
    column = len(field.time_axis) - 1
    if steps.times and steps.go_by_times:
        column = nearest_column(steps, step)
        distance = abs(steps.result_times[column] - steps.times.values[step])
        if distance > field.time_axis.usual_step / 2 and not field.options.dt:
            return True  # it lies before the result's first step
    values = steps.preprocess(
        slice(step, step + 1),
        time_axis=field.time_axis.take(slice(column, column + 1)),
    )
    # In two steps: beside a list of all rows, Dask 2025.5 drops any other index.
    found = np.asarray(values[field.sample.rows])[:, 0]
    difference = np.abs(found - field.sample.values[:, column]).max()
    return bool(difference <= SAME_VALUES * np.abs(field.sample.values).max())
