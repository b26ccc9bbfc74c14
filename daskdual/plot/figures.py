"""The four figures."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.checks import whole_number
from daskdual.dense.modes import FLOOR, attainable
from daskdual.errors import InputError
from daskdual.extras import optional
from daskdual.fields.labels import labels_of
from daskdual.plot.axes import (
    Axis,
    View,
    field_units,
    image,
    per_time,
    read_maps,
    time_axis,
    titled,
)
from daskdual.result import DualSVD, cautions
from daskdual.waves import Wave
from daskdual.waves.coupling import Coupling


@contextmanager
def _figure(width: float, height: float) -> Iterator[Any]:
    pyplot = optional("matplotlib.pyplot", "plot", "plotting")
    # Names come from files, and a $ in one is not mathematics.
    with pyplot.rc_context({"text.parse_math": False, "text.usetex": False}):
        yield pyplot.figure(figsize=(width, height), layout="constrained")


def _whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.get_major_locator().set_params(integer=True)


def spectrum(f: DualSVD) -> Any:
    """Plot the singular values, their derivatives along A_i, and the residual of each mode.

    Modes that are not `DualSVD.separated` are ringed, and those that did not converge are crossed.

    Parameters
    ----------
    f : DualSVD
        In either form.

    Returns
    -------
    matplotlib.figure.Figure
    """
    rates = np.diagonal(Coupling.of(f).R).real * float(f.S.standard[0])
    S, units = f.S.standard, field_units(f)
    with _figure(11, 3.4) as figure:
        left, right, quality = figure.subplots(1, 3)
        left.plot(S, "o-", markersize=4)
        _mark(left, S, np.flatnonzero(~f.separated), "o", "too close to a neighbour")
        left.set(title="Singular values", xlabel="mode", ylabel=titled("σ", units))
        right.bar(np.arange(f.rank), rates, color="C1")
        right.axhline(0, color="black", linewidth=0.6)
        right.set(
            title="Their sensitivities to A_i",
            xlabel="mode",
            ylabel=titled("dσ / dε", per_time(f, units)),
        )
        _draw_residuals(quality, f)
        _whole_ticks(left.xaxis, right.xaxis, quality.xaxis)
        if S[0] > 30 * S[-1]:
            _logarithmic(left)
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
    _logarithmic(ax)


def _mark(ax: Any, values: Array, modes: Any, marker: str, label: str) -> None:
    if len(modes):
        ax.plot(modes, values[modes], marker, color="C3", fillstyle="none", ms=8, label=label)
        ax.legend(fontsize="small")


def _logarithmic(ax: Any) -> None:
    """With plain numbers, since no text here is parsed as mathematics."""
    low, high = ax.dataLim.intervaly
    ax.set_yscale("log")
    margin = max(1.5, (high / low) ** 0.06)
    ax.set_ylim(min(low / margin, high / 20), high * margin)
    ax.yaxis.set_major_formatter("{x:g}" if low > 1e-3 and high < 1e5 else "{x:.0e}")
    ax.yaxis.set_minor_formatter("")


def mode(f: DualSVD, index: int = 0) -> Any:
    """Plot one mode: its standard and its infinitesimal map, and its time course.

    A field of three or more space axes is cut through the mode's peak. Of a complex mode the
    real part is drawn.

    Parameters
    ----------
    f : DualSVD
        Only this mode's columns are read.
    index : int
        The mode, counted from 0.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if whole_number("the mode", index, 0) >= f.rank:
        raise InputError(f"there is no mode {index}: choose one from 0 to {f.rank - 1}")
    U, time = f.U[:, index : index + 1], time_axis(f)
    (standard,), (infinitesimal,) = read_maps(f, U.standard), read_maps(f, U.infinitesimal)
    view, real = View.through(standard, labels_of(f)), "Re " * (f.U.dtype.kind == "c")
    with _figure(10, 5.2) as figure:
        ax = figure.subplot_mosaic("si;tt", height_ratios=[3, 2])
        for key, values, title, label in (
            ("s", standard, "Standard map", f"{real}U_s (normalised)"),
            (
                "i",
                infinitesimal,
                f"Infinitesimal map, {f.form} form",
                titled(f"{real}U_i", per_time(f)),
            ),
        ):
            if mesh := view.draw(ax[key], values, label):
                figure.colorbar(mesh, label=label)
            ax[key].set_title(title + view.note)
        ax["t"].plot(time.values, np.asarray(f.V.standard[:, index]).real * f.S.standard[index])
        ax["t"].set(
            title="Time course", xlabel=time.label, ylabel=titled(f"{real}σ V_s", field_units(f))
        )
        title = f"Mode {index} of {_name(f)}: {f.variance_fraction[index]:.1%} of the variance"
        figure.suptitle("; ".join([title, *cautions(f)[index]]))
    return figure


def pairing(f: DualSVD) -> Any:
    """Plot which modes turn into which. A travelling wave is a bright pair across the diagonal.

    Parameters
    ----------
    f : DualSVD
        In either form.

    Returns
    -------
    matplotlib.figure.Figure
        |R_jk| / ‖C[j, :]‖ on the left, and Wei, Ding and Wei's cosines on the right.
    """
    coupling = Coupling.of(f)
    with _figure(10, 4.2) as figure:
        left, right = figure.subplots(1, 2)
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


def wave(wave: Wave) -> Any:
    """Plot a wave through one period, at its mean amplitude.

    Parameters
    ----------
    wave : Wave
        From `find_waves`. Only its modes' columns are read.

    Returns
    -------
    matplotlib.figure.Figure
    """
    f, pattern, unit = wave._result, wave._pattern, wave.unit or "time units"
    amplitude = 2 * np.linalg.norm(pattern.left * f.S.standard[pattern.modes]) / np.sqrt(f.shape[1])
    shape = np.tensordot(amplitude * pattern.right, read_maps(f, f.U.standard[:, pattern.modes]), 1)
    view, label = View.through(shape, labels_of(f)), titled(_name(f), field_units(f))
    with _figure(10, 5.2) as figure:
        if len(view.axes) == 1:
            turns, axes = np.linspace(0, 1, 49), figure.subplots()
            frames = np.array([view.cut(shape * np.exp(2j * np.pi * turn)) for turn in turns])
            mesh = image(
                axes, Axis(titled("time", unit), turns * wave.period), view.axes[0], frames
            )
        else:
            axes = figure.subplots(2, 3, sharex=True, sharey=True)
            for j, ax in enumerate(axes.flat):
                mesh = view.draw(
                    ax, shape * np.exp(2j * np.pi * j / 6), label, np.nanmax(np.abs(shape))
                )
                ax.set_title(f"after {j / 6 * wave.period:.4g} {unit}", fontsize="medium")
                ax.label_outer()
        figure.colorbar(mesh, ax=axes, label=label)
        modes = ", ".join(map(str, wave.modes))
        figure.suptitle(f"The wave in modes {modes}, of period {wave.period:.4g} {unit}{view.note}")
    return figure


def _name(f: DualSVD) -> str:
    return (labels.name or "the field") if (labels := labels_of(f)) else "the matrix"
