"""The options of a randomized decomposition, checked before any data is read."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from daskdual.arrays.parts import Part
from daskdual.decompose.arguments import checked_fraction, checked_integer, checked_rank, one_of
from daskdual.decompose.tolerance import Target
from daskdual.dual import DualArray, highest_rank, is_ordinary, matrix_shape
from daskdual.engine.sources.dask_arrays import is_sparse_view
from daskdual.errors import InputError, InputTypeError

Method: TypeAlias = Literal["projected", "dual-qr"]

# The search for a tolerance starts at the first rank, and doubles it up to `max_rank`.
FIRST_RANK = 32
DEFAULT_MAX_RANK = 512
DEFAULT_MAX_SWEEPS = 12
# The spectrum of a table mostly ends in a flat floor of noise, where modes converge slowly. This is
# also the default for any sparse matrix, whose sweeps are cheap beside its Gram matrix.
MAX_SWEEPS_IN_NOISE = 60
LEAST_TOLERANCE = 16  # in units of eps; the rounding of the factors alone leaves about so much
DUAL_QR_POWER_ITERATIONS = 2  # by default, since "dual-qr" cannot sweep until it has converged
SEED_LIMIT = 2**53  # of a seed that is drawn: every reader of JSON holds such numbers exactly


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
    max_sweeps: int | None = DEFAULT_MAX_SWEEPS  # None until `targets` has seen the matrix
    derivative: bool = False

    def __post_init__(self) -> None:
        self._check_numbers()
        self.derivative = bool(self.derivative)
        self.dual_omega = bool(self.dual_omega)
        self._check_method()
        self._check_rank_or_tolerance()

    def _check_numbers(self) -> None:
        self.oversampling = checked_integer("oversampling", self.oversampling, least=0)
        if self.power_iterations is not None:
            self.power_iterations = checked_integer(
                "power_iterations", self.power_iterations, least=0
            )
        elif self.method == "dual-qr":
            self.power_iterations = DUAL_QR_POWER_ITERATIONS
        self.accuracy = checked_fraction("accuracy", self.accuracy, meaning="a relative residual")
        if self.max_sweeps is not None:
            self.max_sweeps = checked_integer("max_sweeps", self.max_sweeps, least=1)
        self.seed = checked_integer("seed", self.seed, least=0)

    def _check_method(self) -> None:
        one_of("method", self.method, get_args(Method))
        if self.dual_omega and self.method != "dual-qr":
            raise InputError('a dual Ω has no effect on A_s: use it with method="dual-qr"')
        if self.derivative and self.method == "dual-qr":
            raise InputError('"dual-qr" gives no true derivatives: use method="projected"')

    def _check_rank_or_tolerance(self) -> None:
        if (self.rank is None) == (self.tol is None):
            raise InputError(
                "pass either a rank or a tolerance: --rank or --tol (rank= or tol= in Python)"
            )
        if self.tol is None and self.max_rank is not None:
            raise InputError(
                "max_rank limits the search for a tolerance: pass it with tol, not rank"
            )
        if self.tol is not None:
            self.tol = checked_fraction("tol", self.tol, meaning="a relative error")
            if self.max_rank is None:
                self.max_rank = DEFAULT_MAX_RANK
            self.max_rank = checked_integer("max_rank", self.max_rank, least=1)

    def targets(self, A: DualArray) -> list[Target]:
        """What to seek in a matrix: the modes of one sketch or, for a tolerance, of ever larger."""
        shape = matrix_shape(A)
        if self.tol is None:
            self.rank = checked_rank(self.rank, shape)
            ranks = [self.rank]
        else:
            _require_reachable(self.tol, A.dtype)
            ranks = _doubling_ranks(largest=min(self.max_rank or DEFAULT_MAX_RANK, *shape))
        if self.dual_omega and is_ordinary(A):
            raise InputError("an ordinary matrix has no A_i for a dual Ω to meet: leave that out")
        self.max_sweeps = sweep_limit(self.max_sweeps, A.standard)
        limit = highest_rank(A)
        return [
            Target(rank=rank, limit=limit, tol=self.tol, is_last=rank == ranks[-1])
            for rank in ranks
        ]

    @property
    def sweeps(self) -> int:
        """The most sweeps, once `targets` has settled them."""
        assert self.max_sweeps is not None
        return self.max_sweeps

    def to_dict(self) -> dict[str, Any]:
        """The options as a result records them."""
        return asdict(self)


def sweep_limit(max_sweeps: int | None, A_s: Part) -> int:
    """The most sweeps that were asked for, or else the default for a matrix."""
    if max_sweeps is not None:
        return checked_integer("max_sweeps", max_sweeps, least=1)
    return MAX_SWEEPS_IN_NOISE if is_sparse_view(A_s) else DEFAULT_MAX_SWEEPS


def seed_number(seed: int | np.random.Generator) -> int:
    """The number that a result records as its seed. A generator advances by one draw for it."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(SEED_LIMIT))
    if not hasattr(seed, "__index__") or np.ndim(seed):
        raise InputTypeError(
            f"seed must be a whole number or a numpy.random.Generator, but is {seed!r}"
        )
    return seed


def _require_reachable(tol: float, dtype: np.dtype[Any]) -> None:
    least = LEAST_TOLERANCE * np.finfo(dtype).eps
    if tol < least:
        raise InputError(f"tol = {tol:g} cannot be reached in {dtype}: ask for {least:.0e} or more")


def _doubling_ranks(largest: int) -> list[int]:
    """The ranks that the search for a tolerance tries in turn, of which `largest` is the last."""
    ranks = []
    rank = FIRST_RANK
    while rank < largest:
        ranks.append(rank)
        rank *= 2
    return [*ranks, largest]
