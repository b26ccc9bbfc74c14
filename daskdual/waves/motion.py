"""Where a wave goes as a whole, how fast, and how long it is."""

import math
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.fields.axes import is_numeric
from daskdual.fields.durations import seconds_in
from daskdual.fields.grid import Grid
from daskdual.fields.places import Position, vertical_sign
from daskdual.waves.wavenumbers import Space

# A wave has one direction if its mean wavenumber vector keeps this share of their mean length.
# One that spreads from a centre, or meets itself at the equator, keeps next to none.
ONE_DIRECTION = 0.5
COMPASS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east")
NOTABLE_PART = 0.2  # of a direction: a smaller one is left out of its description


class Motion(NamedTuple):
    """The motion of a wave, as `Wave` describes it. Without any, the numbers are NaN."""

    direction: dict[str, float] | None = None
    wavelength: float = math.nan
    speed: float = math.nan
    length_unit: str | None = None
    speed_unit: str | None = None
    heading: str = ""  # the direction in words

    @classmethod
    def of(cls, amplitudes: Array, grid: Grid, *, period: float, unit: str | None) -> "Motion":
        """Average the wavenumbers of a map of complex amplitudes, by their power and their area."""
        space = Space.of(grid)
        wavenumbers = space.wavenumbers(amplitudes)
        weights = np.abs(amplitudes) ** 2
        if grid.weights is not None:
            weights = weights * grid.weights
        elif space.is_globe and not space.is_mesh:
            weights = weights * np.cos(np.radians(space.positions[1].values))
        is_known = np.isfinite(weights) & np.isfinite(wavenumbers).all(axis=-1)
        if not weights[is_known].any():
            return cls()
        wavenumbers = wavenumbers[is_known]
        weights = weights[is_known]

        used = _comparable_directions(space, grid, np.average(np.abs(wavenumbers), 0, weights))
        mean = np.average(wavenumbers[:, used], axis=0, weights=weights)
        mean_length = float(np.average(np.linalg.norm(wavenumbers[:, used], axis=1), 0, weights))
        if mean_length == 0:
            return cls()
        # Noise lengthens each wavenumber, and cancels only in their mean.
        length = float(np.linalg.norm(mean))
        direction = None
        heading = "in several directions"
        if length >= ONE_DIRECTION * mean_length:
            direction = {
                space.names[j]: float(part) for j, part in zip(used, mean / length, strict=True)
            }
            heading = _heading(direction, space)
        else:
            length = mean_length

        length_unit = space.units[used[0]]
        period, time_unit = period_for_speeds(period, unit=unit, space=space)
        wavelength = 2 * math.pi / length
        return cls(
            direction=direction,
            wavelength=wavelength,
            speed=wavelength / period,
            length_unit=length_unit,
            speed_unit=f"{length_unit}/{time_unit}" if length_unit and time_unit else None,
            heading=heading,
        )


def period_for_speeds(period: float, *, unit: str | None, space: Space) -> tuple[float, str | None]:
    """A period and its unit, which on the globe is the second if it can be."""
    seconds = seconds_in(unit)
    if space.is_globe and seconds:
        return period * seconds, "s"
    return period, unit


def _comparable_directions(space: Space, grid: Grid, mean_wavenumbers: Array) -> list[int]:
    """The directions with the same unit as the one across which the phase turns most.

    An axis of names, such as those of channels, is no direction.
    """
    turns = {}
    for j, position in enumerate(space.positions):
        labels = grid.coordinates.get(position.name)
        if space.is_globe or (position.axes and (labels is None or is_numeric(labels))):
            extent = np.nanmax(position.values) - np.nanmin(position.values)
            turns[j] = mean_wavenumbers[j] * extent
    if not turns:
        return []
    main = max(turns, key=turns.__getitem__)
    return [j for j in turns if space.units[j] == space.units[main]]


def _heading(direction: dict[str, float], space: Space) -> str:
    if space.is_globe:
        turns = math.atan2(direction["northward"], direction["eastward"]) / (2 * math.pi)
        return f"{COMPASS[round(turns * len(COMPASS)) % len(COMPASS)]}wards"
    notable = [each for each in space.positions if abs(direction.get(each.name, 0)) >= NOTABLE_PART]
    ways = " and ".join(_way_along(each, is_rising=direction[each.name] > 0) for each in notable)
    if len(notable) == 1:
        return ways
    parts = ", ".join(f"{each.name} {direction[each.name]:+.2f}" for each in notable)
    return f"{ways} ({parts})"


def _way_along(position: Position, *, is_rising: bool) -> str:
    if sign := vertical_sign(position):
        return "upwards" if is_rising == (sign > 0) else "downwards"
    return f"towards {'greater' if is_rising else 'smaller'} {position.name}"
