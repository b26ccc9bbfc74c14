"""Turn what users pass for the parts of a dual array into NumPy or Dask arrays of one dtype."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from daskdual.arrays.on_disk import is_on_disk, read_lazily
from daskdual.arrays.packing import DEFAULT_FILLS, SCALING, VALID_RANGE, Packing
from daskdual.arrays.views import (
    InMemory,
    behind_view,
    compressed,
    formed,
    is_linear_operator,
    is_sparse,
)
from daskdual.arrays.zarr_access import from_zarr, zarr_attributes
from daskdual.errors import InputError, InputTypeError
from daskdual.text.encoding import same_text

Array: TypeAlias = NDArray[Any]
Part: TypeAlias = Any  # a NumPy or a Dask array; the two share no static type

NUMERIC_KINDS = "biufc"  # NumPy's codes for booleans, integers, and real and complex floats
MAX_LAPACK_BITS = 64  # of a real number, or of each half of a complex one
# Two coordinates may each have been rounded to single precision.
COORDINATE_ROUNDING = 2 * np.finfo(np.float32).eps
# Large coordinates round coarsely, and a grid that is shifted must not pass for the same. So a
# difference must also be so many times smaller than a step of the grid.
STEP_TO_TOLERANCE_RATIO = 100
MOST_LOADED_BYTES = 2**25  # of a file that is read at once. A small job is faster in memory.
# A container with one of these methods has yet to compute or to read its values.
LAZY_METHODS = ("collect", "compute", "execute", "to_batches", "read_all", "iter_batches")


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """The native LAPACK dtype that holds values of all these dtypes."""
    promoted = []
    for dtype in dtypes:
        if dtype.kind not in NUMERIC_KINDS:
            raise InputTypeError(f"expected real or complex numbers, but the dtype is {dtype}")
        is_floating = dtype.kind in "fc"
        if is_floating and np.finfo(dtype).bits > MAX_LAPACK_BITS:
            raise InputTypeError(f"LAPACK has no {dtype}: cast the data to double precision")
        narrowest = np.float32 if is_floating else np.float64
        promoted.append(np.result_type(dtype, narrowest))
    return np.result_type(*promoted)


def as_parts(standard: Any, infinitesimal: Any) -> tuple[Part, Part]:
    """Check the two parts, and give them one dtype and one kind: in memory, or lazy."""
    A_s = as_array(standard)
    A_i = as_array(_align(infinitesimal, to=standard))
    if A_s.shape != A_i.shape:
        raise InputError(
            f"the standard part has shape {A_s.shape} and the infinitesimal part {A_i.shape}: "
            "the two must be equal"
        )
    _require_two_axes_at_most(A_s)
    if isinstance(A_s, da.Array) and not isinstance(A_i, da.Array):
        A_i = _lazy_like(A_i, A_s)
    elif isinstance(A_i, da.Array) and not isinstance(A_s, da.Array):
        A_s = _lazy_like(A_s, A_i)
    dtype = working_dtype(A_s.dtype, A_i.dtype)
    return _with_dtype(A_s, dtype), _with_dtype(A_i, dtype)


def _lazy_like(array: Array, other: da.Array) -> Part:
    """A NumPy array as a Dask array with the chunks of another. Beside a view it is one too."""
    if behind_view(other):
        return InMemory(array).view(other.chunks)
    return da.from_array(array, chunks=other.chunks, name=False)


def as_part(x: Any) -> Part:
    """Check an array that stands alone, and give it a dtype that LAPACK has."""
    part = as_array(x)
    _require_two_axes_at_most(part)
    return _with_dtype(part, working_dtype(part.dtype))


def _require_two_axes_at_most(part: Part) -> None:
    if part.ndim > 2:
        raise InputError(
            f"a dual array has at most two axes, but the parts have shape {part.shape}: "
            "reshape them to matrices, or pass a field to from_timeseries"
        )


def joint_graph(parts: Sequence[Part]) -> HighLevelGraph:
    """The graph that computes some Dask arrays together.

    `dask.compute` keeps only the layers that no other uses. So an empty layer uses them all, or an
    array from which another is derived would be fused away.
    """
    name = f"parts-{tokenize([part.name for part in parts])}"
    return HighLevelGraph.from_collections(name, {}, dependencies=parts)


def _with_dtype(part: Part, dtype: np.dtype[Any]) -> Part:
    return part if part.dtype == dtype else part.astype(dtype)


def _align(part: Any, *, to: Any) -> Any:
    """Put a part's axes in the order of another's, if both are labelled.

    Labelled parts are paired by their labels, and not by position.
    """
    if not (hasattr(part, "indexes") and hasattr(to, "indexes")):
        return part
    for dim in set(part.indexes) & set(to.indexes):
        require_same_grid(dim, part[dim].values, to[dim].values)
    if set(part.dims) == set(to.dims):
        return part.transpose(*to.dims)
    return part


def require_same_grid(name: str, a: Array, b: Array) -> None:
    """Refuse two parts whose values `a` and `b` of the coordinate `name` differ."""
    if not same_values(a, b):
        raise InputError(f"the two parts differ in their coordinate {name!r}: put them on one grid")


def same_values(a: Array, b: Array) -> bool:
    """Whether two coordinates differ only by rounding to single precision, far under a step."""
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "U":
        return all(map(same_text, a[a != b], b[a != b]))
    are_real = a.dtype.kind in "iuf" and b.dtype.kind in "iuf"
    if a.shape != b.shape or not are_real or a.size == 0:
        return bool(np.array_equal(a, b))
    distinct = np.unique(a[np.isfinite(a)]).astype(float)
    tolerance = COORDINATE_ROUNDING * np.abs(distinct).max(initial=0)
    if a.ndim == 1 and len(distinct) > 1:
        step = np.median(np.diff(distinct))
        tolerance = min(tolerance, step / STEP_TO_TOLERANCE_RATIO)
    return bool(np.allclose(a, b, rtol=0, atol=tolerance, equal_nan=True))


def as_array(x: Any, mask_invalid: bool = False) -> Part:
    """View `x` as a NumPy array if it is in memory, and as a Dask array if it is not.

    Missing and packed values of an xarray or a Zarr array are decoded.
    """
    if is_on_disk(x):
        x = read_lazily(x, most_loaded_bytes=MOST_LOADED_BYTES)
    # `isinstance` would import xarray, and asking an object itself for its `data` would load that.
    if hasattr(x, "dims") and hasattr(type(x), "data"):
        stored = as_array(_chunked_if_large(x).data)
        attributes = _xarray_attributes(x, mask_invalid=mask_invalid)
        return _decode(stored, attributes, mask_invalid=mask_invalid)
    if hasattr(type(x), "magnitude"):  # a quantity of pint's
        return as_array(x.magnitude, mask_invalid)
    if isinstance(x, zarr.Array):
        working_dtype(x.dtype)  # refuses a dtype that cannot be decomposed
        return _decode(from_zarr(x), zarr_attributes(x), mask_invalid=mask_invalid)
    if isinstance(x, da.Array):
        return _as_plain_dask_array(x)
    if is_sparse(x) or is_linear_operator(x):
        return _as_view(x)
    return _as_numpy_array(x)


def _as_view(x: Any) -> Part:
    """The view of a sparse matrix, compressed along its long side, or of a linear operator."""
    if len(x.shape) != 2 or 0 in x.shape:
        return formed(x) if is_sparse(x) else np.empty(x.shape)
    if is_sparse(x):
        m, n = x.shape
        x = compressed(x, axis=0 if m >= n else 1, dtype=working_dtype(x.dtype))
    return InMemory(x).view()


def _chunked_if_large(x: Any) -> Any:
    """Let Dask read a large array that xarray has opened without chunks, and not yet loaded."""
    if x.chunks is not None or getattr(x, "_in_memory", True) or x.nbytes <= MOST_LOADED_BYTES:
        return x
    # Without chunks in the file, the values of one index of the first axis lie together.
    in_file = x.encoding.get("preferred_chunks") or {x.dims[0]: 1}
    chunks = da.core.normalize_chunks(
        "auto",
        shape=x.shape,
        limit=MOST_LOADED_BYTES,
        dtype=x.dtype,
        previous_chunks=[in_file.get(dim, size) for dim, size in x.sizes.items()],
    )
    return x.chunk(dict(zip(x.dims, chunks, strict=True)))


def _as_plain_dask_array(array: da.Array) -> Part:
    """Fill any masked entries with NaN, and compute any chunk sizes that are unknown."""
    if isinstance(array._meta, np.ma.MaskedArray):
        array = da.ma.filled(array.astype(working_dtype(array.dtype)), np.nan)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if is_sparse(array._meta):
        return array.map_blocks(formed, meta=np.empty((0,) * array.ndim, array.dtype))
    return array


def _as_numpy_array(value: Any) -> Array:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if package not in ("daskdual", "xarray") and any(hasattr(kind, name) for name in LAZY_METHODS):
        raise InputTypeError(
            f"a {kind.__name__} of {package} is lazy, and would be loaded whole: pass a Dask array "
            "or a Dask DataFrame, open its Parquet files with open_dual, or load it yourself"
        )
    if np.ma.is_masked(value):
        raise InputError("the array has masked entries: fill them, or leave their rows out")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"the value is not a rectangular array: {error}") from None
    if array.dtype.kind not in NUMERIC_KINDS and not isinstance(value, np.ndarray):
        is_path = isinstance(value, str | PathLike)
        raise InputTypeError(
            f"expected a NumPy, Dask or Zarr array, but got a {type(value).__name__}"
            + (": open a path with open_dual or from_timeseries" if is_path else "")
        )
    return array


def _decode(stored: Part, attributes: Mapping[str, Any], *, mask_invalid: bool) -> Part:
    """Decode missing and packed values as the attributes say. A Dask array stays lazy."""
    if stored.dtype.kind not in NUMERIC_KINDS:
        return stored
    packing = Packing.of(attributes, stored.dtype, mask_invalid=mask_invalid)
    if not packing.active:
        return stored
    if not isinstance(stored, da.Array):
        return packing.decode(stored)
    name = f"decode-{tokenize(stored.name, repr(packing))}"
    meta = np.empty((0,) * stored.ndim, packing.dtype)
    return stored.map_blocks(packing.decode, name=name, meta=meta)


def _xarray_attributes(array: Any, *, mask_invalid: bool) -> dict[str, Any]:
    """The attributes of an xarray object that are still to be applied to its values.

    xarray moves what it has applied to `encoding`, but it applies no valid range.
    """
    attributes = dict(array.attrs)
    encoding = getattr(array, "encoding", {})
    ranges = {name: attributes.pop(name) for name in VALID_RANGE if name in attributes}

    was_unpacked = any(name in encoding for name in SCALING)
    if was_unpacked:
        stored_dtype = np.dtype(encoding.get("dtype", array.dtype))
        packing = Packing.of(encoding | ranges, stored_dtype)
        return attributes | packing.unpacked_range()

    if "source" in encoding and "_FillValue" not in encoding and array.dtype.kind == "f":
        attributes.setdefault("_FillValue", DEFAULT_FILLS["f4"])  # which xarray leaves in
    # Attributes outlive arithmetic, after which only the user knows whether the range holds.
    is_as_read = "dtype" in encoding
    if mask_invalid or is_as_read:
        return attributes | ranges
    return attributes
