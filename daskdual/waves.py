"""Travelling waves in the dual SVD of a field and its time derivative."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import scipy.linalg

from daskdual.coupling import Coupling
from daskdual.dense.stencil import true_rate
from daskdual.dual import DualArray, with_labels
from daskdual.errors import InputError
from daskdual.io.maps import to_field
from daskdual.parts import Array
from daskdual.result import DualSVD

MOST_MODES = 4  # that one wave may be spread over, as when two waves are equally strong
SPREAD_SCORE = 0.95  # what a wave needs that takes more than two
CLEAN_SCORE = 0.9  # above which a pair is not worth widening
CHANCE = 1e-3  # that white noise passes for a wave


class _Pattern(NamedTuple):
    """An eigenpair of a block of R Σ⁻¹, with left · right = 1."""

    modes: list[int]
    rate: complex
    left: Array
    right: Array
    score: float


@dataclass(frozen=True, eq=False)
class Wave:
    """One travelling wave.

    Attributes
    ----------
    modes : tuple of int
        The two modes that hold it, counted from 0. Where the SVD has mixed it with an equally
        strong wave there are three or four.
    period, growth : float
        In the data's time unit: the amplitude goes as exp(growth · t).
    unit : str or None
        That unit, if it is known.
    variance_fraction : float
        Its share of ‖A_s‖².
    score : float
        The part of its rate of change that is a rotation within its modes, from 0 to 1.
    cosines : (float, float)
        Wei, Ding and Wei's cosines for its two main modes j and k: of U_i[:, k] with U_s[:, j],
        and of U_i[:, j] with U_s[:, k]. Standing waves can score ±1 too, so they decide nothing.
    """

    modes: tuple[int, ...]
    period: float
    growth: float
    unit: str | None
    variance_fraction: float
    score: float
    cosines: tuple[float, float]
    _result: DualSVD = field(repr=False)
    _pattern: _Pattern = field(repr=False)
    _P: Array = field(repr=False)

    def reconstruct(self) -> DualArray:
        """The wave's own field and its time derivative, as a lazy matrix like the input."""
        (U, S, V), modes = self._result, list(self.modes)
        V_s, V_i = da.asarray(V.standard), da.asarray(V.infinitesimal)
        maps = da.asarray(U.standard)[:, modes] @ _projector(self._pattern).astype(U.dtype)
        along = (self._P * S.standard + np.diag(S.infinitesimal))[modes].astype(U.dtype)
        courses = V_s[:, modes] * S.standard[modes]
        rates = V_s @ along.T + V_i[:, modes] * S.standard[modes]  # the rows of C
        return with_labels(DualArray(maps @ courses.T, maps @ rates.T), self._result._labels)

    def to_xarray(self) -> Any:
        """The wave's field as a lazy `xarray.DataArray`, on the input's coordinates."""
        return to_field(self.reconstruct().standard, self._result._labels)


def find_waves(f: DualSVD, min_score: float = 0.7) -> list[Wave]:
    """Find the travelling waves in a decomposition whose A_i is the time derivative of A_s.

    A travelling wave is two modes that turn into each other. A standing wave is one mode, whose
    rate of change lies in no other. The input is not read again.

    Parameters
    ----------
    f : DualSVD
        Of a real field, in either form. Its rank should cover the modes that stand above noise.
    min_score : float
        The least `Wave.score` to accept. A short record needs more, so that noise cannot pass.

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
    coupling = Coupling.of(f)
    if f.U.dtype.kind == "c":
        raise InputError("waves are found in real fields: decompose the real part of this one")
    if not 0 < min_score <= 1:
        raise InputError(f"min_score must be above 0 and at most 1, but is {min_score}")

    # The eigenvalues of the whole R Σ⁻¹ are growth ± i · frequency. A pair's own are biased.
    rates, left, right = scipy.linalg.eig(coupling.R / coupling.S, left=True)
    parts = np.abs(left * right)
    parts /= np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
    found: list[tuple[float, complex, _Pattern]] = []
    for j in np.flatnonzero(rates.imag > 0):
        order = np.argsort(-parts[:, j], kind="stable").tolist()
        passed = [
            pattern
            for count in range(2, min(MOST_MODES, f.rank) + 1)
            if (pattern := _nearest(coupling, order[:count], rates[j]))
            and pattern.score >= _needed(min_score, count, f)
        ]
        if passed:  # the fewest modes that hold it cleanly, or else the pair
            pattern = next((p for p in passed if p.score >= CLEAN_SCORE), passed[0])
            found.append((parts[pattern.modes, j].sum() - len(pattern.modes), rates[j], pattern))

    waves: list[Wave] = []
    for _, rate, pattern in sorted(found, key=lambda item: -item[0]):  # the purest first
        if not any(_same(pattern, wave._pattern) for wave in waves):
            waves.append(_wave(f, coupling, pattern, rate))
    return sorted(waves, key=lambda wave: -wave.variance_fraction)


def _nearest(coupling: Coupling, modes: list[int], rate: complex) -> _Pattern | None:
    """The oscillation within some modes that is closest to a rate."""
    modes = sorted(modes)
    block, S = np.ix_(modes, modes), coupling.S[modes]
    rates, left, right = scipy.linalg.eig(coupling.R[block] / S, left=True)
    j = np.argmin(np.abs(rates - rate))
    if rates[j].imag <= 0:
        return None
    w, x = left[:, j].conj(), right[:, j]
    # z = w Σ V* is the wave's complex time course, and w C is its rate of change.
    score = (
        rates[j].imag * np.linalg.norm(w * S) / math.sqrt(abs(w @ coupling.CC[block] @ w.conj()))
    )
    return _Pattern(modes, rates[j], w / (w @ x), x, min(float(score), 1.0))


def _needed(min_score: float, count: int, f: DualSVD) -> float:
    """The score to reach. A random time course reaches s with probability (1 − s²)^(spare / 2)."""
    spare = f.shape[1] - count - 1
    if spare < 1:
        return math.inf
    by_chance = math.sqrt(1 - (CHANCE / math.comb(f.rank, count)) ** (2 / spare))
    return max(min_score, by_chance, SPREAD_SCORE * (count > 2))


def _same(a: _Pattern, b: _Pattern) -> bool:
    shared = [(a.modes.index(mode), b.modes.index(mode)) for mode in a.modes if mode in b.modes]
    return bool(abs(sum(a.left[j] * b.right[k] for j, k in shared)) > 0.5)


def _projector(pattern: _Pattern) -> Array:
    """Picks the wave out of its modes. For two modes it is the identity."""
    projector: Array = 2 * np.outer(pattern.right, pattern.left).real
    return projector


def _wave(f: DualSVD, coupling: Coupling, pattern: _Pattern, rate: complex) -> Wave:
    if labels := f._labels:
        rate = true_rate(rate, labels.elapsed, labels.scheme == "forward", labels.centered)
    modes = pattern.modes
    j, k = sorted(modes[i] for i in np.argsort(-np.abs(pattern.left * pattern.right))[:2])
    share = np.sum(_projector(pattern) ** 2 * f.variance_fraction[modes])
    cosines = float(coupling.cosines[j, k]), float(coupling.cosines[k, j])
    period, growth = float(2 * math.pi / rate.imag), float(rate.real)
    return Wave(
        tuple(modes),
        period,
        growth,
        f.time_unit,
        float(share),
        pattern.score,
        cosines,
        f,
        pattern,
        coupling.P,
    )


def wave_rows(waves: list[Wave]) -> list[list[str]]:
    """A header, and a line of text for each wave."""
    unit = waves[0].unit if waves and waves[0].unit else "time units"
    header = [
        "modes",
        f"period ({unit})",
        f"growth (1 / {unit})",
        "share of variance",
        "score",
        "cosines",
    ]
    return [header] + [
        [
            ", ".join(map(str, wave.modes)),
            f"{wave.period:.5g}",
            f"{wave.growth:.2g}",
            f"{wave.variance_fraction:.2%}",
            f"{wave.score:.3f}",
            "{:+.2f}, {:+.2f}".format(*wave.cosines),
        ]
        for wave in waves
    ]
