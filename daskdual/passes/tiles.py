"""The tiles of a planned matrix, read from the input or from a decoded copy of A_s."""

import itertools
from collections.abc import Sequence

from daskdual.arrays.boxes import Box, spans
from daskdual.execution.graph import Node, hold, inline, task
from daskdual.passes.scratch import read_through
from daskdual.passes.temporary import Temporary
from daskdual.planning.plan import Plan
from daskdual.sources.source import Source


class Tiles:
    """Hands out the nodes that read each part."""

    def __init__(self, parts: Sequence[Source], plan: Plan, copy: Temporary | None) -> None:
        self.parts, self.plan, self._copy = parts, plan, copy
        self._held: dict[tuple[int, int], Node] = {}
        self._fresh: list[Node] = []

    def boxes(self, part: int, rows: slice) -> list[Box]:
        """The tiles that make up a panel."""
        source, (height, width) = self.parts[part], self.plan.layout.tiles[part]
        down, across = source.cut(0, height, rows), source.cut(1, width)
        return list(itertools.product(spans(down), spans(across)))

    def read(self, part: int, box: Box, thin: bool) -> Node:
        """The node that yields a tile or, for `thin` products, whatever can stand for it."""
        corner = (box[0].start, box[1].start)
        if thin and (operand := self.parts[part].operand):
            return operand(box)
        if part == 0 and self.plan.copy == "memory":
            if corner not in self._held:
                self._held[corner] = task(hold, self.parts[0].tile(box))
                self._fresh.append(self._held[corner])
            return self._held[corner]
        tile = self.parts[part].tile(box)
        if part == 0 and self._copy:
            file = self._copy.directory / "{}-{}.npy".format(*corner)
            return inline(read_through, file, tile.compute)
        return tile

    def last_read_done(self) -> None:
        """Let the copy go while the lift runs, as removing it waits for the disk."""
        if self._copy:
            self._copy.start_removing()

    def to_keep(self) -> list[Node]:
        """The tiles that the pass being built must keep in memory."""
        fresh, self._fresh = self._fresh, []
        return fresh
