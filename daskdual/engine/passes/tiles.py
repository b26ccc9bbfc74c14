"""The tiles of a planned matrix, read from the input or from a decoded copy of A_s."""

import itertools
from collections.abc import Sequence

from daskdual.arrays.boxes import Box, spans
from daskdual.engine.execution.graph import Node, identity, inline, task
from daskdual.engine.passes.decoded_copy import DecodedCopy
from daskdual.engine.passes.temporary import TemporaryDirectory
from daskdual.engine.planning.plan import STANDARD, Plan
from daskdual.engine.sources.block_matrix import BlockMatrix


class Tiles:
    """Hands out the nodes that read each part."""

    def __init__(
        self, parts: Sequence[BlockMatrix], plan: Plan, copy: TemporaryDirectory | None
    ) -> None:
        self.parts = parts
        self.plan = plan
        self._copy = copy
        self._in_memory: dict[tuple[int, int], Node] = {}  # tiles of A_s, by their corners
        self._not_yet_kept: list[Node] = []

    def boxes(self, part: int, rows: slice) -> list[Box]:
        """The boxes of the tiles that make up one panel of a part."""
        matrix = self.parts[part]
        height, width = self.plan.layout.tiles[part]
        row_edges = matrix.split(0, height, rows)
        column_edges = matrix.split(1, width)
        return list(itertools.product(spans(row_edges), spans(column_edges)))

    def read(self, part: int, box: Box, *, thin: bool) -> Node:
        """The node that yields a tile or, for `thin` products, whatever can stand for it."""
        matrix = self.parts[part]
        if thin and matrix.implicit_tile:
            return matrix.implicit_tile(box)
        if part == STANDARD and self.plan.copy == "memory":
            return self._read_from_memory(box)
        tile = matrix.tile(box)
        if part == STANDARD and self._copy:
            copy = DecodedCopy(directory=self._copy.path, dtype=matrix.dtype)
            return inline(copy.read_or_decode, _corner(box), tile.compute)
        return tile

    def _read_from_memory(self, box: Box) -> Node:
        """The node of a tile of A_s that the first pass decodes, and all later ones share."""
        corner = _corner(box)
        if corner not in self._in_memory:
            tile = task(identity, self.parts[STANDARD].tile(box))
            self._in_memory[corner] = tile
            self._not_yet_kept.append(tile)
        return self._in_memory[corner]

    def last_read_done(self) -> None:
        """Let the copy go while the lift runs, as removing it waits for the disk."""
        if self._copy:
            self._copy.start_removing()

    def to_keep(self) -> list[Node]:
        """The tiles that the pass being built must keep in memory."""
        tiles = self._not_yet_kept
        self._not_yet_kept = []
        return tiles


def _corner(box: Box) -> tuple[int, int]:
    rows, columns = box
    return rows.start, columns.start
