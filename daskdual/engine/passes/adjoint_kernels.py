"""What a task does with a panel of the adjoint: a few frames, which are one short and wide tile.

Both products go through the tile in blocks of columns, and the second is added in place. A total
may be overwritten only if `in_place`. Until then it is another task's result.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.engine.passes.gram_kernels import Share, over_scale
from daskdual.engine.passes.kernels import Tile, measure
from daskdual.engine.passes.tsqr import Factored, Summary
from daskdual.engine.planning.plan import STANDARD
from daskdual.linalg.householder import householder
from daskdual.linalg.implicit import column_blocks
from daskdual.linalg.products import multiply, project, to_double_precision

SCALE_SLACK = 2**10  # a total is scaled anew only for a panel that is larger by more than this


def add_to_image(
    total: Share | None, tile: Tile, W: Array, known_norm: float | None, in_place: bool
) -> Share:
    """Add a panel's (A_k W)* A_k to a total, from products in the dtype of W."""
    A_k, place = tile
    norm = measure(A_k, place)
    # On the first read the scale is the norm of a panel. It need only be of about the right size.
    scale = known_norm or norm
    if total and scale <= SCALE_SLACK * total.scale:
        scale = total.scale
    # A tile that is cast must be scaled first. Of any other, only the thin products are.
    product_scale = scale if A_k.dtype == W.dtype else 1.0
    if total is None:
        total = Share(matrix=np.zeros(W.shape[::-1], W.dtype), scale=scale, norm=0.0)
        in_place = True
    earlier = total.relative_to(scale)
    matrix = earlier if in_place or earlier is not total.matrix else np.empty_like(earlier)
    with np.errstate(over="ignore", invalid="ignore"):  # the client finds and names an overflow
        Y = _sketch(_cast_blocks(A_k, W.dtype, scale), W)
        over_scale(Y, product_scale, out=Y)
        for columns, block in _cast_blocks(A_k, W.dtype, scale):
            piece = project(Y, block)
            over_scale(piece, product_scale, out=piece)
            np.add(earlier[:, columns], piece, out=matrix[:, columns])
    return Share(matrix=matrix, scale=scale, norm=math.hypot(norm, total.norm))


def add_to_factors(total: Factored | None, tile: Tile, W: Array, in_place: bool) -> Factored:
    """Extend A W = Z R and Z* A from some panels to the next.

    This is a merge of the TSQR, whose second child needs no QR of its own.
    """
    A_k, place = tile
    Z, summary = total or _of_no_panels(W)
    (earlier,) = summary.carried
    norm = math.hypot(summary.norms[STANDARD], measure(A_k, place))
    with np.errstate(over="ignore", invalid="ignore"):  # the root finds and names an overflow
        Q, R = householder(np.vstack([summary.R, _sketch(column_blocks(A_k), W)]))
        for_earlier, for_panel = np.split(Q, [len(summary.R)])
        is_reusable = in_place and len(earlier) == len(R)
        carried = earlier if is_reusable else np.empty((len(R), len(W)), W.dtype)
        for columns, block in column_blocks(A_k):
            from_earlier = project(for_earlier, earlier[:, columns])
            np.add(from_earlier, project(for_panel, block), out=carried[:, columns])
    Z = np.vstack([multiply(Z, for_earlier), for_panel])
    return Z, Summary(R=R, carried=[carried], norms=[norm])


def _of_no_panels(W: Array) -> Factored:
    n, width = W.shape
    R = np.empty((0, width), W.dtype)
    return R[:, :0], Summary(R=R, carried=[np.empty((0, n), W.dtype)], norms=[0.0])


def _sketch(blocks: Iterator[tuple[slice, Array]], W: Array) -> Array:
    """A_k W from the blocks of A_k. Its sums are as long as a frame, so they add up in double."""
    products = (to_double_precision(multiply(block, W[columns])) for columns, block in blocks)
    return np.asarray(sum(products), W.dtype)


def _cast_blocks(A_k: Array, dtype: np.dtype[Any], scale: float) -> Iterator[tuple[slice, Array]]:
    """The blocks of columns of a tile. If they must be cast, they are also divided by a scale."""
    for columns, block in column_blocks(A_k):
        if block.dtype == dtype:
            yield columns, block
        else:
            yield columns, over_scale(block, scale, out=np.empty_like(block, dtype))
