"""The part of a gradient that lies within the kept modes.

Ū, S̄ and V̄ are the gradients of a real scalar with respect to U, S and V. With J = U* Ū,
K = V* V̄ and sk(Z) = (Z − Z*) / 2, its gradient with respect to A has the part U M V*, where

    M_jk = δ_jk S̄_j + sk(J + K)_jk / (σ_k − σ_j) + sk(J − K)_jk / (σ_k + σ_j)

This is the adjoint of the compact form's lift.
"""

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import ExistenceError
from daskdual.linalg.lift import separating_gaps
from daskdual.linalg.products import adjoint, divide
from daskdual.linalg.svd import joining_gap, repeated_values

# In units of the gap under which singular values count as equal. A term that the scalar's
# symmetry cancels is left about that large, beside the gradients that it is made of.
CANCELLED = 10
AT_A_MINIMUM = "If yours does, its gradients are only rounding, as at a minimum: take them for zero"


def small_gradient(S: Array, *, J: Array, K: Array, S_bar: Array, sizes: Array) -> Array:
    """The matrix M, or an `ExistenceError` if the scalar has no gradient.

    `sizes` holds the norm of each mode's columns of Ū and V̄ together.
    """
    together = _skew_part(J + K)
    apart = _skew_part(J - K)
    _require_invariance(S, together=together, apart=apart, S_bar=S_bar, sizes=sizes)
    turning = divide(together, separating_gaps(S))
    twisting = divide(apart / 2, S / 2 + S[:, None] / 2)
    return np.asarray(np.diag(S_bar) + turning + twisting)


def _skew_part(Z: Array) -> Array:
    return np.asarray(Z / 2 - adjoint(Z) / 2)


def _require_invariance(
    S: Array, *, together: Array, apart: Array, S_bar: Array, sizes: Array
) -> None:
    """Refuse a scalar that depends on a choice which the matrix leaves open."""
    tolerance = CANCELLED * joining_gap(S)
    negligible = tolerance * (sizes + sizes[:, None])
    if (modes := np.flatnonzero(np.diagonal(np.abs(together) > negligible))).size:
        raise ExistenceError(
            f"the scalar has no gradient, because it depends on the phase of mode {modes[0]}, "
            "which the matrix leaves open: use one that stays the same when u and v are both "
            f"multiplied by exp(iφ). {AT_A_MINIMUM}"
        )
    depends = np.maximum(np.abs(together), np.abs(apart)) > negligible
    for cluster in repeated_values(S):
        weights = S_bar[cluster]
        if depends[cluster, cluster].any() or np.ptp(weights) > tolerance * np.abs(weights).max():
            raise ExistenceError(
                f"no gradient follows from these factors, because modes {cluster.start} to "
                f"{cluster.stop - 1} have one singular value ({S[cluster.start]:.6g}), and the "
                "scalar tells them apart: use one that depends only on the span of their vectors "
                f"and on the sum of their values. {AT_A_MINIMUM}"
            )
