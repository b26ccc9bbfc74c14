"""The lift: from a standard SVD and two thin products of A_i to the dual SVD.

With T = A_i V_s, C = U_s* A_i and R = C V_s,

    U_i = (T − U_s R) Σ⁻¹ + U_s P        V_i = (C* − V_s R*) Σ⁻¹ + V_s Q

and the two forms differ only in P, Q and Σ_i.
"""

from dataclasses import dataclass

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.products import adjoint, divided, project, times
from daskdual.dense.rank import require_finite
from daskdual.dense.svd import clusters, phases, repeated, settle
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.result import Form


@dataclass(frozen=True)
class Side:
    """Lifts one factor, or any block of its rows: U from U_s and T, or V from V_s and C*."""

    rotation: Array | None
    S: Array
    mix: Array  # P − R Σ⁻¹ for U, and Q − R* Σ⁻¹ for V

    def standard(self, basis: Array) -> Array:
        """The standard part of the factor."""
        return basis if self.rotation is None else times(basis, self.rotation)

    def infinitesimal(self, basis: Array, product: Array) -> Array:
        """The infinitesimal part of the factor."""
        with np.errstate(over="ignore", invalid="ignore"):
            lifted = divided(self.standard(product), self.S)
            if self.mix.any():  # it is zero for the concise V
                lifted += times(self.standard(basis), self.mix)
        return require_finite(lifted)

    def __call__(self, basis: Array, product: Array) -> DualArray:
        """Both parts of the factor."""
        return DualArray(self.standard(basis), self.infinitesimal(basis, product))


@dataclass(frozen=True)
class Lift:
    """Which dual SVD is wanted of a matrix that was swept with its long side as rows."""

    form: Form
    wide: bool  # the matrix is the adjoint of what was swept, so the short factor is its U
    P: Array | None = None

    def __call__(self, S: Array, V_s: Array, R: Array) -> tuple[Side, DualArray, Side]:
        """The long side, Σ and the short side, from S, V_s and R of what was swept."""
        G = _align_clusters(S, V_s, R) if self.form == "compact" else None
        if G is not None:
            R = project(G, R @ G)
        if self.wide:
            R = adjoint(R)
        with np.errstate(over="ignore", invalid="ignore"):
            P, S_i, Q = (
                compact_parameters(S, R) if self.form == "compact" else _concise(S, R, self.P)
            )
            U = Side(G, S, require_finite(P - divided(R, S)))
            V = Side(G, S, require_finite(Q - divided(adjoint(R), S)))
        return (V, DualArray(S, S_i), U) if self.wide else (U, DualArray(S, S_i), V)


def _concise(S: Array, R: Array, P: Array | None) -> tuple[Array, Array, Array]:
    """P, Σ_i and Q of the CCDSVD."""
    P = np.zeros_like(R) if P is None else P
    if P.shape != R.shape:
        raise InputError(f"the result has {len(S)} components, so P must be {len(S)} × {len(S)}")
    return P, np.zeros_like(S), divided(adjoint(R) + S[:, None] * P, S)


def compact_parameters(S: Array, R: Array) -> tuple[Array, Array, Array]:
    """P, Σ_i and Q of the CDSVD, once the clusters are aligned."""
    H, K = R / 2 + adjoint(R) / 2, R / 2 - adjoint(R) / 2
    gaps = S - S[:, None]
    np.fill_diagonal(gaps, np.inf)
    for cluster in repeated(S):
        gaps[cluster, cluster] = np.inf
    F, G = divided(K / 2, S / 2 + S[:, None] / 2), divided(H, gaps)
    return G + F, np.diagonal(R).real.copy(), G - F


def _align_clusters(S: Array, V_s: Array, R: Array) -> Array | None:
    """The rotation that makes each cluster's block of H diagonal and descending."""
    equal = repeated(S)
    if not equal:
        return None
    G = np.eye(len(S), dtype=R.dtype)
    noise = 64 * np.finfo(S.dtype).eps * np.abs(R).max()
    for cluster in equal:
        block = R[cluster, cluster]
        rates, vectors = np.linalg.eigh(block / 2 + adjoint(block) / 2)
        rates, vectors = rates[::-1], vectors[:, ::-1]
        for tied in clusters(rates, noise):
            vectors[:, tied] = vectors[:, tied] @ settle(V_s[:, cluster] @ vectors[:, tied])
        G[cluster, cluster] = vectors * phases(V_s[:, cluster] @ vectors)
    return G
