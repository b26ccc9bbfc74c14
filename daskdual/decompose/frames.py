"""Sketch a matrix whose chunks run along its whole long side, in one read a sweep.

No panel of its rows can be read alone, but one of its columns can. So its adjoint is swept, and
the modes are turned back. The client then holds the long side of the sketch.
"""

from functools import partial

from daskdual.arrays.parts import Array
from daskdual.decompose.algorithm import Sketch, finish_projected
from daskdual.decompose.convergence import Goal, converge
from daskdual.dense.householder import householder
from daskdual.dense.modes import Modes
from daskdual.dense.products import adjoint, times
from daskdual.dense.svd import settled_svd
from daskdual.passes.panels import Panels, Turned


def frames_converged(A: Panels, omega: Array, goal: Goal) -> tuple[Sketch, int]:
    """From an Ω on the long side. Also the reads that it took."""
    Z, turned, sweeps, _ = converge(Turned(A), omega, goal)
    B = adjoint(times(Z.Q.compute(), turned.U * turned.S))
    # The short side settles the signs and any ties, as in any other chunking.
    return _sketch(A, turned.V, Modes(*settled_svd(B), turned.residuals)), sweeps


def frames_projected(A: Panels, omega: Array, q: int) -> Sketch:
    """The iterates of `sketch_projected`, half a step out of phase: q + 2 reads for q + 1."""
    T = Turned(A)
    Q, _ = householder(adjoint(T.project(T.cut(omega), "sketch")))  # line 2: Y = A Ω
    for j in range(1, q + 1):
        W, root = T.sweep(Q, j == q, f"power iteration {j}")  # lines 4 and 5: W, and Y = A W
        Q, _ = householder(adjoint(root.carried[0]))  # line 7
    B = A.project(A.cut(Q), "last projection")  # line 8
    return _sketch(A, Q, Modes.of(B, W.Q.compute(), A.norms[0], random=False))


def _sketch(A: Panels, Q: Array, modes: Modes) -> Sketch:
    return Sketch(modes, partial(finish_projected, A, lambda U: A.cut(times(Q, U))))
