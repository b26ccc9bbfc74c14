"""What each way of looking for waves gives back."""

from typing import NamedTuple

from daskdual.arrays.parts import Array

LEVEL = 0.01  # the p-value that a wave must be under
STANDING = 0.05  # a travelling index under which nothing counts as travelling


class Candidate(NamedTuple):
    """The oscillation Re(course · pattern), in the units of a `Record`."""

    rate: complex  # growth + i · frequency
    band: tuple[float, float]  # the 95% interval of the frequency
    pattern: Array  # over the record's kept coordinates
    course: Array
    energy: float
    p_value: float
    travelling: float
    steady: bool
    flaw: str | None  # why it is no wave
