"""Centring a stored matrix: on worker processes, through the command, and when its files change."""

import json

import dask
import numpy as np
import pytest
import scipy.sparse
import zarr

import daskdual as dd
from daskdual.dual.table import table_of
from tests.support.assertions import assert_close, assert_same_factors
from tests.support.centering import KINDS, dense_centered, samples
from tests.support.faults import interrupted


@pytest.fixture
def table(tmp_path):
    """The path of a pair with gaps, stored as in.zarr in compressed chunks."""
    path = tmp_path / "in.zarr"
    pair = dd.DualArray(samples(120, 30, gaps=0.05), samples(120, 30, seed=1))
    pair.to_zarr(path, chunks=(25, 30), compress=True)
    return path


def test_worker_processes_centre_sparse_blocks(client):
    X = samples(90, 20, gaps=0.05)
    dX = samples(90, 20, seed=1)
    expected = dd.rcdsvd(dd.centered((X, dX), standardize=True, gaps="mean"), rank=3)

    A = dd.centered((KINDS["blocks"](X), KINDS["blocks"](dX)), standardize=True, gaps="mean")

    assert_same_factors(dd.rcdsvd(A, rank=3), expected, tol=1e-6)


def test_slow_input_is_decoded_into_a_copy(table):
    X = dd.open_dual(table)
    expected = np.linalg.svd(dense_centered(X.standard.compute()), compute_uv=False)

    with dask.config.set({"daskdual.tile-size": 8000}):
        A = dd.centered(X, gaps="mean")
        assert dd.plan(A, rank=3).copy
        assert_close(dd.rcdsvd(A, rank=3).S.standard, expected[:3], tol=1e-8)


def test_changed_files_never_meet_the_old_means(table):
    A = dd.centered(dd.open_dual(table), gaps="mean")
    zarr.open_array(table / "standard")[3, 3] = 9

    with pytest.raises(dd.InputError, match="changed since centered read them"):
        dd.rcdsvd(A, rank=2)
    with pytest.raises(dd.InputError, match="changed since centered read them"):
        A.compute()


def test_a_checkpoint_of_another_centring_is_dropped(table, tmp_path, logged):
    X = dd.open_dual(table)
    checkpoint = tmp_path / "checkpoint"
    checkpoint.mkdir()
    with interrupted("pass 2"), pytest.raises(dd.RunError):
        dd.rcdsvd(dd.centered(X, gaps="mean"), rank=2, checkpoint=checkpoint)

    dd.rcdsvd(dd.centered(X, standardize=True, gaps="mean"), rank=2, checkpoint=checkpoint)

    assert "starting afresh" in logged()


def test_the_command_resumes_verifies_and_skips(cli, table, tmp_path):
    output = tmp_path / "out"
    line = ("svd", table, output, "--rank", 3, "--gaps", "mean")
    A = dd.centered(dd.open_dual(table), standardize=True, gaps="mean")
    with interrupted("pass 2"):
        cli(*line, "--standardize")

    resumed = cli(*line, "--standardize")

    assert "pass 1 of 1: means" in resumed.err
    assert "taken from the checkpoint" in resumed.err
    assert_same_factors(dd.open_svd(output), dd.rccdsvd(A, rank=3), tol=1e-6)
    assert cli("verify", table, output).code == 0
    assert json.loads(cli(*line, "--standardize", "--skip-existing", "--json").out)["skipped"]
    cli(*line, "--center", "--skip-existing").refused("exists")


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_the_command_centres_a_sparse_file(cli, tmp_path, form):
    counts = (samples(200, 30) > 1).astype(np.int8)
    path = tmp_path / "counts.npz"
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(counts).asformat(form))

    cli("svd", path, tmp_path / "out", "--ordinary", "--center", "--rank", 3)

    expected = np.linalg.svd(dense_centered(counts), compute_uv=False)
    f = dd.open_svd(tmp_path / "out")
    assert_close(f.S.standard, expected[:3], tol=1e-8)
    assert_close(table_of(f).means.standard, counts.mean(axis=0), tol=1e-14)


def test_a_plan_reads_nothing(cli, table):
    with interrupted(""):
        outcome = cli("plan", table, "--rank", 3, "--center", "--workers", 2)

    assert "one more read comes first" in outcome.out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--center"], "--gaps mean"),
        (["--gaps", "mean"], "pass --center too"),
        (["--center", "--gaps", "interpolate"], "need --time"),
        (["--time", "0", "--gaps", "mean"], "for a field"),
    ],
)
def test_the_command_says_how_to_fill_gaps(cli, table, tmp_path, flags, words):
    cli("svd", table, tmp_path / "out", "--rank", 3, *flags).refused(words)
