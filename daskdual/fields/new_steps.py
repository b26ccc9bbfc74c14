"""Further steps of a field that has been decomposed, on its result's grid and in its units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.engine.passes.temporary import TemporaryDirectory
from daskdual.engine.sources.dask_arrays import source_array
from daskdual.engine.sources.source import Source
from daskdual.errors import InputError
from daskdual.fields.axes import is_numeric, is_rising
from daskdual.fields.dates import elapsed_since_first, exact_times, in_units_of
from daskdual.fields.field import Field
from daskdual.fields.matching import in_time_units_of
from daskdual.fields.preprocessing.gaps import GapFiller
from daskdual.fields.preprocessing.preprocessor import Preprocessor
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.empty_steps import selected
from daskdual.fields.reading.times import BOUNDS_SLACK, are_times, header_step
from daskdual.fields.time_axis import TimeAxis
from daskdual.readers.variables import Coordinate


class DecodedSteps(NamedTuple):
    """A decoded copy of the steps from `start` on. Its files last as long as its directory."""

    start: int
    X: Source
    directory: TemporaryDirectory | None  # which a copy in memory has not
    is_filled: bool = False  # whether its gaps are
    made_from: object = None  # any other copy, which is read again if a file of this one is lost


@dataclass(frozen=True, kw_only=True)
class NewSteps:
    """The input of an update or of a transform. Its first steps may be ones that the result has.

    Attributes
    ----------
    data : FieldData
        The values.
    field : Field
        The field of the result.
    times : Coordinate or None
        The times of the steps in the units of the result's, if both have times.
    copy : DecodedSteps or None
        The steps that are new, if they have been decoded.
    gaps : ndarray or None
        For each step, how many of the result's rows lack a value, once that has been looked at.
    checksums : ndarray or None
        For each step that is new, a sum over the bits of its values as they were at that look.
    """

    data: FieldData
    field: Field
    times: Coordinate | None
    copy: DecodedSteps | None = None
    gaps: Array | None = None
    checksums: Array | None = None

    @classmethod
    def of(cls, data: FieldData, field: Field) -> "NewSteps":
        """Place steps in a field's time. Refuse times that cannot be, and another time step."""
        steps = cls(data=data, field=field, times=in_time_units_of(field, data.first))
        header = header_step(data.first)
        knows_step = not (field.options.dt or field.preprocessor.skips_steps)
        if header and knows_step and not data.first.times:
            step, _ = header
            if not np.isclose(step, steps._usual_step):
                raise InputError(
                    f"the time step is {step:g}, and the result's is {steps._usual_step:g}: "
                    "compute afresh"
                )
        return steps

    @classmethod
    def on_any_clock(cls, data: FieldData, field: Field) -> "NewSteps":
        """Place steps in a field's time if they can be, and else let them keep their own."""
        try:
            return cls(data=data, field=field, times=in_time_units_of(field, data.first))
        except InputError:
            times = data.first.times
            if times and not is_numeric(times):
                times = None
            own_clock = replace(field.time_axis, coordinates={}, bounds=None)
            return cls(data=data, field=replace(field, time_axis=own_clock), times=times)

    def with_data(self, data: FieldData) -> "NewSteps":
        """These steps as far as some data, which was cut short at its end, still has them."""
        times = self.times._replace(values=self.times.values[: len(data)]) if self.times else None
        return replace(self, data=data, times=times)

    def without(self, is_empty: Array) -> "NewSteps":
        """Leave out some steps that have no value. None of them may come before any copy."""
        if not is_empty.any():
            return self
        kept = np.flatnonzero(~is_empty)
        copy = self.copy
        if copy:
            in_copy = kept[kept >= copy.start] - copy.start
            copy = copy._replace(X=selected(copy.X, axis=1, indices=in_copy))
        return replace(
            self,
            data=self.data.without(is_empty),
            times=self.times._replace(values=self.times.values[kept]) if self.times else None,
            copy=copy,
            gaps=None if self.gaps is None else self.gaps[kept],
            checksums=None if self.checksums is None else self.checksums[kept],
        )

    def __len__(self) -> int:
        return self.data.first.steps

    def values(self, steps: slice) -> Source:
        """The field's values at some of the steps, from the copy if that has them."""
        if self.copy is None or steps.start < self.copy.start:
            return self.data.X.sliced(axis=1, span=steps)
        in_copy = slice(steps.start - self.copy.start, steps.stop - self.copy.start)
        return self.copy.X.sliced(axis=1, span=in_copy)

    @property
    def _usual_step(self) -> float:
        """The time step of steps without times. A longer one has lost an empty step."""
        steps = np.diff(self.field.time_axis.elapsed)
        return self.field.options.dt or float(min(steps[steps > 0], default=1))

    @property
    def go_by_times(self) -> bool:
        """Whether the times show which steps are new. Those of samples without an order do not."""
        if self.times is None or self.field.time_axis.times is None:
            return False
        if self.field.infinitesimal == "time":
            return True
        return all(
            are_times(each) and is_rising(each) for each in (self.field.time_axis.times, self.times)
        )

    @cached_property
    def result_times(self) -> Array:
        """The times of the result's columns."""
        assert self.field.time_axis.times
        return exact_times(self.field.time_axis.times.values)

    def time_axis(self, start: int = 0) -> TimeAxis:
        """The steps from `start` on, with their times counted from the result's first column.

        Steps without times follow the result's last one.
        """
        old = self.field.time_axis
        coordinates = dict(self.data.time_coordinates())
        coordinates.pop(self.data.first.time_dim, None)
        if self.times:
            coordinates[old.dim] = self.times
        steps = TimeAxis(
            dim=old.dim,
            elapsed=old.elapsed[-1] + self._usual_step * (self.data.first.step_numbers - start + 1),
            unit=old.unit,
            coordinates=coordinates,
            bounds=self._bounds(),
        )
        if steps.instants and old.instants and not self.field.options.dt:
            origin = exact_times(old.instants.values)[0]
            steps = replace(
                steps, elapsed=(exact_times(steps.instants.values) - origin).astype(float)
            )
        return steps.take(slice(start, None))

    def _bounds(self) -> Array | None:
        """The bounds in the units of the result's times, if the result goes by bounds."""
        old = self.field.time_axis
        if old.times is None:
            return self.data.first.bounds if self.times else None
        if old.bounds is None or self.times is None:
            return None
        if own := self.data.first.array.bounds.get(self.data.first.time_dim):
            return in_units_of(own, self.times)
        # A DataArray cannot hold its bounds. They lie about its times as the result's do.
        offsets = np.median(old.bounds - self.result_times[:, None], axis=0)
        bounds: Array = self.times.values[:, None] + offsets
        # Months differ in length. An edge that is near a step's time is that time.
        stamps = np.union1d(self.result_times, self.times.values)
        nearest = stamps[np.searchsorted((stamps[:-1] + stamps[1:]) / 2, bounds)]
        bounds = np.where(
            np.abs(nearest - bounds) <= BOUNDS_SLACK * np.ptp(offsets), nearest, bounds
        )
        is_old = np.isin(self.times.values, self.result_times)
        bounds[is_old] = old.bounds[np.searchsorted(self.result_times, self.times.values[is_old])]
        return bounds

    def preprocess(
        self, steps: slice, *, time_axis: TimeAxis, fill_from: int | None = None
    ) -> Part:
        """Some steps as columns of A_s under the result's preprocessor, lazy if either is."""
        preprocessor = self.field.preprocessor
        matrix = self.columns(
            steps, preprocessor=preprocessor, time_axis=time_axis, fill_from=fill_from
        )
        if self.data.is_lazy or preprocessor.is_lazy:
            return source_array(matrix, name="new-steps")
        return matrix.tile(matrix.whole).compute()

    def columns(
        self,
        steps: slice,
        *,
        preprocessor: Preprocessor,
        time_axis: TimeAxis,
        fill_from: int | None = None,
    ) -> Source:
        """Turn some steps into columns of A_s.

        Parameters
        ----------
        steps : slice
            Which of the steps.
        preprocessor : Preprocessor
            The result's, as far as an update has brought it.
        time_axis : TimeAxis
            The times of just those steps.
        fill_from : int, optional
            If the result's gaps were filled: fill these too, from all the steps from this one on.
            By default gaps stay NaN.
        """
        is_filled = self.copy is not None and self.copy.is_filled
        if fill_from is None or is_filled or not self.field.options.fills_gaps:
            return preprocessor.apply(self.values(steps), time_axis)
        return preprocessor.apply(self.filled(steps, fill_from=fill_from), time_axis)

    def filled(self, steps: slice, *, fill_from: int) -> Source:
        """The values at some steps, with their gaps filled from all the steps from one on."""
        time_axis = self.time_axis()
        elapsed = time_axis.elapsed
        is_only_counted = self.field.time_axis.times is None and not self.field.options.dt
        if is_only_counted and self.times and is_rising(self.times):  # on a clock of their own
            elapsed = elapsed_since_first(self.times, time_axis.bounds)
        # The points are those of the result, so none is left out for lacking too much.
        if len(np.unique(elapsed)) < len(elapsed):
            raise InputError("gaps between times that repeat cannot be interpolated: fill them")
        filler = GapFiller(times=elapsed[fill_from:], max_missing_fraction=1)
        wanted = slice(steps.start - fill_from, steps.stop - fill_from)
        return filler.filled_steps(self.values(slice(fill_from, len(self))), wanted)

    def fault_error(self, row: int, first_step: int) -> InputError:
        """The error for a row of A_s that is not finite at some step from `first_step` on."""
        point = int(np.flatnonzero(self.field.preprocessor.valid)[row])
        return self.data.fault_error(point, new_from=first_step)
