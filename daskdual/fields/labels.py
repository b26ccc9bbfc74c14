"""What the rows and columns of a space × time matrix stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from dask.base import tokenize
from numpy.typing import NDArray

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.readers.variables import Coordinate
from daskdual.result import DualSVD


@dataclass(frozen=True, eq=False)
class Labels:
    """The field behind a matrix whose rows are its valid points in C order."""

    name: str | None
    units: str | None
    space: tuple[str, ...]
    time: str
    coordinates: Mapping[str, Coordinate]
    valid: NDArray[Any]  # over space: which points have a row
    weights: NDArray[Any] | None  # over space: each row is scaled by the root of its weight
    elapsed: NDArray[Any]  # the time of each column since the first, in `unit`
    unit: str | None  # of time, and so of the derivative
    scheme: str
    centered: bool

    def free_name(self, name: str) -> str:
        """A name like this one that the field does not use."""
        while name in (*self.space, self.time, *self.coordinates):
            name += "_"
        return name

    def token(self) -> str:
        """A hash of all of them."""
        grids = {"valid": self.valid, "weights": self.weights}
        return str(tokenize(vars(self) | {k: x is None or compact(x) for k, x in grids.items()}))

    def rows(self) -> list[tuple[str, str]]:
        """A description in labelled lines."""
        grid = " × ".join(
            f"{dim} {size:,}" for dim, size in zip(self.space, self.valid.shape, strict=True)
        )
        name = " ".join(filter(None, (self.name or "unnamed", self.units and f"({self.units})")))
        notes = ", centred" * self.centered + ", weighted" * (self.weights is not None)
        return [
            (
                "field",
                f"{name} on {grid}, {self.valid.size - self.valid.sum():,} points left out{notes}",
            ),
            (
                "derivative",
                f"{self.scheme}, along {self.time}" + (f", in {self.unit}" if self.unit else ""),
            ),
        ]


def labels_of(X: DualArray | DualSVD) -> Labels | None:
    """The labels of a matrix from `from_timeseries`, or of its decomposition."""
    return cast(Labels | None, X._labels)


def compact(values: Array) -> tuple[Array, tuple[int, ...]]:
    """An array without the axes along which it only repeats, which pickling would spell out."""
    return values[tuple(slice(None if step else 1) for step in values.strides)], values.shape
