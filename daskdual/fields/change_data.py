"""The user's change to a field, matched to the field's variables, points and steps."""

import os
import re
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
from daskdual.fields.preprocessing.gaps import GapPlaces
from daskdual.fields.reading.alignment import indices_of
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.empty_steps import at_steps
from daskdual.fields.reading.inputs import FieldInput
from daskdual.fields.reading.text_dates import as_counts
from daskdual.fields.reading.variable import FieldVariable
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
        The dtype of the field's matrix.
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
            data = open_on_grids(change, field, options=options, any_name=True)
            for variable, grid in zip(data.variables, field.grids, strict=True):
                if difference := variable.grid().difference(grid):
                    raise InputError(f"it differs in {difference}. Convert it to match")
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


def _at_times_of(field: Field, variable: FieldVariable) -> FieldVariable:
    """A variable at the steps of a field: by their times or, if either has none, by position."""
    wanted = field.time_axis.times
    times = variable.times
    steps = len(field.time_axis)
    if wanted is None or times is None:
        if variable.steps not in (1, steps):
            raise InputError(
                f"it has {counted(variable.steps, 'step')} against {steps:,}: give it a step for "
                "each, or pass one map for them all"
            )
        return variable

    own = _in_units_of(times, wanted)
    if same_values(own.values, wanted.values):
        return variable
    indices = indices_of(wanted, among=own, name=field.time_axis.dim)
    if indices is None:
        remedy = "give it the field's times"
        if variable.steps == 1:
            remedy += ", or drop its time to take it for all steps"
        raise InputError(
            f"it has {_span(times)}, and the field has {_span(wanted)}, not all of which are among "
            f"them: {remedy}"
        )
    if (np.diff(indices) > 0).all():
        return replace(at_steps(variable, indices), numbers=None)
    data = variable.array.array()[(slice(None),) * variable.axis + (indices,)]
    coordinates = {**variable.grid().coordinates, variable.time_dim: wanted}
    array = replace(variable.array, data=data, coordinates=coordinates, bounds={})
    return FieldVariable(array=array, axis=variable.axis)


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
