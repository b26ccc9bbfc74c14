"""A result in the formats of other tools: NetCDF that follows CF, and NIfTI."""

import gzip
import json
import shutil
import tempfile
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
import numpy as np

from daskdual.errors import InputError, OutputExistsError
from daskdual.errors.extras import import_optional
from daskdual.fields.field import field_of
from daskdual.fields.grid import Grid
from daskdual.fields.maps import to_dataset
from daskdual.fields.rotation import rotated
from daskdual.files.guarded import guarded_write
from daskdual.files.location import Location
from daskdual.process import SharedSetting, ignoring
from daskdual.result import DualSVD
from daskdual.stores.netcdf_names import with_valid_names

MARK = "daskdual export"  # in each file, which may then be overwritten by the next export
NETCDF_SUFFIXES = (".nc", ".nc4")
NIFTI_SUFFIXES = (".nii", ".nii.gz")
NIFTI_HEADER_BYTES = 540  # of version 2, whose header is the longer one
NIFTI_1_LENGTHS = 2**15  # version 1 keeps the length of an axis in a signed 16-bit number
VOLUME_AXES = 3
LONG_NAMES = {
    "U_standard": "left singular vector",
    "U_infinitesimal": "infinitesimal part of the left singular vector",
    "S_standard": "singular value",
    "S_infinitesimal": "infinitesimal part of the singular value",
    "V_standard": "right singular vector",
    "V_infinitesimal": "infinitesimal part of the right singular vector",
    "variance_fraction": "share of the variance",
    "residuals": "estimated relative residual",
    "separated": "whether the singular value is numerically apart from its neighbours",
    "pattern": "field per standard deviation of the course",
    "course": "standardised time course",
    "correlation": "correlation of the prepared field with the course",
    "effective_steps": "effective number of independent steps",
    "sampling_error": "North's sampling error of the share of the variance",
    "mean_infinitesimal": "infinitesimal part of the mean of the column",
    "mean": "mean that was taken off the column",
    "deviation_infinitesimal": "infinitesimal part of the standard deviation of the column",
    "deviation": "standard deviation by which the column was divided",
    "mode": "mode, counted from 0",
}

_ONE_THREAD = SharedSetting(lambda: dask.config.set(scheduler="sync"))


def export(f: DualSVD, target: Location, overwrite: bool, rotate: int | None = None) -> None:
    """Write the file that the name of a target calls for, in place of nothing but an export.

    With `rotate`, it holds the varimax rotation of so many leading modes.
    """
    suffix = _suffix(target)
    if target.exists():
        if not _is_export(target):
            raise OutputExistsError(
                f"{target} exists: it is not a daskdual export, so move it, or choose another path"
            )
        if not overwrite:
            raise OutputExistsError(f"{target} exists: pass --overwrite, or choose another path")
    if rotate is not None:
        f = rotated(f, modes=rotate)
    write = _write_netcdf if suffix in NETCDF_SUFFIXES else _write_nifti
    with tempfile.TemporaryDirectory(prefix="daskdual-") as directory:
        path = Path(directory, "export" + suffix)
        with _ONE_THREAD:  # neither library writes from several threads
            guarded_write(target, write, f, path)
        guarded_write(target, _publish, path, target)


def _suffix(target: Location) -> str:
    for suffix in (*NETCDF_SUFFIXES, *NIFTI_SUFFIXES):
        if target.name.lower().endswith(suffix):
            return suffix
    raise InputError(f"{target} must end in .nc for NetCDF, or in .nii or .nii.gz for NIfTI")


def _publish(path: Path, target: Location) -> None:
    if target.is_local:
        target.parent.make_directory()
    with path.open("rb") as source, target.replacing() as file:
        shutil.copyfileobj(source, file)


def _is_export(place: Location) -> bool:
    suffix = _suffix(place)
    with suppress(Exception), place.open() as file:  # what cannot be read is not ours
        if suffix in NETCDF_SUFFIXES:
            with import_optional("h5py", "io", "export").File(file, "r") as opened:
                return MARK in str(opened.attrs["source"])
        stream = gzip.open(file) if suffix == ".nii.gz" else file  # noqa: SIM115
        return MARK.encode() in stream.read(NIFTI_HEADER_BYTES)
    return False


def _write_netcdf(f: DualSVD, path: Path) -> None:
    import_optional("netCDF4", extra="io", purpose="writing NetCDF")
    dataset = to_dataset(f)
    described = list(dataset.data_vars)
    if "mode" in dataset.coords:
        described.append("mode")
    for name in described:
        dataset = _with_cf_variable(dataset, name)

    source = f"{MARK} {version('daskdual')}"
    history = source
    if paths := f.source.get("paths"):
        history += f", from {paths[0]}"
        if len(paths) > 1:
            history += f" and {len(paths) - 1} more"
    dataset.attrs |= {
        "Conventions": "CF-1.8",
        "title": f"Dual SVD of {dataset.attrs.get('variable', 'a matrix')}",
        "source": source,
        "history": history,
    }
    dataset = with_valid_names(dataset)
    encoding = {name: _encoding_of(coordinate) for name, coordinate in dataset.coords.items()}
    with (
        ignoring(message="endian-ness"),  # Zarr spells out the native order
        ignoring(message="(?s)coordinate .* has a space"),  # it is written anyway
    ):
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def _with_cf_variable(dataset: Any, name: str) -> Any:
    """Describe one variable as CF asks, in a dtype that NetCDF has."""
    variable = dataset[name]
    long_names = (text for start, text in LONG_NAMES.items() if name.startswith(start))
    variable.attrs["long_name"] = next(long_names)
    if "√" in variable.attrs.get("units", ""):  # which is no unit that CF knows
        variable.attrs["comment"] = f"in {variable.attrs.pop('units')}"
    if variable.dtype.kind == "b":
        flags = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "no yes"}
        return dataset.assign({name: variable.astype("i1").assign_attrs(flags)})
    if variable.dtype.kind == "c":
        parts = {
            f"{name}_real": variable.real.assign_attrs(variable.attrs),
            f"{name}_imaginary": variable.imag.assign_attrs(variable.attrs),
        }
        return dataset.drop_vars(name).assign(parts)
    return dataset


def _encoding_of(coordinate: Any) -> dict[str, Any]:
    """Keep the units of dates, and avoid what CF 1.8 forbids: a fill value, and 64-bit integers."""
    encoding = {
        key: item for key, item in coordinate.encoding.items() if key in ("units", "calendar")
    }
    encoding["_FillValue"] = None
    if coordinate.dtype.kind in "MO" and "units" in encoding:
        encoding["dtype"] = "f8"
    elif coordinate.dtype == np.float16:  # which NetCDF lacks
        encoding["dtype"] = "f4"
    elif (
        coordinate.dtype.kind in "iu"
        and (coordinate.values.astype("i4") == coordinate.values).all()
    ):
        encoding["dtype"] = "i4"
    return encoding


def _write_nifti(f: DualSVD, path: Path) -> None:
    nibabel = import_optional("nibabel", "io", "writing NIfTI")
    field = field_of(f)
    if field is None or field.grid().affine is None or len(field.grid().dims) > VOLUME_AXES:
        raise InputError(
            "this result keeps no affine, as it is not of a NIfTI image or is of format 1: "
            "export it to .nc, or compute it afresh from the image"
        )
    if len(field.grids) > 1:
        raise InputError("NIfTI holds one variable, and this result has several: export it to .nc")
    grid = field.grid()
    patterns = field.to_maps(np.asarray(f.U.standard) * f.S.standard / f.shape[1] ** 0.5, grid)
    # NIfTI takes the fourth axis for the series, so a flat image gets axes of length 1.
    volume_shape = grid.shape + (1,) * (VOLUME_AXES - len(grid.dims))
    volumes = np.moveaxis(np.nan_to_num(patterns), 0, -1).reshape(*volume_shape, f.rank)

    fits_version_1 = max(volumes.shape) < NIFTI_1_LENGTHS
    image_class = nibabel.Nifti1Image if fits_version_1 else nibabel.Nifti2Image
    image = image_class(volumes, grid.affine)
    image.header["descrip"] = f"{MARK}: the pattern of each mode"
    _place(image, grid)
    nibabel.save(image, path)


def _place(image: Any, grid: Grid) -> None:
    """Give an image the affines of a grid's input, with their codes and their unit of length."""
    nibabel = import_optional("nibabel", "io", "writing NIfTI")
    code = grid.attributes.get("affine_code", "aligned")
    unit = grid.attributes.get("space_units", "mm")
    space = {"sform_code": code, "qform_code": code, "unit_code": unit, "qform": None}
    space |= json.loads(grid.attributes.get("nifti_space", "{}"))  # which older results lack
    header = image.header
    with suppress(KeyError):  # a code that NIfTI does not define
        header.set_xyzt_units(space["unit_code"])
    with suppress(KeyError):
        header.set_sform(grid.affine, space["sform_code"])
    qform = grid.affine if space["qform"] is None else np.array(space["qform"])
    with suppress(KeyError, nibabel.spatialimages.HeaderDataError):  # or a shear, which it lacks
        header.set_qform(qform, space["qform_code"], strip_shears=False)
