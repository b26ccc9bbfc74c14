"""True derivatives of the kept vectors, which include the pull of the discarded modes.

With A⊥ = A_s (I − V V*), and t and c the parts of A_i v and A_i* u outside U and V,

    (σ² I − A⊥* A⊥) y = σ c + A⊥* t

for each mode. The lift then takes t + A⊥ y in place of t, and σ y in place of c. The systems
differ only by a shift, so one block Krylov space serves them all.
"""

import math

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.algorithm import Products
from daskdual.dense.krylov import Gram, Krylov, image_of
from daskdual.dense.modes import FLOOR, Modes, attainable
from daskdual.dense.norms import frobenius
from daskdual.dense.products import adjoint, divided, doubled, outside, project
from daskdual.dense.rank import require_finite
from daskdual.errors import ExistenceError
from daskdual.execution.graph import inline
from daskdual.passes.panels import Panels

FREE_STEPS = 200  # with A* A at hand, a step reads nothing


class Derivative:
    """Corrects the lift's products for some leading modes, and notes which are `unconverged`."""

    def __init__(
        self, A: Panels, modes: Modes, rank: int, accuracy: float, gram: Gram | None
    ) -> None:
        _require_gap(modes, rank)
        self.A, self.scale = A, float(modes.S[0])
        self.V, self.spare = np.hsplit(modes.V, [rank])
        s = doubled(modes.S) / self.scale
        self.s, self.allowed = s[:rank], attainable(modes.S, accuracy)[:rank]
        gap = s[rank - 1] ** 2 - np.max(s[rank:], initial=0) ** 2
        # A* A holds nothing under eps σ_1².
        self.gram = gram if 16 * np.finfo(float).eps < self.allowed[-1] * gap else None
        self.sought = attainable(modes.S, min(accuracy, 1e-10) if self.gram else accuracy, FLOOR)[
            :rank
        ]
        self.unconverged = np.zeros(rank, bool)

    def __call__(self, nearest: Products) -> Products:
        """The products from which the lift gives derivatives."""
        A, V, size = self.A, doubled(self.V), np.float64(self.A.norms[1])
        if not size or V.shape[0] == V.shape[1]:  # nothing moves, or nothing was discarded
            return nearest
        # All that follows is in units of σ_1 and of ‖A_i‖, so that no product overflows.
        T = [inline(_scaled, T_k, size) for T_k in nearest.T]
        pull = divided(doubled(A.project(T, "derivative, short side")), np.float64(self.scale))
        whole = divided(doubled(adjoint(nearest.C)), size)
        c = outside(V, whole)
        right = self.s * c + outside(V, adjoint(pull))
        y = self._solve(right, self.s * np.linalg.norm(whole, axis=0))

        with np.errstate(over="ignore", invalid="ignore"):
            Y = require_finite((y * (size / self.scale)).astype(A.dtype))
            change = require_finite(((self.s * y - c) * size).astype(A.dtype))
        T, moved = A.add_product(nearest.T, Y, "derivative, long side")
        excess = math.hypot(moved, frobenius(change))
        return nearest._replace(T=T, C=nearest.C + adjoint(change), excess=excess)

    def _solve(self, right: Array, sizes: Array) -> Array:
        """Galerkin's solutions, until each residual is small beside its right side or its size."""
        rank, spares = len(self.s), self.spare.shape[1]
        space = Krylov(self.V, self.A.layout.blocks * (rank + spares))
        sizes = np.maximum(np.linalg.norm(right, axis=0), np.maximum(sizes, np.finfo(float).tiny))
        W, note = space.next_block(np.hstack([right, self.spare])), ""
        for j in range(1, (FREE_STEPS if self.gram else self.A.demand.derivative_sweeps) + 1):
            space.add(*self._swept(W, f"derivative, sweep {j}{note}"))
            values, Y = space.ritz()
            shifted = self.s**2 - values[:, None]
            shifted[shifted == 0] = np.finfo(float).eps
            coordinates = Y @ (project(Y, project(space.basis, right)) / shifted)
            y = space.basis @ coordinates
            misses = space.beyond(right + space.image @ coordinates)
            residuals = np.linalg.norm(misses, axis=0) / sizes * bool(space.room)
            # A discarded value above a kept one shows that the modes themselves are wrong.
            self.unconverged = (residuals > self.allowed) | (shifted[0] < 0)
            done = bool(np.all(residuals <= self.sought))
            if not self.gram:  # it decides which pass comes next
                done = self.A.agreed(done)
            if done:
                break
            note = f", from a residual of {residuals.max():.0e}"
            W = space.next_block(np.hstack([misses, space.beyond(space.image @ Y[:, :spares])]))
            space.make_room(rank + spares, np.hstack([coordinates, Y]))
        return np.asarray(y)

    def _swept(self, W: Array, name: str) -> tuple[Array, Array]:
        """The block that was swept, and its image."""
        if self.gram:
            return W, self.gram.matrix @ W * (self.gram.norm / self.scale) ** 2
        W = self.A.agreed(W)
        _, root = self.A.sweep(W, False, name)
        return W, image_of(root.R, root.carried[0], self.scale)


def _scaled(T: Array, size: np.float64) -> Array:
    return divided(T, size).astype(T.dtype, copy=False)


def _require_gap(modes: Modes, rank: int) -> None:
    if (tie := modes.cut(rank)) is None:
        return
    ranks, n = [tie.start] if tie.start else [], len(modes.V)
    if modes.ends(tie):
        ranks.append(tie.stop)
    remedy = f"use rank {' or '.join(map(str, ranks or [n]))}"
    raise ExistenceError(
        f"the truncated SVD has no derivative at rank {rank}, because the last singular value kept "
        f"and the first one left out are equal ({modes.S[rank - 1]:.6g}): {remedy}"
        + ("" if ranks else ", or raise the oversampling to find a lower one that works")
    )
