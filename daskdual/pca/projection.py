"""From samples to their scores and back, a tile at a time, and lazily if they are lazy."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from daskdual.arrays.boxes import Box, Edges, spans
from daskdual.arrays.parts import Array, Part
from daskdual.engine.execution.graph import Node, reduce, task, value
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import as_dask, block_matrices, needs_scheduler
from daskdual.engine.sources.source import tile_bytes
from daskdual.errors import InputError, NotFiniteError
from daskdual.linalg.sparse import SparseTile
from daskdual.tables.moments import first_fault
from daskdual.tables.survey import FAN_IN
from daskdual.tables.tiles import Centering, centered_tile


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection:
    """The scores are ((X − means) / deviations) componentsᵀ / spreads, or 0 for a spread of 0."""

    means: Array
    deviations: Array | None
    components: Array
    spreads: Array | None
    fills_gaps: bool

    def scores(self, X: Part) -> Part:
        """The scores of some samples. A sparse matrix costs only its stored entries."""
        count = len(self.components)
        dtype = np.result_type(X.dtype, self.components)
        if not len(X):
            return np.empty((0, count), dtype)
        W = self.components.T.astype(dtype)
        if self.deviations is not None:
            W /= self.deviations[:, None]
        if self.spreads is not None:
            W /= np.where(self.spreads > 0, self.spreads, np.inf)

        (matrix,) = block_matrices(X)
        row_edges, column_edges = _tile_edges(matrix, score_bytes=count * dtype.itemsize)
        terms = [(span, value(self.means[span]), value(W[span])) for span in spans(column_edges)]

        def panel(of_scores: Box) -> Node:
            rows = of_scores[0]
            shares = []
            for columns, means, weights in terms:
                box = (rows, columns)
                tile = matrix.stored_tile(box)
                shares.append(task(_tile_scores, tile, box, means, weights, self.fills_gaps))
            return reduce(sum, shares, fan_in=FAN_IN)

        if needs_scheduler(X):
            edges = (row_edges, (0, count))
            return as_dask(panel, edges=edges, dtype=dtype, name="scores", keep_alive=matrix)
        return np.vstack([panel((rows,)).compute() for rows in spans(row_edges)])

    def samples(self, scores: Part) -> Part:
        """The samples that some scores stand for."""
        count, n = self.components.shape
        basis = self.components.astype(np.result_type(scores.dtype, self.components))
        if self.deviations is not None:
            basis *= self.deviations
        if self.spreads is not None:
            basis *= self.spreads[:, None]
        if not needs_scheduler(scores):
            return _restored(_loaded(scores), basis, self.means)

        # Samples are far larger than their scores, so each block has to be cut down.
        height = max(tile_bytes() // (n * basis.itemsize), 1)
        blocks = scores.rechunk((min(height, scores.chunksize[0]), count))
        return da.blockwise(
            _restored,
            "ij",
            *(blocks, "ik"),
            *(da.from_array(basis, chunks=-1, name=False), "kj"),
            *(da.from_array(self.means, chunks=-1, name=False), "j"),
            concatenate=True,
            meta=np.empty((0, 0), basis.dtype),
        )


def _loaded(X: Part) -> Array:
    return np.asarray(X.compute(scheduler="sync") if isinstance(X, da.Array) else X)


def _tile_edges(X: BlockMatrix, *, score_bytes: int) -> tuple[Edges, Edges]:
    """Cut a matrix into tiles that are no larger than the tile size, nor are their scores."""
    shape = [X.granularity(0), X.granularity(1)]
    for axis in (1, 0):
        while shape[axis] < X.shape[axis]:
            grown = list(shape)
            grown[axis] = min(2 * shape[axis], X.shape[axis])
            size = X.size_of(tuple(grown))
            if max(size, grown[0] * score_bytes if axis == 0 else 0) > tile_bytes():
                break
            shape = grown
    return X.split(0, step=shape[0]), X.split(1, step=shape[1])


def _tile_scores(tile: Any, box: Box, means: Array, W: Array, fills_gaps: bool) -> Array:
    """The share of one tile in the scores of its rows."""
    m, n = tile.shape
    # A large mean must come off the entries. If half a column is zeros, it is not large.
    is_shifted = isinstance(tile, np.ndarray)
    if isinstance(tile, SparseTile):
        is_shifted = 2 * np.bincount(tile.entry_columns(), minlength=n) > m
    with np.errstate(over="ignore", invalid="ignore"):
        shift = np.where(is_shifted, means, 0).astype(tile.dtype)
        rest = (means - shift).astype(tile.dtype)
        centering = Centering(shift=shift, rest=rest, has_gaps=fills_gaps)
        scores = centered_tile([tile], centering, columns=slice(None)).premultiply_transpose(W.T).T
    if np.isfinite(scores).all():
        return scores
    if fault := first_fault([tile], box, fills_gaps=fills_gaps):
        raise fault.error()
    raise InputError(f"the scores overflow {scores.dtype}: rescale the data")


def _restored(scores: Array, basis: Array, means: Array) -> Array:
    if not np.isfinite(scores).all():
        raise NotFiniteError("the scores hold a NaN or an infinity: leave those rows out")
    samples: Array = scores @ basis
    samples += means  # in double precision, so that each value is rounded once
    return samples
