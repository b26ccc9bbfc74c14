"""L and P of A_s = L X P: fitted to a field, applied to any of its steps, and inverted."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from daskdual.arrays.boxes import Box, Edges, spans
from daskdual.arrays.parts import Array, Part
from daskdual.engine.execution.graph import Node, inline, task, value
from daskdual.engine.sources.dask_arrays import as_dask, sources_of
from daskdual.engine.sources.source import Source, tile_bytes
from daskdual.errors import InputError
from daskdual.fields.grid import Grid
from daskdual.fields.options import FieldOptions
from daskdual.fields.preprocessing.gaps import GapFiller
from daskdual.fields.preprocessing.matrix import PreprocessedMatrix
from daskdual.fields.preprocessing.moments import RowMoments, with_batch
from daskdual.fields.preprocessing.regression import Regression
from daskdual.fields.preprocessing.scaling import PointWeights, row_scales
from daskdual.fields.preprocessing.survey import Findings, Survey
from daskdual.fields.preprocessing.time_functions import TimeFunctions
from daskdual.fields.time_axis import TimeAxis

# A point that lacks more of its steps would be mostly invented, and is left out.
MAX_MISSING_FRACTION = 0.5


class ConstantPoints(NamedTuple):
    """The points that standardising has left out, because their fit is all there is to them."""

    points: Array  # their numbers, counted through all the variables
    coefficients: Array  # as points × functions

    def within(self, span: slice) -> "ConstantPoints":
        """Select the constant points in a range of points, and number them from its start."""
        inside = slice(*np.searchsorted(self.points, [span.start, span.stop]))
        return ConstantPoints(self.points[inside] - span.start, self.coefficients[inside])


@dataclass(frozen=True, kw_only=True, eq=False)
class Preprocessor:
    """The way from a field's values X to A_s, and back.

    `survey` and `fitted` fit it, `apply` takes steps of the field to columns of A_s, and `invert`
    takes columns back. What it holds for each row is lazy if the field is.

    Attributes
    ----------
    options : FieldOptions
        What is to be done.
    grids : tuple of Grid
        For each variable, the points that are rows, and their weights.
    functions : TimeFunctions
        What is fitted to each point.
    coefficients : array or None
        That fit, as rows × functions, if it is taken off. Format 1 did not keep it.
    deviations : array or None
        What each row is divided by, as rows × 1, if the field is standardised.
    deviation_rates : array or None
        If A_i is a change to a standardised field: dσ/σ of each deviation σ, as rows × 1.
    moments : RowMoments or None
        Those of the prepared rows. A slice in time has none, nor have most older results.
    constants : ConstantPoints or None
        The points without a deviation to divide by, if there are any. Format 2 did not keep them.
    factor : float
        What the user has multiplied the matrix by.
    sliced : bool
        Whether the matrix is a slice in time of the one that all this was fitted to.
    skips_steps : bool
        Whether that slice leaves steps out between its first column and its last.
    """

    options: FieldOptions
    grids: tuple[Grid, ...]
    functions: TimeFunctions = field(default_factory=TimeFunctions)
    coefficients: Part | None = None
    deviations: Part | None = None
    deviation_rates: Part | None = None
    moments: RowMoments | None = None
    constants: ConstantPoints | None = None
    factor: float = 1.0
    sliced: bool = False
    skips_steps: bool = False

    @property
    def valid(self) -> Array:
        """For each point of all the variables, whether it is a row."""
        return np.concatenate([grid.valid.ravel() for grid in self.grids])

    @property
    def refits_on_update(self) -> bool:
        """Whether a fit is taken off that was made to the matrix's own columns.

        Such a fit is made again as steps are added. That of a slice stays as it is.
        """
        return self.options.centered and not self.sliced

    @property
    def is_lazy(self) -> bool:
        """Whether tasks compute what it holds for each row."""
        return isinstance(self.coefficients, da.Array) or isinstance(self.deviations, da.Array)

    # Fitting

    def survey(self, X: Source, time_axis: TimeAxis) -> Survey:
        """Set up the pass that fits L and P to the values X, at all the steps of a field."""
        column_count = len(time_axis) - self.options.steps_without_column
        gap_filler = None
        if self.options.fills_gaps:
            gap_filler = GapFiller(
                times=time_axis.elapsed,
                max_missing_fraction=MAX_MISSING_FRACTION,
                member_starts=time_axis.member_starts,
            )
        return Survey(
            X=X,
            regression=self._regression(time_axis, column_count=column_count, dtype=X.dtype),
            weights=PointWeights.of(self.grids),
            gap_filler=gap_filler,
        )

    def fitted(self, survey: Survey, findings: Findings) -> "Preprocessor":
        """Take over what a survey has found."""
        fit = _from_records("coefficients", survey.regression, findings)
        deviations = _from_records("deviation", survey.regression, findings)
        swaths = list(zip(findings.swaths, findings.summaries, strict=False))
        constants = ConstantPoints(
            points=np.concatenate([start + swath.constant_points for start, swath in swaths]),
            coefficients=np.vstack([swath.constant_fit for _, swath in swaths]),
        )
        grids = [
            replace(
                found, missing=self._missing(grid, found, constants.within(self.points_of(grid)))
            )
            for grid, found in zip(self.grids, self.grids_with(findings.valid), strict=True)
        ]
        return replace(
            self,
            grids=tuple(grids),
            coefficients=fit if self.options.centered else None,
            deviations=deviations if self.options.standardize else None,
            moments=RowMoments(spreads=deviations, means=None if self.options.centered else fit),
            constants=constants if len(constants.points) else None,
        )

    def _missing(self, wanted: Grid, found: Grid, constants: ConstantPoints) -> Array | None:
        """The points that the user wanted, and that have no row for want of any value."""
        if self.options.fills_gaps:  # which also leaves out points that have some
            return None
        missing: Array = wanted.valid & ~found.valid
        if wanted.weights is not None:
            missing &= wanted.weights > 0
        missing.flat[constants.points] = False
        return missing if missing.any() else None

    def points_of(self, grid: Grid) -> slice:
        """The points of one variable, among those of all."""
        start = sum(earlier.size for earlier in self.grids[: self.grids.index(grid)])
        return slice(start, start + grid.size)

    def grids_with(self, valid: Array) -> tuple[Grid, ...]:
        """The grids with other rows, which are given as a flag for each point of them all."""
        ends = np.cumsum([grid.size for grid in self.grids])
        return tuple(
            replace(grid, valid=flags.reshape(grid.shape))
            for grid, flags in zip(self.grids, np.split(valid, ends[:-1]), strict=True)
        )

    def refitted(self, change: Part) -> "Preprocessor":
        """Add a change to the coefficients, given as rows × functions in the units of A_s."""
        coefficients = self.require_coefficients()
        new_functions = change.shape[1] - coefficients.shape[1]
        coefficients = np.pad(coefficients, ((0, 0), (0, new_functions)))
        coefficients = coefficients + self.unscale_all(change)
        if isinstance(coefficients, da.Array):
            coefficients = coefficients.rechunk({1: -1}).persist()
        return replace(self, coefficients=coefficients)

    def with_columns(
        self, batch: Part, *, counts: tuple[int, int], change: Part, functions: Array
    ) -> "Preprocessor":
        """Let the moments follow a batch of new columns, as `with_batch` in the units of A_s."""
        if self.moments is None:
            return self
        moments = with_batch(
            self.moments,
            self.unscale_all(batch),
            counts=counts,
            change=self.unscale_all(change),
            functions=functions,
        )
        return replace(self, moments=RowMoments(*dask.persist(*moments)))

    def for_slice(self, time_axis: TimeAxis, columns: Array) -> "Preprocessor":
        """Keep the fit for some columns, whose elapsed times count from the first of them."""
        return replace(
            self,
            functions=self.functions.counted_from(time_axis, step=int(columns[0])),
            moments=None,
            sliced=True,
            skips_steps=self.skips_steps or bool((np.diff(columns) > 1).any()),
        )

    # Applying

    def apply_to_surveyed(self, survey: Survey, findings: Findings) -> PreprocessedMatrix:
        """L X P for the steps that were surveyed, from the records of the survey itself."""
        X = survey.X
        if survey.gap_filler:
            X = survey.gap_filler.filled_source(X, findings.swaths)
        return PreprocessedMatrix(X=X, regression=survey.regression, findings=findings)

    def apply(self, X: Source, time_axis: TimeAxis) -> Source:
        """L X P for any steps of the field, whose values and times are given."""
        if self.coefficients is not None and self.coefficients.dtype.kind == "c":
            X = X.astype(np.result_type(X.dtype, np.complex64))
        regression = self._regression(time_axis, column_count=len(time_axis), dtype=X.dtype)
        findings = self._stored_findings(regression, swaths=tile_sized_swaths(X))
        return PreprocessedMatrix(X=X, regression=regression, findings=findings).values()

    def _regression(
        self, time_axis: TimeAxis, column_count: int, dtype: np.dtype[Any]
    ) -> Regression:
        functions = self.functions.at(time_axis)
        return Regression(
            functions=functions,
            estimators=Regression.estimators_for(functions, column_count),
            column_count=column_count,
            centered=self.options.centered,
            standardized=self.options.standardize,
            dtype=dtype,
        )

    def _stored_findings(self, regression: Regression, swaths: Edges) -> Findings:
        """Findings whose records are made from the coefficients and deviations that are kept."""
        findings = Findings(swaths=swaths, valid=self.valid, records=[])
        shared = value((regression, PointWeights.of(self.grids), self.factor))
        sources = [
            None if array is None else sources_of(array)[0]
            for array in (self.coefficients, self.deviations)
        ]
        for points, rows in zip(spans(swaths), spans(findings.swath_rows), strict=True):
            tiles = [_whole_rows(source, rows) for source in sources]
            findings.records.append(
                task(_to_records, shared, points, findings.valid[points], tiles)
            )
        return findings

    # Inverting

    def invert(self, columns: Part, grid: Grid, time_axis: TimeAxis) -> Part:
        """From columns of A_s at some times to the values of one variable, as rows × steps."""
        values = self.unscale(columns, grid)
        if not self.options.centered:
            return values
        coefficients = da.asarray(self.require_coefficients())[self.rows_of(grid)]
        return values + (coefficients @ self.functions.at(time_axis).T).astype(columns.dtype)

    def unscale(self, columns: Part, grid: Grid) -> Part:
        """Undo L alone: take one variable's rows of some columns to the variable's own units."""
        rows = self.rows_of(grid)
        scales = row_scales(
            weights=None if grid.weights is None else grid.weights[grid.valid][:, None],
            deviations=None if self.deviations is None else self.deviations[rows],
            factor=self.factor,
        )
        if isinstance(scales, float):
            return columns[rows] if scales == 1 else columns[rows] / scales
        inverse = (1 / scales).astype(columns.real.dtype)
        if isinstance(columns, np.ndarray):
            inverse = np.asarray(inverse)  # what is in memory stays there
        return columns[rows] * inverse

    def unscale_all(self, columns: Part) -> Part:
        """Undo L for the rows of all the variables."""
        return np.concatenate([self.unscale(columns, grid) for grid in self.grids])

    def rows_of(self, grid: Grid) -> slice:
        """The rows of one variable, among those of all."""
        start = sum(earlier.row_count for earlier in self.grids[: self.grids.index(grid)])
        return slice(start, start + grid.row_count)

    def require_coefficients(self) -> Part:
        """The coefficients of a centred field, or an error if its result did not keep them."""
        if self.coefficients is None:
            raise InputError(
                "this result is of format 1, which did not keep the means that were taken off: "
                "compute it afresh"
            )
        return self.coefficients

    def compute(self, **options: Any) -> "Preprocessor":
        """Bring what is held for each row into memory. Options go to Dask."""
        coefficients, deviations, rates, *moments = dask.compute(
            self.coefficients,
            self.deviations,
            self.deviation_rates,
            *(self.moments or ()),
            **options,
        )
        known = RowMoments(*moments) if moments else None
        return replace(
            self,
            coefficients=coefficients,
            deviations=deviations,
            deviation_rates=rates,
            moments=known,
        )

    def describe(self) -> list[str]:
        """What is done to every variable, in a few words for each step."""
        notes = []
        if self.options.anomalies:
            notes.append(f"anomalies by {self.options.anomalies}")
        elif self.options.centered:
            notes.append("centred")
        if self.options.detrend:
            notes.append("detrended")
        if self.options.standardize:
            notes.append("standardised")
        if self.sliced:
            notes.append("cut from a longer record")
        if self.factor != 1:
            notes.append(f"multiplied by {self.factor:g}")
        return notes


def tile_sized_swaths(X: Source) -> Edges:
    """Divide the points into swaths whose values at all steps make about one tile."""
    return X.split(0, max(1, tile_bytes() // X.dtype.itemsize // X.shape[1]))


def _from_records(name: str, regression: Regression, findings: Findings) -> Part:
    """One entry of all the row records, as a lazy matrix with a row for each."""
    example = regression.blank_records(1)[name].reshape(1, -1)
    # A swath without rows starts where the next one does, which then takes its place here.
    records_by_first_row = dict(zip(findings.swath_rows, findings.records, strict=False))
    edges = tuple(sorted(set(findings.swath_rows))), (0, example.shape[1])

    def tile(box: Box) -> Node:
        return inline(_entry_of_records, records_by_first_row[box[0].start], name)

    return as_dask(tile, edges, dtype=example.dtype, name=name)


def _entry_of_records(records: Array, name: str) -> Array:
    values = np.asarray(records)[name]
    return np.ascontiguousarray(values.reshape(len(values), -1))


def _whole_rows(source: Source | None, rows: slice) -> Node | None:
    if source is None or rows.start == rows.stop:
        return None
    return source.tile((rows, slice(0, source.shape[1])))


def _to_records(
    shared: tuple[Regression, PointWeights | None, float],
    points: slice,
    valid: Array,
    tiles: list[Array | None],
) -> Array:
    """The row records of a swath, from its rows of the coefficients and of the deviations."""
    regression, weights, factor = shared
    coefficients, deviations = tiles
    records = regression.blank_records(int(valid.sum()))
    records["point"] = np.flatnonzero(valid)
    records["scale"] = row_scales(
        weights=weights[points][valid] if weights else None,
        deviations=None if deviations is None else deviations[:, 0],
        factor=factor,
    )
    if coefficients is not None:  # the functions of groups that are new have none yet
        records["coefficients"][:, : coefficients.shape[1]] = coefficients
    return records
