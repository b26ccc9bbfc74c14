"""NetCDF, and the variables of any other dataset that xarray decodes."""

import mmap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskdual.blocked.source import Box
from daskdual.extras import optional
from daskdual.io.field import Field, Variable, labelled, why_unusable
from daskdual.io.readers.arrays import lazy, require_room, runs
from daskdual.location import Location
from daskdual.parts import Array, working_dtype
from daskdual.storage import corrupt


def netcdf_variables(place: Location, classic: bool) -> dict[str, Variable]:
    """The variables in all the groups of a file."""
    xarray, netCDF4 = (optional(name, "io", "reading NetCDF") for name in ("xarray", "netCDF4"))
    # `open_groups` ignores decode_cf=False, so each decoder is turned off by name.
    decoders = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
    options = dict.fromkeys((*decoders, "concat_characters", "cache"), False)
    whole = classic and not place.is_local
    if whole:
        require_room(place, (place.fs.size(place.path) // 4,), "copy it to a shared disk")
        content = place.fs.cat_file(place.path)
        _require_whole(netCDF4, place, content)
        groups = {"/": xarray.open_dataset(content, engine="netcdf4", **options).load()}
    elif place.is_local:
        if classic:
            with place.open() as file:
                _require_whole(netCDF4, place, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        groups = xarray.open_groups(place.path, engine="netcdf4", **options)
    else:
        optional("h5netcdf", "io", "reading NetCDF from a URL")
        groups = xarray.open_groups(place.open(), engine="h5netcdf", **options)

    found = {}
    for path, raw in groups.items():
        for parent in sorted(groups, key=len, reverse=True):  # a group inherits coordinates
            if path.startswith(f"{parent.rstrip('/')}/"):
                above = groups[parent].coords
                raw = raw.assign_coords(
                    {d: above[d].variable for d in raw.dims if d in above and d not in raw}
                )
        _mark_unwritten(raw, netCDF4.default_fillvals)
        dataset = decoded(raw)
        for name, variable in dataset.variables.items():
            shape, dims = variable.shape, tuple(map(str, variable.dims))
            load = (
                partial(labelled, dataset[name])
                if whole
                else partial(lazy_field, place, path, dataset[name])
            )
            why = why_unusable(shape, variable.dtype)
            found[f"{path}/{name}".lstrip("/")] = Variable(
                shape, load, why, dims, name in dataset.coords
            )
    return found


def decoded(raw: Any) -> Any:
    """A dataset with its fill values and packing decoded. Times stay numbers, in their own unit."""
    xarray = optional("xarray", "io", "decoding a dataset")
    with warnings.catch_warnings():  # about metadata that is not used here
        warnings.simplefilter("ignore")
        return xarray.decode_cf(
            raw, decode_times=False, decode_timedelta=False, decode_coords="all"
        )


def lazy_field(place: Location, group: str, array: Any) -> Field:
    """A variable that xarray has opened but not read."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    packed = "scale_factor" in array.encoding or "add_offset" in array.encoding
    # Masking alone must not turn integers into single precision.
    dtype = working_dtype(array.dtype if packed else stored)
    chunks = array.encoding.get("chunksizes") or array.encoding.get("chunks")
    chunks = tuple(chunks or runs(array.shape, stored.itemsize))
    return labelled(
        array,
        lazy(
            place,
            f"{group}/{array.name}",
            _Boxes(array.variable, dtype).read,
            array.shape,
            dtype,
            chunks,
        ),
    )


@dataclass(frozen=True, eq=False)
class _Boxes:
    variable: Any
    dtype: np.dtype[Any]

    def read(self, box: Box) -> Array:
        return np.asarray(self.variable[box].values, self.dtype)


def _mark_unwritten(raw: Any, defaults: Mapping[str, Any]) -> None:
    """Values that were never written hold NetCDF's default fill, which xarray takes for data."""
    for variable in raw.data_vars.values():
        kind, attributes = variable.dtype.str[1:], variable.attrs
        if kind in ("f4", "f8") or (kind in ("i2", "i4") and "scale_factor" in attributes):
            attributes.setdefault("_FillValue", variable.dtype.type(defaults[kind]))


def _require_whole(netCDF4: Any, place: Location, content: Any) -> None:
    """Past the end of a classic file, NetCDF reads zeros. Past the end of a buffer, it fails."""
    try:
        with netCDF4.Dataset("buffer", memory=content) as dataset:
            dataset.set_auto_maskandscale(False)
            for variable in dataset.variables.values():
                if variable.size:
                    variable[(-1,) * variable.ndim or ...]
    except (OSError, RuntimeError):
        raise corrupt(place, "it is shorter than its header says") from None
