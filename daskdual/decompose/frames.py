"""Sketch a matrix whose chunks run along its whole long side, in one read a sweep.

No panel of its rows can be read alone, but one of its columns can. So its adjoint is swept, and
the modes are turned back. The client then holds the long side of the sketch.
"""

from functools import partial

from daskdual.arrays.parts import Array
from daskdual.decompose.algorithm import Sketch, finish_projected
from daskdual.decompose.convergence import converge
from daskdual.decompose.goal import Goal
from daskdual.decompose.steering import Draw
from daskdual.engine.execution.graph import Node
from daskdual.engine.passes.adjoint_panels import AdjointPanels
from daskdual.engine.passes.panels import Panels
from daskdual.linalg.householder import householder
from daskdual.linalg.modes import Modes
from daskdual.linalg.products import adjoint, multiply
from daskdual.linalg.svd import canonical_svd


def frames_converged(A: Panels, draw_omega: Draw, goal: Goal) -> tuple[Sketch, int]:
    """Sweep the adjoint of A until the goal is met, starting from an Ω on the long side.

    Returns the sketch of A, and the number of reads that it took.
    """
    of_adjoint = converge(AdjointPanels(A), draw_omega, goal)
    modes = of_adjoint.modes
    # With Z the basis of the last sweep, A* ≈ Z U Σ V*. So A ≈ V B, where B = (Z U Σ)*.
    Z = of_adjoint.Q.Q.compute()
    B = adjoint(multiply(Z, modes.U * modes.S))
    # The short side settles the signs and any ties, as in any other chunking.
    U, S, V = canonical_svd(B)
    turned_back = Modes(U=U, S=S, V=V, residuals=modes.residuals)
    return _sketch(A, Q=modes.V, modes=turned_back), of_adjoint.sweeps


def frames_projected(A: Panels, omega: Array, q: int) -> Sketch:
    """Run lines 2 to 9 of Algorithm 2 on A_s, with q power iterations that sweep the adjoint.

    These sweeps are half a step out of phase with those of A, so it takes q + 2 reads, not q + 1.
    """
    A_adjoint = AdjointPanels(A)
    # line 2: Y = A Ω
    Q, _ = householder(adjoint(A_adjoint.project(A_adjoint.to_panels(omega), name="sketch")))
    for j in range(1, q + 1):
        # lines 4 and 5: W, and Y = A W
        W, root = A_adjoint.sweep(Q, keep=j == q, name=f"power iteration {j}")
        Q, _ = householder(adjoint(root.carried[0]))  # line 7
    B = A.project(A.to_panels(Q), name="last projection")  # line 8
    modes = Modes.of(B, W.Q.compute(), norm=A.norms[0], random=False)
    return _sketch(A, Q=Q, modes=modes)


def _sketch(A: Panels, Q: Array, modes: Modes) -> Sketch:
    """The sketch A ≈ Q B, for a Q in the client's memory and the modes of B."""

    def Q_times(U: Array) -> list[Node]:
        return A.to_panels(multiply(Q, U))

    return Sketch(modes, finish=partial(finish_projected, A=A, Q_times=Q_times))
