"""The price of each way to steer: by A* A itself, or by sweeps from a first look at the matrix.

Prices are in flops of double precision. They are rough, and can cost time but no accuracy. A plan
knows no spectrum, so it only settles what can be told without one. The rest is left to the first
look, with the price of the Gram matrix in sweeps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daskdual.engine.passes.sample import Sampling
from daskdual.engine.planning.client import krylov_blocks
from daskdual.engine.planning.cut import Cut
from daskdual.engine.planning.steering import FROM_MEMORY, ReadCost, Steering
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.linalg.products import double_precision, single_precision

SWEEP_FLOPS = 4  # for each entry of A and column of W: two products, each a multiply and an add
SPARSE_PRICE = 4  # of a flop in a sparse product, which no vector unit serves well
THIN_FLOPS = 100  # for each entry of A W, which takes more memory than a very sparse A
BLOCK_FLOPS = 40  # for each entry of W and each of its columns, to orthonormalise it
RAYLEIGH_RITZ_FLOPS = 500  # times the cube of the block's width, for each sweep
EIGENVECTOR_FLOPS = 4  # times n³
KERNEL_COLUMNS = 8  # BLAS takes so many at once, so fewer cost as much
WIDEST_BLOCK = 1 / 4  # of the short side; a few wider ones would span all of it
WIDENINGS = (1, 1.25, 1.5, 2, 3, 4, 6)  # of a block, in multiples of the sketch's width

# What a plan expects of a spectrum that falls off, before anything is read.
SWEEPS_FROM_A_SAMPLE = 2
SWEEPS_FROM_NOTHING = 4
SAMPLE_PRICE = 1 / 2  # in sweeps, for its two wide ones

PROBES = 8  # random columns that are swept beside the modes of a sample, to find what it misses
SAMPLE_WIDENING = 3  # the modes sought in a sample, for each that the first sweep takes

# Single precision saves milliseconds on fewer entries, and may cost a read on a steep spectrum.
LEAST_ENTRIES_FOR_SINGLE = 2**22
TIGHTEST_SINGLE_ACCURACY = 1e-5  # it would reach a tighter one only if σ_r were near σ_1


class Need(NamedTuple):
    """What the steering is for."""

    rank: int
    width: int  # of the sweep that decides
    accuracy: float
    gram_solves: bool  # whether derivatives are then solved, with A* A if it is at hand
    may_sample: bool = False  # whether there are sweeps enough to start again if a sample misleads


def ways_to_steer(cut: Cut, need: Need, *, cost: ReadCost) -> list[Steering]:
    """List the ways to steer, the best first. The last needs the least memory."""
    A_s = cut.A_s
    if cut.layout.reads == 2:
        return [_by_sweeps(A_s, width=need.width)._replace(reason="a panel is too large to hold")]

    m, n = A_s.shape
    is_adjoint = m < n
    single = m * n >= LEAST_ENTRIES_FOR_SINGLE and need.accuracy >= TIGHTEST_SINGLE_ACCURACY
    # An implicit tile is never formed, and so cannot be cast. That of an adjoint is, in blocks.
    can_be_cast = A_s.implicit_tile is None or is_adjoint or A_s.by_slabs
    single_sweeps = single and can_be_cast and not A_s.sparsity
    # The solver needs A* A in double precision, so it would have to be formed twice.
    single_gram = single and not need.gram_solves
    has_gram = not (is_adjoint or A_s.is_operator)
    gram_cost = _gram_cost(A_s, cost, single=single_gram) if has_gram else math.inf
    if need.gram_solves:
        gram_cost -= SWEEPS_FROM_NOTHING * _sweep_cost(A_s, cost, width=need.width, single=False)

    from_nothing = [
        _by_sweeps(A_s, width=width)._replace(single=single_sweeps, reason=cost.words)
        for width in _block_widths(A_s, need, cost, single=single_sweeps)
    ]
    from_samples = filter(None, (_from_a_sample(way, cut, need) for way in from_nothing))
    ways = [*from_samples, *from_nothing]
    if not math.isfinite(gram_cost):
        return ways

    def with_gram(way: Steering) -> Steering:
        sweep_cost = _sweep_cost(A_s, cost, width=way.width, single=way.single)
        return way._replace(gram_price=max(gram_cost / sweep_cost, 0.0))

    # Only the Gram matrix settles a flat spectrum, so room for it comes first.
    ways = [*map(with_gram, ways), *ways]
    best = ways[0]
    sweeps_price = expected_sweeps(best) + (SAMPLE_PRICE if best.sample_width else 0)
    if best.gram_price is not None and best.gram_price <= sweeps_price:
        by_gram = _by_sweeps(A_s, width=need.width)._replace(
            gram=True,
            single=single_gram and cost is FROM_MEMORY,  # a steep spectrum would be read again
            reason=f"{cost.words}, and it costs less than sweeps would",
            gram_price=best.gram_price,
        )
        ways.insert(0, by_gram)
    return ways


def expected_sweeps(way: Steering) -> int:
    """How many reads a way takes to steer, if the spectrum falls off."""
    if way.gram:
        return 1
    return SWEEPS_FROM_A_SAMPLE if way.sample_width else SWEEPS_FROM_NOTHING


def first_block_width(way: Steering) -> int:
    """The columns of the first sweep of the whole matrix."""
    return way.sample_width // SAMPLE_WIDENING + PROBES if way.sample_width else way.width


def _by_sweeps(A_s: BlockMatrix, *, width: int) -> Steering:
    """Steering by blocks of some width, with as many of them as the client has room for."""
    block_bytes = A_s.shape[1] * width * A_s.dtype.itemsize
    return Steering(width=width, blocks=krylov_blocks(block_bytes))


def _from_a_sample(way: Steering, cut: Cut, need: Need) -> Steering | None:
    """A way as it would start from a sample of the rows, or None if the matrix allows none."""
    m, n = cut.A_s.shape
    width = max(way.width, _in_whole_kernels(need.width + PROBES))
    twice_the_rank = KERNEL_COLUMNS * round(2 * need.rank / KERNEL_COLUMNS)
    taken = max(width - PROBES, twice_the_rank)  # of the sample's modes, by the first sweep
    sampled = way._replace(width=width, sample_width=SAMPLE_WIDENING * taken)
    if not need.may_sample or not 2 * sampled.sample_width <= n <= m:
        return None
    sampling = Sampling.of(Cut(cut.parts, cut.layout._replace(steering=sampled)))
    return sampled if sampling.count else None


def _block_widths(A_s: BlockMatrix, need: Need, cost: ReadCost, *, single: bool) -> list[int]:
    """The width of block that suits the cost of a read, and narrower ones down to the sketch's.

    A wider block saves sweeps, but little once it has twice the rank.
    """

    def price(width: int) -> float:
        return (1 + 2 * need.rank / width) * _sweep_cost(A_s, cost, width=width, single=single)

    wider = {_in_whole_kernels(factor * need.width) for factor in WIDENINGS}
    widths = {need.width, *(width for width in wider if width <= WIDEST_BLOCK * min(A_s.shape))}
    best = min(widths, key=price)
    return sorted((width for width in widths if width <= best), reverse=True)


def _in_whole_kernels(columns: float) -> int:
    return KERNEL_COLUMNS * math.ceil(columns / KERNEL_COLUMNS)


def _sweep_cost(A_s: BlockMatrix, cost: ReadCost, *, width: int, single: bool) -> float:
    """The flops of one sweep that steers, and of its algebra."""
    m, n = A_s.shape
    products = SWEEP_FLOPS * _in_whole_kernels(width) * _price_of_a_flop(_sweep_dtype(A_s, single))
    algebra = BLOCK_FLOPS * n * width**2 + RAYLEIGH_RITZ_FLOPS * width**3
    if A_s.sparsity:
        products *= SPARSE_PRICE
        algebra += THIN_FLOPS * m * width
    return _entries(A_s) * (cost.flops + products) + algebra


def _entries(A_s: BlockMatrix) -> int:
    """The entries that a read takes in. A linear operator counts as if each row had one."""
    if A_s.sparsity is None:
        return math.prod(A_s.shape)
    return A_s.sparsity.entries or max(A_s.shape)


def _sweep_dtype(A_s: BlockMatrix, single: bool) -> np.dtype[Any]:
    return single_precision(A_s.dtype) if single else A_s.dtype


def _gram_cost(A_s: BlockMatrix, cost: ReadCost, *, single: bool) -> float:
    """The flops of A* A, and of its eigenvectors."""
    m, n = A_s.shape
    dtype = single_precision(A_s.dtype) if single else double_precision(A_s.dtype)
    product = n * _price_of_a_flop(dtype)
    forming = FROM_MEMORY.flops if A_s.sparsity else 0
    return _entries(A_s) * cost.flops + m * n * (forming + product) + EIGENVECTOR_FLOPS * n**3


def _price_of_a_flop(dtype: np.dtype[Any]) -> float:
    """1 in double precision, and ½ in single."""
    return dtype.itemsize / double_precision(dtype).itemsize
