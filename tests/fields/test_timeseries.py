"""From a field to a dual matrix."""

from pathlib import Path

import dask
import dask.array as da
import iris_sample_data
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import daskdual as dd
from tests.support.assertions import assert_close, assert_optimal
from tests.support.fields import dense_timeseries, field
from tests.support.references import parts
from tests.support.samples import OSTIA


def elapsed_days(x):
    """The times of a field, in days since its first."""
    return (x.time - x.time[0]).values / np.timedelta64(1, "D")


@given(
    data=st.data(),
    grid=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    steps=st.integers(3, 14),
    center=st.booleans(),
)
def test_any_axes_chunks_and_missing_points_match_numpy(data, grid, steps, center):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    rows = rng.normal(size=(np.prod(grid), steps))
    is_missing = rng.random(len(rows) - 1) < 0.4
    rows[1:][is_missing] = np.nan  # never the first, so that one point is left
    time_axis = data.draw(st.integers(0, len(grid)))
    x = np.moveaxis(rows.reshape(*grid, steps), -1, time_axis)
    chunks = [data.draw(st.integers(1, length)) for length in x.shape]
    tile_size = data.draw(st.sampled_from([8, 100, 10**6]))
    expected = dense_timeseries(x, axis=time_axis, times=0.5, center=center)

    with dask.config.set({"daskdual.tile-size": tile_size}):
        for source in (x, da.from_array(x, chunks=chunks), zarr.array(x, chunks=chunks)):
            A = dd.from_timeseries(source, time=time_axis, dt=0.5, center=center)

            assert_close(parts(A), parts(expected), tol=1e-14)
            assert_close(dd.norm(A), dd.norm(expected), tol=1e-13)


@pytest.mark.parametrize(
    ("dtype", "expected_dtype"),
    [("uint8", "float64"), ("float32", "float32"), ("complex128", "complex128")],
)
def test_the_forward_stencil(dtype, expected_dtype):
    stored = np.random.default_rng(0).integers(0, 256, size=(6, 9)).astype(dtype)
    dt = 2
    x = stored.astype(complex)
    rates = (-3 * x[:, :-2] + 4 * x[:, 1:-1] - x[:, 2:]) / (2 * dt)

    A = dd.from_timeseries(da.from_array(stored, chunks=2), dt=dt, scheme="forward")

    assert A.dtype == expected_dtype
    assert_close(parts(A), [x[:, :-2], rates], tol=0)


@pytest.mark.parametrize("scheme", ["central", "forward"])
def test_both_stencils_are_exact_for_a_parabola_on_uneven_times(scheme):
    times = np.array([0, 1, 3, 3.5, 7, 8.0])
    parabola = xr.DataArray([times**2], coords={"time": times}, dims=("site", "time"))

    A = dd.from_timeseries(parabola, scheme=scheme, center=True)

    assert_close(A.infinitesimal, [2 * times[: A.shape[1]]], tol=1e-14)
    assert abs(A.standard.mean()) < 1e-13


def test_a_large_mean_costs_single_precision_nothing():
    x = (1e4 + np.random.default_rng(0).normal(size=(20, 4000))).astype("float32")
    expected = dense_timeseries(x, axis=1, center=True)

    A = dd.from_timeseries(x, center=True)

    assert_close(parts(A), parts(expected), tol=2e-7)


def as_source(x, kind, path):
    """A field in memory, in Dask, in another calendar, or at a path."""
    if kind == "memory":
        return x
    if kind == "dask":
        return x.chunk(time=5)
    if kind == "360-day":
        return x.convert_calendar("360_day", align_on="date")
    if kind == "netcdf":
        x.to_netcdf(path)
    else:
        x.to_zarr(path, consolidated=False)
    return path


@pytest.mark.parametrize("kind", ["memory", "dask", "netcdf", "zarr", "360-day"])
def test_the_step_and_its_unit_come_from_the_time_coordinate(kind, tmp_path):
    x = field()
    source = as_source(x, kind, tmp_path / "x")
    expected = dense_timeseries(x, axis=0, times=elapsed_days(x))

    A = dd.from_timeseries(source)
    with_own_step = dd.from_timeseries(source, dt=2)

    assert_close(parts(A), parts(expected), tol=1e-14)
    assert dd.ccdsvd(A).time_unit == "days"
    assert dd.ccdsvd(A.compute()).time_unit == "days"
    assert dd.ccdsvd(with_own_step).time_unit is None


def area_of(x):
    """Weights for a field of 4 by 5 points, with their axes in the other order. One is zero."""
    return xr.DataArray(np.arange(20.0).reshape(5, 4), coords={"lon": x.lon, "lat": x.lat})


def test_weights_by_array_by_label_and_by_name(tmp_path):
    x = field()
    area = area_of(x)
    xr.Dataset({"heat": x, "area": area}).to_netcdf(tmp_path / "x.nc")
    weighted = x * np.sqrt(area.where(area > 0))
    expected = dense_timeseries(weighted.values, axis=0, times=elapsed_days(x))

    by_label = dd.from_timeseries(x, time="time", weights=area)
    by_array = dd.from_timeseries(x, time="time", weights=area.values.T)
    by_name = dd.from_timeseries(tmp_path / "x.nc", time="time", weights="area")

    assert_close(parts(by_label), parts(expected), tol=1e-14)
    assert_close(parts(by_array), parts(expected), tol=1e-14)
    assert_close(parts(by_name), parts(expected), tol=1e-14)


BAD_WEIGHTS = {
    "negative": lambda x: -area_of(x),
    "another shape": lambda x: np.ones(3),
    "a latitude less": lambda x: area_of(x).isel(lat=slice(1, None)),
    "an unknown name": lambda x: "nothing",
    "changing in time": lambda x: x,
}


@pytest.mark.parametrize("weights_for", BAD_WEIGHTS.values(), ids=BAD_WEIGHTS)
def test_bad_weights(weights_for):
    x = field()

    with pytest.raises(dd.InputError, match="weights"):
        dd.from_timeseries(x, weights=weights_for(x))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "a gap"), (np.inf, "an infinite")])
def test_an_isolated_gap_is_located(value, message, lazy, small_tiles):
    x = field()
    x[4, 2, 3] = value

    with pytest.raises(dd.InputError, match=message) as caught:
        dd.from_timeseries(x.chunk(3) if lazy else x)

    place = "time = 2001-01-10 00:00:00 (index 4), lat = 30 (index 2), lon = 30 (index 3)"
    assert place in str(caught.value)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        pytest.param(lambda x: x.isel(time=[0, 1, 1, 2]), "repeat at step 2", id="a step twice"),
        pytest.param(
            lambda x: x.isel(time=[0, 2, 1, 3]), "run backwards at step 2", id="steps swapped"
        ),
        pytest.param(
            lambda x: x.assign_coords(time=list("abcdefghijkl")),
            "not all numbers",
            id="letters for times",
        ),
        pytest.param(
            lambda x: x.assign_coords(time=x.time.where(x.time.dt.day != 4)),
            "time",
            id="a missing date",
        ),
        pytest.param(lambda x: x.isel(time=[0, 1]), "at least 3", id="two steps"),
        pytest.param(lambda x: x * np.nan, "every point is missing", id="no values"),
        pytest.param(lambda x: x[:, 0, 0], "a space axis", id="no space"),
    ],
)
def test_bad_series(spoil, message):
    x = spoil(field())

    with pytest.raises(dd.InputError, match=message):
        dd.from_timeseries(x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        pytest.param({"time": "depth"}, "'time', 'lat', 'lon'", id="unknown dimension"),
        pytest.param({"time": 3}, "from -3 to 2", id="unknown axis"),
        pytest.param({"dt": 0}, "positive", id="no step"),
        pytest.param({"scheme": "backward"}, "scheme", id="unknown scheme"),
    ],
)
def test_bad_options_of_time(options, message):
    with pytest.raises(dd.InputError, match=message):
        dd.from_timeseries(field(), **options)


def test_the_command_takes_a_field_only_with_its_time(cli, tmp_path):
    arguments = ["svd", OSTIA, tmp_path / "out", "--rank", 6]

    cli(*arguments).refused("--time", "latitude")
    cli(*arguments, "--center").refused("--time", "latitude")
    cli(*arguments, "--detrend").refused("need --time")


def test_a_data_array_that_was_not_decoded_is(tmp_path):
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}
    field().to_netcdf(tmp_path / "x.nc", encoding={"heat": packed})
    expected = dd.from_timeseries(tmp_path / "x.nc")

    with xr.open_dataarray(tmp_path / "x.nc", decode_cf=False) as raw:
        assert_close(parts(dd.from_timeseries(raw)), parts(expected), tol=1e-15)


def test_labelled_parts_are_paired_by_their_labels():
    x = field()[:3, :3, 0]

    assert_close(dd.DualArray(x, x.T).infinitesimal, x, tol=0)
    with pytest.raises(dd.InputError, match="'lat'"):
        dd.DualArray(x, x[:, ::-1])


def test_air_temperatures_match_dense_numpy():
    path = Path(iris_sample_data.path, "A1B_north_america.nc")
    air = xr.load_dataset(path, decode_times=False).air_temperature
    expected = dense_timeseries(air.values, axis=0, times=air.time.values, center=True)

    A = dd.from_timeseries(path, center=True)

    for part, expected_part in zip(parts(A), parts(expected), strict=True):
        assert_close(part, expected_part, tol=3e-7)
    assert_optimal(expected, dd.cdsvd(A, rank=5), tol=2e-5)
