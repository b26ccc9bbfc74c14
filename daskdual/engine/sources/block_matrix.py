"""All that the engine knows of one part of a dual matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from daskdual.arrays.boxes import Box
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.execution.placement import Resources
from daskdual.engine.sources.source import Source
from daskdual.linalg.products import adjoint


@dataclass(frozen=True, kw_only=True)
class BlockMatrix(Source):
    """A matrix that tasks read, or multiply, one tile at a time.

    Attributes
    ----------
    implicit_tile : callable, optional
        From a box to the node of an `ImplicitMatrix`, which multiplies thin matrices more cheaply
        than the tile itself could be formed.
    implicit_footprint : callable, optional
        From the bytes of a tile to the bytes that such a stand-in takes, if that is less.
    for_workers : callable, optional
        From the workers of a job to the same matrix, read from files that they see.
    copy_bytes : int
        The size of the decoded copy that the matrix is read from, or 0 if there is none.
    lacks_copy : bool
        Whether the matrix would be read from a decoded copy of its own, had there been room.
    """

    implicit_tile: Callable[[Box], Node] | None = None
    implicit_footprint: Callable[[int], int] | None = None
    for_workers: Callable[[Resources], "BlockMatrix"] | None = None
    copy_bytes: int = 0
    lacks_copy: bool = False

    @classmethod
    def of(cls, source: Source) -> "BlockMatrix":
        """Take a source of two axes for a matrix."""
        if isinstance(source, BlockMatrix):
            return source
        return cls(**vars(source))

    def as_read_by(self, resources: Resources) -> "BlockMatrix":
        """The matrix as the given workers can read it fastest."""
        return self.for_workers(resources) if self.for_workers else self

    def thin_footprint(self, size: int) -> int:
        """The bytes that it takes to multiply thin matrices by a tile of `size` bytes."""
        if self.implicit_tile and self.implicit_footprint:
            return self.implicit_footprint(size)
        return self.footprint(size)

    def adjoint(self) -> "BlockMatrix":
        """The conjugate transpose."""

        def footprint(size: int) -> int:
            conjugating = 2 * size if self.dtype.kind == "c" else 0
            return max(self.footprint(size), conjugating)

        return replace(
            self,
            edges=self.edges[::-1],
            tile=_adjoint_tiles(self.tile),
            implicit_tile=_adjoint_tiles(self.implicit_tile) if self.implicit_tile else None,
            for_workers=None,
            footprint=footprint,
            divisible=tuple(1 - axis for axis in self.divisible),
        )


def _adjoint_tiles(tile: Callable[[Box], Node]) -> Callable[[Box], Node]:
    return lambda box: inline(adjoint, tile(box[::-1]))
