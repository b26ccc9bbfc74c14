"""The passes that a demand takes in a layout, with the bytes and the tasks of each."""

import math
from collections.abc import Sequence

from daskdual.arrays.boxes import longest
from daskdual.engine.planning.plan import IF_NEEDED, INFINITESIMAL, STANDARD, Demand, Layout, Pass
from daskdual.engine.sources.block_matrix import BlockMatrix

PART_NAMES = ("A_s", "A_i")
COPY_NAME = "the copy of A_s"

TASKS_PER_KEPT_QR = 3  # the QR, and the Q and the summary that go separate ways from it
TASKS_PER_FIRST_READ_QR = 4  # the QR, and the Z, the R and the norms that are taken from it
# Roughly the tasks that a pass of products adds to each panel and merge, for what it keeps.
TASKS_TO_KEEP_LIFT = 3
TASKS_TO_KEEP_LONG_SIDE = 2


def list_passes(
    parts: Sequence[BlockMatrix], demand: Demand, layout: Layout, *, copied: bool
) -> tuple[Pass, ...]:
    """List all the passes that may run, in order.

    If A_s is `copied`, the first pass writes a decoded copy and the later ones read that.
    """
    schedule = _Schedule(parts, demand, layout, copied=copied)
    if not demand.sweeps:
        schedule.add_comparison()
        return tuple(schedule.passes)
    if demand.has_modes:
        schedule.add_check()
    else:
        schedule.add_sketching()
    if not demand.dual:
        for part in range(INFINITESIMAL, demand.parts):
            schedule.add_products("lift", part, tasks_to_keep=TASKS_TO_KEEP_LIFT)
    if demand.derivative_sweeps:
        schedule.add_derivative()
    return tuple(schedule.passes)


class _Schedule:
    """A growing list of the passes over a matrix in one layout."""

    def __init__(
        self, parts: Sequence[BlockMatrix], demand: Demand, layout: Layout, *, copied: bool
    ) -> None:
        self.parts = parts
        self.demand = demand
        self.layout = layout
        self.copied = copied
        self.swept_parts = (STANDARD, INFINITESIMAL) if demand.dual else (STANDARD,)
        self.panel_count = len(layout.panels) - 1
        self.merge_count = _count_merges(self.panel_count, layout.fan_in)
        self.tile_counts = [
            self.panel_count * _count_tiles_of_first_panel(part, tile_shape, layout)
            for part, tile_shape in zip(parts, layout.tiles, strict=True)
        ]
        self.passes: list[Pass] = []

    def add_comparison(self) -> None:
        """Add the pass that compares the matrix with given factors."""
        tasks = self.tile_counts[STANDARD] + self.panel_count + self.merge_count
        self._add("compare", self.swept_parts, tasks)

    def add_sketching(self) -> None:
        """Add all the passes that come before the lift."""
        if self.layout.of_adjoint:
            self._add_adjoint_sweeps(self.layout.of_adjoint)
        elif self.demand.converging and self.demand.sweeps > 1:
            self._add_converging_sweeps()
        else:
            self._add_power_iterations()

    def add_check(self) -> None:
        """Add the pass that checks given modes, and any that forms A* A for their derivatives."""
        self.add_products("check", STANDARD)
        if self.layout.steering.gram:
            self.add_products("Gram matrix", STANDARD)

    def add_derivative(self) -> None:
        """Add the passes that follow the lift, for true derivatives."""
        self.add_products("derivative, short side", STANDARD)
        for _ in range(self.demand.derivative_sweeps):
            self._add_sweep("derivative, sweep", keep=False, suffix=IF_NEEDED)
        self.add_products("derivative, long side", STANDARD, tasks_to_keep=TASKS_TO_KEEP_LONG_SIDE)

    def add_products(self, name: str, part: int, *, tasks_to_keep: int = 0) -> None:
        """Add a pass that reads one part once, and multiplies it without factoring anything."""
        reading = self.panel_count if self.layout.reads == 1 else self.tile_counts[part]
        keeping = tasks_to_keep * (self.panel_count + self.merge_count)
        self._add(name, [part], tasks=reading + keeping + self.merge_count)

    def _add_adjoint_sweeps(self, adjoint_layout: Layout) -> None:
        adjoints = [part.adjoint() for part in self.parts]
        of_adjoint = _Schedule(adjoints, self.demand, adjoint_layout, copied=self.copied)
        of_adjoint.add_sketching()
        self.passes += of_adjoint.passes
        if not self.demand.converging:
            self.add_products("last projection", STANDARD)

    def _add_converging_sweeps(self) -> None:
        if self.layout.steering.gram:
            self.add_products("Gram matrix", STANDARD)
        else:
            self._add_sweep("sketch", keep=False)
        for _ in range(self.demand.sweeps - 2):  # all but the first and the last
            self._add_sweep("sweep", keep=False, suffix=IF_NEEDED)
        self._add_sweep("last sweep", keep=True)

    def _add_power_iterations(self) -> None:
        q = self.demand.sweeps - 1
        self._add_sweep("sketch" if self.demand.sketched else "TSQR", keep=q == 0)
        for j in range(1, q + 1):
            self._add_sweep(f"power iteration {j}", keep=j == q)

    def _add_sweep(self, name: str, *, keep: bool, suffix: str = "") -> None:
        """Add the one or two passes of a sweep, which may `keep` its orthonormal factor."""
        tasks_per_qr = TASKS_PER_KEPT_QR if keep else 1
        if self.layout.reads == 1:
            tasks = tasks_per_qr * (self.panel_count + self.merge_count)
            self._add(name + suffix, self.swept_parts, tasks)
            return
        joining_lanes = self.panel_count * (self.layout.lanes - 1)
        reading = sum(self.tile_counts[part] + joining_lanes for part in self.swept_parts)
        first_read = reading + TASKS_PER_FIRST_READ_QR * self.panel_count
        second_read = reading + self.panel_count + tasks_per_qr * self.merge_count
        self._add(name + suffix, self.swept_parts, tasks=first_read)
        self._add(f"{name}, second read{suffix}", self.swept_parts, tasks=second_read)

    def _add(self, name: str, parts_read: Sequence[int], tasks: int) -> None:
        sources = []
        whole_reads = 0
        for part in parts_read:
            if self._is_read_from_copy(part):
                source = COPY_NAME
                whole_reads += 1
            else:
                source = PART_NAMES[min(part, INFINITESIMAL)]
                # A chunk is decoded again for each panel that cuts through it.
                chunk_height = self.parts[part].granularity(0)
                whole_reads += math.ceil(chunk_height / longest(self.layout.panels))
            if source not in sources:
                sources.append(source)
        size = whole_reads * self.parts[STANDARD].nbytes
        self.passes.append(Pass(name=name, parts=tuple(sources), bytes=size, tasks=tasks))

    def _is_read_from_copy(self, part: int) -> bool:
        """Whether the next pass finds a part in a decoded copy."""
        if self.parts[part].copy_bytes:
            return True
        return self.copied and part == STANDARD and len(self.passes) > 0


def _count_merges(leaves: int, fan_in: int) -> int:
    merges = 0
    level = leaves
    while level > 1:
        level = math.ceil(level / fan_in)
        merges += level
    return merges


def _count_tiles_of_first_panel(
    part: BlockMatrix, tile_shape: tuple[int, int], layout: Layout
) -> int:
    height, width = tile_shape
    first_panel = slice(layout.panels[0], layout.panels[1])
    row_edges = part.split(0, height, first_panel)
    column_edges = part.split(1, width)
    return (len(row_edges) - 1) * (len(column_edges) - 1)
