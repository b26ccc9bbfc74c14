"""Choose each test matrix W from what the reads so far have shown of A* A.

A hopeful forecast may keep a sweep in vain, and a wary one may take a sweep too many. The deciding
sweep corrects both, but it cannot see a mode that its W lacks altogether. So a start from a sample
is watched by random probes, and given up for a random sketch if the sample has misled.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.routes.first_look import (
    Look,
    look_at_sample,
    look_with_qr,
    look_without_qr,
    single_suffices,
    without_noise,
)
from daskdual.decompose.routes.goal import Goal
from daskdual.decompose.routes.pricing import PROBES, Need, first_block_width
from daskdual.engine.operator import Operator
from daskdual.engine.planning.steering import Steering
from daskdual.linalg.davidson import Guess, RitzPairs
from daskdual.linalg.householder import householder
from daskdual.linalg.krylov import Gram
from daskdual.linalg.lanczos import Lanczos, sweeps_to_shrink
from daskdual.linalg.orthonormal import orthonormalize
from daskdual.linalg.products import double_precision, single_precision
from daskdual.linalg.rank import require_finite
from daskdual.linalg.svd import require_nonzero

PRODUCTS_BY_SECOND_SWEEP = 3  # each shrinks the residual of a mode by σ_ℓ / σ
SWEEPS_BY_GRAM = 2  # one for A* A, and one to decide


class Choice(NamedTuple):
    """The next sweep. One that only steers runs in the dtype of its W."""

    W: Array
    decides: bool


class Steerer:
    """Steers the sweeps of one sketch towards what it needs, in the way that was planned.

    All singular values here are in units of ‖A‖, but for those that the goal judges.

    Attributes
    ----------
    sweeps : int
        The reads of the whole matrix so far.
    gram : Gram or None
        A* A, if it was formed in double precision.
    hidden : float
        The most that a singular value can be which a start from a sample has missed.
    """

    def __init__(
        self,
        A: Operator,
        goal: Goal,
        *,
        need: Need,
        way: Steering,
        max_sweeps: int,
        draw_omega: Callable[[int], Array],
    ) -> None:
        """Prepare to steer. `draw_omega` gives a random Ω with so many columns."""
        self.A = A
        self.sweeps = 0
        self.gram: Gram | None = None
        self.hidden = 0.0
        self._need = need
        self._way = way
        self._draw_omega = draw_omega
        self._max_sweeps = max_sweeps
        self._goal = replace(goal)  # forecasts are a series of their own
        self._space: Lanczos | None = None
        self._guess: Guess | None = None
        self._tried_gram = False
        self._progress = ""

    @property
    def sweeps_left(self) -> int:
        """How many more reads the job allows."""
        return self._max_sweeps - self.sweeps

    def count_sweep(self) -> str:
        """Note that a sweep begins, and return the name of its pass."""
        self.sweeps += 1
        if self.sweeps == 1 and not self._way.sample_width:
            return "sketch"
        return f"sweep {self.sweeps}{self._progress}"

    def start(self) -> Choice:
        """Take a first look at A, and choose the sweep after it."""
        way = self._way
        if way.gram:
            return self._by_gram(single=way.single)
        if way.sample_width:
            return self._start_from_sample()
        if self.sweeps_left == 1:
            W, _ = householder(self._draw_omega(way.width))
            return Choice(W, decides=True)
        return self._start_from_sketch()

    def advance(self, W: Array, *, image: Array) -> Choice:
        """Take in the image A* A W / ‖A‖² of a sweep, and choose the next one."""
        if self._space is None or self._space.dtype != W.dtype:
            self._space = Lanczos(W, width=W.shape[1], max_blocks=self._way.blocks)
        space = self._space
        space.add(W, image)
        pairs = RitzPairs(space, self._guess)
        spectrum = np.sqrt(pairs.values[: first_block_width(self._way)])

        width = self._need.width
        S = self._singular_values(spectrum)
        residuals = pairs.relative_residuals(width)
        self._progress = f", from a residual of {residuals[: self._goal.rank_for(S)].max():.0e}"
        # Each vector gets one correction for free, and the deciding sweep half a power step.
        shrinkage = (
            pairs.uncertainty / pairs.values[:width] * spectrum[width - 1] / spectrum[:width]
        )
        forecast = residuals * shrinkage
        # An eigenvalue lies within a residual of θ, so a σ that is far off is so by its root.
        is_met = self._goal.met(S, np.minimum(forecast, np.sqrt(forecast)))
        least_wanted = (self._goal.least_wanted / self.A.scale) ** 2
        probing = pairs.probe_corrections(
            least_wanted=least_wanted, settled=self._goal.watched, tie=self._need.accuracy
        )
        if self._guess is not None and self.sweeps_left > 1:
            is_too_coarse = W.dtype != self.A.dtype and not self._single_suffices(spectrum)
            if self.A.record_choice(is_too_coarse):
                return self._give_up_sample(single=False)
            if self.A.record_choice(pairs.probes_are_used_up(least_wanted=least_wanted)):
                return self._give_up_sample(single=W.dtype != self.A.dtype)

        decides = (is_met and probing is None) or self.sweeps_left == 1 or not space.waiting.size
        if self._gram_is_better(spectrum, shortfall=0 if is_met else self._goal.shortfall):
            return self._change_to_gram(spectrum)
        if decides:
            if self._guess is not None:
                square = pairs.most_hidden(settled=self._goal.watched, tie=self._need.accuracy)
                self.hidden = math.sqrt(square)
            return self._deciding(pairs.corrected_vectors(width))
        space.make_room(pairs.coordinates)
        return Choice(pairs.next_block(probing), decides=False)

    def drop_space(self) -> None:
        """Free the Krylov space for a deciding sweep. If that says no, it starts another."""
        self._space = None
        self._guess = None

    def _start_from_sample(self) -> Choice:
        """Start from the modes of a sample, beside some random probes."""
        way = self._way
        omega = self._draw_omega(way.sample_width + PROBES)
        if way.single:
            omega = omega.astype(single_precision(omega.dtype))
        omega, probes = np.hsplit(omega, [way.sample_width])
        sample = self.A.sample()
        look = look_at_sample(sample, omega, self._need)

        taken = first_block_width(way) - PROBES
        error = look.sampling_error(rank=self._need.rank, taken=taken, rows=sample.shape[0])
        if self._gram_is_better(look.S[:taken], shortfall=error / self._need.accuracy):
            return self._change_to_gram(look.S)

        start = np.hstack([look.V[:, :taken], probes, look.V[:, taken:]], dtype=look.V.dtype)
        orthonormalize(start[:, taken:], against=[start[:, :taken]])
        self._space = Lanczos(start, width=way.width, max_blocks=way.blocks, probes=PROBES)
        self._guess = Guess(values=look.S**2, vectors=look.V)
        return Choice(start[:, : taken + PROBES], decides=False)

    def _give_up_sample(self, *, single: bool) -> Choice:
        self.drop_space()
        self._way = self._way._replace(sample_width=0, single=single)
        return self._start_from_sketch()

    def _start_from_sketch(self) -> Choice:
        """Start from a sweep of Ω. One more sweep may promise to meet the goal."""
        look = self._sketch(self._draw_omega(self._way.width))
        largest_left_out = min(look.S[-1], look.outside(len(look.S)))
        shrinkage = largest_left_out / np.maximum(look.S, np.finfo(float).tiny)
        forecast = shrinkage[: self._need.width] ** PRODUCTS_BY_SECOND_SWEEP

        S = self._singular_values(look.S)
        goal = replace(self._goal)
        is_met = goal.met(S, forecast)
        if self._gram_is_better(look.S, shortfall=0 if is_met else goal.shortfall):
            return self._change_to_gram(look.S)
        if (is_met and goal.rank_for(S) is not None) or self.sweeps_left == 1:
            return self._deciding(look.V)
        return Choice(look.V, decides=False)

    def _sketch(self, omega: Array) -> Look:
        """Look at A through Ω. That mixes large directions with small, so it joins no space."""
        single = single_precision(self.A.dtype)
        if self._way.single and single != self.A.dtype:
            look = look_without_qr(self.A, omega.astype(single), name=self.count_sweep())
            require_nonzero(look.S)
            if self.A.record_choice(self._single_suffices(look.S) or self.sweeps_left == 1):
                return look
            omega = self._in_full_precision(look.V)
        look_at = look_without_qr if self.A.qr_is_costly else look_with_qr
        look = look_at(self.A, omega, name=self.count_sweep())
        require_nonzero(look.S)
        return look

    def _gram_is_better(self, spectrum: Array, *, shortfall: float) -> bool:
        """Whether sweeps would cost more than A* A, or run out, before they make up a shortfall.

        The `spectrum` is that of the modes which a block holds. The answer is recorded.
        """
        price = self._way.gram_price
        if price is None or self.gram is not None or self.sweeps_left < SWEEPS_BY_GRAM:
            return False
        last_wanted = spectrum[self._need.rank - 1]
        gram_is_precise = np.finfo(float).eps < self._need.accuracy * last_wanted**2
        needed = 0.0
        if gram_is_precise and shortfall > 1:
            needed = sweeps_to_shrink(shortfall, left_out=(spectrum[-1] / last_wanted) ** 2)
        return self.A.record_choice(bool(needed > min(price, self.sweeps_left - SWEEPS_BY_GRAM)))

    def _change_to_gram(self, spectrum: Array) -> Choice:
        self.drop_space()
        self.hidden = 0.0
        may_be_single = self._way.single and not (self._need.gram_solves or self._tried_gram)
        return self._by_gram(
            single=self.A.record_choice(may_be_single and self._single_suffices(spectrum))
        )

    def _by_gram(self, *, single: bool) -> Choice:
        """Form A* A, again if single precision does not do, and let its leading vectors decide."""
        if single:
            S, V = self._read_gram(single_precision(self.A.dtype)).leading(self._need.width)
            if self.A.record_choice(self._single_suffices(S) or self.sweeps_left == 1):
                return self._deciding(without_noise(V, S, eps=float(np.finfo(np.float32).eps)))
        self.gram = self._read_gram(double_precision(self.A.dtype))
        S, V = self.gram.leading(self._need.width)
        return self._deciding(without_noise(V, S))

    def _read_gram(self, dtype: np.dtype[Any]) -> Gram:
        self.sweeps += 1
        gram = self.A.gram(dtype, name="Gram matrix again" if self._tried_gram else "Gram matrix")
        self._tried_gram = True
        require_nonzero(gram.matrix)
        return gram

    def _single_suffices(self, spectrum: Array) -> bool:
        rank = self._need.rank
        if self.sweeps:  # then the norm is known, and a tolerance may be met at a lower rank
            rank = self._goal.rank_for(self._singular_values(spectrum)) or self._need.width
        return single_suffices(spectrum, rank=rank, accuracy=self._need.accuracy)

    def _deciding(self, V: Array) -> Choice:
        """The deciding sweep of the leading columns of V."""
        return Choice(self._in_full_precision(V[:, : self._need.width]), decides=True)

    def _in_full_precision(self, V: Array) -> Array:
        """Cast orthonormal columns to the dtype of A, and keep them orthonormal in that."""
        W = V.astype(self.A.dtype, order="F", copy=False)
        if W.itemsize > V.itemsize:
            orthonormalize(W)
        return W

    def _singular_values(self, spectrum: Array) -> Array:
        """The singular values of the sketch as A has them, from those in units of ‖A‖."""
        with np.errstate(over="ignore"):
            S = (spectrum[: self._need.width] * self.A.scale).astype(np.finfo(self.A.dtype).dtype)
        return require_finite(S)
