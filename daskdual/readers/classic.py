"""Classic NetCDF, versions 1, 2 and 5, whose arrays lie in the file as they would in memory.

The header is parsed here because libnetcdf reads zeros past the end of a truncated file.
"""

import math
from collections.abc import Callable
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np

from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.cf import text
from daskdual.readers.lazy import Raw
from daskdual.readers.variables import Variable, why_unusable

TYPES = (None, "i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
DIMENSIONS, VARIABLES, ATTRIBUTES = 10, 11, 12
T = TypeVar("T")


class _Entry(NamedTuple):
    dims: list[int]
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int


class _Header:
    """Reads the header from front to back, and never asks for more than the file has left."""

    def __init__(self, place: Location, file: IO[bytes]) -> None:
        self.place, self.file, self.size = place, file, place.fs.size(place.path)
        version = self._bytes(4)[3]
        self.wide, self.far = 8 if version == 5 else 4, 4 if version == 1 else 8
        self.records = self._number(self.wide)
        self.dimensions = self._list(DIMENSIONS, lambda: self._number(self.wide))
        self._list(ATTRIBUTES, self._attribute)
        self.entries = dict(self._list(VARIABLES, self._entry))

    def _bytes(self, count: int) -> bytes:
        if count > self.size - self.file.tell():
            raise corrupt(self.place, "it ends inside its header")
        return self.file.read(count + -count % 4)[:count]

    def _number(self, size: int = 4) -> int:
        return int.from_bytes(self._bytes(size))

    def _count(self, each: int) -> range:
        if (count := self._number(self.wide)) * each > self.size - self.file.tell():
            raise corrupt(self.place, "it ends inside its header")
        return range(count)

    def _list(self, tag: int, item: Callable[[], T]) -> list[tuple[str, T]]:
        found, count = self._number(), self._count(8)
        if found != tag and (found or count):
            raise corrupt(self.place, "its header is garbled")
        return [(self._name(), item()) for _ in count]

    def _name(self) -> str:
        if not 0 < (length := self._number(self.wide)) < 4096:
            raise corrupt(self.place, "its header is garbled")
        return self._bytes(length).decode(errors="replace")

    def _dtype(self) -> np.dtype[Any]:
        if not 0 < (code := self._number()) < len(TYPES):
            raise corrupt(self.place, "its header is garbled")
        return np.dtype(TYPES[code])

    def _attribute(self) -> Any:
        dtype = self._dtype()
        data = self._bytes(self._number(self.wide) * dtype.itemsize)
        return text(data) if dtype.kind == "S" else np.frombuffer(data, dtype)

    def _entry(self) -> _Entry:
        if len(rank := self._count(4)) > 64:
            raise corrupt(self.place, "its header is garbled")
        dims = [self._number(self.wide) for _ in rank]
        attributes, dtype = dict(self._list(ATTRIBUTES, self._attribute)), self._dtype()
        self._number(self.wide)  # its size, which overflows for a large one
        return _Entry(dims, attributes, dtype, self._number(self.far))


def classic_variables(place: Location) -> dict[str, Variable]:
    """The variables of a file."""
    with place.open() as file:
        header = _Header(place, file)
    shapes = {name: [header.dimensions[j][1] for j in e.dims] for name, e in header.entries.items()}
    # A length of 0 marks the record dimension. Its variables take turns, a padded step each.
    steps = {
        name: math.prod(shape[1:]) * header.entries[name].dtype.itemsize
        for name, shape in shapes.items()
        if shape[:1] == [0]
    }
    stride = sum(size + -size % 4 * (len(steps) > 1) for size in steps.values())
    records = header.records
    if stride and records == 256**header.wide - 1:  # written as a stream, so never counted
        records = max(header.size - min(header.entries[n].offset for n in steps), 0) // stride

    found = {}
    for name, (ids, attributes, dtype, offset) in header.entries.items():
        shape = (records, *shapes[name][1:]) if name in steps else tuple(shapes[name])
        raw = Raw(place, offset, shape, dtype, "C", stride if name in steps else None)
        raw.require_whole(header.size)
        dims, why = tuple(header.dimensions[j][0] for j in ids), why_unusable(shape, dtype)
        read = raw.read if math.prod(shape) else None
        found[name] = Variable(shape, raw.source, why, dims, attributes, read, default_fill=True)
    return found
