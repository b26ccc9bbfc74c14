"""Matrices that take part in thin products without being formed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.boxes import edges_of, regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.dense.norms import frobenius


class Operand(ABC):
    """It serves `times`, `project` and `adjoint` as an array would. `numpy.asarray` forms it."""

    __array_ufunc__ = None  # makes `ndarray @ operand` defer to this class
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @abstractmethod
    def left(self, thin: Array) -> Array:
        """The product thin · A."""

    @abstractmethod
    def right(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""

    @abstractmethod
    def columns(self, span: slice) -> Array:
        """Some of its columns."""

    def strips(self) -> Iterator[slice]:
        """Runs of columns that fit in the processor's cache."""
        return iter(spans(regular_edges(self.shape[1], max(32, 2**19 // self.shape[0]))))

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*(frobenius(self.columns(span)) for span in self.strips()))

    @property
    def T(self) -> "Operand":
        """The transpose."""
        return _View(self, turned=True, conjugated=False)

    def conj(self) -> "Operand":
        """The complex conjugate."""
        return _View(self, turned=False, conjugated=True) if self.dtype.kind == "c" else self

    def __rmatmul__(self, thin: Array) -> Array:
        return self.left(thin)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.columns(slice(0, self.shape[1]))


@dataclass
class _View(Operand):
    of: Operand
    turned: bool
    conjugated: bool

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.of.shape[:: -1 if self.turned else 1], self.of.dtype

    def _signed(self, x: Array) -> Array:
        return x.conj() if self.conjugated else x

    def left(self, thin: Array) -> Array:
        return self._signed((self.of.right if self.turned else self.of.left)(self._signed(thin)))

    def right(self, thin: Array) -> Array:
        return self._signed((self.of.left if self.turned else self.of.right)(self._signed(thin)))

    def columns(self, span: slice) -> Array:
        whole = np.asarray(self.of)
        return self._signed((whole.T if self.turned else whole)[:, span])

    def norm(self) -> float:
        return self.of.norm()


@dataclass
class Stacked(Operand):
    """Arrays or operands, one under the other."""

    pieces: Sequence[Any]

    def __post_init__(self) -> None:
        edges = edges_of(tuple(piece.shape[0] for piece in self.pieces))
        self.rows, self.dtype = spans(edges), self.pieces[0].dtype
        self.shape = edges[-1], self.pieces[0].shape[1]

    def left(self, thin: Array) -> Array:
        """The product thin · A."""
        first, *rest = (thin[:, rows] @ x for rows, x in zip(self.rows, self.pieces, strict=True))
        return np.asarray(sum(rest, first))

    def right(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        return stacked([(thin @ x.T).T for x in self.pieces]).T

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*map(norm_of, self.pieces))

    def columns(self, span: slice) -> Array:
        """Some of its columns."""
        return stacked(
            [x.columns(span) if isinstance(x, Operand) else x[:, span] for x in self.pieces]
        )


def norm_of(x: Array | Operand) -> float:
    """The Frobenius norm of either."""
    return x.norm() if isinstance(x, Operand) else frobenius(x)


def stacked(pieces: Sequence[Array], rows: slice = slice(None)) -> Array:
    """Some rows of these matrices, one under the other."""
    return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces))[rows]
