"""The least-squares fit of lines to the time courses of all modes at once.

A line is an exponential exp((g + iω) t), with a growth g and a frequency ω, times a pattern.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.products import orthogonal_part
from daskdual.waves.record import DEPENDENT, Record

FEWEST_CYCLES = 1 / 8  # over the record. A slower line is a trend, and would make the fit singular.
MOST_GROWTH = 20  # e-foldings over the record, at which a line is gone within a tenth of it
MOST_STEPS = 30  # of Gauss and Newton, who need about five once they are near
ROUGH_STEPS = 3  # after which a line's remains no longer hide others
# The fit has settled when a step gains this share of the noise at one frequency.
SETTLED = 0.01
DAMPINGS = np.geomspace(1e-6, 1e2, 5)  # Marquardt's, tried in turn until a step gains


class Linearisation(NamedTuple):
    """A small change of each growth, and then each frequency, adds Re(slope · pattern)."""

    slopes: Array  # a column for each
    patterns: Array  # a row for each
    gram: Array  # the inner products of those changes


@dataclass(frozen=True)
class LineFit:
    """The kept courses as the slow functions plus Re(courses · patterns), for given g + iω."""

    record: Record
    rates: Array

    def __len__(self) -> int:
        return len(self.rates)

    @cached_property
    def courses(self) -> Array:
        """A column of unit length for each line."""
        courses = np.exp(np.outer(self.record.centred_times, self.rates))
        return np.asarray(courses / np.linalg.norm(courses, axis=0))

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """An orthonormal basis of the model, and the map from it to the model's coefficients."""
        columns = np.hstack([self.courses.real, self.courses.imag, self.record.slow])
        U, S, Vh = np.linalg.svd(columns, full_matrices=False)
        is_independent = DEPENDENT * S[0] < S
        return U[:, is_independent], Vh[is_independent].T / S[is_independent]

    @cached_property
    def patterns(self) -> Array:
        """A complex row for each line."""
        basis, to_coefficients = self._factors
        coefficients = to_coefficients @ (basis.T @ self.record.kept)
        count = len(self)
        return np.asarray(coefficients[:count] - 1j * coefficients[count : 2 * count])

    def own_plane(self, line: int) -> Array:
        """Two orthonormal series that one line adds to what the rest of the model can give."""
        basis, to_coefficients = self._factors
        readers, _ = np.linalg.qr(to_coefficients[[line, line + len(self)]].T)
        return np.asarray(basis @ readers)

    def unexplained(self, series: Array) -> Array:
        """The part of some series that the model cannot give."""
        basis, _ = self._factors
        if np.iscomplexobj(series):  # real products take half the time
            return self.unexplained(np.ascontiguousarray(series).view(float)).view(complex)
        return orthogonal_part(basis, series)

    @cached_property
    def residual(self) -> Array:
        """The kept courses without the lines and the slow functions."""
        return self.unexplained(self.record.kept)

    @cached_property
    def misfit(self) -> float:
        """The energy of the residual."""
        return float(np.sum(self.residual**2))

    @cached_property
    def resolutions(self) -> Array:
        """For each line, the frequency that makes one cycle over the time for which it lasts."""
        times = self.record.centred_times
        weights = np.abs(self.courses) ** 2
        variances = times**2 @ weights - (times @ weights) ** 2
        durations = np.sqrt(12 * variances + 1)  # of n even steps, whose variance is (n² − 1) / 12
        return np.asarray(2 * np.pi / durations)

    @cached_property
    def linearisation(self) -> Linearisation:
        """How the model changes with its rates, when the patterns are fitted anew."""
        slopes = self.unexplained(self.record.centred_times[:, None] * self.courses)
        slopes = np.hstack([slopes, 1j * slopes])
        patterns = np.vstack([self.patterns, self.patterns])
        return Linearisation(slopes=slopes, patterns=patterns, gram=gram_of(slopes, patterns))

    def with_lines_at(self, frequencies: Array) -> "LineFit":
        """The fit with further lines, which neither grow nor decay."""
        return LineFit(self.record, rates=np.append(self.rates, 1j * frequencies))

    def without(self, lines: Sequence[int]) -> "LineFit":
        """The fit of all the other lines."""
        return LineFit(self.record, rates=np.delete(self.rates, lines))

    def refined(self, steps: int = MOST_STEPS) -> "LineFit":
        """Move the rates to the least misfit. SciPy would need the Jacobian of every entry."""
        fit = self
        for _ in range(steps if len(self) else 0):
            better = fit._improved()
            gain = fit.misfit - better.misfit
            fit = better
            if gain <= SETTLED * fit.misfit / len(self.record.times):
                break
        return fit

    def _improved(self) -> "LineFit":
        """Take one step of Levenberg and Marquardt, or none if none gains."""
        slopes, patterns, gram = self.linearisation
        gradient = np.sum((slopes.T @ self.residual) * patterns, axis=1).real
        sizes = np.sqrt(np.maximum(np.diagonal(gram), np.finfo(float).tiny))
        cosines = gram / sizes / sizes[:, None]
        most_growth = MOST_GROWTH / self.record.times[-1]
        slowest = FEWEST_CYCLES * self.record.resolution
        for damping in DAMPINGS:
            move = np.linalg.solve(cosines + damping * np.eye(len(gram)), gradient / sizes) / sizes
            growths = np.clip(self.rates.real + move[: len(self)], -most_growth, most_growth)
            frequencies = np.clip(self.rates.imag + move[len(self) :], slowest, np.pi - slowest)
            trial = LineFit(self.record, rates=growths + 1j * frequencies)
            if trial.misfit <= self.misfit:
                return trial
        return self


def gram_of(courses: Array, patterns: Array) -> Array:
    """The inner products of the fields Re(course · pattern), for each column and its row."""
    hermitian = (courses.conj().T @ courses) * (patterns.conj() @ patterns.T)
    bilinear = (courses.T @ courses) * (patterns @ patterns.T)
    return np.asarray((hermitian + bilinear).real / 2)
