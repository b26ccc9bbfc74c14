"""The time courses of other steps, in the modes of a result."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.boxes import longest, spans
from daskdual.arrays.parts import Array, Part
from daskdual.dense.products import project
from daskdual.errors import InputError
from daskdual.execution.executors import open_executor
from daskdual.execution.graph import hold, reduce, task
from daskdual.extras import optional
from daskdual.fields.labels import labels_of
from daskdual.fields.later import Later
from daskdual.fields.maps import coordinates_of
from daskdual.files.location import Location
from daskdual.result import DualSVD
from daskdual.sources.dask_arrays import sources_of
from daskdual.sources.source import tile_bytes


def later_steps(f: DualSVD, x: Any, purpose: str) -> Later:
    """Open other steps of the field that a result is of."""
    if (labels := labels_of(f)) is None:
        raise InputError(f"{purpose} needs the result of a field: build it with from_timeseries")
    return Later.open(Location.of(x) if isinstance(x, str | os.PathLike) else x, labels)


def transform(f: DualSVD, x: Any) -> Any:
    """See `DualSVD.transform`."""
    xarray, later = optional("xarray", "io", "transform"), later_steps(f, x, "transform")
    labels, steps, elapsed = later.labels, slice(0, later.variables.steps), later.elapsed()
    if labels.removal.span and (labels.options.dt or not later.times):
        raise InputError("a trend was taken off, and these steps have no times to place it by")
    if labels.removal.anomalies == "run" and later.old_steps() < steps.stop:
        raise InputError("the mean of each run was taken off, and these steps lie in none of them")
    A = later.matrix(steps, labels.removal.functions(elapsed, later.times), fill_from=0)
    courses = _projected(f.U.standard, A)
    if not np.isfinite(courses).all():
        raise later.gap(first_fault(A), 0)
    own = replace(later.variables.labels(steps), elapsed=elapsed - elapsed[0], unit=labels.unit)
    coordinates = {k: c for k, c in coordinates_of(own, xarray).items() if own.time in c.dims}
    mode, units = labels.free_name("mode"), labels.singular_units()
    coordinates[mode] = np.arange(f.rank)
    attributes = {"units": units} if units else {}
    return xarray.DataArray(courses.conj().T, coordinates, (own.time, mode), "score", attributes)


def first_fault(A: Part) -> int:
    """The first row that is not finite."""
    return int(np.isfinite(A).all(axis=1).argmin())


def _projected(U: Part, A: Part) -> Array:
    """U* A, from one read of each."""
    left, right = sources_of(U, A)
    entries, modes = tile_bytes() // A.dtype.itemsize, slice(0, U.shape[1])
    bands = right.cut(0, max(1, entries // A.shape[1]))
    runs = spans(right.cut(1, max(1, entries // longest(bands))))
    shares = []
    for rows in spans(bands):
        U_k = task(hold, left.tile((rows, modes)))
        shares.append(
            task(np.hstack, [task(project, U_k, right.tile((rows, run))) for run in runs])
        )
    with open_executor(not all(isinstance(x, np.ndarray) for x in (U, A))) as executor:
        total: Array = executor.run(
            "projecting", reduce(sum, shares, 8), (), len(shares) * len(runs)
        )
    return total
