"""Pool the members of an ensemble: the steps of each follow those of the one before."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, working_dtype
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source, concatenated
from daskdual.errors import InputError
from daskdual.fields.axes import time_score
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.joining import at_same_times, difference_between, join
from daskdual.fields.reading.points import covering_boxes, with_leading_axis
from daskdual.fields.reading.variable import FieldVariable, Members, taken
from daskdual.readers.variables import Coordinate


def pooled(
    pieces: Sequence[FieldVariable],
    places: Sequence[str],
    *,
    given: int | str,
    options: FieldOptions,
) -> FieldVariable:
    """Join the pieces of a variable, and pool the members along the axis that the user has `given`.

    Pieces that hold the same members follow one another in time. A piece without that axis is one
    member.
    """
    groups: dict[tuple[object, ...], list[tuple[FieldVariable, str]]] = {}
    for number, (piece, place) in enumerate(zip(pieces, places, strict=True)):
        piece, dim = _with_member_axis(piece, given, number=number if len(pieces) > 1 else None)
        labels = piece.array.coordinates.get(dim)
        groups.setdefault(tuple(labels.values.tolist()) if labels else (), []).append(
            (piece, place)
        )

    records = []
    first_place = places[0]
    for group in groups.values():
        own_pieces, own_places = zip(*group, strict=True)
        record = own_pieces[0]
        if len(group) > 1:
            record = join(own_pieces, own_places, options=options)
        records.append(record)
        difference = difference_between(*(_one_member(each, dim) for each in (records[0], record)))
        if difference or not at_same_times(records[0], record):
            raise InputError(
                f"the members in {own_places[0]} and {first_place} differ in "
                f"{difference or 'their times'}: give all of them one grid and the same times"
            )
    return _stacked(records, dim=dim, given=given)


def _with_member_axis(
    piece: FieldVariable, given: int | str, *, number: int | None
) -> tuple[FieldVariable, str]:
    """A piece with an axis of members, and its name. One of several pieces has a `number`."""
    array = piece.array
    dims = piece.dims
    labels = array.coordinates.get(str(given))
    is_one_member = not labels.dims if labels else number is not None
    if isinstance(given, str) and given not in dims and is_one_member:
        labels = labels or Coordinate(dims=(), values=np.array(number), attributes={})
        labels = labels._replace(dims=(given,), values=labels.values.reshape(1))
        array = replace(
            with_leading_axis(array),
            dims=(given, *dims),
            coordinates={**array.coordinates, given: labels},
        )
        return replace(piece, array=array, axis=piece.axis + 1), given
    dim = labels.dims[0] if labels and len(labels.dims) == 1 else given
    if isinstance(given, int) and -len(dims) <= given < len(dims):
        dim = dims[given]
    if dim not in dims or dim == piece.time_dim or len(dims) < 3:
        raise InputError(
            f"an ensemble needs an axis of members, one of time and one of space, and {given!r} is "
            f"not the first of those among {dims}: correct the pair in time= (--time)"
        )
    if time_score(dim, array.coordinates.get(dim)) and not time_score(piece.time_dim, piece.times):
        raise InputError(
            f"{dim!r} is marked as time: name the members first, as in {piece.time_dim},{dim}"
        )
    return piece, dim


def _one_member(record: FieldVariable, dim: str) -> FieldVariable:
    """A stand-in for a member of a record, with all the labels that the members must share."""
    axis = record.dims.index(dim)
    (source,) = sources_of(record.array.data)
    shared = {name: each for name, each in record.array.coordinates.items() if dim not in each.dims}
    array = replace(record.array, data=source.sliced(axis, slice(0, 1)), coordinates=shared)
    return replace(record, array=array)


def _stacked(records: Sequence[FieldVariable], *, dim: str, given: int | str) -> FieldVariable:
    """Merge the axis of members of some records into that of time."""
    first = records[0]
    member_axis = first.dims.index(dim)
    parts = [record.array.data for record in records]
    data: Array | Source
    in_memory = [part for part in parts if isinstance(part, np.ndarray)]
    if len(in_memory) == len(parts):
        whole = np.concatenate(in_memory, axis=member_axis) if len(parts) > 1 else in_memory[0]
        data = _merge_axes(whole, member_axis, first.axis)
    else:
        dtype = working_dtype(*(part.dtype for part in parts))
        sources = [source.astype(dtype) for source in sources_of(*parts)]
        source = concatenated(sources, axis=member_axis) if len(parts) > 1 else sources[0]
        data = _merged_source(source, member_axis=member_axis, time_axis=first.axis)

    count = sum(part.shape[member_axis] for part in parts)
    member, step = np.divmod(np.arange(count * first.steps), first.steps)
    labels = {dim: Coordinate(dims=(dim,), values=np.arange(count), attributes={})}
    for name, coordinate in first.array.coordinates.items():
        of_each = [record.array.coordinates.get(name) for record in records]
        if coordinate.dims == (dim,) and all(of_each):
            values = np.concatenate([each.values for each in of_each if each])
            labels[name] = coordinate._replace(values=values)
    time_dim = first.time_dim
    coordinates = {
        name: taken(coordinate, time_dim, step)
        for name, coordinate in first.array.coordinates.items()
        if dim not in coordinate.dims
    }
    for name, label in labels.items():
        coordinates[name] = label._replace(dims=(time_dim,), values=label.values[member])
    array = replace(
        first.array,
        data=data,
        dims=tuple(each for each in first.dims if each != dim),
        coordinates=coordinates,
        bounds={name: taken(each, time_dim, step) for name, each in first.array.bounds.items()},
        store=None,
    )
    return FieldVariable(
        array=array,
        axis=first.axis - (member_axis < first.axis),
        files=tuple(file for record in records for file in record.files),
        members=Members(dim=dim, given=given, labels=tuple(labels), record=first),
    )


def _merge_axes(values: Array, member_axis: int, time_axis: int) -> Array:
    place = time_axis - (member_axis < time_axis)
    values = np.moveaxis(values, member_axis, place)
    return values.reshape(*values.shape[:place], -1, *values.shape[place + 2 :])


def _merged_source(source: Source, *, member_axis: int, time_axis: int) -> Source:
    """A source in which each member has chunks of its own, so that no tile must hold them all."""
    axes = [axis for axis in range(source.ndim) if axis != member_axis]
    place = axes.index(time_axis)
    count = source.shape[member_axis]
    steps = source.shape[time_axis]

    def tile(box: Box) -> Node:
        pieces = []
        for members, span in covering_boxes(box[place].start, box[place].stop, (count, steps)):
            spans = dict(zip(axes, box, strict=True)) | {member_axis: members, time_axis: span}
            block = source.tile(tuple(spans[axis] for axis in range(source.ndim)))
            pieces.append(inline(_merge_axes, block, member_axis, time_axis))
        return pieces[0] if len(pieces) == 1 else inline(np.concatenate, pieces, place)

    edges = [source.edges[axis] for axis in axes]
    ends = np.add.outer(np.arange(count) * steps, source.edges[time_axis][1:])
    edges[place] = (0, *ends.ravel().tolist())
    chunk_members = source.granularity(member_axis)

    def footprint(size: int) -> int:
        chunk = source.dtype.itemsize * int(np.prod([source.granularity(axis) for axis in axes]))
        return source.footprint(max(size, min(size, chunk) * chunk_members)) + 2 * size

    return replace(
        source.plain(),
        edges=tuple(edges),
        tile=tile,
        footprint=footprint,
        divisible=tuple(axes.index(axis) for axis in source.divisible if axis in axes),
        slow_to_read=source.slow_to_read or chunk_members > 1,
    )
