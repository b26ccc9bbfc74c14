"""What a store, an export and a report keep of a table."""

import json

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdual as dd
from daskdual.dual import frames, table_of
from tests.support import format_4
from tests.support.assertions import assert_close
from tests.support.frames import frame, standardised
from tests.support.stores import unpack_release

STORABLE = {
    "text": pd.Index(["a", "", "é"], name="gene"),
    "numbering": pd.RangeIndex(3),
    "integers": pd.Index([2, 0, 1]),
    "floats": pd.Index([0.5, np.nan, 2]),
    "booleans": pd.Index([True, False, True]),
    "dates": pd.date_range("2020-01-01", periods=3),
    "dates in a zone": pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
    "stacked": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["x", None]),
}
ODD = {
    "intervals": pd.interval_range(0, 3),
    "periods": pd.period_range("2020", periods=3, freq="M"),
    "mixed": pd.Index(["a", 1, None]),
    "text with a gap": pd.Index(["a", None, "c"]),
    "bins with a gap": pd.CategoricalIndex(pd.cut([0.5, 1.5, 9], bins=[0, 1, 2])),
    "integers with a gap": pd.Index([1, None, 3], dtype="Int64"),
    "one stacked level": pd.MultiIndex.from_arrays([list("abc")]),
    "durations": pd.timedelta_range(0, periods=3),
    "days": pd.Index(pd.date_range("2020-01-01", periods=3).date),
    "stacked periods": pd.MultiIndex.from_product(
        [["a"], pd.period_range("2020", periods=3, freq="M")]
    ),
}


def stored_again(f, path):
    f.to_zarr(path)
    return dd.open_svd(path)


def version_of(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]["daskdual"]["format_version"]


def square(labels):
    return pd.DataFrame(frame(m=3, columns="abc").to_numpy(), index=labels, columns=labels)


@pytest.mark.parametrize("labels", STORABLE.values(), ids=STORABLE)
def test_labels_come_back_as_they_were(labels, tmp_path):
    table = table_of(stored_again(dd.cdsvd(square(labels)), tmp_path / "out"))

    for found in (table.rows, table.columns):
        assert found.equals(labels)
        assert found.names == labels.names


@pytest.mark.parametrize("labels", ODD.values(), ids=ODD)
def test_odd_labels_are_kept_as_text_and_still_matched(labels, tmp_path):
    f = stored_again(dd.cdsvd(square(labels)), tmp_path / "out")

    assert dd.relative_errors(square(labels), f).re1 < 1e-13
    assert dd.relative_errors(square(labels).iloc[::-1, ::-1], f).re1 < 1e-13


def test_a_stored_result_matches_a_sorted_right_side_by_pandas_own_numbers(tmp_path):
    table = pd.DataFrame(frame().to_numpy())
    right_side = table @ np.arange(5.0)

    f = stored_again(dd.cdsvd(table), tmp_path / "out")

    assert_close(f.solve(right_side.sort_values()).standard, np.arange(5.0), tol=1e-13)


def test_lazy_labels_are_stored_only_once_they_are_computed(monkeypatch, tmp_path):
    monkeypatch.setattr(frames, "MOST_LOADED_LABELS", 0)
    f = dd.cdsvd(dask.dataframe.from_pandas(frame(), npartitions=2))

    assert table_of(stored_again(f, tmp_path / "lazy")).rows is None
    assert list(table_of(stored_again(f.compute(), tmp_path / "out")).rows) == list(frame().index)


def test_only_a_result_with_labels_or_means_is_of_format_4(tmp_path):
    plain = frame().to_numpy()

    dd.cdsvd((plain, plain)).to_zarr(tmp_path / "plain")
    dd.cdsvd(frame()).to_zarr(tmp_path / "labelled")

    assert version_of(tmp_path / "plain") == 2
    assert version_of(tmp_path / "labelled") == 4


def test_a_table_of_format_4_opens_whole(tmp_path):
    unpack_release("format-4", tmp_path)
    samples = format_4.samples()

    f = dd.open_svd(tmp_path / "table")

    table = table_of(f)
    assert list(table.rows) == list(samples.index)
    assert str(table.rows.tz) == "Europe/Paris"
    assert table.columns.equals(samples.columns)
    assert_close(f.to_field(), samples, tol=1e-13)
    assert_close(table.means.infinitesimal, format_4.samples(phase=1.0).mean(), tol=1e-14)
    xr.testing.assert_allclose(f.to_xarray(), format_4.results()["table"].to_xarray(), atol=1e-9)
    assert f.to_xarray().filled == 2
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "table").row, f.to_xarray().row)


def test_the_command_describes_and_exports_a_centred_table(cli, tmp_path):
    dd.cdsvd(standardised(frame(), frame(seed=1))).to_zarr(tmp_path / "out")

    assert "centred and standardised" in cli("info", tmp_path / "out").out
    assert cli("export", tmp_path / "out", tmp_path / "out.nc").code == 0

    exported = xr.load_dataset(tmp_path / "out.nc")
    assert_close(exported["mean"].sel(column="c"), frame().c.mean(), tol=1e-14)


@pytest.mark.slow
def test_a_report_says_that_a_table_is_centred(cli, tmp_path):
    dd.cdsvd(standardised(frame(), frame(seed=1))).to_zarr(tmp_path / "out")

    assert cli("report", tmp_path / "out", tmp_path / "out.html", "--modes", 1).code == 0

    assert "centred and standardised" in (tmp_path / "out.html").read_text()
