"""Which dimensions of a field are time and space: by what CF says of them, and only then by name.

cf-xarray does not take the units "… since …" for a mark of time, which is all that WRF gives.
"""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from daskdual.errors import InputError
from daskdual.readers.variables import Coordinate, Labelled

TIME_NAMES = ("time", "times", "valid_time", "time_counter", "sim_time", "t")
LATITUDE_NAMES = ("lat", "latitude")
SPACE_NAMES = (
    *LATITUDE_NAMES,
    "lon",
    "longitude",
    "depth",
    "height",
    "altitude",
    "lev",
    "level",
    "plev",
)
NORTH = re.compile(r"degrees?_?(north|n)", re.IGNORECASE)
EAST = re.compile(r"degrees?_?(east|e)", re.IGNORECASE)
SPACE_UNITS = re.compile(r"degrees?(_?(north|n|east|e))?|h?Pa|mbar|millibars?", re.IGNORECASE)


def time_score(name: str, coordinate: Coordinate | None) -> int:
    """How surely something is time: 2 for each mark of CF's, and 1 for its name."""
    marks = coordinate.attributes if coordinate else {}
    said = marks.get("standard_name") == "time" or marks.get("axis", "").upper() == "T"
    dated = bool(re.search(" since | as %", marks.get("units", "")))
    if not (dated or said) and is_space("", coordinate):
        return 0
    return 2 * said + 2 * dated + (name.lower() in TIME_NAMES)


def is_space(name: str, coordinate: Coordinate | None) -> bool:
    """Whether its attributes or its name mark something as space."""
    marks = coordinate.attributes if coordinate else {}
    standard = marks.get("standard_name", "")
    return bool(
        marks.get("axis", "").upper() in ("X", "Y", "Z")
        or "positive" in marks
        or SPACE_UNITS.fullmatch(marks.get("units", ""))
        or standard.startswith(("projection_", "grid_"))
        or standard in SPACE_NAMES
        or name.lower() in SPACE_NAMES
    )


def space_dims(field: Labelled) -> set[str]:
    """The dimensions that are known to be space."""
    spatial = (c.dims for name, c in field.coordinates.items() if is_space(name, c))
    named = (dim for dim in field.dims or () if is_space(dim, None))
    return {*field.space, *named, *itertools.chain(*spatial)}


def time_dims(field: Labelled) -> list[str]:
    """The dimensions with the best claim to be time: none, one, or several that tie."""
    claims = {}
    for dim, size in zip(field.dims or (), field.data.shape, strict=False):
        own = time_score(dim, field.coordinates.get(dim))
        # Dates alone, in another coordinate, may only say when each station opened.
        others = (
            (0.5 if _only_dated(name, c) else time_score(name, c)) + (dim.lower() in TIME_NAMES)
            for name, c in field.coordinates.items()
            if name != dim and c.dims == (dim,) and time_score(name, c) and rises(c)
        )
        if score := max([own, *others]):
            claims[dim] = (size > 1, score)
    return [dim for dim, claim in claims.items() if claim == max(claims.values())]


def _only_dated(name: str, coordinate: Coordinate) -> bool:
    marks = {key: mark for key, mark in coordinate.attributes.items() if key != "units"}
    return not time_score(name, coordinate._replace(attributes=marks))


def time_axis(field: Labelled, time: int | str | None) -> int:
    """The axis of a name, a coordinate or a number. By default the marked one, or the last."""
    dims, ndim = field.dims or (), field.data.ndim
    if time is None:
        if len(marked := time_dims(field)) > 1:
            raise InputError(f"{' and '.join(marked)} are all marked as time: choose with time=")
        if not marked and dims and dims[-1] in space_dims(field):
            raise InputError(f"none of the dimensions {dims} is marked as time: name it with time=")
        time = marked[0] if marked else -1
    if time not in dims and (along := field.coordinates.get(str(time))) and len(along.dims) == 1:
        (time,) = along.dims
    if time in dims:
        return dims.index(time)
    if isinstance(time, int | np.integer) and -ndim <= time < ndim:
        return int(time % ndim)
    choices = f"one of {', '.join(map(repr, dims))}, or " if dims else ""
    raise InputError(
        f"an array of shape {field.data.shape} has no time axis {time!r}: "
        f"pass {choices}an axis number from {-ndim} to {ndim - 1}"
    )


def rises(coordinate: Coordinate) -> bool:
    """Whether each value is above the last."""
    return bool(np.all(coordinate.values[1:] > coordinate.values[:-1]))


def latitude(coordinates: Mapping[str, Coordinate]) -> Coordinate | None:
    """The latitude. Of several, that of a curvilinear grid is the true one."""
    return _angle(coordinates, LATITUDE_NAMES, NORTH)


def longitude(coordinates: Mapping[str, Coordinate]) -> Coordinate | None:
    """The longitude, likewise."""
    return _angle(coordinates, ("lon", "longitude"), EAST)


def _angle(
    coordinates: Mapping[str, Coordinate], known: tuple[str, str], units: re.Pattern[str]
) -> Coordinate | None:
    def claim(name: str) -> tuple[bool, int]:
        marks = coordinates[name].attributes
        said = marks.get("standard_name") == known[1] or units.fullmatch(marks.get("units", ""))
        return bool(said), len(coordinates[name].dims)

    names = [name for name in coordinates if claim(name)[0] or name.lower() in known]
    return coordinates[max(names, key=claim)] if names else None
