"""Sweep until every mode has converged. Only the choice of each W differs from Algorithm 2.

The first reads only *steer*: they find a W that promises to be good enough. An ordinary sweep of
that W is then kept, and gives the modes and their residuals with Householder stability, in the
precision of the input. That sweep alone *decides* whether the job is done. So a wrong forecast can
cost a read, but no accuracy.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from daskdual.decompose.basis import Basis
from daskdual.decompose.routes.goal import Goal
from daskdual.decompose.routes.pricing import (
    SWEEPS_FROM_A_SAMPLE,
    SWEEPS_FROM_NOTHING,
    Need,
    expected_sweeps,
    first_block_width,
    ways_to_steer,
)
from daskdual.decompose.routes.sketching import Sketching
from daskdual.decompose.routes.steering import Steerer
from daskdual.decompose.tolerance import Target
from daskdual.engine.operator import Operator
from daskdual.engine.passes.frames import OfAdjoint
from daskdual.engine.passes.gram import GramMatrix
from daskdual.engine.passes.sample import SampleSweep
from daskdual.engine.passes.sweep import Sweep
from daskdual.engine.planning.client import MOST_BLOCKS
from daskdual.engine.planning.cut import Cut
from daskdual.engine.planning.steering import ReadCost, Steering
from daskdual.engine.planning.step import Step
from daskdual.linalg.krylov import image_of
from daskdual.linalg.modes import Modes
from daskdual.linalg.products import adjoint, multiply
from daskdual.linalg.svd import canonical_svd


@dataclass(frozen=True, kw_only=True)
class Converging(Sketching):
    """As many sweeps as the modes need.

    Attributes
    ----------
    target : Target
        Which modes must converge.
    accuracy : float
        The relative residual that each should reach.
    max_sweeps : int
        The most sweeps to spend on that.
    gram_solves : bool
        Whether derivatives follow, which a Gram matrix in double precision would serve too.
    """

    converges: ClassVar[bool] = True

    target: Target
    accuracy: float
    max_sweeps: int
    gram_solves: bool = False

    @property
    def _way(self) -> Steering:
        """How to steer: as was planned, or else by plain sweeps."""
        return self.steering if self.steering.width else Steering(self.width, blocks=MOST_BLOCKS)

    @property
    def _need(self) -> Need:
        return Need(
            rank=self.target.rank,
            width=self.width,
            accuracy=self.accuracy,
            gram_solves=self.gram_solves,
            may_sample=self.max_sweeps > SWEEPS_FROM_A_SAMPLE + SWEEPS_FROM_NOTHING,
        )

    def steps(self) -> list[Step]:
        """A first look, the reads that may steer, and the sweep that decides."""
        if self.max_sweeps == 1:
            return [Sweep(name="sketch", columns=self.width, kept_columns=self.width)]
        way = self._way
        single = way.single and not way.gram
        # The client holds the Krylov space and, from a sample, the guess and its waiting vectors.
        in_client = (min(way.blocks, self.max_sweeps) + 1) * way.width + 2 * way.sample_width

        def steering(kind: type[Sweep], name: str, columns: int) -> Step:
            blocks = math.ceil(in_client / columns)
            return kind(name=name, columns=columns, single=single, client_blocks=blocks)

        first = steering(Sweep, "sweep" if way.sample_width else "sketch", first_block_width(way))
        reads = [first, *[steering(Sweep, "sweep", way.width)] * (self.max_sweeps - 2)]
        if way.gram:
            reads[0] = GramMatrix()
        elif way.gram_price is not None and len(reads) > 1:
            reads[-1] = GramMatrix()
        for number, step in enumerate(reads):
            if number > 0 or (way.sample_width and way.gram_price is not None):
                reads[number] = replace(step, optional=True, likely=number < expected_sweeps(way))

        sample = [steering(SampleSweep, "sample", way.sample_width)] * 2 if way.sample_width else []
        last = Sweep(name="last sweep", columns=self.width, kept_columns=self.width)
        return [*sample, *reads, last]

    def ways_to_steer(self, cut: Cut, *, cost: ReadCost) -> list[Steering]:
        """By the Gram matrix, or by a Krylov space of one of several widths."""
        if self.max_sweeps == 1:
            return [self.steering]
        return ways_to_steer(cut, self._need, cost=cost)

    def by_frames(self) -> "Converging | None":
        """Sweeps of the adjoint, unless there is to be only one."""
        return ConvergingByFrames(**vars(self)) if self.max_sweeps > 1 else None

    def find(self, A: Operator) -> Basis:
        """Sweep A until its modes meet the goal, or until the sweeps run out."""
        rank_for = partial(self.target.rank_for, A=A)
        goal = Goal(rank_for=rank_for, accuracy=self.accuracy, n=min(A.shape))
        steerer = Steerer(
            A,
            goal,
            need=self._need,
            way=self._way,
            max_sweeps=self.max_sweeps,
            draw_omega=partial(self.omega, A),
        )
        W, decides = steerer.start()
        while True:
            W, decides = A.record_choice((W, decides))
            name = steerer.count_sweep()
            if not decides:
                W, decides = steerer.advance(W, image=A.normal(W, name=name))
                continue

            steerer.drop_space()
            Q_times, R, B, _ = A.sweep(W, keep=True, name=name)
            modes = Modes.of(B, W, norm=A.norm, random=steerer.sweeps == 1)
            if not steerer.sweeps_left or A.record_choice(goal.met(modes.S, modes.residuals)):
                return Basis(
                    Q_times=Q_times,
                    modes=modes,
                    norm=A.norm,
                    sweeps=steerer.sweeps,
                    gram=steerer.gram,
                    hidden=steerer.hidden * A.scale,
                )
            del Q_times, modes  # or the workers would hold Q through the next sweep
            W, decides = steerer.advance(W, image=image_of(R, B, scale=A.scale))
            del R, B


@dataclass(frozen=True, kw_only=True)
class ConvergingByFrames(Converging):
    """Converge on the adjoint, and turn its modes back. Q then lies in this process."""

    def steps(self) -> list[Step]:
        """The steps of `Converging`, each on the adjoint."""
        return [OfAdjoint.like(step) for step in super().steps()]

    def find(self, A: Operator) -> Basis:
        """With Z the basis of the adjoint, A* ≈ Z U Σ V*. So A ≈ V B, where B = (Z U Σ)*."""
        of_adjoint = super().find(A.H)
        U, S, Q, residuals = of_adjoint.modes
        B = adjoint(of_adjoint.Q_times(U * S).compute())
        # The short side settles the signs and any ties, as in any other chunking.
        U, S, V = canonical_svd(B)
        return Basis(
            Q_times=lambda M: A.tall(multiply(Q, M)),
            modes=Modes(U=U, S=S, V=V, residuals=residuals),
            norm=of_adjoint.norm,
            sweeps=of_adjoint.sweeps,
            hidden=of_adjoint.hidden,
        )
