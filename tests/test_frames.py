"""Data frames as matrices, and what keeps their labels and their means."""

import itertools
import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
from scipy.sparse import random_array

import daskdual as dd
from daskdual.arrays.views import behind_view
from daskdual.dual import highest_rank, is_lazy, table_of
from tests.support.assertions import assert_close, assert_same_factors
from tests.support.frames import each_container, frame, lazy, standardised

K = frame(seed=0)
dK = frame(seed=1)
pytestmark = pytest.mark.usefixtures("no_threads")


@each_container
def test_a_frame_is_a_matrix_with_labels(container):
    A = dd.DualArray(container(K))

    f = dd.rcdsvd(A, rank=5)

    assert is_lazy(A) == (container is lazy)
    assert_close(f.S.standard, np.linalg.svd(K, compute_uv=False), tol=1e-12)
    assert f.to_field().to_pandas().index.tolist() == K.index.tolist()
    assert f.to_field().to_pandas().columns.tolist() == K.columns.tolist()


@each_container
def test_nulls_become_nan_and_booleans_and_integers_are_numbers(container):
    table = pd.DataFrame(
        {
            "whole": pd.array([1, None, 3], "Int8"),
            "flag": pd.array([True, False, None], "boolean"),
            "arrow": pd.array([None, 0.5, 2], "float32[pyarrow]"),
            "magnitude": [True, False, True],  # which is also how a quantity is known
        }
    )

    values = dd.DualArray(container(table)).standard

    expected = [[1, 1, np.nan, 1], [np.nan, 0, 0.5, 0], [3, np.nan, 2, 1]]
    np.testing.assert_array_equal(values, expected)


@each_container
@pytest.mark.parametrize(
    ("column", "held"),
    [("word", "text"), (pd.Timestamp("2020"), "dates"), (pd.Categorical([1] * 24), "categories")],
    ids=["text", "dates", "categories"],
)
def test_a_column_without_numbers_is_named(container, column, held):
    with pytest.raises(dd.InputError, match=f"'odd' holds no numbers, but {held}.*drop it"):
        dd.rcdsvd(container(K.assign(odd=column)), rank=2)


def test_sparse_columns_stay_sparse():
    values = random_array((24, 5), density=0.2, random_state=0).toarray()
    table = pd.DataFrame(values).astype(pd.SparseDtype(float, 0))
    table["dense"] = np.arange(24)
    table["ones"] = pd.arrays.SparseArray([1] * 23 + [2], fill_value=1)

    A = dd.DualArray(table)

    assert behind_view(A.standard).matrix.nnz == 24 + 23 + 24
    np.testing.assert_array_equal(A.standard, table.to_numpy(float))
    np.testing.assert_array_equal(dd.DualArray(lazy(table)).standard, table.to_numpy(float))


def test_a_sparse_column_that_stands_for_nan_is_named():
    table = pd.DataFrame({"gene": pd.arrays.SparseArray([1, np.nan]), "other": [1, 2]})

    with pytest.raises(dd.InputError, match=r"'gene' stands for NaN.*fillna"):
        dd.DualArray(table)


def test_empty_partitions_are_passed_over():
    numbered = K.assign(number=np.arange(24))
    table = lazy(numbered)

    A = dd.DualArray(table[table.number > 10])

    np.testing.assert_array_equal(A.standard, numbered[11:])
    assert list(table_of(A).rows) == list(K.index[11:])
    with pytest.raises(dd.InputError, match="rows and columns"):
        dd.rcdsvd(table[table.number < 0], rank=1)


def test_a_dask_frame_whose_rows_change_their_order_is_refused():
    shuffled = lazy(K).map_partitions(lambda part: part.sample(frac=1))

    with pytest.raises(dd.InputError, match="other rows each time"):
        dd.rcdsvd(shuffled, rank=2)


def computed_twice(first, later):
    """A Dask DataFrame of one partition, which is one table at first and then another."""
    tables = itertools.chain([first], itertools.repeat(later))
    partition = dask.delayed(lambda: next(tables))()
    return dask.dataframe.from_delayed([partition], meta=first[:0])


OFFSETS = pytest.mark.parametrize(
    ("dtype", "offset"), [("float32", 0), ("float32", 1e5), ("float64", 1.7e9)]
)


@OFFSETS
def test_a_few_moved_rows_are_seen_under_an_offset(dtype, offset):
    table = (frame(m=200) + offset).astype(dtype)
    moved = table.iloc[np.r_[0, 7:13, 1:7, 13:200]]

    A = dd.DualArray(computed_twice(table, moved))

    with pytest.raises(dd.InputError, match="other rows each time"):
        A.compute()


@OFFSETS
def test_rows_that_only_round_in_another_way_are_taken(dtype, offset):
    table = (frame(m=200) + offset).astype(dtype)
    rounded = table + np.spacing(table) * np.random.default_rng(0).choice([-1, 1], table.shape)

    A = dd.DualArray(computed_twice(table, rounded.astype(dtype)))

    np.testing.assert_array_equal(A.standard, rounded)


def test_a_partition_with_its_columns_in_another_order_is_refused():
    table = dask.dataframe.from_map(
        lambda order: K[list(order)], ["abcde", "edcba"], meta=K[:0], enforce_metadata=False
    )

    with pytest.raises(dd.InputError, match="another order"):
        dd.DualArray(table)


@pytest.mark.slow
def test_a_dask_frame_is_decomposed_on_a_cluster(client):
    with dask.config.set(scheduler=client):
        f = dd.rcdsvd((lazy(K), lazy(dK)), rank=5).compute()

    assert_same_factors(f, dd.rcdsvd((K.to_numpy(), dK.to_numpy()), rank=5))


class Query:
    """A lazy container that NumPy would load."""

    def collect(self):
        pytest.fail("it was loaded")

    __array__ = collect


@pytest.mark.parametrize("function", [dd.DualArray, dd.from_timeseries])
@pytest.mark.parametrize(
    "container",
    [Query(), pyarrow.dataset.dataset(pa.table(K)), pa.table(K).to_reader(), dask.delayed(K)],
    ids=["query", "dataset", "reader", "delayed"],
)
def test_other_lazy_containers_are_refused_with_a_remedy(function, container):
    with pytest.raises(dd.InputError, match=r"loaded whole.*open_dual"):
        function(container)


@pytest.mark.parametrize("dates_in_index", [True, False])
def test_a_dask_frame_keeps_its_dates_as_a_field(dates_in_index):
    days = pd.date_range("2020-01-01", periods=25, tz="Asia/Tokyo", name="day").delete(5)
    table = K.set_axis(days) if dates_in_index else K.set_axis(days).reset_index()

    A = dd.from_timeseries(lazy(table), center=True)

    expected = dd.from_timeseries(table, center=True)
    assert is_lazy(A)
    assert_close(A.standard, expected.standard, tol=1e-13)
    assert_close(A.infinitesimal, expected.infinitesimal, tol=1e-13)


@each_container
def test_a_frame_with_gaps_is_centred_and_keeps_its_labels(container):
    table = K.mask(K > 1.5).astype("Float64")

    found = dd.cdsvd(dd.centered(container(table), gaps="mean")).to_xarray()

    assert_close(found["mean"].sel(column="c"), table.c.mean(), tol=1e-14)
    assert list(found.row) == list(K.index)


def test_means_stay_only_with_all_the_rows_of_the_same_matrix():
    A = standardised(K, dK)

    columns = table_of(A[:, [3, 0]])

    assert list(columns.columns) == ["d", "a"]
    assert_close(columns.means.standard, K.mean()[["d", "a"]], tol=1e-14)
    assert list(table_of(A[2:4]).rows) == ["s02", "s03"]
    assert table_of(A.T).rows is K.columns
    for other in (A[2:4], A[None, 0], A.T, 2 * A, -A, A + 1):
        assert table_of(other).means is None
    for other in (A[0], A[:, 0], A[[0, 1], [0, 1]]):
        assert table_of(other) is None


def test_a_centred_table_has_one_mode_fewer_than_rows():
    assert highest_rank(standardised(frame(m=3), frame(m=3))) == 2


def test_dask_frames_are_joined_in_time():
    table = K.set_axis(pd.date_range("2020-01-01", periods=24))

    A = dd.from_timeseries([lazy(table[12:]), lazy(table[:12])])

    np.testing.assert_array_equal(A.standard, K.T)


def test_a_series_of_dates_in_a_dict_is_not_refused_as_a_column():
    days = pd.Series(pd.date_range("2020-01-01", periods=24))

    A = dd.from_timeseries({"u": K.to_numpy(), "days": days}, variable="u", time=0)

    np.testing.assert_array_equal(A.standard, K.T)


def test_a_pickle_keeps_the_labels():
    A = dd.DualArray(K)

    for carrier in (A, dd.cdsvd(A)):
        assert table_of(pickle.loads(pickle.dumps(carrier))).rows.equals(K.index)


def test_a_result_gives_the_means_and_the_deviations_and_puts_them_back():
    A = standardised(K, dK)
    f = dd.cdsvd(A)

    found = f.to_xarray()

    step = 1e-6
    slope = ((K + step * dK).std(ddof=0) - (K - step * dK).std(ddof=0)) / (2 * step)
    assert_close(found["mean"], K.mean(), tol=1e-14)
    assert_close(found["mean_infinitesimal"], dK.mean(), tol=1e-14)
    assert_close(found["deviation_infinitesimal"], slope, tol=1e-8)
    assert_close(f.to_field(), K, tol=1e-13)
    assert "centred and standardised" in f._repr_html_()
    assert dd.jvp(f, A, dK).to_xarray()["mean_infinitesimal"].isnull().all()


@pytest.mark.parametrize("method", ["transform", "update"])
def test_more_rows_of_a_table_are_sent_to_pca(method):
    with pytest.raises(dd.InputError, match="PCA"):
        getattr(dd.cdsvd(K), method)(dK)
