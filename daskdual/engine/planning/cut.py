"""A matrix as it is cut into panels and tiles, and what any task on those takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from daskdual.arrays.boxes import Edges, longest
from daskdual.engine.execution.lookahead import ahead_bytes
from daskdual.engine.execution.placement import Resources
from daskdual.engine.planning.steering import Steering
from daskdual.engine.sources.block_matrix import BlockMatrix

# The index of each part of a dual matrix, wherever the two are listed.
STANDARD = 0
INFINITESIMAL = 1

# How many arrays of each kind are alive at once. These are estimates: higher ones would refuse
# jobs that fit, and lower ones would get workers killed.
THIN_MATRICES_WITH_ONE_READ = 5  # each as large as a panel's A_k W
THIN_MATRICES_WITH_TWO_READS = 4
SUMMARIES_PER_CHILD = 3  # each as large as Z* A, for every child of a merge
SUMMARIES_PER_TASK = 2  # whatever the fan-in


class Layout(NamedTuple):
    """How the matrix, with its long side as rows, is cut into panels and tiles.

    Checkpoints store these attributes by position.
    """

    panels: Edges
    tiles: tuple[tuple[int, int], ...]  # for each part, the shape to which its chunks are merged
    reads: int  # in a sweep: 1 if a task holds a whole panel, and else 2
    lanes: int  # the chains of tasks that share a panel's tiles, or the panels of an adjoint
    fan_in: int  # how many summaries one task merges
    steering: Steering = Steering()
    of_adjoint: "Layout | None" = None  # of the adjoint, if that is swept instead, in one read


@dataclass(frozen=True)
class Cut:
    """The parts of a matrix in a layout. Each step reckons its tasks and its memory from this."""

    parts: Sequence[BlockMatrix]
    layout: Layout

    @property
    def A_s(self) -> BlockMatrix:
        """The standard part, whose shape and dtype all the parts have."""
        return self.parts[STANDARD]

    @property
    def row_bytes(self) -> int:
        """The size of a row, and so of one column of any thin matrix on the short side."""
        return self.A_s.shape[1] * self.A_s.dtype.itemsize

    @cached_property
    def panel_height(self) -> int:
        """The rows of the tallest panel."""
        return longest(self.layout.panels)

    @property
    def panel_count(self) -> int:
        """The number of panels."""
        return len(self.layout.panels) - 1

    @cached_property
    def merge_count(self) -> int:
        """The tasks of a tree that merges one summary from each panel."""
        merges = 0
        level = self.panel_count
        while level > 1:
            level = math.ceil(level / self.layout.fan_in)
            merges += level
        return merges

    @cached_property
    def of_adjoint(self) -> "Cut":
        """The cut of the adjoint, if the layout has one."""
        assert self.layout.of_adjoint
        return Cut(parts=[self.A_s.adjoint()], layout=self.layout.of_adjoint)

    def tile_count(self, part: int) -> int:
        """The tiles of a part, if every panel has as many as the first."""
        height, width = self.layout.tiles[part]
        first_panel = slice(self.layout.panels[0], self.layout.panels[1])
        row_edges = self.parts[part].split(0, height, first_panel)
        column_edges = self.parts[part].split(1, width)
        return self.panel_count * (len(row_edges) - 1) * (len(column_edges) - 1)

    def tile_size(self, part: int) -> int:
        """The bytes of a part's largest tile."""
        return tile_size(self.parts[part], self.layout.tiles[part], self.panel_height)

    def panel_size(self, part: int) -> int:
        """The bytes of a part's largest panel."""
        return self.parts[part].size_of((self.panel_height, self.A_s.shape[1]))

    def reading_memory(self, parts: Sequence[int]) -> int:
        """What a task needs to multiply some parts: a tile being read, and the others it holds."""
        sizes = {part: self.tile_size(part) for part in parts}
        if self.layout.reads == 2:
            return max(self.parts[part].thin_footprint(size) for part, size in sizes.items())
        reading = max(self.parts[part].footprint(size) for part, size in sizes.items())
        other_tiles = sum(map(self.panel_size, parts)) - min(sizes.values())
        return reading + other_tiles

    def lookahead_memory(self, resources: Resources) -> int:
        """The bytes in which a worker reads ahead, for the next task of each of its threads."""
        cut = self.of_adjoint if self.layout.of_adjoint else self
        per_task = max(
            cut._remote_reads(STANDARD), *map(self._remote_reads, range(len(self.parts)))
        )
        return ahead_bytes(resources, per_task=per_task)

    def _remote_reads(self, part: int) -> int:
        """The memory that it takes to read all of one task's tiles at once, if they are remote."""
        if not self.parts[part].remote:
            return 0
        tiles = self.tile_count(part) // self.panel_count if self.layout.reads == 1 else 1
        return tiles * self.parts[part].footprint(self.tile_size(part))

    def thin_memory(self, columns: int) -> int:
        """What a task needs for thin matrices: those of a panel, and the summaries that wait."""
        thin_matrices = (
            THIN_MATRICES_WITH_ONE_READ if self.layout.reads == 1 else THIN_MATRICES_WITH_TWO_READS
        )
        children = min(self.layout.fan_in, self.panel_count + 1)
        summaries = SUMMARIES_PER_CHILD * children + SUMMARIES_PER_TASK
        column_bytes = self.panel_height * self.A_s.dtype.itemsize
        return columns * (thin_matrices * column_bytes + summaries * self.row_bytes)


def tile_size(part: BlockMatrix, shape: tuple[int, int], panel_height: int | None = None) -> int:
    """The bytes of a part's largest tile, when its chunks are merged to `shape` inside panels."""
    m, n = part.shape
    height, width = shape
    height = min(max(height, part.granularity(0)), m)
    width = min(max(width, part.granularity(1)), n)
    if panel_height:
        height = min(height, panel_height)
    return part.size_of((height, width))
