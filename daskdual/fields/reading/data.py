"""The values of a field as an input has them. A first run, an update and a transform open these."""

import logging
import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from daskdual.arrays.boxes import edges_of
from daskdual.arrays.limits import require_client_room
from daskdual.arrays.parts import Array, working_dtype
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source, concatenated
from daskdual.errors import InputError
from daskdual.fields.grid import Grid
from daskdual.fields.options import FieldOptions
from daskdual.fields.pool import Pool
from daskdual.fields.reading.empty_steps import are_empty, at_steps
from daskdual.fields.reading.inputs import FieldInput
from daskdual.fields.reading.joining import at_same_times, warn_of_ambiguous_order
from daskdual.fields.reading.opening import Expected, open_variable
from daskdual.fields.reading.points import points_by_steps, read_point
from daskdual.fields.reading.times import (
    elapsed_times,
    find_breaks,
    max_step_in,
    require_stencil_steps,
    warn_of_jump,
)
from daskdual.fields.reading.variable import FieldVariable
from daskdual.fields.stencil import STENCIL_STEPS
from daskdual.fields.time_axis import TimeAxis
from daskdual.readers.variables import Coordinate
from daskdual.text.words import counted

log = logging.getLogger("daskdual")

# The least that the client holds, whatever the rank.
BYTES_PER_STEP = 200  # its time, its stencil, its functions of time and its sampled values
BYTES_PER_POINT = 4  # its flags


@dataclass(frozen=True, kw_only=True)
class FieldData:
    """One or more variables at the same times, open but not yet read."""

    noun: ClassVar[str] = "the field"  # what messages call it

    variables: Sequence[FieldVariable]
    options: FieldOptions

    @classmethod
    def open(
        cls, source: FieldInput, options: FieldOptions, *, like: Sequence[Expected] | None = None
    ) -> "FieldData":
        """Open the variables of an input, for a first run or else `like` those of a result.

        For a first run, steps that a writer has announced but not yet written are left out.
        """
        variables = []
        for number, name in enumerate(source.names):
            pieces = source.holding(name, beside=[options.weights, options.mask])
            variable = open_variable(pieces, name, options, like=like[number] if like else None)
            _require_room(variable)
            working_dtype(variable.array.data.dtype)  # which refuses what holds no numbers
            if source.is_glob and not variable.times:
                warn_of_ambiguous_order([file for file, _ in variable.files])
            variables.append(variable)
        data = cls(variables=variables, options=options)

        if like and any(variable.steps != len(data) for variable in variables) and data.first.times:
            log.warning("the variables end at different times: the later steps wait for all")
            data = data.leading(min(variable.steps for variable in variables))
        for variable in data.variables:
            if not at_same_times(data.first, variable):
                raise InputError(
                    f"{variable.array.name} and {data.first.array.name} differ in their times: "
                    "align them"
                )
            if not _of_same_members(data.first, variable):
                raise InputError(
                    f"{variable.array.name} and {data.first.array.name} differ in their members: "
                    "align them"
                )
        return data if like else data.written(new_steps=None)

    def __len__(self) -> int:
        return self.first.steps

    def leading(self, count: int) -> "FieldData":
        """The first `count` steps."""
        return replace(self, variables=[variable.leading(count) for variable in self.variables])

    def written(self, new_steps: int | None) -> "FieldData":
        """Without the steps at the end whose chunks are absent. An update says how many are new."""
        counters = [each.count_unwritten for each in self.variables if each.count_unwritten]
        unwritten = max((count(new_steps) for count in counters), default=0)
        unwritten = min(unwritten, len(self) if new_steps is None else new_steps)
        if not unwritten:
            return self
        log.warning(
            "leaving out the last %d of %d steps as not yet written. If the record really ends in "
            "zeros, write the store with write_empty_chunks=True, or open it with "
            "dask.array.from_zarr",
            unwritten,
            len(self),
        )
        return self.leading(len(self) - unwritten)

    def are_empty(self, grids: Sequence[Grid], steps: Array) -> Array:
        """Read some steps, and say of each whether a variable has no value there on its grid."""
        is_empty = np.zeros(len(steps), bool)
        for variable, grid in zip(self.variables, grids, strict=True):
            wanted = grid.valid if grid.weights is None else grid.valid & (grid.weights > 0)
            is_empty |= are_empty(variable, steps, wanted=wanted)
        return is_empty

    def without(self, is_empty: Array) -> "FieldData":
        """Leave out some empty steps, but not all, and log that."""
        first_empty = int(is_empty.argmax())
        log.warning(
            "leaving out %s at which %s has no value at all, the first at %s",
            counted(int(is_empty.sum()), "step"),
            "a variable" if len(self.variables) > 1 else "the field",
            self.first.times.text(first_empty) if self.first.times else f"index {first_empty}",
        )
        kept = np.flatnonzero(~is_empty)
        # A nightly job reads on from the last column, so the files count as read only so far.
        ahead = self.options.steps_without_column
        last_column = int(kept[max(len(kept) - 1 - ahead, 0)])
        read = self.leading(min(last_column + 1 + ahead, len(self)))
        variables = [
            replace(at_steps(variable, kept), files=as_read.files)
            for variable, as_read in zip(self.variables, read.variables, strict=True)
        ]
        return replace(self, variables=variables)

    @property
    def first(self) -> FieldVariable:
        """The first variable, which speaks for all in matters of time."""
        return self.variables[0]

    @property
    def is_lazy(self) -> bool:
        """Whether tasks read the values. If not, they are in memory."""
        return not all(isinstance(variable.array.data, np.ndarray) for variable in self.variables)

    @cached_property
    def X(self) -> Source:
        """The matrix of the points of all the variables, by the steps."""
        sources = sources_of(*(variable.array.data for variable in self.variables))
        matrices = [
            points_by_steps(source, time_axis=variable.axis)
            for source, variable in zip(sources, self.variables, strict=True)
        ]
        if len(matrices) == 1:
            return matrices[0]
        dtype = working_dtype(*(matrix.dtype for matrix in matrices))
        return concatenated([matrix.astype(dtype) for matrix in matrices], axis=0)

    def time_axis(self) -> TimeAxis:
        """The times of all the steps, checked, with the breaks that the options ask for."""
        first = self.first
        options = self.options
        record = first.members.record if first.members else first
        elapsed, unit = elapsed_times(record, options)
        max_step = max_step_in(unit, options.max_step)
        known_breaks = _run_starts(record) if max_step else []
        if options.infinitesimal == "time":
            require_stencil_steps(len(elapsed))
            if record.times and options.dt is None and max_step is None:
                warn_of_jump(record.times, of_empty_steps=first.numbers is not None)
            if record.times and options.dt and not max_step and _run_starts(record):
                log.warning("the times start again in a later file: pass --max-step to break there")
        pool = None
        if first.members:
            member, step = np.divmod(first.step_numbers, record.steps)
            # The elapsed times go on through the members, as if each came after the one before.
            length = (np.ptp(elapsed) or 1) * (1 + 1 / max(record.steps - 1, 1))
            pool = Pool(
                dim=first.members.dim,
                given=first.members.given,
                input_axis=record.axis,
                labels=first.members.labels,
                places=np.column_stack([member, step]),
                shifts=(member - member[0]) * length,
            )
            elapsed = elapsed[step] - elapsed[step[0]] + pool.shifts
            run = np.searchsorted(known_breaks, step, side="right")
            known_breaks = [*pool.starts, *(np.flatnonzero(np.diff(run)) + 1).tolist()]
        return TimeAxis(
            dim=first.time_dim,
            elapsed=elapsed,
            unit=unit,
            coordinates=self.time_coordinates(),
            bounds=first.bounds,
            breaks=find_breaks(elapsed, options=options, known=known_breaks, unit=unit),
            input_axis=first.axis,
            pool=pool,
        )

    def time_coordinates(self) -> Mapping[str, Coordinate]:
        """The coordinates along time of the first variable, and any that the others add."""
        dim = self.first.time_dim
        coordinates = dict(self.first.time_coordinates())
        for variable in self.variables[1:]:
            for name, coordinate in variable.time_coordinates().items():
                if coordinate.dims == (dim,) and name != dim:
                    coordinates.setdefault(name, coordinate)
        return coordinates

    def run_starts(self) -> list[int]:
        """The step at which each piece starts that is a run of its own.

        That is any piece without times, and one whose times do not go on from those before.
        Pieces that are all too short for a stencil are frames of one run.
        """
        return _run_starts(self.first)

    def fault_error(
        self,
        point: int,
        *,
        affected: int | None = None,
        new_from: int | None = None,
        for_gap: str | None = None,
    ) -> InputError:
        """Read a point that lacks a finite value at some step, and make the error that says where.

        Parameters
        ----------
        point : int
            Its number, counted through all the variables.
        affected : int, optional
            How many such points there are, if that is known.
        new_from : int, optional
            If the steps are for a result that exists: the first one that is read for it.
        for_gap : str, optional
            The remedy for a gap, in place of the options of a decomposition.
        """
        first_step = new_from or 0
        values = read_point(self.X, point, first_step=first_step, lazy=self.is_lazy)
        step = int(np.argmin(np.isfinite(values)))
        variable, point_in_grid = self.variable_of(point)
        name = variable.array.name if len(self.variables) > 1 else self.noun
        place = variable.describe_place(step=first_step + step, point=point_in_grid)

        masking = "or mask those points at all times"
        if np.isnan(values[step]):
            fault = "a gap (NaN or a fill value)"
            how = 'over them with --gaps interpolate (gaps="interpolate" in Python)'
            if new_from is None:
                remedy = f"Interpolate {how}, {masking}"
            else:
                remedy = for_gap or f"Fill them, or compute afresh and interpolate {how} {masking}"
        else:
            fault = "an infinite or huge value"
            remedy = f"Correct them, {masking}" if new_from is None else "Correct them"
        count = "" if affected is None else f" Points affected: {affected:,}."
        return InputError(f"{name} has {fault} at {place}.{count} {remedy}")

    def variable_of(self, point: int) -> tuple[FieldVariable, int]:
        """The variable that a point belongs to, and the point's number within its grid."""
        starts = edges_of(tuple(math.prod(variable.grid_shape) for variable in self.variables))
        index = bisect_right(starts, point) - 1
        return self.variables[index], point - starts[index]


def _run_starts(variable: FieldVariable) -> list[int]:
    starts = [0, *variable.seams]
    if np.diff([*starts, variable.steps]).max() < STENCIL_STEPS:
        return []
    if variable.times:
        return [
            step
            for step in variable.seams
            if variable.times.values[step] <= variable.times.values[step - 1]
        ]
    return starts if variable.files or variable.seams else []


def _require_room(variable: FieldVariable) -> None:
    require_client_room(variable.steps, "time steps", BYTES_PER_STEP)
    require_client_room(math.prod(variable.grid_shape), "points", BYTES_PER_POINT)


def _of_same_members(first: FieldVariable, other: FieldVariable) -> bool:
    if not (first.members and other.members):
        return True
    labels = first.array.coordinates[first.members.dim]
    return np.array_equal(labels.values, other.array.coordinates[other.members.dim].values)
