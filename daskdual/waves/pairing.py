"""Waves from the dual factors alone, for columns without times: modes that turn into each other."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.result import DualSVD
from daskdual.waves.coupling import Coupling

MIN_SCORE = 0.7
MOST_MODES = 4  # that one wave may be spread over, as when two waves are equally strong
SPREAD_SCORE = 0.95  # what a wave needs that takes more than two
CLEAN_SCORE = 0.9  # above which a pair is not worth widening
CHANCE = 1e-3  # that white noise passes for a wave


class Pairing(NamedTuple):
    """An eigenpair of a block of R Σ⁻¹, with left · right = 1. Both run over all modes."""

    modes: list[int]
    rate: complex  # of the whole matrix: a block's own is biased
    left: Array
    right: Array
    score: float
    needed: float
    p_value: float
    band: tuple[float, float]


def pairings(f: DualSVD, coupling: Coupling, min_score: float) -> list[Pairing]:
    """One for each oscillation, whether or not it has the score that it needs."""
    rates, left, right = scipy.linalg.eig(coupling.R / coupling.S, left=True)
    parts = np.abs(left * right)
    parts /= np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
    real, found = f.U.dtype.kind != "c", []
    for j in np.flatnonzero(rates.imag > 0 if real else rates.imag):
        order = np.argsort(-parts[:, j], kind="stable").tolist()
        tried = [
            pairing
            for count in range(1 + real, min(MOST_MODES, f.rank) + 1)
            if (pairing := _nearest(f, coupling, sorted(order[:count]), rates[j], min_score))
        ]
        if chosen := [x for x in tried if x.score >= x.needed] or tried[:1]:
            # The fewest modes that hold it cleanly, or else the pair.
            best = next((x for x in chosen if x.score >= CLEAN_SCORE), chosen[0])
            purity = parts[best.modes, j].sum() - len(best.modes)
            found.append(((best.score < best.needed, -purity), best))

    distinct: list[Pairing] = []
    for _, pairing in sorted(found, key=lambda item: item[0]):
        if all(abs(pairing.left @ other.right) <= 0.5 for other in distinct):
            distinct.append(pairing)
    return distinct


def _nearest(
    f: DualSVD, coupling: Coupling, modes: list[int], rate: complex, min_score: float
) -> Pairing | None:
    """The oscillation within some modes that is closest to a rate."""
    block = coupling.R[np.ix_(modes, modes)] / coupling.S[modes]
    rates, lefts, rights = scipy.linalg.eig(block, left=True)
    j, spare = np.argmin(np.abs(rates - rate)), f.shape[1] - len(modes) - 1
    if rates[j].imag * rate.imag <= 0 or spare < 1:
        return None
    left, right = np.zeros((2, f.rank), complex)
    left[modes], right[modes] = lefts[:, j].conj(), rights[:, j]
    left /= left @ right
    score, choices = coupling.score(left), math.comb(f.rank, len(modes))
    # A random time course reaches a score s with probability (1 − s²)^(spare / 2).
    by_chance = math.sqrt(1 - (CHANCE / choices) ** (2 / spare))
    needed = max(min_score, by_chance, SPREAD_SCORE * (len(modes) > 2))
    p_value = min(1, choices * (1 - score**2) ** (spare / 2))
    # Noise in the course itself lowers the frequency, by a factor of s² at most.
    error, square = 2 * math.sqrt((1 - score**2) / spare), max(score**2, 1e-12)
    band = abs(rate.imag) * (1 - error), abs(rate.imag) * (1 + error) / square
    return Pairing(modes, complex(rate), left, right, score, needed, p_value, band)
