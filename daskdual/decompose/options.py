"""The options of a randomized decomposition, checked before any data is read."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias, get_args

from daskdual.blocked.plan import Job
from daskdual.decompose.checks import checked_rank, one_of, whole_number
from daskdual.errors import InputError

Method: TypeAlias = Literal["projected", "dual-qr"]


@dataclass
class Options:
    """What decides the result of a randomized decomposition, beside the matrix and the form."""

    rank: int
    oversampling: int
    power_iterations: int
    method: Method
    seed: int = 0
    dual_omega: bool = False

    def __post_init__(self) -> None:
        self.oversampling = whole_number("oversampling", self.oversampling, 0)
        self.power_iterations = whole_number("power_iterations", self.power_iterations, 0)
        self.seed = whole_number("seed", self.seed, 0)
        one_of("method", self.method, get_args(Method))
        if self.dual_omega and self.method != "dual-qr":
            raise InputError('a dual Ω has no effect on A_s: use it with method="dual-qr"')

    def job(self, shape: tuple[int, int]) -> Job:
        """The work that these options ask of a matrix."""
        self.rank = checked_rank(self.rank, shape)
        width = min(self.rank + self.oversampling, *shape)
        return Job(self.rank, width, self.power_iterations + 1, dual=self.method == "dual-qr")

    def to_dict(self) -> dict[str, Any]:
        """The options as a result records them."""
        return asdict(self)
