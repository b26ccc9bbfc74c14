"""Converged modes of both parts, against what peers give for the standard part alone."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import daskdual as dd
from benchmarks.harness import interleaved, table, workers
from benchmarks.matrices import RANK, TALL, slow_tile, stored
from benchmarks.speed import ours, race, svd_compressed

HEADER = ["matrix", "run", "seconds", "× the fastest peer", "worst relative error of σ"]


def _error(values):
    values = np.sort(np.asarray(values))[::-1]
    return np.abs(values * np.arange(1, len(values) + 1) - 1).max()


def _rows(shape, rank, times, errors):
    fastest = min(seconds for name, seconds in times.items() if "daskdual" not in name)
    case = "{:,} × {:,}, r = {}".format(*shape, rank)
    return [
        [case, name, f"{seconds:.2f}", f"{seconds / fastest:.2f}", f"{errors[name]:.0e}"]
        for name, seconds in times.items()
    ]


def _in_memory(shape, rank, repeats):
    A = dd.DualArray(*(slow_tile(shape, slice(0, shape[0]), None, part) for part in (0, 1)))
    runs = {
        "daskdual": lambda: dd.rcdsvd(A, rank).S.standard,
        "daskdual, with derivatives": lambda: dd.rcdsvd(A, rank, derivative=True).S.standard,
        "randomized_svd": lambda: randomized_svd(A.standard, rank, random_state=0)[1],
        "svds": lambda: svds(A.standard, rank, random_state=0)[1],
    }
    return _rows(shape, rank, *interleaved(runs, repeats, _error))


def converged(settings):
    """σ_j = 1/j in memory, with everyone at their defaults."""
    cases = [((100_000, 1_000), 20), ((20_000, 5_000), 50)]
    table(HEADER, [row for case in cases for row in _in_memory(*case, settings.repeats)])


def converged_tall(settings):
    """σ_j = 1/j in the tall store, against four power iterations with QR."""
    with stored(settings, TALL, (4000, 2000), tile=slow_tile) as path, workers() as client:
        runs = {"daskdual": partial(ours, path, None)}
        for compute in (True, False):
            runs[f"svd_compressed, compute={compute}"] = partial(
                svd_compressed, path, compute, iterator="QR", n_power_iter=4
            )
        measured = race(client, runs, settings.repeats, lambda factors: _error(factors[1]))
    table(HEADER, _rows(TALL, RANK, *measured))
