"""What the rows and columns of a space × time matrix stand for, and what was done to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import dask
import numpy as np
from dask.base import tokenize

from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.fields.durations import readable
from daskdual.fields.removal import Removal
from daskdual.readers.variables import Coordinate
from daskdual.result import DualSVD


class Treatment(NamedTuple):
    """Those of `from_timeseries` that other steps must be read under, beside the removal."""

    standardize: bool = False
    interpolate: bool = False
    max_step: float | None = None
    breaks: tuple[int, ...] = ()  # the columns that start a new run
    dt: float | None = None
    axis: int | None = None  # of time, in the input
    mask_invalid: bool = False
    pending: float | None = None  # since the first step: the next one, which the stencil has read


@dataclass(frozen=True, eq=False)
class Labels:
    """The field behind a matrix whose rows are its valid points in C order.

    Further variables have their rows under those. They share all that is said of time and rows.
    """

    name: str | None
    units: str | None
    space: tuple[str, ...]
    time: str
    coordinates: Mapping[str, Coordinate]
    valid: Array  # over space: which points have a row
    weights: Array | None  # over space: each row is scaled by the root of its weight
    elapsed: Array  # the time of each column since the first, in `unit`
    unit: str | None  # of time, and so of the derivative
    scheme: str
    centered: bool
    affine: Array | None = None  # of an image
    levels: Mapping[str, float | str] = field(default_factory=dict)  # scalars that place it
    others: tuple["Labels", ...] = ()
    removal: Removal = field(default_factory=Removal)
    options: Treatment = field(default_factory=Treatment)
    filled: int = 0  # values
    fit: Part | None = None  # rows × functions: what was taken off each
    deviations: Part | None = None  # rows × 1: by which each was divided
    sampled: Array | None = None  # some rows, for the spectrum of what a rank leaves out
    sample: Array | None = None  # of A_s
    start: int = 0  # the first row of this variable

    @classmethod
    def of_rows(cls, count: int) -> "Labels":
        """Stand-ins, by which the rows of any matrix are points along a line."""
        valid, facts = np.ones(count, bool), (np.empty(0), None, "central", False)
        return cls(None, None, ("row",), "column", {}, valid, None, *facts)

    def variables(self) -> list["Labels"]:
        """The labels of each variable alone."""
        found, start = [], self.start
        for one in (self, *self.others):
            own = {
                name: getattr(one, name) for name in ("name", "units", "space", "valid", "levels")
            }
            own |= {"weights": one.weights, "coordinates": {**one.coordinates, **self._in_time()}}
            found.append(replace(self, **own, others=(), start=start))
            start += int(np.count_nonzero(one.valid))
        return found

    def variable(self, name: str | None) -> "Labels":
        """Those of one variable: by default the first."""
        found = {one.name: one for one in self.variables()}
        if name is not None and name not in found:
            raise InputError(f"variable must be one of {list(found)}, but is {name!r}")
        return found[self.name if name is None else name]

    def _in_time(self) -> dict[str, Coordinate]:
        return {name: c for name, c in self.coordinates.items() if self.time in c.dims}

    def with_valid(self, valid: Array) -> "Labels":
        """With a flag for each point of all the variables."""
        every = (self, *self.others)
        flags = np.split(valid, np.cumsum([one.valid.size for one in every])[:-1])
        pairs = zip(every, flags, strict=True)
        first, *others = (replace(one, valid=x.reshape(one.valid.shape)) for one, x in pairs)
        return replace(first, others=tuple(others))

    def all_valid(self) -> Array:
        """The flags of all the variables, in one run."""
        return np.concatenate([one.valid.ravel() for one in (self, *self.others)])

    def functions(self) -> Array:
        """The functions of time that are fitted to each point, at each column."""
        return self.removal.functions(self.elapsed, self.coordinates.get(self.time))

    def computed(self, **options: Any) -> "Labels":
        """The same with nothing lazy."""
        fit, deviations = dask.compute(self.fit, self.deviations, **options)
        return replace(self, fit=fit, deviations=deviations)

    def readable(self, span: float) -> tuple[float, str]:
        """The factor that takes a time of about this span to a unit that suits it, and the unit."""
        times = self.coordinates.get(self.time)
        return readable(span, self.unit, times.attributes.get("calendar", "") if times else "")

    def singular_units(self) -> str | None:
        """Those of S, which holds the roots of any weights. Those up to 1 are pure numbers."""
        if self.options.standardize or any(one.units != self.units for one in self.others):
            return None
        sized = self.weights is not None and bool(compact(self.weights).max() > 1)
        return self.units and self.units + " √weight" * sized

    def free_name(self, name: str) -> str:
        """A name like this one that the field does not use."""
        every = (self, *self.others)
        while any(name in (*one.space, self.time, *one.coordinates) for one in every):
            name += "_"
        return name

    def token(self) -> str:
        """A hash of all of them, before the survey."""
        grids = {"valid": self.valid, "weights": self.weights}
        own: dict[str, Any] = {name: x is None or compact(x) for name, x in grids.items()}
        own |= {"others": [one.token() for one in self.others], "removal": repr(self.removal)}
        return str(tokenize(vars(self) | own))

    def rows(self) -> list[tuple[str, str]]:
        """A description in labelled lines."""
        removal, options, rows = self.removal, self.options, []
        notes = [f"anomalies by {removal.anomalies}" if removal.anomalies else "centred"]
        notes = notes * self.centered + ["detrended"] * bool(removal.span)
        notes += ["standardised"] * options.standardize
        for one in (self, *self.others):
            sizes = zip(one.space, one.valid.shape, strict=True)
            grid = " × ".join(f"{dim} {size:,}" for dim, size in sizes)
            name = " ".join(filter(None, (one.name or "unnamed", one.units and f"({one.units})")))
            left = f"{name} on {grid}, {one.valid.size - one.valid.sum():,} points left out"
            rows.append(
                ("field", ", ".join([left, *notes, *["weighted"] * (one.weights is not None)]))
            )
        if options.interpolate:
            share = self.filled / int(self.all_valid().sum()) / len(self.elapsed)
            rows.append(("gaps", f"{self.filled:,} values filled, {share:.2%} of all"))
        along = f"{self.scheme}, along {self.time}" + (f", in {self.unit}" if self.unit else "")
        runs = f", within each of {len(options.breaks) + 1} runs" * bool(options.breaks)
        return [*rows, ("derivative", along + runs)]


def labels_of(X: DualArray | DualSVD) -> Labels | None:
    """The labels of a matrix from `from_timeseries`, or of its decomposition."""
    return cast(Labels | None, X._labels)


def compact(values: Array) -> Array:
    """An array without the axes along which it only repeats, which pickling would spell out."""
    return values[tuple(slice(None if step else 1) for step in values.strides)]
