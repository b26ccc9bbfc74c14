"""The passes over the adjoint of a matrix whose chunks span its long side, as frames do.

A panel of the adjoint is a few frames, and its product is as long as a frame. So a thread adds
those of its panels to one array in place, and only one such array for each thread is merged.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.engine.execution.graph import Node, fold, groups, task, value
from daskdual.engine.passes import tsqr
from daskdual.engine.passes.adjoint_kernels import add_to_factors, add_to_image
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.tiles import Tiles
from daskdual.engine.passes.tsqr import Summary, Tree
from daskdual.engine.planning.layouts import PANELS_PER_TASK
from daskdual.engine.planning.plan import STANDARD


class AdjointPanels(Panels):
    """The adjoint of a matrix whose chunks span its long side, which a sweep then reads only once.

    The test matrix W runs along the long side. Z is small, so one that is kept comes to the client.
    """

    def __init__(self, A: Panels) -> None:
        assert A.layout.of_adjoint
        tiles = Tiles(
            parts=[part.adjoint() for part in A.tiles.parts],
            plan=replace(A.plan, layout=A.layout.of_adjoint),
            copy=None,
        )
        super().__init__(tiles, demand=A.demand, executor=A.executor, scratch=A.scratch)
        self.wide = not A.wide
        # These two are shared, as the passes over A and over its adjoint belong to one job.
        self.norms = A.norms
        self._pass_numbers = A._pass_numbers
        # The consecutive panels that each thread adds up.
        self._lanes = list(groups(self.panels, math.ceil(len(self.panels) / self.layout.lanes)))

    def _add_up_lanes(self, step: Callable[..., Any], *arguments: Any) -> list[Node]:
        """The total of each lane, from `step(total, tile, *arguments, in_place)` on its panels."""
        totals = []
        for slot, lane in enumerate(self._lanes):
            steps = []
            for rows in lane:
                [tile] = self._read_panel(STANDARD, rows, thin=True)
                steps.append((tile, *arguments))
            totals.append(fold(step, steps, steps_per_task=PANELS_PER_TASK, slot=slot))
        return totals

    def _shares_of_image(self, W: Node) -> list[Node]:
        return self._add_up_lanes(add_to_image, W, self.norms.get(STANDARD))

    def _leaves_from_one_read(self, W: list[Node], *, width: int, keep: bool) -> list[Tree]:
        totals = self._add_up_lanes(add_to_factors, W[STANDARD])
        return [
            tsqr.branch(total, columns=min(lane[-1].stop - lane[0].start, width), keep=keep)
            for lane, total in zip(self._lanes, totals, strict=True)
        ]

    def _finish_sweep(self, Z: Tree, *, keep: bool, name: str) -> tuple[Tree, Summary]:
        if not keep:
            return super()._finish_sweep(Z, keep=False, name=name)
        whole_Z = task(np.vstack, Z.multiply(np.eye(Z.columns, dtype=self.dtype)))
        Q, gathered = self.run_pass(name, task(list, [whole_Z, Z.summary]))
        root = Summary(*gathered)
        self._record_norms(root)
        return Tree(Q=value(Q), summary=value(None), columns=Z.columns), root
