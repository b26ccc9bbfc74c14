"""Times as they were meant, before a file rounded them.

Hours that are stored as fractions of a day in single precision jitter by minutes. A derivative
across them is wrong, and the jitter is periodic, so it passes for a wave.
"""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array

# In seconds, the multiples in which people sample: a day, an hour, some minutes and a second.
ROUND_SPANS = (86_400, 3_600, 1_800, 900, 600, 300, 60, 1)
# Times that were printed have so many decimals. Fewer are more likely exact, as a half is.
PRINTED_DECIMALS = range(3, 9)
# A pattern counts only if its period is so many times the rounding, or any times would fit it.
CLEAR_OF_ROUNDING = 4
UNDER_HALF = 0.499  # of the last digit. Times that all lie just halfway were more likely meant so.
MOST_TILT = 2  # in last digits: each end of a record is off by up to one
HARMLESS = 1e-7  # of a step: jitter that no derivative in single precision would show


def rounding_of(times: Array) -> float:
    """The precision in which some times were stored, as far as their digits show it."""
    if times.dtype.kind != "f" or not (times.size and np.isfinite(times).all()):
        return 0.0
    is_declared_single = times.dtype.itemsize < np.dtype(float).itemsize
    times = times.astype(float)
    largest = np.abs(times).max()
    of_double = float(np.spacing(largest))
    with np.errstate(over="ignore"):
        is_single = np.array_equal(times.astype(np.float32), times)
    of_single = float(np.spacing(np.float32(largest))) if is_single else 0.0
    # Whole numbers fit single precision exactly, unless they are too large for it to count them.
    if is_single and (is_declared_single or of_single > 1 or (times % 1).any()):
        return of_single
    for decimals in range(PRINTED_DECIMALS.stop):
        if np.abs(times - times.round(decimals)).max() <= of_double:
            return 10.0**-decimals if decimals in PRINTED_DECIMALS else of_double
    return of_double


def unrounded(times: Array, *, unit_seconds: float | None) -> Array:
    """The round or the evenly spaced times that lie within the rounding of these, or else these."""
    rounding = rounding_of(times)
    if not rounding:
        return times
    exact = times.astype(float)
    step = np.diff(exact).min(initial=np.inf)
    # Arithmetic in single precision rounds more than once. Anything else has rounded just once.
    reach = rounding if times.dtype.itemsize < exact.itemsize else rounding * UNDER_HALF
    for candidate in _patterns(exact, rounding=rounding, step=step, unit_seconds=unit_seconds):
        change = np.abs(candidate - exact).max()
        if np.isfinite(step) and change <= HARMLESS * step:
            break
        if change <= reach and (np.diff(candidate) > 0).all():
            return candidate
    return exact


def _patterns(
    times: Array, *, rounding: float, step: float, unit_seconds: float | None
) -> Iterator[Array]:
    """The nearest multiples of each round span, the longest first, and the nearest even steps."""
    if np.isfinite(step) and rounding <= HARMLESS * step:
        return
    for span in ROUND_SPANS:
        if unit_seconds and span >= CLEAR_OF_ROUNDING * rounding * unit_seconds:
            yield np.round(times * unit_seconds / span) * span / unit_seconds
    if len(times) > 2 and step >= CLEAR_OF_ROUNDING * rounding:
        # The line from which the farthest time is the least far, as a tilt of the chord.
        shares = np.linspace(0, 1, len(times))
        off_chord = (times - times[0] - shares * (times[-1] - times[0])) / rounding
        if np.ptp(off_chord) <= 2 * MOST_TILT:
            tilt = scipy.optimize.minimize_scalar(
                lambda tilt: np.ptp(off_chord - tilt * shares), bounds=(-MOST_TILT, MOST_TILT)
            ).x
            jitter = off_chord - tilt * shares
            yield times - rounding * (jitter - (jitter.max() + jitter.min()) / 2)
