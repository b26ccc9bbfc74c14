"""Files, groups and variables that the user has open, with h5py, h5netcdf or netCDF4."""

import os
import posixpath
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array
from daskdual.errors import DaskDualError, InputError
from daskdual.files.location import Location
from daskdual.process import SharedSetting
from daskdual.readers.anndata import with_matrices
from daskdual.readers.contents import Contents
from daskdual.readers.coordinates import dated_by_file
from daskdual.readers.file_sources import require_room
from daskdual.readers.hdf5.variables import variables_in
from daskdual.readers.variables import Variable, why_unusable

CLOSED = "the file of this variable is closed: open it again, or pass its path"

_NO_RETRIES = SharedSetting(lambda: dask.config.set({"daskdual.retries": 0}))


def contents_of_open_file(node: Any) -> Contents:
    """What a file or a group holds, or one variable with its labels.

    It is read from its path if that can be opened a second time, since workers can read it there
    as well. If not, each variable that is used is loaded through the open file.
    """
    for inner in ("_h5ds", "_h5group"):  # h5netcdf wraps h5py's objects
        if hasattr(type(node), inner):
            node = getattr(node, inner)
    # netCDF4 looks any other name up among the attributes of the file.
    is_variable = hasattr(type(node), "dtype")
    contents, path = _of_h5py(node) if hasattr(type(node), "id") else _of_netcdf4(node)
    if is_variable or (path and path in contents.variables):  # a group may be a sparse matrix
        return replace(contents, chosen=path)
    if not path:
        return contents
    # The variables of a group go by their own names, and may have coordinates above it.
    above = {
        name: replace(variable, secondary=True) for name, variable in contents.variables.items()
    }
    inside = {
        name.removeprefix(f"{path}/"): variable
        for name, variable in contents.variables.items()
        if name.startswith(f"{path}/")
    }
    return replace(contents, variables=above | inside)


def _of_h5py(node: Any) -> tuple[Contents, str]:
    if not node.id.valid:
        raise InputError(CLOSED)
    file = node.file
    if file.mode != "r":
        file.flush()
    contents = _at_path(file.filename) if file.driver in ("sec2", "windows", "stdio") else None
    if contents is None:
        place = Location(f"memory://{Path(file.filename).name}")
        variables, groups = variables_in(file, place=place)
        for path, variable in variables.items():
            read = partial(_read_h5py, file, path)
            load = partial(_load_whole, read, variable.shape)
            variables[path] = replace(variable, load=load, read=read if variable.read else None)
        variables = with_matrices(variables, lambda path: groups.get(path, {}), place=place)
        contents = Contents("the HDF5 file", variables)
    return contents, node.name.strip("/")


def _read_h5py(file: Any, path: str, box: Box) -> Array:
    return np.asarray(file[path][box])


def _of_netcdf4(node: Any) -> tuple[Contents, str]:
    is_variable = hasattr(type(node), "dtype")
    group = node.group() if is_variable else node
    root = group
    while root.parent is not None:
        root = root.parent
    if not root.isopen():
        raise InputError(CLOSED)
    path = posixpath.join(group.path, node.name if is_variable else "").strip("/")
    with suppress(RuntimeError, OSError):  # it is only open for reading
        root.sync()
    contents = _at_path(root.filepath())
    if contents is None or (is_variable and path not in contents.variables):
        contents = Contents(
            "the NetCDF file", dated_by_file(_netcdf4_variables(root), root.__dict__)
        )
    return contents, path


def _netcdf4_variables(group: Any) -> dict[str, Variable]:
    variables = {}
    for name, variable in group.variables.items():
        read = partial(_read_netcdf4, variable)
        variables[posixpath.join(group.path, name).strip("/")] = Variable(
            shape=variable.shape,
            load=partial(_load_whole, read, variable.shape),
            unusable=why_unusable(variable.shape, np.dtype(variable.dtype)),
            dims=variable.dimensions,
            attributes={key: variable.getncattr(key) for key in variable.ncattrs()},
            read=read,
            default_fill=True,
        )
    for child in group.groups.values():
        variables |= _netcdf4_variables(child)
    return variables


def _read_netcdf4(variable: Any, box: Box) -> Array:
    """The stored numbers, which the one decoder then gets. The user's settings are put back."""
    masks = variable.mask
    scales = variable.scale
    variable.set_auto_maskandscale(False)
    try:
        return np.asarray(variable[box])
    finally:
        variable.set_auto_mask(masks)
        variable.set_auto_scale(scales)


def _at_path(path: str) -> Contents | None:
    """The contents at a path, unless that is no longer the open file or a writer has locked it.

    The path may be relative to an earlier working directory, or another file may have replaced it.
    """
    with suppress(DaskDualError, OSError), _NO_RETRIES:
        if any(_is_at(file, path) for file in psutil.Process().open_files()):
            return Contents.of(Location.of(path))
    return None


def _is_at(file: Any, path: str) -> bool:
    """Whether a file that this process has open is the one at a path."""
    if os.path.realpath(file.path) != os.path.realpath(path):
        return False
    # Windows gives no descriptor, but lets nobody replace an open file.
    return file.fd < 0 or os.path.samestat(os.fstat(file.fd), Path(path).stat())


def _load_whole(read: Callable[[Box], Array], shape: tuple[int, ...]) -> Array:
    require_room("the open file", shape, remedy="close it, and pass its path")
    return read(tuple(slice(0, size) for size in shape))
