"""Scores keep a table's labels and its laziness, and refuse what they cannot be given for."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose

import daskdual as dd
from tests.support.pca import (
    CONTAINERS,
    IN_MEMORY,
    LAZY,
    as_dask_frame,
    as_frame,
    full_pca,
    sparse_table,
    values,
)

X = sparse_table(80, 30)
pytestmark = pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")


@pytest.fixture(scope="module")
def pca():
    return dd.PCA(3).fit(as_frame(X))


def no_scheduler(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("container", [*IN_MEMORY, *LAZY])
def test_only_lazy_input_gives_lazy_output_and_nothing_is_computed(pca, container, tmp_path):
    table = CONTAINERS[container](X, tmp_path)

    with dask.config.set(scheduler=no_scheduler):
        scores = pca.transform(table)
        restored = pca.inverse_transform(scores)
    own_scores = dd.PCA(3).fit_transform(table)

    for result in (own_scores, scores, restored):
        assert dask.is_dask_collection(result) == (container in LAZY)


@pytest.mark.parametrize("container", ["numpy", "csr", "dask", "dask of csr"])
@pytest.mark.parametrize("rows", [80, 7])
def test_scores_add_up_over_many_tiles(pca, container, rows, small_tiles, tmp_path):
    scores = pca.transform(CONTAINERS[container](X[:rows], tmp_path))

    assert_allclose(values(scores), (X[:rows] - pca.mean_) @ pca.components_.T, atol=1e-11)


def test_lazy_samples_come_in_blocks_of_the_tile_size(pca):
    with dask.config.set({"daskdual.tile-size": 10 * X[0].nbytes}):
        restored = pca.inverse_transform(da.ones((80, 3), chunks=(80, 1)))

    assert restored.chunksize == (10, 30)


def test_sparse_samples_stay_sparse_under_a_fit_with_large_means():
    pca = dd.PCA(2).fit(sparse_table(5, 4000) + 100)
    samples = scipy.sparse.eye_array(4000, format="csr")

    tracemalloc.start()
    scores = pca.transform(samples)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak < 2**21  # of 128 MB, if it were dense
    assert_allclose(scores, pca.components_.T - pca.mean_ @ pca.components_.T)


@pytest.mark.parametrize("convert", [as_frame, as_dask_frame])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_frame_keeps_its_labels(convert, output):
    frame = as_frame(X)
    pca = dd.PCA(3).set_output(transform=output)

    results = dask.compute(pca.fit_transform(convert(X)), pca.transform(convert(X)))
    restored = pca.inverse_transform(results[0])

    assert list(pca.feature_names_in_) == list(frame.columns)
    for scores in results:
        assert list(scores.columns) == ["pca0", "pca1", "pca2"]
        pd.testing.assert_index_equal(scores.index, frame.index)
    pd.testing.assert_index_equal(restored.index, frame.index)
    assert list(restored.columns) == list(frame.columns)


def test_a_dask_frame_may_have_empty_partitions(pca):
    frame = as_dask_frame(X)
    largest = X[:, 0].argmax()

    scores = pca.transform(frame[frame.gene0 == X[largest, 0]]).compute()

    assert_allclose(scores, full_pca(X, 3).transform(X[[largest]]), atol=1e-3)


def test_names_may_repeat_as_those_of_genes_do():
    frame = as_frame(X).rename(columns={"gene1": "gene0"})

    pca = dd.PCA(3).fit(frame)

    assert_allclose(pca.transform(frame), full_pca(X, 3).transform(X), atol=1e-3)
    with pytest.raises(dd.InputError, match="order"):
        pca.transform(frame.iloc[:, ::-1])


@pytest.mark.parametrize("convert", [as_frame, as_dask_frame, pd.DataFrame])
@pytest.mark.parametrize("wrap", [lambda frame: frame, dd.DualArray])
def test_columns_in_another_order_are_refused(convert, wrap):
    frame = convert(X)
    pca = dd.PCA(3).fit(wrap(frame))

    with pytest.raises(dd.InputError, match="order"):
        pca.transform(wrap(frame[list(frame.columns[::-1])]))


def test_the_coordinates_of_a_data_array_count_as_labels():
    array = xr.DataArray(as_frame(X), dims=("sample", "gene"))
    pca = dd.PCA(3).fit(array)

    with pytest.raises(dd.InputError, match="order"):
        pca.transform(array.isel(gene=slice(None, None, -1)))


@pytest.mark.parametrize("columns", [["pca1", "pca0", "pca2"], ["pca0", "pca1"]])
def test_scores_with_other_columns_are_refused(pca, columns):
    scores = pca.transform(as_frame(X))

    with pytest.raises(dd.InputError, match="pca0 to pca2 in that order"):
        pca.inverse_transform(scores[columns])


@pytest.mark.parametrize("container", ["numpy", "csc matrix", "dask", "dask of csr"])
@pytest.mark.parametrize(("fault", "words"), [(np.nan, "a NaN"), (np.inf, "an infinity")])
def test_a_value_that_is_not_finite_is_located(pca, container, fault, words, tmp_path):
    faulty = X.copy()
    faulty[71, 28] = fault

    with pytest.raises(dd.InputError, match=f"{words} at row 71, column 28"):
        values(pca.transform(CONTAINERS[container](faulty, tmp_path)))


def test_no_infinitesimal_part_is_dropped(pca):
    with pytest.raises(dd.InputError, match="transform takes no pair"):
        pca.transform((X, X))
    with pytest.raises(dd.InputError, match="inverse_transform takes no pair"):
        pca.inverse_transform(dd.DualArray(X[:, :3], X[:, :3]))
    with pytest.raises(dd.InputError, match="holds no ε part"):
        dd.PCA(3).set_output(transform="pandas").fit_transform((X, X))
