"""Travelling waves in the dual SVD of a field and its time derivative."""

import math

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.dense.stencil import Stencil
from daskdual.errors import InputError
from daskdual.fields.labels import labels_of
from daskdual.result import DualSVD
from daskdual.waves.coupling import Coupling
from daskdual.waves.wave import Pattern, Wave

MOST_MODES = 4  # that one wave may be spread over, as when two waves are equally strong
SPREAD_SCORE = 0.95  # what a wave needs that takes more than two
CLEAN_SCORE = 0.9  # above which a pair is not worth widening
CHANCE = 1e-3  # that white noise passes for a wave


def find_waves(f: DualSVD, min_score: float = 0.7) -> list[Wave]:
    """Find the travelling waves in a decomposition whose A_i is the time derivative of A_s.

    A travelling wave is two modes that turn into each other. A standing wave is one mode, whose
    rate of change lies in no other. The input is not read again.

    Parameters
    ----------
    f : DualSVD
        Of a real field, in either form. Its rank should cover the modes that stand above noise.
    min_score : float
        The least `Wave.score` to accept. A short record needs more, so that noise cannot pass.

    Returns
    -------
    list of Wave
        The strongest first.

    Examples
    --------
    >>> from daskdual import from_timeseries, rcdsvd
    >>> x, t = np.ogrid[:40, :100]
    >>> (wave,) = find_waves(rcdsvd(from_timeseries(np.cos(2 * np.pi * (x / 8 - t / 25))), 2))
    >>> wave.modes, round(wave.period, 1), wave.unit
    ((0, 1), 25.0, 'steps')
    """
    coupling = Coupling.of(f)
    if f.U.dtype.kind == "c":
        raise InputError("waves are found in real fields: decompose the real part of this one")
    if not 0 < min_score <= 1:
        raise InputError(f"min_score must be above 0 and at most 1, but is {min_score}")

    # The eigenvalues of the whole R Σ⁻¹ are growth ± i · frequency. A pair's own are biased.
    rates, left, right = scipy.linalg.eig(coupling.R / coupling.S, left=True)
    parts = np.abs(left * right)
    parts /= np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
    found: list[tuple[float, complex, Pattern]] = []
    for j in np.flatnonzero(rates.imag > 0):
        order = np.argsort(-parts[:, j], kind="stable").tolist()
        passed = [
            pattern
            for count in range(2, min(MOST_MODES, f.rank) + 1)
            if (pattern := _nearest(coupling, order[:count], rates[j]))
            and pattern.score >= _needed(min_score, count, f)
        ]
        if passed:  # the fewest modes that hold it cleanly, or else the pair
            pattern = next((p for p in passed if p.score >= CLEAN_SCORE), passed[0])
            found.append((parts[pattern.modes, j].sum() - len(pattern.modes), rates[j], pattern))

    waves: list[Wave] = []
    for _, rate, pattern in sorted(found, key=lambda item: -item[0]):  # the purest first
        if not any(_same(pattern, wave._pattern) for wave in waves):
            waves.append(_wave(f, coupling, pattern, rate))
    return sorted(waves, key=lambda wave: -wave.variance_fraction)


def _nearest(coupling: Coupling, modes: list[int], rate: complex) -> Pattern | None:
    """The oscillation within some modes that is closest to a rate."""
    modes = sorted(modes)
    block, S = np.ix_(modes, modes), coupling.S[modes]
    rates, left, right = scipy.linalg.eig(coupling.R[block] / S, left=True)
    j = np.argmin(np.abs(rates - rate))
    if rates[j].imag <= 0:
        return None
    w, x = left[:, j].conj(), right[:, j]
    # z = w Σ V* is the wave's complex time course, and w C is its rate of change.
    score = (
        rates[j].imag * np.linalg.norm(w * S) / math.sqrt(abs(w @ coupling.CC[block] @ w.conj()))
    )
    return Pattern(modes, rates[j], w / (w @ x), x, min(float(score), 1.0))


def _needed(min_score: float, count: int, f: DualSVD) -> float:
    """The score to reach. A random time course reaches s with probability (1 − s²)^(spare / 2)."""
    spare = f.shape[1] - count - 1
    if spare < 1:
        return math.inf
    by_chance = math.sqrt(1 - (CHANCE / math.comb(f.rank, count)) ** (2 / spare))
    return max(min_score, by_chance, SPREAD_SCORE * (count > 2))


def _same(a: Pattern, b: Pattern) -> bool:
    shared = [(a.modes.index(mode), b.modes.index(mode)) for mode in a.modes if mode in b.modes]
    return bool(abs(sum(a.left[j] * b.right[k] for j, k in shared)) > 0.5)


def _wave(f: DualSVD, coupling: Coupling, pattern: Pattern, rate: complex) -> Wave:
    if labels := labels_of(f):
        rate = _true_rate(rate, labels.elapsed, labels.scheme == "forward", labels.centered)
    modes = pattern.modes
    j, k = sorted(modes[i] for i in np.argsort(-np.abs(pattern.left * pattern.right))[:2])
    share = np.sum(pattern.projector**2 * f.variance_fraction[modes])
    cosines = float(coupling.cosines[j, k]), float(coupling.cosines[k, j])
    period, growth = float(2 * math.pi / rate.imag), float(rate.real)
    return Wave(
        tuple(modes),
        period,
        growth,
        f.time_unit,
        float(share),
        pattern.score,
        cosines,
        f,
        pattern,
        coupling.P,
    )


def _true_rate(seen: complex, times: Array, forward: bool, centered: bool) -> complex:
    """The λ of the real wave exp(λ t) whose differences at these times show the rate `seen`.

    There is no closed form: the one-sided ends and any uneven steps bias the rate too.
    """
    step = float(np.median(np.diff(times)))
    t, seen = times / step, seen * step
    stencil = Stencil.on(t, forward)

    def miss(rate: Array) -> list[float]:
        exponent = complex(*rate) * t
        wave = np.exp(exponent - exponent.real.max())
        X = np.stack([wave.real, wave.imag])
        X -= centered * X.mean(axis=1, keepdims=True)
        M = np.linalg.lstsq(X[:, : len(stencil)].T, stencil(X).T, rcond=None)[0]
        # The trace and the determinant fix the eigenvalues, and are smooth in λ.
        return [(np.trace(M) / 2 - seen.real) / abs(seen), np.linalg.det(M) / abs(seen) ** 2 - 1]

    fit = scipy.optimize.least_squares(miss, [seen.real, seen.imag], x_scale=abs(seen))
    return complex(fit.x[0], abs(fit.x[1])) / step
