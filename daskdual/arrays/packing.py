"""Fill values and packing, as the CF conventions mark them in an array's attributes."""

from __future__ import annotations

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from daskdual.errors import InputError


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values: mask, and then scale."""

    missing: tuple[Any, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False

    def __bool__(self) -> bool:
        return self != Packing()

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Packing:
        """What the attributes say."""
        try:
            marks = (attributes.get(name) for name in ("_FillValue", "missing_value"))
            missing = [_number(x) for mark in marks if mark is not None for x in np.ravel(mark)]
            scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
            offset = float(np.ravel(attributes.get("add_offset", 0))[0])
        except (ValueError, TypeError, IndexError, struct.error) as error:
            raise InputError(
                f"the array's fill value or packing is not a number ({error}): correct it"
            ) from None
        unsigned = attributes.get("_Unsigned") in ("true", b"true")
        return cls(tuple(x for x in missing if not np.isnan(x)), scale, offset, unsigned)

    @classmethod
    def of_zarr(cls, array: zarr.Array[Any]) -> Packing:
        """The same for Zarr, whose own fill value marks gaps only in xarray's version 2."""
        attributes = dict(array.attrs)
        if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
            attributes.setdefault("_FillValue", array.fill_value)
        return cls.of(attributes)

    def decode(self, stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
        """The values, with NaN where they are missing."""
        numbers = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        values = numbers.astype(dtype)
        for mark in self.missing:
            values[stored == mark] = np.nan  # a Python number compares in the array's precision
        values *= self.scale
        values += self.offset
        return values


def _number(mark: Any) -> Any:
    if isinstance(mark, str):
        if len(mark) == 12 and mark.endswith("="):  # xarray's form in Zarr version 3
            return struct.unpack("<d", base64.b64decode(mark))[0]
        return float(mark)
    return mark.item() + 0
