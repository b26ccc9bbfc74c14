"""A space × time field and its time derivative, as one dual matrix."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import dask.array as da
import numpy as np
from dask.base import tokenize

from daskdual.arrays.parts import working_dtype
from daskdual.dense.stencil import Stencil
from daskdual.dual import DualArray, with_labels
from daskdual.errors import InputError
from daskdual.execution.executors import Executor, open_executor
from daskdual.execution.graph import value
from daskdual.execution.placement import Resources
from daskdual.fields.copy import Copy
from daskdual.fields.joining import open_field, open_variable
from daskdual.fields.labels import Labels
from daskdual.fields.matrix import Prepared, dear, lazy_matrix
from daskdual.fields.points import point_values, points_source
from daskdual.fields.preparation import Preparation
from daskdual.fields.survey import Findings, Survey
from daskdual.fields.times import elapsed_times
from daskdual.fields.weights import point_weights
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.passes.scratch import Scratch
from daskdual.passes.temporary import Portable, Space, Temporary, copy_space
from daskdual.readers.variables import Labelled
from daskdual.sources.dask_arrays import sources_of
from daskdual.sources.source import tile_bytes

Scheme: TypeAlias = Literal["central", "forward"]


def from_timeseries(
    x: Any,
    time: int | str | None = None,
    dt: float | None = None,
    scheme: Scheme = "central",
    center: bool = False,
    *,
    weights: Any = None,
    variable: str | None = None,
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
    variable : str, optional
        Which variable to read, if the path holds several.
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
        If a point is missing at some times only, or the times repeat or run backwards.

    Examples
    --------
    >>> from_timeseries([[0, 1, 4, 9]]).infinitesimal
    array([[0., 2., 4., 6.]])
    """
    x = Location.of(x, storage_options) if isinstance(x, str | os.PathLike) else x
    return TimeSeries.of(x, variable, time, dt, scheme, center, weights, mask_invalid).matrix()


@dataclass(frozen=True)
class TimeSeries:
    """A field whose options have been checked."""

    field: Labelled
    axis: int
    stencil: Stencil
    labels: Labels  # as if no point were missing

    @classmethod
    def of(
        cls,
        x: Any,
        variable: str | None,
        time: int | str | None,
        dt: float | None,
        scheme: Scheme,
        center: bool,
        weights: Any,
        mask_invalid: bool,
    ) -> "TimeSeries":
        """See `from_timeseries`. Only metadata is read."""
        field, axis = open_field(x, variable, time, mask_invalid)
        if isinstance(x, Location) and isinstance(weights, str) and weights != "coslat":
            weights = field.coordinates.get(weights) or open_variable(matches(x)[0], weights)
        shape = field.data.shape
        working_dtype(field.data.dtype)
        if scheme not in get_args(Scheme):
            raise InputError(f"scheme must be 'central' or 'forward', but is {scheme!r}")
        if shape[axis] < 3:
            raise InputError(
                f"a derivative needs at least 3 time steps, but there are {shape[axis]}"
            )
        elapsed, unit = elapsed_times(field, axis, dt)
        stencil = Stencil.on(elapsed, forward=scheme == "forward")

        dims = field.dims or tuple("time" if j == axis else f"dim_{j}" for j in range(len(shape)))
        space, grid = dims[:axis] + dims[axis + 1 :], shape[:axis] + shape[axis + 1 :]
        coordinates = {
            name: c._replace(values=c.values[: len(stencil)]) if c.dims == (dims[axis],) else c
            for name, c in field.coordinates.items()
            if c.dims == (dims[axis],) or (c.dims and set(c.dims) <= set(space))
        }
        weights = None if weights is None else point_weights(weights, space, grid, coordinates)
        labels = Labels(
            field.name,
            field.units,
            space,
            dims[axis],
            coordinates,
            np.broadcast_to(True, grid),
            weights,
            elapsed[: len(stencil)],
            unit,
            scheme,
            bool(center),
        )
        return cls(field, axis, stencil, labels)

    @property
    def lazy(self) -> bool:
        """Whether the field is read by tasks."""
        return isinstance(self.field.data, da.Array)

    @cached_property
    def survey(self) -> Survey:
        """The pass that must come before any other."""
        X = points_source(sources_of(self.field.data)[0], self.axis)
        functions = np.ones((X.shape[1], 1))
        preparation = Preparation.of(functions, len(self.stencil), self.labels.centered, X.dtype)
        return Survey(X, preparation, self.labels.weights)

    def outline(self, scratch: Scratch | None = None) -> DualArray:
        """The lazy matrix as if no point were missing, to plan with. Nothing is read."""
        X, valid = self.survey.X, self.labels.valid.ravel()
        bands = X.cut(0, max(1, tile_bytes() // X.dtype.itemsize // X.shape[1]))
        found = Findings(bands, valid, 0, 0, [value(None)] * (len(bands) - 1), None)

        def near(resources: Resources) -> Prepared:
            copy = Copy(Path(), X.edges[1], X.dtype)
            room = self._has_room(copy_space(scratch, resources))
            return self._prepared(found._replace(copy=copy) if room else found)

        return with_labels(lazy_matrix(self._prepared(found), near), self.labels)

    def matrix(self, scratch: Scratch | None = None) -> DualArray:
        """Survey the field, and return the matrix. Its files go to any `scratch` space."""
        with open_executor(self.lazy) as executor:
            if self.lazy:
                A, found = self._lazy_matrix(executor, scratch)
            else:
                found = self._checked(self.survey.run(executor, None, None))
                parts = self._prepared(found).parts()
                whole = tuple(map(slice, (0, 0), parts[0].shape))
                A = DualArray(*(part.tile(whole).compute() for part in parts))
        valid, sample = found.valid.reshape(self.labels.valid.shape), found.sample
        sample = sample[:, : len(self.stencil)] if sample is not None and len(sample) else None
        return with_labels(A, replace(self.labels, valid=valid, sample=sample))

    def _lazy_matrix(
        self, executor: Executor, scratch: Scratch | None
    ) -> tuple[DualArray, Findings]:
        if scratch:
            scratch.create()
        survey, space = self.survey, copy_space(scratch, executor.resources)
        for_copy = Temporary(space) if self._has_room(space) else None
        large = tile_bytes() // 4 < survey.rows_bytes < space.free // 2
        for_rows = Temporary(space) if large and not scratch else None
        folder = Path(for_copy.directory.url) if for_copy else None
        sight = None if scratch else survey.X.origin().look()  # a job looks for itself
        found = self._checked(survey.run(executor, scratch or for_rows, folder))
        here = replace(self._prepared(found), needs=(for_copy, for_rows))
        rows = [value(Portable(x, for_rows)) for x in found.rows] if for_rows else found.rows
        anywhere = self._prepared(found._replace(rows=rows, copy=None))

        def near(resources: Resources) -> Prepared:
            if sight and survey.X.origin().look().fingerprint != sight.fingerprint:
                raise InputError(
                    "the field's files have changed since from_timeseries read them: call it again"
                )
            if not (space.shared or resources.one_host):
                return anywhere
            return here if here.copied() else here.without_copy()

        return lazy_matrix(anywhere, near), found

    def _has_room(self, space: Space) -> bool:
        X = self.survey.X
        return dear(X) and 2 * math.prod(X.shape) * X.dtype.itemsize <= space.free

    def _prepared(self, found: Findings) -> Prepared:
        X, preparation = self.survey.X, self.survey.preparation

        def origin(derivative: bool) -> Origin:
            facts = self.axis, self.labels.token(), found.valid, vars(self.stencil), derivative
            return Origin.joined([X.origin()], tokenize(facts))

        return Prepared(X, preparation, self.stencil, found, origin)

    def _checked(self, found: Findings) -> Findings:
        if not found.valid.any():
            raise InputError(
                "every point is missing at all times, or has weight 0: check the variable"
            )
        if found.broken:
            raise self._gap(found.first_broken, found.broken)
        return found

    def _gap(self, point: int, count: int) -> InputError:
        values, labels = point_values(self.survey.X, point, self.lazy), self.labels
        step = int(np.argmin(np.isfinite(values)))
        where = []
        for dim, j in zip(
            (labels.time, *labels.space),
            (step, *map(int, np.unravel_index(point, labels.valid.shape))),
            strict=True,
        ):
            coordinate = self.field.coordinates.get(dim)
            where.append(
                f"{dim} = {coordinate.text(j)} (index {j})" if coordinate else f"{dim} index {j}"
            )
        what = (
            "a gap (NaN or a fill value)" if np.isnan(values[step]) else "an infinite or huge value"
        )
        return InputError(
            f"the field has {what} at {', '.join(where)}. Points affected: {count:,}. "
            "Interpolate over them, or mask those points at all times"
        )
