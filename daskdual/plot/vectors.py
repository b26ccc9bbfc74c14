"""Draw a singular vector against what its entries stand for: times, names or numbers."""

from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual.labels import DATES_AND_NUMBERS, as_index
from daskdual.dual.table import Labels
from daskdual.plot.slicing import MOST_POINTS_ON_LINE, thinning_slice
from daskdual.plot.times import TimeCoordinate, time_coordinate
from daskdual.plot.views import MOST_NAMES, name_ticks
from daskdual.result import DualSVD

LINE_WIDTH = 1.2  # in points
DOT_SIZE = 3


def draw_course(ax: Any, f: DualSVD, *, course: Array, colour: str) -> None:
    """Draw a course against the times of a result's field."""
    times = time_coordinate(f)
    ax.plot(times.values, course, color=colour, linewidth=LINE_WIDTH)
    times.format_axis(ax.xaxis)


def draw_vector(
    ax: Any, values: Array, *, sizes: Array, dim: str, labels: Labels | None, colour: str
) -> None:
    """Draw a vector as a line over rising numbers or dates, and as bars over names.

    Of many named columns, those of the largest `sizes` are drawn. Many named rows are numbered,
    and so are lazy ones, whose labels are not read.
    """
    positions = np.arange(len(values))
    is_ordered = labels is None
    if labels is not None and not hasattr(labels, "dask"):
        index = as_index(labels)
        name = dim if index.name is None else str(index.name)
        is_ordered = index.dtype.kind in DATES_AND_NUMBERS and index.is_monotonic_increasing
        if is_ordered:
            positions = index.values
            dim = name
        elif dim == "column" or len(values) <= MOST_NAMES:
            shown = np.sort(np.argsort(-sizes, kind="stable")[:MOST_NAMES])
            ax.bar(np.arange(len(shown)), height=values[shown], color=colour)
            name_ticks(ax.xaxis, names=[str(label) for label in index[shown]])
            if len(shown) < len(values):
                name += f" (the {len(shown)} largest of {len(values):,})"
            ax.set_xlabel(name)
            return
        else:
            dim = f"{name} (number)"

    kept = thinning_slice(len(values), most=MOST_POINTS_ON_LINE)
    style = "-" if is_ordered else "."
    ax.plot(
        positions[kept],
        values[kept],
        style,
        color=colour,
        linewidth=LINE_WIDTH,
        markersize=DOT_SIZE,
    )
    label = dim if kept.step == 1 else f"{dim} (one in {kept.step:,} is drawn)"
    TimeCoordinate(label=label, values=positions).format_axis(ax.xaxis)
