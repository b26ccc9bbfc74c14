"""The modes that a sweep has found, and how far each is from a true one."""

import math
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.norms import estimate_errors
from daskdual.dense.products import doubled, outside
from daskdual.dense.rank import numerical_rank
from daskdual.dense.svd import repeated, require_nonzero, settled_svd

# In units of eps σ_1 / σ: the residual that rounding mostly allows, and one that it always does.
FLOOR, SURE_FLOOR = 3, 32
VALUE_ERROR = 10  # times the square of its residual: how far a singular value may be off


class Modes(NamedTuple):
    """The SVD of B = Q* A, with the relative residual of each mode as a mode of A."""

    U: Array
    S: Array
    V: Array
    residuals: Array

    @classmethod
    def of(cls, B: Array, W: Array | None, norm: float, random: bool) -> "Modes":
        """From the sweep of W, which may be the `random` Ω, or with no W of A itself.

        A* u = σ v holds by construction. As Q spans A W, the other residual is E (I − W W*) v,
        where E = A − Q B. Only ‖E‖₂ must be estimated.
        """
        require_nonzero(B)
        U, S, V = settled_svd(B)
        s, whole = doubled(S) / float(S[0]), norm / float(S[0])
        missed, eps = np.zeros(len(S)), float(np.finfo(S.dtype).eps)
        rounding = eps
        if W is not None:
            # Once A has steered W, ‖E‖₂ is about the next singular value. Before, it may be more.
            E = s[-1] * (math.sqrt(len(V)) if random else 1) if len(S) == W.shape[1] else 0
            E = min(E, whole * estimate_errors(S, (norm, 0)).re1)
            if random:  # its columns are not orthogonal
                W, R = householder(doubled(W))
                rounding *= np.linalg.cond(R)
            missed = E * np.linalg.norm(outside(doubled(W), doubled(V)), axis=0)
        return cls(U, S, V, (missed + rounding) / np.maximum(s, eps))

    @property
    def rank(self) -> int:
        """How many of them stand above rounding."""
        return numerical_rank(self.S, len(self.V))

    def leading(self, rank: int | None) -> "Modes":
        """At most so many, and none that is negligible."""
        k = min(rank or self.rank, self.rank)
        return Modes(self.U[:, :k], self.S[:k], self.V[:, :k], self.residuals[:k])

    def cut(self, rank: int) -> slice | None:
        """The repeated singular value that a rank cuts through, if any."""
        _, S, _, residuals = self.leading(None)
        blur = VALUE_ERROR * np.minimum(np.maximum(residuals[:-1], residuals[1:]), 1e-4) ** 2
        return next((run for run in repeated(S, blur) if run.start < rank < run.stop), None)

    def ends(self, tie: slice) -> bool:
        """Whether a repeated value is known to end there, and not just the sketch of it."""
        k, S = tie.stop, self.S
        if k in (len(self.V), len(S)):
            return bool(k == len(self.V))
        return bool(k == self.rank or S[k] * (1 + self.residuals[k]) < S[k - 1])


def attainable(S: Array, accuracy: Array | float, floor: float = SURE_FLOOR) -> Array:
    """The residual to expect of each mode: the accuracy, or else what the dtype allows."""
    eps = float(np.finfo(S.dtype).eps)
    least: Array = floor * eps / np.maximum(doubled(S) / float(S[0]), eps)
    return np.maximum(least, accuracy)
