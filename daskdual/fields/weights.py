"""The weight of each point of a field, and the mask."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, same_values
from daskdual.errors import InputError
from daskdual.fields.axes import latitude
from daskdual.fields.labels import Labels, compact
from daskdual.preparing.weights import PointWeights
from daskdual.readers.labelled import as_labelled
from daskdual.readers.variables import Coordinate, Labelled


def point_weights(
    weights: Any,
    space: tuple[str, ...],
    grid: tuple[int, ...],
    coordinates: Mapping[str, Coordinate],
    what: str = "weights",
) -> Array:
    """Weights, or a mask, over the whole grid. Labelled ones are matched to it by dimensions."""
    if isinstance(weights, str):
        weights = _cosines(weights, coordinates)
    if isinstance(weights, Coordinate):
        weights = Labelled(weights.values, dims=weights.dims)
    field = weights if isinstance(weights, Labelled) else as_labelled(weights)
    values = np.asarray(field.data)
    if values.dtype.kind not in "biuf":
        raise InputError(f"the {what} must be real numbers, and not {values.dtype}")
    extra = [j for j, dim in enumerate(field.dims or ()) if dim not in space]
    if field.dims and all(values.shape[j] == 1 for j in extra):  # such as a time of one step
        values = values.squeeze(tuple(extra))
        field = replace(field, dims=tuple(dim for dim in field.dims if dim in space))
    if field.dims:
        if not set(field.dims) <= set(space):
            raise InputError(f"the {what} must lie over the space {space}, not {field.dims}")
        for dim in set(field.dims) & set(field.coordinates) & set(coordinates):
            if not same_values(field.coordinates[dim].values, coordinates[dim].values):
                raise InputError(
                    f"the {what} and the field differ in {dim!r}: put them on one grid"
                )
        values = values.transpose([field.dims.index(dim) for dim in space if dim in field.dims])
        values = values[tuple(slice(None) if dim in field.dims else None for dim in space)]
    values = np.where(np.isnan(values), 0, values)  # areas are often missing on land
    values = values != 0 if what == "mask" else values.astype(float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("weights must be finite, and none negative")
    try:
        return np.broadcast_to(values, grid)
    except ValueError:
        raise InputError(
            f"the {what}, of shape {values.shape}, must fit a grid of shape {grid}"
        ) from None


def _cosines(name: str, coordinates: Mapping[str, Coordinate]) -> Coordinate:
    if name in coordinates:
        return coordinates[name]
    if name != "coslat":
        raise InputError(
            f'weights must be an array, a coordinate\'s name or "coslat", but are {name!r}'
        )
    if c := latitude(coordinates):
        radians = str(c.attributes.get("units")).startswith("rad")
        angles = c.values.astype(float) if radians else np.radians(c.values, dtype=float)
        return c._replace(values=np.cos(angles).round(15))  # exactly 0 at the poles
    raise InputError(
        '"coslat" needs a latitude coordinate, and the field has no fixed one: pass weights'
    )


def weights_of(labels: Labels) -> PointWeights | None:
    """Those of all the variables, with 0 where a point is not valid. None if all are 1."""
    grids = [
        (x.valid.shape, np.ones(1) if x.weights is None else compact(x.weights), compact(x.valid))
        for x in (labels, *labels.others)
    ]
    return PointWeights(grids) if any((w != 1).any() or not v.all() for _, w, v in grids) else None
