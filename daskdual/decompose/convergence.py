"""Sweep until every mode has converged. Only the choice of each W differs from Algorithm 2.

Each W is orthogonal to the earlier ones, so together they span a block Krylov space. Once its
Ritz vectors promise to be good enough, an ordinary sweep of them gives the modes and their
residuals with Householder stability. That sweep alone decides whether the job is done.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.algorithm import Sketch, finish_projected
from daskdual.dense.householder import householder
from daskdual.dense.krylov import Gram, Krylov, image_of
from daskdual.dense.modes import Modes, attainable
from daskdual.dense.products import doubled
from daskdual.dense.rank import numerical_rank
from daskdual.passes.panels import Panels


class Goal(NamedTuple):
    """When to stop."""

    rank: Callable[[Array], int | None]  # for these singular values; None if there are too few
    accuracy: float
    sweeps: int

    def met(self, S: Array, residuals: Array, n: int) -> bool:
        """Whether the modes to return have converged, and any that may tie with the last one."""
        if (rank := self.rank(S)) is None:
            return True
        last = min(rank, numerical_rank(S, n)) - 1
        watched = doubled(S) / float(S[last]) * (1 + residuals) >= 1
        return bool(np.all((residuals <= attainable(S, self.accuracy))[watched]))


def sketch_converged(A: Panels, omega: Array, goal: Goal) -> tuple[Sketch, int, Gram | None]:
    """Lines 2 to 9. Also the sweeps that they took, and A* A if the plan has a pass for it."""
    n, width = omega.shape
    space = Krylov(omega[:, :0], A.layout.blocks * width)
    gram = A.gram() if A.layout.gram else None
    W = gram.leading(width).astype(A.dtype) if gram else householder(omega)[0]
    j, last, note = int(bool(gram)), bool(gram), ""
    while True:
        j += 1
        W, last = A.agreed((W, last or j == goal.sweeps))
        Q, root = A.sweep(W, last, f"sweep {j}{note}" if j > 1 else "sketch")
        (B,), norm = root.carried, A.norms[0]
        if last or j == 1:
            modes = Modes.of(B, W, norm, random=j == 1)
            if last and (j == goal.sweeps or A.agreed(goal.met(modes.S, modes.residuals, n))):
                return Sketch(modes, partial(finish_projected, A, Q)), j, gram
            space.clear()
        del Q  # or the workers would hold it through the next sweep
        if j == 1:  # Ω mixes large directions with small ones, so it stays out of the space
            W, last = modes.V, _one_more_may_do(modes, norm, goal)
        else:
            space.add(W, image_of(root.R, B, norm))
            W, last, note = _steer(space, width, norm, goal, out_of_sweeps=j + 1 == goal.sweeps)


def _one_more_may_do(modes: Modes, norm: float, goal: Goal) -> bool:
    """A hopeful guess, as the second W is the same either way."""
    s = doubled(modes.S) / norm
    left = min(s[-1], math.sqrt(max(1 - np.sum(s**2), 0)))
    forecast = (left / np.maximum(s, np.finfo(float).tiny)) ** 3 / 30
    return goal.rank(modes.S) is not None and goal.met(modes.S, forecast, len(modes.V))


def _steer(
    space: Krylov, width: int, norm: float, goal: Goal, out_of_sweeps: bool
) -> tuple[Array, bool, str]:
    """The next W, whether its sweep should be the last, and a note of how far there is to go."""
    values, Y = space.ritz()
    values = np.maximum(values[:width], values[0] * np.finfo(float).eps ** 2)
    misses = space.beyond(space.image @ Y[:, :width])
    S = (np.sqrt(values) * norm).astype(np.finfo(space.dtype).dtype)

    # The misses lie about as low in the spectrum as the newest block does.
    first = len(space.H) == width
    level = min(float(np.diagonal(space.H)[-width:].real.mean()), values[-1] / 2)
    residuals = np.linalg.norm(misses, axis=0) / values
    gain = (2 if first else 1.2) * level / values * np.sqrt(values[-1] / values)
    note = f", from a residual of {residuals[: goal.rank(S)].max():.0e}"
    if out_of_sweeps or not space.room or goal.met(S, gain * residuals, len(misses)):
        better = space.basis @ Y[:, :width] * (values - (0 if first else level)) + misses
        return householder(better)[0].astype(space.dtype), True, note
    W = space.next_block(misses)
    space.make_room(width, Y)
    return W, False, note
