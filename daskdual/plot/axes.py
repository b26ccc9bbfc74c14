"""Draw values over a result's space or time, on axes with names and units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.extras import optional
from daskdual.fields.labels import Labels, labels_of
from daskdual.fields.maps import coordinates_of, on_grid
from daskdual.result import DualSVD

PIXELS = 1000  # along an axis; a finer grid is thinned


class Axis(NamedTuple):
    """Positions, and what they are."""

    label: str
    values: Array


def titled(name: str, units: str | None) -> str:
    """A name with its units, if it has any."""
    return f"{name} ({units})" if units else name


def per_time(f: DualSVD, units: str | None = None) -> str | None:
    """The units of a rate of change."""
    return f"{units or 1} / {f.time_unit}" if f.time_unit else None


def field_units(f: DualSVD) -> str | None:
    """The units of the field."""
    return labels.units if (labels := labels_of(f)) else None


def read_maps(f: DualSVD, columns: Part) -> Array:
    """Some columns of a factor, each over the space of the field."""
    values, labels = np.asarray(columns), labels_of(f)
    return np.asarray(on_grid(values, labels)) if labels else values.T


def time_axis(f: DualSVD) -> Axis:
    """Dates where there are any, and else the elapsed time."""
    labels = labels_of(f)
    if labels is None:
        return Axis("column", np.arange(f.shape[1]))
    coordinate = labels.coordinates.get(labels.time)
    if coordinate and " since " in coordinate.attributes.get("units", ""):
        dates = coordinates_of(labels, optional("xarray", "io", "drawing dates"))[
            labels.time
        ].values
        if dates.dtype.kind == "M":
            return Axis(f"{labels.time} (date)", dates)
    return Axis(titled(f"elapsed {labels.time}", labels.unit), labels.elapsed)


@dataclass(frozen=True)
class View:
    """A line or a plane through the space of a field."""

    index: tuple[Any, ...]
    axes: list[Axis]  # the vertical one first, for a plane
    turned: bool
    note: str  # where the plane lies, if the field has more axes

    @classmethod
    def through(cls, values: Array, labels: Labels | None) -> "View":
        """The view along the longest two axes that passes through the largest of these values."""
        dims = labels.space if labels else ("row",)
        every = [
            _space_axis(labels, dim, length) for dim, length in zip(dims, values.shape, strict=True)
        ]
        longest = np.argsort(np.negative(values.shape), kind="stable")[:2].tolist()
        shown = sorted(j for j in longest if values.shape[j] > 1) or longest[:1]
        peak = np.unravel_index(np.nanargmax(np.abs(values)), values.shape)
        most = PIXELS if len(shown) == 2 else 10 * PIXELS
        index = tuple(
            slice(None, None, -(-length // most)) if j in shown else peak[j]
            for j, length in enumerate(values.shape)
        )
        axes = [Axis(every[j].label, every[j].values[index[j]]) for j in shown]
        turned = len(shown) == 2 and dims[shown[0]].lower() in ("x", "lon", "longitude")
        note = "".join(
            f", {dims[j]} = {every[j].values[peak[j]]:g}"
            for j in range(len(dims))
            if j not in shown
        )
        return cls(index, axes[::-1] if turned else axes, turned, note)

    def cut(self, values: Array) -> Array:
        """The values in this view."""
        part: Array = values[self.index].real
        return part.T if self.turned else part

    def draw(self, ax: Any, values: Array, label: str, limit: float | None = None) -> Any:
        """A line, or a map whose colours are symmetric about zero."""
        if len(self.axes) == 2:
            return image(ax, self.axes[0], self.axes[1], self.cut(values), limit)
        ax.plot(self.axes[0].values, self.cut(values))
        ax.set(xlabel=self.axes[0].label, ylabel=label)
        return None


def image(ax: Any, y: Axis, x: Axis, values: Array, limit: float | None = None) -> Any:
    """Colours over two axes. Missing points are grey."""
    limit = limit or float(np.nanmax(np.abs(values), initial=0)) or 1
    ax.set(xlabel=x.label, ylabel=y.label, facecolor="0.7")
    return ax.pcolormesh(
        x.values, y.values, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )


def _space_axis(labels: Labels | None, dim: str, length: int) -> Axis:
    coordinate = labels.coordinates.get(dim) if labels else None
    if coordinate and coordinate.values.dtype.kind in "iuf":
        steps = np.diff(coordinate.values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return Axis(titled(dim, coordinate.attributes.get("units")), coordinate.values)
    return Axis(f"{dim} (index)", np.arange(length))
