"""The input of a job: a matrix or a field, with the files that it comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from daskdual.dual import DualArray, is_lazy, is_ordinary, live_parts, matrix_shape
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.start import plan_passes
from daskdual.engine.planning.plan import Demand, Plan
from daskdual.engine.planning.planner import IDLE_WORKER_BYTES
from daskdual.engine.sources.dask_arrays import block_matrices
from daskdual.errors import InputError
from daskdual.fields.opened import OpenedField
from daskdual.fields.options import MATRIX_FLAGS, FieldOptions
from daskdual.fields.reading.data import FieldData
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.files.urls import redact
from daskdual.readers.matrices import open_dual
from daskdual.result import DualSVD


@dataclass(frozen=True, kw_only=True)
class Input:
    """An input that is open, but not yet read.

    Attributes
    ----------
    data : DualArray or OpenedField
        The matrix, or the field that is to become one.
    origin : Origin
        The files that it is read from, and what else decides its values.
    flags : mapping or None
        If the command has opened it by its path: the flags of `FieldOptions`, as they were given.
    """

    data: DualArray | OpenedField
    origin: Origin
    flags: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, A: DualArray) -> "Input":
        """Take a matrix that the caller has opened or built."""
        matrix_shape(A)
        parts = block_matrices(*live_parts(A)) if is_lazy(A) else []
        return cls(data=A, origin=Origin.joined([part.origin() for part in parts], A.dtype))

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
        place = Location.of(path, storage_options)
        files = matches(place)
        if infinitesimal is not None:
            files = [*files, *matches(Location.of(infinitesimal, storage_options))]

        data: DualArray | OpenedField
        if flags["time"] is None:
            data = _open_matrix(
                path, infinitesimal, flags=flags, ordinary=ordinary, storage_options=storage_options
            )
            own_origin = cls.of(data).origin
        elif ordinary:
            raise InputError("--time makes A_i from the field: pass it or --ordinary, not both")
        elif infinitesimal is None:
            data = OpenedField.open(place, FieldOptions.from_flags(flags))
            own_origin = data.data.X.origin() if data.data.is_lazy else Origin()
        else:
            raise InputError(
                "--time makes A_i from the field: pass it or --infinitesimal, not both"
            )
        origin = Origin(
            files=tuple(files),
            selection=(flags, ordinary, _field_fingerprint(data)),
            why_unverifiable=own_origin.why_unverifiable,
        )
        return cls(data=data, origin=origin, flags=flags)

    @property
    def is_lazy(self) -> bool:
        """Whether tasks read the input. If not, it is in memory and needs no cluster."""
        if isinstance(self.data, OpenedField):
            return self.data.data.is_lazy
        return is_lazy(self.data)

    @cached_property
    def outline(self) -> DualArray:
        """The matrix to plan with. That of a field has a row for each point that may be valid."""
        return self.data.outline() if isinstance(self.data, OpenedField) else self.data

    def plan(self, demand: Demand, resources: Resources, scratch: Scratch | None) -> Plan:
        """Plan a job on the input. The memory of a field's plan covers its survey too."""
        A = self.data.outline(scratch) if isinstance(self.data, OpenedField) else self.data
        _, plan = plan_passes(A, demand=demand, resources=resources, scratch=scratch)
        if isinstance(self.data, OpenedField):
            surveying = IDLE_WORKER_BYTES + resources.threads * self.data.survey.memory(resources)
            return replace(plan, memory=max(plan.memory, surveying))
        return plan

    def matrix(self, scratch: Scratch | None = None) -> DualArray:
        """The matrix to decompose. A field is surveyed for it."""
        return self.data.matrix(scratch) if isinstance(self.data, OpenedField) else self.data

    def record(self, fingerprint: str) -> dict[str, Any]:
        """What a result keeps of an input that was named by its path, given its files' hash."""
        if self.flags is None:
            return {}
        record = path_record(self.origin.files, fingerprint=fingerprint, flags=self.flags)
        if isinstance(self.data, DualArray) and is_ordinary(self.data):
            record["ordinary"] = True
        return record | {"labels": _field_fingerprint(self.data)}

    def file_records(self) -> dict[str, Any]:
        """What a result keeps of each file of a field."""
        if isinstance(self.data, OpenedField):
            return {"files": file_records(self.data.data)}
        return {}

    def matches(self, source: Mapping[str, Any], fingerprint: str) -> bool:
        """Whether the `source` of a result says that it was computed from this input."""
        record = self.record(fingerprint)
        # Format 1 kept no hash of a field, which then counts as unchanged.
        stored = {"labels": record.get("labels"), **source, "reading": stored_flags(source)}
        return record.items() <= stored.items() and stored.get("ordinary") == record.get("ordinary")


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
    if set(_given(flags)) - set(MATRIX_FLAGS):
        raise InputError(
            "--center and the other options of a field need --time: name the time axis"
        )
    return open_dual(
        path,
        infinitesimal,
        variable=flags["variable"].split(",") if flags["variable"] else None,
        ordinary=ordinary,
        mask_invalid=flags["mask_invalid"],
        storage_options=storage_options,
    )


def _field_fingerprint(data: DualArray | OpenedField) -> str | None:
    return data.fingerprint if isinstance(data, OpenedField) else None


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
    return [
        [name, steps, Origin(files=(file,)).snapshot().fingerprint]
        for name, (file, steps) in files.items()
    ]
