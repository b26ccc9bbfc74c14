"""The time courses of any steps of a field, in the modes of a result."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.engine.passes.each_tile import first_faulty_row
from daskdual.engine.sources.dask_arrays import block_matrices
from daskdual.errors import InputError, NotFiniteError, warn
from daskdual.fields.axes import is_rising
from daskdual.fields.dates import (
    calendar_groups,
    calendar_of,
    counted_unit,
    elapsed_since_first,
    instants,
)
from daskdual.fields.durations import seconds_in
from daskdual.fields.field import Field, require_field
from daskdual.fields.matching import open_like
from daskdual.fields.new_steps import NewSteps
from daskdual.fields.offsets import implausible_offset
from daskdual.fields.old_steps import count_old
from daskdual.fields.options import FieldOptions
from daskdual.fields.preprocessing.time_functions import TimeFunctions
from daskdual.fields.projection import inner_products, products_over_present_rows
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.times import find_breaks
from daskdual.fields.time_axis import TimeAxis
from daskdual.files.changes import watched
from daskdual.result import DualSVD
from daskdual.result.summary import mode_list
from daskdual.text.words import counted

MEANS = (None, "stored", "own", "none")
MISSING = ("error", "ignore")
# Missing points may raise the variance of a score's error by this factor. Beyond it there is none.
MOST_INFLATION = 10

TAKE_OWN = 'pass means="own" to fit that to these steps instead'
IGNORE_MISSING = (
    'Fill the gaps, or pass missing="ignore" to fit the modes to the points that have values'
)


def transform(f: DualSVD, x: Any, *, means: str | None, missing: str) -> Any:
    """Preprocess steps as those of a result were, and return σ V_s for them as a DataArray."""
    field = require_field(f, purpose="transform")
    _check_arguments(field, means=means, missing=missing)
    data = open_like(x, field, any_name=True)
    if means in ("own", "none"):
        new_steps = NewSteps.on_any_clock(data, _without_fit(field))
    else:
        new_steps = _under_stored_fit(data, field)
        _warn_of_unused_bounds(new_steps)
    with watched(data.X.origin):
        try:
            scores = _scores(f, new_steps, means=means, missing=missing)
        except InputError:  # Empty steps get NaN. Looking for them takes a read, so it waits.
            is_empty = data.are_empty(field.grids, np.arange(len(data)))
            if is_empty.all() or not is_empty.any():
                raise
            of_others = _scores(f, new_steps.without(is_empty), means=means, missing=missing)
            scores = np.full((len(data), f.rank), np.nan, of_others.dtype)
            scores[~is_empty] = of_others
    return _labelled(scores, field, data=data, time_axis=new_steps.time_axis())


def _check_arguments(field: Field, *, means: str | None, missing: str) -> None:
    if means not in MEANS:
        raise InputError(f"means must be 'stored', 'own' or 'none', but is {means!r}")
    if missing not in MISSING:
        raise InputError(f"missing must be 'error' or 'ignore', but is {missing!r}")
    if means == "own" and not field.options.centered:
        raise InputError(
            "no means were taken off the result's field, so it is not known which these steps "
            'should lose: take them off yourself, and leave out means="own"'
        )


def _without_fit(field: Field) -> Field:
    """A field whose rows are scaled as those of another, but which has nothing taken off them."""
    preprocessor = replace(
        field.preprocessor,
        options=replace(field.options, center=False, anomalies=None, detrend=False),
        functions=TimeFunctions(),
        coefficients=None,
    )
    return replace(field, preprocessor=preprocessor)


def _under_stored_fit(data: FieldData, field: Field) -> NewSteps:
    """Place steps in the time of a field, as far as its fit needs that."""
    options = field.options
    if options.anomalies == "run" and field.time_axis.pool:
        raise InputError(f"the mean of each member was taken off: {TAKE_OWN}")
    calendars = [calendar_of(times) for times in (data.first.times, field.time_axis.times) if times]
    counts_other_days = options.anomalies == "dayofyear" and "360_day" in calendars
    if not (options.detrend or options.anomalies == "run" or counts_other_days):
        return NewSteps.on_any_clock(data, field)
    try:
        new_steps = NewSteps.of(data, field)
    except InputError as error:
        raise InputError(f"{error}. What was taken off goes by the time: {TAKE_OWN}") from None
    if options.detrend and (options.dt or not new_steps.time_axis().instants):
        raise InputError(
            f"a trend was taken off, and these steps have no times to place it by: {TAKE_OWN}"
        )
    return new_steps


def _warn_of_unused_bounds(new_steps: NewSteps) -> None:
    """Warn if steps are stamped at their ends, and so count for the next month, say."""
    group = new_steps.field.options.anomalies
    times = new_steps.data.first.times
    bounds = new_steps.data.first.bounds
    if group is None or group == "run" or times is None or bounds is None:
        return
    time_axis = new_steps.time_axis()
    if time_axis.bounds is not None or (times.values < bounds[:, 1]).all():
        return
    by_bounds = calendar_groups(instants(times, bounds), group)
    if not np.array_equal(by_bounds, time_axis.calendar_groups(group)):
        warn(
            f"these steps are stamped at their ends, in another {group} than their bounds give, "
            "and the result has no bounds: unless its steps are stamped so too, label these with "
            "the middles of their bounds",
            UserWarning,
        )


def _scores(f: DualSVD, new_steps: NewSteps, *, means: str | None, missing: str) -> Array:
    """The scores of steps that are not empty, as steps × modes."""
    if new_steps.field.options.anomalies == "run" and count_old(new_steps) < len(new_steps):
        raise InputError(
            f"the mean of each run was taken off, and these steps lie in none of them: {TAKE_OWN}"
        )
    scores = _projected(f, new_steps, missing=missing, needs_same_points=means == "own")
    if means == "own":
        # The scores are linear in the values, so the fit can be taken off the scores.
        F = _own_functions(new_steps, options=require_field(f, purpose="transform").options)
        scores -= F @ (np.linalg.pinv(F) @ scores)
    elif means != "stored":
        _warn_of_offset(f, new_steps, scores, means=means)
    return scores


def _own_functions(new_steps: NewSteps, options: FieldOptions) -> Array:
    """The functions of time that the options of a field ask for, for new steps alone."""
    time_axis = new_steps.time_axis()
    times = time_axis.times
    by_run = options.anomalies == "run"
    # On a clock of their own the steps were only counted. That will do for runs that start again.
    if times and time_axis.instants and not options.dt and (is_rising(times) or not by_run):
        elapsed = elapsed_since_first(times, time_axis.bounds)
        if by_run and options.max_step:
            elapsed = elapsed * _length_in(time_axis.unit, of=counted_unit(times))
        time_axis = replace(time_axis, elapsed=elapsed)
    if by_run and options.max_step:
        breaks = find_breaks(
            time_axis.elapsed,
            options=options,
            known=new_steps.data.run_starts(),
            unit=time_axis.unit,
            first_new=len(time_axis),
        )
        time_axis = replace(time_axis, breaks=breaks)

    time_axis = time_axis.restarted()
    trend_span = float(np.ptp(time_axis.elapsed)) if options.detrend else None
    functions = TimeFunctions(anomalies=options.anomalies, trend_span=trend_span)
    functions = functions.extended(time_axis)
    if len(functions) >= len(time_axis):
        raise InputError(
            f"{counted(len(time_axis), 'step')} cannot give their own means, which would leave "
            'nothing of them: pass a longer record, or anomalies with means="none"'
        )
    functions.warn_of_lone_steps(time_axis)
    return functions.at(time_axis)


def _length_in(unit: str | None, *, of: str | None) -> float:
    """How long the new steps' unit of time is in that of the result, which `max_step` has."""
    if of == unit:
        return 1.0
    seconds = seconds_in(of)
    unit_seconds = seconds_in(unit)
    if not (seconds and unit_seconds):
        raise InputError(
            f"the runs are found by max_step in {unit or 'no unit'}, and these times are in "
            f"{of or 'no unit'}: convert them"
        )
    return seconds / unit_seconds


def _projected(f: DualSVD, new_steps: NewSteps, *, missing: str, needs_same_points: bool) -> Array:
    """Fit the maps to each step by least squares, and return the factors as steps × modes."""
    time_axis = new_steps.time_axis()
    A_s = new_steps.preprocess(slice(0, len(new_steps)), time_axis=time_axis, fill_from=0)
    if missing == "error":
        try:
            return np.array(inner_products(f.U.standard, A_s).conj().T)
        except NotFiniteError:  # which names the fault that some task has met first
            (matrix,) = block_matrices(A_s)
            row = first_faulty_row(matrix, lazy=dask.is_dask_collection(A_s))
            point = int(np.flatnonzero(new_steps.field.preprocessor.valid)[row])
            raise new_steps.data.fault_error(point, new_from=0, for_gap=IGNORE_MISSING) from None

    products, lost, counts = products_over_present_rows(f.U.standard, A_s)
    if needs_same_points and (np.ptp(counts) or not np.allclose(lost, lost[0], atol=0)):
        raise InputError(
            'means="own" needs the same points at every step, and some come and go: take their '
            'means off yourself, and pass means="none"'
        )
    return _least_squares(products, lost).conj().astype(np.result_type(f.U.dtype, A_s.dtype))


def _least_squares(products: Array, lost: Array) -> Array:
    """Solve the normal equations of each step. A score that they leave too unsure is NaN."""
    values, vectors = np.linalg.eigh(np.eye(products.shape[1]) - lost)
    values = values.clip(min=np.finfo(np.float32).eps)  # U may be orthonormal only so far
    inverses = (vectors / values[:, None, :]) @ vectors.conj().swapaxes(1, 2)
    scores: Array = np.einsum("tjk,tk->tj", inverses, products)
    is_unsure = np.einsum("tjj->tj", inverses).real > MOST_INFLATION
    if is_unsure.any():
        modes = np.flatnonzero(is_unsure.any(axis=0)).tolist()
        steps = counted(int(is_unsure.any(axis=1).sum()), "step")
        warn(
            f"at {steps}, the points that have values show too little of {mode_list(modes)}: "
            "those scores are NaN",
            UserWarning,
        )
    return np.where(is_unsure, np.nan, scores)


def _warn_of_offset(f: DualSVD, new_steps: NewSteps, scores: Array, *, means: str | None) -> None:
    field = require_field(f, purpose="transform")
    time_axis = new_steps.time_axis()
    functions = new_steps.field.preprocessor.functions
    offset = implausible_offset(
        scores,
        time_axis,
        groups=functions.group_of_steps(time_axis) if functions.anomalies else None,
        own_scores=np.asarray(f.V.standard) * f.S.standard,
        field=field,
    )
    if offset is None:
        return
    if not field.options.centered:
        advice = (
            "Nothing was taken off the result's field: prepare these steps as that was. If the "
            'shift is real, pass means="stored"'
        )
    elif means == "none":
        advice = 'If they are not anomalies, leave out means="none"'
    else:
        advice = (
            'If they are anomalies already, pass means="none". If they are a record with a bias, '
            'such as a model\'s, pass means="own". If the shift is real, pass means="stored"'
        )
    warn(
        f"these steps lie {offset.deviations:,.1f} standard deviations from the result's own in "
        f"mode {offset.mode}, which is more than its record explains. {advice}",
        UserWarning,
    )


def _labelled(scores: Array, field: Field, *, data: FieldData, time_axis: TimeAxis) -> Any:
    """Label scores as their input is, and not in the units of the result."""
    import xarray as xr

    as_given = replace(
        time_axis.restarted(), dim=data.first.time_dim, coordinates=data.time_coordinates()
    )
    mode = field.free_name("mode")
    return xr.DataArray(
        scores,
        coords={**as_given.to_xarray(), mode: np.arange(scores.shape[1])},
        dims=(as_given.dim, mode),
        name="score",
        attrs={"units": field.singular_units} if field.singular_units else {},
    )
