"""zlib chunks that are inflated here, against what HDF5 itself reads."""

import sys
import zlib

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskdual as dd
from daskdual.engine.sources.deflated import Deflated

X = np.random.default_rng(0).integers(0, 5, (300, 200)).astype(float)
WHOLE = slice(0, 300), slice(0, 200)


def stored(path, dtype=float, data=X, chunks=(70, 200), **options):
    file = h5py.File(path, "w")
    options = {"compression": "gzip", "fillvalue": 7} | options
    return file, file.create_dataset("x", X.shape, dtype, data, chunks=chunks, **options)


def read(path):
    return dd.open_dual(path, variable=("x", "x")).standard.compute()


@given(
    st.sampled_from(["<f4", ">f4", "<f8", ">f8", "<i2", ">i4", "u1"]),
    st.booleans(),
    st.tuples(st.integers(190, 300), st.integers(180, 200)),
    st.tuples(*(st.integers(0, 9) for _ in range(4))),
)
def test_any_box_of_any_numbers(tmp_path_factory, dtype, shuffle, chunks, margins):
    a, b, c, d = margins
    box, path = (slice(a, 300 - b), slice(c, 200 - d)), tmp_path_factory.mktemp("x") / "x.h5"
    file, dataset = stored(path, dtype, chunks=chunks, shuffle=shuffle)
    with file:
        chunks = Deflated.of(dataset, box)
    values = chunks.values()
    assert values.dtype == dtype
    np.testing.assert_array_equal(values, X[box])


def test_netcdf_frames_are_read_without_hdf5s_zlib(tmp_path, monkeypatch):
    x = np.random.default_rng(0).integers(0, 5, (9, 100, 90)).astype("f4")
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        for dim, size in (("time", None), ("y", 100), ("x", 90)):
            file.createDimension(dim, size)
        file.createVariable("v", "f4", ("time", "y", "x"), zlib=True, chunksizes=(2, 100, 90))
        file["v"][:] = x
    monkeypatch.delattr("daskdual.readers.hdf5._read_padded")
    A = dd.from_timeseries(tmp_path / "x.nc")
    np.testing.assert_array_equal(A.standard.compute(), x.reshape(9, -1).T)


def unwritten(path):
    file, dataset = stored(path, data=None)
    dataset[:70] = X[:70]
    return file, dataset


def unfiltered(path):
    file, dataset = stored(path, shuffle=True)
    dataset.id.write_direct_chunk((70, 0), zlib.compress(X[:70].tobytes()), filter_mask=1)
    return file, dataset


def twelve_bits(path):
    (kind := h5py.h5t.STD_I16LE.copy()).set_precision(12)
    kind.set_offset(3)
    return stored(path, h5py.Datatype(kind), X.astype("i2"))


def incompressible(path):
    return stored(path, "i8", np.random.default_rng(0).integers(-(2**63), 2**63, X.shape))


OTHERS = {
    "a chunk was never written": unwritten,
    "no chunk was": lambda path: stored(path, data=None),
    "a chunk skipped a filter": unfiltered,
    "a number has padding": twelve_bits,
    "the chunks are larger than their values": incompressible,
    "a checksum": lambda path: stored(path, fletcher32=True),
    "small chunks": lambda path: stored(path, chunks=(10, 10)),
}


@pytest.mark.parametrize("case", OTHERS)
def test_all_else_is_left_to_hdf5(case, tmp_path):
    file, _ = OTHERS[case](tmp_path / "x.h5")
    file.close()
    with h5py.File(tmp_path / "x.h5") as file:
        assert Deflated.of(file["x"], WHOLE) is None
        expected = file["x"][:].astype(float)
    np.testing.assert_array_equal(read(tmp_path / "x.h5"), expected)


def test_so_is_everything_without_libdeflate(tmp_path, monkeypatch):
    stored(tmp_path / "x.h5")[0].close()
    monkeypatch.setitem(sys.modules, "deflate", None)
    np.testing.assert_array_equal(read(tmp_path / "x.h5"), X)


GOOD = zlib.compress(X[:70].tobytes())
DAMAGED = {
    "cut": GOOD[:-9],
    "checksum": GOOD[:-1] + bytes([GOOD[-1] ^ 1]),
    "too few values": zlib.compress(X[:69].tobytes()),
    "too many": zlib.compress(X[:71].tobytes()),
}


@pytest.mark.parametrize("case", DAMAGED)
def test_a_damaged_chunk_is_named_as_such(case, tmp_path):
    file, dataset = stored(tmp_path / "x.h5")
    dataset.id.write_direct_chunk((70, 0), DAMAGED[case])
    file.close()
    with pytest.raises(dd.InputError, match=r"x\.h5 is corrupt or truncated"):
        read(tmp_path / "x.h5")
