"""L: which points become rows, and by how much each is scaled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskdual.arrays.boxes import edges_of, overlaps
from daskdual.arrays.parts import Array, Part
from daskdual.fields.grid import Grid, without_repeats


def row_scales(weights: Array | None, deviations: Part | None, factor: float = 1.0) -> Part | float:
    """The diagonal of L for some rows: the root of each one's weight, over its deviation.

    The factor is that by which the user has multiplied the matrix.
    """
    scales = factor if weights is None else factor * np.sqrt(weights)
    return scales if deviations is None else scales / deviations


class _CompactGrid(NamedTuple):
    shape: tuple[int, ...]
    size: int
    weights: Array  # these two broadcast to the shape
    valid: Array


@dataclass(frozen=True)
class PointWeights:
    """The weight of each point of a field, or 0 where it is masked.

    What repeats along an axis is held only once, so this is cheap to send to the workers.
    """

    grids: Sequence[_CompactGrid]

    @classmethod
    def of(cls, grids: Sequence[Grid]) -> "PointWeights | None":
        """Collect the weights of some grids, or return None if every point has the weight 1."""
        compact = [
            _CompactGrid(
                shape=grid.shape,
                size=grid.size,
                weights=np.ones(1) if grid.weights is None else without_repeats(grid.weights),
                valid=without_repeats(grid.valid),
            )
            for grid in grids
        ]
        if all((grid.weights == 1).all() and grid.valid.all() for grid in compact):
            return None
        return cls(compact)

    def __getitem__(self, points: slice) -> Array:
        """The weights of a range of points, which are counted through all the grids."""
        grid_edges = edges_of(tuple(grid.size for grid in self.grids))
        pieces = []
        for overlap in overlaps([grid_edges], (points,)):
            grid = self.grids[overlap.chunk[0]]
            (within,) = overlap.in_chunk
            weights = np.broadcast_to(grid.weights, grid.shape).flat[within]
            valid = np.broadcast_to(grid.valid, grid.shape).flat[within]
            pieces.append(weights * valid)
        return np.concatenate(pieces)
