"""A dual matrix cut into row panels, and the passes that the algorithms make over it."""

import itertools
import operator
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, spans
from daskdual.arrays.parts import Array, Part
from daskdual.dense.krylov import Gram
from daskdual.dual import DualArray
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node, chain, hold, inline, reduce, task, value
from daskdual.passes import kernels, tsqr
from daskdual.passes.kernels import Place
from daskdual.passes.scratch import Scratch
from daskdual.passes.tiles import Tiles
from daskdual.passes.tsqr import Summary, Tree
from daskdual.planning.plan import Demand
from daskdual.sources.dask_arrays import as_dask


class Panels:
    """A matrix with its long side as rows: a wide one appears here as its adjoint.

    A tall matrix with the same rows, such as U, is a list of nodes, one for each panel.
    """

    def __init__(
        self, tiles: Tiles, demand: Demand, executor: Executor, scratch: Scratch | None
    ) -> None:
        self.tiles, self.demand, self.executor = tiles, demand, executor
        self.scratch = scratch if tiles.plan.tall == "scratch" else None
        self.plan, self.layout = tiles.plan, tiles.plan.layout
        self.shape, self.dtype = tiles.parts[0].shape, tiles.parts[0].dtype
        self.wide = self.shape != self.plan.shape
        self.panels = spans(self.layout.panels)
        self.norms: dict[int, float] = {}  # of each part, from its first read
        self._passes = itertools.count(1)

    def sweep(self, W: Array | DualArray | None, keep: bool, name: str) -> tuple[Tree, Summary]:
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
            leaves = self._read_twice(parts, right, width, name)
        Z = tsqr.grow(leaves, width, self.layout.fan_in, keep)
        return self._finish_sweep(Z, keep, name if once else f"{name}, second read")

    def _finish_sweep(self, Z: Tree, keep: bool, name: str) -> tuple[Tree, Summary]:
        once = self.layout.reads == 1
        kept = list(Z.factors(leaves=once)) if keep else []
        return Z, self._summarise(name, Z.summary, kept, more=keep and not once)

    def _read_once(self, parts: range, rows: slice, W: list[Node], width: int, keep: bool) -> Tree:
        tiles = [self._panel(part, rows, thin=bool(W)) for part in parts]
        pair = inline(kernels.sweep_panel, tiles, W, width).on(self._slot(rows))
        return tsqr.branch(pair, min(rows.stop - rows.start, width), keep)

    def _read_twice(self, parts: range, W: list[Node], width: int, name: str) -> list[Tree]:
        """For panels too large to hold: one pass for A W, tile by tile, and one for Z* A."""
        pairs = [
            task(kernels.factor, [self._multiply(part, rows, W[part], None) for part in parts])
            for rows in self.panels
        ]
        Z, R = ([inline(half, pair) for pair in pairs] for half in (tsqr.first, kernels.triangle))
        norms = [task(kernels.norms, pair) for pair in pairs]
        self._summarise(name, reduce(kernels.add_norms, norms, 64), Z + R)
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
        # Computing a panel of U again, where it is needed, is cheaper than sending it there.
        again = self.executor.resources.cluster and self.layout.reads == 1
        left = [inline(U_k.function, *U_k.args) for U_k in U] if again else U
        sums = [self._multiply(1, k, right, U_k) for k, U_k in zip(self.panels, left, strict=True)]
        T = [inline(kernels.tall_product, panel) for panel in sums]
        small = [task(kernels.small_products, panel) for panel in sums]
        total = reduce(kernels.add_small, small, self.layout.fan_in)
        C, self.norms[1], norm = self._run("lift", total, U + T)
        if self.scratch:
            self.scratch.pin()
        return T, C, norm

    def gram(self) -> Gram:
        """A_s* A_s, from one read."""
        shares = [
            task(kernels.gram, self._panel(0, k, thin=False)).on(self._slot(k)) for k in self.panels
        ]
        gram = Gram(*self._run("Gram matrix", reduce(kernels.add_grams, shares, 4), ()))
        self.norms[0] = gram.norm
        return gram

    def project(self, T: list[Node], name: str) -> Array:
        """T* A_s, from one read."""
        sums = [self._multiply(0, k, None, T_k) for k, T_k in zip(self.panels, T, strict=True)]
        product: Array = self._run(name, reduce(kernels.add_sums, sums, self.layout.fan_in), ())[1]
        return product

    def add_product(self, T: list[Node], Y: Array, name: str) -> tuple[list[Node], float]:
        """T + A_s Y, which is kept, and ‖A_s Y‖, from one read."""
        right = value(Y)
        sums = [self._multiply(0, rows, right, None) for rows in self.panels]
        products = (inline(kernels.tall_product, panel) for panel in sums)
        T = [inline(operator.add, *pair) for pair in zip(T, products, strict=True)]
        norms = [task(kernels.tall_norm, panel) for panel in sums]
        return T, self._run(name, reduce(kernels.hypot, norms, 64), T)

    def agreed(self, choice: Any) -> Any:
        """Pass each choice that later passes depend on through this, so that a job can resume."""
        return self.scratch.agreed(choice) if self.scratch else choice

    def tall(self, name: str, panels: Sequence[Node], columns: int) -> Part:
        """A tall matrix as an array, which is lazy if the input is."""
        if not self.executor.lazy:
            return panels[0].compute()
        by_row = dict(zip(self.layout.panels, panels, strict=False))
        edges = (self.layout.panels, (0, columns))
        # A cluster computes the panels of a lost worker again, maybe from a decoded copy.
        needs = self.tiles.parts if self.executor.resources.cluster and not self.scratch else None
        return as_dask(lambda box: by_row[box[0].start], edges, self.dtype, name, needs=needs)

    def cut(self, X: Array) -> list[Node]:
        """The panels of a tall matrix that is in memory."""
        return [task(hold, value(X[rows])) for rows in self.panels]

    def _multiply(self, part: int, rows: slice, W: Node | None, Q: Node | None) -> Node:
        """A_k W and Q* A_k for one panel, summed over its tiles."""
        tiles = self._panel(part, rows, thin=True)
        if self.layout.reads == 1:
            return task(kernels.accumulate, None, tiles, W, Q).on(self._slot(rows))
        steps = [([tile], W, Q) for tile in tiles]
        return self.chained(rows, kernels.accumulate, steps, kernels.add_sums)

    def chained(
        self, rows: slice, step: Callable[..., Any], steps: Sequence[Any], add: Callable[..., Any]
    ) -> Node:
        """A sum over a panel's tiles, in a few chains of tasks that each pass their total on."""
        lanes = range(self.layout.lanes)
        return chain(step, steps, add, [self._slot(rows, lane) for lane in lanes])

    def _panel(self, part: int, rows: slice, thin: bool) -> list[Any]:
        return [self.read(part, box, rows, thin) for box in self.tiles.boxes(part, rows)]

    def _slot(self, rows: slice, lane: int = 0) -> int | None:
        """Dask spreads only many like tasks. Few, or chained, they all stay where W is."""
        have = self.executor.resources
        if self.layout.reads == 1 and len(self.panels) > 2 * have.workers * have.threads:
            return None
        return bisect_left(self.layout.panels, rows.start) * self.layout.lanes + lane

    def read(self, part: int, box: Box, panel: slice, thin: bool = False) -> list[Any]:
        """A tile and its place, as the kernels take them. It may serve `thin` products alone."""
        place = Place(part, box, panel, self.shape[1], self.wide, part not in self.norms)
        return [self.tiles.read(part, box, thin), place]

    def _summarise(
        self, name: str, gather: Node, keep: Sequence[Node], more: bool = False
    ) -> Summary:
        return self._noted(self._run(name, gather, keep, more))

    def _noted(self, gathered: Sequence[Any]) -> Summary:
        summary = Summary(*gathered)
        self.norms.update(dict(enumerate(summary.norms)) | self.norms)
        return summary

    def _run(self, name: str, gather: Node, keep: Sequence[Node], more: bool = False) -> Any:
        """Run a pass. What it keeps may be `more` of what the last one kept."""
        count = f" of {len(self.plan.passes)}" if self.plan._certain else ""
        label = f"pass {next(self._passes)}{count}: {name}"
        width = len(self.panels) * self.layout.lanes
        if self.scratch:
            return self.scratch.run(self.executor, label, gather, keep, width, more)
        return self.executor.run(label, gather, [*keep, *self.tiles.to_keep()], width)


class Turned(Panels):
    """The adjoint of a matrix that is chunked in frames, which a sweep then reads only once.

    Its W runs along the long side. Its Z is small, so one that is kept comes to the client.
    """

    def __init__(self, A: Panels) -> None:
        assert A.layout.turned
        plan, parts = replace(A.plan, layout=A.layout.turned), A.tiles.parts
        tiles = Tiles([part.adjoint() for part in parts], plan, None)
        super().__init__(tiles, A.demand, A.executor, A.scratch)
        self.wide, self.norms, self._passes = not A.wide, A.norms, A._passes

    def _finish_sweep(self, Z: Tree, keep: bool, name: str) -> tuple[Tree, Summary]:
        if not keep:
            return super()._finish_sweep(Z, keep, name)
        whole = task(np.vstack, Z.times(np.eye(Z.columns, dtype=self.dtype)))
        Q, summary = self._run(name, task(list, [whole, Z.summary]), ())
        return Tree(value(Q), value(summary), Z.columns), self._noted(summary)
