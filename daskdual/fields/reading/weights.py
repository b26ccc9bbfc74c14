"""The options `weights` and `mask`, put on the grid of a variable."""

import os
import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.on_disk import packages_of
from daskdual.arrays.parts import Array, same_values
from daskdual.errors import InputError
from daskdual.fields.axes import latitude
from daskdual.fields.grid import Grid, same_affine
from daskdual.fields.options import FieldOptions
from daskdual.fields.places import broadcastable
from daskdual.fields.reading.alignment import aligned, has_named_dims
from daskdual.fields.reading.inputs import FieldInput
from daskdual.fields.reading.variable import FieldVariable
from daskdual.files.globs import matches
from daskdual.files.location import Location
from daskdual.readers.containers import LABELLING_PACKAGES, contents_of
from daskdual.readers.contents import Contents
from daskdual.readers.variables import Coordinate, LabelledArray

COSINE_DIGITS = 15  # that are kept, which makes the cosine exactly 0 at the poles


def weighted_grid(variable: FieldVariable, source: FieldInput, options: FieldOptions) -> Grid:
    """The grid of a variable of an input, with the weights and the mask of the options."""
    grid = variable.grid()
    weights = _open_option(options.weights, variable, source, what="weights")
    mask = _open_option(options.mask, variable, source, what="mask")
    if weights is not None:
        values = _on_grid(weights, grid, what="weights").astype(float)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("weights must be finite, and none negative")
        grid = replace(grid, weights=_broadcast(values, grid, what="weights"))
    if mask is not None:
        kept = _on_grid(mask, grid, what="mask") != 0
        grid = replace(grid, valid=_broadcast(kept, grid, what="mask"))
    return grid


def _open_option(
    option: Any, variable: FieldVariable, source: FieldInput, *, what: str
) -> LabelledArray | None:
    """The weights or the mask of one variable. A name is looked up in the input, or is a path."""
    if isinstance(option, Mapping) and is_by_variable(option):
        option = option.get(variable.array.name)
    if option is None:
        return None
    if isinstance(option, str):
        coordinate = variable.array.coordinates.get(option)
        if option == "coslat" and coordinate is None:
            coordinate = _cosines_of_latitude(variable.grid())
        if coordinate is not None:
            return LabelledArray(data=coordinate.values, dims=coordinate.dims)
        for piece in source.pieces:
            if name := _nearest_name(option, piece, beside=variable.array.name):
                return replace(piece, chosen=None).load(name)
    if isinstance(option, str | os.PathLike):
        place = Location.of(option, source.storage_options)
        if isinstance(option, str) and not re.search(r"[./\\]", option) and not place.exists():
            raise InputError(
                f"{source.pieces[0].place} has no variable {option!r}, and there is no such file: "
                f"as the {what}, pass an array, a path, or one of {source.pieces[0].listing()}"
            )
        option = matches(place)[0]
    contents = contents_of(option)
    if contents.chosen is not None:
        return contents.load(None)
    remedy = f"Save the {what} alone in a file or, in Python, pass that one array"
    return contents.load(
        contents.choice.only(None, place=contents.place, announce=True, remedy=remedy)
    )


def is_by_variable(option: Any) -> bool:
    """Whether weights or a mask are a dict by variable. A Dataset or an open file is none."""
    return isinstance(option, Mapping) and not packages_of(option) & LABELLING_PACKAGES


def _nearest_name(name: str, piece: Contents, *, beside: str | None) -> str | None:
    """The path of a variable, at the top of a piece or else in the group of another."""
    group = posixpath.dirname(beside or "")
    return piece.find(name) or piece.find(posixpath.join(group, name))


def _cosines_of_latitude(grid: Grid) -> Coordinate:
    coordinate = latitude(grid.coordinates)
    if coordinate is None:
        raise InputError(
            '"coslat" needs a latitude coordinate, and the field has no fixed one: '
            "pass weights as an array"
        )
    angles = coordinate.values.astype(float)
    if not str(coordinate.attributes.get("units")).startswith("rad"):
        angles = np.radians(angles)
    return coordinate._replace(values=np.cos(angles).round(COSINE_DIGITS))


def _on_grid(given: LabelledArray, grid: Grid, what: str) -> Array:
    """The values of weights or of a mask, with 0 for missing ones, in the order of a grid's axes.

    Labelled values are matched to the grid by their labels, and plain ones by position.
    """
    if given.data.dtype.kind not in "biuf":
        raise InputError(f"the {what} must be real numbers, and not {given.data.dtype}")
    if not same_affine(given.affine, grid.affine):
        raise InputError(f"the {what} and the image differ in their affine: resample the {what}")
    shares_names = bool(given.dims) and set(given.dims or ()) <= set(grid.dims)
    if shares_names or (has_named_dims(given) and grid.has_named_dims):
        values = _by_labels(aligned(given, grid), grid, what=what)
    else:
        values = np.asarray(given.array())
        if values.ndim > len(grid.dims):  # MATLAB has no vectors, but matrices of one column
            values = values.reshape(grid.shape) if _fits_squeezed(values, grid) else values
    return np.where(np.isnan(values), 0, values)  # areas are often missing on land


def _fits_squeezed(values: Array, grid: Grid) -> bool:
    return values.squeeze().shape == tuple(size for size in grid.shape if size > 1)


def _by_labels(given: LabelledArray, grid: Grid, *, what: str) -> Array:
    given_dims = given.dims or ()
    dims = tuple(dim for dim in given_dims if dim in grid.dims)
    for dim in dims:
        own = given.coordinates.get(dim)
        expected = grid.coordinates.get(dim)
        if own and expected and not same_values(own.values, expected.values):
            raise InputError(
                f"the {what} and the field differ in {dim!r}: put them on one grid, "
                f"with the {what} at every point of the field"
            )
    for name in given.coordinates.keys() & grid.coordinates.keys():
        if _is_reordered(given.coordinates[name].values, grid.coordinates[name].values):
            raise InputError(f"the {what} and the field differ in the order of {name!r}: sort one")

    # `xarray.open_mfdataset` repeats what is constant along time.
    repeated = given.array()
    once = repeated[tuple(slice(None) if dim in dims else slice(1) for dim in given_dims)]
    is_repeated = once.size == repeated.size or (
        dims and ((repeated == once) | (np.isnan(repeated) & np.isnan(once))).all()
    )
    if not is_repeated:
        raise InputError(f"the {what} must lie over the space {grid.dims}, not {given_dims}")
    values = np.asarray(once).squeeze(
        tuple(axis for axis, dim in enumerate(given_dims) if dim not in dims)
    )
    return broadcastable(values, dims, grid) if dims else values


def _is_reordered(own: Array, expected: Array) -> bool:
    if own.shape != expected.shape or same_values(own, expected):
        return False
    return same_values(np.sort(own, axis=None), np.sort(expected, axis=None))


def _broadcast(values: Array, grid: Grid, what: str) -> Array:
    try:
        return np.broadcast_to(values, grid.shape)
    except ValueError:
        raise InputError(
            f"the {what}, of shape {values.shape}, must fit a grid of shape {grid.shape}"
        ) from None
