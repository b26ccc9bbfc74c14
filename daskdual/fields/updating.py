"""Add steps to the decomposition of a field, without reading the old ones."""

import math
from dataclasses import replace
from typing import Any

from daskdual.decompose.shortfalls import warn_of_rank
from daskdual.engine.passes.scratch import Scratch
from daskdual.errors import InputError
from daskdual.fields.arrival import with_gaps_filled
from daskdual.fields.continued_times import FORWARD_OVERLAP, continued_time_axis
from daskdual.fields.continuity import dropped_derivative_norm, warn_of_drift, with_phases_of
from daskdual.fields.field import Field, require_field
from daskdual.fields.growing import GrowingRecord
from daskdual.fields.matching import open_like
from daskdual.fields.new_steps import NewSteps
from daskdual.result import DualSVD

BATCH_STEPS = 64  # are added at once. The TSQR costs the square of this, and the workers hold them.


def open_new_steps(f: DualSVD, x: Any) -> NewSteps:
    """Open whatever `DualSVD.update` takes, on the grid and the clock of a result."""
    field = require_field(f, purpose="an update")
    require_growing(field)
    new_steps = NewSteps.of(open_like(x, field), field)
    if field.options.scheme == "forward" and not new_steps.times:
        raise InputError(f"{FORWARD_OVERLAP}, which only times can show: give the field some")
    return new_steps


def require_growing(field: Field) -> None:
    """Refuse a field to which no steps can be added."""
    if field.time_axis.pool:
        raise InputError("an update cannot add to a pooled ensemble: compute afresh")
    if field.infinitesimal == "change":
        raise InputError("the response to a change needs the old steps: compute afresh")


def add_steps(f: DualSVD, new_steps: NewSteps, start: int, scratch: Scratch | None) -> DualSVD:
    """Add the steps from `start` on to a result, or return it as it is if they make no column.

    The steps must have passed `require_updatable`, and have `arrived`.
    """
    field = new_steps.field
    time_axis = continued_time_axis(new_steps, start)
    old_columns = len(field.time_axis)
    all_columns = len(time_axis) - field.options.steps_without_column
    if all_columns <= old_columns:
        return f

    batches = [
        slice(first, min(first + BATCH_STEPS, all_columns))
        for first in range(old_columns, all_columns, BATCH_STEPS)
    ]
    if len(batches) > 1:
        new_steps = with_gaps_filled(new_steps, start=start, scratch=scratch)
    record = GrowingRecord(f, new_steps, time_axis=time_axis, start=start, scratch=scratch)
    for columns in batches[:-1]:
        record.add(columns)
    updated = record.finished(batches[-1])

    standard_norm, kept_derivative_norm = updated.norms
    dropped = dropped_derivative_norm(updated, before=f) if field.infinitesimal else 0.0
    derivative_norm = math.hypot(kept_derivative_norm, dropped)
    source = {key: item for key, item in f.source.items() if key in ("dtype", "paths", "reading")}
    updated = replace(
        with_phases_of(f, updated),
        norms=(standard_norm, derivative_norm),
        source=source | {"shape": list(updated.shape)},
    )
    grown = require_field(updated, purpose="an update")
    if grown.preprocessor.refits_on_update:
        grown.preprocessor.functions.warn_of_lone_steps(grown.time_axis, first_step=old_columns)
    warn_of_rank(updated)
    warn_of_drift(updated, before=f)
    return updated


def require_updatable(f: DualSVD, new_steps: NewSteps) -> None:
    """Refuse a result that cannot take these steps, or any."""
    field = new_steps.field
    if f.parameters.get("derivative") and field.infinitesimal:
        raise InputError("true derivatives need the old steps: compute afresh")
    if field.time_axis.times and not new_steps.times:
        raise InputError(
            f"the result has the coordinate {field.time_axis.dim!r}, and these steps lack it"
        )
    goes_by_dates = field.options.needs_times and not field.options.dt and field.time_axis.instants
    if goes_by_dates and not new_steps.time_axis().instants:
        raise InputError(
            "the result goes by its times, and some of these steps have none: add them"
        )
    if new_steps.data.X.dtype.kind == "c" and f.U.dtype.kind != "c":
        raise InputError("these steps are complex, and the result is real: compute afresh")
    if field.preprocessor.skips_steps and field.infinitesimal:
        raise InputError(
            "the result is of a slice that skips steps, and an update would take differences "
            "across them: slice the input of from_timeseries instead, and compute afresh"
        )
    if field.preprocessor.sliced and field.options.anomalies == "run":
        raise InputError(
            "the result is of a slice, whose runs keep the means of a longer record: slice the "
            "input of from_timeseries instead, and compute afresh"
        )
