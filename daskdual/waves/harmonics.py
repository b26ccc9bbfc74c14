"""Which waves are harmonics of others."""

import math
from collections.abc import Sequence
from dataclasses import replace

from daskdual.waves.wave import Wave

# In 95% intervals: a true harmonic is that far from its multiple three times in a thousand.
INTERVALS_APART = 1.5
# Two frequencies that drift apart by this share of a cycle over the record stay locked in it.
LOCKED_CYCLES = 0.1
# Any frequency lies within half a fundamental of some multiple. A match counts only if a
# frequency that is drawn at random would make it less often than this.
MOST_BY_CHANCE = 0.5


def with_harmonics(waves: Sequence[Wave], *, duration: float) -> list[Wave]:
    """Link each wave to the slowest one that is stronger, and of which it is a multiple."""
    linked: list[Wave] = []
    for wave in sorted(waves, key=lambda wave: wave.frequency):
        fundamentals = (
            other
            for other in linked
            if other.harmonic_of is None and _is_multiple(wave, of=other, duration=duration)
        )
        linked.append(replace(wave, harmonic_of=next(fundamentals, None)))
    return linked


def _is_multiple(wave: Wave, *, of: Wave, duration: float) -> bool:
    order = round(wave.frequency / of.frequency)
    uncertainty = math.hypot(_half_interval(wave), order * _half_interval(of))
    reach = max(INTERVALS_APART * uncertainty, LOCKED_CYCLES / duration)
    return (
        order > 1
        and wave.variance_fraction < of.variance_fraction
        and abs(wave.frequency - order * of.frequency) <= reach
        and 2 * reach < MOST_BY_CHANCE * of.frequency
    )


def _half_interval(wave: Wave) -> float:
    """Half the 95% interval of a wave's frequency."""
    shortest, longest = wave.period_interval
    return (1 / shortest - 1 / longest) / 2
