"""All that the engine knows of one part of a dual matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.execution.placement import Resources
from daskdual.engine.sources.source import Source
from daskdual.linalg.implicit import ImplicitMatrix
from daskdual.linalg.products import adjoint


class Sparsity(NamedTuple):
    """What a plan needs to know of a matrix whose tiles are formed only a slab at a time."""

    entries: int | None  # that are stored. Of a linear operator neither they nor its norm are known
    tile_bytes: Callable[[tuple[int, ...]], int]  # from a shape to the most that such a tile takes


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
    sparsity : Sparsity or None
        If there is one, every pass takes the implicit tiles, and a size is that of stored entries.
    by_slabs : bool
        Whether a dense implicit tile forms any slab of its rows alone, and so serves every pass.
    in_memory : bool
        Whether the values lie in this process, though the matrix is seen as a Dask array.
    checks : tuple of callable
        What the graph of a Dask array of a sparse matrix runs before it reads any block.
    """

    implicit_tile: Callable[[Box], Node] | None = None
    implicit_footprint: Callable[[int], int] | None = None
    for_workers: Callable[[Resources], "BlockMatrix"] | None = None
    copy_bytes: int = 0
    lacks_copy: bool = False
    sparsity: Sparsity | None = None
    by_slabs: bool = False
    in_memory: bool = False
    checks: tuple[Callable[[], None], ...] = ()

    @classmethod
    def of(cls, source: Source) -> "BlockMatrix":
        """Take a source of two axes for a matrix."""
        if isinstance(source, BlockMatrix):
            return source
        return cls(**vars(source))

    @property
    def nbytes(self) -> int:
        """The size of the values in memory, or of the stored entries."""
        return self.size_of(self.shape)

    @property
    def is_operator(self) -> bool:
        """Whether the matrix is known only by its products, so that its norm is not."""
        return self.sparsity is not None and self.sparsity.entries is None

    def size_of(self, shape: tuple[int, ...]) -> int:
        """The most bytes that a tile of some shape takes."""
        if self.sparsity:
            return self.sparsity.tile_bytes(shape)
        return math.prod(shape) * self.dtype.itemsize

    def stored_tile(self, box: Box) -> Node:
        """The node of a tile, which is formed unless the matrix is sparse."""
        if self.sparsity and self.implicit_tile:
            return self.implicit_tile(box)
        return self.tile(box)

    def formed(self) -> "BlockMatrix":
        """The matrix with dense tiles, for a pass that needs each as one array."""
        if not (self.sparsity or self.by_slabs):
            return self
        return replace(self, sparsity=None, implicit_tile=None)

    def as_copied(self) -> "BlockMatrix":
        """The matrix as a decoded copy holds it: formed, unless it is sparse."""
        return self if self.sparsity else replace(self, implicit_tile=None)

    def astype(self, dtype: np.dtype[Any]) -> "BlockMatrix":
        """Cast the matrix to another dtype, a tile at a time. A sparse one stays so."""
        if dtype == self.dtype:
            return self

        def for_workers(resources: Resources) -> BlockMatrix:
            return self.as_read_by(resources).astype(dtype)

        cast = replace(
            BlockMatrix.of(super().astype(dtype)),
            for_workers=for_workers if self.for_workers else None,
            in_memory=self.in_memory,
        )
        if not self.sparsity:
            return cast
        return replace(
            cast,
            implicit_tile=lambda box: inline(_cast, self.stored_tile(box), dtype),
            sparsity=self.sparsity,
            by_slabs=self.by_slabs,
            checks=self.checks,
        )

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

        sparsity = self.sparsity
        if sparsity:
            upright_bytes = sparsity.tile_bytes
            sparsity = sparsity._replace(tile_bytes=lambda shape: upright_bytes(shape[::-1]))
        return replace(
            self,
            sparsity=sparsity,
            edges=self.edges[::-1],
            tile=_adjoint_tiles(self.tile),
            implicit_tile=_adjoint_tiles(self.implicit_tile) if self.implicit_tile else None,
            for_workers=None,
            footprint=footprint,
            divisible=tuple(1 - axis for axis in self.divisible),
        )


def _cast(tile: ImplicitMatrix, dtype: np.dtype[Any]) -> ImplicitMatrix:
    return tile.astype(dtype)


def _adjoint_tiles(tile: Callable[[Box], Node]) -> Callable[[Box], Node]:
    return lambda box: inline(adjoint, tile(box[::-1]))
