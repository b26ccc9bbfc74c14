"""The user's change to a field, matched to the field's variables, points and steps."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, same_values
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.sources.source import Source
from daskdual.errors import InputError
from daskdual.fields.dates import has_dates, in_units_of
from daskdual.fields.field import Field
from daskdual.fields.matching import open_on_grids
from daskdual.fields.options import FieldOptions
from daskdual.fields.pool import Pool
from daskdual.fields.preprocessing.gaps import GapPlaces
from daskdual.fields.reading.alignment import indices_of
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.empty_steps import at_steps
from daskdual.fields.reading.inputs import FieldInput
from daskdual.fields.reading.text_dates import as_counts
from daskdual.fields.reading.variable import FieldVariable, taken
from daskdual.fields.time_axis import TimeAxis
from daskdual.readers.variables import Coordinate
from daskdual.text.words import counted

SPREAD = "If it is the same along an axis, spread it over that, as xarray's broadcast_like does"


@dataclass(frozen=True, kw_only=True)
class ChangeData(FieldData):
    """The values of a change, open but not yet read.

    Attributes
    ----------
    steps : int
        How many steps the field has. A change of one step without a time stands for them all.
    dtype : dtype
        The dtype in which it is prepared, which is at least that of the field's matrix.
    gaps : GapPlaces or None
        Where the field's own values were filled in.
    """

    noun: ClassVar[str] = "the change"

    steps: int
    dtype: np.dtype[Any]
    gaps: GapPlaces | None = None

    @classmethod
    def matching(
        cls, change: Any, field: Field, *, dtype: np.dtype[Any], names: list[str] | None = None
    ) -> "ChangeData":
        """Open whatever `from_timeseries` takes, or its variables of some names, for a field."""
        # A change often inherits the valid range of its field, which says nothing of it.
        options = replace(
            field.with_infinitesimal(None).options,
            variable=names or [grid.name for grid in field.grids],
            mask_invalid=False,
        )
        try:
            data = _open_for_members(change, field, options)
            variables = [_at_times_of(field, variable) for variable in data.variables]
        except InputError as error:
            axes = 0 if np.isscalar(change) else getattr(change, "ndim", np.inf)
            spread = f". {SPREAD}" if axes <= len(field.grids[0].dims) else ""
            raise InputError(f"the change does not fit the field: {error}{spread}") from None
        if data.X.dtype.kind == "c" and dtype.kind != "c":
            raise InputError(
                "the change is complex and the field is real: take its real part, or make the "
                "field complex"
            )
        if options.centered:  # a cast would round off what is left once a large mean has gone
            dtype = np.result_type(dtype, data.X.dtype)
        return cls(variables=variables, options=options, steps=len(field.time_axis), dtype=dtype)

    def at(self, steps: Array) -> "ChangeData":
        """Keep only some of the steps, as the field has done."""
        variables = self.variables
        if len(self) == self.steps:
            variables = [at_steps(variable, steps) for variable in variables]
        return replace(self, variables=variables, steps=len(steps))

    @property
    def is_lazy(self) -> bool:
        """Whether tasks read the values, or the field's gaps."""
        return super().is_lazy or (self.gaps is not None and self.gaps.is_lazy)

    @cached_property
    def X(self) -> Source:
        """The matrix of the points by the steps, which is missing wherever the field was."""
        dX = FieldData(variables=self.variables, options=self.options).X.astype(self.dtype)
        if len(self) < self.steps:
            dX = _repeated(dX, steps=self.steps)
        return self.gaps.imposed_on(dX) if self.gaps else dX


def variables_named(change: Any, x: Any) -> list[str] | None:
    """The variables of an input that a text such as "du,dv" names, or None if it is a path."""
    if (
        isinstance(change, list | tuple)
        and change
        and all(isinstance(each, str) for each in change)
    ):
        return list(change) if all(variables_named(each, x) for each in change) else None
    if not isinstance(change, str) or "://" in change or os.path.lexists(change):
        return None
    names = change.split(",")
    pieces = FieldInput.open(x, FieldOptions(variable=names[0])).pieces
    if all(any(piece.holds(name) for piece in pieces) for name in names):
        return names
    if not re.search(r"[./\\*?[]", change):
        raise InputError(
            f"{pieces[0].place} has no variable {change!r}, and there is no such file: as the "
            f"change, pass a field, a path, or one of {pieces[0].listing()}"
        )
    return None


def _open_for_members(change: Any, field: Field, options: FieldOptions) -> FieldData:
    """Open a change. That to an ensemble may have members too, or be one record for them all."""
    pool = field.time_axis.pool
    if pool is None:
        return _open(change, field, options)
    try:
        return _open(change, field, replace(options, members=pool.given))
    except InputError as as_ensemble:
        with suppress(InputError):
            data = _open(change, field, options)
            if data.first.time_dim != pool.dim:
                return data
        raise InputError(
            f"it must have the field's grid and times, with its members or without ({as_ensemble})"
        ) from None


def _open(change: Any, field: Field, options: FieldOptions) -> FieldData:
    data = open_on_grids(change, field, options=options, any_name=True)
    for variable, grid in zip(data.variables, field.grids, strict=True):
        if difference := variable.grid().difference(grid):
            raise InputError(f"it differs in {difference}. Convert it to match")
    return data


def _at_times_of(field: Field, variable: FieldVariable) -> FieldVariable:
    """A variable at the steps of a field: by their times or, if either has none, by position."""
    time_axis = field.time_axis
    wanted = time_axis.times
    if variable.steps == 1 and not variable.members and not (wanted and variable.times):
        return variable
    if time_axis.pool:
        indices = _indices_in_ensemble(variable, time_axis=time_axis, pool=time_axis.pool)
    else:
        indices = _indices_in_record(variable, wanted=wanted, steps=np.arange(len(time_axis)))
    if np.array_equal(indices, np.arange(variable.steps)):
        return variable
    if (np.diff(indices) > 0).all():
        return replace(at_steps(variable, indices), numbers=None)
    data = variable.array.array()[(slice(None),) * variable.axis + (indices,)]
    coordinates = {
        name: taken(each, variable.time_dim, indices)
        for name, each in variable.array.coordinates.items()
    }
    array = replace(variable.array, data=data, coordinates=coordinates, bounds={})
    return FieldVariable(array=array, axis=variable.axis)


def _indices_in_record(record: FieldVariable, *, wanted: Coordinate | None, steps: Array) -> Array:
    """Where a record has some times or, if either has none, the steps of some rising numbers."""
    times = record.times
    if wanted is None or times is None:
        if record.steps != steps[-1] + 1:
            raise InputError(
                f"it has {counted(record.steps, 'step')} against {steps[-1] + 1:,}: give it a step "
                "for each, or pass one map for them all"
            )
        return steps

    own = _in_units_of(times, wanted)
    if same_values(own.values, wanted.values):
        return np.arange(record.steps)
    indices = indices_of(wanted, among=own, name=record.time_dim)
    if indices is None:
        remedy = "give it the field's times"
        if record.steps == 1:
            remedy += ", or drop its time to take it for all steps"
        raise InputError(
            f"it has {_span(times)}, and the field has {_span(wanted)}, not all of which are among "
            f"them: {remedy}"
        )
    return indices


def _indices_in_ensemble(variable: FieldVariable, *, time_axis: TimeAxis, pool: Pool) -> Array:
    """Where a variable has each step of a pool. One without members serves for all of them."""
    members = variable.members
    record = members.record if members else variable
    (numbers, of_members, member), (steps, of_times, time) = pool.distinct()
    wanted = time_axis.times and taken(time_axis.times, time_axis.dim, of_times)
    indices: Array = _indices_in_record(record, wanted=wanted, steps=steps)[time]
    if members is None:
        return indices

    first_steps = np.arange(0, variable.steps, record.steps)
    own = taken(variable.array.coordinates[members.dim], variable.time_dim, first_steps)
    labels = taken(time_axis.coordinates[pool.dim], time_axis.dim, of_members)
    has_labels = members.dim in record.array.coordinates
    if has_labels and not same_values(own.values, labels.values):
        places = indices_of(labels, among=own, name=pool.dim)
    else:
        places = np.arange(len(numbers)) if len(first_steps) == len(numbers) else None
    if places is None:
        raise InputError(
            f"it has the members {own.values}, and the field has {labels.values}: give it those "
            f"or, for one change to them all, drop {pool.dim!r}"
        )
    return np.asarray(first_steps[places[member]] + indices)


def _in_units_of(times: Coordinate, wanted: Coordinate) -> Coordinate:
    if has_dates(wanted):
        times = as_counts(times, are_dates=True)
    try:
        return wanted._replace(values=in_units_of(times, wanted))
    except ValueError as error:
        raise InputError(
            f"it has {_span(times)}, and the field has {_span(wanted)}, which cannot be compared "
            f"({error}): give it the field's times"
        ) from None


def _span(times: Coordinate) -> str:
    count = len(times.values)
    return f"{counted(count, 'time')} from {times.text(0)} to {times.text(count - 1)}"


def _repeated(frame: Source, *, steps: int) -> Source:
    """A matrix of one step, as one that is the same at so many steps."""

    def tile(box: Box) -> Node:
        points, span = box
        return inline(np.repeat, frame.tile((points, slice(0, 1))), span.stop - span.start, 1)

    return replace(
        frame.plain(),
        edges=(frame.edges[0], (0, steps)),
        tile=tile,
        footprint=lambda size: frame.footprint(size) + size,
        divisible=tuple({*frame.divisible, 1}),
    )
