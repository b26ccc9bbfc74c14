"""Steps at which a variable has no value at all. They are left out, as if the input lacked them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskdual.arrays.boxes import Box, spans
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, inline, reduce, task
from daskdual.engine.passes.each_tile import EachTile, tile_edges
from daskdual.engine.passes.opening import Matrices, open_operator
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.fields.axes import has_value, is_numeric
from daskdual.fields.reading.points import points_by_steps
from daskdual.fields.reading.variable import FieldVariable, taken


def are_empty(variable: FieldVariable, steps: Array, *, wanted: Array | None = None) -> Array:
    """Read some steps, and say of each whether all the `wanted` points lack a value there."""
    (source,) = sources_of(variable.array.data)
    X = selected(points_by_steps(source, time_axis=variable.axis), axis=1, indices=steps)
    wanted = np.ones(X.shape[0], bool) if wanted is None else wanted.ravel()
    is_lazy = not isinstance(variable.array.data, np.ndarray)
    step = EachTile(name="looking for empty steps")
    with open_operator(Matrices([BlockMatrix.of(X)], lazy=is_lazy, upright=True), [step]) as A:
        looks = [
            task(_steps_with_values, X.tile((points, span)), np.packbits(wanted[points]), span)
            for points, span in itertools.product(*map(spans, tile_edges(A.panels)))
        ]
        with_values = A.panels.run_pass(step.name, reduce(_union, looks), width=len(looks))
    return np.isin(np.arange(len(steps)), with_values, invert=True)


def _steps_with_values(tile: Array, wanted_bits: Array, steps: slice) -> Array:
    wanted = np.unpackbits(wanted_bits, count=len(tile)).astype(bool)
    return np.arange(steps.start, steps.stop).compress(~np.isnan(tile)[wanted].all(axis=0))


def _union(sets: Sequence[Array]) -> Array:
    return np.unique(np.concatenate(sets))


def without_blank_records(variable: FieldVariable) -> FieldVariable:
    """Leave out the steps with neither a time nor a value, for which a writer has made room."""
    times = variable.times
    if times is None or not is_numeric(times):
        return variable
    has_time = has_value(times)
    if has_time.all() or not has_time.any():
        return variable
    if not are_empty(variable, np.flatnonzero(~has_time)).all():
        return variable
    return replace(at_steps(variable, np.flatnonzero(has_time)), numbers=None)


def at_steps(variable: FieldVariable, steps: Array) -> FieldVariable:
    """A variable at some of its steps, in rising order. Each keeps its number in the input."""
    array = variable.array
    if isinstance(array.data, np.ndarray):
        array = replace(array, data=array.data.take(steps, axis=variable.axis))
    else:
        (source,) = sources_of(array.data)
        array = replace(array, data=selected(source, axis=variable.axis, indices=steps))
    dim = variable.time_dim
    array = replace(
        array,
        coordinates={name: taken(each, dim, steps) for name, each in array.coordinates.items()},
        bounds={name: taken(each, dim, steps) for name, each in array.bounds.items()},
    )
    seams = set(np.searchsorted(steps, variable.seams).tolist()) - {0, len(steps)}
    return FieldVariable(
        array=array,
        axis=variable.axis,
        files=variable.files,
        seams=tuple(sorted(seams)),
        numbers=variable.step_numbers[steps],
        members=variable.members,
    )


def selected(source: Source, *, axis: int, indices: Array) -> Source:
    """A source at some rising indices of one axis. No read takes a chunk twice, or in vain."""
    old_edges = np.array(source.edges[axis])
    chunks = indices if axis in source.divisible else np.searchsorted(old_edges, indices, "right")
    starts_chunk = np.diff(chunks) > 0
    follows_hole = np.diff(indices) > 1
    # A chunk with a hole inside is read alone, so that a task holds what it drops of only one.
    is_read_alone = np.isin(chunks, chunks[1:][follows_hole & ~starts_chunk])
    starts_read = starts_chunk & (follows_hole | is_read_alone[1:] | is_read_alone[:-1])
    cuts = np.flatnonzero(starts_read) + 1

    def read(box: Box, wanted: Array) -> Node:
        span = slice(int(wanted[0]), int(wanted[-1]) + 1)
        values = source.tile((*box[:axis], span, *box[axis + 1 :]))
        if len(wanted) == span.stop - span.start:
            return values
        return inline(np.take, values, wanted - span.start, axis)

    def tile(box: Box) -> Node:
        span = box[axis]
        inner_cuts = cuts[(span.start < cuts) & (cuts < span.stop)] - span.start
        pieces = [read(box, wanted) for wanted in np.split(indices[span], inner_cuts)]
        return pieces[0] if len(pieces) == 1 else inline(np.concatenate, pieces, axis)

    new_edges = np.unique(np.searchsorted(indices, old_edges))
    stored_per_kept = source.granularity(axis) / np.diff(new_edges).max()
    edges = list(source.edges)
    edges[axis] = tuple(new_edges.tolist())
    return replace(
        source.plain(),
        edges=tuple(edges),
        tile=tile,
        footprint=lambda size: source.footprint(int(size * max(1, stored_per_kept))) + size,
    )
