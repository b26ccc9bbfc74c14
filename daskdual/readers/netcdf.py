"""NetCDF, and the variables of any other dataset that xarray decodes."""

import mmap
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, working_dtype
from daskdual.extras import optional
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.lazy import lazy, require_room, runs
from daskdual.readers.variables import Labelled, Variable, from_xarray, why_unusable

Opener: TypeAlias = Callable[[], AbstractContextManager[Any]]  # of a DataArray; it must pickle

# The NetCDF library is not thread-safe, and a file that stays open cannot be rewritten.
_library = threading.RLock()


def netcdf_variables(place: Location, classic: bool) -> dict[str, Variable]:
    """The variables in all the groups of a file."""
    content = None
    if classic and place.is_local:
        with place.open() as file:
            _require_whole(place, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    elif classic:
        require_room(place, (place.fs.size(place.path) // 4,), "copy it to a shared disk")
        _require_whole(place, content := place.fs.cat_file(place.path))

    found = {}
    with _groups(place, content) as groups:
        for group, dataset in groups.items():
            for name, variable in dataset.variables.items():
                path = f"{group}/{name}".lstrip("/")
                opened = partial(_variable, place, content, group, name)
                load = (
                    partial(_whole, opened)
                    if content
                    else partial(lazy_variable, place, path, opened)
                )
                why, dims = (
                    why_unusable(variable.shape, variable.dtype),
                    tuple(map(str, variable.dims)),
                )
                found[path] = Variable(variable.shape, load, why, dims, name in dataset.coords)
    return found


@contextmanager
def _groups(place: Location, content: bytes | None) -> Iterator[dict[str, Any]]:
    xarray, netCDF4 = (optional(name, "io", "reading NetCDF") for name in ("xarray", "netCDF4"))
    # `open_groups` ignores decode_cf=False, so each decoder is turned off by name.
    decoders = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
    options = dict.fromkeys((*decoders, "concat_characters", "cache"), False)
    with _library, ExitStack() as stack:
        if content or place.is_local:
            groups = xarray.open_groups(content or place.path, engine="netcdf4", **options)
        else:
            optional("h5netcdf", "io", "reading NetCDF from a URL")
            groups = xarray.open_groups(
                stack.enter_context(place.open()), engine="h5netcdf", **options
            )
        for raw in groups.values():
            stack.enter_context(raw)
        datasets = {}
        for path, raw in groups.items():
            for parent in sorted(groups, key=len, reverse=True):  # a group inherits coordinates
                if path.startswith(f"{parent.rstrip('/')}/"):
                    above = groups[parent].coords
                    raw = raw.assign_coords(
                        {d: above[d].variable for d in raw.dims if d in above and d not in raw}
                    )
            _mark_unwritten(raw, netCDF4.default_fillvals)
            datasets[path] = decoded(raw)
        yield datasets


@contextmanager
def _variable(place: Location, content: bytes | None, group: str, name: str) -> Iterator[Any]:
    with _groups(place, content) as groups:
        yield groups[group][name]


def _whole(opened: Opener) -> Labelled:
    with opened() as array:
        return from_xarray(array)


def decoded(raw: Any) -> Any:
    """A dataset with its fill values and packing decoded. Times stay numbers, in their own unit."""
    xarray = optional("xarray", "io", "decoding a dataset")
    with warnings.catch_warnings():  # about metadata that is not used here
        warnings.simplefilter("ignore")
        return xarray.decode_cf(
            raw, decode_times=False, decode_timedelta=False, decode_coords="all"
        )


def lazy_variable(place: Location, path: str, opened: Opener) -> Labelled:
    """A variable that xarray opens, for its labels now and for each box later."""
    with opened() as array:
        stored = np.dtype(array.encoding.get("dtype", array.dtype))
        packed = "scale_factor" in array.encoding or "add_offset" in array.encoding
        # Masking alone must not turn integers into single precision.
        dtype = working_dtype(array.dtype if packed else stored)
        chunks = array.encoding.get("chunksizes") or array.encoding.get("chunks")
        chunks = tuple(chunks or runs(array.shape, stored.itemsize))
        return from_xarray(
            array, lazy(place, path, partial(_read, opened, dtype), array.shape, dtype, chunks)
        )


def _read(opened: Opener, dtype: np.dtype[Any], box: Box) -> Array:
    with opened() as array:
        return np.asarray(array.variable[box].values, dtype)


def _mark_unwritten(raw: Any, defaults: Mapping[str, Any]) -> None:
    """Values that were never written hold NetCDF's default fill, which xarray takes for data."""
    for variable in raw.data_vars.values():
        kind, attributes = variable.dtype.str[1:], variable.attrs
        if kind in ("f4", "f8") or (kind in ("i2", "i4") and "scale_factor" in attributes):
            attributes.setdefault("_FillValue", variable.dtype.type(defaults[kind]))


def _require_whole(place: Location, content: Any) -> None:
    """Past the end of a classic file, NetCDF reads zeros. Past the end of a buffer, it fails."""
    netCDF4 = optional("netCDF4", "io", "reading NetCDF")
    try:
        with _library, netCDF4.Dataset("buffer", memory=content) as dataset:
            dataset.set_auto_maskandscale(False)
            for variable in dataset.variables.values():
                if variable.size:
                    variable[(-1,) * variable.ndim or ...]
    except (OSError, RuntimeError):
        raise corrupt(place, "it is shorter than its header says") from None
