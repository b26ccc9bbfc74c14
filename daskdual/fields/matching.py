"""Match an input to a field that has been decomposed: its variables, its grids and its clock."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.fields.axes import is_rising
from daskdual.fields.dates import (
    counted_unit,
    exact_times,
    has_dates,
    in_units_of,
    units_of,
)
from daskdual.fields.durations import seconds_in
from daskdual.fields.field import Field
from daskdual.fields.grid import Grid
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.inputs import FieldInput
from daskdual.fields.reading.opening import Expected
from daskdual.fields.reading.text_dates import as_counts
from daskdual.fields.reading.times import (
    require_rising,
)
from daskdual.fields.reading.variable import FieldVariable
from daskdual.readers.variables import Coordinate

log = logging.getLogger("daskdual")


def open_like(
    x: Any, field: Field, *, options: FieldOptions | None = None, any_name: bool = False
) -> FieldData:
    """Open whatever `from_timeseries` takes, or one frame, on the grids of a field.

    Another grid and other units are refused. With `any_name`, the only variable of an input may
    stand for the only one of the field.
    """
    if field.options.centered:
        field.preprocessor.require_coefficients()
    options = options or replace(field.options, variable=[grid.name for grid in field.grids])
    data = open_on_grids(x, field, options=options, any_name=any_name)
    for variable, expected in zip(data.variables, field.grids, strict=True):
        grid = variable.grid()
        if field.time_axis.pool and len(grid.dims) > len(expected.dims):
            raise InputError(
                f"the result has pooled the members along {field.time_axis.pool.dim!r}, and takes "
                "further steps of one member at a time: select each in turn"
            )
        if difference := grid.difference(expected):
            raise InputError(
                f"{grid.name or 'the field'} is on another grid than the result: it differs "
                f"in {difference}. Convert it to match, or compute afresh"
            )
        if not any_name:
            _require_same_quantity(grid, expected)
    return data


def open_on_grids(x: Any, field: Field, *, options: FieldOptions, any_name: bool) -> FieldData:
    """Open an input, and put its points in the order of a field's, as far as their labels match."""
    source = FieldInput.open(x, options)
    if any_name and len(field.grids) == 1:
        (name, *_) = source.names
        if name and not any(piece.holds(name) for piece in source.pieces):
            source = replace(source, names=[None])
    if len(source.names) != len(field.grids):
        raise InputError(f"the result has one variable, and these are {source.names}: pass one")
    chosen = {piece.chosen for piece in source.pieces}
    if len(field.grids) > 1 and None not in chosen and not chosen.issuperset(source.names):
        raise InputError(f"the variables {source.names} are needed: pass an array of each name")

    time_axis = field.time_axis
    # The times may have been those of another coordinate than the dimension's own.
    aliases = [
        name
        for name, coordinate in time_axis.coordinates.items()
        if name != time_axis.dim and _is_same(as_counts(coordinate), time_axis.times)
    ]
    is_ensemble = options.members is not None
    axis = time_axis.pool.input_axis if time_axis.pool and is_ensemble else time_axis.input_axis
    like = [
        Expected(grid=grid, time_names=[*aliases, time_axis.dim], axis=axis) for grid in field.grids
    ]
    return FieldData.open(source, options, like=like)


def _require_same_quantity(grid: Grid, expected: Grid) -> None:
    """Refuse a variable that is known to be another. A mere change of its name is logged."""
    found, wanted = (each.attributes.get("standard_name") for each in (grid, expected))
    if found and wanted and found != wanted:
        raise InputError(
            f"these steps are of {found}, and the result is of {wanted}: pass that variable"
        )
    if grid.name and expected.name and grid.name != expected.name:
        log.warning("steps of %s are added to a result of %s", grid.name, expected.name)


def _is_same(coordinate: Coordinate, times: Coordinate | None) -> bool:
    if times is None or units_of(coordinate) != units_of(times):
        return False
    return np.array_equal(coordinate.values, times.values)


def in_time_units_of(field: Field, variable: FieldVariable) -> Coordinate | None:
    """Convert the times of a variable to the units of a field's own, if there are both."""
    reference = field.time_axis.times
    times = variable.times
    if times is None or reference is None:
        return None
    if has_dates(reference):
        times = as_counts(times, are_dates=True)
    if field.options.dt is None and (field.infinitesimal == "time" or field.options.max_step):
        require_rising(times, even_steps="since the result goes by its times")
    try:
        converted = reference._replace(values=in_units_of(times, reference))
        if name := shared_dates(field, variable):
            converted = reference._replace(values=_placed_by_dates(field, variable, name))
    except ValueError as error:
        raise InputError(f"the times cannot be compared with the result's ({error})") from None
    if converted.values.dtype.kind in "iu":  # unsigned times would wrap round when subtracted
        return converted._replace(values=exact_times(converted.values))
    return converted


def shared_dates(field: Field, variable: FieldVariable) -> str | None:
    """The coordinate of dates that a field and a variable both have, beside times that are none.

    The lead of a forecast starts again with each run, and only its valid time goes on.
    """
    reference = field.time_axis.times
    if reference is None or has_dates(reference) or not seconds_in(counted_unit(reference)):
        return None
    for name, own in variable.time_coordinates().items():
        known = field.time_axis.coordinates.get(name)
        if known and all(has_dates(each) and is_rising(each) for each in (own, known)):
            return name if seconds_in(counted_unit(known)) else None
    return None


def _placed_by_dates(field: Field, variable: FieldVariable, name: str) -> Array:
    """The times that steps with these dates have on the clock of a field."""
    known = field.time_axis.coordinates[name]
    reference = field.time_axis.coordinates[field.time_axis.dim]
    since_first = in_units_of(variable.array.coordinates[name], known) - known.values[0]
    seconds = since_first * (seconds_in(counted_unit(known)) or 1)
    return np.asarray(reference.values[0] + seconds / (seconds_in(counted_unit(reference)) or 1))
