"""An array with whatever labels its file gave it, and the variables that a file offers."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array, Part, as_array, working_dtype
from daskdual.extras import optional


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
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    units: str | None = None
    step: tuple[float, str | None] | None = None  # of the last axis, if a header gives one


class Variable(NamedTuple):
    """What a file holds under one name, before any of it is read."""

    shape: tuple[int, ...]
    load: Callable[[], Labelled]
    unusable: str | None = None  # why it is no dense array of numbers: "sparse", "text", ...
    dims: tuple[str, ...] | None = None
    auxiliary: bool = False  # it describes another variable


def why_unusable(shape: tuple[int, ...], dtype: np.dtype[Any]) -> str | None:
    """What is wrong with an array, if anything."""
    if dtype.kind in "biufc":
        return None if math.prod(shape) else "empty"
    kinds = {"O": "Python objects or text", "V": "records", "M": "dates", "m": "durations"}
    return kinds.get(dtype.kind, "text")


def as_labelled(x: Any) -> Labelled:
    """The field of an array, labelled or not. Masked entries are missing."""
    if hasattr(x, "coords"):
        return from_xarray(x)
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(working_dtype(x.dtype)), np.nan)
    return Labelled(as_array(x))


def from_xarray(array: Any, data: Part | None = None) -> Labelled:
    """The field of an `xarray.DataArray`, or its labels on other `data`."""
    dims = tuple(map(str, array.dims))
    coordinates = {
        str(name): _coordinate(coordinate.variable) for name, coordinate in array.coords.items()
    }
    name, units = (None if x is None else str(x) for x in (array.name, array.attrs.get("units")))
    return Labelled(as_array(array) if data is None else data, name, dims, coordinates, units)


def _coordinate(variable: Any) -> Coordinate:
    coders = optional("xarray", "io", "reading coordinates").coders
    variable = variable.to_base_variable().compute()
    if variable.dtype.kind in "MmO":
        # Dates become numbers again, in their file's unit if they came from one.
        variable.encoding = {
            k: variable.encoding[k] for k in ("units", "calendar") if k in variable.encoding
        }
        variable.encoding |= {"dtype": np.dtype(float)} if "units" in variable.encoding else {}
        variable = coders.CFTimedeltaCoder().encode(coders.CFDatetimeCoder().encode(variable))
    values = np.asarray(variable.values)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    values = values.astype(values.dtype.newbyteorder("=") if values.dtype.kind in "biuf" else str)
    kept = ("units", "calendar", "long_name", "standard_name", "axis", "positive")
    attributes = {key: str(variable.attrs[key]) for key in kept if key in variable.attrs}
    return Coordinate(tuple(map(str, variable.dims)), values, attributes)
