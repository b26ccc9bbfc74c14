"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import io
import struct
import tokenize
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from daskdual.arrays.parts import Part
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.lazy import Raw, require_room
from daskdual.readers.variables import Variable, why_unusable

SMALL = 2**24  # a member up to this size is loaded through zipfile, which checks its CRC


def npy_variables(place: Location) -> dict[str, Variable]:
    """The one array of a .npy file."""
    with place.open() as file:
        raw = _header(place, file)
    return {"": Variable(raw.shape, raw.source, why_unusable(raw.shape, raw.dtype))}


def npz_variables(place: Location) -> dict[str, Variable]:
    """The arrays of a .npz file."""
    found = {}
    with place.open() as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if (name := member.filename.removesuffix(".npy")) != member.filename:
                with archive.open(member) as stream:
                    raw = _header(place, stream)
                load = partial(_member, place, member, raw.shape)
                found[name] = Variable(raw.shape, load, why_unusable(raw.shape, raw.dtype))
    return found


def _header(place: Location, file: IO[bytes]) -> Raw:
    formats: Any = npy
    start, head = file.tell(), io.BytesIO(file.read(2**14))  # whatever length it claims
    first = formats.read_magic(head) == (1, 0)
    try:
        read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, fortran, dtype = read(head)
    except (SyntaxError, tokenize.TokenError) as error:
        raise corrupt(place, error) from None
    return Raw(place, start + head.tell(), shape, dtype, "F" if fortran else "C")


def _member(place: Location, member: zipfile.ZipInfo, shape: tuple[int, ...]) -> Part:
    with place.open() as file:
        if member.compress_type == zipfile.ZIP_STORED and member.file_size > SMALL:
            file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
            return _header(place, file).source()
        require_room(place, shape, "unzip it, and pass the .npy files inside")
        with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
