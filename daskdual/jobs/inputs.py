"""The input of a job: a matrix or a field, with the files that it comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

from daskdual.dual import DualArray, is_lazy, matrix_shape
from daskdual.errors import InputError
from daskdual.execution.placement import Resources
from daskdual.fields.series import TimeSeries, Variables
from daskdual.fields.timeseries import Field
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.files.urls import redact
from daskdual.passes.scratch import Scratch
from daskdual.passes.start import plan_passes
from daskdual.planning.plan import Demand, Plan
from daskdual.planning.planner import IDLE
from daskdual.readers.matrices import open_dual
from daskdual.result import DualSVD
from daskdual.sources.dask_arrays import sources_of

# How a path becomes a dual matrix, by default. A result records what was chosen.
READING = {
    "variable": None,
    "time": None,
    "dt": None,
    "scheme": "central",
    "center": False,
    "weights": None,
    "mask_invalid": False,
    "anomalies": None,
    "detrend": False,
    "standardize": False,
    "gaps": "error",
    "mask": None,
    "max_step": None,
}


class Input:
    """An input that is open, but not yet read."""

    def __init__(self, data: DualArray | Field, origin: Origin, named: bool = False) -> None:
        self.data, self.origin, self._named = data, origin, named

    @classmethod
    def of(cls, A: DualArray) -> "Input":
        """A matrix that the caller has opened or built."""
        matrix_shape(A)
        parts = sources_of(A.standard, A.infinitesimal) if is_lazy(A) else []
        return cls(A, Origin.joined([part.origin() for part in parts], A.dtype))

    @classmethod
    def open(
        cls,
        path: str,
        storage_options: Mapping[str, Any],
        infinitesimal: str | None = None,
        like: DualSVD | None = None,
        **reading: Any,
    ) -> "Input":
        """The input at a path. Options left at their defaults are taken from a result `like` it.

        Only metadata is read, unless the format must be loaded whole.
        """
        chosen = {name: x for name, x in reading.items() if x != READING[name]}
        reading = READING | dict(like.source.get("reading", {}) if like else {}) | chosen
        places = [Location.of(p, storage_options) for p in (path, infinitesimal) if p is not None]
        files = tuple(file for place in places for file in matches(place))
        variable, time, *rest = (reading[name] for name in READING)
        if time is None:
            if reading | {"variable": None, "mask_invalid": False} != READING:
                raise InputError(
                    "--center and the other options of a field need --time: name the time axis"
                )
            names = variable.split(",") if variable else None
            options = {"mask_invalid": reading["mask_invalid"], "storage_options": storage_options}
            A = open_dual(path, infinitesimal, variable=names, **options)
            return cls(A, Origin(files, (reading, None), cls.of(A).origin.blind), named=True)
        if infinitesimal is not None:
            raise InputError(
                "--time makes A_i from the field: pass it or --infinitesimal, not both"
            )
        series = TimeSeries.of(places[0], *field_arguments(variable, time), *rest)
        blind = series.variables.X.origin().blind if series.variables.lazy else None
        # Coordinates may lie outside the path, as beside one array of a Zarr group.
        return cls(
            Field(series), Origin(files, (reading, series.labels.token()), blind), named=True
        )

    @property
    def lazy(self) -> bool:
        """Whether tasks read it. If not, it is in memory and needs no cluster."""
        data = self.data
        return is_lazy(data) if isinstance(data, DualArray) else data.series.variables.lazy

    @cached_property
    def outline(self) -> DualArray:
        """The matrix, or for a field the most that it can be."""
        return self.data if isinstance(self.data, DualArray) else self.data.outline()

    def plan(self, demand: Demand, resources: Resources, scratch: Scratch | None) -> Plan:
        """The plan for that outline. A field's memory covers its survey too."""
        if isinstance(self.data, DualArray):
            return plan_passes(self.data, demand, resources, scratch)[1]
        plan = plan_passes(self.data.outline(scratch), demand, resources, scratch)[1]
        surveying = IDLE + resources.threads * self.data.survey.memory(resources)
        return replace(plan, memory=max(plan.memory, surveying))

    def matrix(self, scratch: Scratch | None = None) -> DualArray:
        """The matrix. A field is read once for it."""
        return self.data if isinstance(self.data, DualArray) else self.data.matrix(scratch)

    def record(self, fingerprint: str) -> dict[str, Any]:
        """What a result keeps of an input that was named by its path."""
        if not self._named:
            return {}
        reading, labels = cast(Any, self.origin.selection)
        return recorded(self.origin.files, fingerprint, reading) | {"labels": labels}

    def files(self) -> dict[str, Any]:
        """What a result keeps of each file of a field."""
        return {} if isinstance(self.data, DualArray) else files_of(self.data.series.variables)

    def completed(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """A result's record, with what format 1 did not keep."""
        reading = READING | record.get("reading", {})
        return {"labels": self.record("")["labels"], **record, "reading": reading}


def field_arguments(variable: str | None, time: str) -> tuple[list[str] | None, int | str]:
    """The variables and the time axis that the command's words name."""
    names = variable.split(",") if variable else None
    return names, int(time) if time.removeprefix("-").isdecimal() else time


def recorded(
    files: Sequence[Location], fingerprint: str, reading: Mapping[str, Any]
) -> dict[str, Any]:
    """What a result keeps of the input at some paths. It holds no secret."""
    safe = {**reading, "mask": reading["mask"] and redact(reading["mask"])}
    return {"paths": list(map(str, files)), "fingerprint": fingerprint, "reading": safe}


def files_of(variables: Variables) -> dict[str, Any]:
    """The name, the steps and the fingerprint of each file, by which an update knows it."""
    pieces = variables.fields[0][0].pieces
    return {"files": [[str(x), steps, Origin((x,)).look().fingerprint] for x, steps in pieces]}
