"""What each way of looking for waves gives back, and why a candidate may be no wave."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array

LEVEL = 0.01  # the p-value that a wave must be under
LEAST_TRAVELLING_INDEX = 0.05  # under which the weaker pattern has 1/400 of the variance
# The noise counts as smooth within this share of a frequency, to either side. It is also about
# the half-width of natural quasi-cycles, and so that of the bands in which they are sought.
HALF_WIDTH = 0.25
TINY = np.finfo(float).tiny  # stands in for a size of zero, where that would divide


class Flaw(StrEnum):
    """Why a candidate is no travelling wave."""

    NOISE = "it does not stand out from the noise at nearby periods"
    CHANCE_TURNING = "noise could seem to travel as steadily by chance"
    TREND = "it is too slow to be told from a trend"
    NO_PERIOD = "it drifts one way, but has no period"
    LEAKAGE = "it is too faint to be told from leakage"
    BEYOND_RANK = "most of it lies outside the modes: raise the rank"
    STANDING = "it may be a standing wave in noise"


class Candidate(NamedTuple):
    """The oscillation Re(course · pattern), in the units of a `Record`."""

    rate: complex  # growth + i · frequency
    error: float  # half the 95% interval of the frequency
    pattern: Array  # over the record's kept coordinates
    course: Array
    energy: float
    p_value: float
    travelling_index: float
    steady: bool
    flaw: Flaw | None

    @property
    def frequency(self) -> float:
        """In radians a step."""
        return self.rate.imag

    def values(self) -> Array:
        """The oscillation at each step, in the kept coordinates."""
        return np.asarray(np.outer(self.course, self.pattern).real)
