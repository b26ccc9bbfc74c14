"""A decomposition as xarray objects: its factors on the field's grid, and the field rebuilt."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual import Table, table_of
from daskdual.dual.labels import as_text, levels_of, plain_labels
from daskdual.engine.sources.source import tile_bytes
from daskdual.errors import InputError
from daskdual.fields.axes import MEMBER_NAMES, is_numeric, time_score
from daskdual.fields.correlation import correlations
from daskdual.fields.field import Field, field_of
from daskdual.fields.grid import Grid
from daskdual.fields.responses import responses_of
from daskdual.fields.time_axis import TimeAxis, xarray_coordinates
from daskdual.readers.coordinates import DATE_ATTRIBUTES
from daskdual.readers.variables import Coordinate
from daskdual.result import DualSVD

PARTS = ("standard", "infinitesimal")
PLACING = ("grid_mapping", "space_units", "affine_code")  # among the attributes of a grid
NO_VARIANCE = 1e-30  # keeps the correlation of a constant course from being 0 / 0
EFFECTIVE_STEPS_DIGITS = 2  # after the point; the estimate is no better than that
# The names of a dimension whose numbers only tell its entries apart.
UNORDERED = re.compile(
    rf"({'|'.join(MEMBER_NAMES)}|ensemble|ens|model|subject|sample)s?(_id)?", re.IGNORECASE
)


def to_dataset(f: DualSVD) -> Any:
    """Collect the factors of a result, and what is known of each mode, in an `xarray.Dataset`."""
    field = field_of(f)
    mode = _mode_dim(field)
    if rotation := f.parameters.get("rotation"):  # whose factors are no singular vectors
        rotated = _patterns_and_courses(f, field)
        rotated["variance_fraction"] = mode, f.variance_fraction
        return _labelled(rotated, f, attributes={"rotation": rotation})
    column = field.time_axis.dim if field else "column"

    variables: dict[str, Any] = {}
    for part in PARTS:
        U, S, V = (getattr(factor, part) for factor in f)
        if field:
            variables |= _maps(f"U_{part}", partial(field.to_maps, U), field)
        else:
            variables[f"U_{part}"] = ("row", mode), U
        variables[f"S_{part}"] = mode, S, _units_attribute(_units_of_S(field, part))
        variables[f"V_{part}"] = (column, mode), V
    for name in ("variance_fraction", "residuals", "separated"):
        variables[name] = mode, getattr(f, name)

    if field:
        steps = effective_steps(f.V.standard, field.time_axis)
        variables |= _patterns_and_courses(f, field)
        variables["effective_steps"] = mode, steps
        variables["sampling_error"] = mode, sampling_errors(f.variance_fraction, steps)
        if responses := responses_of(f, field):
            on_grid = partial(field.to_maps, responses.patterns)
            variables |= _maps("pattern_infinitesimal", on_grid, field, has_units=True)
            variables["course_infinitesimal"] = (column, mode), responses.courses
    elif table := table_of(f):
        variables |= {name: ("column", part) for name, part in table.vectors().items()}
    attributes = {"form": f.form, "re1": f.errors.re1, "re2": f.errors.re2}
    return _labelled(variables, f, attributes=attributes)


def _mode_dim(field: Field | None) -> str:
    return field.free_name("mode") if field else "mode"


def _labelled(variables: dict[str, Any], f: DualSVD, *, attributes: dict[str, Any]) -> Any:
    """A Dataset of some variables, with the coordinates and the attributes of a result."""
    import xarray as xr

    field = field_of(f)
    coordinates = {_mode_dim(field): np.arange(f.rank)}
    if field:
        variables = {field.free_name(name): variable for name, variable in variables.items()}
        coordinates |= _times_with_bounds(field)
        for grid in field.grids:
            coordinates |= _grid_coordinates(grid, field)
        attributes |= _field_attributes(field)
    elif table := table_of(f):
        coordinates |= _table_coordinates(table)
        attributes["filled"] = table.filled or None
    attributes["updates"] = f._quality.updates or None
    known = {name: item for name, item in attributes.items() if item is not None}
    dataset = xr.Dataset(variables, coords=coordinates, attrs=known)
    return field.time_axis.unstack(dataset) if field else dataset


def _table_coordinates(table: Table) -> dict[str, Any]:
    """The labels of a table, with a coordinate for each level. Lazy ones are computed."""
    coordinates = {}
    for dim, labels in (("row", table.rows), ("column", table.columns)):
        for name, level in ({} if labels is None else levels_of(labels, dim)).items():
            values = plain_labels(level)
            attributes = {} if level.name is None else {"long_name": str(level.name)}
            coordinates[name] = dim, as_text(level) if values is None else values, attributes
    return coordinates


def _maps(
    name: str, maps_on: Callable[[Grid], Part], field: Field, *, has_units: bool = False
) -> dict[str, Any]:
    """One variable of a Dataset for each grid. With several, each name ends in that of its grid."""
    variables = {}
    for grid in field.grids:
        full_name = f"{name}_{grid.name}" if len(field.grids) > 1 else name
        attributes = _place_attributes(grid, field)
        if has_units:
            attributes |= _units_attribute(grid.units)
        variables[full_name] = (_mode_dim(field), *grid.dims), maps_on(grid), attributes
    return variables


def _times_with_bounds(field: Field) -> dict[str, Any]:
    time_axis = field.time_axis
    coordinates = time_axis.to_xarray()
    if time_axis.times and time_axis.bounds is not None:
        name = field.free_name(f"{time_axis.dim}_bounds")
        dims = time_axis.dim, field.free_name("start_and_end")
        units = {
            key: item for key, item in time_axis.times.attributes.items() if key in DATE_ATTRIBUTES
        }
        bounds = Coordinate(dims=dims, values=time_axis.bounds, attributes=units)
        coordinates |= xarray_coordinates({name: bounds})
        coordinates[time_axis.dim].attrs["bounds"] = name
    return coordinates


def _grid_coordinates(grid: Grid, field: Field) -> dict[str, Any]:
    """The coordinates of a variable, with its projection and the levels that all of them share."""
    coordinates = xarray_coordinates(grid.coordinates)
    for name, attributes in grid.mappings.items():
        coordinates[name] = (), np.int32(0), dict(attributes)
    for name in _shared_levels(field):
        coordinates[name] = (), grid.levels[name], dict(grid.scalars.get(name, {}))
    return coordinates


def _shared_levels(field: Field) -> list[str]:
    return [
        name
        for name, level in field.grids[0].levels.items()
        if all(grid.levels.get(name) == level for grid in field.grids)
    ]


def _place_attributes(grid: Grid, field: Field) -> dict[str, Any]:
    """What places the maps of a variable in the world, and cannot be a coordinate."""
    attributes = {key: grid.attributes[key] for key in PLACING if key in grid.attributes}
    if grid.affine is not None:
        attributes["affine"] = grid.affine.ravel().tolist()
    for name in grid.levels.keys() - _shared_levels(field):
        units = grid.scalars.get(name, {}).get("units", "")
        attributes[name] = f"{grid.levels[name]} {units}".strip()
    return attributes


def _patterns_and_courses(f: DualSVD, field: Field | None) -> dict[str, Any]:
    """Each mode as a map in the field's units, times a course whose mean square is 1."""
    root_of_steps = math.sqrt(f.shape[1])
    patterns = f.U.standard * (f.S.standard / root_of_steps)
    courses = f.V.standard * root_of_steps
    mode = _mode_dim(field)
    if field is None:
        return {"pattern": (("row", mode), patterns), "course": (("column", mode), courses)}
    variables = _maps("pattern", partial(field.to_maps, patterns), field, has_units=True)
    variables["course"] = (field.time_axis.dim, mode), courses
    if (by_row := correlations(f, field.preprocessor)) is not None:
        rows_of = field.preprocessor.rows_of
        variables |= _maps("correlation", lambda grid: grid.to_maps(by_row[rows_of(grid)]), field)
    return variables


def _field_attributes(field: Field) -> dict[str, Any]:
    return {
        "variable": ", ".join(grid.name for grid in field.grids if grid.name) or None,
        "time_unit": field.time_unit,
        "scheme": field.options.scheme if field.infinitesimal == "time" else None,
        "preparation": "; ".join(text for _, text in field.describe()),
        "filled": field.filled if field.options.fills_gaps else None,
    }


def effective_steps(V: Part, time_axis: TimeAxis) -> Part:
    """How many independent steps each course is worth for its variance, if it is red noise.

    That is n (1 − ρ²) / (1 + ρ²), where ρ is the correlation of one step with the next. Steps
    that have no order, such as the models of an ensemble, all count.
    """
    if _has_no_order(time_axis):
        return np.full(V.shape[1], float(len(V)))
    V = V - V.mean(axis=0)
    follows = np.isin(np.arange(1, len(V)), time_axis.member_starts, invert=True)
    covariance = (V[1:] * V[:-1].conj() * follows[:, None]).sum(axis=0)
    variance = (abs(V) ** 2).sum(axis=0)
    rho_squared = abs(covariance / (variance + NO_VARIANCE)) ** 2
    steps = len(V) * (1 - rho_squared) / (1 + rho_squared)
    return np.maximum(steps, 1).round(EFFECTIVE_STEPS_DIGITS)


def _has_no_order(time_axis: TimeAxis) -> bool:
    """Whether the steps are labelled by words, are members, or do not follow in time."""
    if not time_axis.is_rising:
        return True
    labels = time_axis.times
    if labels is None:
        return bool(UNORDERED.fullmatch(time_axis.dim))
    if time_axis.unit == "steps" and not is_numeric(labels):  # which were only counted
        return True
    names = time_axis.dim, labels.attributes.get("standard_name", "")
    is_member = any(UNORDERED.fullmatch(name) for name in names)
    return not time_score(time_axis.dim, labels) and (is_member or not is_numeric(labels))


def sampling_errors(variance_fraction: Array, steps: Part) -> Part:
    """North's rule for the error of each mode's share of the variance, from its effective steps."""
    return (2 / steps) ** 0.5 * variance_fraction


def to_field(f: DualSVD, modes: Any) -> Any:
    """Rebuild the field from some modes of a result, lazily, with its preprocessing undone."""
    chosen = chosen_modes(modes, rank=f.rank)
    U = da.asarray(f.U.standard)[:, chosen].rechunk({1: -1}) * f.S.standard[chosen]
    # One chunk of U and a range of steps make a tile, however long the record.
    steps_in_tile = max(1, tile_bytes() // (U.chunksize[0] * U.dtype.itemsize))
    V = da.asarray(f.V.standard)[:, chosen].rechunk((steps_in_tile, -1))
    rebuilt = label_matrix(U @ V.conj().T, field_of(f), with_fit=True)
    if table := table_of(f):
        if table.deviations is not None:
            rebuilt = rebuilt * table.deviations.standard
        if table.means is not None:
            rebuilt = rebuilt + table.means.standard
        return rebuilt.assign_coords(_table_coordinates(table))
    return rebuilt


def chosen_modes(modes: Any, rank: int) -> Array:
    """The numbers of the modes that the argument of `to_field` stands for."""
    every_mode = np.arange(rank)
    if modes is None:
        return every_mode
    if isinstance(modes, int | np.integer):
        if 0 <= modes <= rank:
            return every_mode[:modes]
    else:
        with suppress(IndexError, TypeError, ValueError):
            chosen: Array = every_mode[modes]
            if chosen.ndim == 1 and len(set(chosen)) == len(chosen):
                return chosen
    raise InputError(
        f"modes must be how many of the {rank} to take, or a list of different ones counted "
        f"from 0, but is {modes!r}"
    )


def label_matrix(matrix: Part, field: Field | None, *, with_fit: bool) -> Any:
    """Lay a matrix like A_s out over time and space, in the field's own units.

    `with_fit` puts back what was taken off each point. Several variables give a Dataset.
    """
    import xarray as xr

    if field is None:
        return xr.DataArray(matrix, dims=("row", "column"))
    times = field.time_axis.to_xarray()

    def variable(grid: Grid) -> Any:
        attributes = _place_attributes(grid, field) | _units_attribute(grid.units)
        if with_fit:
            maps = grid.to_maps(field.preprocessor.invert(matrix, grid, field.time_axis))
            maps = _with_constant_points(maps, grid, field)
            attributes = {**grid.attributes, **attributes}
        else:
            maps = grid.to_maps(field.preprocessor.unscale(matrix, grid))
        stacked = xr.DataArray(
            maps,
            coords=times | _grid_coordinates(grid, field),
            dims=(field.time_axis.dim, *grid.dims),
            name=grid.name,
            attrs=attributes,
        )
        return field.time_axis.unstack(stacked)

    if len(field.grids) == 1:
        return variable(field.grids[0])
    return xr.Dataset({grid.name: variable(grid) for grid in field.grids})


def _with_constant_points(maps: da.Array, grid: Grid, field: Field) -> Part:
    """Give the points that standardising has left out their fit, which is all there is to them."""
    preprocessor = field.preprocessor
    if preprocessor.constants is None:
        return maps
    points, coefficients = preprocessor.constants.within(preprocessor.points_of(grid))
    if not len(points):
        return maps
    is_constant = np.zeros(grid.shape, bool)
    is_constant.flat[points] = True
    # A group that only an update has seen gets the level of the first group.
    functions = field.time_functions()[:, : coefficients.shape[1]]
    points_in_tile = max(1, tile_bytes() // (maps.chunksize[0] * coefficients.itemsize))
    fit = da.from_array(coefficients, chunks=(points_in_tile, -1)) @ da.from_array(
        functions.T, chunks=(-1, maps.chunks[0])
    )
    constant_maps = replace(grid, valid=is_constant).to_maps(fit.astype(maps.dtype))
    return da.where(is_constant, constant_maps, maps)


def _units_of_S(field: Field | None, part: str) -> str | None:
    if field is None or field.singular_units is None:
        return None
    if part == "standard" or field.infinitesimal == "change":
        return field.singular_units
    return f"{field.singular_units} / {field.time_unit}" if field.time_unit else None


def _units_attribute(units: str | None) -> dict[str, str]:
    return {"units": units} if units else {}
