"""Other steps of a field, read under the preparation that a result has stored."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask import is_dask_collection

from daskdual.arrays.boxes import Box, spans
from daskdual.arrays.parts import Array, Part, same_values
from daskdual.dense.stencil import Stencil
from daskdual.errors import InputError
from daskdual.execution.graph import Node, task, value
from daskdual.fields.axes import rises
from daskdual.fields.labels import Labels
from daskdual.fields.maps import require_fit
from daskdual.fields.series import Variables, same_affine
from daskdual.fields.times import breaks_of, elapsed_times, in_units, long_steps
from daskdual.fields.weights import weights_of
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.preparing.gaps import gapless
from daskdual.preparing.matrix import Prepared
from daskdual.preparing.preparation import Preparation
from daskdual.preparing.survey import Findings
from daskdual.readers.variables import Coordinate
from daskdual.sources.dask_arrays import source_array, sources_of
from daskdual.sources.source import Source, tile_bytes

log = logging.getLogger("daskdual")
FORWARD = "under the forward scheme the new steps must start with the last two old ones"


@dataclass(frozen=True)
class Later:
    """Those steps, on the result's own grid and clock."""

    variables: Variables
    labels: Labels  # of the result
    times: Coordinate | None  # in the units of the result's

    @classmethod
    def open(cls, x: Any, labels: Labels) -> "Later":
        """From whatever `from_timeseries` takes, or from one frame."""
        named = isinstance(x, Location) or hasattr(x, "data_vars")
        names = [one.name for one in labels.variables()] if named or labels.others else None
        made_up = labels.space[0].startswith("dim_") or not (named or hasattr(x, "dims"))
        time = labels.options.axis if made_up else labels.time
        if not hasattr(x, "dims") and getattr(x, "shape", None) == labels.valid.shape:
            x, time = x[None], 0
        return cls.of(Variables.open(x, names, time, labels.options.mask_invalid, True), labels)

    @classmethod
    def of(cls, variables: Variables, labels: Labels) -> "Later":
        """Refuse another grid, other units, and times that cannot be compared."""
        if labels.centered:
            require_fit(labels)
        for own, stored in zip(
            variables.labels(slice(None)).variables(), labels.variables(), strict=True
        ):
            if difference := _difference(own, stored):
                raise InputError(
                    f"{own.name or 'the field'} is on another grid than the result: it differs in "
                    f"{difference}. Put it on that grid, or compute afresh"
                )
        times, reference = variables.times, labels.coordinates.get(labels.time)
        if times and reference:
            elapsed_times(*variables.fields[0], labels.options.dt, broken=True)  # to check them
            try:
                times = reference._replace(values=_signed(in_units(times, reference)))
            except ValueError as error:
                raise InputError(
                    f"the times cannot be compared with the result's ({error})"
                ) from None
        later, step = (
            cls(variables, labels, times if reference else None),
            variables.fields[0][0].step,
        )
        if step and not (times or labels.options.dt) and not np.isclose(step[0], later._step):
            raise InputError(
                f"the time step is {step[0]:g}, and the result's is {later._step:g}: compute afresh"
            )
        return later

    @property
    def _step(self) -> float:
        elapsed = self.labels.elapsed
        return self.labels.options.dt or float(
            np.median(np.diff(elapsed)) if len(elapsed) > 1 else 1
        )

    def old_steps(self) -> int:
        """How many leading steps the result has seen, by their times."""
        if self.times is None:
            return 0
        before = self.labels.coordinates[self.labels.time]
        if not all(x.values.dtype.kind in "iuf" and rises(x) for x in (before, self.times)):
            raise InputError(  # which `dt` has let pass
                "the times are no rising numbers or dates, and cannot show which steps are new: "
                "correct or drop them, and compute afresh"
            )
        stored = _signed(before.values)
        slack = min(np.diff(stored), default=0) / 1000
        old = self.times.values[self.times.values - stored[-1] <= slack]
        nearest = stored[np.searchsorted(stored, old - slack).clip(max=len(stored) - 1)]
        if (unknown := np.flatnonzero((np.abs(nearest - old) > slack) & (old > stored[0]))).size:
            raise InputError(
                f"the step at {self.times.text(int(unknown[0]))} lies among those of the result, "
                "but is none of them: compute afresh"
            )
        if len(old) and old[0] < stored[0] - slack:
            log.warning(
                "steps before the result's first are not added: to have them, compute afresh"
            )
        return len(old)

    def elapsed(self, start: int = 0) -> Array:
        """The times of the steps from `start` on. Without any, they follow the result's."""
        labels = self.labels
        if self.times and not labels.options.dt:
            first = self._origin
            exact = np.result_type(first, self.times.values).kind != "f"
            return np.asarray(
                self.times.values[start:].astype(int if exact else float) - first, float
            )
        return np.asarray(
            labels.elapsed[-1] + self._step * np.arange(1, self.variables.steps - start + 1)
        )

    def continued(self, start: int) -> tuple[Array, list[int]]:
        """The result's times followed by those from `start` on, and the breaks in them.

        A last run that is still too short for a derivative waits for its next steps.
        """
        labels, longest = self.labels, self.labels.options.max_step
        elapsed, n = np.concatenate([labels.elapsed, self.elapsed(start)]), len(labels.elapsed)
        if self.times and start < len(self.times.values):
            self._check_seam(start, elapsed[n] - elapsed[n - 1])
        joints = [n - start + j for j in self.variables.runs() if longest and j >= start]
        last = max(long_steps(elapsed, longest), default=0)
        if last >= max(n, len(elapsed) - 2):
            log.warning("the steps after the last break are left until there are three")
            elapsed = elapsed[:last]
        joints = [j for j in (*labels.options.breaks, *joints) if j + 3 <= len(elapsed)]
        return elapsed, breaks_of(elapsed, longest, joints, labels.unit)

    def _check_seam(self, start: int, step: float) -> None:
        assert self.times
        options, first = self.labels.options, self.times.text(start)
        if options.pending is not None and not same_values(
            np.array([options.pending]), self.times.values[start : start + 1] - self._origin
        ):
            raise InputError(f"{FORWARD}, and these start at {first}: pass those two again")
        usual = max(1.9 * self._step, np.diff(self.labels.elapsed).max(initial=0))
        if step > usual and not options.max_step:
            log.warning("the new steps start after a jump, at %s: is a file missing?", first)

    @property
    def _origin(self) -> Any:
        return _signed(self.labels.coordinates[self.labels.time].values)[0]

    def matrix(self, steps: slice, functions: Array, fill_from: int | None = None) -> Part:
        """Some steps, less the stored fit of these functions of them, and scaled as stored.

        Gaps are filled, if the result's were, from all the steps from `fill_from` on.
        """
        labels, X = self.labels, self.variables.X
        if labels.fit is not None and labels.fit.dtype.kind == "c":
            X = X.astype(np.result_type(X.dtype, np.complex64))
        filling = labels.options.interpolate and fill_from is not None
        read = slice(fill_from, X.shape[1]) if filling else steps
        X = _during(X, read)
        bands = X.cut(0, max(1, tile_bytes() // X.dtype.itemsize // X.shape[1]))
        if filling:
            X = gapless(X, bands, self.elapsed()[read], most=1)
            X = _during(X, slice(steps.start - read.start, steps.stop - read.start))
        preparation = Preparation.of(functions, len(functions), labels.centered, False, X.dtype)
        found = Findings(bands, labels.all_valid(), [])
        stencil = Stencil(*np.zeros((3, len(functions)), int))
        prepared = Prepared(X, preparation, stencil, found, lambda _: Origin.unknown())

        shared = value((preparation, weights_of(labels)))
        stored = [x if x is None else sources_of(x)[0] for x in (labels.fit, labels.deviations)]
        for points, rows in zip(spans(bands), spans(prepared.bands), strict=True):
            some = rows.start < rows.stop
            tiles = [x.tile((rows, slice(0, x.shape[1]))) if x and some else None for x in stored]
            found.rows.append(task(_rows, shared, points, found.valid[points], *tiles))
        source = prepared.parts()[0]
        if self.variables.lazy or any(map(is_dask_collection, (labels.fit, labels.deviations))):
            return source_array(source, "later")
        return source.tile(tuple(slice(0, length) for length in source.shape)).compute()

    def gap(self, row: int, start: int) -> InputError:
        """The error for a row that is not finite, from a step on."""
        point = int(np.flatnonzero(self.labels.all_valid())[row])
        return self.variables.gap(point, None, start, later=True)


def _signed(times: Array) -> Array:
    return times.astype(np.int64) if times.dtype.kind in "iu" else times


def _difference(own: Labels, stored: Labels) -> str | None:
    if own.valid.shape != stored.valid.shape:
        sizes = (dict(zip(x.space, x.valid.shape, strict=True)) for x in (own, stored))
        return "its sizes, {} against {}".format(*sizes)
    if own.space != stored.space and not any(x.space[0].startswith("dim_") for x in (own, stored)):
        return f"its dimensions, {own.space} against {stored.space}"
    if own.units and stored.units and own.units != stored.units:
        return f"its units, {own.units} against {stored.units}"
    for name in sorted(set(own.levels) & set(stored.levels)):
        if not same_values(np.array(own.levels[name]), np.array(stored.levels[name])):
            return f"its {name}, {own.levels[name]} against {stored.levels[name]}"
    if not same_affine(own.affine, stored.affine):
        return "its affine"
    for name in sorted(set(own.coordinates) & set(stored.coordinates)):
        a, b = own.coordinates[name], stored.coordinates[name]
        if stored.time not in b.dims and not same_values(a.values, b.values):
            return f"the coordinate {name!r}"
    return None


def _during(X: Source, steps: slice) -> Source:
    inner = (edge - steps.start for edge in X.edges[1] if steps.start < edge < steps.stop)

    def tile(box: Box) -> Node:
        return X.tile((box[0], slice(steps.start + box[1].start, steps.start + box[1].stop)))

    return replace(X, edges=(X.edges[0], (0, *inner, steps.stop - steps.start)), tile=tile)


def _rows(
    shared: Any, points: slice, valid: Array, fit: Array | None, deviations: Array | None
) -> Array:
    preparation, weights = shared
    rows: Array = preparation.blank(np.count_nonzero(valid))
    rows["point"], rows["scale"] = np.flatnonzero(valid), 1
    if weights:
        rows["scale"] = np.sqrt(weights.of(points)[valid])
    if deviations is not None:
        rows["scale"] /= deviations[:, 0]
    if fit is not None:
        rows["fit"][:, : fit.shape[1]] = fit
    return rows
