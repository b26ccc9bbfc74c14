"""Join the pieces of one variable in time: the files of a glob, or the items of a list.

`xarray.concat` takes a grid that one file has in single precision for another grid, and then pads
with NaN or refuses. It also keeps a step twice if two files hold it.
"""

import itertools
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from daskdual.arrays.boxes import edges_of
from daskdual.arrays.parts import Array, same_values, working_dtype
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source, concatenated
from daskdual.errors import InputError
from daskdual.fields.axes import is_numeric, is_rising, locates_values, time_score
from daskdual.fields.dates import in_units_of, instants, joined_times
from daskdual.fields.grid import same_projection
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.text_dates import as_counts
from daskdual.fields.reading.times import are_times, with_times
from daskdual.fields.reading.variable import FieldVariable
from daskdual.fields.rounding import rounding_of
from daskdual.files.location import Location
from daskdual.readers.variables import Coordinate

log = logging.getLogger("daskdual")

FORECAST_START = "forecast_reference_time"  # as a standard name
NAMES_SHOWN = 8  # of the files, to show their order in one line
LONGEST_NUMBER = 20  # digits in a file's name; a 64-bit count has no more


def join(
    pieces: Sequence[FieldVariable], places: Sequence[str], *, options: FieldOptions
) -> FieldVariable:
    """Join the pieces of a variable, in the order of their times if they have any.

    Pieces of samples whose labels do not rise keep the order that they have.
    """
    pieces = _under_one_name(pieces, places)
    first = pieces[0]
    for piece, place in zip(pieces, places, strict=True):
        if difference := difference_between(first, piece):
            remedy = "narrow the glob" if piece.files else "leave it out"
            if piece.array.name != first.array.name:
                remedy += f", or take both with --variable {first.array.name},{piece.array.name}"
            raise InputError(f"{place} and {places[0]} differ in {difference}: {remedy}")

    if first.times:
        pieces = [
            _in_units_of(first.times, piece, place=place)
            for piece, place in zip(pieces, places, strict=True)
        ]
        labels = [piece.array.coordinates[piece.time_dim] for piece in pieces]
        are_series = all(are_times(each) and is_rising(each) for each in labels)
        if are_series or options.infinitesimal == "time":
            pieces.sort(key=lambda piece: _times_of(piece)[0])
        if options.dt is None:
            pieces = [*itertools.starmap(_without_repeats, itertools.pairwise(pieces)), pieces[-1]]
            pieces = [piece for piece in pieces if piece.steps]

    dim = first.time_dim
    coordinates = {
        name: coordinate
        for name, coordinate in first.array.coordinates.items()
        if dim not in coordinate.dims
    }
    coordinates |= joined_coordinates([piece.time_coordinates() for piece in pieces])
    bounds = joined_coordinates([piece.array.bounds for piece in pieces])
    array = replace(
        first.array, data=_joined_values(pieces), coordinates=coordinates, bounds=bounds, store=None
    )
    return replace(
        with_times(array, first.axis),
        files=tuple(file for piece in pieces for file in piece.files),
        seams=edges_of(tuple(piece.steps for piece in pieces))[1:-1],
        count_unwritten=pieces[-1].count_unwritten,
    )


def _under_one_name(
    pieces: Sequence[FieldVariable], places: Sequence[str]
) -> Sequence[FieldVariable]:
    """Give the time dimension of each piece the first one's name, if all are marked as time."""
    names = {piece.time_dim for piece in pieces}
    if len(names) == 1 or not all(time_score(piece.time_dim, piece.times) for piece in pieces):
        return pieces
    # The start of a forecast may be called what another file calls its valid time.
    marks = {piece.times.attributes.get("standard_name") for piece in pieces if piece.times}
    for piece, place in zip(pieces, places, strict=True):
        for name in sorted(names & piece.time_coordinates().keys() - {piece.time_dim}):
            if piece.times and not _are_same_times(piece.array.coordinates[name], piece.times):
                raise InputError(
                    f"{place} has other times in {name!r} than in {piece.time_dim!r}, and the "
                    f"input goes by both names: to join by {name!r}, pass --time {name} (time= in "
                    "Python), or else rename them"
                )
    if FORECAST_START in marks and "time" in marks:
        raise InputError(
            f"of the times {' and '.join(map(repr, sorted(names)))}, one is the start of a "
            "forecast and one is not: give all the files their valid times"
        )
    return [_with_time_dim(piece, pieces[0].time_dim) for piece in pieces]


def _are_same_times(other: Coordinate, times: Coordinate) -> bool:
    try:
        return same_values(times.values, in_units_of(as_counts(other), times))
    except ValueError:
        return False


def _with_time_dim(piece: FieldVariable, name: str) -> FieldVariable:
    """Rename the time dimension of a piece. Its times replace any other label of that name."""
    old = piece.time_dim
    if name in piece.dims:
        return piece

    def renamed(dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name if dim == old else dim for dim in dims)

    def relabelled(labels: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
        return {
            name if key == old else key: label._replace(dims=renamed(label.dims))
            for key, label in labels.items()
            if key != name
        }

    array = replace(
        piece.array,
        dims=renamed(piece.dims),
        coordinates=relabelled(piece.array.coordinates),
        bounds=relabelled(piece.array.bounds),
    )
    return replace(piece, array=array)


def _joined_values(pieces: Sequence[FieldVariable]) -> Source:
    sources = sources_of(*(piece.array.data for piece in pieces))
    dtype = working_dtype(*(source.dtype for source in sources))
    return concatenated([source.astype(dtype) for source in sources], axis=pieces[0].axis)


def joined_coordinates(stretches: Sequence[Mapping[str, Coordinate]]) -> dict[str, Coordinate]:
    """Join the coordinates along time that all of some stretches of a record have."""
    joined = {}
    for name in stretches[0]:
        parts = [stretch[name] for stretch in stretches if name in stretch]
        if len(parts) == len(stretches) and len({is_numeric(part) for part in parts}) == 1:
            with suppress(ValueError):  # their units cannot be compared
                joined[name] = joined_times(parts)
    return joined


def _times_of(piece: FieldVariable) -> Array:
    return piece.array.coordinates[piece.time_dim].values


def _in_units_of(reference: Coordinate, piece: FieldVariable, *, place: str) -> FieldVariable:
    """A piece with its times, and any bounds, in the units of other times."""
    dim = piece.time_dim
    array = piece.array
    try:
        times = reference._replace(values=in_units_of(array.coordinates[dim], reference))
        bounds = {
            name: reference._replace(values=in_units_of(each, reference))
            for name, each in array.bounds.items()
        }
    except ValueError as error:
        units = reference.attributes.get("units")
        raise InputError(
            f"the times of {place} cannot be put in {units} ({error}): narrow the glob"
        ) from None
    array = replace(array, coordinates={**array.coordinates, dim: times}, bounds=bounds)
    return replace(piece, array=array)


def _without_repeats(piece: FieldVariable, following: FieldVariable) -> FieldVariable:
    """Cut off the last steps of a piece if the next starts with the same times and values.

    A model that restarts writes its initial state again.
    """
    if not is_numeric(piece.array.coordinates[piece.time_dim]):
        return piece
    times, later_times = (
        instants(each.array.coordinates[each.time_dim], bounds=None).values
        for each in (piece, following)
    )
    slack = max(rounding_of(_times_of(each)) for each in (piece, following))
    count = min(int(np.count_nonzero(times >= later_times[0] - slack)), len(later_times))
    if not count or (np.abs(times[-count:] - later_times[:count]) > slack).any():
        return piece
    for step in range(count):
        if not np.array_equal(
            _read_step(piece, piece.steps - count + step),
            _read_step(following, step),
            equal_nan=True,
        ):
            return piece
    log.info(
        "two files overlap by %d of their steps from %s on, which are taken once",
        count,
        following.array.coordinates[following.time_dim].text(0),
    )
    return piece.leading(piece.steps - count)


def _read_step(piece: FieldVariable, step: int) -> Array:
    return np.asarray(piece.array.array()[(slice(None),) * piece.axis + (step,)])


def warn_of_ambiguous_order(files: Sequence[Location]) -> None:
    """Log the order of the files, if it would differ were all their numbers whole ones."""

    def with_padded_numbers(file: Location) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(LONGEST_NUMBER), file.url)

    if list(files) != sorted(files, key=with_padded_numbers):
        names = ", ".join(file.name for file in files[:NAMES_SHOWN])
        log.warning("the numbers in the names are read as decimals, in the order %s …", names)


def difference_between(first: FieldVariable, other: FieldVariable) -> str | None:
    """Put in words what keeps the variable of another file from continuing the first."""
    if not same_projection(first.array.mappings, other.array.mappings):
        return "their map projection"
    for label in ("name", "dims", "units", "step", "orientation"):
        expected = getattr(first.array, label)
        found = getattr(other.array, label)
        if found != expected:
            return f"their {label}, {found} against {expected}"
    if other.axis != first.axis or other.grid_shape != first.grid_shape:
        return f"shape, {other.array.data.shape} against {first.array.data.shape}"
    for name in sorted({*first.array.coordinates, *other.array.coordinates}):
        expected = first.array.coordinates.get(name)
        found = other.array.coordinates.get(name)
        if expected is None or found is None:
            if name in (first.array.dims or ()):
                return f"having the coordinate {name!r}"
        elif locates_values(name, expected, first.time_dim) and not same_values(
            expected.values, found.values
        ):
            return f"the coordinate {name!r}"
    return None


def at_same_times(first: FieldVariable, other: FieldVariable) -> bool:
    """Whether two variables have the same steps. Each file may count them in its own units."""
    if other is first:
        return True
    if first.times and other.times:
        with suppress(ValueError):
            return same_values(first.times.values, in_units_of(other.times, first.times))
    return same_values(_times_or_numbers(first), _times_or_numbers(other))


def _times_or_numbers(variable: FieldVariable) -> Array:
    return variable.times.values if variable.times else np.arange(variable.steps)
