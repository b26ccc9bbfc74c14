"""Draw values over the space of a field: as a line, a map, three slices or scattered points."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.fields.axes import latitude, longitude
from daskdual.fields.labels import Labels
from daskdual.fields.places import Position, along, geography, mesh
from daskdual.plot.axes import titled
from daskdual.readers.variables import Coordinate

PIXELS = 1000  # along an axis; a finer grid is thinned
SLIVER = 8  # the ratio of its sides beyond which a map is stretched
CYCLIC = "twilight"  # the colours of a phase
PRESSURES = ("pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar")


@dataclass(frozen=True)
class View:
    """A line or a plane through a field, or the points of a mesh."""

    index: tuple[Any, ...]
    places: Sequence[Position]  # the horizontal one first
    shape: tuple[int, ...]  # of the grid
    note: str = ""  # where it lies, if the field has more axes

    def cut(self, values: Array) -> Array:
        """The values in this view."""
        return np.asarray(np.broadcast_to(values, self.shape)[self.index])

    @property
    def label(self) -> list[str]:
        """Of each axis."""
        return [titled(place.name, place.units) for place in self.places]

    def _aspect(self) -> float | None:
        """The length of a vertical unit over that of a horizontal one, if they compare."""
        x, y = self.places
        if _is(longitude, x) and _is(latitude, y):
            middle = (np.nanmin(y.values) + np.nanmax(y.values)) / 2
            return 1 / max(math.cos(math.radians(middle)), 0.2)
        return 1.0 if x.units == y.units and _rank(y) < 3 else None

    def ratio(self) -> float:
        """Its true width over its height, or 2 if it has none."""
        if len(self.places) < 2 or not (aspect := self._aspect()):
            return 2
        width, height = (float(np.nanmax(x.values) - np.nanmin(x.values)) for x in self.places)
        return width / height / aspect if width and height else 2

    def draw(self, ax: Any, values: Array, label: str, bar: bool = True, **colours: Any) -> Any:
        """By default the colours are symmetric about zero. Missing points are grey."""
        values, where = self.cut(values), [self.cut(place.values) for place in self.places]
        ax.set(xlabel=self.label[0], ylabel=[*self.label, label][1])
        if len(where) == 1:
            order = np.argsort(where[0], kind="stable")
            style = "." if colours.get("cmap") == CYCLIC else "-"
            return ax.plot(where[0][order], values[order], style)[0]
        colours = symmetric(values) | colours | {"rasterized": True}
        if values.ndim == 1 or not np.isfinite(where).all():
            size = np.clip(30_000 / values.size, 1, 60)
            drawn = ax.scatter(*where, size, values, linewidths=0, **colours)
        else:
            with warnings.catch_warnings():  # that a curved grid does not run one way
                warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
                drawn = ax.pcolormesh(*where, self._seamless(values), shading="nearest", **colours)
            if len(self.places[0].axes) == 2:  # cells beside a seam have corners far outside
                ax.set_xlim(where[0].min(), where[0].max())
        ax.set_facecolor("0.7")
        if (aspect := self._aspect()) and 1 / SLIVER <= self.ratio() <= SLIVER:
            ax.set_aspect(aspect)
        if _rank(self.places[1]) == 4 and not ax.yaxis_inverted():
            ax.invert_yaxis()
        if bar:  # inset, so that it is as tall as the map
            ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label)
        return drawn

    def redraw(self, drawn: Any, values: Array) -> None:
        """Put other values in what `draw` returned."""
        values = self.cut(values)
        if len(self.places) == 1:
            drawn.set_ydata(values[np.argsort(self.cut(self.places[0].values), kind="stable")])
        else:
            drawn.set_array(
                self._seamless(values) if drawn.get_array().ndim > 1 else values.ravel()
            )

    def _seamless(self, values: Array) -> Array:
        """Without the cells of a curved grid that would be drawn right across the map."""
        if len(self.places[0].axes) < 2 or not _is(longitude, self.places[0]):
            return values
        lon = np.pad(self.cut(self.places[0].values), 1, "edge")
        around = np.lib.stride_tricks.sliding_window_view(lon, (3, 3))
        return np.where(np.ptp(around, axis=(2, 3)) > 180, np.nan, values)


def symmetric(values: Array) -> dict[str, Any]:
    """Colours that are white at zero."""
    limit = float(np.nanmax(np.abs(values), initial=0)) or 1
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def views_of(values: Array, labels: Labels) -> list[View]:
    """The views that pass through the largest of these values: one, or three of a volume."""
    if scattered := mesh(labels):
        places = _recentred(scattered[:2])
        return [_view(values, labels, sorted(places[0].axes), places)]
    longest = np.argsort(np.negative(values.shape), kind="stable")[:3].tolist()
    axes = sorted(j for j in longest if values.shape[j] > 1) or longest[:1]
    planes = [axes] if len(axes) < 3 else [[j for j in axes if j != k] for k in axes[::-1]]
    angles, views = geography(labels), []
    for plane in planes:
        places = sorted((along(labels, j) for j in plane[::-1]), key=_rank)
        if angles and len(angles[0].axes) == 2 and angles[0].axes | angles[1].axes == set(plane):
            places = _recentred(angles)
        views.append(_view(values, labels, plane, places))
    return views


def line_of(values: Array, labels: Labels, axis: int) -> View:
    """The line along one axis through the largest of these values."""
    scattered = [place for place in _recentred(mesh(labels)) if place.axes == {axis}]
    return _view(values, labels, [axis], scattered[:1] or [along(labels, axis)])


def _view(values: Array, labels: Labels, shown: list[int], places: Sequence[Position]) -> View:
    peak = np.unravel_index(np.nanargmax(np.abs(values)), values.shape)
    most = PIXELS if len(shown) == 2 else PIXELS * (10 if len(places) == 1 else 200)
    index = tuple(
        slice(None, None, -(-length // most)) if j in shown else peak[j]
        for j, length in enumerate(values.shape)
    )
    note = "".join(
        f", {dim} = {along(labels, j).values.ravel()[peak[j]]:.4g}"
        for j, dim in enumerate(labels.space)
        if j not in shown and values.shape[j] > 1
    )
    return View(index, places, values.shape, note)


def _is(angle: Any, place: Position) -> bool:
    degrees = (place.units or "degrees").startswith("deg")
    return degrees and bool(angle({place.name: Coordinate((), place.values, place.attributes)}))


def _rank(place: Position) -> int:
    """From 0 for an axis that is surely horizontal to 3 for one that runs up, and 4 down."""
    name, positive = place.name.lower(), place.attributes.get("positive", "").lower()
    down = positive == "down" or (place.units or "").lower() in PRESSURES or name == "depth"
    if positive == "up" or down or name in ("height", "altitude", "lev", "level"):
        return 3 + (down and positive != "up")
    return 0 if name == "x" or _is(longitude, place) else 2 if name == "z" else 1


def _recentred(places: Sequence[Position]) -> list[Position]:
    """With any longitudes in one piece: they start after their widest gap."""
    if not (places and _is(longitude, places[0])):
        return list(places)
    lon = places[0].values
    known = np.unique(lon[np.isfinite(lon)] % 360)
    gaps = np.diff(known, append=known[0] + 360)
    if gaps.max() < 10:
        return list(places)
    start = (known[(np.argmax(gaps) + 1) % len(known)] + 180) % 360 - 180 - 1e-6
    return [places[0]._replace(values=(lon - start) % 360 + start), *places[1:]]


def arranged(views: Sequence[View], count: int) -> tuple[list[int], tuple[float, float]]:
    """The panels in each row, and the size of a figure, for so many pictures in these views."""
    if len(views) > 1:
        return [len(views)] * count, (11, 3.2 * count)
    ratio = float(np.clip(views[0].ratio(), 0.8, SLIVER))
    across = min(count, 1 if ratio > 3.5 else 2 if count < 6 or ratio > 2 else 3)
    height = min(8 / across / ratio, 5) + 0.9
    return [across] * (count // across), (11, height * (count // across) + 0.4)
