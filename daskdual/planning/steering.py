"""How a job that converges finds its next test matrix: from A* A itself, or a Krylov space."""

import numpy as np

from daskdual.execution.resources import MEMORY_LIMIT
from daskdual.planning.plan import Demand, Layout
from daskdual.sources.source import Source

FEWEST_BLOCKS, MOST_BLOCKS = 3, 16
DECODING = 100  # flops that take as long as reading one costly byte


def steered(layout: Layout, part: Source, demand: Demand, dear: bool, room: float) -> Layout:
    """The layout with that choice made, for reads that may be `dear` and a thread's `room`."""
    if not (demand.converging or demand.derivative_sweeps):
        return layout
    (m, n), width = part.shape, demand.width
    blocks = min(MOST_BLOCKS, max(FEWEST_BLOCKS, MEMORY_LIMIT // 4 // block_memory(part, demand)))
    # The flops of some three sweeps, and of their Rayleigh–Ritz steps.
    saved = 3 * m * n * (4 * width + dear * DECODING * part.dtype.itemsize) + 2000 * width**3
    possible = demand.converging and demand.sweeps > 1 and layout.reads == 1
    fits = gram_memory(part) <= min(room, MEMORY_LIMIT / 2)
    return layout._replace(gram=possible and fits and _gram_cost(part) < saved, blocks=blocks)


def block_memory(part: Source, demand: Demand) -> int:
    """What a block of a Krylov space takes in the client, with its image and a copy of either."""
    return 3 * part.shape[1] * demand.width * _wide(part)


def gram_memory(part: Source) -> int:
    """What a thread holds for A* A: a slab of its panel, its own sum, and those that wait."""
    (m, n), size = part.shape, _wide(part)
    return (10 * n + 2 * min(m, gram_rows(n))) * n * size


def gram_rows(n: int) -> int:
    """The rows of such a slab."""
    return max(n, 2**20 // n)


def _gram_cost(part: Source) -> int:
    """The flops of A* A in double precision, and of its eigenvectors."""
    m, n = part.shape
    return m * n**2 * _wide(part) // part.dtype.itemsize + 8 * n**3


def _wide(part: Source) -> int:
    return np.result_type(part.dtype, float).itemsize
