"""The period of a wandering wave, by Whittle's fit of a spectrum to its complex course.

The wave is a complex AR(1) process, whose spectrum is a peak at its frequency. The noise beside
it is white and red, and is the same in both directions.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array

FITTED_REACH = 3  # times the band's frequency: further out, the spectrum tells nothing of the peak
FEWEST_FITTED = 10  # resolved frequencies beyond that, so that the noise has some on a short record
LEAST_POWER = 1e-5  # of the peak. Under it lies leakage, which no model of the spectrum follows.
LOG_RANGE = 15  # how many e-foldings a level may lie from the peak's
STARTING_QUALITIES = (3, 20)  # frequencies over widths; the likelihood may have a maximum near each
DIFFERENCE_STEP = 1e-6
# The 95% point of the error, in standard errors. That of a normal law is 1.96, but a few wide
# peaks have heavier tails, as Student's law has with ten degrees of freedom.
INTERVAL_FACTOR = 2.2
RIDGE = 1e-3  # keeps the information invertible where a level of the noise is all but zero


class Peak(NamedTuple):
    """What the fit has found, in radians a step."""

    rate: complex  # −width + i · frequency
    error: float  # half the 95% interval of the frequency
    course: Array  # the best estimate of the wave alone, by Wiener's filter


class _Spectrum(NamedTuple):
    """The parameters. The frequency is in units of a first guess, and the rest are logarithms."""

    frequency: float
    height: float
    width: float
    white: float
    red: float
    knee: float

    def at(self, frequencies: Array, guess: float) -> tuple[Array, Array]:
        """The spectrum of the wave alone, and that with the noise."""
        distances = 2 * np.sin((frequencies - guess * self.frequency) / 2)
        wave = np.exp(self.height) / (1 + (distances / np.exp(self.width)) ** 2)
        red = np.exp(self.red) / (1 + (frequencies / np.exp(self.knee)) ** 2)
        return wave, wave + np.exp(self.white) + red


def fit_peak(course: Array, band: tuple[float, float]) -> Peak:
    """Fit a peak that lies within a band to a complex course at even steps."""
    count = len(course)
    resolution = 2 * np.pi / count
    every_frequency = 2 * np.pi * np.fft.fftfreq(count)
    transform = np.fft.fft(course - course.mean())
    power = np.abs(transform) ** 2
    low, high = band
    in_band = (low <= every_frequency) & (every_frequency <= high)
    backwards = np.roll(power[::-1], 1)
    excess = np.maximum(power - backwards, np.finfo(float).eps * power.max())
    guess = float(np.average(every_frequency[in_band], weights=excess[in_band]))

    reach = FITTED_REACH * guess + FEWEST_FITTED * resolution
    is_fitted = (every_frequency != 0) & (np.abs(every_frequency) < reach)
    frequencies = every_frequency[is_fitted]
    power = power[is_fitted] / power[in_band].max() + LEAST_POWER

    def log_spectrum(parameters: Array) -> Array:
        _, total = _Spectrum(*parameters).at(frequencies, guess)
        return np.asarray(np.log(total))

    def misfit(parameters: Array) -> float:
        logarithms = log_spectrum(parameters)
        return float(np.sum(logarithms + power * np.exp(-logarithms)))

    narrowest = np.log(resolution / 2)
    widest = np.log(np.pi)
    lower = _Spectrum(low / guess, -LOG_RANGE, narrowest, -LOG_RANGE, -LOG_RANGE, narrowest)
    upper = _Spectrum(high / guess, LOG_RANGE, widest, LOG_RANGE, LOG_RANGE, widest)
    noise = np.log(np.median(power[frequencies < 0]) / 2)
    fits = []
    for quality in STARTING_QUALITIES:
        start = _Spectrum(
            frequency=1,
            height=-1,
            width=np.log(guess / quality),
            white=noise,
            red=noise,
            knee=np.log(guess),
        )
        bounds = scipy.optimize.Bounds(lower, upper)
        fits.append(scipy.optimize.minimize(misfit, np.clip(start, lower, upper), bounds=bounds))
    best = min(fits, key=lambda fit: fit.fun).x

    slopes = scipy.optimize.approx_fprime(best, log_spectrum, DIFFERENCE_STEP)
    covariance = np.linalg.inv(slopes.T @ slopes + RIDGE * np.eye(len(best)))
    spectrum = _Spectrum(*best)
    frequency = guess * spectrum.frequency
    wave, total = spectrum.at(every_frequency, guess)
    return Peak(
        rate=complex(-np.exp(spectrum.width), frequency),
        error=INTERVAL_FACTOR * guess * float(np.sqrt(covariance[0, 0])),
        course=np.fft.ifft(wave / total * transform),
    )
