"""Waves from the dual factors alone, for columns without times: modes that turn into each other."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.result import DualSVD
from daskdual.waves.candidate import LEAST_TRAVELLING_INDEX
from daskdual.waves.coupling import Coupling
from daskdual.waves.record import squares_of
from daskdual.waves.wave import Wave, period_of

DEFAULT_MIN_SCORE = 0.7  # at which half of the squared rate of change is a rotation
MOST_MODES = 4  # that one wave may be spread over, as when two waves are equally strong
SPREAD_SCORE = 0.95  # what a wave needs that takes more than two: a tenth is then left unexplained
CLEAN_SCORE = 0.9  # above which a pair is not worth widening, with a fifth left unexplained
CHANCE = 1e-3  # that white noise passes for a wave
SAME_OSCILLATION = 0.5  # the share of one that another's left eigenvector must read
STANDARD_ERRORS = 2  # in half of a 95% interval
STANDS = "it stands"


class _Pairing(NamedTuple):
    """An eigenpair of a block of R Σ⁻¹, with left · right = 1. Both run over all modes."""

    modes: list[int]
    rate: complex  # of the whole matrix: a block's own is biased
    left: Array
    right: Array
    score: float
    needed_score: float
    p_value: float
    period_interval: tuple[float, float]


def paired_waves(
    f: DualSVD, coupling: Coupling, *, min_score: float
) -> Iterator[tuple[Wave, str | None]]:
    """Yield each oscillation among the modes, and why it is no wave, or None if it is one."""
    is_real = f.U.dtype.kind != "c"
    S = f.S.standard
    V_s = da.asarray(f.V.standard).conj()
    V_i = da.asarray(f.V.infinitesimal).conj()
    squares = squares_of(f)
    for pairing in _pairings(f, coupling, min_score=min_score):
        left = pairing.left
        right = 2 * pairing.right if is_real else pairing.right  # with its conjugate
        whole = np.vdot(right, right).real
        aligned = abs(right @ squares @ right)
        travelling_index = math.sqrt(max(whole - aligned, 0) / (whole + aligned))
        projector = np.outer(right, left)
        shares = np.abs(projector.real if is_real else projector) ** 2 * f.variance_fraction
        change_within = left @ (coupling.P * S + np.diag(f.S.infinitesimal))
        wave = Wave(
            modes=tuple(pairing.modes),
            period=period_of(abs(pairing.rate.imag)),
            period_interval=pairing.period_interval,
            growth=pairing.rate.real,
            unit=f.time_unit,
            variance_fraction=float(shares.sum()),
            score=pairing.score,
            cosines=coupling.main_cosines(np.abs(left * right)),
            p_value=pairing.p_value,
            travelling_index=travelling_index,
            steady=True,
            _result=f,
            _rate=pairing.rate,
            _pattern=right,
            _course=V_s @ (left * S),
            _change=V_s @ change_within + V_i @ (left * S),  # from the rows of C
        )
        if pairing.score < pairing.needed_score:
            yield wave, f"its score is under {pairing.needed_score:.2f}"
        elif travelling_index < LEAST_TRAVELLING_INDEX and not is_real:
            yield wave, STANDS
        else:
            yield wave, None


def _pairings(f: DualSVD, coupling: Coupling, *, min_score: float) -> list[_Pairing]:
    """One for each oscillation, whether or not it has the score that it needs."""
    rates, lefts, rights = scipy.linalg.eig(coupling.R / coupling.S, left=True)
    participation = np.abs(lefts * rights)
    participation /= np.maximum(participation.sum(axis=0), np.finfo(float).tiny)
    is_real = f.U.dtype.kind != "c"
    mode_counts = range(2 if is_real else 1, min(MOST_MODES, f.rank) + 1)

    ranked = []
    for j in np.flatnonzero(rates.imag > 0 if is_real else rates.imag):
        order = np.argsort(-participation[:, j], kind="stable").tolist()
        tried = [
            _nearest(f, coupling, modes=sorted(order[:count]), rate=rates[j], min_score=min_score)
            for count in mode_counts
        ]
        if best := _fewest_clean([pairing for pairing in tried if pairing]):
            impurity = len(best.modes) - participation[best.modes, j].sum()
            ranked.append(((best.score < best.needed_score, impurity), best))

    distinct: list[_Pairing] = []
    for _, pairing in sorted(ranked, key=lambda item: item[0]):
        if all(abs(pairing.left @ other.right) <= SAME_OSCILLATION for other in distinct):
            distinct.append(pairing)
    return distinct


def _fewest_clean(tried: list[_Pairing]) -> _Pairing | None:
    """The pairing with the fewest modes that hold a wave cleanly, or else at all, or the first."""
    passed = [pairing for pairing in tried if pairing.score >= pairing.needed_score]
    clean = [pairing for pairing in passed if pairing.score >= CLEAN_SCORE]
    return next(iter(clean or passed or tried), None)


def _nearest(
    f: DualSVD, coupling: Coupling, *, modes: list[int], rate: complex, min_score: float
) -> _Pairing | None:
    """The oscillation within some modes that is closest to a rate."""
    block = coupling.R[np.ix_(modes, modes)] / coupling.S[modes]
    rates, lefts, rights = scipy.linalg.eig(block, left=True)
    j = np.argmin(np.abs(rates - rate))
    freedom = f.shape[1] - len(modes) - 1
    if rates[j].imag * rate.imag <= 0 or freedom < 1:
        return None
    left = np.zeros(f.rank, complex)
    right = np.zeros(f.rank, complex)
    left[modes] = lefts[:, j].conj()
    right[modes] = rights[:, j]
    left /= left @ right

    # A random time course reaches a score s with probability (1 − s²)^(freedom / 2).
    score = coupling.score(left)
    choices = math.comb(f.rank, len(modes))
    needed_score = max(min_score, math.sqrt(1 - (CHANCE / choices) ** (2 / freedom)))
    if len(modes) > 2:
        needed_score = max(needed_score, SPREAD_SCORE)

    # Noise in the course itself lowers the frequency, by a factor of s² at most.
    error = STANDARD_ERRORS * math.sqrt((1 - score**2) / freedom)
    slowest = abs(rate.imag) * (1 - error)
    fastest = abs(rate.imag) * (1 + error) / max(score**2, np.finfo(float).eps)
    return _Pairing(
        modes=modes,
        rate=complex(rate),
        left=left,
        right=right,
        score=score,
        needed_score=needed_score,
        p_value=min(1, choices * (1 - score**2) ** (freedom / 2)),
        period_interval=(period_of(fastest), period_of(slowest)),
    )
