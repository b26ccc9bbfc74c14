"""Sweeps of the adjoint of a matrix whose chunks span its long side, as frames do.

A panel of the adjoint is a few frames: one short and wide tile, whose product is as long as a
frame. So a thread adds the products of its panels to one array in place, and only one such array
for each thread is merged.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, fold, groups, task, value
from daskdual.engine.operator import Swept, Tall
from daskdual.engine.passes import tsqr
from daskdual.engine.passes.normal import Share, add_up, over_scale
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.tiles import Tile, measure
from daskdual.engine.passes.tsqr import Factored, Summary
from daskdual.engine.planning.cut import STANDARD, Cut
from daskdual.engine.planning.step import Step
from daskdual.linalg.householder import householder
from daskdual.linalg.implicit import column_blocks
from daskdual.linalg.products import adjoint, multiply, project, to_double_precision

PANELS_PER_TASK = 8  # each task copies its total once, and shows as one step of progress

# How many arrays as long as W a thread holds.
LONG_ARRAYS_BESIDE_A_PANEL = 5  # W as it came and as an array, two totals, and another thread's
LONG_ARRAYS_IN_A_MERGE = 7  # W twice, two totals, their stack, and the result


@dataclass(frozen=True, kw_only=True)
class OfAdjoint(Step):
    """A call on `Operator.H`. Its thin matrices run along the long side, and it keeps none."""

    of_adjoint: ClassVar[bool] = True

    @classmethod
    def like(cls, step: Step) -> "OfAdjoint":
        """The step that makes the same call on the adjoint."""
        return cls(
            name=step.name,
            columns=step.columns,
            optional=step.optional,
            likely=step.likely,
            client_blocks=step.client_blocks,
        )

    def tasks(self, cut: Cut) -> list[int]:
        """A chain of tasks for each lane, and those that merge the lanes."""
        lanes = self.concurrent_tasks(cut)
        tasks_per_lane = math.ceil(cut.of_adjoint.panel_count / lanes / PANELS_PER_TASK)
        return [lanes * (tasks_per_lane + 1)]

    def concurrent_tasks(self, cut: Cut) -> int:
        """One for each lane."""
        return cut.of_adjoint.layout.lanes

    def task_memory(self, cut: Cut) -> int:
        """The more of what a panel takes, and what a merge does."""
        frames = cut.of_adjoint
        long_array = self.columns * frames.row_bytes
        reading = frames.A_s.thin_footprint(frames.panel_size(STANDARD))
        adding = reading + LONG_ARRAYS_BESIDE_A_PANEL * long_array
        return max(adding, LONG_ARRAYS_IN_A_MERGE * long_array)

    def client_memory(self, cut: Cut) -> int:
        """The thin matrices in the client, which here run along the long side."""
        return super().client_memory(cut.of_adjoint)


def sweep(A: Panels, W: Array, *, keep: bool, name: str) -> Swept:
    """Factor A W = Z R and form Z* A, in one read. Z is small, so it comes to the client."""
    width = W.shape[1]
    totals = _add_up_lanes(A, add_to_factors, value(W))
    leaves = [
        tsqr.branch(total, columns=min(lane[-1].stop - lane[0].start, width), keep=keep)
        for lane, total in zip(_lanes(A), totals, strict=True)
    ]
    tree = tsqr.grow(leaves, width=width, fan_in=A.layout.fan_in, keep=keep)
    whole_Z = task(np.vstack, tree.multiply(np.eye(tree.columns, dtype=W.dtype))) if keep else None
    Z, gathered = A.run_pass(name, task(list, [whole_Z, tree.summary]))
    root = Summary(*gathered)
    A.norms.setdefault(STANDARD, root.norms[STANDARD])
    return Swept(
        Q_times=lambda M: Tall([value(multiply(Z, M))]), R=root.R, B=root.carried[STANDARD]
    )


def normal(A: Panels, W: Array, *, name: str) -> Array:
    """A* A W / ‖A‖², from one read whose products run in the dtype of W."""
    shares = _add_up_lanes(A, add_to_image, value(W), A.norms.get(STANDARD))
    return adjoint(add_up(A, shares, fan_in=A.layout.fan_in, name=name))


def _lanes(A: Panels) -> list[Sequence[slice]]:
    """The consecutive panels that each thread adds up."""
    return list(groups(A.rows, math.ceil(len(A.rows) / A.layout.lanes)))


def _add_up_lanes(A: Panels, step: Callable[..., Any], *arguments: Any) -> list[Node]:
    """The total of each lane, from `step(total, tile, *arguments, in_place)` on its panels."""
    totals = []
    for slot, lane in enumerate(_lanes(A)):
        steps = []
        for rows in lane:
            [tile] = A.read_panel(STANDARD, rows, thin=True)
            steps.append((tile, *arguments))
        totals.append(fold(step, steps, steps_per_task=PANELS_PER_TASK, slot=slot))
    return totals


# What the tasks do. Both products go through a tile in blocks of columns, and the second is added
# in place. A total may be overwritten only if `in_place`. Until then it is another task's result.


def add_to_image(
    total: Share | None, tile: Tile, W: Array, known_norm: float | None, in_place: bool
) -> Share:
    """Add a panel's (A_k W)* A_k to a total, from products in the dtype of W."""
    A_k, place = tile
    norm = measure(A_k, place)
    scale = known_norm or norm  # on the first read, that of a panel
    if total:
        scale = total.scale_beside(scale)
    # A tile that is cast must be scaled first. Of any other, only the thin products are.
    product_scale = scale if A_k.dtype == W.dtype else 1.0
    if total is None:
        total = Share(matrix=np.zeros(W.shape[::-1], W.dtype), scale=scale, norm=0.0)
        in_place = True
    earlier = total.relative_to(scale)
    matrix = earlier if in_place or earlier is not total.matrix else np.empty_like(earlier)
    with np.errstate(over="ignore", invalid="ignore"):  # the client finds and names an overflow
        Y = _sketch(_cast_blocks(tile, W.dtype, scale), W)
        over_scale(Y, product_scale, out=Y)
        for columns, block in _cast_blocks(tile, W.dtype, scale):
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
        Q, R = householder(np.vstack([summary.R, _sketch(_blocks(tile), W)]))
        for_earlier, for_panel = np.split(Q, [len(summary.R)])
        is_reusable = in_place and len(earlier) == len(R)
        carried = earlier if is_reusable else np.empty((len(R), len(W)), W.dtype)
        for columns, block in _blocks(tile):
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


def _blocks(tile: Tile) -> Iterator[tuple[slice, Array]]:
    """The blocks of columns of a tile. A sparse one is a single block, and is not formed."""
    A_k, place = tile
    return iter([(slice(None), A_k)]) if place.is_sparse else column_blocks(A_k)


def _cast_blocks(tile: Tile, dtype: np.dtype[Any], scale: float) -> Iterator[tuple[slice, Array]]:
    """The blocks of columns of a tile. If they must be cast, they are also divided by a scale."""
    for columns, block in _blocks(tile):
        if block.dtype == dtype:
            yield columns, block
        else:
            yield columns, over_scale(block, scale, out=np.empty_like(block, dtype))
