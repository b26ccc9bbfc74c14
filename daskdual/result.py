"""The decomposition that every method returns, and its errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from os import PathLike
from typing import Any, Literal, NamedTuple, TypeAlias

import dask
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import Described, DualArray
from daskdual.markup import table

Form: TypeAlias = Literal["concise", "compact"]
CLOSE = 0.01  # the relative gap under which two singular values are not told apart


class DualNumber(NamedTuple):
    """A real dual number, ``standard + infinitesimal·ε``."""

    standard: float
    infinitesimal: float

    def __repr__(self) -> str:
        standard, infinitesimal = (float(f"{x:.6g}") for x in self)
        return f"DualNumber({standard=}, {infinitesimal=})"


@dataclass(frozen=True, repr=False)
class Errors:
    """The relative errors that a decomposition learned of itself, at no extra read.

    Attributes
    ----------
    re1, re2 : float
        The relative Frobenius errors of the standard and the infinitesimal part.
        `re2` is None for the "dual-qr" method, whose passes do not yield it.
    floor : float
        The level under which these figures are lost to cancellation. A figure equal to
        `floor` means "below `floor`"; `relative_errors` measures the true one.
    """

    re1: float
    re2: float | None
    floor: float

    def describe(self, value: float | None) -> str:
        """Put `re1` or `re2` in words."""
        if value is None:
            return "not measured"
        return f"below {value:.1e}" if 0 < value <= self.floor else f"{value:.4g}"

    def __repr__(self) -> str:
        return f"Errors({self})"

    def __str__(self) -> str:
        return f"RE1 {self.describe(self.re1)}, RE2 {self.describe(self.re2)}"


class Quality(NamedTuple):
    """What a run learned of its single modes."""

    residuals: Array | None = None
    following: float | None = None  # the first singular value left out, if one was seen
    unconverged: tuple[int, ...] = ()  # the modes that missed an accuracy which was sought
    sweeps: int | None = None
    updates: int = 0
    neglected: float | None = None  # a bound on the 2-norm of all that they have not seen


@dataclass(frozen=True, eq=False, repr=False)
class DualSVD:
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
    _labels: Described | None = None
    _grams: Array | None = None  # as a stored result keeps them; see `grams_of`
    _quality: Quality = field(default_factory=Quality)

    @property
    def rank(self) -> int:
        """The number of components."""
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
    def separated(self) -> Array:
        """For each mode, whether its singular value stands apart from its neighbours.

        Within 1% of a neighbour, or within their residuals, a small change in A_s mixes the
        vectors of the two. Only their common span then means much. The last mode is compared
        with the first one left out, unless the run had no oversampling or is of format 1.
        """
        S = np.append(self.S.standard.astype(float), self._quality.following or 0)
        blur = np.append(np.nan_to_num(self.residuals), 0) * S
        gaps = S[:-1] - S[1:]
        apart = (gaps >= CLOSE * S[1:]) & ((gaps > blur[:-1] + blur[1:]) | (S[1:] == 0))
        separated: Array = apart & np.append(True, apart[:-1])
        return separated

    @property
    def time_unit(self) -> str | None:
        """The unit of time of the derivative, for a matrix from `from_timeseries` that knows it."""
        return self._labels.unit if self._labels else None

    def reconstruct(self) -> DualArray:
        """The product U diag(S) V*, lazy if a factor is."""
        return (self.U * self.S) @ self.V.H

    def compute(self, **options: Any) -> DualSVD:
        """The same decomposition with its factors in NumPy arrays. Options go to Dask."""
        U, V = dask.compute(self.U, self.V, **options)
        return replace(self, U=U, V=V, _labels=self._labels and self._labels.computed(**options))

    def persist(self, **options: Any) -> DualSVD:
        """The same decomposition with its factors held by the scheduler. Options go to Dask."""
        U, V = dask.persist(self.U, self.V, **options)
        return replace(self, U=U, V=V)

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
        from daskdual.stores.results import save_svd

        save_svd(self, path, overwrite, storage_options)

    def to_xarray(self) -> Any:
        """The factors as an `xarray.Dataset`, lazy where they are.

        Returns
        -------
        xarray.Dataset
            With `U_standard`, `U_infinitesimal`, the same for S and V, and for each mode its
            `variance_fraction`, `residuals` and `separated`.
            For a matrix from `from_timeseries`, U holds maps on the field's own dimensions and
            coordinates, and V runs against its time. Points that were left out are NaN, and
            weights and deviations are undone. Each mode then also has a `pattern` in the field's
            units, the `course` of unit variance that it goes with, and North's `sampling_error`
            of its share of the variance, from its `effective_steps`. With several variables,
            the name of each map ends in that of its variable.
        """
        from daskdual.fields.maps import to_dataset

        return to_dataset(self)

    def to_field(self, modes: int | Sequence[int] | slice | None = None) -> Any:
        """The field as some modes give it, in its own units, with what was removed put back.

        Parameters
        ----------
        modes : int, or sequence of int, optional
            How many of the leading modes to take, or which. By default all. With 0 it is what
            was removed alone.

        Returns
        -------
        xarray.DataArray
            Lazy. A Dataset if several variables were decomposed together.
        """
        from daskdual.fields.maps import to_field

        return to_field(self, modes)

    def transform(self, x: Any) -> Any:
        """The time courses σ V_s of other steps, under the stored preparation.

        Parameters
        ----------
        x : array, xarray object, str or path
            As for `from_timeseries`, on the same grid.

        Returns
        -------
        xarray.DataArray
            Over time and mode.
        """
        from daskdual.jobs.projection import transform

        return transform(self, x)

    def update(self, x: Any) -> DualSVD:
        """The decomposition of the same field with further steps, which alone are read.

        Means and trends follow the new steps; weights, mask and deviations stay. Of the old
        steps only the kept modes are seen, so the summary gives a bound on the error of S, and
        the residuals and RE2 are unknown.

        Parameters
        ----------
        x : array, xarray object, str or path
            As for `from_timeseries`, on the same grid. Steps up to the result's last time are
            skipped. If there are no times, all the steps are new.

        Returns
        -------
        DualSVD
            This one, if no step is new.
        """
        from daskdual.jobs.updates import update

        return update(self, x)

    def __iter__(self) -> Iterator[DualArray]:
        return iter((self.U, self.S, self.V))

    def __repr__(self) -> str:
        facts = f"shape={self.shape}, rank={self.rank}, {self.form}"
        return f"DualSVD({facts}, S=[{_leading(self.S.standard, '.4g')}], {self.errors})"

    def _repr_html_(self) -> str:
        return table("DualSVD: A ≈ U diag(S) V*", summary_rows(self))


def _leading(values: Array, style: str = ".6g") -> str:
    shown = [format(value, style) for value in values]
    return "  ".join(shown if len(shown) <= 8 else [*shown[:6], "…", shown[-1]])


def summary_rows(f: DualSVD) -> list[tuple[str, str]]:
    """A description in labelled lines. Nothing is computed."""
    (m, n), errors, options = f.shape, f.errors, f.parameters
    method, verdict = str(options.get("method")), ""
    if "seed" in options:
        q = options["power_iterations"]
        steps = f"{f._quality.sweeps} of up to {options.get('max_sweeps')} sweeps"
        steps = f"q = {q}" if q is not None else "updates" if f._quality.updates else steps
        method += f", p = {options['oversampling']}, {steps}, seed {options['seed']}"
    if tol := options.get("tol"):
        verdict = f", which {'meets' if errors.re1 <= tol else 'MISSES'} tol = {tol:g}"
    return [
        ("matrix", f"{m:,} × {n:,} {f.U.dtype}"),
        *(f._labels.rows() if f._labels else []),
        (
            "rank",
            f"{f.rank}, {f.form} form" + ", true derivatives" * bool(options.get("derivative")),
        ),
        ("method", method),
        ("singular values", _leading(f.S.standard)),
        *([("their ε parts", _leading(f.S.infinitesimal))] if f.form == "compact" else []),
        ("share of variance", _leading(f.variance_fraction, ".2%")),
        *_quality_rows(f, _leading(f.residuals, ".0e")),
        ("RE1", errors.describe(errors.re1) + verdict),
        ("RE2", errors.describe(errors.re2)),
    ]


def _quality_rows(f: DualSVD, residuals: str) -> Iterator[tuple[str, str]]:
    if count := f._quality.updates:
        low = np.hypot(1, (f._quality.neglected or 0) / f.S.standard.astype(float)) - 1
        yield "updated", f"{count:,} time{'s' * (count > 1)}, from the kept modes of the old steps"
        yield "σ too low by at most", _leading(low, ".2%")
        yield "residuals", "unknown after an update"
    elif np.isnan(f.residuals).all():
        yield "residuals", "not recorded"
    else:
        yield "residuals", f"{residuals}, at most {f.residuals.max():.1e}"
    if missed := f._quality.unconverged:
        yield "NOT CONVERGED", f"{mode_list(missed)}, to {f.parameters['accuracy']:g}"
    if close := np.flatnonzero(~f.separated).tolist():
        yield "not separated", f"{mode_list(close)}: too close to a neighbour to be read alone"


def mode_list(modes: Sequence[int]) -> str:
    """Ascending modes in words, as in "modes 0, 3–7"."""
    runs = ([j for _, j in run] for _, run in groupby(enumerate(modes), lambda x: x[1] - x[0]))
    words = (f"{run[0]}–{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
    return f"mode{'s' * (len(modes) > 1)} {', '.join(words)}"


def cautions(f: DualSVD) -> list[list[str]]:
    """For each mode, the reasons not to read it alone."""
    return [
        ["not converged"] * (j in f._quality.unconverged) + ["too close to a neighbour"] * close
        for j, close in enumerate((~f.separated).tolist())
    ]
