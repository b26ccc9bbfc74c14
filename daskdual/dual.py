"""The dual array, A = A_s + A_i ε with ε² = 0."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Protocol

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import format_bytes

from daskdual.arrays.parts import Part, as_array, as_parts
from daskdual.errors import InputError, InputTypeError
from daskdual.markup import table


class Described(Protocol):
    """What the rows and columns of a matrix stand for. `fields` knows more of it than this."""

    @property
    def unit(self) -> str | None:
        """The unit of time."""

    def computed(self, **options: Any) -> Described:
        """The same with nothing lazy."""

    def rows(self) -> list[tuple[str, str]]:
        """A description in labelled lines."""


class DualArray:
    """A matrix, vector or scalar of dual numbers: ``standard + infinitesimal·ε`` with ε² = 0.

    It is a Dask collection, lazy if either part is a Dask or a Zarr array. The operators
    ``+ - * / @`` follow dual arithmetic, and take a plain array for one with no ε part.

    Parameters
    ----------
    standard, infinitesimal : NumPy, Dask or Zarr array
        The two parts, of one shape. Both are promoted to the first of float32, float64,
        complex64 and complex128 that holds them; integers and booleans count as float64.
        Dask chunks of unknown size are measured here, which computes them once.

    Examples
    --------
    >>> A = DualArray([[1, 2], [3, 4]], [[1, 0], [0, 1]])
    >>> (A @ A).infinitesimal
    array([[2., 4.],
           [6., 8.]])
    """

    __array_ufunc__ = None  # makes `ndarray @ dual` defer to this class

    def __init__(self, standard: Any, infinitesimal: Any) -> None:
        self._parts = as_parts(standard, infinitesimal)
        self._labels: Described | None = None

    @property
    def standard(self) -> Part:
        """A_s, as a NumPy or a Dask array."""
        return self._parts[0]

    @property
    def infinitesimal(self) -> Part:
        """A_i, as the same kind of array."""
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
        return self._map(lambda x: x.T)

    @property
    def H(self) -> DualArray:
        """The conjugate transpose."""
        return self.T._map(lambda x: x.conj()) if self.dtype.kind == "c" else self.T

    def compute(self, **options: Any) -> DualArray:
        """The same array with its parts in NumPy arrays. Options go to Dask."""
        return with_labels(DualArray(*dask.compute(*self._parts, **options)), self._labels)

    def persist(self, **options: Any) -> DualArray:
        """The same array with its parts held by the scheduler. Options go to Dask."""
        return with_labels(DualArray(*dask.persist(*self._parts, **options)), self._labels)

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
        from daskdual.stores.matrices import save_dual

        save_dual(self, path, chunks, compress, overwrite, storage_options)

    def _map(self, function: Callable[[Part], Part]) -> DualArray:
        return DualArray(*map(function, self._parts))

    def __getitem__(self, index: Any) -> DualArray:
        return self._map(lambda x: x[index])

    def __neg__(self) -> DualArray:
        return self._map(lambda x: -x)

    def __add__(self, other: Any) -> DualArray:
        s, i = self._operand(other)
        return DualArray(self.standard + s, self.infinitesimal + i)

    def __sub__(self, other: Any) -> DualArray:
        s, i = self._operand(other)
        return DualArray(self.standard - s, self.infinitesimal - i)

    def __rsub__(self, other: Any) -> DualArray:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> DualArray:
        s, i = self._operand(other)
        return DualArray(self.standard * s, self.infinitesimal * s + self.standard * i)

    def __truediv__(self, other: Any) -> DualArray:
        s, i = self._operand(other)
        quotient = self.standard / s
        return DualArray(quotient, (self.infinitesimal - quotient * i) / s)

    def __rtruediv__(self, other: Any) -> DualArray:
        quotient = self._operand(other)[0] / self.standard
        return DualArray(quotient, -quotient * self.infinitesimal / self.standard)

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> DualArray:
        if not isinstance(other, DualArray):
            other = as_array(other)
        if not (self.ndim and other.ndim) or self.shape[-1] != other.shape[0]:
            raise InputError(f"shapes {self.shape} and {other.shape} cannot be multiplied")
        if not isinstance(other, DualArray):
            return self._map(lambda x: x @ other)
        return DualArray(
            self.standard @ other.standard,
            self.infinitesimal @ other.standard + self.standard @ other.infinitesimal,
        )

    def __rmatmul__(self, other: Any) -> DualArray:
        return self.T.__matmul__(as_array(other).T).T

    def _operand(self, other: Any) -> tuple[Any, Any]:
        """The parts of the other side of an elementwise operation."""
        if isinstance(other, int | float | complex):
            return other, 0  # a Python scalar must not widen float32
        if not isinstance(other, DualArray):
            other = as_array(other)
            other = DualArray(other, np.zeros_like(other))
        try:
            np.broadcast_shapes(self.shape, other.shape)
        except ValueError:
            raise InputError(f"shapes {self.shape} and {other.shape} do not match") from None
        return other.standard, other.infinitesimal

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise InputTypeError("a DualArray has two parts: take `.standard` or `.infinitesimal`")

    def __repr__(self) -> str:
        facts = f"shape={self.shape}, dtype={self.dtype}"
        if is_lazy(self):
            return f"DualArray({facts}, chunks={self.standard.chunksize})"
        standard, infinitesimal = map(_values, self._parts, ("  standard=", "  infinitesimal="))
        return f"DualArray({facts},\n{standard},\n{infinitesimal})"

    def _repr_html_(self) -> str:
        values = zip(("A_s", "A_i"), map(_values, self._parts), strict=True)
        return table(
            "DualArray: A_s + A_i ε", [*array_rows(self), *(() if is_lazy(self) else values)]
        )

    # Dask's collection protocol.

    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def __dask_graph__(self) -> HighLevelGraph | None:
        return HighLevelGraph.merge(*(x.dask for x in self._parts)) if is_lazy(self) else None

    def __dask_keys__(self) -> list[Any]:
        return [x.__dask_keys__() for x in self._parts]

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(x.name for x in self._parts)

    def __dask_tokenize__(self) -> str:
        return tokenize("DualArray", *self._parts)

    def __dask_postcompute__(self) -> tuple[Any, ...]:
        return _finalize, ([x.__dask_postcompute__() for x in self._parts], self._labels)

    def __dask_postpersist__(self) -> tuple[Any, ...]:
        return _rebuild, ([x.__dask_postpersist__() for x in self._parts], self._labels)


def _values(part: Part, name: str = "") -> str:
    return name + np.array2string(part, 100, 4, prefix=name, threshold=36, edgeitems=3)


def _finalize(blocks: Sequence[Any], steps: Sequence[Any], labels: Described | None) -> DualArray:
    parts = (step(b, *args) for b, (step, args) in zip(blocks, steps, strict=True))
    return with_labels(DualArray(*parts), labels)


def _rebuild(
    graph: Any, steps: Sequence[Any], labels: Described | None, **options: Any
) -> DualArray:
    return with_labels(DualArray(*(step(graph, *args, **options) for step, args in steps)), labels)


def with_labels(A: DualArray, labels: Described | None) -> DualArray:
    """Say what the rows and columns of a new matrix stand for. Arithmetic forgets it."""
    A._labels = labels
    return A


def is_lazy(A: DualArray) -> bool:
    """Whether the parts are Dask arrays."""
    return isinstance(A.standard, da.Array)


def array_rows(A: DualArray) -> list[tuple[str, str]]:
    """A description in labelled lines. Nothing is computed."""

    def times(shape: Sequence[int]) -> str:
        return " × ".join(f"{length:,}" for length in shape) or "scalar"

    rows = [
        ("shape", f"{times(A.shape)} {A.dtype}"),
        ("size", f"{format_bytes(2 * A.standard.nbytes)} in both parts"),
        ("chunks", times(A.standard.chunksize) if is_lazy(A) else "none: it is in memory"),
    ]
    return rows + (A._labels.rows() if A._labels else [])


def matrix_shape(A: object) -> tuple[int, int]:
    """The shape of `A`, which must be a dual matrix with entries."""
    if not isinstance(A, DualArray):
        raise InputTypeError(
            f"expected a DualArray, but got a {type(A).__name__}: "
            "build one with DualArray(standard, infinitesimal), open_dual or from_timeseries"
        )
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"expected a matrix with rows and columns, but the shape is {A.shape}")
    return A.shape[0], A.shape[1]
