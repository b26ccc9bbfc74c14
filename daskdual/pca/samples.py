"""What the estimator takes and gives: scikit-learn's checks of a table, and a frame's labels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, validate_data

from daskdual.arrays.parts import Array, Part
from daskdual.arrays.views import is_sparse
from daskdual.dual import DualArray, as_matrix, is_ordinary, with_field
from daskdual.dual.frames import as_frame, common_dtype, is_numbering, require_declared_columns
from daskdual.dual.labels import as_index, common_labels, labelled, labels_of
from daskdual.dual.table import Labels
from daskdual.engine.sources.dask_arrays import source_array
from daskdual.engine.sources.dask_graphs import sparse_graph_source
from daskdual.errors import InputError, InputTypeError


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Raise scikit-learn's refusals as daskdual's, in its words."""
    try:
        yield
    except TypeError as error:
        raise InputTypeError(str(error)) from None
    except ValueError as error:
        raise InputError(str(error)) from None


def as_samples(X: Any) -> DualArray:
    """A table or a pair as a real matrix. No value is checked here."""
    if isinstance(X, list | np.ndarray) and not np.ma.isMaskedArray(X):
        with _as_input_errors():
            X = check_array(X, ensure_all_finite=False)
    matrix = as_matrix(X)
    _require_real(matrix.dtype)
    first_part = X[0] if isinstance(X, tuple) else X
    if hasattr(first_part, "dims"):  # xarray's labels, which a dual array does not keep
        matrix = with_field(matrix, common_labels(labelled(first_part).labels))
    return matrix


def _require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise InputError("Complex data not supported by PCA: use rcdsvd(centered(X), rank)")


def ordinary_samples(X: Any, *, method: str) -> Any:
    """A table as a frame if it is one, which is not read, and else as a matrix with no ε part."""
    frame = as_frame(X)
    if frame is not None and frame.ndim == 2:
        _require_real(common_dtype(frame.dtypes.items()))
        return frame
    if isinstance(X, da.Array) and is_sparse(X._meta) and X.ndim == 2 and X.size > 0:
        # To count the stored entries, as a plan does, would compute the array.
        X = source_array(sparse_graph_source(X, counts=False), name="samples")
    matrix = as_samples(X)
    if not is_ordinary(matrix):
        raise InputError(
            f"{method} takes no pair. For the derivative of the whole PCA, pass the pair to "
            f"fit_transform. Under this fit it is {method}(X + dX) - {method}(X)"
        )
    return matrix


def note_columns(estimator: Any, X: DualArray) -> None:
    """Give an estimator its `n_features_in_`, and any `feature_names_in_`."""
    with _as_input_errors():
        validate_data(estimator, _heading(X), skip_check_array=True)


def check_columns(estimator: Any, X: Any, *, fitted: Labels | None) -> None:
    """Refuse columns other than those that were `fitted`, or in another order."""
    with _as_input_errors():
        validate_data(estimator, _heading(X), reset=False, skip_check_array=True)
    columns = _column_labels(X)
    if columns is None or fitted is None:
        return
    fitted = as_index(fitted)
    # scikit-learn compares only names, and has warned if the other side merely counts from 0.
    pair = (columns, fitted)
    has_warned = any(map(_are_names, pair)) and any(map(is_numbering, pair))
    if not (has_warned or columns.equals(fitted)):
        raise InputError("X has other columns than the fit, or another order: select those")


def check_score_columns(X: Any, *, names: Array) -> None:
    """Refuse scores whose columns are not those of these names."""
    columns = _column_labels(X)
    is_named = columns is not None and not is_numbering(columns)
    if _heading(X).shape[1] != len(names) or (is_named and list(columns) != list(names)):
        raise InputError(
            f"scores have one column for each component, {names[0]} to {names[-1]} in that "
            "order: pass them as transform gives them"
        )


def _column_labels(X: Any) -> Any:
    columns = labels_of(X)[1] if isinstance(X, DualArray) else X.columns
    return None if columns is None else as_index(columns)


def _heading(X: Any) -> Any:
    """A table with the columns of X and no rows, which scikit-learn can look at for free."""
    columns = _column_labels(X)
    if columns is None:
        return np.empty((0, X.shape[1]))
    no_rows = np.empty((0, len(columns)))
    return pd.DataFrame(no_rows, columns=columns) if _are_names(columns) else no_rows


def _are_names(labels: Labels) -> bool:
    """Whether scikit-learn can take some labels for the names of features."""
    return bool(labels.inferred_type == "string" and labels.is_unique)


def map_rows(function: Callable[[Part], Part], X: Any, *, columns: Labels | None) -> Any:
    """Apply a function of matrices that keeps their rows to a table. A frame gives a frame."""
    if isinstance(X, DualArray):
        return function(X.standard)
    on_frame = partial(_map_frame, function, columns)
    if not dask.is_dask_collection(X):
        return on_frame(X)
    on_partition = partial(_map_partition, on_frame, X.columns)
    return X.map_partitions(on_partition, meta=on_frame(X._meta), enforce_metadata=False)


def _map_frame(function: Callable[[Part], Part], columns: Labels | None, frame: Any) -> Any:
    return labelled_like(frame, function(DualArray(frame).standard), columns=columns)


def _map_partition(on_frame: Callable[[Any], Any], declared: Labels, partition: Any) -> Any:
    require_declared_columns(partition, declared)
    return on_frame(partition)


def labelled_like(frame: Any, values: Part, *, columns: Labels | None) -> Any:
    """Values as a frame with the index of another, or as they are if that is None."""
    if frame is None:
        return values
    labels = None if columns is None else as_index(columns)
    return pd.DataFrame(values, index=frame.index, columns=labels, copy=False)
