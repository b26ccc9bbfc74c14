"""NumPy's .npy and .npz. Nothing is ever unpickled.

NumPy parses the header, and the values are read here, in pieces. `numpy.load` can do so only by
mapping a local .npy file, and loads a member of an .npz whole.
"""

import io
import tokenize
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from daskdual.arrays.parts import Part
from daskdual.files.archives import MEMBER_HEADER, data_offset
from daskdual.files.guarded import corrupt_error
from daskdual.files.location import Location
from daskdual.readers.file_sources import DOUBLE_BYTES, RawArray, require_room
from daskdual.readers.sparse import COMPRESSED, with_sparse_matrices
from daskdual.readers.variables import Variable, numbers_in_records, why_unusable

# A member up to this size is loaded through zipfile, which checks its CRC.
MAX_CHECKED_BYTES = 2**24
# So much is read of a header, whatever length it claims. NumPy accepts no more than 10,000 bytes.
MAX_HEADER_BYTES = 2**14
UNCOMPRESS = "save it without compression, or unzip a dense array and pass its .npy file"


def npy_variables(place: Location) -> dict[str, Variable]:
    """The one array of a .npy file, under an empty name."""
    with place.open() as file:
        raw = _read_header(place, file)
    unusable = why_unusable(raw.shape, raw.dtype)
    return {"": Variable(shape=raw.shape, load=raw.source, unusable=unusable)}


def npz_variables(place: Location) -> dict[str, Variable]:
    """The arrays of a .npz file."""
    variables = {}
    with place.open() as file, zipfile.ZipFile(file) as archive:
        # The three arrays of a sparse matrix are all loaded, or all read in pieces.
        parts = [each for each in archive.infolist() if Path(each.filename).stem in COMPRESSED]
        largest_part = max((part.file_size for part in parts), default=0)
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as stream:
                raw = _read_header(place, stream)
            numbers = numbers_in_records(raw.shape, raw.dtype)
            if raw.dtype.hasobject:  # only the length of its pickle is known
                numbers = (member.file_size - raw.offset) / DOUBLE_BYTES
            size = largest_part if member in parts else member.file_size
            in_place = member.compress_type == zipfile.ZIP_STORED and size > MAX_CHECKED_BYTES
            variables[member.filename.removesuffix(".npy")] = Variable(
                shape=raw.shape,
                load=partial(_load_member, place, member, shape=raw.shape, in_place=in_place),
                unusable=why_unusable(raw.shape, raw.dtype),
                numbers=numbers,
            )
    return with_sparse_matrices(variables, lambda group: {}, place=place)


def _read_header(place: Location, file: IO[bytes]) -> RawArray:
    """Describe the array whose .npy header starts at the current position of a file."""
    npy_format: Any = np.lib.format
    start = file.tell()
    header = io.BytesIO(file.read(MAX_HEADER_BYTES))
    version = npy_format.read_magic(header)
    parse = (
        npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    )
    try:
        shape, fortran_order, dtype = parse(header)
    except (SyntaxError, tokenize.TokenError) as error:
        raise corrupt_error(place, error) from None
    return RawArray(
        place=place,
        offset=start + header.tell(),
        shape=shape,
        dtype=dtype,
        order="F" if fortran_order else "C",
    )


def _load_member(
    place: Location, member: zipfile.ZipInfo, *, shape: tuple[int, ...], in_place: bool
) -> Part:
    """Open an uncompressed member where it lies in the archive, or else load a member whole."""
    with place.open() as file:
        if in_place:
            _seek_to_data(file, member)
            return _read_header(place, file).source()
        require_room(place, shape, remedy=UNCOMPRESS)
        with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def _seek_to_data(file: IO[bytes], member: zipfile.ZipInfo) -> None:
    file.seek(member.header_offset)
    file.seek(member.header_offset + data_offset(file.read(MEMBER_HEADER.size)))
