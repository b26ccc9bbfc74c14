"""Match two arrays by the labels of their rows and columns."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from daskdual.arrays.parts import MOST_LOADED_BYTES, Array
from daskdual.dual.collection import Collection, is_ordinary, live_parts
from daskdual.dual.frames import Labelled, as_frame, frame_values, is_numbering
from daskdual.dual.table import Labels, Table, table_of
from daskdual.errors import InputError
from daskdual.text.encoding import decoded

AxisLabels = Sequence[Labels | None]  # for each axis
DATES_AND_NUMBERS = "biufM"  # the kinds of dtype that a file can hold as labels, beside text


def labels_of(carrier: Any) -> tuple[Labels | None, Labels | None]:
    """The labels of the rows and of the columns of a dual matrix, or of its decomposition."""
    table = table_of(carrier)
    return (table.rows, table.columns) if table else (None, None)


def axis_labels(A: Any) -> AxisLabels:
    """The labels along each axis of a dual array."""
    return (A._index,) if A.ndim == 1 else labels_of(A)[: A.ndim]


def labelled(x: Any) -> Labelled:
    """The values of a frame, or any other array as it is, with the labels that it has."""
    if (frame := as_frame(x)) is not None:
        return frame_values(frame)
    if isinstance(x, Collection) and any(each is not None for each in axis_labels(x)):
        return Labelled(x, labels=tuple(axis_labels(x)))
    if _is_data_array(x):
        return Labelled(x, labels=tuple(map(x.indexes.get, x.dims)))
    return Labelled(x, labels=())


def _is_data_array(x: Any) -> bool:
    return hasattr(type(x), "indexes") and hasattr(type(x), "data")


def labelled_parts(parts: Sequence[Any]) -> tuple[list[Any], AxisLabels]:
    """One or two parts of a dual array, in the order of the first, and the labels that they give.

    Parts of xarray's alone are left as they are, since they are matched by their dimensions.
    """
    found = [labelled(part) for part in parts]
    if all(_is_data_array(each.values) or not each.labels for each in found):
        return [_as_one_array(each.values) for each in found], ()
    first, *others = found
    values = [first.values]
    values += [_reordered(each, first.labels, "the infinitesimal part") for each in others]
    by_axis = zip(*(each.labels for each in found if each.labels), strict=False)
    labels = [next((each for each in axis if each is not None), None) for axis in by_axis]
    return list(map(_as_one_array, values)), labels


def _as_one_array(part: Any) -> Any:
    """A part, which may be an ordinary dual array, as `open_dual` gives for one table."""
    return live_parts(part)[0] if isinstance(part, Collection) and is_ordinary(part) else part


def common_labels(*candidates: AxisLabels) -> Table | None:
    """The table of a matrix that has, along each axis, the first labels that there are."""
    of_matrices = [labels for labels in candidates if len(labels) == 2]
    rows, columns = (
        next((labels[axis] for labels in of_matrices if labels[axis] is not None), None)
        for axis in range(2)
    )
    return None if rows is None and columns is None else Table(rows=rows, columns=columns)


def matched(x: Any, labels: AxisLabels, subject: str, *, from_first: bool = False) -> Any:
    """The values of `x`, in the order of some labels along the axes where it has labels too.

    The axes are counted from the last, as in broadcasting, or else `from_first`. `subject` names
    `x` in an error.
    """
    found = labelled(x)
    if from_first:
        labels = [*labels, None, None][: len(found.labels)]
    return _reordered(found, labels, subject)


def _reordered(found: Labelled, labels: AxisLabels, subject: str) -> Any:
    values = found.values
    ndim = len(found.labels)
    for axis, wanted in zip(reversed(range(ndim)), reversed(labels), strict=False):
        own = found.labels[axis]
        if own is None or wanted is None or own is wanted:
            continue
        if len(own) != len(wanted) and 1 in (len(own), len(wanted)):  # it is broadcast
            continue
        noun = "column" if axis else "row"
        order = _order(own, wanted, subject=subject, noun=noun)
        if order is None:
            continue
        if _needs_shuffle(getattr(values, "standard", values), axis):
            raise InputError(
                f"{subject} is lazy and has its {noun}s in another order: sort both alike"
            )
        values = values[(slice(None),) * axis + (order,)]
    return values


def _needs_shuffle(array: Any, axis: int) -> bool:
    """Whether each block of a large lazy array may need all the others, to reorder an axis."""
    if not isinstance(array, da.Array) or array.nbytes <= MOST_LOADED_BYTES:
        return False
    return bool(array.numblocks[axis] > 1 and array.shape[axis] == max(array.shape))


def _order(own: Labels, wanted: Labels, *, subject: str, noun: str) -> Array | None:
    """Where each wanted label is among an array's own, or None if it is to stay as it is."""
    if isinstance(own, da.Array) and isinstance(wanted, da.Array):
        _require_same_lazy_labels(own, wanted, subject=subject, noun=noun)
        return None
    own, wanted = as_index(own), as_index(wanted)
    if own.equals(wanted):
        return None
    is_numbered = is_numbering(own) or is_numbering(wanted)
    if (
        is_numbered
        and len(own) == len(wanted)
        and _counts_in_pieces(own)
        and _counts_in_pieces(wanted)
    ):
        return None
    own, wanted = _of_one_kind(own, wanted)
    if own.is_unique and wanted.is_unique and len(own) == len(wanted) and own.isin(wanted).all():
        order: Array = own.get_indexer(wanted)
        return None if (np.diff(order) == 1).all() else order
    # pandas counts from 0 where it was given no labels.
    if own.equals(wanted) or (is_numbered and not own.isin(wanted).any()):
        return None

    if len(lacking := wanted[~wanted.isin(own)]):
        fault = f"lacks the {noun} {lacking[:1].tolist()[0]!r}"
    elif len(surplus := own[~own.isin(wanted)]):
        fault = f"has the extra {noun} {surplus[:1].tolist()[0]!r}"
    else:
        repeated = own[own.duplicated()].append(wanted[wanted.duplicated()])
        fault = f"cannot be matched, as the {noun} {repeated[:1].tolist()[0]!r} is repeated"
    raise InputError(f"{subject} {fault}: give both the same labels, or pass a plain array")


def _counts_in_pieces(labels: Any) -> bool:
    """Whether labels count from 0, once or again and again, as in a computed Dask DataFrame."""
    if not isinstance(labels.dtype, np.dtype) or labels.dtype.kind not in "iu":
        return False
    numbers = labels.to_numpy()
    return bool(((numbers == 0) | (np.diff(numbers, prepend=0) == 1)).all() and 0 in numbers[:1])


def _of_one_kind(own: Any, wanted: Any) -> tuple[Any, Any]:
    """Two indexes in a form in which they can be compared, even if a file has kept one of them."""
    import pandas as pd

    if own.nlevels != wanted.nlevels:
        return pd.Index(as_text(own)), pd.Index(as_text(wanted))
    levels = [
        _levels_of_one_kind(own.get_level_values(number), wanted.get_level_values(number))
        for number in range(own.nlevels)
    ]
    if len(levels) == 1:
        return levels[0]
    own, wanted = map(pd.MultiIndex.from_arrays, zip(*levels, strict=True))
    return own, wanted


def _levels_of_one_kind(own: Any, wanted: Any) -> tuple[Any, Any]:
    """Two levels as they are if they are alike, else as plain numbers, and else as text."""
    import pandas as pd

    both = own, wanted
    are_alike = own.inferred_type == wanted.inferred_type and own.dtype == wanted.dtype
    if (are_alike and own.hasnans == wanted.hasnans) or own.dtype.kind == wanted.dtype.kind == "M":
        return both
    plain = list(map(plain_labels, both))
    if any(values is None or values.dtype.kind == "U" for values in plain):
        plain = list(map(as_text, both))
    return pd.Index(plain[0]), pd.Index(plain[1])


def _require_same_lazy_labels(own: da.Array, wanted: da.Array, *, subject: str, noun: str) -> None:
    if own.name == wanted.name or own.shape != wanted.shape:  # the check of the shapes says that
        return
    blocks = zip(own.to_delayed(), wanted.rechunk(own.chunks).to_delayed(), strict=True)
    differences = dask.compute(*(dask.delayed(_first_difference)(*pair) for pair in blocks))
    if difference := next(filter(None, differences), None):
        raise InputError(
            f"{subject} is lazy and has the {noun} {difference}: give both the same labels, in "
            "the same order"
        )


def _first_difference(own: Array, wanted: Array) -> str | None:
    import pandas as pd

    own_labels, wanted_labels = pd.Index(own), pd.Index(wanted)
    if own_labels.equals(wanted_labels):
        return None
    pairs = zip(own_labels, wanted_labels, strict=True)
    texts = ((repr(label), repr(other)) for label, other in pairs)
    return next((f"{a} in the place of {b}" for a, b in texts if a != b), None)


def as_index(labels: Labels) -> Any:
    """Labels as an index of pandas'. Lazy ones are computed."""
    import pandas as pd

    if isinstance(labels, pd.Index):
        return labels
    values = np.asarray(labels)
    return pd.Index(values.tolist() if values.dtype == object else values)


def levels_of(labels: Labels, dim: str) -> dict[str, Any]:
    """Labels as an index under the name of their dimension, or one for each of their levels."""
    index = as_index(labels)
    if index.nlevels == 1:
        return {dim: index.get_level_values(0)}
    return {f"{dim}_{number}": index.get_level_values(number) for number in range(index.nlevels)}


def plain_labels(level: Any) -> Array | None:
    """One level of labels as NumPy's numbers, dates in UTC or text, or None if it is none such."""
    if getattr(level, "tz", None):
        level = level.tz_convert(None)
    values = np.asarray(as_index(np.asarray(level)))
    if values.dtype.kind in DATES_AND_NUMBERS:
        return values
    return as_text(values) if all(isinstance(label, str) for label in values) else None


def as_text(level: Any) -> Array:
    """One level of labels of any kind as text."""
    return np.array([decoded(str(label)) for label in level], str)
