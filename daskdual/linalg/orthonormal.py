"""Orthonormal blocks for a Krylov space. They are made in place, since a block may be very long."""

from collections.abc import Sequence

import numpy as np
from numpy.random import default_rng
from scipy.linalg import get_blas_funcs

from daskdual.arrays.parts import Array
from daskdual.linalg.householder import householder
from daskdual.linalg.norms import slabs
from daskdual.linalg.products import multiply, project, to_double_precision

SLAB_ENTRIES = 2**20  # of a block, that are worked on while they are in the cache
# Normalising what a projection leaves also magnifies its rounding errors, so the two are repeated
# until a QR changes no column's length by more than the tolerance, or the passes run out.
ORTHOGONALIZATION_PASSES = 4
ORTHOGONALITY_TOLERANCE = 0.01
# A Cholesky QR loses orthogonality by eps times the condition of X* X as it forms that, and by eps
# times that of X as it applies R⁻¹. The next pass repairs a loss of up to this much.
MOST_CHOLESKY_LOSS = 0.05


def inner_products(X: Array, Y: Array) -> Array:
    """X* Y, added up in double precision."""
    total = to_double_precision(np.zeros((X.shape[1], Y.shape[1]), np.result_type(X, Y)))
    for rows in slabs(Y, SLAB_ENTRIES):
        total += project(X[rows], Y[rows])
    return total


def subtract_product(X: Array, basis: Array, coordinates: Array) -> None:
    """Overwrite X with X − basis · coordinates."""
    coordinates = coordinates.astype(X.dtype)
    for rows in slabs(X, SLAB_ENTRIES):
        X[rows] -= multiply(basis[rows], coordinates)


def combine_columns(X: Array, coordinates: Array) -> None:
    """Overwrite the leading columns of X with X · coordinates."""
    coordinates = coordinates.astype(X.dtype)
    for rows in slabs(X, SLAB_ENTRIES):
        X[rows, : coordinates.shape[1]] = multiply(X[rows], coordinates)


def orthonormalize(
    X: Array, *, against: Sequence[Array] = (), just_projected: bool = False
) -> None:
    """Overwrite X with an orthonormal basis of its part outside some orthonormal bases.

    The first j columns span the first j of that part. Where a column adds no direction, a random
    one takes its place. X must have no more columns than the bases leave room for. If it was
    `just_projected` off them, the first pass does not repeat that.
    """
    for number in range(ORTHOGONALIZATION_PASSES):
        if number > 0 or not just_projected:
            for basis in against:
                subtract_product(X, basis, inner_products(basis, X))
        R = _cholesky_factor(X)
        if R is None:
            _rescue(X, seed=sum(basis.shape[1] for basis in against))
            continue
        was_orthonormal = np.abs(R - np.eye(len(R))).max() < ORTHOGONALITY_TOLERANCE
        _divide_by_triangle(X, R)
        if was_orthonormal and (number > 0 or not just_projected):
            return


def _cholesky_factor(X: Array) -> Array | None:
    """The R of X = Q R, or None if the columns are too nearly dependent to find it from X* X."""
    limits = np.finfo(float)
    doubles = (to_double_precision(X[rows]) for rows in slabs(X, SLAB_ENTRIES))
    gram = np.asarray(sum(project(slab, slab) for slab in doubles))
    squares = np.diagonal(gram).real
    least_square = max(len(X) * limits.tiny / limits.eps, float(np.finfo(X.dtype).tiny))
    if not (squares > least_square).all():  # they have underflowed, or their inverse would overflow
        return None
    lengths = np.sqrt(squares)
    cosines = gram / lengths / lengths[:, None]
    eigenvalues = np.linalg.eigvalsh(cosines)
    forming_gram = limits.eps / MOST_CHOLESKY_LOSS
    applying_inverse = (float(np.finfo(X.dtype).eps) / MOST_CHOLESKY_LOSS) ** 2
    if eigenvalues[0] < max(forming_gram, applying_inverse) * eigenvalues[-1]:
        return None
    R: Array = np.linalg.cholesky(cosines, upper=True) * lengths
    return R


def _divide_by_triangle(X: Array, R: Array) -> None:
    """Overwrite X with X R⁻¹. Multiplying by the inverse would lose the span of X."""
    (trsm,) = get_blas_funcs(("trsm",), (X,))
    R = R.astype(X.dtype)
    for rows in slabs(X, SLAB_ENTRIES):
        X[rows] = trsm(1, R, X[rows], side=1)


def _rescue(X: Array, seed: int) -> None:
    """Make any columns orthonormal, by a Householder QR."""
    limits = np.finfo(X.dtype)
    generator = default_rng(seed)
    for column in X.T:
        largest = np.abs(column).max()
        column /= largest if largest > limits.tiny else 1
        # Without a trace of noise, columns that add nothing would give no new vectors.
        column += limits.eps * (generator.random(len(column), limits.dtype) - 0.5)
    X[:], _ = householder(X)
