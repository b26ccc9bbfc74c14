"""Periods beside PyDMD's optimized DMD, false alarms, and how often the interval holds."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

import daskdual as dd
from benchmarks.fields import NOISES, WAVES
from benchmarks.harness import table

RANK, SEEDS, PEER_SEEDS = 10, 100, 20


def waves_in(x, rank=RANK):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", dd.ConvergenceWarning)  # of the modes of noise
        warnings.simplefilter("ignore", dd.RankWarning)  # of noise at few frequencies
        return dd.find_waves(dd.rcdsvd(dd.from_timeseries(x, time=0, center=True), rank))


def false_alarm(name, steps, seed):
    return bool(waves_in(NOISES[name](np.random.default_rng(seed), steps)))


def trial(name, seed):
    """For each true period its relative error, or NaN, and whether the interval covers it.

    Also how many waves were reported.
    """
    x, periods = WAVES[name](np.random.default_rng(seed))
    found, errors, covered = waves_in(x), [], []
    for period in periods:
        near = [wave for wave in found if abs(wave.period / period - 1) < 0.25]
        errors.append(abs(near[0].period / period - 1) if near else np.nan)
        covered += [any(low <= period <= high for low, high in (w.period_interval for w in near))]
    return errors, covered, len(found)


def _bopdmd(name, seed):
    """It cannot tell a wave from noise, so it is given its nearest eigenvalue."""
    from pydmd import BOPDMD

    x, periods = WAVES[name](np.random.default_rng(seed))
    snapshots = (x - x.mean(axis=0)).reshape(len(x), -1).T
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        rates = BOPDMD(svd_rank=RANK).fit(snapshots, np.arange(len(x), dtype=float)).eigs
    fitted = 2 * np.pi / np.abs(rates.imag).clip(1e-12)
    return [np.abs(fitted / period - 1).min() for period in periods]


def waves(settings):
    """At rank 10, on 300 steps of 24 × 32 points unless said otherwise."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = []
        for name in WAVES:
            trials = pool.map(partial(trial, name), range(SEEDS))
            errors, covered, counts = map(np.array, zip(*trials, strict=True))
            peer = np.array(list(pool.map(partial(_bopdmd, name), range(PEER_SEEDS))))
            found = f"{np.isfinite(errors).sum()} of {errors.size}"
            medians = (f"{np.nanmedian(x):.3%}" for x in (errors[:PEER_SEEDS], peer))
            extra = (counts - np.isfinite(errors).sum(axis=1)).sum()
            rows.append([name, found, extra, f"{covered.mean():.0%}", *medians])
        header = ["field", "found", "others reported", "covered"]
        table([*header, "median error of the period", "BOPDMD's"], rows)
        rows = [
            [name, *(sum(pool.map(partial(false_alarm, name, n), range(SEEDS))) for n in (60, 300))]
            for name in NOISES
        ]
    table([f"false alarms in {SEEDS} seeds", "60 steps", "300 steps"], rows)
