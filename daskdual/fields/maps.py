"""A decomposition as a labelled xarray Dataset."""

import math
import warnings
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Part
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.fields.labels import Labels, labels_of
from daskdual.result import DualSVD
from daskdual.sources.source import tile_bytes


def to_dataset(f: DualSVD) -> Any:
    """See `DualSVD.to_xarray`."""
    xarray = optional("xarray", "io", "to_xarray")
    labels = labels_of(f)
    free = labels.free_name if labels else str
    mode, column, root = free("mode"), labels.time if labels else "column", math.sqrt(f.shape[1])
    each = labels.variables() if labels else []
    suffixes = [f"_{one.name}" * (len(each) > 1) for one in each]
    variables: dict[str, Any] = {}
    for part in ("standard", "infinitesimal"):
        U, S, V = (getattr(X, part) for X in f)
        variables |= {} if labels else {f"U_{part}": (("row", mode), U)}
        for one, suffix in zip(each, suffixes, strict=True):
            variables[f"U_{part}{suffix}"] = (mode, *one.space), on_grid(U, one)
        variables[f"S_{part}"] = (mode, S, _units(labels, per_time=part != "standard"))
        variables[f"V_{part}"] = ((column, mode), V)
    for name in ("variance_fraction", "residuals", "separated"):
        variables[free(name)] = (mode, getattr(f, name))

    attributes: dict[str, Any] = {"form": f.form, "re1": f.errors.re1, "re2": f.errors.re2}
    coordinates = {mode: np.arange(f.rank)}
    for one, suffix in zip(each, suffixes, strict=True):
        patterns = on_grid(f.U.standard * (f.S.standard / root), one)
        variables[free(f"pattern{suffix}")] = (mode, *one.space), patterns, _own_units(one)
        coordinates |= coordinates_of(one, xarray)
    if labels:
        steps = effective_steps(f.V.standard)
        variables[free("course")] = (column, mode), f.V.standard * root
        variables[free("effective_steps")] = mode, steps
        variables[free("sampling_error")] = mode, (2 / steps) ** 0.5 * f.variance_fraction
        names = ", ".join(filter(None, (one.name for one in each))) or None
        attributes |= {"variable": names, "time_unit": labels.unit, "scheme": labels.scheme}
        attributes["preparation"] = "; ".join(text for _, text in labels.rows())
        attributes["filled"] = labels.filled if labels.options.interpolate else None
    attributes["updates"] = f._quality.updates or None
    return xarray.Dataset(
        variables, coordinates, {k: v for k, v in attributes.items() if v is not None}
    )


def effective_steps(V: Part) -> Part:
    """For the variance of each course, taken as red noise: n (1 − ρ²) / (1 + ρ²)."""
    V = V - V.mean(axis=0)
    square = abs((V[1:] * V[:-1].conj()).sum(axis=0) / ((abs(V) ** 2).sum(axis=0) + 1e-30)) ** 2
    return np.maximum(len(V) * (1 - square) / (1 + square), 1).round(2)


def _own_units(labels: Labels) -> dict[str, str]:
    return {"units": labels.units} if labels.units else {}


def as_field(X: Part, labels: Labels | None, restore: bool = False) -> Any:
    """A matrix like the input over its time and space, with what was removed if to `restore`."""
    xarray = optional("xarray", "io", "to_xarray")
    if labels is None:
        return xarray.DataArray(X, dims=("row", "column"))
    removed = None
    if restore and labels.centered:
        removed = (da.asarray(require_fit(labels)) @ labels.functions().T).astype(X.dtype)
    fields = [
        xarray.DataArray(
            on_grid(X, one, removed),
            coordinates_of(one, xarray),
            (one.time, *one.space),
            one.name,
            _own_units(one),
        )
        for one in labels.variables()
    ]
    return xarray.Dataset({x.name: x for x in fields}) if labels.others else fields[0]


def to_field(f: DualSVD, modes: Any) -> Any:
    """See `DualSVD.to_field`."""
    try:
        count = isinstance(modes, int | np.integer)
        chosen = np.arange(f.rank)[
            slice(None) if modes is None else range(modes) if count else modes
        ]
    except (IndexError, TypeError):
        chosen = None
    if (
        chosen is None
        or chosen.ndim != 1
        or len(set(chosen)) < len(chosen)
        or (count and modes < 0)
    ):
        raise InputError(
            f"modes must be how many of the {f.rank} to take, or a list of different ones counted "
            f"from 0, but is {modes!r}"
        )
    # One chunk of U and a run of steps make a tile, however long the record.
    U = da.asarray(f.U.standard)[:, chosen].rechunk({1: -1}) * f.S.standard[chosen]
    steps = max(1, tile_bytes() // (U.chunksize[0] * U.dtype.itemsize))
    V = da.asarray(f.V.standard)[:, chosen].rechunk((steps, -1))
    return as_field(U @ V.conj().T, labels_of(f), restore=True)


def require_fit(labels: Labels) -> Part:
    """What was taken off the points of a centred field."""
    if labels.fit is None:
        raise InputError(
            "this result is of format 1, which did not keep the means that were taken off: "
            "compute it afresh"
        )
    return labels.fit


def on_grid(X: Part, labels: Labels, removed: Part | None = None) -> Part:
    """Each column of X as a map of one variable, in its own units, with NaN at points left out."""
    valid, real = labels.valid.ravel(), X.real.dtype
    rows = slice(labels.start, labels.start + np.count_nonzero(valid))
    X = X[rows]
    if labels.weights is not None:
        X = X / np.sqrt(labels.weights[labels.valid]).astype(real)[:, None]
    if labels.deviations is not None:
        deviations = labels.deviations[rows].astype(real)
        X = X * (np.asarray(deviations) if isinstance(X, np.ndarray) else deviations)
    X = X if removed is None else X + removed[rows]
    if not valid.all():
        X = (
            X[np.maximum(np.cumsum(valid) - 1, 0)]
            * np.where(valid, 1, np.nan).astype(real)[:, None]
        )
    return X.T.reshape(X.shape[1], *labels.valid.shape)


def coordinates_of(labels: Labels, xarray: Any) -> dict[str, Any]:
    """The coordinates, with dates decoded, and the elapsed time if there is no time coordinate."""
    found = {
        labels.time: xarray.Variable(labels.time, labels.elapsed, {"units": labels.unit or "1"})
    }
    for name, (dims, values, attributes) in labels.coordinates.items():
        found[name] = xarray.Variable(dims, values, dict(attributes))
        with suppress(ValueError, OverflowError), warnings.catch_warnings():  # as "months since"
            warnings.simplefilter("ignore")
            found[name] = xarray.coders.CFDatetimeCoder().decode(found[name]).compute()
    return found


def _units(labels: Labels | None, per_time: bool) -> dict[str, str]:
    if not (labels and (units := labels.singular_units())) or (per_time and not labels.unit):
        return {}
    return {"units": f"{units} / {labels.unit}" if per_time else units}
