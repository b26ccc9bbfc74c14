"""The truncated SVD of the gathered matrix B, with vectors that do not depend on rounding."""

import itertools
from collections.abc import Iterator

import numpy as np

from daskdual.dense.householder import householder
from daskdual.dense.products import adjoint, project, times
from daskdual.dense.rank import numerical_rank, require_finite, svd
from daskdual.errors import InputError
from daskdual.parts import Array


def truncated_svd(B: Array, rank: int | None) -> tuple[Array, Array, Array]:
    """U, S and V of the leading components of an ℓ × n matrix, at most `rank` of them."""
    rows, n = B.shape
    if rows < n:
        Z, R = householder(adjoint(require_finite(B)))
        U, S, V = svd(adjoint(R))
    else:
        Z, (U, S, V) = None, svd(B)
    k = numerical_rank(S, n)
    U, S, V = U[:, :k], S[:k], V[:, :k] if Z is None else times(Z, V[:, :k])

    for tied in clusters(S, tie_level(S)):
        G = settle(V[:, tied])
        U[:, tied], V[:, tied] = U[:, tied] @ G, V[:, tied] @ G
    U, S, V = U[:, :rank], S[:rank], V[:, :rank]
    phase = phases(V)
    return U * phase, S, V * phase


def require_nonzero(B: Array) -> None:
    """Refuse a sketch B = Q* A_s that shows A_s to be zero."""
    if not B.any():
        raise InputError(
            "the standard part is zero, so it has no singular vectors: "
            "check that the two parts are not swapped, and that the data was written"
        )


def tie_level(S: Array) -> float:
    """How far rounding drives equal singular values apart."""
    return 16 * float(np.finfo(S.dtype).eps) * float(S[0])


def clusters(values: Array, gap: float | Array) -> Iterator[slice]:
    """The runs of two or more descending values in which neighbours are within `gap`."""
    cuts = [0, *(np.flatnonzero(values[:-1] - values[1:] > gap) + 1), len(values)]
    return (slice(a, b) for a, b in itertools.pairwise(cuts) if b - a > 1)


def settle(V: Array) -> Array:
    """The rotation to a basis of the span of V that depends on that span alone.

    It diagonalises a fixed weighting of the rows, one without symmetries.
    """
    weights = np.sqrt(np.arange(len(V), dtype=V.real.dtype))
    return np.linalg.eigh(project(V, weights[:, None] * V))[1]


def phases(V: Array) -> Array:
    """The factors that make the largest entry of each column real and positive.

    Of entries that are all but equally large the first counts, so rounding cannot choose.
    """
    size = np.abs(V)
    first = np.argmax(size >= 0.999 * size.max(axis=0), axis=0)
    phase: Array = np.sign(V[first, np.arange(V.shape[1])]).conj()
    return phase
