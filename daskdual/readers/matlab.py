"""MATLAB files up to v7, which can only be loaded whole.

SciPy reads them, and this restores their class. MATLAB stores whole numbers in the smallest type
that holds them, and `loadmat` gives either that type or no imaginary parts.
"""

import io
import re
import struct
from collections.abc import Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Part, as_array
from daskdual.files.guarded import corrupt_error
from daskdual.files.location import Location
from daskdual.process import ignoring
from daskdual.readers.file_sources import DOUBLE_BYTES, require_room
from daskdual.readers.variables import TEXT, Selection, Variable, why_unusable

# In version 4 a matrix starts with five integers of four bytes, and then its name.
V4_HEADER_BYTES = 20
# The decimal digits of the first integer give the byte order (thousands), the precision (tens)
# and the form (ones).
V4_BYTE_ORDERS = {"<": 0, ">": 1000}
V4_PRECISIONS = range(6)  # double, single, int32, int16, uint16 and uint8
V4_FORMS = range(3)  # full, text and sparse
V4_NAME_LENGTHS = range(2, 256)  # with the closing null; any other is taken for another format

SAVE_AS_HDF5 = "save it again in MATLAB with save(..., '-v7.3')"
STRUCT = "a struct"
CELL = "a cell"
MAX_STRUCT_DEPTH = 8  # of structs within structs; links in a damaged file may run in a circle
NOT_NUMERIC = {"char": TEXT, "string": TEXT}  # by MATLAB's class
MAY_BE_SPARSE = ("sparse", "logical")  # the classes under which SciPy lists a sparse matrix


def is_version_4(head: bytes) -> bool:
    """Whether a file starts with a plausible matrix of version 4, which has no signature."""
    header = head[:V4_HEADER_BYTES].ljust(V4_HEADER_BYTES)
    for byte_order, thousands in V4_BYTE_ORDERS.items():
        type_code, rows, columns, imaginary, name_length = struct.unpack(f"{byte_order}5i", header)
        precision, form = divmod(type_code - thousands, 10)
        has_known_type = precision in V4_PRECISIONS and form in V4_FORMS and imaginary in (0, 1)
        if has_known_type and rows >= 0 and columns >= 0:
            name = head[V4_HEADER_BYTES : V4_HEADER_BYTES + name_length - 1]
            return name_length in V4_NAME_LENGTHS and name.decode("latin-1").isidentifier()
    return False


def why_not_numeric(matlab_class: str) -> str | None:
    """What a MATLAB class holds, in the words of a message, or None for numbers."""
    is_integer = matlab_class.startswith(("int", "uint"))
    if is_integer or matlab_class in ("double", "single", *MAY_BE_SPARSE):
        return None
    return NOT_NUMERIC.get(matlab_class, f"a {matlab_class}")


class _BoundedFile:
    """A file whose reads set aside no more than it holds, whatever a damaged header asks for."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.seek = file.seek
        self.tell = file.tell
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)

    def read(self, count: int = -1) -> bytes:
        return self.file.read(min(count, self.size))


def matlab_variables(place: Location, expected: Sequence[str]) -> dict[str, Variable]:
    """The variables of a MATLAB file up to v7.

    A struct or a cell must be loaded to list what it holds. So that is left out if the `expected`
    names are a `Selection` of other variables.
    """
    with place.open() as file:
        try:
            listed = scipy.io.whosmat(_BoundedFile(file))
        except scipy.io.matlab.MatReadError as error:
            raise corrupt_error(place, error) from None
    variables = {}
    for name, shape, matlab_class in listed:
        if name.startswith("__"):
            continue
        unusable = why_not_numeric(matlab_class)
        if unusable is None and 0 in shape:
            unusable = "empty"
        load = partial(_load, place, name=name, shape=shape, matlab_class=matlab_class)
        numbers = 0 if unusable in (STRUCT, CELL) else None  # what they hold is listed itself
        variables[name] = Variable(
            shape=shape,
            load=load,
            unusable=unusable,
            numbers=numbers,
            is_sparse=matlab_class == "sparse",
        )

    holders = [name for name, each in variables.items() if each.unusable in (STRUCT, CELL)]
    if isinstance(expected, Selection):
        asked_for = {re.split(r"[./]", name.strip("/"))[0] for name in expected}
        if set(expected.variables) <= variables.keys():
            holders = [name for name in holders if name in asked_for]
    for name in holders:
        _require_room_for_file(place)
        variables |= _arrays_in(_read(place, name), path=name, depth=0)
    return variables


def _require_room_for_file(place: Location) -> None:
    """Refuse to load a variable of unknown size from a file that is too large."""
    require_room(place, (place.fs.size(place.path) // DOUBLE_BYTES,), remedy=SAVE_AS_HDF5)


def item_names(shape: tuple[int, ...]) -> list[str]:
    """The indices of a cell's items, row by row: "1", "2", … in a list, and "1_1", … in a table.

    The columns of a table may be different variables or runs, so they make no single series.
    """
    long_axes = [length for length in shape if length != 1] or [1]
    return ["_".join(str(index + 1) for index in indices) for indices in np.ndindex(*long_axes)]


def _arrays_in(item: Any, *, path: str, depth: int) -> dict[str, Variable]:
    """The arrays of numbers in a struct or a cell, as SciPy loads it, and in those within it.

    The items of a cell are numbered from 1, and so is each field of an array of structs.
    """
    if scipy.sparse.issparse(item):
        return {
            path: Variable(
                shape=item.shape,
                load=partial(as_array, item),
                unusable=why_unusable(item.shape, item.dtype),
                is_sparse=True,
            )
        }
    if not isinstance(item, np.ndarray) or depth > MAX_STRUCT_DEPTH:
        return {}
    if item.dtype.kind in "biufc" and item.size:
        return {path: Variable.in_memory(item, secondary=item.size == 1)}
    inner = {}
    if item.dtype.names:
        inner = {
            name: item[name].item() if item.size == 1 else item[name] for name in item.dtype.names
        }
    elif item.dtype.kind == "O":
        inner = dict(zip(item_names(item.shape), item.flat, strict=True))
    variables: dict[str, Variable] = {}
    for name, each in inner.items():
        variables |= _arrays_in(each, path=f"{path}/{name}", depth=depth + 1)
    return variables


def _read(place: Location, name: str) -> Any:
    # Either sparse type will do, and SciPy 1.13 has no argument to choose one.
    with place.open() as file, ignoring(DeprecationWarning, "The default value for `spmatrix`"):
        # mat_dtype=True would restore the class, but drops imaginary parts.
        return scipy.io.loadmat(_BoundedFile(file), variable_names=[name])[name]


def _load(place: Location, *, name: str, shape: tuple[int, ...], matlab_class: str) -> Part:
    if matlab_class in MAY_BE_SPARSE:
        _require_room_for_file(place)
    else:
        require_room(place, shape, remedy=SAVE_AS_HDF5)
    data = _read(place, name)
    if scipy.sparse.issparse(data):
        return as_array(data)
    if isinstance(data, str):  # SciPy's way to return a failure
        raise corrupt_error(place, data)
    if matlab_class == "logical":  # which has taken only a byte for each value so far
        require_room(place, shape, remedy=SAVE_AS_HDF5)
    dtype = np.dtype(np.float32 if matlab_class == "single" else np.float64)
    if data.dtype.kind == "c":
        dtype = np.result_type(dtype, 1j)
    return np.asarray(data, dtype)
