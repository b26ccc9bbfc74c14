"""Turn what users pass for the parts of a dual array into NumPy or Dask arrays of one dtype."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize
from numpy.typing import NDArray

from daskdual.arrays.packing import DEFAULT_FILLS, Packing
from daskdual.arrays.zarr_access import from_zarr, zarr_attributes
from daskdual.errors import InputError, InputTypeError

Array: TypeAlias = NDArray[Any]
Part: TypeAlias = Any  # a NumPy or a Dask array; the two share no static type


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """The native LAPACK dtype that holds values of all these dtypes."""
    promoted = []
    for dtype in dtypes:
        if dtype.kind not in "biufc":
            raise InputTypeError(f"expected real or complex numbers, but the dtype is {dtype}")
        if dtype.kind in "fc" and np.finfo(dtype).bits > 64:
            raise InputTypeError(f"LAPACK has no {dtype}: cast the data to double precision")
        promoted.append(np.result_type(dtype, np.float32 if dtype.kind in "fc" else np.float64))
    return np.result_type(*promoted)


def as_parts(standard: Any, infinitesimal: Any) -> tuple[Part, Part]:
    """Check the two parts, and give them one dtype and one kind: in memory, or lazy."""
    s, i = as_array(standard), as_array(_aligned(infinitesimal, standard))
    if s.shape != i.shape:
        raise InputError(
            f"the standard part has shape {s.shape} and the infinitesimal part {i.shape}: "
            "the two must be equal"
        )
    if s.ndim > 2:
        raise InputError(
            f"a dual array has at most two axes, but the parts have shape {s.shape}: "
            "reshape them to matrices"
        )
    if isinstance(s, da.Array) and not isinstance(i, da.Array):
        i = da.from_array(i, chunks=s.chunks, name=False)
    elif isinstance(i, da.Array) and not isinstance(s, da.Array):
        s = da.from_array(s, chunks=i.chunks, name=False)
    dtype = working_dtype(s.dtype, i.dtype)
    return tuple(x if x.dtype == dtype else x.astype(dtype) for x in (s, i))


def _aligned(x: Any, other: Any) -> Any:
    """Labelled parts are paired by their labels, and not by position."""
    if not (hasattr(x, "coords") and hasattr(other, "coords")):
        return x
    for dim in set(x.indexes) & set(other.indexes):
        require_same_grid(dim, x[dim].values, other[dim].values)
    return x.transpose(*other.dims) if set(x.dims) == set(other.dims) else x


def require_same_grid(name: str, a: Array, b: Array) -> None:
    """Refuse two parts whose coordinates differ."""
    if not same_values(a, b):
        raise InputError(f"the two parts differ in their coordinate {name!r}: put them on one grid")


def same_values(a: Array, b: Array) -> bool:
    """Whether two coordinates differ only by rounding to single precision, far under a step."""
    if a.shape != b.shape or not (a.dtype.kind in "iuf" and b.dtype.kind in "iuf" and a.size):
        return bool(np.array_equal(a, b))
    known = np.unique(a[np.isfinite(a)]).astype(float)
    slack = 2 * np.finfo(np.float32).eps * np.abs(known).max(initial=0)
    if a.ndim == 1 and len(known) > 1:
        slack = min(slack, np.median(np.diff(known)) / 100)
    return bool(np.allclose(a, b, rtol=0, atol=slack, equal_nan=True))


def _decoded(stored: Part, attributes: Mapping[str, Any], mask_invalid: bool) -> Part:
    if stored.dtype.kind not in "biufc":
        return stored
    packing = Packing.of(attributes, stored.dtype, mask_invalid=mask_invalid)
    if not packing.active:
        return stored
    if not isinstance(stored, da.Array):
        return packing.decode(stored)
    name = f"decode-{tokenize(stored.name, repr(packing))}"
    meta = np.empty((0,) * stored.ndim, packing.dtype)
    return stored.map_blocks(packing.decode, name=name, meta=meta)


def _xarray_attributes(x: Any, mask_invalid: bool) -> dict[str, Any]:
    """What is left to apply. xarray moves what it has applied to `encoding`, but no range."""
    attributes, encoding = dict(x.attrs), getattr(x, "encoding", {})
    ranges = {
        k: attributes.pop(k) for k in ("valid_range", "valid_min", "valid_max") if k in attributes
    }
    if not {"scale_factor", "add_offset", "_Unsigned"} & set(encoding):
        if "source" in encoding and "_FillValue" not in encoding and x.dtype.kind == "f":
            attributes.setdefault("_FillValue", DEFAULT_FILLS["f4"])  # which xarray leaves in
        # Attributes outlive arithmetic, after which only the user knows whether the range holds.
        return attributes | (ranges if mask_invalid or "dtype" in encoding else {})
    packing = Packing.of(encoding | ranges, np.dtype(encoding.get("dtype", x.dtype)))
    return attributes | packing.unpacked_range()


def as_array(x: Any, mask_invalid: bool = False) -> Part:
    """View `x` as a NumPy array if it is in memory, and as a Dask array if it is not."""
    if hasattr(x, "dims") and hasattr(x, "data"):  # xarray, which need not be installed
        return _decoded(as_array(x.data), _xarray_attributes(x, mask_invalid), mask_invalid)
    if isinstance(x, zarr.Array):
        working_dtype(x.dtype)
        return _decoded(from_zarr(x), zarr_attributes(x), mask_invalid)
    if isinstance(x, da.Array):
        if isinstance(x._meta, np.ma.MaskedArray):
            x = da.ma.filled(x.astype(working_dtype(x.dtype)), np.nan)
        return x.copy().compute_chunk_sizes() if np.isnan(x.shape).any() else x
    if np.ma.is_masked(x):
        raise InputError("the array has masked entries: fill them, or leave their rows out")
    if hasattr(x, "toarray"):
        raise InputTypeError("sparse matrices are not supported: pass `matrix.toarray()`")
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise InputError(f"the value is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc" and not isinstance(x, np.ndarray):
        raise InputTypeError(f"expected a NumPy, Dask or Zarr array, but got a {type(x).__name__}")
    return array
