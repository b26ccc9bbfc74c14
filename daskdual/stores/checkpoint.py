"""Checkpoints: a record of each finished pass, from which a killed job resumes.

A pass is recorded as the choices that led to it, what it gathered, and a folder of what it kept.
A resumed job runs the same code from the start, and the recorded passes return at once.
"""

import atexit
import json
import logging
import uuid
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from daskdual.errors import DaskDualError, InputError, TooLargeError
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node
from daskdual.files.guarded import reading, writing
from daskdual.files.location import Location
from daskdual.passes.scratch import Scratch, fetch, park
from daskdual.planning.plan import Demand, Layout

log = logging.getLogger("daskdual")
_in_use: set[str] = set()  # folders that lazy results of this process still read


class Checkpoint(Scratch):
    """A scratch directory that outlives its process. The caller holds a lock that covers it."""

    durable = True

    def __init__(
        self, space: Location, name: str, source: str, parameters: str, blind: str | None
    ) -> None:
        super().__init__(space, name)
        self._identity = {"input": source, "parameters": parameters, "version": version("daskdual")}
        self._records: list[dict[str, Any]] = []
        self._layouts: dict[str, Any] = {}
        self._choices: list[Any] = []  # since the last pass
        self._next = 0
        self._load(blind)
        self._tidy()

    def _load(self, blind: str | None) -> None:
        manifest = self.directory / "manifest.json"
        if not reading(manifest, manifest.exists):
            return
        if blind:
            log.warning("starting afresh, as a change to the input would not show: %s", blind)
            return
        try:
            state = json.loads(reading(manifest, manifest.read))
            changed = [what for what, token in self._identity.items() if state[what] != token]
            if changed:
                log.warning(
                    "starting afresh: the %s changed since the checkpoint", " and ".join(changed)
                )
                return
            for record in state["passes"]:
                self._unpack([record["choices"], record["gathered"]])
            for folder, count in state["kept"]:
                for file in (self.file(folder, j) for j in range(count)):
                    # An object is whole if it is there, and a file if it can be mapped.
                    fetch(file) if file.is_local else reading(file, file.fs.info, file.path)
        except (DaskDualError, ValueError, KeyError, TypeError):
            log.warning("starting afresh: the checkpoint in %s is damaged", self.directory)
            return
        self._records, self._layouts = state["passes"], state["layouts"]
        self._kept = [(folder, count) for folder, count in state["kept"]]
        log.info("resuming from the checkpoint in %s", self.directory)

    def _tidy(self) -> None:
        """Remove whatever no record refers to."""
        needed = {folder for folder, _ in self._kept} | _in_use
        needed |= {f"{record['folder']}-gathered" for record in self._records}
        if self._records:
            needed.add("manifest.json")
        for child in self.directory.children():
            if child.name not in needed:
                writing(child, child.remove)

    def create(self) -> None:
        """Make the directory."""
        writing(self.directory, self.directory.make_directory)

    def free(self) -> int:
        """The bytes that can be written, counting those that this job has already taken."""
        return super().free() + (self.directory.fs.du(self.directory.path) if self._records else 0)

    def layout(self, demand: Demand) -> Layout | None:
        """The layout that the recorded passes of a job were cut to."""
        return _layout(self._layouts.get(repr(demand)))

    def adopt(self, demand: Demand, layout: Layout) -> None:
        """Go on with this layout. Passes that were cut to another are of no use."""
        if self.layout(demand) not in (None, layout):
            log.warning("starting afresh: these workers cannot hold the checkpoint's panels")
            self._records = self._records[: self._next]
            self._kept = [kept for kept in self._kept if kept[0] in self._pinned]
        self._layouts[repr(demand)] = layout

    def resuming(self) -> bool:
        """Whether the next pass has a record."""
        return self._next < len(self._records)

    def agreed(self, choice: Any) -> Any:
        """The recorded choice, which the next record fits. Rounding could change this run's."""
        if self.resuming():
            choice = self._unpack(self._records[self._next]["choices"][len(self._choices)])
        self._choices.append(choice)
        return choice

    def run(
        self,
        executor: Executor,
        label: str,
        gather: Node,
        keep: Sequence[Node],
        width: int,
        more: bool,
    ) -> Any:
        """Return a pass's record if it has one, and else run it and record it."""
        self._next += 1
        if self._next > len(self._records):
            return super().run(executor, label, gather, keep, width, more)
        record = self._records[self._next - 1]
        log.info("%s: taken from the checkpoint", label)
        self._point_at(record["folder"], keep)
        self._choices = []
        return self._unpack(record["gathered"])

    def _commit(self, gathered: Any, folder: str) -> None:
        (self.directory / f"{folder}-gathered").make_directory()
        choices, gathered = self._pack([self._choices, gathered], folder)
        self._records[self._next - 1 :] = [
            {"folder": folder, "choices": choices, "gathered": gathered}
        ]
        self._choices = []
        state = self._identity | {
            "passes": self._records,
            "layouts": self._layouts,
            "kept": self._kept,
        }
        with (self.directory / "manifest.json").replacing() as file:
            file.write(json.dumps(state).encode())

    def _pack(self, item: Any, folder: str) -> Any:
        if isinstance(item, np.ndarray):
            name = f"{folder}-gathered/{uuid.uuid4().hex[:12]}.npy"
            park(self.directory / name, item)
            return name
        return [self._pack(x, folder) for x in item] if isinstance(item, list | tuple) else item

    def _unpack(self, item: Any) -> Any:
        if isinstance(item, str):
            return np.array(fetch(self.directory / item))
        return [self._unpack(x) for x in item] if isinstance(item, list) else item

    def close(self, failure: BaseException | None) -> None:
        """Remove it, unless there is something to resume after a failure that may pass."""
        # Data that a pass has found fault with must change, and then the records are of no use.
        spoiled = isinstance(failure, InputError) and not isinstance(failure, TooLargeError)
        if failure is None or (spoiled and self._next) or not self._records:
            self.directory.remove()
        else:
            self._tidy()
            log.info("the checkpoint in %s stays: run the same job again to resume", self.directory)

    def retire(self) -> None:
        """Keep only what the lazy factors read, until the process ends."""
        self._records = []
        self._tidy()
        _in_use.update(folder for folder, _ in self._kept)
        atexit.register(self._remove_kept)

    def _remove_kept(self) -> None:
        for folder, _ in self._kept:
            (self.directory / folder).remove()
        if not self.directory.children():
            self.directory.remove()


def _layout(saved: Sequence[Any] | None) -> Layout | None:
    if saved is None:
        return None
    panels, tiles, reads, lanes, fan_in, gram, blocks, turned = saved
    facts = reads, lanes, fan_in, gram, blocks, _layout(turned)
    return Layout(tuple(panels), tuple(map(tuple, tiles)), *facts)
