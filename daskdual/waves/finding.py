"""Travelling waves in the dual SVD of a field and its time derivative."""

import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

from daskdual.arrays.parts import Array
from daskdual.dual import is_ordinary
from daskdual.errors import InputError
from daskdual.fields.field import field_of
from daskdual.fields.stencil import STENCIL_STEPS
from daskdual.result import DualSVD
from daskdual.waves.candidate import Flaw
from daskdual.waves.coupling import Coupling
from daskdual.waves.harmonics import with_harmonics
from daskdual.waves.merging import candidates_in
from daskdual.waves.pairing import DEFAULT_MIN_SCORE, STANDS, paired_waves
from daskdual.waves.record import Record
from daskdual.waves.timed import timed_wave
from daskdual.waves.wave import Wave
from daskdual.waves.window import within

NO_TIMES = (
    "the result has no times, so its periods come from A_i alone, and are too long if that is a "
    "finite difference: for a field, decompose the matrix of from_timeseries (--time), or a copy, "
    "a multiple or a slice in time of it"
)

log = logging.getLogger("daskdual")

EVEN_CHANCE = 0.5  # a p-value that noise beats every second time


class Search(NamedTuple):
    """All that a search for waves has seen."""

    waves: list[Wave]
    failures: list[tuple[Wave, str]]  # the likeliest first, each with why it is no wave
    standing: list[Wave]  # the failures that do stand out from the noise, but do not travel
    record: Record | None = None
    noise: Array | None = None  # the record's whole series, without the waves


def find_waves(
    f: DualSVD, min_score: float | None = None, *, window: tuple[Any, Any] | None = None
) -> list[Wave]:
    """Find the travelling waves in a decomposition whose A_i is the time derivative of A_s.

    For a matrix from `from_timeseries` they are fitted to the time courses of the modes, and
    each must have a p-value under 0.01 against noise and against standing waves. A_i then only
    gives their `score` and their `cosines`. For any other matrix A_i decides, and a wave is two
    modes that turn into each other. The input is not read again.

    Parameters
    ----------
    f : DualSVD
        In either form. Its rank should cover the modes that stand above noise.
    min_score : float, optional
        The least `Wave.score` to accept. By default any where the times are known, and else 0.7.
    window : (start, end), optional
        Search only between these times, which are dates such as "1998" if the field has dates.
        Either may be None. The waves then lie on those steps, and `Wave.modes` counts the modes
        of the window itself.

    Returns
    -------
    list of Wave
        The strongest first.

    Raises
    ------
    InputError
        If a field has a change or nothing in place of its time derivative, or pools an ensemble.

    Examples
    --------
    >>> import numpy as np
    >>> from daskdual import from_timeseries, rcdsvd
    >>> x, t = np.ogrid[:40, :100]
    >>> (wave,) = find_waves(rcdsvd(from_timeseries(np.cos(2 * np.pi * (x / 8 - t / 25))), 2))
    >>> wave.modes, round(wave.period, 1), wave.unit
    ((0, 1), 25.0, 'steps')
    """
    return search(f if window is None else within(f, window), min_score).waves


def search(f: DualSVD, min_score: float | None = None) -> Search:
    """Find the travelling waves in a result, and also give the candidates that failed."""
    coupling = Coupling.of(f)
    field = field_of(f)
    if field and field.why_no_waves:
        raise InputError(field.why_no_waves)
    if is_ordinary(f.U):
        raise InputError(
            "an ordinary matrix has neither times nor an A_i to show its waves: decompose a "
            "field, with from_timeseries or --time"
        )
    if min_score is not None and not 0 < min_score <= 1:
        raise InputError(f"min_score must be above 0 and at most 1, but is {min_score}")
    if field is None:
        log.warning(NO_TIMES)
        return _sorted_out(paired_waves(f, coupling, min_score=min_score or DEFAULT_MIN_SCORE))
    if len(field.time_axis.elapsed) < STENCIL_STEPS:
        return _sorted_out([])

    record = Record.of(f, field)
    noise = record.whole.copy()
    judged = []
    for candidate in candidates_in(record):
        wave = timed_wave(candidate, f=f, coupling=coupling, record=record)
        flaw: str | None = candidate.flaw
        if not flaw:
            noise[:, : len(candidate.pattern)] -= candidate.values()
            if min_score and wave.score < min_score:
                flaw = f"its score is under {min_score}"
        judged.append((wave, flaw))
    found = _sorted_out(judged)
    waves = with_harmonics(found.waves, duration=field.time_axis.elapsed[-1])
    return found._replace(waves=_strongest_first(waves), record=record, noise=noise)


def _sorted_out(judged: Iterable[tuple[Wave, str | None]]) -> Search:
    """Part the waves from the candidates that have a flaw."""
    waves = []
    failures = []
    for wave, flaw in judged:
        if flaw:
            failures.append((wave, str(flaw)))
        else:
            waves.append(wave)
    failures.sort(key=lambda failure: _promise(failure[0]))
    standing = [wave for wave, flaw in failures if flaw in (Flaw.STANDING, STANDS)]
    return Search(
        waves=_strongest_first(waves), failures=failures, standing=_strongest_first(standing)
    )


def _promise(candidate: Wave) -> tuple[float, float]:
    """The order of failed candidates: by their p-values, and where those say nothing, by share."""
    return min(candidate.p_value, EVEN_CHANCE), -candidate.variance_fraction


def _strongest_first(waves: Iterable[Wave]) -> list[Wave]:
    return sorted(waves, key=lambda wave: -wave.variance_fraction)
