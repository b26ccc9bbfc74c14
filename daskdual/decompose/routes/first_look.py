"""The first look at a matrix: rough modes of a sample of its rows, or of a random sketch."""

import math
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.routes.pricing import Need
from daskdual.engine.operator import Operator
from daskdual.linalg.householder import householder
from daskdual.linalg.lanczos import nystrom
from daskdual.linalg.modes import FLOOR
from daskdual.linalg.orthonormal import orthonormalize
from daskdual.linalg.products import to_double_precision
from daskdual.linalg.svd import canonical_svd

LOST_IN_GRAM = 2  # in units of √eps ‖A‖; rounding alone gives singular values up to this


class Look(NamedTuple):
    """Rough leading modes of a matrix."""

    S: Array  # in units of the norm of the rows that were read, or all zero if those are
    V: Array

    def outside(self, count: int) -> float:
        """The Frobenius norm of what the first `count` modes leave out, in the units of S."""
        return math.sqrt(max(1 - np.sum(self.S[:count] ** 2), np.finfo(self.V.dtype).eps))

    def sampling_error(self, *, rank: int, taken: int, rows: int) -> float:
        """About how far the last wanted mode lies outside the first `taken` modes of a sample.

        Along a mode with the value σ, chance gives it a part of σ / σ_r over the root of the rows.
        """
        blur = self.outside(taken) / math.sqrt(rows)
        return blur / max(float(self.S[rank - 1]), blur)


def single_suffices(S: Array, *, rank: int, accuracy: float) -> bool:
    """Whether single precision can steer the first modes of a spectrum to an accuracy."""
    least_residual = FLOOR * float(np.finfo(np.float32).eps) * S[0]
    return bool(least_residual <= accuracy * S[rank - 1])


def look_at_sample(sample: Operator, omega: Array, need: Need) -> Look:
    """The modes of a sample, from two sweeps.

    The second is in the precision of Ω and without a QR, unless the first shows a steep spectrum.
    """
    look = look_without_qr(sample, omega, name="sample")
    if omega.dtype == sample.dtype:
        is_resolved = look.S[need.width - 1] > _noise_level(np.finfo(omega.dtype).eps)
    else:
        is_resolved = single_suffices(look.S, rank=need.rank, accuracy=need.accuracy)
    is_resolved, V = sample.record_choice((bool(is_resolved), look.V))
    if is_resolved:
        return look_without_qr(sample, V, name="sample")
    return look_with_qr(sample, V.astype(sample.dtype), name="sample")


def look_without_qr(A: Operator, omega: Array, *, name: str) -> Look:
    """The modes that one sweep of Ω shows, down to √eps σ_1 in the precision of Ω."""
    image = A.normal(omega, name=name)
    if not image.any():
        return _of_nothing(omega)
    S, V = nystrom(omega, image)
    return Look(S=S, V=without_noise(V, S))


def look_with_qr(A: Operator, omega: Array, *, name: str) -> Look:
    """The modes that one sweep of Ω shows, down to eps σ_1."""
    W, _ = householder(omega)
    B = A.sweep(W, keep=False, name=name).B
    if not B.any():
        return _of_nothing(omega)
    _, S, V = canonical_svd(B)
    return Look(S=to_double_precision(S) / A.scale, V=V)


def _of_nothing(omega: Array) -> Look:
    V, _ = householder(omega)
    return Look(S=np.zeros(V.shape[1]), V=V)


def without_noise(V: Array, S: Array, eps: float | None = None) -> Array:
    """Put random vectors in place of those whose singular values A* A has lost to rounding.

    Vectors that come from rounding are not random, so they can miss a small block of A, which no
    later sweep would then find. S is in units of ‖A‖. `eps` is that of the products, by default
    that of V.
    """
    noise = _noise_level(eps or np.finfo(V.dtype).eps)
    seen = int(np.count_nonzero(noise < S))
    if seen < V.shape[1]:
        generator = np.random.default_rng(seen)
        for column in V.T[seen:]:
            column[:] = generator.standard_normal(len(V))
        orthonormalize(V[:, seen:], against=[V[:, :seen]])
    return V


def _noise_level(eps: float | np.floating) -> float:
    return LOST_IN_GRAM * math.sqrt(eps)
