"""The correlation of each point with each course, against NumPy's on the prepared rows."""

import dask
import iris_sample_data
import numpy as np
import pytest
import xarray as xr

import daskdual as dd
from tests.support.assertions import assert_close, nothing_computed
from tests.support.eofs import as_rows, pearson, regions
from tests.support.fields import FIELD_OPTIONS, flow
from tests.support.stores import unpack_release

pytestmark = pytest.mark.filterwarnings("ignore::daskdual.DriftWarning")

PREPARATIONS = {
    "as it is": {},
    "centred": {"center": True},
    "only standardised": {"standardize": True},
    "weighted and detrended": {"detrend": True, "weights": np.arange(1.0, 31)},
    "forward": {"center": True, "standardize": True, "scheme": "forward"},
    "forward, not centred": {"scheme": "forward"},
}


def assert_correlates(f, rows, tol=1e-10):
    """Assert that a result's correlations are those of some rows with its courses."""
    maps = f.to_xarray()
    assert_close(as_rows(maps, "correlation"), pearson(rows, maps.course), tol=tol)


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("options", PREPARATIONS.values(), ids=PREPARATIONS)
def test_correlations_are_pearsons_before_and_after_an_update(options, is_complex):
    x = regions(steps=110, is_complex=is_complex) + np.arange(110)[:, None] / 30 + 5
    A = dd.from_timeseries(x[:20], **options)
    f = dd.cdsvd(A, rank=3)

    assert_correlates(f, A.standard)
    assert_correlates(f.update(x[18:]), dd.from_timeseries(x, **options).standard)


def test_every_option_at_once_gives_lazy_correlations_that_are_stored(small_tiles, tmp_path):
    A = dd.from_timeseries(flow(gaps=True).chunk(time=30), **FIELD_OPTIONS)
    dd.cdsvd(A, rank=3).to_zarr(tmp_path / "out")
    f = dd.open_svd(tmp_path / "out")

    with nothing_computed():
        assert dask.is_dask_collection(f.to_xarray().correlation_u)
    assert_correlates(f, A.standard)


def test_they_follow_an_update_that_brings_new_months():
    x = flow().v + 3

    f = dd.cdsvd(dd.from_timeseries(x[:, :20], anomalies="month"), rank=3).update(x)

    assert_correlates(f, dd.from_timeseries(x, anomalies="month").standard)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"anomalies": "month"}], ids=["as it is", "anomalies"])
def test_those_of_a_stored_result_follow_an_update_on_workers(options, client, tmp_path):
    x = flow().v + 3
    dd.cdsvd(dd.from_timeseries(x[:, :20], **options), rank=3).to_zarr(tmp_path / "out")

    f = dd.open_svd(tmp_path / "out").update(x.chunk(site=4))

    assert_correlates(f, dd.from_timeseries(x, **options).standard)


def test_a_multiple_has_the_correlations_of_its_field():
    A = dd.from_timeseries(regions() + 5)

    assert_correlates(dd.cdsvd(-3 * A, rank=3), A.standard)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_point_of_which_only_rounding_is_left_has_no_correlation(dtype):
    x = regions()
    x[:, 0] = 271.35
    x[:, 1] = 280 + np.arange(40) / 7
    x = x.astype(dtype)
    f = dd.cdsvd(dd.from_timeseries(x[:30], detrend=True), rank=3)

    for result in (f, f.update(x)):
        correlation = result.to_xarray().correlation
        assert correlation[:, :2].isnull().all()
        assert correlation[:, 2:].notnull().all()


def test_what_cancels_under_a_large_mean_is_nan_and_the_rest_is_right():
    x = (regions() + 300).astype("float32")
    maps = dd.cdsvd(dd.from_timeseries(x), rank=3).to_xarray()

    assert maps.correlation[0].isnull().all()
    assert_close(maps.correlation[1:].T, pearson(x.T, maps.course[:, 1:]), tol=0.01)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_values_whose_squares_cannot_be_held_have_modes_but_no_correlation(scale):
    maps = dd.cdsvd(dd.from_timeseries(regions() * scale, center=True), rank=2).to_xarray()

    assert maps.pattern.notnull().all()
    assert maps.correlation.isnull().all()


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("power_iterations", [0, 1, 2])
def test_those_of_rough_modes_of_a_real_field_are_right_or_nan(power_iterations, center):
    path = f"{iris_sample_data.path}/A1B_north_america.nc"
    A = dd.from_timeseries(xr.load_dataset(path).air_temperature[:, ::2, ::2], center=center)

    maps = dd.rcdsvd(A, rank=6, power_iterations=power_iterations).to_xarray()

    errors = abs(as_rows(maps, "correlation") - pearson(A.standard, maps.course))
    assert not (errors > 0.01).any()
    if power_iterations == 2:
        assert np.isfinite(errors[:, 1]).all()


def test_a_slice_in_time_has_none():
    A = dd.from_timeseries(regions(), center=True)

    assert "correlation" not in dd.cdsvd(A[:, :20], rank=2).to_xarray()


@pytest.mark.parametrize("archive", ["format-1", "format-2", "format-3-updated"])
def test_an_older_result_that_cannot_know_them_has_none(archive, tmp_path):
    unpack_release(archive, tmp_path)

    assert "correlation" not in dd.open_svd(tmp_path).to_xarray()


@pytest.mark.parametrize("options", [{}, {"center": True, "standardize": True}], ids=str)
def test_they_are_stored_in_a_version_that_older_releases_read(options, tmp_path):
    A = dd.from_timeseries(regions() + 5, **options)
    dd.cdsvd(A, rank=3).to_zarr(tmp_path / "out")

    assert xr.open_zarr(tmp_path / "out").daskdual["format_version"] < 4
    assert_correlates(dd.open_svd(tmp_path / "out"), A.standard)
