"""What a dual matrix knows of its rows and columns, and which operations keep that."""

from __future__ import annotations

import math
from typing import Any, Protocol

import dask
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual.labels import AxisLabels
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
    """The description of `A[index]`, if that has all the rows. A field's steps must keep rising."""
    if description is None or len(keys := _spelled_out(index, shape)) != len(shape):
        return None
    m, n = shape
    rows, columns = keys
    if not (isinstance(rows, slice) and range(m)[rows] == range(m)) or isinstance(columns, int):
        return None
    if isinstance(columns, slice) and range(n)[columns] == range(n):
        return description
    chosen = np.arange(n)[columns]
    is_rising = len(chosen) and (np.diff(chosen) > 0).all()
    return description.take_columns(chosen) if is_rising or isinstance(description, Table) else None


def labels_after_indexing(labels: AxisLabels, index: Any, shape: tuple[int, ...]) -> AxisLabels:
    """The labels along each axis of `A[index]`, or none at all if they are not known."""
    if all(each is None for each in labels):
        return ()
    remaining = iter(labels)
    kept: list[Labels | None] = []
    for key in _spelled_out(index, shape):
        own = None if key is None else next(remaining)
        if not isinstance(key, int):
            kept.append(None if own is None else own[key])
    return kept


def _spelled_out(index: Any, shape: tuple[int, ...]) -> list[Any]:
    """An index as an int, a slice or a vector of positions for each axis, and None for a new one.

    It is empty if the index does not take its axes one by one, or if it is lazy.
    """
    entries = list(index) if isinstance(index, tuple) else [index]
    if not any(entry is Ellipsis for entry in entries):
        entries.append(Ellipsis)
    given = sum(entry is not None and entry is not Ellipsis for entry in entries)
    at = next(place for place, entry in enumerate(entries) if entry is Ellipsis)
    entries[at : at + 1] = [slice(None)] * (len(shape) - given)

    keys: list[Any] = []
    for entry in entries:
        if entry is None or isinstance(entry, slice):
            keys.append(entry)
        elif dask.is_dask_collection(entry):
            return []
        elif (positions := np.asarray(entry)).ndim == 1:
            is_mask = positions.dtype == bool
            keys.append(np.flatnonzero(positions) if is_mask else positions.astype(np.intp))
        elif positions.ndim == 0 and positions.dtype != bool:
            keys.append(int(positions))
        else:
            return []
    vectors = sum(isinstance(key, np.ndarray) for key in keys)
    return [] if vectors > 1 or (vectors and len(keys) > len(shape)) else keys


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
