"""HDF5, with or without dimension scales; NetCDF-4, which is that; and MATLAB v7.3.

All go through h5py. libnetcdf fails on other people's scales, and can crash the process when it
opens a file that the user has open too.
"""

import importlib
import posixpath
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, extent
from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.readers.cf import KNOWN, text
from daskdual.readers.lazy import file_source, runs
from daskdual.readers.matlab import why_not_numeric
from daskdual.readers.variables import Variable, why_unusable
from daskdual.sources.source import Source

ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
RENAMED = "_nc4_non_coord_"  # before a variable that has the name of a dimension


@contextmanager
def _opened(place: Location) -> Iterator[Any]:
    h5py = optional("h5py", "io", "reading HDF5, NetCDF-4 or MATLAB v7.3")
    with suppress(ImportError):  # for zstd, Blosc and the like
        importlib.import_module("hdf5plugin")
    # h5py and netCDF4 may share one HDF5 library, which is not thread-safe.
    locks = sys.modules.get("xarray.backends.locks")
    with (
        getattr(locks, "HDF5_LOCK", nullcontext()),
        nullcontext(place.path) if place.is_local else place.open() as source,
        h5py.File(source, "r") as file,
    ):
        yield file


@dataclass(frozen=True)
class _Dataset:
    place: Location
    name: str
    shape: tuple[int, ...]  # as stored, but a variable may end before its unlimited dimension
    reverse: bool = False

    def read(self, box: Box) -> Array:
        box = box[::-1] if self.reverse else box
        with _opened(self.place) as file:
            dataset = file[self.name]
            data = np.asarray(dataset[box])
            if data.shape != extent(box):
                written, data = data, np.full(extent(box), dataset.fillvalue, data.dtype)
                data[tuple(map(slice, written.shape))] = written
        if data.dtype.names and _dtype(data.dtype).kind == "c":
            pairs, data = data, data["real"].astype(_dtype(data.dtype))
            data.imag = pairs["imag"]
        return data.T if self.reverse else data

    def source(self) -> Source:
        with _opened(self.place) as file:
            dataset = file[self.name]
            dtype, filters, external = _dtype(dataset.dtype), dataset.filter_ids, dataset.external
            chunks = dataset.chunks or runs(self.shape, dtype.itemsize)
            for code in filters:
                if not sys.modules["h5py"].h5z.filter_avail(code):
                    raise InputError(
                        f"{self.place} is compressed with the HDF5 filter {code}, which is not "
                        "installed: pip install hdf5plugin, or set HDF5_PLUGIN_PATH"
                    )
        flip, costly = -1 if self.reverse else 1, bool(filters) or not self.place.is_local
        facts = self.shape[::flip], dtype, chunks[::flip], costly
        source = file_source(self.place, self.name, self.read, *facts)
        return (
            replace(source, origin=partial(Origin.unknown, "other files")) if external else source
        )


def hdf5_variables(place: Location) -> dict[str, Variable]:
    """The datasets in all the groups of a file."""
    with _opened(place) as file:
        nodes: dict[str, Any] = {}
        file.visititems(lambda name, node: nodes.update({name: node}))
        datasets = {name: node for name, node in nodes.items() if hasattr(node, "is_scale")}
        numbered = {
            int(node.attrs["_Netcdf4Dimid"]): name
            for name, node in datasets.items()
            if node.is_scale and "_Netcdf4Dimid" in node.attrs
        }
        netcdf = "_NCProperties" in file.attrs or bool(numbered)
        scales = {name: _scales(name, node, numbered) for name, node in datasets.items()}
        datasets = {
            name: node
            for name, node in datasets.items()
            if not (node.is_scale and text(node.attrs.get("NAME")).startswith(ONLY_A_DIMENSION))
        }
        lengths: dict[str | None, int] = defaultdict(int)
        for name, node in datasets.items() if netcdf else ():
            for scale, size in zip(scales[name], _shape(node), strict=False):
                lengths[scale] = max(lengths[scale], size) if scale else 0

        found = {}
        for name, node in datasets.items():
            axes = list(zip_longest(scales[name], _shape(node)))
            shape = tuple(max(size, lengths[scale]) for scale, size in axes)
            labels = [
                posixpath.basename(scale or "") or axis.label
                for scale, axis in zip(scales[name], node.dims if node.shape else (), strict=False)
            ]
            dims = tuple(label or f"dim_{j}" for j, label in enumerate(labels))
            found[name.replace(RENAMED, "")] = replace(
                _variable(_Dataset(place, name, shape), node),
                dims=dims if any(labels) or not shape else None,
                scales={d: s for d, s in zip(dims, scales[name], strict=True) if s in datasets},
                default_fill=netcdf,
            )
        return found


def _scales(name: str, dataset: Any, numbered: Mapping[int, str]) -> list[Any]:
    """For each axis, the path of its dimension scale or None."""
    if not dataset.shape:
        return []
    if not dataset.is_scale:
        return [(axis[0].name or "")[1:] or None if len(axis) else None for axis in dataset.dims]
    others = dataset.attrs.get("_Netcdf4Coordinates", [-1] * dataset.ndim)[1:]
    return [name, *(numbered.get(int(number)) for number in others)]


def matlab73_variables(place: Location) -> dict[str, Variable]:
    """The variables of a MATLAB v7.3 file."""
    found = {}
    with _opened(place) as file:
        for name, node in file.items():
            if name.startswith("#"):  # what cells and objects refer to
                continue
            kind = (
                "sparse"
                if "MATLAB_sparse" in node.attrs
                else text(node.attrs.get("MATLAB_class", ""))
            )
            # An empty array is stored as its dimensions.
            why = why_not_numeric(kind or "double") or (
                "empty" if node.attrs.get("MATLAB_empty") else None
            )
            if why or not hasattr(node, "shape"):
                found[name] = Variable((), partial(np.empty, 0), why or "a struct")
            else:
                found[name] = _variable(_Dataset(place, name, _shape(node), reverse=True), node)
    return found


def _variable(stored: _Dataset, dataset: Any) -> Variable:
    shape = stored.shape[::-1] if stored.reverse else stored.shape
    why, read = why_unusable(shape, _dtype(dataset.dtype)), stored.read
    if dataset.is_virtual:  # HDF5 would fill in, without a word, for any file that it cannot find
        why = "a virtual dataset"
    attributes = {key: _attribute(dataset.attrs[key]) for key in KNOWN if key in dataset.attrs}
    label = why in (None, "text", "Python objects or text")
    return Variable(shape, stored.source, why, None, attributes, read if label else None)


def _shape(dataset: Any) -> tuple[int, ...]:
    return (0,) if dataset.shape is None else tuple(dataset.shape)


def _attribute(stored: Any) -> Any:
    if type(stored).__name__ == "Empty":
        return ""
    values = np.asarray(stored)
    return " ".join(map(text, values.ravel())) if values.dtype.kind in "SUO" else stored


def _dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    if stored.names != ("real", "imag"):
        return stored
    single = stored["real"].kind == "f" and stored["real"].itemsize <= 4
    return np.dtype(np.complex64 if single else np.complex128)
