"""The product of two thin factors, as a matrix that the passes never form."""

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.sources.block_matrix import BlockMatrix, Sparsity
from daskdual.engine.sources.source import Source
from daskdual.files.identity import Origin
from daskdual.linalg.low_rank import LowRank

COPIES_OF_FACTORS = 7  # as read, and thrice in double precision for the QR that gives the norm


def low_rank_matrix(X: Source, Y: Source) -> BlockMatrix:
    """The matrix X Y*, of two factors with one dtype and as many columns."""
    columns = slice(0, X.shape[1])
    line_bytes = X.shape[1] * X.dtype.itemsize

    def implicit_tile(box: Box) -> Node:
        rows_of_X, rows_of_Y = box
        return inline(LowRank, X.tile((rows_of_X, columns)), Y.tile((rows_of_Y, columns)))

    return BlockMatrix(
        dtype=X.dtype,
        edges=((0, X.shape[0]), (0, Y.shape[0])),
        tile=lambda box: inline(np.asarray, implicit_tile(box)),
        implicit_tile=implicit_tile,
        footprint=lambda size: COPIES_OF_FACTORS * size,
        sparsity=Sparsity(
            entries=(X.shape[0] + Y.shape[0]) * X.shape[1],
            tile_bytes=lambda shape: sum(shape) * line_bytes,
        ),
        divisible=(0, 1),  # the factors are so small that their chunks need not shape the panels
        origin=lambda: Origin.joined([X.origin(), Y.origin()], how="product"),
    )
