"""NIfTI-1, NIfTI-2 and CIFTI in one file, plain or gzipped."""

import gzip
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.extras import optional
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.lazy import Raw, require_room
from daskdual.readers.variables import Variable, why_unusable

UNITS = {8: "seconds", 16: "milliseconds", 24: "microseconds"}
DIMS = ("x", "y", "z", "time", "u", "v", "w")
CIFTI = 32  # the code of its extension
PIECE = 2**24


def nifti_variables(place: Location, version: int, zipped: bool) -> dict[str, Variable]:
    """The image."""
    nibabel = optional("nibabel", "io", "reading NIfTI")
    kind = getattr(nibabel, f"Nifti{version}Header")
    least = kind.single_vox_offset  # the standard takes any smaller offset for this
    try:
        with _stream(place, zipped) as stream:
            header = kind(stream.read(kind.sizeof_hdr), check=False)
            offset = max(header.get_data_offset(), least)
            extensions = _pieces(stream, offset - kind.sizeof_hdr) if version == 2 else b""
        if not 0 < header["dim"][0] < 8:
            raise corrupt(place, f"its header gives {header['dim'][0]} dimensions")
        raw = Raw(place, offset, header.get_data_shape(), header.get_data_dtype(), "F")
        slope, intercept = header.get_slope_inter()
    except (nibabel.spatialimages.HeaderDataError, nibabel.wrapstruct.WrapStructError) as error:
        raise corrupt(place, error) from None

    if xml := _extension(bytes(extensions), CIFTI, header.endianness):
        raw, (dims, space, step) = (
            replace(raw, shape=raw.shape[4:]),
            _cifti(place, xml, raw.shape[4:]),
        )
    else:
        dims, units, step = DIMS[: len(raw.shape)], int(header["xyzt_units"]), None
        # A plain matrix is often saved as an image of two dimensions, with no unit of length.
        space = dims[:3] if len(dims) > 2 or units & 7 else ()
        if 0 < (spacing := float(header["pixdim"][4])) < math.inf:
            step = spacing, UNITS.get(units & 0x38)
    turn = affine = None
    with suppress(Exception):  # a header need not place the image in the world
        turn = "".join(nibabel.aff2axcodes(affine := header.get_best_affine()))
    scaled = slope is not None and (slope, intercept) != (1, 0)
    attributes = {"scale_factor": slope, "add_offset": intercept} if scaled else {}
    load, why = partial(_unzip, raw) if zipped else raw.source, why_unusable(raw.shape, raw.dtype)
    return {
        "": Variable(
            raw.shape,
            load,
            why,
            dims,
            attributes,
            space=space,
            step=step,
            orientation=turn,
            affine=None if xml else affine,
        )
    }


@contextmanager
def _stream(place: Location, zipped: bool) -> Iterator[Any]:
    with place.open() as file, gzip.open(file) if zipped else nullcontext(file) as stream:
        yield stream


def _pieces(stream: IO[bytes], count: int) -> bytearray:
    """Up to so many bytes. Asking for them at once would set aside whatever a header claims."""
    data = bytearray()
    while len(data) < count and (piece := stream.read(min(PIECE, count - len(data)))):
        data += piece
    return data


def _extension(data: bytes, wanted: int, endianness: str) -> bytes | None:
    start = 4
    while data[:1] != b"\0" and start + 8 <= len(data):
        size, code = struct.unpack_from(f"{endianness}ii", data, start)
        if code == wanted:
            return data[start + 8 : start + size].rstrip(b"\0")
        start += size if size >= 8 else len(data)
    return None


def _cifti(
    place: Location, xml: bytes, shape: tuple[int, ...]
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[float, str | None] | None]:
    """The dimensions, those of them that are space, and the time step."""
    parser = optional("nibabel.cifti2.parse_cifti2", "io", "reading CIFTI").Cifti2Parser()
    try:
        parser.parse(string=xml)
        maps = [parser.header.get_index_map(axis) for axis in range(len(shape))]
    except Exception as error:  # of the XML parser, or nibabel's own
        raise corrupt(place, error) from None
    dims, space, step = list[str](), list[str](), None
    for axis in maps:
        kind = axis.indices_map_to_data_type.removeprefix("CIFTI_INDEX_TYPE_").lower()
        if kind == "series" and axis.series_unit == "SECOND" and not step:
            kind, step = "time", (axis.series_step * 10.0**axis.series_exponent, "seconds")
        dims.append(kind + "_" * sum(dim.startswith(kind) for dim in dims))
        space += dims[-1:] * (kind in ("brain_models", "parcels"))
    return tuple(dims), tuple(space), step


def _unzip(raw: Raw) -> Array:
    require_room(raw.place, raw.shape, "decompress it with gunzip")
    with _stream(raw.place, True) as stream:
        stream.seek(raw.offset)
        data = _pieces(stream, math.prod(raw.shape) * raw.dtype.itemsize)
        while stream.read(PIECE):  # to the end, where the checksum is
            pass
    return np.frombuffer(data, raw.dtype, math.prod(raw.shape)).reshape(raw.shape, order="F")
