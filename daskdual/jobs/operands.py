"""Check what users pass for the matrix, the directions and the gradients of `jvp` and `vjp`."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

import dask
import numpy as np

from daskdual.arrays.on_disk import packages_of
from daskdual.arrays.parts import Part, as_part
from daskdual.decompose.accuracy import as_matrix_of, residual_limits
from daskdual.decompose.gradient import Cotangents
from daskdual.dual import DualArray, is_ordinary, table_of
from daskdual.dual.frames import as_frame, is_numbering
from daskdual.dual.labels import AxisLabels, common_labels, labels_of, matched
from daskdual.engine.passes.opening import Matrices
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import needs_scheduler, sources_of
from daskdual.engine.sources.low_rank import low_rank_matrix
from daskdual.errors import InputError, InputTypeError
from daskdual.fields.change import along_later_change
from daskdual.fields.field import Field, RowSample, field_of
from daskdual.fields.grid import Grid
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.inputs import FieldInput
from daskdual.readers.containers import LABELLING_PACKAGES
from daskdual.readers.matrices import open_dual
from daskdual.result import DualSVD
from daskdual.text.words import counted

Direction: TypeAlias = tuple[Part, ...]  # a matrix, or two thin factors

log = logging.getLogger("daskdual")


def matrix_and_result(A: Any, f: DualSVD) -> tuple[DualArray, DualSVD]:
    """A in the order of a result's labels, and the result with any that only the matrix has."""
    matrix = as_matrix_of(f, _opened(A))
    common = common_labels(labels_of(f), labels_of(matrix))
    if common and not field_of(f):
        table = replace(table_of(f) or common, rows=common.rows, columns=common.columns)
        f = replace(f, _field=table)
    return matrix, f


def described_like(f: DualSVD, derivative: DualSVD, *, change: DualArray | None) -> DualSVD:
    """Give a derivative the field of its change, or else the table of its result.

    A plain direction does not say how the means of a table change.
    """
    if change is not None:
        return replace(derivative, _field=change._field)
    table = table_of(f)
    if table is None:
        return derivative
    if table.means is not None and _moves_means(derivative):
        log.warning(
            "the columns of a direction do not add up to zero, so it is no change to a centred "
            "table: for a change dX to the raw table, pass centered((X, dX), ...).infinitesimal"
        )
    means, deviations = (
        None if vector is None else DualArray(vector.standard, np.full(vector.shape, np.nan))
        for vector in (table.means, table.deviations)
    )
    return replace(derivative, _field=replace(table, means=means, deviations=deviations))


def _moves_means(derivative: DualSVD) -> bool:
    """Whether the scores gain a mean. They have none along a direction that was centred."""
    m, _ = derivative.shape
    sums = np.asarray(derivative.U.infinitesimal.sum(axis=0))
    rounding = math.sqrt(np.finfo(sums.dtype).eps) * derivative.norms[1]
    return bool((np.abs(sums) * derivative.S.standard / math.sqrt(m) > rounding).any())


def _opened(A: Any) -> Any:
    return open_dual(A, ordinary=True) if isinstance(A, str | PathLike) else A


def is_several(direction: Any) -> bool:
    """Whether this is a list of directions. One of rows of numbers is a single matrix."""
    if not isinstance(direction, list):
        return False
    return not any(
        isinstance(row, list) and all(np.isscalar(entry) for entry in row) for row in direction
    )


def as_change(direction: Any, A: DualArray, f: DualSVD) -> DualArray | None:
    """The dual matrix of a field along a direction that changes its raw values, or else None."""
    field = field_of(f)
    if field is None:
        return None
    if not isinstance(direction, DualArray):
        if not _is_field(direction, field):
            return None
        gaps = (field_of(A) or field).gaps
        return along_later_change(direction, A.standard, field, gaps=gaps)
    own = field_of(direction)
    if own is None or own.infinitesimal != "change":
        return None
    if difference := field.difference_in_rows(own):
        raise InputError(
            f"this change is on another grid than the result: it differs in {difference}. Pass "
            "the result's own field to from_timeseries, with the change as infinitesimal"
        )
    if own.preprocessor.describe() != field.preprocessor.describe() or not all(
        map(_have_same_weights, own.grids, field.grids)
    ):
        raise InputError("this change was prepared otherwise than the result: use the same options")
    if own.sample and direction.shape == f.shape and not _is_sample_of(f, own.sample):
        raise InputError(
            "this change was made with other values than the result's, or with its steps or "
            "members in another order: pass the result's own field to from_timeseries, with the "
            "change as infinitesimal"
        )
    return direction


def _is_sample_of(f: DualSVD, sample: RowSample) -> bool:
    """Whether some rows may be those of a result's matrix, since A_s V = U S holds for them."""
    S = f.S.standard
    scores = sample.values @ np.asarray(f.V.standard) / S
    residuals = np.linalg.norm(scores - np.asarray(f.U.standard[sample.rows]), axis=0)
    return not (residuals > residual_limits(f)).any()


def _have_same_weights(*grids: Grid) -> bool:
    first, second = (1 if grid.weights is None else grid.weights for grid in grids)
    return np.allclose(first, second, atol=0, equal_nan=True)


def _is_field(direction: Any, field: Field) -> bool:
    """Whether a direction has more axes than a matrix, or names an axis as a field does."""
    if isinstance(direction, tuple | list):
        return False
    labels = {field.time_axis.dim, *(dim for grid in field.grids for dim in grid.dims)}
    if (frame := as_frame(direction)) is not None:
        has_times = frame.index.dtype.kind in "Mm" or frame.index.name in labels
        return has_times or _is_labelled_like(frame, field)
    is_container = isinstance(direction, str | PathLike | Mapping)
    if not (is_container or packages_of(direction) & LABELLING_PACKAGES):
        return getattr(direction, "ndim", 2) > 2
    first, *later = FieldInput.open(direction, FieldOptions()).pieces
    return bool(later) or any(
        len(variable.shape) > 2 or labels.intersection(variable.dims or ())
        for variable in first.variables.values()
    )


def _is_labelled_like(frame: Any, field: Field) -> bool:
    """Whether a field is a table with labels, and a frame has labels on as many of its axes."""
    grid, *others = field.grids
    if others or len(grid.dims) > 1:
        return False
    of_field = sum(
        any("units" in each.attributes or not is_numbering(each.values) for each in along.values())
        for along in (field.time_axis.coordinates, grid.coordinates)
    )
    of_frame = sum(not is_numbering(axis) for axis in dask.compute(*frame.axes))
    return 0 < of_field <= of_frame


def checked_direction(direction: Any, f: DualSVD) -> Direction:
    """A direction as one matrix or two factors, which fit the matrix of a result."""
    m, n = f.shape
    if not isinstance(direction, tuple):
        return (_checked(direction, "a direction", shape=(m, n), f=f, labels=labels_of(f)),)
    if len(direction) != 2:
        raise InputError(
            f"a tuple stands for X Y*, but this one has {counted(len(direction), 'item')}: "
            "pass several directions as a list"
        )
    X, Y = (
        _one_array(factor, "a factor", labels=[labels])
        for factor, labels in zip(direction, labels_of(f), strict=True)
    )
    X = X[:, None] if X.ndim == 1 else X
    Y = Y[:, None] if Y.ndim == 1 else Y
    width = X.shape[1] if X.ndim else 1
    if (X.shape, Y.shape) != ((m, width), (n, width)) or not width:
        raise InputError(
            f"a tuple stands for X Y*, so its shapes must be ({m}, k) and ({n}, k), but are "
            f"{X.shape} and {Y.shape}: pass several directions as a list"
        )
    return tuple(_checked(factor, "a factor", shape=factor.shape, f=f) for factor in (X, Y))


def checked_cotangents(f: DualSVD, *, U: Any, S: Any, V: Any, lazy: bool) -> Cotangents:
    """The gradients of a scalar, by the sides of the matrix. Only a long one stays `lazy`."""
    if U is None and S is None and V is None:
        raise InputError("pass the scalar's gradient with respect to a factor: U=, S= or V=")
    S_bar = np.zeros(f.rank)
    if S is not None:
        S_bar = np.asarray(_checked(S, "S=", shape=f.S.shape, f=f))
    if S_bar.imag.any() or not np.isfinite(S_bar).all():
        raise InputError("S= must hold finite real numbers, as the scalar and S are real")
    rows, columns = labels_of(f)
    U_bar = None if U is None else _checked(U, "U=", shape=f.U.shape, f=f, labels=[rows])
    V_bar = None if V is None else _checked(V, "V=", shape=f.V.shape, f=f, labels=[columns])
    m, n = f.shape
    long, short = (V_bar, U_bar) if m < n else (U_bar, V_bar)
    stays_as_it_is = long is None or (lazy and dask.is_dask_collection(long))
    return Cotangents(
        long=long if stays_as_it_is else np.array(long),  # a lazy gradient may go on using it
        S=S_bar.real.astype(float),
        short=None if short is None else np.asarray(short, f.U.dtype),
    )


def matrices_of(A_s: Part, directions: Sequence[Direction], dtype: np.dtype[Any]) -> Matrices:
    """A_s and the directions as the engine reads them, in the dtype of a result."""
    if A_s.dtype.kind == "c" and dtype.kind != "c":
        raise InputError("the result is real and this matrix is complex: pass its own matrix")
    parts = []
    for factors in [(A_s,), *directions]:
        first, *second = (source.astype(dtype) for source in sources_of(*factors))
        parts.append(low_rank_matrix(first, *second) if second else BlockMatrix.of(first))
    arrays = [A_s, *(factor for direction in directions for factor in direction)]
    return Matrices(parts=parts, lazy=needs_scheduler(*arrays))


def _one_array(value: Any, name: str, labels: AxisLabels) -> Part:
    """An array or a path as a part. If it has labels, it is put in the order of the given ones."""
    if isinstance(value, DualArray) and not is_ordinary(value):
        raise InputTypeError(f"{name} is one array: take `.standard` or `.infinitesimal`")
    value = matched(_opened(value), labels, name, from_first=True)
    return value.standard if isinstance(value, DualArray) else as_part(value)


def _checked(
    value: Any, name: str, *, shape: tuple[int, ...], f: DualSVD, labels: AxisLabels = ()
) -> Part:
    """An array of a shape, which is real if the result is."""
    array = _one_array(value, name, labels=labels)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, but has {array.shape}")
    if array.dtype.kind == "c" and f.U.dtype.kind != "c":
        raise InputError(
            f"{name} is complex and the result is real: take its real part, or decompose the "
            "matrix as a complex one"
        )
    return array
