"""Variables of files that the user has open, given as a matrix."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest

import daskdual as dd
from daskdual.arrays import parts
from tests.support.assertions import assert_close

X = np.random.default_rng(0).integers(-100, 100, (60, 8)) / 4


@pytest.fixture(params=["h5py", "netCDF4"])
def variable(request, tmp_path):
    """An open variable with the values X. That of netCDF4 is packed."""
    path = tmp_path / "matrix"
    if request.param == "h5py":
        with h5py.File(path, "w") as file:
            file["X"] = X
        with h5py.File(path) as file:
            yield file["X"]
        return
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", 60)
        file.createDimension("column", 8)
        packed = file.createVariable("X", "i2", ("row", "column"))
        packed.scale_factor = 0.25
        packed[:] = X
    with netCDF4.Dataset(path) as file:
        yield file["X"]


def test_a_small_variable_is_loaded(variable):
    A = dd.DualArray(variable)

    assert isinstance(A.standard, np.ndarray)
    assert_close(A.standard, X, tol=0)


def test_a_large_variable_is_read_in_pieces(variable, monkeypatch):
    monkeypatch.setattr(parts, "MOST_LOADED_BYTES", 500)

    A = dd.DualArray(variable)

    assert A.standard.npartitions > 1
    assert_close(dd.cdsvd(A).S.standard, np.linalg.svd(X, compute_uv=False), tol=1e-12)


def test_a_dask_array_of_a_variable_on_a_cluster(variable, client):
    f = dd.cdsvd(da.from_array(variable, chunks=(20, 8)))

    assert_close(f.S.standard, np.linalg.svd(X, compute_uv=False), tol=1e-12)
