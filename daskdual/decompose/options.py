"""The options of a randomized decomposition, checked before any data is read."""

import numbers
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from daskdual.decompose.checks import checked_rank, one_of, whole_number
from daskdual.dual import DualArray, matrix_shape
from daskdual.errors import InputError
from daskdual.planning.plan import Demand

Method: TypeAlias = Literal["projected", "dual-qr"]
FIRST_RANK, MAX_RANK = 32, 512  # of the search for a tolerance


@dataclass
class Options:
    """What decides the result of a randomized decomposition, beside the matrix and the form."""

    rank: int | None
    oversampling: int
    power_iterations: int | None
    method: Method
    seed: int = 0
    dual_omega: bool = False
    tol: float | None = None
    max_rank: int | None = None
    accuracy: float = 1e-4
    max_sweeps: int = 12
    derivative: bool = False

    def __post_init__(self) -> None:
        self.oversampling = whole_number("oversampling", self.oversampling, 0)
        if self.power_iterations is not None:
            self.power_iterations = whole_number("power_iterations", self.power_iterations, 0)
        elif self.method == "dual-qr":
            self.power_iterations = 2
        self.accuracy = _fraction("accuracy", "a relative residual", self.accuracy)
        self.max_sweeps = whole_number("max_sweeps", self.max_sweeps, 1)
        self.derivative = bool(self.derivative)
        self.seed, self.dual_omega = whole_number("seed", self.seed, 0), bool(self.dual_omega)
        one_of("method", self.method, get_args(Method))
        if self.dual_omega and self.method != "dual-qr":
            raise InputError('a dual Ω has no effect on A_s: use it with method="dual-qr"')
        if self.derivative and self.method == "dual-qr":
            raise InputError('"dual-qr" gives no true derivatives: use method="projected"')
        if (self.rank is None) == (self.tol is None):
            raise InputError(
                "pass either a rank or a tolerance: --rank or --tol (rank= or tol= in Python)"
            )
        if self.tol is None and self.max_rank is not None:
            raise InputError(
                "max_rank limits the search for a tolerance: pass it with tol, not rank"
            )
        if self.tol is not None:
            self.tol = _fraction("tol", "a relative error", self.tol)
            self.max_rank = whole_number(
                "max_rank", MAX_RANK if self.max_rank is None else self.max_rank, 1
            )

    def demands(self, A: DualArray) -> list[Demand]:
        """What is asked of a matrix: one sketch or, for a tolerance, ever larger ones."""
        shape = matrix_shape(A)
        if self.tol is None:
            self.rank = checked_rank(self.rank, shape)
            ranks = [self.rank]
        elif self.tol < (least := 16 * np.finfo(A.dtype).eps):
            raise InputError(
                f"tol = {self.tol:g} cannot be reached in {A.dtype}: ask for {least:.0e} or more"
            )
        else:
            most = min(self.max_rank or MAX_RANK, *shape)
            ranks = [*(rank for j in range(32) if (rank := FIRST_RANK * 2**j) < most), most]
        return [self._demand(rank, min(shape)) for rank in ranks]

    def _demand(self, rank: int, n: int) -> Demand:
        q = self.power_iterations
        # Only the next singular value shows whether the last mode stands alone.
        spare = max(self.oversampling, 1) if q is None or self.derivative else self.oversampling
        width = min(rank + spare, n)
        most = self.max_sweeps if width < n else 1  # a sketch of everything is exact
        return Demand(
            rank,
            width,
            sweeps=most if q is None else q + 1,
            dual=self.method == "dual-qr",
            converging=q is None,
            derivative_sweeps=self.max_sweeps if self.derivative else 0,
        )

    def to_dict(self) -> dict[str, Any]:
        """The options as a result records them."""
        return asdict(self)


def _fraction(name: str, what: str, number: Any) -> float:
    if not (isinstance(number, numbers.Real) and 0 < float(number) < 1):
        raise InputError(f"{name} is {what} between 0 and 1, but is {number!r}")
    return float(number)
