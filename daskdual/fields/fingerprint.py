"""The hash by which a job knows a field that it has decomposed before.

The hash of the input's files does not cover all of a field. Coordinates may lie outside its path,
as beside one array of a Zarr group, and so may a mask.

Results store this hash, so what goes into it for a given input must never change. That is why it
is spelled out here, under the names that it had in format 2: Dask hashes the keys of a dict, and
the name of a tuple's class.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from dask.base import tokenize

from daskdual.fields.dates import calendar_groups
from daskdual.fields.field import Field
from daskdual.fields.grid import Grid, without_repeats
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.data import FieldData
from daskdual.fields.reading.variable import FieldVariable
from daskdual.fields.time_axis import TimeAxis

# This list is closed. A new option is hashed and stored under its own name, by `newer_options`.
FORMAT_2_OPTIONS = (
    "variable",
    "time",
    "dt",
    "scheme",
    "center",
    "weights",
    "anomalies",
    "detrend",
    "standardize",
    "gaps",
    "mask",
    "max_step",
    "mask_invalid",
)


def newer_options(options: FieldOptions) -> dict[str, Any]:
    """The options that format 2 does not know, where they differ from their defaults."""
    return {
        option.name: getattr(options, option.name)
        for option in fields(options)
        if option.name not in FORMAT_2_OPTIONS and getattr(options, option.name) != option.default
    }


class Treatment(NamedTuple):
    """The options, and what they made of the times, as format 2 hashes and stores them.

    The hash covers the name of this class and the order of its entries, so neither may change.
    """

    standardize: bool = False
    interpolate: bool = False  # whether gaps are filled
    max_step: float | None = None
    breaks: tuple[int, ...] = ()
    dt: float | None = None
    axis: int | None = None  # which axis of the input is time
    mask_invalid: bool = False
    pending: float | None = None  # when the step after the last column comes, if it was read

    @classmethod
    def of(cls, field: Field) -> "Treatment":
        """Collect the entries from a field."""
        return cls(
            standardize=field.options.standardize,
            interpolate=field.options.fills_gaps,
            max_step=field.options.max_step,
            breaks=field.time_axis.breaks,
            dt=field.options.dt,
            axis=field.time_axis.input_axis,
            mask_invalid=field.options.mask_invalid,
            pending=field.time_axis.next_time_offset,
        )


def field_fingerprint(field: Field, data: FieldData) -> str:
    """Hash a field that has not been read yet, with the input that it was opened from."""
    entries = []
    start = 0
    for grid, variable in zip(field.grids, data.variables, strict=True):
        entry = _variable_entries(grid, variable, data.first, time_axis=field.time_axis)
        entries.append(entry | {"start": start})
        start += grid.size

    first, *others = entries
    functions = field.preprocessor.functions
    first |= {
        "elapsed": field.time_axis.elapsed,
        "unit": field.time_axis.unit,
        "scheme": field.options.scheme,
        "centered": field.options.centered,
        "others": [tokenize(other) for other in others],
        "removal": f"Removal(anomalies={functions.anomalies!r}, groups={functions.groups!r}, "
        f"span={functions.trend_span!r}, starts={functions.run_starts!r})",
        "options": Treatment.of(field),
    }
    times = field.time_axis.times
    if field.options.anomalies not in (None, "run") and times:
        # Bounds and rounding can put a step into another group than its bare time would.
        groups = field.time_axis.calendar_groups(field.options.anomalies)
        if not np.array_equal(groups, calendar_groups(times, field.options.anomalies)):
            first["groups"] = groups
    return str(tokenize(first | newer_options(field.options)))


def _variable_entries(
    grid: Grid, variable: FieldVariable, first: FieldVariable, time_axis: TimeAxis
) -> dict[str, Any]:
    """What is hashed of each variable."""
    in_time = {**variable.time_coordinates(), **first.time_coordinates()}
    if first.seams:  # format 2 kept only the times themselves of joined files
        in_time = {
            name: in_time[name] for name in in_time if name in (variable.time_dim, first.time_dim)
        }
    at_columns = {
        name: coordinate._replace(values=coordinate.values[: len(time_axis)])
        for name, coordinate in in_time.items()
    }
    return {
        "name": grid.name,
        "units": grid.units,
        "space": variable.grid().dims,
        "time": time_axis.dim,
        "coordinates": {**grid.coordinates, **at_columns},
        "valid": without_repeats(grid.valid),
        "weights": True if grid.weights is None else without_repeats(grid.weights),
        "levels": grid.levels,
        "affine": first.array.affine,
        # The rest are format 2's defaults. `field_fingerprint` sets some for the first variable.
        "filled": 0,
        "fit": None,
        "deviations": None,
        "sampled": None,
        "sample": None,
        "elapsed": np.empty(0),
        "unit": None,
        "scheme": "central",
        "centered": False,
        "others": [],
        "removal": "Removal(anomalies=None, groups=(), span=None, starts=())",
        "options": Treatment(),
    }
