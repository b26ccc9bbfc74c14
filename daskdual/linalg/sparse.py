"""Tiles that cost only their stored entries: those of a sparse matrix, and of a linear operator."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, extent
from daskdual.arrays.parts import Array
from daskdual.errors import InputError
from daskdual.linalg.implicit import ImplicitMatrix
from daskdual.linalg.norms import frobenius, frobenius_of_blocks, slabs
from daskdual.linalg.products import adjoint

NORM_PROBES = 4  # random vectors, whose images show how large an operator is
NORM_MARGIN = 4  # a forecast loses less by a norm that is too high than by one too low


@dataclass
class SparseTile(ImplicitMatrix):
    """SciPy's CSR or CSC array, with no repeated index."""

    matrix: Any

    def __post_init__(self) -> None:
        self.shape = self.matrix.shape
        self.dtype = self.matrix.dtype

    def __sizeof__(self) -> int:
        """The memory that it takes, by which Dask decides what to spill."""
        return int(self.matrix.data.nbytes + self.matrix.indices.nbytes + self.matrix.indptr.nbytes)

    def entry_columns(self) -> Array:
        """The column of each stored entry."""
        return np.asarray(self.matrix.tocoo(copy=False).col)

    def with_entries(self, data: Array) -> "SparseTile":
        """A tile with other values in the same places."""
        arrays = data, self.matrix.indices, self.matrix.indptr
        return SparseTile(type(self.matrix)(arrays, shape=self.shape))

    @property
    def T(self) -> "SparseTile":
        """The transpose."""
        return SparseTile(self.matrix.T)

    def conj(self) -> "SparseTile":
        """The complex conjugate."""
        return self.with_entries(self.matrix.data.conj()) if self.dtype.kind == "c" else self

    def astype(self, dtype: np.dtype[Any]) -> "SparseTile":
        """The matrix in another dtype."""
        return self.with_entries(self.matrix.data.astype(dtype))

    def premultiply(self, thin: Array) -> Array:
        """The product thin · A."""
        return np.asarray(self.matrix.T @ thin.T).T

    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        return np.asarray(self.matrix @ thin.T).T

    def rows(self, span: slice) -> Array:
        """Form a range of the matrix's rows as an array."""
        return np.asarray(self._by_rows[span].toarray())

    def columns(self, span: slice) -> Array:
        """Form a range of the matrix's columns as an array."""
        return np.asarray(self._by_columns[:, span].toarray())

    def norm(self) -> float:
        """The Frobenius norm, in double precision, as the other part of a pair may have that."""
        entries = self.matrix.data[:, None]
        double = np.result_type(self.dtype, np.float64)
        return frobenius_of_blocks(np.asarray(entries[rows], double) for rows in slabs(entries))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.matrix.toarray())

    @cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    @cached_property
    def _by_columns(self) -> Any:
        return self.matrix.tocsc()


@dataclass
class OperatorTile(ImplicitMatrix):
    """A box of SciPy's `LinearOperator`, whose products are cast to a dtype."""

    operator: Any
    box: Box
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        self.shape = extent(self.box)

    def premultiply(self, thin: Array) -> Array:
        """The product thin · A."""
        rows, columns = self.box
        padded = np.zeros((self.operator.shape[0], len(thin)), self.dtype)
        padded[rows] = adjoint(thin)
        try:
            product = self.operator.rmatmat(padded)
        except (NotImplementedError, TypeError) as error:  # SciPy raises either
            raise InputError(
                f"the LinearOperator has no rmatvec that works ({error}): give it the product "
                "with its adjoint"
            ) from error
        return adjoint(self._checked(product)[columns])

    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        rows, columns = self.box
        padded = np.zeros((self.operator.shape[1], len(thin)), self.dtype)
        padded[columns] = thin.T
        return self._checked(self.operator.matmat(padded))[rows].T

    def rows(self, span: slice) -> Array:
        """Form a range of the matrix's rows as an array."""
        return self.premultiply(_rows_of_identity(self.shape[0], span))

    def columns(self, span: slice) -> Array:
        """Form a range of the matrix's columns as an array."""
        return self.premultiply_transpose(_rows_of_identity(self.shape[1], span)).T

    def norm(self) -> float:
        """A generous guess at the Frobenius norm, which serves only as a scale.

        It also checks that the operator's two products are adjoint, on which all results rest.
        """
        generator = np.random.default_rng(0)
        probes = generator.standard_normal((NORM_PROBES, self.shape[1])).astype(self.dtype)
        images = self.premultiply_transpose(probes)
        size = frobenius(images)
        if size:
            units = images / size
            # Both sides are 1 if the products are adjoint.
            inner_product = np.sum(self.premultiply(units.conj()) * probes) / size
            if not abs(inner_product - 1) <= np.finfo(self.dtype).eps ** (1 / 3):
                raise InputError(
                    "the LinearOperator's rmatvec is not the adjoint of its matvec: make it "
                    "multiply by the conjugate transpose"
                )
        return NORM_MARGIN * size / math.sqrt(NORM_PROBES)

    def _checked(self, product: Array) -> Array:
        if not np.can_cast(product.dtype, self.dtype, "same_kind"):
            raise InputError(
                f"the LinearOperator gives {product.dtype}, but was declared {self.dtype}: "
                "correct its dtype"
            )
        if not np.isfinite(product).all():
            raise InputError("the LinearOperator gives a NaN or an infinity: check its values")
        return np.array(product, self.dtype)  # a copy, as the operator may use its array again


def _rows_of_identity(size: int, span: slice) -> Array:
    taken = range(size)[span]
    return np.eye(len(taken), size, k=taken.start)
