"""What a result shows, in the plain sentences that open its report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import table_of
from daskdual.fields.field import field_of
from daskdual.fields.maps import effective_steps, sampling_errors
from daskdual.plot.labels import field_name
from daskdual.result import DualSVD
from daskdual.result.advice import notes
from daskdual.result.summary import has_shares, mode_list, shared_quantity, values_respond
from daskdual.waves.finding import Search
from daskdual.waves.tables import quantity_text, share_text, standing_sentence
from daskdual.waves.wave import Wave, period_text

MOSTLY_TRAVELLING = 0.5  # the travelling index halfway from standing, at 0, to travelling, at 1


def findings(f: DualSVD, found: Search | None, window: Any = None) -> Iterator[str]:
    """Say how much the modes hold, how they respond, how far to trust them, and any waves."""
    if has_shares(f):
        yield _variance_sentence(f)
    if values_respond(f):
        yield _response_sentence(f)
    for note in notes(f):
        yield f"{note[0].upper()}{note[1:]}."
    yield from _quality_sentences(f)
    if found is None:
        return
    if window:
        start, end = window
        yield (
            f"Waves were sought from {start or 'the start'} to {end or 'the end'}, and their "
            "shares are of that time."
        )
    yield from _wave_sentences(f, found)
    if found.standing:
        yield standing_sentence(found.standing, rank=f.rank)


def share_errors(f: DualSVD) -> Array | None:
    """North's error of each share, if there are samples: a field's steps, or centred rows."""
    table = table_of(f)
    if field := field_of(f):
        samples = effective_steps(np.asarray(f.V.standard), field.time_axis)
    elif table and table.means is not None:
        samples = np.full(f.rank, f.shape[0])
    else:
        return None
    return np.asarray(sampling_errors(f.variance_fraction, steps=samples))


def percent_text(ratio: float) -> str:
    """A relative response to three digits, with its sign, as in "+4.25%" or "-1,300%"."""
    return f"{float(f'{100 * ratio:.3g}'):+,g}%"


def _variance_sentence(f: DualSVD) -> str:
    shares = f.variance_fraction
    held = f"{shares.sum():.1%} of the {shared_quantity(f)} of {field_name(f)}"
    if f.rank == 1:
        return f"One mode holds {held}."
    return f"{f.rank} modes hold {held}, and the first alone {shares[0]:.1%}."


def _response_sentence(f: DualSVD) -> str:
    ratios = f.S.infinitesimal / f.S.standard
    sentence = (
        "To first order, one unit of the change moves the singular value of mode 0 by "
        f"{percent_text(ratios[0])}."
    )
    most = int(np.argmax(abs(ratios)))
    rounding = np.finfo(ratios.dtype).eps ** 0.5 * max(abs(ratios[0]), 1)
    if abs(ratios[most]) - abs(ratios[0]) > rounding:  # a multiple moves all modes alike
        sentence += f" That of mode {most} responds most, by {percent_text(ratios[most])}."
    return sentence


def _wave_sentences(f: DualSVD, found: Search) -> Iterator[str]:
    if not found.waves:
        yield _no_wave_sentence(found)
        return
    for wave in found.waves:
        yield _wave_sentence(wave)
    if not field_of(f):
        yield "Waves mean something only if A_i is the time derivative of A_s."


def _wave_sentence(wave: Wave) -> str:
    kind = "steady" if wave.steady else "wandering"
    if wave.travelling_index > MOSTLY_TRAVELLING:
        motion = "travels"
    else:
        motion = "partly travels and partly stands"
    sentence = (
        f"A {kind} wave with a period of {period_text(wave)} "
        f"holds {share_text(wave)} of the variance, and {motion}."
    )
    if heading := wave._motion.heading:
        speed = quantity_text(wave.speed, wave.speed_unit)
        sentence += f" Its crests move {heading}, at {speed or 'no one speed that can be told'}."
    if wave.harmonic_of:
        sentence += f" It is a harmonic of {period_text(wave.harmonic_of, interval=False)}."
    return sentence


def _no_wave_sentence(found: Search) -> str:
    text = "No travelling wave was found."
    if found.failures:
        candidate, reason = found.failures[0]
        period = period_text(candidate, interval=False)
        text += f" The best candidate, at {period}, failed: {reason}."
    return text


def _quality_sentences(f: DualSVD) -> Iterator[str]:
    quality = f._quality
    if quality.updates:
        yield "The result was updated with new steps, so its residuals are unknown."
    elif quality.unconverged:
        yield f"Do not rely on {mode_list(quality.unconverged)}, which did not converge."
    elif f.parameters.get("power_iterations", 0) is None:  # so an accuracy was sought
        yield "Every mode has converged."

    too_close = np.flatnonzero(~f.separated).tolist()
    if too_close:
        yield f"Too close to a neighbour to be read alone: {mode_list(too_close)}."
    if (errors := share_errors(f)) is not None:
        gaps = -np.diff(f.variance_fraction)
        overlaps = np.flatnonzero(gaps < np.maximum(errors[:-1], errors[1:])).tolist()
        if mixed := sorted({*overlaps, *(mode + 1 for mode in overlaps)}):
            yield f"Within the sampling error of a neighbour: {mode_list(mixed)}."
