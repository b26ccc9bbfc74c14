"""Write some arrays as a stamped Zarr group."""

import math
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import dask.array as da
import zarr
from zarr.codecs import Crc32cCodec

from daskdual.arrays.parts import Part
from daskdual.files.guarded import writing
from daskdual.files.location import Location
from daskdual.passes.write import write
from daskdual.stores.output import Output
from daskdual.stores.stamp import KEY, WRITTEN

MiB = 2**20


class Entry(NamedTuple):
    """One array of a group."""

    data: Part
    dims: tuple[str, ...]
    chunks: tuple[int, ...] | None = None
    codecs: Any = (Crc32cCodec(),)
    attributes: Mapping[str, Any] = {}


def write_group(output: Output, entries: Mapping[str, Entry], stamp: Mapping[str, Any]) -> None:
    """Build the group beside its claimed output, stamp it last, and publish it."""
    header = {
        "kind": output.kind,
        "format_version": WRITTEN[output.kind],
        "daskdual_version": version("daskdual"),
        "arrays": list(entries),
    }
    stage = output.new_stage()
    write(writing(output.target, _lay_out, stage, entries), output.target)
    writing(output.target, _stamp, stage, {**header, **stamp, "complete": True})
    output.publish(stage)


def _lay_out(stage: Location, entries: Mapping[str, Entry]) -> list[tuple["zarr.Array[Any]", Part]]:
    stage.remove()  # what an earlier try has left; Zarr's own removal would expand globs
    group = zarr.create_group(stage.store(read_only=False), zarr_format=3)
    return [(_create(group, name, entry), entry.data) for name, entry in entries.items()]


def _stamp(stage: Location, stamp: dict[str, Any]) -> None:
    store = stage.store(read_only=False)
    zarr.open_group(store, mode="r+", zarr_format=3).attrs[KEY] = stamp
    with warnings.catch_warnings():  # that this is an extension; xarray warns without it
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)


def _create(group: zarr.Group, name: str, entry: Entry) -> "zarr.Array[Any]":
    data = entry.data
    return group.create_array(
        name,
        shape=data.shape,
        dtype=str if data.dtype.kind == "U" else data.dtype,
        chunks=entry.chunks or row_chunks(data),
        compressors=entry.codecs,
        dimension_names=entry.dims,
        attributes=dict(entry.attributes),
        # A lost chunk then reads as missing, and not as zeros.
        fill_value=math.nan if data.dtype.kind in "fc" else None,
    )


def row_chunks(data: Part, least: int = 4 * MiB) -> tuple[int, ...]:
    """Chunks of whole rows, from `least` bytes to 64 MiB, that follow any Dask chunks."""
    row = max(1, math.prod(data.shape[1:]) * data.dtype.itemsize)
    step = data.chunksize[0] if isinstance(data, da.Array) else 1
    rows = min(step * math.ceil(least / (step * row)), 64 * MiB // row, data.shape[0])
    return (max(1, int(rows)), *data.shape[1:])
