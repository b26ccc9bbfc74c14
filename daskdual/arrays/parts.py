"""Turn what users pass for the parts of a dual array into NumPy or Dask arrays of one dtype."""

import uuid
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import zarr
from numpy.typing import NDArray

from daskdual.arrays.packing import Packing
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
    if not np.array_equal(a, b):
        raise InputError(f"the two parts differ in their coordinate {name!r}: put them on one grid")


def _decoded(stored: Part, packing: Packing) -> Part:
    if not packing:
        return stored
    dtype = working_dtype(stored.dtype)
    if not isinstance(stored, da.Array):
        return packing.decode(stored, dtype)
    return stored.map_blocks(packing.decode, dtype, meta=np.empty((0,) * stored.ndim, dtype))


def as_array(x: Any) -> Part:
    """View `x` as a NumPy array if it is in memory, and as a Dask array if it is not."""
    if hasattr(x, "dims") and hasattr(x, "data"):  # xarray, which need not be installed
        return _decoded(as_array(x.data), Packing.of(x.attrs))
    if isinstance(x, zarr.Array):
        working_dtype(x.dtype)
        return _decoded(_from_zarr(x), Packing.of_zarr(x))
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


def _from_zarr(array: "zarr.Array[Any]") -> da.Array:
    """As `dask.array.from_zarr`, which fails on chunks of varying size."""
    # Dask would name the tasks after the path, and a live cluster would then serve old
    # blocks of a store that has been rewritten.
    name = f"from-zarr-{uuid.uuid4().hex}"
    chunks = da.core.normalize_chunks(stored_chunks(array), array.shape)
    graph = da.core.graph_from_arraylike(array, chunks, array.shape, name, dtype=array.dtype)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))


def stored_chunks(array: "zarr.Array[Any]", inner: bool = False) -> Any:
    """The shards of a Zarr array, or else its chunks, regular or not, in a form that Dask takes."""
    try:
        return array.chunks if inner else array.shards or array.chunks
    except NotImplementedError:  # chunks of varying size
        return getattr(array, "read_chunk_sizes" if inner else "write_chunk_sizes")
