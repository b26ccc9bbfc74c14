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
from typing import Any, NamedTuple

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
from daskdual.sources.deflated import Deflated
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
            stored = Deflated.of(dataset, box) or _padded(dataset, box)
        data = stored.values() if isinstance(stored, Deflated) else stored
        if data.dtype.names and _dtype(data.dtype).kind == "c":
            pairs, data = data, data["real"].astype(_dtype(data.dtype))
            data.imag = pairs["imag"]
        return data.T if self.reverse else data

    def source(self) -> Source:
        with _opened(self.place) as file:
            dataset = file[self.name]
            dtype, filters, external = (
                _dtype(dataset.dtype),
                dataset.filter_ids,
                dataset.external or dataset.file != file,
            )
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


def _padded(dataset: Any, box: Box) -> Array:
    """What HDF5 reads of a box, and the fill value beyond the dataset's end."""
    data = np.asarray(dataset[box])
    if data.shape != extent(box):
        written, data = data, np.full(extent(box), dataset.fillvalue, data.dtype)
        data[tuple(map(slice, written.shape))] = written
    return data


def hdf5_variables(place: Location) -> dict[str, Variable]:
    """The datasets in all the groups of a file, and those that it links to."""
    with _opened(place) as file:
        nodes: dict[str, Any] = {}
        file.visititems(lambda name, node: nodes.update({name: node}))
        own = set(nodes)
        file.visit_links(lambda name: None if name in own else nodes.update({name: file.get(name)}))
        datasets = {n: x for n, x in nodes.items() if isinstance(n, str) and hasattr(x, "is_scale")}
        numbered = {
            int(node.attrs["_Netcdf4Dimid"]): name
            for name, node in datasets.items()
            if node.is_scale and "_Netcdf4Dimid" in node.attrs
        }
        netcdf = "_NCProperties" in file.attrs or bool(numbered)
        axes = {name: _axes(name, node, numbered) for name, node in datasets.items()}
        datasets = {
            name: node
            for name, node in datasets.items()
            if not (node.is_scale and text(node.attrs.get("NAME")).startswith(ONLY_A_DIMENSION))
        }
        lengths: dict[tuple[str, ...], int] = defaultdict(int)
        for axis in (axis for name in datasets for axis in axes[name] if netcdf and axis.scales):
            lengths[axis.scales] = max(lengths[axis.scales], axis.size)

        found = {}
        for name, node in datasets.items():
            shape = tuple(max(axis.size, lengths[axis.scales]) for axis in axes[name])
            dims = tuple(axis.label or f"dim_{j}" for j, axis in enumerate(axes[name]))
            scales = (tuple(s for s in axis.scales if s in datasets) for axis in axes[name])
            found[name.replace(RENAMED, "")] = replace(
                _variable(_Dataset(place, name, shape), node),
                dims=dims if any(axis.label for axis in axes[name]) or not shape else None,
                scales=dict(zip(dims, scales, strict=True)),
                default_fill=netcdf,
                alias=name not in own and node.file == file,
            )
        return found


class _Axis(NamedTuple):
    size: int
    label: str
    scales: tuple[str, ...]


def _axes(name: str, dataset: Any, numbered: Mapping[int, str]) -> list[_Axis]:
    """From the attributes themselves: HDF5's functions for them crash on unexpected types."""
    shape, attributes, home = _shape(dataset), dataset.attrs, dataset.file
    scales: list[list[str]] = []
    if dataset.is_scale:
        others = attributes.get("_Netcdf4Coordinates", [])[1:]
        scales = [[name], *([numbered[int(j)]] if int(j) in numbered else [] for j in others)]
    for references in () if dataset.is_scale else np.ravel(attributes.get("DIMENSION_LIST", [])):
        scales.append([])
        with suppress(KeyError, ValueError, TypeError):  # a scale that is gone
            scales[-1] += [home[reference].name[1:] for reference in references]
    labels = [text(label or "") for label in np.ravel(attributes.get("DIMENSION_LABELS", []))]
    labels, scales = labels + [""] * len(shape), scales + [[]] * len(shape)
    return [
        _Axis(size, label or posixpath.basename(next(iter(paths), "")), tuple(paths))
        for size, label, paths in zip(shape, labels, scales, strict=False)
    ]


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
