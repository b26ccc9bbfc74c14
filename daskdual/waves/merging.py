"""One candidate for each physical wave, from the lines and the bands that it shows up as."""

import math
from collections.abc import Sequence

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.waves.bands import wandering_waves
from daskdual.waves.candidate import HALF_WIDTH, Candidate, Flaw
from daskdual.waves.lines import steady_waves
from daskdual.waves.record import Record, reader_of
from daskdual.waves.shares import with_joint_shares

SAME_PATTERN = 0.5  # a squared cosine above which most of one pattern is the other
MIRROR_RATIO = 2  # modulation gives two sidebands of equal power; noise may make it this unequal
NORMAL_95 = 1.96  # standard deviations in half of a 95% interval
# About its fitted line, a random walk of variance 1 over the record has a mean square of 1/15, and
# its two ends differ with a variance of 1/5.
END_TO_END_VARIANCE = 3


def candidates_in(record: Record) -> list[Candidate]:
    """Find the lines, and then the bands in which the courses still turn without them."""
    fit, lines, failed = steady_waves(record)
    found = _with_sidebands(record, lines)
    for band in wandering_waves(record, fit.residual):
        if band.flaw is Flaw.CHANCE_TURNING:
            failed.append(band)
            continue
        own = [other for other in found if _overlap(band, other)]
        found = [other for other in found if not _overlap(band, other)]
        found.append(_joined(record, band, own, residual=fit.residual))
    found = [_allowing_for_wandering(record, each) for each in found]
    oscillations = [each for each in found if each.flaw in (None, Flaw.STANDING)]
    failed += [each for each in found if each.flaw not in (None, Flaw.STANDING)]
    # A failed line may cancel against a trend, and so have more energy than the field.
    alone = [with_joint_shares(record, [each])[0] for each in failed]
    return with_joint_shares(record, oscillations) + alone


def _with_sidebands(record: Record, lines: Sequence[Candidate]) -> list[Candidate]:
    """Add to each line the weaker ones that only say how it swells and fades."""
    carriers: list[Candidate] = []
    waves: list[Candidate] = []  # the same, with the sidebands so far
    for line in sorted(lines, key=lambda line: -line.energy):
        for number, carrier in enumerate(carriers):
            if _is_sideband(record, line, of=carrier):
                waves[number] = _absorbing(record, waves[number], line)
                break
        else:
            carriers.append(line)
            waves.append(line)
    return waves


def _is_sideband(record: Record, line: Candidate, *, of: Candidate) -> bool:
    """Whether a line has a stronger one's pattern, and a twin as far to the other side of it.

    The constituents of a tide share a pattern too, but are not each other's mirror images.
    """
    for frequency, pattern in (
        (line.frequency, line.pattern),
        (-line.frequency, line.pattern.conj()),
    ):
        if _likeness(pattern, of.pattern) > SAME_PATTERN:
            course = record.kept @ reader_of(of.pattern)
            course -= of.course * np.vdot(of.course, course) / np.vdot(of.course, of.course)
            twins = np.array([frequency, 2 * of.frequency - frequency])
            powers = np.abs(np.exp(-1j * np.outer(twins, record.times)) @ course) ** 2
            if powers.max() < MIRROR_RATIO * powers.min():
                return True
    return False


def _overlap(band: Candidate, other: Candidate) -> bool:
    """Whether another candidate lies within a band, and has its pattern."""
    reach = HALF_WIDTH * band.frequency + abs(band.rate.real) + abs(other.rate.real)
    is_near = abs(band.frequency - other.frequency) < reach
    return is_near and _likeness(band.pattern, other.pattern) > SAME_PATTERN


def _joined(
    record: Record, band: Candidate, own: Sequence[Candidate], *, residual: Array
) -> Candidate:
    """One wave from a band and all that overlaps it. Its strongest part says what it is."""
    strongest = max([band, *own], key=lambda each: each.energy)
    if own and strongest is band:  # its peaks have passed for lines
        whole = residual + sum(each.values() for each in own if each.steady)
        again = [each for each in wandering_waves(record, whole) if _overlap(each, band)]
        return max(again, key=lambda each: each.energy, default=band)
    joined = strongest
    for each in [band, *own]:
        if each is not strongest:
            joined = _absorbing(record, joined, each)
    return joined


def _allowing_for_wandering(record: Record, wave: Candidate) -> Candidate:
    """Widen a line's interval, as far as the parts that it has absorbed make its phase stray.

    The mean frequency goes by the phases at the two ends of the record, and the line by all.
    """
    if not wave.steady:
        return wave
    turned_back = wave.course * np.exp(-1j * wave.frequency * record.times)
    strays = np.angle(turned_back * turned_back.mean().conj())
    variance = np.average(strays**2, weights=np.abs(wave.course) ** 2)
    duration = 2 * math.pi / record.resolution
    error = NORMAL_95 * math.sqrt(END_TO_END_VARIANCE * variance) / duration
    return wave._replace(error=math.hypot(wave.error, error))


def _absorbing(record: Record, wave: Candidate, part: Candidate) -> Candidate:
    """Add to the course of a wave what another candidate has in its pattern."""
    course = wave.course + part.values() @ reader_of(wave.pattern)
    return wave._replace(course=course, energy=record.energy(course, wave.pattern))


def _likeness(pattern: Array, other: Array) -> float:
    """The squared cosine between two complex patterns."""
    squared_lengths = np.vdot(pattern, pattern).real * np.vdot(other, other).real
    return float(abs(np.vdot(pattern, other)) ** 2 / squared_lengths)
