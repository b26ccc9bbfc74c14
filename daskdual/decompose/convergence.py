"""Sweep until every mode has converged. Only the choice of each W differs from Algorithm 2.

Each W is orthogonal to the earlier ones, so together they span a block Krylov space. Once its
Ritz vectors promise to be good enough, an ordinary sweep of them is kept, and gives the modes and
their residuals with Householder stability. That sweep alone decides whether the job is done. So
the forecasts here, whose factors are fitted, can cost a read but never change what is returned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.algorithm import Sketch, finish_projected
from daskdual.dense.householder import householder
from daskdual.dense.krylov import Gram, Krylov, image_of
from daskdual.dense.modes import FLOOR, VALUE_ERROR, Modes, attainable
from daskdual.dense.products import doubled
from daskdual.dense.rank import numerical_rank
from daskdual.dense.svd import joining_gap
from daskdual.passes.panels import Panels
from daskdual.passes.tsqr import Tree


@dataclass
class Goal:
    """Judges one series of residuals, measured or forecast."""

    rank: Callable[[Array], int | None]  # for these singular values; None if there are too few
    accuracy: float
    n: int
    shortfall: float = math.inf  # of the residuals before

    def met(self, S: Array, residuals: Array) -> bool:
        """Whether the modes to return have converged, and any that may tie with the last one."""
        if (rank := self.rank(S)) is None:
            return True
        s = doubled(S) / float(S[min(rank, numerical_rank(S, self.n)) - 1])
        watched = s * (1 + residuals) >= 1
        # Equal singular values must come out equal, and different ones apart, at any accuracy.
        steps = np.concatenate([[1], 1 - s[1:] / np.maximum(s[:-1], np.finfo(float).tiny), [1]])
        gaps = np.maximum(np.minimum(steps[:-1], steps[1:]), joining_gap(S) / 3)
        wanted = np.minimum(self.accuracy, np.sqrt(gaps / VALUE_ERROR))

        before = self.shortfall
        self.shortfall = float((residuals / attainable(S, wanted, FLOOR))[watched].max())
        stalled = (
            self.shortfall > before / 2 and (residuals <= attainable(S, wanted))[watched].all()
        )
        return self.shortfall <= 1 or bool(stalled)


def sketch_converged(A: Panels, omega: Array, goal: Goal) -> tuple[Sketch, int, Gram | None]:
    """Lines 2 to 9. Also the reads that they took, and A* A if the plan has a pass for it."""
    Q, modes, sweeps, gram = converge(A, omega, goal)
    return Sketch(modes, partial(finish_projected, A, Q.times)), sweeps, gram


def converge(A: Panels, omega: Array, goal: Goal) -> tuple[Tree, Modes, int, Gram | None]:
    """The same, with the last sweep's Q and its modes."""
    width, most, forecasts = omega.shape[1], A.demand.sweeps, replace(goal)
    space, note = Krylov(omega[:, :0], A.layout.blocks * width), ""
    if A.layout.gram:
        gram = A.gram()
        W, keep, j = gram.leading(width).astype(A.dtype), True, 2
    else:
        gram, W, keep, j = None, householder(omega)[0], False, 1
    while True:
        W, keep = A.agreed((W, keep or j == most))
        Q, root = A.sweep(W, keep, f"sweep {j}{note}" if j > 1 else "sketch")
        (B,), norm = root.carried, A.norms[0]
        if keep or j == 1:
            modes = Modes.of(B, W, norm, random=j == 1)
            if keep and (j == most or A.agreed(goal.met(modes.S, modes.residuals))):
                return Q, modes, j, gram
            space.clear()
        del Q  # or the workers would hold it through the next sweep
        if j == 1:  # Ω mixes large directions with small ones, so it stays out of the space
            W, keep = modes.V, _one_more_may_do(modes, norm, replace(goal))
        else:
            space.add(W, image_of(root.R, B, norm))
            W, keep, note = _steer(space, width, norm, forecasts, out_of_sweeps=j + 1 == most)
        j += 1


def _one_more_may_do(modes: Modes, norm: float, goal: Goal) -> bool:
    """Three more products each shrink the residual by σ_ℓ / σ. Hope costs little here."""
    s = doubled(modes.S) / norm
    left = min(s[-1], math.sqrt(max(1 - np.sum(s**2), 0)))
    forecast = (left / np.maximum(s, np.finfo(float).tiny)) ** 3 / 30
    return goal.rank(modes.S) is not None and goal.met(modes.S, forecast)


def _steer(
    space: Krylov, width: int, norm: float, goal: Goal, out_of_sweeps: bool
) -> tuple[Array, bool, str]:
    """The next W, whether to keep its sweep, and a note of how far there is to go."""
    values, Y = space.ritz()
    values = np.maximum(values[:width], values[0] * np.finfo(float).eps ** 2)
    misses = space.beyond(space.image @ Y[:, :width])
    S = (np.sqrt(values) * norm).astype(np.finfo(space.dtype).dtype)
    residuals = np.linalg.norm(misses, axis=0) / values
    note = f", from a residual of {residuals[: goal.rank(S)].max():.0e}"

    # A* A of the Ritz vectors is known, so they get one power step for free. It is shifted to the
    # level at which the misses lie in the spectrum, which any block but the first shows.
    if len(space.H) == width:
        shift, damping = 0.0, values[-1]
    else:
        shift = min(float(np.diagonal(space.H)[-width:].real.mean()), values[-1] / 2)
        damping = 1.2 * shift
    forecast = residuals * damping / values * np.sqrt(values[-1] / values)
    if out_of_sweeps or not space.room or goal.met(S, forecast):
        stepped = space.basis @ Y[:, :width] * (values - shift) + misses
        return householder(stepped)[0].astype(space.dtype), True, note
    W = space.next_block(misses)
    space.make_room(width, Y)
    return W, False, note
