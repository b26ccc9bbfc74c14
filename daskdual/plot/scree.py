"""Figures of all the modes at once: their sizes, how those respond, and how the modes pair."""

from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.plot.canvas import Sheet, panels, use_log_y_axis
from daskdual.plot.colours import DIVERGING_COLOURMAP, RESPONSE_COLOUR, draw_zero_line
from daskdual.plot.findings import percent_text, share_errors
from daskdual.plot.labels import field_or_stand_in, require_result, with_units
from daskdual.result import DualSVD
from daskdual.result.summary import has_shares, shared_quantity, values_respond
from daskdual.waves.coupling import Coupling

SCREE_SHEET = Sheet(panels_per_row=[1], width=6.5, height=3.8)
RESPONSE_SHEET = Sheet(panels_per_row=[2], width=11, height=3.8)
PAIRING_SHEET = Sheet(panels_per_row=[2], width=10, height=4.2)

# Sizes in points
MARKER_SIZE = 4
WARNING_MARKER_SIZE = 9  # large enough to ring a marker
CAP_SIZE = 3

MOST_LINEAR_RANGE = 100  # of the first value over the last. Beyond it, the axis is logarithmic.
MOST_SHARE_SHOWN = 104  # percent, with room for a marker. North's errors may reach further.
MOST_LABELLED_BARS = 10  # the labels of more would overlap
LABEL_MARGIN = 0.12  # of a panel's height, left free for the labels of its bars
MODE_MARGIN = 0.6  # left free at each end of an axis of modes


def spectrum(f: DualSVD, into: Any = None) -> Any:
    """Draw a scree plot: each mode's share of the variance, and how its singular value responds.

    The shares of a field or of a centred table have North's sampling errors. The response is
    drawn only in the compact form, and not if A_i is a field's time derivative. Modes that are not
    `DualSVD.separated` are ringed, and those that did not converge are crossed.

    Parameters
    ----------
    f : DualSVD
        The decomposition. If its shares are unknown, its singular values are drawn instead.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_result(f)
    sheet = RESPONSE_SHEET if values_respond(f) else SCREE_SHEET
    with panels(into, sheet=sheet) as (figure, axes):
        _draw_scree(axes[0], f)
        if values_respond(f):
            _draw_response(axes[1], f)
        for ax in axes:
            ax.set(xlabel="mode", xlim=(-MODE_MARGIN, f.rank - 1 + MODE_MARGIN))
            _use_integer_ticks(ax.xaxis)
    return figure


def _draw_scree(ax: Any, f: DualSVD) -> None:
    if has_shares(f):
        values = 100 * f.variance_fraction
        ax.set(title=f"Share of the {shared_quantity(f)}", ylabel="share (%)")
    else:
        values = f.S.standard
        ax.set(title="Singular values", ylabel="σ")
    ax.plot(values, "o-", markersize=MARKER_SIZE)
    is_logarithmic = values[0] > MOST_LINEAR_RANGE * values[-1]
    if is_logarithmic:  # before the error bars, which may reach below zero
        use_log_y_axis(ax)

    if (errors := share_errors(f)) is not None:
        ax.errorbar(
            x=np.arange(f.rank),
            y=values,
            yerr=100 * errors,
            fmt="none",
            capsize=CAP_SIZE,
            label="North's sampling error",
        )
        ax.legend(fontsize="small")
    too_close = np.flatnonzero(~f.separated)
    _mark_modes(ax, values, modes=too_close, marker="o", label="too close to a neighbour")
    _mark_modes(ax, values, modes=list(f._quality.unconverged), marker="x", label="not converged")
    if not is_logarithmic:
        top = ax.get_ylim()[1]
        ax.set_ylim(bottom=0, top=min(top, MOST_SHARE_SHOWN) if has_shares(f) else top)


def _draw_response(ax: Any, f: DualSVD) -> None:
    bars = ax.bar(np.arange(f.rank), height=f.S.infinitesimal, color=RESPONSE_COLOUR)
    if f.rank <= MOST_LABELLED_BARS:
        labels = [percent_text(ratio) for ratio in f.S.infinitesimal / f.S.standard]
        ax.bar_label(bars, labels=labels, fontsize="small", padding=2)
        ax.margins(y=LABEL_MARGIN)
    draw_zero_line(ax)
    ax.set(
        title="Response of the singular values, per unit of the change",
        ylabel=with_units("dσ", field_or_stand_in(f).singular_units),
    )


def _mark_modes(
    ax: Any, values: Array, *, modes: Array | list[int], marker: str, label: str
) -> None:
    """Put a warning marker on the values of some modes, and explain it in the legend."""
    if len(modes) == 0:
        return
    ax.plot(
        modes,
        values[modes],
        marker,
        color="C3",
        fillstyle="none",
        markersize=WARNING_MARKER_SIZE,
        label=label,
    )
    ax.legend(fontsize="small")


def _use_integer_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def pairing(f: DualSVD, into: Any = None) -> Any:
    """Plot which modes turn into which. A travelling wave is a bright pair across the diagonal.

    Parameters
    ----------
    f : DualSVD
        The decomposition, in either of its two forms.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        On the left is the share of each mode's rate of change that lies in each other mode. On
        the right are the cosines of Wei, Ding and Wei.
    """
    coupling = Coupling.of(f)
    with panels(into, sheet=PAIRING_SHEET) as (figure, axes):
        shares_ax, cosines_ax = axes

        shares = shares_ax.imshow(coupling.shares, vmin=0, vmax=1, cmap="magma")
        shares_ax.set_title("Share of j's rate of change that lies in k")
        figure.colorbar(shares, label="|R_jk| / ‖C_j‖")

        cosines = cosines_ax.imshow(
            coupling.cosines.real, vmin=-1, vmax=1, cmap=DIVERGING_COLOURMAP
        )
        cosines_ax.set_title("Infinitesimal map k against standard map j")
        figure.colorbar(cosines, label="cosine")

        for ax in axes:
            ax.set(xlabel="mode k", ylabel="mode j")
            _use_integer_ticks(ax.xaxis)
            _use_integer_ticks(ax.yaxis)
    return figure
