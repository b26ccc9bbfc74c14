"""A decomposition as a labelled xarray Dataset."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from daskdual.arrays.parts import Part
from daskdual.extras import optional
from daskdual.fields.labels import Labels, labels_of
from daskdual.result import DualSVD


def to_dataset(f: DualSVD) -> Any:
    """See `DualSVD.to_xarray`."""
    xarray = optional("xarray", "io", "to_xarray")
    labels = labels_of(f)
    mode = labels.free_name("mode") if labels else "mode"
    variables: dict[str, Any] = {}
    for part in ("standard", "infinitesimal"):
        U, S, V = (getattr(X, part) for X in f)
        variables[f"U_{part}"] = (
            ((mode, *labels.space), on_grid(U, labels)) if labels else (("row", mode), U)
        )
        variables[f"S_{part}"] = (mode, S, _units(labels, per_time=part != "standard"))
        variables[f"V_{part}"] = ((labels.time if labels else "column", mode), V)
    for name in ("variance_fraction", "residuals", "separated"):
        variables[labels.free_name(name) if labels else name] = (mode, getattr(f, name))

    attributes: dict[str, Any] = {"form": f.form, "re1": f.errors.re1, "re2": f.errors.re2}
    coordinates = {mode: np.arange(f.rank)}
    if labels:
        attributes |= {"variable": labels.name, "time_unit": labels.unit, "scheme": labels.scheme}
        coordinates |= coordinates_of(labels, xarray)
    return xarray.Dataset(
        variables, coordinates, {k: v for k, v in attributes.items() if v is not None}
    )


def to_field(X: Part, labels: Labels | None) -> Any:
    """A matrix like the input as a DataArray over its time and space."""
    xarray = optional("xarray", "io", "to_xarray")
    if labels is None:
        return xarray.DataArray(X, dims=("row", "column"))
    dims, attributes = (labels.time, *labels.space), {"units": labels.units} if labels.units else {}
    return xarray.DataArray(
        on_grid(X, labels), coordinates_of(labels, xarray), dims, labels.name, attributes
    )


def on_grid(X: Part, labels: Labels) -> Part:
    """Each column of X as a map, unweighted, with NaN at the points that were left out."""
    valid = labels.valid.ravel()
    scale = np.ones(len(valid)) if labels.weights is None else np.sqrt(labels.weights.ravel())
    scale = np.where(valid, scale, np.nan).astype(X.real.dtype)
    if not valid.all():
        X = X[np.maximum(np.cumsum(valid) - 1, 0)]
    return (X.T * (1 / scale)).reshape(X.shape[1], *labels.valid.shape)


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
