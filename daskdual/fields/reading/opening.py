"""Open one variable of a field: find its time axis in each piece of the input, and join them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from daskdual.errors import InputError
from daskdual.fields.axes import space_dims, time_dims, time_score
from daskdual.fields.grid import Grid
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.alignment import aligned, has_named_dims
from daskdual.fields.reading.empty_steps import without_blank_records
from daskdual.fields.reading.file_dates import with_file_dates
from daskdual.fields.reading.inputs import are_remote
from daskdual.fields.reading.joining import join
from daskdual.fields.reading.members import pooled
from daskdual.fields.reading.points import with_leading_axis
from daskdual.fields.reading.times import with_times
from daskdual.fields.reading.variable import FieldVariable
from daskdual.files.guarded import guarded_read
from daskdual.files.location import Location
from daskdual.files.side_by_side import side_by_side
from daskdual.readers.contents import Contents
from daskdual.readers.series import Series, StepTimes, numbers_as_times, times_of
from daskdual.readers.variables import UNNAMED_DIM, LabelledArray
from daskdual.text.words import counted

log = logging.getLogger("daskdual")


class Expected(NamedTuple):
    """What a result knows of a variable, by which further steps of it are read."""

    grid: Grid
    time_names: Sequence[str]  # that its times may go by, the best first
    axis: int | None  # which axis was time, for an input without labels


def open_variable(
    pieces: Sequence[Contents], name: str | None, options: FieldOptions, *, like: Expected | None
) -> FieldVariable:
    """Open one variable of a field, from all the pieces of the input that hold it.

    A *frame* is one step without a time axis. Each of several pieces may be one, and so may the
    whole input if it is to be `like` a result.
    """
    time = options.time
    time_name = time if isinstance(time, str) else None
    if like and time is None:
        time_name = like.time_names[0]

    def load(piece: Contents) -> LabelledArray:
        is_first = piece is pieces[0]  # which speaks for all in the log
        if name and (series := piece.series(name)):
            return _joined_series(
                piece, series, name=name, time=time_name, options=options, announce=is_first
            )
        return piece.load(
            name, dimension=time_name, mask_invalid=options.mask_invalid, announce=is_first
        )

    arrays = side_by_side(load, pieces, remote=are_remote([piece.place for piece in pieces]))
    places = [
        str(piece.place) if isinstance(piece.place, Location) else f"item {number} of the list"
        for number, piece in enumerate(pieces)
    ]
    arrays = with_file_dates(
        arrays,
        places,
        time=time_name or time,
        grid_ndim=len(like.grid.dims) if like else None,
        needs_dates=not like and options.dt is None and options.needs_times,
    )
    is_known_name = bool(like) or any(_has_label(array, time_name) for array in arrays)
    variables = []
    for piece, array in zip(pieces, arrays, strict=True):
        time = options.time
        if is_known_name and isinstance(time, str) and _calls_time_otherwise(array, time):
            time = None
        if like:
            variable = _like_result(array, like, time=time)
        elif len(pieces) == 1:
            _require_space_and_time(array)
            variable = with_times(array, time)
        elif time is None and not array.dims:
            raise InputError(
                f"the axes of {piece.place} have no names: say which is time, with time="
            )
        else:
            variable = with_times(*_with_time_axis(array, time))
        if options.dt is None:
            variable = without_blank_records(variable)
        if isinstance(piece.place, Location):
            variable = replace(variable, files=((piece.place, variable.steps),))
        variables.append(variable)
    if options.members is not None:
        return pooled(variables, places, given=options.members, options=options)
    if len(variables) == 1:
        return variables[0]
    return join(variables, places, options=options)


def _joined_series(
    piece: Contents,
    series: Series,
    *,
    name: str,
    time: str | None,
    options: FieldOptions,
    announce: bool,
) -> LabelledArray:
    """Join the arrays of a series along a new first axis, as files of one frame each are joined."""
    if isinstance(options.time, int) and options.time != 0:
        raise InputError(
            f"each array of {name!r} in {piece.place} is one step, so time is the axis 0: pass that"
        )
    found = _times_of_series(piece, series, time=time, options=options)
    if announce and (unnumbered := piece.left_out_of(name)):
        log.warning(
            "%s in %s leaves out %s without a number that can be read, such as %s",
            name,
            piece.place,
            counted(len(unnumbered), "array"),
            unnumbered[0],
        )
    steps = []
    for number, path in enumerate(series):
        variable = piece.variables[path]
        # Without named axes it has no labels, and the search for them is slow among many arrays.
        holder = piece if variable.dims else replace(piece, variables={path: variable})
        array = replace(holder.load(path, mask_invalid=options.mask_invalid), name=name, store=None)
        if time_dims(array):  # it has times of its own
            steps.append(with_times(array, time))
            continue
        axes = range(1, array.data.ndim + 1)
        instant = found.times._replace(values=found.times.values[number, ...])
        frame = replace(
            array,
            dims=array.dims or tuple(f"{UNNAMED_DIM}{axis}" for axis in axes),
            coordinates={**array.coordinates, found.name: instant},
        )
        steps.append(FieldVariable(array=_with_time_axis(frame, found.name)[0], axis=0))
        if announce and number == 0:
            count = counted(len(series), "array")
            log.info("%s is read from %s, with %s for times", name, count, found.origin)
    places = [f"{path} in {piece.place}" for path in series]
    for step, place in zip(steps, places, strict=True):
        if step.grid_shape != steps[0].grid_shape:
            raise InputError(
                f"{place} and {places[0]} differ in shape, {step.grid_shape} against "
                f"{steps[0].grid_shape}: in Python, pass a list of the arrays that are steps"
            )
    return join(steps, places, options=options).array


def _times_of_series(
    piece: Contents, series: Series, *, time: str | None, options: FieldOptions
) -> StepTimes:
    """The times of the arrays of a series. Under `dt`, faulty ones give way to their numbers."""
    try:
        return guarded_read(piece.place, partial(times_of, name=time), series, piece.variables)
    except InputError:
        if options.dt is None:
            raise
        return numbers_as_times(series)


def _has_label(array: LabelledArray, name: str | None) -> bool:
    return name in (array.dims or ()) or name in array.coordinates


def _calls_time_otherwise(array: LabelledArray, name: str) -> bool:
    """Whether an array lacks a name for its time, and marks something else as time."""
    is_marked = any(time_score(label, each) for label, each in array.coordinates.items())
    return is_marked and not _has_label(array, name)


def _like_result(array: LabelledArray, like: Expected, time: int | str | None) -> FieldVariable:
    """Find the time axis of further steps of a variable, and put their points in its order."""
    grid = like.grid
    if not has_named_dims(array) and array.data.shape == grid.shape:
        scalars = {name: each for name, each in array.coordinates.items() if not each.dims}
        if not any(time_score(name, each) for name, each in scalars.items()):
            unlabelled = replace(array, dims=None, coordinates={})
            return FieldVariable(array=with_leading_axis(unlabelled), axis=0)
        array = replace(array, dims=grid.dims, coordinates=scalars)
    if time is None:
        time = _expected_time(array, like)
    if set(array.dims or ()) == set(grid.dims):  # a frame, whatever its dimensions are called
        array = replace(array, space=grid.dims)
    array, time = _with_time_axis(array, time)
    _require_space_and_time(array)
    variable = with_times(array, time)
    return replace(variable, array=aligned(variable.array, grid, apart=[variable.time_dim]))


def _expected_time(array: LabelledArray, like: Expected) -> int | str | None:
    """How to find time in further steps: by its old names, by its marks, or by what is left."""
    dims = array.dims or ()
    for name in like.time_names:
        if _has_label(array, name):
            return name
    if time_dims(array) or len(dims) == len(like.grid.dims):
        return None
    beside_grid = [dim for dim in dims if dim not in like.grid.dims]
    return beside_grid[0] if len(beside_grid) == 1 and like.grid.has_named_dims else like.axis


def _require_space_and_time(array: LabelledArray) -> None:
    shape = array.data.shape
    if 0 in shape:
        axis = shape.index(0)
        empty = array.dims[axis] if array.dims else axis
        raise InputError(f"the field is empty along its axis {empty}: check the selection")
    if len(shape) < 2:
        raise InputError(f"a field needs a time axis and a space axis, but the shape is {shape}")


def _with_time_axis(
    array: LabelledArray, time: int | str | None
) -> tuple[LabelledArray, int | str | None]:
    """Give a frame a time axis of one step, and return its name. Other arrays stay as they are."""
    dims = array.dims or ()
    coordinates = dict(array.coordinates)
    scalar_scores = {
        name: time_score(name, coordinate)
        for name, coordinate in coordinates.items()
        if not coordinate.dims
    }
    if time is None and not time_dims(array) and any(scalar_scores.values()):
        # Of two with the same score, "time" goes before "forecast_reference_time".
        time = max(scalar_scores, key=lambda name: (scalar_scores[name], -len(name)))

    is_all_space = bool(dims) and set(dims) <= space_dims(array) - set(time_dims(array))
    if isinstance(time, str) and time in scalar_scores:
        instant = coordinates[time]
        coordinates[time] = instant._replace(dims=(time,), values=instant.values.reshape(1))
    elif is_all_space and time in (None, "time", -1, len(dims)):
        time = "time"
    else:
        return array, time

    return with_leading_axis(replace(array, dims=(time, *dims), coordinates=coordinates)), time
