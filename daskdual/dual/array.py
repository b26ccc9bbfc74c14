"""The dual array, A = A_s + A_i ε with ε² = 0."""

from __future__ import annotations

import cmath
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from os import PathLike
from typing import Any, SupportsIndex

import dask
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from daskdual.arrays.parts import Part, as_array, as_part, as_parts
from daskdual.arrays.zeros import zeros_like
from daskdual.dual.collection import is_lazy, is_ordinary, live_parts
from daskdual.dual.description import (
    Description,
    after_indexing,
    after_scaling,
    labels_after_indexing,
)
from daskdual.dual.equality import Equality
from daskdual.dual.frames import as_frame
from daskdual.dual.labels import AxisLabels, axis_labels, common_labels, labelled_parts, matched
from daskdual.dual.operators import Operators, Test
from daskdual.dual.rules import Parts, Rule
from daskdual.dual.summary import as_html, as_text
from daskdual.dual.table import Labels
from daskdual.errors import InputError, InputTypeError

Axes = int | tuple[int, ...] | None


class DualArray(Equality):
    """A matrix, vector or scalar of dual numbers: ``standard + infinitesimal·ε`` with ε² = 0.

    It is a Dask collection, lazy if either part is a Dask or a Zarr array. The operators
    ``+ - * / ** @`` and `abs` follow dual arithmetic, and take a plain array for one with no ε
    part. Comparisons give an array of truth values: ``==`` needs both parts to be equal, and
    ``<`` goes by the ε parts where the standard parts are equal.

    A matrix from `from_timeseries` carries its field: the grid, the times and the fit. A copy, a
    real multiple and a slice in time keep that. Any other operation gives a plain matrix.
    One from a data frame carries its labels, by which its parts and other operands are matched.
    Slices of one and the same matrix are paired by position, as they were chosen.

    Parameters
    ----------
    standard, infinitesimal : NumPy, Dask or Zarr array, or data frame
        The two parts, of one shape. Both are promoted to the first of float32, float64,
        complex64 and complex128 that holds them; integers and booleans count as float64.
        Dask chunks of unknown size are measured here, which computes them once.
        Without `infinitesimal` the array is *ordinary*: its ε part is zero, and is never read,
        multiplied or stored. A `DualNumber` alone gives a scalar.

    Examples
    --------
    >>> A = DualArray([[1, 2], [3, 4]], [[1, 0], [0, 1]])
    >>> (A @ A).infinitesimal
    array([[2., 4.],
           [6., 8.]])
    """

    _index: Labels | None = None  # the labels of a vector
    _variables: tuple[str, ...] = ()  # of the file that `open_dual` has read it from
    _lineage: object = None  # shared by all that is cut or calculated from one matrix

    def __init__(self, standard: Any, infinitesimal: Any = ...) -> None:
        if _is_dual_number(standard) and infinitesimal is ...:
            standard, infinitesimal = standard
        # None is not the default, as it may be a part that is missing by mistake.
        given = [standard] if infinitesimal is ... else [standard, infinitesimal]
        parts, labels = labelled_parts(given)
        if infinitesimal is ...:
            A_s = as_part(*parts)
            self._parts = A_s, zeros_like(A_s)
        else:
            self._parts = as_parts(*parts)
        self._field: Description | None = None
        with_labels(self, labels)
        self._lineage = object()

    @property
    def standard(self) -> Part:
        """A_s, as a NumPy or a Dask array."""
        return self._parts[0]

    @property
    def infinitesimal(self) -> Part:
        """A_i, as a NumPy or a Dask array."""
        return self._parts[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each part."""
        return tuple(self.standard.shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of each part."""
        dtype: np.dtype[Any] = self.standard.dtype
        return dtype

    @property
    def T(self) -> DualArray:
        """The transpose."""
        return with_labels(self._map(lambda part: part.T), axis_labels(self)[::-1])

    @property
    def H(self) -> DualArray:
        """The conjugate transpose."""
        return self.T.conj() if self.dtype.kind == "c" else self.T

    def sum(self, axis: Axes = None, *, keepdims: bool = False) -> DualArray:
        """The sum of all entries, or along an `axis`, which `keepdims` keeps with length 1."""
        return self._reduced(np.sum, axis, keepdims=keepdims)

    def mean(self, axis: Axes = None, *, keepdims: bool = False) -> DualArray:
        """The mean of all entries, or along an `axis`, which `keepdims` keeps with length 1."""
        return self._reduced(np.mean, axis, keepdims=keepdims)

    def compute(self, **options: Any) -> DualArray:
        """Compute both parts, and return them in NumPy arrays. Options go to Dask."""
        return self._formed(dask.compute, options)

    def persist(self, **options: Any) -> DualArray:
        """Compute both parts, and leave them with the scheduler. Options go to Dask."""
        return self._formed(dask.persist, options)

    def _formed(self, form: Callable[..., Any], options: Mapping[str, Any]) -> DualArray:
        if is_lazy(self):
            from daskdual.jobs import methods

            methods.require_room_to_form(self.standard)
        A = self._from_parts(*form(*live_parts(self), **options))
        return with_variables(self._as_descendant(A), self._variables)

    def to_zarr(
        self,
        path: str | PathLike[str],
        *,
        chunks: tuple[int, int] | None = None,
        compress: bool = False,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store a matrix as a Zarr group with the arrays "standard" and "infinitesimal".

        An ordinary matrix has the one array "ordinary" instead.

        Parameters
        ----------
        path : str or path
            Where to write. Nothing appears there until the store is whole.
        chunks : (int, int), optional
            The stored chunk shape. By default that of the Dask chunks, or panels of 64 MiB.
        compress : bool
            Compress with zstd. Uncompressed stores are decomposed faster.
        overwrite : bool
            Replace a matrix that daskdual stored at `path`. Nothing else is ever replaced.
        storage_options : mapping, optional
            Passed to fsspec when `path` is a URL.
        """
        from daskdual.jobs import methods

        methods.save_dual(
            self,
            path,
            chunks=chunks,
            compress=compress,
            overwrite=overwrite,
            storage_options=storage_options,
        )

    def _map(self, function: Callable[[Part], Part]) -> DualArray:
        return self._as_descendant(DualArray(*map(function, live_parts(self))))

    def _as_descendant(self, A: DualArray) -> DualArray:
        A._lineage = self._lineage
        return A

    def _matched(self, other: Any, labels: AxisLabels, subject: str, **options: bool) -> Any:
        """An operand in the order of some labels, unless the user has cut both from one matrix."""
        return other if self._is_related(other) else matched(other, labels, subject, **options)

    def _is_related(self, other: Any) -> bool:
        return isinstance(other, DualArray) and other._lineage is self._lineage

    def _linear(self, operation: Callable[[Any, Any], Any], operand: Any) -> DualArray:
        """Index both parts, scale them or multiply them, and keep a sparse one sparse."""
        if not is_lazy(self):
            return self._map(lambda part: operation(part, operand))
        from daskdual.jobs import methods

        return self._map(lambda part: methods.keeping_sparse(operation, part, operand))

    def _scaled(self, factor: Any, *, divide: bool = False) -> DualArray:
        multiple = self._linear(operator.truediv if divide else operator.mul, factor)
        field = after_scaling(self._field, factor, divide=divide)
        return with_field(multiple, field) if field else with_labels(multiple, axis_labels(self))

    def _reduced(self, function: Callable[..., Part], axis: Axes, *, keepdims: bool) -> DualArray:
        axes = normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        labels = [
            None if number in axes else each
            for number, each in enumerate(axis_labels(self))
            if keepdims or number not in axes
        ]
        return with_labels(self._map(partial(function, axis=axes, keepdims=keepdims)), labels)

    def __getitem__(self, index: Any) -> DualArray:
        selection = self._linear(operator.getitem, index)
        if description := after_indexing(self._field, index, shape=self.shape):
            return with_field(selection, description)
        return with_labels(selection, labels_after_indexing(axis_labels(self), index, self.shape))

    def __len__(self) -> int:
        if not self.ndim:
            raise InputTypeError("a dual scalar has no length, and no entries to iterate over")
        return self.shape[0]

    def __iter__(self) -> Iterator[DualArray]:
        return (self[row] for row in range(len(self)))

    def __mul__(self, other: Any) -> DualArray:
        return self._scaled(other) if _is_factor(other) else super().__mul__(other)

    def __truediv__(self, other: Any) -> DualArray:
        return self._scaled(other, divide=True) if _is_factor(other) else super().__truediv__(other)

    def _apply(self, rule: Rule, *others: Any, reflected: bool = False) -> Any:
        operands = [self, *map(self._operand, others)]
        parts = [Parts(each.standard, each.infinitesimal) for each in operands]
        if reflected:
            parts.reverse()
        value = rule.value(*(each.standard for each in parts))
        if all(map(_is_constant, operands)):
            A = DualArray(value)
        else:
            A = DualArray(value, rule.derivative(value, *parts))
        whole = [each for each in operands if isinstance(each, DualArray) and each.shape == A.shape]
        return with_labels(self._as_descendant(A), *map(axis_labels, whole))

    def _compare(self, test: Test, other: Any) -> Any:
        other = self._operand(other)
        return test(Parts(*self._parts), Parts(other.standard, other.infinitesimal))

    def _operand(self, other: Any) -> DualArray | Parts:
        """The other side of an elementwise operation, in the order of this array's labels."""
        if isinstance(other, int | float | complex):
            return Parts(other, 0)
        if _is_dual_number(other):
            return Parts(*other._only_entry())
        other = self._matched(other, axis_labels(self), "the operand")
        operand = other if isinstance(other, DualArray) else DualArray(as_array(other))
        try:
            np.broadcast_shapes(self.shape, operand.shape)
        except ValueError:
            raise InputError(f"shapes {self.shape} and {operand.shape} do not match") from None
        return operand

    def _only_entry(self) -> Parts:
        if math.prod(self.shape) != 1:
            raise InputTypeError(
                f"a DualArray of shape {self.shape} is no single number: take one entry"
            )
        return Parts(*(part.item() for part in self.compute()._parts))

    def __matmul__(self, other: Any) -> DualArray:
        other = other if as_frame(other) is None else DualArray(other)
        other = self._matched(other, axis_labels(self)[-1:], "the right operand", from_first=True)
        if not isinstance(other, DualArray):
            other = _matrix_operand(other)
        if self.ndim == 0 or other.ndim == 0 or self.shape[-1] != other.shape[0]:
            raise InputError(f"shapes {self.shape} and {other.shape} cannot be multiplied")
        B_s = other.standard if isinstance(other, DualArray) else other
        product = self._linear(operator.matmul, B_s)
        if not is_ordinary(other):
            of_B_i = DualArray(self.standard)._linear(operator.matmul, other.infinitesimal)
            product = DualArray(product.standard, product.infinitesimal + of_B_i.standard)
        columns = axis_labels(other)[1:] if isinstance(other, DualArray) else [None]
        is_foreign = any(each is not None for each in columns) and not self._is_related(other)
        product._lineage = object() if is_foreign else self._lineage
        return with_labels(product, [*axis_labels(self)[:-1], *columns][: product.ndim])

    def __rmatmul__(self, other: Any) -> DualArray:
        other = matched(other, axis_labels(self)[:1], "the left operand")
        return self.T.__matmul__(_matrix_operand(other).T).T

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if is_ordinary(self):  # whose zeros would be written out, and no longer be known
            return DualArray, (self.standard,), {"_field": self._field, "_index": self._index}
        return super().__reduce_ex__(protocol)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise InputTypeError(
            "a DualArray has two parts: take `.standard` or `.infinitesimal`. If a data frame or a "
            "sparse matrix stands on its left, make that a DualArray too"
        )

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    @property
    def _from_parts(self) -> Callable[..., DualArray]:
        return partial(_described, field=self._field, index=self._index)


def _is_factor(x: Any) -> bool:
    """Whether this is a number that zeros can be multiplied and divided by, and stay zeros."""
    if isinstance(x, np.ndarray) and not x.ndim:
        x = x[()]
    return isinstance(x, int | float | complex | np.number) and x != 0 and cmath.isfinite(x)


def _described(*parts: Part, field: Description | None, index: Labels | None) -> DualArray:
    return with_field(with_labels(DualArray(*parts), [index]), field)


def _is_dual_number(x: Any) -> bool:
    return isinstance(x, Operators) and not isinstance(x, DualArray)


def _is_constant(operand: DualArray | Parts) -> bool:
    """Whether an operand is known to have no ε part: it is ordinary, or a plain number."""
    if isinstance(operand, DualArray) and (operand.ndim or is_lazy(operand)):
        return is_ordinary(operand)
    return bool(operand.infinitesimal == 0)


def _matrix_operand(x: Any) -> Part:
    """A plain operand of ``@``. A dual number must not pass for a vector of two entries."""
    if _is_dual_number(x):
        raise InputError("a dual number is no matrix or vector: multiply by it with `*`")
    return as_array(x)


def with_labels(A: DualArray, *candidates: AxisLabels) -> DualArray:
    """Give each axis of a new array the first labels that there are for it, and return it."""
    if A.ndim == 1:
        A._index = next((each[0] for each in candidates if each and each[0] is not None), None)
    return with_field(A, common_labels(*candidates))


def with_field(A: DualArray, field: Description | None) -> DualArray:
    """Say what the rows and the columns of a new matrix stand for, and return it."""
    A._field = field
    return A


def with_variables(A: DualArray, names: tuple[str, ...]) -> DualArray:
    """Say which variables of a file a new matrix holds, and return it."""
    A._variables = names
    return A
