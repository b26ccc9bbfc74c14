"""Frames without a time coordinate are dated by the attributes of their files."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdual as dd
from tests.support.assertions import assert_close
from tests.support.fields import dense_timeseries
from tests.support.references import parts

DAYS = np.array([0, 1, 2, 6, 7, 9.0])
DATES = pd.Timestamp("2002-05-28") + pd.to_timedelta(DAYS, unit="D")
FRAMES = np.random.default_rng(0).normal(size=(6, 2, 2))
EXPECTED = parts(dense_timeseries(FRAMES, axis=0, times=DAYS))
EVENLY_SPACED = parts(dense_timeseries(FRAMES, axis=0))
ACDD = {"time_coverage_start": "%Y-%m-%dT00:00:00Z", "time_coverage_end": "%Y-%m-%dT23:59:59Z"}


def datasets(formats, dims=("lat", "lon"), dates=DATES):
    """A Dataset for each frame, with its date in some global attributes of the given formats."""
    return [
        xr.Dataset(
            {"v": (dims, frame.reshape((1,) * (len(dims) - 2) + frame.shape))},
            attrs={name: date.strftime(form) for name, form in formats.items()},
        )
        for frame, date in zip(FRAMES, dates, strict=True)
    ]


def save_as_plain_hdf5(data, path):
    with h5py.File(path, "w") as file:
        file["v"] = data.v.values
        file.attrs.update({name: np.bytes_(item) for name, item in data.attrs.items()})


WRITERS = {
    "NetCDF-4": xr.Dataset.to_netcdf,
    "classic NetCDF": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "Zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "HDF5": save_as_plain_hdf5,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_files_are_joined_by_their_dates_and_not_by_their_names(writer, tmp_path):
    for number, data in enumerate(datasets(ACDD)):
        WRITERS[writer](data, tmp_path / f"{9 - number}.map")

    time = "time_coverage_start" if writer == "HDF5" else None  # whose axes have no names

    A = dd.from_timeseries(tmp_path / "?.map", time=time)
    f = dd.cdsvd(A, rank=1)

    assert_close(parts(A), EXPECTED, tol=1e-10)
    assert f.time_unit == "days"
    np.testing.assert_array_equal(f.to_xarray()[time or "time"], DATES)


@pytest.mark.parametrize(
    "formats",
    [
        {"time_coverage_start": "%Y%m%d0000Z"},
        {"Time_Coverage_Start": "%Y-%m-%d 02:30:00.000+02:30"},
        {"time_coverage_start": "%Y%m%d"},
        {"start_time": "%Y%m%dT000000Z", "stop_time": "unknown"},
        {"RangeBeginningDate": "%Y/%m/%d", "RangeBeginningTime": "00:00:00.000000"},
        {"start_date": "%Y-%m-%d UTC", "start_time": "00:00:00 UTC"},
        {"start_date": "%d-%b-%Y 00:00:00 UTC"},
        {"time_coverage_start": "1981-01-01", "start_time": "%Y-%m-%d"},
    ],
    ids=str,
)
def test_each_convention_and_spelling(formats):
    A = dd.from_timeseries(datasets(formats))

    assert_close(parts(A), EXPECTED, tol=1e-13)
    np.testing.assert_array_equal(dd.cdsvd(A, rank=1).to_xarray().time, DATES)


@pytest.mark.parametrize(
    ("dims", "time"),
    [
        (("y", "x"), None),
        (("lat", "lon"), "time"),
        (("time", "lat", "lon"), None),
        (("record", "lat", "lon"), 0),
        (("time", "lat", "lon"), "time_coverage_start"),
    ],
)
def test_each_shape_of_a_frame_is_read_updated_and_transformed(dims, time):
    frames = datasets(ACDD, dims=dims)

    f = dd.cdsvd(dd.from_timeseries(frames[:4], time=time)).update(frames[4]).update(frames)

    assert_close(parts(f.reconstruct()), EXPECTED, tol=1e-9)
    assert_close(f.transform(frames[3]), FRAMES[3].reshape(1, 4) @ f.U.standard, tol=1e-12)


def test_data_arrays_with_a_start_of_their_own_are_no_ensemble():
    frames = [
        xr.DataArray(frame, dims=("y", "x"), attrs={"start_time": date.to_pydatetime()})
        for frame, date in zip(FRAMES, DATES, strict=True)
    ]

    assert_close(parts(dd.from_timeseries(frames)), EXPECTED, tol=1e-13)


def test_a_composite_belongs_to_the_month_in_its_middle():
    months = pd.to_datetime(["2001-01", "2001-02", "2002-01", "2002-02", "2003-01", "2003-02"])
    frames = datasets({}, dates=months)
    for data, month in zip(frames, months, strict=True):
        data.attrs["time_coverage_start"] = (month - pd.Timedelta(hours=month.year % 2)).isoformat()
        data.attrs["time_coverage_end"] = (month + pd.DateOffset(months=1)).isoformat()
    by_year = FRAMES.reshape(3, 2, 4)

    A = dd.from_timeseries(frames, anomalies="month")

    assert_close(A.standard, (by_year - by_year.mean(axis=0)).reshape(6, 4).T, tol=1e-13)


def test_a_time_coordinate_counts_before_any_attribute():
    frames = [data.assign_coords(time=step) for step, data in enumerate(datasets(ACDD))]

    assert_close(parts(dd.from_timeseries(frames)), EVENLY_SPACED, tol=1e-13)


@pytest.mark.parametrize("formats", [{"time_coverage_start": "1981-01-01"}, {"date_created": "%F"}])
def test_the_date_of_a_collection_or_of_writing_dates_no_step(formats):
    assert_close(parts(dd.from_timeseries(datasets(formats))), EVENLY_SPACED, tol=1e-13)


@pytest.mark.parametrize(("name", "values"), [("date", DATES.strftime("%F")), ("time", DAYS)])
def test_an_unclear_attribute_counts_only_if_it_is_named(name, values, logged):
    frames = [data.assign_attrs({name: at}) for data, at in zip(datasets({}), values, strict=True)]

    assert_close(parts(dd.from_timeseries(frames)), EVENLY_SPACED, tol=1e-13)
    assert f"pass --time {name}" in logged()
    assert_close(parts(dd.from_timeseries(frames, time=name)), EXPECTED, tol=1e-13)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("03/06/2002", "item 3 of the list is '03/06/2002', which is no date"),
        ("", "item 3 of the list has no time_coverage_start"),
        ("1023062400", "different forms"),
        ("2002-05-30", "item 3 of the list and item 2 of the list have the same"),
    ],
)
def test_dates_that_are_unclear_stop_the_run_unless_there_is_a_time_step(start, message):
    frames = datasets({"time_coverage_start": "%F"})
    frames[3].attrs["time_coverage_start"] = start

    with pytest.raises(dd.InputError, match=f"{message}.*--dt"):
        dd.from_timeseries(frames)
    assert_close(parts(dd.from_timeseries(frames, dt=1)), EVENLY_SPACED, tol=1e-13)


@pytest.mark.parametrize(
    "formats",
    [
        {"start_date": "%Y%j"},
        {"start_date": "%d%m%Y"},
        {"start_date": "%d/%m/%Y"},
        {"time_coverage_start": "%Y%j%H%M%S"},
        {"start_time": "12:%d:00"},
        {"time_coverage_start": "2002-01-01", "time_coverage_end": "%F"},
    ],
)
def test_an_attribute_that_gives_no_dates_neither_orders_nor_spaces_the_steps(formats, logged):
    A = dd.from_timeseries(datasets(formats))

    assert_close(parts(A), EVENLY_SPACED, tol=1e-13)
    assert "evenly spaced" in logged()


def test_a_start_that_is_a_number_counts_only_if_it_is_named(logged):
    frames = [data.assign_attrs(start_time=at) for data, at in zip(datasets({}), DAYS, strict=True)]

    assert_close(parts(dd.from_timeseries(frames)), EVENLY_SPACED, tol=1e-13)
    assert "pass --time start_time" in logged()
    f = dd.cdsvd(dd.from_timeseries(frames[:5], time="start_time"), rank=4).update(frames[5])
    assert_close(parts(f.reconstruct()), EXPECTED, tol=1e-10)


def test_a_last_axis_that_may_be_time_is_asked_about(logged):
    frames = datasets(ACDD, dims=("rows", "columns"))

    assert dd.from_timeseries(frames).shape == (2, 12)
    assert "pass --time time_coverage_start" in logged()
    assert_close(parts(dd.from_timeseries(frames, time="time_coverage_start")), EXPECTED, 1e-10)
    assert dd.from_timeseries(frames, time="columns").shape == (2, 12)


def test_axes_without_names_are_asked_about(tmp_path):
    for number, data in enumerate(datasets(ACDD)[:3]):
        save_as_plain_hdf5(data, tmp_path / f"{number}.h5")

    with pytest.raises(dd.InputError, match="may have a time axis too"):
        dd.from_timeseries(tmp_path / "?.h5", time="time")
    assert dd.from_timeseries(tmp_path / "?.h5", time=1).shape == (2, 6)


@pytest.mark.slow
def test_a_nightly_command_sees_the_missing_days(cli, tmp_path):
    options = ["--time", "time", "--rank", 4, "--form", "compact", "--update"]

    for number, data in enumerate(datasets(ACDD)):
        data.to_netcdf(tmp_path / f"{number}.nc")
        if number in (3, 5):
            assert cli("svd", tmp_path / "?.nc", tmp_path / "out", *options).code == 0

    assert_close(parts(dd.open_svd(tmp_path / "out").reconstruct()), EXPECTED, tol=1e-9)


def test_verify_keeps_the_even_steps_of_a_result_that_saw_no_dates(cli, tmp_path):
    dd.cdsvd(dd.from_timeseries(FRAMES, time=0), rank=2).to_zarr(tmp_path / "out")
    for number, data in enumerate(datasets(ACDD)):
        data.to_netcdf(tmp_path / f"{number}.nc")

    outcome = cli("verify", tmp_path / "?.nc", tmp_path / "out", "--time", "time")

    assert outcome.code == 0, outcome.out
