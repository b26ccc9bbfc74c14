"""Put a new store at an output path: whole or not at all, and in place of nothing else."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from daskdual.errors import InputError, OutputExistsError
from daskdual.files.guarded import writing
from daskdual.files.location import Location
from daskdual.stores.locks import Hold, locked
from daskdual.stores.stamp import Kind, foreign_entry, read_stamp, whole_store, work_directory
from daskdual.stores.swap import finish_swap, swap


@dataclass
class Output:
    """An output path, and the hidden directory beside it where its next store is built."""

    target: Location
    kind: Kind
    overwrite: bool

    def __post_init__(self) -> None:
        if self.target.name.lower().endswith(".zip"):
            raise InputError(
                f"{self.target} would be a zip file, which parallel writers corrupt: "
                "write a directory, and zip it afterwards"
            )
        if self.target.name.lower().endswith((".nc", ".h5", ".mat", ".npy", ".npz")):
            raise InputError(f"{self.target} would be a Zarr directory: end its name in .zarr")
        if self.target.outer or self.target.is_web:
            raise InputError(f"{self.target} can only be read: choose another output path")
        self.work = work_directory(self.target)
        self._hold, self._stages = Hold(), list[Location]()

    def check(self) -> None:
        """Refuse a path that holds something which may not be replaced."""
        target = whole_store(self.target)
        if not target.exists() or (target.is_directory() and not target.fs.ls(target.path)):
            return
        stamp = read_stamp(target)
        if stamp is None or stamp.get("kind") != self.kind:
            raise OutputExistsError(
                f"{self.target} exists and is not a daskdual {self.kind}, so it is never "
                "replaced: choose another output path"
            )
        if not self.overwrite:
            raise OutputExistsError(
                f"{self.target} exists: choose another output path, or replace this {self.kind} "
                "with --overwrite (overwrite=True in Python)"
            )
        if entry := foreign_entry(target, stamp):
            raise OutputExistsError(
                f"{target} holds {entry!r}, which is no part of the {self.kind} and would be "
                "lost: move it away, or choose another output path"
            )

    @contextmanager
    def claimed(self) -> Iterator[Hold]:
        """Be the only run that writes here, if locks allow, and clear what a killed one left."""
        writing(self.target, self.check)
        with locked(self.work, self.target) as self._hold:
            writing(self.target, self._clear, self._hold.alone)
            writing(self.target, self.check)
            try:
                yield self._hold
            finally:
                with suppress(Exception):  # what stays, the next run clears
                    self._hold.confirm()
                    self._clear(self._hold.exclusive)

    def _clear(self, alone: bool) -> None:
        """Remove this run's stages and, if there is no other run, those of the dead."""
        if alone:
            finish_swap(self.target)
        for leftover in self.work.children() if alone else self._stages:
            if leftover.name.startswith("unfinished-"):
                leftover.remove()

    def new_stage(self) -> Location:
        """A place in the claimed directory that no other run knows. The claim's end clears it."""
        self._stages.append(self.work / f"unfinished-{uuid.uuid4().hex[:12]}")
        return self._stages[-1]

    def publish(self, stage: Location) -> None:
        """Put a whole store in place."""
        self._hold.confirm()
        writing(self.target, self.check)
        writing(self.target, swap, stage, self.target)
