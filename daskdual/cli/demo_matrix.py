"""The matrix of the demo: a field of waves and a change to it, whose dual SVD is known exactly.

Each wave is a · cos(kx) · cos(ωt) + b · sin(kx) · sin(ωt), with whole cycles in space and in time.
All those cosines and sines are orthogonal, so each term is one mode of the matrix. The change makes
each a and b grow or fade, which moves the singular values. It also shifts each wave in space and in
time, which turns the left and the right vectors.
"""

from typing import NamedTuple

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.result import DualSVD

STEPS = 1_000
POINTS_PER_CHUNK = 2_000  # which makes chunks of 16 MB
# A wave has from 1 to this many cycles in the record. One more would be the Nyquist frequency.
WAVE_COUNT = STEPS // 2 - 1
CYCLES = np.arange(1, WAVE_COUNT + 1)  # of each wave, in the record and along the line of points

# By the cycles in the record: the amplitudes a and b, and the share of each that the change adds.
STRONG_AMPLITUDES = {2: (3.0, 2.4), 5: (2.0, 1.6), 11: (1.0, 0.8)}
STRONG_GROWTHS = {2: (0.30, 0.20), 5: (-0.25, -0.15), 11: (0.50, -0.10)}
RANK = 2 * len(STRONG_AMPLITUDES)
# The other waves are a background whose amplitudes fall as slowly as those of real data. So the
# matrix is far from any low rank, and its modes must be made to converge.
BACKGROUND_AMPLITUDES = (0.3, 0.24)
BACKGROUND_DECAY = 0.5  # the power of the frequency
BACKGROUND_GROWTH = 0.1
# Of every wave, in radians of its phase.
SHIFT_IN_SPACE = 0.4
SHIFT_IN_TIME = -0.2


class Answer(NamedTuple):
    """What the leading modes say of the matrix and of its change."""

    singular_values: Array
    derivatives: Array  # of the singular values
    turns: Array  # the norm of the derivative of each left vector, and then of each right one
    periods: Array  # of each right vector, in steps
    errors: Array  # RE1 and RE2

    @classmethod
    def of(cls, f: DualSVD) -> "Answer":
        """Read the answer from a result."""
        spectra = np.abs(np.fft.rfft(np.asarray(f.V.standard), axis=0))
        turns = [da.linalg.norm(da.asarray(side.infinitesimal), axis=0) for side in (f.U, f.V)]
        return cls(
            singular_values=f.S.standard,
            derivatives=f.S.infinitesimal,
            turns=da.concatenate(turns).compute(),
            periods=STEPS / CYCLES[spectra[CYCLES].argmax(axis=0)],
            errors=np.array([f.errors.re1, f.errors.re2]),
        )

    @classmethod
    def exact(cls, points: int) -> "Answer":
        """Work the answer out from the formula of the field."""
        amplitudes, growths = _terms()
        is_strong = np.isin(CYCLES, list(STRONG_AMPLITUDES))
        singular_values = amplitudes * np.sqrt(points * STEPS) / 2
        errors = [np.linalg.norm(part[~is_strong]) / np.linalg.norm(part) for part in _factors()]
        return cls(
            singular_values=singular_values[is_strong].ravel(),
            derivatives=(singular_values * growths)[is_strong].ravel(),
            turns=np.repeat(np.abs([SHIFT_IN_SPACE, SHIFT_IN_TIME]), RANK),
            periods=np.repeat(STEPS / CYCLES[is_strong], 2),
            errors=np.array(errors),
        )

    def differences(self, exact: "Answer") -> dict[str, float]:
        """The largest relative difference in each quantity, which is infinite if one is missing."""
        return {
            name: float(np.abs(found / known - 1).max()) if len(found) == len(known) else np.inf
            for name, found, known in zip(self._fields, self, exact, strict=True)
        }


def wave_matrix(points: int) -> DualArray:
    """The field at so many points, and the change to it. Both are lazy."""
    rows = da.arange(points, chunks=POINTS_PER_CHUNK)
    field, change = (
        rows.map_blocks(
            _rows,
            points=points,
            factors=of_part,
            new_axis=1,
            chunks=(rows.chunks[0], (STEPS,)),
            meta=np.empty((0, 0)),
        )
        for of_part in _factors()
    )
    return DualArray(field, change)


def _factors() -> tuple[Array, Array]:
    """For the field and for the change, the factors of cos(ωt) and of sin(ωt) in each wave.

    Each term is the real part of its factor times exp(ikx).
    """
    amplitudes, growths = _terms()
    field = amplitudes * [1, -1j]
    of_cosines, of_sines = field.T
    delayed = np.column_stack([-of_sines, of_cosines])
    return field, field * (growths - 1j * SHIFT_IN_SPACE) + SHIFT_IN_TIME * delayed


def _terms() -> tuple[Array, Array]:
    """The amplitudes and the growths, with a row for each wave and a column for a and for b."""
    amplitudes = np.outer(CYCLES**-BACKGROUND_DECAY, BACKGROUND_AMPLITUDES)
    growths = np.full(amplitudes.shape, BACKGROUND_GROWTH)
    for cycles in STRONG_AMPLITUDES:
        amplitudes[cycles - 1] = STRONG_AMPLITUDES[cycles]
        growths[cycles - 1] = STRONG_GROWTHS[cycles]
    return amplitudes, growths


def _rows(rows: Array, *, points: int, factors: Array) -> Array:
    """The sum of all the waves at some points, by an inverse Fourier transform in time."""
    along_x = np.exp(2j * np.pi / points * (np.outer(rows, CYCLES) % points))
    of_cosines, of_sines = factors.T
    spectrum = np.zeros((len(rows), 1 + WAVE_COUNT), dtype=complex)
    spectrum[:, 1:] = ((of_cosines * along_x).real - 1j * (of_sines * along_x).real) / 2
    return np.fft.irfft(spectrum, n=STEPS, norm="forward")
