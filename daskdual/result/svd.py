"""The decomposition that every method returns, and its errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import dask
import numpy as np

from daskdual.arrays.held import awaiting_tasks, require_open_client
from daskdual.arrays.limits import MEMORY_LIMIT
from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, is_lazy
from daskdual.dual.description import Description
from daskdual.errors import InputError, InputTypeError, TooLargeError
from daskdual.linalg.error_estimates import Errors
from daskdual.linalg.lift import Form
from daskdual.linalg.unseen import Unseen
from daskdual.result import inverse, truncation
from daskdual.result.advice import note_rows
from daskdual.result.field_methods import FieldMethods
from daskdual.result.quality import Quality
from daskdual.result.summary import abridged, summary_rows
from daskdual.text.markup import html_table

SEPARATING_GAP = 0.01  # the relative gap under which two singular values are not told apart
COPIES_TO_GATHER = 2  # of a lazy factor: its chunks, and the array that they make


@dataclass(frozen=True, eq=False, repr=False)
class DualSVD(FieldMethods):
    """A dual singular value decomposition, A ≈ U diag(S) V*. It unpacks as ``U, S, V``.

    Attributes
    ----------
    U, S, V : DualArray
        Of shapes m × r, r and n × r. Of a lazy matrix, the longer factor is lazy too.
    form : {"concise", "compact"}
        In the concise form S has no ε part and U is dual-unitary. In the compact form V is
        dual-unitary too, and ``S.infinitesimal`` is the derivative of S along A_i.
    errors : Errors
        The relative errors of the two parts.
    norms : (float, float)
        The Frobenius norms of A_s and A_i.
    parameters : mapping
        The method, and the options that it ran with.
    source : mapping
        What is known of the input: its shape and dtype and, from the command line, its path.
    """

    U: DualArray
    S: DualArray
    V: DualArray
    form: Form
    errors: Errors
    norms: tuple[float, float]
    parameters: Mapping[str, Any]
    source: Mapping[str, Any] = field(default_factory=dict)
    _field: Description | None = None
    _grams: Array | None = None  # the products of the factors, if a store has kept them
    _quality: Quality = field(default_factory=Quality)
    _reads_store: bool = False  # whether what is lazy only reads a stored result

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self.S.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that was decomposed."""
        return self.U.shape[0], self.V.shape[0]

    @property
    def variance_fraction(self) -> Array:
        """Each mode's share of ‖A_s‖², which is its share of the variance if A_s is centred."""
        shares: Array = (self.S.standard.astype(float) / self.norms[0]) ** 2
        return shares

    @property
    def residuals(self) -> Array:
        """For each mode, an estimate of max(‖A_s v − σ u‖, ‖A_s* u − σ v‖) / σ; NaN if unknown.

        A vector errs by at most its residual over the relative gap to the next singular value.
        """
        known = self._quality.residuals
        return np.full(self.rank, np.nan) if known is None else known

    @property
    def drift(self) -> Array:
        """For each mode, a bound on σ_true / σ − 1, where σ_true is that of the whole matrix.

        It covers what the first run left unconverged or may have missed, and all that each
        `update` has dropped. That matrix has the first run's mask, weights and deviations. The
        bound is infinite once an update has met a gap at the start of its steps.
        """
        S = self.S.standard
        drift: Array = self._unseen.singular_bounds(S)[:-1] / S - 1
        return drift

    @property
    def separated(self) -> Array:
        """For each mode, whether its singular value stands apart from its neighbours.

        Within 1% of a neighbour, or within their residuals or their `drift`, a small change in
        A_s mixes the vectors of the two. Only their common span then means much. The last mode is
        compared with the first one left out, unless the run had no oversampling or is of format 1.
        """
        S = np.append(self.S.standard.astype(float), self._quality.following or 0)
        if self._quality.updates:
            at_least = S - self._unseen.error
            at_most = self._unseen.singular_bounds(self.S.standard)
        else:
            uncertainty = np.append(np.nan_to_num(self.residuals), 0) * S
            at_least = S - uncertainty
            at_most = S + uncertainty
        is_certain = (at_least[:-1] > at_most[1:]) | (at_most[1:] == 0)
        apart_from_next = (S[:-1] - S[1:] >= SEPARATING_GAP * S[1:]) & is_certain
        apart_from_previous = np.append(True, apart_from_next[:-1])
        separated: Array = apart_from_next & apart_from_previous
        return separated

    @property
    def _unseen(self) -> Unseen:
        return self._quality.bounds(
            self.S.standard, norm=self.norms[0], errors=self.errors, parameters=self.parameters
        )

    @property
    def time_unit(self) -> str | None:
        """The unit of time of the derivative, for a matrix from `from_timeseries` that knows it."""
        return self._field.time_unit if self._field else None

    def reconstruct(self) -> DualArray:
        """The product U diag(S) V*, lazy if a factor is."""
        return (self.U * self.S) @ self.V.H

    def truncate(self, rank: int) -> DualSVD:
        """The leading modes, as a result of that rank with its own errors. A is not read.

        True derivatives, which a decomposition with all its modes has too, stay true derivatives.
        Other ε parts become those of the best approximation at the new rank. RE2 is unknown after
        ``derivative=True`` at a rank under that of A_s. A lazy dual factor is read twice.

        Parameters
        ----------
        rank : int
            How many modes to keep.

        Raises
        ------
        ExistenceError
            If the rank cuts through a repeated singular value, after ``derivative=True``. Without
            that, it is a `RankWarning`.
        """
        if isinstance(rank, bool) or not hasattr(rank, "__index__"):
            raise InputTypeError(f"rank must be a whole number, but is {rank!r}")
        if not 1 <= rank <= self.rank:
            raise InputError(f"rank {rank} is out of range: choose one from 1 to {self.rank}")
        self._require_factors()
        return self if rank == self.rank else truncation.truncated(self, int(rank))

    def pinv(self) -> DualArray:
        """The n × m pseudo-inverse at this rank, with its derivative along A_i.

        It is lazy if a factor is, or if it is too large for memory. It warns as `solve` does.
        """
        self._require_factors()
        return inverse.pseudo_inverse(self)

    def solve(self, b: Any) -> DualArray:
        """The x of least norm that minimises ‖A x − b‖ at this rank, with its derivative.

        Parameters
        ----------
        b : DualArray, array, data frame or (array, array)
            A vector or a matrix with a row for each of A, matched by labels if both have them.

        Returns
        -------
        DualArray
            Lazy if b or a factor is. The pseudo-inverse is not formed.

        Warns
        -----
        RankWarning
            If the ε part is no derivative, as modes were left out without ``derivative=True``.
        ConvergenceWarning
            If some modes did not converge.
        """
        self._require_factors()
        return inverse.solve(self, b)

    def compute(self, **options: Any) -> DualSVD:
        """Return a copy of the result whose factors are NumPy arrays. Options go to Dask."""
        self._require_factors()
        with awaiting_tasks():
            U, V = dask.compute(self.U, self.V, **options)
        computed_field = self._field.compute(**options) if self._field else None
        return replace(self, U=U, V=V, _field=computed_field)

    def persist(self, **options: Any) -> DualSVD:
        """Compute the factors, and leave them with the scheduler. Options go to Dask."""
        self._require_factors()
        U, V = dask.persist(self.U, self.V, **options)
        return replace(self, U=U, V=V, _reads_store=False)

    def to_zarr(
        self,
        path: str | PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store the decomposition as a Zarr group that `open_svd` and xarray open.

        Parameters
        ----------
        path : str or path
            Where to write. Nothing appears there until the result is whole.
        overwrite : bool
            Replace a daskdual result at `path`. Nothing else is ever replaced.
        storage_options : mapping, optional
            Passed to fsspec when `path` is a URL.
        """
        from daskdual.jobs import methods

        self._require_factors()
        methods.save_svd(self, path, overwrite=overwrite, storage_options=storage_options)

    def _require_factors(self) -> None:
        require_open_client([self.U.standard, self.V.standard])

    def __copy__(self) -> DualSVD:
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        """Take the values of lazy factors along: their workers and their files will be gone."""
        if self._reads_store:
            return vars(self)
        if not self._fits_in_memory:
            raise TooLargeError("the factors are too large to pickle: store them with to_zarr")
        return vars(self.compute())

    @property
    def _fits_in_memory(self) -> bool:
        is_in_memory = all(isinstance(factor.standard, np.ndarray) for factor in self)
        both_parts = 2 * (self.U.standard.nbytes + self.V.standard.nbytes)
        return is_in_memory or can_be_gathered(both_parts)

    def __iter__(self) -> Iterator[DualArray]:
        return iter((self.U, self.S, self.V))

    def __repr__(self) -> str:
        heading = f"shape={self.shape}, rank={self.rank}, {self.form}"
        return f"DualSVD({heading}, S=[{abridged(self.S.standard, style='.4g')}], {self.errors})"

    def _repr_html_(self) -> str:
        rows = summary_rows(self)
        if not is_lazy(self.V):  # showing a result must not compute anything
            rows += note_rows(self)
        return html_table("DualSVD: A ≈ U diag(S) V*", rows)


def can_be_gathered(size: float) -> bool:
    """Whether lazy arrays of so many bytes can be computed in this process."""
    return bool(COPIES_TO_GATHER * size <= MEMORY_LIMIT)
