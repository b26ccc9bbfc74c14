"""The plan of a job: how the matrix is cut, what is kept where, and what that takes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from dask.utils import format_bytes

from daskdual.arrays.boxes import Edges, longest
from daskdual.execution.placement import Resources
from daskdual.markup import table

IF_NEEDED = ", if needed"


@dataclass(frozen=True)
class Demand:
    """What an algorithm will ask of a matrix."""

    rank: int
    width: int  # ℓ
    sweeps: int  # none for a job that only compares the matrix with given factors
    dual: bool  # both parts are read together; if not, a last pass reads A_i for the lift
    sketched: bool = True  # if not, the panels themselves are factored
    converging: bool = False  # the sweeps end as soon as the modes have converged
    derivative_sweeps: int = 0  # the most that may follow the lift, for true derivatives

    @property
    def columns(self) -> int:
        """The columns of the tall matrix that a sweep factors."""
        return self.width * (2 if self.dual else 1)


class Layout(NamedTuple):
    """How the matrix, with its long side as rows, is cut into panels and tiles."""

    panels: Edges
    tiles: tuple[tuple[int, int], ...]  # for each part, the shape to which its chunks are merged
    reads: int  # in a sweep: 1 if a panel is one tile, and else 2
    lanes: int  # the chains of tasks that share the tiles of one panel
    fan_in: int
    gram: bool = False  # one pass for A* A takes the place of the sweeps that only steer
    blocks: int = 0  # of a Krylov space, that the client can hold
    turned: "Layout | None" = None  # of the adjoint, if that is swept instead, in one read


class Pass(NamedTuple):
    """One task graph, which reads the input again."""

    name: str
    parts: tuple[str, ...]
    bytes: int  # of the input, once decoded
    tasks: int


@dataclass(frozen=True, repr=False)
class Plan:
    """How a decomposition will run, decided before any data is read. Print it to see it.

    Attributes
    ----------
    passes : tuple
        Each has a `name`, the `parts` and the `bytes` that it reads, and its `tasks`. A job that
        converges lists the most that it may take, and ends the names of some in "if needed".
    memory : int
        The projected peak of each worker process, in bytes.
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
    passes: tuple[Pass, ...]
    memory: int
    scratch: int
    tall: Literal["memory", "scratch", "spill"]
    copy: Literal["memory", "scratch"] | None
    _wanted: int = 0  # the free space that a decoded copy lacks

    @property
    def bytes_read(self) -> int:
        """The decoded bytes of input that all the passes read, at most."""
        return sum(step.bytes for step in self.passes)

    @property
    def tasks(self) -> int:
        """The tasks of all the passes, beside any that compute a lazy input."""
        return sum(step.tasks for step in self.passes)

    @property
    def _certain(self) -> bool:
        return not any(step.name.endswith(IF_NEEDED) for step in self.passes)

    def to_dict(self) -> dict[str, Any]:
        """The plan in plain values, as JSON takes them."""
        return {
            "shape": list(self.shape),
            "dtype": str(self.dtype),
            "workers": self.resources.workers,
            "threads": self.resources.threads,
            "memory_limit": self.resources.memory,
            "panels": len(self.layout.panels) - 1,
            "panel_length": longest(self.layout.panels),
            "reads_per_sweep": (self.layout.turned or self.layout).reads,
            "fan_in": self.layout.fan_in,
            "passes": [step._asdict() for step in self.passes],
            "bytes_read": self.bytes_read,
            "tasks": self.tasks,
            "memory": self.memory,
            "scratch": self.scratch,
            "tall": self.tall,
            "copy": self.copy,
            "space_for_a_copy": self._wanted or None,
        }

    def _rows(self) -> list[tuple[str, str]]:
        """The plan as labelled lines."""
        (m, n), have, layout = self.shape, self.resources, self.layout
        most = "" if self._certain else "at most "
        workers = f"{have.workers} × {have.threads} threads, {format_bytes(have.memory)} each"
        where = {"memory": "in memory", "scratch": "in scratch space", "spill": "spilled by Dask"}
        return [
            ("matrix", f"{m:,} × {n:,} {self.dtype}"),
            ("workers", workers if have.memory else "none: the matrix is in memory"),
            (
                "panels",
                f"{len(layout.panels) - 1:,} of up to {longest(layout.panels):,} "
                f"{'columns' if m < n else 'rows'}, merged {layout.fan_in} at a time",
            ),
            ("reads per sweep", str((layout.turned or layout).reads)),
            *self._pass_rows(),
            ("bytes read", most + format_bytes(self.bytes_read)),
            ("tasks", f"{most}{self.tasks:,}"),
            ("tall intermediates", where[self.tall]),
            ("decoded copy of A_s", where[self.copy] if self.copy else self._no_copy()),
            ("projected memory", f"{format_bytes(self.memory)} per worker"),
            ("projected scratch", format_bytes(self.scratch)),
        ]

    def _no_copy(self) -> str:
        if not self._wanted:
            return "none"
        whole = self.shape[0] * self.shape[1] * self.dtype.itemsize
        return (
            f"none; {format_bytes(self._wanted)} of scratch space on a file system would save "
            f"decoding up to {format_bytes(self.bytes_read - whole)} again"
        )

    def _pass_rows(self) -> Iterator[tuple[str, str]]:
        """A line for each pass, or for each run of those that may not be needed."""

        def run_of(numbered: tuple[int, Pass]) -> int | None:
            return None if numbered[1].name.endswith(IF_NEEDED) else numbered[0]

        for _, group in itertools.groupby(enumerate(self.passes, 1), run_of):
            (first, (name, parts, size, tasks)), *rest = group
            text = f"{name}: {format_bytes(size)} of {' and '.join(parts)}, {tasks:,} tasks"
            yield (
                (f"passes {first} to {rest[-1][0]}", f"{text} each")
                if rest
                else (f"pass {first}", text)
            )

    def __repr__(self) -> str:
        return "\n".join(f"{label:<20} {text}" for label, text in self._rows())

    def _repr_html_(self) -> str:
        return table("Plan", self._rows())
