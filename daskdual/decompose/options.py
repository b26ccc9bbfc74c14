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
    power_iterations: int
    method: Method
    seed: int = 0
    dual_omega: bool = False
    tol: float | None = None
    max_rank: int | None = None

    def __post_init__(self) -> None:
        self.oversampling = whole_number("oversampling", self.oversampling, 0)
        self.power_iterations = whole_number("power_iterations", self.power_iterations, 0)
        self.seed, self.dual_omega = whole_number("seed", self.seed, 0), bool(self.dual_omega)
        one_of("method", self.method, get_args(Method))
        if self.dual_omega and self.method != "dual-qr":
            raise InputError('a dual Ω has no effect on A_s: use it with method="dual-qr"')
        if (self.rank is None) == (self.tol is None):
            raise InputError(
                "pass either a rank or a tolerance: --rank or --tol (rank= or tol= in Python)"
            )
        if self.tol is None and self.max_rank is not None:
            raise InputError(
                "max_rank limits the search for a tolerance: pass it with tol, not rank"
            )
        if self.tol is not None:
            if not (isinstance(self.tol, numbers.Real) and 0 < float(self.tol) < 1):
                raise InputError(f"tol is a relative error between 0 and 1, but is {self.tol!r}")
            self.tol = float(self.tol)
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
        sweeps, dual = self.power_iterations + 1, self.method == "dual-qr"
        return [Demand(rank, min(rank + self.oversampling, *shape), sweeps, dual) for rank in ranks]

    def to_dict(self) -> dict[str, Any]:
        """The options as a result records them."""
        return asdict(self)
