"""Open a stored dual matrix."""

from collections.abc import Mapping
from typing import Any

import zarr

from daskdual.dual import DualArray
from daskdual.errors import InputError, PathNotFoundError
from daskdual.location import Location, PathLike


def open_dual(
    path: PathLike,
    infinitesimal: PathLike | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> DualArray:
    """Open a dual matrix lazily.

    Parameters
    ----------
    path : str or path
        A Zarr group with the arrays "standard" and "infinitesimal", or the array A_s.
    infinitesimal : str or path, optional
        The array A_i, if `path` is A_s.
    storage_options : mapping, optional
        Passed to fsspec when a path is a URL.

    Returns
    -------
    DualArray
    """
    place = Location.of(path, storage_options)
    if infinitesimal is not None:
        return DualArray(_array(place), _array(Location.of(infinitesimal, storage_options)))
    if not place.exists():
        raise PathNotFoundError(f"{place} does not exist: check the path")
    return DualArray(_array(place / "standard"), _array(place / "infinitesimal"))


def _array(place: Location) -> "zarr.Array[Any]":
    if not place.exists():
        raise PathNotFoundError(f"{place} does not exist: check the path")
    try:
        return zarr.open_array(place.store(), mode="r")
    except (ValueError, OSError):
        raise InputError(f"{place} is not a Zarr array") from None
