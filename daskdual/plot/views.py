"""Draw values over the space of a field: as a line, a map or scattered points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.fields.places import Position
from daskdual.plot.colours import CYCLIC_COLOURMAP, MISSING_COLOUR, symmetric_colours
from daskdual.plot.labels import shortened, with_units
from daskdual.plot.orientation import (
    HALF_CIRCLE,
    is_latitude,
    is_longitude,
    is_vertical,
    orient_y_axis,
)
from daskdual.process import ignoring

MOST_ELONGATION = 8  # the ratio of its sides beyond which a map is too thin to read to scale
DEFAULT_WIDTH_TO_HEIGHT = 2  # for a view that has no true shape
LEAST_COSINE_OF_LATITUDE = 0.2  # or a map near a pole would shrink to no width

# Scattered points share an area, so that they about fill a panel. All are in points².
TOTAL_MARKER_AREA = 30_000
SMALLEST_MARKER_AREA = 1
LARGEST_MARKER_AREA = 60

MOST_NAMES = 24  # along an axis. Of more, only every so many are written.
MOST_LETTERS_IN_NAME = 20  # a longer one would leave no room for the panel
MOST_LETTERS_ACROSS = 40  # of all the names under a panel, beyond which they are turned upright

COLOURBAR_BOUNDS = (1.02, 0, 0.03, 1)  # left, bottom, width and height, as fractions of the map
CELL_AND_NEIGHBOURS = (3, 3)  # the window whose centres decide where a cell's corners are drawn


@dataclass(frozen=True, kw_only=True)
class View:
    """A line or a plane through a field, or the points of a mesh.

    Attributes
    ----------
    index : tuple
        Selects the view's points from an array over the whole grid.
    positions : sequence of Position
        One coordinate for a line, and otherwise two, of which the first is drawn across.
    names : sequence of sequences of str
        For each position the names of its points, such as gauges. It is empty for a distance.
    grid_shape : tuple of int
        The shape of the whole grid.
    title_suffix : str
        Where the view lies along the grid's other axes, such as ", depth = 50".
    """

    index: tuple[Any, ...]
    positions: Sequence[Position]
    names: Sequence[Sequence[str]]
    grid_shape: tuple[int, ...]
    title_suffix: str = ""

    @property
    def is_line(self) -> bool:
        """Whether the view has a single coordinate, against which values are drawn as a curve."""
        return len(self.positions) == 1

    @property
    def is_profile(self) -> bool:
        """Whether the view is a vertical line, whose coordinate is then drawn along y."""
        return self.is_line and is_vertical(self.positions[0])

    def label_axis(self, axis: Any, *, number: int = 0) -> None:
        """Label an axis of a panel with one of the view's coordinates: its unit, or its names."""
        position = self.positions[number]
        names = self.names[number]
        axis.set_label_text(with_units(position.name, units=None if names else position.units))
        if names:
            name_ticks(axis, names=names)

    @property
    def _is_curvilinear(self) -> bool:
        return len(self.positions[0].axes) > 1

    def select(self, values: Array) -> Array:
        """Take the view's points from values that broadcast over the whole grid."""
        return np.asarray(np.broadcast_to(values, self.grid_shape)[self.index])

    def width_to_height(self) -> float:
        """The ratio of the view's sides when drawn to scale, or a default if it has no scale."""
        if self.is_line:
            return DEFAULT_WIDTH_TO_HEIGHT
        aspect = self._aspect()
        if not aspect:
            return DEFAULT_WIDTH_TO_HEIGHT
        x, y = self.positions
        width = _extent(x)
        height = _extent(y)
        if width == 0 or height == 0:
            return DEFAULT_WIDTH_TO_HEIGHT
        return width / height / aspect

    def _aspect(self) -> float | None:
        """The length of a vertical unit over that of a horizontal one, if the two compare."""
        x, y = self.positions
        if is_longitude(x) and is_latitude(y):
            middle_latitude = (np.nanmin(y.values) + np.nanmax(y.values)) / 2
            return 1 / max(math.cos(math.radians(middle_latitude)), LEAST_COSINE_OF_LATITUDE)
        # Heights and depths are small beside horizontal distances, so they are not drawn to scale.
        if x.units == y.units and not is_vertical(y):
            return 1.0
        return None

    def draw(
        self, ax: Any, values: Array, *, label: str, colours: dict[str, Any], colourbar: bool
    ) -> Any:
        """Draw the view's part of some values over the whole grid, and return the artist.

        `label` names the values. `colours` holds matplotlib's `cmap`, `vmin` and `vmax`, of which
        any that are left out make a scale that is symmetric about zero. Missing points are grey.
        """
        values = self.select(values)
        if self.is_line:
            return self._draw_line(
                ax, values, label=label, is_phase=colours.get("cmap") == CYCLIC_COLOURMAP
            )

        artist = self._draw_map(ax, values, colours=symmetric_colours(values) | colours)
        self.label_axis(ax.xaxis, number=0)
        self.label_axis(ax.yaxis, number=1)
        self._format_map(ax)
        if colourbar:  # inset, so that it is as tall as the map
            ax.figure.colorbar(artist, cax=ax.inset_axes(COLOURBAR_BOUNDS), label=label)
        return artist

    def _draw_line(self, ax: Any, values: Array, *, label: str, is_phase: bool) -> Any:
        x = self.select(self.positions[0].values)
        order = np.argsort(x, kind="stable")
        style = "." if is_phase else "-"  # a line would cross the panel where a phase wraps
        if self.names[0]:  # nothing lies between two names
            style = "o"
        if self.is_profile:
            (line,) = ax.plot(values[order], x[order], style)
            ax.set_xlabel(label)
            self.label_axis(ax.yaxis)
            orient_y_axis(ax, self.positions[0])
        else:
            (line,) = ax.plot(x[order], values[order], style)
            ax.set_ylabel(label)
            self.label_axis(ax.xaxis)
        # Points without a value keep their room, so that two panels of one line compare.
        ends = np.array([[np.nanmin(x), 0], [np.nanmax(x), 0]])
        if self.is_profile:
            ax.update_datalim(ends[:, ::-1], updatex=False)
        else:
            ax.update_datalim(ends, updatey=False)
        return line

    def _draw_map(self, ax: Any, values: Array, *, colours: dict[str, Any]) -> Any:
        x = self.select(self.positions[0].values)
        y = self.select(self.positions[1].values)
        forms_cells = values.ndim > 1 and np.isfinite([x, y]).all()
        if not forms_cells:
            area = np.clip(
                TOTAL_MARKER_AREA / values.size,
                a_min=SMALLEST_MARKER_AREA,
                a_max=LARGEST_MARKER_AREA,
            )
            return ax.scatter(x, y, s=area, c=values, linewidths=0, rasterized=True, **colours)

        values = self._mask_seam(values)
        # A curvilinear grid need not be monotonic.
        with ignoring(message="The input coordinates to pcolormesh"):
            cells = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
        if self._is_curvilinear:  # cells beside a seam have corners far outside
            ax.set_xlim(left=x.min(), right=x.max())
        return cells

    def _format_map(self, ax: Any) -> None:
        ax.set_facecolor(MISSING_COLOUR)
        aspect = self._aspect()
        if aspect and 1 / MOST_ELONGATION <= self.width_to_height() <= MOST_ELONGATION:
            ax.set_aspect(aspect)
        orient_y_axis(ax, self.positions[1])

    def redraw(self, artist: Any, values: Array) -> None:
        """Show new values over the whole grid in an artist that `View.draw` returned."""
        values = self.select(values)
        if self.is_line:
            x = self.select(self.positions[0].values)
            set_values = artist.set_xdata if self.is_profile else artist.set_ydata
            set_values(values[np.argsort(x, kind="stable")])
        elif artist.get_array().ndim > 1:
            artist.set_array(self._mask_seam(values))
        else:
            artist.set_array(values.ravel())

    def _mask_seam(self, values: Array) -> Array:
        """Blank the cells of a curvilinear grid where the longitude wraps round.

        They would be drawn right across the map.
        """
        if not self._is_curvilinear or not is_longitude(self.positions[0]):
            return values
        longitudes = np.pad(self.select(self.positions[0].values), pad_width=1, mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(longitudes, CELL_AND_NEIGHBOURS)
        is_on_seam = np.ptp(windows, axis=(-2, -1)) > HALF_CIRCLE
        return np.where(is_on_seam, np.nan, values)


def name_ticks(axis: Any, *, names: Sequence[str]) -> None:
    """Write names at the positions 0, 1, 2 and so on of an axis, as many as there is room for."""
    ticks = range(0, len(names), math.ceil(len(names) / MOST_NAMES))
    shown = [shortened(names[tick], most=MOST_LETTERS_IN_NAME) for tick in ticks]
    is_crowded = axis.axis_name == "x" and sum(map(len, shown)) > MOST_LETTERS_ACROSS
    axis.set_ticks(ticks, labels=shown, rotation=90 * is_crowded, parse_math=False)


def _extent(position: Position) -> float:
    return float(np.nanmax(position.values) - np.nanmin(position.values))
