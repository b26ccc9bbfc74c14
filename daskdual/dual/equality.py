"""The outcome of ``==`` between two dual arrays: a truth value for each entry, and one for all.

`A in arrays` and `if A == B` ask for the one, which a plain array of several entries refuses.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskdual.dual.collection import Collection


class _InMemory(np.ndarray[Any, Any]):
    whole: Callable[[], bool] | None = None  # which a view or a copy does not inherit

    def __bool__(self) -> bool:
        return self.whole() if self.whole else super().__bool__()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Lazy(da.Array):
    whole: Callable[[], bool]

    def __bool__(self) -> bool:
        return self.whole()


def as_one_question(compare: Callable[[Any], Any], A: Any, B: Any, *, if_equal: bool) -> Any:
    """Compare A with B, in an array whose own truth is `if_equal` if they are equal throughout."""
    if not isinstance(B, Collection):
        return compare(B)
    shapes = A.shape, B._parts[0].shape
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        return not if_equal
    entries = compare(B)
    if isinstance(entries, da.Array):
        outcome: Any = _Lazy(  # type: ignore[no-untyped-call]
            entries.dask, entries.name, entries.chunks, meta=entries
        )
    elif entries.ndim:
        outcome = entries.view(_InMemory)
    else:
        return entries
    known = A is B if A is B or shapes[0] != shapes[1] else None  # without a look at the entries
    outcome.whole = partial(_whole, entries, known=known, if_equal=if_equal)
    return outcome


def _whole(entries: Any, *, known: bool | None, if_equal: bool) -> bool:
    are_equal = bool((entries == if_equal).all()) if known is None else known
    return are_equal == if_equal
