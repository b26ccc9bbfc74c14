"""Draw a singular vector against what its entries stand for: times, names or numbers."""

from typing import Any

import numpy as np

from daskdual.arrays.boxes import spans
from daskdual.arrays.parts import Array
from daskdual.dual.labels import DATES_AND_NUMBERS, as_index
from daskdual.dual.table import Labels
from daskdual.fields.axes import is_numeric
from daskdual.fields.time_axis import TimeAxis
from daskdual.plot.labels import field_or_stand_in, shortened
from daskdual.plot.slicing import MOST_POINTS_ON_LINE, thinning_slice
from daskdual.plot.times import TimeCoordinate, time_coordinate
from daskdual.plot.views import MOST_LETTERS_IN_NAME, MOST_NAMES, name_ticks
from daskdual.result import DualSVD

LINE_WIDTH = 1.2  # in points
DOT_SIZE = 3
MOST_NAMED_MEMBERS = 6  # more share one colour, and have no legend
MEMBER_OPACITY = 0.4


def draw_course(ax: Any, f: DualSVD, *, course: Array, colour: str) -> None:
    """Draw a field's course: a line for each pooled member, and dots for samples out of order."""
    time_axis = field_or_stand_in(f).time_axis
    labels = time_axis.times
    if labels and not time_axis.pool and not is_numeric(labels) and len(course) <= MOST_NAMES:
        draw_vector(
            ax, course, sizes=course, dim=time_axis.dim, labels=labels.values, colour=colour
        )
        return

    times = time_coordinate(f, must_rise=False)
    members = list(spans((0, *time_axis.member_starts, len(course))))
    is_named = 1 < len(members) <= MOST_NAMED_MEMBERS
    style = "-" if time_axis.is_rising and len(course) > len(members) else "."
    for steps in members:
        look = {"color": colour, "alpha": 1 if len(members) == 1 else MEMBER_OPACITY}
        if is_named:
            look = {"label": _member_name(time_axis, step=steps.start)}
        ax.plot(times.values[steps], course[steps], style, linewidth=LINE_WIDTH, **look)
    if is_named and time_axis.pool:
        ax.legend(title=time_axis.pool.dim, fontsize="small", title_fontsize="small")
    times.format_axis(ax.xaxis)


def _member_name(time_axis: TimeAxis, *, step: int) -> str:
    """The label of the pooled member that a step belongs to, or else its number."""
    assert time_axis.pool is not None
    if labels := time_axis.coordinates.get(time_axis.pool.dim):
        return shortened(labels.text(step), most=MOST_LETTERS_IN_NAME)
    return str(time_axis.pool.places[step, 0])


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
