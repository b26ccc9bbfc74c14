"""The figure of one mode: a field's pattern and course, or a matrix's two vectors."""

import math
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.arguments import checked_integer
from daskdual.dual import is_ordinary, table_of
from daskdual.dual.labels import labels_of
from daskdual.errors import InputError
from daskdual.fields.field import Field, field_of
from daskdual.fields.grid import Grid
from daskdual.fields.responses import responses_of
from daskdual.plot.canvas import Sheet, panels
from daskdual.plot.colours import RESPONSE_COLOUR, draw_zero_line, symmetric_colours
from daskdual.plot.labels import (
    field_name,
    field_or_stand_in,
    rate_units,
    require_result,
    with_units,
)
from daskdual.plot.map_sheets import FIGURE_WIDTH, map_sheet, needs_whole_row
from daskdual.plot.slicing import views_through_peak
from daskdual.plot.vectors import draw_course, draw_vector
from daskdual.plot.views import View
from daskdual.result import DualSVD
from daskdual.result.summary import cautions, has_shares, shared_quantity, vectors_respond

CURVE_HEIGHT = 2.2  # in inches, of a row with a course
VECTOR_HEIGHT = 3  # and of one with a vector, which may have names under it
AXES_WITHOUT_ROOM = 3  # which earlier releases asked for; a response takes four
COLOURS = ("C0", RESPONSE_COLOUR)  # of a curve and of its ε part


class _Part(NamedTuple):
    """The standard or the infinitesimal part of a field's mode."""

    pattern: Array
    course: Array
    units: str | None
    course_units: str | None = None


def mode(
    f: DualSVD,
    index: int = 0,
    into: Any = None,
    *,
    variable: str | None = None,
    infinitesimal: bool | None = None,
) -> Any:
    """Plot one mode: its pattern and its course, and how they respond to a change.

    They are those of `DualSVD.to_xarray`, so the pattern is in the units of the field. A volume
    is cut in three planes through the mode's peak. A centred table shows its loadings and scores,
    and any other matrix its two singular vectors. Of a complex mode the real part is drawn.

    Parameters
    ----------
    f : DualSVD
        The decomposition. Only this mode's columns are read.
    index : int
        The mode, counted from 0.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.
    variable : str, optional
        Which variable to draw, if several were decomposed together. By default the first.
    infinitesimal : bool, optional
        Whether to draw the ε parts too. By default they are drawn if they are the response to a
        change of your own, which takes the compact form and ``derivative=True``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_result(f)
    if checked_integer("the mode", index, least=0) >= f.rank:
        raise InputError(f"there is no mode {index}: choose one from 0 to {f.rank - 1}")
    if infinitesimal and is_ordinary(f.U):
        raise InputError("this result has no ε parts to draw: leave out infinitesimal=True")
    if infinitesimal is None:
        infinitesimal = vectors_respond(f) and np.size(into) != AXES_WITHOUT_ROOM
    grid = field_or_stand_in(f).grid(variable)

    column = slice(index, index + 1)
    single = replace(
        f,
        U=f.U[:, column].compute(),
        S=f.S[column],
        V=f.V[:, column].compute(),
        parameters={"derivative": vectors_respond(f)},  # which may depend on the rank
    )
    title = f"Mode {index} of {field_name(f, variable)}"
    if has_shares(f):
        title += f": {f.variance_fraction[index]:.1%} of the {shared_quantity(f)}"
    remarks = ["real part"] if f.U.dtype.kind == "c" else []
    if infinitesimal and vectors_respond(f):
        remarks.append("responses are per unit of the change")
    title = "; ".join([title, *remarks, *cautions(f)[index]])

    part_count = 2 if infinitesimal else 1
    if field := field_of(f):
        parts = _field_parts(single, field, grid)[:part_count]
        return _draw_field(single, grid, parts=parts, into=into, title=title)
    return _draw_matrix(single, part_count=part_count, into=into, title=title)


def _titles(f: DualSVD, name: str) -> tuple[str, str]:
    """The titles of a panel and of its ε part, which is a response only if it is a derivative."""
    if vectors_respond(f):
        return name.capitalize(), f"Response of the {name}"
    return name.capitalize(), f"ε part of the {name}"


def _field_parts(f: DualSVD, field: Field, grid: Grid) -> list[_Part]:
    """The two parts of the only mode of a result."""
    root_of_steps = math.sqrt(f.shape[1])
    patterns = f.U * (f.S / root_of_steps)
    courses = f.V * root_of_steps
    pattern_i, course_i = responses_of(f, field) or (patterns.infinitesimal, courses.infinitesimal)
    factor, rate_unit = rate_units(f, grid.units)
    return [
        _Part(
            pattern=np.asarray(field.to_maps(patterns.standard, grid))[0].real,
            course=courses.standard[:, 0].real,
            units=grid.units,
        ),
        _Part(
            pattern=np.asarray(field.to_maps(pattern_i, grid))[0].real * factor,
            course=course_i[:, 0].real * factor,
            units=rate_unit,
            course_units=rate_units(f, units=None)[1],
        ),
    ]


def _field_sheet(views: list[View], *, part_count: int) -> Sheet:
    """Put each course under its map, or a single one beside a map that leaves room for it."""
    if part_count == 1 and not needs_whole_row(views):
        return map_sheet(views, map_count=2)
    maps = map_sheet(views, map_count=part_count)
    map_rows = len(maps.panels_per_row)
    course_rows = [part_count // map_rows] * map_rows
    return Sheet(
        panels_per_row=[*maps.panels_per_row, *course_rows],
        width=maps.width,
        height=maps.height + CURVE_HEIGHT * map_rows,
        height_ratios=[maps.height / map_rows] * map_rows + [CURVE_HEIGHT] * map_rows,
    )


def _draw_field(f: DualSVD, grid: Grid, *, parts: list[_Part], into: Any, title: str) -> Any:
    views = views_through_peak(parts[0].pattern, grid)
    sheet = _field_sheet(views, part_count=len(parts))
    with panels(into, sheet=sheet, title=title) as (figure, axes):
        map_axes = axes[: -len(parts)]
        named_parts = zip(_titles(f, "pattern"), parts, strict=False)
        for ax, ((name, part), view) in zip(map_axes, product(named_parts, views), strict=True):
            label = with_units(grid.name or "value", part.units)
            view.draw(
                ax,
                part.pattern,
                label=label if view.is_line else part.units or "",  # a colour bar may be short
                colours=symmetric_colours(part.pattern),
                colourbar=view is views[-1],
            )
            ax.set_title(name + view.title_suffix)

        course_axes = axes[-len(parts) :]
        titles = _titles(f, "course")
        for ax, part, name, colour in zip(course_axes, parts, titles, COLOURS, strict=False):
            draw_course(ax, f, course=part.course, colour=colour)
            draw_zero_line(ax)
            ax.set(title=name, ylabel=with_units("standardised", part.course_units))
    return figure


def _draw_matrix(f: DualSVD, *, part_count: int, into: Any, title: str) -> Any:
    row_labels, column_labels = labels_of(f)
    table = table_of(f)
    if table and table.means is not None:
        vectors = [
            ("loadings", "loading", f.V, "column", column_labels),
            ("scores", "score", f.U * f.S, "row", row_labels),
        ]
    else:
        vectors = [
            ("left vector", "entry", f.U, "row", row_labels),
            ("right vector", "entry", f.V, "column", column_labels),
        ]
    sheet = Sheet(panels_per_row=[part_count] * 2, width=FIGURE_WIDTH, height=2 * VECTOR_HEIGHT)
    with panels(into, sheet=sheet, title=title) as (figure, axes):
        for ax, (vector, part) in zip(axes, product(vectors, range(part_count)), strict=True):
            name, entry, values, dim, labels = vector
            parts = values.standard[:, 0].real, values.infinitesimal[:, 0].real
            draw_vector(
                ax, parts[part], sizes=abs(parts[0]), dim=dim, labels=labels, colour=COLOURS[part]
            )
            draw_zero_line(ax)
            ax.set(title=_titles(f, name)[part], ylabel=entry)
    return figure
