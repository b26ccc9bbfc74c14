"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import struct
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from daskdual.files.location import Location
from daskdual.readers.lazy import Raw, require_room
from daskdual.readers.variables import Labelled, Variable, why_unusable

SMALL = 2**24  # a member up to this size is loaded through zipfile, which checks its CRC


def npy_variables(place: Location) -> dict[str, Variable]:
    """The one array of a .npy file."""
    with place.open() as file:
        raw = _header(place, file)
    return {
        "": Variable(raw.shape, lambda: Labelled(raw.array()), why_unusable(raw.shape, raw.dtype))
    }


def npz_variables(place: Location) -> dict[str, Variable]:
    """The arrays of a .npz file."""
    found = {}
    with place.open() as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if (name := member.filename.removesuffix(".npy")) != member.filename:
                with archive.open(member) as stream:
                    raw = _header(place, stream)
                load = partial(_member, place, member, raw.shape, name)
                found[name] = Variable(raw.shape, load, why_unusable(raw.shape, raw.dtype))
    return found


def _header(place: Location, file: IO[bytes]) -> Raw:
    formats: Any = npy
    first = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    )(file)
    return Raw(place, file.tell(), shape, dtype, "F" if fortran else "C")


def _member(
    place: Location, member: zipfile.ZipInfo, shape: tuple[int, ...], name: str
) -> Labelled:
    with place.open() as file:
        if member.compress_type == zipfile.ZIP_STORED and member.file_size > SMALL:
            file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
            return Labelled(_header(place, file).array(), name)
        require_room(place, shape, "unzip it, and pass the .npy files inside")
        with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
            return Labelled(np.lib.format.read_array(stream, allow_pickle=False), name)
