"""Decide which way a coordinate runs on a map, and where its longitudes start."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from daskdual.fields.axes import latitude, longitude
from daskdual.fields.places import (
    FULL_CIRCLE,
    INDEX_UNITS,
    Position,
    is_air_pressure,
    vertical_sign,
)
from daskdual.readers.variables import Coordinate

HALF_CIRCLE = FULL_CIRCLE // 2
PRESSURE_TICKS = (1, 2, 3, 5, 7)  # in each decade, as the standard levels lie
LEAST_REGIONAL_GAP = 10  # degrees. Longitudes without such a gap go round the globe.
WRAP_MARGIN = 1e-6  # degrees, so that rounding cannot send the first longitude to the far end


class Orientation(IntEnum):
    """Which way a coordinate runs. Of a map's two coordinates, the lesser is drawn across."""

    HORIZONTAL = 0
    UNKNOWN = 1
    PROBABLY_VERTICAL = 2
    UPWARD = 3
    DOWNWARD = 4


def orientation_of(position: Position) -> Orientation:
    """Tell which way a coordinate runs from its CF attribute `positive`, its units and its name."""
    name = position.name.lower()
    if sign := vertical_sign(position):
        return Orientation.UPWARD if sign > 0 else Orientation.DOWNWARD
    if name == "x" or is_longitude(position):
        return Orientation.HORIZONTAL
    if name == "z":
        return Orientation.PROBABLY_VERTICAL
    return Orientation.UNKNOWN


def is_vertical(position: Position) -> bool:
    """Whether a position is known to be a height, a depth or a pressure."""
    return vertical_sign(position) != 0


def orient_y_axis(ax: Any, position: Position) -> None:
    """Let a position that is drawn along y run as it does in the world.

    Pressure falls upwards, on a log scale. The rows of an image count from its top.
    """
    lowest = np.nanmin(position.values)
    highest = np.nanmax(position.values)
    if is_air_pressure(position) and 0 < lowest < highest:
        ax.set_yscale("log")
        ax.set_ylim(bottom=highest, top=lowest)
        ax.yaxis.get_major_locator().set_params(subs=PRESSURE_TICKS)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    orientation = orientation_of(position)
    is_image_row = position.units == INDEX_UNITS and orientation == Orientation.UNKNOWN
    if is_image_row and latitude(_as_coordinates(position)):
        return
    if (is_image_row or orientation == Orientation.DOWNWARD) and not ax.yaxis_inverted():
        ax.invert_yaxis()


def is_longitude(position: Position) -> bool:
    """Whether a position is a longitude in degrees."""
    return _is_in_degrees(position) and bool(longitude(_as_coordinates(position)))


def is_latitude(position: Position) -> bool:
    """Whether a position is a latitude in degrees."""
    return _is_in_degrees(position) and bool(latitude(_as_coordinates(position)))


def _is_in_degrees(position: Position) -> bool:
    return not position.units or position.units.startswith("deg")


def _as_coordinates(position: Position) -> dict[str, Coordinate]:
    coordinate = Coordinate(dims=(), values=position.values, attributes=position.attributes)
    return {position.name: coordinate}


def with_contiguous_longitudes(positions: Sequence[Position]) -> list[Position]:
    """If the first position is a longitude, make it start after its widest gap.

    A region that crosses the dateline, or the prime meridian, is then drawn in one piece.
    """
    if not positions or not is_longitude(positions[0]):
        return list(positions)
    longitudes = positions[0].values
    distinct = np.unique(longitudes[np.isfinite(longitudes)] % FULL_CIRCLE)
    gaps = np.diff(distinct, append=distinct[0] + FULL_CIRCLE)
    if gaps.max() < LEAST_REGIONAL_GAP:
        return list(positions)
    after_widest_gap = distinct[(np.argmax(gaps) + 1) % len(distinct)]
    start = (after_widest_gap + HALF_CIRCLE) % FULL_CIRCLE - HALF_CIRCLE - WRAP_MARGIN
    contiguous = positions[0]._replace(values=(longitudes - start) % FULL_CIRCLE + start)
    return [contiguous, *positions[1:]]
