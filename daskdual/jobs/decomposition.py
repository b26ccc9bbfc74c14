"""A randomized decomposition as a job: plan it, find it stored, or run it."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from daskdual.decompose.options import Options
from daskdual.decompose.randomized import randomized, sketches
from daskdual.decompose.shortfalls import warn_of_convergence, warn_of_rank
from daskdual.dual import live_parts
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.placement import Cluster
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.planning.plan import Plan
from daskdual.engine.sources.dask_arrays import needs_scheduler
from daskdual.errors import InputError, PathNotFoundError
from daskdual.jobs.guards import differing_options, ran_at_old_default, require_apart
from daskdual.jobs.inputs import Input
from daskdual.jobs.job import NO_WORKSPACE, Job
from daskdual.jobs.workspace import Workspace
from daskdual.linalg.lift import Form
from daskdual.result import DualSVD
from daskdual.stores.output import Output
from daskdual.stores.results import open_svd

log = logging.getLogger("daskdual")


@dataclass(kw_only=True)
class Decomposition:
    """A randomized decomposition, whose options are checked before any data is read."""

    input: Input
    form: Form
    options: Options
    workspace: Workspace = NO_WORKSPACE
    cluster: Cluster = field(default_factory=Cluster)

    def __post_init__(self) -> None:
        self.sketches = sketches(self.input.outline, self.options)
        self.cluster = self.cluster.suited_to(self.input.outline.standard.nbytes)

    @cached_property
    def _job(self) -> Job:
        return Job(self.input.origin, lazy=self.input.is_lazy, workspace=self.workspace)

    def plan(self) -> Plan:
        """Plan the job without running it. For a tolerance, that is its largest sketch."""
        scratch = None
        if self.workspace.space:
            scratch = Scratch(self.workspace.space)
            scratch.durable = self.workspace.checkpoint
        resources = self.cluster.local_resources()
        if resources is None:
            lazy = needs_scheduler(*live_parts(self.input.outline))
            with self.cluster.connect(lazy), open_executor(lazy) as executor:
                resources = executor.resources
        return self.input.plan(self.sketches[-1], resources, scratch)

    def stored(self, output: Output) -> DualSVD | None:
        """The result at an output, if this job would only compute it again."""
        require_apart(self.input.origin.files, output, space=self.workspace.space)
        try:
            f = open_svd(output.target.url, storage_options=output.target.options)
        except (InputError, PathNotFoundError):
            return None
        if f._quality.updates or output.is_being_replaced():
            return None
        if reason := self._job.snapshot.why_unverifiable:
            log.warning("computing afresh, as a change would not show: %s", reason)
            return None

        # The scheduled jobs of format 1 must not fail, but they may ask for a converged result.
        is_unconverged = ran_at_old_default(f, self.options)
        if (
            not self.input.matches(f.source, fingerprint=self._job.snapshot.fingerprint)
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

    def run(self, output: Output | None = None, progress: bool = False) -> DualSVD:
        """Compute the result, store it if there is an output, and warn if it falls short."""
        f = self.compute(output, progress=progress)
        warn_of_rank(f)
        warn_of_convergence(f)
        return f

    def compute(self, output: Output | None = None, progress: bool = False) -> DualSVD:
        """Run the job for a caller that gives its own warnings."""
        return self._job.run(
            self._decompose,
            cluster=self.cluster,
            output=output,
            parameters=self.options,
            plan=partial(self.input.plan, self.sketches[0]),
            progress=progress,
        )

    def _decompose(self, scratch: Scratch | None) -> DualSVD:
        record = self.input.record(self._job.snapshot.fingerprint)
        A, files = self.input.read(scratch)
        f = randomized(A, form=self.form, options=self.options, scratch=scratch)
        return replace(f, source={**f.source, **record, **files})
