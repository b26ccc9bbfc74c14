"""Put a new store at an output path: whole or not at all, and in place of nothing else."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from daskdual.errors import InputError, OutputExistsError
from daskdual.files.guarded import writing
from daskdual.files.location import Location
from daskdual.stores.locks import locked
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
        self.work = work_directory(self.target)
        self._confirm: Callable[[], None] = lambda: None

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
    def claimed(self) -> Iterator[None]:
        """Be the only run that writes here, and clear away what a killed one left."""
        writing(self.target, self.check)
        with locked(self.work, self.target) as self._confirm:
            writing(self.target, self._clear)
            writing(self.target, self.check)
            try:
                yield
            finally:
                with suppress(Exception):  # what stays, the next run clears
                    self._confirm()
                    self._clear()

    def _clear(self) -> None:
        finish_swap(self.target)
        for leftover in self.work.children():
            if leftover.name.startswith("unfinished-"):
                leftover.remove()

    def new_stage(self) -> Location:
        """A place in the claimed directory that no other run knows. The claim's end clears it."""
        return self.work / f"unfinished-{uuid.uuid4().hex[:12]}"

    def publish(self, stage: Location) -> None:
        """Put a whole store in place."""
        self._confirm()
        writing(self.target, self.check)
        writing(self.target, swap, stage, self.target)
