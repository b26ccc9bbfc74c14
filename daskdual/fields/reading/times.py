"""From the time coordinate of an input to a `TimeAxis`."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.fields.axes import find_time_axis, has_value, is_numeric, is_rising, time_score
from daskdual.fields.dates import (
    counted_unit,
    elapsed_since_first,
    exact_times,
    in_units_of,
    instants,
    units_of,
)
from daskdual.fields.durations import seconds_in
from daskdual.fields.options import FieldOptions, is_duration
from daskdual.fields.reading.text_dates import DIGIT_UNITS, as_counts
from daskdual.fields.reading.variable import FieldVariable
from daskdual.fields.stencil import STENCIL_STEPS
from daskdual.readers.appending import unwritten_steps
from daskdual.readers.containers import contents_of
from daskdual.readers.variables import Coordinate, LabelledArray
from daskdual.readers.zarr_stores import array_variable
from daskdual.text.words import counted

log = logging.getLogger("daskdual")

SUSPICIOUS_JUMP = 5  # usual steps. Weekends and holidays are shorter, and a missing file longer.
STEP_ROUNDING = 1e-9  # by which a step may pass `max_step`, relative to it, and be no break
BOUNDS_SLACK = 0.1  # of the widest interval: more than rounding, and than a month's length varies
EVEN_STEPS = "or pass --dt (dt= in Python) to take them as evenly spaced"
NO_DERIVATIVE = "For the modes alone, pass --ordinary (infinitesimal=None in Python)"
AS_MEMBERS = "To pool the members of an ensemble, pass --time member,time"


def with_times(array: LabelledArray, time: int | str | None) -> FieldVariable:
    """Find the time axis of an array, and make its best times the coordinate of that dimension."""
    axis = find_time_axis(array, time)
    variable = FieldVariable(array=array, axis=axis)
    name = _name_of_best_times(variable, time) if array.dims else None
    if name is None:
        return _watching_store(variable)
    dim = variable.time_dim
    times = as_counts(array.coordinates[name])
    bounds = _usable_bounds(array.bounds.get(name), times)
    array = replace(
        array, coordinates={**array.coordinates, dim: times}, bounds={dim: bounds} if bounds else {}
    )
    return _watching_store(replace(variable, array=array))


def _watching_store(variable: FieldVariable) -> FieldVariable:
    """Let a variable that reads a Zarr array count the steps that are not yet written to it."""
    store = variable.array.store
    if store is None:
        return variable
    dims = array_variable(store).dims or ()
    axis = dims.index(variable.time_dim) if variable.time_dim in dims else variable.axis
    if store.ndim != variable.array.data.ndim:
        return variable
    if store.shape[axis] == variable.steps:
        return replace(variable, count_unwritten=partial(unwritten_steps, store, axis))
    if variable.times and is_numeric(variable.times):
        counter = partial(_unwritten_in_selection, store, axis, variable.times)
        return replace(variable, count_unwritten=counter)
    return variable


def _unwritten_in_selection(store: Any, axis: int, times: Coordinate, new_steps: int | None) -> int:
    """Count the unwritten steps at the end of a selection, which its times locate in a store."""
    stored_times = with_times(contents_of(store).load(None), axis).times
    if stored_times is None or not is_numeric(stored_times):
        return 0
    try:
        selected = in_units_of(times, stored_times)
    except ValueError:
        return 0
    if new_steps:
        new_steps = int(np.count_nonzero(stored_times.values >= selected[-new_steps]))
    unwritten = unwritten_steps(store, axis, new_steps)
    return int(np.count_nonzero(selected >= stored_times.values[-unwritten])) if unwritten else 0


def _name_of_best_times(variable: FieldVariable, time: int | str | None) -> str | None:
    """The coordinate that the user named, or the dimension's own, or another along it."""
    dim = variable.time_dim
    others = dict(variable.time_coordinates())
    own = others.pop(dim, None)
    if isinstance(time, str) and time in others:
        return time
    if own is not None and not _is_placeholder(dim, as_counts(own)):
        return dim

    marked = {name: as_counts(other) for name, other in others.items() if time_score(name, other)}
    usable = [name for name, other in marked.items() if is_numeric(other) and is_rising(other)]
    if not usable:
        return dim if own else None
    return max(usable, key=lambda name: time_score(name, marked[name]))


def _usable_bounds(bounds: Coordinate | None, times: Coordinate) -> Coordinate | None:
    """The bounds in the units of their times, if their middles can stand for the steps.

    Those of sums since the start of a forecast cannot, and nor can any that a tool left behind
    when it changed the times.
    """
    if bounds is None or not (is_numeric(bounds) and is_numeric(times)):
        return None
    if not np.isfinite(bounds.values).all():
        return None
    try:
        values = in_units_of(bounds, times)
    except ValueError:
        return None
    values = np.sort(values, axis=1)
    starts, ends = values.astype(float).T
    widths = ends - starts
    slack = BOUNDS_SLACK * widths.max()
    hold_times = (starts - slack <= times.values) & (times.values <= ends + slack)
    follow_on = (starts[1:] >= ends[:-1] - slack).all() or np.ptp(widths) <= slack
    if hold_times.all() and follow_on and (np.diff(starts + ends) > 0).all():
        return times._replace(values=values)
    return None


def _is_placeholder(dim: str, coordinate: Coordinate) -> bool:
    """Whether a dimension's own coordinate only labels or numbers the steps."""
    if not is_numeric(coordinate):
        return True
    steps = set(np.diff(coordinate.values).tolist())
    if steps == {0}:
        return True
    if "units" in coordinate.attributes:
        return False
    return steps <= {1} or not time_score(dim, coordinate)


def elapsed_times(variable: FieldVariable, options: FieldOptions) -> tuple[Array, str | None]:
    """The time of each step since the first, and its unit. Steps without times are counted."""
    step_numbers = (variable.step_numbers - variable.step_numbers[0]).astype(float)
    if options.dt is not None:
        return step_numbers * options.dt, None
    times = variable.times
    if options.infinitesimal != "time":
        _require_times_for(options, variable)
        if times and not are_times(times):
            times = None
    elif times:
        require_rising(times, even_steps=f"{EVEN_STEPS}. {NO_DERIVATIVE}. {AS_MEMBERS}")
    if times is None:
        if header := header_step(variable):
            step, unit = header
            return step_numbers * step, unit
        return step_numbers, "steps"
    if not np.array_equal(instants(times, bounds=None).values, times.values):
        log.info("the times jitter within their last digit, and are taken without that rounding")
    return elapsed_since_first(times, variable.bounds), counted_unit(times)


def _require_times_for(options: FieldOptions, variable: FieldVariable) -> None:
    """Refuse samples whose labels are not the times that a trend, a gap or a break needs."""
    if not options.needs_times:
        return
    times = variable.times
    need = "detrend, max_step and the interpolation of gaps go by the times"
    if not (times and time_score(variable.time_dim, times)):
        for name, other in variable.time_coordinates().items():
            if time_score(name, other) and not (
                times and np.array_equal(other.values, times.values)
            ):
                raise InputError(
                    f"{need}: if {name!r} holds them, pass --time {name} (time= in Python)"
                )
    if times is None:
        return
    distinct = len(np.unique(times.values))
    if not are_times(times) or (options.detrend and distinct == 1):
        raise InputError(f"{need}, which these samples lack or share: add them, {EVEN_STEPS}")
    if options.max_step:
        require_rising(times)
    if options.fills_gaps and distinct < variable.steps:
        raise InputError(
            f"gaps cannot be interpolated between times that repeat: pool the members of an "
            f"ensemble by --time MEMBER,TIME, {EVEN_STEPS}"
        )


def are_times(times: Coordinate) -> bool:
    """Whether the labels of some steps are all numbers or dates, in whatever order."""
    is_undecoded = DIGIT_UNITS.fullmatch(units_of(times))
    return is_numeric(times) and bool(has_value(times).all()) and not is_undecoded


def header_step(variable: FieldVariable) -> tuple[float, str | None] | None:
    """The time step and its unit, if the header of an image gives one for this axis."""
    is_its_axis = variable.array.dims and variable.time_dim in ("time", "t")
    return variable.array.step if is_its_axis else None


def require_rising(times: Coordinate, *, even_steps: str = EVEN_STEPS) -> None:
    """Refuse times that are not all numbers, or that repeat or run backwards."""
    values = times.values
    if not are_times(times):
        raise InputError(f"the times are not all numbers or dates: correct them, {even_steps}")
    if is_rising(times):
        return
    step = int(np.argmax(values[1:] <= values[:-1])) + 1
    fault = "repeat" if values[step] == values[step - 1] else "run backwards"
    raise InputError(
        f"the times {fault} at step {step} ({times.text(step - 1)}, then {times.text(step)}): "
        f"sort them and drop duplicates, {even_steps}"
    )


def warn_of_jump(times: Coordinate, *, of_empty_steps: bool) -> None:
    """Log the longest step, if it is far longer than the usual one."""
    steps = np.diff(exact_times(times.values))
    if len(steps) and steps.max() > SUSPICIOUS_JUMP * np.median(steps):
        before = int(np.argmax(steps))
        log.warning(
            "the times jump from %s to %s: %s --max-step %g (max_step= in Python) to take no "
            "difference across such jumps",
            times.text(before),
            times.text(before + 1),
            "pass" if of_empty_steps else "is a file missing? If not, pass",
            SUSPICIOUS_JUMP * np.median(steps),
        )


def max_step_in(unit: str | None, max_step: Any) -> float | None:
    """Convert the option `max_step`, which may be a duration, to a field's unit of time."""
    if max_step is None:
        return None
    if not is_duration(max_step):
        return float(max_step)
    unit_seconds = seconds_in(unit)
    if unit_seconds is None:
        raise InputError(f"the times are in {unit or 'no unit'}: pass max_step as a number")
    length = float(np.timedelta64(max_step) / np.timedelta64(1, "s") / unit_seconds)
    if not length > 0:
        raise InputError(f"max_step must be a positive number or a duration, but is {max_step!r}")
    return length


def require_stencil_steps(count: int) -> None:
    """Refuse a record that is too short for a time derivative."""
    if count < STENCIL_STEPS:
        raise InputError(
            f"a derivative needs at least {STENCIL_STEPS} time steps, but the field has {count}. "
            f"{NO_DERIVATIVE}"
        )


def find_breaks(
    elapsed: Array,
    *,
    options: FieldOptions,
    known: Sequence[int],
    unit: str | None,
    first_new: int = 0,
) -> tuple[int, ...]:
    """The steps that start a new run: those that are `known` to, and those after a jump.

    A run of one step has no derivative. The log names those from the step `first_new` on, and it is
    an error if most steps are such.
    """
    max_step = max_step_in(unit, options.max_step)
    steps = np.diff(elapsed)
    after_jumps = np.flatnonzero(steps > (max_step or math.inf) * (1 + STEP_ROUNDING)) + 1
    breaks = sorted({*known, *after_jumps.tolist()} - {0})
    if options.infinitesimal != "time":
        return tuple(breaks)
    require_stencil_steps(len(elapsed))
    run_edges = np.array([0, *breaks, len(elapsed)])
    lone = run_edges[:-1][np.diff(run_edges) == 1]
    if 2 * len(lone) > len(elapsed):
        raise InputError(
            f"{len(lone)} of the {len(elapsed)} steps lie alone between breaks, and would have no "
            "derivative: raise max_step (--max-step), or leave it out. "
            f"The usual step, in {unit or 'time units'}, is {np.median(steps):g}"
        )
    if len(lone := lone[lone >= first_new]):
        log.warning(
            "the derivative is taken as 0 where a run has only one step: at %s, from step %d on",
            counted(len(lone), "step"),
            lone[0],
        )
    return tuple(breaks)
