"""A field with the user's own change: its ε parts are the derivatives of the whole study."""

import numpy as np
import pytest
import xarray as xr

import daskdual as dd
from tests.support.changes import (
    RANK,
    assert_responds_as,
    climate,
    differentiated,
    finite_differences,
    warming,
)


def with_gaps(x):
    x = x.copy()
    x[[0, 7, 8], 1, 2] = np.nan
    x[[12, 29], 4, 4] = np.nan
    x[:20, 3, 3] = np.nan  # which is left out
    return x


def with_empty_step(x):
    return x.where(x.time != x.time[11])


def with_break(x):
    return x.drop_isel(time=range(12, 16))


def with_invalid_values(x):
    x = x.copy()
    x[:, 0, 0] = 999
    return x.assign_attrs(valid_range=[100.0, 400.0])


def with_second_variable(x):
    coarse = x.isel(lon=slice(0, 8, 2)).rename(lon="coarse_lon") ** 2 / 500
    return xr.Dataset({"sst": x, "wind": coarse.assign_attrs(units="m/s")})


def as_two_members(x):
    halves = [x[:15], x[15:].assign_coords(time=x.time[:15])]
    return xr.concat(halves, "member").assign_coords(member=["a", "b"])


def with_gaps_at_the_seam(x):
    x = x.copy()
    x[0, 14, 1, 2] = np.nan
    x[1, :2, 1, 2] = np.nan
    return x


def study(alter_field=None, alter_both=None, **options):
    x = climate()
    change = warming()
    if alter_both:
        x = alter_both(x)
        change = alter_both(change)
    return alter_field(x) if alter_field else x, change, options


STUDIES = {
    "plain": study(),
    "center": study(center=True),
    "weights": study(center=True, weights="coslat"),
    "mask": study(center=True, mask=climate().lon < 250),
    "anomalies": study(anomalies="season"),
    "detrend": study(detrend=True),
    "standardize": study(standardize=True),
    "gaps": study(with_gaps, center=True, gaps="interpolate"),
    "empty step": study(with_empty_step, detrend=True),
    "max_step": study(alter_both=with_break, anomalies="run", max_step=np.timedelta64(40, "D")),
    "variables": study(
        alter_both=with_second_variable, variable=["sst", "wind"], center=True, standardize=True
    ),
    "mask_invalid": study(with_invalid_values, center=True, mask_invalid=True),
    "members": study(
        with_gaps_at_the_seam,
        alter_both=as_two_members,
        time=("member", "time"),
        detrend=True,
        standardize=True,
        gaps="interpolate",
    ),
    "all": study(
        with_gaps,
        weights="coslat",
        anomalies="season",
        detrend=True,
        standardize=True,
        gaps="interpolate",
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_option_in_memory(name):
    x, change, options = STUDIES[name]
    A = dd.from_timeseries(x, infinitesimal=change, **options)
    assert isinstance(A.infinitesimal, np.ndarray)
    assert_responds_as(differentiated(A), finite_differences(x, change, **options))


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_option_on_workers(name, client):
    x, change, options = STUDIES[name]
    A = dd.from_timeseries(x.chunk(lat=3), infinitesimal=change.chunk(time=16), **options)
    assert_responds_as(differentiated(A), finite_differences(x, change, **options))


@pytest.mark.parametrize(
    "lazy", ["field", "change", pytest.param("difference", marks=pytest.mark.slow)]
)
def test_a_matrix_is_lazy_if_either_input_is(lazy):
    x, change, options = STUDIES["all"]
    lazy_x = x.chunk(lat=3, time=16)
    given_x, given_change = {
        "field": (lazy_x, change),
        "change": (x, change.chunk(lat=2)),
        "difference": (lazy_x, (lazy_x + change) - lazy_x),
    }[lazy]
    A = dd.from_timeseries(given_x, infinitesimal=given_change, **options)
    expected = dd.from_timeseries(x, infinitesimal=change, **options)
    np.testing.assert_allclose(A.infinitesimal.compute(), expected.infinitesimal, atol=1e-10)


def test_the_moments_of_many_tiles_add_up(small_tiles):
    x = climate()[:, :1, :3]
    change = warming()[:, :1, :3]
    options = {"standardize": True}
    A = dd.from_timeseries(x.chunk(time=11), infinitesimal=change.chunk(time=7), **options)
    expected = dd.from_timeseries(x, infinitesimal=change, **options)
    np.testing.assert_allclose(A.infinitesimal.compute(), expected.infinitesimal, atol=1e-9)


@pytest.mark.parametrize("steps", [30, 50])
def test_a_complex_field_keeps_the_phases_of_its_maps(steps):
    x = climate(steps=steps, dtype=complex)
    change = warming(steps=steps, dtype=complex)
    options = {"detrend": True, "standardize": True}
    f = differentiated(dd.from_timeseries(x, infinitesimal=change, **options))
    assert_responds_as(f, finite_differences(x, change, **options))


def test_a_field_in_single_precision_stays_so():
    x = climate(dtype=np.float32)
    options = {"center": True, "standardize": True}
    f = differentiated(dd.from_timeseries(x, infinitesimal=warming(), **options), accuracy=1e-5)
    assert f.to_xarray()["pattern_infinitesimal"].dtype == np.float32
    assert_responds_as(f, finite_differences(x.astype(float), warming(), **options), tolerance=1e-3)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_change_in_double_precision_is_centred_before_it_is_cast(standardize, lazy):
    x = climate(dtype=np.float32)
    change = warming()
    options = {"center": True, "standardize": standardize}
    with_large_mean = change + 1e7
    if lazy:
        with_large_mean = with_large_mean.chunk(lat=3)

    A = dd.from_timeseries(x, infinitesimal=with_large_mean, **options)

    expected = dd.from_timeseries(x.astype(float), infinitesimal=change, **options)
    assert A.dtype == np.float32
    np.testing.assert_allclose(np.asarray(A.infinitesimal), expected.infinitesimal, atol=1e-4)


def test_a_slice_and_a_multiple_keep_their_derivatives():
    x, change, options = STUDIES["all"]

    def prepare(A):
        return -2.5 * A[:, 4:25]

    f = differentiated(prepare(dd.from_timeseries(x, infinitesimal=change, **options)))
    assert_responds_as(f, finite_differences(x, change, prepare, **options))


@pytest.mark.slow
def test_the_responses_survive_storing_with_their_units(tmp_path):
    x, change, options = STUDIES["all"]
    differentiated(dd.from_timeseries(x, infinitesimal=change, **options)).to_zarr(tmp_path / "f")
    f = dd.open_svd(tmp_path / "f")
    assert f.to_xarray()["pattern_infinitesimal"].units == "K"
    assert_responds_as(f, finite_differences(x, change, **options))


def test_only_true_derivatives_are_offered():
    A = dd.from_timeseries(climate(), infinitesimal=warming(), center=True)
    compact = dd.rcdsvd(A, rank=RANK)
    in_time = dd.rcdsvd(dd.from_timeseries(climate(), center=True), rank=RANK, derivative=True)
    for f in (compact, dd.rccdsvd(A, rank=RANK, derivative=True), dd.cdsvd(A, rank=RANK), in_time):
        assert "pattern_infinitesimal" not in f.to_xarray()
    assert compact.to_xarray()["S_infinitesimal"].units == "K"
    whole = dd.cdsvd(A).to_xarray()["pattern_infinitesimal"][:RANK]
    expected = finite_differences(climate(), warming(), center=True)["pattern"]
    np.testing.assert_allclose(whole, expected, atol=1e-6)


@pytest.mark.parametrize(
    "rearranged",
    [
        lambda change: change.transpose("lon", "time", "lat"),
        lambda change: change.isel(lat=slice(None, None, -1)).rename(lat="latitude"),
        lambda change: change.assign_coords(lon=(change.lon + 180) % 360 - 180).sortby("lon"),
        lambda change: change.isel(time=slice(None, None, -1)),
        lambda change: xr.concat([change, warming(steps=33)[30:]], "time"),
        lambda change: change.rename("difference").to_dataset(),
        lambda change: [change[:9], change[9:]],
        lambda change: change.where(climate().notnull()),
        lambda change: change.values,
    ],
)
def test_a_change_is_matched_by_its_labels(rearranged):
    A = dd.from_timeseries(climate(), infinitesimal=rearranged(warming()))
    expected = warming().values.reshape(30, 40).T
    np.testing.assert_array_equal(A.infinitesimal, np.delete(expected, [3, 17], axis=0))


def test_a_change_may_be_another_variable_of_the_input():
    both = xr.Dataset({"sst": climate(), "warming": warming()})
    A = dd.from_timeseries(both, variable="sst", infinitesimal="warming")
    expected = dd.from_timeseries(climate(), infinitesimal=warming())
    np.testing.assert_array_equal(A.infinitesimal, expected.infinitesimal)
    with pytest.raises(dd.InputError, match="no variable 'Time', and there is no such file"):
        dd.from_timeseries(both, variable="sst", infinitesimal="Time")


def test_each_variable_needs_a_change_of_its_own():
    x = xr.Dataset({"u": climate(), "v": climate(), "du": warming(), "dv": 2 * warming()})
    for change in (["du", "dv"], [x.dv.rename("v"), x.du.rename("u")]):
        A = dd.from_timeseries(x, variable=["u", "v"], infinitesimal=change)
        du, dv = np.split(A.infinitesimal, 2)
        np.testing.assert_array_equal(dv, 2 * du)
    with pytest.raises(dd.InputError, match="pass an array of each name"):
        dd.from_timeseries(x, variable=["u", "v"], infinitesimal=x.du.rename("u"))


@pytest.mark.parametrize("chunks", [None, {"lat": 2}])
def test_one_map_stands_for_all_steps(chunks):
    bias = warming().mean("time")
    x = with_empty_step(climate())
    A = dd.from_timeseries(x, infinitesimal=bias.chunk(chunks) if chunks else bias)
    expected = dd.from_timeseries(x, infinitesimal=bias.broadcast_like(x))
    np.testing.assert_array_equal(A.infinitesimal, expected.infinitesimal)


@pytest.mark.parametrize(
    ("spoilt", "message"),
    [
        (lambda change: change[1:], "29 times from 2000-02-01.*30 times from 2000-01-01"),
        (lambda change: change[0], "drop its time"),
        (lambda change: change.values[1:], "29 steps against 30"),
        (lambda change: change.isel(lon=slice(4)), "its sizes"),
        (lambda change: change.assign_coords(lat=change.lat + 1), "the coordinate 'lat'"),
        (lambda change: change.assign_attrs(units="mK"), "its units, mK against K"),
        (lambda change: change.mean(["lat", "lon"]), "broadcast_like"),
        (lambda change: change.mean("lon"), "its sizes.*broadcast_like"),
        (lambda change: change.groupby("time.month").mean(), "12 times from 1 to 12"),
        (lambda change: 1.0, "broadcast_like"),
        (lambda change: change * 1j, "complex and the field is real"),
        (lambda change: change.where(change.lat < 50), "the change has a gap.*lat = 60"),
        (lambda change: change * np.nan, "the change"),
        (with_empty_step, "the change has a gap.*2000-12-01"),
        (lambda change: change.where(change.lat < 50, np.inf), "the change has an infinite"),
    ],
)
def test_a_change_that_does_not_fit_is_refused(spoilt, message):
    with pytest.raises(dd.InputError, match=message):
        dd.from_timeseries(climate(), infinitesimal=spoilt(warming()))


def test_the_gaps_of_a_change_are_filled_with_those_of_its_field():
    x = with_gaps(climate())
    change = warming()
    change[[6, 20], 1, 2] = np.nan
    filled = change.where(x.notnull()).interpolate_na("time")
    options = {"center": True, "gaps": "interpolate"}
    f = differentiated(dd.from_timeseries(x, infinitesimal=change, **options))
    assert_responds_as(f, finite_differences(x, filled, **options))


def test_a_constant_point_that_the_change_makes_vary_has_no_derivative():
    x = climate()
    x[:, 2, 2] = 271.0
    change = warming()
    with pytest.warns(UserWarning, match="varies at 1 point where the field is constant"):
        f = differentiated(dd.from_timeseries(x, infinitesimal=change, standardize=True))
    change[:, 2, 2] = 0.5
    assert_responds_as(f, finite_differences(x, change, standardize=True))
    dd.from_timeseries(x, infinitesimal=change, standardize=True)


@pytest.mark.parametrize("standardize", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_change_whose_file_is_rewritten_is_noticed(standardize, tmp_path):
    warming().chunk(time=10).to_dataset().to_zarr(tmp_path / "change.zarr")
    A = dd.from_timeseries(
        climate(), infinitesimal=tmp_path / "change.zarr", standardize=standardize
    )
    (2 * warming()).chunk(time=10).to_dataset().to_zarr(tmp_path / "change.zarr", mode="w")
    with pytest.raises(dd.InputError, match="have changed"):
        differentiated(A)


def test_a_change_takes_no_scheme_and_no_update():
    with pytest.raises(dd.InputError, match="scheme"):
        dd.from_timeseries(climate(), infinitesimal=warming(), scheme="forward")
    f = dd.rcdsvd(dd.from_timeseries(climate()[:20], infinitesimal=warming()), rank=RANK)
    with pytest.raises(dd.InputError, match="compute afresh"):
        f.update(climate())


def test_a_change_in_the_place_of_the_time_axis_is_refused():
    x = climate()

    with pytest.raises(dd.InputError, match="as infinitesimal="):
        dd.from_timeseries(x, 0.1 * x)


def test_a_pair_that_is_stacked_is_not_silently_taken_for_a_change(logged):
    x = climate()

    dd.from_timeseries([x, x.copy()])
    assert "as infinitesimal=" not in logged()

    dd.from_timeseries((x, x.copy()))
    assert "as infinitesimal=" in logged()


def test_only_a_time_derivative_names_a_scheme():
    x = climate()

    along_time = dd.cdsvd(dd.from_timeseries(x), rank=1)
    along_change = dd.cdsvd(dd.from_timeseries(x, infinitesimal=x), rank=1)

    assert along_time.to_xarray().attrs["scheme"] == "central"
    assert "scheme" not in along_change.to_xarray().attrs
