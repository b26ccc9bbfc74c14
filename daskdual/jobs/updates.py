"""Bring a stored result up to date with its input, reading only the steps that are new."""

import glob
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskdual.decompose.options import Options
from daskdual.decompose.updating import updated
from daskdual.errors import InputError, PathNotFoundError
from daskdual.execution.placement import Cluster
from daskdual.fields.labels import labels_of
from daskdual.fields.later import FORWARD, Later
from daskdual.fields.series import Variables
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.jobs.guards import other_options, require_apart, require_shared, require_unchanged
from daskdual.jobs.inputs import READING, field_arguments, files_of, recorded
from daskdual.jobs.projection import later_steps
from daskdual.result import DualSVD, Form
from daskdual.stores.output import Output
from daskdual.stores.results import open_svd, write_svd

log = logging.getLogger("daskdual")
AFRESH = "compute afresh, with --overwrite in place of --update"


def update(f: DualSVD, x: Any) -> DualSVD:
    """See `DualSVD.update`."""
    later = later_steps(f, x, "an update")
    if later.labels.scheme == "forward" and not later.times:
        raise InputError(f"{FORWARD}, which only times can show: give the field some")
    return updated(f, later, later.old_steps())


@dataclass(frozen=True)
class Update:
    """The command's `--update`. Its input may hold as little as one step."""

    place: Location
    reading: Mapping[str, Any]
    form: Form
    options: Options
    cluster: Cluster

    def run(self, target: Location) -> tuple[DualSVD, bool] | None:
        """The result, and whether it had every step already. None if there is none to update."""
        if self.reading["time"] is None or self.reading["infinitesimal"]:
            raise InputError("--update adds time steps to a field: name its time axis with --time")
        try:
            open_svd(target.url, storage_options=target.options)
        except PathNotFoundError:
            return None
        output = Output(target, "result", overwrite=True)
        with output.claimed():  # before the result is read, or another run's steps could be lost
            f = open_svd(target.url, storage_options=target.options)
            if self._extend(f, output):
                return open_svd(target.url, storage_options=target.options), False
        log.info("the input has no new step for %s: nothing to do", target)
        return f, True

    def _extend(self, f: DualSVD, output: Output) -> bool:
        reading = {name: self.reading[name] for name in READING}
        labels, wanted = labels_of(f), recorded((), "", reading)["reading"]
        if not (labels and "reading" in f.source):
            raise InputError(f"{output.target} is no result of this command on a field: {AFRESH}")
        stored = READING | f.source["reading"]
        changed = [name for name in READING if stored[name] != wanted[name]]
        if changed := changed + other_options(f, self.form, self.options):
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in changed)
            raise InputError(f"{output.target} was computed with other options ({flags}): {AFRESH}")
        try:
            origin = Origin(tuple(matches(self.place)))
        except PathNotFoundError as error:
            if not glob.has_magic(self.place.url):
                raise
            log.warning("%s", error)  # the old files may be gone, and no new one have come
            return False
        require_apart(origin.files, output)
        sight, named = origin.look(), field_arguments(reading["variable"], reading["time"])
        variables = Variables.open(self.place, *named, reading["mask_invalid"], frame=True)
        record = recorded(origin.files, sight.fingerprint, reading) | files_of(variables)
        later = Later.of(variables, labels)
        start, unsure = _old_steps(later, f.source.get("files"), record["files"])
        if start == variables.steps and not unsure:
            return False
        size = f.shape[0] * (f.rank + variables.steps - start) * f.U.dtype.itemsize
        with self.cluster.suited(4 * size).connect():
            require_shared(origin.files, None, output)
            if unsure:
                _require_last_step(later, start)
            if (g := updated(f, later, start)) is not f:
                require_unchanged(origin, sight)
                write_svd(replace(g, source={**g.source, **record}), output)
        return g is not f


def _old_steps(later: Later, before: Any, now: list[list[Any]]) -> tuple[int, bool]:
    """How many leading steps the result has, and whether the last of them may have changed."""
    known, start = {name: facts for name, *facts in before or ()}, later.old_steps()
    if later.times is None:
        if before is None:
            raise InputError(f"the input has no times, and the result no list of files: {AFRESH}")
        counts = [known[name][0] if name in known else 0 for name, _, _ in now]
        if sorted(counts, key=lambda count: not count) != counts:
            raise InputError(f"a new file comes before one that the result has: {AFRESH}")
        if (start := sum(counts) - 2 * (later.labels.scheme == "forward")) < 0:
            raise InputError(f"{FORWARD}: keep the files that hold them")
    first, unsure = 0, False
    for name, steps, fingerprint in now:
        if name in known and known[name][1] != fingerprint:
            if steps <= known[name][0] or first + steps <= start:
                raise InputError(f"{name} has changed since the result was computed: {AFRESH}")
            unsure = True
        unsure |= name not in known and first < start <= first + steps
        first += steps
    return start, unsure and start > 0


def _require_last_step(later: Later, start: int) -> None:
    """A file that has grown cannot show that its old steps are the same. Compare the last one."""
    labels = later.labels
    if labels.sample is None or labels.options.interpolate:
        return
    column = -1
    if later.times:
        column = int(
            np.abs(labels.coordinates[labels.time].values - later.times.values[start - 1]).argmin()
        )
    step = later.matrix(slice(start - 1, start), labels.functions()[[column]])
    # In two steps: beside a list of all rows, Dask 2025.5 drops any other index.
    found, stored = np.asarray(step[labels.sampled])[:, 0], labels.sample[:, column]
    if not np.abs(found - stored).max() <= 1e-3 * np.abs(labels.sample).max():
        raise InputError(f"old steps have changed since the result was computed: {AFRESH}")
