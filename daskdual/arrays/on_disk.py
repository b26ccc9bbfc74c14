"""The objects of other libraries that stand for arrays in a file, and that NumPy would load."""

import math
from typing import Any

import dask.array as da
import zarr

from daskdual.errors import InputTypeError

FILE_PACKAGES = {"h5py", "h5netcdf", "netCDF4"}


def packages_of(x: Any) -> set[str]:
    """The packages that define the class of an object, and those that it derives from."""
    return {base.__module__.partition(".")[0] for base in type(x).__mro__}


def is_on_disk(x: Any) -> bool:
    """Whether this is a variable or a group of an open file, or an AnnData object."""
    packages = packages_of(x)
    if "anndata" in packages:  # a view of its matrix derives from the class of that matrix
        return not packages & {"numpy", "scipy", "pandas", "dask"}
    is_node = hasattr(type(x), "name") or hasattr(type(x), "shape")
    return isinstance(x, zarr.Group) or (is_node and bool(packages & FILE_PACKAGES))


def read_lazily(x: Any, *, most_loaded_bytes: int) -> Any:
    """A variable of an open file as a Dask array or, if it is small, its values."""
    if "anndata" in packages_of(x) or not hasattr(type(x), "dtype"):
        in_memory = "pass its matrix, such as adata.X, or " if hasattr(type(x), "obs") else ""
        raise InputTypeError(
            f"{type(x).__name__} is no array: {in_memory}open the file with "
            'open_dual(path, variable="X", ordinary=True), which reads it in pieces'
        )
    if math.prod(x.shape) * getattr(x.dtype, "itemsize", 0) <= most_loaded_bytes:
        return x[...]
    chunks = da.core.normalize_chunks(
        "auto",
        shape=x.shape,
        limit=most_loaded_bytes,
        dtype=x.dtype,
        previous_chunks=getattr(x, "chunks", None) or (1, *x.shape[1:]),
    )
    meta = x[(slice(0, 1),) * len(x.shape)]  # which may be masked
    return da.from_array(x, chunks=chunks, name=False, lock=True, asarray=False, meta=meta)
