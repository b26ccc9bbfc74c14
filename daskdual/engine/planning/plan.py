"""The plan of a job: how the matrix is cut, what is kept where, and what that takes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from dask.utils import format_bytes

from daskdual.arrays.boxes import longest
from daskdual.engine.execution.placement import Resources
from daskdual.engine.planning.cut import STANDARD, Layout
from daskdual.engine.planning.step import Step
from daskdual.text.markup import html_table
from daskdual.text.words import counted

STORAGE_DESCRIPTIONS = {
    "memory": "in memory",
    "scratch": "in scratch space",
    "spill": "spilled by Dask",
}


class Pass(NamedTuple):
    """One task graph, which reads the input again."""

    name: str
    parts: tuple[str, ...]
    bytes: int  # of the input, once decoded
    tasks: int


class PlannedPass(NamedTuple):
    """A pass, and the step that it belongs to."""

    step: Step
    listed: Pass

    def describe(self) -> str:
        """The pass in words."""
        name, parts, size, tasks = self.listed
        of_parts = f"{format_bytes(size)} of {' and '.join(parts)}, " if parts else ""
        return f"{name}: {of_parts}{counted(tasks, 'task')}"


@dataclass(frozen=True, repr=False)
class Plan:
    """How a decomposition will run, decided before any data is read. Print it to see it.

    Attributes
    ----------
    memory : int
        The projected peak of each worker process, in bytes.
    client_memory : int
        The projected peak of the process that runs the job, in bytes, beside what its user holds.
    scratch : int
        The projected use of disk space, in bytes, beside the result itself.
    tall : {"memory", "scratch", "spill"}
        Where the tall intermediates live. "spill" leaves them to the workers' own disks.
    copy : {"memory", "scratch"} or None
        Where a decoded copy of A_s is kept, if one is worth it.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    resources: Resources
    layout: Layout
    _schedule: tuple[PlannedPass, ...]
    memory: int
    client_memory: int
    scratch: int
    tall: Literal["memory", "scratch", "spill"]
    copy: Literal["memory", "scratch"] | None
    _size_of_A_s: int  # in bytes; of a sparse matrix, its stored entries
    _space_for_a_copy: int = 0  # the free space that a decoded copy lacks

    @property
    def passes(self) -> tuple[Pass, ...]:
        """All the passes that may run, in order.

        Each has a `name`, the `parts` and the `bytes` that it reads, and its `tasks`. A job that
        converges lists the most that it may take, and ends the names of some in "if needed".
        """
        return tuple(planned.listed for planned in self._schedule)

    @property
    def bytes_read(self) -> int:
        """The decoded bytes of input that all the passes read, at most."""
        return sum(each.bytes for each in self.passes)

    @property
    def tasks(self) -> int:
        """The tasks of all the passes, beside any that compute a lazy input."""
        return sum(each.tasks for each in self.passes)

    def _reads_of_A_s(self, *, likely: bool = False) -> float:
        """How many times the passes read A_s or its copy: at most, or if only the likely run."""
        size = 0
        for step, listed in self._schedule:
            if STANDARD in step.parts and (step.likely or not (likely and step.optional)):
                size += listed.bytes // len(step.parts)
        return round(size / max(self._size_of_A_s, 1), 1)

    @property
    def _runs_every_pass(self) -> bool:
        """Whether every pass that is listed will run."""
        return not any(planned.step.optional for planned in self._schedule)

    @property
    def _swept_layout(self) -> Layout:
        """The layout of the sweeps, which may be that of the adjoint."""
        return self.layout.of_adjoint or self.layout

    def to_dict(self) -> dict[str, Any]:
        """The plan in plain values, as JSON takes them."""
        steering = self._swept_layout.steering
        return {
            "shape": list(self.shape),
            "dtype": str(self.dtype),
            "workers": self.resources.workers,
            "threads": self.resources.threads,
            "memory_limit": self.resources.memory,
            "panels": len(self.layout.panels) - 1,
            "panel_length": longest(self.layout.panels),
            "reads_per_sweep": self._swept_layout.reads,
            "fan_in": self.layout.fan_in,
            "expected_reads": self._reads_of_A_s(likely=True),
            "steering": steering.to_dict() if steering.reason else None,
            "passes": [each._asdict() for each in self.passes],
            "bytes_read": self.bytes_read,
            "tasks": self.tasks,
            "memory": self.memory,
            "client_memory": self.client_memory,
            "scratch": self.scratch,
            "tall": self.tall,
            "copy": self.copy,
            "space_for_a_copy": self._space_for_a_copy or None,
        }

    def _rows(self) -> list[tuple[str, str]]:
        """The plan as labelled lines."""
        m, n = self.shape
        steering = self._swept_layout.steering
        at_most = "" if self._runs_every_pass else "at most "
        return [
            ("matrix", f"{m:,} × {n:,} {self.dtype}"),
            ("workers", self._describe_workers()),
            ("panels", self._describe_panels()),
            ("reads of A_s", self._describe_reads()),
            ("reads per sweep", self._describe_reads_per_sweep()),
            *([("steering", steering.describe())] if steering.reason else []),
            *self._pass_rows(),
            ("bytes read", at_most + format_bytes(self.bytes_read)),
            ("tasks", f"{at_most}{self.tasks:,}"),
            ("tall intermediates", STORAGE_DESCRIPTIONS[self.tall]),
            ("decoded copy of A_s", self._describe_copy()),
            ("projected memory", self._describe_memory()),
            ("projected scratch", format_bytes(self.scratch)),
        ]

    def _describe_workers(self) -> str:
        resources = self.resources
        if not resources.memory:
            return "none: the matrix is in memory"
        memory = format_bytes(resources.memory)
        return f"{resources.workers}, each with {counted(resources.threads, 'thread')} and {memory}"

    def _describe_panels(self) -> str:
        m, n = self.shape
        long_side = "column" if m < n else "row"
        edges = self.layout.panels
        count = len(edges) - 1
        size = counted(longest(edges), long_side)
        if count == 1:
            return f"1 of {size}"
        return f"{count:,}, each of up to {size}, merged {min(self.layout.fan_in, count)} at a time"

    def _describe_reads(self) -> str:
        most = self._reads_of_A_s()
        expected = self._reads_of_A_s(likely=True)
        words = f"{most:g}"
        if expected < most:
            words = f"about {expected:g} as a rule, and at most {most:g}"
        if self.copy and most > 1:
            words += "; the input itself is read once, for the decoded copy"
        return words

    def _describe_reads_per_sweep(self) -> str:
        if self.layout.of_adjoint is None:
            return str(self.layout.reads)
        frames = counted(longest(self.layout.of_adjoint.panels), "frame")
        return (
            f"1, of {frames} at a time: the chunks span the long side, so the client holds that "
            "side of the sketch"
        )

    def _describe_memory(self) -> str:
        if not self.resources.cluster:
            return f"{format_bytes(self.client_memory)} in this process"
        workers = f"{format_bytes(self.memory)} per worker"
        return f"{workers}, and {format_bytes(self.client_memory)} in the client"

    def _describe_copy(self) -> str:
        if self.copy:
            return STORAGE_DESCRIPTIONS[self.copy]
        if not self._space_for_a_copy:
            return "none"
        decoded_again = self.bytes_read - self._size_of_A_s
        return (
            f"none; {format_bytes(self._space_for_a_copy)} of scratch space on a file system "
            f"would save decoding up to {format_bytes(decoded_again)} again"
        )

    def _pass_rows(self) -> Iterator[tuple[str, str]]:
        """A line for each pass, or for each series of those that may not be needed."""
        number = 1
        for kind, group in itertools.groupby(self._schedule, _kind_if_optional):
            series = list(group)
            if kind and len(series) > 1:
                last = number + len(series) - 1
                yield f"passes {number} to {last}", f"{series[0].describe()} each"
            else:
                for offset, planned in enumerate(series):
                    yield f"pass {number + offset}", planned.describe()
            number += len(series)

    def __repr__(self) -> str:
        return "\n".join(f"{label:<20} {text}" for label, text in self._rows())

    def _repr_html_(self) -> str:
        return html_table("Plan", self._rows())


def _kind_if_optional(planned: PlannedPass) -> tuple[str, ...] | None:
    """What the passes of one series have in common, if they may not be needed."""
    return (planned.listed.name, *planned.listed.parts) if planned.step.optional else None
