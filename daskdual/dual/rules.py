"""The rules of dual arithmetic, entry by entry, on parts that are NumPy or Dask arrays."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Part
from daskdual.errors import InputTypeError


class Parts(NamedTuple):
    """The two parts of an operand. Those of a number may be Python's, which widen no dtype."""

    standard: Part
    infinitesimal: Part


class Rule(NamedTuple):
    """A function of standard parts, and its ε part from that value and the operands' `Parts`."""

    value: Callable[..., Part]
    derivative: Callable[..., Part]


def _of_product(value: Part, a: Parts, b: Parts) -> Part:
    return a.infinitesimal * b.standard + a.standard * b.infinitesimal


def _of_quotient(value: Part, a: Parts, b: Parts) -> Part:
    return (a.infinitesimal - value * b.infinitesimal) / b.standard


def _of_power(value: Part, base: Parts, exponent: Parts) -> Part:
    """The sum p x^(p − 1) dx + x^p log(x) dp. In a term that vanishes, 1 stands for x."""
    x, dx = base
    p, dp = exponent
    x_for_slope = np.where((dx != 0) & (p != 0), x, 1).astype(value.dtype)
    x_for_log = np.where((dp != 0) & (value != 0), x, 1).astype(value.dtype)
    return p * x_for_slope ** (p - 1) * dx + value * np.log(x_for_log) * dp


def _of_absolute(value: Part, a: Parts) -> Part:
    """At zero the slope is that of a step forwards, as in the dual norm."""
    along = (np.sign(a.standard).conj() * a.infinitesimal).real
    return np.where(value == 0, abs(a.infinitesimal), along)


ADD = Rule(operator.add, lambda _, a, b: a.infinitesimal + b.infinitesimal)
SUBTRACT = Rule(operator.sub, lambda _, a, b: a.infinitesimal - b.infinitesimal)
MULTIPLY = Rule(operator.mul, _of_product)
DIVIDE = Rule(operator.truediv, _of_quotient)
POWER = Rule(operator.pow, _of_power)
ABSOLUTE = Rule(operator.abs, _of_absolute)
EXP = Rule(np.exp, lambda value, a: value * a.infinitesimal)
LOG = Rule(np.log, lambda _, a: a.infinitesimal / a.standard)


def linear(function: Callable[[Part], Part]) -> Rule:
    """The rule of a function that is linear over the real numbers."""
    return Rule(function, lambda _, a: function(a.infinitesimal))


def equal(a: Parts, b: Parts) -> Part:
    """Where both parts are equal."""
    return (a.standard == b.standard) & (a.infinitesimal == b.infinitesimal)


def less(a: Parts, b: Parts) -> Part:
    """Where a comes before b: by the standard parts, and by the ε parts where those are equal."""
    if np.iscomplexobj(a.standard) or np.iscomplexobj(b.standard):
        raise InputTypeError("complex dual numbers have no order: compare `.real` or `abs(...)`")
    is_tie = a.standard == b.standard
    return (a.standard < b.standard) | (is_tie & (a.infinitesimal < b.infinitesimal))
