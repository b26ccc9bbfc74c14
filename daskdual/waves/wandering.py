"""Waves that wander in phase or come and go, and so have no line in the spectrum.

Noise without waves looks the same run backwards, so its cross-spectrum is real. In a band that
holds a wave, the Fourier vectors instead turn one way, in one plane.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.waves.candidate import LEVEL, STANDING, Candidate
from daskdual.waves.record import Record

MODES, BLOCKS = 24, 1024  # the most leading coordinates, and runs of frequencies, that are tested
GAP = 12  # steps. A longer one is closed up, as the wave may have forgotten its phase by then.
FINALISTS, FEW = 32, 5  # bands that are looked at closely; independent frequencies
TAPER = 0.3  # of the record


class Turning(NamedTuple):
    """The plane that turns most surely, in any band."""

    p_value: float
    low: float  # the ends of the band
    high: float
    pattern: Array
    reader: Array  # x @ reader is the complex course of that pattern


def wandering_wave(record: Record, x: Array) -> Candidate | None:
    """The likeliest one in some courses."""
    steps = np.diff(record.times)
    times = np.append(0, np.cumsum(np.where(steps > GAP, 1, steps)))
    grid = np.linspace(0, times[-1], int(times[-1] + 1.5))
    step, places = grid[1], times / grid[1]
    even, faintest = (
        scipy.interpolate.make_interp_spline(times, x, k=1)(grid),
        record.varying / 1000,
    )
    if (turning := _turning(even, faintest)) is None:
        return None
    z = even @ turning.reader
    rate, error, gain = _lorentzian(z, (turning.low, turning.high))
    course = np.interp(places, np.arange(len(grid)), np.fft.ifft(gain * np.fft.fft(z)))
    pattern, rate, error = turning.pattern, rate / step, error / step
    energy = record.energy(course, pattern)
    major, minor = record.axes(np.array([pattern.real, pattern.imag]))
    index, flaw = float(np.sqrt(minor / (major or 1))), None
    if turning.p_value >= LEVEL:
        flaw = "noise may turn one way as steadily"
    elif index < STANDING:
        flaw = "it is all but a standing wave"
    elif energy < faintest:
        flaw = "it is too faint to be told from leakage"
    elif rate.imag < max(-rate.real, 2 * record.resolution):
        flaw = "it drifts one way, but does not last for a cycle"
    band = rate.imag - error, rate.imag + error
    return Candidate(rate, band, pattern, course, energy, turning.p_value, index, False, flaw)


def _turning(x: Array, faintest: float) -> Turning | None:
    n, d = len(x), min(x.shape[1], MODES)
    if n < 16 or d < 2:
        return None
    leading = np.linalg.eigh(x.T @ x)[1][:, : -d - 1 : -1]
    tapered = x @ leading * scipy.signal.windows.tukey(n, TAPER)[:, None]
    a = np.fft.rfft(tapered, axis=0)[1 : (n + 1) // 2]
    size = -(-len(a) // BLOCKS)
    a = a[: len(a) // size * size].reshape(-1, size, d)
    power = np.sum(np.abs(a) ** 2, axis=2)
    terms = a.mT @ a.conj(), power.sum(axis=1), np.sum(power**2, axis=1)
    widths = np.unique(np.round(3 * 1.5 ** np.arange(20)).astype(int))
    starts, stops = np.array(
        [
            (start, start + width)
            for width in widths[widths <= len(a)]
            for start in range(0, len(a) - width + 1, max(1, width // 3))
        ]
    ).T
    sums = (np.cumsum(np.concatenate([0 * term[:1], term]), axis=0) for term in terms)
    S, energy, squares = (total[stops] - total[starts] for total in sums)
    # Frequencies of unequal power count for fewer, and so do all if the record is unevenly loud.
    others = tapered[:, 2:] if d > 3 else tapered  # a wave itself may come and go
    loudness = scipy.ndimage.uniform_filter1d(np.sum(np.diff(others, axis=0) ** 2, axis=1), 9)
    duty = float(loudness.mean() ** 2 / max(np.mean(loudness**2), 1e-300))
    counts = energy**2 / squares.clip(1e-300) * duty
    tested = np.flatnonzero((energy > faintest * n / 4) & (counts > 1.2))
    if not len(tested):
        return None

    values, vectors = (y[..., ::-1] for y in np.linalg.eigh(S[tested].real))
    roots = np.sqrt(np.maximum(values, 1e-6 * values[:, :1]))
    whitened = (vectors / roots[:, None]).mT @ S[tested].imag @ (vectors / roots[:, None])
    sizes = [k for k in (2, 4, 8) if k <= d + 1]
    chances = np.array([_chance(whitened[:, :k, :k], counts[tested]) for k in sizes])
    finalists = []
    for flat in np.argsort(chances, axis=None)[:FINALISTS]:
        which, j = divmod(int(flat), len(tested))
        k, run = min(sizes[which], d), slice(starts[tested[j]], stops[tested[j]])
        w = np.linalg.eigh(1j * whitened[j, :k, :k])[1][:, -1]
        axes, root = vectors[j, :, :k], roots[j, :k]
        # Count again, in these axes alone: one strong frequency may be all that they hold.
        inside = np.sum(np.abs(a[run] @ axes) ** 2, axis=2)
        count = min(counts[tested[j]], inside.sum() ** 2 / np.sum(inside**2) * duty)
        # On so few frequencies any one of them turns. Then nothing else may lie beside it.
        beside = power[max(run.start - 2, 0) : run.stop + 2].sum()
        enough = count > FEW or (count > 1 and inside.sum() > 0.7 * beside)
        chance = _chance(whitened[j, :k, :k], np.array(count)) if enough else 1
        low, high = (2 * np.pi / n * (size * end + 0.5) for end in (run.start, run.stop))
        pattern, reader = leading @ axes @ (root * w), 2 * leading @ axes @ (w.conj() / root)
        finalists.append(
            Turning(float(chance) * len(starts) * len(sizes), low, high, pattern, reader)
        )
    best = min(finalists, key=lambda turning: turning.p_value)
    return best._replace(p_value=min(best.p_value, 1.0))


def _chance(turns: Array, counts: Array) -> Array:
    """That a real cross-spectrum gives so large an imaginary part, by the ratio of likelihoods."""
    k = turns.shape[-1]
    ratio = np.linalg.det(np.eye(k) + 1j * turns).real.clip(1e-300, 1)
    if k == 2:
        return np.asarray(scipy.special.betainc(counts - 1, 0.5, ratio))
    statistic = -2 * (counts - 0.75 * k + 0.25) * np.log(ratio)
    return np.where(counts > 1.5 * k, scipy.special.chdtrc(k * (k - 1) / 2, statistic), 1)


def _lorentzian(z: Array, band: tuple[float, float]) -> tuple[complex, float, Array]:
    """Whittle's fit of a complex AR(1) process over noise that is the same in both directions.

    Returns its rate, half the 95% interval of its frequency, and its Wiener filter.
    """
    n, every = len(z), 2 * np.pi * np.fft.fftfreq(len(z))
    power = np.abs(np.fft.fft(z - z.mean())) ** 2
    # The band may lie on the flank of the peak, where the turning is just as clear.
    near = (every > band[0] / 3) & (every < 2 * band[1])
    excess = np.maximum(power - np.roll(power[::-1], 1), 0)[near] ** 2 + 1e-300
    centre = float(np.average(every[near], weights=excess))
    used = (every != 0) & (np.abs(every) < 3 * centre + 20 * np.pi / n)
    frequencies, power = every[used], power[used] / power[near].max() + 1e-5

    def spectra(p: Array, at: Array) -> tuple[Array, Array]:
        height, width, white, red, knee = np.exp(p[1:])
        wave = height / (1 + (2 * np.sin((at - centre * p[0]) / 2) / width) ** 2)
        return wave, wave + white + red / (1 + (at / knee) ** 2)

    def misfit(p: Array) -> float:
        expected = spectra(p, frequencies)[1]
        return float(np.sum(np.log(expected) + power / expected))

    noise, narrow = np.log(np.median(power[frequencies < 0]) / 3), np.log(np.pi / n)
    limits = [(0.2, np.pi / centre), (-9, 3), (narrow, 1), (-15, 3), (-15, 9), (narrow, 2)]
    starts = ([1, -1, np.log(centre / q), noise, noise, np.log(centre)] for q in (3, 20))
    fits = (
        scipy.optimize.minimize(misfit, np.clip(start, *np.transpose(limits)), bounds=limits)
        for start in starts
    )
    p = min(fits, key=lambda fit: fit.fun).x
    slopes = scipy.optimize.approx_fprime(p, lambda p: np.log(spectra(p, frequencies)[1]), 1e-6)
    variance = np.linalg.inv(slopes.T @ slopes + 1e-3 * np.eye(len(p)))[0, 0]
    wave, total = spectra(p, every)
    rate = complex(-np.exp(p[2]), centre * p[0])
    return rate, 2.2 * centre * float(np.sqrt(variance)), wave / total
