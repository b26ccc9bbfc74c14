"""MATLAB files up to v7, which can only be loaded whole."""

import struct
from functools import partial
from typing import IO

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.lazy import require_room
from daskdual.readers.variables import Variable


def is_version_4(head: bytes) -> bool:
    """Version 4 has no signature, so this asks whether a first matrix's header makes sense."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20].ljust(20))
        precision, form = divmod(kind - machine, 10)
        if precision in range(6) and form < 3 and min(rows, columns) >= 0 and imaginary in (0, 1):
            return 1 < length < 256 and head[20 : 19 + length].decode("latin-1").isidentifier()
    return False


def why_not_numeric(kind: str) -> str | None:
    """What a MATLAB class is, unless it is a dense array of numbers."""
    if kind in ("double", "single", "logical") or kind.startswith(("int", "uint")):
        return None
    return {"char": "text", "string": "text", "sparse": "sparse"}.get(kind, f"a {kind}")


class _Bounded:
    """A file whose reads set aside no more than it holds, whatever a damaged header asks for."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.seek, self.tell, self.size = file, file.seek, file.tell, file.seek(0, 2)
        file.seek(0)

    def read(self, count: int = -1) -> bytes:
        return self.file.read(min(count, self.size))


def matlab_variables(place: Location) -> dict[str, Variable]:
    """The variables of a file."""
    with place.open() as file:
        try:
            listed = scipy.io.whosmat(_Bounded(file))
        except scipy.io.matlab.MatReadError as error:
            raise corrupt(place, error) from None
    return {
        name: Variable(
            shape,
            partial(_load, place, name, shape, kind),
            why_not_numeric(kind) or ("empty" if 0 in shape else None),
        )
        for name, shape, kind in listed
        if not name.startswith("__")
    }


def _load(place: Location, name: str, shape: tuple[int, ...], kind: str) -> Array:
    require_room(place, shape, "save it again in MATLAB with save(..., '-v7.3')")
    with place.open() as file:
        # mat_dtype=True would restore the class, but drops imaginary parts.
        data = scipy.io.loadmat(_Bounded(file), variable_names=[name])[name]
    if scipy.sparse.issparse(data):  # it was listed as logical
        raise InputError(f"{name!r} in {place} is sparse: save full({name}) instead")
    if isinstance(data, str):  # SciPy's way to return a failure
        raise corrupt(place, data)
    real = np.dtype(np.float32 if kind == "single" else np.float64)
    return np.asarray(data, np.result_type(real, 1j) if data.dtype.kind == "c" else real)
