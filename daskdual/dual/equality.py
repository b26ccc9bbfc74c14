"""What Python's containers and `if` ask of a dual array: its equality, its hash and its truth.

``A == B`` has a truth value for each entry. `A in arrays` and `if A == B` need one for them all,
which a plain array of several entries refuses to give.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskdual.dual.collection import Collection
from daskdual.dual.operators import Operators
from daskdual.errors import warn


class Equality(Operators, Collection):
    """The comparisons of a dual array, which are also true or false as a whole."""

    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        if math.prod(self._parts[0].shape) == 1:
            return super().__bool__()
        warn(
            "a DualArray of several entries is always true: write `A is not None`, or "
            "`(A != 0).any()` to ask for its entries",
            FutureWarning,
        )
        return True

    def __eq__(self, other: object) -> Any:
        return self._with_verdict(super().__eq__, other, if_equal=True)

    def __ne__(self, other: object) -> Any:
        return self._with_verdict(super().__ne__, other, if_equal=False)

    def _with_verdict(self, compare: Callable[[Any], Any], other: object, *, if_equal: bool) -> Any:
        """Compare the entries, in an array whose own truth is `if_equal` if all are equal."""
        array = other._parts[0] if isinstance(other, Collection) else other
        other_shape = array.shape if isinstance(array, np.ndarray | da.Array) else ()
        shapes = {self._parts[0].shape, other_shape} - {()}  # a number fits any shape
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            return not if_equal
        entries = compare(other)
        if isinstance(entries, da.Array):
            graph = entries.dask, entries.name, entries.chunks
            outcome: Any = _Lazy(*graph, meta=entries)  # type: ignore[no-untyped-call]
        elif np.ndim(entries):
            outcome = entries.view(_InMemory)
        else:
            return entries
        if self is other or len(shapes) > 1:
            outcome.verdict = partial(bool, (self is other) == if_equal)
        else:
            outcome.verdict = entries.all if if_equal else entries.any
        return outcome


class _InMemory(np.ndarray[Any, Any]):
    verdict: Callable[[], Any] | None = None  # which a view or a copy does not inherit

    def __bool__(self) -> bool:
        return bool(self.verdict()) if self.verdict else super().__bool__()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Lazy(da.Array):
    verdict: Callable[[], Any]

    def __bool__(self) -> bool:
        return bool(self.verdict())
