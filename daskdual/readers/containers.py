"""The one door for every input: from a path, or from any library's object, to its `Contents`.

Objects are told by the package of their class, so a package is imported only for its own objects.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import zarr

from daskdual.arrays.on_disk import packages_of
from daskdual.arrays.parts import Part, as_array, working_dtype
from daskdual.arrays.zarr_access import metadata_file
from daskdual.dual.frames import as_frame
from daskdual.errors import DaskDualError
from daskdual.files.location import Location
from daskdual.readers import cf, nifti, open_files, zarr_stores
from daskdual.readers.contents import Contents
from daskdual.readers.variables import Variable, numbers_in, why_unusable

LABELLING_PACKAGES = {"xarray", "pandas", "netCDF4", "h5py", "h5netcdf", "nibabel"}


def table_as_data_array(x: Any, expected: Sequence[str] = ()) -> Any:
    """A DataFrame or a Series as a DataArray, and anything else as it is."""
    if (frame := as_frame(x)) is not None:
        from daskdual.readers.pandas_tables import from_pandas

        return from_pandas(frame, expected)
    return x


def contents_of(x: Any, *, expected: Sequence[str] = (), mask_invalid: bool = False) -> Contents:
    """List what an input holds, without reading more than its labels.

    The `expected` names are found even on a server that lists nothing.
    """
    if isinstance(x, str | os.PathLike):
        x = Location.of(x)
    if isinstance(x, Location):
        return Contents.of(x, expected)

    x = table_as_data_array(x, expected)
    packages = packages_of(x)
    if "xarray" in packages:
        from daskdual.readers.xarray_objects import xarray_contents

        return xarray_contents(x, mask_invalid=mask_invalid)
    if packages & {"netCDF4", "h5py", "h5netcdf"} and hasattr(type(x), "name"):
        return open_files.contents_of_open_file(x)
    if "nibabel" in packages and hasattr(x, "dataobj"):
        return Contents("the image", {"": nifti.image_variable(x)}, chosen="")
    if isinstance(x, zarr.Array | zarr.Group):
        return _zarr_contents(x)
    if isinstance(x, Mapping):
        return _mapping_contents(x, mask_invalid=mask_invalid)
    return Contents("the array", {"": _plain_variable(x)}, chosen="")


def _zarr_contents(node: "zarr.Array[Any] | zarr.Group") -> Contents:
    if isinstance(node, zarr.Group):
        return Contents("the Zarr group", zarr_stores.group_variables(node))
    variables = {"": zarr_stores.array_variable(node)}
    if metadata := metadata_file(node):  # its coordinates may lie beside it
        with suppress(DaskDualError):
            in_directory = Contents.of(Location.of(metadata.parent)).variables
            if in_directory[""].shape == node.shape:
                variables = in_directory
    return Contents("the Zarr array", variables, chosen="")


def _mapping_contents(arrays: Mapping[Any, Any], *, mask_invalid: bool) -> Contents:
    """The arrays of a dict by their keys, each with its own labels in a group of its own."""
    variables = {}
    for key, array in arrays.items():
        if what := _why_no_array(array):
            variables[str(key)] = Variable.unreadable(what, count=numbers_in(array))
            continue
        contents = contents_of(array, mask_invalid=mask_invalid)
        chosen = contents.variables[contents.chosen or ""]
        labels = cf.labels_of(contents.variables, contents.chosen or "")
        attached = {name: f"{key}/{name}" for name in labels.coordinates}
        for name, coordinate in labels.coordinates.items():
            variables[attached[name]] = Variable.in_memory(
                coordinate.values, dims=coordinate.dims, attributes=coordinate.attributes
            )
        variables[str(key)] = replace(chosen, attached=attached, scales={})
    return Contents("the dict", variables)


def _why_no_array(x: Any) -> str | None:
    """What an item of a dict is, if it is no array of plain values."""
    if not hasattr(x, "shape"):  # such as the header that `scipy.io.loadmat` adds
        return f"a Python {type(x).__name__}"
    if isinstance(x, np.ndarray) and x.dtype.kind in "OV":
        return why_unusable(x.shape, x.dtype)
    return None


def _plain_variable(x: Any) -> Variable:
    """An array without labels, but for the unit of a quantity. Masked entries become missing."""
    attributes = {}
    if hasattr(type(x), "magnitude"):
        attributes["units"] = f"{x.units:~}"
        x = x.magnitude
    values = _unmasked(x)
    read = partial(_read_box, values) if values.ndim == 1 else None
    unusable = why_unusable(values.shape, values.dtype) if values.size else None
    return Variable(
        shape=values.shape, load=lambda: values, unusable=unusable, attributes=attributes, read=read
    )


def _unmasked(x: Any) -> Part:
    """An array with NaN where it is masked. A list of frames is stacked, lazily if they are."""
    if isinstance(x, np.ma.MaskedArray):
        return np.ma.filled(x.astype(working_dtype(x.dtype)), np.nan)
    special = (da.Array, zarr.Array, np.ma.MaskedArray)
    is_list = isinstance(x, list | tuple) and any(isinstance(each, special) for each in x)
    if is_list and len({np.shape(each) for each in x}) == 1:
        return np.stack([_unmasked(each) for each in x])
    return as_array(x)


def _read_box(values: Part, box: Any) -> Any:
    return np.asarray(values[box])
