"""Steady waves: lines in the spectrum that stand above the whole field's power on both sides.

The kept modes alone would not do as a measure of the noise. Those of red noise are themselves
sinusoids, and their spectrum ends at a cliff.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.waves.candidate import LEVEL, STANDING, Candidate
from daskdual.waves.fitting import SLOWEST, Fit, pairs
from daskdual.waves.record import FINER, Record, span

MOST_LINES = 24
MOST_PATTERNS = 12  # that noise is credited with: more would make a slight bump significant
CLOSE = 1.6  # resolutions. Any narrow band of noise is the sum of a few lines so close.
# Times the noise, for a line with no, one or two such neighbours: on smooth noise, and on a bump.
NEEDED = ((0, 30), (30, 3_000), (1_000, 100_000))


class Verdict(NamedTuple):
    """On one line."""

    energy: float
    ratio: float  # of its power to the noise's
    stands_out: float  # the p-value against noise
    travels: float  # and against a standing wave in noise
    slope: float  # of the noise's power
    alone: bool = False  # no other line is close


def steady_waves(record: Record) -> tuple[Fit, list[Candidate]]:
    """The fit of the lines that stand out. Also a candidate for each, and for some others."""
    fit, dropped = _many_lines(record), list[Candidate]()
    while len(fit.rates):
        verdicts = [_judge(fit, j) for j in range(len(fit.rates))]
        if not (failed := [j for j, x in enumerate(verdicts) if x.stands_out >= LEVEL]):
            return fit, [_candidate(fit, *line) for line in enumerate(verdicts)] + dropped
        j = min(failed, key=lambda j: verdicts[j].ratio)
        if len(verdicts) <= 3:
            dropped.append(_candidate(fit, j, verdicts[j]))
        hopeless = [k for k in failed if verdicts[k].alone and verdicts[k].ratio < 2]
        fit = fit.without([j, *hopeless] if len(verdicts) - len(hopeless) > 3 else j).refined()
    return fit, dropped


def _many_lines(record: Record) -> Fit:
    """More than there are: one that is left out would pass for noise beside the others."""
    fit = Fit(record, np.empty(0, complex))
    free = len(record.times) - record.slow.shape[1]
    for count in range(min(MOST_LINES, record.kept.shape[1] + 2, (free + 1) // 7)):
        if fit.misfit < record.floor:
            break
        frequencies, power = record.power(fit.residual)
        if count % 2:  # the sharpest peak, and not the highest, which in red noise is the slowest
            power = power / _beside(record.power(fit.rest(record.whole[:, :64]))[1])
        rates = np.append(fit.rates, 1j * frequencies[np.argmax(power)])
        fit = Fit(record, rates).refined(steps=3)
    return fit.refined()


def _beside(power: Array) -> Array:
    means = scipy.ndimage.uniform_filter1d(power, 2 * FINER, mode="reflect")
    padded = np.pad(means, 2 * FINER, constant_values=(means.max(), 0))
    return np.asarray(np.maximum(padded[: -4 * FINER], padded[4 * FINER :]).clip(1e-300))


def _neighbours(fit: Fit, j: int, count: int) -> tuple[Array, Array]:
    """Steps of one resolution to either side of a line, and a unit wave at each, off the fit."""
    k, width = np.delete(np.arange(-count, count + 1), count), fit.widths()[j]
    frequencies = fit.rates[j].imag + k * width
    k = k[(frequencies > 0.4 * width) & (frequencies < np.pi - 0.2 * width)]
    waves = fit.rest(fit.waves[:, [j]] * np.exp(1j * width * np.outer(fit.offsets, k)))
    tuning = span(fit.rest(pairs(fit.offsets * fit.waves[:, j])))  # which g and ω have used up
    waves -= tuning @ (tuning.T @ waves)
    left = np.linalg.norm(waves, axis=0)
    return k[left > 0.4], waves[:, left > 0.4] / left[left > 0.4]


def _judge(fit: Fit, j: int) -> Verdict:
    record, n = fit.record, len(fit.record.times)
    own = span(fit.without(j).rest(pairs(fit.waves[:, j]))).T @ record.whole
    major, minor = record.axes(own) if len(own) == 2 else (0.0, 0.0)
    k, waves = _neighbours(fit, j, 6)
    noise = waves.conj().T @ record.whole
    power, reach = np.sum(np.abs(noise) ** 2, axis=1), 2 + (n >= 150) + (n >= 600)
    below, above = (np.flatnonzero(np.sign(k) == side)[::side][:reach] for side in (-1, 1))
    if len(k) < 2 or major < 100 * record.floor:
        return Verdict(major + minor, 0, 1, 1, 0)

    levels = [power[side].mean() for side in (below, above) if len(side)]
    cycles = fit.rates[j].imag / fit.widths()[j]
    if len(below) < 2 and len(above):  # noise may go on rising as steeply as a smoothed walk's
        levels.append(np.mean(power[above] * (1 + k[above] / cycles) ** 4))
    level = max(*levels, record.floor / n)
    # How many independent patterns the noise has shows in the angles between its Fourier vectors.
    cosines = np.abs(noise @ noise.conj().T) ** 2 / np.outer(power, power).clip(1e-300)
    patterns = 1 / max(cosines[np.triu_indices(len(k), 1)].mean(), 1 / MOST_PATTERNS)
    freedom, ratio = 2 * patterns * (len(below) + len(above)), (major + minor) / 2 / level
    chance = min(1, n * scipy.special.fdtrc(2 * patterns, freedom, ratio))

    widths, frequencies = fit.widths(), fit.rates.imag
    close = np.abs(frequencies - frequencies[:, None]) < CLOSE * np.maximum.outer(widths, widths)
    company = np.count_nonzero(close[j] @ close) - 1
    # Noise that was filtered by its Fourier transform is nothing but whole cycles.
    turns = frequencies[close[j] @ close] / record.resolution
    whole = company > 1 and np.abs(turns - turns.round()).max() < 0.01
    bump = bool(level > 4 * power[[0, -1]].max())  # what they leave is a narrow band as well
    if company >= len(NEEDED) or ratio < NEEDED[company][bump] or whole:
        chance = 1
    slope = (levels[1] - levels[0]) / (reach + 1) / widths[j] if len(below) and len(above) else 0
    # Once it is known to be a line, the noise under it is best taken between the two sides.
    between = max(np.exp(np.log(np.maximum(levels, 1e-300)).mean()), level / 4)
    travels = min(1, len(fit.rates) * scipy.special.fdtrc(patterns, freedom, minor / between))
    return Verdict(major + minor, ratio, float(chance), float(travels), slope, not company)


def _candidate(fit: Fit, j: int, verdict: Verdict) -> Candidate:
    pattern, rate = fit.patterns[j], complex(fit.rates[j])
    major, minor = fit.record.axes(np.array([pattern.real, pattern.imag]))
    index, flaw, error = float(np.sqrt(minor / (major or 1))), None, _error(fit, j, verdict)
    if verdict.stands_out >= LEVEL:
        flaw = "it does not stand out from the noise at nearby periods"
    elif rate.imag < 2 * SLOWEST * fit.record.resolution:
        flaw = "it is too slow to be told from a trend"
    elif index < STANDING or verdict.travels >= LEVEL:
        flaw = "it may be a standing wave in noise"
    band, p_value = (rate.imag - error, rate.imag + error), max(verdict.stands_out, verdict.travels)
    course = fit.waves[:, j]
    energy = fit.record.energy(course, pattern)
    return Candidate(rate, band, pattern, course, energy, p_value, index, True, flaw)


def _error(fit: Fit, j: int, verdict: Verdict) -> float:
    """Half the 95% interval of a frequency, from how noise at nearby ones would have moved it."""
    slopes, patterns, H = fit.linearised()
    response = np.linalg.pinv(H, hermitian=True)[len(fit.rates) + j]
    k, width = _neighbours(fit, j, 8)[0], fit.widths()[j]
    if len(k := k[np.abs(k) > 1]) < 2 or verdict.ratio <= 1:
        return np.inf
    pulls = np.sum((fit.residual @ patterns.T) * slopes * response, axis=1)
    moves = np.exp(1j * width * np.outer(k, fit.offsets)) @ pulls
    spread = np.sqrt(np.mean(np.abs(moves) ** 2) / 2) * scipy.special.stdtrit(len(k), 0.975)
    # Noise in the fitted pattern sharpens the peak in appearance only, and red noise tilts it.
    tilt = abs(verdict.slope) * 12 * (width / 2 / np.pi) ** 2 / verdict.energy
    return float((spread + tilt) * verdict.ratio / (verdict.ratio - 1))
