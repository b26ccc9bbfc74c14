"""An update as a job: bring a result up to date, reading only the steps that are new."""

import glob
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from daskdual.decompose.options import Options
from daskdual.dual import is_lazy
from daskdual.engine.execution.placement import Cluster
from daskdual.engine.passes.scratch import Scratch
from daskdual.errors import InputError, PathNotFoundError
from daskdual.fields.arrival import are_as_they_arrived, arrived
from daskdual.fields.continued_times import FORWARD_OVERLAP
from daskdual.fields.field import Field, field_of
from daskdual.fields.matching import open_like
from daskdual.fields.new_steps import NewSteps
from daskdual.fields.old_steps import count_old, is_as_before, may_be_another_run
from daskdual.fields.options import FieldOptions
from daskdual.fields.reading.data import FieldData
from daskdual.fields.updating import add_steps, open_new_steps, require_growing, require_updatable
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.jobs.guards import differing_options, require_apart
from daskdual.jobs.inputs import file_records, path_record, stored_flags, without_secrets
from daskdual.jobs.job import Job
from daskdual.jobs.workspace import Workspace
from daskdual.linalg.lift import Form
from daskdual.result import DualSVD
from daskdual.stores.output import Output
from daskdual.stores.results import open_svd

log = logging.getLogger("daskdual")

AFRESH = "compute afresh, with --overwrite in place of --update"
COPIES_HELD = 4  # of U beside the new steps: those two, both joined, its Q, and the new U


def update(f: DualSVD, x: Any) -> DualSVD:
    """Add those steps of an input to a result that come after its last one."""
    steps = open_new_steps(f, x)
    start = count_old(steps)
    read: list[NewSteps] = []

    def work(scratch: Scratch | None) -> DualSVD:
        if start and may_be_another_run(steps, start) and not is_as_before(steps, start - 1):
            raise InputError(
                "these steps have the times of old ones, but other values: if they are a later "
                "run, give them times that go on from the result's, or dates"
            )
        require_updatable(f, steps)
        read.append(arrived(steps, start, scratch))
        return add_steps(f, read[-1], start, scratch)

    def is_harmless() -> bool:
        """An archive may well grow while its last steps are added."""
        now = open_new_steps(f, x)
        return bool(read) and are_as_they_arrived(
            read[-1], start, now=now, start_now=count_old(now)
        )

    origin = steps.data.X.origin() if steps.data.is_lazy else Origin()
    return Job(origin, lazy=steps.data.is_lazy or is_lazy(f.U)).run(work, is_harmless=is_harmless)


class _FileRecord(NamedTuple):
    name: str
    steps: int
    fingerprint: str


class _Known(NamedTuple):
    """How far an input holds steps that a result has already."""

    old_steps: int
    may_have_changed: bool  # the file of the last of them is not the one that was read then


@dataclass(frozen=True, kw_only=True)
class Update:
    """The command's `--update`. Its input may hold as little as one step."""

    place: Location
    infinitesimal: str | None
    ordinary: bool
    flags: Mapping[str, Any]  # those of `FieldOptions`
    form: Form
    options: Options
    cluster: Cluster
    space: Location | None  # for scratch files; by default beside the result

    def run(self, target: Location) -> tuple[DualSVD, bool] | None:
        """Update the result at a target, or return None if there is none.

        Returns the result, and whether it had every step already.
        """
        if self.flags["time"] is not None and self.infinitesimal:
            raise InputError(f"the response to a change needs the old steps: {AFRESH}")
        if self.flags["time"] is None:
            raise InputError("--update adds time steps to a field: name its time axis with --time")
        try:
            open_svd(target.url, storage_options=target.options)
        except PathNotFoundError:
            return None
        output = Output(target, kind="result", overwrite=True)
        with output.claimed():  # before the result is read, or another run's steps could be lost
            f = open_svd(target.url, storage_options=target.options)
            if self._add_new_steps(f, output):
                return open_svd(target.url, storage_options=target.options), False
        log.info("the input has no new step to add to %s: nothing to do", target)
        return f, True

    def _add_new_steps(self, f: DualSVD, output: Output) -> bool:
        """Replace the result by one with the input's new steps, and say if there were any."""
        field = self._field_of_same_job(f, output.target)
        try:
            origin = Origin(files=tuple(matches(self.place)))
        except PathNotFoundError as error:
            if not glob.has_magic(self.place.url):
                raise
            log.warning("%s", error)  # the old files may be gone, and no new one have come
            return False
        require_apart(origin.files, output)
        # The checkpoint of a fresh run that was interrupted must stay.
        workspace = Workspace(space=self.space, checkpoint=False, suffix="-update")
        job = Job(origin, lazy=True, workspace=workspace)
        options = FieldOptions.from_flags(self.flags, infinitesimal=field.infinitesimal)
        steps = NewSteps.of(open_like(self.place, field, options=options), field)
        files = _records_by_name(steps.data)
        known = _known_steps(steps, before=f.source.get("files"), now=files)
        new_steps = len(steps) - known.old_steps
        if not new_steps and not known.may_have_changed:
            return False
        read: list[NewSteps] = []

        def has_only_grown() -> bool:
            """Whether the steps that were read are the same, and the next run can go on."""
            now = NewSteps.of(open_like(self.place, field, options=options), field)
            start = known.old_steps
            return (
                bool(read)
                and _can_go_on(_as_read(read[-1].data, files), now=_records_by_name(now.data))
                and are_as_they_arrived(read[-1], start, now=now, start_now=start)
            )

        def work(scratch: Scratch | None) -> DualSVD | None:
            if known.may_have_changed and not is_as_before(steps, known.old_steps - 1):
                raise InputError(f"old steps have changed since the result was computed: {AFRESH}")
            require_updatable(f, steps)
            there = arrived(steps, known.old_steps, scratch)
            read.append(there)
            fingerprint = job.snapshot.fingerprint
            record = path_record(origin.files, fingerprint=fingerprint, flags=self.flags)
            if self.ordinary:
                record["ordinary"] = True
            record["files"] = [list(each) for each in _as_read(there.data, files)]
            updated = add_steps(f, there, known.old_steps, scratch)
            return None if updated is f else replace(updated, source={**updated.source, **record})

        size = COPIES_HELD * f.shape[0] * (f.rank + new_steps) * f.U.dtype.itemsize
        cluster = self.cluster.suited_to(size)
        return job.run(work, cluster=cluster, output=output, is_harmless=has_only_grown) is not None

    def _field_of_same_job(self, f: DualSVD, target: Location) -> Field:
        """The field of a result, which this command must have computed with these options."""
        field = field_of(f)
        if field is None or "reading" not in f.source:
            raise InputError(f"{target} is not a result of this command on a field: {AFRESH}")
        require_growing(field)
        stored = stored_flags(f.source) | {"ordinary": field.infinitesimal is None}
        wanted = without_secrets(self.flags) | {"ordinary": self.ordinary}
        if wanted["variable"] == ",".join(grid.name or "" for grid in field.grids):
            stored["variable"] = wanted["variable"]  # which an earlier run may have left to choose
        changed = [name for name in wanted if stored[name] != wanted[name]]
        changed += differing_options(f, self.form, self.options)
        if changed:
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in changed)
            raise InputError(
                f"{target} was computed with other options ({flags}): pass those that "
                f"`daskdual info --json` shows for it, or {AFRESH}"
            )
        return field


def _records_by_name(data: FieldData) -> dict[str, _FileRecord]:
    return {record[0]: _FileRecord(*record) for record in file_records(data)}


def _as_read(data: FieldData, files: Mapping[str, _FileRecord]) -> list[_FileRecord]:
    """The records of some files from before a job, with the steps that it has read of each."""
    counts = {str(file): count for each in data.variables for file, count in each.files}
    return [files[name]._replace(steps=count) for name, count in counts.items()]


def _can_go_on(files: Sequence[_FileRecord], *, now: Mapping[str, _FileRecord]) -> bool:
    """Whether each of some files is as it was, or has more steps."""
    return all(
        file.name in now
        and (now[file.name].fingerprint == file.fingerprint or now[file.name].steps > file.steps)
        for file in files
    )


def _known_steps(
    steps: NewSteps, *, before: Sequence[Any] | None, now: Mapping[str, _FileRecord]
) -> _Known:
    """Compare the records of the input's files, as the result has them and as they are now."""
    known = {record[0]: _FileRecord(*record) for record in before or ()}
    by_variable = [[now[str(file)] for file, _ in each.files] for each in steps.data.variables]
    if steps.go_by_times:
        old_steps = count_old(steps)
    elif before is None:
        raise InputError(f"the input has no times, and the result no list of files: {AFRESH}")
    else:
        old_steps = _count_old_by_files(by_variable[0], known, steps.field.options)
    doubts = [_may_have_changed(files, known, old_steps) for files in by_variable]
    return _Known(old_steps=old_steps, may_have_changed=any(doubts) and old_steps > 0)


def _may_have_changed(
    files: Sequence[_FileRecord], known: Mapping[str, _FileRecord], old_steps: int
) -> bool:
    """Whether the last old step lies in a new file or a grown one. Other changes are refused."""
    may_have_changed = False
    start = 0
    for file in files:
        stop = start + file.steps
        if file.name not in known:
            if start < old_steps <= stop:
                may_have_changed = True
        elif file.fingerprint != known[file.name].fingerprint:
            has_grown = file.steps > known[file.name].steps and stop > old_steps
            if not has_grown:
                raise InputError(f"{file.name} has changed since the result was computed: {AFRESH}")
            may_have_changed = True
        start = stop
    return may_have_changed


def _count_old_by_files(
    files: Sequence[_FileRecord], known: Mapping[str, _FileRecord], options: FieldOptions
) -> int:
    """How many leading steps of an input without times are columns of the result already."""
    is_known = [file.name in known for file in files]
    if is_known != sorted(is_known, reverse=True):
        raise InputError(f"a new file comes before one that the result has: {AFRESH}")
    read_before = sum(known[file.name].steps for file in files if file.name in known)
    if read_before < options.steps_without_column:
        raise InputError(f"{FORWARD_OVERLAP}: keep the files that hold them")
    return read_before - options.steps_without_column
