"""A dual array that must be a matrix."""

from typing import Any

from daskdual.dual.array import DualArray
from daskdual.errors import InputError


def as_matrix(A: Any) -> DualArray:
    """Take a dual matrix as it is, a pair for its two parts, and one array for an ordinary one."""
    is_pair = isinstance(A, tuple) and len(A) == 2
    matrix = A if isinstance(A, DualArray) else DualArray(*(A if is_pair else [A]))
    matrix_shape(matrix)
    return matrix


def matrix_shape(A: DualArray) -> tuple[int, int]:
    """The shape of `A`, which must be a matrix with entries."""
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"expected a matrix with rows and columns, but the shape is {A.shape}")
    return A.shape[0], A.shape[1]


def highest_rank(A: DualArray) -> int:
    """The most modes that A_s can have, by its shape and by what was taken off it.

    The rounding of a large mean leaves a trace where it was taken off, which is no mode.
    """
    return A._field.highest_rank(A.shape) if A._field else min(A.shape)
