"""A planned matrix in panels: the nodes that read its tiles, and the way to run a pass on them."""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from daskdual.arrays.boxes import Box, spans
from daskdual.engine.execution.executors import Executor
from daskdual.engine.execution.graph import Node, chain, task
from daskdual.engine.passes.decoded_copy import TileCopy
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.tiles import Place, accumulate, add_sums
from daskdual.engine.planning.cut import STANDARD, Layout
from daskdual.engine.planning.plan import Plan
from daskdual.engine.sources.block_matrix import BlockMatrix

SPREAD_TASKS_PER_THREAD = 2  # Dask spreads like tasks by itself only if there are more than this


@dataclass(frozen=True, kw_only=True, eq=False)
class Panels:
    """The parts of a matrix, cut as a plan says. Every kind of step builds its graph from these.

    Attributes
    ----------
    parts : sequence of BlockMatrix
        A_s, as it is read through any `copy`, and each matrix that stands for A_i.
    transposed : bool
        Whether those are the adjoints of the user's.
    plan, layout, executor
        How the job runs, how these panels are cut, and where.
    scratch : Scratch or None
        Where a pass keeps its tall matrices, if not in memory.
    copy : TileCopy or None
        The decoded copy of A_s that the job makes.
    norms : dict
        The norm of each part, from its first read.
    """

    parts: Sequence[BlockMatrix]
    transposed: bool
    plan: Plan
    layout: Layout
    executor: Executor
    scratch: Scratch | None = None
    copy: TileCopy | None = None
    norms: dict[int, float] = field(default_factory=dict)
    _pass_numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    @cached_property
    def rows(self) -> list[slice]:
        """The rows of each panel."""
        return spans(self.layout.panels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each part."""
        return self.parts[STANDARD].shape

    def of_adjoint(self) -> "Panels":
        """The panels of the adjoint of A_s, whose passes and norm belong to the same job."""
        assert self.layout.of_adjoint
        return replace(
            self,
            parts=[self.parts[STANDARD].adjoint()],
            transposed=not self.transposed,
            layout=self.layout.of_adjoint,
        )

    def boxes(self, part: int, rows: slice) -> list[Box]:
        """The boxes of the tiles that make up one panel of a part."""
        matrix = self.parts[part]
        height, width = self.layout.tiles[part]
        row_edges = matrix.split(0, height, rows)
        column_edges = matrix.split(1, width)
        return list(itertools.product(spans(row_edges), spans(column_edges)))

    def read_tile(self, part: int, box: Box, *, panel: slice, thin: bool = False) -> list[Any]:
        """A tile's node and its place, as the kernels take them.

        With `thin`, the tile will only multiply thin matrices, and so need not be formed. That
        of a sparse matrix never is.
        """
        matrix = self.parts[part]
        read: Callable[[Box], Node] = matrix.stored_tile
        if matrix.implicit_tile and (thin or matrix.by_slabs):
            read = matrix.implicit_tile
        place = Place(
            part=part,
            box=box,
            panel=panel,
            columns=self.shape[1],
            transposed=self.transposed,
            first_read=part not in self.norms,
            is_sparse=matrix.sparsity is not None,
        )
        return [read(box), place]

    def read_panel(self, part: int, rows: slice, *, thin: bool) -> list[Any]:
        """All the tiles of one panel of a part."""
        return [self.read_tile(part, box, panel=rows, thin=thin) for box in self.boxes(part, rows)]

    def multiply(
        self, part: int, rows: slice, *, W: Node | None = None, Q: Node | None = None
    ) -> Node:
        """The node of A_k W and Q* A_k for one panel, summed over its tiles."""
        tiles = self.read_panel(part, rows, thin=True)
        if self.layout.reads == 1:
            no_earlier_sums = None
            return task(accumulate, no_earlier_sums, tiles, W, Q).in_slot(self.slot(rows))
        steps = [([tile], W, Q) for tile in tiles]
        return self.sum_over_tiles(rows, step=accumulate, steps=steps, add=add_sums)

    def sum_over_tiles(
        self,
        rows: slice,
        *,
        step: Callable[..., Any],
        steps: Sequence[Any],
        add: Callable[..., Any],
    ) -> Node:
        """Sum over a panel's tiles, in a few chains of tasks that each pass their total on."""
        slots = [self.slot(rows, lane) for lane in range(self.layout.lanes)]
        return chain(step=step, steps=steps, add=add, slots=slots)

    def slot(self, rows: slice, lane: int = 0) -> int | None:
        """The slot of a panel's tasks, or None where Dask spreads them over the workers itself.

        Dask spreads only many like tasks. Few, or chained, they would all stay where W is.
        """
        resources = self.executor.resources
        threads = resources.workers * resources.threads
        if self.layout.reads == 1 and len(self.rows) > SPREAD_TASKS_PER_THREAD * threads:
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
        width: int | None = None,
    ) -> Any:
        """Run a pass, and return what it gathers. A checkpoint returns named tuples as lists.

        What the pass keeps replaces what the last one kept, unless it is `more` of the same. With
        `pin`, no later pass replaces it. `width` tasks can run at once, by default one a lane.
        """
        of_total = f" of {len(self.plan._schedule)}" if self.plan._runs_every_pass else ""
        label = f"pass {next(self._pass_numbers)}{of_total}: {name}"
        width = width or len(self.rows) * self.layout.lanes
        if not self.scratch:
            copied_tiles = self.copy.to_keep() if self.copy else []
            return self.executor.run(label, gather, keep=[*keep, *copied_tiles], width=width)
        gathered = self.scratch.run(
            self.executor, label=label, gather=gather, keep=keep, width=width, more=more
        )
        if pin:
            self.scratch.pin()
        return gathered
