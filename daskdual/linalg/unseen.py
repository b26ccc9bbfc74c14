"""Bounds on what the kept modes of a matrix leave out, and how they grow as columns are added.

The matrix is A = U Σ V* + F + Δ. F is all that truncations have dropped, and F V = 0. Δ is what
the kept modes themselves lack: their residuals in the first run, and rounding. With

    F F* ≤ b² (U L U* + I − U U*)

the singular values of A lie below those of Σ² + b² L and b², to within ‖Δ‖. The small matrix L,
the *leak*, is zero until an update turns U towards something that was dropped. So the bound is
of second order in that turn, where Weyl's σ² + b² would grow at every step.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from daskdual.arrays.parts import Array
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, project, to_double_precision

# In units of eps σ_1, for one decomposition. Those of many add up as their squares do.
ROUNDING = 16
# Each update lets b² grow by this share of what it drops, beyond the least that is possible. Any
# positive share gives a true bound: more is tighter for the first modes, and less for the last.
SLACK = 0.25


class Unseen(NamedTuple):
    """What a result knows of the part of its matrix that it lacks.

    Attributes
    ----------
    dropped : float
        b, which bounds F outside the span of U.
    leak : ndarray
        L, which bounds F inside it, in units of b².
    error : float
        A bound on ‖Δ‖₂, or infinity if none is known.
    total : float
        The Frobenius norm of F + Δ, to within the rounding of the first run.
    """

    dropped: float
    leak: Array
    error: float
    total: float

    def singular_bounds(self, S: Array) -> Array:
        """Upper bounds on the singular values of A: one for each of S, and one for the next."""
        weights, directions = np.linalg.eigh(self.leak)
        root_of_leak = adjoint(directions * np.sqrt(np.maximum(weights, 0)))
        stacked = np.vstack([np.diag(S.astype(float)), self.dropped * root_of_leak])
        in_span = np.linalg.svd(stacked, compute_uv=False)
        bounds: Array = np.maximum(np.append(in_span, 0), self.dropped) + self.error
        return bounds

    def after_update(self, A: Array, *, old_U: Array, new_U: Array, new_S: Array) -> "Unseen":
        """The bounds once the kept modes with the new columns, A, are truncated to `new_U`.

        A and both U are given in one orthonormal basis of the old modes and the new columns.
        """
        A = to_double_precision(A)
        kept, _ = np.linalg.qr(to_double_precision(new_U))
        rest = scipy.linalg.null_space(adjoint(kept))
        scale = max(frobenius(A), self.dropped)  # in whose units no square overflows
        now_dropped = project(rest, A) / scale
        before = (self.dropped / scale) ** 2

        # The old bound, in the basis of the kept directions and the rest.
        old = project(np.hstack([kept, rest]), to_double_precision(old_U))
        bound = before * (
            np.eye(len(old)) + old @ (self.leak - np.eye(len(self.leak))) @ adjoint(old)
        )
        r = kept.shape[1]
        in_rest = bound[r:, r:] + now_dropped @ adjoint(now_dropped)

        # Bound it by a matrix without the blocks that couple the two, by a Schur complement.
        after = before * (1 + len(old) * np.finfo(float).eps) + np.finfo(float).tiny
        after += (1 + SLACK) * _largest_eigenvalue(now_dropped @ adjoint(now_dropped))
        room = after * np.eye(len(in_rest)) - in_rest
        in_kept = bound[:r, :r] + bound[:r, r:] @ np.linalg.solve(room, bound[r:, :r])
        to_new_U = project(kept, to_double_precision(new_U))
        return Unseen(
            dropped=scale * math.sqrt(after),
            leak=project(to_new_U, in_kept @ to_new_U) / after,
            error=math.hypot(self.error, rounding_error(new_S)),
            total=math.hypot(self.total, scale * float(np.linalg.norm(now_dropped))),
        )

    def truncated(self, S: Array, rank: int) -> "Unseen":
        """The bounds once all but the first modes, of those with the values S, are dropped too."""
        scale = max(float(S[0]), self.dropped)  # in whose units no square overflows
        before = (self.dropped / scale) ** 2
        bound = before * self.leak
        coupling = bound[:rank, rank:]
        in_rest = bound[rank:, rank:] + np.diag((S[rank:].astype(float) / scale) ** 2)
        # Any b² above the rest leaves room for a Schur complement, as in an update.
        after = max(_largest_eigenvalue(in_rest), before) + frobenius(coupling)
        after *= 1 + ROUNDING * len(S) * float(np.finfo(float).eps)
        room = after * np.eye(len(in_rest)) - in_rest
        in_kept = bound[:rank, :rank] + coupling @ np.linalg.solve(room, adjoint(coupling))
        return self._replace(
            dropped=scale * math.sqrt(after),
            leak=in_kept / after,
            total=math.hypot(self.total, *S[rank:]),
        )

    def turned(self, phases: Array) -> "Unseen":
        """The bounds once each column of U is multiplied by a sign or a phase."""
        return self._replace(leak=phases.conj()[:, None] * self.leak * phases)


def rounding_error(S: Array) -> float:
    """How far rounding in one decomposition moves its singular values S."""
    return ROUNDING * float(np.finfo(S.dtype).eps) * float(S[0])


def _largest_eigenvalue(hermitian: Array) -> float:
    return float(np.linalg.eigvalsh(hermitian).max(initial=0))
