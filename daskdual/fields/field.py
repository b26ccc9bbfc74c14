"""The model of a field, which its matrix carries, and so does every decomposition of that."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray, table_of
from daskdual.dual.frames import is_numbering
from daskdual.dual.labels import as_index, axis_labels
from daskdual.errors import InputError
from daskdual.fields.advice import field_notes
from daskdual.fields.grid import Grid, without_repeats
from daskdual.fields.options import FieldOptions, Infinitesimal
from daskdual.fields.preprocessing.gaps import GapPlaces
from daskdual.fields.preprocessing.preprocessor import Preprocessor
from daskdual.fields.signs import sign_weights
from daskdual.fields.time_axis import TimeAxis
from daskdual.result import DualSVD
from daskdual.text.words import counted


class RowSample(NamedTuple):
    """A few rows of A_s, drawn at random. They show the spectrum of what a rank leaves out."""

    rows: Array  # their numbers
    values: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """What the rows and the columns of a space × time matrix stand for, and what was done to them.

    It holds none of the field's values but for a small sample.

    Attributes
    ----------
    preprocessor : Preprocessor
        The way from the values X to A_s and back, with the options and each variable's grid.
    time_axis : TimeAxis
        The steps that are columns of the matrix.
    sample : RowSample or None
        A result that was stored in format 1, the oldest, has none.
    filled : int
        How many missing values were interpolated.
    gaps : GapPlaces or None
        Where those were. Only the process that has read the field knows that.
    """

    preprocessor: Preprocessor
    time_axis: TimeAxis
    sample: RowSample | None = None
    filled: int = 0
    gaps: GapPlaces | None = None

    @classmethod
    def stand_in(cls, rows: int) -> "Field":
        """A field for a matrix that has none, so that its rows can be drawn as points on a line."""
        line = Grid(dims=("row",), valid=np.ones(rows, bool))
        return cls(
            preprocessor=Preprocessor(options=FieldOptions(), grids=(line,)),
            time_axis=TimeAxis(dim="column", elapsed=np.empty(0)),
        )

    @property
    def options(self) -> FieldOptions:
        """The options under which the field was read, and further steps of it must be."""
        return self.preprocessor.options

    @property
    def grids(self) -> tuple[Grid, ...]:
        """The grid of each variable. The rows of each lie under those of the one before."""
        return self.preprocessor.grids

    @property
    def infinitesimal(self) -> Infinitesimal:
        """What A_i stands for: "time", "change", or None if there is no A_i.

        Only the time derivative has waves, a scheme, and a unit of time.
        """
        return self.options.infinitesimal

    @property
    def time_unit(self) -> str | None:
        """The unit of time of the derivative, if A_i is that and the unit is known."""
        return self.time_axis.unit if self.infinitesimal == "time" else None

    @property
    def is_centered(self) -> bool:
        """Whether each point's mean was taken off."""
        return self.options.centered

    @property
    def why_no_waves(self) -> str | None:
        """What keeps waves from being sought in the field, with the remedy, if anything does."""
        if self.infinitesimal != "time":
            has = "a change of your own as its A_i" if self.infinitesimal else "no A_i"
            return (
                f"waves need the time derivative, and this field has {has}: decompose it without "
                '--ordinary or --infinitesimal (with infinitesimal="time" in Python)'
            )
        if self.time_axis.member_starts:
            return (
                "waves need one record, and a wave's phase does not go on from one member of an "
                "ensemble to the next: decompose one member at a time"
            )
        return None

    @property
    def removed_rank(self) -> int:
        """How many directions in time A_s lacks, because they were taken off every point."""
        if not self.preprocessor.refits_on_update:
            return 0
        return int(np.linalg.matrix_rank(self.time_functions()))

    @property
    def singular_units(self) -> str | None:
        """The units of the singular values, or None if they have no single one."""
        first = self.grids[0]
        if self.options.standardize or self.preprocessor.factor != 1:
            return None
        if any(grid.units != first.units for grid in self.grids):
            return None
        # Weights up to 1, such as cosines, are pure numbers. Larger ones, such as areas, are not.
        if first.units and first.weights is not None and without_repeats(first.weights).max() > 1:
            return f"{first.units} √weight"
        return first.units

    def highest_rank(self, shape: tuple[int, ...]) -> int:
        """The most modes that an A_s of a shape can have, after what was taken off each point."""
        m, n = shape
        return min(m, max(n - self.removed_rank, 1))

    def time_functions(self) -> Array:
        """The functions of time that are fitted to each point, as columns × functions."""
        return self.preprocessor.functions.at(self.time_axis)

    def sign_weights(self) -> Array:
        """How much each row counts in the sign of a mode. A negative multiple turns the maps."""
        weights = sign_weights(self.grids)
        return weights if self.preprocessor.factor > 0 else -weights

    def difference_in_rows(self, other: "Field") -> str | None:
        """The first way in which the rows of another field are other points, in words, if any."""
        if len(self.grids) != len(other.grids):
            return "its number of variables"
        for own, grid in zip(self.grids, other.grids, strict=True):
            if difference := replace(grid, units=None, levels={}).difference(own):
                return difference
            if not np.array_equal(own.valid, grid.valid):
                return "the points that are left out"
        return None

    def labels_for(self, b: DualArray) -> Array | None:
        """The labels of the rows, if the points lie along one dimension, to match those of b by."""
        other = field_of(b)
        if other and (difference := self.difference_in_rows(other)):
            raise InputError(
                f"b is on another grid than the result: it differs in {difference}. Convert it to "
                "match"
            )
        rows = axis_labels(b)[0] if b.ndim else None
        if rows is None or is_numbering(as_index(rows)):
            return None
        grid, *others = self.grids
        if others or len(grid.dims) > 1 or grid.dims[0] not in grid.coordinates:
            raise InputError(
                "the rows of b have labels, which those of this field lack: pass a matrix from "
                "from_timeseries, or a plain array with the valid points in C order"
            )
        return np.asarray(grid.coordinates[grid.dims[0]].values[grid.valid])

    def grid(self, variable: str | None = None) -> Grid:
        """The grid of the variable with a name, or by default of the first one."""
        by_name = {grid.name: grid for grid in self.grids}
        if variable is None:
            return self.grids[0]
        if variable not in by_name:
            raise InputError(f"variable must be one of {list(by_name)}, but is {variable!r}")
        return by_name[variable]

    def to_maps(self, columns: Part, grid: Grid) -> Part:
        """Lay columns like those of A_s or of U out as maps of one variable, in its own units."""
        return grid.to_maps(self.preprocessor.unscale(columns, grid))

    def free_name(self, name: str) -> str:
        """Add underscores to a name, until no dimension or coordinate of the field has it."""
        taken = {self.time_axis.dim, *self.time_axis.coordinates}
        for grid in self.grids:
            taken.update(grid.dims, grid.coordinates, grid.scalars)
        while name in taken:
            name += "_"
        return name

    def compute(self, **options: Any) -> "Field":
        """Bring all that is lazy into memory. Options go to Dask."""
        return replace(self, preprocessor=self.preprocessor.compute(**options))

    def with_infinitesimal(self, infinitesimal: Infinitesimal) -> "Field":
        """The field of a matrix with this A_s, whose A_i stands for something else."""
        options = replace(self.options, infinitesimal=infinitesimal, scheme="central")
        return replace(self, preprocessor=replace(self.preprocessor, options=options))

    def take_columns(self, columns: Array) -> "Field":
        """The field of some columns of the matrix, in rising order. It keeps the whole's fit."""
        if len(columns) == len(self.time_axis):
            return self
        sample = self.sample
        if sample:
            sample = sample._replace(values=sample.values[:, columns])
        return replace(
            self,
            preprocessor=self.preprocessor.for_slice(self.time_axis, columns),
            time_axis=self.time_axis.take(columns).restarted(),
            sample=sample,
        )

    def scaled(self, factor: float) -> "Field":
        """The field of a multiple of the matrix. The factor counts as a part of L."""
        sample = self.sample
        if sample:
            sample = sample._replace(values=sample.values * factor)
        preprocessor = replace(self.preprocessor, factor=self.preprocessor.factor * factor)
        return replace(self, preprocessor=preprocessor, sample=sample)

    def describe(self) -> list[tuple[str, str]]:
        """A description in labelled lines."""
        lines = []
        for grid in self.grids:
            notes = [grid.describe(), *self.preprocessor.describe()]
            if grid.weights is not None:
                notes.append("weighted")
            lines.append(("field", ", ".join(notes)))
        if pool := self.time_axis.pool:
            lines.append(("pooled", f"{counted(len(pool.starts) + 1, 'member')} along {pool.dim}"))
        if self.options.fills_gaps:
            lines.append(("gaps", self._describe_gaps()))
        if self.infinitesimal:
            lines.append(("derivative", self._describe_derivative()))
        return lines

    def notes(self, V: Part) -> list[str]:
        """The advice on a result of the field, whose right singular vectors are V."""
        return field_notes(self.options, self.grids, V)

    def _describe_gaps(self) -> str:
        filled = f"{counted(self.filled, 'value')} filled"
        if self.preprocessor.sliced:
            return f"{filled} in the whole record"
        entries = sum(grid.row_count for grid in self.grids) * len(self.time_axis)
        return f"{filled}, {self.filled / entries:.2%} of all"

    def _describe_derivative(self) -> str:
        if self.infinitesimal == "change":
            return "along the given change"
        notes = [self.options.scheme, f"along {self.time_axis.dim}"]
        if self.time_unit:
            notes.append(f"in {self.time_unit}")
        if self.time_axis.breaks:
            notes.append(f"within each of {len(self.time_axis.breaks) + 1} runs")
        return ", ".join(notes)


def field_of(carrier: DualArray | DualSVD) -> Field | None:
    """The field of a matrix from `from_timeseries`, or of its decomposition. Else it is None."""
    return carrier._field if isinstance(carrier._field, Field) else None


def require_field(f: DualSVD, purpose: str) -> Field:
    """The field of a result, or an error that says what needs one."""
    field = field_of(f)
    if field is None:
        remedy = "build it with from_timeseries"
        if table_of(f):
            remedy += ". For more rows of a table, use PCA's transform, or decompose them all again"
        raise InputError(f"{purpose} needs the result of a field: {remedy}")
    return field
