"""How a job that converges steers its sweeps: by A* A itself, or by a Krylov space of what width.

Each way is priced in flops of double precision, and the cheapest that fits is taken. The model
is rough, and can cost time but never change a result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.limits import MEMORY_LIMIT
from daskdual.engine.execution.placement import Resources
from daskdual.engine.planning.plan import Demand, Layout, Steering
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.linalg.products import double_precision, single_precision


class Reading(NamedTuple):
    """What it costs to read a matrix once more."""

    flops: int  # that take as long as reading one entry
    words: str


# For a core of 50 GFLOP/s in double precision, which takes in 4, 1.3 and 0.5 GB/s in these ways.
# That includes what BLAS spends on packing a tile for each product.
FROM_MEMORY = Reading(flops=100, words="reads come from memory or the page cache")
FROM_STORAGE = Reading(flops=300, words="reads come from storage")
DECODING = Reading(flops=800, words="each read decodes")

SWEEP_FLOPS = 4  # for each entry of A and column of W: two products, each a multiply and an add
BLOCK_FLOPS = 40  # for each entry of W and each of its columns, to orthonormalise it
RAYLEIGH_RITZ_FLOPS = 500  # times the cube of the block's width, for each sweep
EIGENVECTOR_FLOPS = 8  # times n³
# The sweeps that steer rank r with a block of width b are about the first of these, plus the
# second times r / b. That is fitted to σ_j = 1/j at the default accuracy, to within half a sweep.
LEAST_STEERING_SWEEPS = 1.8
SWEEPS_PER_FULLNESS = 3.6
WIDENINGS = (1, 1.25, 1.5, 2, 3, 4, 6)  # of a block, in multiples of the sketch's width
KERNEL_COLUMNS = 8  # BLAS takes so many at once, so fewer cost as much
WIDEST_BLOCK = 1 / 4  # of the short side; a few wider ones would span all of it

# Single precision saves milliseconds on fewer entries, and may cost a read on a steep spectrum.
LEAST_ENTRIES_FOR_SINGLE = 2**22
TIGHTEST_SINGLE_ACCURACY = 1e-5  # it would reach a tighter one only if σ_r were near σ_1

# What a thread holds while it forms A* A.
GRAM_MATRICES_HELD = 10  # its own sum, and those that wait to be added
SLABS_HELD = 2
GRAM_SLAB_ENTRIES = 2**20  # larger slabs take fewer products, but more memory
SINGLE_SLAB_ENTRIES = 2**18  # stay in the cache from their cast to their second product
SINGLE_SLAB_ASPECT = 2  # rows for each column of W, under which a slab's product costs more


def reading_of(part: BlockMatrix, resources: Resources, *, has_copy: bool) -> Reading:
    """What each read of a part after the first costs."""
    if part.slow_to_read and not has_copy:
        return DECODING
    if not resources.memory:  # the matrix is an array of this process
        return FROM_MEMORY
    cache = MEMORY_LIMIT if resources.one_host else resources.workers * resources.memory
    # Frames that are read without a copy must be gathered again each time.
    return FROM_STORAGE if part.nbytes > cache or part.lacks_copy else FROM_MEMORY


def ways_to_steer(
    layout: Layout, part: BlockMatrix, demand: Demand, reading: Reading
) -> list[Steering]:
    """List the ways to steer a job, the cheapest first. The last needs the least memory.

    Their number of blocks is not yet set.
    """
    plain = Steering(width=demand.width)
    if not (demand.converging and demand.sweeps > 1):
        return [plain]
    if layout.reads == 2:
        return [plain._replace(reason="a panel is too large to hold")]

    m, n = part.shape
    single = m * n >= LEAST_ENTRIES_FOR_SINGLE and demand.accuracy >= TIGHTEST_SINGLE_ACCURACY
    is_adjoint = m < n
    # An implicit tile is never formed, and so cannot be cast. That of an adjoint is, in blocks.
    plain = plain._replace(single=single and (part.implicit_tile is None or is_adjoint))
    costs = {
        plain._replace(width=width): _krylov_cost(part, demand, reading, width, single=plain.single)
        for width in _block_widths(demand, short_side=min(m, n))
    }
    if not is_adjoint:
        # Derivatives are solved with A* A, and a steep spectrum would have it formed twice.
        single = single and reading is FROM_MEMORY and not demand.derivative_sweeps
        gram = Steering(width=demand.width, gram=True, single=single)
        costs[gram] = _gram_cost(part, reading, single)

    ways: list[Steering] = []
    for way in sorted(costs, key=costs.__getitem__):
        if way == plain:
            why = "it is the cheapest way" if not ways else "no cheaper way fits in memory"
            return [*ways, plain._replace(reason=f"{reading.words}, and {why}")]
        saving = f"{1 - costs[way] / costs[plain]:.0%} of the time of plain sweeps"
        ways.append(way._replace(reason=f"{reading.words}, and this should save {saving}"))
    raise AssertionError("the plain way is among the costs")


def _block_widths(demand: Demand, short_side: int) -> list[int]:
    """The width of the sketch, and some larger ones."""
    wider = (_in_whole_kernels(factor * demand.width) for factor in WIDENINGS)
    return [demand.width, *(width for width in wider if width <= WIDEST_BLOCK * short_side)]


def _in_whole_kernels(columns: float) -> int:
    return KERNEL_COLUMNS * math.ceil(columns / KERNEL_COLUMNS)


def _krylov_cost(
    part: BlockMatrix, demand: Demand, reading: Reading, width: int, single: bool
) -> float:
    """The flops of the sweeps that steer with a block of some width, and of their algebra."""
    m, n = part.shape
    sweeps = LEAST_STEERING_SWEEPS + SWEEPS_PER_FULLNESS * demand.rank / width
    dtype = single_precision(part.dtype) if single else part.dtype
    products = SWEEP_FLOPS * _in_whole_kernels(width) * _price_of_a_flop(dtype)
    algebra = BLOCK_FLOPS * n * width**2 + RAYLEIGH_RITZ_FLOPS * width**3
    return sweeps * (m * n * (reading.flops + products) + algebra)


def _gram_cost(part: BlockMatrix, reading: Reading, single: bool) -> float:
    """The flops of A* A, and of its eigenvectors."""
    m, n = part.shape
    dtype = single_precision(part.dtype) if single else double_precision(part.dtype)
    product = n * _price_of_a_flop(dtype)
    return m * n * (reading.flops + product) + EIGENVECTOR_FLOPS * n**3


def _price_of_a_flop(dtype: np.dtype[Any]) -> float:
    """1 in double precision, and ½ in single."""
    return dtype.itemsize / double_precision(dtype).itemsize


def gram_memory(part: BlockMatrix) -> int:
    """What a thread holds for A* A: a slab of its panel, its own sum, and those that wait."""
    m, n = part.shape
    rows = GRAM_MATRICES_HELD * n + SLABS_HELD * min(m, gram_rows(n))
    return rows * n * double_precision(part.dtype).itemsize


def gram_rows(n: int) -> int:
    """How many rows of a matrix with n columns are added to A* A at a time, as one slab."""
    return max(n, GRAM_SLAB_ENTRIES // n)


def single_precision_rows(n: int, width: int) -> int:
    """How many rows of a matrix with n columns are cast at a time, for a block of some width."""
    return max(SINGLE_SLAB_ASPECT * width, SINGLE_SLAB_ENTRIES // n)
