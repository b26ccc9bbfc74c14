"""The least-squares fit of some exponentials exp((g + iω) t) to the courses of all modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.waves.record import Record, span

SLOWEST = 1 / 8  # cycles over the record
GROWTH = 20  # the most e-foldings over the record


def pairs(waves: Array) -> Array:
    """The real and the imaginary parts of some columns, side by side."""
    return np.column_stack([waves.real, waves.imag])


@dataclass(frozen=True)
class Fit:
    """The courses as the slow functions plus Re(waves · patterns), for given rates g + iω."""

    record: Record
    rates: Array

    @cached_property
    def offsets(self) -> Array:
        """The times, from the middle of the record."""
        return np.asarray(self.record.times - self.record.times[-1] / 2)

    @cached_property
    def waves(self) -> Array:
        """A column of unit length for each rate."""
        waves = np.exp(np.outer(self.offsets, self.rates))
        return np.asarray(waves / np.linalg.norm(waves, axis=0))

    @cached_property
    def basis(self) -> Array:
        """Of all that the model can give."""
        return span(self._columns)

    @property
    def _columns(self) -> Array:
        return np.hstack([pairs(self.waves), self.record.slow])

    @cached_property
    def patterns(self) -> Array:
        """A complex row for each rate."""
        k = len(self.rates)
        found = np.linalg.lstsq(self._columns, self.record.kept, rcond=1e-10)[0]
        return np.asarray(found[:k] - 1j * found[k : 2 * k])

    def rest(self, x: Array) -> Array:
        """What the model cannot give of some series."""
        return np.asarray(x - self.basis @ (self.basis.T @ x))

    @cached_property
    def residual(self) -> Array:
        """Of the courses."""
        return self.rest(self.record.kept)

    @cached_property
    def misfit(self) -> float:
        """Its energy."""
        return float(np.sum(self.residual**2))

    def widths(self) -> Array:
        """How finely each frequency is resolved, in the part of the record where its wave is."""
        weights = np.abs(self.waves) ** 2
        spread = self.offsets**2 @ weights - (self.offsets @ weights) ** 2
        return np.asarray(2 * np.pi / np.sqrt(12 * spread + 1))

    def linearised(self) -> tuple[Array, Array, Array]:
        """The model moves by Re(slope · pattern) with each g, then each ω; and their Gram."""
        slopes = self.rest(self.offsets[:, None] * self.waves)
        slopes, patterns = np.hstack([slopes, 1j * slopes]), np.vstack([self.patterns] * 2)
        mixed = (slopes.conj().T @ slopes) * (patterns.conj() @ patterns.T)
        return slopes, patterns, (mixed + (slopes.T @ slopes) * (patterns @ patterns.T)).real / 2

    def without(self, j: int | list[int]) -> "Fit":
        """The fit of all the other rates."""
        return Fit(self.record, np.delete(self.rates, j))

    def refined(self, steps: int = 30) -> "Fit":
        """By Levenberg and Marquardt. SciPy's would need the Jacobian of every entry."""
        fit, damping, k = self, 1e-4, len(self.rates)
        most, least = GROWTH / self.record.times[-1], SLOWEST * self.record.resolution
        for _ in range(steps if k else 0):
            slopes, patterns, H = fit.linearised()
            pull = np.sum((slopes.T @ fit.residual) * patterns, axis=1).real
            while damping < 1e6:
                damped = H + damping * np.diag(np.diagonal(H))
                move = np.linalg.lstsq(damped, pull, rcond=None)[0]
                growth = np.clip(fit.rates.real + move[:k], -most, most)
                frequency = np.clip(fit.rates.imag + move[k:], least, np.pi - least)
                if (trial := Fit(self.record, growth + 1j * frequency)).misfit <= fit.misfit:
                    break
                damping *= 10
            else:
                break
            settled, fit, damping = (
                fit.misfit - trial.misfit < 1e-7 * fit.misfit,
                trial,
                damping / 10,
            )
            if settled:
                break
        return fit
