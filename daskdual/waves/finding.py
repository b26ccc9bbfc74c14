"""Travelling waves in the dual SVD of a field and its time derivative."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.fields.labels import labels_of
from daskdual.result import DualSVD
from daskdual.waves.candidate import STANDING, Candidate
from daskdual.waves.coupling import Coupling
from daskdual.waves.pairing import MIN_SCORE, pairings
from daskdual.waves.record import Record, squares_of
from daskdual.waves.steady import steady_waves
from daskdual.waves.wandering import wandering_wave
from daskdual.waves.wave import Wave

MOST_WANDERING = 4


class Search(NamedTuple):
    """All that a search for waves has seen."""

    waves: list[Wave]
    failures: list[tuple[Wave, str]]  # the likeliest first, each with why it is no wave
    record: Record | None
    noise: Array | None  # the record's whole series, without the waves


def find_waves(f: DualSVD, min_score: float | None = None) -> list[Wave]:
    """Find the travelling waves in a decomposition whose A_i is the time derivative of A_s.

    For a matrix from `from_timeseries` they are fitted to the time courses of the modes, and
    each must have a p-value under 0.01 against noise and against standing waves. For any other,
    a wave is two modes that turn into each other. The input is not read again.

    Parameters
    ----------
    f : DualSVD
        In either form. Its rank should cover the modes that stand above noise.
    min_score : float, optional
        The least `Wave.score` to accept. By default any where the times are known, and else 0.7.

    Returns
    -------
    list of Wave
        The strongest first.

    Examples
    --------
    >>> from daskdual import from_timeseries, rcdsvd
    >>> x, t = np.ogrid[:40, :100]
    >>> (wave,) = find_waves(rcdsvd(from_timeseries(np.cos(2 * np.pi * (x / 8 - t / 25))), 2))
    >>> wave.modes, round(wave.period, 1), wave.unit
    ((0, 1), 25.0, 'steps')
    """
    return search(f, min_score).waves


def search(f: DualSVD, min_score: float | None = None) -> Search:
    """The same, with the candidates that failed."""
    coupling = Coupling.of(f)
    if min_score is not None and not 0 < min_score <= 1:
        raise InputError(f"min_score must be above 0 and at most 1, but is {min_score}")
    labels, record, noise = labels_of(f), None, None
    if labels is None:
        seen = list(_paired(f, coupling, min_score or MIN_SCORE))
    elif len(labels.elapsed) < 3:
        seen = []
    else:
        record = Record.of(f, labels)
        candidates, noise = _candidates(record), record.whole.copy()
        seen = [(_timed(f, coupling, record, x), x.flaw) for x in candidates]
        for x in (x for x in candidates if not x.flaw):
            noise[:, : len(x.pattern)] -= np.outer(x.course, x.pattern).real
    low = f"its score is under {min_score}"
    seen = [(wave, flaw or (low if wave.score < (min_score or 0) else None)) for wave, flaw in seen]
    waves = sorted((wave for wave, flaw in seen if not flaw), key=lambda x: -x.variance_fraction)
    failures = [(wave, flaw) for wave, flaw in seen if flaw]
    failures.sort(key=lambda x: (x[0].p_value, -x[0].variance_fraction))
    return Search(waves, failures, record, noise)


def _candidates(record: Record) -> list[Candidate]:
    """The lines, and then whatever still turns in the courses without them."""
    fit, lines = steady_waves(record)
    found, x = lines[: len(fit.rates)], fit.residual
    for _ in range(MOST_WANDERING):
        if (wave := wandering_wave(record, x)) is None or wave.flaw:
            lines += [wave] if wave else []
            break
        # The peaks of a wandering wave can pass for lines, and a line that swells has sidebands.
        own = [line for line in found if line.steady and _same(wave, line)]
        if own and max(line.energy for line in own) < 2 * wave.energy:
            whole = x + sum(np.outer(line.course, line.pattern).real for line in own)
            wave = wandering_wave(record, whole) or wave
            found = [line for line in found if not any(line is other for other in own)]
        found.append(wave)
        plane = np.linalg.qr(np.column_stack([wave.pattern.real, wave.pattern.imag]))[0]
        x = x - x @ plane @ plane.T

    distinct: list[Candidate] = []
    for wave in sorted(found, key=lambda x: x.energy, reverse=True):
        if not any(_same(other, wave) or _leaks(other, wave) for other in distinct):
            distinct.append(wave)
    return distinct + lines[len(fit.rates) :]


def _near(a: Candidate, b: Candidate) -> bool:
    widths = sum(-x.rate.real for x in (a, b) if not x.steady)
    return abs(a.rate.imag - b.rate.imag) < 0.2 * a.rate.imag + 3 * widths


def _same(a: Candidate, b: Candidate) -> bool:
    """Whether two have one pattern, turn the same way, and are near in frequency."""
    sizes = np.linalg.norm(a.pattern) * np.linalg.norm(b.pattern)
    # The tail of a wandering wave reaches far, and so do the fainter sidebands of a line.
    apart = abs(b.rate.imag / a.rate.imag - 1) * a.steady
    tail = b.energy < (0.1 if apart < 0.5 else 0.02) * a.energy
    return bool(abs(np.vdot(a.pattern, b.pattern)) > 0.9 * sizes) and (tail or _near(a, b))


def _leaks(strong: Candidate, weak: Candidate) -> bool:
    """A plane is never found exactly, so a little of a wandering wave is left outside it."""
    return not weak.steady and _near(strong, weak) and weak.energy < 0.1 * strong.energy


def _timed(f: DualSVD, coupling: Coupling, record: Record, found: Candidate) -> Wave:
    pattern, course, rate = found.pattern * f.norms[0], found.course, found.rate / record.step
    if f.U.dtype.kind == "c":  # two patterns turn opposite ways: the stronger is the wave
        real, imaginary = np.split(pattern / 2, 2)
        pattern, other = real + 1j * imaginary, real.conj() + 1j * imaginary.conj()
        if np.linalg.norm(other) > np.linalg.norm(pattern):
            pattern, course, rate = other, course.conj(), rate.conjugate()
        left, parts = pattern.conj(), np.abs(pattern) ** 2
    else:
        readers = np.linalg.pinv(plane := np.column_stack([pattern.real, -pattern.imag]), 1e-6)
        left, parts = readers[0] + 1j * readers[1], np.sum(plane * readers.T, axis=1)
    order = np.argsort(-parts, kind="stable")
    enough = int(np.argmax(np.cumsum(parts[order]) >= 0.8 * parts.sum())) + 1
    low, high = (edge / record.step for edge in found.band)
    return Wave(
        modes=tuple(sorted(order[:enough].tolist())),
        **_rates(rate, (low, high), f),
        variance_fraction=found.energy,
        score=coupling.score(left),
        cosines=_cosines(coupling, parts),
        p_value=found.p_value,
        travelling_index=found.travelling,
        steady=found.steady,
        _result=f,
        _rate=rate,
        _pattern=pattern,
        _course=course,
        _change=np.gradient(course, record.times * record.step, edge_order=2),
    )


def _paired(f: DualSVD, coupling: Coupling, min_score: float) -> Iterator[tuple[Wave, str | None]]:
    real, (S, S_i) = f.U.dtype.kind != "c", (f.S.standard, f.S.infinitesimal)
    V_s, V_i = (da.asarray(part).conj() for part in (f.V.standard, f.V.infinitesimal))
    squares = squares_of(f)
    for found in pairings(f, coupling, min_score):
        left, right = found.left, found.right * (1 + real)
        along = left @ (coupling.P * S + np.diag(S_i))
        whole, aligned = np.vdot(right, right).real, abs(right @ squares @ right)
        index = math.sqrt(max(whole - aligned, 0) / (whole + aligned))
        projector = np.outer(right, left)
        shares = np.abs(projector.real if real else projector) ** 2 * f.variance_fraction
        wave = Wave(
            modes=tuple(found.modes),
            **_rates(found.rate, found.band, f),
            variance_fraction=float(shares.sum()),
            score=found.score,
            cosines=_cosines(coupling, np.abs(left * right)),
            p_value=found.p_value,
            travelling_index=index,
            steady=True,
            _result=f,
            _rate=found.rate,
            _pattern=right,
            _course=V_s @ (left * S),
            _change=V_s @ along + V_i @ (left * S),  # from the rows of C
        )
        if found.score < found.needed:
            yield wave, f"its score is under {found.needed:.2f}"
        else:
            yield wave, "it stands" if index < STANDING and not real else None


def _rates(rate: complex, band: tuple[float, float], f: DualSVD) -> dict[str, Any]:
    longest, shortest = (2 * math.pi / edge if edge > 0 else math.inf for edge in band)
    return {
        "period": 2 * math.pi / abs(rate.imag),
        "period_interval": (float(shortest), float(longest)),
        "growth": rate.real,
        "unit": f.time_unit,
    }


def _cosines(coupling: Coupling, parts: Array) -> tuple[float, float]:
    main = sorted(np.argsort(-parts, kind="stable")[:2].tolist())
    j, k = main[0], main[-1]
    return float(coupling.cosines[j, k].real), float(coupling.cosines[k, j].real)
