"""A result in the formats of other tools: NetCDF that follows CF, and NIfTI."""

import gzip
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import dask
import numpy as np

from daskdual.errors import InputError, OutputExistsError
from daskdual.extras import optional
from daskdual.fields.labels import labels_of
from daskdual.fields.maps import on_grid, to_dataset
from daskdual.files.guarded import writing
from daskdual.files.location import Location
from daskdual.result import DualSVD

MARK = "daskdual export"
NAMES = {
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
    "effective_steps": "effective number of independent steps",
    "sampling_error": "North's sampling error of the share of the variance",
    "mode": "mode, counted from 0",
}


def export(f: DualSVD, target: Location, overwrite: bool) -> None:
    """Write the file that the name of a target calls for, in place of nothing but an export."""
    name = target.name.lower()
    writers: dict[str, Callable[[DualSVD, Path], None]] = {".nc": _netcdf, ".nc4": _netcdf}
    writers |= {".nii": _nifti, ".nii.gz": _nifti}
    if (suffix := next((end for end in writers if name.endswith(end)), None)) is None:
        raise InputError(f"{target} must end in .nc for NetCDF, or in .nii or .nii.gz for NIfTI")
    if target.exists() and not (overwrite and _is_export(target)):
        remedy = (
            "pass --overwrite" if _is_export(target) else "it is no daskdual export, so move it"
        )
        raise OutputExistsError(f"{target} exists: {remedy}, or choose another path")
    with tempfile.TemporaryDirectory(prefix="daskdual-") as directory:
        with dask.config.set(scheduler="sync"):  # neither library writes from several threads
            writing(target, writers[suffix], f, path := Path(directory, "export" + suffix))
        writing(target, _publish, path, target)


def _publish(path: Path, target: Location) -> None:
    if target.is_local:
        target.parent.make_directory()
    with path.open("rb") as source, target.replacing() as file:
        shutil.copyfileobj(source, file)


def _is_export(place: Location) -> bool:
    with suppress(Exception), place.open() as file:
        if place.name.lower().endswith((".nc", ".nc4")):
            with optional("h5py", "io", "export").File(file, "r") as opened:
                return MARK in str(opened.attrs["source"])
        return MARK.encode() in (gzip.open(file) if place.name.endswith("z") else file).read(540)
    return False


def _netcdf(f: DualSVD, path: Path) -> None:
    data, encoding = to_dataset(f), {}
    for name in [*data.data_vars, *set(data.coords) & {"mode"}]:
        x = data[name]
        x.attrs["long_name"] = next(text for key, text in NAMES.items() if name.startswith(key))
        if "√" in x.attrs.get("units", ""):  # which is no unit that CF knows
            x.attrs["comment"] = f"in {x.attrs.pop('units')}"
        if x.dtype.kind == "b":
            flags = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "no yes"}
            data[name] = x.astype("i1").assign_attrs(flags)
        elif x.dtype.kind == "c":
            parts = {"real": x.real, "imaginary": x.imag}
            data = data.drop_vars(name).assign(
                {f"{name}_{k}": part.assign_attrs(x.attrs) for k, part in parts.items()}
            )
    for name, x in data.coords.items():
        encoding[name] = {k: v for k, v in x.encoding.items() if k in ("units", "calendar")}
        encoding[name] |= {"_FillValue": None}
        if x.dtype.kind in "MO" and "units" in encoding[name]:
            encoding[name]["dtype"] = "f8"
        elif x.dtype.kind in "iu" and np.abs(x.values).max() < 2**31:
            encoding[name]["dtype"] = "i4"
    title = f"Dual SVD of {data.attrs.get('variable', 'a matrix')}"
    source = f"{MARK} {version('daskdual')}"
    data.attrs |= {"Conventions": "CF-1.8", "title": title, "source": source, "history": source}
    if paths := f.source.get("paths"):
        data.attrs["history"] += f", from {paths[0]}" + f" and {len(paths) - 1} more" * (
            len(paths) > 1
        )
    with warnings.catch_warnings():  # Zarr spells out the native order of bytes
        warnings.filterwarnings("ignore", "endian-ness")
        data.to_netcdf(path, engine="netcdf4", encoding=encoding)


def _nifti(f: DualSVD, path: Path) -> None:
    nibabel, labels = optional("nibabel", "io", "writing NIfTI"), labels_of(f)
    if labels is None or labels.affine is None or len(labels.space) > 3:
        raise InputError(
            "this result keeps no affine, as it is not of a NIfTI image or is of format 1: "
            "export it to .nc, or compute it afresh from the image"
        )
    patterns = on_grid(np.asarray(f.U.standard) * f.S.standard / f.shape[1] ** 0.5, labels)
    volumes = np.moveaxis(np.nan_to_num(patterns), 0, -1)
    volumes = volumes.reshape(*labels.valid.shape, *[1] * (3 - len(labels.space)), f.rank)
    kind = nibabel.Nifti1Image if max(volumes.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(volumes, labels.affine)
    image.header["descrip"] = f"{MARK}: the pattern of each mode"
    image.header.set_xyzt_units("mm")
    with suppress(nibabel.spatialimages.HeaderDataError):  # a shear, which only the sform holds
        image.header.set_qform(labels.affine, "aligned", strip_shears=False)
    nibabel.save(image, path)
