"""A space × time field and its time derivative, as one dual matrix."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from dask.base import tokenize

from daskdual.arrays.boxes import longest
from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, with_labels
from daskdual.errors import InputError
from daskdual.execution.executors import Executor, open_executor
from daskdual.execution.graph import value
from daskdual.execution.placement import Resources
from daskdual.fields.labels import Labels
from daskdual.fields.series import Scheme, TimeSeries
from daskdual.fields.weights import weights_of
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.passes.scratch import Scratch
from daskdual.passes.temporary import Portable, Space, Temporary, copy_space, spooled
from daskdual.preparing.copy import Copy
from daskdual.preparing.gaps import gapless
from daskdual.preparing.matrix import Prepared, dear, lazy_matrix
from daskdual.preparing.preparation import Preparation
from daskdual.preparing.survey import Findings, Survey
from daskdual.preparing.tally import MOST_MISSING
from daskdual.sources.source import tile_bytes

log = logging.getLogger("daskdual")


def from_timeseries(
    x: Any,
    time: int | str | None = None,
    dt: float | None = None,
    scheme: Scheme = "central",
    center: bool = False,
    *,
    weights: Any = None,
    variable: str | Sequence[str] | None = None,
    anomalies: str | None = None,
    detrend: bool = False,
    standardize: bool = False,
    gaps: Literal["error", "interpolate"] = "error",
    mask: Any = None,
    max_step: Any = None,
    mask_invalid: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> DualArray:
    """The dual matrix whose parts are a field and its time derivative.

    Rows are the points of space in C order, and columns are time. Points that are missing at
    all times are left out. Finding them, and the means, reads the field once, here, on the
    active scheduler. A lazy field stays lazy. If all workers are on this machine and Dask's
    temporary directory has room, that read leaves a decoded copy there for as long as the
    matrix lives, and no decomposition decodes the field again.

    Parameters
    ----------
    x : array, xarray.DataArray, str or path
        The field, with any number of space axes. A path is any that `open_dual` reads, or a
        glob of files to join in time.
    time : int or str, optional
        The time axis, or a coordinate along it. By default the dimension that CF attributes or
        else its name mark as time, or failing that the last, unless it is marked as space.
    dt : float, optional
        The time step. By default it comes from the time coordinate, which may be uneven, or
        from a NIfTI header, and else is 1.
    scheme : {"central", "forward"}
        "central" is ``numpy.gradient`` with ``edge_order=2``. "forward" is the stencil
        (−3, 4, −1) / 2 of Wei, Ding and Wei, which drops the last two steps.
    center : bool
        Subtract each point's mean over the columns.
    weights : array, xarray.DataArray or "coslat", optional
        The weight of each point in the variance, such as its area. Rows are scaled by its
        square root, and points of weight 0 are left out. With a path, also a variable's name.
    variable : str or sequence of str, optional
        Which variable to read, if the path or the Dataset holds several. More than one go into
        one matrix, and may lie on different grids. `weights` and `mask` can then be dicts.
    anomalies : {"season", "month", "dayofyear", "hour", "year", "run"}, optional
        Subtract each point's mean over each such group of dates, on the field's own calendar,
        or over each run between the breaks of `max_step`.
    detrend : bool
        Subtract each point's mean and linear trend, in one least-squares fit with any anomalies.
    standardize : bool
        Divide each point by its deviation from that fit, or from its mean. Constant points are
        left out.
    gaps : {"error", "interpolate"}
        What to do about values that are missing at some times. Interpolation is linear in time
        and holds the ends. It leaves out a point of which more than half is missing.
    mask : array, xarray.DataArray, str or path, optional
        Keep only the points where this is neither 0 nor missing. It may be a variable's name,
        or a file.
    max_step : float or timedelta, optional
        A longer step is a break, which no difference crosses. So then is the end of each file
        of a glob that has no times.
    mask_invalid : bool
        Take values outside the variable's valid range for missing. By default they are data,
        with a warning.
    storage_options : mapping, optional
        Passed to fsspec when the path is a URL.

    Returns
    -------
    DualArray
        Its decompositions keep the field's labels, for `DualSVD.to_xarray`.

    Raises
    ------
    InputError
        If a point has a gap that is not to be filled, or the times repeat or run backwards.

    Examples
    --------
    >>> from_timeseries([[0, 1, 4, 9]]).infinitesimal
    array([[0., 2., 4., 6.]])
    """
    x = Location.of(x, storage_options) if isinstance(x, str | os.PathLike) else x
    reading = variable, time, dt, scheme, center, weights, mask_invalid
    series = TimeSeries.of(x, *reading, anomalies, detrend, standardize, gaps, mask, max_step)
    return Field(series).matrix()


@dataclass(frozen=True)
class Field:
    """From a time series to its matrix."""

    series: TimeSeries

    @cached_property
    def survey(self) -> Survey:
        """The pass that must come before any other."""
        variables, elapsed, labels = self.series.variables, self.series.elapsed, self.series.labels
        functions, options = labels.removal.functions(elapsed, variables.times), labels.options
        facts = len(labels.elapsed), labels.centered, options.standardize, variables.X.dtype
        weights = weights_of(labels)
        times = elapsed if options.interpolate else None
        return Survey(variables.X, Preparation.of(functions, *facts), weights, times)

    def outline(self, scratch: Scratch | None = None) -> DualArray:
        """The lazy matrix as if no point were missing, to plan with. Nothing is read."""
        X, labels = self.survey.X, self.series.labels
        bands = X.cut(0, max(1, tile_bytes() // X.dtype.itemsize // X.shape[1]))
        found = Findings(bands, self._checked(labels.all_valid()), [value(None)] * (len(bands) - 1))

        def near(resources: Resources) -> Prepared:
            copy = Copy(Path(), X.edges[1], X.dtype)
            room = self._has_room(copy_space(scratch, resources))
            return self._prepared(found._replace(copy=copy) if room else found)

        return with_labels(lazy_matrix(self._prepared(found), near), labels)

    def matrix(self, scratch: Scratch | None = None) -> DualArray:
        """Survey the field, and return the matrix. Its files go to any `scratch` space."""
        lazy = self.series.variables.lazy
        with open_executor(lazy) as executor:
            if lazy:
                A, prepared = self._lazy_matrix(executor, scratch)
            else:
                prepared = self._prepared(self._found(self.survey.run(executor, None, None)))
                parts = prepared.parts()
                whole = tuple(map(slice, (0, 0), parts[0].shape))
                A = DualArray(*(part.tile(whole).compute() for part in parts))
        labels = self._labels(prepared)
        return with_labels(A, labels if lazy else labels.computed(scheduler="sync"))

    def _labels(self, prepared: Prepared) -> Labels:
        labels, found = self.series.labels, prepared.findings
        starts = zip(prepared.bands, found.summaries, strict=False)
        sampled = np.concatenate([start + band.sampled for start, band in starts])
        sample = np.vstack([band.sample for band in found.summaries])[:, : len(labels.elapsed)]
        return replace(
            labels.with_valid(found.valid),
            filled=sum(band.filled for band in found.summaries),
            fit=prepared.column("fit") if labels.centered else None,
            deviations=prepared.column("deviation") if labels.options.standardize else None,
            sampled=sampled if len(sampled) else None,
            sample=sample if len(sampled) else None,
        )

    def _lazy_matrix(
        self, executor: Executor, scratch: Scratch | None
    ) -> tuple[DualArray, Prepared]:
        if scratch:
            scratch.create()
        survey, space = self.survey, copy_space(scratch, executor.resources)
        for_copy = Temporary(space) if self._has_room(space) else None
        large = tile_bytes() // 4 < survey.rows_bytes < space.free // 2
        for_rows = Temporary(space) if large and not scratch else None
        folder = Path(for_copy.directory.url) if for_copy else None
        sight = None if scratch else survey.X.origin().look()  # a job looks for itself
        with ExitStack() as stack:
            # Bands that cut through chunks would each decode them again.
            cut = longest(survey.bands(executor.resources)) < survey.X.grain(0)
            if cut and self._has_room(space, copies=3):
                stack.callback((spool := Temporary(space)).remove)
                survey = replace(survey, X=spooled(survey.X, executor, spool))
            elif cut and (survey.X.costly or survey.X.computed):
                log.warning("with no room for a decoded copy, each chunk is decoded many times")
            found = self._found(survey.run(executor, scratch or for_rows, folder))
        here = replace(self._prepared(found), needs=(for_copy, for_rows))
        rows = [value(Portable(x, for_rows)) for x in found.rows] if for_rows else found.rows
        anywhere = self._prepared(found._replace(rows=rows, copy=None))

        def near(resources: Resources) -> Prepared:
            if sight and self.survey.X.origin().look().fingerprint != sight.fingerprint:
                raise InputError(
                    "the field's files have changed since from_timeseries read them: call it again"
                )
            if not (space.shared or resources.one_host):
                return anywhere
            return here if here.copied() else here.without_copy()

        return lazy_matrix(anywhere, near), anywhere

    def _has_room(self, space: Space, copies: int = 2) -> bool:
        X = self.survey.X
        wanted = dear(X) or self.survey.times is not None
        return wanted and copies * math.prod(X.shape) * X.dtype.itemsize <= space.free

    def _prepared(self, found: Findings) -> Prepared:
        X, preparation, times = self.survey.X, self.survey.preparation, self.survey.times
        labels, stencil = self.series.labels, self.series.stencil

        def origin(derivative: bool) -> Origin:
            return Origin.joined([X.origin()], tokenize(labels.token(), found.valid, derivative))

        X = X if times is None else gapless(X, found.bands, times, MOST_MISSING)
        return Prepared(X, preparation, stencil, found, origin)

    def _found(self, found: Findings) -> Findings:
        for start, band in zip(found.bands, found.summaries, strict=False):
            if band.broken:
                count = sum(each.broken for each in found.summaries)
                raise self.series.variables.gap(start + band.first_broken, count)
        self._checked(found.valid)
        return found

    def _checked(self, valid: Array) -> Array:
        for one in self.series.labels.with_valid(valid).variables():
            if not one.valid.any():
                of = f" of {one.name}" * bool(self.series.labels.others)
                constant = ", is constant" * one.options.standardize
                raise InputError(
                    f"every point{of} is missing at all times{constant}, or has weight 0 or lies "
                    "outside the mask: check the variable"
                )
        return valid
