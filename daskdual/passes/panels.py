"""A dual matrix cut into row panels, and the passes that the algorithms make over it."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, spans
from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node, groups, hold, inline, reduce, task, value
from daskdual.passes import kernels, tsqr
from daskdual.passes.kernels import Place, Residual
from daskdual.passes.scratch import Scratch
from daskdual.passes.tiles import Tiles
from daskdual.passes.tsqr import Summary, Tree
from daskdual.planning.plan import Demand
from daskdual.sources.dask_arrays import as_dask, sources_of


class Panels:
    """A matrix with its long side as rows: a wide one appears here as its adjoint.

    A tall matrix with the same rows, such as U, is a list of nodes, one for each panel.
    """

    def __init__(
        self, tiles: Tiles, demand: Demand, executor: Executor, scratch: Scratch | None
    ) -> None:
        self.tiles, self.demand, self.executor, self.scratch = tiles, demand, executor, scratch
        self.plan, self.layout = tiles.plan, tiles.plan.layout
        self.shape, self.dtype = tiles.parts[0].shape, tiles.parts[0].dtype
        self.wide = self.shape != self.plan.shape
        self.panels = spans(self.layout.panels)
        self.norms: dict[int, float] = {}  # of each part, from its first read
        self._passes = 0

    def sweep(self, W: Array | DualArray | None, keep: bool = False) -> tuple[Tree, Summary]:
        """Factor A W = Z R and form Z* A. With no W, factor A itself.

        A dual job factors [Y_s | Y_i]. Z can be used only if it is kept.
        """
        parts = range(2 if self.demand.dual else 1)
        width = (self.shape[1] if W is None else W.shape[1]) * len(parts)
        if isinstance(W, DualArray):
            right = [value(np.hstack([W.standard, W.infinitesimal])), value(W.standard)]
        else:
            right = [] if W is None else [value(W)] * len(parts)
        once = self.layout.reads == 1
        if once:
            leaves = [self._read_once(parts, rows, right, width, keep) for rows in self.panels]
        else:
            leaves = self._read_twice(parts, right, width)
        Z = tsqr.grow(leaves, width, self.layout.fan_in, keep)
        kept = list(Z.factors(leaves=once)) if keep else []
        return Z, self._summarise(Z.summary, kept, more=keep and not once)

    def _read_once(self, parts: range, rows: slice, W: list[Node], width: int, keep: bool) -> Tree:
        tiles = [[self._read(j, box, rows) for box in self.tiles.boxes(j, rows)] for j in parts]
        pair = inline(kernels.sweep_panel, tiles, W, width).on(self._slot(rows))
        return tsqr.branch(pair, min(rows.stop - rows.start, width), keep)

    def _read_twice(self, parts: range, W: list[Node], width: int) -> list[Tree]:
        """For panels too large to hold: one pass for A W, tile by tile, and one for Z* A."""
        pairs = [
            task(kernels.factor, [self._multiply(part, rows, W[part], None) for part in parts])
            for rows in self.panels
        ]
        Z, R = ([inline(half, pair) for pair in pairs] for half in (tsqr.first, kernels.triangle))
        norms = [task(kernels.norms, pair) for pair in pairs]
        self._summarise(reduce(kernels.add_norms, norms, 64), Z + R)
        leaves = []
        for rows, Z_k, R_k in zip(self.panels, Z, R, strict=True):
            projections = [
                self._multiply(part, rows, None, inline(tsqr.carried_columns, Z_k, part, width))
                for part in parts
            ]
            summary = task(kernels.carry, R_k, projections)
            leaves.append(Tree(Z_k, summary, min(rows.stop - rows.start, width)))
        return leaves

    def lift_products(self, U: list[Node], V: Array) -> tuple[list[Node], Array, float]:
        """T = A_i V, C = U* A_i and ‖T‖, from one read of A_i. U and T are kept."""
        right = value(V)
        sums = [self._multiply(1, k, right, U_k) for k, U_k in zip(self.panels, U, strict=True)]
        T = [inline(kernels.tall_product, panel) for panel in sums]
        small = [task(kernels.small_products, panel) for panel in sums]
        total = reduce(kernels.add_small, small, self.layout.fan_in)
        C, self.norms[1], norm = self._run(total, U + T)
        return T, C, norm

    def residual(self, L: DualArray | None = None, R: DualArray | None = None) -> Residual:
        """Compare the matrix with L R, for a tall L and an R in memory, or else with zero."""
        left = [] if L is None else sources_of(L.standard, L.infinitesimal)
        right = [] if R is None else [value(R.standard), value(R.infinitesimal)]
        terms = []
        for rows in self.panels:
            boxes = self.tiles.boxes(0, rows)
            L_k = [x.tile((rows, slice(0, x.shape[1]))) for x in left]
            L_k = L_k if len(boxes) == 1 else [task(hold, x) for x in L_k]
            for box in boxes:
                both = [self._read(part, box, rows) for part in range(2)]
                terms.append(task(kernels.residual, both, L_k, right))
        total = reduce(kernels.add_residuals, terms, 16)
        residual: Residual = self.executor.run("measuring", total, (), len(terms))
        return residual

    def tall(self, name: str, panels: Sequence[Node], columns: int) -> Part:
        """A tall matrix as an array, which is lazy if the input is."""
        if not self.executor.lazy:
            return panels[0].compute()
        by_row = dict(zip(self.layout.panels, panels, strict=False))
        edges = (self.layout.panels, (0, columns))
        return as_dask(lambda box: by_row[box[0].start], edges, self.dtype, name)

    def _multiply(self, part: int, rows: slice, W: Node | None, Q: Node | None) -> Node:
        """A_k W and Q* A_k for one panel, summed over its tiles in a few chains of tasks."""
        tiles = [self._read(part, box, rows) for box in self.tiles.boxes(part, rows)]
        if self.layout.reads == 1:
            return task(kernels.accumulate, None, tiles, W, Q)
        chains = []
        for lane, run in enumerate(groups(tiles, -(-len(tiles) // self.layout.lanes))):
            sums = None
            for tile in run:
                sums = task(kernels.accumulate, sums, [tile], W, Q).on(self._slot(rows, lane))
            assert sums is not None
            chains.append(sums)
        return reduce(kernels.add_sums, chains, 2)

    def _slot(self, rows: slice, lane: int = 0) -> int | None:
        """Dask spreads only many like tasks. Few, or chained, they all stay where W is."""
        have = self.executor.resources
        if self.layout.reads == 1 and len(self.panels) > 2 * have.workers * have.threads:
            return None
        return bisect_left(self.layout.panels, rows.start) * self.layout.lanes + lane

    def _read(self, part: int, box: Box, panel: slice) -> list[Any]:
        place = Place(part, box, panel, self.shape[1], self.wide, part not in self.norms)
        return [self.tiles.read(part, box), place]

    def _summarise(self, gather: Node, keep: Sequence[Node], more: bool = False) -> Summary:
        summary = Summary(*self._run(gather, keep, more))
        self.norms = dict(enumerate(summary.norms)) | self.norms
        return summary

    def _run(self, gather: Node, keep: Sequence[Node], more: bool = False) -> Any:
        """Run the plan's next pass. What it keeps may be `more` of what the last one kept."""
        self._passes += 1
        passes = self.plan.passes
        label = f"pass {self._passes} of {len(passes)}: {passes[self._passes - 1].name}"
        width = len(self.panels) * self.layout.lanes
        if self.scratch and self.plan.tall == "scratch":
            return self.scratch.run(self.executor, label, gather, keep, width, more)
        return self.executor.run(label, gather, [*keep, *self.tiles.to_keep()], width)
