"""What the rows and columns of a space × time matrix stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.fields.durations import readable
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
    sample: NDArray[Any] | None = (
        None  # some rows of A_s, for the spectrum of what a rank leaves out
    )

    @classmethod
    def of_rows(cls, count: int) -> "Labels":
        """Stand-ins, by which the rows of any matrix are points along a line."""
        valid, facts = np.ones(count, bool), (np.empty(0), None, "central", False)
        return cls(None, None, ("row",), "column", {}, valid, None, *facts)

    def functions(self) -> NDArray[Any]:
        """The functions of time that are fitted to each point, at each column."""
        return np.ones((len(self.elapsed), 1))

    def readable(self, span: float) -> tuple[float, str]:
        """The factor that takes a time of about this span to a unit that suits it, and the unit."""
        times = self.coordinates.get(self.time)
        return readable(span, self.unit, times.attributes.get("calendar", "") if times else "")

    def singular_units(self) -> str | None:
        """Those of S, which holds the roots of any weights."""
        return self.units and self.units + " √weight" * (self.weights is not None)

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
