"""Writers of every format that daskdual reads."""

import gzip
from functools import partial

import h5py
import netCDF4
import nibabel
import numpy as np
import scipy.io
import xarray as xr
import zarr
from nibabel import cifti2

DIMS = ("a", "b", "c")


def save_hdf5(path, variables, **options):
    """Write a dict of arrays as the datasets of an HDF5 file."""
    with h5py.File(path, "w") as file:
        for name, array in variables.items():
            file.create_dataset(name, data=array, **options)


def save_matlab73(path, variables):
    """As MATLAB does: axes reversed, complex numbers as pairs, an empty array as its shape."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            matlab_class = "single" if array.real.dtype == np.float32 else "double"
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names=["real", "imag"])
            if array.size:
                file[name] = array.T
            else:
                file[name] = np.array(array.shape, dtype="uint64")
                file[name].attrs["MATLAB_empty"] = 1
            file[name].attrs["MATLAB_class"] = np.bytes_(matlab_class)
    with path.open("r+b") as file:
        version_and_byte_order = b"\0\2IM"
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + version_and_byte_order)


def save_matlab73_cell(path, name, items, columns=1):
    """Add a cell of arrays to a MATLAB v7.3 file, as references to datasets in a hidden group."""
    with h5py.File(path, "a") as file:
        rows = len(items) // columns
        cell = file.create_dataset(name, shape=(columns, rows), dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
        for number, item in enumerate(items):
            cell[divmod(number, rows)] = file.create_dataset(f"#refs#/{-number}", data=item.T).ref


def save_sparse_group(parent, name, matrix, **replacements):
    """Add a CSR or CSC matrix to a group of h5py's or of Zarr's, as anndata does.

    The `replacements` stand in for its arrays, and None leaves one out.
    """
    group = parent.create_group(name)
    group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    for part in ("data", "indices", "indptr"):
        values = replacements.get(part, getattr(matrix, part))
        if values is not None and isinstance(group, h5py.Group):
            group[part] = values
        elif values is not None:
            group.create_array(part, data=values, chunks=(16,))
    return group


def dataset(variables):
    """A dict of arrays as a Dataset, whose dimensions are a, b and c."""
    return xr.Dataset({name: (DIMS[: array.ndim], array) for name, array in variables.items()})


def save_zarr(path, variables, zarr_format=3, **options):
    """Write a dict of arrays as a Zarr group, in chunks of 5 along each axis."""
    group = zarr.create_group(path, zarr_format=zarr_format)
    for name, array in variables.items():
        group.create_array(name, data=array, chunks=(5,) * array.ndim, **options)


def save_sharded_zarr(path, variables):
    """As `save_zarr`, in shards of 10 along each axis."""
    first = next(iter(variables.values()))
    save_zarr(path, variables, shards=(10,) * first.ndim)


def save_zarr_with_xarray(path, variables):
    """Write a dict of arrays of 14 rows with xarray, beside a coordinate."""
    dataset(variables).assign_coords(a=np.arange(14)).to_zarr(path)


def into_file(save):
    """Turn a writer into an open file into one at a path, so that it adds no suffix."""

    def write(path, variables):
        with path.open("wb") as file:
            save(file, variables)

    return write


def save_nifti(path, x, kind=nibabel.Nifti1Image, zipped=False):
    """Write an array as a NIfTI image, in its own dtype and byte order."""
    header = kind.header_class(endianness=">" if x.dtype.byteorder == ">" else "<")
    header.set_data_dtype(x.dtype)
    data = kind(x, affine=np.eye(4), header=header).to_bytes()
    path.write_bytes(gzip.compress(data) if zipped else data)


def save_cifti(path, x):
    """Write an array of steps × vertices as a CIFTI series, with a step of 0.72 s."""
    steps, vertices = x.shape
    series = cifti2.SeriesAxis(start=0, step=0.72, size=steps)
    brain = cifti2.BrainModelAxis.from_mask(np.ones(vertices, dtype=bool), name="cortex_left")
    path.write_bytes(cifti2.Cifti2Image(x, header=(series, brain)).to_bytes())


def save_netcdf(form):
    """A writer of this form of NetCDF, whose first dimension is unlimited."""

    def write(path, variables):
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, array in variables.items():
                dims = DIMS[: array.ndim]
                for dim, length in zip(dims, array.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size=None if dim == DIMS[0] else length)
                variable = file.createVariable(name, datatype="f8", dimensions=dims)
                variable[:] = array

    return write


def _as_variable_x(save):
    """Turn a writer of named variables into a writer of one array, which it calls x."""

    def write(path, x):
        save(path, {"x": x})

    return write


# The writers of formats that hold named variables. Each takes a path and a dict of arrays.
SEVERAL = {
    "zarr 3": save_zarr,
    "zarr 3, sharded": save_sharded_zarr,
    "zarr 2": partial(save_zarr, zarr_format=2, order="F"),
    "zarr by xarray": save_zarr_with_xarray,
    "netcdf 4": save_netcdf("NETCDF4"),
    "netcdf classic": save_netcdf("NETCDF3_CLASSIC"),
    "netcdf cdf5": save_netcdf("NETCDF3_64BIT_DATA"),
    "hdf5": save_hdf5,
    "hdf5, compressed": partial(save_hdf5, compression="gzip"),
    "npz": into_file(lambda file, variables: np.savez(file, **variables)),
    "npz, compressed": into_file(lambda file, variables: np.savez_compressed(file, **variables)),
    "matlab 4": into_file(partial(scipy.io.savemat, format="4")),
    "matlab 5": into_file(scipy.io.savemat),
    "matlab 7": into_file(partial(scipy.io.savemat, do_compression=True)),
    "matlab 7.3": save_matlab73,
}
# The writers of all formats. Each takes a path and one array.
SINGLE = {
    "npy": into_file(np.save),
    "nifti 1": save_nifti,
    "nifti 2": partial(save_nifti, kind=nibabel.Nifti2Image),
    "nifti, gzipped": partial(save_nifti, zipped=True),
    **{name: _as_variable_x(save) for name, save in SEVERAL.items()},
}
