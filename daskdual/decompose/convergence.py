"""Sweep until every mode has converged. Only the choice of each W differs from Algorithm 2.

The first reads only *steer*: they find a W that promises to be good enough. An ordinary sweep of
that W is then kept, and gives the modes and their residuals with Householder stability, in the
precision of the input. That sweep alone *decides* whether the job is done. So steering can cost a
read, but never change what is returned.
"""

from functools import partial
from typing import NamedTuple

from daskdual.decompose.algorithm import Sketch, finish_projected
from daskdual.decompose.goal import Goal
from daskdual.decompose.steering import Draw, Steerer
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.tsqr import Tree
from daskdual.linalg.krylov import Gram, image_of
from daskdual.linalg.modes import Modes


class Converged(NamedTuple):
    """What the sweeps have found, once the modes meet their goal or no sweep is left."""

    Q: Tree  # of the last sweep
    modes: Modes
    sweeps: int  # the reads that were made, with any for the Gram matrix
    gram: Gram | None  # A* A, if it was formed in double precision


def sketch_converged(A: Panels, draw_omega: Draw, goal: Goal) -> tuple[Sketch, int, Gram | None]:
    """Run lines 2 to 9 until the goal is met.

    Returns the sketch, the number of reads that it took, and A* A if it is at hand.
    """
    converged = converge(A, draw_omega, goal)
    finish = partial(finish_projected, A=A, Q_times=converged.Q.multiply)
    return Sketch(converged.modes, finish), converged.sweeps, converged.gram


def converge(A: Panels, draw_omega: Draw, goal: Goal) -> Converged:
    """Sweep A until its modes meet the goal, or until the sweeps that it allows run out."""
    steerer = Steerer(A, goal)
    W, decides = steerer.start(draw_omega)
    while True:
        W, decides = A.record_choice((W, decides))
        name = steerer.count_sweep()
        if not decides:
            W, decides = steerer.advance(W, image=A.image(W, name=name))
            continue

        steerer.drop_space()
        Q, root = A.sweep(W, keep=True, name=name)
        (B,) = root.carried
        modes = Modes.of(B, W, norm=A.norms[0], random=steerer.sweeps == 1)
        if not steerer.sweeps_left or A.record_choice(goal.met(modes.S, modes.residuals)):
            return Converged(Q=Q, modes=modes, sweeps=steerer.sweeps, gram=steerer.gram)
        del Q, modes  # or the workers would hold Q through the next sweep
        W, decides = steerer.advance(W, image=image_of(root.R, B, scale=A.norms[0]))
        del root, B
