"""D: second-order differences in time, on even or uneven steps, and the product X D."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.norms import frobenius, slabs
from daskdual.dense.operands import Operand
from daskdual.dense.products import divided, doubled


@dataclass(frozen=True)
class Stencil:
    """For each column, the slope of the parabola through three neighbouring steps.

    It is held as weights on two differences, so that a large mean cancels before any rounding.
    """

    first: Array  # the earliest of the three steps
    early: Array
    late: Array

    @classmethod
    def on(cls, times: Array, forward: bool, breaks: Sequence[int] = ()) -> "Stencil":
        """The central stencil, or the forward one, which lacks two steps.

        Either turns one-sided at an end, and at the `breaks` where a new run of steps starts.
        """
        columns = np.arange(len(times) - 2 * forward)
        edges = np.array([0, *breaks, len(times)])
        run = np.searchsorted(edges, columns, "right")
        first = np.clip(columns - (not forward), edges[run - 1], edges[run] - 3)
        t, t0, t1, t2 = (times[j] for j in (columns, first, first + 1, first + 2))
        bend = ((t - t0) + (t - t1)) / (t2 - t0)
        return cls(first, (1 - bend) / (t1 - t0), bend / (t2 - t1))

    def __len__(self) -> int:
        return len(self.first)

    def window(self, columns: slice) -> tuple[slice, "Stencil"]:
        """The steps that some columns need, and the stencil on just those."""
        first = self.first[columns]
        steps = slice(int(first[0]), int(first[-1]) + 3)
        return steps, Stencil(first - steps.start, self.early[columns], self.late[columns])

    def __call__(self, x: Array) -> Array:
        """The derivative of each row."""
        change, real = np.diff(x, axis=1), x.real.dtype
        slope: Array = change[:, self.first] * self.early.astype(real)
        slope += change[:, self.first + 1] * self.late.astype(real)
        return slope

    def transposed(self, y: Array) -> Array:
        """The product y Dᵀ, for a stencil whose window starts at the first step."""
        weights = np.zeros((int(self.first[-1]) + 4, len(y)), y.dtype)
        np.add.at(weights, self.first + 1, (y * self.early).T)
        np.add.at(weights, self.first + 2, (y * self.late).T)
        return -np.diff(weights, axis=0).T

    def norm(self, x: Array) -> float:
        """‖x D‖, from the inner products of neighbouring differences."""
        with np.errstate(over="ignore", invalid="ignore"):
            change = np.diff(x, axis=1).T
            own, size = np.vecdot(change, change).real, 1.0
        if not 1e-18 < own.max() < 1e18:  # squares overflow or underflow
            if not 0 < (size := frobenius(change)) < math.inf:
                return size and math.inf
            change = divided(doubled(change), np.float64(size))
            own = np.vecdot(change, change).real
        if not (largest := np.abs([self.early, self.late]).max()):
            return 0.0
        mixed = np.vecdot(change[:-1], change[1:]).real
        j, a, b = self.first, self.early / largest, self.late / largest
        square = np.sum(a**2 * own[j] + 2 * a * b * mixed[j] + b**2 * own[j + 1])
        return math.sqrt(max(square, 0)) * float(largest) * size


@dataclass
class Rate(Operand):
    """X D. In a thin product D is applied to the thin matrix."""

    x: Operand
    stencil: Stencil

    def __post_init__(self) -> None:
        self.shape, self.dtype = (self.x.shape[0], len(self.stencil)), self.x.dtype

    def left(self, thin: Array) -> Array:
        """The product thin · X D."""
        return self.stencil(doubled(self.x.left(thin))).astype(self.dtype)

    def right(self, thin: Array) -> Array:
        """The product thin · Dᵀ Xᵀ."""
        return self.x.right(self.stencil.transposed(doubled(thin)).astype(self.dtype))

    def columns(self, span: slice) -> Array:
        """The derivative at some steps."""
        x, stencil = self._window(span)
        out = np.empty_like(x, shape=(len(x), len(stencil)))
        for rows in slabs(out, 2**17):
            out[rows] = stencil(x[rows])
        return out

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*(stencil.norm(x) for x, stencil in map(self._window, self.strips())))

    def _window(self, span: slice) -> tuple[Array, Stencil]:
        steps, stencil = self.stencil.window(span)
        return self.x.columns(steps), stencil
