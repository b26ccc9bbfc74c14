"""The files that the manual and the command's help speak of."""

import shutil
from pathlib import Path

import iris_sample_data
import nibabel
import nitime
import numpy as np
import scipy.io
import xarray as xr
import zarr

from tests.support.ensembles import ensemble
from tests.support.files import save_hdf5
from tests.support.matrices import with_spectrum


def write_example_files():
    """Write them into the current directory."""
    _write_matrices()
    _write_sea_surface_temperatures()
    _write_images()
    ensemble().to_netcdf("runs.nc")


def _write_matrices():
    A = with_spectrum(300, 60, values=1 / np.arange(1, 61))
    A.to_zarr("in.zarr", chunks=(100, 60))
    shutil.make_archive("in.zarr", format="zip", root_dir="in.zarr")
    zarr.create_array("matrix.zarr", data=A.standard, chunks=(100, 60))
    np.save("s.npy", A.standard)
    np.save("i.npy", A.infinitesimal)
    np.savez("pair.npz", standard=A.standard, infinitesimal=A.infinitesimal)
    scipy.io.savemat("model.mat", {"K": A.standard, "dK": A.infinitesimal})
    save_hdf5("video.h5", {"camera/frames": A.standard.reshape(30, 20, 30)})


def _write_sea_surface_temperatures():
    shutil.copy(Path(iris_sample_data.path, "ostia_monthly.nc"), ".")
    with xr.open_dataset("ostia_monthly.nc") as dataset:
        for year in (2007, 2008):
            dataset.sel(time=str(year)).to_netcdf(f"sst_{year}.nc")


def _write_images():
    shutil.copy(Path(nitime.__file__).parent / "data/fmri1.nii.gz", "bold.nii.gz")
    image = nibabel.load("bold.nii.gz")
    brain = (image.get_fdata().mean(axis=3) > 600).astype("u1")
    nibabel.save(nibabel.Nifti1Image(brain, image.affine), "brain.nii.gz")
    for run in (0, 1):
        nibabel.save(image.slicer[..., 20 * run : 20 * run + 20], f"run{run}.nii.gz")
