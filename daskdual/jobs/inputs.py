"""The input of a job: a matrix or a field, with the files that it comes from."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from daskdual.decompose.randomized import Sketch
from daskdual.dual import DualArray, is_ordinary, live_parts, matrix_shape
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.opening import plan_job
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.planning.plan import Plan
from daskdual.engine.planning.planner import IDLE_WORKER_BYTES
from daskdual.engine.sources.dask_arrays import block_matrices, needs_scheduler
from daskdual.engine.sources.source import origin_of
from daskdual.errors import InputError
from daskdual.fields.change import ChangedField
from daskdual.fields.change_data import variables_named
from daskdual.fields.field import Field, field_of
from daskdual.fields.opened import OpenedField
from daskdual.fields.options import CENTERING_FLAGS, MATRIX_FLAGS, FieldOptions
from daskdual.fields.reading.data import FieldData
from daskdual.files.changes import WHILE_READ, Watch
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.files.urls import redact
from daskdual.readers.matrices import open_dual
from daskdual.result import DualSVD
from daskdual.tables.centering import Uncentered
from daskdual.tables.survey import planned_survey

log = logging.getLogger("daskdual")


@dataclass(frozen=True, kw_only=True)
class Input:
    """An input that is open, but not yet read.

    Attributes
    ----------
    outline : DualArray
        The matrix, as far as it is known before any read. If a survey is to come, it serves
        only to plan. That of a field has a row for each point that may be valid.
    origin : Origin
        The files that it is read from, and what else decides its values.
    flags : mapping or None
        If the command has opened it by its path: the flags of `FieldOptions`, as they were given.
    """

    outline: DualArray
    origin: Origin
    flags: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, A: DualArray) -> "Input":
        """Take a matrix that the caller has opened or built."""
        matrix_shape(A)
        parts = block_matrices(*live_parts(A)) if needs_scheduler(*live_parts(A)) else []
        return cls(outline=A, origin=Origin.joined([part.origin() for part in parts], A.dtype))

    @classmethod
    def open(
        cls,
        path: str,
        *,
        storage_options: Mapping[str, Any],
        infinitesimal: str | None,
        flags: Mapping[str, Any],
        ordinary: bool = False,
        like: DualSVD | None = None,
    ) -> "Input":
        """Open the input at a path. Flags at their defaults are taken from a result `like` it.

        Only metadata is read, unless the format must be loaded whole.
        """
        flags = stored_flags(like.source if like else {}) | _given(flags)
        if like and like.source.get("ordinary") and infinitesimal is None:
            ordinary = True
        earlier = field_of(like) if like else None
        if earlier and earlier.infinitesimal == "change" and infinitesimal is None and not ordinary:
            raise InputError("the result is along a change: name that again, with --infinitesimal")
        place = Location.of(path, storage_options)
        files = matches(place)
        is_beside = flags["time"] is not None and variables_named(infinitesimal, place)
        if infinitesimal is not None and not is_beside:
            files = [*files, *matches(Location.of(infinitesimal, storage_options))]
        # Some formats are loaded on opening, which is before a job takes its snapshot.
        single_files = Watch.of(
            *(file for file in files if file.is_local and not file.is_directory())
        )

        if flags["time"] is None:
            A = _open_matrix(
                path, infinitesimal, flags=flags, ordinary=ordinary, storage_options=storage_options
            )
            opened = cls.of(A)
            if flags["center"] or flags["standardize"]:
                table = Uncentered(X=A, standardize=flags["standardize"], gaps=flags["gaps"])
                opened = _ToCenter(outline=table.outline(), origin=opened.origin, table=table)
        elif infinitesimal is None:
            options = FieldOptions.from_flags(flags, infinitesimal=None if ordinary else "time")
            opened = _FromField.of_field(OpenedField.open(place, options))
        elif ordinary:
            raise InputError("--ordinary leaves A_i out: pass it or --infinitesimal, not both")
        else:
            options = FieldOptions.from_flags(flags, infinitesimal="change")
            changed = ChangedField.open(place, infinitesimal, options, storage_options)
            opened = _FromField.of_field(changed)
        if earlier and flags["dt"] is None and _has_gained_times(earlier, opened.outline):
            log.info("the result took the steps as evenly spaced, and so does this run")
            return cls.open(
                path,
                storage_options=storage_options,
                infinitesimal=infinitesimal,
                flags=flags | {"dt": earlier.time_axis.usual_step},
                ordinary=ordinary,
                like=like,
            )
        origin = Origin(
            files=tuple(files),
            selection=(flags, ordinary, opened.labels),
            why_unverifiable=opened.origin.why_unverifiable,
            premises=(partial(single_files.require_as_noted, WHILE_READ),),
        )
        return replace(opened, origin=origin, flags=flags)

    @property
    def is_lazy(self) -> bool:
        """Whether tasks read the input. If not, it is in memory and needs no cluster."""
        return needs_scheduler(*live_parts(self.outline))

    @property
    def labels(self) -> str | None:
        """A hash of all that decides the matrix but its files and its flags, if anything does."""
        return None

    def plan(self, sketch: Sketch, resources: Resources, scratch: Scratch | None) -> Plan:
        """Plan a sketch of the input, and its finish."""
        return plan_job(
            self.outline, sketch.finishing, route=sketch.route, resources=resources, scratch=scratch
        )

    def read(self, scratch: Scratch | None = None) -> tuple[DualArray, dict[str, Any]]:
        """The matrix to decompose, and what an update will need to know its files again."""
        return self.outline, {}

    def matrix(self, scratch: Scratch | None = None) -> DualArray:
        """The matrix to decompose."""
        A, _ = self.read(scratch)
        return A

    def record(self, fingerprint: str) -> dict[str, Any]:
        """What a result keeps of an input that was named by its path, given its files' hash."""
        if self.flags is None:
            return {}
        record = path_record(self.origin.files, fingerprint=fingerprint, flags=self.flags)
        if is_ordinary(self.outline):
            record["ordinary"] = True
        return record | {"labels": self.labels}

    def matches(self, source: Mapping[str, Any], fingerprint: str) -> bool:
        """Whether the `source` of a result says that it was computed from this input."""
        record = self.record(fingerprint)
        # Format 1 kept no hash of a field, which then counts as unchanged.
        stored = {"labels": record.get("labels"), **source, "reading": stored_flags(source)}
        return record.items() <= stored.items() and stored.get("ordinary") == record.get("ordinary")


@dataclass(frozen=True, kw_only=True)
class _FromField(Input):
    """An input whose matrix a survey has yet to make of a field."""

    field: OpenedField | ChangedField

    @classmethod
    def of_field(cls, field: OpenedField | ChangedField) -> Input:
        origin = origin_of(*(each.data.X for each in field.inputs if each.data.is_lazy))
        return cls(outline=field.outline(), origin=origin, field=field)

    @property
    def is_lazy(self) -> bool:
        return any(each.data.is_lazy for each in self.field.inputs)

    @property
    def labels(self) -> str:
        return self.field.fingerprint

    def plan(self, sketch: Sketch, resources: Resources, scratch: Scratch | None) -> Plan:
        """The plan of the matrix as the survey will leave it, whose memory covers that too."""
        surveyed = Input(outline=self.field.outline(scratch), origin=self.origin)
        plan = surveyed.plan(sketch, resources, scratch)
        in_thread = max(each.survey.memory(resources) for each in self.field.inputs)
        surveying = IDLE_WORKER_BYTES + resources.threads * in_thread
        return replace(plan, memory=max(plan.memory, surveying))

    def read(self, scratch: Scratch | None = None) -> tuple[DualArray, dict[str, Any]]:
        A, data = self.field.read(scratch)
        return A, {"files": file_records(data)}


@dataclass(frozen=True, kw_only=True)
class _ToCenter(Input):
    """An input whose columns are centred, once a survey has found their means."""

    table: Uncentered

    def plan(self, sketch: Sketch, resources: Resources, scratch: Scratch | None) -> Plan:
        """The plan of the centred matrix, whose memory covers the survey too."""
        plan = super().plan(sketch, resources, scratch)
        survey = plan_job(*planned_survey(self.table.surveyed), resources=resources, scratch=None)
        return replace(plan, memory=max(plan.memory, survey.memory))

    def read(self, scratch: Scratch | None = None) -> tuple[DualArray, dict[str, Any]]:
        return self.table.centered(), {}


def _has_gained_times(earlier: Field, A: DualArray) -> bool:
    """Whether steps that were only counted now have times, as from their files' attributes."""
    now = field_of(A)
    return bool(now and now.time_axis.times and not earlier.time_axis.times)


def _given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that differ from their defaults."""
    defaults = FieldOptions.defaults()
    return {name: value for name, value in flags.items() if value != defaults[name]}


def _open_matrix(
    path: str,
    infinitesimal: str | None,
    *,
    flags: Mapping[str, Any],
    ordinary: bool,
    storage_options: Mapping[str, Any],
) -> DualArray:
    given = _given(flags)
    if given.keys() - {*MATRIX_FLAGS, *CENTERING_FLAGS} or flags["gaps"] == "interpolate":
        raise InputError(
            "--weights, --gaps interpolate and the other options of a field need --time: name the "
            "time axis"
        )
    if "gaps" in given and not (flags["center"] or flags["standardize"]):
        raise InputError("--gaps mean fills a matrix as it is centred: pass --center too")
    return open_dual(
        path,
        infinitesimal,
        variable=flags["variable"].split(",") if flags["variable"] else None,
        ordinary=ordinary,
        mask_invalid=flags["mask_invalid"],
        storage_options=storage_options,
    )


def stored_flags(source: Mapping[str, Any]) -> dict[str, Any]:
    """The flags under which a result's input was read. Those added since have their defaults."""
    return FieldOptions.defaults() | dict(source.get("reading", {}))


def without_secrets(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags as a result stores them. The URL of a mask or of weights may hold credentials."""
    return {**flags, **{name: redact(flags[name]) for name in ("mask", "weights") if flags[name]}}


def path_record(
    files: Sequence[Location], *, fingerprint: str, flags: Mapping[str, Any]
) -> dict[str, Any]:
    """What a result keeps of the input at some paths."""
    return {
        "paths": [str(file) for file in files],
        "fingerprint": fingerprint,
        "reading": without_secrets(flags),
    }


def file_records(data: FieldData) -> list[list[Any]]:
    """The name, the steps and the fingerprint of each file, by which an update knows it again."""
    files = {str(file): (file, steps) for each in data.variables for file, steps in each.files}
    fingerprints = Origin(files=tuple(file for file, _ in files.values())).file_fingerprints()
    return [
        [name, steps, fingerprint]
        for (name, (_, steps)), fingerprint in zip(files.items(), fingerprints, strict=True)
    ]
