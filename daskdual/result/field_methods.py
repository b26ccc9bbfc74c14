"""The methods of a result that lay it out over its field or its table, or take further steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD


class FieldMethods:
    """A part of `DualSVD`. Each method leaves its work to a job, which is imported only then."""

    def to_xarray(self: Any) -> Any:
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
            of its share of the variance, from its `effective_steps`. `correlation` is that of each
            point's prepared series with the course; a slice in time has none. With several
            variables, the name of each map ends in that of its variable.
            After a change to the field with ``derivative=True``, `pattern_infinitesimal` and
            `course_infinitesimal` are the derivatives of the pattern and the course along it.
            The labels of a table are the coordinates `row` and `column`. A centred one adds each
            column's `mean` and any `deviation`, and for a pair `mean_infinitesimal` and so on.
        """
        from daskdual.jobs import methods

        return methods.to_dataset(self)

    def rotate(self: Any, modes: int | Sequence[int] | slice | None = None) -> Any:
        """Rotate some modes by varimax, so that each pattern is large in few places.

        The loadings are U S, with Kaiser's normalisation. The input is not read.

        Parameters
        ----------
        modes : int, or sequence of int, optional
            How many of the leading modes to rotate, or which. By default all.

        Returns
        -------
        xarray.Dataset
            With `pattern`, `course`, `variance_fraction` and any `correlation`, as in
            `to_xarray`, in falling order of variance. The courses stay orthogonal.

        Warns
        -----
        ConvergenceWarning
            If the search for the rotation has not converged.
        """
        from daskdual.jobs import methods

        self._require_factors()
        return methods.rotate(self, modes)

    def to_field(self: Any, modes: int | Sequence[int] | slice | None = None) -> Any:
        """The field as some modes give it, in its own units, with what was removed put back.

        A table comes back with its labels, its means and its scales.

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
        from daskdual.jobs import methods

        return methods.to_field(self, modes)

    def transform(
        self: Any,
        x: Any,
        *,
        means: Literal["stored", "own", "none"] | None = None,
        missing: Literal["error", "ignore"] = "error",
    ) -> Any:
        """The time courses σ V_s of other steps, under the stored mask, weights and deviations.

        Parameters
        ----------
        x : array, xarray object, str or path
            The steps, on the result's grid, in any form that `from_timeseries` takes.
        means : {"stored", "own", "none"}, optional
            Which means, with any seasonal cycle and trend, to take off the steps: those of the
            result, their own, as for a model with a bias, or none, as for anomalies. By default
            the stored ones are taken off. Passing "stored" also turns the warning below off.
        missing : {"error", "ignore"}
            What to do if a step lacks points that the result has. With "ignore", the maps are
            fitted to the other points by least squares. A result that interpolates its gaps does
            that here too, first.

        Returns
        -------
        xarray.DataArray
            Over time and mode.

        Warns
        -----
        UserWarning
            If the scores lie further from the result's own than its record explains, or if a step
            lacks so much of a mode that its score is NaN.
        """
        from daskdual.jobs import methods

        return methods.transform(self, x, means=means, missing=missing)

    def update(self: Any, x: Any) -> DualSVD:
        """The decomposition of the same field with further steps, which alone are read.

        Means and trends follow the new steps; weights, mask and deviations stay. Of the old
        steps only the kept modes are seen, so `drift` bounds the error of S, and the residuals
        and RE2 are unknown. Each mode keeps its sign, or its phase. The result of a slice in time
        keeps its fit as it is.

        Parameters
        ----------
        x : array, xarray object, str or path
            The steps, on the result's grid, in any form that `from_timeseries` takes. Those up to
            the result's last time are skipped. If there are no times, all the steps are new.

        Returns
        -------
        DualSVD
            This one, if no step is new. Steps that are not yet written do not count.

        Warns
        -----
        DriftWarning
            If a mode is no longer separated, if a gap leaves the drift without a bound, or if a
            point that was left out now has data.
        """
        from daskdual.jobs import methods

        return methods.update(self, x)
