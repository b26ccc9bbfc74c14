"""Matrices that take part in thin products without being formed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.boxes import edges_of, regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.linalg.norms import frobenius, frobenius_of_blocks

STRIP_ENTRIES = 2**19  # a few megabytes, which fit in the processor's cache
BLOCK_ENTRIES = 2**20  # in a block of rows or of columns that is formed for one product
LEAST_STRIP_COLUMNS = 32  # a tall matrix overflows the cache rather than take many tiny products


class ImplicitMatrix(ABC):
    """A matrix A that is known by its products with thin matrices.

    The functions `multiply`, `project` and `adjoint` take it as they would an array, and
    `numpy.asarray` forms it.
    """

    __array_ufunc__ = None  # makes `ndarray @ matrix` defer to this class
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    forms_rows_fastest = False  # whether `row_blocks` is a faster way through it than by columns

    @abstractmethod
    def premultiply(self, thin: Array) -> Array:
        """The product thin · A."""

    @abstractmethod
    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""

    @abstractmethod
    def columns(self, span: slice) -> Array:
        """Form a range of the matrix's columns as an array."""

    def rows(self, span: slice) -> Array:
        """Form a range of the matrix's rows as an array, which is what `matrix[span]` gives."""
        return np.asarray(self)[span]

    def strips(self) -> Iterator[slice]:
        """Ranges of columns that fit in the processor's cache."""
        m, n = self.shape
        width = max(LEAST_STRIP_COLUMNS, STRIP_ENTRIES // m)
        return iter(spans(regular_edges(n, width)))

    def column_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Form the matrix in blocks of columns, each with its place. One may overwrite the last."""
        return ((span, self.columns(span)) for span in self.strips())

    def row_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Form the matrix in blocks of rows, each with its place. One may overwrite the last."""
        yield slice(0, self.shape[0]), np.asarray(self)

    def norm(self) -> float:
        """The Frobenius norm."""
        return frobenius_of_blocks(block for _, block in self.column_blocks())

    @property
    def T(self) -> "ImplicitMatrix":
        """The transpose."""
        return _Turned(self, transposed=True, conjugated=False)

    def conj(self) -> "ImplicitMatrix":
        """The complex conjugate."""
        if self.dtype.kind != "c":
            return self
        return _Turned(self, transposed=False, conjugated=True)

    def astype(self, dtype: np.dtype[Any]) -> "ImplicitMatrix":
        """The matrix in another dtype."""
        return _Cast(self, dtype)

    def __getitem__(self, span: slice) -> Array:
        return self.rows(span)

    def __rmatmul__(self, thin: Array) -> Array:
        return self.premultiply(thin)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.columns(slice(0, self.shape[1]))


@dataclass
class _Turned(ImplicitMatrix):
    """The transpose or the complex conjugate of an implicit matrix."""

    base: ImplicitMatrix
    transposed: bool
    conjugated: bool

    def __post_init__(self) -> None:
        self.shape = self.base.shape[::-1] if self.transposed else self.base.shape
        self.dtype = self.base.dtype

    def _conjugate_if_needed(self, matrix: Array) -> Array:
        return matrix.conj() if self.conjugated else matrix

    def premultiply(self, thin: Array) -> Array:
        product = self.base.premultiply_transpose if self.transposed else self.base.premultiply
        return self._conjugate_if_needed(product(self._conjugate_if_needed(thin)))

    def premultiply_transpose(self, thin: Array) -> Array:
        product = self.base.premultiply if self.transposed else self.base.premultiply_transpose
        return self._conjugate_if_needed(product(self._conjugate_if_needed(thin)))

    def columns(self, span: slice) -> Array:
        piece = self.base.rows(span).T if self.transposed else self.base.columns(span)
        return self._conjugate_if_needed(piece)

    def rows(self, span: slice) -> Array:
        return self._flipped().columns(span).T

    def column_blocks(self) -> Iterator[tuple[slice, Array]]:
        blocks = self.base.row_blocks() if self.transposed else self.base.column_blocks()
        for span, block in blocks:
            yield span, self._conjugate_if_needed(block.T if self.transposed else block)

    def row_blocks(self) -> Iterator[tuple[slice, Array]]:
        return ((span, block.T) for span, block in self._flipped().column_blocks())

    def _flipped(self) -> "_Turned":
        return _Turned(self.base, transposed=not self.transposed, conjugated=self.conjugated)

    def norm(self) -> float:
        return self.base.norm()


@dataclass
class _Cast(ImplicitMatrix):
    """An implicit matrix in another dtype."""

    base: ImplicitMatrix
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        self.shape = self.base.shape

    def premultiply(self, thin: Array) -> Array:
        """The product thin · A."""
        return np.asarray(self.base.premultiply(thin), self.dtype)

    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        return np.asarray(self.base.premultiply_transpose(thin), self.dtype)

    def rows(self, span: slice) -> Array:
        """Form a range of the matrix's rows as an array."""
        return np.asarray(self.base.rows(span), self.dtype)

    def columns(self, span: slice) -> Array:
        """Form a range of the matrix's columns as an array."""
        return np.asarray(self.base.columns(span), self.dtype)

    def norm(self) -> float:
        """The Frobenius norm."""
        return self.base.norm()


@dataclass
class Stacked(ImplicitMatrix):
    """Implicit matrices, one under the other."""

    pieces: Sequence[ImplicitMatrix]

    def __post_init__(self) -> None:
        edges = edges_of(tuple(piece.shape[0] for piece in self.pieces))
        self.ranges = spans(edges)  # that each piece takes up
        self.dtype = self.pieces[0].dtype
        self.forms_rows_fastest = self.pieces[0].forms_rows_fastest
        self.shape = (edges[-1], self.pieces[0].shape[1])

    def premultiply(self, thin: Array) -> Array:
        """The product thin · A."""
        terms = [
            thin[:, rows] @ piece for rows, piece in zip(self.ranges, self.pieces, strict=True)
        ]
        return np.asarray(sum(terms[1:], start=terms[0]))

    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        return stacked([(thin @ piece.T).T for piece in self.pieces]).T

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*(piece.norm() for piece in self.pieces))

    def row_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Form the matrix in blocks of rows, each with its place. One may overwrite the last."""
        for rows, piece in zip(self.ranges, self.pieces, strict=True):
            for span, block in piece.row_blocks():
                yield slice(rows.start + span.start, rows.start + span.stop), block

    def columns(self, span: slice) -> Array:
        """Form a range of the matrix's columns as an array."""
        return stacked([piece.columns(span) for piece in self.pieces])


def column_blocks(matrix: Array | ImplicitMatrix) -> Iterator[tuple[slice, Array]]:
    """An array or an implicit matrix in blocks of columns, each with its place."""
    if isinstance(matrix, ImplicitMatrix):
        return matrix.column_blocks()
    m, n = matrix.shape
    width = max(LEAST_STRIP_COLUMNS, BLOCK_ENTRIES // m)
    return ((span, matrix[:, span]) for span in spans(regular_edges(n, width)))


def norm_of(x: Array | ImplicitMatrix) -> float:
    """The Frobenius norm of an array or of an implicit matrix."""
    return x.norm() if isinstance(x, ImplicitMatrix) else frobenius(x)


def stacked(pieces: Sequence[Array], rows: slice = slice(None)) -> Array:
    """Put matrices one under the other, and take a range of rows. A single one is not copied."""
    if len(pieces) == 1:
        return pieces[0][rows]
    return np.concatenate(pieces)[rows]
