"""The variables of xarray's and pandas' objects, in the form in which a file offers its own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, as_array
from daskdual.engine.sources.provenance import zarr_arrays_of
from daskdual.errors import InputError
from daskdual.extras import import_optional
from daskdual.readers.cf import DESCRIBING, VALID_RANGE
from daskdual.readers.contents import Contents
from daskdual.readers.coordinates import PACKING, ZONE
from daskdual.readers.variables import UNNAMED_DIM, Variable, why_unusable
from daskdual.readers.zarr_stores import array_variable

DATE_ATTRIBUTES = ("units", "calendar")  # which say how numbers stand for dates
TABLE_DIMS = ("index", "column")  # for the axes of a table that have labels, but no name
DECODING_ERROR = 1e-9  # relative; a sixtieth of the rounding of single precision


def xarray_contents(x: Any, *, mask_invalid: bool) -> Contents:
    """The contents of a DataTree, a Dataset, a DataArray or a bare Variable."""
    what = f"the {type(x).__name__}"
    if hasattr(x, "subtree"):
        variables: dict[str, Variable] = {}
        for node in x.subtree:
            group = "" if node is x else f"{node.relative_to(x)}/"
            variables |= _variables(node.to_dataset(), group=group, mask_invalid=mask_invalid)
        return Contents(what, variables)
    if hasattr(x, "data_vars"):
        return Contents(what, _variables(x, group="", mask_invalid=mask_invalid))

    if not hasattr(x, "coords"):
        x = _xarray().DataArray(x)
    name = "" if x.name is None or x.name in x.coords else str(x.name)
    labels = _variables(x.coords.to_dataset(), group="", mask_invalid=mask_invalid)
    values = _variable(x.variable, mask_invalid=mask_invalid, is_label=False)
    attached = {label: label for label in labels}
    return Contents(what, labels | {name: replace(values, attached=attached)}, chosen=name)


def _variables(dataset: Any, *, group: str, mask_invalid: bool) -> dict[str, Variable]:
    variables = {}
    for name, variable in dataset.variables.items():
        is_stacked_index = name in dataset.indexes and dataset.indexes[name].nlevels > 1
        if is_stacked_index and name in dataset.dims:  # its levels are coordinates themselves
            continue
        is_coordinate = name in dataset.coords
        converted = _variable(variable, mask_invalid=mask_invalid, is_label=is_coordinate)
        variables[f"{group}{name}"] = replace(converted, secondary=is_coordinate)
    attached = {
        path.removeprefix(group): path for path, each in variables.items() if each.secondary
    }
    return {path: replace(variable, attached=attached) for path, variable in variables.items()}


def _variable(variable: Any, *, mask_invalid: bool, is_label: bool) -> Variable:
    """Convert an `xarray.Variable`. Its values come decoded, so it keeps no such attributes."""
    unusable = None
    if not (isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"):
        if variable.ndim <= 2 and (is_label or variable.dtype.kind != "O" or _has_dates(variable)):
            variable = _as_numbers_or_text(variable)
        unusable = why_unusable(variable.shape, variable.dtype)

    describing = {key: item for key, item in variable.encoding.items() if key in DESCRIBING}
    attributes = {
        key: item
        for key, item in (describing | variable.attrs).items()
        if key not in (*PACKING, *VALID_RANGE) and item is not None
    }
    if hasattr(variable._data, "magnitude"):  # a quantity of pint's
        attributes["units"] = f"{variable.data.units:~}"
    return Variable(
        shape=variable.shape,
        load=partial(as_array, variable, mask_invalid=mask_invalid),
        unusable=unusable,
        dims=tuple(map(str, variable.dims)),
        attributes=attributes,
        read=lambda box: variable[box].to_numpy(),
        store=partial(_zarr_array_behind, variable),
    )


def _has_dates(variable: Any) -> bool:
    """Whether a variable of Python objects holds dates, as those of cftime are."""
    return variable.size > 0 and hasattr(variable[(0,) * variable.ndim].item(), "year")


def _as_numbers_or_text(variable: Any) -> Any:
    """Turn dates, durations and the values of any pandas index into numbers, if they are such."""
    xarray = _xarray()
    if variable.ndim == 1 and variable.dtype.kind not in "SU":
        variable = xarray.Variable(
            dims=variable.dims,
            data=_index_values(variable.to_index()),
            attrs=variable.attrs | _zone_of(variable.to_index()),
            encoding=variable.encoding,
        )
    variable = variable.to_base_variable()
    if variable.dtype.kind in "MmO":
        return _encode_dates(variable, xarray.coders)
    return variable


def _encode_dates(variable: Any, coders: Any) -> Any:
    """Turn dates and durations into numbers again, as their file had them if they came from one."""
    variable = variable.compute()
    stored = variable.encoding
    encoding = {key: stored[key] for key in DATE_ATTRIBUTES if key in stored}
    if "units" in encoding:
        encoding["dtype"] = np.dtype(float)
    variable.encoding = encoding
    if variable.dtype.kind != "O":  # xarray refuses to overwrite these attributes
        variable.attrs = {
            key: value for key, value in variable.attrs.items() if key not in DATE_ATTRIBUTES
        }
    variable = coders.CFTimedeltaCoder().encode(coders.CFDatetimeCoder().encode(variable))
    if stored.get("dtype") == np.float32 and variable.dtype.kind == "f":
        # Decoding has rounded them a little more. Dates that were assigned since stay exact.
        single = variable.values.astype(np.float32)
        if np.allclose(single, variable.values, rtol=DECODING_ERROR, atol=0):
            variable = variable.copy(data=single)
    variable.encoding = {key: stored[key] for key in DESCRIBING if key in stored}
    return variable


def _zarr_array_behind(variable: Any) -> Any:
    """The one Zarr array with the same dimensions that a variable reads, if it is still lazy."""
    if isinstance(variable._data, np.ndarray):
        return None
    arrays = {
        str(array.store_path): array
        for array in zarr_arrays_of(variable._data)
        if set(array_variable(array).dims or ()) == set(variable.dims)
    }
    return next(iter(arrays.values())) if len(arrays) == 1 else None


def from_pandas(table: Any, names: Sequence[str] = ()) -> Any:
    """A DataFrame or a Series as a DataArray.

    A column that has one of some names, or else the only column of dates, becomes the index.
    """
    if table.ndim == 2:
        named = [name for name in names if name in table.columns]
        dates = named or [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
        if len(dates) == 1:
            table = table.set_index(dates[0])
        others = [name for name, dtype in table.dtypes.items() if dtype.kind not in "biufc"]
        if others:
            raise InputError(
                f"the column {others[0]!r} holds no numbers: drop it, or make it the index"
            )
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        values = table.to_numpy()
    else:  # pandas' own dtypes mark missing values in a way of their own
        values = table.to_numpy(dtype=float, na_value=np.nan)

    dims: list[str] = []
    coordinates: dict[Any, Any] = {}
    has_dates = any(map(_holds_dates, table.axes))
    for axis, index in enumerate(table.axes):
        # Numbers from 0 are pandas' default, and label nothing in a table that says nothing else.
        is_label = has_dates or index.name is not None or type(index).__name__ != "RangeIndex"
        dim = UNNAMED_DIM + str(axis)
        if is_label:
            dim = "time" if _holds_dates(index) else TABLE_DIMS[axis]
            dim = dim if index.name is None else str(index.name)
        dim = f"{dim}_" if dim in dims else dim
        dims.append(dim)
        if index.nlevels > 1:
            for number, level in enumerate(index.names):
                labels = _index_values(index.get_level_values(number))
                coordinates[level or f"{dim}_{number}"] = dim, labels
        elif is_label:
            coordinates[dim] = dim, _index_values(index), _zone_of(index)

    name: Any = table.name if table.ndim == 1 else None
    if hasattr(name, "to_datetime64"):  # one row of a table of dates
        coordinates["time"] = (), name.to_datetime64(), _zone_of(name)
        name = None
    return _xarray().DataArray(values, coords=coordinates, dims=dims, name=name)


def _holds_dates(index: Any) -> bool:
    return bool(index.nlevels == 1 and _index_values(index).dtype.kind in "Mm")


def _zone_of(dates: Any) -> dict[str, str]:
    """The attribute by which dates in UTC keep the zone in which their days and months begin."""
    return {ZONE: str(dates.tz)} if getattr(dates, "tz", None) else {}


def _xarray() -> Any:
    return import_optional("xarray", extra="io", purpose="reading labels")


def _index_values(index: Any) -> Array:
    """The values of a pandas index of any kind, in a dtype of NumPy's."""
    if hasattr(index, "categories"):
        is_complete = index.notna().all()
        index = index.categories.take(index.codes) if is_complete else index.astype(object)
    if index.inferred_type == "date":
        index = index.astype("datetime64[s]")
    if hasattr(index, "mid"):  # intervals
        index = index.mid
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if getattr(index, "tz", None):
        index = index.tz_convert(None)  # to UTC
    return np.asarray(index.infer_objects())
