"""Which dimensions of a field are time and space: by what CF says of them, and only then by name.

CF is the Climate and Forecast conventions, which mark a coordinate by attributes such as `axis`,
`standard_name` and `units`. cf-xarray does not take the units "… since …" for a mark of time,
which is all that WRF gives.
"""

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.readers.variables import Coordinate, LabelledArray

TIME_NAMES = ("time", "times", "valid_time", "time_counter", "sim_time", "xtime", "t")
LATITUDE_NAMES = ("lat", "latitude")
LONGITUDE_NAMES = ("lon", "longitude")
VERTICAL_NAMES = ("depth", "height", "altitude", "lev", "level", "plev")
SPACE_NAMES = (*LATITUDE_NAMES, *LONGITUDE_NAMES, *VERTICAL_NAMES)
# These only decide where nothing is marked as time, and the position of an axis would else.
LIKELY_TIME = re.compile(
    r"(year|season|month|week|day|date|hour|frame|snapshot|step)s?|dayofyear|time_?(step|stamp)s?"
    r"|datetime",
    re.IGNORECASE,
)
LIKELY_SPACE = re.compile(
    r"n?[xyzijk]|n?(cell|node|point|station|site|channel|sensor|pixel|voxel|band)s?|r(lat|lon)",
    re.IGNORECASE,
)
MEMBER_NAMES = ("realization", "member", "number")  # of an ensemble
NOT_A_TIME = np.int64(-(2**63))  # the count that NumPy and xarray have for a missing date

DEGREES_NORTH = re.compile(r"degrees?_?(north|n)", re.IGNORECASE)
DEGREES_EAST = re.compile(r"degrees?_?(east|e)", re.IGNORECASE)
SPACE_UNITS = re.compile(r"degrees?(_?(north|n|east|e))?|h?Pa|mbar|millibars?", re.IGNORECASE)
DATE_UNITS = re.compile(" since | as %")

# What each kind of evidence adds to the claim to be time.
ATTRIBUTE_SCORE = 2
NAME_SCORE = 1
# Dates beside a dimension, with no other mark, may only say when each station opened.
BARE_DATES_SCORE = 0.5

log = logging.getLogger("daskdual")


def is_numeric(coordinate: Coordinate) -> bool:
    """Whether a coordinate holds real numbers, and not text."""
    return coordinate.values.dtype.kind in "iuf"


def has_value(coordinate: Coordinate) -> Array:
    """For each entry of a coordinate of numbers or of dates, whether it is there."""
    return np.asarray(np.isfinite(coordinate.values) & (coordinate.values != NOT_A_TIME))


def is_rising(coordinate: Coordinate) -> bool:
    """Whether each value of a coordinate is above the one before."""
    return bool(np.all(coordinate.values[1:] > coordinate.values[:-1]))


def time_score(name: str, coordinate: Coordinate | None) -> int:
    """How surely a coordinate, or a dimension without one, is time. It is 0 without any sign."""
    attributes = coordinate.attributes if coordinate else {}
    score = 0
    if attributes.get("standard_name") == "time" or attributes.get("axis", "").upper() == "T":
        score += ATTRIBUTE_SCORE
    if DATE_UNITS.search(attributes.get("units", "")):
        score += ATTRIBUTE_SCORE
    if score == 0 and _has_space_attributes(coordinate):
        return 0
    return score + _name_score(name)


def _name_score(name: str) -> int:
    return NAME_SCORE if name.lower() in TIME_NAMES else 0


def is_space(name: str, coordinate: Coordinate | None) -> bool:
    """Whether the attributes or the name mark a coordinate, or a dimension, as space."""
    return _has_space_attributes(coordinate) or name.lower() in SPACE_NAMES


def _has_space_attributes(coordinate: Coordinate | None) -> bool:
    attributes = coordinate.attributes if coordinate else {}
    standard_name = attributes.get("standard_name", "")
    return bool(
        attributes.get("axis", "").upper() in ("X", "Y", "Z")
        or "positive" in attributes
        or SPACE_UNITS.fullmatch(attributes.get("units", ""))
        or standard_name.startswith(("projection_", "grid_"))
        or standard_name in SPACE_NAMES
    )


def locates_values(name: str, coordinate: Coordinate, time_dim: str) -> bool:
    """Whether a coordinate says where the values lie, so that all steps must agree in it.

    A grid, a level and an ensemble member do. A time does not, and nor does a label of one file,
    such as its version or the lead of its forecast.
    """
    if coordinate.dims:
        return time_dim not in coordinate.dims and not time_score(name, coordinate)
    if name.lower() in MEMBER_NAMES or coordinate.attributes.get("standard_name") in MEMBER_NAMES:
        return True
    return is_space(name, coordinate)


def space_dims(array: LabelledArray) -> set[str]:
    """The dimensions that are known to be space."""
    dims = set(array.space)
    dims.update(dim for dim in array.dims or () if is_space(dim, coordinate=None))
    for name, coordinate in array.coordinates.items():
        if is_space(name, coordinate):
            dims.update(coordinate.dims)
    return dims


def time_dims(array: LabelledArray) -> list[str]:
    """The dimensions with the best claim to be time: none, one, or several that tie."""
    claims = {}
    for dim, size in zip(array.dims or (), array.data.shape, strict=False):
        if score := _dim_score(array, dim):
            claims[dim] = (size > 1, score)  # a single step loses to any longer dimension
    return [dim for dim, claim in claims.items() if claim == max(claims.values())]


def _dim_score(array: LabelledArray, dim: str) -> float:
    """The best claim to be time that a dimension has, by itself or by a coordinate along it."""
    best: float = time_score(dim, array.coordinates.get(dim))
    for name, coordinate in array.coordinates.items():
        if name == dim or coordinate.dims != (dim,):
            continue
        score: float = time_score(name, coordinate)
        if not (score and is_rising(coordinate)):
            continue
        if _is_time_by_units_alone(name, coordinate):
            score = BARE_DATES_SCORE
        best = max(best, score + _name_score(dim))
    return best


def _is_time_by_units_alone(name: str, coordinate: Coordinate) -> bool:
    attributes = {key: mark for key, mark in coordinate.attributes.items() if key != "units"}
    return not time_score(name, coordinate._replace(attributes=attributes))


def find_time_axis(array: LabelledArray, time: int | str | None) -> int:
    """The number of the time axis, which the user may have given as a name or as a number.

    The name may be that of a dimension, or of a coordinate along one.
    """
    dims = array.dims or ()
    ndim = array.data.ndim
    if time is None:
        time = _default_time_axis(array)
    coordinate = array.coordinates.get(str(time))
    if time not in dims and coordinate and len(coordinate.dims) == 1:
        time = coordinate.dims[0]
    if time in dims:
        return dims.index(time)
    if isinstance(time, int | np.integer) and -ndim <= time < ndim:
        return int(time % ndim)
    names = f"one of {', '.join(map(repr, dims))}, or " if dims else ""
    raise InputError(
        f"an array of shape {array.data.shape} has no time axis {time!r}: "
        f"pass {names}an axis number from {-ndim} to {ndim - 1}"
    )


def _default_time_axis(array: LabelledArray) -> int | str:
    """The dimension that is marked or named as time or else the last axis, unless that is space."""
    marked = time_dims(array)
    if len(marked) > 1:
        raise InputError(f"{' and '.join(marked)} are all marked as time: choose with time=")
    if marked:
        return marked[0]
    if not array.dims:
        if array.data.ndim > 2:  # a stack of frames often has time first
            log.warning(
                "the last axis of the shape %s is taken for time: if that is wrong, or to silence "
                "this, pass time= the number of the time axis",
                array.data.shape,
            )
        return -1

    space = space_dims(array)
    likely = [dim for dim in array.dims if LIKELY_TIME.fullmatch(dim) and dim not in space]
    last = array.dims[-1]
    if last in likely or len(likely) == 1:
        return likely[-1]
    labels = array.coordinates.get(last)
    is_named_by_words = labels is not None and _holds_words(labels)
    # The axes of an image always have such names, and its header says whether they are space.
    is_likely_space = LIKELY_SPACE.fullmatch(last) and array.affine is None
    if likely or last in space or is_likely_space or is_named_by_words:
        raise InputError(
            f"none of the dimensions {array.dims} is marked as time: name it with time="
        )
    return -1


def _holds_words(coordinate: Coordinate) -> bool:
    """Whether a coordinate holds names. Dates and numbers in text start with a digit."""
    return coordinate.values.dtype.kind == "U" and not coordinate.values[0][:1].isdigit()


def latitude(coordinates: Mapping[str, Coordinate]) -> Coordinate | None:
    """Find the latitude among some coordinates."""
    return _angle(coordinates, standard_name="latitude", names=LATITUDE_NAMES, units=DEGREES_NORTH)


def longitude(coordinates: Mapping[str, Coordinate]) -> Coordinate | None:
    """Find the longitude among some coordinates."""
    return _angle(coordinates, standard_name="longitude", names=LONGITUDE_NAMES, units=DEGREES_EAST)


def with_role(name: str, coordinate: Coordinate) -> dict[str, Any]:
    """The attributes of a coordinate, with what only its name says of it."""
    role = {}
    if latitude({name: coordinate}):
        role = {"standard_name": "latitude"}
    elif longitude({name: coordinate}):
        role = {"standard_name": "longitude"}
    return {**role, **coordinate.attributes}


def _angle(
    coordinates: Mapping[str, Coordinate],
    *,
    standard_name: str,
    names: tuple[str, ...],
    units: re.Pattern[str],
) -> Coordinate | None:
    def is_marked(coordinate: Coordinate) -> bool:
        if coordinate.attributes.get("standard_name") == standard_name:
            return True
        return bool(units.fullmatch(coordinate.attributes.get("units", "")))

    candidates = [
        coordinate
        for name, coordinate in coordinates.items()
        if is_marked(coordinate) or name.lower() in names
    ]
    # On a curvilinear grid the true angle has two dimensions, and one with fewer is nominal.
    return max(candidates, key=lambda angle: (is_marked(angle), len(angle.dims)), default=None)
