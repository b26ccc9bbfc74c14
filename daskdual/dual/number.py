"""The dual number that a norm is: a pair to unpack, and a scalar to calculate with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from daskdual.dual import rules
from daskdual.dual.array import DualArray
from daskdual.dual.operators import Operators, Test
from daskdual.dual.rules import Parts, Rule
from daskdual.errors import InputTypeError

# NumPy's functions that only lay out, select, round or inspect values. They see the pair.
OF_THE_PAIR = {
    *(np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj, np.copy, np.ravel, np.round),
    *(np.atleast_1d, np.stack, np.vstack, np.hstack, np.column_stack, np.concatenate, np.append),
    *(np.isfinite, np.isnan, np.isinf, np.all, np.any, np.array_equal, np.save, np.savetxt),
    *(np.around, np.nan_to_num, np.zeros_like, np.ones_like, np.full_like, np.reshape, np.take),
    *(np.max, np.min, np.amax, np.amin, np.argmax, np.argmin, np.sort, np.flip, np.squeeze),
}


class _Pair(NamedTuple):
    standard: float
    infinitesimal: float


class DualNumber(Operators, _Pair):
    """A real dual number, ``standard + infinitesimal·ε``.

    It unpacks as a pair, and compares with one. Its operators are those of a `DualArray`, and
    give one of those if the other operand is an array or is complex.

    Examples
    --------
    >>> 2 * DualNumber(3, 1) ** 2
    DualNumber(standard=18.0, infinitesimal=12.0)
    """

    __slots__ = ()
    __hash__ = tuple.__hash__

    def _apply(self, rule: Rule, *others: Any, reflected: bool = False) -> Any:
        if any(map(_is_plain_tuple, others)):
            if rule is not rules.ADD:
                raise InputTypeError("a tuple may be a vector or a DualNumber: make it one of them")
            return (*others[0], *self) if reflected else (*self, *others[0])
        if others and isinstance(others[0], DualArray):  # which keeps its precision and its labels
            return others[0]._apply(rule, self, reflected=not reflected)
        if others and np.ndim(others[0]) and not isinstance(others[0], DualNumber):
            return self._apply(rule, DualArray(others[0]), reflected=reflected)
        outcome = DualArray(self)._apply(rule, *others, reflected=reflected)
        is_real = outcome.dtype.kind == "f" and isinstance(outcome.standard, np.ndarray)
        return DualNumber(*outcome._only_entry()) if is_real else outcome

    def __eq__(self, other: object) -> Any:
        return np.asarray(self) == other if _holds_pairs(other) else super().__eq__(other)

    def __ne__(self, other: object) -> Any:
        return np.asarray(self) != other if _holds_pairs(other) else super().__ne__(other)

    def _compare(self, test: Test, other: Any) -> Any:
        if isinstance(other, list) or _is_plain_tuple(other):
            return NotImplemented  # so the tuple's own comparison decides
        verdict = DualArray(self)._compare(test, other)
        return bool(verdict) if isinstance(verdict, np.bool_) else verdict

    def _only_entry(self) -> Parts:
        return Parts(float(self.standard), float(self.infinitesimal))

    def _call(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_sum_of_pairs = ufunc in (np.add, np.subtract) and any(map(_is_plain_tuple, inputs))
        if ufunc in OF_THE_PAIR or is_sum_of_pairs:
            return getattr(ufunc, method)(*_as_pairs(inputs), **options)
        return super()._call(ufunc, method, *inputs, **options)

    def __array_function__(
        self, function: Any, types: Any, arguments: tuple[Any, ...], options: Mapping[str, Any]
    ) -> Any:
        is_compared_with_pair = function in (np.isclose, np.allclose) and all(
            not isinstance(each, DualArray) and np.shape(each)[-1:] == (2,)
            for each in arguments[:2]
        )
        if function in OF_THE_PAIR or is_compared_with_pair:
            named = {name: _as_pairs(each) for name, each in options.items()}
            return function(*_as_pairs(arguments), **named)
        arrays = [DualArray(each) if each is self else each for each in arguments]
        outcome = super().__array_function__(function, types, tuple(arrays), options)
        return DualNumber(*outcome._only_entry()) if isinstance(outcome, DualArray) else outcome

    def __repr__(self) -> str:
        standard = float(f"{self.standard:.6g}")
        infinitesimal = float(f"{self.infinitesimal:.6g}")
        return f"DualNumber({standard=}, {infinitesimal=})"


def _is_plain_tuple(x: Any) -> bool:
    return isinstance(x, tuple) and not isinstance(x, DualNumber)


def _holds_pairs(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.shape[-1:] == (2,)


def _as_pairs(x: Any) -> Any:
    """Arguments in which each dual number, at any depth, is a plain tuple."""
    return tuple(map(_as_pairs, x)) if isinstance(x, list | tuple) else x
