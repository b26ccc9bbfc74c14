"""Plain HDF5, and MATLAB v7.3, which is HDF5 with the axes reversed."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Array
from daskdual.extras import optional
from daskdual.files.location import Location
from daskdual.readers.lazy import lazy, runs
from daskdual.readers.matlab import why_not_numeric
from daskdual.readers.variables import Labelled, Variable, why_unusable


@contextmanager
def _opened(place: Location) -> Iterator[Any]:
    h5py = optional("h5py", "io", "reading HDF5, NetCDF-4 or MATLAB v7.3")
    with (
        nullcontext(place.path) if place.is_local else place.open() as source,
        h5py.File(source, "r") as file,
    ):
        yield file


def _datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(
        lambda name, node: found.update({name: node}) if hasattr(node, "dtype") else None
    )
    return {name: node for name, node in found.items() if hasattr(node, "shape")}


def is_netcdf(place: Location) -> bool:
    """Whether an HDF5 file follows NetCDF's conventions."""
    with _opened(place) as file:
        marks = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST")
        datasets = _datasets(file).values()
        return "_NCProperties" in file.attrs or any(m in d.attrs for d in datasets for m in marks)


@dataclass(frozen=True)
class _Dataset:
    place: Location
    name: str
    reverse: bool

    def read(self, box: Box) -> Array:
        with _opened(self.place) as file:
            data: Array = file[self.name][box[::-1] if self.reverse else box]
        if data.dtype.names:
            pairs, data = data, data["real"].astype(_dtype(data.dtype))
            data.imag = pairs["imag"]
        return data.T if self.reverse else data

    def load(self) -> Labelled:
        with _opened(self.place) as file:
            dataset = file[self.name]
            shape, dtype, packing = dataset.shape, _dtype(dataset.dtype), Packing.of(dataset.attrs)
            chunks = dataset.chunks or runs(shape, dtype.itemsize)
            costly = bool(dataset.compression) or not self.place.is_local
            units = _text(dataset.attrs.get("units"))
        if self.reverse:
            shape, chunks = shape[::-1], chunks[::-1]
        data = lazy(self.place, self.name, self.read, shape, dtype, chunks, packing, costly)
        return Labelled(data, self.name, units=units)


def hdf5_variables(place: Location) -> dict[str, Variable]:
    """The datasets in all the groups of a file."""
    with _opened(place) as file:
        return {name: _variable(place, name, node, False) for name, node in _datasets(file).items()}


def matlab73_variables(place: Location) -> dict[str, Variable]:
    """The variables of a MATLAB v7.3 file."""
    found = {}
    with _opened(place) as file:
        for name, node in file.items():
            if name.startswith("#"):  # what cells and objects refer to
                continue
            kind = (
                "sparse" if "MATLAB_sparse" in node.attrs else _text(node.attrs.get("MATLAB_class"))
            )
            # An empty array is stored as its dimensions.
            why = why_not_numeric(kind or "double") or (
                "empty" if node.attrs.get("MATLAB_empty") else None
            )
            if why or not hasattr(node, "shape"):
                found[name] = Variable((), partial(Labelled, None), why or "a struct")
            else:
                found[name] = _variable(place, name, node, True)
    return found


def _variable(place: Location, name: str, dataset: Any, reverse: bool) -> Variable:
    shape = (0,) if dataset.shape is None else dataset.shape
    why = why_unusable(shape, _dtype(dataset.dtype))
    if dataset.is_virtual:  # HDF5 would fill in, without a word, for any file that it cannot find
        why = "a virtual dataset"
    return Variable(shape[::-1] if reverse else shape, _Dataset(place, name, reverse).load, why)


def _dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    if stored.names != ("real", "imag"):
        return stored
    single = stored["real"].kind == "f" and stored["real"].itemsize <= 4
    return np.dtype(np.complex64 if single else np.complex128)


def _text(attribute: Any) -> str | None:
    if isinstance(attribute, bytes):
        return attribute.decode(errors="replace")
    return None if attribute is None else str(attribute)
