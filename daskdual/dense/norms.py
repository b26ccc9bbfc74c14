"""Frobenius norms that neither overflow nor underflow, and that add up over blocks."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.products import divided
from daskdual.result import Errors

SLAB = 2**16  # entries summed in the array's own precision; the sums add up in double


def slabs(A: Array, entries: int = SLAB) -> Iterator[slice]:
    """Cut the rows of A into runs of about this many entries."""
    step = max(1, entries // max(1, A.shape[1]))
    return (slice(start, start + step) for start in range(0, len(A), step))


def frobenius(A: Array) -> float:
    """‖A‖, which is not finite if an entry is not."""
    if abs(A.strides[0]) < abs(A.strides[1]):
        A = A.T
    return math.hypot(*(_slab_norm(A[rows]) for rows in slabs(A)))


def _slab_norm(x: Array) -> float:
    square = float(np.vdot(x, x).real)
    limits = np.finfo(x.dtype)
    if x.size * float(limits.tiny) / float(limits.eps) < square < math.inf:
        return math.sqrt(square)
    with np.errstate(all="ignore"):
        x = np.abs(x).astype(np.float64)
        scale = float(x.max(initial=0))
        return scale * float(np.linalg.norm(x / scale)) if 0 < scale < math.inf else scale


class Moments(NamedTuple):
    """What the dual norm and the quasi-metric need to know of a dual matrix E."""

    standard: float  # ‖E_s‖
    infinitesimal: float  # ‖E_i‖
    along: float  # ⟨E_s, E_i⟩ / ‖E_s‖


def moments(E_s: Array, E_i: Array) -> Moments:
    """The moments of one block."""
    s, i = frobenius(E_s), frobenius(E_i)
    if not (s and i):
        return Moments(s, i, 0.0)
    limits = np.finfo(E_s.dtype)
    if E_s.size * float(limits.tiny) / float(limits.eps) < s * i < float(limits.max):
        return Moments(s, i, sum(float(np.vdot(E_s[k], E_i[k]).real) for k in slabs(E_s)) / s)
    cosine = np.vdot(divided(E_s, np.float64(s)), divided(E_i, np.float64(i))).real
    return Moments(s, i, float(cosine) * i)


def total_moments(blocks: Iterable[Moments]) -> Moments:
    """The moments of a matrix, from those of its blocks."""
    standard, infinitesimal, along = zip(*blocks, strict=True)
    s = math.hypot(*standard)
    total = sum(a * (b / s) for a, b in zip(along, standard, strict=True)) if s else 0.0
    return Moments(s, math.hypot(*infinitesimal), total)


def error_floor(dtype: np.dtype[Any]) -> float:
    """The relative error under which a difference of squared norms is rounding noise."""
    return 4 * math.sqrt(np.finfo(dtype).eps)


def estimate_errors(
    S: Array, norms: tuple[float, float], lifted: tuple[float, float, float] | None = None
) -> Errors:
    """RE1 and RE2 by Pythagoras, given ‖A_s‖, ‖A_i‖ and, if known, ‖T‖, ‖C‖ and ‖R‖."""
    floor = error_floor(S.dtype)

    def rest(explained: float) -> float:
        return math.sqrt(max(1 - explained, floor**2))

    re1 = rest(float(np.sum((S.astype(np.float64) / norms[0]) ** 2)))
    if norms[1] == 0:
        return Errors(re1, 0.0, floor)
    if lifted is None:
        return Errors(re1, None, floor)
    T, C, R = (norm / norms[1] for norm in lifted)
    return Errors(re1, rest(T**2 + C**2 - R**2), floor)
