"""The dual array, A = A_s + A_i ε with ε² = 0."""

from __future__ import annotations

import cmath
import operator
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, SupportsIndex

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import format_bytes

from daskdual.arrays.parts import Part, as_array, as_part, as_parts, joint_graph
from daskdual.arrays.printing import printed, shape_in_words
from daskdual.arrays.zeros import is_zeros, zeros_like
from daskdual.dual.description import Description, after_indexing, after_scaling
from daskdual.dual.labels import common_labels, labelled_parts, labels_of, matched
from daskdual.dual.table import table_of
from daskdual.errors import InputError, InputTypeError
from daskdual.text.markup import html_table


class DualArray:
    """A matrix, vector or scalar of dual numbers: ``standard + infinitesimal·ε`` with ε² = 0.

    It is a Dask collection, lazy if either part is a Dask or a Zarr array. The operators
    ``+ - * / @`` follow dual arithmetic, and take a plain array for one with no ε part.

    A matrix from `from_timeseries` carries its field: the grid, the times and the fit. A copy, a
    real multiple and a slice in time keep that. Any other operation gives a plain matrix.
    One from a data frame carries its labels, by which its parts and other operands are matched.

    Parameters
    ----------
    standard, infinitesimal : NumPy, Dask or Zarr array, or data frame
        The two parts, of one shape. Both are promoted to the first of float32, float64,
        complex64 and complex128 that holds them; integers and booleans count as float64.
        Dask chunks of unknown size are measured here, which computes them once.
        Without `infinitesimal` the array is *ordinary*: its ε part is zero, and is never read,
        multiplied or stored.

    Examples
    --------
    >>> A = DualArray([[1, 2], [3, 4]], [[1, 0], [0, 1]])
    >>> (A @ A).infinitesimal
    array([[2., 4.],
           [6., 8.]])
    """

    __array_ufunc__ = None  # makes `ndarray @ dual` defer to this class

    def __init__(self, standard: Any, infinitesimal: Any = ...) -> None:
        # None is not the default, as it may be a part that is missing by mistake.
        given = [standard] if infinitesimal is ... else [standard, infinitesimal]
        parts, table = labelled_parts(given)
        if infinitesimal is ...:
            A_s = as_part(*parts)
            self._parts = A_s, zeros_like(A_s)
        else:
            self._parts = as_parts(*parts)
        self._field: Description | None = table
        self._variables: tuple[str, ...] = ()  # of the file that `open_dual` has read it from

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
        return with_field(self._map(lambda part: part.T), common_labels(labels_of(self)[::-1]))

    @property
    def H(self) -> DualArray:
        """The conjugate transpose."""
        A = self.T
        return with_field(A._map(lambda part: part.conj()), A._field) if A.dtype.kind == "c" else A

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
        A = DualArray(*form(*live_parts(self), **options))
        return with_variables(with_field(A, self._field), self._variables)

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
        return DualArray(*map(function, live_parts(self)))

    def _apply(self, operation: Callable[[Any, Any], Any], operand: Any) -> DualArray:
        """Index both parts, scale them or multiply them, and keep a sparse one sparse."""
        if not is_lazy(self):
            return self._map(lambda part: operation(part, operand))
        from daskdual.jobs import methods

        return self._map(lambda part: methods.keeping_sparse(operation, part, operand))

    def _scaled(self, factor: Any, *, divide: bool = False) -> DualArray:
        multiple = self._apply(operator.truediv if divide else operator.mul, factor)
        field = after_scaling(self._field, factor, divide=divide)
        return with_field(multiple, field or common_labels(labels_of(self)))

    def __getitem__(self, index: Any) -> DualArray:
        selection = self._apply(operator.getitem, index)
        return with_field(selection, after_indexing(self._field, index, shape=self.shape))

    def __neg__(self) -> DualArray:
        return self._scaled(-1)

    def __add__(self, other: Any) -> DualArray:
        B_s, B_i = self._parts_of_operand(other)
        return self._outcome(other, self.standard + B_s, lambda: self.infinitesimal + B_i)

    def __sub__(self, other: Any) -> DualArray:
        B_s, B_i = self._parts_of_operand(other)
        return self._outcome(other, self.standard - B_s, lambda: self.infinitesimal - B_i)

    def __rsub__(self, other: Any) -> DualArray:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> DualArray:
        if _is_factor(other):
            return self._scaled(other)
        A_s, A_i = self._parts
        B_s, B_i = self._parts_of_operand(other)
        product = self._outcome(other, A_s * B_s, lambda: A_i * B_s + A_s * B_i)
        return with_field(product, after_scaling(self._field, other) or product._field)

    def __truediv__(self, other: Any) -> DualArray:
        if _is_factor(other):
            return self._scaled(other, divide=True)
        B_s, B_i = self._parts_of_operand(other)
        ratio = self.standard / B_s
        quotient = self._outcome(other, ratio, lambda: (self.infinitesimal - ratio * B_i) / B_s)
        field = after_scaling(self._field, other, divide=True)
        return with_field(quotient, field or quotient._field)

    def __rtruediv__(self, other: Any) -> DualArray:
        B_s, _ = self._parts_of_operand(other)  # a dual operand would have done the division
        ratio = B_s / self.standard
        return self._outcome(other, ratio, lambda: -ratio * self.infinitesimal / self.standard)

    def _outcome(self, other: Any, standard: Part, infinitesimal: Callable[[], Part]) -> DualArray:
        """The result of an operation, whose ε part is worked out only if an operand has one."""
        is_dual = not (is_ordinary(self) and is_ordinary(other))
        A = DualArray(standard, infinitesimal()) if is_dual else DualArray(standard)
        whole = [each for each in (self, other) if table_of(each) and each.shape == A.shape]
        return with_field(A, common_labels(*map(labels_of, whole)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> DualArray:
        other = matched(other, labels_of(self)[1:], "the right operand", from_first=True)
        if not isinstance(other, DualArray):
            other = as_array(other)
        if self.ndim == 0 or other.ndim == 0 or self.shape[-1] != other.shape[0]:
            raise InputError(f"shapes {self.shape} and {other.shape} cannot be multiplied")
        B_s = other.standard if isinstance(other, DualArray) else other
        product = self._apply(operator.matmul, B_s)
        if is_ordinary(other):
            return product
        of_B_i = DualArray(self.standard)._apply(operator.matmul, other.infinitesimal)
        return DualArray(product.standard, product.infinitesimal + of_B_i.standard)

    def __rmatmul__(self, other: Any) -> DualArray:
        other = matched(other, labels_of(self)[:1], "the left operand")
        return self.T.__matmul__(as_array(other).T).T

    def _parts_of_operand(self, other: Any) -> tuple[Any, Any]:
        """The two parts of the other side of an elementwise operation."""
        if isinstance(other, int | float | complex):
            return other, 0  # a Python scalar must not widen float32
        other = matched(other, labels_of(self), "the operand")
        if not isinstance(other, DualArray):
            other = as_array(other)
            other = DualArray(other, np.zeros_like(other))
        try:
            np.broadcast_shapes(self.shape, other.shape)
        except ValueError:
            raise InputError(f"shapes {self.shape} and {other.shape} do not match") from None
        return other.standard, other.infinitesimal

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if is_ordinary(self):  # whose zeros would be written out, and no longer be known
            return DualArray, (self.standard,), {"_field": self._field}
        return super().__reduce_ex__(protocol)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise InputTypeError("a DualArray has two parts: take `.standard` or `.infinitesimal`")

    def __repr__(self) -> str:
        heading = f"shape={self.shape}, dtype={self.dtype}"
        if is_lazy(self):
            return f"DualArray({heading}, chunks={self.standard.chunksize})"
        standard = printed(self.standard, prefix="  standard=")
        infinitesimal = printed(self.infinitesimal, prefix="  infinitesimal=")
        return f"DualArray({heading},\n{standard},\n{infinitesimal})"

    def _repr_html_(self) -> str:
        rows = array_rows(self)
        if not is_lazy(self):
            rows.append(("A_s", printed(self.standard)))
            rows.append(("A_i", printed(self.infinitesimal)))
        return html_table("DualArray: A_s + A_i ε", rows)

    # Dask's collection protocol.

    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def __dask_graph__(self) -> HighLevelGraph | None:
        if not is_lazy(self):
            return None
        return joint_graph(live_parts(self))

    def __dask_keys__(self) -> list[Any]:
        return [part.__dask_keys__() for part in live_parts(self)]

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(part.name for part in live_parts(self))

    def __dask_tokenize__(self) -> str:
        return tokenize("DualArray", *self._parts)

    def __dask_postcompute__(self) -> tuple[Any, ...]:
        return _finalize, ([part.__dask_postcompute__() for part in live_parts(self)], self._field)

    def __dask_postpersist__(self) -> tuple[Any, ...]:
        return _rebuild, ([part.__dask_postpersist__() for part in live_parts(self)], self._field)


def _is_factor(x: Any) -> bool:
    """Whether this is a number that zeros can be multiplied and divided by, and stay zeros."""
    return isinstance(x, int | float | complex | np.number) and x != 0 and cmath.isfinite(x)


def _finalize(
    blocks: Sequence[Any], recipes: Sequence[Any], field: Description | None
) -> DualArray:
    """Assemble the computed blocks of each part, by the function and arguments that Dask gave."""
    parts = [
        assemble(part_blocks, *arguments)
        for part_blocks, (assemble, arguments) in zip(blocks, recipes, strict=True)
    ]
    return with_field(DualArray(*parts), field)


def _rebuild(
    graph: Any, recipes: Sequence[Any], field: Description | None, **options: Any
) -> DualArray:
    """Put each part on a persisted graph, by the function and arguments that Dask gave."""
    parts = [rebuild(graph, *arguments, **options) for rebuild, arguments in recipes]
    return with_field(DualArray(*parts), field)


def with_field(A: DualArray, field: Description | None) -> DualArray:
    """Say what the rows and the columns of a new matrix stand for, and return it."""
    A._field = field
    return A


def with_variables(A: DualArray, names: tuple[str, ...]) -> DualArray:
    """Say which variables of a file a new matrix holds, and return it."""
    A._variables = names
    return A


def is_lazy(A: DualArray) -> bool:
    """Whether the parts are Dask arrays."""
    return isinstance(A.standard, da.Array)


def is_ordinary(A: object) -> bool:
    """Whether an array or a number is known to have no ε part."""
    return not isinstance(A, DualArray) or is_zeros(A.infinitesimal)


def live_parts(A: DualArray) -> tuple[Part, ...]:
    """The parts that hold values: both, or A_s alone of an ordinary array."""
    return (A.standard,) if is_ordinary(A) else (A.standard, A.infinitesimal)


def array_rows(A: DualArray) -> list[tuple[str, str]]:
    """Describe an array in labelled lines. Nothing is computed."""
    size = format_bytes(sum(part.nbytes for part in live_parts(A)))
    rows = [
        ("shape", f"{shape_in_words(A.shape)} {A.dtype}"),
        ("size", f"{size}, with no ε part" if is_ordinary(A) else f"{size} in both parts"),
        (
            "chunks",
            shape_in_words(A.standard.chunksize) if is_lazy(A) else "none: it is in memory",
        ),
    ]
    if A._variables:
        rows.append(("variable", ", ".join(A._variables)))
    if A._field:
        rows += A._field.describe()
    return rows
