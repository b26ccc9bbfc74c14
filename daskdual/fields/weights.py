"""The weight of each point of a field."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, same_values
from daskdual.errors import InputError
from daskdual.fields.axes import latitude
from daskdual.readers.labelled import as_labelled
from daskdual.readers.variables import Coordinate, Labelled


def point_weights(
    weights: Any,
    space: tuple[str, ...],
    grid: tuple[int, ...],
    coordinates: Mapping[str, Coordinate],
) -> Array:
    """Weights over the whole grid. Labelled ones are matched to it by their dimensions."""
    if isinstance(weights, str):
        weights = _cosines(weights, coordinates)
    if isinstance(weights, Coordinate):
        weights = Labelled(weights.values, dims=weights.dims)
    field = weights if isinstance(weights, Labelled) else as_labelled(weights)
    values = np.asarray(field.data)
    if values.dtype.kind not in "biuf":
        raise InputError(f"weights must be real numbers, but are {values.dtype}")
    if field.dims:
        if not set(field.dims) <= set(space):
            raise InputError(f"the weights lie over {field.dims}, but the field's space is {space}")
        for dim in set(field.dims) & set(field.coordinates) & set(coordinates):
            if not same_values(field.coordinates[dim].values, coordinates[dim].values):
                raise InputError(
                    f"the weights and the field differ in {dim!r}: put them on one grid"
                )
        values = values.transpose([field.dims.index(dim) for dim in space if dim in field.dims])
        values = values[tuple(slice(None) if dim in field.dims else None for dim in space)]
    values = np.where(np.isnan(values), 0, values).astype(float)  # areas are often missing on land
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("weights must be finite, and none negative")
    try:
        return np.broadcast_to(values, grid)
    except ValueError:
        raise InputError(
            f"weights of shape {values.shape} do not fit a grid of shape {grid}"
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
