"""The variables that a file offers, and an array with whatever labels its file gave it."""

import math
import posixpath
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from numbers import Number
from typing import Any, NamedTuple

import cftime
import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, Part
from daskdual.engine.sources.dask_arrays import source_array, sources_of
from daskdual.engine.sources.source import Source

UNNAMED_DIM = "dim_"  # and its number: the name of an axis to which the input gives none
TABLE_DIMS = ("index", "column")  # for the axes of a table that have labels, but no name
# The names under which a file may give the time of an array that is one step, the best first.
STEP_TIMES = ("time", "Time", "times", "sim_time", "t", "timestamp")

# Why an array cannot be decomposed, in the words of a message.
TEXT = "text"
RECORDS = "records"
OBJECTS = "Python objects or text"
NOT_NUMBERS = {"O": OBJECTS, "V": RECORDS, "M": "dates", "m": "durations"}  # by kind of dtype


class Selection(list[str]):
    """The names of the `variables` that will be read, and then of any times, weights and masks.

    A reader that is given one may leave out whatever else does not label those variables.
    """

    def __init__(self, variables: Sequence[str], beside: Sequence[str] = ()) -> None:
        super().__init__([*variables, *beside])
        self.variables = list(variables)


class Coordinate(NamedTuple):
    """Values along some dimensions. Dates are numbers, with CF `units` among the attributes."""

    dims: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any]

    def text(self, index: int) -> str:
        """Format one value for a message: as a date, if the units make it one."""
        value = self.values[index]
        units = str(self.attributes.get("units", ""))
        calendar = self.attributes.get("calendar", "standard")
        with suppress(ValueError, OverflowError, TypeError):  # the last is of cftime 1.6.4
            return str(cftime.num2date(value, units, calendar))
        return f"{value:.8g}" if self.values.dtype.kind == "f" else str(value)


@dataclass(frozen=True)
class LabelledArray:
    """Decoded values, with NaN where they are missing, and the labels that came with them.

    Attributes
    ----------
    data : array or Source
        A reader's source, or an array that the user has opened.
    name : str, optional
        The name of the variable.
    dims : tuple of str, optional
        The names of the dimensions.
    coordinates : mapping of str to Coordinate
        The coordinates, with those first that are most closely tied to the variable.
    units : str, optional
        The units of the values.
    space : tuple of str
        The dimensions that the format itself says are space.
    step : (float, str or None), optional
        The step of the dimension "time" and its unit, if a header gives one.
    orientation : str, optional
        The directions of an image's axes, such as "RAS".
    affine : array, optional
        The map from an image's indices to the world.
    attributes : mapping
        What else describes the values, such as their `long_name` or their `grid_mapping`.
    mappings : mapping of str to mapping
        The attributes of each map projection that `grid_mapping` names.
    bounds : mapping of str to Coordinate
        For each coordinate of dates that has them, the start and the end of each interval.
    dating : mapping of str to str
        The attributes, its own or its file's, that may say when it is. Their names are lower case.
    store : zarr.Array, optional
        The Zarr array that these values are read from, to which a writer may be appending.
    names : callable, optional
        Reads the names of a matrix's rows, and those of its columns. Either may be None.
    """

    data: Part | Source
    name: str | None = None
    dims: tuple[str, ...] | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    units: str | None = None
    space: tuple[str, ...] = ()
    step: tuple[float, str | None] | None = None
    orientation: str | None = None
    affine: Array | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    mappings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    bounds: Mapping[str, Coordinate] = field(default_factory=dict)
    dating: Mapping[str, str] = field(default_factory=dict)
    store: Any = None
    names: Callable[[], Sequence[Array | None]] | None = None

    def array(self) -> Part:
        """The values as a NumPy or a Dask array."""
        if isinstance(self.data, Source):
            return source_array(self.data, name="read")
        return self.data


@dataclass(frozen=True, kw_only=True)
class Variable:
    """What a file holds under one name, before any of it is read or decoded.

    Attributes
    ----------
    shape : tuple of int
        The shape of the array.
    load : callable
        Returns the stored numbers, as a source or a lazy array if the format allows.
    unusable : str, optional
        What the variable is, if it is no array of numbers: "text", "empty", ...
    numbers : float, optional
        About how many numbers it holds, if its shape does not tell. Infinite if that is unknown.
    dims : tuple of str, optional
        The names of the dimensions.
    attributes : mapping
        The attributes in the file.
    file_dates : mapping of str to str
        Those attributes of the file as a whole that may say when it is.
    read : callable, optional
        Reads a box at once. Only a variable that has this can be a coordinate.
    scales : mapping of str to tuple of str
        For each dimension, the paths of its HDF5 dimension scales.
    attached : mapping of str to str
        The path of each of its coordinates by name, where the container itself knows them.
    secondary : bool
        Whether it only labels or repeats another variable, and so is never taken unasked.
    default_fill : bool
        Whether NetCDF's default fill value stands where nothing was written.
    space : tuple of str
        The dimensions that the format itself says are space.
    step : (float, str or None), optional
        The step of the dimension "time" and its unit, if a header gives one.
    orientation : str, optional
        The directions of an image's axes, such as "RAS".
    affine : array, optional
        The map from an image's indices to the world.
    store : callable, optional
        Finds the Zarr array that these values are read from, if there is one.
    is_sparse : bool
        Whether it is a matrix of which only some entries are stored.
    names : callable, optional
        Reads the names of a matrix's rows, and those of its columns. Either may be None.
    """

    shape: tuple[int, ...]
    load: Callable[[], Part | Source]
    unusable: str | None = None
    numbers: float | None = None
    dims: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    file_dates: Mapping[str, str] = field(default_factory=dict)
    read: Callable[[Box], Array] | None = None
    scales: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    attached: Mapping[str, str] = field(default_factory=dict)
    secondary: bool = False
    default_fill: bool = False
    space: tuple[str, ...] = ()
    step: tuple[float, str | None] | None = None
    orientation: str | None = None
    affine: Array | None = None
    store: Callable[[], Any] | None = None
    is_sparse: bool = False
    names: Callable[[], Sequence[Array | None]] | None = None

    @classmethod
    def in_memory(cls, values: Array, **labels: Any) -> "Variable":
        """A variable whose values are at hand, and may serve as a coordinate."""
        return cls(shape=values.shape, load=lambda: values, read=values.__getitem__, **labels)

    @classmethod
    def unreadable(
        cls,
        what: str,
        *,
        count: float | None = None,
        shape: tuple[int, ...] = (),
        dims: tuple[str, ...] | None = None,
    ) -> "Variable":
        """An entry for something that cannot be read, so that it is not passed over in silence."""
        return cls(shape=shape, load=partial(np.empty, 0), unusable=what, numbers=count, dims=dims)

    def values(self) -> Array:
        """Read all the stored values at once."""
        whole = tuple(slice(0, length) for length in self.shape)
        if 0 in self.shape:
            return np.empty(self.shape, int)
        if self.read:
            return np.asarray(self.read(whole))
        (source,) = sources_of(self.load())
        return np.asarray(source.tile(whole).compute())

    @property
    def count(self) -> float:
        """How many numbers it holds, whether or not they can be read."""
        if self.numbers is not None:
            return self.numbers
        return 0 if self.unusable == TEXT else math.prod(self.shape)


def with_step_times(
    variables: Mapping[str, Variable], attributes_of: Callable[[str], Mapping[str, Any]]
) -> dict[str, Variable]:
    """Give each array the time in the attributes of a numbered group above it, which is a step."""

    @cache
    def times_at(group: str) -> dict[str, Any]:
        if not any(map(str.isdigit, group)):
            return {}
        own = attributes_of(group)
        return times_at(posixpath.dirname(group)) | {
            key: own[key] for key in STEP_TIMES if key in own
        }

    return {
        path: replace(each, attributes={**times_at(posixpath.dirname(path)), **each.attributes})
        for path, each in variables.items()
    }


def numbers_in(x: Any) -> float:
    """How many numbers something in memory holds, in all its lists, dicts, records and objects."""
    if isinstance(x, Mapping):
        return sum(map(numbers_in, x.values()))
    if isinstance(x, list | tuple):
        return sum(map(numbers_in, x))
    if isinstance(x, np.ndarray | np.void) and x.dtype.names:
        return sum(numbers_in(x[name]) for name in x.dtype.names)
    if isinstance(x, np.ndarray) and x.dtype.kind == "O":
        return sum(map(numbers_in, x.flat))
    if hasattr(x, "shape"):
        is_text = getattr(getattr(x, "dtype", None), "kind", None) in ("S", "U", "T")
        return 0 if is_text else math.prod(x.shape)
    return isinstance(x, Number)


def numbers_in_records(shape: tuple[int, ...], dtype: np.dtype[Any]) -> float | None:
    """How many numbers an array of records holds. For any other array it is None."""
    fields = [dtype[name] for name in getattr(dtype, "names", None) or ()]
    if not fields:
        return None
    in_each = sum(math.prod(each.shape) for each in fields if each.base.kind not in "SU")
    return math.prod(shape) * in_each


def why_unusable(shape: tuple[int, ...], dtype: np.dtype[Any]) -> str | None:
    """What an array is, such as "text" or "empty", or None if it holds numbers."""
    if dtype.kind not in "biufc":
        return NOT_NUMBERS.get(dtype.kind, TEXT)
    if math.prod(shape) == 0:
        return "empty"
    return None
