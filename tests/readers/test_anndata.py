"""Files that anndata has written, by tests/data/write_anndata.py, and those of older versions."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

import daskdual as dd
from daskdual.dual import table_of
from tests.support.assertions import assert_close
from tests.support.bucket import serve_bucket
from tests.support.files import save_sparse_group

FILES = ["csr.h5ad", "csc.h5ad", "csr.zarr", "csc.zarr", "csr.zarr.zip"]
CELLS = [f"cell{i}" for i in range(12)]
GENES = [f"gene{j}" for j in range(7)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("anndata")
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "anndata.zip", folder)
    for archive in folder.glob("*.zip"):
        shutil.unpack_archive(archive, archive.with_suffix(""))
    return folder


@pytest.fixture(scope="module")
def expected(folder):
    with np.load(folder / "expected.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("name", FILES)
def test_a_file_stands_for_its_x_with_its_names(name, folder, expected):
    A = dd.open_dual(folder / name, ordinary=True)

    assert_close(A.standard, expected["X"], tol=0)
    assert A.dtype == np.float32
    assert list(table_of(A).rows) == CELLS
    assert list(table_of(A).columns) == GENES[:5]


@pytest.mark.parametrize("name", ["csc.h5ad", "csr.zarr"])
def test_the_other_matrices_go_by_their_paths(name, folder, expected):
    raw = dd.open_dual(folder / name, variable="raw/X", ordinary=True)
    gram = dd.open_dual(folder / name, variable="obsp/gram", ordinary=True)

    assert_close(raw.standard, expected["raw"], tol=0)
    assert list(table_of(raw).columns) == GENES
    assert_close(gram.standard, expected["X"] @ expected["X"].T, tol=1e-6)
    assert list(table_of(gram).columns) == CELLS


@pytest.mark.parametrize("name", ["csr.h5ad", pytest.param("csc.zarr", marks=pytest.mark.slow)])
def test_the_command_decomposes_x_and_a_layer(name, folder, expected, cli, tmp_path):
    flags = ["--variable", "X,layers/change"]
    dense = dd.ccdsvd(dd.DualArray(expected["X"], expected["change"]), rank=3)

    assert cli("svd", folder / name, tmp_path / "out", "--rank", 3, *flags).code == 0

    f = dd.open_svd(tmp_path / "out")
    assert_close(f.S.standard, dense.S.standard, tol=1e-10)
    assert_close(f.V.infinitesimal, dense.V.infinitesimal, tol=1e-10)
    assert cli("verify", folder / name, tmp_path / "out").code == 0


def test_info_lists_a_sparse_matrix_once(folder, cli):
    listing = json.loads(cli("info", folder / "csr.h5ad", "--json").out)["variables"]
    text = cli("info", folder / "csr.h5ad").out

    assert [each["name"] for each in listing if each["candidate"]] == ["X"]
    assert "12 × 5, sparse" in text
    assert "indptr" not in text
    assert "pass --ordinary" in text


def test_info_counts_the_stored_entries(folder, expected, cli):
    matrix = json.loads(cli("info", folder / "csr.h5ad", "--ordinary", "--json").out)

    assert matrix["stored_entries"] == np.count_nonzero(expected["X"])


@pytest.mark.parametrize("other", ["csc.zarr", "reversed.h5ad"])
def test_two_files_are_matched_by_their_names(other, folder, expected):
    A = dd.open_dual(folder / "csr.h5ad", folder / other, variable=("X", "layers/change"))

    assert_close(A.infinitesimal, expected["change"], tol=0)


def test_files_of_other_genes_make_no_pair(folder, tmp_path):
    other = shutil.copy(folder / "csr.h5ad", tmp_path)
    with h5py.File(other, "a") as file:
        file["var/symbol"][2] = "another"

    with pytest.raises(dd.InputError, match="lacks the column 'gene2'"):
        dd.open_dual(folder / "csr.h5ad", other)


def test_a_file_without_x_says_so(folder, expected):
    with pytest.raises(dd.InputError, match=r"X \(not in this AnnData file\)"):
        dd.open_dual(folder / "without_x.h5ad", ordinary=True)

    layer = dd.open_dual(folder / "without_x.h5ad", variable="layers/change", ordinary=True)
    assert_close(layer.standard, expected["change"], tol=0)


def test_a_dense_x_is_taken_beside_a_larger_embedding(folder, expected, tmp_path):
    path = shutil.copy(folder / "csr.h5ad", tmp_path)
    with h5py.File(path, "a") as file:
        del file["X"]
        file["X"] = expected["X"]
        file["obsm/X_wide"] = np.ones((12, 50))

    A = dd.open_dual(path, ordinary=True)

    assert_close(A.standard, expected["X"], tol=0)
    assert list(table_of(A).rows) == CELLS
    assert_close(dd.from_timeseries(path, time=0).standard, expected["X"].T, tol=0)


def test_the_encoding_before_anndata_0_7(expected, tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        X = scipy.sparse.csc_array(expected["X"])
        group = save_sparse_group(file, "X", X)
        group.attrs.clear()
        group.attrs.update(h5sparse_format="csc", h5sparse_shape=X.shape)
        file["obs"] = np.array([(name, 1) for name in CELLS], [("index", "S6"), ("batch", int)])
        file["var"] = np.array([(name,) for name in GENES[:5]], [("index", "S6")])
        file["layers/counts"] = expected["raw"][:, :5]

    A = dd.open_dual(tmp_path / "old.h5ad", ordinary=True)

    assert_close(A.standard, expected["X"], tol=0)
    assert list(table_of(A).rows) == CELLS


def test_a_file_of_10x_genomics_has_a_row_for_each_cell(expected, tmp_path):
    genes_by_cells = scipy.sparse.csc_array(expected["raw"].T)
    with h5py.File(tmp_path / "counts.h5", "w") as file:
        group = save_sparse_group(file, "matrix", genes_by_cells)
        group.attrs.clear()
        group["shape"] = genes_by_cells.shape
        group["barcodes"] = np.array(CELLS, "S")
        group["features/id"] = np.array(GENES, "S")

    A = dd.open_dual(tmp_path / "counts.h5", ordinary=True)

    assert_close(A.standard, expected["raw"], tol=0)
    assert list(table_of(A).rows) == CELLS
    assert list(table_of(A).columns) == GENES


@pytest.mark.slow
def test_a_bucket_gives_the_same_even_if_it_may_not_be_listed(folder, expected):
    with serve_bucket(folder) as bucket:
        for name in ("csc.h5ad", "csr.zarr", "csc.zarr"):
            if name == "csc.zarr":
                bucket.fail(403, "AccessDenied", method="LIST")
            A = dd.open_dual(
                f"{bucket.url}/{name}",
                variable=("X", "layers/change"),
                storage_options=bucket.storage_options,
            )
            dense = dd.cdsvd(dd.DualArray(expected["X"], expected["change"]))

            assert_close(dd.cdsvd(A).S.infinitesimal, dense.S.infinitesimal, tol=1e-10)
            assert list(table_of(A).columns) == GENES[:5]


def test_an_open_group_is_a_field_or_gets_the_remedy(folder, expected):
    with h5py.File(folder / "csr.h5ad") as file:
        for group in (file["X"], zarr.open_group(folder / "csc.zarr", mode="r")):
            assert_close(dd.from_timeseries(group, time=0).standard, expected["X"].T, tol=0)
            with pytest.raises(dd.InputError, match="is no array: open the file with open_dual"):
                dd.rcdsvd(group, rank=2)


def test_an_index_of_categories_gives_names(folder, tmp_path):
    path = shutil.copy(folder / "csr.h5ad", tmp_path)
    with h5py.File(path, "a") as file:
        del file["var/symbol"]
        file["var/symbol/categories"] = ["a", "b"]
        file["var/symbol/codes"] = [1, 0, 0, 1, 1]

    assert list(table_of(dd.open_dual(path, ordinary=True)).columns) == list("baabb")
