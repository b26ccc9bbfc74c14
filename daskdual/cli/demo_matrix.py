"""The matrix of the demo: a field of waves and its time derivative, whose SVD is known exactly.

Each wave is a · cos(kx) · cos(ωt) + b · sin(kx) · sin(ωt), with whole cycles in space and in time.
All those cosines and sines are orthogonal, so each term is one mode of the matrix.
"""

from typing import NamedTuple

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.result import DualSVD
from daskdual.waves import find_waves

STEPS = 1_000
POINTS_PER_CHUNK = 2_000  # which makes chunks of 16 MB
# A wave has from 1 to this many cycles in the record. One more would be the Nyquist frequency.
WAVE_COUNT = STEPS // 2 - 1

STRONG_AMPLITUDES = {8: 3.0, 20: 2.0, 50: 1.0}  # a, by the cycles in the record
RANK = 2 * len(STRONG_AMPLITUDES)
# The other waves are a background whose amplitudes fall as slowly as those of real data. So the
# matrix is far from any low rank, and its modes must be made to converge.
BACKGROUND_AMPLITUDE = 0.3
BACKGROUND_DECAY = 0.5  # the power of the frequency
ELLIPTICITY = 0.8  # b / a: near enough to 1 for a wave to travel, but its two modes differ in size

CYCLES = np.arange(1, WAVE_COUNT + 1)  # of each wave, in the record and along the line of points
FREQUENCIES = 2 * np.pi * CYCLES / STEPS  # ω, in radians a step


class Answer(NamedTuple):
    """What the leading modes say of the matrix. The periods and RE2 rest on the ε part."""

    singular_values: Array
    periods: Array  # in steps, of the strongest wave first
    errors: Array  # RE1 and RE2

    @classmethod
    def of(cls, f: DualSVD) -> "Answer":
        """Read the answer from a result."""
        return cls(
            singular_values=f.S.standard,
            periods=np.array([wave.period for wave in find_waves(f)]),
            errors=np.array([f.errors.re1, f.errors.re2]),
        )

    @classmethod
    def exact(cls, points: int) -> "Answer":
        """Work the answer out from the formula of the field."""
        amplitudes = _amplitudes()
        strong = np.array(list(STRONG_AMPLITUDES.values()))
        norm_of_a_term = np.sqrt(points * STEPS) / 2
        is_left_out = ~np.isin(CYCLES, list(STRONG_AMPLITUDES))
        errors = [
            np.linalg.norm(sizes[is_left_out]) / np.linalg.norm(sizes)
            for sizes in (amplitudes, amplitudes * FREQUENCIES)
        ]
        return cls(
            singular_values=norm_of_a_term * np.outer(strong, [1, ELLIPTICITY]).ravel(),
            periods=STEPS / np.array(list(STRONG_AMPLITUDES)),
            errors=np.array(errors),
        )

    def differences(self, exact: "Answer") -> dict[str, float]:
        """The largest relative difference in each quantity, which is infinite if one is missing."""
        return {
            name: float(np.abs(found / known - 1).max()) if len(found) == len(known) else np.inf
            for name, found, known in zip(self._fields, self, exact, strict=True)
        }


def wave_matrix(points: int) -> DualArray:
    """The field at so many points, and its derivative in time. Both are lazy."""
    rows = da.arange(points, chunks=POINTS_PER_CHUNK)
    field, derivative = (
        rows.map_blocks(
            _rows,
            points=points,
            gain=gain,
            new_axis=1,
            chunks=(rows.chunks[0], (STEPS,)),
            meta=np.empty((0, 0)),
        )
        for gain in (1, 1j * FREQUENCIES)  # a derivative multiplies each frequency by iω
    )
    return DualArray(field, derivative)


def _amplitudes() -> Array:
    amplitudes: Array = BACKGROUND_AMPLITUDE / CYCLES**BACKGROUND_DECAY
    for cycles, amplitude in STRONG_AMPLITUDES.items():
        amplitudes[cycles - 1] = amplitude
    return amplitudes


def _rows(rows: Array, *, points: int, gain: complex | Array) -> Array:
    """The sum of all the waves at some points, by an inverse Fourier transform in time."""
    phases = 2 * np.pi / points * (np.outer(rows, CYCLES) % points)
    spectrum = np.zeros((len(rows), 1 + WAVE_COUNT), dtype=complex)
    spectrum[:, 1:] = np.cos(phases) - 1j * ELLIPTICITY * np.sin(phases)
    spectrum[:, 1:] *= gain * _amplitudes() / 2
    return np.fft.irfft(spectrum, n=STEPS, norm="forward")
