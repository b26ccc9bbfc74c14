"""Frobenius norms that neither overflow nor underflow, and that add up over blocks."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.linalg.products import divide

SLAB = 2**16  # entries summed in the array's own precision; the sums add up in double


def slabs(A: Array, entries: int = SLAB) -> Iterator[slice]:
    """Cut the rows of A into slabs of about this many entries."""
    height = max(1, entries // max(1, A.shape[1]))
    return (slice(start, start + height) for start in range(0, A.shape[0], height))


def frobenius(A: Array) -> float:
    """‖A‖, which is not finite if an entry is not."""
    if abs(A.strides[0]) < abs(A.strides[1]):  # so that a slab lies together in memory
        A = A.T
    return math.hypot(*(_slab_norm(A[rows]) for rows in slabs(A)))


def column_norms(A: Array) -> Array:
    """The norm of each column of A, in double precision."""
    return np.array([frobenius(column[:, None]) for column in A.T])


def frobenius_of_blocks(blocks: Iterable[Array]) -> float:
    """The norm of a matrix that is given block by block."""
    return math.hypot(*map(frobenius, blocks))


def _slab_norm(slab: Array) -> float:
    square = float(np.vdot(slab, slab).real)
    if _underflow_level(slab) < square < math.inf:
        return math.sqrt(square)
    # The squares may have overflowed or underflowed, so scale the entries first.
    with np.errstate(all="ignore"):
        magnitudes = np.abs(slab).astype(np.float64)
        largest = float(magnitudes.max(initial=0))
        if 0 < largest < math.inf:
            return largest * float(np.linalg.norm(magnitudes / largest))
        return largest


def _underflow_level(A: Array) -> float:
    """The size above which a sum of products over A loses less to underflow than to rounding."""
    limits = np.finfo(A.dtype)
    return A.size * float(limits.tiny) / float(limits.eps)


class Moments(NamedTuple):
    """What the dual norm and the quasi-metric need to know of a dual matrix E."""

    standard: float  # ‖E_s‖
    infinitesimal: float  # ‖E_i‖
    along: float  # ⟨E_s, E_i⟩ / ‖E_s‖


def moments(E_s: Array, E_i: Array) -> Moments:
    """The norms of the two parts of one block, and the component of E_i along E_s."""
    standard = frobenius(E_s)
    infinitesimal = frobenius(E_i)
    if standard == 0 or infinitesimal == 0:
        along = 0.0
    elif _underflow_level(E_s) < standard * infinitesimal < float(np.finfo(E_s.dtype).max):
        inner_product = sum(float(np.vdot(E_s[rows], E_i[rows]).real) for rows in slabs(E_s))
        along = inner_product / standard
    else:  # the inner product is out of the dtype's range, so normalise the parts first
        unit_s = divide(E_s, np.float64(standard))
        unit_i = divide(E_i, np.float64(infinitesimal))
        cosine = float(np.vdot(unit_s, unit_i).real)
        along = cosine * infinitesimal
    return Moments(standard=standard, infinitesimal=infinitesimal, along=along)


def total_moments(blocks: Iterable[Moments]) -> Moments:
    """The moments of a matrix, from those of its blocks."""
    blocks = list(blocks)
    standard = math.hypot(*(block.standard for block in blocks))
    infinitesimal = math.hypot(*(block.infinitesimal for block in blocks))
    if standard == 0:
        along = 0.0
    else:
        along = sum(block.along * (block.standard / standard) for block in blocks)
    return Moments(standard=standard, infinitesimal=infinitesimal, along=along)
