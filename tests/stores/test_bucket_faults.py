"""Jobs on a bucket that fails for a while, that may not be listed, or that knows no conditions."""

import datetime
import json
import shutil
from unittest import mock

import icechunk
import numpy as np
import obstore
import pytest
import xarray as xr
import zarr

import daskdual as dd
from daskdual.engine.passes.panels import Panels
from daskdual.errors import AccessError, StorageError
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.stores import locks
from daskdual.stores.output import Output
from tests.support.assertions import assert_close, assert_same_factors
from tests.support.faults import interrupted
from tests.support.files import SINGLE
from tests.support.matrices import full
from tests.support.stores import names_in

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

EXPIRED = (400, "ExpiredToken")
UNAVAILABLE = (503, "ServiceUnavailable")
DENIED = (403, "AccessDenied")
OUTPUT = "s3://bucket/out"


@pytest.fixture
def options(served):
    """Storage options under which botocore leaves every retry to daskdual."""
    return served.storage_options | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}


@pytest.fixture
def f():
    return dd.ccdsvd(full(9, 6), rank=2)


@pytest.fixture
def command(served, options, cli):
    """A function that runs a job from the bucket into the bucket."""
    full(40, 9).to_zarr(served.folder / "in", chunks=(20, 9))
    flags = ("--rank", 3, "--power-iterations", 1, "--storage-options", json.dumps(options))
    return lambda: cli("svd", "s3://bucket/in", OUTPUT, *flags)


def assert_resumes(served, command):
    """Assert that the same command now succeeds from its checkpoint, and leaves nothing behind."""
    served.recover()
    outcome = command()
    assert outcome.code == 0, outcome.err
    assert "taken from the checkpoint" in outcome.err
    expected = dd.rccdsvd(full(40, 9), rank=3, power_iterations=1)
    assert_same_factors(dd.open_svd(served.folder / "out"), expected)
    assert names_in(served.folder) == ["in", "out"]


@pytest.mark.half_slow
@pytest.mark.parametrize("name", ["netcdf 4", "npz, compressed", "zarr 3, sharded"])
def test_any_request_of_a_read_may_fail(name, served, options):
    x = full(14, 9).standard
    SINGLE[name](served.folder / "x", x)

    def read():
        return np.asarray(dd.from_timeseries("s3://bucket/x", storage_options=options).standard)

    read()
    for position in range(len(served.log())):
        served.fail(*UNAVAILABLE, after=position, times=1)
        assert_close(read(), x, tol=0)
    for position in (0, 2, 4):
        served.fail(*EXPIRED, after=position)
        with pytest.raises(StorageError, match="expired"):
            read()


@pytest.mark.parametrize(
    "moment",
    [
        pytest.param(
            {"method": "PUT", "key": "manifest", "after": 1},
            id="checkpoint",
            marks=pytest.mark.slow,
        ),
        pytest.param({"method": "PUT", "key": "^out/V_standard/c"}, id="publishing"),
    ],
)
def test_a_token_that_expires_in_mid_job_means_run_again(moment, served, command):
    served.fail(*EXPIRED, **moment)

    command().refused("expired", "run again", code=1)

    assert_resumes(served, command)


def test_a_checkpoint_that_cannot_be_read_for_now_is_not_damaged(served, command):
    with interrupted("lift"):
        command()
    served.fail(*EXPIRED, key="manifest")

    command().refused("expired", code=1)

    assert_resumes(served, command)


@pytest.mark.slow
def test_an_input_that_cannot_be_identified_for_now_has_not_changed(served, command):
    snapshot = Origin.snapshot
    counting_passes = mock.patch.object(
        Panels, "run_pass", autospec=True, side_effect=Panels.run_pass
    )

    def expiring(origin):
        if passes.called:
            served.fail(*EXPIRED, key="^in/")
        return snapshot(origin)

    with counting_passes as passes, mock.patch.object(Origin, "snapshot", expiring):
        command().refused("expired", code=1)  # after its last pass
        served.recover()
        command().refused("expired", code=1)  # before its first

    assert_resumes(served, command)


@pytest.mark.slow
def test_the_answer_to_any_request_of_a_job_may_be_lost(served, command):
    command()
    expected = dd.open_svd(served.folder / "out").compute()

    for position in range(0, len(served.log()), 13):
        shutil.rmtree(served.folder / "out")
        served.fail(500, "InternalError", after=position, times=1, applied=True)
        outcome = command()
        assert outcome.code == 0, outcome.err
        assert_same_factors(dd.open_svd(served.folder / "out"), expected)
        assert names_in(served.folder) == ["in", "out"]


def test_a_token_that_expires_after_one_read_of_a_small_chunk_leaves_that_pass(
    served, options, tmp_path
):
    full(300, 100).to_zarr(served.folder / "in")
    A = dd.open_dual("s3://bucket/in", storage_options=options)
    served.fail(*EXPIRED, key="^in/standard/c/", after=1)

    with pytest.raises(StorageError, match="renew them"):
        dd.rccdsvd(A, rank=3, power_iterations=3, checkpoint=tmp_path)
    assert list(tmp_path.glob("*/manifest.json"))


def test_a_plain_denial_of_what_was_readable_means_run_again(served, options, tmp_path):
    full(40, 9).to_zarr(served.folder / "in")
    A = dd.open_dual("s3://bucket/in", storage_options=options)
    served.reset()
    dd.rccdsvd(A, rank=3, power_iterations=3)
    served.fail(*DENIED, after=len(served.log()) - 3)

    with pytest.raises(StorageError, match="may have expired"):
        dd.rccdsvd(A, rank=3, power_iterations=3, checkpoint=tmp_path)
    assert list(tmp_path.glob("*/manifest.json"))


def test_the_chunks_of_an_archive_that_is_gone_are_no_fill_values(served, options, stored):
    shutil.make_archive(served.folder / "in", format="zip", root_dir=stored.path)
    A = dd.open_dual("s3://bucket/in.zip", storage_options=options)
    (served.folder / "in.zip").unlink()

    with pytest.raises(StorageError, match="is gone"):
        A.compute()


def obstore_array(served, x):
    backoff = dict.fromkeys(("init_backoff", "max_backoff"), datetime.timedelta(0)) | {"base": 2}
    retries = {"max_retries": 0, "retry_timeout": datetime.timedelta(0), "backoff": backoff}
    zarr.create_array(served.folder / "x", data=x)
    store = obstore.store.S3Store(**served.obstore_options, retry_config=retries)
    return zarr.open_array(zarr.storage.ObjectStore(store, read_only=True), path="x", mode="r")


def icechunk_array(served, x):
    storage = icechunk.s3_storage(
        bucket=served.name,
        prefix="x",
        endpoint_url=served.endpoint,
        allow_http=True,
        force_path_style=True,
        region="us-east-1",
        access_key_id="dummy",
        secret_access_key="dummy",
    )
    repository = icechunk.Repository.create(storage)
    session = repository.writable_session("main")
    zarr.create_array(session.store, name="x", data=x)
    session.commit("x")
    return zarr.open_array(repository.readonly_session("main").store, path="x", mode="r")


@pytest.mark.parametrize("open_array", [obstore_array, icechunk_array])
def test_the_faults_of_a_store_that_the_user_has_opened(open_array, served):
    x = full(40, 9).standard
    array = open_array(served, x)
    A = dd.DualArray(array, array)
    chunks = {"method": "GET", "key": "/c/|/chunks/"}
    busy = (599, "Busy")  # which Icechunk does not retry itself, as it does a 503 for half a minute
    errors = {EXPIRED: StorageError, busy: StorageError, DENIED: AccessError}

    for fault, error in errors.items():
        served.fail(*fault, **chunks)
        with pytest.raises(error):
            dd.rccdsvd(A, rank=3)
    served.fail(*busy, **chunks, times=1)
    assert_same_factors(dd.rccdsvd(A, rank=3), dd.rccdsvd(dd.DualArray(x, x), rank=3))


@pytest.mark.parametrize(
    "retried_by", [pytest.param("botocore", marks=pytest.mark.slow), "daskdual"]
)
@pytest.mark.parametrize(
    ("method", "key"), [("PUT", "/lock"), ("PUT", "^out/zarr.json"), ("DELETE", "unfinished")]
)
def test_a_lost_answer_to_a_write_does_no_harm(method, key, retried_by, served, options, f):
    if retried_by == "botocore":
        options = served.storage_options
    served.fail(500, "InternalError", method=method, key=key, times=1, applied=True)

    f.to_zarr(OUTPUT, storage_options=options)

    assert_same_factors(dd.open_svd(served.folder / "out"), f, tol=0)
    assert names_in(served.folder) == ["out"]


@pytest.mark.parametrize("conditions", ["refused", "ignored"])
def test_without_conditional_writes_a_run_warns_and_a_live_one_is_still_respected(
    conditions, served, options, f, logged, monkeypatch
):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.1)
    if conditions == "refused":
        served.configure(conditional=False)
    else:
        fs = Location.of(OUTPUT, options).fs
        pipe_file = fs.pipe_file
        monkeypatch.setattr(fs, "pipe_file", lambda path, data, **_: pipe_file(path, data))
    other_run = Output(Location.of(OUTPUT, options), kind="result", overwrite=False)

    with other_run.claimed(), pytest.raises(dd.RunError, match="another run"):
        f.to_zarr(OUTPUT, storage_options=options)
    f.to_zarr(OUTPUT, storage_options=options)

    assert "has no conditional writes" in logged()
    assert_same_factors(dd.open_svd(served.folder / "out"), f, tol=0)


def test_a_replacement_that_was_cut_short_still_needs_overwrite(served, options, f, logged):
    served.fail(*UNAVAILABLE, method="PUT", key="^out/S_standard")
    with pytest.raises(StorageError):
        f.to_zarr(OUTPUT, overwrite=True, storage_options=options)
    served.recover()

    with pytest.raises(dd.OutputExistsError):
        f.to_zarr(OUTPUT, storage_options=options)
    assert "conditional" not in logged()


def forbid_listing(served):
    """Deny listings and absent keys, as S3 does to those who may only get objects."""
    files = [path for path in served.folder.rglob("*") if path.is_file()]
    keys = "|".join(str(path.relative_to(served.folder)) for path in files)
    served.fail(*DENIED, key=f"^(?!({keys})$)")


@pytest.mark.parametrize("name", ["npy", "netcdf 4", "zarr 2", "zarr 3, sharded"])
def test_an_input_is_read_without_listing(name, served, options, logged):
    x = full(14, 9).standard
    SINGLE[name](served.folder / "x", x)
    forbid_listing(served)

    variable = None if name == "npy" else "x"
    A = dd.from_timeseries("s3://bucket/x", variable=variable, storage_options=options)

    assert_close(dd.rcdsvd(A, rank=3).S.standard, np.linalg.svd(x)[1][:3], tol=1e-10)
    assert ("a change to it would not show" in logged()) == ("zarr" in name)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_without_listing_labels_are_found_and_an_absent_chunk_is_no_fill_value(
    zarr_format, served, options
):
    times = np.array([0, 1, 5, 7.0])
    ramp = xr.DataArray([times], coords={"time": times}, dims=("site", "time"), name="v")
    ramp.to_zarr(served.folder / "x", zarr_format=zarr_format, consolidated=True)
    forbid_listing(served)

    for url in ("s3://bucket/x", "s3://bucket/x/v"):
        A = dd.from_timeseries(url, storage_options=options)
        assert_close(A.infinitesimal, np.ones((1, 4)), tol=1e-15)

    (served.folder / "x/v" / ("0.0" if zarr_format == 2 else "c/0/0")).unlink()
    forbid_listing(served)
    with pytest.raises(AccessError, match="may not be listed"):
        dd.from_timeseries("s3://bucket/x", storage_options=options)


def test_denied_attributes_are_not_taken_for_absent_in_a_bucket_that_lists(served, options):
    attributes = {"scale_factor": 2}
    zarr.create_array(served.folder / "x", data=np.eye(3), zarr_format=2, attributes=attributes)
    served.fail(*DENIED, key=".zattrs")

    with pytest.raises(AccessError):
        dd.from_timeseries("s3://bucket/x", storage_options=options)


def test_a_result_is_read_without_listing(served, options, f):
    f.to_zarr(served.folder / "out")
    forbid_listing(served)

    assert_same_factors(dd.open_svd(OUTPUT, storage_options=options), f, tol=0)
