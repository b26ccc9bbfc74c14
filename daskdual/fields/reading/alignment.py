"""Put labelled values in the order of a grid: weights, masks, and further steps of a field.

Dimensions are matched by their names or else by their coordinates, and points by their
coordinates. What cannot be matched stays as it is, for the caller to refuse.

xarray matches equal labels, or the nearest ones along a sorted axis. That misses a longitude that
counts from another meridian, and rounded labels that lie in no order.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from daskdual.arrays.parts import COORDINATE_ROUNDING, Array, same_values
from daskdual.fields.axes import is_numeric, latitude, longitude
from daskdual.fields.grid import Grid
from daskdual.fields.places import FULL_CIRCLE
from daskdual.fields.reading.variable import taken
from daskdual.readers.variables import TABLE_DIMS, UNNAMED_DIM, Coordinate, LabelledArray


def aligned(array: LabelledArray, grid: Grid, *, apart: Collection[str] = ()) -> LabelledArray:
    """An array under the names of a grid, with its points and its axes in the grid's order.

    The dimensions that are `apart`, such as time, keep their names and their places.
    """
    if not array.dims or not grid.has_named_dims:
        return array
    array = _renamed(array, _names_in_grid(array, grid, apart=apart))
    for dim in grid.dims:
        own = array.coordinates.get(dim)
        wanted = grid.coordinates.get(dim)
        if own and wanted and own.dims == (dim,) and not same_values(own.values, wanted.values):
            indices = indices_of(wanted, among=own, name=dim)
            if indices is not None:
                array = _at_points(array, dim, indices, coordinate=wanted)
    return _transposed(array, grid)


def _names_in_grid(array: LabelledArray, grid: Grid, *, apart: Collection[str]) -> dict[str, str]:
    """The name that the grid has for each dimension or coordinate that it calls otherwise."""
    dims = array.dims or ()
    known = {*grid.dims, *grid.coordinates}
    names = {
        label: grid.own_name(label)
        for label in (*dims, *array.coordinates)
        if grid.own_name(label) in known
    }
    for dim in dims:
        if dim in names or dim in grid.dims or dim in apart:
            continue
        free = [other for other in grid.dims if other not in (*dims, *names.values())]
        fitting = [other for other in free if _is_same_axis(array, dim, grid, other)]
        if len(fitting) == 1:
            names[dim] = fitting[0]
    return names


def _is_same_axis(array: LabelledArray, dim: str, grid: Grid, other: str) -> bool:
    own = array.coordinates.get(dim)
    wanted = grid.coordinates.get(other)
    if own is None or wanted is None or own.dims != (dim,):
        return False
    if is_numeric(own) and dim not in TABLE_DIMS:
        # Numbers alone prove nothing: two different axes may both count from zero.
        roles = [
            (bool(role({dim: own})), bool(role({other: wanted}))) for role in (latitude, longitude)
        ]
        if (True, True) not in roles:
            return False
    return indices_of(wanted, among=own, name=other) is not None


def _renamed(array: LabelledArray, names: dict[str, str]) -> LabelledArray:
    def renamed(labels: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(names.get(label, label) for label in labels)

    coordinates = {
        names.get(name, name): coordinate._replace(dims=renamed(coordinate.dims))
        for name, coordinate in array.coordinates.items()
    }
    return replace(array, dims=renamed(array.dims or ()), coordinates=coordinates)


def indices_of(wanted: Coordinate, *, among: Coordinate, name: str) -> Array | None:
    """Where each value of a coordinate lies in another, or None unless each is there just once."""
    if is_numeric(wanted) != is_numeric(among) or wanted.values.ndim != 1:
        return None
    sought = wanted.values
    offered = among.values
    if is_numeric(wanted):
        sought = sought.astype(float)
        offered = offered.astype(float)
        if longitude({name: wanted}) and wanted.attributes.get("units", "deg").startswith("deg"):
            # Longitudes may count from another meridian.
            west = sought.min() - COORDINATE_ROUNDING * FULL_CIRCLE
            offered = west + (offered - west) % FULL_CIRCLE
    if len(np.unique(sought)) < len(sought) or len(np.unique(offered)) < len(offered):
        return None

    order = np.argsort(offered)
    ascending = offered[order]
    borders = (ascending[:-1] + ascending[1:]) / 2 if is_numeric(wanted) else ascending[:-1]
    indices: Array = order[np.searchsorted(borders, sought)]
    return indices if same_values(sought, offered[indices]) else None


def _at_points(
    array: LabelledArray, dim: str, indices: Array, *, coordinate: Coordinate
) -> LabelledArray:
    axis = (array.dims or ()).index(dim)
    coordinates = {name: taken(each, dim, indices) for name, each in array.coordinates.items()}
    return replace(
        array,
        data=array.array()[(slice(None),) * axis + (indices,)],
        coordinates={**coordinates, dim: coordinate},
    )


def _transposed(array: LabelledArray, grid: Grid) -> LabelledArray:
    """Sort the axes that the grid has, among the places that they take."""
    dims = array.dims or ()
    in_order = iter([dim for dim in grid.dims if dim in dims])
    new_dims = tuple(next(in_order) if dim in grid.dims else dim for dim in dims)
    coordinates = dict(array.coordinates)
    for name, coordinate in array.coordinates.items():
        wanted = grid.coordinates.get(name, coordinate).dims
        if wanted != coordinate.dims and sorted(wanted) == sorted(coordinate.dims):
            values = coordinate.values.transpose([coordinate.dims.index(dim) for dim in wanted])
            coordinates[name] = coordinate._replace(dims=wanted, values=values)
    data = array.data
    if new_dims != dims:
        data = array.array().transpose([dims.index(dim) for dim in new_dims])
    return replace(array, data=data, dims=new_dims, coordinates=coordinates)


def has_named_dims(array: LabelledArray) -> bool:
    """Whether an array names any of its axes."""
    return any(not dim.startswith(UNNAMED_DIM) for dim in array.dims or ())
