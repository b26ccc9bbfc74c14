"""Python's operators and NumPy's functions, as a dual array and a dual number share them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from daskdual.dual import rules
from daskdual.dual.frames import as_frame
from daskdual.dual.rules import Parts, Rule
from daskdual.errors import InputTypeError

Test = Callable[[Parts, Parts], Any]


class _OfTheClassOnly:
    """A method that is None on an instance.

    NumPy asks the class for `__array_ufunc__`. A masked array asks the instance, and leaves an
    operation to it only if it finds None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any] | None:
        return self.method if instance is None else None


class Operators:
    """Dual arithmetic for a class that can apply a rule and a test to its entries."""

    __slots__ = ()
    __pandas_priority__ = 5000  # so a data frame on the left leaves an operation to this class

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            # xarray asks its right operand for this, and would then pair the two by position.
            if name == "variable":
                raise InputTypeError(
                    "xarray cannot calculate with a dual operand: put that on the left, or take "
                    "`.standard` or `.infinitesimal`"
                )
            return object.__getattribute__(self, name)

    def _apply(self, rule: Rule, *others: Any, reflected: bool = False) -> Self:
        """A rule of this operand and any other, which comes first if `reflected`."""
        raise NotImplementedError

    def _compare(self, test: Test, other: Any) -> Any:
        """The plain truth values of a test of this operand and another."""
        raise NotImplementedError

    def __add__(self, other: Any) -> Self:
        return self._apply(rules.ADD, other)

    def __radd__(self, other: Any) -> Self:
        return self._apply(rules.ADD, other, reflected=True)

    def __sub__(self, other: Any) -> Self:
        return self._apply(rules.SUBTRACT, other)

    def __rsub__(self, other: Any) -> Self:
        return self._apply(rules.SUBTRACT, other, reflected=True)

    def __mul__(self, other: Any) -> Self:
        return self._apply(rules.MULTIPLY, other)

    def __rmul__(self, other: Any) -> Self:
        return self.__mul__(other)

    def __truediv__(self, other: Any) -> Self:
        return self._apply(rules.DIVIDE, other)

    def __rtruediv__(self, other: Any) -> Self:
        return self._apply(rules.DIVIDE, other, reflected=True)

    def __pow__(self, other: Any) -> Self:
        return self._apply(rules.POWER, other)

    def __rpow__(self, other: Any) -> Self:
        return self._apply(rules.POWER, other, reflected=True)

    def __neg__(self) -> Self:
        return self * -1

    def __pos__(self) -> Self:
        return self * 1

    def __abs__(self) -> Self:
        return self._apply(rules.ABSOLUTE)

    def conj(self) -> Self:
        """The complex conjugate of both parts."""
        return self._apply(rules.linear(np.conjugate))

    @property
    def real(self) -> Self:
        """The real part of both parts."""
        return self._apply(rules.linear(np.real))

    @property
    def imag(self) -> Self:
        """The imaginary part of both parts."""
        return self._apply(rules.linear(np.imag))

    def __eq__(self, other: object) -> Any:
        return self._compare(rules.equal, other) if _holds_numbers(other) else NotImplemented

    def __ne__(self, other: object) -> Any:
        if not _holds_numbers(other):
            return NotImplemented
        return self._compare(lambda a, b: ~rules.equal(a, b), other)

    def __lt__(self, other: Any) -> Any:
        return self._compare(rules.less, other)

    def __le__(self, other: Any) -> Any:
        return self._compare(lambda a, b: rules.less(a, b) | rules.equal(a, b), other)

    def __gt__(self, other: Any) -> Any:
        return self._compare(lambda a, b: rules.less(b, a), other)

    def __ge__(self, other: Any) -> Any:
        return self._compare(lambda a, b: rules.less(b, a) | rules.equal(a, b), other)

    def __bool__(self) -> bool:
        return any(self._only_entry())

    def __float__(self) -> float:
        return float(self._plain_number())

    def __complex__(self) -> complex:
        return complex(self._plain_number())

    def _only_entry(self) -> Parts:
        """The two parts of the one entry, as Python's numbers."""
        raise NotImplementedError

    def _plain_number(self) -> Any:
        standard, infinitesimal = self._only_entry()
        if infinitesimal != 0:
            raise InputTypeError("a plain number would lose the ε part: take `.standard`")
        return standard

    @_OfTheClassOnly
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self._call(ufunc, method, *inputs, **options)

    def _call(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise InputTypeError(
                f"numpy.{ufunc.__name__} takes a dual operand only in a plain call, with no `out` "
                "or other option: write `a = a + b` for `a += b`, and `A.sum()` for a sum"
            )
        if ufunc in UNARY:
            return UNARY[ufunc](self)
        if ufunc not in BINARY or not hasattr(self, BINARY[ufunc][0]):
            raise _no_rule(ufunc)
        left, right = inputs
        name, reflected_name = BINARY[ufunc]
        return getattr(self, name)(right) if left is self else getattr(self, reflected_name)(left)

    def __array_function__(
        self, function: Any, types: Any, arguments: tuple[Any, ...], options: Mapping[str, Any]
    ) -> Any:
        if function not in FUNCTIONS:
            raise _no_rule(function)
        return FUNCTIONS[function](*arguments, **options)


def _no_rule(function: Any) -> InputTypeError:
    """The error for a function of NumPy's that would lose or misread an ε part."""
    return InputTypeError(
        f"NumPy's {function.__name__} has no rule for dual numbers: use operators, methods or "
        "daskdual's functions, or take `.standard` or `.infinitesimal`"
    )


def _holds_numbers(x: object) -> bool:
    is_plain = isinstance(x, numbers.Number | list | tuple)
    return is_plain or isinstance(x, Operators) or hasattr(x, "shape") or as_frame(x) is not None


def _in_both_parts(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test of NumPy's on two operands, which holds where it does for both their parts."""

    def of_operands(a: Any, b: Any, *arguments: Any, **options: Any) -> Any:
        def of_parts(first: Parts, second: Parts) -> Any:
            standard, infinitesimal = (
                test(x, y, *arguments, **options) for x, y in zip(first, second, strict=True)
            )
            return standard & infinitesimal

        if isinstance(a, Operators):
            return a._compare(of_parts, b)
        return b._compare(lambda own, other: of_parts(other, own), a)

    return of_operands


def _array_equal(a: Any, b: Any, equal_nan: bool = False) -> bool:
    if np.shape(a) != np.shape(b):
        return False
    return bool(np.allclose(a, b, rtol=0, atol=0, equal_nan=equal_nan))


UNARY: dict[Any, Callable[[Any], Any]] = {
    np.negative: lambda a: -a,
    np.positive: lambda a: +a,
    np.absolute: abs,
    np.conjugate: lambda a: a.conj(),
    np.sqrt: lambda a: a**0.5,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1 / a,
    np.exp: lambda a: a._apply(rules.EXP),
    np.log: lambda a: a._apply(rules.LOG),
}
BINARY: dict[Any, tuple[str, str]] = {  # the method of the left operand, and that of the right
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.power: ("__pow__", "__rpow__"),
    np.matmul: ("__matmul__", "__rmatmul__"),
    np.equal: ("__eq__", "__eq__"),
    np.not_equal: ("__ne__", "__ne__"),
    np.less: ("__lt__", "__gt__"),
    np.less_equal: ("__le__", "__ge__"),
    np.greater: ("__gt__", "__lt__"),
    np.greater_equal: ("__ge__", "__le__"),
}
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: lambda a, *arguments, **options: a.sum(*arguments, **options),
    np.mean: lambda a, *arguments, **options: a.mean(*arguments, **options),
    np.real: lambda a: a.real,
    np.imag: lambda a: a.imag,
    np.transpose: lambda a: a.T,
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: np.size(a.standard, axis),
    np.iscomplexobj: lambda a: a.dtype.kind == "c",
    np.isrealobj: lambda a: a.dtype.kind != "c",
    np.result_type: lambda *each: np.result_type(*(getattr(x, "standard", x) for x in each)),
    np.isclose: _in_both_parts(np.isclose),
    np.allclose: lambda *arguments, **options: bool(np.isclose(*arguments, **options).all()),
    np.array_equal: _array_equal,
}
