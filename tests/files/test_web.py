"""Inputs on a web server of the test's own, on loopback."""

import io
import json
import os
import re
import threading
from functools import partial
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import daskdual as dd
from tests.support.assertions import assert_close
from tests.support.files import SINGLE
from tests.support.matrices import full
from tests.support.references import parts

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "error::DeprecationWarning:daskdual"
)

ALWAYS = 999  # more failures than any test makes requests
FAILING_PATHS = {"chunks": "/c/", "metadata": ""}


class Server(ThreadingHTTPServer):
    """Serves a directory on loopback. A test may turn off its ranges or lists, or have it fail."""

    def __init__(self, directory):
        super().__init__(("127.0.0.1", 0), partial(Handler, directory=directory))
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.serves_ranges = True
        self.lists_directories = True
        self.failures_left = 0
        self.failing_paths = ""
        self.failure_status = None

    def fail(self, status, paths_with, times):
        """Answer with this status so many times, if the path of the request holds this text."""
        self.failure_status = status
        self.failing_paths = paths_with
        self.failures_left = times


class Handler(SimpleHTTPRequestHandler):
    """Answers a request as its `Server` is set to."""

    def log_message(self, *args):
        pass

    def list_directory(self, path):
        if not self.server.lists_directories:
            return self.send_error(HTTPStatus.NOT_FOUND)
        return super().list_directory(path)

    def send_head(self):
        server = self.server
        if server.failures_left and server.failing_paths in self.path:
            server.failures_left -= 1
            return self.send_error(server.failure_status)
        file = Path(self.translate_path(self.path))
        if server.serves_ranges and file.is_file() and self.headers["Range"]:
            return self.send_range(file.read_bytes())
        return super().send_head()

    def send_range(self, content):
        """Send the headers for the range that was asked for, and return its bytes as a file."""
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start = int(first) if first else len(content) - int(last)
        stop = int(last) + 1 if first and last else None
        piece = content[start:stop]
        self.send_response(HTTPStatus.PARTIAL_CONTENT)
        self.send_header("Content-Range", f"bytes {start}-{start + len(piece) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(piece)))
        self.end_headers()
        return io.BytesIO(piece)


@pytest.fixture
def web(tmp_path):
    """A running server of `tmp_path`, whose faults are retried without delay."""
    server = Server(tmp_path)
    serve = partial(server.serve_forever, poll_interval=0.01)
    threading.Thread(target=serve, daemon=True).start()
    with dask.config.set({"daskdual.retry-delay": "1ms"}):
        yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("file_format", SINGLE)
def test_every_format(file_format, web, tmp_path):
    x = full(14, 9).standard
    SINGLE[file_format](tmp_path / "x", x)
    spellings = ["x"] if "zarr" in file_format else ["x", "x?token=abc", "x*"]

    for spelling in spellings:
        A = dd.from_timeseries(f"{web.url}/{spelling}")
        assert_close(A.standard, x, tol=0)


@pytest.mark.parametrize("status", [429, 500, 502, 503, 504])
@pytest.mark.parametrize("failing", FAILING_PATHS.values(), ids=FAILING_PATHS)
def test_a_passing_fault_is_retried_and_a_lasting_one_named(status, failing, web, stored):
    A, _ = stored
    url = f"{web.url}/in.zarr"

    web.fail(status, paths_with=failing, times=3)
    assert_close(parts(dd.open_dual(url)), parts(A), tol=0)

    web.fail(status, paths_with=failing, times=ALWAYS)
    with pytest.raises(dd.RunError, match=f"gave up .* {status}"):
        dd.open_dual(url).compute()


@pytest.mark.parametrize("failing", ["/c/", "standard/zarr.json"])
def test_a_fault_behind_a_cache_is_no_absent_file(failing, web, stored):
    url = f"simplecache::{web.url}/in.zarr"

    web.fail(503, paths_with=failing, times=ALWAYS)
    with pytest.raises(dd.RunError, match="gave up"):
        dd.open_dual(url).compute()

    web.fail(503, paths_with=failing, times=1)
    assert_close(parts(dd.open_dual(url)), parts(stored.matrix), tol=0)


@pytest.mark.parametrize("failing", FAILING_PATHS.values(), ids=FAILING_PATHS)
@pytest.mark.parametrize("status", [401, 403])
def test_denied_is_denied_and_missing_is_missing(status, failing, web, stored):
    web.fail(status, paths_with=failing, times=ALWAYS)
    with pytest.raises(PermissionError, match="denied"):
        dd.open_dual(f"{web.url}/in.zarr").compute()

    web.failures_left = 0
    with pytest.raises(dd.PathNotFoundError, match="does not exist"):
        dd.open_dual(f"{web.url}/other.zarr")


@pytest.mark.parametrize(
    ("file_format", "columns"),
    [("npy", 90_000), ("netcdf classic", 90_000), ("hdf5", 90_000), ("zarr 3, sharded", 90)],
)
def test_a_server_without_ranges_is_named(file_format, columns, web, tmp_path):
    SINGLE[file_format](tmp_path / "x", full(14, columns).standard)
    web.serves_ranges = False

    with pytest.raises(dd.InputError, match="does not support range requests"):
        dd.from_timeseries(f"{web.url}/x")


def save_ramp(path, zarr_format, consolidated):
    """Store the variable v, which rises at the rate 1 over four uneven times."""
    times = np.array([0, 1, 5, 7.0])
    ramp = xr.DataArray([times], coords={"time": times}, dims=("site", "time"), name="v")
    ramp.to_zarr(path, zarr_format=zarr_format, consolidated=consolidated)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_consolidated_store_that_the_server_does_not_list_keeps_its_times(
    zarr_format, web, tmp_path
):
    save_ramp(tmp_path / "x", zarr_format, consolidated=True)
    web.lists_directories = False

    A = dd.from_timeseries(f"{web.url}/x")

    assert_close(A.infinitesimal, np.ones((1, 4)), tol=1e-15)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_that_nothing_lists_needs_its_variable_and_keeps_its_times(
    zarr_format, web, tmp_path
):
    save_ramp(tmp_path / "x", zarr_format, consolidated=False)
    web.lists_directories = False

    with pytest.raises(dd.InputError, match="does not list"):
        dd.from_timeseries(f"{web.url}/x")
    A = dd.from_timeseries(f"{web.url}/x", variable="v")

    assert_close(A.infinitesimal, np.ones((1, 4)), tol=1e-15)


def test_only_what_shows_its_changes_is_skipped(web, stored, cli, tmp_path):
    def decompose(url):
        options = ["--rank", 2, "--overwrite", "--skip-existing", "--json"]
        return cli("svd", url, tmp_path / "out", *options)

    def was_skipped(outcome):
        return json.loads(outcome.out)["skipped"]

    A, _ = stored
    np.savez(tmp_path / "in.npz", A_s=A.standard, A_i=A.infinitesimal)
    first_day = f"{web.url}/in.npz?day=1&token=hunter22"
    with_another_token = f"{web.url}/in.npz?day=1&token=b"
    second_day = f"{web.url}/in.npz?day=2"

    # A file is known by its time and its query, but not by a token.
    assert was_skipped(decompose(first_day)) is False
    assert was_skipped(decompose(with_another_token)) is True
    assert was_skipped(decompose(second_day)) is False
    os.utime(tmp_path / "in.npz", times=(0, 10**9))
    assert not was_skipped(decompose(second_day))

    # A served store and a cached file do not show their changes.
    reasons = {f"{web.url}/in.zarr": "web server", f"simplecache::{first_day}": "cache"}
    for url, reason in reasons.items():
        decompose(url)
        again = decompose(url)
        assert not was_skipped(again)
        assert re.search(f"computing afresh.*{reason}", again.err)

    # The last of these runs had the token.
    assert "hunter22" not in again.out
    assert "hunter22" not in again.err
    assert "hunter22" not in (tmp_path / "out/zarr.json").read_text()


@pytest.mark.parametrize("status", [401, 405, 500])
def test_a_file_is_read_whatever_the_server_says_of_paths_under_it(status, web, tmp_path):
    x = full(14, 9).standard
    SINGLE["npy"](tmp_path / "x", x)
    web.fail(status, paths_with="/x/", times=ALWAYS)

    A = dd.from_timeseries(f"{web.url}/x")

    assert_close(A.standard, x, tol=0)
