"""One variable of a field as its input has it, with the time axis wherever that lies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskdual.arrays.boxes import edges_of
from daskdual.arrays.parts import Array
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.fields.axes import locates_values
from daskdual.fields.grid import Grid
from daskdual.files.location import Location
from daskdual.readers.variables import UNNAMED_DIM, Coordinate, LabelledArray


class Members(NamedTuple):
    """The members of an ensemble, whose steps a variable has one after another."""

    dim: str
    given: int | str  # how the user named their axis
    labels: tuple[str, ...]  # the coordinates that label them
    record: "FieldVariable"  # from before they were pooled, with the times that each has


@dataclass(frozen=True, kw_only=True)
class FieldVariable:
    """An array with its labels, and which of its axes is time.

    Attributes
    ----------
    array : LabelledArray
        Its best times, if it has any, are the coordinate of the time dimension itself.
    axis : int
        The number of the time axis.
    files : tuple of (Location, int)
        If it comes from paths: its files in order, each with its number of steps.
    seams : tuple of int
        If it was joined from pieces: the step at which each but the first starts.
    count_unwritten : callable or None
        If a writer may be appending to it: from the number of steps that are new, if that is
        known, to the number of steps at the end that are not there yet.
    numbers : ndarray or None
        If empty steps have been left out: the number that each of the others has in the input.
    members : Members or None
        If it is an ensemble that has been pooled.
    """

    array: LabelledArray
    axis: int
    files: tuple[tuple[Location, int], ...] = ()
    seams: tuple[int, ...] = ()
    count_unwritten: Callable[[int | None], int] | None = None
    numbers: Array | None = None
    members: Members | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of all the axes, which are made up if the input gives none."""
        if self.array.dims:
            return self.array.dims
        axes = range(self.array.data.ndim)
        return tuple("time" if axis == self.axis else f"{UNNAMED_DIM}{axis}" for axis in axes)

    @property
    def time_dim(self) -> str:
        """The name of the time axis."""
        return self.dims[self.axis]

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return int(self.array.data.shape[self.axis])

    @property
    def step_numbers(self) -> Array:
        """The number that each step has in the input."""
        return np.arange(self.steps) if self.numbers is None else self.numbers

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one step."""
        shape = self.array.data.shape
        return tuple(shape[: self.axis] + shape[self.axis + 1 :])

    @property
    def times(self) -> Coordinate | None:
        """The time coordinate."""
        return self.array.coordinates.get(self.time_dim) if self.array.dims else None

    @property
    def bounds(self) -> Array | None:
        """The start and the end of the interval that each step stands for, in the times' units."""
        bounds = self.array.bounds.get(self.time_dim)
        return bounds.values if bounds else None

    def leading(self, count: int) -> "FieldVariable":
        """The first `count` steps, of which all are written."""
        if count == self.steps:
            return self
        data = self.array.data
        if isinstance(data, np.ndarray):
            data = data[(slice(None),) * self.axis + (slice(count),)]
        else:
            data = sources_of(data)[0].sliced(self.axis, slice(0, count))

        def cut(labels: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
            return {
                name: taken(each, self.time_dim, np.arange(count)) for name, each in labels.items()
            }

        starts = edges_of(tuple(steps for _, steps in self.files))
        files = tuple(
            (file, min(steps, count - start))
            for (file, steps), start in zip(self.files, starts, strict=False)
            if start < count
        )
        array = replace(
            self.array,
            data=data,
            coordinates=cut(self.array.coordinates),
            bounds=cut(self.array.bounds),
        )
        seams = tuple(step for step in self.seams if step < count)
        return FieldVariable(
            array=array, axis=self.axis, files=files, seams=seams, members=self.members
        )

    def time_coordinates(self) -> Mapping[str, Coordinate]:
        """All the coordinates that lie along time alone."""
        return {
            name: coordinate
            for name, coordinate in self.array.coordinates.items()
            if coordinate.dims == (self.time_dim,)
        }

    def grid(self) -> Grid:
        """The variable's grid, with every point valid and no weights."""
        space = self.dims[: self.axis] + self.dims[self.axis + 1 :]
        coordinates = {}
        levels = {}
        scalars = dict(self.array.mappings)
        for name, coordinate in self.array.coordinates.items():
            if coordinate.dims:
                if set(coordinate.dims) <= set(space):
                    coordinates[name] = coordinate
            elif name in scalars:  # xarray lists a projection among the coordinates
                continue
            elif locates_values(name, coordinate, self.time_dim) and _is_known(coordinate.values):
                levels[name] = coordinate.values.item()
                scalars[name] = coordinate.attributes
        return Grid(
            name=self.array.name,
            units=self.array.units,
            dims=space,
            valid=np.broadcast_to(True, self.grid_shape),
            coordinates=coordinates,
            levels=levels,
            affine=self.array.affine,
            attributes=self.array.attributes,
            scalars=scalars,
        )

    def describe_place(self, step: int, point: int) -> str:
        """Say where one value lies, by its coordinates and its indices."""
        indices = [int(index) for index in np.unravel_index(point, self.grid_shape)]
        places = []
        if self.members:
            label = self.array.coordinates[self.members.dim].text(step)
            places.append(f"{self.members.dim} = {label}")
        for dim, index in zip((self.time_dim, *self.grid().dims), (step, *indices), strict=True):
            in_input = self.step_numbers[index] if dim == self.time_dim else index
            if self.members and dim == self.time_dim:
                in_input %= self.members.record.steps
            if coordinate := self.array.coordinates.get(dim):
                places.append(f"{dim} = {coordinate.text(index)} (index {in_input})")
            else:
                places.append(f"{dim} index {in_input}")
        return ", ".join(places)


def taken(coordinate: Coordinate, dim: str, indices: Array) -> Coordinate:
    """A coordinate at some indices of a dimension. One without that dimension stays as it is."""
    if dim not in coordinate.dims:
        return coordinate
    return coordinate._replace(values=coordinate.values.take(indices, coordinate.dims.index(dim)))


def _is_known(level: Array) -> bool:
    """Whether a scalar is text or a finite number."""
    return level.dtype.kind == "U" or (level.dtype.kind in "iuf" and bool(np.isfinite(level)))
