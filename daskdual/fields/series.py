"""Open a field under the options of `from_timeseries`. Only metadata is read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import dask.array as da
import numpy as np

from daskdual.arrays.boxes import edges_of
from daskdual.arrays.parts import Array, same_values, working_dtype
from daskdual.dense.stencil import Stencil
from daskdual.errors import InputError
from daskdual.fields.joining import open_field, open_variable, places_the_data
from daskdual.fields.labels import Labels, Treatment
from daskdual.fields.removal import Removal
from daskdual.fields.times import breaks_of, elapsed_times, longest_step
from daskdual.fields.weights import point_weights
from daskdual.files.globs import matches
from daskdual.files.location import Location
from daskdual.preparing.points import point_values, points_source
from daskdual.readers.contents import Contents
from daskdual.readers.variables import Coordinate, Labelled
from daskdual.sources.dask_arrays import sources_of
from daskdual.sources.source import Source, concatenated

Scheme: TypeAlias = Literal["central", "forward"]


@dataclass(frozen=True)
class Variables:
    """One or more variables at the same times, each with its time axis."""

    fields: Sequence[tuple[Labelled, int]]

    @classmethod
    def open(
        cls, x: Any, variable: Any, time: int | str | None, mask_invalid: bool, frame: bool = False
    ) -> "Variables":
        """See `open_field`."""
        names = [variable] if variable is None or isinstance(variable, str) else list(variable)
        if len(set(names)) != len(names) or not names:
            raise InputError(f"variable must name each of one or more once, but is {variable!r}")
        if len(names) > 1 and not (isinstance(x, Location) or hasattr(x, "data_vars")):
            raise InputError("several variables need a path or an xarray.Dataset")
        found = cls([open_field(x, name, time, mask_invalid, frame) for name in names])
        for field, axis in found.fields:
            working_dtype(field.data.dtype)
            own = cls([(field, axis)])
            times = [x.times.values if x.times else np.arange(x.steps) for x in (found, own)]
            if not same_values(*times):
                raise InputError(f"{field.name} and {names[0]} differ in their times: align them")
        return found

    @property
    def steps(self) -> int:
        """How many there are."""
        field, axis = self.fields[0]
        return int(field.data.shape[axis])

    @property
    def times(self) -> Coordinate | None:
        """Their time coordinate."""
        field, axis = self.fields[0]
        return field.coordinates.get(field.dims[axis]) if field.dims else None

    @property
    def lazy(self) -> bool:
        """Whether they are read by tasks."""
        return any(isinstance(field.data, da.Array) for field, _ in self.fields)

    @cached_property
    def X(self) -> Source:
        """The matrix of all their points by the steps."""
        sources = sources_of(*(field.data for field, _ in self.fields))
        each = [points_source(x, axis) for x, (_, axis) in zip(sources, self.fields, strict=True)]
        dtype = working_dtype(*(x.dtype for x in each))
        return concatenated([x.astype(dtype) for x in each], 0) if len(each) > 1 else each[0]

    def runs(self) -> list[int]:
        """Where runs start that lie in files of their own, with no times to place them by."""
        steps = tuple(count for _, count in self.fields[0][0].pieces)
        return [] if self.times or min(steps, default=0) < 3 else list(edges_of(steps)[:-1])

    def labels(self, columns: slice) -> Labels:
        """Their names and grids, with the coordinates of some steps and no point missing."""
        first, *others = (_bare(field, axis, columns) for field, axis in self.fields)
        return replace(first, others=tuple(others))

    def gap(
        self, point: int, count: int | None = None, start: int = 0, later: bool = False
    ) -> InputError:
        """The error for a point that lacks a finite value at some step, from `start` on."""
        values = point_values(self.X, point, self.lazy, start)
        step = int(np.argmin(np.isfinite(values)))
        for (field, _), labels in zip(
            self.fields, self.labels(slice(None)).variables(), strict=True
        ):
            if 0 <= point - labels.start < labels.valid.size:
                place = np.unravel_index(point - labels.start, labels.valid.shape)
                indices = zip(
                    (labels.time, *labels.space), (start + step, *map(int, place)), strict=True
                )
                where = ", ".join(_at(field, dim, j) for dim, j in indices)
                name = field.name if len(self.fields) > 1 else "the field"
        what, remedy = "an infinite or huge value", "Correct them"
        if np.isnan(values[step]):
            what = "a gap (NaN or a fill value)"
            remedy = 'Interpolate over them with --gaps interpolate (gaps="interpolate" in Python)'
        if later and np.isnan(values[step]):
            remedy = "Fill them, or compute afresh and " + remedy[0].lower() + remedy[1:]
        affected = "" if count is None else f" Points affected: {count:,}."
        return InputError(
            f"{name} has {what} at {where}.{affected} {remedy}, or mask those points at all times"
        )


def _at(field: Labelled, dim: str, j: int) -> str:
    coordinate = field.coordinates.get(dim)
    return f"{dim} = {coordinate.text(j)} (index {j})" if coordinate else f"{dim} index {j}"


def _is_known(level: Array) -> bool:
    return level.dtype.kind == "U" or (level.dtype.kind in "iuf" and bool(np.isfinite(level)))


def _bare(field: Labelled, axis: int, columns: slice) -> Labels:
    shape = field.data.shape
    dims = field.dims or tuple("time" if j == axis else f"dim_{j}" for j in range(len(shape)))
    space, grid = dims[:axis] + dims[axis + 1 :], shape[:axis] + shape[axis + 1 :]
    coordinates = {
        name: c._replace(values=c.values[columns]) if c.dims == (dims[axis],) else c
        for name, c in field.coordinates.items()
        if c.dims == (dims[axis],) or (c.dims and set(c.dims) <= set(space))
    }
    blank = np.broadcast_to(True, grid), None, np.empty(0), None, "central", False
    levels = {
        name: c.values.item()
        for name, c in field.coordinates.items()
        if not c.dims and places_the_data(name, c, dims[axis]) and _is_known(c.values)
    }
    labels = Labels(field.name, field.units, space, dims[axis], coordinates, *blank)
    return replace(labels, affine=field.affine, levels=levels)


@dataclass(frozen=True)
class TimeSeries:
    """A field whose options have been checked."""

    variables: Variables
    elapsed: Array  # of all its steps, which may be more than the columns
    labels: Labels  # as if no point were missing

    @classmethod
    def of(
        cls,
        x: Any,
        variable: Any,
        time: int | str | None,
        dt: float | None,
        scheme: Scheme,
        center: bool,
        weights: Any,
        mask_invalid: bool,
        anomalies: str | None,
        detrend: bool,
        standardize: bool,
        gaps: str | None,
        mask: Any,
        max_step: Any,
    ) -> "TimeSeries":
        """See `from_timeseries`."""
        if scheme not in get_args(Scheme):
            raise InputError(f"scheme must be 'central' or 'forward', but is {scheme!r}")
        if gaps not in (None, "error", "interpolate"):
            raise InputError(f"gaps must be 'error' or 'interpolate', but is {gaps!r}")
        variables = Variables.open(x, variable, time, mask_invalid)
        field, axis = variables.fields[0]
        names = [own.name for own, _ in variables.fields]
        for option in (weights, mask):
            if isinstance(option, Mapping) and (unknown := set(option) - set(names)):
                raise InputError(f"{unknown.pop()!r} is none of the variables {names}: correct it")
        elapsed, unit = elapsed_times(field, axis, dt, broken=max_step is not None)
        max_step = longest_step(max_step, unit)
        breaks = breaks_of(elapsed, max_step, variables.runs() if max_step else (), unit)
        columns = slice(len(elapsed) - 2 * (scheme == "forward"))
        first, *others = (
            _weighted(one, own, x, weights, mask)
            for one, (own, _) in zip(
                variables.labels(columns).variables(), variables.fields, strict=True
            )
        )
        pending = pending_step(variables.times, columns.stop)
        reading = max_step, tuple(breaks), dt and float(dt), axis, bool(mask_invalid), pending
        labels = replace(
            first,
            elapsed=elapsed[columns],
            unit=unit,
            scheme=scheme,
            centered=bool(center or anomalies or detrend),
            others=tuple(others),
            removal=Removal.of(anomalies, detrend, elapsed, variables.times, breaks),
            options=Treatment(bool(standardize), gaps == "interpolate", *reading),
        )
        return cls(variables, elapsed, labels)

    @cached_property
    def stencil(self) -> Stencil:
        """D."""
        return Stencil.on(self.elapsed, self.labels.scheme == "forward", self.labels.options.breaks)


def _weighted(labels: Labels, field: Labelled, x: Any, weights: Any, mask: Any) -> Labels:
    """One variable's labels, with its weights and its mask."""
    grid = labels.space, labels.valid.shape, labels.coordinates
    weights, mask = (_given(option, field, x) for option in (weights, mask))
    if isinstance(mask, str | os.PathLike):
        mask = open_variable(Location.of(mask, getattr(x, "options", None)), None)
        if not same_affine(mask.affine, field.affine):
            raise InputError("the mask and the image differ in their affine: resample the mask")
    return replace(
        labels,
        weights=None if weights is None else point_weights(weights, *grid),
        valid=labels.valid if mask is None else point_weights(mask, *grid, what="mask"),
    )


def pending_step(times: Coordinate | None, columns: int) -> float | None:
    """How long after the first one the first step comes that is no column, if there is one."""
    if times is None or times.values.dtype.kind not in "iuf" or len(times.values) == columns:
        return None
    return float(times.values[columns].item() - times.values[0].item())


def same_affine(a: Array | None, b: Array | None) -> bool:
    """Whether two images lie in the same place, as far as is known."""
    return a is None or b is None or np.allclose(a, b, atol=1e-3)


def _given(option: Any, field: Labelled, x: Any) -> Any:
    """What an option says for one variable. A name stands for what the input holds under it."""
    option = option.get(field.name) if isinstance(option, Mapping) else option
    if not isinstance(option, str) or option == "coslat":
        return option
    if option in field.coordinates:
        return field.coordinates[option]
    if isinstance(x, Location):
        contents = Contents.of(matches(x)[0], [option] * ("." not in option))
        if option.strip("/") in contents.variables or not ("." in option or "/" in option):
            return contents.load(option)
    return x[option] if option in getattr(x, "data_vars", ()) else option
