"""When the steps of a field are."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from cftime import CFWarning

from daskdual.arrays.parts import Array
from daskdual.fields.axes import has_value, is_numeric
from daskdual.fields.dates import MONTHS_IN_YEAR, MonthUnits, calendar_groups, calendar_of, instants
from daskdual.fields.durations import readable_unit
from daskdual.fields.options import Scheme
from daskdual.fields.pool import Pool
from daskdual.fields.stencil import Stencil
from daskdual.process import ignoring
from daskdual.readers.variables import Coordinate


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeAxis:
    """The time steps of a field. It alone turns them into dates, groups and a stencil.

    Attributes
    ----------
    dim : str
        The name of the dimension.
    elapsed : ndarray
        The time of each step since the field's first one, in `unit`. Samples without an order may
        have any. Each member of a pool counts as coming after the one before.
    unit : str or None
        The unit of time, and so of the derivative, if it is known.
    coordinates : mapping
        The coordinates along the dimension. The times themselves, if any, are under `dim`.
    bounds : ndarray or None
        If each step stands for an interval: its start and its end, in the units of `times`.
    breaks : tuple of int
        The steps that start a new *run*, a stretch of steps that no difference reaches out of.
    input_axis : int or None
        Which axis of the input is time. That finds it in further steps whose axes have no names.
    next_time_offset : float or None
        If the input went on after the last step: how long after the first step the next one
        came, in the units of `times`. The forward stencil has read that step, so an update
        must start with it.
    pool : Pool or None
        If the steps are those of the members of an ensemble. Each member starts a new run.
    """

    dim: str
    elapsed: Array
    unit: str | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    bounds: Array | None = None
    breaks: tuple[int, ...] = ()
    input_axis: int | None = None
    next_time_offset: float | None = None
    pool: Pool | None = None

    def __len__(self) -> int:
        return len(self.elapsed)

    @property
    def times(self) -> Coordinate | None:
        """The times as the input gives them, with their units and their calendar."""
        return self.coordinates.get(self.dim)

    @property
    def instants(self) -> Coordinate | None:
        """When each step is: in the middle of any bounds, and without the rounding of its file."""
        times = self.times
        if times is None or not (is_numeric(times) and has_value(times).all()):
            return None
        return instants(times, self.bounds)

    @property
    def clock(self) -> Array:
        """The elapsed times, with those of all the members of a pool on the clock of the first."""
        return self.elapsed - self.pool.shifts if self.pool else self.elapsed

    @property
    def member_starts(self) -> tuple[int, ...]:
        """The step at which each member of a pool but the first starts."""
        return self.pool.starts if self.pool else ()

    @property
    def is_rising(self) -> bool:
        """Whether each step is later than the one before, at least within each member."""
        return bool((np.diff(self.elapsed) > 0).all())

    @property
    def usual_step(self) -> float:
        """The median time from one step to the next, or 1 if there is only one step."""
        steps = np.diff(np.unique(self.elapsed))
        return float(np.median(steps)) if len(steps) else 1.0

    def take(self, steps: slice | Array) -> "TimeAxis":
        """Select some steps, in rising order. Their elapsed times stay as they are."""
        run_of_step = np.searchsorted(self.breaks, np.arange(len(self))[steps], side="right")
        coordinates = {
            name: coordinate._replace(values=coordinate.values[steps])
            for name, coordinate in self.coordinates.items()
        }
        return replace(
            self,
            elapsed=self.elapsed[steps],
            coordinates=coordinates,
            bounds=None if self.bounds is None else self.bounds[steps],
            breaks=tuple((np.flatnonzero(np.diff(run_of_step)) + 1).tolist()),
            next_time_offset=None,
            pool=self.pool.take(steps) if self.pool else None,
        )

    def leading(self, count: int) -> "TimeAxis":
        """Select the first `count` steps, and note when the one after them comes."""
        next_time_offset = None
        if count < len(self) and self.times is not None and is_numeric(self.times):
            values = self.times.values
            next_time_offset = float(values[count].item() - values[0].item())
        return replace(self.take(slice(count)), next_time_offset=next_time_offset)

    def restarted(self) -> "TimeAxis":
        """Count the elapsed times from the first of these steps."""
        pool = self.pool and self.pool._replace(shifts=self.pool.shifts - self.pool.shifts[0])
        return replace(self, elapsed=self.elapsed - self.elapsed[0], pool=pool)

    def stencil(self, scheme: Scheme) -> Stencil:
        """D, the differences that give the time derivative at these steps."""
        return Stencil.on(self.elapsed, forward=scheme == "forward", breaks=self.breaks)

    def calendar_groups(self, group: str) -> Array:
        """The season, month, day of the year, hour or year of each step, as a number."""
        return calendar_groups(self.instants, group)

    def fractional_years(self) -> Array | None:
        """Each step as a year with a fraction, if the times count months or years."""
        if self.times is None or (month_units := MonthUnits.of(self.times)) is None:
            return None
        return month_units.months(self.times.values) / MONTHS_IN_YEAR

    def readable_unit(self, span: float) -> tuple[float, str]:
        """The factor that converts times to a unit that suits a given span, and that unit."""
        calendar = calendar_of(self.times) if self.times else "standard"
        return readable_unit(span, unit=self.unit, calendar=calendar)

    def to_xarray(self) -> dict[str, Any]:
        """The coordinates as xarray's variables. Without times, the elapsed time stands in."""
        elapsed = Coordinate(
            dims=(self.dim,), values=self.clock, attributes={"units": self.unit or "1"}
        )
        return xarray_coordinates({self.dim: elapsed, **self.coordinates})

    def unstack(self, labelled: Any) -> Any:
        """Give an xarray object along these steps a dimension for any pooled members."""
        return self.pool.unstack(labelled, time_dim=self.dim) if self.pool else labelled


def xarray_coordinates(coordinates: Mapping[str, Coordinate]) -> dict[str, Any]:
    """Convert coordinates to xarray's variables, and decode the dates that xarray can."""
    import xarray as xr

    variables = {}
    for name, coordinate in coordinates.items():
        variable = xr.Variable(coordinate.dims, coordinate.values, dict(coordinate.attributes))
        if variable.dtype == np.float16:  # which an index of pandas cannot hold
            variable = variable.astype(np.float64)
        # Units such as "months since" do not decode, and the numbers then stay.
        with suppress(ValueError, OverflowError), ignoring(RuntimeWarning), ignoring(CFWarning):
            variable = xr.coders.CFDatetimeCoder().decode(variable).compute()
        variables[name] = variable
    return variables
