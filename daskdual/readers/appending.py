"""What the writer of a Zarr array has announced and not written, such as the steps at its end.

A writer extends the shape and the times first, and Zarr reads what is absent as the fill value.
A *strip* is one chunk of space at all times.
"""

import re
from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore

from daskdual.arrays.packing import Packing
from daskdual.arrays.zarr_access import read_zarr, stored_chunks, zarr_attributes
from daskdual.engine.sources.zarr_arrays import zarr_origin
from daskdual.errors import AccessError, InputError
from daskdual.files.guarded import guarded_read
from daskdual.files.side_by_side import side_by_side

Strip: TypeAlias = tuple[int, ...]  # its index along each axis of space

CHUNK_KEY = re.compile(r"/(?:c[./])?(\d+(?:[./]\d+)*)")
PROBED_STRIPS = 16  # whose last chunk the client reads; a writer at work is noticed in other ways


def unwritten_steps(array: "zarr.Array[Any]", axis: int, new_steps: int | None) -> int:
    """How many steps at the end of an array are not there yet.

    Parameters
    ----------
    array : zarr.Array
    axis : int
        The time axis.
    new_steps : int or None
        For an update, how many of the last steps it would add. Only then are values read.
    """
    length = array.shape[axis]
    chunk_steps = stored_chunks(array)[axis]
    present = _present_chunks(array, axis) if isinstance(chunk_steps, int) else {}
    if not present:
        return 0
    first_new = max(length - (new_steps or length), 0)

    # Zarr also leaves out a chunk of real zeros. So one strip's absent chunk only counts in an
    # array that has never lacked any and, at a first run, that is labelled as an archive is.
    unbroken = {strip: _count_unbroken(chunks) for strip, chunks in present.items()}
    has_holes = any(unbroken[strip] < len(chunks) for strip, chunks in present.items())
    if first_new:
        is_dense = min(unbroken.values()) * chunk_steps >= first_new
    else:
        is_dense = not has_holes and bool(new_steps or dimension_names(array))
    if is_dense and has_holes and not _fill_is_missing(array):
        raise InputError(
            f"{array.store_path} lacks a chunk among its new steps, and has later ones: run again "
            "once it is written or, if it stands for real zeros, compute afresh"
        )
    ends = [1 + max(chunks) for chunks in present.values()]
    chunks = min(ends) if is_dense else max(ends)
    written = min(chunks * chunk_steps, length)

    if new_steps and is_dense and written > first_new and chunk_steps > 1:
        # A short append goes into a chunk that is there already.
        in_last_chunk = slice(max((chunks - 1) * chunk_steps, first_new), written)
        strips = sorted(present)
        probed = np.unique(np.linspace(0, len(strips) - 1, PROBED_STRIPS).astype(int))
        written -= max(_blank_steps(array, axis, strips[j], in_last_chunk) for j in probed)
    return length - written


def absent_ranges(vector: "zarr.Array[Any]") -> list[tuple[int, int]]:
    """The start and the stop of each chunk of a vector that its store lacks."""
    (length,) = vector.shape
    (size,) = stored_chunks(vector)
    if not isinstance(size, int):
        return []

    def exists(start: int) -> bool:
        chunk = vector.store_path / vector.metadata.encode_chunk_key((start // size,))
        return guarded_read(chunk, lambda: sync(chunk.exists()))

    listed = _present_chunks(vector, axis=0).get((), set())
    unlisted = [start for start in range(0, length, size) if start // size not in listed]
    found = side_by_side(exists, unlisted, remote=isinstance(vector.store, FsspecStore))
    absent = [start for start, is_there in zip(unlisted, found, strict=True) if not is_there]
    return [(start, min(start + size, length)) for start in absent]


def dimension_names(array: "zarr.Array[Any]") -> tuple[str, ...] | None:
    """The names of an array's dimensions, if each has one."""
    by_xarray: Any = array.attrs.get("_ARRAY_DIMENSIONS")
    names = getattr(array.metadata, "dimension_names", None) or by_xarray
    return tuple(names) if names and all(names) else None


def _present_chunks(array: "zarr.Array[Any]", axis: int) -> dict[Strip, set[int]]:
    """For each strip that has any, the numbers of its chunks. It is empty if none can be listed."""
    origin = zarr_origin(array)
    if not origin.files or origin.selection or origin.files[0].is_web:
        return {}
    (place,) = origin.files
    try:
        names = guarded_read(place, place.contents)
    except AccessError:
        return {}
    present = defaultdict(set)
    for name in names:
        key = CHUNK_KEY.fullmatch(name)
        index = [int(number) for number in re.split(r"[./]", key[1])] if key else []
        if len(index) == array.ndim and np.less(index, array.cdata_shape).all():
            in_time = index.pop(axis)
            present[tuple(index)].add(in_time)
    return present


def _fill_is_missing(array: "zarr.Array[Any]") -> bool:
    """Whether an absent chunk reads as a gap, and not as numbers."""
    fill = np.full(1, array.fill_value or 0, array.dtype)
    return bool(np.isnan(Packing.of(zarr_attributes(array), array.dtype).decode(fill)).all())


def _count_unbroken(chunks: set[int]) -> int:
    """How many chunks are there from the first on, before one is absent."""
    return min(set(range(len(chunks) + 1)) - chunks)


def _blank_steps(array: "zarr.Array[Any]", axis: int, strip: Strip, steps: slice) -> int:
    """How many of some steps, at their end, hold nothing but the fill value in a strip."""
    outer = np.delete(stored_chunks(array), axis).tolist()
    inner = np.delete(stored_chunks(array, inner=True), axis).tolist()  # a shard may be huge
    box = [
        slice(index * size, index * size + read)
        for index, size, read in zip(strip, outer, inner, strict=True)
    ]
    # The step before shows whether this corner is always blank, as land is.
    box.insert(axis, slice(max(steps.start - 1, 0), steps.stop))
    values = np.moveaxis(read_zarr(array, tuple(box)), axis, 0)
    fill = array.fill_value or 0
    is_fill = np.isnan(values) if np.isnan(fill) else values == fill
    has_values = ~is_fill.reshape(len(values), -1).all(axis=1)
    return int(has_values[::-1].argmax())
