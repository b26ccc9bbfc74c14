"""Second-order differences in time, on even or uneven steps."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.optimize on first use, so workers never do

from daskdual.arrays.parts import Array


@dataclass(frozen=True)
class Stencil:
    """For each column, the slope of the parabola through three neighbouring steps.

    It is held as weights on two differences, so that a large mean cancels before any rounding.
    """

    first: Array  # the earliest of the three steps
    early: Array
    late: Array

    @classmethod
    def on(cls, times: Array, forward: bool) -> "Stencil":
        """The central stencil, one-sided at the ends, or the forward one, which lacks two steps."""
        columns = np.arange(len(times) - 2 * forward)
        first = columns if forward else np.clip(columns - 1, 0, len(times) - 3)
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


def true_rate(seen: complex, times: Array, forward: bool, centered: bool) -> complex:
    """The λ of the real wave exp(λ t) whose differences at these times show the rate `seen`.

    There is no closed form: the one-sided ends and any uneven steps bias the rate too.
    """
    step = float(np.median(np.diff(times)))
    t, seen = times / step, seen * step
    stencil = Stencil.on(t, forward)

    def miss(rate: Array) -> list[float]:
        exponent = complex(*rate) * t
        wave = np.exp(exponent - exponent.real.max())
        X = np.stack([wave.real, wave.imag])
        X -= centered * X.mean(axis=1, keepdims=True)
        M = np.linalg.lstsq(X[:, : len(stencil)].T, stencil(X).T, rcond=None)[0]
        # The trace and the determinant fix the eigenvalues, and are smooth in λ.
        return [(np.trace(M) / 2 - seen.real) / abs(seen), np.linalg.det(M) / abs(seen) ** 2 - 1]

    fit = scipy.optimize.least_squares(miss, [seen.real, seen.imag], x_scale=abs(seen))
    return complex(fit.x[0], abs(fit.x[1])) / step
