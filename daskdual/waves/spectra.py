"""The cross-spectrum of some time courses, and the test of whether they turn.

Noise without waves looks the same run backwards, so its cross-spectrum S is real. In a band that
holds a wave the Fourier vectors instead turn one way, in one plane. The variance that does so is
the largest eigenvalue of i Im S.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.waves.candidate import HALF_WIDTH, TINY

CENTRE_RATIO = 1.05  # from one band to the next, so that each peak is met within a tenth of it
PROMINENCE = 0.5  # a peak falls to half of its height before a higher one begins
LEAST_CYCLES = 2  # over the record; one cycle cannot be told from a trend
TAPERED = 0.3  # of the record, so that red noise leaks little into the bands above it
LOUDNESS_STEPS = 9  # over which the loudness of the noise is averaged
FEW_FREQUENCIES = 5  # independent ones. On so few, one that chances to be strong decides the test.
DOMINANT = 0.7  # of the power in and beside such a band, which its axes must then hold
LEAST_AXIS = 1e-6  # of the variance along the first: a weaker axis is not magnified further


class Band(NamedTuple):
    """A range of resolved frequencies, by their numbers of cycles over the record."""

    low: int
    high: int  # the first that is left out

    @classmethod
    def around(cls, cycles: float, *, count: int) -> "Band":
        """The band about a frequency, of at least three among `count`."""
        half_width = max(HALF_WIDTH * cycles, 1)
        return cls(
            low=max(round(cycles - half_width), 1),
            high=min(round(cycles + half_width) + 1, count),
        )


class Turning(NamedTuple):
    """The pattern in which the Fourier vectors of a band turn."""

    band: Band
    chance: float  # that noise turns as steadily
    pattern: Array


@dataclass(frozen=True)
class Spectra:
    """The Fourier vectors of some courses, one row for each number of cycles."""

    vectors: Array
    duty: float  # the share of the record that counts, if its noise is unevenly loud

    @classmethod
    def of(cls, courses: Array) -> "Spectra":
        """Transform courses at even steps, of which the strongest come first."""
        tapered = courses * scipy.signal.windows.tukey(len(courses), TAPERED)[:, None]
        # A wave may itself come and go, so its own plane does not count where there is another.
        others = tapered[:, 2:] if tapered.shape[1] >= 4 else tapered
        changes = np.sum(np.diff(others, axis=0) ** 2, axis=1)
        loudness = scipy.ndimage.uniform_filter1d(changes, LOUDNESS_STEPS)
        vectors = np.fft.rfft(tapered, axis=0)[: (len(courses) + 1) // 2]
        return cls(vectors=vectors, duty=_effective_count(loudness) / len(loudness))

    def cross_spectrum(self, band: Band) -> Array:
        """The sum over a band of each vector's outer product with its conjugate."""
        inside = self.vectors[band.low : band.high]
        return np.asarray(inside.T @ inside.conj())

    def power(self, low: int, high: int) -> float:
        """The energy between two numbers of cycles, without the mean."""
        return float(np.sum(np.abs(self.vectors[max(low, 1) : high]) ** 2))

    def peaks(self) -> list[tuple[Band, Band]]:
        """For each prominent peak of the travelling variance, its band and its whole extent."""
        count = len(self.vectors)
        steps = math.ceil(math.log(count / LEAST_CYCLES, CENTRE_RATIO))
        centres = np.geomspace(LEAST_CYCLES, count - 1, steps)
        bands = list(dict.fromkeys(Band.around(centre, count=count) for centre in centres))
        spectra = np.array([self.cross_spectrum(band) for band in bands])
        travelling = np.pad(np.linalg.eigvalsh(1j * spectra.imag)[:, -1], 1)
        peaks, _ = scipy.signal.find_peaks(travelling, prominence=PROMINENCE * travelling)
        _, _, starts, ends = scipy.signal.peak_widths(travelling, peaks, rel_height=PROMINENCE)
        return [
            (bands[peak - 1], Band(bands[math.ceil(start) - 1].low, bands[int(end) - 1].high))
            for peak, start, end in zip(peaks, starts, ends, strict=True)
        ]

    def turning(self, band: Band, *, axis_count: int) -> Turning:
        """Test a band for turning, within so many of its real principal axes."""
        spectrum = self.cross_spectrum(band)
        variances, axes = np.linalg.eigh(spectrum.real)
        variances = variances[::-1][:axis_count]
        axes = axes[:, ::-1][:, :axis_count]
        turns = axes.T @ spectrum.imag @ axes
        roots = np.sqrt(np.maximum(variances, LEAST_AXIS * variances[0]))

        powers = np.sum(np.abs(self.vectors[band.low : band.high] @ axes) ** 2, axis=1)
        count = _effective_count(powers) * self.duty
        is_alone = powers.sum() > DOMINANT * self.power(band.low - 2, band.high + 2)
        chance = 1.0
        if count > FEW_FREQUENCIES or (count > 1 and is_alone):
            chance = _chance_of_turning(turns / roots / roots[:, None], count=count)

        most_turning = _leading_eigenvector(1j * turns)
        plane, _ = np.linalg.qr(np.column_stack([most_turning.real, most_turning.imag]))
        plane = axes @ plane
        pattern = plane @ _leading_eigenvector(plane.T @ spectrum @ plane)
        return Turning(band=band, chance=chance, pattern=pattern)

    def has_peak(self, pattern: Array, *, cycles: float) -> bool:
        """Whether a pattern is stronger at a frequency than at those under half of it.

        Red noise that a wind carries turns too, but grows towards long periods. Where standing
        noise does so, the part that travels must have a clear peak of its own.
        """
        forwards = np.abs(self.vectors @ pattern.conj()) ** 2
        backwards = np.abs(self.vectors @ pattern) ** 2
        power = forwards + backwards
        travelling = forwards - backwards
        inside = slice(*Band.around(cycles, count=len(power)))
        below = slice(1, max(round(cycles / 2), 1) + 1)
        # The median, as the loudest standing noise would swamp a mean, plus two standard errors.
        quantile = min(0.5 + 1 / math.sqrt(len(power[below])), 1)
        travelling_below = np.quantile(travelling[below], quantile)
        travels_more = PROMINENCE * travelling[inside].mean() > travelling_below
        return bool(power[inside].mean() > power[below].mean() or travels_more)


def _leading_eigenvector(hermitian: Array) -> Array:
    _, vectors = np.linalg.eigh(hermitian)
    return np.asarray(vectors[:, -1])


def _effective_count(powers: Array) -> float:
    """How many independent terms of equal power are worth as much as these."""
    return float(powers.sum() ** 2 / max(np.sum(powers**2), TINY))


def _chance_of_turning(coherences: Array, *, count: float) -> float:
    """The probability that noise gives coherences this large, from `count` frequencies.

    The test is the ratio of likelihoods, whose law is exact for a plane. For more axes it is
    Bartlett's approximation, which needs half as many frequencies again as axes.
    """
    axes = len(coherences)
    ratio = np.linalg.det(np.eye(axes) + 1j * coherences).real.clip(TINY, 1)
    if axes == 2:
        return float(scipy.special.betainc(count - 1, 0.5, ratio))
    if count <= 1.5 * axes:
        return 1.0
    statistic = -2 * (count - 0.75 * axes + 0.25) * np.log(ratio)
    return float(scipy.special.chdtrc(axes * (axes - 1) / 2, statistic))
