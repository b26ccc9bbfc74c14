"""The sources of A_s = L X P and of A_i = A_s D, once a survey has found L and P."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from daskdual.arrays.boxes import Box, Edges, edges_of, overlaps, spans
from daskdual.arrays.parts import Array, Part
from daskdual.dense.operands import Stacked
from daskdual.dense.stencil import Rate, Stencil
from daskdual.dual import DualArray
from daskdual.execution.graph import Node, inline, value
from daskdual.execution.placement import Resources
from daskdual.files.identity import Origin
from daskdual.preparing.copy import Copied
from daskdual.preparing.preparation import Preparation, Terms, Use
from daskdual.preparing.survey import Findings
from daskdual.sources.dask_arrays import as_dask, source_array
from daskdual.sources.source import Source, tile_bytes


@dataclass(frozen=True)
class Prepared:
    """Reads the rows of a field from its decoded copy, if the findings have one, or else from X."""

    X: Source
    preparation: Preparation
    stencil: Stencil
    findings: Findings
    origin: Callable[[bool], Origin]  # of A_s, or of A_i
    needs: object = None  # to live as long as the sources do

    @cached_property
    def bands(self) -> Edges:
        """The first row of each band."""
        return self._rows_before(self.findings.bands)

    def column(self, name: str) -> Part:
        """One field of the rows' records, as a lazy matrix."""
        kind = self.preparation.blank(1)[name].reshape(1, -1)
        rows = dict(zip(self.bands, self.findings.rows, strict=False))  # an empty band gives way
        edges = tuple(sorted(set(self.bands))), (0, kind.shape[1])
        return as_dask(
            lambda box: inline(_column, rows[box[0].start], name), edges, kind.dtype, name
        )

    def copied(self) -> bool:
        """Whether the copy is whole."""
        held = [j for j, rows in enumerate(spans(self.bands)) if rows.start < rows.stop]
        return bool(self.findings.copy and self.findings.copy.has(held))

    def without_copy(self) -> "Prepared":
        """The same, read from X."""
        return replace(self, findings=self.findings._replace(copy=None))

    def _rows_before(self, points: Edges) -> Edges:
        valid = self.findings.valid
        return edges_of(tuple(int(np.count_nonzero(valid[span])) for span in spans(points)))

    def parts(self) -> tuple[Source, Source]:
        """A_s and A_i."""
        X, m, n, size = self.X, self.bands[-1], len(self.stencil), self.X.dtype.itemsize
        read = self._reader()
        if self.findings.copy:
            edges, copied = ((0, m), (0, n)), m * X.shape[1] * size
            source = Source(X.dtype, edges, X.tile, lambda tile: 2 * tile, (0, 1), copied=copied)
        else:
            down = tuple(sorted(set(self._rows_before(X.edges[0]))))
            across = (*(edge for edge in X.edges[1] if edge < n), n)
            # The points left out are read as well, and so are the two steps that D adds.
            spread, halo = X.shape[0] / m, 2 * X.grain(0) * size

            def footprint(tile: int) -> int:
                return max(X.footprint(stored := int(tile * spread + halo)), stored + 2 * tile)

            source = replace(X, edges=(down, across), footprint=footprint, computed=dear(X))

        def operand(use: Use, box: Box) -> Node:
            if use == "values":
                return read(*box, use)
            steps, stencil = self.stencil.window(box[1])
            return inline(Rate, read(box[0], steps, use), stencil)

        def part(formed: Use, thin: Use | None) -> Source:
            return replace(
                source,
                tile=lambda box: inline(np.asarray, operand(formed, box)),
                operand=partial(operand, thin) if thin else None,
                origin=partial(self.origin, formed == "rates"),
            )

        copied_values: Use | None = "values" if self.findings.copy else None
        return part("values", copied_values), part("rates", "products of rates")

    def _reader(self) -> Callable[..., Node]:
        found, bands, whole = self.findings, self.bands, value(self.preparation)
        copy = value(found.copy)

        @lru_cache(maxsize=1)
        def points(band: int) -> Array:
            return np.flatnonzero(found.valid[found.bands[band] : found.bands[band + 1]])

        @cache
        def span(band: int, start: int, stop: int) -> slice:
            first, last = (found.bands[band] + points(band)[[start, stop - 1]]).tolist()
            return slice(first, last + 1)

        def piece(band: int, rows: slice, steps: slice, use: Use) -> Node:
            records = inline(_records, found.rows[band], rows)
            during = inline(Preparation.during, whole, steps)
            terms = inline(Preparation.terms, during, records, use, bool(found.copy))
            if found.copy:
                held = found.summaries[band].held if found.summaries else 0
                stored = inline(operator.getitem, records, "stored")
                return inline(Copied, copy, band, held, stored, steps, terms)
            x = self.X.tile((span(band, rows.start, rows.stop), steps))
            return inline(Terms.apply, terms, inline(_taken, x, records))

        def read(rows: slice, steps: slice, use: Use) -> Node:
            shares = overlaps([bands], (rows,))
            return inline(Stacked, [piece(j, own, steps, use) for (j,), (own,), _ in shares])

        return read


def dear(X: Source) -> bool:
    """Whether a copy is worth making: a read must decode or compute, or cannot take few points."""
    band = X.grain(0) * X.shape[1] * X.dtype.itemsize
    return X.costly or X.computed or band > 4 * tile_bytes()


def _column(band: Array, name: str) -> Array:
    values = np.asarray(band)[name]
    return np.ascontiguousarray(values.reshape(len(values), -1))


def _records(band: Array, rows: slice) -> Array:
    return np.asarray(band)[rows]


def _taken(x: Array, records: Array) -> Array:
    """A new matrix of these points, from values that start at the first of them."""
    points = records["point"] - records["point"][0]
    taken: Array = x.T.take(points, axis=1).T if x.strides[0] < x.strides[1] else x[points]
    return taken


def lazy_matrix(anywhere: Prepared, near: Callable[[Resources], Prepared]) -> DualArray:
    """The matrix whose own graph runs anywhere, while passes read it in a way that suits them."""

    def source(part: int, resources: Resources) -> Source:
        return near(resources).parts()[part]

    parts = (replace(x, near=partial(source, j)) for j, x in enumerate(anywhere.parts()))
    return DualArray(*map(source_array, parts, ("field", "derivative")))
