"""What a dual matrix knows of its rows and columns, and which operations keep that."""

from __future__ import annotations

import math
from typing import Any, Protocol

import dask
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual.table import Labels, Table


class Description(Protocol):
    """All that a matrix, a result and the algorithms need of a `Table` or a `Field`."""

    @property
    def time_unit(self) -> str | None:
        """The unit of time of the derivative, if it is known."""

    @property
    def is_centered(self) -> bool:
        """Whether the means were taken off."""

    def highest_rank(self, shape: tuple[int, ...]) -> int:
        """The most modes that an A_s of a shape can have, after what was taken off it."""

    def sign_weights(self) -> Array | None:
        """How much each row counts in the sign of a mode, or None for the signs of any matrix."""

    def labels_for(self, b: Any) -> Labels | None:
        """The labels to match the rows of a dual array by. If they cannot be, it is refused."""

    def compute(self, **options: Any) -> Description:
        """Bring all that is lazy into memory. Options go to Dask."""

    def take_columns(self, columns: Array) -> Description:
        """The description of some columns of the matrix, in rising order."""

    def scaled(self, factor: float) -> Description:
        """The description of a multiple of the matrix."""

    def describe(self) -> list[tuple[str, str]]:
        """The description in labelled lines."""

    def notes(self, V: Part) -> list[str]:
        """The advice on a result of the matrix, whose right singular vectors are V."""


def after_indexing(
    description: Description | None, index: Any, shape: tuple[int, ...]
) -> Description | None:
    """The description of `A[index]`, as far as it holds. A field needs all its rows, in order."""
    if description is None:
        return None
    m, n = shape
    rows, columns = _row_and_column_index(index)
    if isinstance(description, Table):
        return description.indexed(rows, columns, shape)
    if not (isinstance(rows, slice) and range(m)[rows] == range(m)):
        return None
    if not isinstance(columns, slice):
        if dask.is_dask_collection(columns):  # which columns it takes is not known yet
            return None
        columns = np.asarray(columns)
        if not columns.size:
            return None
    chosen = np.arange(n)[columns]
    if chosen.ndim != 1 or not len(chosen) or (np.diff(chosen) <= 0).any():
        return None
    return description.take_columns(chosen)


def _row_and_column_index(index: Any) -> tuple[Any, Any]:
    """Spell the index of a matrix out for both axes. What adds an axis gives None for both."""
    entries = index if isinstance(index, tuple) else (index,)
    explicit = [entry for entry in entries if entry is not Ellipsis]
    whole_axes = [slice(None)] * (2 - len(explicit))
    if len(explicit) > 2 or any(entry is None for entry in explicit):
        return None, None
    if entries and entries[0] is Ellipsis:
        rows, columns = whole_axes + explicit
    else:
        rows, columns = explicit + whole_axes
    return rows, columns


def after_scaling(
    description: Description | None, operand: Any, *, divide: bool = False
) -> Description | None:
    """The description of a matrix times an operand, or over it, if that is one real number."""
    if isinstance(operand, np.generic | np.ndarray) and operand.ndim == 0:
        operand = operand.item()
    if description is None or not isinstance(operand, int | float):
        return None
    if operand == 0 or not math.isfinite(operand):  # then there is no way back to the field
        return None
    return description.scaled(1 / operand if divide else operand)
