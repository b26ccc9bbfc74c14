"""A dual matrix cut into row panels, and the passes that the algorithms make over it."""

import itertools
import operator
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, spans
from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray
from daskdual.engine.execution.executors import Executor
from daskdual.engine.execution.graph import (
    Node,
    chain,
    first,
    identity,
    inline,
    reduce,
    task,
    value,
)
from daskdual.engine.passes import gram_kernels, kernels, tsqr
from daskdual.engine.passes.gram_kernels import Share
from daskdual.engine.passes.kernels import LiftSums, Place, Sums
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.tiles import Tiles
from daskdual.engine.passes.tsqr import Summary, Tree
from daskdual.engine.planning.plan import INFINITESIMAL, STANDARD, Demand
from daskdual.engine.sources.dask_arrays import as_dask
from daskdual.linalg.krylov import Gram, image_of
from daskdual.linalg.products import adjoint
from daskdual.linalg.rank import require_finite

GRAM_FAN_IN = 4  # each term is n × n, so a task adds only a few
SPREAD_TASKS_PER_THREAD = 2  # Dask spreads like tasks by itself only if there are more than this


class Panels:
    """A matrix with its long side as rows: a wide one appears here as its adjoint.

    A tall matrix with the same rows, such as U, is a list of nodes, one for each panel.
    """

    def __init__(
        self, tiles: Tiles, demand: Demand, executor: Executor, scratch: Scratch | None
    ) -> None:
        self.tiles = tiles
        self.demand = demand
        self.executor = executor
        self.plan = tiles.plan
        self.layout = tiles.plan.layout
        self.scratch = scratch if self.plan.tall == "scratch" else None
        self.shape = tiles.parts[STANDARD].shape
        self.dtype = tiles.parts[STANDARD].dtype
        self.wide = self.shape != self.plan.shape
        self.panels = spans(self.layout.panels)  # the rows of each
        self.norms: dict[int, float] = {}  # of each part, from its first read
        self._swept_parts = (STANDARD, INFINITESIMAL) if demand.dual else (STANDARD,)
        self._pass_numbers = itertools.count(1)

    def sweep(self, W: Array | DualArray | None, keep: bool, name: str) -> tuple[Tree, Summary]:
        """Factor A W = Z R and form Z* A. With no W, factor A itself.

        A dual job factors [Y_s | Y_i]. Z can be used only if it is kept.
        """
        columns_per_part = self.shape[1] if W is None else W.shape[1]
        width = columns_per_part * len(self._swept_parts)
        W_by_part = self._test_matrices(W)
        if self.layout.reads == 1:
            leaves = self._leaves_from_one_read(W_by_part, width=width, keep=keep)
        else:
            leaves = self._leaves_from_two_reads(W_by_part, width=width, name=name)
            name = f"{name}, second read"
        Z = tsqr.grow(leaves, width=width, fan_in=self.layout.fan_in, keep=keep)
        return self._finish_sweep(Z, keep=keep, name=name)

    def _test_matrices(self, W: Array | DualArray | None) -> list[Node]:
        """The matrix that each swept part is multiplied by."""
        if W is None:
            return []
        if isinstance(W, DualArray):  # A W = A_s W_s + (A_s W_i + A_i W_s) ε
            return [value(np.hstack([W.standard, W.infinitesimal])), value(W.standard)]
        return [value(W)] * len(self._swept_parts)

    def _leaves_from_one_read(self, W: list[Node], *, width: int, keep: bool) -> list[Tree]:
        """Factor and project each panel in one task, which holds all of its tiles."""
        leaves = []
        for rows in self.panels:
            tiles = [self._read_panel(part, rows, thin=bool(W)) for part in self._swept_parts]
            factored = inline(kernels.sweep_panel, tiles, W, width).in_slot(self._slot(rows))
            columns = min(rows.stop - rows.start, width)
            leaves.append(tsqr.branch(factored, columns=columns, keep=keep))
        return leaves

    def _leaves_from_two_reads(self, W: list[Node], *, width: int, name: str) -> list[Tree]:
        """For panels too large to hold: run a pass for A W = Z R, and prepare one for Z* A."""
        factored = []
        for rows in self.panels:
            sketches = [self.multiply(part, rows, W=W[part]) for part in self._swept_parts]
            factored.append(task(kernels.factor, sketches))
        Z = [inline(first, panel) for panel in factored]
        R = [inline(kernels.triangle, panel) for panel in factored]
        norms = [task(kernels.norms, panel) for panel in factored]
        gathered = self.run_pass(name, reduce(kernels.add_norms, norms), keep=Z + R)
        self._record_norms(Summary(*gathered))

        leaves = []
        for rows, Z_k, R_k in zip(self.panels, Z, R, strict=True):
            projections = [
                self.multiply(part, rows, Q=inline(tsqr.carried_columns, Z_k, part, width))
                for part in self._swept_parts
            ]
            summary = task(kernels.carry, R_k, projections)
            leaves.append(Tree(Q=Z_k, summary=summary, columns=min(rows.stop - rows.start, width)))
        return leaves

    def _finish_sweep(self, Z: Tree, *, keep: bool, name: str) -> tuple[Tree, Summary]:
        """Run the pass that computes the root of a tree."""
        leaves_are_kept = self.layout.reads != 1  # by the first of two reads
        factors = list(Z.factors(leaves=not leaves_are_kept)) if keep else []
        gathered = self.run_pass(name, Z.summary, keep=factors, more=keep and leaves_are_kept)
        root = Summary(*gathered)
        self._record_norms(root)
        return Z, root

    def _record_norms(self, summary: Summary) -> None:
        for part, norm in enumerate(summary.norms):
            self.norms.setdefault(part, norm)  # later reads measure nothing

    def lift_products(
        self, U: list[Node], V: Array, part: int = INFINITESIMAL
    ) -> tuple[list[Node], Array, float]:
        """T = A_i V, C = U* A_i and ‖T‖, from one read of the part that stands for A_i.

        T is kept, and so is a U that the sweeps have found.
        """
        shared_V = value(V)
        U_to_keep = [] if self.demand.has_modes else U
        if U_to_keep and self.executor.resources.cluster and self.layout.reads == 1:
            # Computing a panel of U again, where it is needed, is cheaper than sending it there.
            U = [inline(U_k.function, *U_k.args) for U_k in U]
        sums = [
            self.multiply(part, rows, W=shared_V, Q=U_k)
            for rows, U_k in zip(self.panels, U, strict=True)
        ]
        T = [inline(kernels.tall_product, panel) for panel in sums]
        shares = [task(kernels.lift_sums, panel) for panel in sums]
        gather = reduce(kernels.add_lift_sums, shares, fan_in=self.layout.fan_in)
        total = LiftSums(*self.run_pass("lift", gather, keep=U_to_keep + T, pin=True))
        self.norms[part] = total.A_i_norm
        return T, total.C, total.T_norm

    def gram(self, dtype: np.dtype[Any], name: str) -> Gram:
        """A_s* A_s, from one read whose products run in a given dtype."""
        shares = []
        for rows in self.panels:
            tiles = self._read_panel(STANDARD, rows, thin=False)
            share = task(gram_kernels.gram, tiles, dtype, self.norms.get(STANDARD))
            shares.append(share.in_slot(self._slot(rows)))
        matrix = self._add_up(shares, fan_in=GRAM_FAN_IN, name=name)
        return Gram(matrix=matrix, norm=self.norms[STANDARD])

    def image(self, W: Array, name: str) -> Array:
        """A_s* A_s W / ‖A_s‖², from a sweep whose products run in the dtype of W."""
        if self.layout.reads == 2:  # beside the second read, a QR costs little
            _, root = self.sweep(W, keep=False, name=name)
            return image_of(root.R, root.carried[0], scale=self.norms[STANDARD])
        shares = self._shares_of_image(value(W))
        return adjoint(self._add_up(shares, fan_in=self.layout.fan_in, name=name))

    def _shares_of_image(self, W: Node) -> list[Node]:
        shares = []
        for rows in self.panels:
            tiles = self._read_panel(STANDARD, rows, thin=True)
            share = task(gram_kernels.image, tiles, W, self.norms.get(STANDARD))
            shares.append(share.in_slot(self._slot(rows)))
        return shares

    def _add_up(self, shares: Sequence[Node], *, fan_in: int, name: str) -> Array:
        """Run the pass that adds up shares of A_s* A_s, and return their sum over ‖A_s‖²."""
        total = Share(*self.run_pass(name, reduce(gram_kernels.add_shares, shares, fan_in=fan_in)))
        norm = self.norms.setdefault(STANDARD, total.norm)
        return require_finite(total.relative_to(norm))

    def project(self, T: list[Node], name: str) -> Array:
        """T* A_s, from one read."""
        sums = [
            self.multiply(STANDARD, rows, Q=T_k) for rows, T_k in zip(self.panels, T, strict=True)
        ]
        gather = reduce(kernels.add_sums, sums, fan_in=self.layout.fan_in)
        total = Sums(*self.run_pass(name, gather))
        assert total.left is not None
        return total.left

    def add_product(self, T: list[Node], Y: Array, name: str) -> tuple[list[Node], Array]:
        """T + A_s Y, which is kept, and the norm of each column of A_s Y, from one read."""
        shared_Y = value(Y)
        sums = [self.multiply(STANDARD, rows, W=shared_Y) for rows in self.panels]
        new_T = [
            inline(operator.add, T_k, inline(kernels.tall_product, panel))
            for T_k, panel in zip(T, sums, strict=True)
        ]
        norms = [task(kernels.tall_norms, panel) for panel in sums]
        return new_T, self.run_pass(name, reduce(kernels.hypot, norms), keep=new_T)

    def record_choice(self, choice: Any) -> Any:
        """Pass each choice that later passes depend on through this, so that a job can resume."""
        return self.scratch.record_choice(choice) if self.scratch else choice

    def to_array(self, name: str, panels: Sequence[Node], columns: int) -> Part:
        """Join the panels of a tall matrix into an array, which is lazy if the input is."""
        if not self.executor.lazy:
            return self._join_in_memory(panels, columns)
        by_first_row = dict(zip(self.layout.panels, panels, strict=False))
        edges = (self.layout.panels, (0, columns))
        # A cluster computes the panels of a lost worker again, maybe from a decoded copy.
        may_recompute = self.executor.resources.cluster and not self.scratch
        return as_dask(
            lambda box: by_first_row[box[0].start],
            edges=edges,
            dtype=self.dtype,
            name=name,
            keep_alive=self.tiles.parts if may_recompute else None,
        )

    def _join_in_memory(self, panels: Sequence[Node], columns: int) -> Array:
        if len(panels) == 1:
            joined: Array = panels[0].compute()
            return joined
        joined = np.empty((self.shape[0], columns), self.dtype, order="F")
        copies = [
            task(np.copyto, value(joined[rows]), panel)
            for rows, panel in zip(self.panels, panels, strict=True)
        ]
        self.executor.run("joining", task(len, copies), width=len(copies))
        return joined

    def to_panels(self, X: Array) -> list[Node]:
        """Cut a tall matrix that is in memory into panels."""
        return [task(identity, value(X[rows])) for rows in self.panels]

    def read_tile(self, part: int, box: Box, *, panel: slice, thin: bool = False) -> list[Any]:
        """A tile's node and its place, as the kernels take them.

        With `thin`, the tile will only multiply thin matrices, and so need not be formed.
        """
        place = Place(
            part=part,
            box=box,
            panel=panel,
            columns=self.shape[1],
            wide=self.wide,
            first_read=part not in self.norms,
        )
        return [self.tiles.read(part, box, thin=thin), place]

    def sum_over_tiles(
        self,
        rows: slice,
        *,
        step: Callable[..., Any],
        steps: Sequence[Any],
        add: Callable[..., Any],
    ) -> Node:
        """Sum over a panel's tiles, in a few chains of tasks that each pass their total on."""
        slots = [self._slot(rows, lane) for lane in range(self.layout.lanes)]
        return chain(step=step, steps=steps, add=add, slots=slots)

    def multiply(
        self, part: int, rows: slice, *, W: Node | None = None, Q: Node | None = None
    ) -> Node:
        """A_k W and Q* A_k for one panel, summed over its tiles."""
        tiles = self._read_panel(part, rows, thin=True)
        if self.layout.reads == 1:
            no_earlier_sums = None
            return task(kernels.accumulate, no_earlier_sums, tiles, W, Q).in_slot(self._slot(rows))
        steps = [([tile], W, Q) for tile in tiles]
        return self.sum_over_tiles(rows, step=kernels.accumulate, steps=steps, add=kernels.add_sums)

    def _read_panel(self, part: int, rows: slice, *, thin: bool) -> list[Any]:
        boxes = self.tiles.boxes(part, rows)
        return [self.read_tile(part, box, panel=rows, thin=thin) for box in boxes]

    def _slot(self, rows: slice, lane: int = 0) -> int | None:
        """The slot of a panel's tasks, or None where Dask spreads them over the workers itself.

        Dask spreads only many like tasks. Few, or chained, they would all stay where W is.
        """
        resources = self.executor.resources
        threads = resources.workers * resources.threads
        if self.layout.reads == 1 and len(self.panels) > SPREAD_TASKS_PER_THREAD * threads:
            return None
        panel_index = bisect_left(self.layout.panels, rows.start)
        return panel_index * self.layout.lanes + lane

    def run_pass(
        self,
        name: str,
        gather: Node,
        *,
        keep: Sequence[Node] = (),
        more: bool = False,
        pin: bool = False,
    ) -> Any:
        """Run a pass, and return what it gathers. A checkpoint returns named tuples as lists.

        What the pass keeps replaces what the last one kept, unless it is `more` of the same. With
        `pin`, no later pass replaces it.
        """
        of_total = f" of {len(self.plan.passes)}" if self.plan._runs_every_pass else ""
        label = f"pass {next(self._pass_numbers)}{of_total}: {name}"
        width = len(self.panels) * self.layout.lanes
        if not self.scratch:
            keep = [*keep, *self.tiles.to_keep()]
            return self.executor.run(label, gather, keep=keep, width=width)
        gathered = self.scratch.run(
            self.executor, label=label, gather=gather, keep=keep, width=width, more=more
        )
        if pin:
            self.scratch.pin()
        return gathered
