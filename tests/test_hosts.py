"""Many hosts that share nothing but S3, by `make test-hosts`."""

import re
import time
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import psutil
import pytest
import zarr

import daskdual as dd
from tests.support.assertions import assert_same_factors
from tests.support.hosts import Network
from tests.support.matrices import with_spectrum
from tests.support.processes import until
from tests.support.tables import table

pytestmark = pytest.mark.hosts

BUCKET = "s3://shared"
COLUMNS = 400
RANK = 5
OVERSAMPLING = 5
OPTIONS = ("--rank", RANK, "--oversampling", OVERSAMPLING, "--form", "compact")
BYTES_PER_ENTRY = 8
TILES_PER_PANEL = 4
FEW_ROWS = 16_000
MANY_ROWS = 64_000
WORKER_COUNTS = (2, 4, 8, 16)
# Three passes each send a panel's summary once at most, and W to each worker.
MOST_SKETCHES_PER_PANEL = 6


@pytest.fixture
def work_stealing():
    """Dask's default, which a test may override with a parameter of this name."""
    return True


@pytest.fixture
def network(tmp_path, work_stealing):
    """A network with an empty bucket, and no workers yet."""
    with Network(tmp_path, work_stealing=work_stealing) as network:
        call_s3(network, f"mkdir({BUCKET!r})")
        yield network


def call_s3(network, call):
    """Call a method of the S3 file system, from the client's host."""
    network.client.run(f"import s3fs\ns3fs.S3FileSystem().{call}")


def upload(network, path):
    """Copy a local store into the bucket, under its own name."""
    call_s3(network, f"put({str(path)!r}, '{BUCKET}/{path.name}', recursive=True)")


def download_result(network, path):
    """Copy the result out of the bucket, and open it."""
    call_s3(network, f"get('{BUCKET}/out', {str(path)!r}, recursive=True)")
    return dd.open_svd(path)


def upload_matrix(network, path, *, rows, panels):
    """Put a matrix into the bucket, in one chunk for each panel, and return it."""
    A = with_spectrum(rows, COLUMNS, values=0.8 ** np.arange(60))
    A.to_zarr(path, chunks=(rows // panels, COLUMNS))
    upload(network, path)
    return A


def tile_size_for(*, rows, panels):
    """The tile size at which a matrix is cut into so many panels."""
    return rows // panels * COLUMNS * BYTES_PER_ENTRY // TILES_PER_PANEL


@contextmanager
def running_job(network, name, *options, tile_size):
    """Start `daskdual svd` on a store in the bucket, and yield the path of its log.

    Leaving the context waits for the job, and asserts that it succeeds.
    """
    log = network.disk.with_name("job")
    line = ["-m", "daskdual", "svd", f"{BUCKET}/{name}", f"{BUCKET}/out", "--overwrite"]
    line += ["--scheduler", network.url, *options]
    env = {"DASK_DASKDUAL__TILE_SIZE": str(tile_size)}
    with log.open("w") as file:
        job = network.client.start(*line, env=env, log=file)
        yield log
        assert job.wait(timeout=600) == 0, log.read_text()


def disturb(network, log, *, stage):
    """In the middle of a pass, cut one host off, kill another, and add a third. Return that one."""
    until(lambda: stage in log.read_text(), seconds=300)
    cut, killed = network.workers[:2]
    received_before = {host: host.traffic().received for host in (cut, killed)}

    def has_begun_to_read(host):
        return host.traffic().received - received_before[host] > 10**5

    until(lambda: has_begun_to_read(cut) and has_begun_to_read(killed))
    cut.cut_off()
    killed.process.kill()
    assert not re.search(f"{stage}.*done", log.read_text()), "the pass was over"
    return network.add_worker()


@pytest.mark.parametrize(
    ("mode", "stage"), [("--checkpoint", "pass 2"), ("--no-checkpoint", "pass 3")]
)
def test_a_matrix_survives_a_partition_a_death_and_a_newcomer(mode, stage, network, tmp_path):
    # When the newcomer joins the last pass, nothing may be left but the panels of the host that is
    # cut off. Dask deals those out to the seven idle workers in no fixed order. So each host must
    # hold well over seven panels, or it is a matter of luck whether the newcomer gets one.
    size = {"rows": 64_000, "panels": 128}
    A = upload_matrix(network, tmp_path / "in", **size)
    expected = dd.rcdsvd(A, rank=RANK, oversampling=OVERSAMPLING, power_iterations=1)
    network.grow_to(8)
    options = (*OPTIONS, "--power-iterations", 1, mode)

    with running_job(network, "in", *options, tile_size=tile_size_for(**size)) as log:
        newcomer = disturb(network, log, stage=stage)

    assert_same_factors(download_result(network, tmp_path / "out"), expected)
    assert newcomer.traffic().received > 10**6, "the newcomer did no work"  # a panel has 1.6 MB


@pytest.mark.parametrize("mode", ["--checkpoint", "--no-checkpoint"])
def test_so_does_a_field_of_frames_that_the_workers_add_up_in_place(mode, network, tmp_path):
    anomalies = with_spectrum(60 * 90, 1_280, values=1e3 / np.arange(1, 61)).standard
    frames = 280 + anomalies.T.reshape(-1, 60, 90)
    frames[:, 10:30, 20:50] = np.nan
    expected = dd.cdsvd(dd.from_timeseries(frames, time=0, center=True), rank=RANK)
    zarr.create_array(tmp_path / "in", data=frames, chunks=(5, 60, 90))
    upload(network, tmp_path / "in")
    network.grow_to(8)
    options = (*OPTIONS, "--time", 0, "--center", "--accuracy", 1e-11, "--max-sweeps", 20)

    with running_job(network, "in", *options, "--no-copy", mode, tile_size=500_000) as log:
        disturb(network, log, stage="pass 2")

    assert "second read" not in log.read_text()
    assert_same_factors(download_result(network, tmp_path / "out"), expected)


class Usage(NamedTuple):
    """What a network has used: bytes on three of its ways, and two kinds of time."""

    between_workers: int
    at_scheduler: int
    from_storage: int
    scheduler_cpu_seconds: float
    seconds: float

    @classmethod
    def so_far(cls, network):
        cpu_times = psutil.Process(network.scheduler.process.pid).cpu_times()
        return cls(
            between_workers=network.between_workers(),
            at_scheduler=sum(network.scheduler.traffic()),
            from_storage=network.storage.traffic().sent,
            scheduler_cpu_seconds=cpu_times.user + cpu_times.system,
            seconds=time.monotonic(),
        )

    def since(self, earlier):
        return Usage(*np.subtract(self, earlier))


def measure_traffic(network, tmp_path):
    """Run a job for each count of workers and of rows, and print what each used.

    Return the traffic between workers by those two counts, in n × ℓ matrices for each panel.
    """
    panels = 64
    sketch_bytes = COLUMNS * (RANK + OVERSAMPLING) * BYTES_PER_ENTRY
    options = (*OPTIONS, "--power-iterations", 1)
    for rows in (FEW_ROWS, MANY_ROWS):
        upload_matrix(network, tmp_path / str(rows), rows=rows, panels=panels)

    sketches_per_panel = {}
    report = []
    for count in WORKER_COUNTS:
        network.grow_to(count)
        for rows in (FEW_ROWS, MANY_ROWS):
            tile_size = tile_size_for(rows=rows, panels=panels)
            before = Usage.so_far(network)
            with running_job(network, str(rows), *options, tile_size=tile_size):
                pass
            used = Usage.so_far(network).since(before)
            sketches_per_panel[count, rows] = used.between_workers / (panels * sketch_bytes)
            report.append(
                {
                    "workers": count,
                    "MB of data": f"{2 * rows * COLUMNS * BYTES_PER_ENTRY / 1e6:.0f}",
                    "MB between workers": f"{used.between_workers / 1e6:.1f}",
                    "MB at the scheduler": f"{used.at_scheduler / 1e6:.1f}",
                    "MB from S3": f"{used.from_storage / 1e6:.1f}",
                    "n × ℓ a panel": f"{sketches_per_panel[count, rows]:.1f}",
                    "scheduler's CPU seconds": f"{used.scheduler_cpu_seconds:.1f}",
                    "seconds": f"{used.seconds:.1f}",
                }
            )
    table(header=list(report[0]), rows=[line.values() for line in report])
    return sketches_per_panel


def test_a_panel_costs_a_few_sketches_of_traffic_between_workers(network, tmp_path):
    sketches_per_panel = measure_traffic(network, tmp_path)

    assert max(sketches_per_panel.values()) < MOST_SKETCHES_PER_PANEL


# Dask steals long tasks more often, and each then sends its summary and its Q to another worker.
@pytest.mark.parametrize("work_stealing", [False])
def test_traffic_between_workers_follows_the_sketch_and_not_the_data(network, tmp_path):
    sketches_per_panel = measure_traffic(network, tmp_path)

    assert max(sketches_per_panel.values()) < MOST_SKETCHES_PER_PANEL
    for count in WORKER_COUNTS:
        assert sketches_per_panel[count, MANY_ROWS] < 1.5 * sketches_per_panel[count, FEW_ROWS]
