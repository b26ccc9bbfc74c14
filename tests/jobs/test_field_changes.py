"""The change to a field, as `jvp` and the command take it."""

import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import daskdual as dd
from daskdual.errors import StorageError
from tests.support.changes import RANK, assert_responds_as, climate, finite_differences, warming

OPTIONS = {"weights": "coslat", "detrend": True, "standardize": True}
FLAGS = ["--time", "time", "--weights", "coslat", "--detrend", "--standardize", "--rank", RANK]


def along(A, direction, f=None):
    return dd.jvp(f or dd.cdsvd(A, rank=RANK), A, direction, accuracy=1e-10, max_sweeps=40)


@pytest.mark.parametrize(
    "kind",
    [
        {"infinitesimal": "time", "scheme": "forward"},
        pytest.param({"infinitesimal": "time"}, marks=pytest.mark.slow),
        pytest.param({"infinitesimal": None}, marks=pytest.mark.slow),
        pytest.param({"infinitesimal": climate(seed=5)}, marks=pytest.mark.slow),
    ],
)
def test_jvp_takes_a_change_for_a_stored_result_of_any_kind(kind, tmp_path):
    A = -3 * dd.from_timeseries(climate(), **kind, **OPTIONS)
    dd.cdsvd(A, rank=RANK).to_zarr(tmp_path / "f")
    f = along(A, warming().transpose("lon", "lat", "time"), f=dd.open_svd(tmp_path / "f"))
    steps = slice(A.shape[1])
    expected = finite_differences(climate()[steps], warming()[steps], lambda A: -3 * A, **OPTIONS)
    f.to_zarr(tmp_path / "response")
    assert_responds_as(dd.open_svd(tmp_path / "response"), expected)
    assert f.time_unit is None


def test_jvp_takes_one_change_for_all_the_members_of_an_ensemble():
    x = xr.concat([climate(), climate(seed=2)], "member")
    options = {"time": ("member", "time"), **OPTIONS}
    f = along(dd.from_timeseries(x, infinitesimal=None, **options), warming())
    assert_responds_as(f, finite_differences(x, warming(), **options))


def test_jvp_takes_a_path_and_a_plain_matrix_in_one_list(tmp_path):
    warming().to_netcdf(tmp_path / "change.nc")
    A = dd.from_timeseries(climate(), infinitesimal=warming(), **OPTIONS)
    np.save(tmp_path / "plain.npy", A.infinitesimal)
    labelled, *plain = along(A, [tmp_path / "change.nc", tmp_path / "plain.npy", A.infinitesimal])
    assert_responds_as(labelled, finite_differences(climate(), warming(), **OPTIONS))
    for f in plain:
        np.testing.assert_allclose(f.S.infinitesimal, labelled.S.infinitesimal)
        assert "pattern_infinitesimal" not in f.to_xarray()


@pytest.mark.parametrize("chunks", [None, pytest.param({"lat": 3}, marks=pytest.mark.slow)])
def test_jvp_gives_a_change_the_gaps_of_its_field(chunks):
    x = climate()
    x[5, 1, 1] = np.nan
    options = {"center": True, "gaps": "interpolate"}
    A = dd.from_timeseries(x.chunk(chunks) if chunks else x, **options)
    f = pickle.loads(pickle.dumps(dd.cdsvd(A, rank=RANK).compute()))
    assert_responds_as(along(A, warming(), f=f), finite_differences(x, warming(), **options))
    with pytest.raises(dd.InputError, match="had gaps, and this matrix does not say where"):
        along(A.standard, warming(), f=f)


def test_jvp_needs_the_whole_record_of_a_change_to_a_slice():
    early = dd.from_timeseries(climate(), center=True)[:, :20]
    with pytest.raises(dd.InputError, match=r"longer record.*pass that as the direction"):
        along(early, warming())
    f = along(early, dd.from_timeseries(climate(), infinitesimal=warming(), center=True)[:, :20])
    assert_responds_as(
        f, finite_differences(climate(), warming(), lambda A: A[:, :20], center=True)
    )
    with pytest.raises(dd.InputError, match="prepared otherwise"):
        along(early, dd.from_timeseries(climate(), infinitesimal=warming())[:, :20])


def test_jvp_refuses_a_prepared_change_on_other_rows_or_under_other_weights():
    x = climate().fillna(0)
    A = dd.from_timeseries(x)
    with pytest.raises(dd.InputError, match="differs in the coordinate 'lat'"):
        along(A, dd.from_timeseries(x[:, ::-1], infinitesimal=warming()))
    with pytest.raises(dd.InputError, match="prepared otherwise"):
        along(A, dd.from_timeseries(x, infinitesimal=warming(), weights="coslat"))


OTHER_BASES = {
    "members in another order": lambda x: x[::-1],
    "steps in another order": lambda x: x.isel(time=slice(None, None, -1)),
    "other values": lambda x: x + 0.1 * warming(),
}


@pytest.mark.parametrize("make_other", OTHER_BASES.values(), ids=OTHER_BASES)
def test_jvp_refuses_a_prepared_change_to_another_field(make_other):
    x = xr.concat([climate(), climate(seed=2)], "member")
    options = {"time": ("member", "time"), "center": True}
    A = dd.from_timeseries(x, infinitesimal=None, **options)

    with pytest.raises(dd.InputError, match="other values than the result's"):
        along(A, dd.from_timeseries(make_other(x), infinitesimal=warming(), **options))


def test_jvp_takes_a_prepared_change_to_a_multiple_of_a_stored_result(tmp_path):
    A = -3 * dd.from_timeseries(climate().chunk(lat=3), infinitesimal=None, **OPTIONS)
    dd.rcdsvd(A, rank=RANK, accuracy=1e-10, max_sweeps=40).to_zarr(tmp_path / "f")
    change = -3 * dd.from_timeseries(climate(), infinitesimal=warming(), **OPTIONS)

    f = along(A, change, f=dd.open_svd(tmp_path / "f"))

    assert_responds_as(f, finite_differences(climate(), warming(), lambda A: -3 * A, **OPTIONS))


STATIONS = pd.Index(list("abcdefgh"))
MONTHS = pd.date_range("2000", periods=8, freq="MS")
YEARS = pd.Index(range(1980, 1988))
TABLES = {  # each makes a frame of stations × times, and names its axis of time
    "stations by dates": (lambda x: pd.DataFrame(x, STATIONS, MONTHS), 1),
    "years by stations": (lambda x: pd.DataFrame(x, STATIONS, YEARS).T, 0),
    "periods by numbers": (lambda x: pd.DataFrame(x.T, MONTHS.to_period()), 0),
    "stacked stations": (
        lambda x: pd.DataFrame(x.T, YEARS, pd.MultiIndex.from_product([list("ab"), list("wxyz")])),
        0,
    ),
    "lazy": (lambda x: dask.dataframe.from_pandas(pd.DataFrame(x.T, YEARS, STATIONS), 2), 0),
}
VALUES, STEPS = np.random.default_rng(0).normal(size=(2, 8, 8))


@pytest.mark.parametrize(("make_table", "time"), TABLES.values(), ids=TABLES)
def test_jvp_takes_a_frame_with_the_labels_of_its_field_for_a_change(make_table, time):
    A = dd.from_timeseries(make_table(VALUES), time=time, center=True, standardize=True)

    def singular_values(step):
        moved = scipy.stats.zscore(VALUES + step * STEPS, axis=1)
        return np.linalg.svd(moved, compute_uv=False)[:RANK]

    expected = (singular_values(1e-6) - singular_values(-1e-6)) / 2e-6
    np.testing.assert_allclose(along(A, make_table(STEPS)).S.infinitesimal, expected, atol=1e-7)


@pytest.mark.parametrize("labels", [{}, {"index": STATIONS}, {"columns": MONTHS}])
def test_jvp_takes_a_frame_with_fewer_labels_than_its_field_for_a_matrix(labels):
    days = pd.date_range("2000", periods=8)
    A = dd.from_timeseries(pd.DataFrame(VALUES, STATIONS, days), center=True, standardize=True)

    f = along(A, pd.DataFrame(STEPS, **labels))

    np.testing.assert_allclose(f.S.infinitesimal, along(A, STEPS).S.infinitesimal)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"sst": climate(), "warming": warming()}).to_netcdf("x.nc")
    warming()[:12].to_netcdf("change-1.nc")
    warming()[12:].to_netcdf("change-2.nc")


@pytest.mark.slow
@pytest.mark.parametrize("change", ["warming", "change-*.nc"])
def test_the_command_takes_a_variable_or_files(change, files, cli):
    flags = [*FLAGS, "--variable", "sst", "--infinitesimal", change]
    outcome = cli("svd", "x.nc", "out.zarr", *flags, "--derivative", "--accuracy", "1e-9")
    assert outcome.code == 0, outcome.err
    expected = finite_differences(climate(), warming(), **OPTIONS)
    assert_responds_as(dd.open_svd("out.zarr"), expected)


@pytest.mark.slow
def test_the_command_knows_its_change_again(files, cli):
    reading = ["--variable", "sst", "--infinitesimal", "change-*.nc"]
    command = ["svd", "x.nc", "out.zarr", *FLAGS, *reading, "--skip-existing", "--overwrite"]
    assert cli("plan", "x.nc", *FLAGS, *reading).code == 0
    assert "--derivative" in cli(*command).out
    assert dd.open_svd("out.zarr").form == "compact"
    assert "up to date" in cli(*command).err
    assert cli("verify", "x.nc", "out.zarr", *reading).code == 0
    assert "--infinitesimal" in cli("verify", "x.nc", "out.zarr").err
    assert "afresh" in cli("svd", "x.nc", "out.zarr", *FLAGS, *reading, "--update").err
    (2 * warming()[12:]).to_netcdf("change-2.nc")
    assert "up to date" not in cli(*command).err


@pytest.mark.slow
def test_the_command_resumes_after_both_surveys(files, cli, monkeypatch):
    reading = ["--variable", "sst", "--infinitesimal", "change-*.nc"]
    command = ["svd", "x.nc", "out.zarr", *FLAGS, *reading, "--derivative", "--accuracy", "1e-9"]

    def fail(*args, **options):
        raise StorageError("the disk is gone")

    with monkeypatch.context() as patch:
        patch.setattr("daskdual.jobs.job.write_svd", fail)
        assert "the disk is gone" in cli(*command).err
    assert cli(*command).err.count("the means: taken from the checkpoint") == 2
    assert_responds_as(dd.open_svd("out.zarr"), finite_differences(climate(), warming(), **OPTIONS))


def test_the_command_takes_a_change_in_memory(tmp_path, cli):
    np.savez(tmp_path / "x.npz", sst=climate().values, warming=warming().values)
    reading = ["--time", "0", "--variable", "sst", "--infinitesimal", "warming", "--center"]
    outcome = cli("svd", tmp_path / "x.npz", tmp_path / "out.zarr", *reading, "--rank", RANK)
    assert "--derivative" in outcome.out
    expected = finite_differences(climate(), warming(), center=True)["S_standard"]
    found = dd.open_svd(tmp_path / "out.zarr").S.infinitesimal
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    cli("plan", tmp_path / "x.npz", *reading, "--ordinary", "--rank", RANK).refused("not both")
