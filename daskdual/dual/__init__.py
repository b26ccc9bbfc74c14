"""The dual array, and what it knows of its rows and columns."""

from daskdual.dual.array import DualArray, with_field, with_variables
from daskdual.dual.collection import is_lazy, is_ordinary, live_parts
from daskdual.dual.matrix import as_matrix, highest_rank, matrix_shape
from daskdual.dual.number import DualNumber
from daskdual.dual.summary import array_rows
from daskdual.dual.table import Table, table_of

__all__ = [
    "DualArray",
    "DualNumber",
    "Table",
    "array_rows",
    "as_matrix",
    "highest_rank",
    "is_lazy",
    "is_ordinary",
    "live_parts",
    "matrix_shape",
    "table_of",
    "with_field",
    "with_variables",
]
