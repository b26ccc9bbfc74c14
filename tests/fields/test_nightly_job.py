"""`daskdual svd --update`, run again and again on files that arrive and grow."""

import json

import pytest
import zarr

import daskdual as dd
from tests.support.assertions import assert_close
from tests.support.faults import interrupted
from tests.support.fields import flow
from tests.support.processes import Job
from tests.support.references import parts, product
from tests.support.spectral_fields import record
from tests.support.stores import snapshot

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def deliver(x, directory, start, stop):
    """Write some steps of a field to a file that is named after the first of them."""
    x[start:stop].to_netcdf(directory / f"day{start}.nc")


def nightly_arguments(directory, rank):
    """The arguments of `svd` that bring the result `out` up to date with the delivered files."""
    options = ["--time", "time", "--detrend", "--rank", rank, "--update"]
    return [directory / "day*.nc", directory / "out", *options]


def test_a_nightly_job(cli, tmp_path):
    x = flow().u
    arguments = nightly_arguments(tmp_path, rank=20)

    def run_tonight():
        return json.loads(cli("svd", *arguments, "--json").out)

    deliver(x, tmp_path, start=0, stop=30)
    assert run_tonight()["updates"] == 0

    # Nothing arrives.
    before = snapshot(tmp_path)
    assert run_tonight()["skipped"]
    assert snapshot(tmp_path) == before

    # A file arrives, and then grows.
    deliver(x, tmp_path, start=30, stop=40)
    assert run_tonight()["shape"] == [29, 40]
    deliver(x, tmp_path, start=30, stop=59)
    assert run_tonight()["updates"] == 2
    assert cli("verify", tmp_path / "day*.nc", tmp_path / "out").code == 0

    # The old files are cleared away before the last step arrives.
    for path in tmp_path.glob("day*.nc"):
        path.unlink()
    assert run_tonight()["skipped"]
    deliver(x, tmp_path, start=59, stop=60)
    assert "σ too low by at most" in cli("svd", *arguments).out

    f = dd.open_svd(tmp_path / "out")
    fresh = dd.cdsvd(dd.from_timeseries(x, detrend=True), rank=20)
    assert (f.to_xarray().time == x.time).all()
    assert_close(f.S.standard[:3], fresh.S.standard[:3], tol=0.01)


def test_a_nightly_job_refuses_what_has_changed(cli, tmp_path):
    x = flow().u
    revised = x.copy(data=x + 1)
    svd = ["svd", *nightly_arguments(tmp_path, rank=20), "--json"]
    deliver(x, tmp_path, start=0, stop=30)
    assert cli(*svd).code == 0
    before = snapshot(tmp_path / "out")

    # Another grid.
    deliver(x.assign_coords(lon=x.lon + 1), tmp_path, start=30, stop=40)
    cli(*svd).refused("'lon'")

    # Other options.
    deliver(x, tmp_path, start=30, stop=40)
    cli(*svd, "--standardize").refused("other options", "afresh")
    cli(*svd, "--seed", 1).refused("other options (--seed)")
    cli(*svd, "--overwrite").refused("one of them")

    # Other values in an old file, and in one that has grown.
    deliver(revised, tmp_path, start=0, stop=30)
    cli(*svd).refused("day0.nc has changed", "afresh")
    (tmp_path / "day30.nc").unlink()
    deliver(revised, tmp_path, start=0, stop=40)
    cli(*svd).refused("old steps have changed")

    # A good update that fails as it writes.
    deliver(x, tmp_path, start=0, stop=40)
    with interrupted("writing"):
        assert cli(*svd).code == 1

    assert snapshot(tmp_path / "out") == before


def test_a_store_without_times_that_grows(cli, tmp_path):
    x = flow().u.values
    stored = zarr.create_array(tmp_path / "in", data=x[:40], chunks=(7, 5, 6))
    options = ["--time", 0, "--center", "--rank", 28, "--update"]
    svd = ["svd", tmp_path / "in", tmp_path / "out", *options]
    assert cli(*svd).code == 0

    stored.append(x[40:])
    assert cli(*svd).code == 0

    expected = dd.from_timeseries(x, time=0, center=True)
    assert_close(product(dd.open_svd(tmp_path / "out")), parts(expected), tol=1e-10)
    assert "nothing to do" in cli(*svd).err


@pytest.mark.parametrize("stage", ["TSQR of the new steps", "writing"])
def test_a_kill_leaves_the_old_result_or_the_new_one(stage, cli, tmp_path):
    x = flow().u
    arguments = nightly_arguments(tmp_path, rank=3)
    deliver(x, tmp_path, start=0, stop=30)
    assert cli("svd", *arguments).code == 0
    deliver(x, tmp_path, start=30, stop=40)

    with Job(*arguments) as job:
        job.reach(stage)
        job.process.kill()

    assert dd.open_svd(tmp_path / "out").compute().shape[1] in (30, 40)
    assert cli("svd", *arguments).code == 0
    assert dd.open_svd(tmp_path / "out").shape[1] == 40


def test_the_command_goes_on_from_an_update_in_python(cli, tmp_path):
    x = flow().u
    svd = ["svd", *nightly_arguments(tmp_path, rank=5), "--json"]
    deliver(x, tmp_path, start=0, stop=20)
    assert cli(*svd).code == 0
    updated = dd.open_svd(tmp_path / "out").update(x[20:22])
    updated.to_zarr(tmp_path / "out", overwrite=True)
    deliver(x, tmp_path, start=25, stop=30)

    outcome = cli(*svd)

    assert json.loads(outcome.out)["shape"] == [29, 27]
    assert "is a file missing?" in outcome.err


def test_the_first_update_may_go_into_an_empty_directory(cli, tmp_path):
    record(points=12, steps=20).u.to_netcdf(tmp_path / "u.nc")
    (tmp_path / "out").mkdir()
    options = ["--time", "time", "--rank", 2, "--update"]

    outcome = cli("svd", tmp_path / "u.nc", tmp_path / "out", *options)

    assert outcome.code == 0


def test_an_update_may_name_the_variable_that_was_chosen_before(cli, tmp_path):
    fields = flow()
    arguments = nightly_arguments(tmp_path, rank=3)
    deliver(fields.u, tmp_path, start=0, stop=30)
    cli("svd", *arguments)
    deliver(fields.u, tmp_path, start=30, stop=40)

    cli("svd", *arguments, "--variable", "v").refused("--variable")
    outcome = cli("svd", *arguments, "--variable", "u", "--json")

    assert json.loads(outcome.out)["shape"] == [29, 40]
