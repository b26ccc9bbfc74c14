"""The demo runs the main job on workers, and its check would notice a wrong result."""

import json
import os
import pty
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import psutil
import pytest
from dask.utils import parse_bytes

import daskdual as dd
from daskdual.cli import demo_matrix
from daskdual.cli.demo import MEMORY_LIMIT, POINTS, WORKERS
from daskdual.cli.demo_matrix import RANK, Answer, wave_matrix
from tests.support.commands import command_line

CHECK_FAILED = 3  # the exit code


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty current directory that is also the temporary one, and no matplotlib."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    return tmp_path


def test_the_known_answer_is_that_of_a_dense_svd():
    rank = 6
    A = wave_matrix(points=1200).compute()
    U, S, Vh = np.linalg.svd(A.standard, full_matrices=False)
    U = U[:, :rank]
    V = Vh[:rank].T
    outside = A.infinitesimal - U @ (U.T @ A.infinitesimal)
    outside -= outside @ V @ V.T
    re1 = np.linalg.norm(S[rank:]) / np.linalg.norm(S)
    re2 = np.linalg.norm(outside) / np.linalg.norm(A.infinitesimal)

    exact = Answer.exact(points=1200)

    np.testing.assert_allclose(exact.singular_values, S[:rank], rtol=1e-12)
    np.testing.assert_allclose(exact.errors, [re1, re2], rtol=1e-12)
    assert S[rank] > 0.3 * S[rank - 1]  # no easy spectrum


def test_the_known_derivatives_are_finite_differences_of_a_dense_svd():
    A = wave_matrix(points=1200).compute()
    step = 1e-5

    def modes(amount):
        U, S, Vh = np.linalg.svd(A.standard + amount * A.infinitesimal, full_matrices=False)
        return U[:, :RANK], S[:RANK], Vh[:RANK].T

    U_after, S_after, V_after = modes(step)
    U_before, S_before, V_before = modes(-step)
    signs = np.sign(np.sum(U_before * U_after, axis=0))
    moves = [U_after - U_before * signs, V_after - V_before * signs]
    turns = np.concatenate([np.linalg.norm(move, axis=0) for move in moves]) / (2 * step)
    spectra = np.abs(np.fft.rfft(V_after, axis=0))
    frequencies = np.fft.rfftfreq(A.shape[1])[spectra.argmax(axis=0)]

    exact = Answer.exact(points=1200)

    np.testing.assert_allclose(exact.derivatives, (S_after - S_before) / (2 * step), rtol=1e-7)
    np.testing.assert_allclose(exact.turns, turns, rtol=1e-7)
    np.testing.assert_allclose(exact.periods, 1 / frequencies)
    assert np.abs(exact.derivatives / exact.singular_values).min() > 0.05  # each responds visibly


def test_the_full_store_is_larger_than_the_workers_together():
    store_bytes = 2 * wave_matrix(POINTS).standard.nbytes
    cluster_bytes = WORKERS * parse_bytes(MEMORY_LIMIT)

    assert store_bytes > 4 * cluster_bytes


def read_until(terminal, text):
    """What a terminal shows, up to the piece in which these bytes appear."""
    screen = b""
    while text not in screen:
        screen += os.read(terminal, 4096)
    return screen


def read_while_running(terminal, process):
    """What a terminal shows until a process ends or closes it."""
    screen = b""
    while process.poll() is None:
        try:
            screen += os.read(terminal, 4096)
        except OSError:
            break
    return screen


def listening_addresses(processes):
    """The IP addresses on which any of these processes listens."""
    addresses = set()
    for process in processes:
        for connection in process.net_connections():
            if connection.status == psutil.CONN_LISTEN:
                addresses.add(connection.laddr.ip)
    return addresses


def test_it_starts_workers_on_loopback_draws_bars_and_leaves_only_its_report(tmp_path):
    terminal, childs_end = pty.openpty()

    with subprocess.Popen(
        command_line("demo", "--tiny"),
        stderr=childs_end,
        stdout=subprocess.PIPE,
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm", "TMPDIR": str(tmp_path)},
    ) as process:
        os.close(childs_end)
        screen = read_until(terminal, b"pass 1")
        parent = psutil.Process(process.pid)
        family = [parent, *parent.children(recursive=True)]
        addresses = listening_addresses(family)
        screen += read_while_running(terminal, process)
        printed = process.stdout.read().decode()
    os.close(terminal)

    assert process.returncode == 0
    assert len(family) > WORKERS
    assert addresses == {"127.0.0.1"}

    shown = screen.decode()
    assert "━" in shown
    assert "100%" in shown
    assert "warning" not in shown
    assert "projected memory" in printed
    assert printed.count("match the known answer") == len(Answer._fields)

    assert not list(tmp_path.rglob("*.zarr"))
    assert "<img" in (tmp_path / "daskdual-demo.html").read_text()


def test_a_directory_keeps_the_data_and_the_report_needs_no_matplotlib(cli, cluster, here):
    outcome = cli("demo", "new/run", "--tiny", "--json", "--scheduler", cluster.scheduler_address)

    assert json.loads(outcome.out)["passed"]
    assert dd.open_dual("new/run/in.zarr").shape == dd.open_svd("new/run/out.zarr").shape
    page = (here / "new/run/daskdual-demo.html").read_text()
    assert "+30" in page  # percent, by which the first singular value responds
    assert "<img" not in page

    cli("demo", "new/run", "--tiny").refused("has an in.zarr")


@pytest.mark.parametrize(
    ("standard_gain", "infinitesimal_gain", "failure"),
    [
        pytest.param(1.00001, 1, "FAILED: the singular values", id="A_s"),
        pytest.param(1, 1.00001, "FAILED: the derivatives", id="A_i"),
    ],
)
def test_a_wrong_part_fails_the_check(
    standard_gain, infinitesimal_gain, failure, cli, cluster, here, monkeypatch
):
    def wrong_matrix(points):
        A = wave_matrix(points)
        return dd.DualArray(standard_gain * A.standard, infinitesimal_gain * A.infinitesimal)

    monkeypatch.setattr(demo_matrix, "wave_matrix", wrong_matrix)

    outcome = cli("demo", "--tiny", "--scheduler", cluster.scheduler_address)

    assert outcome.code == CHECK_FAILED
    assert failure in outcome.out
    assert outcome.out.count("FAILED") == 2  # the turns of the vectors depend on both parts


def test_a_full_disk_is_refused_before_anything_is_written(cli, here, monkeypatch):
    usage = shutil.disk_usage(here)._replace(free=2**30)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)

    outcome = cli("demo")

    outcome.refused("4.43 GiB", "1.00 GiB free", "--tiny")
    assert not list(here.iterdir())


def test_a_file_of_the_users_is_not_replaced_by_the_report(cli, here):
    (here / "daskdual-demo.html").write_text("mine")

    outcome = cli("demo")

    outcome.refused("not a daskdual report")
    assert (here / "daskdual-demo.html").read_text() == "mine"


def test_a_failed_demo_leaves_nothing_in_the_way_of_the_next(cli, here):
    outcome = cli("demo", "run", "--tiny", "--memory-limit", "100MiB")

    outcome.refused("memory per worker")
    assert not list((here / "run").iterdir())
