"""Tell a file's format by its content, and choose among its variables."""

import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from daskdual.errors import InputError
from daskdual.files.guarded import corrupt, reading
from daskdual.files.location import Location
from daskdual.readers import hdf5, matlab, netcdf, nifti, npy
from daskdual.readers.variables import Labelled, Variable
from daskdual.readers.zarr_stores import zarr_variables

HDF5 = b"\x89HDF\r\n\x1a\n"
FORMATS = "Zarr, NetCDF, HDF5, MATLAB, NIfTI, .npy or .npz"


@dataclass(frozen=True)
class Contents:
    """The variables at one path."""

    place: Location
    variables: dict[str, Variable]

    @classmethod
    def of(cls, place: Location, expected: Sequence[str] = ()) -> "Contents":
        """List them, without reading their values."""
        variables = reading(place, _variables, place, expected)
        if not variables:
            raise InputError(f"{place} holds no arrays: pass a file or a store in {FORMATS} format")
        return cls(place, variables)

    def candidates(self, dimension: str | None = None) -> list[str]:
        """The matrices and fields that could be meant: those with a dimension, if any has it."""
        usable = {n: v for n, v in self.variables.items() if not (v.unusable or v.auxiliary)}
        usable = {n: v for n, v in usable.items() if dimension in (v.dims or ())} or usable
        proper = [n for n, v in usable.items() if sum(length > 1 for length in v.shape) > 1]
        return proper or [n for n, v in usable.items() if v.shape]

    def load(self, name: str | None, dimension: str | None = None) -> Labelled:
        """The variable with this name, or else the only candidate."""
        if name is None:
            names = self.candidates(dimension)
            if not names:
                raise InputError(f"{self.place} holds no dense array of numbers: {self.listing()}")
            if len(names) > 1:
                raise InputError(
                    f"{self.place} holds several variables: {self.listing(names)}. "
                    "Choose with --variable (variable= in Python)"
                )
            (name,) = names
        if (variable := self.variables.get(name.strip("/"))) is None:
            raise InputError(f"{self.place} has no variable {name!r}: it holds {self.listing()}")
        if variable.unusable or not variable.shape:
            raise InputError(
                f"{name!r} in {self.place} is {variable.unusable or 'one number'}: "
                "save it as a dense array of numbers, or choose another variable"
            )
        return reading(self.place, variable.load)

    def listing(self, names: Sequence[str] = ()) -> str:
        """Some variables, or all, with their shapes or with what is wrong with them."""
        chosen = [(name, self.variables[name]) for name in names or self.variables]
        shown = [
            f"{name or 'one array'} ({v.unusable or ' × '.join(map(str, v.shape)) or 'one number'})"
            for name, v in chosen
        ]
        return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")


def _variables(place: Location, expected: Sequence[str]) -> dict[str, Variable]:
    if place.is_directory():
        return zarr_variables(place, False, expected)
    with place.open() as file:
        head = file.read(4096)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                is_zarr = any(n.endswith(("zarr.json", ".zarray")) for n in archive.namelist())
            return zarr_variables(place, True, ()) if is_zarr else npy.npz_variables(place)
    if zipped := head.startswith(b"\x1f\x8b"):
        head = zlib.decompressobj(31).decompress(head, 4096)
    if head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0":
        return nifti.nifti_variables(place, 2 if head[4:8] == b"n+2\0" else 1, zipped)
    if zipped:
        raise InputError(f"{place} is gzipped, and is not a whole NIfTI image: decompress it first")
    if head.startswith(b"\x93NUMPY"):
        return npy.npy_variables(place)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return netcdf.netcdf_variables(place, classic=True)
    if any(head.startswith(HDF5, offset) for offset in (0, 512, 1024, 2048)):
        if head.startswith(b"MATLAB"):
            return hdf5.matlab73_variables(place)
        return (
            netcdf.netcdf_variables(place, False)
            if hdf5.is_netcdf(place)
            else hdf5.hdf5_variables(place)
        )
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI") or matlab.is_version_4(head):
        return matlab.matlab_variables(place)
    raise _unknown(place, head)


def _unknown(place: Location, head: bytes) -> InputError:
    if not head or head.startswith(b"MATLAB"):
        return corrupt(place, "it ends inside its header" if head else "it is empty")
    if head[344:348] == b"ni1\0" or head[4:8] == b"ni2\0":
        return InputError(f"{place} is half of a NIfTI pair: save the image as one .nii file")
    if place.name in ("zarr.json", ".zarray", ".zgroup"):
        return InputError(f"{place} is a Zarr store's metadata: pass its directory")
    kind = "a pickle, which is never loaded" if head[0] == 0x80 else "in no format that is known"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")) or (b"\0" not in head and head[0] != 0x80):
        kind = "text"
    return InputError(f"{place} is {kind}: save the data as {FORMATS}")
