"""The amplitude, the phase and the phase velocity of a wave, over the space of its field."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.extras import optional
from daskdual.fields.durations import seconds_in
from daskdual.fields.labels import Labels
from daskdual.fields.maps import coordinates_of, on_grid
from daskdual.fields.places import Position, along, geography, mesh

DEGREE = 6_371_000 * np.pi / 180  # in metres, on the Earth
NEIGHBOURS = 6  # of a point of a mesh


def wave_maps(amplitudes: Array, period: float, labels: Labels) -> Any:
    """See `Wave.maps`. The wave is Re(amplitudes · exp(2π i t / period))."""
    xarray = optional("xarray", "io", "maps")
    (grid,) = on_grid(amplitudes[:, None], labels)
    places: Sequence[Position] = geography(labels) or ()
    globe, second = bool(places), seconds_in(labels.unit)
    length: str | None
    if globe:
        names, length = ["eastward", "northward"], "m"
        period, time = (period * second, "s") if second else (period, labels.unit)
    else:
        places = mesh(labels) or [along(labels, j) for j in range(grid.ndim)]
        names, units = [place.name for place in places], {place.units for place in places}
        length, time = units.pop() if len(units) == 1 else None, labels.unit
    k = _wavenumbers(grid, places, globe, scattered=bool(mesh(labels)))
    with np.errstate(divide="ignore", invalid="ignore"):
        speed = 2 * np.pi / period / np.linalg.norm(k, axis=-1)
        velocity = np.moveaxis(k, -1, 0) * speed**2 * period / (2 * np.pi)

    def described(units: str | None) -> dict[str, str]:
        return {"units": units} if units else {}

    space, direction = labels.space, labels.free_name("direction")
    rate = described(length and time and f"{length}/{time}")
    variables = {
        "amplitude": (space, np.abs(grid), described(labels.units)),
        "phase": (space, -np.angle(grid), described("radians")),
        "phase_velocity": ((direction, *space), velocity, rate),
        "phase_speed": (space, speed, rate),
    }
    coordinates = {
        name: c for name, c in coordinates_of(labels, xarray).items() if labels.time not in c.dims
    }
    named = {labels.free_name(name): variable for name, variable in variables.items()}
    return xarray.Dataset(named, coordinates | {direction: names})


def _wavenumbers(grid: Array, places: Sequence[Position], globe: bool, scattered: bool) -> Array:
    """The gradient of the phase, by least squares over the neighbours of each point."""
    axes = sorted(set().union(*(place.axes for place in places)))
    where = np.stack([np.broadcast_to(place.values, grid.shape) for place in places], axis=-1)
    normal, pull = np.zeros((*where.shape, len(places))), np.zeros(where.shape)
    pairs = _nearest(places, globe) if scattered else _adjacent(grid.shape, axes)
    for axis, others in pairs:
        steps = where.take(others, axis) - where
        if globe:
            steps[..., 0] = (steps[..., 0] + 180) % 360 - 180
            steps[..., 0] *= np.cos(np.radians(where[..., 1] + steps[..., 1] / 2))
            steps *= DEGREE
        turns = np.angle(grid * grid.take(others, axis).conj())
        known = np.isfinite(turns + steps.sum(axis=-1))
        steps, turns = np.where(known[..., None], steps, 0), np.where(known, turns, 0)
        weighted = steps / np.sum(steps**2, axis=-1, keepdims=True).clip(1e-300)
        normal += weighted[..., :, None] * steps[..., None, :]
        pull += weighted * turns[..., None]
    k = (np.linalg.pinv(normal, 1e-6, hermitian=True) @ pull[..., None])[..., 0]
    return np.where(np.trace(normal, 0, -2, -1)[..., None] > 0, k, np.nan)


def _adjacent(shape: tuple[int, ...], axes: Sequence[int]) -> Iterator[tuple[int, Array]]:
    for axis in axes:
        for side in (-1, 1):
            yield axis, np.clip(np.arange(shape[axis]) + side, 0, shape[axis] - 1)


def _nearest(places: Sequence[Position], globe: bool) -> Iterator[tuple[int, Array]]:
    points = np.nan_to_num(np.column_stack([place.values.ravel() for place in places]))
    if globe:
        lon, lat = np.radians(points.T)
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    _, nearest = scipy.spatial.KDTree(points).query(points, min(NEIGHBOURS + 1, len(points)))
    for others in nearest.T[1:]:
        yield min(places[0].axes), others
