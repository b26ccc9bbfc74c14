"""The settings of every test, and the fixtures that many share."""

import collections
import io
import itertools
import logging
import os
from pathlib import Path
from typing import NamedTuple

import dask
import hypothesis
import pytest
from distributed import Client
from threadpoolctl import threadpool_limits
from typer.testing import CliRunner

import daskdual as dd
from daskdual.cli import app
from daskdual.cli.cluster import local_cluster
from tests.support.commands import Outcome
from tests.support.manual import write_example_files
from tests.support.matrices import low_rank

CLUSTER_FLAGS = {"--workers", "--memory-limit", "--scheduler", "--scheduler-file"}

# No test may look for real credentials, here or in a worker.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy"
)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave half the cases of each `half_slow` test to `make test-slow`."""
    counters = collections.defaultdict(itertools.count)
    for item in items:
        if item.get_closest_marker("half_slow"):
            number = next(counters[item.function])
            # By the parity of its bits, since every second case might be all those of one dtype.
            if number.bit_count() % 2:
                item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Tests run side by side, and spinning BLAS threads would slow them several times over."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def no_threads():
    """Run tasks in the test's own thread, which is faster for tiny ones."""
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture
def small_tiles():
    """Merge no chunks, so that small matrices have many panels."""
    with dask.config.set({"daskdual.tile-size": 64}):
        yield


@pytest.fixture
def logged(monkeypatch):
    """A function that gives what daskdual has logged. `caplog` misses it after any command."""
    stream = io.StringIO()
    handler = logging.StreamHandler(stream)
    monkeypatch.setattr(logging.getLogger("daskdual"), "handlers", [handler])
    return stream.getvalue


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes of one thread and 1 GiB, which all tests share."""
    environment = dict(os.environ)
    with local_cluster(2, "1GiB") as cluster:
        os.environ.clear()  # the nannies have written their thread limits here
        os.environ.update(environment)
        yield cluster


@pytest.fixture
def client(cluster):
    """A client of the shared cluster, as the active scheduler."""
    with Client(cluster) as client:
        yield client


class Stored(NamedTuple):
    """A matrix, and the path of its store."""

    matrix: dd.DualArray
    path: Path


@pytest.fixture
def stored(tmp_path):
    """A 120 × 30 matrix of rank 4, stored as in.zarr in chunks of 25 rows."""
    A = low_rank(120, 30, 4)
    path = tmp_path / "in.zarr"
    A.to_zarr(path, chunks=(25, 30))
    return Stored(A, path)


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """A current directory with the files that the manual and the command's help speak of."""
    monkeypatch.chdir(tmp_path)
    write_example_files()


@pytest.fixture
def cli(cluster):
    """A function that runs a command in this process, on the shared cluster unless told where."""

    def run(*args):
        args = list(map(str, args))
        needs_cluster = args[0] in ("svd", "verify")
        if needs_cluster and CLUSTER_FLAGS.isdisjoint(args):
            args += ["--scheduler", cluster.scheduler_address]
        result = CliRunner().invoke(app, args, catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run
