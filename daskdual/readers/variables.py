"""The variables that a file offers, and an array with whatever labels its file gave it."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, Part
from daskdual.files.location import Location
from daskdual.sources.source import Source


class Coordinate(NamedTuple):
    """Values along some dimensions. Dates are numbers, with CF `units` among the attributes."""

    dims: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any]

    def text(self, index: int) -> str:
        """One value, for a message."""
        value, units = self.values[index], str(self.attributes.get("units", ""))
        with suppress(ImportError, ValueError, OverflowError):
            import cftime

            return str(cftime.num2date(value, units, self.attributes.get("calendar", "standard")))
        return f"{value:.8g}" if self.values.dtype.kind == "f" else str(value)


@dataclass(frozen=True)
class Labelled:
    """Decoded values, with NaN where they are missing."""

    data: Part
    name: str | None = None
    dims: tuple[str, ...] | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)  # the nearest first
    units: str | None = None
    space: tuple[str, ...] = ()  # the dimensions that the format itself says are space
    step: tuple[float, str | None] | None = None  # of the dimension "time", if a header gives one
    orientation: str | None = None  # of the axes of an image
    affine: Array | None = None  # from its indices to the world
    pieces: tuple[tuple[Location, int], ...] = ()  # its files in order, and the steps of each


@dataclass(frozen=True)
class Variable:
    """What a file holds under one name, before any of it is read or decoded."""

    shape: tuple[int, ...]
    load: Callable[[], Part | Source]
    unusable: str | None = None  # why it is no dense array of numbers: "sparse", "text", ...
    dims: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    read: Callable[[Box], Array] | None = None  # here and now, if it can be a coordinate
    scales: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of each dimension
    alias: bool = False  # a second name of another variable
    default_fill: bool = False  # NetCDF's, where nothing was written
    space: tuple[str, ...] = ()
    step: tuple[float, str | None] | None = None
    orientation: str | None = None
    affine: Array | None = None


def why_unusable(shape: tuple[int, ...], dtype: np.dtype[Any]) -> str | None:
    """What is wrong with an array, if anything."""
    if dtype.kind in "biufc":
        return None if math.prod(shape) else "empty"
    kinds = {"O": "Python objects or text", "V": "records", "M": "dates", "m": "durations"}
    return kinds.get(dtype.kind, "text")
