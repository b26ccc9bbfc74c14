"""The input of a field as a list of containers: its files, or the objects that the user passed."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from daskdual.arrays.on_disk import packages_of
from daskdual.errors import InputError
from daskdual.fields.axes import time_score
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.file_dates import differ_in_start
from daskdual.files.globs import matches
from daskdual.files.location import Location
from daskdual.files.side_by_side import side_by_side
from daskdual.readers.containers import (
    LABELLING_PACKAGES,
    contents_of,
    table_as_data_array,
)
from daskdual.readers.contents import Contents
from daskdual.readers.variables import Selection

log = logging.getLogger("daskdual")

STACKED_DIM = "member"  # along which a list of arrays with the same labels is stacked


@dataclass(frozen=True, kw_only=True)
class FieldInput:
    """What an input holds. Its pieces follow one another in time, or hold different variables.

    Attributes
    ----------
    pieces : sequence of Contents
    names : list
        The variables to read. None stands for the only one that there is.
    is_glob : bool
        Whether the order of the pieces is that of their names, and not the user's own.
    """

    pieces: Sequence[Contents]
    names: list[str | None]
    is_glob: bool = False

    @classmethod
    def open(cls, x: Any, options: FieldOptions) -> "FieldInput":
        """List the contents of a path, an object, or a list of either."""
        names = options.variable_names
        wanted = [*names, options.time, options.members, options.weights, options.mask]
        expected = [name for name in wanted if isinstance(name, str) and name != "coslat"]
        if variables := [name for name in names if name]:
            expected = Selection(variables, beside=expected[len(variables) :])
        items = _items(x, options)
        found = [
            each
            for item in items
            for each in (matches(item) if isinstance(item, Location) else [item])
        ]
        pieces = side_by_side(
            partial(contents_of, expected=expected, mask_invalid=options.mask_invalid),
            found,
            remote=are_remote(found),
        )

        own_names = list(dict.fromkeys(piece.chosen for piece in pieces))
        if names == [None] and len(own_names) > 1 and all(own_names):  # as of [u, v]
            names = own_names
        if len(names) > 1 and any(piece.chosen == "" for piece in pieces):
            raise InputError("several variables need names: pass a path, a Dataset or a dict")
        return cls(pieces=pieces, names=names, is_glob=len(items) < len(pieces))

    def holding(self, name: str | None, *, beside: Sequence[Any] = ()) -> list[Contents]:
        """The pieces to read a variable from: all, but for those that are there for another.

        `beside` are the names of any weights and masks, which may have files of their own.
        """
        others = [other for other in (*self.names, *beside) if isinstance(other, str)]
        if name is None or len(self.pieces) == 1:
            return list(self.pieces)
        pieces = [
            piece
            for piece in self.pieces
            if piece.holds(name) or not any(piece.holds(other) for other in others)
        ]
        return pieces or list(self.pieces)  # whose first then says what it lacks

    @property
    def storage_options(self) -> Any:
        """The options that open the input's URLs, and so those of its weights and masks."""
        return getattr(self.pieces[0].place, "options", None)


def are_remote(places: Sequence[Any]) -> bool:
    """Whether all of some things are URLs, which are then worth opening side by side."""
    return all(isinstance(place, Location) and not place.is_local for place in places)


def located(x: Any, storage_options: Any = None) -> Any:
    """An input with each path in it resolved, under the options that open a URL."""
    if isinstance(x, str | os.PathLike):
        return Location.of(x, storage_options)
    if isinstance(x, list | tuple) and x and all(isinstance(each, str | os.PathLike) for each in x):
        return [Location.of(each, storage_options) for each in x]
    return x


def _items(x: Any, options: FieldOptions) -> list[Any]:
    """The things that an input consists of. A list of plain arrays or numbers is one array."""
    x = located(x)
    if not isinstance(x, list | tuple) or not x:
        return [x]
    arrays = [table_as_data_array(each) for each in x]
    if not all(
        isinstance(each, Location) or packages_of(each) & LABELLING_PACKAGES for each in arrays
    ):
        return [x]
    if isinstance(options.members, str):  # each item is a member, or holds some
        return arrays
    if all(hasattr(each, "coords") and hasattr(each, "dtype") for each in arrays):
        stacked = _stacked(arrays, options)
        if stacked is not None:
            if isinstance(x, tuple) and len(x) == 2 and options.members is None:
                # Wherever a matrix is expected, such a pair is A_s and A_i.
                log.warning(
                    "the two arrays are stacked as one field. If the second is a change to the "
                    "first, pass it as infinitesimal=. If not, pass a list"
                )
            return [stacked]
    elif isinstance(options.time, int) and not any(
        packages_of(each) & {"nibabel", "daskdual"} or hasattr(type(each), "data_vars")
        for each in x
    ):
        return [x]  # the number of an axis counts the list's own
    return arrays


def _stacked(arrays: Sequence[Any], options: FieldOptions) -> Any:
    """Stack DataArrays along a new axis, unless they are several variables or pieces of a record.

    The number of an axis counts that new one, as it does in a list of plain arrays.
    """
    import xarray as xr

    first = arrays[0]
    must_stack = isinstance(options.time, int) or first.ndim == 1
    names = {array.name for array in arrays}
    are_variables = len(names) > 1 and None not in names
    scalar_times = [
        name for name, each in first.coords.items() if not each.dims and _is_time(name, each)
    ]
    if scalar_times and all(scalar_times[0] in array.coords for array in arrays):
        are_frames = not all(
            array[scalar_times[0]].equals(first[scalar_times[0]]) for array in arrays
        )
        if are_frames and not isinstance(options.time, int):
            return None
    has_times = any(_is_time(name, first[name]) for name in (*first.dims, *first.coords))
    if not (must_stack or has_times) and differ_in_start([array.attrs for array in arrays]):
        return None
    units = {array.attrs.get("units") for array in arrays}
    if (are_variables or len(units) > 1) and not must_stack:
        return None
    if all(array.sizes == first.sizes for array in arrays):
        with suppress(ValueError):  # their labels differ
            labels = [array.name for array in arrays]
            dim = xr.Variable(STACKED_DIM, labels) if are_variables else STACKED_DIM
            stacked = xr.concat(
                arrays,
                dim=dim,
                join="exact",
                coords="different",
                compat="equals",
                combine_attrs="drop_conflicts",
            )
            return stacked.rename(None) if are_variables else stacked
    if must_stack:
        raise InputError(
            "the arrays in the list differ in their labels: align them or, to join them in time, "
            "name that dimension with time="
        )
    return None


def _is_time(name: Any, coordinate: Any) -> bool:
    return coordinate.dtype.kind in "Mm" or bool(time_score(str(name), coordinate=None))
