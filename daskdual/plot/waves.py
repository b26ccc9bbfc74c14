"""Figures of waves."""

from itertools import product
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.decompose.checks import whole_number
from daskdual.errors import InputError, InputTypeError
from daskdual.extras import optional
from daskdual.fields.labels import Labels
from daskdual.fields.maps import on_grid
from daskdual.plot.axes import name_of, space_of, times_of, titled
from daskdual.plot.canvas import logarithmic, panels
from daskdual.plot.views import CYCLIC, PIXELS, View, arranged, line_of, symmetric, views_of
from daskdual.result import DualSVD
from daskdual.waves.finding import Search, search
from daskdual.waves.record import FINER
from daskdual.waves.wave import Wave, period_text, readable_unit


def _amplitudes(wave: Wave) -> tuple[Array, list[View], str]:
    """Its complex amplitude over space, the views of that, and the label of its values."""
    if not isinstance(wave, Wave):
        raise InputTypeError(f"expected a Wave, but got a {type(wave).__name__}: see find_waves")
    labels = space_of(wave._result)
    (grid,) = on_grid(wave._amplitudes()[:, None], labels)
    return grid, views_of(grid, labels), titled(name_of(wave._result), labels.units)


def _title(wave: Wave) -> str:
    return f"The {'' if wave.steady else 'wandering '}wave of {period_text(wave, interval=False)}"


def _at(grid: Array, turn: float) -> Array:
    return np.asarray((grid * np.exp(2j * np.pi * turn)).real)


def frequencies(f: DualSVD, into: Any = None) -> Any:
    """Plot the field's power against the period, with its noise level and its waves.

    Parameters
    ----------
    f : DualSVD
        Of a matrix from `from_timeseries`. The power includes what its rank leaves out.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_frequencies(f, search(f), into)


def draw_frequencies(f: DualSVD, found: Search, into: Any = None) -> Any:
    """The same, after the search."""
    record, labels = found.record, space_of(f)
    if record is None or found.noise is None:
        raise InputError("the columns have no times: build the matrix with from_timeseries")
    (rates, power), noise = (record.power(x - x.mean(axis=0)) for x in (record.whole, found.noise))
    level = scipy.ndimage.median_filter(noise[1], 5 * FINER + 1, mode="nearest")
    shown = rates >= record.resolution
    periods = 2 * np.pi * record.step / rates[shown]
    factor, unit = labels.readable(float(np.sqrt(periods[0] * periods[-1])))
    power, level = (2 * np.maximum(x[shown], record.floor / len(rates)) for x in (power, level))
    power = np.maximum(power, level / 10)  # a removed fit leaves notches
    with panels(into, [1], (11, 3.8)) as (figure, (ax,)):
        ax.plot(periods * factor, power, linewidth=1, label="the whole field")
        ax.plot(periods * factor, level, "--", color="0.4", label="noise, without the waves")
        for j, wave in enumerate(found.waves):
            ends = np.minimum(wave.period_interval, periods[0]) * factor
            ax.axvspan(*ends, color=f"C{j % 9 + 1}", alpha=0.25, linewidth=0)
            label = period_text(wave, interval=False) if j < 8 else None
            ax.axvline(wave.period * factor, color=f"C{j % 9 + 1}", linewidth=1, label=label)
        ax.set(title=f"The spectrum of {name_of(f)}", xscale="log", xlabel=f"period ({unit})")
        ax.set(ylabel="share of the variance, per frequency", xlim=periods[[-1, 0]] * factor)
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5) if len(rates) < 4_000 else (1,))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        logarithmic(ax)
        ax.legend(fontsize="small")
    return figure


def wave(wave: Wave, into: Any = None) -> Any:
    """Plot a wave through one period, at its mean amplitude.

    Parameters
    ----------
    wave : Wave
        From `find_waves`.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    (grid, views, label), (factor, unit) = _amplitudes(wave), readable_unit(wave)
    if len(views[0].places) == 1:
        with panels(into, [1], (10, 5), _title(wave)) as (figure, (ax,)):
            turns = np.linspace(0, 1, 49)
            frames = np.array([views[0].cut(_at(grid, turn)) for turn in turns])
            _diagram(ax, views[0], turns * wave.period * factor, frames, label)
            ax.set_ylabel(titled("time", unit))
        return figure
    count = 4 if len(views) > 1 or views[0].ratio() > 3.5 else 6
    with panels(into, *arranged(views, count), _title(wave)) as (figure, axes):
        for ax, (j, view) in zip(axes, product(range(count), views), strict=True):
            drawn = view.draw(ax, _at(grid, j / count), label, bar=False, **symmetric(grid))
            after = j / count * wave.period * factor
            ax.set_title(f"after {after:.3g} {unit}{view.note}", fontsize="medium")
            if len(views) == 1:
                ax.label_outer()
        figure.colorbar(drawn, ax=axes, label=label, shrink=0.7)
    return figure


def amplitude_phase(wave: Wave, into: Any = None) -> Any:
    """Plot a wave's amplitude, and its phase, which rises in the direction in which it travels.

    Parameters
    ----------
    wave : Wave
        From `find_waves`.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    grid, views, _ = _amplitudes(wave)
    amplitude, units = np.abs(grid), space_of(wave._result).units
    maps = (
        (
            amplitude,
            "Amplitude",
            units,
            {"cmap": "viridis", "vmin": 0, "vmax": np.nanmax(amplitude)},
        ),
        (
            -np.angle(grid, deg=True),
            "Phase",
            "degrees",
            {"cmap": CYCLIC, "vmin": -180, "vmax": 180},
        ),
    )
    with panels(into, *arranged(views, 2), _title(wave)) as (figure, axes):
        for ax, ((values, name, unit, colours), view) in zip(
            axes, product(maps, views), strict=True
        ):
            view.draw(ax, values, titled(name.lower(), unit), view is views[-1], **colours)
            ax.set_title(name + view.note)
    return figure


def hovmoller(source: Wave | DualSVD, along: str | None = None, into: Any = None) -> Any:
    """Plot a wave, or all the modes of a result, against time and one line through space.

    Parameters
    ----------
    source : Wave or DualSVD
        The line passes through the point where it is strongest.
    along : str, optional
        The dimension of that line. By default the one along which a wave's phase turns most,
        or for a result the longest.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(source, DualSVD):
        f, title = source, f"The {source.rank} modes"
        maps = on_grid(np.asarray(f.U.standard) * f.S.standard, labels := space_of(f))
        courses, sizes = np.asarray(f.V.standard).conj(), np.linalg.norm(maps, axis=0)
        axis = int(np.argmax(sizes.shape))
    else:
        (sizes, _, _), f, title = _amplitudes(source), source._result, _title(source)
        maps = on_grid(np.asarray(source._shape())[:, None], labels := space_of(f))
        courses = np.asarray(source._course)[:, None]
        axis = int(np.argmax([_turning(sizes, j) for j in range(sizes.ndim)]))
    view = line_of(sizes, labels, axis if along is None else _axis(labels, along))
    times, thinned = times_of(f), slice(None, None, -(-len(courses) // (4 * PIXELS)))
    frames = (courses[thinned] @ np.array([view.cut(x) for x in maps])).real
    with panels(into, [1], (10, 5.5)) as (figure, (ax,)):
        _diagram(ax, view, times.values[thinned], frames, titled(name_of(f), labels.units))
        times.mark(ax.yaxis)
        ax.set_title(title + view.note)
    return figure


def _turning(grid: Array, axis: int) -> float:
    line = np.moveaxis(np.nan_to_num(grid), axis, 0)
    return float(np.abs((line[1:] * line[:-1].conj()).imag).sum() * len(line))


def _axis(labels: Labels, dim: str) -> int:
    if dim not in labels.space:
        raise InputError(f"along must be one of {', '.join(labels.space)}, but is {dim!r}")
    return labels.space.index(dim)


def _diagram(ax: Any, view: View, times: Array, frames: Array, label: str) -> None:
    where = view.cut(view.places[0].values)
    order = np.argsort(where, kind="stable")[: np.isfinite(where).sum()]
    drawn = ax.pcolormesh(
        where[order], times, frames[:, order], rasterized=True, **symmetric(frames)
    )
    ax.set(xlabel=view.label[0], facecolor="0.7")
    ax.figure.colorbar(drawn, ax=ax, label=label)


def animation(wave: Wave, frames: int = 24, into: Any = None) -> Any:
    """Animate a wave through one period.

    Parameters
    ----------
    wave : Wave
        From `find_waves`.
    frames : int
        How many the period has.
    into : figure, axes or list of axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        ``save("wave.gif")`` writes it, and ``to_jshtml()`` shows it in a notebook.
    """
    (grid, views, label), (factor, unit) = _amplitudes(wave), readable_unit(wave)
    frames, colours = whole_number("frames", frames, 2), symmetric(grid)
    with panels(into, *arranged(views, 1), _title(wave)) as (figure, axes):
        drawn = [
            view.draw(ax, grid.real, label, view is views[-1], **colours)
            for ax, view in zip(axes, views, strict=True)
        ]
        if len(views[0].places) == 1:
            axes[0].set_ylim(colours["vmin"], colours["vmax"])

    def show(frame: int) -> None:
        for ax, view, artist in zip(axes, views, drawn, strict=True):
            view.redraw(artist, _at(grid, frame / frames))
            after = frame / frames * wave.period * factor
            ax.set_title(f"after {after:.3g} {unit}{view.note}", parse_math=False)

    show(0)
    film = optional("matplotlib.animation", "plot", "plotting")
    return film.FuncAnimation(figure.figure, show, frames, interval=2_000 / frames)
