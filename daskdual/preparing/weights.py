"""The weights of the points, in a form that is small enough to travel in a graph."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskdual.arrays.boxes import edges_of, overlaps
from daskdual.arrays.parts import Array


@dataclass(frozen=True)
class PointWeights:
    """Those of all the points of some variables, with 0 outside their masks."""

    grids: Sequence[tuple[tuple[int, ...], Array, Array]]  # the shape, the weights and the mask

    def of(self, points: slice) -> Array:
        """Those of a run of points."""
        edges, found = edges_of(tuple(math.prod(shape) for shape, _, _ in self.grids)), []
        for (j,), (own,), _ in overlaps([edges], (points,)):
            shape, *grids = self.grids[j]
            weights, mask = (np.broadcast_to(x, shape).flat[own] for x in grids)
            found.append(weights * mask)
        return np.concatenate(found)
