"""Figures of the singular values and the modes."""

from itertools import product
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.checks import whole_number
from daskdual.dense.modes import FLOOR, attainable
from daskdual.errors import InputError
from daskdual.fields.maps import on_grid
from daskdual.plot.axes import name_of, per_time, space_of, times_of, titled
from daskdual.plot.canvas import logarithmic, panels
from daskdual.plot.views import arranged, symmetric, views_of
from daskdual.result import DualSVD, cautions
from daskdual.waves.coupling import Coupling


def _whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.get_major_locator().set_params(integer=True)


def spectrum(f: DualSVD, into: Any = None) -> Any:
    """Plot the singular values, their derivatives along A_i, and the residual of each mode.

    Modes that are not `DualSVD.separated` are ringed, and those that did not converge are crossed.

    Parameters
    ----------
    f : DualSVD
        In either form.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    rates = np.diagonal(Coupling.of(f).R).real * float(f.S.standard[0])
    S, units = f.S.standard, space_of(f).singular_units()
    factor, rate = per_time(f, units)
    with panels(into, [3], (11, 3.4)) as (figure, (left, right, quality)):
        left.plot(S, "o-", markersize=4)
        _mark(left, S, np.flatnonzero(~f.separated), "o", "too close to a neighbour")
        left.set(title="Singular values", xlabel="mode", ylabel=titled("σ", units))
        right.bar(np.arange(f.rank), rates * factor, color="C1")
        right.axhline(0, color="black", linewidth=0.6)
        right.set(
            title="Their sensitivities to A_i",
            xlabel="mode",
            ylabel=titled("dσ / dε", rate),
        )
        _draw_residuals(quality, f)
        _whole_ticks(left.xaxis, right.xaxis, quality.xaxis)
        if S[0] > 30 * S[-1]:
            logarithmic(left)
        else:
            left.set_ylim(bottom=0)
    return figure


def _draw_residuals(ax: Any, f: DualSVD) -> None:
    ax.set(title="Their residuals", xlabel="mode", ylabel="relative residual")
    if np.isnan(f.residuals).all():
        ax.text(0.5, 0.5, "not recorded", ha="center", transform=ax.transAxes)
        ax.set(xlim=(-0.5, f.rank - 0.5), yticks=[])
        return
    ax.plot(f.residuals, "o", markersize=4, color="C2")
    if f.parameters.get("power_iterations", 0) is None:
        sought = attainable(f.S.standard, f.parameters["accuracy"], FLOOR)
        ax.plot(sought, "--", color="0.4", label="sought")
        ax.legend(fontsize="small")
    _mark(ax, f.residuals, list(f._quality.unconverged), "x", "not converged")
    logarithmic(ax)


def _mark(ax: Any, values: Array, modes: Any, marker: str, label: str) -> None:
    if len(modes):
        ax.plot(modes, values[modes], marker, color="C3", fillstyle="none", ms=8, label=label)
        ax.legend(fontsize="small")


def mode(f: DualSVD, index: int = 0, into: Any = None, *, variable: str | None = None) -> Any:
    """Plot one mode: its standard and its infinitesimal map, and its time course.

    The course has a root mean square of 1, so the maps are in the units of the field. A volume
    is cut in three planes through the mode's peak. Of a complex mode the real part is drawn.

    Parameters
    ----------
    f : DualSVD
        Only this mode's columns are read.
    index : int
        The mode, counted from 0.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.
    variable : str, optional
        Of several that were decomposed together. By default the first.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if whole_number("the mode", index, 0) >= f.rank:
        raise InputError(f"there is no mode {index}: choose one from 0 to {f.rank - 1}")
    labels, times, root = space_of(f).variable(variable), times_of(f), np.sqrt(f.shape[1])
    U, real = f.U[:, index : index + 1].compute(), "Re " * (f.U.dtype.kind == "c")
    standard, infinitesimal = (
        on_grid(x, labels)[0].real * f.S.standard[index] / root
        for x in (U.standard, U.infinitesimal)
    )
    views, (factor, rate) = views_of(standard, labels), per_time(f, labels.units)
    maps = (
        (standard, "Standard map", titled(f"{real}U_s", labels.units)),
        (infinitesimal * factor, "Infinitesimal map", titled(f"{real}U_i", rate)),
    )
    rows, (width, height) = arranged(views, 2)
    share = f.variance_fraction[index]
    title = f"Mode {index} of {variable or name_of(f)}: {share:.1%} of the variance"
    title = "; ".join([title, *cautions(f)[index]])
    size = width, height * (1 + 1 / len(rows))
    with panels(into, [*rows, 1], size, title) as (figure, (*axes, course)):
        for ax, ((values, name, label), view) in zip(axes, product(maps, views), strict=True):
            view.draw(ax, values, label, bar=view is views[-1], **symmetric(values))
            ax.set_title(name + view.note)
        course.plot(times.values, np.asarray(f.V.standard[:, index]).real * root)
        course.set(title="Time course", ylabel=f"{real}V_s (standardised)")
        times.mark(course.xaxis)
    return figure


def pairing(f: DualSVD, into: Any = None) -> Any:
    """Plot which modes turn into which. A travelling wave is a bright pair across the diagonal.

    Parameters
    ----------
    f : DualSVD
        In either form.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        |R_jk| / ‖C[j, :]‖ on the left, and Wei, Ding and Wei's cosines on the right.
    """
    coupling = Coupling.of(f)
    with panels(into, [2], (10, 4.2)) as (figure, (left, right)):
        shares = left.imshow(coupling.shares, vmin=0, vmax=1, cmap="magma")
        left.set(
            title="Share of j's rate of change that lies in k", xlabel="mode k", ylabel="mode j"
        )
        figure.colorbar(shares, label="|R_jk| / ‖C_j‖")
        cosines = right.imshow(coupling.cosines.real, vmin=-1, vmax=1, cmap="RdBu_r")
        right.set(
            title="Infinitesimal map k against standard map j", xlabel="mode k", ylabel="mode j"
        )
        figure.colorbar(cosines, label="cosine")
        _whole_ticks(left.xaxis, left.yaxis, right.xaxis, right.yaxis)
    return figure
