"""The SVD of the gathered matrix B, with vectors that do not depend on rounding."""

import itertools

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.linalg.householder import SMALL_ROW, householder
from daskdual.linalg.products import adjoint, divide, multiply, project, to_double_precision
from daskdual.linalg.rank import numerical_rank, require_finite, svd

ROUNDING_GAP = 16  # in units of eps σ_1: how far rounding drives equal singular values apart
# The cap on that gap, relative to the values themselves. Under a large mean, single precision
# resolves far finer gaps than σ_1 suggests.
MAX_RELATIVE_ROUNDING_GAP = 3e-4
# In units of eps: the relative gap under which single precision joins two singular values. Its
# √eps would join values that are well resolved.
SINGLE_PRECISION_JOINING_GAP = 256
# In gaps, from the first value of a cluster to its last. A wider one may chain distant values.
MAX_CLUSTER_WIDTH = 8
NEARLY_LARGEST = 0.999  # entries within 0.1% of the largest count as equally large


def canonical_svd(B: Array) -> tuple[Array, Array, Array]:
    """U, S and V of an ℓ × n matrix, with a rule for the signs and for equal singular values."""
    rows, n = B.shape
    if rows < n:  # a QR first leaves only a small square matrix for the SVD
        Z, R = householder(adjoint(require_finite(B)))
        U, S, V = svd(adjoint(R))
        V = multiply(Z, V)
    else:
        U, S, V = svd(B)
    significant = S[: numerical_rank(S, n)]
    _mend_small_rows(U, of=B, S=significant, other=V)
    if rows >= n:  # or else the QR has kept them right
        _mend_small_rows(V, of=adjoint(B), S=significant, other=U)
    for tied in clusters(significant, gap=rounding_gaps(significant)):
        rotation = canonical_basis(V[:, tied])
        U[:, tied] = U[:, tied] @ rotation
        V[:, tied] = V[:, tied] @ rotation
    phase = phases(V)
    return U * phase, S, V * phase


def _mend_small_rows(vectors: Array, *, of: Array, S: Array, other: Array) -> None:
    """Work out again the entries of singular vectors that belong to small rows of their matrix.

    LAPACK leaves an error of eps in each entry. That of u = A v / σ is eps ‖row‖ / σ.
    """
    sizes = np.abs(of).max(axis=1)
    small = np.flatnonzero(sizes < SMALL_ROW * sizes.max())
    if len(small) and len(S):
        modes = slice(len(S))
        is_better = sizes[small, None] < SMALL_ROW * S
        again = divide(of[small] @ other[:, modes], S)
        vectors[small, modes] = np.where(is_better, again, vectors[small, modes])


def require_nonzero(B: Array) -> None:
    """Refuse a sketch B = Q* A_s that shows A_s to be zero."""
    if not B.any():
        raise InputError(
            "the standard part is zero, so it has no singular vectors: "
            "check that the two parts are not swapped, and that the data was written. "
            "If it was centred, all its rows were the same"
        )


def rounding_gaps(S: Array) -> Array:
    """For each two neighbouring singular values, how far rounding would drive equal ones apart."""
    uncapped = ROUNDING_GAP * np.finfo(S.dtype).eps * S[0]
    gaps: Array = np.minimum(uncapped, MAX_RELATIVE_ROUNDING_GAP * S[1:])
    return gaps


def repeated_values(S: Array, blur: Array | float = 0) -> list[slice]:
    """The clusters of singular values that the compact form takes for equal.

    Any `blur` widens the relative gap under which they are joined, for values that are not exact.
    """
    gaps = (joining_gap(S) + blur) * S[1:] + rounding_gaps(S)
    return clusters(S, gap=gaps, eps=float(np.finfo(S.dtype).eps))


def joining_gap(S: Array) -> float:
    """The relative gap under which two singular values of the dtype of S count as equal.

    Joining values at a relative gap δ costs an error δ, and dividing by the gap costs eps/δ.
    The two meet at √eps, but single precision stops short of that.
    """
    double_precision_gap = np.finfo(np.float64).eps ** 0.5
    return float(max(double_precision_gap, SINGLE_PRECISION_JOINING_GAP * np.finfo(S.dtype).eps))


def clusters(values: Array, *, gap: float | Array, eps: float = 0) -> list[slice]:
    """The groups of two or more descending values in which neighbours are within `gap`.

    Near neighbours can chain distant values, so a wide group is cut at its largest step, unless
    dividing by that step at the precision `eps` would cost more than the group's width does.
    """
    steps = values[:-1] - values[1:]
    gaps = np.broadcast_to(gap, steps.shape)
    breaks = np.flatnonzero(steps > gaps) + 1
    pending = list(itertools.pairwise([0, *breaks, len(values)]))
    accepted = []
    while pending:
        start, stop = pending.pop()
        if stop - start < 2:
            continue
        largest = values[start]
        width = largest - values[stop - 1]
        cut = start + 1 + int(np.argmax(steps[start : stop - 1]))
        too_dense_to_cut = eps > 0 and (width / largest) * (steps[cut - 1] / largest) <= eps
        if width <= MAX_CLUSTER_WIDTH * gaps[start] or too_dense_to_cut:
            accepted.append(slice(start, stop))
        else:
            pending += [(start, cut), (cut, stop)]
    return accepted


def canonical_basis(V: Array) -> Array:
    """The rotation to a basis of the span of V that depends on that span alone.

    It diagonalises a fixed weighting of the rows, one without symmetries.
    """
    weights = np.sqrt(np.arange(len(V), dtype=V.real.dtype))
    _, rotation = np.linalg.eigh(project(V, weights[:, None] * V))
    return rotation


def phases(V: Array) -> Array:
    """The factors that make the largest entry of each column real and positive.

    Of entries that are all but equally large the first counts, so rounding cannot choose.
    """
    magnitudes = np.abs(V)
    pivot_rows = np.argmax(magnitudes >= NEARLY_LARGEST * magnitudes.max(axis=0), axis=0)
    pivots = V[pivot_rows, np.arange(V.shape[1])]
    phase: Array = np.sign(pivots).conj()
    return phase


def signed_squares(U: Array, weights: Array) -> Array:
    """The weighted sum of u |u| over each column, which shows on which side its variance lies."""
    sums: Array = weights.astype(float) @ to_double_precision(U * np.abs(U))
    return sums
