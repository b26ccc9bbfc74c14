"""Find what a Dask graph reads. Its names ignore what is inside a store or a file."""

import io
import sys
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize

from daskdual.arrays.parts import Array
from daskdual.arrays.zarr_access import metadata_file
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.sources.zarr_arrays import zarr_origin

# Layers that start from nothing but these make their values, and read none.
MAKERS = ("dask", "numpy", "builtins", "functools", "toolz", "cytoolz", "_operator")
LOADERS = (
    "load",
    "loadtxt",
    "genfromtxt",
    "fromfile",
    "fromregex",
    "memmap",
    "open_memmap",
    "open",
)
# And these may stand around a store or a file that is known.
WRAPPERS = {"xarray", "zarr", "pandas", *sys.stdlib_module_names}


class _Content(NamedTuple):
    """An array in memory, which is hashed only if a checkpoint needs that."""

    array: Array

    def __repr__(self) -> str:
        return str(tokenize(self.array))


class Findings(cloudpickle.Pickler):  # type: ignore[misc]
    """Walks a layer as pickling it would, and notes the stores, files and arrays that it meets."""

    def __init__(self, layer: object) -> None:
        super().__init__(io.BytesIO())
        self.origins: list[Origin] = []
        self.stores: list[Path] = []  # the metadata of the local Zarr arrays
        self.strangers: list[str] = []  # whatever may read what cannot be told
        self._seen: set[int] = set()
        try:
            self.dump(layer)
        except Exception as error:  # only a local scheduler can run such a graph
            self.strangers.append(f"an object that cannot be inspected ({error})")

    def persistent_id(self, thing: Any) -> int | None:
        """Stop at what is known."""
        kind = type(thing)
        if kind in (str, int, tuple, list, dict, slice, float, bytes):
            return None
        if id(thing) not in self._seen:
            if (origin := self._origin(thing)) is None:
                return None
            self.origins.append(origin)
            self._seen.add(id(thing))
        return 0

    def _origin(self, thing: Any) -> Origin | None:
        name, module = type(thing).__name__, type(thing).__module__
        if isinstance(thing, zarr.Array):
            self.stores += filter(None, [metadata_file(thing)])
            return zarr_origin(thing)
        if isinstance(thing, np.ndarray):
            return Origin(selection=_Content(thing))
        if isinstance(thing, getattr(sys.modules.get("distributed"), "Future", ())):
            return Origin.unknown("the memory of the workers")
        if module.startswith("xarray") and name == "ZarrStore":  # its arrays are met one by one
            return Origin(selection=name)
        if module.startswith("xarray") and name == "CachingFileManager":
            return _file(next(iter(thing._args), None))
        if module.startswith("h5py") and name == "Dataset":
            if thing.is_virtual or thing.external:
                return Origin.unknown("files that an HDF5 dataset points at")
            return _file(thing.file.filename)._replace(selection=thing.name)
        if module.startswith("xarray") and name.endswith("FileManager"):
            return Origin.unknown("an open file")
        if callable(thing):
            module = getattr(thing, "__module__", None) or module
            name = getattr(thing, "__name__", name)
        if module.partition(".")[0] not in MAKERS or name in LOADERS:
            self.strangers.append(f"{module}.{name}")
        return None


def _file(path: object) -> Origin:
    if isinstance(path, str | Path) and Path(path).is_file():
        return Origin((Location.of(path),))
    return Origin.unknown("a file that is not local")


def graph_origin(array: da.Array) -> Origin:
    """What the first layers of a graph read. What a function in a later one reads is not seen."""
    origins = []
    for name, layer in sorted(array.dask.layers.items()):
        if source := getattr(layer, "source", None):
            origins.append(source.origin())
        elif not array.dask.dependencies.get(name):
            found = Findings(layer)
            origins += found.origins
            known = WRAPPERS if any(origin.files for origin in found.origins) else ()
            if strangers := [x for x in found.strangers if x.partition(".")[0] not in known]:
                origins.append(Origin.unknown(f"Dask tasks that use {strangers[0]}"))
    return Origin.joined(origins, array.name)


def local_stores(array: da.Array) -> dict[str, list[Path]]:
    """For each first layer that holds local Zarr arrays, their metadata files."""
    graph = array.dask
    first = (
        (name, layer)
        for name, layer in graph.layers.items()
        if not (graph.dependencies.get(name) or hasattr(layer, "source"))
    )
    return {name: stores for name, layer in first if (stores := Findings(layer).stores)}
