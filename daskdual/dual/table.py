"""What a matrix of samples by features knows of itself: its labels, and how it was centred."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import dask

from daskdual.arrays.parts import Array, Part
from daskdual.arrays.zeros import is_zeros
from daskdual.text.words import counted

if TYPE_CHECKING:
    from daskdual.dual.array import DualArray

Labels: TypeAlias = Any  # a pandas Index or a NumPy vector; for many rows, a Dask vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Table:
    """The labels of a matrix, and what was done to its columns: A = (X − means) / deviations.

    Attributes
    ----------
    rows, columns : labels, optional
        One label for each row, and one for each column.
    means, deviations : DualArray, optional
        What was taken off each column, and what it was then divided by. They are in memory, in
        double precision, and ordinary for an ordinary matrix.
    filled : int
        How many missing values were filled with the mean of their column.
    """

    rows: Labels | None = None
    columns: Labels | None = None
    means: DualArray | None = None
    deviations: DualArray | None = None
    filled: int = 0

    @property
    def time_unit(self) -> None:
        """A table has no time."""

    @property
    def is_centered(self) -> bool:
        """Whether each column's mean was taken off."""
        return self.means is not None

    def highest_rank(self, shape: tuple[int, ...]) -> int:
        """The most modes that A_s can have. Centred rows add up to zero, which takes one away."""
        m, n = shape
        return min(max(m - 1, 1) if self.is_centered else m, n)

    def sign_weights(self) -> None:
        """The modes of a table have the signs of those of a plain matrix."""

    def labels_for(self, b: DualArray) -> Labels | None:
        """The labels of the rows, by which those of any dual array are matched."""
        return self.rows

    def compute(self, **options: Any) -> Table:
        """Bring lazy labels into memory. Options go to Dask."""
        rows, columns = dask.compute(self.rows, self.columns, **options)
        return replace(self, rows=rows, columns=columns)

    def take_columns(self, columns: Array) -> Table:
        """The table of some columns of the matrix. How many gaps they had is not known."""
        return replace(
            self,
            columns=None if self.columns is None else self.columns[columns],
            means=None if self.means is None else self.means[columns],
            deviations=None if self.deviations is None else self.deviations[columns],
            filled=0,
        )

    def scaled(self, factor: float) -> Table:
        """The table of a multiple of the matrix, to which the means do not apply."""
        return Table(rows=self.rows, columns=self.columns)

    def vectors(self) -> dict[str, Array]:
        """The parts of the means and of the deviations, by their names in a store or a Dataset."""
        vectors = {}
        for name, vector in (("mean", self.means), ("deviation", self.deviations)):
            if vector is not None:
                vectors[name] = vector.standard
                if not is_zeros(vector.infinitesimal):
                    vectors[f"{name}_infinitesimal"] = vector.infinitesimal
        return vectors

    def describe(self) -> list[tuple[str, str]]:
        """A description in labelled lines."""
        lines = []
        if self.means is not None:
            done = "centred" if self.deviations is None else "centred and standardised"
            lines.append(("columns", done))
        if self.filled:
            lines.append(("gaps", f"{counted(self.filled, 'value')} filled with the column's mean"))
        return lines

    def notes(self, V: Part) -> list[str]:
        """There is no advice on the result of a table."""
        return []


def table_of(carrier: Any) -> Table | None:
    """The table of a labelled or centred `DualArray`, or of its decomposition. Else it is None."""
    description = getattr(carrier, "_field", None)
    return description if isinstance(description, Table) else None
