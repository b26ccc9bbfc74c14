"""The SVD of the gathered matrix B, with vectors that do not depend on rounding."""

import itertools

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.products import adjoint, project, times
from daskdual.dense.rank import numerical_rank, require_finite, svd
from daskdual.errors import InputError

WIDEST = 8  # gaps, from the first value of a cluster to its last


def settled_svd(B: Array) -> tuple[Array, Array, Array]:
    """U, S and V of an ℓ × n matrix, with a rule for the signs and for equal singular values."""
    rows, n = B.shape
    if rows < n:
        Z, R = householder(adjoint(require_finite(B)))
        U, S, V = svd(adjoint(R))
        V = times(Z, V)
    else:
        U, S, V = svd(B)
    counted = S[: numerical_rank(S, n)]
    for tied in clusters(counted, tie_level(counted)):
        G = settle(V[:, tied])
        U[:, tied], V[:, tied] = U[:, tied] @ G, V[:, tied] @ G
    phase = phases(V)
    return U * phase, S, V * phase


def require_nonzero(B: Array) -> None:
    """Refuse a sketch B = Q* A_s that shows A_s to be zero."""
    if not B.any():
        raise InputError(
            "the standard part is zero, so it has no singular vectors: "
            "check that the two parts are not swapped, and that the data was written"
        )


def tie_level(S: Array) -> Array:
    """For each two neighbouring singular values, how far rounding would drive equal ones apart.

    The bound in σ_1 is capped: under a large mean, single precision resolves far finer gaps.
    """
    level: Array = np.minimum(16 * np.finfo(S.dtype).eps * S[0], 3e-4 * S[1:])
    return level


def repeated(S: Array, blur: Array | float = 0) -> list[slice]:
    """The clusters of singular values that the compact form takes for equal.

    Joining values at a relative gap δ costs an error δ, and dividing by the gap costs eps/δ.
    The two meet at √eps. Single precision would join well-resolved values there, so it
    stops at 256 eps. Any `blur` widens δ, for values that are not exact.
    """
    gaps = (joining_gap(S) + blur) * S[1:] + tie_level(S)
    return clusters(S, gaps, float(np.finfo(S.dtype).eps))


def joining_gap(S: Array) -> float:
    """That δ."""
    return float(max(np.finfo(np.float64).eps ** 0.5, 256 * np.finfo(S.dtype).eps))


def clusters(values: Array, gap: float | Array, eps: float = 0) -> list[slice]:
    """The runs of two or more descending values in which neighbours are within `gap`.

    Near neighbours can chain distant values, so a wide run is cut at its largest step, unless
    dividing by that step at the precision `eps` would cost more than the run's width does.
    """
    steps = values[:-1] - values[1:]
    gaps = np.broadcast_to(gap, steps.shape)
    runs = list(itertools.pairwise([0, *(np.flatnonzero(steps > gaps) + 1), len(values)]))
    found = []
    while runs:
        a, b = runs.pop()
        if b - a < 2:
            continue
        width, cut = values[a] - values[b - 1], a + 1 + int(np.argmax(steps[a : b - 1]))
        too_dense = eps and (width / values[a]) * (steps[cut - 1] / values[a]) <= eps
        if width <= WIDEST * gaps[a] or too_dense:
            found.append(slice(a, b))
        else:
            runs += [(a, cut), (cut, b)]
    return found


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
