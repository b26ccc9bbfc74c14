"""Whatever a plan chooses, the run gives the same factors, and keeps to its tasks and memory."""

import shutil

import dask
import numpy as np
import pytest
import zarr
from distributed import get_task_stream

import daskdual as dd
from daskdual.engine.execution.progress import listening
from daskdual.engine.passes.temporary import TemporaryDirectory
from tests.support.algorithms import RANDOMIZED
from tests.support.assertions import assert_close, assert_same_factors
from tests.support.large_matrices import check_values, slow_tile, write_tiles
from tests.support.matrices import chunked, full
from tests.support.memory import Watch, worker_pids, workers
from tests.support.stores import CountingStore, counted_matrix

randomized = pytest.mark.parametrize("decompose", RANDOMIZED.values(), ids=RANDOMIZED)
LITTLE_MEMORY = 240 * 2**20  # enough for the tasks, but for nothing that is kept between them
AMPLE_MEMORY = 8 * 2**30
NO_ROOM_FOR_A_COPY = {"temporary-directory": "/nowhere"}


@randomized
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        pytest.param((40, 300), (3, 300), id="wide"),
        pytest.param((120, 100), (120, 7), id="nearly square"),
        pytest.param((300, 40), (300, 9), id="tall"),
    ],
)
def test_two_reads_a_sweep_give_the_same_factors(shape, chunks, dtype, decompose, tmp_path):
    A = full(*shape, dtype=dtype)
    stored = counted_matrix(A, tmp_path / "in.zarr", chunks=chunks)

    with dask.config.set({"daskdual.tile-size": 8_000, "num_workers": 2} | NO_ROOM_FOR_A_COPY):
        plan = dd.plan(stored, rank=5)
        f = decompose(chunked(A, chunks), rank=5, accuracy=1e-12)
        errors_from_store = dd.relative_errors(stored, f)
        errors_from_memory = dd.relative_errors(A, f)

    assert plan.layout.reads == 2
    assert_close(errors_from_store, errors_from_memory, tol=1e-12)
    assert_same_factors(f, decompose(A, rank=5, accuracy=1e-12))


@pytest.mark.parametrize("is_field", [False, True])
@pytest.mark.half_slow
def test_chunks_too_tall_for_one_panel_are_cut(is_field, set_memory, tmp_path):
    x = np.random.default_rng(0).normal(size=(30, 100, 400))
    if not is_field:
        x = x.reshape(30, -1)
    stored = zarr.create_array(tmp_path / "x", data=x, chunks=(2, *x.shape[1:]))
    set_memory(LITTLE_MEMORY)

    with dask.config.set({"daskdual.tile-size": "1MB", "num_workers": 1} | NO_ROOM_FOR_A_COPY):
        A = dd.from_timeseries(stored, time=0) if is_field else dd.DualArray(stored, stored)
        plan = dd.plan(A, rank=10, scratch=tmp_path)
        f = dd.rccdsvd(A, rank=10, scratch=tmp_path)

    panels = plan.to_dict()["panels"]
    assert panels > 1
    assert plan.passes[0].bytes == panels * x.nbytes  # each panel reads every chunk
    assert_same_factors(f, dd.rccdsvd(A.compute(), rank=10))


@pytest.mark.parametrize(
    ("memory", "place"),
    [(AMPLE_MEMORY, "memory"), (LITTLE_MEMORY, "scratch")],
    ids=["memory", "scratch"],
)
@pytest.mark.parametrize("chunks", [(50, 40), (400, 4)], ids=["rows", "columns"])
def test_a_decoded_copy_saves_decoding_again(
    memory, place, chunks, set_memory, tmp_path, monkeypatch
):
    A = full(400, 40)
    stored = counted_matrix(A, tmp_path / "in.zarr", chunks=chunks)
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    monkeypatch.setattr("daskdual.engine.passes.temporary.usable_bytes", lambda _: 10**9)
    set_memory(memory)
    settings = {
        "daskdual.tile-size": 16_000,
        "temporary-directory": str(temporary),
        "num_workers": 2,
    }

    with dask.config.set(settings):
        plan = dd.plan(stored, rank=5)
        f = dd.rccdsvd(stored, rank=5)

    assert plan.copy == place
    assert set(CountingStore.reads.values()) == {1}
    assert not list(temporary.iterdir())
    assert_same_factors(f, dd.rccdsvd(A, rank=5))


@pytest.mark.parametrize("derivative", [False, True])
def test_the_copy_goes_once_it_has_been_read(derivative, set_memory, tmp_path, monkeypatch):
    stored = counted_matrix(full(400, 40), tmp_path / "in.zarr", chunks=(50, 40))
    monkeypatch.setattr("daskdual.engine.passes.temporary.usable_bytes", lambda _: 10**9)
    # Remove the copy at once, and not in the background.
    monkeypatch.setattr(TemporaryDirectory, "start_removing", lambda copy: copy._removal.run())
    set_memory(LITTLE_MEMORY)
    settings = {
        "daskdual.tile-size": 16_000,
        "temporary-directory": str(tmp_path),
        "num_workers": 2,
    }
    files_during_the_lift = []

    def look_for_the_copy(label, done, total):
        if label.endswith("lift"):
            files_during_the_lift.extend(tmp_path.glob("daskdual-*/*"))

    with dask.config.set(settings), listening(look_for_the_copy):
        dd.rcdsvd(stored, rank=5, derivative=derivative)

    # Only a derivative reads A_s again after the lift.
    assert bool(files_during_the_lift) == derivative
    assert not list(tmp_path.glob("daskdual-*"))


@randomized
def test_factors_in_scratch_space(decompose, set_memory, tmp_path):
    A = full(400, 40)
    set_memory(LITTLE_MEMORY)

    f = decompose(chunked(A, chunks=(50, 40)), rank=5, scratch=tmp_path)

    assert len(list(tmp_path.glob("*/*/"))) <= 2  # only what the last sweep, or the lift, kept
    assert list(tmp_path.glob("*/*/*.npy"))
    assert_same_factors(f, decompose(A, rank=5))


@pytest.mark.parametrize("method", ["projected", "dual-qr"])
def test_a_run_makes_the_passes_and_about_the_tasks_of_its_plan(method, tmp_path, small_tiles):
    full(4_000, 12).to_zarr(tmp_path / "in.zarr", chunks=(50, 12))
    A = dd.open_dual(tmp_path / "in.zarr")
    options = {"rank": 2, "oversampling": 1, "power_iterations": 1, "method": method}
    tasks_of_pass = {}

    def note_tasks(label, done, total):
        tasks_of_pass[label] = total

    with listening(note_tasks):
        dd.rccdsvd(A, **options)

    planned_tasks = [step.tasks for step in dd.plan(A, **options).passes]
    np.testing.assert_allclose(planned_tasks, list(tasks_of_pass.values()), rtol=0.35)


def test_the_measured_peak_stays_under_the_projection(tmp_path):
    stores = {
        "panels": {"shape": (16_000, 1_000), "chunks": (4_000, 1_000)},
        "sharded": {"shape": (16_000, 1_000), "chunks": (500, 1_000), "shards": (8_000, 1_000)},
        "compressed tiles": {
            "shape": (16_000, 1_000),
            "chunks": (16_000, 100),
            "compressors": "auto",
        },
        "frames": {"shape": (600, 60_000), "chunks": (6, 60_000)},
    }

    # The cases share their workers, which take long to start.
    with workers(count=2, memory="700MiB") as client:
        pids = worker_pids(client)
        for name, store in stores.items():
            write_tiles(tmp_path / name, **store)
            A = dd.open_dual(tmp_path / name)
            method = "dual-qr" if name == "panels" else "projected"
            options = {"rank": 50, "oversampling": 10, "power_iterations": 1, "method": method}

            with Watch(only=pids) as peak:
                check_values(dd.rccdsvd(A, **options).S.standard, shape=store["shape"])

            assert peak.worker < dd.plan(A, **options).memory < 3 * peak.worker, name
            shutil.rmtree(tmp_path / name)

        assert worker_pids(client) == pids  # none was restarted


@pytest.mark.parametrize(("columns", "first_pass"), [(500, "Gram matrix"), (2_000, "sample")])
@pytest.mark.half_slow
def test_converging_and_differentiating_stay_under_the_projection_too(
    columns, first_pass, tmp_path
):
    write_tiles(tmp_path, shape=(24_000, columns), chunks=(4_000, columns), tile=slow_tile)
    A = dd.open_dual(tmp_path)

    with workers(count=2, memory="700MiB") as client, Watch(only=worker_pids(client)) as peak:
        plan = dd.plan(A, rank=50, derivative=True)
        f = dd.rcdsvd(A, rank=50, derivative=True)
    shutil.rmtree(tmp_path)

    assert plan.passes[0].name == first_pass
    assert_close(f.S.standard, 1 / np.arange(1, 51), tol=1e-9)
    assert peak.worker < plan.memory < 3 * peak.worker


def test_both_workers_share_a_single_panel(client):
    A = chunked(full(40, 300), chunks=(3, 300))

    with dask.config.set({"daskdual.tile-size": 8_000}), get_task_stream(client) as stream:
        dd.rccdsvd(A, rank=5)

    accumulating = [task for task in stream.data if "accumulate" in task["key"][0]]
    assert len({task["worker"] for task in accumulating}) == 2
