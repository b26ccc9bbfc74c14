"""The labels of an array that the user has already opened, with xarray or without."""

from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, as_array, working_dtype
from daskdual.extras import optional
from daskdual.readers.cf import coordinate
from daskdual.readers.variables import Coordinate, Labelled


def as_labelled(x: Any, mask_invalid: bool = False) -> Labelled:
    """An array, labelled or not. Masked entries are missing."""
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(working_dtype(x.dtype)), np.nan)
    if not hasattr(x, "coords"):
        return Labelled(as_array(x, mask_invalid))
    found = {str(name): of_xarray(c.variable, x.ndim) for name, c in x.coords.items()}
    own = str(x.encoding.get("coordinates", "")).split()
    coordinates = {name: c for name in (*own, *found) if (c := found.get(name))}
    name, units = (None if mark is None else str(mark) for mark in (x.name, x.attrs.get("units")))
    return Labelled(as_array(x, mask_invalid), name, tuple(map(str, x.dims)), coordinates, units)


def of_xarray(variable: Any, most: int) -> Coordinate | None:
    """An `xarray.Variable` as a coordinate. A stacked index is none, but its levels are."""
    xarray = optional("xarray", "io", "reading coordinates")
    if variable.ndim == 1 and variable.dtype.kind not in "biufSU":
        index = variable.to_index()
        if index.nlevels > 1:
            return None
        variable = xarray.Variable(variable.dims, _plain(index), variable.attrs, variable.encoding)
    variable = variable.to_base_variable()
    if variable.dtype.kind in "MmO":
        # Dates become numbers again, in their file's unit if they came from one.
        variable = variable.compute()
        variable.encoding = {
            k: variable.encoding[k] for k in ("units", "calendar") if k in variable.encoding
        }
        variable.encoding |= {"dtype": np.dtype(float)} if "units" in variable.encoding else {}
        if variable.dtype.kind != "O":
            variable.attrs = {
                k: x for k, x in variable.attrs.items() if k not in ("units", "calendar")
            }
        coders = xarray.coders
        variable = coders.CFTimedeltaCoder().encode(coders.CFDatetimeCoder().encode(variable))
    dims = tuple(map(str, variable.dims))
    return coordinate(dims, variable.shape, lambda box: variable[box].values, variable.attrs, most)


def _plain(index: Any) -> Array:
    """The values of a pandas index of any kind, in a dtype of NumPy's."""
    if hasattr(index, "categories"):
        index = index.categories.take(index.codes) if index.notna().all() else index.astype(object)
    if hasattr(index, "mid"):
        index = index.mid
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None):
        index = index.tz_convert(None)
    return np.asarray(index.infer_objects())
