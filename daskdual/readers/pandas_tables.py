"""pandas' tables as xarray's arrays, and its indexes as NumPy's.

`xarray.DataArray(table)` does not look for dates among the columns, and it keeps time zones,
periods and intervals in dtypes that xarray's coders refuse.
"""

from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from daskdual.arrays.parts import Array, as_array
from daskdual.dual.frames import frame_values
from daskdual.readers.coordinates import ZONE
from daskdual.readers.variables import TABLE_DIMS, UNNAMED_DIM


def from_pandas(table: Any, names: Sequence[str] = ()) -> Any:
    """A DataFrame or a Series as a DataArray, which is lazy for one of Dask's.

    A column that has one of some names, or else the only column of dates, becomes the index.
    """
    is_lazy = dask.is_dask_collection(table)
    if table.ndim == 2:
        named = [name for name in names if name in table.columns]
        dates = named or [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
        if len(dates) == 1:
            set_index = methodcaller("set_index", dates[0])  # Dask's own would sort the rows
            table = table.map_partitions(set_index) if is_lazy else set_index(table)
    axes: Any
    if table.ndim == 1 and not is_lazy and isinstance(table.dtype, np.dtype):
        values, axes = table.to_numpy(), table.axes  # in a dict, it may be the times
    else:
        values, axes = frame_values(table, all_labels=True)
        values = values.toarray() if hasattr(values, "toarray") else as_array(values)

    dims: list[str] = []
    coordinates: dict[Any, Any] = {}
    has_dates = any(map(_holds_dates, axes))
    for axis, index in enumerate(axes):
        # Numbers from 0 are pandas' default, and label nothing in a table that says nothing else.
        is_label = has_dates or index.name is not None or not isinstance(index, pd.RangeIndex)
        dim = UNNAMED_DIM + str(axis)
        if is_label:
            dim = "time" if _holds_dates(index) else TABLE_DIMS[axis]
            dim = dim if index.name is None else str(index.name)
        dim = f"{dim}_" if dim in dims else dim
        dims.append(dim)
        if index.nlevels > 1:
            for number, level in enumerate(index.names):
                labels = index_values(index.get_level_values(number))
                coordinates[level or f"{dim}_{number}"] = dim, labels
        elif is_label:
            coordinates[dim] = dim, index_values(index), zone_of(index)

    name: Any = table.name if table.ndim == 1 else None
    if hasattr(name, "to_datetime64"):  # one row of a table of dates
        coordinates["time"] = (), name.to_datetime64(), zone_of(name)
        name = None
    array = xr.DataArray(values, coords=coordinates, dims=dims)
    array.name = name  # None too, in place of the name of a Dask array
    return array


def _holds_dates(index: Any) -> bool:
    return bool(index.nlevels == 1 and index_values(index).dtype.kind in "Mm")


def zone_of(dates: Any) -> dict[str, str]:
    """The attribute by which dates in UTC keep the zone in which their days and months begin."""
    return {ZONE: str(dates.tz)} if getattr(dates, "tz", None) else {}


def index_values(index: Any) -> Array:
    """The values of a pandas index of any kind, in a dtype of NumPy's."""
    if isinstance(index, pd.CategoricalIndex):
        is_complete = index.notna().all()
        index = index.categories.take(index.codes) if is_complete else index.astype(object)
    if index.inferred_type == "date":
        index = index.astype("datetime64[s]")
    if isinstance(index, pd.IntervalIndex):
        index = index.mid
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if getattr(index, "tz", None):
        index = index.tz_convert(None)  # to UTC
    return np.asarray(index.infer_objects())
