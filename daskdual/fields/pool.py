"""Which member of an ensemble each step of a field belongs to, and the way back to those axes."""

from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array


class Pool(NamedTuple):
    """The members whose steps follow one another along a time axis."""

    dim: str
    given: int | str  # how the user named the axis of the members
    input_axis: int  # which axis of the ensemble is time
    labels: tuple[str, ...]  # those coordinates of the time axis that label the members
    places: Array  # for each step: the number of its member, and its number within that
    shifts: Array  # for each step: how much later it counts for the members that come before it

    def take(self, steps: slice | Array) -> "Pool":
        """Select some steps."""
        return self._replace(places=self.places[steps], shifts=self.shifts[steps])

    @property
    def starts(self) -> tuple[int, ...]:
        """The step at which each member but the first starts."""
        return tuple((np.flatnonzero(np.diff(self.places[:, 0])) + 1).tolist())

    def distinct(self) -> list[tuple[Array, Array, Array]]:
        """For members and for times: their numbers, a step of each, and which each step has."""
        return [np.unique(each, return_index=True, return_inverse=True) for each in self.places.T]

    def unstack(self, labelled: Any, time_dim: str) -> Any:
        """Split the steps of an xarray object into members and times. Absent ones are NaN."""
        import xarray as xr

        (_, of_members, member), (_, of_times, time) = self.distinct()
        columns = np.full((len(of_members), len(of_times)), -1)
        columns[member, time] = np.arange(len(self.places))

        def of_member(variable: Any, own: Array) -> Any:
            if (own >= 0).all():
                return variable.isel({time_dim: slice(own[0], own[-1] + 1)})
            return variable.isel({time_dim: own}).where(xr.Variable(time_dim, own >= 0))

        def split(variable: Any) -> Any:
            if time_dim not in variable.dims:
                return variable
            return xr.Variable.concat([of_member(variable, own) for own in columns], self.dim)

        coordinates = {}
        for name, coordinate in labelled.coords.variables.items():
            if name in self.labels:
                coordinates[name] = self.dim, coordinate.values[of_members], coordinate.attrs
            else:
                coordinates[name] = coordinate.isel({time_dim: of_times}, missing_dims="ignore")
        if isinstance(labelled, xr.DataArray):
            values = split(labelled.variable)
            return xr.DataArray(values, coordinates, name=labelled.name, attrs=labelled.attrs)
        variables = {name: split(each.variable) for name, each in labelled.data_vars.items()}
        return xr.Dataset(variables, coords=coordinates, attrs=labelled.attrs)
