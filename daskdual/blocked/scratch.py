"""Arrays that wait on disk between passes."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from daskdual.errors import DaskDualError
from daskdual.location import Location
from daskdual.parts import Array
from daskdual.storage import reading, writing


def park(place: Location, array: Array) -> None:
    """Write an array, so that it is there whole or not at all."""
    writing(place, _save, place, array, True)


def _save(place: Location, array: Array, sync: bool) -> None:
    array = array if array.flags.forc else array.copy(order="K")
    with place.replacing(sync) as file:
        # `numpy.save` reports a full disk without its error number.
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.ravel("K").view(np.uint8).data)


def fetch(place: Location) -> Array:
    """Read a parked array."""
    return reading(place, _load, place)


def _load(place: Location) -> Array:
    if place.is_local:
        return np.asarray(np.load(place.url, mmap_mode="r"))
    with place.open() as file:
        return np.asarray(np.load(file))


def read_through(place: Location, read: Callable[[], Array]) -> Array:
    """A tile from its decoded copy, which the first read makes. The copy may be lost freely."""
    with suppress(DaskDualError):
        return fetch(place)
    tile = read()
    with suppress(OSError):
        _save(place, tile, False)
    return tile
