"""A space × time field and its time derivative, as one dual matrix."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array, working_dtype
from daskdual.dual import DualArray, with_labels
from daskdual.errors import InputError
from daskdual.fields.joining import open_field, open_variable
from daskdual.fields.labels import Labels
from daskdual.fields.points import Points
from daskdual.fields.stencil import Stencil
from daskdual.fields.times import elapsed_times
from daskdual.fields.weights import point_weights
from daskdual.files.globs import matches
from daskdual.files.location import Location
from daskdual.passes.scratch import Scratch
from daskdual.readers.variables import Labelled
from daskdual.sources.dask_arrays import source_array, sources_of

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
    active scheduler. After that a lazy field stays lazy, and its derivative is never stored.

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
            np.ones(grid, bool),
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

    def outline(self) -> DualArray:
        """The lazy matrix as if no point were missing, to plan with. Nothing is read."""
        return self._matrix(self._points(), self.labels, None, lazy=True)

    def matrix(self, scratch: Scratch | None = None) -> DualArray:
        """Read the field once for its missing points and its means, and return the matrix."""
        points, labels = self._points(), self.labels
        sums, gaps = points.scan(len(self.stencil), self.lazy, scratch)
        valid = gaps < self.field.data.shape[self.axis]
        if labels.weights is not None:
            valid &= labels.weights.ravel() > 0
        if not valid.any():
            raise InputError(
                "every point is missing at all times, or has weight 0: check the variable"
            )
        if (broken := np.flatnonzero(valid & ((gaps > 0) | ~np.isfinite(sums)))).size:
            raise self._gap(points, broken)
        labels = replace(labels, valid=valid.reshape(labels.valid.shape))
        return self._matrix(
            points, labels, sums / len(self.stencil) if labels.centered else None, self.lazy
        )

    def _points(self) -> Points:
        return Points(sources_of(self.field.data)[0], self.axis)

    def _matrix(self, points: Points, labels: Labels, means: Array | None, lazy: bool) -> DualArray:
        scales = None if labels.weights is None else np.sqrt(labels.weights.ravel())
        parts = points.parts(np.flatnonzero(labels.valid), means, scales, self.stencil)
        if lazy:
            return with_labels(
                DualArray(*map(source_array, parts, ("field", "derivative"))), labels
            )
        whole = tuple(map(slice, (0, 0), parts[0].shape))
        return with_labels(DualArray(*(part.tile(whole).compute() for part in parts)), labels)

    def _gap(self, points: Points, broken: Array) -> InputError:
        values, labels = points.point(int(broken[0]), self.lazy), self.labels
        step = int(np.argmin(np.isfinite(values)))
        where = []
        for dim, j in zip(
            (labels.time, *labels.space),
            (step, *np.unravel_index(broken[0], labels.valid.shape)),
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
            f"the field has {what} at {', '.join(where)}. Points affected: {len(broken):,}. "
            "Interpolate over them, or mask those points at all times"
        )
