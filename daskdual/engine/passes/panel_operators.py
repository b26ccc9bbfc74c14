"""The operators of a matrix in panels: one that reads it by rows, and one by frames."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray
from daskdual.engine.execution.graph import identity, reduce, task, value
from daskdual.engine.execution.progress import listening
from daskdual.engine.operator import Choice, Multiplied, Operator, Swept, Tall
from daskdual.engine.passes import frames, gram, normal, products, sweep
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.sample import SampledPanels
from daskdual.engine.planning.cut import INFINITESIMAL, STANDARD
from daskdual.engine.sources.dask_arrays import as_dask, sources_of
from daskdual.linalg.krylov import Gram


class RowOperator(Operator):
    """One part of a matrix, read in panels of rows. Only A_s can be swept.

    `keep_alive` is whatever a cluster needs to compute the panels of a lost worker again.
    """

    def __init__(self, panels: Panels, part: int = STANDARD, keep_alive: object = None) -> None:
        self.panels = panels
        self.part = part
        self.keep_alive = keep_alive
        self.shape = panels.shape
        self.dtype = panels.parts[part].dtype
        self.transposed = panels.transposed
        self.layout = panels.layout

    @property
    def norm(self) -> float:
        """The Frobenius norm, which a linear operator does not tell."""
        return math.nan if self.panels.parts[self.part].is_operator else self.scale

    @property
    def scale(self) -> float:
        """What the first read has measured."""
        return self.panels.norms[self.part]

    @property
    def directions(self) -> Sequence[Operator]:
        """The other parts."""
        other_parts = range(INFINITESIMAL, len(self.panels.parts))
        return [RowOperator(self.panels, part) for part in other_parts]

    @property
    def H(self) -> Operator:
        """The adjoint, if the plan sweeps that."""
        return FrameOperator(self.panels.of_adjoint())

    def sample(self) -> Operator:
        """Some bands of rows, if the plan starts from those."""
        return RowOperator(SampledPanels.of(self.panels))

    def sweep(
        self, W: Array | DualArray | None, *, name: str, keep: bool, dual: bool = False
    ) -> Swept:
        """A blocked TSQR, in one read or in two."""
        parts = (STANDARD, INFINITESIMAL) if dual else (STANDARD,)
        return sweep.sweep(self.panels, W, parts=parts, keep=keep, name=name)

    def normal(self, W: Array, *, name: str) -> Array:
        """A* A W / ‖A‖², without a QR where that saves much."""
        if self.layout.reads == 2:  # beside the second read, a QR costs little
            return super().normal(W, name=name)
        return normal.normal(self.panels, W, name=name)

    def gram(self, dtype: np.dtype[Any], *, name: str) -> Gram:
        """A* A / ‖A‖², from one symmetric product for each slab of rows."""
        return gram.gram(self.panels, dtype, name=name)

    def products(
        self,
        *,
        name: str,
        right: Array | None = None,
        left: Tall | None = None,
        less: Tall | None = None,
        keep_left: bool = False,
    ) -> Multiplied:
        """Both products from one read. A lift that no read of A_s follows lets its copy go."""
        last_parts = self.panels.plan._schedule[-1].step.parts
        if self.panels.copy and self.part != STANDARD and STANDARD not in last_parts:
            self.panels.copy.release()  # removing it waits for the disk, so start that now
        return products.products(
            self.panels,
            self.part,
            name=name,
            right=right,
            left=left,
            less=less,
            keep_left=keep_left,
        )

    def keep(self, X: Tall, *, left: Tall, name: str) -> Multiplied:
        """Keep a tall matrix where the plan keeps them."""
        return products.keep(self.panels, X, left=left, name=name)

    def tall(self, X: Part) -> Tall:
        """Cut an array into the panels of A, in its dtype."""
        if isinstance(X, np.ndarray) or not self.panels.executor.lazy:
            in_memory = np.asarray(X, self.dtype)
            return Tall([task(identity, value(in_memory[rows])) for rows in self.panels.rows])
        (source,) = sources_of(X)
        source = source.astype(self.dtype)
        columns = slice(0, source.shape[1])
        return Tall([task(identity, source.tile((rows, columns))) for rows in self.panels.rows])

    def array(
        self, X: Tall, *, name: str, columns: int, dtype: np.dtype[Any] | None = None
    ) -> Part:
        """A Dask array with a block for each panel, or a NumPy array if A is in memory.

        Its `dtype` is by default that of A.
        """
        panels = self.panels
        dtype = self.dtype if dtype is None else dtype
        if not panels.executor.lazy:
            return self._join_in_memory(X, columns=columns, dtype=dtype)
        by_first_row = dict(zip(panels.layout.panels, X.panels, strict=False))
        may_recompute = panels.executor.resources.cluster and not panels.scratch
        return as_dask(
            lambda box: by_first_row[box[0].start],
            edges=(panels.layout.panels, (0, columns)),
            dtype=dtype,
            name=name,
            keep_alive=self.keep_alive if may_recompute else None,
        )

    def _join_in_memory(self, X: Tall, *, columns: int, dtype: np.dtype[Any]) -> Array:
        if len(X.panels) == 1:
            return X.compute()
        joined = np.empty((self.shape[0], columns), dtype, order="F")
        copies = [
            task(np.copyto, value(joined[rows]), panel)
            for rows, panel in zip(self.panels.rows, X.panels, strict=True)
        ]
        self.panels.executor.run("joining", task(len, copies), width=len(copies))
        return joined

    def sum_over_rows(self, function: Callable[..., Array], X: Tall, by_row: Array) -> Array:
        """One small task for each panel, which is too quick to be shown as a pass."""
        terms = [
            task(function, panel, by_row[rows])
            for rows, panel in zip(self.panels.rows, X.panels, strict=True)
        ]
        with listening(None):
            total: Array = self.panels.executor.run("adding", reduce(sum, terms), width=len(terms))
        return total

    def record_choice(self, choice: Choice) -> Choice:
        """Record a choice in the job's checkpoint, or take that of the run which it resumes."""
        scratch = self.panels.scratch
        recorded: Choice = scratch.record_choice(choice) if scratch else choice
        return recorded


class FrameOperator(RowOperator):
    """The adjoint of a matrix whose chunks span its long side, which a sweep reads only once.

    W runs along the long side. Q is small, and lies in this process.
    """

    qr_is_costly = True  # it makes a sweep half as long again

    def sweep(
        self, W: Array | DualArray | None, *, name: str, keep: bool, dual: bool = False
    ) -> Swept:
        """A TSQR whose panels each thread merges in place, of an ordinary W."""
        assert isinstance(W, np.ndarray)
        assert not dual
        return frames.sweep(self.panels, W, keep=keep, name=name)

    def normal(self, W: Array, *, name: str) -> Array:
        """A* A W / ‖A‖², which each thread adds up in place."""
        return frames.normal(self.panels, W, name=name)
