"""The one decoder of missing and packed values, as the CF conventions mark them in attributes.

xarray's coders are an extra here, and know neither default fills, markers given as text, nor
valid ranges. The tests hold this to netCDF4 and to xarray.
"""

from __future__ import annotations

import base64
import re
import struct
import sys
import uuid
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskdual.errors import InputError

# What NetCDF leaves where nothing was written. Bytes have none, as any of theirs may be data.
DEFAULT_FILLS = {f"i{size}": 1 - 2 ** (8 * size - 1) + (size == 8) for size in (2, 4, 8)}
DEFAULT_FILLS |= {f"u{size}": 2 ** (8 * size) - 1 - (size == 8) for size in (2, 4, 8)}
DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 15 * 2**119)
_warned: set[str] = set()


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values: mask, and then scale."""

    numbers: np.dtype[Any]  # what the stored bits stand for
    dtype: np.dtype[Any]  # of the values
    missing: tuple[Any, ...] = ()
    scale: Any = 1
    offset: Any = 0
    valid: tuple[Any, Any] = (None, None)  # the least and the greatest of the stored numbers
    mask_invalid: bool = False
    active: bool = False  # there is anything to do
    subject: str = "the array"
    token: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)

    @classmethod
    def of(
        cls,
        attributes: Mapping[str, Any],
        stored: np.dtype[Any],
        subject: str = "the array",
        mask_invalid: bool = False,
        default_fill: bool = False,
    ) -> Packing:
        """What the attributes say of numbers of a dtype, which may have NetCDF's default fill."""
        stored = stored.newbyteorder("=")
        kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
        numbers = np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored

        def marks(values: Iterable[Any]) -> tuple[Any, ...]:
            cast = (_as_stored(x, stored, numbers) for x in values)
            return tuple(x for x in cast if x is not None)

        scale, offset = (
            _factor(attributes, name, subject) for name in ("scale_factor", "add_offset")
        )
        missing = marks(_listed(attributes, "_FillValue") + _listed(attributes, "missing_value"))
        if default_fill and "_FillValue" not in attributes and stored.str[1:] in DEFAULT_FILLS:
            missing += marks([DEFAULT_FILLS[stored.str[1:]]])

        limits = _listed(attributes, "valid_range")
        if len(limits) != 2:
            limits = [
                next(iter(_listed(attributes, f"valid_{end}")), None) for end in ("min", "max")
            ]
        # A range of floats on packed integers is in the unit of the values, as in NCEP's files.
        packed = scale is not None or offset is not None
        if packed and stored.kind in "iu" and any(isinstance(x, float) for x in limits):
            step = float(scale or 1)
            limits = [x if x is None else np.round((x - float(offset or 0)) / step) for x in limits]
            limits = limits[::-1] if step < 0 else limits
        low, high = (x if x is None else _as_limit(x, stored, numbers) for x in limits)
        valid = (None, None) if stored.kind == "c" else (low, high)

        scale, offset, dtype = (
            1 if scale is None else scale,
            offset or 0,
            _decoded(stored, scale, offset),
        )
        active = bool(missing or packed or numbers != stored or valid != (None, None))
        facts = valid, mask_invalid, active, subject
        return cls(numbers, dtype, missing, scale, offset, *facts)

    def decode(self, stored: NDArray[Any], ours: bool = False) -> NDArray[Any]:
        """The values, with NaN where they are missing. An array that is `ours` may be reused."""
        numbers = stored.astype(stored.dtype.newbyteorder("="), copy=False).view(self.numbers)
        values = numbers.astype(self.dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.scale != 1 or self.offset:
                values = values * self.dtype.type(self.scale)
                values += self.dtype.type(self.offset)
        gaps: Any = np.False_
        invalid: Any = np.False_
        for j, mark in enumerate(self.missing):
            gaps = gaps | (numbers == mark) if j else numbers == mark
        for limit, beyond in zip(self.valid, (np.less, np.greater), strict=True):
            if limit is not None:
                invalid = invalid | beyond(numbers, limit)
        if self.mask_invalid:
            gaps = gaps | invalid
        elif invalid.any() and self.token not in _warned and (invalid & ~gaps).any():
            _warned.add(self.token)
            sys.modules.get("distributed", warnings).warn(  # which reaches a worker's client
                f"{self.subject} has values outside its valid range, which are taken for data: to "
                "take them for missing, pass --mask-invalid (mask_invalid=True in Python)"
            )
        if gaps.any():
            reusable = values.flags.writeable and (ours or not np.may_share_memory(values, stored))
            values = values if reusable else np.array(values)
            np.copyto(values, self.dtype.type(np.nan), where=gaps)
        return values

    def unpacked_range(self) -> dict[str, float]:
        """The attributes of the valid range, for values that something else has decoded."""
        ends = ("valid_min", "valid_max")[:: 1 if self.scale > 0 else -1]
        slack = 0.5 * (self.numbers.kind in "iu")  # for its rounding
        return {
            end: (float(limit) + side * slack) * float(self.scale) + float(self.offset)
            for end, limit, side in zip(ends, self.valid, (-1, 1), strict=True)
            if limit is not None
        }


def _listed(attributes: Mapping[str, Any], name: str) -> list[Any]:
    """The numbers that an attribute holds, as such or as text. Other text marks nothing."""
    found, attribute = [], attributes.get(name)
    for item in [] if attribute is None else np.ravel(np.asarray(attribute, object)).tolist():
        if not isinstance(item, str):
            found += [np.asarray(item).item()] * isinstance(item, Number | np.bool_)
            continue
        with suppress(ValueError, struct.error):
            if len(item) == 12 and item.endswith("="):  # xarray's form in Zarr version 3
                found += struct.unpack("<d", base64.b64decode(item))
                continue
            for word in item.replace(",", " ").split():
                whole = re.fullmatch(r"([+-]?\d+)[bsLl]*", word)
                found.append(
                    int(whole[1]) if whole else float(re.sub(r"(?<=[\d.])[fd]$", "", word))
                )
    return found


def _factor(attributes: Mapping[str, Any], name: str, subject: str) -> Any:
    """A scale or an offset. One from a typed attribute keeps its precision."""
    if (attribute := attributes.get(name)) is None:
        return None
    values = _listed(attributes, name)
    if len(set(values)) != 1 or not np.isfinite(values[0]):
        raise InputError(f"the {name} of {subject} is {attribute!r}: make it one finite number")
    typed = isinstance(attribute, np.ndarray | np.generic) and attribute.dtype.kind == "f"
    return np.ravel(attribute)[0] if typed else values[0]


def _decoded(stored: np.dtype[Any], *factors: Any) -> np.dtype[Any]:
    """As in CF, packed values have the type of their scale and offset, if that holds them."""
    typed = [x.dtype for x in factors if isinstance(x, np.floating)]
    plain = np.float32 if stored.kind in "fc" or (typed and stored.itemsize <= 2) else np.float64
    return np.result_type(stored, plain, *typed)


def _as_stored(mark: Any, stored: np.dtype[Any], numbers: np.dtype[Any]) -> Any:
    """A marker as its writer will have stored it, or None if no number can be that."""
    if np.isnan(complex(mark)) or (isinstance(mark, complex) and stored.kind != "c"):
        return None
    if stored.kind in "fc":
        with np.errstate(over="ignore"):
            return stored.type(mark)
    for dtype in (numbers, stored) if stored.kind in "iu" and float(mark).is_integer() else ():
        if np.iinfo(dtype).min <= mark <= np.iinfo(dtype).max:
            return np.array(int(mark), dtype).view(numbers)[()]
    return None


def _as_limit(limit: Any, stored: np.dtype[Any], numbers: np.dtype[Any]) -> Any:
    cast = _as_stored(limit, stored, numbers)
    return np.float64(np.real(limit)) if cast is None else cast
