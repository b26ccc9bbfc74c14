"""A_i as the derivative of a field's matrix along the user's own change dX.

All that is done to a field is linear but for standardising. So the change is read as an ordinary
field on the rows of the first, and only the deviations need a correction.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.base import tokenize

from daskdual.arrays.limits import require_client_room
from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray, with_field
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.sources.dask_arrays import block_matrices, needs_scheduler, source_array
from daskdual.engine.sources.source import origin_of
from daskdual.errors import InputError, warn
from daskdual.fields.change_data import ChangeData, variables_named
from daskdual.fields.field import Field, field_of
from daskdual.fields.opened import OpenedField
from daskdual.fields.options import FieldOptions
from daskdual.fields.preprocessing.gaps import GapPlaces
from daskdual.fields.preprocessing.preprocessor import Preprocessor
from daskdual.fields.preprocessing.standardized import regression_slopes, standardized_change
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.inputs import located
from daskdual.files.changes import watched
from daskdual.text.words import counted

BYTES_PER_ROW = 48  # that the client holds to standardise a change: scales, rates, and their copies


@dataclass(frozen=True, kw_only=True)
class ChangedField:
    """A field and a change to it, which fit one another. Their values are not yet read."""

    base: OpenedField
    change: ChangeData

    @classmethod
    def open(
        cls, x: Any, change: Any, options: FieldOptions, storage_options: Any = None
    ) -> "ChangedField":
        """Open a field and its change, which may also be the names of variables beside it."""
        base = OpenedField.open(x, options)
        names = variables_named(change, x)
        given = x if names else located(change, storage_options)
        data = ChangeData.matching(given, base.field, dtype=base.data.X.dtype, names=names)
        return cls(base=base, change=data)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides the matrix, but for the values."""
        labels = [(each.array.name, dict(each.array.coordinates)) for each in self.change.variables]
        return str(tokenize(self.base.fingerprint, labels))

    @property
    def inputs(self) -> list[OpenedField]:
        """The fields that are surveyed for the matrix. The change counts as one."""
        return [self.base, _as_field(self.change, self.base.field)]

    def outline(self, scratch: Scratch | None = None) -> DualArray:
        """The lazy matrix as if no point were missing. It serves to plan, and cannot be read."""
        A_s, A_i = (each.outline(scratch).standard for each in self.inputs)
        A_i = A_i.astype(A_s.dtype)
        if self.base.field.options.standardize:
            unknown = np.empty((0, 1))
            A_i = _standardized(A_s, A_i, scales=unknown, rates=unknown)
        return with_field(DualArray(A_s, A_i), self.base.field)

    def read(self, scratch: Scratch | None = None) -> tuple[DualArray, FieldData]:
        """Survey the field and then the change. Return the matrix, and the steps of the field."""
        A, data = self.base.read(scratch)
        field = field_of(A)
        assert field is not None
        kept = data.first.numbers
        change = self.change if kept is None else self.change.at(kept)
        return _along(replace(change, gaps=field.gaps), A.standard, field, scratch), data


def along_later_change(change: Any, A_s: Part, field: Field, gaps: GapPlaces | None) -> DualArray:
    """The dual matrix of a field that was read earlier, along a change that comes only now."""
    is_fitted = field.options.centered or field.options.standardize
    if field.preprocessor.sliced and (is_fitted or field.filled):
        lost = "was cut from a longer record, whose preparation the change moves"
    elif field.filled and not (gaps and gaps.flags.shape[1] == len(field.time_axis)):
        lost = "had gaps, and this matrix does not say where"
    else:
        data = ChangeData.matching(change, field, dtype=A_s.dtype)
        return _along(replace(data, gaps=gaps), A_s, field)
    raise InputError(
        f"the field {lost}: build the matrix again with from_timeseries(x, infinitesimal=change), "
        "and pass that as the direction"
    )


def _along(
    change: ChangeData, A_s: Part, field: Field, scratch: Scratch | None = None
) -> DualArray:
    """The dual matrix of a field whose A_s is known, along a change to its values."""
    preprocessor = field.preprocessor
    A_i = _prepared(change, field, scratch).astype(A_s.dtype, copy=False)
    rates = None
    if preprocessor.deviations is not None:
        require_client_room(len(A_i), "standardised points", BYTES_PER_ROW)
        _warn_of_waking_constants(change, field)
        scales = preprocessor.factor / np.asarray(preprocessor.deviations)
        slopes = regression_slopes(*block_matrices(A_s, A_i), lazy=needs_scheduler(A_s, A_i))
        rates = scales * slopes[:, None]
        A_i = _standardized(A_s, A_i, scales=scales, rates=rates)
    elif preprocessor.factor != 1:
        A_i = A_i * preprocessor.factor
    field = replace(field, preprocessor=replace(preprocessor, deviation_rates=rates))
    return with_field(DualArray(A_s, A_i), field.with_infinitesimal("change"))


def _as_field(change: ChangeData, field: Field) -> OpenedField:
    """A change as an ordinary field, with the rows, the weights and the functions of another."""
    preprocessor = Preprocessor(
        options=replace(change.options, standardize=False),
        grids=field.grids,
        functions=field.preprocessor.functions,
    )
    return OpenedField(
        data=change,
        full_time_axis=field.time_axis,
        field=Field(preprocessor=preprocessor, time_axis=field.time_axis),
    )


def _prepared(change: ChangeData, field: Field, scratch: Scratch | None) -> Part:
    """Survey a change, and return it filled, weighted and without its fit, on a field's rows."""
    with watched(change.X.origin) as watch:
        outcome = _as_field(change, field).survey_once(scratch, watch)
        if isinstance(outcome, DualArray):
            own = field_of(outcome)
            assert own is not None
            lacking = np.flatnonzero(field.preprocessor.valid & ~own.preprocessor.valid)
            if not len(lacking):
                return outcome.standard
            point = int(lacking[0])
            count = len(lacking)
        else:
            point, count = outcome
        remedy = "The field has a row there: give the change values, such as 0, or mask the points"
        raise change.fault_error(point, affected=count, new_from=0, for_gap=remedy)


def _standardized(A_s: Part, C: Part, *, scales: Array, rates: Array) -> Part:
    parts = block_matrices(A_s, C)
    A_i = standardized_change(*parts, scales=scales, rates=rates)
    if not needs_scheduler(A_s, C):
        return np.asarray(A_i.tile(A_i.whole).compute())
    return source_array(A_i, name="change", checks=origin_of(*parts).premises)


def _warn_of_waking_constants(change: ChangeData, field: Field) -> None:
    """Read a change at the points that standardising has left out, and warn if it varies there."""
    preprocessor = field.preprocessor
    if preprocessor.constants is None:
        return
    is_constant = np.zeros(len(preprocessor.valid), bool)
    is_constant[preprocessor.constants.points] = True
    at_constants = replace(preprocessor, grids=preprocessor.grids_with(is_constant))
    with open_executor(change.is_lazy) as executor:
        varying = at_constants.survey(change.X, field.time_axis).run(executor).valid
    if varying.any():
        variable, point = change.variable_of(int(varying.argmax()))
        warn(
            f"the change varies at {counted(int(varying.sum()), 'point')} where the field is "
            f"constant, such as {variable.describe_place(step=0, point=point)}. Standardising "
            "would give each its full variance at once, which has no derivative. The ε parts are "
            "those of the study without them: mask them, or leave out standardize",
            UserWarning,
        )
