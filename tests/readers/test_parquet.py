"""Parquet files as matrices with labels."""

import decimal

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskdual as dd
from daskdual.dual import is_lazy, table_of
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.readers import parquet
from tests.support.assertions import assert_close, assert_same_factors
from tests.support.bucket import serve_bucket
from tests.support.frames import frame, scrambled

K = frame(seed=0)
dK = frame(seed=1)
pytestmark = pytest.mark.usefixtures("no_threads")


def written(table, path):
    path.parent.mkdir(exist_ok=True, parents=True)
    table.to_parquet(path, row_group_size=5)
    return path


def assert_is_table(A, expected):
    np.testing.assert_array_equal(A.standard, expected)
    assert list(table_of(A).columns) == list(expected.columns)
    assert list(table_of(A).rows) == list(expected.index)


TABLES = {
    "words": K,
    "no labels": pd.DataFrame(K.to_numpy("float32")),
    "reversed range": K.reset_index(drop=True)[::-1],
    "stacked": K.set_index([K.index, np.arange(24) % 2]),
    "dates": K.set_axis(pd.date_range("2020", periods=24, tz="Asia/Tokyo")),
    "dots": K.set_axis(["a", "a.b", "a.b.c", "é", ""], axis=1),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_file_is_the_table_that_pandas_has_written(table, awkward_path):
    A = dd.open_dual(written(table, awkward_path))

    assert is_lazy(A)
    assert A.dtype == table.dtypes.iloc[0]
    assert_is_table(A, table)


def test_any_box_is_read_from_its_row_groups(tmp_path):
    (source,) = sources_of(dd.open_dual(written(K, tmp_path / "table")).standard)

    values = source.tile((slice(7, 18), slice(1, 4))).compute()

    assert source.edges[0] == (0, 5, 10, 15, 20, 24)
    np.testing.assert_array_equal(values, K.iloc[7:18, 1:4])


def test_nulls_booleans_and_decimals_are_numbers(tmp_path):
    columns = {
        "whole": [1, None],
        "flag": [None, True],
        "price": [decimal.Decimal("1.25"), None],
        "nothing": [None, None],
        "half": np.array([0.5, 2], "float16"),
    }
    pq.write_table(pa.table(columns), tmp_path / "table")

    values = dd.open_dual(tmp_path / "table").standard

    expected = [[1, np.nan, 1.25, np.nan, 0.5], [np.nan, 1, np.nan, np.nan, 2]]
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize("pattern", ["", "**/*.parquet"])
def test_files_are_joined_by_their_numbers_and_their_columns_by_name(pattern, tmp_path):
    written(K[:8], tmp_path / "batch=2/part.parquet")
    written(K[:0].astype(str), tmp_path / "batch=3/part.parquet")
    written(K[8:][list("edcba")], tmp_path / "batch=10/part.parquet")
    (tmp_path / "_SUCCESS").touch()

    assert_is_table(dd.open_dual(tmp_path / pattern), K)


def test_what_dask_has_written_opens(tmp_path):
    table = K.reset_index(drop=True)
    dask.dataframe.from_pandas(table, npartitions=3).to_parquet(tmp_path, write_metadata_file=True)

    assert_is_table(dd.open_dual(tmp_path), table)


def test_files_with_other_columns_are_named(tmp_path):
    written(K, tmp_path / "1.parquet")
    written(K.assign(z=1), tmp_path / "2.parquet")

    with pytest.raises(dd.InputError, match=r"2.parquet has the column 'z'"):
        dd.open_dual(tmp_path)


def test_a_delta_table_is_refused(tmp_path):
    written(K, tmp_path / "1.parquet")
    (tmp_path / "_delta_log").mkdir()

    with pytest.raises(dd.InputError, match="Delta table"):
        dd.open_dual(tmp_path)


@pytest.mark.parametrize(
    "column", ["word", pd.Timestamp("2020"), pd.Categorical(["x"] * 24), [[1, 2]] * 24], ids=type
)
def test_a_column_without_numbers_is_named(column, cli, tmp_path):
    path = written(K.assign(odd=column), tmp_path / "table")

    cli("info", path).refused(str(path), "'odd' holds no numbers")


def test_a_truncated_file_is_named(tmp_path):
    written(K, tmp_path / "1.parquet")
    path = written(K, tmp_path / "2.parquet")
    path.write_bytes(path.read_bytes()[:-100])

    with pytest.raises(dd.InputError, match=r"2.parquet is corrupt or truncated"):
        dd.open_dual(tmp_path)


def test_a_damaged_page_is_named(tmp_path):
    path = written(K, tmp_path / "table")
    path.write_bytes(b"PAR1" + bytes(50) + path.read_bytes()[54:])

    with pytest.raises(dd.InputError, match="table is corrupt"):
        dd.rcdsvd(dd.open_dual(path), rank=2, power_iterations=0)


def test_a_file_that_was_replaced_is_not_read(tmp_path):
    A = dd.open_dual(written(K, tmp_path / "table"))

    written(dK[:20], tmp_path / "table")

    for read in (A.compute, lambda: dd.rcdsvd(A, rank=2)):
        with pytest.raises(dd.RunError, match="changed since it was opened"):
            read()


def test_a_field_is_sent_to_a_dask_frame(tmp_path):
    with pytest.raises(dd.InputError, match="read_parquet"):
        dd.from_timeseries(written(K, tmp_path / "table"))


def test_two_files_are_matched_by_their_labels(tmp_path):
    standard = written(K, tmp_path / "standard")
    np.save(tmp_path / "plain.npy", dK)

    for other in (written(scrambled(dK), tmp_path / "scrambled"), tmp_path / "plain.npy"):
        np.testing.assert_array_equal(dd.open_dual(standard, other).infinitesimal, dK)
    with pytest.raises(dd.InputError, match="lacks the column 'e'"):
        dd.open_dual(standard, written(frame(columns="abcdz"), tmp_path / "other"))


def test_the_labels_of_many_rows_stay_lazy(monkeypatch, tmp_path):
    monkeypatch.setattr(parquet, "MOST_LOADED_LABELS", 0)
    standard = written(K, tmp_path / "standard")

    A = dd.open_dual(standard, written(dK, tmp_path / "same"))

    assert table_of(A).rows.compute().tolist() == list(K.index)
    with pytest.raises(dd.InputError, match="row 's23' in the place of 's00'"):
        dd.open_dual(standard, written(dK[::-1], tmp_path / "reversed"))


@pytest.mark.slow
def test_the_command_decomposes_and_verifies_a_pair_of_tables(cli, tmp_path):
    standard = written(K, tmp_path / "standard")
    flags = ("--infinitesimal", written(dK[list("edcba")], tmp_path / "infinitesimal"))

    with dask.config.set(scheduler=None):
        assert (
            cli("svd", standard, tmp_path / "out", "--rank", 5, "--form", "compact", *flags).code
            == 0
        )
        assert cli("verify", standard, tmp_path / "out", *flags).code == 0

    f = dd.open_svd(tmp_path / "out")
    assert_same_factors(f, dd.cdsvd((K.to_numpy(), dK.to_numpy())))
    assert list(f.to_xarray().row) == list(K.index)


def test_a_directory_in_a_bucket_is_read(tmp_path):
    with serve_bucket(tmp_path) as bucket:
        written(K[:12], bucket.folder / "table/1.parquet")
        written(K[12:], bucket.folder / "table/2.parquet")

        A = dd.open_dual(f"{bucket.url}/table", storage_options=bucket.storage_options)

        bucket.reset()
        assert_is_table(A, K)
        assert sum(request.method == "GET" for request in bucket.log()) == 2
        assert_close(dd.rcdsvd(A, rank=5).S.standard, np.linalg.svd(K).S, tol=1e-12)


def test_numeric_categories_are_refused_as_in_memory(tmp_path):
    table = pd.DataFrame({"depth": [1.5, 2.5], "site": pd.Categorical([101, 205])})
    table.to_parquet(tmp_path / "a.parquet")

    with pytest.raises(dd.InputError, match="'site' holds no numbers, but categories"):
        dd.open_dual(tmp_path / "a.parquet")
