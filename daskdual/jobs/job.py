"""The one way from an input to a result: identify, lock, check, compute and publish."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from daskdual.decompose.checks import warn_of_convergence, warn_of_rank
from daskdual.decompose.options import Options
from daskdual.decompose.randomized import randomized
from daskdual.dual import is_lazy
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.in_task import current_worker
from daskdual.engine.execution.placement import Cluster
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.planning.plan import Plan
from daskdual.errors import InputError, PathNotFoundError
from daskdual.files.identity import Snapshot
from daskdual.files.location import Location
from daskdual.jobs.guards import (
    differing_options,
    ran_at_old_default,
    require_apart,
    require_shared,
    require_unchanged,
)
from daskdual.jobs.inputs import Input
from daskdual.jobs.workspace import Workspace
from daskdual.linalg.lift import Form
from daskdual.result import DualSVD
from daskdual.stores.output import Output
from daskdual.stores.results import open_svd, write_svd

log = logging.getLogger("daskdual")


@dataclass
class Job:
    """A randomized decomposition, whose options are checked before any data is read."""

    input: Input
    form: Form
    options: Options
    space: Location | None = None  # for scratch files; by default beside the output, if any
    checkpoint: bool = False
    cluster: Cluster = field(default_factory=Cluster)

    def __post_init__(self) -> None:
        self.demands = self.options.demands(self.input.outline)
        self.cluster = self.cluster.suited_to(self.input.outline.standard.nbytes)

    @cached_property
    def snapshot(self) -> Snapshot:
        """The state of the input's files as the job begins."""
        return self.input.origin.snapshot()

    def plan(self) -> Plan:
        """Plan the job without running it. For a tolerance, that is its largest sketch."""
        scratch = None
        if self.space:
            scratch = Scratch(self.space)
            scratch.durable = self.checkpoint
        resources = self.cluster.local_resources()
        if resources is None:
            lazy = is_lazy(self.input.outline)
            with self.cluster.connect(lazy), open_executor(lazy) as executor:
                resources = executor.resources
        return self.input.plan(self.demands[-1], resources, scratch)

    def stored(self, output: Output) -> DualSVD | None:
        """The result at an output, if this job would only compute it again."""
        require_apart(self.input.origin.files, output, space=self.space)
        try:
            f = open_svd(output.target.url, storage_options=output.target.options)
        except (InputError, PathNotFoundError):
            return None
        if f._quality.updates:
            return None
        if reason := self.snapshot.why_unverifiable:
            log.warning("computing afresh, as a change would not show: %s", reason)
            return None

        # The scheduled jobs of format 1 must not fail, but they may ask for a converged result.
        is_unconverged = ran_at_old_default(f, self.options)
        if (
            not self.input.matches(f.source, fingerprint=self.snapshot.fingerprint)
            or differing_options(f, self.form, self.options)
            or (is_unconverged and output.overwrite)
        ):
            log.info("%s is of another input or other options", output.target)
            return None
        log.info("%s is up to date: skipping", output.target)
        if is_unconverged:
            log.warning("its modes were not made to converge: pass --overwrite to replace it")
        warn_of_rank(f)
        warn_of_convergence(f)
        return f

    def run(self, output: Output | None = None) -> DualSVD:
        """Compute the result, and store it if there is an output."""
        if output:
            require_apart(self.input.origin.files, output, space=self.space)
        f = Workspace(space=self.space, checkpoint=self.checkpoint).run(
            partial(self._attempt, output=output),
            origin=self.input.origin,
            snapshot=self.snapshot,
            parameters=self.options,
            output=output,
        )
        if current_worker() and not output and f._fits_in_memory:
            f = f.compute()  # a task cannot return what other tasks still hold
        warn_of_rank(f)
        warn_of_convergence(f)
        return f

    def _attempt(self, scratch: Scratch | None, *, output: Output | None) -> DualSVD:
        lazy = self.input.is_lazy
        record = self.input.record(self.snapshot.fingerprint) | self.input.file_records()
        local = self.cluster.local_resources() if lazy else None
        if local:  # refuse what cannot fit before any worker is started
            self.input.plan(self.demands[0], local, scratch)
        with self.cluster.connect(lazy):
            if lazy:
                require_shared(self.input.origin.files, scratch=scratch, output=output)
            A = self.input.matrix(scratch)
            f = randomized(A, form=self.form, options=self.options, scratch=scratch)
            del A  # which lets its decoded copy go before the result is written
            require_unchanged(self.input.origin, self.snapshot)
            f = replace(f, source={**f.source, **record})
            if output:
                write_svd(f, output)
        return f
