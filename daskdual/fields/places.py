"""Where the points of a field lie."""

from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.fields.axes import latitude, longitude
from daskdual.fields.labels import Labels
from daskdual.readers.variables import Coordinate


class Position(NamedTuple):
    """One coordinate of every point. Its values broadcast over the grid."""

    name: str
    units: str | None
    values: Array
    attributes: dict[str, str]

    @property
    def axes(self) -> set[int]:
        """Those of the grid along which it changes."""
        return {j for j, length in enumerate(self.values.shape) if length > 1}


def _position(name: str, coordinate: Coordinate, labels: Labels) -> Position:
    dims, values, attributes = coordinate
    values = values.transpose([dims.index(dim) for dim in labels.space if dim in dims])
    values = values[tuple(slice(None) if dim in dims else None for dim in labels.space)]
    return Position(name, attributes.get("units"), values.astype(float), dict(attributes))


def _spatial(labels: Labels) -> dict[str, Coordinate]:
    return {
        name: c
        for name, c in labels.coordinates.items()
        if set(c.dims) <= set(labels.space) and c.values.dtype.kind in "iuf"
    }


def geography(labels: Labels) -> tuple[Position, Position] | None:
    """The longitude and the latitude in degrees, if the field has both."""
    spatial, found = _spatial(labels), []
    for angle in (longitude(spatial), latitude(spatial)):
        units = angle.attributes.get("units", "degrees").lower() if angle else ""
        if angle is None or not units.startswith(("deg", "rad")):
            return None
        place = _position(next(n for n, c in spatial.items() if c is angle), angle, labels)
        if units.startswith("rad"):
            place = place._replace(units="degrees", values=np.degrees(place.values))
        found.append(place)
    return found[0], found[1]


def along(labels: Labels, axis: int) -> Position:
    """An axis's own coordinate if it runs one way, once past any dateline, and else its index."""
    dim = labels.space[axis]
    if (own := _spatial(labels).get(dim)) and own.dims == (dim,):
        if longitude({dim: own}) and own.attributes.get("units", "deg").startswith("deg"):
            own = own._replace(values=np.unwrap(own.values.astype(float), period=360))
        steps = np.diff(own.values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return _position(dim, own, labels)
    size, units = 1.0, "index"
    if labels.affine is not None and axis < 3:
        size, units = float(np.linalg.norm(labels.affine[:3, axis])) or 1, "mm"
    index = Coordinate((dim,), size * np.arange(labels.valid.shape[axis]), {"units": units})
    return _position(dim, index, labels)


def mesh(labels: Labels) -> list[Position]:
    """The coordinates of points that lie along one axis in no order, or none if they do not."""
    if (angles := geography(labels)) and angles[0].axes == angles[1].axes:
        return list(angles) if len(angles[0].axes) == 1 else []
    spatial = _spatial(labels)
    named = [
        _position(name, c, labels)
        for axis in "xyz"
        for name, c in spatial.items()
        if axis in (name.lower(), c.attributes.get("axis", "").lower()) and len(c.dims) == 1
    ]
    named = [place for place in named if place.axes and place.axes == named[0].axes]
    return named if len(named) > 1 else []
