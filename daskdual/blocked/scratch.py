"""Arrays that wait on disk between passes."""

import errno
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from daskdual.location import Location
from daskdual.parts import Array


def park(place: Location, array: Array) -> None:
    """Write an array, so that it is there whole or not at all."""
    if not place.is_local:
        with place.fs.open(place.path, "wb") as file:
            np.save(file, array)
        return
    partial = Path(f"{place.url}.{uuid.uuid4().hex[:8]}")
    try:
        with partial.open("wb") as file:
            np.save(file, array)
        partial.replace(place.url)
    except OSError as error:
        if error.errno is None:  # NumPy reports a short write without its cause
            raise OSError(errno.ENOSPC, "No space left on device", place.url) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def fetch(place: Location) -> Array:
    """Read a parked array."""
    if place.is_local:
        return np.asarray(np.load(place.url, mmap_mode="r"))
    with place.fs.open(place.path, "rb") as file:
        return np.asarray(np.load(file))


def read_through(place: Location, read: Callable[[], Array]) -> Array:
    """A tile from its decoded copy, which the first read makes. The copy may be lost freely."""
    with suppress(OSError):
        return fetch(place)
    tile = read()
    with suppress(OSError):
        park(place, tile)
    return tile
