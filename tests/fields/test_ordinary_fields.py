"""A field without an ε part, whose steps may be any samples, against NumPy."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskdual as dd
from tests.support.ensembles import days, ensemble, stacked, without_fit

SHUFFLED = np.random.default_rng(0).permutation(14)
LABELS = {
    "shuffled dates": ensemble().time.values[SHUFFLED],
    "repeated dates": ensemble().time.values[np.arange(14) // 2],
    "a missing date": np.where(SHUFFLED == 3, np.datetime64("NaT", "s"), ensemble().time.values),
    "one number": np.zeros(14),
    "missing numbers": np.where(SHUFFLED < 3, np.nan, SHUFFLED),
    "words": [f"model {number}" for number in SHUFFLED],
    "repeated words": ["wet", "dry"] * 7,
}


def record():
    return ensemble().isel(member=0, drop=True)


def ordinary(x, **options):
    return dd.from_timeseries(x, time="time", infinitesimal=None, **options)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_samples_with_any_labels_are_decomposed_stored_and_updated(labels, tmp_path):
    x = record().assign_coords(time=labels)[:, :2, :2]
    dd.cdsvd(ordinary(x[:9], center=True)).to_zarr(tmp_path / "modes")
    assert not list((tmp_path / "modes").glob("*infinitesimal"))
    first = dd.open_svd(tmp_path / "modes").compute()
    for added in x[9:], x:
        f = first.update(added)
        assert_allclose(f.S.standard, np.linalg.svdvals(without_fit(stacked(x))))
    assert f.time_unit is None
    xr.testing.assert_allclose(f.to_field(), x)
    assert_allclose(f.transform(x[::-1]), (f.V.standard * f.S.standard)[::-1], atol=1e-10)


@pytest.mark.parametrize("labels", ["shuffled dates", "repeated dates", "words"])
def test_samples_without_an_order_all_count_for_norths_rule(labels):
    f = dd.rcdsvd(ordinary(record().assign_coords(time=LABELS[labels])), 2)
    assert (f.to_xarray().effective_steps == 14).all()


@pytest.mark.parametrize("steps", [1, 2])
def test_one_or_two_steps_are_enough(steps):
    x = record()[:steps]
    f = dd.cdsvd(ordinary(x))
    assert_allclose(f.S.standard, np.linalg.svdvals(stacked(x)))
    xr.testing.assert_allclose(f.to_field(), x)


@pytest.mark.parametrize("options", [{"detrend": True}, {"anomalies": "season"}, {}])
def test_shuffling_dated_samples_only_shuffles_the_columns(options):
    x = record()
    x[4, 0, 0] = np.nan
    in_order = dd.from_timeseries(x, gaps="interpolate", **options)
    shuffled = ordinary(x[SHUFFLED], gaps="interpolate", **options)
    assert_allclose(shuffled.standard, in_order.standard[:, SHUFFLED], atol=1e-12)


def test_a_slice_of_shuffled_samples_keeps_their_trend():
    x = record()[SHUFFLED]
    A = ordinary(x, detrend=True)
    assert_allclose(A.standard, without_fit(stacked(x), days(x)), atol=1e-12)
    xr.testing.assert_allclose(dd.cdsvd(A[:, 3::2]).to_field(), x[3::2])


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        ("words", {"detrend": True}, "go by the times"),
        ("a missing date", {"detrend": True}, "go by the times"),
        ("one number", {"detrend": True}, "go by the times"),
        ("words", {"anomalies": "month"}, "need dates"),
        ("repeated dates", {"gaps": "interpolate"}, "times that repeat"),
        ("shuffled dates", {"max_step": 40}, "run backwards"),
        ("shuffled dates", {"scheme": "forward"}, "leave it out"),
    ],
)
def test_an_option_that_needs_times_says_so(labels, options, words):
    with pytest.raises(dd.InputError, match=words):
        ordinary(record().assign_coords(time=LABELS[labels]), **options)


def test_a_trend_does_not_count_samples_that_have_dates_beside_them():
    x = record()[SHUFFLED].rename(time="date").swap_dims(date="sample")
    with pytest.raises(dd.InputError, match="pass --time date"):
        dd.from_timeseries(x, time="sample", infinitesimal=None, detrend=True)


def test_an_update_refuses_a_sample_that_the_result_has():
    x = record()[SHUFFLED]
    with pytest.raises(dd.InputError, match="already"):
        dd.cdsvd(ordinary(x[:9])).update(x[7:])


def test_waves_say_that_they_need_the_time_derivative():
    with pytest.raises(dd.InputError, match="waves need the time derivative"):
        dd.find_waves(dd.cdsvd(ordinary(record())), window=("2001", None))


def test_nothing_is_read_for_a_lift():
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    x = record().chunk()
    x = x.copy(data=x.data.map_blocks(read, meta=x.data._meta))
    counts = {}
    with dask.config.set({"daskdual.decoded-copy": False, "scheduler": "sync"}):
        for infinitesimal in "time", None:
            A = dd.from_timeseries(x, infinitesimal=infinitesimal)
            reads.clear()
            dd.rcdsvd(A, rank=2, oversampling=2, power_iterations=0)
            counts[infinitesimal] = sum(reads) / x.size
    assert counts[None] == counts["time"] - 1


@pytest.mark.slow
def test_the_command_decomposes_updates_and_verifies_files_of_samples(cli, tmp_path):
    x = record().assign_coords(time=LABELS["words"]).rename(time="model")[:, :2, :2]
    x[:9].to_netcdf(tmp_path / "a.nc")
    output = tmp_path / "modes.zarr"
    line = ("svd", tmp_path / "*.nc", output, "--time", "model", "--center", "--rank", 4)
    assert cli(*line, "--ordinary").code == 0
    assert json.loads(cli(*line, "--ordinary", "--skip-existing", "--json").out)["skipped"]
    cli(*line, "--ordinary", "--infinitesimal", tmp_path / "a.nc").refused("not both")
    cli(*line, "--update").refused("--ordinary")
    x[9:].to_netcdf(tmp_path / "b.nc")
    assert cli(*line, "--ordinary", "--update").code == 0
    f = dd.open_svd(output)
    assert_allclose(f.S.standard, np.linalg.svdvals(without_fit(stacked(x))))
    assert cli("verify", tmp_path / "*.nc", output).code == 0
    assert cli("info", output).code == 0
    cli("waves", output).refused("waves need the time derivative")
