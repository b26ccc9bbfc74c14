"""NIfTI-1 and NIfTI-2 in one file, plain or gzipped."""

import gzip
import math
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Array, working_dtype
from daskdual.extras import optional
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers.lazy import Raw, require_room
from daskdual.readers.variables import Labelled, Variable, why_unusable

UNITS = {8: "seconds", 16: "milliseconds", 24: "microseconds"}


def nifti_variables(place: Location, version: int, zipped: bool) -> dict[str, Variable]:
    """The image."""
    nibabel = optional("nibabel", "io", "reading NIfTI")
    with place.open() as file, gzip.open(file) if zipped else nullcontext(file) as stream:
        try:
            header = getattr(nibabel, f"Nifti{version}Header").from_fileobj(stream)
        except (nibabel.spatialimages.HeaderDataError, nibabel.wrapstruct.WrapStructError) as error:
            raise corrupt(place, error) from None
    raw = Raw(
        place, header.get_data_offset(), header.get_data_shape(), header.get_data_dtype(), "F"
    )
    dims = ("x", "y", "z", "time")[: len(raw.shape)] if len(raw.shape) <= 4 else None
    load = partial(_load, raw, header, zipped, dims)
    return {"": Variable(raw.shape, load, why_unusable(raw.shape, raw.dtype), dims)}


def _load(raw: Raw, header: Any, zipped: bool, dims: tuple[str, ...] | None) -> Labelled:
    slope, intercept = header.get_slope_inter()
    packing = Packing() if slope is None else Packing(scale=slope, offset=intercept)
    data = _unzip(raw, packing) if zipped else raw.array(packing)
    spacing, step = float(header["pixdim"][4]), None
    if len(raw.shape) == 4 and 0 < spacing < math.inf:
        step = spacing, UNITS.get(int(header["xyzt_units"]) & 0x38)
    return Labelled(data, dims=dims, step=step)


def _unzip(raw: Raw, packing: Packing) -> Array:
    require_room(raw.place, raw.shape, "decompress it with gunzip")
    with raw.place.open() as file, gzip.open(file) as stream:
        data = stream.read()  # to the end, where the checksum is
    stored = np.frombuffer(data, raw.dtype, math.prod(raw.shape), raw.offset)
    return packing.decode(stored.reshape(raw.shape, order="F"), working_dtype(raw.dtype))
