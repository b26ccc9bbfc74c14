"""obstore gets ranges and listings from S3 where it can, and s3fs decides all else."""

import logging
import subprocess
import sys
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock

import pytest
from moto.server import ThreadedMotoServer

from daskdual.files import s3_reads
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from tests.support.bucket import serve_bucket

CONTENT = bytes(range(200))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A bucket that holds the same bytes under a plain name and under an awkward one."""
    folder = tmp_path_factory.mktemp("bucket")
    for name in ("x", "x %41"):
        (folder / name).write_bytes(CONTENT)
    with serve_bucket(folder) as bucket:
        yield bucket


@pytest.fixture
def bucket(server):
    """The bucket, with no fault, and with no client of obstore's for it."""
    s3_reads._client.cache_clear()
    server.recover()
    return server


@pytest.fixture(scope="module")
def moto_options():
    """The storage options of a moto server, which can hold objects that mark folders."""
    logging.getLogger("werkzeug").disabled = True
    moto = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    moto.start()
    yield {"endpoint_url": "http://{}:{}".format(*moto.get_host_and_port())}
    moto.stop()


def read(place, start, stop):
    """A range of a file, and how often s3fs was asked for it."""
    place = place.connected()
    with mock.patch.object(place.fs, "cat_file", wraps=place.fs.cat_file) as through_s3fs:
        return bytes(place.read_range(start, stop)), through_s3fs.call_count


@pytest.mark.parametrize(("start", "stop"), [(0, None), (5, 9), (-7, None), (190, 999)])
def test_any_range_comes_without_s3fs(bucket, start, stop):
    place = Location.of(f"{bucket.url}/x", bucket.storage_options)

    assert read(place, start, stop) == (CONTENT[start:stop], 0)


@pytest.mark.parametrize("options", [{}, {"anon": True}])
def test_credentials_may_come_from_the_environment_or_be_absent(bucket, options):
    place = Location.of(f"{bucket.url}/x", {"endpoint_url": bucket.endpoint, **options})

    assert read(place, 5, 9) == (CONTENT[5:9], 0)


@pytest.mark.parametrize(("name", "options"), [("x %41", {}), ("x", {"requester_pays": True})])
def test_what_obstore_might_ask_otherwise_is_left_to_s3fs(bucket, name, options):
    place = Location.of(f"{bucket.url}/{name}", bucket.storage_options | options)

    assert read(place, 5, 9) == (CONTENT[5:9], 1)


def test_s3fs_serves_without_obstore(bucket, monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore.store", None)

    assert read(Location.of(f"{bucket.url}/x", bucket.storage_options), 5, 9) == (CONTENT[5:9], 1)


def test_the_environment_does_not_overrule_the_endpoint(bucket, monkeypatch, tmp_path):
    (tmp_path / "x").write_bytes(CONTENT[::-1])
    with serve_bucket(tmp_path) as elsewhere:
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", elsewhere.endpoint)

        data, _ = read(Location.of(f"{bucket.url}/x", bucket.storage_options), 5, 9)

        assert data == CONTENT[5:9]
        assert not elsewhere.log()


def test_a_new_file_system_follows_the_endpoint_of_the_environment(bucket, monkeypatch, tmp_path):
    (tmp_path / "x").write_bytes(CONTENT[::-1])
    with serve_bucket(tmp_path) as elsewhere:
        for server, content in ((bucket, CONTENT), (elsewhere, CONTENT[::-1])):
            monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
            place = Location.of(f"{server.url}/x", {"anon": True, "skip_instance_cache": True})

            assert read(place, 5, 9) == (content[5:9], 0)


@pytest.mark.parametrize("token", [None, "given"])
def test_the_token_of_the_environment_is_not_sent_with_other_keys(bucket, monkeypatch, token):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "of-another-account")
    tokens = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            tokens.append(self.headers["x-amz-security-token"])
            self.send_error(404)

    with HTTPServer(("127.0.0.1", 0), Handler) as recorder:
        threading.Thread(target=recorder.serve_forever, args=(0.01,), daemon=True).start()
        options = {"endpoint_url": f"http://127.0.0.1:{recorder.server_port}", "token": token}
        with pytest.raises(FileNotFoundError):
            read(Location.of(f"{bucket.url}/x", bucket.storage_options | options), 5, 9)
        recorder.shutdown()

    assert tokens == [token, token]  # obstore's, then that of s3fs


FORK_AND_EXIT = """
import atexit, os, signal
from daskdual.files.location import Location
from daskdual.files.side_by_side import side_by_side

def read(start):
    return Location.of("s3://bucket/x", {options}).read_range(start, start + 1)[0]

read(0)
if not os.fork():
    signal.alarm(30)
    print(read(5), flush=True)
    os._exit(0)
os.wait()
atexit.register(lambda: print(side_by_side(read, [6, 7])))
"""


def test_requests_are_sent_after_a_fork_and_at_exit(bucket):
    program = FORK_AND_EXIT.format(options=bucket.storage_options)

    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=60)

    assert output.splitlines() == ["5", "[6, 7]"]


# obstore's thread is held up just after it has answered, as it may be on a busy machine.
SLOW_LAST_ANSWER = """
import asyncio, atexit, threading, time

def read():
    print(Location.of("s3://bucket/x", {options}).read_range(5, 6)[0])

if {at_exit}:
    atexit.register(read)  # before the import, so it runs after daskdual's handlers

from daskdual.files.location import Location

def wake_and_linger(loop, wake=asyncio.SelectorEventLoop._write_to_self):
    wake(loop)
    if threading.current_thread().name.startswith("Dummy"):
        for _ in range(200):
            time.sleep(0.001)

asyncio.SelectorEventLoop._write_to_self = wake_and_linger
read()
"""


@pytest.mark.parametrize("at_exit", [False, True])
def test_a_program_whose_last_act_is_a_read_does_not_abort(bucket, at_exit):
    program = SLOW_LAST_ANSWER.format(options=bucket.storage_options, at_exit=at_exit)

    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=60)

    assert output.split() == ["5"] * (1 + at_exit)


@pytest.mark.parametrize(("status", "code"), [(404, "NoSuchKey"), (400, "ExpiredToken")])
def test_what_obstore_is_refused_is_asked_again_and_obstore_then_pauses(bucket, status, code):
    place = Location.of(f"{bucket.url}/x", bucket.storage_options)
    bucket.fail(status, code, times=1)

    assert read(place, 5, 9) == (CONTENT[5:9], 1)
    assert read(place, 5, 9) == (CONTENT[5:9], 1)


def test_an_absent_object_does_not_pause_obstore(bucket):
    root = Location.of(bucket.url, bucket.storage_options)

    with pytest.raises(FileNotFoundError):
        read(root / "absent", 5, 9)

    assert read(root / "x", 5, 9) == (CONTENT[5:9], 0)


@pytest.mark.parametrize("keys", [[], ["c/0", "c/1 é+", "x"], ["", "c/", "c/0"]])
def test_both_clients_give_one_listing_and_one_fingerprint(keys, moto_options, monkeypatch):
    root = Location.of(f"s3://{uuid.uuid4().hex}", moto_options)
    root.fs.mkdir(root.path)
    for key in [*(f"a/{key}" for key in keys), "ab/0"]:
        marks_folder = key.endswith("/")
        root.fs.call_s3("put_object", Bucket=root.path, Key=key, Body=b"" if marks_folder else b"1")
    place = root / "a"

    def look():
        return sorted(place.contents()), Origin(files=(place,)).snapshot()

    with mock.patch.object(place.fs, "find", wraps=place.fs.find) as through_s3fs:
        with_obstore = look()
    monkeypatch.setattr(s3_reads, "PLAIN_OPTIONS", set())

    assert look() == with_obstore
    assert through_s3fs.called == ("c/" in keys)
