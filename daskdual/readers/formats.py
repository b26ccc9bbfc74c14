"""Tell a file's format by its content, and hand it to that reader."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

from daskdual.errors import InputError
from daskdual.files.guarded import corrupt_error
from daskdual.files.location import Location
from daskdual.readers import classic_netcdf, matlab, nifti, npy, zarr_stores
from daskdual.readers.hdf5.matlab import matlab73_variables
from daskdual.readers.hdf5.sparse import SparseFile
from daskdual.readers.hdf5.variables import hdf5_variables
from daskdual.readers.parquet import PARQUET
from daskdual.readers.variables import Variable

FORMATS = "Zarr, NetCDF, HDF5, MATLAB, NIfTI, Parquet, .npy or .npz"
MAX_LISTED = 3  # names of files in one message, which are enough to show what they are

HEAD_BYTES = 4096  # how much of a file is read to tell its format

# What the files of each format start with.
ZIP = b"PK"
GZIP = b"\x1f\x8b"
NPY = b"\x93NUMPY"
CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5 = b"\x89HDF\r\n\x1a\n"
MATLAB = b"MATLAB"
KERCHUNK = rb'\s*{.*("refs"\s*:|\.zgroup"\s*:|\.zarray"\s*:)'
# And those of formats that are only recognised to say what to do with them.
HDF4 = b"\x0e\x03\x13\x01"
GRIB = rb".{0,100}GRIB...[\x01\x02]"
VIDEO = rb"....ftyp|RIFF....AVI |\x1a\x45\xdf\xa3|GIF8[79]a"  # MP4 or MOV, AVI, Matroska, GIF
GIT_POINTERS = (b"version https://git-lfs", b"/annex/objects/")
PICKLE = b"\x80"
UTF_16 = (b"\xff\xfe", b"\xfe\xff")

# Where other formats have their signatures.
NIFTI_1_SIGNATURE = slice(344, 348)
NIFTI_2_SIGNATURE = slice(4, 8)
MATLAB_5_SIGNATURE = slice(124, 128)
MATLAB_5 = (b"\0\x01IM", b"\x01\0MI")  # the version and "MI", in either byte order

# HDF5 may follow a block of the user's own, whose size is a power of two from 512 bytes. Beyond
# the head each size costs a read, and the search ends at 16 MiB.
HDF5_OFFSETS_IN_HEAD = (0, 512, 1024, 2048)
HDF5_OFFSETS_BEYOND_HEAD = tuple(2**power for power in range(12, 25))

GZIP_WBITS = 16 + zlib.MAX_WBITS  # makes zlib expect gzip's header
ZARR_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")


def variables_of(place: Location, expected: Sequence[str] = ()) -> dict[str, Variable]:
    """List the variables of a file or a store, whatever its format.

    The `expected` names are found even where nothing can be listed.
    """
    if place.is_directory():
        return _directory_variables(place, expected)
    sparse = SparseFile.at(place)
    head = _read_head(place, sparse)
    if head.startswith(ZIP):
        with place.open() as file, zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if not name.endswith("/")]
        return _archive_variables(place, members)
    if head.startswith(GZIP):
        return _gzipped_variables(place, head)
    return _plain_file_variables(place, head, expected, sparse=sparse)


def _read_head(place: Location, sparse: SparseFile | None) -> bytes:
    if sparse:
        return sparse.attempt(lambda: sparse.read(HEAD_BYTES))
    with place.open() as file:
        return bytes(file.read(HEAD_BYTES))


def _directory_variables(place: Location, expected: Sequence[str]) -> dict[str, Variable]:
    """The arrays of a Zarr store. Any other directory is refused, unless it is empty."""
    if variables := zarr_stores.zarr_variables(place, expected):
        return variables
    if place.is_web:
        raise InputError(
            f"{place} is a Zarr group that its server does not list: name the arrays with "
            "--variable (variable= in Python)"
        )
    names = sorted(child.name for child in place.children())
    names = [name for name in names if not name.startswith((".", "zarr.json"))]
    if names:
        pattern = place / f"*{Path(names[0]).suffix}"
        raise InputError(
            f"{place} is a directory of {_first_few(names)}, and no Zarr store: name one file, or "
            f'several with a glob in quotes, as in "{pattern}"'
        )
    return {}


def _archive_variables(place: Location, members: Sequence[str]) -> dict[str, Variable]:
    if any(name.endswith(("zarr.json", ".zarray")) for name in members):
        return zarr_stores.zipped_variables(place)
    if not members or any(name.endswith(".npy") for name in members):
        return npy.npz_variables(place)
    raise InputError(
        f"{place} is a zip archive of {_first_few(members)}: unzip it, or read inside it by "
        f'putting "zip://{members[0]}::" before its path'
    )


def _gzipped_variables(place: Location, compressed_head: bytes) -> dict[str, Variable]:
    head = zlib.decompressobj(GZIP_WBITS).decompress(compressed_head, max_length=HEAD_BYTES)
    if version := _nifti_version(head):
        return nifti.nifti_variables(place, version=version, gzipped=True)
    raise InputError(f"{place} is gzipped, and is not a whole NIfTI image: decompress it first")


def _plain_file_variables(
    place: Location, head: bytes, expected: Sequence[str], *, sparse: SparseFile | None
) -> dict[str, Variable]:
    if version := _nifti_version(head):
        return nifti.nifti_variables(place, version=version, gzipped=False)
    if head.startswith(NPY):
        return npy.npy_variables(place)
    if head.startswith(CLASSIC_NETCDF):
        return classic_netcdf.classic_variables(place)
    if any(head.startswith(HDF5, offset) for offset in HDF5_OFFSETS_IN_HEAD):
        if head.startswith(MATLAB):
            return matlab73_variables(place, sparse)
        return hdf5_variables(place, sparse)
    if head[MATLAB_5_SIGNATURE] in MATLAB_5 or matlab.is_version_4(head):
        return matlab.matlab_variables(place, expected)
    # Zarr's consolidated metadata has the same keys as a file of references.
    if re.match(KERCHUNK, head, re.DOTALL) and not place.name.startswith(".z"):
        return zarr_stores.referenced_variables(place)
    if _has_hdf5_beyond_head(place):
        return hdf5_variables(place, sparse)
    raise _unknown_format_error(place, head)


def _nifti_version(head: bytes) -> int | None:
    """The version of a NIfTI image that is whole in one file, or None for any other file."""
    if head[NIFTI_2_SIGNATURE] == b"n+2\0":
        return 2
    if head[NIFTI_1_SIGNATURE] == b"n+1\0":
        return 1
    return None


def _has_hdf5_beyond_head(place: Location) -> bool:
    with place.open() as file:
        for offset in HDF5_OFFSETS_BEYOND_HEAD:
            file.seek(offset)
            if file.read(len(HDF5)) == HDF5:
                return True
    return False


def _first_few(names: Sequence[str]) -> str:
    listing = ", ".join(names[:MAX_LISTED])
    if len(names) > MAX_LISTED:
        listing += f" and {len(names) - MAX_LISTED:,} more"
    return listing


def _unknown_format_error(place: Location, head: bytes) -> InputError:
    """The error for a file that no reader takes, which says what it seems to be and what to do."""
    if not head:
        return corrupt_error(place, "it is empty")
    if head.startswith(MATLAB):
        return corrupt_error(place, "it ends inside its header")
    if head[NIFTI_1_SIGNATURE] == b"ni1\0" or head[NIFTI_2_SIGNATURE] == b"ni2\0":
        return InputError(f"{place} is half of a NIfTI pair: save the image as one .nii file")
    if re.match(GRIB, head, re.DOTALL):
        return InputError(
            f"{place} is GRIB: convert it, as with `cdo -f nc4 copy`, or in Python open it with "
            "xarray and cfgrib and pass the array"
        )
    if re.match(VIDEO, head, re.DOTALL):
        return InputError(
            f"{place} is a video: decode its frames, as with imageio, and then pass the array or "
            "store it as Zarr"
        )
    if head.startswith(PARQUET):
        return InputError(
            f"{place} is a Parquet table, which is a matrix and no field: leave --time out, or in "
            "Python pass from_timeseries what dask.dataframe.read_parquet gives"
        )
    if head.startswith(HDF4):
        return InputError(f"{place} is HDF4: convert it, as with `h4toh5`")
    if head.startswith(GIT_POINTERS):
        return InputError(f"{place} only points at its data: fetch that with git lfs or git annex")
    if place.name in ZARR_METADATA_FILES:
        return InputError(f"{place} is a Zarr store's metadata: pass its directory")
    if head.startswith(PICKLE):
        kind = "a pickle, which is never loaded"
    elif head.startswith(UTF_16) or b"\0" not in head:
        kind = "text"
    else:
        kind = "in no format that is known"
    return InputError(f"{place} is {kind}: save the data as {FORMATS}")
