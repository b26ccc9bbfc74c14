"""The members of an ensemble as further samples, against NumPy on the stacked record."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskdual as dd
from tests.support.ensembles import days, ensemble, stacked, without_fit

POOLED = ("member", "time")


def rates(x):
    """The time derivative within each member, stacked."""
    return stacked(x.copy(data=np.gradient(x.values, days(x), axis=1, edge_order=2)))


@pytest.mark.parametrize("chunks", [None, {"member": 2, "time": 5, "lat": 3}])
@pytest.mark.parametrize(
    "dims",
    [
        ("member", "time", "lat", "lon"),
        ("time", "lat", "member", "lon"),
        ("lat", "lon", "time", "member"),
    ],
)
def test_no_difference_crosses_from_one_member_to_the_next(dims, chunks):
    x = ensemble()
    given = x.transpose(*dims)
    A = dd.from_timeseries(given.chunk(chunks) if chunks else given, time=POOLED, center=True)
    assert_allclose(A.standard, without_fit(stacked(x)), atol=1e-12)
    assert_allclose(A.infinitesimal, rates(x), atol=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        lambda change: change,
        lambda change: change.sortby("member").transpose("lon", "time", "member", "lat").chunk(),
        lambda change: change.isel(member=0, drop=True),
        lambda change: change.isel(member=0, time=0, drop=True),
    ],
    ids=["alike", "in another order", "one record", "one map"],
)
def test_a_change_is_matched_to_the_members_by_their_labels(given):
    x = ensemble()
    x[1, :2] = np.nan  # a member that starts late
    change = given(ensemble(seed=1))
    A = dd.from_timeseries(x, time=POOLED, infinitesimal=change, detrend=True)
    present = ~np.isnan(stacked(x)[0])
    dX = stacked(xr.zeros_like(x) + change)[:, present]
    assert_allclose(A.infinitesimal, without_fit(dX, np.tile(days(x), 3)[present]), atol=1e-12)


def test_a_change_of_other_members_is_refused():
    x = ensemble()
    with pytest.raises(dd.InputError, match="it has the members"):
        dd.from_timeseries(x, time=POOLED, infinitesimal=x[:2])
    with pytest.raises(dd.InputError, match="with its members or without"):
        dd.from_timeseries(x, time=POOLED, infinitesimal=x.mean("time"))


def test_plain_arrays_are_pooled_by_the_numbers_of_their_axes():
    x = ensemble()
    A = dd.from_timeseries(x.values, time=(0, 1), infinitesimal=2 * x.values)
    assert_allclose(A.standard, stacked(x))
    assert_allclose(A.infinitesimal, 2 * stacked(x))
    assert dd.rcdsvd(A, 2).to_xarray().course.shape == (3, 14, 2)


def test_the_fit_and_the_deviations_are_those_of_the_stacked_record():
    x = ensemble()
    A = dd.from_timeseries(x, time=POOLED, anomalies="month", detrend=True, standardize=True)
    months = np.tile(x.time.dt.month, 3)
    rest = without_fit(
        stacked(x), np.tile(days(x), 3), *(months == month for month in range(2, 13))
    )
    assert_allclose(A.standard, rest / rest.std(axis=1, keepdims=True), atol=1e-10)


def test_anomalies_by_run_take_off_the_mean_of_each_member():
    x = ensemble()
    A = dd.from_timeseries(x, time=POOLED, anomalies="run")
    assert_allclose(A.standard, stacked(x - x.mean("time")), atol=1e-12)


def test_a_gap_is_filled_from_its_own_member():
    x = ensemble()
    filled = x.copy()
    x[0, -1, 0, 0] = np.nan
    filled[0, -1, 0, 0] = filled[0, -2, 0, 0]
    A = dd.from_timeseries(x, time=POOLED, gaps="interpolate")
    assert_allclose(A.standard, stacked(filled))
    with pytest.raises(dd.InputError, match=r"member = r2, time = 2002-02-01"):
        dd.from_timeseries(x, time=POOLED)


def test_effective_steps_pair_no_steps_of_two_members():
    f = dd.rcdsvd(dd.from_timeseries(ensemble(), time=POOLED, center=True), 2)
    modes = f.to_xarray()
    course = modes.course.values
    rho = (course[:, 1:] * course[:, :-1]).sum(axis=(0, 1)) / 42
    assert_allclose(modes.effective_steps, 42 * (1 - rho**2) / (1 + rho**2), atol=0.006)


def test_a_stored_result_comes_back_over_members_and_times(tmp_path):
    x = ensemble().assign_coords(forcing=("member", [1.5, 2.5, 3.5]))
    x[1, :2] = np.nan  # a member that starts late
    f = dd.cdsvd(dd.from_timeseries(x, time=POOLED, detrend=True))
    f.to_zarr(tmp_path / "modes")
    stored = dd.open_svd(tmp_path / "modes")
    assert stored.to_xarray().course.dims == ("member", "time", "mode")
    xr.testing.assert_allclose(stored.to_field(), x)


def test_a_slice_keeps_its_members_and_the_trend():
    x = ensemble()
    A = dd.from_timeseries(x, time=POOLED, detrend=True)
    rebuilt = dd.cdsvd(A[:, 17:]).to_field()
    expected = x[1:].copy()
    expected[0, :3] = np.nan
    xr.testing.assert_allclose(rebuilt, expected)


def test_transform_takes_one_member_at_a_time():
    x = ensemble()
    f = dd.rcdsvd(dd.from_timeseries(x, time=POOLED, detrend=True), 20)
    scores = f.transform(x.isel(member=2), means="stored")
    assert_allclose(scores, f.V.standard[28:] * f.S.standard, atol=1e-10)
    with pytest.raises(dd.InputError, match="one member at a time"):
        f.transform(x)
    with pytest.raises(dd.InputError, match="compute afresh"):
        f.update(x)
    with pytest.raises(dd.InputError, match="one member at a time"):
        dd.find_waves(f)


def test_the_items_of_a_list_are_members():
    x = ensemble()
    members = [member.drop_vars("member") for member in x]
    assert_allclose(dd.from_timeseries(members, time=("run", "time")).standard, stacked(x))
    with pytest.raises(dd.InputError, match="differ in their times"):
        dd.from_timeseries([members[0], members[1][1:]], time=POOLED)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (("time", "member"), "name the members first"),
        (("run", "time"), "axis of members"),
        (("time", "time"), "axis of members"),
        (("member", "time", "lat"), "time must be one axis"),
    ],
)
def test_a_wrong_pair_is_refused(time, words):
    with pytest.raises(dd.InputError, match=words):
        dd.from_timeseries(ensemble(), time=time)


def test_members_that_are_joined_in_time_are_told_how_to_be_pooled():
    in_a_row = xr.concat([member.drop_vars("member") for member in ensemble()], "time")
    with pytest.raises(dd.InputError, match=r"run backwards.*--time member,time"):
        dd.from_timeseries(in_a_row)


def test_the_command_pools_files_of_members_and_years_on_workers(cli, tmp_path):
    x = ensemble()
    for member in x:
        for year, steps in member.groupby("time.year"):
            steps.to_netcdf(tmp_path / f"{member.member.item()}_{year}.nc")
    output = tmp_path / "modes.zarr"
    line = ("svd", tmp_path / "r*.nc", output, "--time", "member,time", "--ordinary", "--rank", 20)
    cli(*line, "--center")
    f = dd.open_svd(output)
    assert_allclose(f.S.standard, np.linalg.svdvals(without_fit(stacked(x))))
    xr.testing.assert_allclose(f.to_field(), x.sortby("member"))
    cli(*line, "--center", "--update").refused("compute afresh")
