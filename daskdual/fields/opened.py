"""From an input to the dual matrix of its field: open it, survey it, and choose how it is read."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from daskdual.arrays.boxes import longest
from daskdual.dual import DualArray, with_field
from daskdual.engine.execution.executors import Executor, open_executor
from daskdual.engine.execution.graph import value
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.decoded_copy import DecodedCopy
from daskdual.engine.passes.each_tile import decode_whole
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.temporary import PortableArray, TemporaryDirectory, TemporarySpace
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import source_array
from daskdual.engine.sources.source import tile_bytes
from daskdual.errors import InputError
from daskdual.fields.field import Field, RowSample
from daskdual.fields.fingerprint import field_fingerprint
from daskdual.fields.grid import Grid
from daskdual.fields.options import FieldOptions
from daskdual.fields.preprocessing.copied import FieldCopy
from daskdual.fields.preprocessing.gaps import GapPlaces
from daskdual.fields.preprocessing.matrix import gets_copy
from daskdual.fields.preprocessing.preprocessor import Preprocessor, tile_sized_swaths
from daskdual.fields.preprocessing.survey import Faults, Findings, Survey
from daskdual.fields.preprocessing.time_functions import TimeFunctions
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.inputs import FieldInput
from daskdual.fields.reading.times import max_step_in
from daskdual.fields.reading.weights import is_by_variable, weighted_grid
from daskdual.fields.time_axis import TimeAxis
from daskdual.files.changes import Watch, watched
from daskdual.files.identity import Origin

log = logging.getLogger("daskdual")

SMALL_RECORDS = 0.25  # of a tile. Row records up to this size simply travel in the graphs.
CHANGED_SINCE_SURVEY = (
    "the field's files have changed since from_timeseries read them: call it again"
)


@dataclass(frozen=True, kw_only=True)
class OpenedField:
    """A field whose options, grids and times have been checked. Its values are not yet read.

    Attributes
    ----------
    data : FieldData
        The values.
    full_time_axis : TimeAxis
        All their steps. Under the forward scheme the last two are no columns.
    field : Field
        The model, as if no point were missing, with a preprocessor that is not yet fitted.
    """

    data: FieldData
    full_time_axis: TimeAxis
    field: Field

    @classmethod
    def open(cls, x: Any, options: FieldOptions) -> "OpenedField":
        """Open whatever `from_timeseries` takes."""
        source = FieldInput.open(x, options)
        data = FieldData.open(source, options)
        names = [variable.array.name for variable in data.variables]
        for option in (options.weights, options.mask):
            if is_by_variable(option) and (unknown := set(option) - set(names)):
                raise InputError(
                    f"{unknown.pop()!r} is not one of the variables {names}: correct it"
                )
        steps = data.time_axis()
        grids: list[Grid] = []
        for variable in data.variables:
            grids.append(weighted_grid(variable, source, options).apart_from(grids))
        return cls._of(data, steps=steps, grids=grids)

    @classmethod
    def _of(cls, data: FieldData, *, steps: TimeAxis, grids: Sequence[Grid]) -> "OpenedField":
        options = data.options
        preprocessor = Preprocessor(
            options=options.resolved(max_step=max_step_in(steps.unit, options.max_step)),
            grids=tuple(grids),
            functions=TimeFunctions.of(options, steps),
        )
        columns = steps.leading(len(steps) - options.steps_without_column)
        return cls(
            data=data,
            full_time_axis=steps,
            field=Field(preprocessor=preprocessor, time_axis=columns),
        )

    @property
    def inputs(self) -> list["OpenedField"]:
        """The fields that are surveyed for the matrix, which is this one alone."""
        return [self]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides the matrix, but for the values."""
        return field_fingerprint(self.field, self.data)

    @cached_property
    def survey(self) -> Survey:
        """The pass that must come before any other."""
        return self.field.preprocessor.survey(self.data.X, self.full_time_axis)

    def outline(self, scratch: Scratch | None = None) -> DualArray:
        """The lazy matrix as if no point were missing. It serves to plan, and cannot be read."""
        self._require_points(self.field.grids)
        X = self.data.X
        swaths = tile_sized_swaths(X)
        no_records = [value(None)] * (len(swaths) - 1)
        findings = Findings(swaths=swaths, valid=self.field.preprocessor.valid, records=no_records)

        def findings_for_workers(resources: Resources) -> Findings:
            if not self._gets_copy(TemporarySpace.of(scratch, resources)):
                return findings
            tiles = DecodedCopy(directory=Path(), dtype=X.dtype)
            return replace(findings, copy=FieldCopy(tiles=tiles, step_edges=X.edges[1]))

        return with_field(self._lazy_matrix(findings, findings_for_workers), self.field)

    def read(self, scratch: Scratch | None = None) -> tuple[DualArray, FieldData]:
        """Survey the field, and return its matrix with the steps that it is made of.

        What the survey writes goes to any `scratch`. A field with a fault may only have empty
        steps, and is then surveyed again without them.
        """
        with watched(self.data.X.origin) as watch:
            outcome = self.survey_once(scratch, watch)
            if isinstance(outcome, DualArray):
                return outcome, self.data
            if not self.field.options.fills_gaps and self.data.first.numbers is None:
                is_empty = self.data.are_empty(self.field.grids, np.arange(len(self.data)))
                if is_empty.any() and not is_empty.all():
                    data = self.data.without(is_empty)
                    return self._of(data, steps=data.time_axis(), grids=self.field.grids).read(
                        scratch
                    )
            raise self.data.fault_error(outcome.first_point, affected=outcome.point_count)

    def survey_once(self, scratch: Scratch | None, watch: Watch) -> DualArray | Faults:
        """Survey the field with all its steps, and return its matrix or else its faults."""
        with open_executor(self.data.is_lazy) as executor:
            if self.data.is_lazy:
                return self._survey_lazily(executor, scratch, watch)
            findings = self.survey.run(executor)
            if faults := findings.faults():
                return faults
            field = self._fitted_field(findings)
            parts = [part.tile(part.whole).compute() for part in self._parts(findings)]
        return with_field(DualArray(*parts), field.compute(scheduler="sync"))

    def _survey_lazily(
        self, executor: Executor, scratch: Scratch | None, watch: Watch
    ) -> DualArray | Faults:
        """Survey a lazy field, and keep a decoded copy and the row records where there is room."""
        X = self.data.X
        if scratch:
            scratch.create()
        space = TemporarySpace.of(scratch, executor.resources)

        copy = None
        if self._gets_copy(space):
            copy = TemporaryDirectory(space)
        records_directory = None
        records_bytes = self.survey.records_bytes
        if (
            not scratch
            and records_bytes > SMALL_RECORDS * tile_bytes()
            and space.fits(records_bytes)
        ):
            records_directory = TemporaryDirectory(space)
        with ExitStack() as cleanup:
            survey = self._survey_that_decodes_once(executor, space, cleanup)
            findings = survey.run(
                executor,
                scratch=scratch or records_directory,
                copy=DecodedCopy(directory=copy.path, dtype=X.dtype) if copy else None,
            )
        if faults := findings.faults():
            return faults
        # The directories are removed once nothing refers to them, so the findings must.
        findings = replace(findings, directories=(copy, records_directory))
        require_same = partial(watch.require_as_noted, CHANGED_SINCE_SURVEY, InputError)

        # The matrix's own Dask graph may run on other machines, which see neither directory.
        portable = replace(findings, copy=None, directories=())
        if records_directory:
            records = [value(PortableArray(node, records_directory)) for node in findings.records]
            portable = replace(portable, records=records)

        def findings_for_workers(resources: Resources) -> Findings:
            # A decomposition takes no append on trust.
            if watch.trusts_appends and watch.has_partial_chunks:
                strict = replace(watch, trusts_appends=False)
                strict.require_as_noted(CHANGED_SINCE_SURVEY, InputError)
            if not (space.shared or resources.one_host):
                return portable
            return findings if findings.has_whole_copy() else replace(findings, copy=None)

        field = self._fitted_field(portable)
        return with_field(self._lazy_matrix(portable, findings_for_workers, require_same), field)

    def _survey_that_decodes_once(
        self, executor: Executor, space: TemporarySpace, cleanup: ExitStack
    ) -> Survey:
        """Swaths that cut through chunks would each decode them. If so, decode the field first."""
        X = self.data.X
        if longest(self.survey.swaths(executor.resources)) >= X.granularity(0):
            return self.survey
        if self._gets_copy(space, beside=X.nbytes):  # which the survey's own copy takes
            directory = cleanup.enter_context(TemporaryDirectory(space))
            return replace(self.survey, X=decode_whole(X, directory))
        if X.slow_to_read or X.computed:
            log.warning("without a decoded copy, each chunk is decoded many times")
        return self.survey

    def _gets_copy(self, space: TemporarySpace, beside: int = 0) -> bool:
        fills_gaps = self.field.options.fills_gaps
        return gets_copy(self.data.X, fills_gaps=fills_gaps, space=space, beside=beside)

    def _parts(self, findings: Findings, *premises: Callable[[], None]) -> list[BlockMatrix]:
        """A_s and any A_i, to be read as some findings say."""
        matrix = self.field.preprocessor.apply_to_surveyed(self.survey, findings)

        def origin(part: str) -> Origin:
            selection = tokenize(self.fingerprint, findings.valid, part)
            return Origin.joined([self.data.X.origin()], selection)._replace(premises=premises)

        parts = {"standard": matrix.values()}
        if self.field.infinitesimal == "time":
            stencil = self.full_time_axis.stencil(self.field.options.scheme)
            parts["infinitesimal"] = matrix.derivative(stencil)
        return [replace(part, origin=partial(origin, name)) for name, part in parts.items()]

    def _lazy_matrix(
        self,
        portable: Findings,
        findings_for_workers: Callable[[Resources], Findings],
        *premises: Callable[[], None],
    ) -> DualArray:
        """The dual matrix as Dask arrays, which can be read in two ways.

        Their own graphs may run on any machine, so those use the `portable` findings, which name
        no local file. A job knows its workers, and asks for the findings that suit them.
        Both ways check the `premises` first.
        """
        latest: list[tuple[Resources, Findings]] = []

        def part_for(index: int, resources: Resources) -> BlockMatrix:
            # Both parts of a job ask with the same object, and the answer takes a listing.
            findings = next((found for asked, found in latest if asked is resources), None)
            if findings is None:
                findings = findings_for_workers(resources)
                latest[:] = [(resources, findings)]
            return self._parts(findings, *premises)[index]

        arrays = [
            source_array(
                replace(part, for_workers=partial(part_for, index)),
                name=("field", "derivative")[index],
                checks=premises,
            )
            for index, part in enumerate(self._parts(portable, *premises))
        ]
        return DualArray(*arrays)

    def _fitted_field(self, findings: Findings) -> Field:
        """The model with all that the survey has found."""
        summaries = findings.summaries
        self._require_points(self.field.preprocessor.grids_with(findings.valid))
        if self.field.options.anomalies == "run" and not self.full_time_axis.breaks:
            log.warning(
                "anomalies by run need breaks, and the field has none: %s max_step to mark them",
                "lower" if self.field.options.max_step else "pass",
            )
        if faint := sum(summary.faint_count for summary in summaries):
            log.warning(
                "at %d of the points the field varies only in the last bits of single precision: "
                "if that is rounding, standardize has inflated it, so mask them",
                faint,
            )
        filled = sum(summary.filled_count for summary in summaries)
        return replace(
            self.field,
            preprocessor=self.field.preprocessor.fitted(self.survey, findings),
            sample=self._sample(findings),
            filled=filled,
            gaps=GapPlaces.of(self.data.X, is_lazy=self.data.is_lazy) if filled else None,
        )

    def _sample(self, findings: Findings) -> RowSample | None:
        swaths = zip(findings.swath_rows, findings.summaries, strict=False)
        rows = np.concatenate([first_row + summary.sampled_rows for first_row, summary in swaths])
        if not len(rows):
            return None
        values = np.vstack([summary.sampled_values for summary in findings.summaries])
        return RowSample(rows=rows, values=values[:, : len(self.field.time_axis)])

    def _require_points(self, grids: Sequence[Grid]) -> None:
        for grid in grids:
            if not grid.valid.any():
                of_variable = f" of {grid.name}" if len(grids) > 1 else ""
                if self.data.noun != FieldData.noun:
                    of_variable += f" of {self.data.noun}"
                or_constant = ", is constant" if self.field.options.standardize else ""
                when = "all times"
                remedy = "check the variable"
                if self.field.options.fills_gaps:
                    when = "more than half of the times"
                    remedy += ', or pass gaps="error", which leaves out steps that are wholly empty'
                raise InputError(
                    f"every point{of_variable} is missing at {when}{or_constant}, or has "
                    f"weight 0 or lies outside the mask: {remedy}"
                )
