"""The passes that some steps take in a layout, with the bytes and the tasks of each."""

import math
from collections.abc import Sequence

from daskdual.engine.planning.cut import INFINITESIMAL, STANDARD, Cut
from daskdual.engine.planning.plan import Pass, PlannedPass
from daskdual.engine.planning.step import Step

PART_NAMES = ("A_s", "A_i")
COPY_NAME = "the copy of A_s"
SECOND_READ = ", second read"
IF_NEEDED = ", if needed"


def list_passes(steps: Sequence[Step], cut: Cut, *, copied: bool) -> tuple[PlannedPass, ...]:
    """List all the passes that may run, in order.

    If A_s is `copied`, the first whole read writes a decoded copy and the later ones read that.
    """
    schedule: list[PlannedPass] = []
    has_copy = False
    for step in steps:
        share = step.share_read(cut)
        own_cut = cut.of_adjoint if step.of_adjoint else cut
        for number, tasks in enumerate(step.tasks(cut)):
            name = step.name
            if number > 0:
                name += SECOND_READ
            if step.optional:
                name += IF_NEEDED
            sources, size = _what_is_read(step, own_cut, has_copy=has_copy)
            listed = Pass(name=name, parts=sources, bytes=round(share * size), tasks=tasks)
            schedule.append(PlannedPass(step=step, listed=listed))
            has_copy = has_copy or (copied and share == 1)
    return tuple(schedule)


def _what_is_read(step: Step, cut: Cut, *, has_copy: bool) -> tuple[tuple[str, ...], int]:
    """The names of what one pass of a step reads, and the bytes."""
    sources = []
    size = 0
    for part in step.parts:
        matrix = cut.parts[part]
        if matrix.copy_bytes or (has_copy and part == STANDARD):
            sources.append(COPY_NAME)
            size += matrix.nbytes
        else:
            sources.append(PART_NAMES[min(part, INFINITESIMAL)])
            # A chunk is decoded again for each panel that cuts through it.
            size += matrix.nbytes * math.ceil(matrix.granularity(0) / cut.panel_height)
    return tuple(dict.fromkeys(sources)), size
