"""The sparse matrices of each format, sound and damaged, against their dense arrays."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr

import daskdual as dd
from daskdual.engine.sources.dask_arrays import block_matrices
from daskdual.errors import ChangedError
from daskdual.readers import file_sources, npy
from tests.support.assertions import assert_close
from tests.support.files import save_matlab73, save_sparse_group
from tests.support.writers import written_in_pass

RNG = np.random.default_rng(0)
DENSE = RNG.standard_normal((40, 12)) * (RNG.random((40, 12)) < 0.3)
DENSE[[0, 17, 39]] = 0
CSR = scipy.sparse.csr_array(DENSE)


def save_npz(path, matrix, compressed=True):
    with path.open("wb") as file:
        scipy.sparse.save_npz(file, matrix, compressed=compressed)


def save_in_hdf5(path, matrix, **arrays):
    with h5py.File(path, "w") as file:
        save_sparse_group(file, "X", matrix, **arrays)


def save_in_zarr(path, matrix, **arrays):
    save_sparse_group(zarr.open_group(path, mode="w"), "X", matrix, **arrays)


def save_in_matlab73(path, matrix):
    matrix = scipy.sparse.csc_array(matrix)
    arrays = {"X/jc": matrix.indptr.astype("u8")}
    if matrix.nnz:
        arrays |= {"X/data": matrix.data, "X/ir": matrix.indices.astype("u8")}
    save_matlab73(path, arrays)
    with h5py.File(path, "a") as file:
        file["X"].attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])


WRITERS = {
    "npz": save_npz,
    "hdf5": save_in_hdf5,
    "zarr": save_in_zarr,
    "matlab 5": lambda path, matrix: scipy.io.savemat(path, {"X": matrix}, appendmat=False),
    "matlab 7.3": save_in_matlab73,
}
MATRICES = {
    "real": CSR,
    "complex and wide": scipy.sparse.csc_array(DENSE.T + 1j * DENSE[::-1].T),
    "logical": CSR != 0,
    "no entries": scipy.sparse.csr_array((6, 4)),
}


def open_matrix(path):
    return dd.open_dual(path, ordinary=True)


def assert_sparse_and_equal(A, dense):
    (source,) = block_matrices(A.standard)
    assert source.sparsity is not None
    assert_close(A.standard, dense, tol=1e-15)


@pytest.mark.filterwarnings("error::DeprecationWarning:daskdual")
@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_format_stays_sparse(write, matrix, awkward_path):
    write(awkward_path, matrix)

    assert_sparse_and_equal(open_matrix(awkward_path), 1.0 * matrix.toarray())


@pytest.mark.parametrize("form", ["csc", "coo", "bsr", "dia"])
def test_each_form_that_scipy_saves(form, awkward_path):
    square = scipy.sparse.csr_matrix(DENSE[:12])
    save_npz(awkward_path, square.tobsr((2, 3)) if form == "bsr" else square.asformat(form))

    assert_sparse_and_equal(open_matrix(awkward_path), DENSE[:12])


def test_the_coordinates_of_entries_are_never_the_matrix(tmp_path):
    entries = CSR.tocoo()
    arrays = {"data": entries.data, "coords": entries.coords, "shape": entries.shape}
    np.savez(tmp_path / "zeros.npz", **arrays, fill_value=0.0)
    np.savez(tmp_path / "ones.npz", **arrays, fill_value=1.0)

    assert_sparse_and_equal(open_matrix(tmp_path / "zeros.npz"), DENSE)
    with pytest.raises(dd.InputError, match="other entries are not zeros"):
        open_matrix(tmp_path / "ones.npz")


def test_dense_data_with_such_names_is_no_sparse_matrix(tmp_path):
    path = tmp_path / "points.npz"
    np.savez(path, data=DENSE[:, 0], coords=DENSE[:, :3], shape=(5, 8), format="grid")

    assert_close(dd.open_dual(path, variable="coords", ordinary=True).standard, DENSE[:, :3], tol=0)


def test_a_pair_in_a_matlab_struct_and_in_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "run.mat", {"run": {"K": CSR}})
    scipy.io.savemat(tmp_path / "old.mat", {"dK": 2 * CSR}, format="4")

    A = dd.open_dual(tmp_path / "run.mat", tmp_path / "old.mat", variable=("run.K", "dK"))

    singular_values = np.linalg.svd(DENSE, compute_uv=False)
    assert_close(dd.cdsvd(A).S.infinitesimal, 2 * singular_values, tol=1e-12)


def test_only_an_uncompressed_npz_may_exceed_memory(tmp_path, monkeypatch, small_tiles):
    monkeypatch.setattr(npy, "MAX_CHECKED_BYTES", 200)
    monkeypatch.setattr(file_sources, "MEMORY_LIMIT", 1000)
    save_npz(tmp_path / "plain.npz", CSR, compressed=False)
    save_npz(tmp_path / "compressed.npz", CSR)

    A = open_matrix(tmp_path / "plain.npz")
    f = dd.cdsvd(A)

    (source,) = block_matrices(A.standard)
    assert source.origin().why_unverifiable is None  # so a checkpoint can be trusted
    assert_close(f.S.standard, np.linalg.svd(DENSE, compute_uv=False), tol=1e-12)
    with pytest.raises(dd.DaskDualError, match=r"only be loaded whole.*without compression"):
        open_matrix(tmp_path / "compressed.npz")


def test_unsorted_and_repeated_indices_of_small_integers(tmp_path):
    arrays = {
        "data": np.array([100, 3, 100, 5], "i1"),
        "indices": np.array([2, 0, 2, 1], "i8"),
        "indptr": np.array([0, 3, 3, 4], "u2"),
    }
    save_in_hdf5(tmp_path / "file", scipy.sparse.csr_array((3, 3)), **arrays)

    assert_sparse_and_equal(open_matrix(tmp_path / "file"), [[3, 0, 200], [0, 0, 0], [0, 5, 0]])


@pytest.mark.parametrize("form", ["coo", "csr"])
def test_a_repeated_true_stays_one(form, awkward_path):
    X = scipy.sparse.csr_array((np.ones(4, bool), [1, 1, 0, 1], [0, 3, 4]), shape=(2, 2))
    save_npz(awkward_path, X.asformat(form))

    assert_sparse_and_equal(open_matrix(awkward_path), [[1, 1], [0, 1]])


DAMAGE = {
    "do not rise": {"indptr": CSR.indptr[[0, 5, *range(2, 41)]]},
    "and not 41 integers": {"indptr": CSR.indptr[:-1]},
    "but it stores 20 entries": {"data": CSR.data[:20], "indices": CSR.indices[:20]},
    "its pointers end at 20": {"indptr": np.minimum(CSR.indptr, 20)},
    "indices of shape": {"indices": CSR.indices[:-1]},
    "has the index 12": {"indices": CSR.indices + 1},
    "has the index -1": {"indices": CSR.indices - 1},
    "lacks its indices": {"indices": None},
    "lacks its data": {"data": None},
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_arrays_that_make_no_matrix_are_named(cause, tmp_path):
    save_in_hdf5(tmp_path / "file", CSR, **DAMAGE[cause])

    with pytest.raises(dd.InputError, match=cause):
        dd.cdsvd(open_matrix(tmp_path / "file"))


@pytest.mark.parametrize("file_format", ["npz", "hdf5", "matlab 5", "matlab 7.3"])
def test_a_truncated_file_is_named(file_format, awkward_path):
    WRITERS[file_format](awkward_path, CSR)
    awkward_path.write_bytes(awkward_path.read_bytes()[:-100])

    with pytest.raises(dd.InputError, match="corrupt or truncated"):
        dd.cdsvd(open_matrix(awkward_path))


@pytest.mark.parametrize("chunk", ["data/c/2", "indices/c/2", "indptr/c/0", "indptr/c/1"])
def test_a_missing_chunk_is_not_read_as_zeros(chunk, tmp_path):
    save_in_zarr(tmp_path, CSR)
    opened_before = open_matrix(tmp_path)
    (tmp_path / "X" / chunk).unlink()

    with pytest.raises(dd.InputError, match=rf"the chunk with {chunk[:4]}.* is missing"):
        open_matrix(tmp_path)
    with pytest.raises(dd.DaskDualError, match=r"is missing|has changed"):
        dd.cdsvd(opened_before)


def test_indices_and_pointers_that_may_be_zeros_get_a_warning(tmp_path, logged):
    change = np.zeros((40, 12))
    change[30:, 0] = 1
    save_in_zarr(tmp_path, scipy.sparse.csr_array(change))

    assert_sparse_and_equal(open_matrix(tmp_path), change)
    assert "indices[0:10] is missing. It is taken for zeros" in logged()


@pytest.mark.parametrize("write", [save_in_hdf5, save_in_zarr])
def test_old_pointers_are_never_used_for_new_entries(write, tmp_path):
    write(tmp_path / "file", CSR)
    A = open_matrix(tmp_path / "file")
    write(tmp_path / "file", CSR[::-1])

    with pytest.raises(ChangedError, match="since it was opened"):
        dd.cdsvd(A)
    with pytest.raises(ChangedError, match="since it was opened"):
        A.standard.compute()


def test_a_change_during_a_job_is_noticed(tmp_path):
    save_in_zarr(tmp_path, CSR)
    A = open_matrix(tmp_path)

    def write():
        zarr.open_array(tmp_path / "X" / "data")[:5] = 9

    with pytest.raises(ChangedError, match="while it was being read"), written_in_pass(write):
        dd.rcdsvd(A, rank=2)


def test_a_sparse_field_is_read_as_its_dense_array(tmp_path, small_tiles):
    expected = dd.from_timeseries(DENSE, time=0)
    for name, write in WRITERS.items():
        write(tmp_path / name, CSR)

        A = dd.from_timeseries(tmp_path / name, time=0)

        assert_close(A.standard, expected.standard, tol=1e-14)
        assert_close(A.infinitesimal, expected.infinitesimal, tol=1e-14)
