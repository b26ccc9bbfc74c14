"""The values and the labels of a data frame: pandas', Dask's, pyarrow's or polars'.

A frame is told by the package of its class, so pandas is imported only once there is one.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from daskdual.arrays.parts import NUMERIC_KINDS, Array, Part, working_dtype
from daskdual.arrays.views import is_sparse
from daskdual.dual.table import Labels
from daskdual.errors import InputError

MOST_LOADED_LABELS = 2**20  # of the rows of a lazy table. More stay lazy.
CHECKED_COLUMNS = 8  # of each partition, by which it is known again
ROUNDING_UNITS = 4  # in the last place, by which a value may differ when it is computed again
NOT_NUMBERS = {"M": "dates", "m": "durations"}  # by kind of dtype


class Labelled(NamedTuple):
    """An array of any kind, and for each of its axes the labels or None."""

    values: Any
    labels: tuple[Labels | None, ...]


class _Checksum(NamedTuple):
    """For some columns, a sum that depends on the order of the rows, and how far it may round."""

    sums: Array
    rounding: Array


class _Outline(NamedTuple):
    """What the first pass over a Dask DataFrame learns of one partition."""

    length: int
    checksum: _Checksum | None = None
    labels: Labels | None = None


def as_frame(x: Any) -> Any:
    """A table or a series as pandas' or Dask's, or None if `x` is no such thing."""
    classes = {(base.__module__.partition(".")[0], base.__name__) for base in type(x).__mro__}
    names = ("DataFrame", "Series")
    if classes & {(package, name) for package in ("pandas", "dask") for name in names}:
        return x
    if classes & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        return x.to_pandas()
    if ("polars", "DataFrame") in classes:
        import pandas as pd

        # Its own `to_pandas` needs pyarrow.
        return pd.DataFrame({name: x[name].to_numpy() for name in x.columns})
    return None


def frame_values(frame: Any, *, all_labels: bool = False) -> Labelled:
    """The numbers in a frame or a series, with NaN for nulls. What is lazy or sparse stays so.

    The labels of very many lazy rows stay lazy too, unless `all_labels` are to be loaded.
    """
    if frame.ndim == 1:
        values, (rows, _) = frame_values(frame.to_frame(), all_labels=all_labels)
        column = values.toarray() if is_sparse(values) else values
        return Labelled(column[:, 0], labels=(rows,))
    dtype = common_dtype(frame.dtypes.items())
    if dask.is_dask_collection(frame):
        most_labels = math.inf if all_labels else MOST_LOADED_LABELS
        return _lazy_values(frame, dtype, most_labels=most_labels)
    return Labelled(_values(frame, dtype), labels=(frame.index, frame.columns))


def common_dtype(dtypes: Any) -> np.dtype[Any]:
    """The dtype in which columns are decomposed, from pairs of a name and a dtype of pandas'."""
    plain = set()
    for name, dtype in dtypes:
        if dtype.kind is None or dtype.kind not in NUMERIC_KINDS:
            held = "categories" if dtype.name == "category" else "text or other objects"
            raise InputError(
                f"the column {name!r} holds no numbers, but {NOT_NUMBERS.get(dtype.kind, held)}: "
                "drop it, or make it the index, or convert it"
            )
        plain.add(getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", dtype))
    return working_dtype(*plain or [np.dtype(float)])


def dense_values(frame: Any, dtype: np.dtype[Any]) -> Array:
    """The numbers in a frame of pandas', as a NumPy array."""
    if all(isinstance(each, np.dtype) for each in frame.dtypes):
        return np.asarray(frame.to_numpy(dtype))
    return np.asarray(frame.to_numpy(dtype, na_value=np.nan))  # pandas' dtypes have their own nulls


def _values(frame: Any, dtype: np.dtype[Any]) -> Any:
    """The numbers in a frame of pandas', as a sparse matrix if any of its columns is sparse."""
    if not any(hasattr(each, "fill_value") for each in frame.dtypes):
        return dense_values(frame, dtype)
    from scipy.sparse import csc_array

    columns = [_entries(column, dtype) for _, column in frame.items()]
    data, indices = zip(*columns, strict=True)
    pointers = np.cumsum([0, *map(len, data)])
    stored = np.concatenate(data, dtype=dtype), np.concatenate(indices), pointers
    return csc_array(stored, shape=frame.shape)


def _entries(column: Any, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The entries of a column that a sparse matrix must store, and their rows."""
    import pandas as pd

    if isinstance(column.dtype, pd.SparseDtype):
        stored = column.array
        fills_nan = pd.isna(stored.fill_value)
        if fills_nan and stored.sp_index.ngaps:
            raise InputError(
                f"the sparse column {column.name!r} stands for NaN where it stores nothing: pass "
                "`table.fillna(0)` if those are zeros, or make it dense if they are gaps"
            )
        if fills_nan or stored.fill_value == 0:
            return stored.sp_values, stored.sp_index.to_int_index().indices
    values = dense_values(column.to_frame(), dtype)[:, 0]
    rows = np.flatnonzero(values)
    return values[rows], rows


def _lazy_values(frame: Any, dtype: np.dtype[Any], *, most_labels: float) -> Labelled:
    """A Dask DataFrame as an array with a block for each partition. One pass measures them."""
    columns = frame.columns
    partitions = frame.to_delayed()
    share = most_labels / len(partitions)
    outline = dask.delayed(partial(_outline, columns=columns, dtype=dtype, most_labels=share))
    outlines = dask.compute(*map(outline, partitions))
    filled = {
        partition: found
        for partition, found in zip(partitions, outlines, strict=True)
        if found.length
    }
    if not filled:
        return frame_values(frame._meta)

    lengths = tuple(found.length for found in filled.values())
    values = dask.delayed(_partition_values, pure=True)
    blocks = [
        values(partition, found.length, found.checksum, dtype)
        for partition, found in filled.items()
    ]
    array = _stacked(blocks, chunks=(lengths, (len(columns),)), meta=_values(frame._meta, dtype))
    if all(found.labels is not None for found in filled.values()):
        rows = joined_labels([found.labels for found in filled.values()])
    else:
        rows = lazy_labels([partition.index for partition in filled], lengths, frame._meta.index)
    return Labelled(array, labels=(rows, columns))


def _outline(partition: Any, columns: Labels, dtype: np.dtype[Any], most_labels: float) -> _Outline:
    import pandas as pd

    if not len(partition):
        return _Outline(length=0)
    require_declared_columns(partition, columns)
    if not np.can_cast(common_dtype(partition.dtypes.items()), dtype, "same_kind"):
        raise InputError("a partition of a real Dask DataFrame is complex: correct its `meta`")
    is_small = len(partition) <= most_labels or isinstance(partition.index, pd.RangeIndex)
    labels = partition.index if is_small else None
    return _Outline(length=len(partition), checksum=_checksum(partition, dtype), labels=labels)


def require_declared_columns(partition: Any, columns: Labels) -> None:
    """Refuse a partition whose columns are not those of its Dask DataFrame."""
    if not partition.columns.equals(columns):
        raise InputError(
            "a partition has other columns than its Dask DataFrame declares, or another order: "
            "correct the frame's `meta`"
        )


def _checksum(partition: Any, dtype: np.dtype[Any]) -> _Checksum:
    """Weigh all the rows of some columns at random. The means go first, lest they hide a move."""
    m, n = partition.shape
    checked = partition.iloc[:, :: n // CHECKED_COLUMNS + 1]
    in_double = np.ascontiguousarray(dense_values(checked, np.result_type(dtype, float)))
    columns = np.nan_to_num(in_double.view(float), posinf=0, neginf=0)
    largest = np.abs(columns).max(axis=0)
    columns /= np.where(largest > 0, largest, 1)  # so that no sum overflows
    means = columns.mean(axis=0)
    weights = np.random.default_rng(0).standard_normal(m) / math.sqrt(m)
    eps = np.finfo(dtype).eps
    return _Checksum(
        sums=largest * (means + weights @ (columns - means)),
        rounding=largest * (ROUNDING_UNITS * eps + math.sqrt(eps) * columns.std(axis=0)),
    )


def _partition_values(
    partition: Any, length: int, checksum: _Checksum, dtype: np.dtype[Any]
) -> Any:
    """The numbers in a partition. After a shuffle its rows may come in another order each time."""
    if len(partition) != length or not np.allclose(
        _checksum(partition, dtype).sums, checksum.sums, rtol=0, atol=checksum.rounding
    ):
        raise InputError(
            "the Dask DataFrame gives other rows each time that it is computed: "
            "persist it, or write it to Parquet"
        )
    return _values(partition, dtype)


def _stacked(blocks: Sequence[Any], *, chunks: tuple[tuple[int, ...], ...], meta: Any) -> Part:
    """A Dask array of blocks that lie one under the other."""
    name = f"table-{tokenize([block.key for block in blocks])}"
    other_axes = (0,) * (len(chunks) - 1)
    layer: Mapping[Any, Any] = {
        (name, number, *other_axes): block.key for number, block in enumerate(blocks)
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=blocks)
    return da.Array(graph, name=name, chunks=chunks, meta=meta)


def is_numbering(labels: Labels) -> bool:
    """Whether labels in memory only count from 0, as pandas does where it was given none."""
    import pandas as pd

    return bool(labels.dtype.kind in "iu" and pd.RangeIndex(len(labels)).equals(pd.Index(labels)))


def joined_labels(pieces: Sequence[Labels]) -> Labels:
    """The labels of several partitions or files. If each counts from 0, the whole does."""
    import pandas as pd

    if all(isinstance(piece, pd.RangeIndex) and is_numbering(piece) for piece in pieces):
        return pd.RangeIndex(sum(map(len, pieces)), name=pieces[0].name)
    return pieces[0].append(list(pieces[1:]))


def lazy_labels(pieces: Sequence[Delayed], lengths: Sequence[int], like: Labels) -> Labels:
    """A Dask vector of indexes that have yet to be computed, and that are `like` an empty one."""
    dtype = like.dtype if isinstance(like.dtype, np.dtype) else np.dtype(object)
    blocks = [dask.delayed(np.asarray, pure=True)(piece, dtype) for piece in pieces]
    return _stacked(blocks, chunks=(tuple(lengths),), meta=np.empty(0, dtype))
