"""Tell a file's format by its content, and hand it to that reader."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

from daskdual.errors import InputError
from daskdual.files.guarded import corrupt
from daskdual.files.location import Location
from daskdual.readers import classic, hdf5, matlab, nifti, npy, zarr_stores
from daskdual.readers.variables import Variable

HDF5 = b"\x89HDF\r\n\x1a\n"
FORMATS = "Zarr, NetCDF, HDF5, MATLAB, NIfTI, .npy or .npz"


def variables_of(place: Location, expected: Sequence[str] = ()) -> dict[str, Variable]:
    """Those at a place. The `expected` names are found even where nothing can be listed."""
    if place.is_directory():
        return zarr_stores.zarr_variables(place, expected) or _refuse_directory(place)
    with place.open() as file:
        head = file.read(4096)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                return _zipped(place, [n for n in archive.namelist() if not n.endswith("/")])
    if zipped := head.startswith(b"\x1f\x8b"):
        head = zlib.decompressobj(31).decompress(head, 4096)
    if head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0":
        return nifti.nifti_variables(place, 2 if head[4:8] == b"n+2\0" else 1, zipped)
    if zipped:
        raise InputError(f"{place} is gzipped, and is not a whole NIfTI image: decompress it first")
    if head.startswith(b"\x93NUMPY"):
        return npy.npy_variables(place)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return classic.classic_variables(place)
    if any(head.startswith(HDF5, offset) for offset in (0, 512, 1024, 2048)):
        is_matlab = head.startswith(b"MATLAB")
        return hdf5.matlab73_variables(place) if is_matlab else hdf5.hdf5_variables(place)
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI") or matlab.is_version_4(head):
        return matlab.matlab_variables(place)
    if re.match(rb'\s*{.*("refs"\s*:|\.zgroup"\s*:|\.zarray"\s*:)', head, re.DOTALL) and (
        not place.name.startswith(".z")
    ):
        return zarr_stores.referenced_variables(place)
    with place.open() as file:
        for power in range(12, 25):  # HDF5 after a long block of the user's own
            if file.seek(2**power) and file.read(8) == HDF5:
                return hdf5.hdf5_variables(place)
    raise _unknown(place, head)


def _zipped(place: Location, names: Sequence[str]) -> dict[str, Variable]:
    if any(name.endswith(("zarr.json", ".zarray")) for name in names):
        return zarr_stores.zipped_variables(place)
    if not names or any(name.endswith(".npy") for name in names):
        return npy.npz_variables(place)
    raise InputError(
        f"{place} is a zip archive of {_some(names)}: unzip it, or read inside it by "
        f'putting "zip://{names[0]}::" before its path'
    )


def _refuse_directory(place: Location) -> dict[str, Variable]:
    if place.is_web:
        raise InputError(
            f"{place} is a Zarr group that its server does not list: name the arrays with "
            "--variable (variable= in Python)"
        )
    names = sorted(child.name for child in place.children())
    if names := [name for name in names if not name.startswith((".", "zarr.json"))]:
        pattern = place / f"*{Path(names[0]).suffix}"
        raise InputError(
            f"{place} is a directory of {_some(names)}, and no Zarr store: name one file, or "
            f'several with a glob in quotes, as in "{pattern}"'
        )
    return {}


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _unknown(place: Location, head: bytes) -> InputError:
    if not head or head.startswith(b"MATLAB"):
        return corrupt(place, "it ends inside its header" if head else "it is empty")
    if head[344:348] == b"ni1\0" or head[4:8] == b"ni2\0":
        return InputError(f"{place} is half of a NIfTI pair: save the image as one .nii file")
    if re.match(rb".{0,100}GRIB...[\x01\x02]", head, re.DOTALL):
        return InputError(
            f"{place} is GRIB: convert it, as with `cdo -f nc4 copy`, or in Python open it with "
            "xarray and cfgrib and pass the array"
        )
    if head.startswith(b"\x0e\x03\x13\x01"):
        return InputError(f"{place} is HDF4: convert it, as with `h4toh5`")
    if head.startswith((b"version https://git-lfs", b"/annex/objects/")):
        return InputError(f"{place} only points at its data: fetch that with git lfs or git annex")
    if place.name in ("zarr.json", ".zarray", ".zgroup", ".zmetadata"):
        return InputError(f"{place} is a Zarr store's metadata: pass its directory")
    kind = "a pickle, which is never loaded" if head[0] == 0x80 else "in no format that is known"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")) or (b"\0" not in head and head[0] != 0x80):
        kind = "text"
    return InputError(f"{place} is {kind}: save the data as {FORMATS}")
