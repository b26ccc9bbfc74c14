"""The tall side of an update: T = [U, B], the kept modes beside a batch of new steps."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, Part
from daskdual.decompose.routes.whole import whole_tsqr
from daskdual.engine.execution.graph import Node, first, inline, reduce, task, value
from daskdual.engine.operator import Operator, Tall
from daskdual.engine.passes.opening import Matrices, open_operator
from daskdual.engine.passes.panel_operators import RowOperator
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.planning.cut import STANDARD, Cut
from daskdual.engine.planning.step import Step
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.fields.preprocessing.moments import batch_moments
from daskdual.linalg.products import double_precision

REMEDY = "add fewer steps at a time"
TASKS_PER_PANEL = 3  # its read, and its sample and its product, which go separate ways
MOMENTS = 2  # columns that go with the product: the mean and the deviation of each new row


@dataclass(frozen=True, kw_only=True)
class ReadBatch(Step):
    """Take some rows of T, and keep its product with a small matrix in double precision."""

    name: str = "reading the new steps"
    whole_panels: bool = True
    remedy: str = REMEDY

    def tasks(self, cut: Cut) -> list[int]:
        """A few for each panel, and those that join the rows."""
        return [TASKS_PER_PANEL * cut.panel_count + cut.merge_count]


class FactoredBatch(NamedTuple):
    """T = Q R, with what else an update needs of T."""

    operator: Operator
    Q_times: Callable[[Array], Tall]
    R: Array
    sampled_rows: Array
    product: Part
    moments: Part


def modes_beside(U: Part, B: Source, *, last_course: Array | None) -> BlockMatrix:
    """T = [U, B], for tasks that take whole rows.

    With a `last_course`, a NaN in B becomes that row of U times it. So a point with no new value
    keeps its last one, as far as the modes know that.
    """
    (modes,) = sources_of(U)
    B = B.astype(U.dtype)
    rank = modes.shape[1]
    width = rank + B.shape[1]

    def tile(box: Box) -> Node:
        rows, _ = box
        U_k = modes.tile((rows, slice(0, rank)))
        B_k = B.tile((rows, slice(0, B.shape[1])))
        return inline(_joined, U_k, B_k, last_course)

    def footprint(size: int) -> int:
        of_modes = size * rank // width
        return size + modes.footprint(of_modes) + B.footprint(size - of_modes)

    return BlockMatrix(
        dtype=U.dtype,
        edges=(B.edges[0], (0, width)),  # U is so thin that its chunks need not shape the panels
        tile=tile,
        footprint=footprint,
        divisible=(0,) if 0 in B.divisible else (),
    )


def _joined(U_k: Array, B_k: Array, last_course: Array | None) -> Array:
    rank = U_k.shape[1]
    T_k = np.empty((len(U_k), rank + B_k.shape[1]), U_k.dtype, order="F")
    T_k[:, :rank] = U_k
    T_k[:, rank:] = B_k
    if last_course is not None:
        np.copyto(T_k[:, rank:], (U_k @ last_course)[:, None], where=np.isnan(B_k))
    return T_k


def factor_batch(
    T: Matrices,
    *,
    rows: Array,
    small: Array,
    new: slice,
    earlier_columns: int,
    scratch: Scratch | None,
) -> FactoredBatch:
    """Plan and run the two passes over T.

    Parameters
    ----------
    T : Matrices
    rows : ndarray
        The numbers of the rows to sample, in rising order.
    small : ndarray
        The matrix to multiply T by.
    new : slice
        The columns of T whose moments to find.
    earlier_columns : int
        The columns of the batch before, whose Q the workers hold until this one is factored.
    scratch : Scratch or None
    """
    dtype = T.parts[STANDARD].dtype
    width = len(small)
    product_columns = small.shape[1] + MOMENTS
    in_double = double_precision(dtype).itemsize // dtype.itemsize
    reading = ReadBatch(
        columns=max(width, in_double * product_columns),
        kept_columns=in_double * product_columns + earlier_columns,
    )
    tsqr = replace(whole_tsqr(width), name="TSQR of the new steps", remedy=REMEDY)
    with open_operator(T, [reading, tsqr], scratch=scratch) as A:
        sampled_rows, product = _read(A, rows=rows, small=small, new=new, name=reading.name)
        swept = A.sweep(W=None, keep=True, name=tsqr.name)
    return FactoredBatch(
        operator=A,
        Q_times=swept.Q_times,
        R=swept.R,
        sampled_rows=sampled_rows,
        product=product[:, :-MOMENTS],
        moments=product[:, -MOMENTS:],
    )


def _read(
    A: RowOperator, *, rows: Array, small: Array, new: slice, name: str
) -> tuple[Array, Part]:
    """Some rows of A, and A times a small matrix beside the moments of the new columns."""
    shared = value(small)
    samples = []
    products = []
    for panel in A.panels.rows:
        [[tile, _]] = A.panels.read_panel(STANDARD, panel, thin=False)
        own_rows = rows[(panel.start <= rows) & (rows < panel.stop)] - panel.start
        both = task(_sample_and_multiply, tile, own_rows, shared, new).in_slot(A.panels.slot(panel))
        samples.append(task(first, both))
        products.append(inline(operator.getitem, both, 1))
    # The Q of the batch before must stay, since the next pass reads U from it too.
    sample = A.panels.run_pass(name, reduce(np.vstack, samples), keep=products, more=True, pin=True)
    dtype = np.result_type(A.dtype, small.dtype)
    return sample, A.array(
        Tall(products), name="refit", columns=small.shape[1] + MOMENTS, dtype=dtype
    )


def _sample_and_multiply(T_k: Array, rows: Array, small: Array, new: slice) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore", over="ignore"):  # the TSQR names what is not finite
        return T_k[rows], np.hstack([T_k @ small, batch_moments(T_k[:, new])])
